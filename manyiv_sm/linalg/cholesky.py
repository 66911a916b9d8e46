"""An inverse Cholesky factor of Z′Z that skips dependent columns and keeps sparsity.

The columns are taken in their order, so of two that coincide the later one is skipped. One
set of columns with disjoint supports (the dummies of one factor, the *lead*) is eliminated
first at no cost, and what remains is factored block by block.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import connected_components

from manyiv_sm import _limits
from manyiv_sm._typing import Array, Sparse
from manyiv_sm.linalg.matrix import Matrix, densified, diagonal, spans

_LEAF = 128
_MIDDLING = 800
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

    def whiten(self, products: Array) -> Array:
        """From Z′V to the coordinates of V on the orthonormal columns."""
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

    def unwhiten(self, coordinates: Array) -> Array:
        """From coordinates to coefficients on Z. A skipped column's gives its residual."""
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

    def solve(self, products: Array) -> Array:
        """From Z′V to the least-squares coefficients of V."""
        return self.unwhiten(self.whiten(products))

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
        place = np.cumsum(self.kept) - 1
        rest_kept, lead_kept = self.kept[self.rest], self.kept[self.lead]
        rest, lead = place[self.rest[rest_kept]], place[self.lead[lead_kept]]
        inverse = np.zeros((len(rest) + len(lead),) * 2)
        for places, block in self.blocks:
            wanted = rest_kept[places]
            block, at = block[np.ix_(wanted, wanted)], place[self.rest[places[wanted]]]
            inverse[np.ix_(at, at)] = block.T @ block
        if len(lead):
            coefficients = self.lead_coefficients[lead_kept][:, rest_kept]
            mixed = -(coefficients @ inverse[np.ix_(rest, rest)])
            inverse[np.ix_(lead, rest)] = mixed
            inverse[np.ix_(rest, lead)] = mixed.T
            inverse[np.ix_(lead, lead)] = -(coefficients @ mixed.T)
            inverse[lead, lead] += self.lead_scale[lead_kept] ** 2
        return inverse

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
        size = int(np.searchsorted(self.rest, width))
        counts = [int(np.searchsorted(places, size)) for places, _ in self.blocks]
        blocks = [
            (places[:count], inverse[:count, :count])
            for (places, inverse), count in zip(self.blocks, counts, strict=True)
            if count
        ]
        return replace(
            self,
            rest=self.rest[:size],
            lead_coefficients=self.lead_coefficients[:, :size],
            blocks=blocks,
            kept=self.kept[:width],
        )

    def leverages(self, rows: Sparse) -> Array:
        """z′(Z′Z)⁻z for each sparse row z."""
        leverages = np.zeros(rows.shape[0])
        for span in spans(len(leverages), self._fill):
            some = rows[span]
            on_lead, on_rest = some[:, self.lead], some[:, self.rest]
            if len(self.lead):
                leverages[span] = on_lead.power(2) @ (self.lead_scale**2 * self.kept[self.lead])
                on_rest = on_rest - on_lead @ self.lead_coefficients
            on_rest = on_rest.tocsc() if sparse.issparse(on_rest) else on_rest
            for places, inverse in self.blocks:
                kept = self.kept[self.rest[places]]
                leverages[span] += _squared_lengths(on_rest[:, places], inverse, kept)
        return leverages

    @property
    def _fill(self) -> int:
        """About how many entries a row has once the lead is taken out of it."""
        if not len(self.lead):
            return 1
        return self.lead_coefficients.size // len(self.lead)


