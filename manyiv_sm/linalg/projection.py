"""The one reduction of the rows: from blocks to a factored projection, G and H."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from manyiv_sm import _limits
from manyiv_sm._caching import cached_property
from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.linalg.basis import RANK_TOLERANCE, Basis, Orthonormalized, orthonormalize
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.freedom import Singletons
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.precision import SINGLE, Rounding
from manyiv_sm.linalg.reduction import Reduction
from manyiv_sm.linalg.rows import Chunk, InMemory, Rows, watched

#: Y′Y less its fitted part may lose five digits. Beyond that H is summed from residuals.
_CANCELLATION = 1e5
_NO_LEVERAGES = (
    "It takes that to find leverages under crossed effects, as the jackknife estimators and tests, "
    "'HC2', 'HC3' and 'cluster-crv3' must. LIML, TSLS, GMM and CUE under any other covariance take "
    "effects of any size."
)


@dataclass(frozen=True, eq=False)
class Fitted:
    """A chunk with its fitted values and leverages, each computed when first needed.

    All of them are weighted, and the outcome is shifted to the reduction's origin.
    """

    chunk: Chunk
    basis: Basis
    split: int
    shift: Array
    coordinates: Array

    @property
    def Z(self) -> Matrix:
        return self.chunk.Z

    @cached_property
    def Z1(self) -> Matrix:
        return self.Z.select(np.arange(self.split))

    @cached_property
    def Y(self) -> Array:
        return self.chunk.weighted_Y @ self.shift

    @cached_property
    def partialled(self) -> Array:
        """M₁Y: what the controls leave."""
        factor = self.basis.factor.leading(self.split)
        return self.Y - self.Z1.dot(factor.unwhiten(self.coordinates[: self.split]))

    @cached_property
    def explained(self) -> Array:
        """P₂Y: what the instruments add to the controls."""
        coordinates = self.coordinates.copy()
        coordinates[: self.split] = 0
        return self.Z.dot(self.basis.factor.unwhiten(coordinates))

    @cached_property
    def residuals(self) -> Array:
        """MY."""
        return self.partialled - self.explained

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of the projection on all columns. It is as exact as the factor."""
        return self.basis.leverages(self.Z)

    @cached_property
    def control_leverage(self) -> Array:
        return self.basis.leading(self.split).leverages(self.Z1)

    def project(self, values: Array) -> Array:
        """Project on controls and instruments. The chunk must hold all the rows."""
        return self.Z.dot(self.basis.factor.solve(self.Z.transposed_dot(values)))


@dataclass(frozen=True, eq=False)
class Projection:
    """The reduction, with what it takes to go back to coefficients and rows.

    Attributes
    ----------
    coordinates : ndarray
        Y on the orthonormal columns, one row for each column of Z.
    Z_lengths, Y_lengths : ndarray
        The lengths of the user's columns.
    singletons : Singletons
        The rows that the absorbed effects fit exactly. The reduction counts neither them nor
        the effects that they use up.
    """

    reduction: Reduction
    basis: Basis
    rows: Rows[Fitted]
    split: int
    coordinates: Array
    Z_lengths: Array
    Y_lengths: Array
    rounding: Rounding
    singletons: Singletons

    @cached_property
    def control_basis(self) -> Basis:
        return self.basis.leading(self.split)

    @property
    def controls(self) -> Array:
        """The positions of the controls that were kept."""
        return self.basis.factor.kept[: self.split].nonzero()[0]

    @property
    def instruments(self) -> Array:
        """The positions of the excluded instruments that were kept."""
        return self.split + self.basis.factor.kept[self.split :].nonzero()[0]

    @cached_property
    def coefficients(self) -> Array:
        """The regression of Y on controls and instruments."""
        return self.basis.coefficients(self.basis.factor.unwhiten(self.coordinates))

    @cached_property
    def control_coefficients(self) -> Array:
        """The regression of Y on the controls alone."""
        basis = self.control_basis
        return basis.coefficients(basis.factor.unwhiten(self.coordinates[: self.split]))

    @cached_property
    def Y_floors(self) -> Array:
        """For each column of Y, the length below which a residual of it is mere rounding."""
        floors = RANK_TOLERANCE * self.Y_lengths
        # Single precision can matter only where almost nothing is left.
        if (np.sqrt(np.abs(self.reduction.H.diagonal())) > 100 * SINGLE * self.Y_lengths).all():
            return floors
        carried = self.coefficients * (self.rounding.of_Z * self.Z_lengths)[:, None]
        own = self.rounding.of_Y * self.Y_lengths
        return np.maximum(floors, np.hypot(own, np.linalg.norm(carried, axis=0)))

    @cached_property
    def fitted_exactly(self) -> Array:
        """For each column of Y, whether controls and instruments leave no residual."""
        return self.reduction.H.diagonal() <= self.Y_floors**2


