"""Degrees of freedom and the variance's terms, with unequal samples and two exposures.

Each is found again in the samples' own coordinates, with full matrices.
"""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.linalg import inv, pinv
from numpy.testing import assert_allclose
from scipy import linalg, stats

import manyiv_sm as miv

from dense import projector

K = 10


class Side:
    """One sample's reduced form. `rows` takes its errors to the instruments' coefficients."""

    def __init__(self, Y, Z):
        both = np.column_stack([np.ones(len(Z)), Z])
        self.rows, self.M = pinv(both)[1:], np.eye(len(Z)) - projector(both)
        self.pi, self.residuals, self.q = self.rows @ Y, self.M @ Y, len(Z) - K - 1
        self.omega, self.spread = (
            self.residuals.T @ self.residuals / self.q,
            self.rows @ self.rows.T,
        )

    def unevenness(self, form):
        """Each row's weight in a quadratic form of the errors, less its part in Ω's estimate."""
        own = np.diag(self.rows.T @ form @ self.rows)
        return own - own.sum() / self.q * np.diag(self.M)

    def fourth(self, beta):
        scaled = self.residuals * (self.residuals @ beta)[:, None]
        return scaled.T @ scaled / np.sum(np.diag(self.M) ** 2)


class TwoSamples:
    def __init__(self):
        rng = np.random.default_rng(3)
        Z = [rng.standard_t(4, (n, K)) for n in (45, 160)]
        pi = rng.normal(size=(K, 2)) / 4
        y = Z[0] @ pi @ [1, -0.5] + 0.4 * rng.standard_t(5, 45)
        x = Z[1] @ pi + rng.standard_t(5, (160, 2)) @ [[1, 0.5], [0, 0.7]]
        ones = {"outcome_controls": np.ones(45), "exposure_controls": np.ones(160)}
        self.model = miv.TwoSampleLVR(y, x, *Z, **ones)
        self.first, self.second = Side(y[:, None], Z[0]), Side(x, Z[1])
        self.beta = self.model.fit().params[1:]

    def t(self, beta, omega11=None, omega22=None):
        omega11 = self.first.omega if omega11 is None else omega11
        omega22 = self.second.omega if omega22 is None else omega22
        return omega11 * self.first.spread + beta @ omega22 @ beta * self.second.spread

    def middle(self, cov_type):
        """The score's variance behind a fit's covariance, less the part for known variances."""
        beta, omega, S = self.beta, self.second.omega, self.second.spread
        precision, m = inv(self.t(beta)), omega @ beta
        w = precision @ (self.first.pi[:, 0] - self.second.pi @ beta)
        predicted = -np.outer(S @ w, m)
        purged, scaled = self.second.pi - predicted, precision @ S
        noise = np.trace(scaled) * omega - np.trace(scaled @ scaled) * np.outer(m, m)
        information = purged.T @ precision @ purged - predicted.T @ precision @ predicted
        information += w @ S @ w * omega - 2 * noise
        covariance = self.model.fit(cov_type=cov_type).cov_params()[1:, 1:]
        return information @ covariance @ information - information - noise


@pytest.fixture(scope="module")
def samples():
    return TwoSamples()


def slopes(function, point, step=1e-4):
    moves = step * np.eye(len(point))
    return np.array([function(point + move) - function(point - move) for move in moves]) / (
        2 * step
    )


def test_the_cost_of_estimating_the_variances(samples):
    """The delta method, through the mean of the score under wrong variances."""
    first, second, beta = samples.first, samples.second, samples.beta

    def mean_score(omegas):
        assumed = omegas[0], omegas[1:].reshape(2, 2)
        return slopes(lambda b: np.trace(inv(samples.t(b, *assumed)) @ samples.t(b)) / 2, beta)

    omega = second.omega
    wishart = np.einsum("ac,bd->abcd", omega, omega) + np.einsum("ad,bc->abcd", omega, omega)
    variance = linalg.block_diag(2 * first.omega**2 / first.q, wishart.reshape(4, 4) / second.q)
    jacobian = slopes(mean_score, np.append(first.omega, omega))
    assert_allclose(samples.middle("many"), jacobian.T @ variance @ jacobian, rtol=1e-4)


def test_the_fourth_cumulants(samples):
    first, second, beta = samples.first, samples.second, samples.beta
    precision, m = inv(samples.t(beta)), second.omega @ beta
    twice = precision @ second.spread @ precision
    kurtosis = first.fourth(np.ones(1)) - 3 * first.omega**2
    total = np.sum(first.unevenness(twice) ** 2) * kurtosis * np.outer(m, m)
    cumulant = second.fourth(beta) - (beta @ m) * second.omega - 2 * np.outer(m, m)
    for a, c in zip(second.unevenness(precision), second.unevenness(twice), strict=True):
        row = a * np.eye(2) - c * np.outer(m, beta)
        total += row @ cumulant @ row.T
    assert_allclose(samples.middle("many-nonnormal") - samples.middle("many"), total, rtol=1e-6)


def test_satterthwaites_degrees_of_freedom(samples):
    first, second, null = samples.first, samples.second, np.array([0.9, -0.4])
    share = np.trace(inv(samples.t(null)) @ (first.omega * first.spread)) / K
    df = 1 / (share**2 / first.q + (1 - share) ** 2 / second.q)
    test = samples.model.fit().ar_test(null)
    assert abs(share - 0.5) > 0.05 and test.df == (K, pytest.approx(df))
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic, K, df))


def test_the_conditional_F(samples):
    second, expected = samples.second, []
    G = second.pi.T @ inv(second.spread) @ second.pi
    for b in ([1, -G[0, 1] / G[1, 1]], [-G[0, 1] / G[0, 0], 1]):
        expected.append(b @ G @ b / (b @ second.omega @ b) / (K - 1))
    assert_allclose(samples.model.fit().first_stage.table["conditional_F"], expected)


def test_overdispersed_ivw_is_statsmodels_wls():
    rng = np.random.default_rng(0)
    exposure, errors = rng.normal(size=(9, 2)), rng.uniform(0.1, 0.2, 9)
    outcome = exposure @ [1, -1] + rng.normal(size=9)
    model = miv.TwoSampleTSLS.from_summary(exposure, np.full((9, 2), 0.1), outcome, errors)
    theirs = sm.WLS(outcome, exposure, errors**-2).fit()
    assert theirs.scale > 1
    assert_allclose(model.fit(overdispersion=True).cov_params(), theirs.cov_params())
