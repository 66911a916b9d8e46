"""Cointegration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.vector_ar.vecm import VECM, coint_johansen

import manyiv_sm as miv

from references import data_of, dataset, having


@having("coint")
@pytest.mark.filterwarnings("ignore:statsmodels has critical values")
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
        ours.iloc[:, 1:].T, [theirs.lr1, theirs.cvt[:, 2], theirs.lr2, theirs.cvm[:, 2]]
    )
    with pytest.warns(miv.IVWarning, match="never from chi2"):
        assert miv.Cointegration(denmark, 1, "ci").fit(1).rank_test()["trace_critical"].isna().all()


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
