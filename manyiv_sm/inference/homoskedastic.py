"""Tests of the endogenous coefficients under homoskedastic errors, and their confidence sets."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from manyiv_sm._typing import Array
from manyiv_sm.inference import statistics
from manyiv_sm.inference.distributions import clr_sf, weighted_chi2_sf
from manyiv_sm.inference.hypothesis import Axis, Hypothesis, restricted_vectors
from manyiv_sm.inference.inversion import WHOLE_LINE, Intervals, quadric_set, union
from manyiv_sm.inference.outcomes import HypothesisTest, chi2_test, f_test
from manyiv_sm.inference.subset_k import SubsetK
from manyiv_sm.linalg.reduction import Reduction, variance_ratios


@dataclass(frozen=True)
class _RatioTest:
    """A test that depends on the data through G and H."""

    reduction: Reduction

    def _restricted(self, hypothesis: Hypothesis) -> Array:
        """The allowed b of least variance ratio."""
        return restricted_vectors(self.reduction, hypothesis.basis(self.reduction))[:, 0]

    def _ratio_at_most(self, bound: float, axis: Axis) -> Intervals:
        return quadric_set(self.reduction.G - bound * self.reduction.H, axis)


@dataclass(frozen=True)
class AndersonRubin(_RatioTest):
    """The F test that the instruments do not explain the residual under the null."""

    name = "Anderson-Rubin test"

    def test(self, hypothesis: Hypothesis) -> HypothesisTest:
        reduction, n_free = self.reduction, hypothesis.n_free(self.reduction)
        statistic = statistics.anderson_rubin(reduction, self._restricted(hypothesis), n_free)
        df = reduction.n_instruments - n_free
        return f_test(statistic, df, reduction.q, self.name, hypothesis.text)

    def conf_set(self, axis: Axis, alpha: float) -> Intervals:
        q = self.reduction.q
        df = self.reduction.n_instruments - self.reduction.n_endogenous + 1
        return self._ratio_at_most(df / q / special.fdtri(q, df, alpha), axis)


@dataclass(frozen=True)
class Kleibergen(_RatioTest):
    """The score test. Free coefficients are those that minimise it."""

    name = "Kleibergen's K test"

    @property
    def _just_identified(self) -> bool:
        return self.reduction.n_instruments == self.reduction.n_endogenous

    def test(self, hypothesis: Hypothesis) -> HypothesisTest:
        reduction = self.reduction
        if self._just_identified:
            statistic = reduction.q * reduction.ratio(self._restricted(hypothesis))
        elif hypothesis.n_free(reduction):
            statistic = SubsetK(reduction).statistic(hypothesis.basis(reduction))
        else:
            statistic = statistics.kleibergen(reduction, self._restricted(hypothesis))
        return chi2_test(statistic, len(hypothesis.tested), self.name, hypothesis.text)

    def conf_set(self, axis: Axis, alpha: float) -> Intervals:
        reduction, critical = self.reduction, special.chdtri(1, alpha)
        level = critical / reduction.q
        if self._just_identified:
            return self._ratio_at_most(level, axis)
        if reduction.n_endogenous > 1:
            return SubsetK(reduction).conf_set(axis, critical)
        # K/q = (r − ν₁)(ν₂ − r)/(ν₁ + ν₂ − r): the quartic in β is a quadratic in r.
        least, most = reduction.spectrum[0]
        if math.isinf(most):
            return self._ratio_at_most(least + level, axis)
        if (math.sqrt(most) - math.sqrt(least)) ** 2 <= level:
            return [WHOLE_LINE]
        total, product = least + most + level, least * most + level * (least + most)
        upper = (total + math.sqrt(total**2 - 4 * product)) / 2
        around_maximum = quadric_set(upper * reduction.H - reduction.G, axis)
        return union(self._ratio_at_most(product / upper, axis) + around_maximum)


@dataclass(frozen=True)
class LikelihoodRatio(_RatioTest):
    """Anderson and Kunitomo's criterion. Given LIML's `covariance`, the many-instrument one."""

    covariance: Array | None

    @property
    def name(self) -> str:
        version = "" if self.covariance is None else " (many instruments)"
        return f"likelihood-ratio test{version}"

    def _weights(self, tested: Array) -> Array:
        if self.covariance is None:
            return np.ones(1)
        return statistics.likelihood_ratio_weights(self.reduction, self.covariance, tested)

    def test(self, hypothesis: Hypothesis) -> HypothesisTest:
        many, df = self.covariance is not None, len(hypothesis.tested)
        statistic = statistics.likelihood_ratio(self.reduction, self._restricted(hypothesis), many)
        if not many:
            return chi2_test(statistic, df, self.name, hypothesis.text)
        weights = self._weights(hypothesis.tested)
        law = " + ".join(f"{weight:.4g} chi2(1)" for weight in weights)
        pvalue = weighted_chi2_sf(statistic, weights)
        return HypothesisTest(statistic, pvalue, df, self.name, hypothesis.text, law)

    def conf_set(self, axis: Axis, alpha: float) -> Intervals:
        reduction = self.reduction
        critical = self._weights(np.array([axis.position]))[0] * special.chdtri(1, alpha)
        size = reduction.nobs - (self.covariance is not None) * reduction.n_controls
        log_bound = critical / size + np.log1p(reduction.smallest_root)
        return self._ratio_at_most(np.expm1(log_bound), axis) if log_bound < 200 else [WHOLE_LINE]


@dataclass(frozen=True)
class ConditionalLikelihoodRatio(_RatioTest):
    """Moreira's statistic against its law given the strength of the instruments.

    The many-instrument law is known for one endogenous regressor. For several, `many` divides
    the statistic by 1 + K₂/q before it goes to Kleibergen's bound. That is the most by which
    estimating Ω inflates it, so the test errs on the safe side, and not at all as K₂/q → 0.
    """

    many: bool

    @property
    def name(self) -> str:
        if self.reduction.n_endogenous == 1:
            version = "many instruments" if self.many else "Moreira"
        elif self.many:
            version = "Kleibergen's bound, made conservative for many instruments"
        else:
            version = "Kleibergen's bound"
        return f"conditional likelihood-ratio test ({version})"

    def _pvalue(self, statistic: float, strength: float, n_tested: int) -> float:
        reduction = self.reduction
        k = reduction.n_instruments - reduction.n_endogenous + n_tested
        if self.many and reduction.n_endogenous == 1:
            return clr_sf(statistic, strength, k, q=reduction.q)
        inflation = 1 + self.many * k / reduction.q
        return clr_sf(statistic / inflation, strength, k, n_tested)

    def test(self, hypothesis: Hypothesis) -> HypothesisTest:
        reduction, df = self.reduction, len(hypothesis.tested)
        b = self._restricted(hypothesis)
        statistic = statistics.conditional_ratio(reduction, b)
        if df == reduction.n_endogenous > 1:
            A = statistics.complement(reduction, b)
            strength = (
                reduction.q * variance_ratios(A.T @ reduction.G @ A, A.T @ reduction.H @ A)[0][0]
            )
        else:
            strength = statistics.conditioning_strength(reduction, statistic)
        pvalue = self._pvalue(statistic, strength, df)
        law = f"its law given T'T = {strength:.4g}"
        return HypothesisTest(statistic, pvalue, df, self.name, hypothesis.text, law)

    def conf_set(self, axis: Axis, alpha: float) -> Intervals:
        """The p-value falls as r rises, so the set is a level set of r."""
        reduction = self.reduction

        def pvalue(statistic: float) -> float:
            return self._pvalue(
                statistic, statistics.conditioning_strength(reduction, statistic), 1
            )

        largest = reduction.q * (reduction.spectrum[0][1] - reduction.smallest_root)
        critical = critical_value(pvalue, alpha, largest)
        if critical is None:
            return [WHOLE_LINE]
        return self._ratio_at_most(reduction.smallest_root + critical / reduction.q, axis)


def critical_value(pvalue: Callable[[float], float], alpha: float, largest: float) -> float | None:
    """Where a falling p-value reaches `alpha`; None if it does not by `largest`."""
    low, high = 0.0, min(2 * special.chdtri(1, alpha), largest)
    while pvalue(high) > alpha:
        if high >= largest:
            return None
        low, high = high, min(4 * high, largest)
    # On the scale of |t| against normal scores the equation is nearly linear.
    target = special.ndtri(alpha / 2)
    root = optimize.brentq(
        lambda t: special.ndtri(max(pvalue(t * t), 1e-300) / 2) - target,
        math.sqrt(low),
        math.sqrt(high),
        xtol=1e-11,
    )
    return float(root**2)


@dataclass(frozen=True)
class AdjustedT:
    """Matsushita's t-ratio of one LIML coefficient, with its skewness `a` taken out."""

    estimate: float
    error: float
    a: float

    name = "adjusted t-test (LIML, many instruments)"

    def test(self, value: float, alternative: str, null: str) -> HypothesisTest:
        t = float(statistics.adjusted_t((self.estimate - value) / self.error, self.a))
        tails = {"two-sided": 2 * special.ndtr(-abs(t)), "larger": special.ndtr(-t)}
        pvalue = tails.get(alternative, special.ndtr(t))
        return HypothesisTest(t, pvalue, None, self.name, null, f"N(0, 1), {alternative}")

    def conf_set(self, alpha: float) -> Intervals:
        z = -special.ndtri(alpha / 2)
        low, high = (
            self.estimate - self.error * statistics.unadjusted_t(t, self.a) for t in (z, -z)
        )
        return union([(low, high)])
