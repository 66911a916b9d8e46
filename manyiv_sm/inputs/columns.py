"""Columns of every type that frames hold, read as numbers or as categories."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.inputs.labels import refuse_numbers_as_text

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal"}
_TIME_KINDS = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"}
_FEW_ROWS = 1_000


@dataclass(frozen=True, eq=False)
class Categories:
    """A categorical column.

    Attributes
    ----------
    codes : ndarray
        The place of each row's level, or -1 where it is missing.
    declared : bool
        False if the column was merely text, which may hide numbers.
    contrast : object
        The coding that a formula asked for.
    fixed : bool
        Whether a formula listed the levels.
    """

    codes: Array
    levels: list[Any]
    declared: bool = True
    contrast: Any = None
    fixed: bool = False

    def codes_among(self, levels: Sequence[Any], name: str) -> Array:
        """The codes under another list of levels, which must hold all those that occur."""
        if self.levels == levels:
            return self.codes
        place = {level: j for j, level in enumerate(levels)}
        codes = np.array([place.get(level, -2) for level in self.levels] + [-1])[self.codes]
        if (codes == -2).any():
            unknown = self.levels[self.codes[codes == -2][0]]
            raise IVError(f"'{name}' has the level {unknown!r}, which is not among the model's.")
        return codes

    def without(self, levels: Collection[Any]) -> Categories:
        """The same column, with gaps in place of some levels."""
        if not (gone := set(levels)):
            return self
        codes = np.array([-1 if v in gone else j for j, v in enumerate(self.levels)] + [-1])
        return replace(self, codes=codes[self.codes])


def is_partitioned(data: Any) -> bool:
    """Whether `data` is a Dask collection."""
    return hasattr(data, "__dask_graph__")


def from_arrow(data: Any) -> Any:
    """A polars or pyarrow table or column as pandas. Anything else is returned as it is."""
    library = type(data).__module__.split(".")[0]
    if library == "polars":
        if not hasattr(data, "to_pandas"):
            raise IVError("A lazy polars frame cannot be used. Call .collect() first.")
        if any("\0" in name for name in getattr(data, "columns", ())):
            raise IVError("The names of the columns hold NUL bytes. Read the file as UTF-16.")
        try:
            return data.to_pandas(use_pyarrow_extension_array=True)
        except ImportError as error:
            raise IVError("Reading polars data needs pyarrow. Install it.") from error
    if library == "pyarrow":
        return data.to_pandas(types_mapper=pd.ArrowDtype)
    return data


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas frame that shares the user's columns. Named levels of its index are columns too."""
    data = from_arrow(data)
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
        for j, level in enumerate(frame.index.names):
            if isinstance(level, str) and level not in frame.columns:
                frame[level] = frame.index.get_level_values(j)
        return frame
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        if isinstance(data, Mapping):
            shared_index({f"{name}[{key!r}]": value for key, value in data.items()})
        try:
            return pd.DataFrame(data)
        except (ValueError, TypeError) as error:
            raise IVError(f"{name} cannot be read as a table: {error}") from error
    raise IVError(
        f"{name} must be a pandas, polars or pyarrow table, or a dict of columns, "
        f"not {type(data).__name__}."
    )


def column_of(frame: pd.DataFrame, name: Any) -> pd.Series:
    """One column, or an error that offers the nearest name."""
    if name not in frame.columns:
        raise unknown_column(name, frame.columns)
    column = frame[name]
    if column.ndim != 1:
        raise IVError(f"The data have several columns named '{name}'. Rename all but one.")
    return column


def unknown_column(name: Any, columns: Iterable[Any]) -> IVError:
    """The error for a name that the data lack."""
    known = {str(column).lower(): column for column in columns}
    for separator in ";\t|,":
        if any(separator in each and str(name).lower() in each.split(separator) for each in known):
            hint = f"They look like one column: read the file with the separator {separator!r}."
            return IVError(f"The data have no column '{name}'. {hint}")
    nearest = difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
    hint = f" Did you mean '{known[nearest[0]]}'?" if nearest else ""
    return IVError(f"The data have no column '{name}'.{hint}")


def shared_index(inputs: Mapping[str, Any]) -> pd.Index | None:
    """The index of the pandas inputs, which must all have the same."""
    indexed = [(k, v.index) for k, v in inputs.items() if isinstance(v, pd.Series | pd.DataFrame)]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise IVError(
                f"The index of {name} differs from that of {indexed[0][0]}, so their rows may not "
                "match. Align them, or pass arrays to match by position."
            )
    return indexed[0][1] if indexed else None


def sorted_levels(levels: Iterable[Any]) -> list[Any]:
    """Sort, with numbers before text where they are mixed."""
    levels = list(levels)
    try:
        return sorted(levels)
    except TypeError:
        numeric = sorted(v for v in levels if isinstance(v, numbers.Real))
        return numeric + sorted((v for v in levels if not isinstance(v, numbers.Real)), key=str)


