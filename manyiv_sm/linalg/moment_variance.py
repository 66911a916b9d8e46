"""The moments f = Q₂′Y, which are Y on the orthonormal instruments, and their variance."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from manyiv_sm import _limits
from manyiv_sm._caching import cached_property
from manyiv_sm._refusals import worded
from manyiv_sm._typing import Array
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.meat import Dependence, Loading, indefinite, is_indefinite
from manyiv_sm.linalg.projection import Fitted, Projection
from manyiv_sm.linalg.reduction import Reduction

SINGULAR = worded(
    "singular-moments",
    "The robust variance of the instruments' moments is singular, as when an instrument "
    "varies in one row or cluster only. Use fewer instruments, or UJIVE.",
)
INDEFINITE = worded("indefinite-moments", indefinite("the instruments' moments"))
WITHIN_CLUSTERS = worded(
    "within-clusters",
    "{:,} of the {:,} instruments vary within one cluster only, so the first-stage residuals say "
    "nothing of their clustered variance. There is no robust first-stage F or rank test: cluster "
    "more finely, or use instruments that cut across the clusters.",
)


def instrument_loading(projection: Projection) -> Loading:
    """From Z′u to Q₂′u."""
    factor, instruments = projection.basis.factor, projection.instruments
    return Loading(
        factor.unwhiten(factor.units(instruments)),
        lambda products: factor.whiten_rest(products)[instruments],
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
    k, count = reduction.n_instruments, combinations.shape[1]
    _limits.ROBUST_TEST.check(k * count)

    def scores(rows: Fitted) -> list[Matrix]:
        errors = (rows.partialled if under_null else rows.residuals) @ combinations
        return [rows.Z.times(column) for column in errors.T]

    loading = instrument_loading(projection)
    n_params = reduction.n_controls + (0 if under_null else k) if corrected else None
    variance = dependence.variance(projection, scores, [loading] * count, n_params)
    return variance.reshape(count, k, count, k)


def whitener(variance: Array) -> Array:
    """The lower Cholesky factor of a robust variance, or an error if it is singular."""
    # SciPy's threads would spin against those of NumPy, which has just summed the variance.
    with suppress(np.linalg.LinAlgError):
        lower = np.linalg.cholesky(variance)
        if lower.diagonal().min() ** 2 > 1e-12 * variance.diagonal().max():
            return lower
    raise (INDEFINITE if is_indefinite(variance) else SINGULAR).error()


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
        cls, projection: Projection, dependence: Dependence, corrected: bool = True
    ) -> RobustMoments:
        """With the variance estimated from M₁Y."""
        identity = np.eye(len(projection.reduction.G))
        variance = moment_variance(
            projection, dependence, identity, under_null=True, corrected=corrected
        )
        return cls(projection.reduction, projection.coordinates[projection.instruments], variance)

    def covariance(self, a: Array, b: Array) -> Array:
        """V(a, b), that of fa with fb."""
        return np.einsum("a,aibj,b->ij", a, self.variance, b)

    @cached_property
    def _blocks(self) -> Array:
        size, k = self.variance.shape[:2]
        return self.variance.transpose(0, 2, 1, 3).reshape(size * size, k * k)

    def height(self, b: Array) -> float:
        """(fb)′V(b)⁻¹fb."""
        variance = np.einsum("i,ij", np.outer(b, b).ravel(), self._blocks)
        upper = whitener(variance.reshape(len(self.f), -1)).T
        return float(np.sum(linalg.blas.dtrsv(upper, self.f @ b, trans=1) ** 2))

    def objective(self, b: Array) -> tuple[float, Array]:
        """The same, and its gradient."""
        white, jacobian = self.whitened(b)
        return float(white @ white), 2 * white @ jacobian

    def whitened(self, b: Array) -> tuple[Array, Array]:
        """fb, and the columns of f less their regression on fb, both times V(b)^(−1/2)."""
        with_b = np.einsum("aibj,b->aij", self.variance, b)
        lower = whitener(np.einsum("a,aij->ij", b, with_b))
        white = linalg.solve_triangular(lower, self.f @ b, lower=True, check_finite=False)
        weighted = linalg.solve_triangular(lower, white, lower=True, trans=1, check_finite=False)
        jacobian = self.f - (with_b @ weighted).T
        return white, linalg.solve_triangular(lower, jacobian, lower=True, check_finite=False)
