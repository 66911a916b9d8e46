"""Jackknife tests: valid with many instruments, many controls and uneven variances."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from manyiv_sm import _limits
from manyiv_sm._errors import warn
from manyiv_sm._typing import Array
from manyiv_sm.inference.hypothesis import Axis, Hypothesis, minimized
from manyiv_sm.inference.inversion import Intervals, accepted, smooth_set
from manyiv_sm.inference.outcomes import HypothesisTest
from manyiv_sm.linalg import pairs
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.pair_sums import squared_sum
from manyiv_sm.linalg.projection import Fitted, Projection
from manyiv_sm.linalg.reduction import Reduction, form, pencil
from manyiv_sm.linalg.sparse_tools import densified, pool

#: Above this, a nominal 5% jackknife t-test has size at most 10% (Mikusheva and Sun 2022).
STRENGTH_CUTOFF = 4.14

#: Mikusheva and Sun's F̃ of each regressor, NaN where its variance is not positive; and the
#: overidentification statistic, on the scale of χ²(K₂ − g).
Diagnostics = tuple[Array, float]


class CrossFit:
    """Y′AY, and the variances of forms in it, as `JackknifeAndersonRubin` defines them."""

    def __init__(self, projection: Projection) -> None:
        self._rows = rows = projection.rows.whole("A jackknife test")
        self._distinct = distinct = pairs.DistinctRows.of(rows)
        self._weights = pairs.CrossFitWeights(rows, distinct)
        Y, theta = rows.partialled, self._weights.theta
        self.numerator = projection.reduction.G - Y.T @ (Y * theta[distinct.codes, None])

    def variance(self, first: Array, second: Array) -> Array:
        """The covariance of the forms (Ya)′A(Yb), for the columns a and b in the same place."""
        rows, distinct = self._rows, self._distinct
        Y, V = rows.partialled, rows.residuals
        products = ((Y @ first) * (V @ second) + (Y @ second) * (V @ first)) / 2
        pooled = pool(distinct.codes, len(distinct.counts), products)
        total, own = self._weights.summed(pooled)
        return 2 * (total - products.T @ (products * own[distinct.codes, None]))


@dataclass(frozen=True, eq=False)
class JackknifeAndersonRubin:
    """e′Ae over its cross-fit standard deviation, for e = Yb (Mikusheva and Sun 2022).

    A = P₂ − M₁diag(θ)M₁ has a zero diagonal and annihilates the controls. The variance is
    2Σ_{i≠j} wᵢⱼ [(M₁e)ᵢ(Me)ᵢ][(M₁e)ⱼ(Me)ⱼ] with wᵢⱼ = Aᵢⱼ²/(MᵢᵢMⱼⱼ + Mᵢⱼ²). The reference is
    χ²(K₂) standardised, which allows for the skewness that the normal limit ignores.

    Attributes
    ----------
    numerator, variance : ndarray
        Y′AY, and the symmetric tensor that gives the variance as a quartic form in b.
    """

    reduction: Reduction
    numerator: Array
    variance: Array

    name = "jackknife Anderson-Rubin test"

    @classmethod
    def of(cls, projection: Projection) -> JackknifeAndersonRubin:
        size = len(projection.reduction.G)
        _limits.DENSE_ENTRIES.check(4 * size**4, "A jackknife test of so many regressors")
        cross_fit, identity = CrossFit(projection), np.eye(size)
        first, second = np.triu_indices(size)
        total = cross_fit.variance(identity[:, first], identity[:, second])
        place = np.zeros((size, size), dtype=int)
        place[first, second] = place[second, first] = np.arange(len(first))
        return cls(projection.reduction, cross_fit.numerator, total[place[:, :, None, None], place])

    def _parts(self, b: Array) -> tuple[Any, Any]:
        """The numerator and the variance, at a vector of numbers or of polynomials."""
        return b @ self.numerator @ b, b @ (self.variance @ b @ b) @ b

    def standardized(self, b: Array) -> float:
        return _standardized(*self._parts(b))

    def _least(self, basis: Array) -> float:
        """The least statistic among the free coefficients, which errs on the safe side."""

        def objective(b: Array) -> tuple[float, Array]:
            numerator, variance = self._parts(b)
            if variance <= 0:
                return math.copysign(1e8, numerator), np.zeros(len(b))
            slope = self.numerator @ b - numerator / variance * (self.variance @ b @ b @ b)
            return numerator / math.sqrt(variance), 2 * slope / math.sqrt(variance)

        return self.standardized(minimized(objective, self.reduction, basis))

    def test(self, hypothesis: Hypothesis) -> HypothesisTest:
        statistic = self._least(hypothesis.basis(self.reduction))
        if math.isinf(statistic):
            warn("The cross-fit variance is not positive here, so only the sign of e'Ae decides.")
        k = self.reduction.n_instruments
        pvalue = special.chdtrc(k, max(as_chi2(statistic, k), 0))
        law = f"(chi2({k}) - {k})/sqrt({2 * k})"
        return HypothesisTest(statistic, pvalue, k, self.name, hypothesis.text, law)

    def conf_set(self, axis: Axis, alpha: float) -> Intervals:
        k = self.reduction.n_instruments
        critical = (special.chdtri(k, alpha) - k) / math.sqrt(2 * k)

        def excess(angle: float) -> float:
            return math.atan(self._least(axis.basis(angle))) - math.atan(critical)

        if self.reduction.n_endogenous > 1:
            return smooth_set(excess, axis, tolerance=1e-5)
        # The verdict can change only at a root of the numerator, or of its square less the bound.
        b = np.array([Polynomial([1]), Polynomial([0, -axis.scale])], dtype=object)
        numerator, variance = self._parts(b)
        polynomials = [numerator, numerator**2 - critical**2 * variance]
        roots = sorted(math.atan(x.real) for p in polynomials for x in p.trim().roots())
        between = [(low + high) / 2 for low, high in itertools.pairwise(roots)]
        return accepted(excess, between, axis)

    def diagnostics(self) -> Diagnostics:
        directions = _diagnostic_directions(self.reduction, self.numerator)
        return _diagnostics(self.reduction, [self.standardized(b) for b in directions.T])


def _standardized(numerator: float, variance: float) -> float:
    """The statistic. It is infinite where the variance estimate is not positive."""
    return numerator / math.sqrt(variance) if variance > 0 else math.copysign(math.inf, numerator)


def as_chi2(statistic: float, k: int) -> float:
    """A standardised statistic on the scale of χ²(k)."""
    return k + math.sqrt(2 * k) * statistic


def _diagnostic_directions(reduction: Reduction, numerator: Array) -> Array:
    """The b that minimises e′Ae/e′M₁e, then each regressor."""
    directions = np.eye(len(numerator))
    directions[:, 0] = pencil(numerator, reduction.G + reduction.H)[1][:, 0]
    return directions


def _diagnostics(reduction: Reduction, statistics: Sequence[float]) -> Diagnostics:
    strength = np.where(np.isfinite(statistics[1:]), statistics[1:], np.nan)
    return strength, as_chi2(statistics[0], reduction.n_instruments)


def diagnostics_alone(projection: Projection) -> Diagnostics:
    """The same from g + 1 directions, without the (g + 1)⁴ numbers that tests need."""
    cross_fit = CrossFit(projection)
    directions = _diagnostic_directions(projection.reduction, cross_fit.numerator)
    numerators = form(cross_fit.numerator, directions.T)
    variances = cross_fit.variance(directions, directions).diagonal()
    return _diagnostics(projection.reduction, list(map(_standardized, numerators, variances)))


def deleted_diagonal_statistic(rows: Fitted, reduction: Reduction, residuals: Array) -> float:
    """ℓ + ε′Ṗε/√V with V = Σ_{i≠j} Pᵢⱼ²εᵢ²εⱼ²/ℓ, for the residuals of HLIM or HFUL.

    ℓ counts instruments and controls (Chao, Hausman, Newey, Swanson and Woutersen 2014).
    """
    distinct, squares = pairs.DistinctRows.of(rows), residuals**2
    pooled = densified(distinct.pooled(Matrix.of(squares[:, None])))
    total = squared_sum(pairs.projection_kernel(rows, distinct), pooled)[0, 0]
    size = reduction.nobs - reduction.q
    variance = (total - np.sum((rows.leverage * squares) ** 2)) / size
    numerator = residuals @ rows.project(residuals[:, None])[:, 0] - rows.leverage @ squares
    return float(size + numerator / math.sqrt(variance))
