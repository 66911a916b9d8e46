"""The arguments that name coefficients and give them values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, check_number, listing
from manyiv_sm.inference.hypothesis import Hypothesis


def read_hypothesis(value: Any, names: Sequence[str]) -> Hypothesis:
    """From a number for all of `names`, a vector, or a mapping for some of them."""
    if isinstance(value, Mapping) or (
        isinstance(value, pd.Series) and value.index.dtype.kind != "i"
    ):
        given = dict(value)
    elif np.ndim(value) == 0:
        given = dict.fromkeys(names, value.item() if isinstance(value, np.ndarray) else value)
    elif np.shape(value) == (len(names),):
        given = dict(zip(names, value, strict=True))
    else:
        raise IVError(f"value must be a number, one for each of {listing(names)}, or a dict.")
    if not given:
        raise IVError(f"value names no coefficient. Choose among {listing(names)}.")
    tested = np.array([position_of(name, names) for name in given])
    values = np.array([check_number(f"The value of '{k}'", v) for k, v in given.items()])
    text = ", ".join(f"{name} = {number:g}" for name, number in zip(given, values, strict=True))
    return Hypothesis(tested, values, text)


def position_of(param: str | None, names: Sequence[str]) -> int:
    """The place of a coefficient, which need not be named if it is the only one."""
    if param is None and len(names) == 1:
        return 0
    if param is None:
        raise IVError(f"There are several endogenous regressors. Name one of {listing(names)}.")
    if param not in names:
        raise IVError(f"'{param}' is not a coefficient that this can test. Use {listing(names)}.")
    return list(names).index(param)
