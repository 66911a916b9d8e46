"""The precision in which columns were stored, as their values show it.

Stata's floats, and float32 in any frame, keep seven digits. A sum of such columns that was stored
in turn differs from them by rounding alone, and that must not pass for a variable of its own. The
values tell even once they are doubles: they use the last bits of a single, and none beyond.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from manyiv_sm._caching import cached_property
from manyiv_sm._typing import Array
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.rows import Chunk

SINGLE = float(np.finfo(np.float32).eps)
#: The bits of a double that a single lacks, and the last four that it has.
_BEYOND, _LAST = np.uint64(2**29 - 1), np.uint64(15 << 29)


def storage_marks(values: Array) -> Array:
    """How many values need a double, use a single's last bits, and are no count that it holds."""
    values = np.ascontiguousarray(values[np.isfinite(values)], dtype=float)
    bits = values.view(np.uint64)
    inexact = (values != np.rint(values)) | (np.abs(values) > 2**24)
    return np.array([np.count_nonzero(each) for each in (bits & _BEYOND, bits & _LAST, inexact)])


def is_single(marks: Array) -> Any:
    """Whether columns with such marks were rounded to single precision."""
    return (marks[0] == 0) & (marks[1] > 0) & (marks[2] > 0)


def _marks_of(matrix: Matrix) -> Array:
    marks = np.zeros((3, matrix.width), dtype=np.int64)
    columns = (column for panel in matrix.panels for column in panel.T)
    for j, column in zip(matrix.dense_at, columns, strict=True):
        marks[:, j] = storage_marks(column)
    if matrix.cells is not None and (matrix.cells.data != 1).any():
        by_column = matrix.cells.tocsc()
        for j in np.unique(matrix.cells.indices[matrix.cells.data != 1]):
            marks[:, j] += storage_marks(
                by_column.data[by_column.indptr[j] : by_column.indptr[j + 1]]
            )
    return marks


class Rounding:
    """Each column's relative rounding error beyond a double's, found when first needed."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks

    @cached_property
    def _errors(self) -> Array:
        blocks = self._blocks
        single = is_single(blocks.rows.total(_chunk_marks))
        single[blocks.n_absorbed + np.array(blocks.rounded, dtype=int)] = True
        return SINGLE * single

    @property
    def of_Z(self) -> Array:
        return self._errors[: self._blocks.width]

    @property
    def of_Y(self) -> Array:
        return self._errors[self._blocks.width :]


def _chunk_marks(chunk: Chunk) -> Array:
    return np.hstack([_marks_of(chunk.Z), _marks_of(Matrix.of(chunk.Y))])
