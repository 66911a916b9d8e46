"""The factors of a formula, evaluated on frames and settled across all of them.

The frames may be the partitions of one sample, or two samples. Transforms and levels come
out the same for each.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.formula.coding import Kind, level_name
from manyiv_sm.formula.expression import Expression
from manyiv_sm.inputs.columns import (
    Categories,
    as_numbers,
    refuse_numbers_as_text,
    sorted_levels,
)
from manyiv_sm.inputs.dataset import screen_rows
from manyiv_sm.inputs.panels import dense_matrix, missing_rows
from manyiv_sm.linalg.rows import Rows

Column = Array | Categories


@dataclass(frozen=True, eq=False)
class Survey:
    """What one frame shows of a factor. Its levels are None if it is numeric."""

    width: int
    levels: Categories | None = None
    occurring: Array | None = None


@dataclass(frozen=True, eq=False)
class Evaluated:
    """The factors on the complete rows of one frame."""

    frame: pd.DataFrame
    columns: dict[str, Column]
    weights: Array | None
    kept: Array | None
    dropped: dict[str, Array]

    @property
    def n_rows(self) -> int:
        return len(self.frame) if self.kept is None else len(self.kept)

    def surveys(self) -> dict[str, Survey]:
        return {code: _survey(column) for code, column in self.columns.items() if self.n_rows}

    def values(self, kinds: Mapping[str, Kind]) -> dict[str, Array]:
        """Each factor as numbers, or as codes of the settled levels."""
        values = {}
        for code, column in self.columns.items():
            kind = kinds[code]
            if not self.n_rows:
                values[code] = np.empty((0, kind.width) if kind.levels is None else 0, np.intp)
            elif isinstance(column, Categories) and kind.levels is not None:
                values[code] = column.codes_among(kind.levels, code)
            else:
                values[code] = as_numbers(column, code).reshape(self.n_rows, -1)
                if values[code].shape[1] != kind.width:
                    raise IVError(f"'{code}' must have {kind.width} columns in all the data.")
        return values


def _survey(column: Column) -> Survey:
    if not isinstance(column, Categories):
        return Survey(column.shape[1])
    occurring = np.bincount(column.codes, minlength=len(column.levels)) > 0
    return Survey(1, replace(column, codes=np.arange(0)), occurring)


def evaluate(
    expressions: Sequence[Expression],
    frame: pd.DataFrame,
    *,
    categorical: Collection[str] = (),
    weights: Array | None = None,
    missing: str = "drop",
    gaps: Mapping[str, Array] | None = None,
) -> Evaluated:
    """Evaluate each factor once, and drop the rows that any of them (or `gaps`) lacks."""
    columns = {e.code: e.evaluate(frame, e.code in categorical) for e in expressions}
    numeric = {code: v for code, v in columns.items() if not isinstance(v, Categories)}
    names = [code for code, values in numeric.items() for _ in range(values.shape[1])]
    gaps = {**(gaps or {}), **missing_rows(dense_matrix(list(numeric.values()), len(frame)), names)}
    for code, column in columns.items():
        if isinstance(column, Categories) and column.codes.min(initial=0) < 0:
            gaps[code] = column.codes < 0
    kept, dropped = screen_rows(gaps, weights, missing)
    if kept is not None:
        columns = {
            code: replace(v, codes=v.codes[kept]) if isinstance(v, Categories) else v[kept]
            for code, v in columns.items()
        }
        weights = None if weights is None else weights[kept]
    return Evaluated(frame, columns, weights, kept, dropped)


def fit_transforms(samples: Sequence[tuple[Rows[pd.DataFrame], int, list[Expression]]]) -> None:
    """Fit the stateful transforms: one pass for each level of nesting.

    Each sample is its frames, their number, and the expressions that apply to it.
    """
    while True:
        sketches: dict[Expression, list[Any]] = {}
        for frames, n_frames, expressions in samples:
            pending = [e for e in expressions if len(e.states) < len(e.transforms)]
            for found in frames.collect(partial(_sketches, pending, n_frames)) if pending else ():
                for expression, sketch in zip(pending, found, strict=True):
                    sketches.setdefault(expression, []).append(sketch)
        if not sketches:
            return
        for expression, parts in sketches.items():
            expression.settle(parts)


def _sketches(expressions: list[Expression], n_frames: int, frame: pd.DataFrame) -> list[Any]:
    return [expression.sketch(frame, n_frames) for expression in expressions]


def refuse_row_dependence(expressions: Sequence[Expression], frame: pd.DataFrame) -> None:
    """Refuse code such as ``w - w.mean()``, whose value would differ from frame to frame."""
    if len(frame) < 2:
        return
    for expression in (e for e in expressions if not e.is_column):
        whole = expression.evaluate(frame)
        for part in (slice(1), slice(len(frame) // 2, len(frame) // 2 + 100)):
            alone = expression.evaluate(frame.iloc[part])
            if not _same(_by_row(whole, part), _by_row(alone, slice(None))):
                raise IVError(
                    f"'{expression.code}' depends on other rows, so it cannot be computed alike in "
                    "each partition or sample. Add it as a column, or use center()."
                )


def _by_row(column: Column, rows: slice) -> Array:
    if isinstance(column, Categories):
        return np.array([*map(str, column.levels), "nan"])[column.codes[rows]]
    return column[rows]


def _same(first: Array, second: Array) -> bool:
    if "U" in (first.dtype.kind, second.dtype.kind):
        return bool((first.astype(str).ravel() == second.astype(str).ravel()).all())
    return bool(np.allclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True))


def settle_kinds(surveys: Sequence[Mapping[str, Survey]]) -> tuple[dict[str, Kind], dict[str, str]]:
    """Merge the surveys into one kind for each factor, and name the levels left out."""
    kinds: dict[str, Kind] = {}
    unused: dict[str, str] = {}
    for code in dict.fromkeys(code for survey in surveys for code in survey):
        found = [survey[code] for survey in surveys if code in survey]
        columns = [survey.levels for survey in found if survey.levels is not None]
        if not columns:
            kinds[code] = Kind(found[0].width)
            continue
        levels = _merged_levels([column.levels for column in columns])
        if not all(column.declared for column in columns):
            refuse_numbers_as_text(code, levels)
        if len(columns) < len(found):
            raise IVError(f"'{code}' is numeric in some of the data and categorical in the rest.")
        occurring = occurring_levels(found)
        # A stated contrast or list of levels counts on every level keeping its place.
        if columns[0].contrast is None and not columns[0].fixed:
            unused |= {f"{code}[{level_name(v)}]": "no rows" for v in levels if v not in occurring}
            levels = [level for level in levels if level in occurring]
        kinds[code] = Kind(1, levels, columns[0].contrast)
    return kinds, unused


def occurring_levels(surveys: Sequence[Survey]) -> set[Any]:
    """The levels that have rows."""
    return {
        level
        for survey in surveys
        if survey.levels is not None and survey.occurring is not None
        for level, occurs in zip(survey.levels.levels, survey.occurring, strict=True)
        if occurs
    }


def _merged_levels(lists: Sequence[list[Any]]) -> list[Any]:
    """A list that holds all the others keeps its order. Otherwise their union is sorted."""
    longest = max(lists, key=len)
    union = set().union(*lists)
    return longest if len(union) == len(longest) else sorted_levels(union)
