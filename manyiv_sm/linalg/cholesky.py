"""An inverse Cholesky factor of Z′Z that skips dependent columns and keeps sparsity.

The columns are taken in their order, so of two that coincide the later one is skipped. One
set of columns with disjoint supports (the dummies of one factor, the *lead*) is eliminated
first at no cost, and what remains is factored block by block.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from manyiv_sm import _limits
from manyiv_sm._caching import cached_property
from manyiv_sm._typing import Array, Sparse
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.sparse_tools import (
    BUFFER,
    densified,
    diagonal,
    row_products,
    row_range,
    slots,
    spans,
)
from manyiv_sm.linalg.triangular import LEAF, inverse_cholesky, triangular_square

_FEW_ENTRIES = 8
#: Scaled cross-products below this are the rounding left by an exact cancellation.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Gram:
    """Z′Z, split into the lead's diagonal, the lead against the rest, and the rest."""

    lead: Array
    rest: Array
    lead_squares: Array
    coupling: Array | Sparse
    rest_products: Array | Sparse

    @property
    def squares(self) -> Array:
        """The squared length of each column."""
        squares = np.empty(len(self.lead) + len(self.rest))
        squares[self.lead] = self.lead_squares
        squares[self.rest] = self.rest_products.diagonal()
        return squares


