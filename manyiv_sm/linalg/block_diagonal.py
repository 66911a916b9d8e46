"""Block-diagonal matrices with a block for each cluster, held as stacks of equal size.

The clusters are ordered by size, so that each stack serves adjacent rows and NumPy loops over it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyiv_sm._typing import Array, Sparse
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.reduction import transposed
from manyiv_sm.linalg.sparse_tools import indicators, spans

#: One array of shape (clusters, size, size) for each batch of a layout.
Stacks = list[Array]


class Run(NamedTuple):
    """Adjacent clusters of one size."""

    rows: slice
    n_clusters: int
    size: int


class Layout:
    """Clusters that follow each other, with `sizes` ascending."""

    def __init__(self, sizes: Array, width: int = 1) -> None:
        """`width` is about how many numbers each pair of rows in a cluster will need."""
        self.sizes, self.n_rows = sizes, int(sizes.sum())
        self.codes = np.repeat(np.arange(len(sizes)), sizes)
        self.batches: list[Run] = []
        start = 0
        for size, count in zip(
            *map(np.ndarray.tolist, np.unique(sizes, return_counts=True)), strict=True
        ):
            for span in spans(count, size * size * width):
                some = span.stop - span.start
                self.batches.append(Run(slice(start, start + some * size), some, size))
                start += some * size

    def times(self, blocks: Stacks, values: Array) -> Array:
        """The block-diagonal matrix times dense columns."""
        product = np.empty(values.shape)
        for (rows, count, size), stack in zip(self.batches, blocks, strict=True):
            product[rows] = (stack @ values[rows].reshape(count, size, -1)).reshape(
                count * size, -1
            )
        return product

    def sparse(self, blocks: Stacks) -> Sparse:
        """The block-diagonal matrix itself."""
        lengths = self.sizes[self.codes]
        pointers = np.concatenate([[0], np.cumsum(lengths)])
        first = (np.cumsum(self.sizes) - self.sizes)[self.codes]
        columns = np.arange(pointers[-1]) + np.repeat(first - pointers[:-1], lengths)
        entries = np.concatenate([stack.ravel() for stack in blocks])
        return sparse.csr_array((entries, columns, pointers), shape=(self.n_rows,) * 2)

    def sums(self, values: Array) -> Array:
        """The sum of the rows of each cluster."""
        return np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes)


def inner(first: Stacks, second: Stacks) -> float:
    """The trace of the product of two symmetric block-diagonal matrices."""
    return float(sum(np.vdot(a, b) for a, b in zip(first, second, strict=True)))


def mixed(mixing: Sparse, matrix: Matrix) -> Matrix:
    """``mixing @ matrix``, with its sparse columns still sparse. The matrix must have no scale."""
    cells = matrix.cells
    if cells is not None:
        to_cells = (
            mixing if matrix.codes is None else mixing @ indicators(matrix.codes, cells.shape[0])
        )
        cells = sparse.csr_array(to_cells @ cells)
    panels = (mixing @ matrix.dense_part(),) if matrix.panels else ()
    return Matrix(mixing.shape[0], matrix.width, cells, None, panels, matrix.dense_at)


@dataclass(frozen=True, eq=False)
class LocalRows:
    """The rows of a batch of clusters, each in the few columns that its cluster touches.

    Attributes
    ----------
    columns : ndarray
        For each cluster its sparse columns, padded with any column.
    values : ndarray
        For each cluster and row, the entries there, then those in the columns `dense_at`.
    """

    columns: Array
    dense_at: Array
    values: Array

    @classmethod
    def of(cls, matrix: Matrix, batch: Run) -> LocalRows:
        """From a matrix that `mixed` has made."""
        rows, count, size = batch
        entries = (
            sparse.coo_array((count * size, 1))
            if matrix.cells is None
            else matrix.cells[rows].tocoo()
        )
        cluster, row = np.divmod(entries.row.astype(np.int64), size)
        touched, which = np.unique(cluster * matrix.width + entries.col, return_inverse=True)
        owner, column = np.divmod(touched, matrix.width)
        place = np.arange(len(touched)) - np.searchsorted(owner, owner)
        k = int(place.max(initial=-1)) + 1
        columns, values = (
            np.zeros((count, k), np.intp),
            np.zeros((count, size, k + len(matrix.dense_at))),
        )
        columns[owner, place] = column
        values[cluster, row, place[which]] = entries.data
        values[..., k:] = matrix.dense_part(rows).reshape(count, size, len(matrix.dense_at))
        return cls(columns, matrix.dense_at, values)

    def forms(self, middle: Array) -> Array:
        """Each cluster's block of U·middle·U′, for a symmetric `middle`."""
        (count, k), at = self.columns.shape, self.dense_at
        own, dense = self.values[..., :k], self.values[..., k:]
        flat = dense.reshape(count * dense.shape[1], len(at))
        half = (flat @ middle[np.ix_(at, at)]).reshape(dense.shape) / 2
        blocks = np.zeros((count, own.shape[1], own.shape[1]))
        for span in spans(count, k * (k + len(at))) if k else ():
            columns = self.columns[span, :, None]
            blocks[span] = own[span] @ middle[columns, transposed(columns)] @ transposed(own[span])
            half[span] += own[span] @ middle[columns, at]
        cross = half @ transposed(dense)
        return blocks + cross + transposed(cross)
