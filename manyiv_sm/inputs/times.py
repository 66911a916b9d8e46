"""The `time` of a HAC covariance, as whole numbers whose differences are lags."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.inputs.dataset import Dataset
from manyiv_sm.inputs.source import RowSource


def read_times(time: Any, source: RowSource) -> Array:
    """From a column's name or a value for each row: whole numbers, or pandas periods."""
    values = source.aligned(time, "time")
    if missing := values.isna().sum():
        raise IVError(
            f"time is missing in {missing:,} of the rows in use. Drop those rows before building "
            "the model."
        )
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype == object:
        values = pd.Series(values.tolist())
    if isinstance(values.dtype, pd.PeriodDtype):
        ordinals = pd.PeriodIndex(values).asi8
        steps = np.gcd(np.gcd.reduce(ordinals - ordinals[0]), values.dtype.freq.n)
        return (ordinals - ordinals[0]) // steps
    if values.dtype.kind in "Mm" or isinstance(values.iloc[0], datetime.date):
        raise IVError(
            "time holds dates, which do not say how long one lag is. Pass periods, as in "
            "data['date'].dt.to_period('M'), or whole numbers."
        )
    if values.dtype.kind in "iuf":
        numbers = values.to_numpy(np.float64 if values.dtype.kind == "f" else np.int64)
        if ((numbers > -(2**62)) & (numbers < 2**62) & (numbers == np.floor(numbers))).all():
            return numbers.astype(np.int64)
    raise IVError("time must hold whole numbers or pandas periods, so that a lag is a difference.")


def dropped_inside(dataset: Dataset, n_rows: int) -> Array:
    """For each dropped row with rows in use on both sides, the place of the next row in use."""
    dropped = np.sort(np.concatenate([np.arange(0), *dataset.dropped.rows.values()]))
    kept = dataset.source.kept
    places = dropped - np.arange(len(dropped)) if kept is None else np.searchsorted(kept, dropped)
    return places[(places > 0) & (places < n_rows)]
