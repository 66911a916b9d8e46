"""Reduced-rank regression."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg

import manyiv_sm as miv

import designs
import rank_designs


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
    ours = res.restriction_test([1, -0.3, 0.1], many=False)
    theirs = iv.lr_test([0.3, -0.1], many=False)
    assert res.restriction_test([1, -0.3, 0.1]).statistic == pytest.approx(
        iv.lr_test([0.3, -0.1]).statistic
    )
    assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue])
    assert res.rank_test(many=False).pvalue == pytest.approx(iv.overid_test("lr").pvalue)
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


def test_rank_zero_is_statsmodels_manova(regression):
    Y, X, W = regression
    manova = sm.multivariate.MANOVA(Y.assign(y=Y.y - Y.x), W.join(X).astype(float))
    theirs = manova.mv_test([("X", np.eye(6)[2:])]).results["X"]["stat"].loc["Wilks' lambda"]
    ours = miv.ReducedRankRegression(Y, X, W).fit(1).rank_test(0)
    assert np.exp(-ours.statistic / len(Y)) == pytest.approx(theirs["Value"])
    assert ours.pvalue == pytest.approx(theirs["Pr > F"], rel=1e-6, abs=0)


def test_the_weighted_law_by_a_dense_calculation():
    X, Y, B0, _ = next(rank_designs.samples(60, 20, 4, 2, np.random.default_rng(0)))
    test = miv.ReducedRankRegression(Y, X, np.ones(60)).fit(2).restriction_test(B0)
    X, Y = X - X.mean(axis=0), Y - Y.mean(axis=0)
    G = Y.T @ X @ np.linalg.lstsq(X, Y, rcond=None)[0]
    H, q = Y.T @ Y - G, 39
    roots = linalg.eigvalsh(G, H)
    along = np.linalg.det(B0.T @ (G + H) @ B0) / np.linalg.det(B0.T @ H @ B0)
    assert test.statistic == pytest.approx(59 * np.log(along / np.prod(1 + roots[:2])))
    weights = 1 + 20 * (1 + 20 / q) / (q * (roots[2:] - roots[:2].mean()))
    draws = np.random.default_rng(1).chisquare(2, (400_000, 2)) @ weights
    assert test.pvalue == pytest.approx(np.mean(draws > test.statistic), abs=0.003)


@pytest.mark.parametrize("shape", rank_designs.SHAPES)
def test_levels_and_power_with_many_regressors(shape):
    rates = rank_designs.rates(*shape, reps=600)
    assert 2.5 <= rates["rank"] <= 7.5 and 2.5 <= rates["restriction"] <= 7.5
    assert rates["rank, power"] > 90 and rates["restriction, power"] > 50
    assert rates["rank, chi2"] > 15 or shape[1] == 4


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
