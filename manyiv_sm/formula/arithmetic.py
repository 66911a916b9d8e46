"""Arithmetic in formulas whose result does not depend on how the numbers are stored."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

Operation = Callable[[Sequence[Any]], Any]

_EXACT_IN_FLOATS = 2**53


def kind_of(value: Any) -> str:
    """NumPy's letter for the type of an array, a column or a frame of one type; else "O"."""
    if inspect.ismodule(value) or inspect.isclass(value):
        return "O"
    dtypes = value.dtypes if isinstance(value, pd.DataFrame) else [getattr(value, "dtype", None)]
    kinds = {getattr(dtype, "kind", "O") for dtype in dtypes}
    return kinds.pop() if len(kinds) == 1 else "O"


def counted(values: Sequence[Any]) -> list[Any]:
    """The terms of a sum, with booleans as 0 and 1. NumPy would take their sum for "or"."""
    return [
        value.astype(float if np.any(pd.isna(value)) else np.int64)
        if kind_of(value) == "b"
        else value
        for value in values
    ]


def without_overflow(operation: Operation, values: Sequence[Any], opaque: bool) -> Any:
    """The operation in exact integers where 64 bits hold its result, and otherwise in floats.

    An `opaque` operation, the user's own function, may overflow inside and return floats.
    """
    whole = [kind_of(value) in "iu" for value in values]
    if not any(whole):
        return operation(values)

    def in_floats() -> Any:
        return operation(
            [v.astype(float) if flag else v for v, flag in zip(values, whole, strict=True)]
        )

    try:
        exact = operation(values)
    except (OverflowError, ValueError):  # A negative power, or a constant beyond 64 bits.
        return in_floats()
    kind = kind_of(exact)
    # Code that needs integers, as an index or a mask of bits does, fails on floats.
    with suppress(Exception):
        if kind in "iu":
            rough, bounds = in_floats(), np.iinfo(getattr(exact.dtype, "numpy_dtype", exact.dtype))
            if np.any((rough > 1.000001 * bounds.max) | (rough < 1.000001 * bounds.min)):
                return rough
            # At the very edge of the range, only the sign tells.
            if np.any((abs(rough) > bounds.max / 2) & ((rough > 0) != (exact > 0))):
                return rough
        elif opaque and kind == "f":
            integers = itertools.compress(values, whole)
            if all(np.max(np.abs(each)) < _EXACT_IN_FLOATS for each in integers):
                rough = in_floats()
                return exact if np.allclose(rough, exact, equal_nan=True) else rough
    return exact
