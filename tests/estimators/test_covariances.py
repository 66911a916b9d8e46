"""HC2, HC3, the cluster jackknife, the HAC types and multiway clusters."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from dense_robust import Robust, cluster_pairs, lag_pairs, same
from numpy.testing import assert_allclose
from robust_designs import ONE, TWO, panel

import manyiv_sm as miv

import designs
from dense import projector

KERNELS = ["bartlett", "uniform", "parzen", "quadratic-spectral"]
RULES = {
    miv.TSLS: lambda nu, k, q: 1,
    miv.LIML: lambda nu, k, q: 1 + nu,
    miv.Fuller: lambda nu, k, q: 1 + nu - 1 / q,
    miv.BiasAdjustedTSLS: lambda nu, k, q: 1 + k / q,
}


@pytest.fixture
def data():
    return panel()


@pytest.mark.parametrize(
    "cov_type, keywords",
    [
        ("HC2", {}),
        ("HC3", {}),
        *[
            ("hac-panel", {"groups": "unit", "use_correction": c})
            for c in ("hac", "cluster", False)
        ],
        ("hac-panel", {"time": "t"}),
        *[("hac-groupsum", {"time": "t", "use_correction": c}) for c in ("hac", "cluster", False)],
    ],
)
def test_at_kappa_zero_the_matrices_are_statsmodels(data, cov_type, keywords):
    data = data.sort_values(["unit", "t"])
    data["t"] = data.groupby("unit").cumcount()
    keywords = keywords | ({"maxlags": 2} if keywords else {})
    ours = miv.KClass.from_formula(ONE, data, weights="weight").fit(0, cov_type, keywords)
    values = {k: data[v].to_numpy() if k in ("groups", "time") else v for k, v in keywords.items()}
    theirs = smf.wls("y ~ w + x2 + x", data, weights=data.weight).fit(
        cov_type=cov_type, cov_kwds=values
    )
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-9)


@pytest.mark.parametrize("cov_type, power", [("HC2", 1), ("HC3", 2)])
def test_leverages_are_those_of_the_instruments_with_the_effects(data, cov_type, power):
    model = miv.liml(f"{TWO} + C(unit)", data, weights="weight")
    dense, results = Robust(model, data.weight), model.fit(cov_type)
    leverage = projector(dense.X - results.kappa * dense.M @ dense.X).diagonal()
    expected = dense.sandwich(results.kappa, np.diag((1 - leverage) ** -power))
    assert_allclose(results.cov_params(), expected, rtol=1e-7, atol=1e-12)
    absorbed = miv.liml(TWO, data, weights="weight", absorb="unit").fit(cov_type)
    assert_allclose(absorbed.bse, results.bse[absorbed.bse.index])
    assert results.ar_test().statistic == model.fit("HC1").ar_test().statistic


def test_leverage_one_raises_but_singletons_count_as_no_rows(data):
    with pytest.raises(miv.IVError, match="leverage one"):
        miv.tsls(f"{ONE} + first", data.assign(first=data.index == 0)).fit("HC3")
    data.loc[:2, "unit"] = [100, 101, 102]
    fits = [miv.tsls(ONE, rows, absorb="unit") for rows in (data, data[3:])]
    for options in [("HC3",), ("cluster-crv3", {"groups": "unit"})]:
        assert_allclose(*(model.fit(*options).bse for model in fits))


@pytest.mark.parametrize("cls", RULES)
@pytest.mark.parametrize("formula", [ONE, TWO, "y ~ 0 + [x ~ z1 + z2]"])
def test_the_jackknife_refits_everything(data, cls, formula):
    model = cls.from_formula(formula, data, weights="weight")
    results = model.fit("cluster-crv3", {"groups": "unit"})
    expected = Robust(model, data.weight).jackknife(data.unit, RULES[cls])
    assert_allclose(results.cov_params(), expected, rtol=1e-7)
    assert results.df_resid_inference == 13 and results.n_groups == 14
    bare = model.fit("cluster-crv3", {"groups": "unit", "use_correction": False})
    assert_allclose(bare.cov_params(), expected * 14 / 13, rtol=1e-7)
    assert results.rank_test() == model.fit("cluster", {"groups": "unit"}).rank_test()


@pytest.mark.parametrize("effects", ["unit", "t", "unit + t", "t + unit + g"])
@pytest.mark.parametrize("controls", ["", "+ w"])
def test_effects_and_instruments_that_vanish_with_a_cluster(data, effects, controls):
    formula = f"y ~ [x ~ z1 + z2 + I(z3 * (unit == 3))] {controls}"
    dummies = " + ".join(f"C({name})" for name in effects.split(" + "))
    explicit = miv.fuller(f"{formula} + {dummies}", data)
    expected = Robust(explicit).jackknife(data.unit, RULES[miv.Fuller])
    results = miv.fuller(formula, data, absorb=effects).fit("cluster-crv3", {"groups": "unit"})
    size = len(results.params)
    assert_allclose(results.cov_params(), expected[-size:, -size:], rtol=1e-6)


@pytest.mark.parametrize("n_units", [14, 320])
def test_a_control_that_some_refit_lacks_is_nan(n_units):
    data, options = panel(units=n_units, periods=6), ("cluster-crv3", {"groups": "unit"})
    with pytest.warns(miv.IVWarning, match="'Intercept', 'C.unit..T.1.'.*no standard error"):
        results = miv.liml(f"{ONE} + C(unit)", data).fit(*options)
    assert_allclose(results.bse.dropna(), miv.liml(ONE, data, absorb="unit").fit(*options).bse)
    printed = " ".join(str(results.summary()).split())
    assert "n/a" in printed and "no standard error" in printed and "nan" not in printed.lower()
    assert results.wald_test("x = 1").pvalue == pytest.approx(results.t_test("x = 1").pvalue)
    with pytest.raises(miv.IVError, match="NaN"):
        results.wald_test("Intercept = 1")
    with pytest.warns(miv.IVWarning):
        assert np.isnan(results.fvalue)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("maxlags", [0, 3, 40])
@pytest.mark.filterwarnings("ignore:.*negative variance")
def test_a_lag_is_a_difference_in_time(data, kernel, maxlags):
    model, n = miv.liml(TWO, data, weights="weight"), len(data)
    dense, options = Robust(model, data.weight), {"kernel": kernel, "maxlags": maxlags}
    within = lag_pairs(data.t, kernel, maxlags)
    for cov_type, keywords, pairs in [
        ("HAC", {}, lag_pairs(range(n), kernel, maxlags)),
        ("HAC", {"time": "clock"}, lag_pairs(data.clock, kernel, maxlags)),
        ("HAC", {"time": data.clock**3}, lag_pairs(data.clock**3, kernel, maxlags)),
        ("hac-panel", {"time": "t", "groups": "unit"}, within * same(data.unit) * n / (n - 4)),
        ("hac-groupsum", {"time": "t"}, within * 12 / 11 * (n - 1) / (n - 4)),
    ]:
        results = model.fit(cov_type, options | keywords)
        expected = dense.sandwich(results.kappa, pairs)
        assert_allclose(results.cov_params(), expected, rtol=1e-7, atol=1e-11)


@pytest.mark.parametrize("kernel, bandwidth", [("parzen", 4), ("quadratic-spectral", 5)])
def test_kernels_against_linearmodels(data, kernel, bandwidth):
    peer = pytest.importorskip("linearmodels.iv").IV2SLS.from_formula(f"{ONE} + 1", data)
    theirs = peer.fit(cov_type="kernel", kernel=kernel, bandwidth=bandwidth).std_errors
    ours = miv.tsls(ONE, data).fit("HAC", {"kernel": kernel, "maxlags": 4}).bse
    assert_allclose(ours, theirs[ours.index], rtol=1e-9)


def test_time_in_other_types(data):
    months = pd.Series(pd.period_range("1999-11", periods=12, freq="2M")[data.t])

    def errors(time):
        return miv.tsls(ONE, data).fit("hac-groupsum", {"time": time, "maxlags": 2}).bse

    kinds = [data.t.astype(kind) for kind in ("float32", "Int16", "uint8", "category", object)]
    for time in [*kinds, months, months.astype(object), list(data.t - 10**15)]:
        assert_allclose(errors(time), errors("t"))
    for time, cause in [
        (months.dt.to_timestamp(), "to_period"),
        (months.dt.to_timestamp().dt.date, "to_period"),
        (data.t / 2, "whole numbers"),
        (data.t.astype(str), "whole numbers"),
        (data.t.where(data.t > 0), "missing"),
        (0 * data.t, "at least 2 periods"),
    ]:
        with pytest.raises(miv.IVError, match=cause):
            errors(time)


def test_rows_dropped_from_the_middle_are_reported(data):
    data.loc[[0, len(data) - 1], "w"] = np.nan
    miv.tsls(ONE, data).fit("HAC", {"maxlags": 2})
    data.loc[7, "w"] = np.nan
    with pytest.warns(miv.IVWarning, match="1 dropped row lies.*'time'"):
        miv.tsls(ONE, data).fit("HAC", {"maxlags": 2})
    with pytest.warns(miv.IVWarning, match="'time'"):
        miv.tsls(ONE, data).fit("hac-panel", {"maxlags": 2, "groups": data.index // 10})


@pytest.mark.parametrize(
    "cov_type, keywords, cause",
    [
        ("HAC", {"maxlags": 1, "time": "t"}, "hac-panel"),
        ("hac-panel", {"maxlags": 1, "time": "t", "groups": "g"}, "repeats within a unit"),
        ("hac-panel", {"maxlags": 1}, "'groups', 'time' or both"),
        ("hac-panel", {"groups": "unit"}, "maxlags"),
        ("hac-panel", {"maxlags": 1, "groups": "unit", "use_correction": True}, "'hac', 'cluster'"),
        ("hac-groupsum", {"maxlags": 1}, "'time'"),
        ("hac-groupsum", {"maxlags": 1, "time": "t", "groups": "g"}, "does not use 'groups'"),
        ("cluster-crv3", {"groups": ["unit", "t"]}, "one way"),
        ("cluster-crv3", {}, "'groups'"),
        ("cluster", {"groups": ["unit", "t", "g", "h"]}, "not 4"),
    ],
)
def test_refusals(data, cov_type, keywords, cause):
    with pytest.raises(miv.IVError, match=cause):
        miv.tsls(ONE, data).fit(cov_type, keywords)


def test_the_jackknife_needs_every_refit(data):
    with pytest.raises(miv.IVError, match="not identified without one of its clusters"):
        miv.tsls("y ~ [x ~ I(z1 * (g == 2))]", data).fit("cluster-crv3", {"groups": "g"})


def test_three_ways():
    data, ways = designs.mixed(900), ["firm", "year", "shift"]
    data["shift"] = np.arange(900) % 23
    model = miv.liml("y ~ [x ~ z1 + z2] + w", data)
    results = model.fit("cluster", {"groups": ways})
    pairs = cluster_pairs([data[way] for way in ways], 3)
    assert_allclose(results.cov_params(), Robust(model).sandwich(results.kappa, pairs))
    assert results.n_groups == (30, 15, 23) and results.df_resid_inference == 14


@pytest.mark.parametrize("seed", range(8))
def test_clipping_keeps_a_valid_slope_whatever_the_units(seed):
    data, formula = panel(seed), f"{TWO} + C(t)"
    options = "cluster", {"groups": ["g", "t"]}
    with pytest.warns(miv.IVWarning, match="eigenvalue"):
        results = miv.tsls(formula, data).fit(*options)
        rescaled = miv.tsls(formula, data.assign(w=1e6 * data.w + 9e6, x=data.x / 1e3)).fit(
            *options
        )
    raw = Robust(results.model).sandwich(1, cluster_pairs([data.g, data.t], len(results.params)))
    clipped = results.cov_params().to_numpy()
    assert min(np.linalg.eigvalsh(each)[0] for each in (clipped, clipped - raw)) > -1e-12
    if np.linalg.eigvalsh(raw[-2:, -2:])[0] > 0:
        assert_allclose(clipped[-2:], raw[-2:], atol=1e-12)
    assert_allclose(rescaled.tvalues[1:], results.tvalues[1:], rtol=1e-6)
    assert "eigenvalue" in str(results.summary())
