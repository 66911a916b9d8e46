"""Test statistics and their distributions against plain calculations."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, stats

import manyiv_sm as miv
from manyiv_sm.inference.distributions import clr_sf, weighted_chi2_sf
from manyiv_sm.linalg import pairs

from dense import Dense
from designs import ONE, TWO, mixed

both = pytest.mark.parametrize(
    ("formula", "null"), [(ONE, [0.3]), (TWO, [0.3, 0.1])], ids=["one", "two"]
)


@both
def test_homoskedastic_statistics(frame, formula, null):
    res = miv.liml(formula, frame).fit()
    dense = Dense(res.model)
    r, g = dense.ratio(null), dense.g
    assert res.ar_test(null).pvalue == pytest.approx(
        stats.f.sf(dense.q * r / dense.k2, dense.k2, dense.q)
    )
    assert res.k_test(null).statistic == pytest.approx(dense.kleibergen(null))
    assert res.clr_test(null).statistic == pytest.approx(dense.q * (r - dense.nu))
    gap = np.log((1 + r) / (1 + dense.nu))
    assert res.lr_test(null, many=False).pvalue == pytest.approx(stats.chi2.sf(dense.n * gap, g))
    _, sigma2, c, u, _ = dense.errors(1 + dense.nu)
    covariance = dense.many(1 + dense.nu)
    weights = np.linalg.eigvals(
        covariance[-g:, -g:] @ (dense.G - dense.nu * dense.H)[1:, 1:] / sigma2
    )
    assert res.lr_test(null).pvalue == pytest.approx(
        weighted_chi2_sf((dense.n - dense.k1) * gap, weights)
    )

    for j, name in enumerate(res.params.index):
        t, a = 0.7, covariance[j, -g:] @ c / (sigma2 * np.sqrt(covariance[j, j]))
        null = {name: res.params[name] - t * res.bse[name]}
        assert res.adjusted_t_test(null).statistic == pytest.approx(t - a * t**2)
        assert res.adjusted_t_test(null, "larger").pvalue == pytest.approx(
            stats.norm.sf(t - a * t**2)
        )
        assert res.adjusted_t_test(null, "less").pvalue == pytest.approx(
            stats.norm.cdf(t - a * t**2)
        )

    v = 2 * dense.tau + dense.d @ dense.d * (np.mean(u**4) / sigma2**2 - 3)
    score = stats.norm.ppf(stats.chi2.sf(dense.q * dense.nu, dense.k2 - g))
    assert res.overid_test().pvalue == pytest.approx(
        stats.norm.cdf(score / np.sqrt(v / (2 * dense.k2)))
    )
    assert_allclose(res.first_stage.tsls_bias, dense.k2 * np.linalg.solve(dense.G[1:, 1:], c))


@pytest.mark.parametrize("strength", [0.2, 1])
def test_the_subset_k_is_the_global_minimum(strength):
    res = miv.liml(TWO, mixed(strength=strength)).fit()
    dense, grid = Dense(res.model), np.tan(np.linspace(-1.57, 1.57, 300))
    for value in (-3, 0, 0.6, 2, 30):
        scanned = [dense.kleibergen([value, other]) for other in grid]
        j = int(np.argmin(scanned))
        bounds = grid[max(j - 1, 0)], grid[min(j + 1, 299)]
        least = optimize.minimize_scalar(
            lambda x, v=value: dense.kleibergen([v, x]), bounds=bounds
        ).fun
        assert res.k_test({"x": value}).statistic == pytest.approx(least, rel=1e-4, abs=1e-6)


@both
def test_robust_ar_and_k(frame, formula, null):
    model = miv.liml(formula, frame, weights="weight")
    dense = Dense(model, frame.weight)
    for covariance, kernel in [
        (["HC0"], np.eye(dense.n)),
        (
            ["cluster", {"groups": "firm", "use_correction": False}],
            np.equal.outer(*[frame.firm.to_numpy()] * 2),
        ),
        (["HAC", {"maxlags": 1}], linalg.toeplitz(np.maximum(1 - np.arange(dense.n) / 2, 0))),
    ]:
        res, (ar, k) = model.fit(*covariance), dense.robust_ar_and_k(null, kernel)
        assert res.ar_test(null).statistic == pytest.approx(ar / dense.k2)
        assert res.ar_test(null).pvalue == pytest.approx(stats.chi2.sf(ar, dense.k2))
        assert res.k_test(null).statistic == pytest.approx(k)


def test_robust_subset_tests_are_at_the_continuously_updated_estimate(frame):
    res = miv.liml(TWO, frame).fit("HC0")
    dense = Dense(res.model)
    least = optimize.minimize_scalar(
        lambda x: dense.robust_ar_and_k([0.3, x], np.eye(dense.n))[0], bounds=(-2, 2)
    )
    assert res.ar_test({"x": 0.3}).statistic == pytest.approx(least.fun / (dense.k2 - 1))
    expected = dense.robust_ar_and_k([0.3, least.x], np.eye(dense.n))[1]
    assert res.k_test({"x": 0.3}).statistic == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "cluster"])
def test_diagnostics_are_those_of_auxiliary_regressions(frame, cov_type):
    options = {
        "cov_type": cov_type,
        "cov_kwds": {"groups": frame.firm} if cov_type == "cluster" else None,
    }
    res = miv.tsls(TWO, frame).fit(**options)
    dense = Dense(res.model)
    Z = np.column_stack([dense.Z1, dense.Z2])

    def last_columns(y, X, count):
        return sm.OLS(y, X).fit(**options).f_test(np.eye(X.shape[1])[-count:])

    expected = last_columns(dense.y, np.column_stack([dense.X, dense.M @ dense.Y2]), 2)
    assert_allclose(
        [res.endogeneity_test().statistic, res.endogeneity_test().pvalue],
        [expected.fvalue, expected.pvalue],
    )
    x, other = dense.Y2.T
    residual = x - other * (other @ dense.P2 @ x) / (other @ dense.P2 @ other)
    row = res.first_stage.table.loc["x"]
    assert row["F"] == pytest.approx(last_columns(x, Z, dense.k2).fvalue)
    assert row["conditional_F"] == pytest.approx(
        last_columns(residual, Z, dense.k2).fvalue * dense.k2 / (dense.k2 - 1)
    )

    # The rank statistic tests the weakest combination, outside the span of the other's fit.
    weakest, strongest = (dense.Y2 @ linalg.eigh(dense.G[1:, 1:], dense.H[1:, 1:])[1]).T
    spanned = np.column_stack([dense.Z1, dense.P2 @ strongest])
    beyond = linalg.orth(Z - spanned @ np.linalg.lstsq(spanned, Z, rcond=None)[0], 1e-10)
    wald = last_columns(weakest, np.column_stack([spanned, beyond]), dense.k2 - 1).fvalue * (
        dense.k2 - 1
    )
    assert res.rank_test("wald").statistic == pytest.approx(wald)


def test_the_critical_value_of_the_effective_f(toy):
    # Montiel Olea and Pflueger's 23.1, for one instrument and a bias of 10%.
    assert miv.tsls("y ~ [x ~ z]", toy).fit("HC1").first_stage.critical_value["x"] == pytest.approx(
        23.1, abs=0.01
    )


@pytest.mark.parametrize(
    "formula", [ONE, TWO, "y ~ 0 + [x ~ z1 + z2]", "y ~ [x ~ C(judge)] + C(firm)"]
)
@pytest.mark.parametrize("weights", [None, "weight"])
def test_jackknife_statistics(frame, formula, weights):
    res = miv.ujive(formula, frame, weights=weights).fit()
    dense = Dense(res.model, weights and res.model.weights)
    assert_allclose(np.diag(dense.A), 0, atol=1e-12)
    b = np.append(1, np.full(dense.g, -0.3))
    assert res.jackknife_ar_test(0.3).statistic == pytest.approx(dense.jackknife_ar(b), rel=1e-8)
    assert_allclose(
        res.first_stage.jackknife_F,
        [dense.jackknife_ar(x) for x in np.eye(dense.g + 1)[1:]],
        rtol=1e-8,
    )
    noise = np.diag(dense.P2) / np.diag(dense.M) @ (dense.M @ dense.Y2) ** 2
    assert_allclose(res.first_stage.table["effective_F"], np.diag(dense.G)[1:] / noise)
    least = linalg.eigh(dense.Y.T @ dense.A @ dense.Y, dense.G + dense.H)[1][:, 0]
    expected = dense.k2 + np.sqrt(2 * dense.k2) * dense.jackknife_ar(least)
    assert res.overid_test().statistic == pytest.approx(expected, rel=1e-7)


def test_the_cross_fit_approximation_keeps_within_its_bound(monkeypatch):
    data = mixed(n=900)
    data.loc[:3, "judge"] = 9
    exact = miv.ujive(ONE, data).fit().jackknife_ar_test(0.2).statistic
    monkeypatch.setattr(pairs, "_CHEAP", 0)
    approximate = miv.ujive(ONE, data).fit().jackknife_ar_test(0.2).statistic
    assert 0 < abs(approximate / exact - 1) < 1e-3


@pytest.mark.parametrize(
    ("x", "strength", "k"), [(3, 5, 2), (6, 0.5, 4), (12, 40, 50), (5, 1e4, 1500), (60, 300, 10)]
)
def test_moreiras_law_against_its_textbook_integral(x, strength, k):
    def integrand(angle):
        return stats.chi2.sf((strength + x) / (1 + strength * np.sin(angle) ** 2 / x), k) * np.cos(
            angle
        ) ** (k - 2)

    total, scale = (
        integrate.quad(f, 0, np.pi / 2, epsabs=0, points=[0.05, 0.2])[0]
        for f in (integrand, lambda a: np.cos(a) ** (k - 2))
    )
    assert clr_sf(x, strength, k) == pytest.approx(total / scale, rel=1e-7)


@pytest.mark.parametrize(
    ("x", "strength", "k", "q"),
    [(9, 60, 50, 100), (25, 20, 30, 30), (5, 4, 2, 6), (12, 300, 100, 20)],
)
def test_the_many_instrument_law_against_its_definition(x, strength, k, q):
    rng, reps = np.random.default_rng(0), 200_000
    along = rng.normal(size=reps)
    SS, ST = along**2 + rng.chisquare(k - 1, reps), along * np.sqrt(strength)
    W = stats.wishart(q, np.eye(2) / q).rvs(reps, random_state=rng)
    Q = np.moveaxis([[SS, ST], [ST, np.full(reps, strength)]], -1, 0)
    share = np.mean(SS / W[:, 0, 0] - np.linalg.eigvals(np.linalg.solve(W, Q)).real.min(axis=1) > x)
    assert clr_sf(x, strength, k, q=q) == pytest.approx(share, abs=3.5 * np.sqrt(share / reps))


@pytest.mark.parametrize("count", [2, 5, 12, 13, 40])
def test_weighted_chi2(count):
    for level in (0.9, 0.05, 1e-5):
        assert weighted_chi2_sf(
            3 * stats.chi2.isf(level, count), np.full(count, 3.0)
        ) == pytest.approx(level, abs=1e-8)
    weights = np.geomspace(1, 50, count)
    draws = np.random.default_rng(0).chisquare(1, (100_000, count)) @ weights
    assert weighted_chi2_sf(np.quantile(draws, 0.95), weights) == pytest.approx(0.05, abs=0.003)


@pytest.mark.parametrize("cls", [miv.UJIVE, miv.HLIM, miv.HFUL])
def test_jackknife_overidentification_loses_a_degree_for_each_regressor(frame, cls):
    res = cls.from_formula(TWO, frame).fit()
    dense = Dense(res.model)
    if cls is miv.UJIVE:
        b = linalg.eigh(dense.Y.T @ dense.A @ dense.Y, dense.G + dense.H)[1][:, 0]
        statistic = dense.k2 + np.sqrt(2 * dense.k2) * dense.jackknife_ar(b)
    else:
        statistic = dense.hful(int(cls is miv.HFUL))[2]
    test = res.overid_test()
    assert (test.df, test.pvalue) == (6, pytest.approx(stats.chi2.sf(statistic, 8 - 2)))


def test_the_effective_Fs_critical_value_with_several_instruments(frame):
    """Patnaik's approximation matches two moments of the effective F in its worst case."""
    res = miv.tsls(ONE, frame).fit("HC1")
    dense = Dense(res.model)
    Z = np.column_stack([linalg.orth(dense.M1 @ dense.Z2), dense.Z1])
    W = sm.OLS(dense.Y2, Z).fit(cov_type="HC1").cov_params()[:8, :8]
    roots = np.linalg.eigvalsh(W / np.trace(W))
    shift = np.sqrt(10 / roots[-1]) * (roots == roots[-1])
    variance = np.sum(roots**2 * (2 + 4 * shift**2))
    df = 2 * (1 + 2 * 10) / variance
    (critical,) = res.first_stage.critical_value
    assert critical == pytest.approx(stats.ncx2.ppf(0.95, df, 10 * df) / df)
    draws = (np.random.default_rng(0).normal(size=(100_000, 8)) + shift) ** 2 @ roots
    assert np.mean(draws > critical) == pytest.approx(0.05, abs=0.003)
