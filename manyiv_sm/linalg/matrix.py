"""A tall matrix that is stored as it came: repeated sparse rows beside dense columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
from scipy import sparse

from manyiv_sm._caching import cached_property
from manyiv_sm._typing import Array, Sparse
from manyiv_sm.linalg.sparse_tools import (
    densified,
    diagonal,
    indicators,
    spans,
    sparse_cross,
    sparse_dot,
)

#: Panels this wide go to BLAS as they lie; narrower ones are gathered side by side.
_WIDE = 64
#: Products with no more entries than this are always returned dense.
_SMALL = 300 * 300


@dataclass(frozen=True, eq=False)
class Matrix:
    """The n-by-k matrix ``scale[:, None] * (cells[codes] + panels)``, never formed in full.

    Attributes
    ----------
    n_rows, width : int
        The shape.
    cells : sparse array or None
        The distinct rows of the sparse columns, `width` wide.
    codes : ndarray or None
        The row of `cells` for each row of the data. None if they are the same rows.
    panels : tuple of ndarray
        The dense columns: two-dimensional views of the user's data, of any numeric type.
    dense_at : ndarray
        The position of each dense column, panel after panel.
    scale : ndarray or None
        A factor for each row, such as the square root of its weight.
    """

    n_rows: int
    width: int
    cells: Sparse | None = None
    codes: Array | None = None
    panels: tuple[Array, ...] = ()
    dense_at: Array = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    scale: Array | None = None

    @classmethod
    def of(cls, values: Array | Sparse) -> Matrix:
        """Wrap a two-dimensional dense or sparse array."""
        n_rows, width = values.shape
        if not isinstance(values, np.ndarray):
            return cls(n_rows, width, cells=sparse.csr_array(values, dtype=float))
        matrix = cls(n_rows, width, None, None, (values,), np.arange(width))
        vars(matrix)["plain"] = values if values.dtype == float else None
        return matrix

    @classmethod
    def of_groups(cls, codes: Array, n_groups: int) -> Matrix:
        """The indicator columns of groups."""
        return cls(len(codes), n_groups, cells=diagonal(np.ones(n_groups)), codes=codes)

    @cached_property
    def plain(self) -> Array | None:
        """The matrix itself, if it is just one unscaled array of floats. That needs no care."""
        if self.cells is not None or self.scale is not None or len(self.panels) != 1:
            return None
        panel = self.panels[0]
        in_order = self.dense_at.tolist() == list(range(self.width))
        return panel if panel.dtype == float and in_order else None

    # Rearranging. None of these copies a dense column, unless rows are picked by position.

    def times(self, factors: Array) -> Matrix:
        """Multiply each row by its factor."""
        return replace(self, scale=_product(self.scale, factors))

    def take(self, rows: slice | Array) -> Matrix:
        """The given rows."""
        n_rows = len(range(self.n_rows)[rows]) if isinstance(rows, slice) else len(rows)
        own_rows = self.cells is not None and self.codes is None
        return replace(
            self,
            n_rows=n_rows,
            cells=self.cells[rows] if self.cells is not None and own_rows else self.cells,
            codes=None if self.codes is None else self.codes[rows],
            panels=tuple(panel[rows] for panel in self.panels),
            scale=None if self.scale is None else self.scale[rows],
        )

    def select(self, columns: Array) -> Matrix:
        """The given columns, in the given order."""
        if len(columns) == self.width and columns.tolist() == list(range(self.width)):
            return self
        if self.plain is not None and self.plain.size <= _SMALL and len(columns):
            return Matrix.of(self.plain[:, columns])
        destination = np.full(self.width, -1)
        destination[columns] = np.arange(len(columns))
        panels, dense_at = self._moved_panels(destination)
        cells = None if self.cells is None else self._some_cells(self.cells, columns, len(dense_at))
        return replace(self, width=len(columns), cells=cells, panels=panels, dense_at=dense_at)

    def _some_cells(self, cells: Sparse, columns: Array, n_dense: int) -> Sparse:
        """If the sparse columns all go, or all stay in place, no entry need be read."""
        shape, n_sparse = (cells.shape[0], len(columns)), len(columns) - n_dense
        if not n_sparse:
            return sparse.csr_array(shape)
        if (
            n_sparse == self.width - len(self.dense_at)
            and (columns == np.arange(len(columns))).all()
        ):
            return sparse.csr_array((cells.data, cells.indices, cells.indptr), shape)
        return cells[:, columns]

    def beside(self, other: Matrix) -> Matrix:
        """The columns of this matrix, then those of `other`, under this matrix's scale."""
        if self.plain is not None and other.plain is not None and self.plain.size <= _SMALL:
            return Matrix.of(np.concatenate([self.plain, other.plain], axis=1))
        cells, codes = None, None
        parts = [part for part in (self, other) if part.cells is not None]
        if parts:
            shared = all(part.codes is parts[0].codes for part in parts)
            blocks = [part.cells if shared else part._sparse_rows() for part in (self, other)]
            height = next(block.shape[0] for block in blocks if block is not None)
            blocks = [
                sparse.csr_array((height, part.width)) if block is None else block
                for part, block in zip((self, other), blocks, strict=True)
            ]
            cells = sparse.csr_array(sparse.hstack(blocks, format="csr"))
            codes = parts[0].codes if shared else None
        dense_at = np.concatenate([self.dense_at, self.width + other.dense_at])
        width, panels = self.width + other.width, self.panels + other.panels
        return Matrix(self.n_rows, width, cells, codes, panels, dense_at, self.scale)

    def recombined(self, columns: Array, combinations: Array) -> Matrix:
        """Put ``self @ combinations`` in place of the given columns."""
        fresh = replace(self, scale=None).dot(combinations)
        destination = np.arange(self.width)
        destination[columns] = -1
        panels, dense_at = self._moved_panels(destination)
        cells = None if self.cells is None else self.cells @ diagonal(1.0 * (destination >= 0))
        dense_at = np.concatenate([dense_at, columns])
        return replace(self, cells=cells, panels=(*panels, fresh), dense_at=dense_at)

    def _moved_panels(self, destination: Array) -> tuple[tuple[Array, ...], Array]:
        """Views of the dense columns whose destination is not negative."""
        target = destination[self.dense_at]
        views, start = [], 0
        for panel in self.panels:
            wanted = target[start : start + panel.shape[1]] >= 0
            start += panel.shape[1]
            edges = np.flatnonzero(np.diff(np.concatenate([[False], wanted, [False]])))
            views += [panel[:, first:last] for first, last in edges.reshape(-1, 2)]
        return tuple(views), target[target >= 0]

    # Reading.

    def _sparse_rows(self) -> Sparse | None:
        return self.cells if self.cells is None or self.codes is None else self.cells[self.codes]

    def _spread(self, by_cell: Array) -> Array:
        return by_cell if self.codes is None else by_cell.take(self.codes, axis=0)

    def dense_part(self, rows: slice = slice(None)) -> Array:
        """The dense columns of some rows, unscaled, side by side in the order of `dense_at`."""
        if not self.panels:
            return np.empty((len(range(self.n_rows)[rows]), 0))
        return _gathered(self.panels, rows)

    def explicit(self) -> Array | Sparse:
        """The matrix itself: sparse if any column is."""
        if self.plain is not None:
            return self.plain.copy()
        if self.cells is None:
            values = self.dense_part()[:, np.argsort(self.dense_at)]
            return values if self.scale is None else values * self.scale[:, None]
        scatter = indicators(self.dense_at, self.width)
        values = self._sparse_rows() + sparse.csr_array(self.dense_part()) @ scatter
        return values if self.scale is None else diagonal(self.scale) @ values

    @cached_property
    def _bundles(self) -> list[tuple[Sequence[Array], Array]]:
        """The panels that go to BLAS together, each bundle with its places in `dense_at`."""
        wide = [j for j, panel in enumerate(self.panels) if panel.shape[1] >= _WIDE][:4]
        narrow = [j for j in range(len(self.panels)) if j not in wide]
        owner = np.repeat(np.arange(len(self.panels)), [p.shape[1] for p in self.panels])
        return [
            ([self.panels[j] for j in members], np.flatnonzero(np.isin(owner, members)))
            if len(members) < len(self.panels)
            else (self.panels, np.arange(len(owner)))
            for members in [[j] for j in wide] + [narrow]
            if members
        ]

    @property
    def _copied(self) -> int:
        """How many dense columns must be copied before BLAS can read them."""
        return sum(
            len(places)
            for panels, places in self._bundles
            if len(panels) > 1
            or panels[0].dtype != float
            or panels[0].itemsize not in panels[0].strides
        )

    # Products.

    def dot(self, coefficients: Array) -> Array:
        """``self @ coefficients`` for a two-dimensional array of coefficients."""
        if self.plain is not None:
            return self.plain @ coefficients
        if self.cells is None:
            product = np.zeros((self.n_rows, coefficients.shape[1]))
        else:
            product = self._spread(sparse_dot(self.cells, coefficients))
        for panels, places in self._bundles:
            wanted = coefficients[self.dense_at[places]]
            for rows in spans(self.n_rows, max(wanted.shape)):
                product[rows] += _gathered(panels, rows) @ wanted
        if self.scale is not None:
            product *= self.scale[:, None]
        return product

    def transposed_dot(self, values: Array) -> Array:
        """``self.T @ values`` for a two-dimensional array of values."""
        if self.plain is not None:
            return (values.T @ self.plain).T
        return densified(self.cross(Matrix.of(values)))

    def cross(self, other: Matrix, weights: Array | None = None) -> Array | Sparse:
        """``self.T @ diag(weights) @ other``: sparse if it is large and has few dense columns."""
        if weights is None and self.plain is not None and other.plain is not None:
            return self.plain.T @ other.plain
        weights = _product(weights, self.scale, other.scale)
        columns = self._sparse_by_dense(other, weights)
        rows = columns if other is self else other._sparse_by_dense(self, weights)
        corner = self._dense_by_dense(other, weights)
        core = self._sparse_by_sparse(other, weights)

        size = self.width * other.width
        if core is not None and size > max(_SMALL, 4 * (columns.size + rows.size)):
            if not columns.size and not rows.size:
                return sparse.csr_array(core)
            left = indicators(self.dense_at, self.width).T
            right = indicators(other.dense_at, other.width)
            border = sparse.csr_array(columns) + left @ sparse.csr_array(corner)
            return sparse.csr_array(core + border @ right + left @ sparse.csr_array(rows.T))
        product = np.zeros((self.width, other.width)) if core is None else core.toarray()
        if self.cells is not None:
            product[:, other.dense_at] += columns
        if other.cells is not None:
            product[self.dense_at] += rows.T
        product[np.ix_(self.dense_at, other.dense_at)] += corner
        return product

    def _dense_by_dense(self, other: Matrix, weights: Array | None) -> Array:
        product = np.zeros((len(self.dense_at), len(other.dense_at)))
        if not product.size:
            return product
        # One factor on both sides lets BLAS compute half of a symmetric product.
        symmetric = other is self and (weights is None or bool((weights >= 0).all()))
        factors = np.sqrt(weights) if symmetric and weights is not None else weights
        copied = max(product.shape) if factors is not None else max(self._copied, other._copied)
        # Copies are made a cacheful at a time, but BLAS needs some depth.
        for rows in spans(self.n_rows, min(16 * copied, 2_000)):
            right = [_gathered(panels, rows) for panels, _ in other._bundles]
            if factors is not None:
                right = [piece * factors[rows, None] for piece in right]
            left = right if symmetric else [_gathered(panels, rows) for panels, _ in self._bundles]
            for i, (_, at_left) in enumerate(self._bundles):
                for j, (_, at_right) in enumerate(other._bundles):
                    if symmetric and j > i:
                        continue
                    block = left[i].T @ right[j]
                    product[_grid(at_left, at_right)] += block
                    if symmetric and j < i:
                        product[_grid(at_right, at_left)] += block.T
        return product

    def _sparse_by_dense(self, other: Matrix, weights: Array | None) -> Array:
        product = np.zeros((self.width, len(other.dense_at)), order="F")
        if self.cells is None or not self.cells.nnz:
            return product
        transposed = self.cells.T
        for j, column in enumerate(column for panel in other.panels for column in panel.T):
            values = column.astype(float, copy=False) if weights is None else column * weights
            if self.codes is not None:
                values = np.bincount(self.codes, values, self.cells.shape[0])
            product[:, j] = transposed @ values
        return product

    def _sparse_by_sparse(self, other: Matrix, weights: Array | None) -> Sparse | None:
        if self.cells is None or other.cells is None:
            return None
        if not self.cells.nnz or not other.cells.nnz:
            return sparse.csr_array((self.width, other.width))
        weights = np.ones(self.n_rows) if weights is None else weights
        if self.codes is not other.codes:
            pairs = [np.arange(self.n_rows) if m.codes is None else m.codes for m in (self, other)]
            shape = (self.cells.shape[0], other.cells.shape[0])
            table = sparse.csr_array((weights, tuple(pairs)), shape=shape)
            return (self.cells.T @ table) @ other.cells
        if self.codes is not None:
            weights = np.bincount(self.codes, weights, self.cells.shape[0])
        return sparse_cross(self.cells, weights, other.cells)

    def row_forms(self, form: Array | Sparse) -> Array:
        """``z @ form @ z`` for each row z, where `form` is symmetric."""
        by_cell = None
        if self.cells is not None:
            by_cell = np.zeros(self.cells.shape[0])
            for rows in spans(len(by_cell), form.size // self.width):
                some = self.cells[rows]
                by_cell[rows] = some.multiply(some @ form).sum(axis=1).ravel()
        return self.completed_forms(by_cell, densified(form[:, self.dense_at]))

    def completed_forms(self, by_cell: Array | None, dense_columns: Array) -> Array:
        """Row-wise quadratic forms, from their sparse part and the form's dense columns."""
        forms = np.zeros(self.n_rows) if by_cell is None else self._spread(by_cell)
        if len(self.dense_at):
            doubled = 2 * dense_columns
            doubled[self.dense_at] /= 2
            unscaled = replace(self, scale=None)
            for rows in spans(self.n_rows, len(self.dense_at)):
                some = unscaled.take(rows).compacted()
                forms[rows] += np.einsum("ij,ij->i", some.dot(doubled), some.dense_part())
        return forms if self.scale is None else forms * self.scale**2

    def compacted(self) -> Matrix:
        """The same matrix, with no more cells than rows."""
        if self.cells is None or self.cells.shape[0] <= self.n_rows:
            return self
        return replace(self, cells=self._sparse_rows(), codes=None)


def _product(*factors: Array | None) -> Array | None:
    present = [factor for factor in factors if factor is not None]
    return reduce(np.multiply, present) if present else None


def _gathered(panels: Sequence[Array], rows: slice) -> Array:
    """Some rows of the panels as one float array: a view where that is possible."""
    pieces = [panel[rows] for panel in panels]
    if len(pieces) == 1:
        return pieces[0].astype(float, copy=False)
    shape = (len(pieces[0]), sum(piece.shape[1] for piece in pieces))
    return np.concatenate(pieces, axis=1, out=np.empty(shape, order="F"))


def _grid(rows: Array, columns: Array) -> tuple[Array | slice, ...]:
    """Index a block by sorted positions; runs become slices, which are far faster."""
    if all(len(at) and at[-1] - at[0] == len(at) - 1 for at in (rows, columns)):
        return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
    return np.ix_(rows, columns)
