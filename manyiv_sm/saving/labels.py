"""Labels, levels and columns, spelt out so that no library's classes are in a file.

Each value becomes a tag and its parts, which the codec takes further. Names that pandas has changed
between versions, such as those of frequencies, are avoided.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from manyiv_sm._typing import Array

Spelt = tuple[Any, ...]


def spell(value: Any) -> Spelt | None:
    """The tag and the parts of a value, or None if its type is not known."""
    for speller in (_spell_container, _spell_time, _spell_scalar):
        if spelt := speller(value):
            return spelt
    return None


def _spell_container(value: Any) -> Spelt | None:
    match value:
        case pd.RangeIndex():
            return "range-index", value.start, value.stop, value.step, value.name
        case pd.MultiIndex():
            return "multi-index", list(value.levels), list(value.codes), list(value.names)
        case pd.DatetimeIndex() | pd.TimedeltaIndex():
            return "index", _values(value), value.name, value.freq
        case pd.Index():
            return "index", _values(value), value.name, None
        case pd.Series():
            return "series", _values(value), value.index, value.name
        case pd.DataFrame():
            return "frame", [_values(each) for _, each in value.items()], value.index, value.columns
        case pd.api.extensions.ExtensionArray():
            return _spell_extension(value)
    return None


def _values(column: pd.Index | pd.Series) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _spell_extension(values: Any) -> Spelt:
    dtype = values.dtype
    match dtype:
        case pd.CategoricalDtype():
            return "categorical", values.codes, dtype.categories, bool(dtype.ordered)
        case pd.DatetimeTZDtype():
            return "zoned-times", values.tz_convert(None).to_numpy(), dtype.tz
        case pd.PeriodDtype():
            return "periods", values.asi8, values.freq
        case pd.IntervalDtype():
            return "intervals", values.left, values.right, values.closed
        case pd.SparseDtype():
            return "sparse-column", values.to_dense(), dtype.fill_value
        case pd.StringDtype():
            gap = "NA" if dtype.na_value is pd.NA else "NaN"
            return "text", values.to_numpy(object, na_value=None), dtype.storage, gap
        case pd.ArrowDtype():
            import pyarrow

            schema = pyarrow.schema([("", dtype.pyarrow_dtype)]).serialize().to_pybytes()
            return "arrow", values.__arrow_array__().to_pylist(), schema
    if isinstance(
        values, pd.arrays.IntegerArray | pd.arrays.FloatingArray | pd.arrays.BooleanArray
    ):
        return "nullable", values.to_numpy(dtype.numpy_dtype, na_value=dtype.type(0)), values.isna()
    return "column", np.asarray(values)


def _spell_time(value: Any) -> Spelt | None:
    if value is pd.NaT:
        return ("NaT",)
    match value:
        case pd.Timestamp():
            return "timestamp", value.to_datetime64(), value.tz
        case pd.Timedelta():
            return "timedelta", value.to_timedelta64()
        case pd.Period():
            return "period", value.ordinal, value.freq
        case pd.offsets.BaseOffset():
            options = {key: each for key, each in value.kwds.items() if key != "calendar"}
            return "frequency", type(value).__name__, value.n, value.normalize, options
        case dt.datetime():
            moment = value.astimezone(dt.timezone.utc) if value.tzinfo else value
            return "datetime", moment.isoformat(), value.tzinfo
        case dt.date():
            return "date", value.isoformat()
        case dt.time():
            return "time", value.isoformat()
        case dt.timedelta():
            return "duration", value.days, value.seconds, value.microseconds
        case dt.tzinfo():
            return _spell_zone(value)
    return None


def _spell_zone(zone: dt.tzinfo) -> Spelt:
    """By its name if it has one, whichever library made it, and else by its offset."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return "zone", name
    if from_file := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?([A-Z].*)'\)", repr(zone)):
        return "zone", from_file[1]
    return "offset", (zone.utcoffset(None) or dt.timedelta()).total_seconds()


