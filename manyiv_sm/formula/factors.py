"""The factors of a formula, evaluated on frames and settled across all of them.

The frames may be the partitions of one sample, or two samples. Transforms and levels come
out the same for each.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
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
    is_partitioned,
    read_numbers,
    sorted_levels,
)
from manyiv_sm.inputs.dataset import screen_rows
from manyiv_sm.inputs.labels import refuse_numbers_as_text, warn_of_suspect_labels
from manyiv_sm.inputs.panels import dense_matrix, missing_rows
from manyiv_sm.inputs.weights import UNWEIGHTED, Weights
from manyiv_sm.linalg.precision import is_single, storage_marks
from manyiv_sm.linalg.rows import Rows

Column = Array | Categories


@dataclass(frozen=True, eq=False)
class Survey:
    """What one frame shows of a factor. Its levels are None if it is numeric.

    Attributes
    ----------
    occurring, given : ndarray
        Marks the levels that the complete rows have, and those that any row has.
    whole : bool
        Whether it looks like a column of whole numbers.
    """

    width: int
    levels: Categories | None = None
    occurring: Array | None = None
    given: Array | None = None
    whole: bool = False


@dataclass(frozen=True, eq=False)
class Evaluated:
    """The factors on the complete rows of one frame."""

    frame: pd.DataFrame
    columns: dict[str, Column]
    weights: Weights
    kept: Array | None
    dropped: dict[str, Array]
    #: For each categorical factor, its codes in the rows that were dropped.
    lost: dict[str, Array] = field(default_factory=dict)

    @property
    def n_rows(self) -> int:
        return len(self.frame) if self.kept is None else len(self.kept)

    def surveys(self) -> dict[str, Survey]:
        """Without complete rows, a frame shows only which levels it had."""
        shown = self.columns if self.n_rows else self.lost
        return {code: _survey(self.columns[code], self.lost.get(code)) for code in shown}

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


def _survey(column: Column, lost: Array | None) -> Survey:
    if not isinstance(column, Categories):
        return Survey(column.shape[1], whole=looks_whole(column))
    occurring = np.bincount(column.codes, minlength=len(column.levels)) > 0
    given = occurring.copy()
    if lost is not None:
        given[lost[lost >= 0]] = True
    return Survey(1, replace(column, codes=np.arange(0)), occurring, given)


def looks_whole(values: Array) -> bool:
    """Whether one column starts with whole numbers. It costs next to nothing."""
    return values.shape[1:] == (1,) and all(float(v).is_integer() for v in values[:8, 0])


def evaluate(
    expressions: Sequence[Expression],
    frame: pd.DataFrame,
    *,
    kinds: Mapping[str, Kind] | None = None,
    weights: Weights = UNWEIGHTED,
    missing: str = "drop",
    gaps: Mapping[str, Array] | None = None,
) -> Evaluated:
    """Evaluate each factor once, and drop the rows that any of them (or `gaps`) lacks.

    With the `kinds` of a fit, a level that lost all its rows there counts as missing.
    """
    columns: dict[str, Column] = {}
    for expression in expressions:
        kind = (kinds or {}).get(expression.code, Kind())
        column = expression.evaluate(frame, categorical=kind.levels is not None)
        columns[expression.code] = (
            column.without(kind.lost) if isinstance(column, Categories) else column
        )
    numeric = {code: v for code, v in columns.items() if not isinstance(v, Categories)}
    names = [code for code, values in numeric.items() for _ in range(values.shape[1])]
    gaps = {**(gaps or {}), **missing_rows(dense_matrix(list(numeric.values()), len(frame)), names)}
    for code, column in columns.items():
        if isinstance(column, Categories) and column.codes.min(initial=0) < 0:
            gaps[code] = column.codes < 0
    kept, dropped = screen_rows(gaps, weights, missing)
    lost = {}
    if kept is not None:
        gone = np.concatenate(list(dropped.values()))
        lost = {code: v.codes[gone] for code, v in columns.items() if isinstance(v, Categories)}
        columns = {
            code: replace(v, codes=v.codes[kept]) if isinstance(v, Categories) else v[kept]
            for code, v in columns.items()
        }
        weights = weights.take(kept)
    return Evaluated(frame, columns, weights, kept, dropped, lost)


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


def settle_kinds(surveys: Sequence[Mapping[str, Survey]]) -> tuple[dict[str, Kind], dict[str, str]]:
    """Merge the surveys into one kind for each factor, and name the levels left out."""
    kinds: dict[str, Kind] = {}
    unused: dict[str, str] = {}
    for code in dict.fromkeys(code for survey in surveys for code in survey):
        seen = [survey[code] for survey in surveys if code in survey]
        found = [each for each in seen if each.occurring is None or each.occurring.any()]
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
        in_use = [level for level in levels if level in occurring]
        warn_of_suspect_labels(code, in_use)
        # A stated contrast or list of levels counts on every level keeping its place.
        if len(in_use) < len(levels) and columns[0].contrast is None and not columns[0].fixed:
            unused |= {f"{code}[{level_name(v)}]": "no rows" for v in levels if v not in occurring}
            levels = in_use
        lost = sorted_levels(occurring_levels(seen, complete=False) - occurring)
        kinds[code] = Kind(1, levels, columns[0].contrast, lost)
    return kinds, unused


def occurring_levels(surveys: Sequence[Survey], complete: bool = True) -> set[Any]:
    """The levels that have complete rows, or else any rows."""
    levels: set[Any] = set()
    for survey in surveys:
        marks = survey.occurring if complete else survey.given
        if survey.levels is not None and marks is not None:
            levels.update(itertools.compress(survey.levels.levels, marks.tolist()))
    return levels


def with_levels_of(
    kinds: Mapping[str, Kind], expressions: Mapping[str, Expression], rows: pd.DataFrame | None
) -> dict[str, Kind]:
    """The kinds, with the further levels of some rows that were left out counted as lost."""
    kinds = dict(kinds)
    for code, kind in kinds.items():
        if rows is not None and kind.levels is not None:
            with suppress(IVError):
                found = occurring_levels([_survey_of_all(expressions[code].evaluate(rows, True))])
                kinds[code] = replace(
                    kind, lost=sorted_levels(found.union(kind.lost).difference(kind.levels))
                )
    return kinds


def _survey_of_all(column: Column) -> Survey:
    assert isinstance(column, Categories)
    return _survey(replace(column, codes=column.codes[column.codes >= 0]), None)


def _merged_levels(lists: Sequence[list[Any]]) -> list[Any]:
    """A list that holds all the others keeps its order. Otherwise their union is sorted."""
    if len(lists) == 1:
        return lists[0]
    longest = max(lists, key=len)
    union = set().union(*lists)
    return longest if len(union) == len(longest) else sorted_levels(union)


def rounded_factors(reads: Mapping[str, Collection[Any]], frame: pd.DataFrame) -> set[str]:
    """Those factors that are computed from a column rounded to single precision.

    Their own values no longer show it.
    """
    names = {name for columns in reads.values() for name in columns}
    narrow = [
        name for name in names if str(frame.dtypes[name]).lower().startswith(("float32", "float["))
    ]
    if not narrow:
        return set()
    rows = frame[narrow].partitions[0].compute() if is_partitioned(frame) else frame
    narrow = [name for name in narrow if is_single(storage_marks(read_numbers(rows[name], name)))]
    return {code for code, columns in reads.items() if set(columns).intersection(narrow)}
