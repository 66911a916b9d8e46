"""Tests under heteroskedastic, clustered or serially dependent errors, with few instruments.

All rest on the moments f = Q₂′Y, the coordinates of Y on the orthonormal instruments, and on
their robust variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from manyiv_sm import _limits
from manyiv_sm._errors import IVError
from manyiv_sm._refusals import worded
from manyiv_sm._typing import Array
from manyiv_sm.inference.hypothesis import Axis, Hypothesis, minimized
from manyiv_sm.inference.inversion import Intervals, smooth_set
from manyiv_sm.inference.outcomes import HypothesisTest, chi2_test
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.meat import Dependence, Loading, indefinite, is_indefinite
from manyiv_sm.linalg.projection import Fitted, Projection
from manyiv_sm.linalg.reduction import Reduction, inverse

_SINGULAR = worded(
    "singular-moments",
    "The robust variance of the instruments' moments is singular, as when an instrument "
    "varies in one row or cluster only. Use fewer instruments, or UJIVE.",
)
_INDEFINITE = worded("indefinite-moments", indefinite("the instruments' moments"))
WITHIN_CLUSTERS = worded(
    "within-clusters",
    "{:,} of the {:,} instruments vary within one cluster only, so the first-stage residuals say "
    "nothing of their clustered variance. There is no robust first-stage F or rank test: cluster "
    "more finely, or use instruments that cut across the clusters.",
)


def moment_variance(
    projection: Projection,
    dependence: Dependence,
    combinations: Array,
    *,
    under_null: bool,
    corrected: bool = True,
) -> Array:
    """The variance of f·`combinations`, with axes (combination, instrument) twice over.

    It is estimated from M₁Y if `under_null`, as a score test has it, and otherwise from MY.
    """
    reduction = projection.reduction
    factor = projection.basis.factor
    instruments = projection.instruments
    k, count = reduction.n_instruments, combinations.shape[1]
    _limits.ROBUST_TEST.check(k * count)

    def scores(rows: Fitted) -> list[Matrix]:
        errors = (rows.partialled if under_null else rows.residuals) @ combinations
        return [rows.Z.times(column) for column in errors.T]

    loading = Loading(
        factor.unwhiten(factor.units(instruments)),
        lambda products: factor.whiten(products)[instruments],
    )
    n_params = reduction.n_controls + (0 if under_null else k) if corrected else None
    variance = dependence.variance(projection, scores, [loading] * count, n_params)
    return variance.reshape(count, k, count, k)


def whitener(variance: Array) -> Array:
    """The lower Cholesky factor of a robust variance, or an error if it is singular."""
    lower, failure = linalg.lapack.dpotrf(variance, lower=1, clean=1)
    if failure or lower.diagonal().min() ** 2 <= 1e-12 * variance.diagonal().max():
        raise (_INDEFINITE if is_indefinite(variance) else _SINGULAR).error()
    return lower


def wald(moments: Array, variance: Array, free: Array | None = None) -> float:
    """f′V⁻¹f, minimised over the addition to f of any combination of the columns `free`."""
    lower = whitener(variance)
    white = linalg.solve_triangular(lower, moments, lower=True)
    if free is not None and free.shape[1]:
        directions, _ = np.linalg.qr(linalg.solve_triangular(lower, free, lower=True))
        white = white - directions @ (directions.T @ white)
    return float(white @ white)


@dataclass(frozen=True, eq=False)
class RobustMoments:
    """f and its variance, from which that of any fb follows."""

    reduction: Reduction
    f: Array
    variance: Array

    @classmethod
    def of(
        cls, projection: Projection, dependence: Dependence, *, under_null: bool
    ) -> RobustMoments:
        identity = np.eye(len(projection.reduction.G))
        variance = moment_variance(projection, dependence, identity, under_null=under_null)
        return cls(projection.reduction, projection.coordinates[projection.instruments], variance)

    def variance_of(self, b: Array) -> Array:
        return np.einsum("a,aibj,b->ij", b, self.variance, b)

    def whitened(self, b: Array) -> tuple[Array, Array]:
        """fb, and the columns of f less their regression on fb, both times V(b)^(−1/2)."""
        with_b = np.einsum("aibj,b->aij", self.variance, b)
        lower = whitener(np.einsum("a,aij->ij", b, with_b))
        white = linalg.solve_triangular(lower, self.f @ b, lower=True, check_finite=False)
        weighted = linalg.solve_triangular(lower, white, lower=True, trans=1, check_finite=False)
        jacobian = self.f - (with_b @ weighted).T
        return white, linalg.solve_triangular(lower, jacobian, lower=True, check_finite=False)

    def least(self, basis: Array) -> Array:
        """The continuously updated estimate within a space of vectors b."""

        def objective(b: Array) -> tuple[float, Array]:
            white, jacobian = self.whitened(b)
            return float(white @ white), 2 * white @ jacobian

        return minimized(objective, self.reduction, basis)

    @property
    def tolerance(self) -> float:
        """How smooth a statistic is: free coefficients bring an optimiser's noise."""
        return 1e-11 if self.reduction.n_endogenous == 1 else 1e-5


