"""Tests on two-sample effects. Each statistic is the profile objective at some b."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from manyiv_sm._typing import Array
from manyiv_sm.estimators import profile
from manyiv_sm.inference.hypothesis import Axis, Hypothesis
from manyiv_sm.inference.inversion import Intervals, smooth_set
from manyiv_sm.inference.outcomes import HypothesisTest, f_test
from manyiv_sm.linalg.effects import Effects
from manyiv_sm.linalg.reduction import inverse, transposed

HETEROGENEITY = "overidentification (heterogeneity) test"


@dataclass(frozen=True)
class TwoSampleTests:
    """Tests on effects whose variances are known, or estimated on `q` degrees of freedom.

    With known variances the objective is χ². With estimated ones it is referred to F, on
    Satterthwaite's degrees of freedom for the sum of the two samples' variances. With sandwiches on
    `sandwich_df` degrees of freedom it is referred to F as Hotelling's T² is.
    """

    effects: Effects
    q: tuple[int, int] | None
    sandwich_df: int | None = None

    def shrinkage(self, df: int) -> float:
        """Hotelling's factor for `df` moments."""
        return 1.0 if self.sandwich_df is None else (self.sandwich_df - df + 1) / self.sandwich_df

    def _denominator_df(self, b: Array, df: int) -> float:
        if self.q is None:
            return math.inf
        if self.sandwich_df is not None:
            return self.sandwich_df - df + 1
        share = np.mean(b[0] ** 2 * self.effects.variance[0, 0] / self.effects.variance_of(b))
        return float(1 / (share**2 / self.q[0] + (1 - share) ** 2 / self.q[1]))

    def _least(self, basis: Array) -> Array:
        if basis.shape[1] == 1:
            return basis[:, 0]
        return basis @ profile.minimizer(self.effects.within(basis))

    def _referred(self, b: Array, df: int, name: str, null: str) -> HypothesisTest:
        """The objective over its degrees of freedom."""
        total = self.effects.objective(b) * self.shrinkage(df)
        if self.q is not None:
            return f_test(total / df, df, self._denominator_df(b, df), name, null)
        return HypothesisTest(
            total / df, special.chdtrc(df, total), df, name, null, f"chi2({df})/{df}"
        )

    def anderson_rubin(self, hypothesis: Hypothesis, name: str) -> HypothesisTest:
        g = self.effects.n_exposures
        b = self._least(hypothesis.basis_about(np.zeros(g)))
        return self._referred(
            b, self.effects.count - g + len(hypothesis.tested), name, hypothesis.text
        )

    def anderson_rubin_set(self, position: int, alpha: float) -> Intervals:
        g = self.effects.n_exposures
        df = self.effects.count - g + 1
        axis = Axis(0.0, self.effects.units[position], position, g + 1)

        def excess(angle: float) -> float:
            b = self._least(axis.basis(angle))
            if self.q is None:
                return self.effects.objective(b) - special.chdtri(df, alpha)
            critical = df / special.fdtri(self._denominator_df(b, df), df, alpha)
            return self.effects.objective(b) * self.shrinkage(df) - critical

        return smooth_set(excess, axis, 1e-9 if g == 1 else 1e-5)

    def heterogeneity(self, null: str) -> HypothesisTest:
        """The least objective, which is Cochran's Q with exact weights."""
        df = self.effects.count - self.effects.n_exposures
        test = self._referred(profile.minimizer(self.effects), df, "", null)
        law = f"chi2({df})" if self.q is None else f"{df} {test.distribution}"
        return HypothesisTest(df * test.statistic, test.pvalue, df, HETEROGENEITY, null, law)

    def strength(self) -> tuple[Array, Array]:
        """Each exposure's F, and its F given the others (Sanderson and Windmeijer 2016)."""
        effects, g = self.effects, self.effects.n_exposures
        units = np.eye(g + 1)[1:]
        exposure = effects.values[1:] / np.sqrt(effects.squared_errors[1])
        conditional = inverse(exposure @ transposed(exposure)) @ units
        F = np.array([effects.objective(b) for b in units]) / effects.count
        return F, np.array([effects.objective(b) for b in conditional]) / (effects.count - g + 1)