@dataclass(frozen=True, eq=False)
class Factor:
    """The triangular W for which the columns of Z W′ are orthonormal, or zero if skipped.

    Attributes
    ----------
    lead, rest : ndarray
        Positions of the columns.
    lead_scale : ndarray
        One over the length of each lead column.
    lead_coefficients : ndarray or sparse array
        The regression of the rest on the lead.
    blocks : list
        Pairs of places in `rest` and the lower-triangular inverse factor there. The row of a
        skipped column holds the combination that makes its residual.
    kept : ndarray of bool
        False for a skipped column.
    """

    lead: Array
    rest: Array
    lead_scale: Array
    lead_coefficients: Array | Sparse
    blocks: list[tuple[Array, Array]]
    kept: Array

    #: Whether every kept column has an orthonormal one, as leverages and inverses need.
    exact: ClassVar[bool] = True

    @property
    def redundant(self) -> int:
        """How many of the kept columns add nothing to the rank."""
        return 0

    @cached_property
    def _whole(self) -> Array | None:
        """W itself, if it is one block that skips nothing."""
        plain = not len(self.lead) and len(self.blocks) == 1 and self.kept.all()
        return self.blocks[0][1] if plain else None

    def whiten(self, products: Array, squares: Array | None = None) -> Array:
        """From Z′V to the coordinates of V on the orthonormal columns.

        The `squares` of V tell a factor that iterates when to stop.
        """
        if self._whole is not None:
            return self._whole @ products
        coordinates = np.empty(products.shape)
        on_lead, on_rest = products[self.lead], products[self.rest]
        if len(self.lead):
            on_rest -= self.lead_coefficients.T @ on_lead
            on_lead *= self.lead_scale[:, None]
            coordinates[self.lead] = on_lead
        for places, inverse in self.blocks:
            coordinates[self.rest[places]] = inverse @ on_rest[places]
        coordinates[~self.kept] = 0
        return coordinates

    def whiten_rest(self, products: Array) -> Array:
        """The same, for a caller that reads no absorbed effect's coordinate."""
        return self.whiten(products)

    def dual(self, coordinates: Array) -> Array:
        """What coordinates are multiplied with, to give the products of their fitted values."""
        return coordinates

    def null_coordinates(self) -> Array:
        """Those of a random combination of the columns that vanishes."""
        return ~self.kept * np.random.default_rng(0).uniform(1, 2, len(self.kept))

    def unwhiten(self, coordinates: Array) -> Array:
        """From coordinates to coefficients on Z. A skipped column's gives its residual."""
        if self._whole is not None:
            return self._whole.T @ coordinates
        on_rest = np.empty((len(self.rest), coordinates.shape[1]))
        for places, inverse in self.blocks:
            on_rest[places] = inverse.T @ coordinates[self.rest[places]]
        coefficients = np.empty(coordinates.shape)
        coefficients[self.rest] = on_rest
        if len(self.lead):
            on_lead = coordinates[self.lead]
            on_lead *= self.lead_scale[:, None]
            on_lead -= self.lead_coefficients @ on_rest
            coefficients[self.lead] = on_lead
        return coefficients

    def solve(self, products: Array, squares: Array | None = None) -> Array:
        """From Z′V to the least-squares coefficients of V."""
        return self.unwhiten(self.whiten(products, squares))

    def units(self, columns: Array) -> Array:
        """The given columns of the identity."""
        units = np.zeros((len(self.kept), len(columns)))
        units[columns, np.arange(len(columns))] = 1
        return units

    def residual_combinations(self, columns: Array) -> Array:
        """For each given column, the coefficients of its residual from those before it."""
        combinations = self.unwhiten(self.units(columns))
        return combinations / combinations[columns, np.arange(len(columns))]

    def inverse(self) -> Array:
        """The dense inverse of the cross-product of the kept columns."""
        positions, inverse = self.inverse_by_blocks()
        order = np.argsort(positions)
        if (order[:-1] < order[1:]).all():
            return inverse
        for span in spans(len(order), len(order)):
            inverse[span] = inverse[span].take(order, axis=1)
        return inverse.take(order, axis=0)

    def inverse_by_blocks(self) -> tuple[Array, Array]:
        """The same in the order that is cheapest, with the positions of its columns."""
        lead = np.flatnonzero(self.kept[self.lead])
        places = self._kept_places()
        inverse, size = np.zeros((len(lead) + len(places),) * 2), len(lead)
        self._fill_in_inverse(inverse[size:, size:])
        coefficients = self.lead_coefficients[lead][:, places]
        for span in spans(len(places), 8 * len(inverse)) if size else ():
            at = slice(size + span.start, size + span.stop)
            inverse[:size, at] = strip = coefficients @ -inverse[size:, at]
            inverse[at, :size] = strip.T
        for span in spans(size, 8 * len(inverse)):
            inverse[:size, span] = coefficients @ -inverse[size:, span]
        inverse[np.arange(size), np.arange(size)] += self.lead_scale[lead] ** 2
        return np.concatenate([self.lead[lead], self.rest[places]]), inverse

    def _kept_places(self) -> Array:
        """The places in `rest` of the kept columns, block by block."""
        places = np.concatenate([self.rest[:0], *(places for places, _ in self.blocks)])
        return places[self.kept[self.rest[places]]]

    def _fill_in_inverse(self, zeros: Array) -> None:
        """Write the rest's part of the inverse, in that order."""
        start = 0
        for places, block in self.blocks:
            kept = self.kept[self.rest[places]]
            at = slice(start, start := start + int(kept.sum()))
            triangular_square(block if kept.all() else block[np.ix_(kept, kept)], zeros[at, at])

    def orthonormal(self, Z: Matrix) -> tuple[Matrix, Array]:
        """The orthonormal columns on some rows, the lead still sparse, and their positions."""
        lead, rest = self.lead[self.kept[self.lead]], self.rest[self.kept[self.rest]]
        _limits.ORTHONORMAL_COLUMNS.check(Z.n_rows * len(rest))
        dummies = Z.select(lead)
        cells = (
            dummies.cells @ diagonal(self.lead_scale[self.kept[self.lead]]) if len(lead) else None
        )
        others = replace(Z, scale=None).dot(self.unwhiten(self.units(rest)))
        return replace(dummies, cells=cells).beside(Matrix.of(others)), np.concatenate([lead, rest])

    def leading(self, width: int) -> Factor:
        """The factor of the first `width` columns, which include the lead."""
        size = int(self.rest.searchsorted(width))
        counts = [int(places.searchsorted(size)) for places, _ in self.blocks]
        blocks = [
            (places[:count], inverse[:count, :count])
            for (places, inverse), count in zip(self.blocks, counts, strict=True)
            if count
        ]
        slopes, kept = self.lead_coefficients[:, :size], self.kept[:width]
        return Factor(self.lead, self.rest[:size], self.lead_scale, slopes, blocks, kept)

    def leverages(self, rows: Sparse) -> Array:
        """z′(Z′Z)⁻z for each sparse row z."""
        leverages = np.zeros(rows.shape[0])
        many = len(leverages) > 2 * len(self.lead) + 20 * len(self.rest)
        if many and 0 < self.lead_coefficients.shape[0] * len(self.rest) <= 10 * BUFFER:
            on_rest = rows[:, self.rest]
            if np.diff(on_rest.indptr).max() <= _FEW_ENTRIES:
                return self._expanded_leverages(rows[:, self.lead], on_rest)
        on_lead, on_rest = rows[:, self.lead], rows[:, self.rest].tocsc()
        leverages += on_lead.power(2) @ (self.lead_scale**2 * self.kept[self.lead])
        for places, inverse in self.blocks:
            slopes, kept = self.lead_coefficients[:, places], self.kept[self.rest[places]]
            leverages += _squared_lengths(on_lead, on_rest[:, places], slopes, inverse, kept)
        return leverages

    def _expanded_leverages(self, on_lead: Sparse, on_rest: Sparse) -> Array:
        """The same from the few entries of the inverse that each row meets."""
        slopes, places = self.lead_coefficients, self._kept_places()
        inverse, of_kept = np.zeros((len(self.rest),) * 2), np.zeros((len(places),) * 2)
        self._fill_in_inverse(of_kept)
        inverse[np.ix_(places, places)] = of_kept
        mixed = slopes @ inverse
        own = self.lead_scale**2 * self.kept[self.lead] + row_products(slopes, mixed)
        leverages, others = on_lead.power(2) @ own, list(slots(on_rest))
        for j, (columns, values) in enumerate(others):
            partners = values * inverse[columns, columns]
            for earlier, factors in others[:j]:
                partners += 2 * factors * inverse[earlier, columns]
            for levels, factors in slots(on_lead):
                partners -= 2 * factors * mixed[levels, columns]
            leverages += values * partners
        return leverages


