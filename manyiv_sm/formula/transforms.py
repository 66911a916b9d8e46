"""Stateful transforms (center, standardize, splines): fitted across frames, skipping gaps.

A *sketch* is what one frame contributes. A *state* is the plain data that applies the
transform to any rows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.formula.internals import stateful_class

#: Knots at quantiles need the whole column, which may travel from partitions up to this size.
_MOST_GATHERED = 5_000_000


def _by_moments(function: Any) -> bool:
    return function is patsy.center or function is patsy.standardize


def _complete(arguments: Sequence[Any], n_rows: int) -> tuple[list[Any], list[int], Array]:
    """The arguments without their incomplete rows, which of them are data, and those rows."""
    values = list(arguments)
    data = [j for j, value in enumerate(values) if getattr(value, "shape", ())[:1] == (n_rows,)]
    if not data:
        raise IVError("A transform such as center() needs a column as its first argument.")
    complete = np.ones(n_rows, dtype=bool)
    for j in data:
        values[j] = np.asarray(values[j])
        gaps = pd.isna(values[j])
        complete &= ~(gaps if gaps.ndim == 1 else gaps.any(axis=1))
    for j in data:
        values[j] = values[j][complete]
        if values[j].dtype.kind == "f" and np.isinf(values[j]).any():
            raise IVError("its argument has infinite values")
    return values, data, complete


def _has_knots(options: Mapping[str, Any]) -> bool:
    """Whether a spline needs no more of its column than the two ends."""
    return options.get("knots") is not None and options.get("constraints") is None


def sketch(function: Any, n_rows: int, n_frames: int, /, *arguments: Any, **options: Any) -> Any:
    """What one of `n_frames` frames contributes to a transform's state."""
    values, data, _ = _complete(arguments, n_rows)
    x = values[data[0]]
    if _by_moments(function):
        x = x.astype(float)
        mean = x.mean(axis=0) if len(x) else 0.0
        return len(x), mean, ((x - mean) ** 2).sum(axis=0)
    if len(x) and len(data) == 1 and _has_knots(options):
        values[data[0]] = np.array([x.min(), x.max()])
    elif n_frames > 2 and len(x) * n_frames > _MOST_GATHERED:
        raise IVError("it needs all the rows in memory to place its knots. Pass knots=")
    return values, options, len(x)


def settle(function: Any, sketches: Sequence[Any]) -> dict[str, Any]:
    """Merge the sketches into a state."""
    if _by_moments(function):
        count = sum(n for n, _, _ in sketches)
        mean = sum(n * own for n, own, _ in sketches) / max(count, 1)
        squares = sum(within + n * (own - mean) ** 2 for n, own, within in sketches)
        return {"count": count, "mean": mean, "squares": squares}
    transform = stateful_class(function)()
    for values, options, count in sketches:
        if count:
            transform.memorize_chunk(*values, **options)
    transform.memorize_finish()
    return dict(vars(transform))


def apply(
    function: Any, state: dict[str, Any], n_rows: int, /, *arguments: Any, **options: Any
) -> Any:
    """Apply a fitted transform. An incomplete row gives NaN."""
    if function is patsy.center:
        return _centered(state, *arguments, **options)
    if function is patsy.standardize:
        return _standardized(state, *arguments, **options)
    values, _, complete = _complete(arguments, n_rows)
    if not complete.any():
        return np.full(n_rows, np.nan)
    transform = stateful_class(function)()
    vars(transform).update(state)
    result = transform.transform(*values, **options)
    if complete.all():
        return result
    padded = np.full((n_rows, *np.shape(result)[1:]), np.nan)
    padded[complete] = result
    return padded


def _centered(state: dict[str, Any], x: Any) -> Any:
    return x - state["mean"]


def _standardized(
    state: dict[str, Any], x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Any:
    x = x - state["mean"] if center else x
    if rescale and not np.all(state["squares"] > 0):
        raise IVError("a constant cannot be standardized")
    return x / np.sqrt(state["squares"] / (state["count"] - ddof)) if rescale else x