def project(blocks: Blocks, *, structural: bool = True, exact: bool = False) -> Projection:
    """Reduce the rows.

    If `structural`, the first column of Y is an outcome, and the origin is its least-squares
    slope on the others. Otherwise the columns of Y are left as they are. `exact` asks for a factor
    that gives leverages, whatever it costs.
    """
    rounding = Rounding(blocks)
    try:
        found = orthonormalize(blocks, rounding, exact)
    except _limits.TooLargeError as error:
        if not blocks.n_absorbed:
            raise
        crossed = exact and len(blocks.absorbed_levels) > 1
        advice = _NO_LEVERAGES if crossed else _limits.FEWER_COLUMNS
        raise IVError(f"{error.fact} {advice}") from None
    return _reduced(found, blocks.split, rounding, Singletons.of(blocks), structural)


def with_new_Y(projection: Projection, blocks: Blocks) -> Projection:
    """Reduce blocks in memory that differ in Y alone from those of a projection, with its basis."""
    known = projection.rows.whole("")
    chunk = replace(known.chunk, Y=blocks.rows.whole("").Y)
    Y = chunk.weighted_Y
    products = chunk.Z.transposed_dot(Y), Y.T @ Y
    found = Orthonormalized(
        known.basis, watched(InMemory(chunk)), chunk.nobs, projection.Z_lengths, *products
    )
    return _reduced(found, known.split, Rounding(blocks), projection.singletons, True)


def _reduced(
    found: Orthonormalized, split: int, rounding: Rounding, alone: Singletons, structural: bool
) -> Projection:
    factor = found.basis.factor
    coordinates = factor.whiten(found.ZY, found.YY.diagonal())
    H = found.YY - coordinates.T @ factor.dual(coordinates)
    Y_lengths = np.sqrt(found.YY.diagonal())

    shift = np.eye(len(H))
    if _cancels(H, Y_lengths):
        coordinates, H = _from_residuals(found, shift, coordinates)
    if structural:
        shift[1:, 0] = -_slopes(H + coordinates[split:].T @ coordinates[split:])
        cancelled = np.sqrt(np.abs(H.diagonal())) @ np.abs(shift)
        coordinates, H = coordinates @ shift, shift.T @ H @ shift
        if _cancels(H, 10 * cancelled):
            coordinates, H = _from_residuals(found, shift, coordinates)

    G = coordinates[split:].T @ coordinates[split:]
    n_controls = int(np.count_nonzero(factor.kept[:split])) - factor.redundant
    ranks = n_controls - alone.count, int(np.count_nonzero(factor.kept[split:]))
    reduction = Reduction(G, (H + H.T) / 2, found.nobs - alone.count, *ranks, origin=-shift[1:, 0])
    fitted = partial(Fitted, basis=found.basis, split=split, shift=shift, coordinates=coordinates)
    rows = found.rows.apply(fitted)
    return Projection(
        reduction, found.basis, rows, split, coordinates, found.lengths, Y_lengths, rounding, alone
    )


def _cancels(H: Array, lengths: Array) -> bool:
    return bool(np.count_nonzero(lengths**2 > _CANCELLATION * H.diagonal()))


def _slopes(products: Array) -> Array:
    """Least squares of the first variable on the others, which may be collinear."""
    if len(products) == 2 and products[1, 1] > 0:
        return products[1:, 0] / products[1, 1]
    sizes = np.sqrt(np.maximum(products.diagonal()[1:], 0))
    sizes[sizes == 0] = 1
    scaled = products[1:, 1:] / sizes / sizes[:, None]
    return np.linalg.lstsq(scaled, products[1:, 0] / sizes, rcond=1e-12)[0] / sizes


def _from_residuals(found: Orthonormalized, shift: Array, start: Array) -> tuple[Array, Array]:
    """A further pass: H from the residuals themselves, and the coordinates corrected by them."""
    factor = found.basis.factor
    coefficients = factor.unwhiten(start)

    def of_chunk(chunk: Chunk) -> tuple[Array, Array]:
        residuals = chunk.weighted_Y @ shift - chunk.Z.dot(coefficients)
        return chunk.Z.transposed_dot(residuals), residuals.T @ residuals

    products, squares = found.rows.total(of_chunk)
    correction = factor.whiten(products, squares.diagonal())
    return start + correction, squares - correction.T @ factor.dual(correction)
