"""The two-sample K and CLR tests, which hold however weak the instruments.

They equal Wang and Kang's (2022) where the errors on the outcome and on the exposure are in
proportion, and elsewhere weight the instruments as the fit does.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from manyiv_sm._typing import Array
from manyiv_sm.estimators import profile
from manyiv_sm.estimators.equations import Equations, Point
from manyiv_sm.inference.distributions import clr_sf
from manyiv_sm.inference.hypothesis import Axis, Hypothesis
from manyiv_sm.inference.inversion import Intervals, scanned_set
from manyiv_sm.inference.outcomes import HypothesisTest, chi2_test, f_test
from manyiv_sm.inference.statistics import moreira_ratio
from manyiv_sm.inference.two_sample import TwoSampleTests
from manyiv_sm.linalg.effects import Effects
from manyiv_sm.linalg.reduction import inverse

_TINY = 1e-300
#: The angle of a value that stands for infinity.
_FAR = math.pi / 2 - 1e-5


@dataclass(frozen=True, eq=False)
class TwoSampleScore:
    """U′B⁻¹U, with the score U = Σwψ and B = c₁Σww′.

    Free coefficients and any τ² are estimated under the null. B gains what the estimation of τ²,
    or of the two samples' error variances, adds.
    """

    equations: Equations
    overdispersion: bool
    plain: TwoSampleTests
    name: str

    def test(self, hypothesis: Hypothesis) -> HypothesisTest:
        return self._at(self._restricted(hypothesis), hypothesis)

    def _restricted(self, hypothesis: Hypothesis) -> Point:
        fixed = dict(zip(hypothesis.tested.tolist(), hypothesis.values.tolist(), strict=True))
        return self.equations.solved(self.overdispersion, fixed)

    def _at(self, point: Point, hypothesis: Hypothesis) -> HypothesisTest:
        plain, df = self.plain, len(hypothesis.tested)
        B = self.equations.loss.constants[1] * point.at.form(point.at.purged[1:])
        if self.overdispersion:
            B += point.dispersion_noise()[1]
        if plain.q is not None and plain.sandwich_df is None:
            B += profile.estimated_variance_term(point.effects, point.beta, *plain.q)
        statistic = float(point.score @ _least_norm(B, point.score))
        if plain.sandwich_df is None:
            return chi2_test(statistic, df, self.name, hypothesis.text)
        statistic *= plain.shrinkage(point.effects.count) / df
        return f_test(statistic, df, plain.sandwich_df, self.name, hypothesis.text)

    def conf_set(self, near: Axis, alpha: float) -> Intervals:
        """`near` has the coefficient's position, its estimate and a few standard errors."""
        position = near.position
        axis = Axis(0.0, self.equations.units[position], position)

        @cache
        def outcome(angle: float) -> tuple[float, float]:
            value = axis.value(min(max(angle, -_FAR), _FAR))
            hypothesis = Hypothesis(np.array([position]), np.array([value]))
            point = self._restricted(hypothesis)
            pvalue = max(self._at(point, hypothesis).pvalue, _TINY)
            return special.ndtri(alpha / 2) - special.ndtri(pvalue / 2), point.score[position]

        return scanned_set(lambda x: outcome(x)[0], lambda x: outcome(x)[1], axis, near)


def _least_norm(B: Array, U: Array) -> Array:
    """B⁻¹U. With no more instruments than exposures, B is singular at isolated values."""
    try:
        return inverse(B) @ U if B.diagonal().all() else np.zeros(len(U))
    except np.linalg.LinAlgError:
        return np.linalg.pinv(B) @ U


class TwoSampleLikelihoodRatio(TwoSampleScore):
    """½[AR − R + √((AR + R)² − 4R(AR − K))] for one exposure, against Moreira's law given R.

    With estimated variances, AR and K are the χ² values that have their p-values.
    """

    def _at(self, point: Point, hypothesis: Hypothesis) -> HypothesisTest:
        count = point.effects.count
        ar, k = self.plain.anderson_rubin(hypothesis, ""), super()._at(point, hypothesis)
        AR, K = count * ar.statistic, k.statistic
        if self.plain.q is not None:
            AR, K = (special.chdtri(df, max(t.pvalue, _TINY)) for df, t in ((count, ar), (1, k)))
        R = _strength(point.effects, float(point.beta[0]))
        statistic = moreira_ratio(AR, min(K, AR), R)
        law = f"its conditional law, given R = {R:.4g}"
        return HypothesisTest(
            statistic, clr_sf(statistic, R, count), 1, self.name, hypothesis.text, law
        )


def _strength(effects: Effects, beta: float) -> float:
    """R: the purged effects' squared length, taken along a direction that is far from b."""
    turned = effects.within(np.array([[1, beta], [-beta, effects.units[0] ** 2]]))
    at = profile.Expansion(turned, np.array([1.0, 0.0]))
    explained = turned.compose(at.m[1], turned.compose(at.precision, turned.variance[0, 1]))
    purged = at.purged[1]
    return float(purged @ turned.apply(turned.inverse(turned.variance[1, 1] - explained), purged))
