"""Errors in variables, reduced-rank regression and cointegration."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tsa.vector_ar.vecm import VECM, coint_johansen

import manyiv_sm as miv

import designs
from references import data_of, dataset, having


def measurements(rng, sizes):
    batch = np.repeat(np.arange(len(sizes)), sizes)
    truth, noise = rng.normal(size=len(sizes))[batch], rng.normal(size=(2, len(batch)))
    return pd.DataFrame({"batch": batch, "x": truth + noise[0], "y": 1 + 2 * truth + noise[1]})


@pytest.mark.parametrize("intercept", [True, False])
def test_the_functional_relationship_against_its_definition(intercept):
    data = measurements(np.random.default_rng(0), [1, 2, 3, 5] * 10)
    res = miv.FunctionalRelationship.from_formula(
        "y ~ x" if intercept else "y ~ 0 + x", data, groups="batch"
    ).fit()
    Y = data[["y", "x"]].to_numpy()
    means = data.groupby("batch")[["y", "x"]].transform("mean").to_numpy()
    between = means - intercept * Y.mean(axis=0)
    b = linalg.eigh(between.T @ between, (Y - means).T @ (Y - means))[1][:, 0]
    assert res.params["x"] == pytest.approx(-b[1] / b[0])
    assert res.n_instruments == 40 - intercept and res.params["x"] in res.conf_set("lr")
    exog = sm.add_constant(data.x) if intercept else data.x
    for other in (
        miv.FunctionalRelationship(data.y, exog, data.batch).fit(),
        miv.FunctionalRelationship.from_formula(
            res.model.formula, data, groups=data.batch.to_numpy()
        ).fit(),
    ):
        assert_allclose(other.bse, res.bse)
        assert not other.dropped and "Functional Relationship" in str(other.summary())


def test_the_functional_relationship_is_consistent_where_ols_is_attenuated():
    rng, rows = np.random.default_rng(1), []
    for _ in range(600):
        data = measurements(rng, [2, 3, 4] * 20)
        res = miv.FunctionalRelationship(
            data.y.to_numpy(), sm.add_constant(data.x.to_numpy()), data.batch
        ).fit()
        rows.append([res.params[1], np.polyfit(data.x, data.y, 1)[0], res.lr_test(2).pvalue])
    slope, ols, _ = np.median(rows, axis=0)
    assert slope == pytest.approx(2, abs=0.04) and ols == pytest.approx(1, abs=0.04)
    assert 0.03 < designs.rate(rows)[2] < 0.07


def test_no_repeated_measurement():
    data = measurements(np.random.default_rng(0), [1] * 30)
    with pytest.raises(miv.IVError, match="repeated measurement"):
        miv.FunctionalRelationship.from_formula("y ~ x", data, groups="batch")
    with pytest.raises(miv.IVError, match="repeated measurement"):
        miv.FunctionalRelationship(data.y, data.x, data.batch)


@pytest.fixture
def regression(frame):
    return (
        frame[["y", "x", "x2"]],
        frame[["z1", "z2", "z3", "judge"]],
        sm.add_constant(frame[["w"]]),
    )


def test_full_rank_is_ols(regression):
    Y, X, W = regression
    res = miv.ReducedRankRegression(Y, X, W).fit(3)
    for name in Y:
        ols = sm.OLS(Y[name], W.join(X)).fit()
        pd.testing.assert_series_equal(res.params[name], ols.params, check_names=False)
        assert_allclose(res.bse[name], ols.bse)
        assert_allclose(res.predict(X.iloc[:4, ::-1], W.iloc[:4])[name], ols.fittedvalues[:4])
        assert_allclose(res.resid[name], ols.resid)


def test_one_restriction_is_the_iv_likelihood_ratio(frame, regression):
    res = miv.ReducedRankRegression(*regression).fit(2)
    iv = miv.liml("y ~ [x + x2 ~ z1 + z2 + z3 + judge] + w", frame).fit()
    ours, theirs = res.restriction_test([1, -0.3, 0.1]), iv.lr_test([0.3, -0.1], many=False)
    assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue])
    assert res.rank_test().pvalue == pytest.approx(iv.overid_test("lr").pvalue)
    assert_allclose(res.params, iv.reduced_form(restricted=True))


@pytest.mark.parametrize("rank", [0, 1, 2])
def test_the_likelihood_is_that_of_canonical_correlations(regression, rank):
    Y, X, W = (part.to_numpy(float) for part in regression)
    res = miv.ReducedRankRegression(Y, X, W).fit(rank)
    Y, X = (part - W @ np.linalg.lstsq(W, part, rcond=None)[0] for part in (Y, X))
    squares = np.linalg.svd(linalg.orth(Y).T @ linalg.orth(X), compute_uv=False) ** 2
    assert_allclose(res.eigenvalues, squares)
    assert np.linalg.matrix_rank(res.params[2:], 1e-10) == rank
    assert np.linalg.det(res.resid.T @ res.resid) == pytest.approx(
        np.linalg.det(Y.T @ Y) * np.prod(1 - squares[:rank])
    )


def test_reduced_rank_levels():
    rng, pvalues, covered = np.random.default_rng(2), [], []
    truth, X = np.outer([1, 0.5, 0, -0.5], [1, 1, 2]) / 2, rng.normal(size=(300, 4)) + 1
    for _ in range(800):
        res = miv.ReducedRankRegression(
            X @ truth + rng.normal(size=(300, 3)).cumsum(axis=1), X, np.ones(300)
        ).fit(1)
        pvalues.append(
            [res.rank_test().pvalue, res.restriction_test([[1, 2], [-1, 0], [0, -1]]).pvalue]
        )
        covered.append(abs(res.params - np.vstack([np.zeros(3), truth])) < 1.96 * res.bse)
    assert np.all(abs(designs.rate(pvalues) - 0.05) < 0.02)
    assert np.all(abs(np.mean(covered, axis=0) - 0.95) < 0.03)


def test_reduced_rank_refusals(regression):
    Y, X, W = regression
    model = miv.ReducedRankRegression(Y, X, W)
    for call, message in [
        (lambda: model.fit(4), "rank must be an integer from 0 to 3"),
        (lambda: model.fit(1.5), "rank must be an integer"),
        (lambda: model.fit(1).restriction_test([1, 0, 0]), r"shape \(3, 2\)"),
        (lambda: model.fit(1).restriction_test(np.ones((3, 2))), "must have rank 2"),
        (lambda: model.fit(3).rank_test(), "nothing to test"),
        (lambda: model.fit(1).predict(X), "pass the same"),
        (lambda: miv.ReducedRankRegression(Y, X.assign(again=X.z1), W).fit(1), "'again'"),
        (
            lambda: miv.ReducedRankRegression(Y.assign(again=Y.y), X, W).fit(1),
            "'y', 'again' are collinear",
        ),
    ]:
        with pytest.raises(miv.IVError, match=message):
            call()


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
        ours.params.iloc[: ours._fit.reduction.n_controls].T,
        np.hstack([theirs.det_coef, theirs.gamma]),
        rtol=1e-5,
        atol=1e-8,
    )
    assert "Cointegration" in str(ours.summary(full=True))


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