def _kind(column: pd.Series) -> str:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "categorical"
    if isinstance(column.dtype, pd.ArrowDtype):
        if hasattr(column.dtype.pyarrow_dtype, "index_type"):
            return "categorical"
        if column.dtype.kind == "O":
            return _kind(column.astype(object))
    kinds = {"b": "boolean", "i": "integer", "u": "integer", "f": "floating", "c": "complex"}
    kinds |= {"M": "datetime", "m": "timedelta", "U": "string"}
    return kinds.get(column.dtype.kind) or pd.api.types.infer_dtype(column, skipna=True)


def _floats(column: pd.Series) -> Array:
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column.to_numpy()
    if column.dtype.kind == "O":
        column = column.astype(object)
        return column.where(column.notna(), np.nan).to_numpy(dtype=float)
    return column.to_numpy(dtype=float, na_value=np.nan)


def with_plain_gaps(column: pd.Series) -> pd.Series:
    """A column in which NaN is missing. To polars and Arrow it is one more number."""
    if column.dtype.kind != "f" or column.dtype in (np.float32, np.float64):
        return column
    return pd.Series(_floats(column).astype(float), column.index, name=column.name)


def read_categories(values: Any, declared: bool = True) -> Categories:
    """Read any column as categories: sorted, unless it has an order of its own."""
    column = values if isinstance(values, pd.Series) else pd.Series(values)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Categories(column.cat.codes.to_numpy(np.intp), column.cat.categories.tolist())
    if isinstance(column.dtype, pd.ArrowDtype) and _kind(column) == "categorical":
        ordered = column.dtype.pyarrow_dtype.ordered
        column = column.array.__arrow_array__().to_pandas()
        return read_categories(column if ordered else column.astype(object))
    if column.dtype == np.int64 and len(column) > _FEW_ROWS:
        numbers = column.to_numpy()
        if int(numbers.max()) - (least := int(numbers.min())) < len(numbers):
            # Years and identifiers in a narrow range are counted, which is faster than hashing.
            codes = numbers - least
            present = np.bincount(codes) > 0
            codes = codes if present.all() else (np.cumsum(present) - 1)[codes]
            return Categories(codes, (least + np.flatnonzero(present)).tolist(), declared)
    codes, found = with_plain_gaps(column).factorize()
    levels = [level.item() if isinstance(level, np.generic) else level for level in found.tolist()]
    ordered = sorted_levels(levels)
    return Categories(Categories(codes, levels).codes_among(ordered, ""), ordered, declared)


def read_column(values: Any, name: str) -> Array | Categories:
    """Read a column as patsy would class it: numbers with NaN where missing, or categories."""
    column = values if isinstance(values, pd.Series) else pd.Series(values)
    kind = _kind(column)
    if kind in _NUMBER_KINDS:
        return _floats(column)
    if kind in _TIME_KINDS or kind == "complex":
        raise IVError(
            f"'{name}' holds {kind} values. Convert it to real numbers, "
            "or wrap it in C() for one dummy a value."
        )
    categories = read_categories(column, declared=kind in ("boolean", "categorical"))
    if kind == "boolean":
        return Categories(categories.codes_among([False, True], name), [False, True])
    if len({isinstance(level, str) for level in categories.levels}) > 1:
        # Stata's partly labelled numbers arrive as categories of both kinds.
        return Categories(categories.codes, categories.levels, declared=False)
    return categories


def read_numbers(values: Any, name: str) -> Array:
    """Read a column that must be numeric. Booleans count as 0 and 1."""
    return as_numbers(read_column(values, name), name)


def as_numbers(column: Array | Categories, name: str) -> Array:
    """The values of a numeric or boolean column."""
    if not isinstance(column, Categories):
        return column
    if all(isinstance(level, bool) for level in column.levels):
        return np.array([*column.levels, np.nan], dtype=float)[column.codes]
    refuse_numbers_as_text(name, column.levels)
    raise IVError(
        f"'{name}' must be numeric here, but it holds categories such as {column.levels[0]!r}. "
        "Convert it to numbers (for Stata files, read with convert_categoricals=False)."
    )


def widened(column: pd.Series) -> pd.Series:
    """A column fit for arithmetic: narrow integers would overflow, as in ``age**2``."""
    kind = _kind(column)
    if kind == "categorical" and not isinstance(column.dtype, pd.CategoricalDtype):
        found = read_categories(column)
        values = pd.Categorical.from_codes(found.codes, found.levels)
        return pd.Series(values, index=column.index, name=column.name)
    if kind == "boolean":
        return column.astype("boolean" if column.hasnans else bool)
    if kind not in _NUMBER_KINDS:
        return column
    if kind == "integer":
        present = column.dropna() if column.hasnans else column
        low, high = (int(present.min()), int(present.max())) if len(present) else (0, 0)
        # With gaps they become floats, unless that would merge identifiers.
        if not column.hasnans or max(-low, high) > 2**53:
            for dtype, fits in (
                ("Int64", low >= -(2**63) and high < 2**63),
                ("UInt64", low >= 0 and high < 2**64),
            ):
                if fits:
                    return column.astype(dtype if column.hasnans else dtype.lower())
    return pd.Series(_floats(column).astype(float, copy=False), column.index, name=column.name)