def _squared_lengths(
    on_lead: Sparse, on_rest: Sparse, slopes: Array | Sparse, inverse: Array, kept: Array
) -> Array:
    """The squared length of ``inverse[kept] @ (on_rest - on_lead @ slopes)`` for each row.

    The slopes meet the factor first: that is once for each level, and not for each row.
    """
    linked = np.flatnonzero(np.ravel(abs(slopes).sum(axis=1)))
    rows = sparse.csr_array(sparse.hstack([-on_lead[:, linked], on_rest], format="csr"))
    lengths, touched = np.zeros(rows.shape[0]), np.flatnonzero(np.diff(rows.indptr))
    rows, slopes = rows[touched], slopes[linked]
    # A strip of the factor stays in the cache, and its zeros above the diagonal are skipped.
    for start in range(0, len(kept), LEAF):
        stop = start + LEAF
        strip = np.ascontiguousarray(inverse[start:stop, :stop][kept[start:stop]].T)
        strip, leading = np.vstack([slopes[:, :stop] @ strip, strip]), rows[:, : len(linked) + stop]
        for span in spans(len(touched), 32 * LEAF):
            coordinates = row_range(leading, span) @ strip
            lengths[touched[span]] += np.einsum("ij,ij->i", coordinates, coordinates)
    return lengths


def factorize(gram: Gram, thresholds: Array) -> tuple[Factor, Array, Array]:
    """Factor a cross-product, skipping each column whose pivot is below its threshold.

    Returns
    -------
    factor : Factor
    pivots : ndarray
        The share of each column's squared length that the columns before it leave.
    growth : ndarray
        The factor by which each kept column magnifies rounding errors in the cross-product.
    """
    return factorize_rest(gram, gram.squares, *after_lead(gram), thresholds)


def factorize_rest(
    gram: Gram,
    squares: Array,
    remainder: Array | Sparse,
    coefficients: Array | Sparse,
    thresholds: Array,
) -> tuple[Factor, Array, Array]:
    """The same, from what `after_lead` gives and the `squares` of all columns."""
    scale = 1 / np.sqrt(np.where(squares > 0, squares, 1))
    pivots, growth = 1.0 * (squares > 0), np.ones(len(squares))
    blocks = []
    for places, block in _scaled_blocks(remainder, scale[gram.rest]):
        columns = gram.rest[places]
        inverse, pivots[columns] = inverse_cholesky(block, thresholds[columns])
        growth[columns] = np.einsum("ij,ij->i", inverse, inverse)
        inverse *= scale[columns]
        blocks.append((places, inverse))
    kept = pivots > thresholds
    factor = Factor(gram.lead, gram.rest, scale[gram.lead], coefficients, blocks, kept)
    return factor, pivots, growth * kept


def after_lead(gram: Gram) -> tuple[Array | Sparse, Array | Sparse]:
    """The cross-product of the rest once the lead is taken out, and the coefficients used."""
    if not len(gram.lead):
        return gram.rest_products, np.empty((0, len(gram.rest)))
    divisors = np.where(gram.lead_squares > 0, gram.lead_squares, 1)
    coupling = gram.coupling
    if isinstance(coupling, np.ndarray) or coupling.nnz > np.prod(coupling.shape) / 20:
        coupling = densified(coupling)
        _limits.DENSE_ORDER.check(len(gram.rest), "The model")
        coefficients = coupling / divisors[:, None]
        return densified(gram.rest_products) - coupling.T @ coefficients, coefficients
    counts = np.diff(coupling.indptr)
    fill = min(np.sqrt(np.sum(counts.astype(float) ** 2)), len(gram.rest))
    _limits.DENSE_ORDER.check(fill, "The model")
    # Dividing keeps the intercept's coefficients at exactly one, so that it cancels.
    coefficients = coupling.copy()
    coefficients.data /= np.repeat(divisors, counts)
    return gram.rest_products - coupling.T @ coefficients, coefficients


def _scaled_blocks(products: Array | Sparse, scale: Array) -> list[tuple[Array, Array]]:
    """The diagonal blocks of a cross-product, scaled. Small blocks are joined."""
    if not len(scale):
        return []
    if isinstance(products, np.ndarray):
        return [(np.arange(len(scale)), products * scale * scale[:, None])]
    scaled = sparse.csr_array(diagonal(scale) @ products @ diagonal(scale))
    scaled.data[np.abs(scaled.data) < _ROUNDING] = 0
    scaled.eliminate_zeros()
    _, component = connected_components(scaled, directed=False)
    sizes = np.bincount(component)
    _limits.DENSE_ORDER.check(sizes.max(), "The model")
    small = sizes < LEAF
    batch = np.where(small, np.cumsum(sizes * small) // LEAF, -1 - np.arange(len(sizes)))
    groups = [np.flatnonzero(batch[component] == label) for label in np.unique(batch)]
    return [(places, scaled[places][:, places].toarray(order="F")) for places in groups]
