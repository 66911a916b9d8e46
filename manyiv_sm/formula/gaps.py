"""The rows in which the value of an operation rests on a gap, though it shows none.

NaN > 0 is False, which would keep a row with a value that nobody observed. Such a value is
*unknown*. Whether an operation passes that on is found by trial: its gaps and unknown values are
replaced by others, and the rows whose result moves rest on them. So `where` and `&` need no rules
of their own.
"""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from manyiv_sm._typing import Array
from manyiv_sm.formula.arithmetic import Operation, kind_of

_COLUMNS = (pd.Series, pd.DataFrame, pd.Index, np.ndarray, pd.api.extensions.ExtensionArray)
_MOST_TRIALS = 64
_MOST_DONORS = 6


class Traced(NamedTuple):
    """A value, and the rows in which it is unknown, if any."""

    value: Any
    unknown: Array | None = None


def has_rows(value: Any, n_rows: int) -> bool:
    """Whether a value has an entry for each row."""
    return isinstance(value, _COLUMNS) and value.shape[:1] == (n_rows,)


def _by_row(entries: Any) -> Array:
    entries = np.asarray(entries)
    return entries.any(axis=tuple(range(1, entries.ndim)))


def gaps_in(value: Any, n_rows: int) -> Array | None:
    """The rows in which a value is missing, if any."""
    if not has_rows(value, n_rows):
        return None
    return either([_by_row(pd.isna(value))])


def either(masks: Iterable[Array | None]) -> Array | None:
    """The union of some masks, or None if it is empty."""
    present = [mask for mask in masks if mask is not None and mask.any()]
    return reduce(np.logical_or, present) if present else None


def outside(mask: Array | None, other: Array | None) -> Array | None:
    """The rows of one mask that are not in another."""
    return mask if mask is None or other is None else either([mask & ~other])


def blanked(operand: Traced) -> Any:
    """The value, with gaps where it is unknown."""
    if operand.unknown is None:
        return operand.value
    return _replaced(1.0 * operand.value, operand.unknown, np.nan)


def resting_on(
    operation: Operation,
    operands: Sequence[Traced],
    doubtful: Sequence[Array | None],
    result: Any,
) -> Array:
    """The rows in which `result` moves when each operand's `doubtful` rows take other values."""
    values = [operand.value for operand in operands]
    places = [j for j, rows in enumerate(doubtful) if rows is not None]
    masks = [rows for rows in doubtful if rows is not None]
    choices = [
        _probes(values[j], rows, values, result) for j, rows in zip(places, masks, strict=True)
    ]
    if math.prod(map(len, choices)) <= _MOST_TRIALS:
        trials = list(itertools.product(*choices))
    else:
        pick = np.random.default_rng(0).integers
        trials = [tuple(each[pick(len(each))] for each in choices) for _ in range(_MOST_TRIALS)]
    moved = []
    for trial in trials:
        # A value that the operation cannot take tells nothing.
        with suppress(Exception):
            changed = list(values)
            for j, rows, probe in zip(places, masks, trial, strict=True):
                changed[j] = _replaced(values[j], rows, probe)
            moved.append(_differs(result, operation(changed)))
    return np.any(moved or masks, axis=0)


def _probes(value: Any, rows: Array, others: Sequence[Any], result: Any) -> list[Any]:
    """What a doubtful entry might be: as in rows with other results, an operand, or extreme."""
    kind = kind_of(value)
    if kind == "b":
        return [False, True]
    known = np.flatnonzero(~rows)[:10_000]
    outcomes = pd.DataFrame(np.asarray(result)[known].reshape(len(known), -1 if len(known) else 1))
    donors = known[~outcomes.duplicated().to_numpy()][:_MOST_DONORS]
    probes = list(np.asarray(value)[donors])
    numeric = kind in "iuf"
    for other in others:
        if has_rows(other, len(rows)):
            probes += [np.asarray(other)] * (
                numeric and other is not value and kind_of(other) in "iuf"
            )
        else:
            listed = (
                list(other)[:_MOST_DONORS]
                if isinstance(other, list | tuple | set | dict)
                else [other]
            )
            probes += [v for v in listed if isinstance(v, numbers.Real if numeric else str)]
    return probes + [-(10**15), 0, 10**15] * numeric


def _replaced(value: Any, rows: Array, probe: Any) -> Any:
    mask = np.broadcast_to(rows.reshape(-1, *[1] * (value.ndim - 1)), value.shape)
    if isinstance(value, pd.DataFrame):
        return pd.DataFrame(np.where(mask, probe, value), value.index, value.columns)
    if isinstance(value, pd.Series):
        return value.mask(mask, probe)
    return np.where(mask, probe, value)


def _differs(first: Any, second: Any) -> Array:
    first, second = np.asarray(first), np.asarray(second)
    if first.shape != second.shape:
        raise ValueError("The trial has another shape.")
    if first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        return _by_row(~np.isclose(first, second, rtol=1e-12, atol=0, equal_nan=True))
    return _by_row(first.astype(str) != second.astype(str))