def _spell_scalar(value: Any) -> Spelt | None:
    if value is pd.NA:
        return ("NA",)
    match value:
        case pd.Interval():
            return "interval", value.left, value.right, value.closed
        case np.generic():
            return "scalar", np.asarray(value)
        case np.dtype() if not value.names:
            return "dtype", value.str
        case Decimal() | Fraction() | UUID():
            return type(value).__name__.lower(), str(value)
        case complex():
            return "complex", value.real, value.imag
        case range() | slice():
            return type(value).__name__, value.start, value.stop, value.step
    return None


def _dtype_of(values: Any) -> Any:
    """Stated, so that pandas infers no type for objects."""
    return values.dtype if values.dtype == object else None


def _index(values: Any, name: Any, frequency: Any) -> pd.Index:
    index = pd.Index(values, _dtype_of(values), name=name, tupleize_cols=False)
    if frequency is not None:
        # Whether a day has 24 hours in a zone depends on the version of pandas.
        with suppress(ValueError):
            index.freq = frequency
    return index


def _series(values: Any, index: pd.Index | None = None, name: Any = None) -> pd.Series:
    return pd.Series(values, index, _dtype_of(values), name)


def _frame(columns: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_series, columns))), pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(names, axis=1)


def _text(values: Array, storage: str, gap: str) -> Any:
    """Text in its own dtype, or as objects where pandas lacks that."""
    options = {} if gap == "NA" else {"na_value": np.nan}
    for each in (storage, "python"):
        with suppress(ImportError, TypeError, ValueError):
            return pd.array(values, pd.StringDtype(each, **options))
    return np.where(pd.isna(values), np.nan, values)


def _arrow(values: list[Any], schema: bytes) -> Any:
    try:
        import pyarrow
    except ImportError:
        return np.fromiter(values, object, len(values))
    kind = pyarrow.ipc.read_schema(pyarrow.py_buffer(schema)).types[0]
    return pd.arrays.ArrowExtensionArray(pyarrow.array(values, kind))


def _nullable(values: Array, gaps: Array) -> Any:
    kinds = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
    return kinds.get(values.dtype.kind, pd.arrays.IntegerArray)(values, gaps)


def _zoned(times: Any, zone: dt.tzinfo | None) -> Any:
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def _datetime(text: str, zone: dt.tzinfo | None) -> dt.datetime:
    moment = dt.datetime.fromisoformat(text)
    return moment if zone is None else moment.astimezone(zone)


def _frequency(kind: str, n: int, normalize: bool, options: dict[str, Any]) -> Any:
    return getattr(pd.offsets, kind, pd.offsets.DateOffset)(n, normalize, **options)


#: For each tag, the function that makes the value from its parts.
READERS: dict[str, Callable[..., Any]] = {
    "range-index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi-index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": _index,
    # Format 1 left an index's type to pandas, and stored a MultiIndex row by row.
    "inferred-index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "stacked-index": pd.MultiIndex.from_arrays,
    "series": _series,
    "frame": _frame,
    "column": np.asarray,
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "zoned-times": lambda times, zone: _zoned(pd.DatetimeIndex(times), zone).array,
    "periods": lambda ordinals, frequency: pd.arrays.PeriodArray(
        ordinals, pd.PeriodDtype(frequency)
    ),
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "sparse-column": lambda values, fill: pd.arrays.SparseArray(values, fill_value=fill),
    "text": _text,
    "arrow": _arrow,
    "nullable": _nullable,
    "NaT": lambda: pd.NaT,
    "timestamp": lambda moment, zone: _zoned(pd.Timestamp(moment), zone),
    "timedelta": pd.Timedelta,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "frequency": _frequency,
    "datetime": _datetime,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "duration": dt.timedelta,
    "zone": lambda name: pd.DatetimeTZDtype(tz=name).tz,
    "offset": lambda seconds: dt.timezone(dt.timedelta(seconds=seconds)),
    "NA": lambda: pd.NA,
    "interval": pd.Interval,
    "scalar": lambda array: array[()],
    "dtype": np.dtype,
    "decimal": Decimal,
    "fraction": Fraction,
    "uuid": UUID,
    "complex": complex,
    "range": range,
    "slice": slice,
}
