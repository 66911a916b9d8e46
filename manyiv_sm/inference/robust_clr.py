"""Kleibergen's (2005) robust conditional likelihood-ratio test, for one endogenous regressor."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import linalg, optimize, special

from manyiv_sm._typing import Array
from manyiv_sm.inference.distributions import clr_sf
from manyiv_sm.inference.hypothesis import Axis, Hypothesis
from manyiv_sm.inference.inversion import Intervals, accepted, turning_points
from manyiv_sm.inference.outcomes import HypothesisTest
from manyiv_sm.inference.statistics import moreira_ratio
from manyiv_sm.linalg.moment_variance import RobustMoments, whitener


@dataclass(frozen=True)
class RobustLikelihoodRatio:
    """[S − rk + √((S − rk)² + 4K·rk)]/2, against Moreira's law given rk.

    S and K are the robust AR (times K₂) and score statistics. With D the Jacobian less its
    regression on fb, rk = D′Var(D)⁻¹D measures the strength of the instruments.
    """

    moments: RobustMoments
    name: str

    def _parts(self, b: Array) -> tuple[float, float]:
        """The statistic and rk."""
        moments, reduction = self.moments, self.moments.reduction
        # Any second direction gives the same D up to scale. This one is never close to b.
        other = ((reduction.G + reduction.H) @ b)[::-1] * [-1, 1]
        lower = whitener(moments.covariance(b, b))
        stacked = np.column_stack([moments.f @ b, moments.covariance(b, other)])
        white, mixed = np.hsplit(linalg.solve_triangular(lower, stacked, lower=True), [1])
        S = float(np.sum(white**2))
        if reduction.n_instruments == 1:
            return S, 0.0
        D = moments.f @ other - mixed.T @ white[:, 0]
        given = whitener(moments.covariance(other, other) - mixed.T @ mixed)
        rk = float(np.sum(linalg.solve_triangular(given, D, lower=True) ** 2))
        along = linalg.solve_triangular(lower, D, lower=True)
        K = float(along @ white[:, 0]) ** 2 / float(along @ along)
        return moreira_ratio(S, K, rk), rk

    def test(self, hypothesis: Hypothesis) -> HypothesisTest:
        reduction = self.moments.reduction
        statistic, rk = self._parts(hypothesis.basis(reduction)[:, 0])
        pvalue = clr_sf(statistic, rk, reduction.n_instruments)
        law = f"its conditional law, given rk = {rk:.4g}" if rk else "chi2(1)"
        return HypothesisTest(statistic, pvalue, 1, self.name, hypothesis.text, law)

    def conf_set(self, axis: Axis, alpha: float) -> Intervals:
        k = self.moments.reduction.n_instruments
        critical = _critical_curve(k, alpha)

        def height(angle: float) -> float:
            statistic, rk = self._parts(axis.basis(angle)[:, 0])
            return statistic - critical(k / (k + rk))

        def excess(angle: float) -> float:
            return alpha - clr_sf(*self._parts(axis.basis(angle)[:, 0]), k)

        # The p-value is flat where it is nil, so the turning points come from the statistic.
        return accepted(excess, turning_points(height), axis)


@lru_cache
def _critical_curve(k: int, alpha: float) -> Chebyshev:
    """The critical value, roughly, as a polynomial in K₂/(K₂ + rk)."""
    least, most = special.chdtri(1, alpha) / 2, special.chdtri(k, alpha) * 2

    def critical(share: float) -> float:
        return optimize.brentq(lambda x: clr_sf(x, k / share - k, k) - alpha, least, most)

    return Chebyshev.interpolate(np.vectorize(critical), 12, domain=[0, 1])