def _squared_lengths(rows: Array | Sparse, inverse: Array, kept: Array) -> Array:
    """The squared length of ``inverse[kept] @ row`` for each row."""
    lengths = np.zeros(rows.shape[0])
    touched = np.arange(len(lengths))
    if not isinstance(rows, np.ndarray):
        rows = rows.tocsr()
        touched = np.flatnonzero(np.diff(rows.indptr))
        rows = rows[touched]
    # A strip of the factor stays in the cache, and its zeros above the diagonal are skipped.
    for start in range(0, len(kept), _LEAF):
        stop = start + _LEAF
        strip = np.ascontiguousarray(inverse[start:stop, :stop][kept[start:stop]].T)
        for span in spans(len(touched), 8 * _LEAF):
            coordinates = rows[span, :stop] @ strip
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
    squares = gram.squares
    scale = 1 / np.sqrt(np.where(squares > 0, squares, 1))
    pivots, growth = 1.0 * (squares > 0), np.ones(len(squares))
    remainder, coefficients = _after_lead(gram)

    blocks = []
    for places, block in _scaled_blocks(remainder, scale[gram.rest]):
        columns = gram.rest[places]
        inverse, pivots[columns] = _inverse_cholesky(block, thresholds[columns])
        growth[columns] = np.einsum("ij,ij->i", inverse, inverse)
        inverse *= scale[columns]
        blocks.append((places, inverse))
    kept = pivots > thresholds
    factor = Factor(gram.lead, gram.rest, scale[gram.lead], coefficients, blocks, kept)
    return factor, pivots, growth * kept


def _after_lead(gram: Gram) -> tuple[Array | Sparse, Array | Sparse]:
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
    if not sparse.issparse(products):
        return [(np.arange(len(scale)), products * scale * scale[:, None])]
    scaled = sparse.csr_array(diagonal(scale) @ products @ diagonal(scale))
    scaled.data[np.abs(scaled.data) < _ROUNDING] = 0
    scaled.eliminate_zeros()
    _, component = connected_components(scaled, directed=False)
    sizes = np.bincount(component)
    _limits.DENSE_ORDER.check(sizes.max(), "The model")
    small = sizes < _LEAF
    batch = np.where(small, np.cumsum(sizes * small) // _LEAF, -1 - np.arange(len(sizes)))
    groups = [np.flatnonzero(batch[component] == label) for label in np.unique(batch)]
    return [(places, scaled[places][:, places].toarray(order="F")) for places in groups]


def _inverse_cholesky(matrix: Array, thresholds: Array) -> tuple[Array, Array]:
    """The inverse of `_cholesky`'s factor, and the squared pivots."""
    if _LEAF < len(matrix) <= _MIDDLING:
        # numpy and scipy each bring their own BLAS threads, which spin against each other
        # after a call. For a middling matrix that costs more than the work itself.
        with suppress(np.linalg.LinAlgError):
            lower = np.linalg.cholesky(matrix)
            if (lower.diagonal() ** 2 > thresholds).all():
                return np.linalg.inv(lower.T).T, lower.diagonal() ** 2
    whole = _full_rank_cholesky(matrix, thresholds) if len(matrix) > _MIDDLING else None
    lower, pivots = whole or _cholesky(matrix, thresholds)
    return lapack.dtrtri(lower, lower=1, overwrite_c=1)[0], pivots


def _full_rank_cholesky(matrix: Array, thresholds: Array) -> tuple[Array, Array] | None:
    """LAPACK's lower factor and its squared pivots, unless a column must be skipped."""
    lower, failure = lapack.dpotrf(matrix, lower=1, clean=1)
    pivots = lower.diagonal() ** 2
    return None if failure or not (pivots > thresholds).all() else (lower, pivots)


def _cholesky(matrix: Array, thresholds: Array) -> tuple[Array, Array]:
    """A lower factor and its squared pivots. A skipped column becomes a unit vector."""
    size = len(matrix)
    if size == 1:
        pivot = matrix[0]
        return np.sqrt(np.where(pivot > thresholds, pivot, 1.0))[None], pivot
    if size <= _LEAF and (whole := _full_rank_cholesky(matrix, thresholds)):
        return whole
    half = size // 2
    upper_left, first_pivots = _cholesky(matrix[:half, :half], thresholds[:half])
    below = blas.dtrsm(1.0, upper_left, matrix[half:, :half], side=1, lower=1, trans_a=1)
    below[:, first_pivots <= thresholds[:half]] = 0
    remainder = blas.dsyrk(-1.0, below, beta=1.0, c=matrix[half:, half:], lower=1)
    lower_right, last_pivots = _cholesky(remainder, thresholds[half:])
    lower = np.zeros((size, size), order="F")
    lower[:half, :half], lower[half:, :half], lower[half:, half:] = upper_left, below, lower_right
    return lower, np.concatenate([first_pivots, last_pivots])
