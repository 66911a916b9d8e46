"""Small operations on dense and sparse arrays, each by the route that is fastest for its shape."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from manyiv_sm._typing import Array, Sparse

#: Entries in one temporary array (32 MB).
BUFFER = 4_000_000


def spans(length: int, width: int) -> Iterator[slice]:
    """Cut `length` items of `width` entries each into slices that fit the buffer."""
    step = max(BUFFER // max(width, 1), 1)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def densified(values: Array | Sparse) -> Array:
    """A dense array from a dense or sparse one."""
    return values if isinstance(values, np.ndarray) else values.toarray()


def diagonal(values: Array) -> Sparse:
    """The sparse diagonal matrix of `values`."""
    size = len(values)
    return sparse.csr_array((values, np.arange(size), np.arange(size + 1)), shape=(size, size))


def one_each(values: Array, columns: Array, width: int) -> Sparse:
    """The sparse rows that have these entries: one each, or one for each column of `columns`."""
    height, count = len(columns), int(np.prod(columns.shape[1:]))
    index = np.int32 if max(columns.size, width) < 2**31 else np.int64
    pointers = np.arange(0, columns.size + 1, count, dtype=index)
    return sparse.csr_array(
        (values.ravel(), columns.astype(index).ravel(), pointers), (height, width)
    )


def has_one_each(matrix: Sparse) -> bool:
    """Whether every row has exactly one entry."""
    return matrix.nnz == matrix.shape[0] and bool((matrix.indptr[1:] != matrix.indptr[:-1]).all())


def slots(matrix: Sparse) -> Iterator[tuple[Array, Array]]:
    """The column and the value of each row's first entry, then its second, with zeros for none."""
    counts, first = np.diff(matrix.indptr), matrix.indptr[:-1].astype(np.intp)
    for j in range(counts.max(initial=0)):
        columns, values = (
            each[j:].take(first, mode="clip") for each in (matrix.indices, matrix.data)
        )
        yield columns.astype(np.intp), values * (counts > j)


def row_range(matrix: Array | Sparse, rows: slice) -> Array | Sparse:
    """``matrix[rows]``, with no search for columns."""
    if isinstance(matrix, np.ndarray):
        return matrix[rows]
    pointers = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(pointers[0], pointers[-1])
    parts = matrix.data[entries], matrix.indices[entries], pointers - pointers[0]
    return sparse.csr_array(parts, (len(pointers) - 1, matrix.shape[1]))


def row_products(first: Array | Sparse, second: Array | Sparse) -> Array:
    """The inner product of each row of one matrix with the same row of another."""
    if isinstance(first, np.ndarray):
        return np.einsum("ij,ij->i", first, second)
    return np.ravel(first.multiply(second).sum(axis=1))


def indicators(codes: Array, n_levels: int) -> Sparse:
    """One row for each code, with a one in that column. A negative code gives an empty row."""
    if codes.min(initial=0) >= 0:
        return one_each(np.ones(len(codes)), codes, n_levels)
    present = codes >= 0
    pointers = np.concatenate([[0], np.cumsum(present)])
    return sparse.csr_array(
        (np.ones(pointers[-1]), codes[present], pointers), shape=(len(codes), n_levels)
    )


def pool(codes: Array, n_groups: int, values: Array) -> Array:
    """Sum the rows of `values` within groups."""
    pooled = np.empty((n_groups, values.shape[1]))
    for j, column in enumerate(values.T):
        pooled[:, j] = np.bincount(codes, column, n_groups)
    return pooled


def sparse_dot(matrix: Sparse, values: Array) -> Array:
    """``matrix @ values``. SciPy is faster on a few columns if it gets them one by one."""
    if not 0 < values.shape[1] <= 3 or matrix.nnz < 100_000:
        return matrix @ values
    return np.array([matrix @ column for column in values.T]).T


def cross_table(
    rows: Array, columns: Array, weights: Array, shape: tuple[int, int]
) -> Array | Sparse:
    """The sum of the weights in each cell: dense if there are few cells for so many entries."""
    if shape[0] * shape[1] > 2 * len(rows):
        return sparse.csr_array((weights, (rows, columns)), shape=shape)
    cells = np.multiply(rows, shape[1], dtype=np.intp)
    cells += columns
    return np.bincount(cells, weights, shape[0] * shape[1]).reshape(shape)


def sparse_cross(left: Sparse, weights: Array, right: Sparse) -> Sparse:
    """``left.T @ diag(weights) @ right``, reading the rows in order, as the cache likes."""
    height, shape = len(weights), (left.shape[1], right.shape[1])
    in_left, in_right = np.diff(left.indptr), np.diff(right.indptr)
    if in_left.max(initial=0) <= 1:
        if left.nnz == height:
            values = np.repeat(left.data * weights, in_right) * right.data
            places = np.repeat(left.indices, in_right), right.indices
        else:
            entry = np.repeat(np.where(in_left, left.indptr[:-1], -1), in_right)
            values = np.append(left.data, 0)[entry] * np.repeat(weights, in_right) * right.data
            values = values[entry >= 0]
            places = left.indices[entry[entry >= 0]], right.indices[entry >= 0]
        return sparse.csr_array(cross_table(*places, values, shape))
    if 100 * left.nnz * right.nnz < height**2 * shape[0] * shape[1]:
        step = max(30_000, shape[0] * shape[1] // 4)
        pieces = (slice(start, start + step) for start in range(0, height, step))
        return sum(left[at].T @ (diagonal(weights[at]) @ right[at]) for at in pieces)
    # Above a tenth full, BLAS on a few rows at a time beats the sparse product.
    product = np.zeros(shape)
    for rows in spans(height, max(shape)):
        product += left[rows].toarray().T @ (right[rows].toarray() * weights[rows, None])
    return sparse.csr_array(product)


def assembled(grid: Sequence[Sequence[Array | Sparse]]) -> Array | Sparse:
    """One matrix from blocks: dense if a twentieth of it is full."""
    blocks = [block for row in grid for block in row]
    entries = np.sum([np.count_nonzero(b) if isinstance(b, np.ndarray) else b.nnz for b in blocks])
    if 20 * entries > sum(b.shape[0] * b.shape[1] for b in blocks):
        return np.block([[densified(block) for block in row] for row in grid])
    rows = [sparse.hstack([sparse.csr_array(b) for b in row], format="csr") for row in grid]
    return sparse.csr_array(sparse.vstack(rows, format="csr"))
