"""UJIVE, HLIM and HFUL against ManyIV, dense calculations and simulations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv

import designs
from dense import Dense
from references import having, model_of


@having("judges")
@pytest.mark.filterwarnings("ignore:Dropped as collinear")
def test_ujive_against_manyiv(case):
    res, values = model_of(miv.UJIVE, case).fit(), case["values"]
    assert res.params.iloc[-1] == pytest.approx(values["ujive"]["estimate"], rel=1e-6)
    assert res.bse.iloc[-1] == pytest.approx(values["ujive"]["se_hte"], rel=1e-6)
    assert (res.nobs, res.n_instruments, res.n_controls) == tuple(
        values[name] for name in ("nobs", "n_instruments", "n_controls")
    )
    dropped = res.dropped.rows.get("leverage one", [])
    assert len(dropped) == values["dropped"]["rows"]
    if "dropped_row_positions" in values:
        assert list(dropped) == values["dropped_row_positions"]


@pytest.mark.parametrize(
    "formula", [designs.ONE, designs.TWO, "y ~ 0 + [x ~ z1 + z2]", "y ~ [x ~ C(firm)] + C(region)"]
)
@pytest.mark.parametrize("weights", [None, "weight"])
def test_against_dense(frame, formula, weights):
    fits = {
        cls: cls.from_formula(formula, frame, weights=weights)
        for cls in (miv.UJIVE, miv.HLIM, miv.HFUL)
    }
    dense = Dense(fits[miv.UJIVE], weights and fits[miv.UJIVE].weights)
    for res, (params, covariance, *overid) in [
        (fits[miv.UJIVE].fit(), dense.ujive()),
        (fits[miv.HLIM].fit(), dense.hful(0)),
        (fits[miv.HFUL].fit(constant=2), dense.hful(2)),
    ]:
        assert_allclose(res.params, params, rtol=1e-8)
        assert_allclose(res.cov_params(), covariance, rtol=1e-7)
        assert res.ssr == pytest.approx(np.sum((dense.y - dense.X @ params) ** 2))
        for statistic in overid:
            assert res.overid_test().statistic == pytest.approx(statistic)


def test_rows_of_leverage_one_are_dropped_and_reported(frame):
    frame.loc[[3, 50], "judge"] = [20, 21]
    frame["spike"] = 1.0 * (frame.index == 7)
    formula = "y ~ [x ~ z1 + spike + C(judge)] + w"
    res = miv.ujive(formula, frame).fit()
    assert list(res.dropped.rows["leverage one"]) == [3, 7, 50]
    assert "3 rows (leverage one)" in str(res.summary())
    assert res.resid.index.equals(frame.index.drop([3, 7, 50]))
    assert_allclose(res.params, miv.ujive(formula, frame.drop([3, 7, 50])).fit().params)
    with pytest.raises(ValueError, match="3 rows have leverage one.*UJIVE"):
        miv.liml(formula, frame).fit().jackknife_ar_test()


@pytest.mark.parametrize("cls", [miv.UJIVE, miv.HLIM, miv.HFUL])
def test_clusters_are_refused(frame, cls):
    model = cls.from_formula(designs.ONE, frame)
    with pytest.raises(ValueError, match="no theory for cov_type='cluster'"):
        model.fit("cluster", {"groups": "firm"})
    with pytest.raises(ValueError, match="does not use 'groups'"):
        model.fit(cov_kwds={"groups": "firm"})


def test_hful_warns_of_many_controls(frame):
    with pytest.warns(miv.IVWarning, match="UJIVE and JIVE allow") as caught:
        res = miv.hful("y ~ [x ~ z1 + z2] + C(firm)", frame).fit()
    assert caught[0].filename == __file__
    assert "UJIVE and JIVE allow" in " ".join(str(res.summary()).split())


def uneven_groups(rng):
    """Small groups have high leverage, large errors, and errors unrelated to the regressor's."""
    Z2 = designs.groups([4] * 40 + [24] * 10).toarray()[:, 1:]
    ones, small = np.ones((len(Z2), 1)), np.arange(len(Z2)) < 160
    signal = designs.signal(rng, Z2, ones, 120)
    while True:
        v, e = rng.normal(size=(2, len(Z2)))
        u = np.where(small, 1.6 * e, 0.9 * v + 0.2 * e)
        yield designs.arrays(u, signal + v, ones, Z2)


def test_only_the_jackknife_survives_heteroskedasticity():
    samples, estimates, pvalues = uneven_groups(np.random.default_rng(4)), [], []
    for _ in range(600):
        inputs = next(samples)
        fits = [cls(*inputs).fit() for cls in (miv.LIML, miv.HFUL, miv.UJIVE)]
        estimates.append([res.params[-1] for res in fits])
        pvalues.append([res.pvalues[-1] for res in fits[1:]])
    liml, hful, ujive = np.median(estimates, axis=0)
    assert abs(liml) > 0.2
    assert max(abs(hful), abs(ujive)) < 0.03
    hful_rate, ujive_rate = designs.rate(pvalues)
    assert 0.035 < hful_rate < 0.07
    # UJIVE's variance also allows for differing effects, which makes it conservative here.
    assert ujive_rate < 0.07


def test_a_liml_summary_notes_uneven_variance():
    y, X, Z = next(uneven_groups(np.random.default_rng(5)))
    assert "heteroskedastic" in miv.LIML(y, X, Z).fit().notes
    even = np.random.default_rng(6).normal(size=len(y))
    assert "heteroskedastic" not in miv.LIML(even, X, Z).fit().notes