@dataclass(frozen=True)
class RobustAndersonRubin:
    """(fb)′V(b)⁻¹(fb)/K₂, with V estimated under the null (Stock and Wright's S over K₂).

    The Wald form, with V from the unrestricted residuals, rejects far too often unless the
    instruments are very few beside the rows or clusters.
    """

    moments: RobustMoments
    name: str

    def _statistic(self, basis: Array) -> float:
        white, _ = self.moments.whitened(self.moments.least(basis))
        return float(white @ white)

    def test(self, hypothesis: Hypothesis) -> HypothesisTest:
        reduction = self.moments.reduction
        df = reduction.n_instruments - hypothesis.n_free(reduction)
        total = self._statistic(hypothesis.basis(reduction))
        pvalue = special.chdtrc(df, total)
        return HypothesisTest(
            total / df, pvalue, df, self.name, hypothesis.text, f"chi2({df})/{df}"
        )

    def conf_set(self, axis: Axis, alpha: float) -> Intervals:
        reduction = self.moments.reduction
        critical = special.chdtri(reduction.n_instruments - reduction.n_endogenous + 1, alpha)
        return smooth_set(
            lambda angle: self._statistic(axis.basis(angle)) - critical,
            axis,
            self.moments.tolerance,
        )


@dataclass(frozen=True)
class RobustKleibergen:
    """Kleibergen's (2005) score test, at the continuously updated estimate of free coefficients."""

    moments: RobustMoments
    name: str

    def _parts(self, basis: Array) -> tuple[float, float]:
        """The statistic, and the least squared length of the Jacobian, which divides it."""
        reduction = self.moments.reduction
        b = self.moments.least(basis)
        white, jacobian = self.moments.whitened(b)
        lengths = np.sqrt((reduction.G + reduction.H).diagonal())
        # The Jacobian has rank g, for its combination b is zero.
        directions, sizes, _ = np.linalg.svd(jacobian / lengths, full_matrices=False)
        g = reduction.n_endogenous
        along = white @ directions[:, :g]
        size = sizes[g - 1] ** 2 * np.sum((b * lengths) ** 2)
        return float(along @ along), float(size)

    def test(self, hypothesis: Hypothesis) -> HypothesisTest:
        statistic, _ = self._parts(hypothesis.basis(self.moments.reduction))
        return chi2_test(statistic, len(hypothesis.tested), self.name, hypothesis.text)

    def conf_set(self, axis: Axis, alpha: float) -> Intervals:
        critical, reduction = special.chdtri(1, alpha), self.moments.reduction

        def excess(angle: float) -> float:
            # K dips sharply where the Jacobian is short; cleared of that divisor it is smooth.
            statistic, size = self._parts(axis.basis(angle))
            return (statistic - critical) * (
                size if reduction.n_instruments > reduction.n_endogenous else 1
            )

        return smooth_set(excess, axis, self.moments.tolerance)


def hansen(projection: Projection, dependence: Dependence, tsls_vector: Array) -> float:
    """Hansen's J at the two-step estimate, with weights from the TSLS residuals."""
    f = projection.coordinates[projection.instruments]
    variance = moment_variance(
        projection, dependence, tsls_vector[:, None], under_null=True, corrected=False
    )
    return wald(f @ tsls_vector, variance[0, :, 0], f[:, 1:])


def control_function(
    projection: Projection,
    dependence: Dependence,
    directions: Array,
    b_fitted: Array,
    b_residual: Array,
) -> float:
    """The robust Wald statistic of the first-stage residuals, added to the OLS regression.

    That regression splits into one of P₂y on P₂Y₂ (`b_fitted`) and one of My on MY₂
    (`b_residual`), and the test compares their slopes along `directions`.
    """
    reduction = projection.reduction
    G, H = reduction.G[1:, 1:], reduction.H[1:, 1:]
    to_slopes = inverse(directions.T @ H @ directions) @ directions.T @ H
    fitted_bread = inverse(G) @ to_slopes.T
    residual_bread = directions @ inverse(directions.T @ H @ directions)

    def scores(rows: Fitted) -> list[Matrix]:
        u = rows.explained @ b_fitted + rows.residuals @ b_residual
        influence = rows.explained[:, 1:] @ fitted_bread - rows.residuals[:, 1:] @ residual_bread
        return [Matrix.of(influence * u[:, None])]

    count = directions.shape[1]
    n_params = reduction.nobs - reduction.df_resid + count
    variance = dependence.variance(projection, scores, [Loading(np.eye(count))], n_params)
    if is_indefinite(variance):
        raise IVError(indefinite("the contrast between OLS and TSLS"))
    difference = to_slopes @ (b_residual - b_fitted)[1:]
    return float(difference @ inverse(variance) @ difference)
