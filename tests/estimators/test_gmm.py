"""Two-step and continuously updated GMM."""

import numpy as np
import pytest
from dense_robust import Robust, lag_pairs, same
from numpy.testing import assert_allclose
from robust_designs import DESIGNS, ONE, TWO, panel

import manyiv_sm as miv

DATA = panel()
WEIGHTS = {
    "HC0": ({}, np.eye(len(DATA))),
    "cluster": ({"groups": "h", "use_correction": False}, same(DATA.h)),
    "HAC": ({"time": "clock", "maxlags": 3}, lag_pairs(DATA.clock, "bartlett", 3)),
    "hac-panel": (
        {"groups": "unit", "time": "t", "maxlags": 2, "use_correction": False},
        lag_pairs(DATA.t, "bartlett", 2) * same(DATA.unit),
    ),
}


@pytest.mark.parametrize("cov_type", WEIGHTS)
@pytest.mark.parametrize("formula", [ONE, TWO, "y ~ 0 + [x ~ z1 + z2 + z3]"])
def test_against_the_textbook_forms(cov_type, formula):
    keywords, pairs = WEIGHTS[cov_type]
    gmm, cue = (
        f(formula, DATA, weights="weight").fit(cov_type, keywords) for f in (miv.gmm, miv.cue)
    )
    dense = Robust(gmm.model, DATA.weight)
    theta, covariance, J = dense.gmm(pairs)
    assert_allclose(gmm.params, theta)
    assert_allclose(gmm.cov_params(), covariance)
    assert gmm.overid_test().statistic == pytest.approx(J)
    assert gmm.ssr == pytest.approx(np.sum(gmm.wresid**2)) and np.isnan(gmm.kappa)
    C = J - dense.gmm(pairs, slice(1, None))[2]
    assert gmm.overid_test(suspect=["z1"]).statistic == pytest.approx(C)

    beta, covariance, J = dense.cue(pairs)
    assert_allclose(cue.params[-dense.g :], beta, rtol=1e-6)
    assert_allclose(cue.cov_params().iloc[-dense.g :, -dense.g :], covariance, rtol=1e-4)
    assert cue.overid_test().statistic == pytest.approx(J)
    assert_allclose(dense.Z1.T @ cue.wresid, 0, atol=1e-9)


def test_against_linearmodels():
    peer = pytest.importorskip("linearmodels.iv")
    model = peer.IVGMM.from_formula(f"{TWO} + 1", DATA, weight_type="clustered", clusters=DATA.h)
    ours, theirs = miv.gmm(TWO, DATA).fit("cluster", {"groups": "h"}), model.fit()
    assert_allclose(ours.params, theirs.params[ours.params.index])
    assert ours.overid_test().statistic == pytest.approx(theirs.j_stat.stat)

    dense = Robust(ours.model)
    y, X, Z = (dense.M1 @ each for each in (dense.y, dense.Y2, dense.Z2))
    ours, theirs = (
        miv.cue(TWO, DATA).fit(many=False),
        peer.IVGMMCUE(y, None, X, Z, center=False).fit(),
    )
    assert_allclose(ours.params[-2:], theirs.params, rtol=1e-5)
    assert_allclose(ours.bse[-2:], theirs.std_errors, rtol=1e-5)


@pytest.mark.parametrize("shortcut", [miv.gmm, miv.cue])
def test_factors_scale_the_covariance_alone(shortcut):
    model, n = shortcut(ONE, DATA), len(DATA)
    bare = model.fit("cluster", {"groups": "unit", "use_correction": False})
    scaled = model.fit().get_robustcov_results("cluster", groups="unit")
    assert_allclose(scaled.params, bare.params)
    assert_allclose(scaled.cov_params(), bare.cov_params() * 14 / 13 * (n - 1) / (n - 4))
    assert scaled.overid_test() == bare.overid_test()
    assert "few-clusters" in scaled.notes
    assert scaled.compare().index[-1] == type(model).__name__


@pytest.mark.parametrize("shortcut", [miv.gmm, miv.cue])
def test_invariance_and_absorbed_effects(shortcut):
    options = "cluster", {"groups": "unit", "use_correction": False}
    explicit = shortcut(f"{ONE} + C(unit)", DATA).fit(*options)
    absorbed = shortcut(ONE, DATA, absorb="unit").fit(*options)
    assert_allclose(absorbed.tvalues, explicit.tvalues[-3:])
    assert_allclose(absorbed.resid, explicit.resid, atol=1e-10)
    assert absorbed.ssr == pytest.approx(np.sum(absorbed.resid**2))
    moved = DATA[::-1].assign(x=1e4 * DATA.x + 1e5, y=DATA.y / 1e3 + 5, z4=DATA.z1 - DATA.z2)
    other = shortcut(ONE.replace("z3", "z3 + z4"), moved, absorb="unit").fit(*options)
    assert_allclose(other.tvalues, absorbed.tvalues, rtol=1e-7)
    assert np.isfinite(shortcut("y ~ [x ~ z1 + z2]", DATA, absorb="unit").fit().rsquared)


def test_special_cases_are_tsls():
    for name, options in [("nonrobust", ONE), ("HC1", "y ~ [x ~ z1] + w")]:
        tsls, gmm = (f(options, DATA).fit(name) for f in (miv.tsls, miv.gmm))
        assert_allclose([gmm.params, gmm.bse], [tsls.params, tsls.bse])
    assert_allclose(miv.cue(options, DATA).fit("HC1").bse, tsls.bse)


@pytest.mark.parametrize("seed", range(12))
def test_the_minimum_is_global_with_weak_instruments(seed):
    design = DESIGNS["cluster-10"]
    options = {"groups": design.groups, "use_correction": False}
    results = miv.CUE(*design.arrays(seed, 0.3)).fit("cluster", options)
    values = np.tan(np.linspace(-1.57, 1.57, 300))
    least = min(10 * results.ar_test(value).statistic for value in values)
    assert least - 0.05 < results.overid_test().statistic <= least + 1e-9


def test_refusals():
    for shortcut in (miv.gmm, miv.cue):
        model = shortcut(ONE, DATA)
        for cov_type in ("HC3", "cluster-crv3", "many"):
            with pytest.raises(miv.IVError, match="'HC0', 'HC1', 'cluster', 'HAC', 'hac-panel'"):
                model.fit(cov_type)
        with pytest.raises(miv.IVError, match="3 clusters and 3 instruments"):
            model.fit("cluster", {"groups": DATA.g % 3})
        with pytest.raises(miv.IVError, match=r"not positive definite.*negative eigenvalue"):
            model.fit("HAC", {"maxlags": 100, "kernel": "uniform"})
    with pytest.raises(miv.IVError, match="LIML for 'nonrobust'"):
        model.fit("nonrobust")
