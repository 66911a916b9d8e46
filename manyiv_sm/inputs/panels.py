"""Numeric columns gathered into panels without copying them, and searched for gaps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.sparse_tools import BUFFER, densified


def dense_matrix(columns: Sequence[Array], n_rows: int) -> Matrix:
    """Two-dimensional arrays side by side: copied if they are small, shared if not."""
    width = sum(column.shape[1] for column in columns)
    if not width:
        return Matrix(n_rows, 0)
    if n_rows * width <= BUFFER:
        if len(columns) == 1:
            return Matrix.of(np.array(columns[0], dtype=float, order="F"))
        return Matrix.of(np.concatenate(columns, axis=1, out=np.empty((n_rows, width), order="F")))
    return Matrix(n_rows, width, panels=tuple(_joined(columns)), dense_at=np.arange(width))


def _joined(columns: Sequence[Array]) -> Iterator[Array]:
    """Rejoin columns that lie evenly spaced in one array, as those of a pandas block do."""
    addresses = [column.__array_interface__["data"][0] for column in columns]
    start = 0
    while start < len(columns):
        first, stop = columns[start], start + 1
        step = addresses[stop] - addresses[start] if stop < len(columns) else 0
        # BLAS needs one of the two strides to be that of adjacent numbers.
        usable = step > 0 and first.itemsize in (step, first.strides[0])
        while usable and stop < len(columns) and _alike(first, columns[stop]):
            if addresses[stop] - addresses[stop - 1] != step:
                break
            stop += 1
        shape, strides = (len(first), stop - start), (first.strides[0], step)
        yield first if stop == start + 1 else as_strided(first, shape, strides, writeable=False)
        start = stop


def _alike(first: Array, second: Array) -> bool:
    """Whether two single columns have one type, one stride and one owner."""
    same = first.dtype == second.dtype and first.strides[0] == second.strides[0]
    single = first.shape[1] == second.shape[1] == 1
    return same and single and first.base is not None and first.base is second.base


def missing_rows(matrix: Matrix, names: Sequence[str]) -> dict[str, Array]:
    """For each name whose columns have NaN, where. An infinite value is an error."""
    if matrix.plain is not None and matrix.plain.size < BUFFER and np.isfinite(matrix.plain).all():
        return {}
    suspects, start = [], 0
    for panel in matrix.panels:
        if panel.dtype.kind == "f":
            # One product finds the few columns that need a closer look.
            with np.errstate(invalid="ignore", over="ignore"):
                sums = np.ones(len(panel), panel.dtype) @ panel
            for j in np.flatnonzero(~np.isfinite(sums)):
                suspects.append((names[matrix.dense_at[start + j]], panel[:, j]))
        start += panel.shape[1]
    if matrix.cells is not None:
        for j in np.unique(matrix.cells.indices[~np.isfinite(matrix.cells.data)]):
            suspects.append((names[j], densified(matrix.select(np.array([j])).explicit())[:, 0]))
    gaps: dict[str, Array] = {}
    for name, values in suspects:
        if np.isinf(values).any():
            raise IVError(
                f"'{name}' is infinite in {np.isinf(values).sum():,} of its rows. Correct those "
                "values, or set them to NaN to drop the rows."
            )
        if (mask := np.isnan(values)).any():
            gaps[name] = mask | gaps.get(name, False)
    return gaps
