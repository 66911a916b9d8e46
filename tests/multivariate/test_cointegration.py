"""Cointegration."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.coint_tables import c_sja, c_sjt
from statsmodels.tsa.vector_ar.vecm import VECM, coint_johansen

import manyiv_sm as miv
from manyiv_sm.multivariate.johansen import RankLaw
from manyiv_sm.multivariate.johansen_points import POINTS, TAILS

import johansen_limits
from references import data_of, dataset, having


@having("coint")
def test_urca(case):
    model = miv.Cointegration(
        data_of(case)[case["columns"]], 1, {"none": "co", "const": "ci"}[case["ecdet"]]
    )
    res, values = model.fit(case.get("rank", 1)), case["values"]
    if "statistic" in values:
        test = res.vector_test(case["H"]) if "H" in case else res.loading_test(case["A"])
        assert_allclose(
            [test.statistic, test.pvalue, test.df],
            [values[k] for k in ("statistic", "pvalue", "df")],
            rtol=1e-8,
        )
    else:
        assert_allclose(res.eigenvalues, values["eigenvalues"], rtol=1e-8)
        assert_allclose(
            res.rank_test()[["trace", "max_eigen"]].T,
            [values["trace"], values["max_eigenvalue"]],
            rtol=1e-8,
        )
        assert_allclose(res.vectors["ec1"], np.array(values["beta"])[:, 0], rtol=1e-8)
        assert_allclose(res.loadings["ec1"], np.array(values["alpha"])[:, 0], rtol=1e-8)


@pytest.fixture
def denmark():
    return dataset("statsmodels:danish_data")[["lrm", "lry", "ibo", "ide"]]


@pytest.mark.parametrize(
    "deterministic", ["n", "co", "ci", "lo", "li", "colo", "coli", "cili", "cilo"]
)
@pytest.mark.parametrize(("lags", "rank"), [(0, 1), (2, 2)])
def test_statsmodels_vecm(denmark, deterministic, lags, rank):
    ours = miv.Cointegration(denmark, lags, deterministic).fit(rank)
    theirs = VECM(
        denmark.to_numpy(), k_ar_diff=lags, coint_rank=rank, deterministic=deterministic
    ).fit()
    for name in ("alpha", "beta", "sigma_u", "resid", "llf"):
        assert_allclose(
            getattr(ours, name), getattr(theirs, name), rtol=1e-6, atol=1e-8, err_msg=name
        )
    assert_allclose(ours.vectors.iloc[4:], theirs.det_coef_coint, rtol=1e-6)
    assert_allclose(
        ours.params.iloc[: ours._fit.estimate.reduction.n_controls].T,
        np.hstack([theirs.det_coef, theirs.gamma]),
        rtol=1e-5,
        atol=1e-8,
    )
    assert "Cointegration" in str(ours.summary(full=True))


# With NumPy 2.5 coint_johansen's eigenvalues are complex numbers, and it casts them to real.
@pytest.mark.filterwarnings("ignore:Casting complex values:RuntimeWarning:statsmodels")
def test_rank_statistics_meet_statsmodels_tables(denmark):
    ours, theirs = miv.Cointegration(denmark).fit(0).rank_test(0.01), coint_johansen(denmark, 0, 1)
    assert_allclose(
        ours.iloc[:, 1:5].T, [theirs.lr1, theirs.cvt[:, 2], theirs.lr2, theirs.cvm[:, 2]]
    )
    with pytest.warns(miv.IVWarning, match="never from chi2"):
        assert miv.Cointegration(denmark, 1, "li").fit(1).rank_test()["trace_critical"].isna().all()
    assert "nan" not in str(miv.Cointegration(denmark, 1, "li").fit(1).summary())


#: The 5% points of MacKinnon, Haug and Michelis (1999), for one to four common trends.
PUBLISHED = {
    "ci": ([9.16, 20.26, 35.19, 54.08], [9.16, 15.89, 22.30, 28.59]),
    "coli": ([12.52, 25.87, 42.92, 63.88], [12.52, 19.39, 25.82, 32.12]),
    "lico": ([12.52, 25.87, 42.92, 63.88], [12.52, 19.39, 25.82, 32.12]),
}


@pytest.mark.parametrize("case", PUBLISHED)
def test_the_restricted_cases_meet_the_published_points(denmark, case):
    table = miv.Cointegration(denmark, 1, case).fit(1).rank_test()[::-1]
    assert_allclose(table[["trace_critical", "max_eigen_critical"]].T, PUBLISHED[case], rtol=0.01)


@pytest.mark.parametrize(("case", "order"), [("n", -1), ("co", 0), ("colo", 1)])
def test_the_simulated_points_meet_statsmodels(case, order):
    for name, table in (("trace", c_sjt), ("max_eigen", c_sja)):
        ours = np.array(POINTS[case, name])[:, [TAILS.index(0.1), TAILS.index(0.05)]]
        assert_allclose(ours, [table(m, order)[:2] for m in range(1, 13)], rtol=0.01)


def test_the_points_are_those_of_their_script():
    found = johansen_limits.points([0.5, 0.05], most=3, reps=6000, steps=100, seed=1)
    for case, both in zip(johansen_limits.CASES, found, strict=True):
        for name, points in zip(("trace", "max_eigen"), both, strict=True):
            kept = np.array(POINTS[case, name])[:3, [TAILS.index(0.5), TAILS.index(0.05)]]
            assert_allclose(points, kept, rtol=0.06)


def test_pvalues_agree_with_critical_values_and_with_chi2(denmark):
    for case in johansen_limits.CASES:
        results = miv.Cointegration(denmark, 1, case).fit(1)
        for name, rank in itertools.product(("trace", "max_eigen"), range(4)):
            row = results.rank_test().loc[rank]
            at_pvalue = results.rank_test(row[f"{name}_pvalue"]).loc[rank, f"{name}_critical"]
            assert at_pvalue == pytest.approx(row[name])
    # With one common trend that drifts, the limit is chi2(1).
    tails = np.array([0.8, 0.4, 0.15, 0.03, 0.003])
    law = RankLaw.of("co", "trace", 1)
    assert_allclose([law.pvalue(x) for x in stats.chi2.isf(tails, 1)], tails, rtol=0.04)


@pytest.mark.parametrize("case", johansen_limits.CASES)
def test_rank_levels_in_each_case(case):
    rng, time = np.random.default_rng(0), np.arange(301.0)[:, None]
    trend = {"n": 0, "ci": 5, "colo": time**2 / 50}.get(case, time)
    pvalues = []
    for _ in range(400):
        x = rng.normal(size=(301, 3)).cumsum(axis=0) + trend
        x[:, 0] = x[:, 1] + rng.normal(size=301)
        table = miv.Cointegration(x, 0, case).fit(1).rank_test()
        pvalues.append(table.loc[:1, ["trace_pvalue", "max_eigen_pvalue"]].to_numpy())
    power, level = np.mean(np.less(pvalues, 0.05), axis=0)
    assert (power == 1).all() and (abs(level - 0.05) < 0.03).all()
    assert abs(np.mean(pvalues, axis=0)[1] - 0.5).max() < 0.045


def test_cointegration_levels():
    rng, rejected = np.random.default_rng(3), []
    vector, loading = np.array([1, -1, 0.0]), np.array([-0.4, 0.2, 0.1])
    x = np.zeros((301, 500, 3))
    for t in range(300):
        x[t + 1] = x[t] + np.outer(x[t] @ vector, loading) + 0.3 + rng.normal(size=(500, 3))
    for series in x.transpose(1, 0, 2):
        res = miv.Cointegration(series, 0).fit(1)
        rank = res.rank_test().loc[1]
        tests = res.vector_test(vector), res.loading_test(loading)
        rejected.append(
            [*(test.pvalue < 0.05 for test in tests), rank["trace"] > rank["trace_critical"]]
        )
    assert np.all(abs(np.mean(rejected, axis=0) - 0.05) < 0.025), np.mean(rejected, axis=0)


def test_cointegration_refusals(denmark):
    gap, ends = denmark.copy(), denmark.copy()
    gap.iloc[20, 1], ends.iloc[0, 0] = np.nan, np.nan
    trimmed = miv.Cointegration(ends).fit(1)
    assert_allclose(trimmed.vectors, miv.Cointegration(denmark[1:]).fit(1).vectors)
    assert "1 row (missing" in repr(trimmed.dropped)
    for call, message in [
        (lambda: miv.Cointegration(gap), "'lry' has a gap inside the series, at 1979"),
        (lambda: miv.Cointegration(gap.dropna()), "not evenly spaced"),
        (lambda: miv.Cointegration(gap.reset_index(drop=True).dropna()), "not evenly spaced"),
        (lambda: miv.Cointegration(denmark[::-1]), "not evenly spaced"),
        (lambda: miv.Cointegration(denmark, 1, "coci"), "deterministic must be"),
        (lambda: miv.Cointegration(denmark).fit(5), "from 0 to 4"),
        (lambda: miv.Cointegration(denmark[:9]).fit(1), "rows"),
        (lambda: trimmed.vector_test([1, -1]), r"shape \(4, 1\)"),
        (lambda: trimmed.loading_test([0, 0, 0, 0]), "must have rank 1"),
    ]:
        with pytest.raises(miv.IVError, match=message):
            call()
