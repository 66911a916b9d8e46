"""Code whose value in a row depends on other rows, and so on how the rows are split."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.formula.expression import Expression
from manyiv_sm.formula.factors import Column
from manyiv_sm.inputs.columns import Categories


def refuse_row_dependence(
    expressions: Sequence[Expression], frame: pd.DataFrame, probe_gaps: bool
) -> None:
    """Refuse code such as ``w - w.mean()``, whose value would differ from frame to frame.

    With `probe_gaps`, also code that fills a gap from other rows, wherever the gap lies.
    """
    middle = len(frame) // 2
    for expression in (e for e in expressions if not e.is_column):
        depends = middle and _depends(expression, frame, [slice(1), slice(middle, middle + 100)])
        if depends or (probe_gaps and _fills_from_others(expression, frame)):
            raise IVError(
                f"'{expression.code}' depends on other rows, so it cannot be computed alike in "
                "each partition or sample. Add it as a column, or use center()."
            )


def _depends(expression: Expression, frame: pd.DataFrame, parts: Sequence[slice]) -> bool:
    whole = expression.evaluate(frame)
    alone = ((part, expression.evaluate(frame.iloc[part])) for part in parts)
    return not all(_same(_by_row(whole, part), _by_row(own, slice(None))) for part, own in alone)


def _fills_from_others(expression: Expression, frame: pd.DataFrame) -> bool:
    """Try a row with a gap between two that are like it but have a value."""
    for name in expression.columns:
        gaps = frame[name].isna().to_numpy()
        if not gaps.any():
            continue
        probe = frame[expression.columns].iloc[[np.argmax(gaps)] * 3].reset_index(drop=True)
        # Some code cannot take the made-up value, or a row by itself. That proves nothing.
        with suppress(IVError, TypeError, ValueError):
            probe.loc[[0, 2], name] = 1 if gaps.all() else frame[name].iloc[np.argmin(gaps)]
            if _depends(expression, probe, [slice(1, 2)]):
                return True
    return False


def _by_row(column: Column, rows: slice) -> Array:
    if isinstance(column, Categories):
        return np.array([*map(str, column.levels), "nan"])[column.codes[rows]]
    return column[rows]


def _same(first: Array, second: Array) -> bool:
    if "U" in (first.dtype.kind, second.dtype.kind):
        return bool((first.astype(str).ravel() == second.astype(str).ravel()).all())
    return bool(np.allclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True))
