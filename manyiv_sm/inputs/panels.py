"""Numeric columns gathered into panels without copying them, and searched for gaps."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.linalg.matrix import BUFFER, Matrix, densified


def dense_matrix(columns: Sequence[Array], n_rows: int) -> Matrix:
    """Two-dimensional arrays side by side: copied if they are small, shared if not."""
    width = sum(column.shape[1] for column in columns)
    if not width:
        return Matrix(n_rows, 0)
    if n_rows * width <= BUFFER:
        return Matrix.of(np.concatenate(columns, axis=1, out=np.empty((n_rows, width), order="F")))
    return Matrix(n_rows, width, panels=tuple(_joined(columns)), dense_at=np.arange(width))


def _joined(columns: Sequence[Array]) -> list[Array]:
    """Rejoin columns that lie evenly spaced in one array, as those of a pandas block do."""
    runs: list[list[Array]] = []
    for column in columns:
        if runs and _continues(runs[-1], column):
            runs[-1].append(column)
        else:
            runs.append([column])
    return [
        run[0]
        if len(run) == 1
        else as_strided(run[0], (len(run[0]), len(run)), _strides(*run[:2]), writeable=False)
        for run in runs
    ]


def _strides(first: Array, second: Array) -> tuple[int, int]:
    return first.strides[0], second.ctypes.data - first.ctypes.data


def _continues(run: list[Array], column: Array) -> bool:
    last = run[-1]
    alike = last.shape[1] == column.shape[1] == 1 and last.dtype == column.dtype
    if not alike or last.base is None or last.base is not column.base:
        return False
    step = _strides(last, column)
    in_step = len(run) == 1 or step == _strides(*run[:2])
    return in_step and step[0] == column.strides[0] and column.itemsize in step and step[1] > 0


def missing_rows(matrix: Matrix, names: Sequence[str]) -> dict[str, Array]:
    """For each name whose columns have NaN, where. An infinite value is an error."""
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
