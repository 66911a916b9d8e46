"""Where the rows of a model stand in the user's data, and that data as it was."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.inputs.columns import (
    column_of,
    from_arrow,
    shared_index,
    unknown_column,
    with_plain_gaps,
)
from manyiv_sm.linalg.sparse_tools import BUFFER

_MOST_COPIED = 400_000
_WATCHED_ROWS = 256
_LANES = 509
ADDED_LATER = " A column added after the model was built is not seen"


class Witness:
    """Enough of a frame to tell that a column has changed, at less cost than a copy.

    A few rows show any change to a whole column or to the order of the rows. Up to four million
    values, checksums and copies of the columns that are not numbers show single edits too.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        self._step = len(frame) // _WATCHED_ROWS + 1
        self._rows = frame.iloc[:: self._step].copy()
        whole = frame.items() if frame.size <= BUFFER else ()
        self._digests = {name: _digest(column) for name, column in whole}

    def agrees(self, column: pd.Series) -> bool:
        if not column.iloc[:: self._step].equals(self._rows[column.name]):
            return False
        if (digest := self._digests.get(column.name)) is None:
            return True
        return digest.equals(column) if isinstance(digest, pd.Series) else digest == _digest(column)


def _same_values(first: pd.Series, second: pd.Series) -> bool:
    kind = first.dtype if first.dtype == second.dtype else object
    return first.astype(kind).array.equals(second.astype(kind).array)


def _digest(column: pd.Series) -> bytes | pd.Series:
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind not in "biufmM":
        return column.copy()
    bits = column.to_numpy().view(f"u{min(column.dtype.itemsize, 8)}")
    body = len(bits) - len(bits) % _LANES
    return bits[:body].reshape(-1, _LANES).sum(axis=0).tobytes() + bits[body:].tobytes()


@dataclass(frozen=True, eq=False)
class RowSource:
    """Where the rows of a model stand in the data as given.

    Attributes
    ----------
    n_given : int
        The number of rows given.
    kept : ndarray or None
        The positions of those in use, or None for all.
    index : Index or None
        The labels of the rows given.
    frame : DataFrame or None
        The frame, from which a covariance may take its clusters.
    witness : Witness or None
        What shows later edits, if the frame is too large to copy.
    groups : ndarray or None
        The code of each given row's cluster, in a model that leaves clusters out.
    """

    n_given: int
    kept: Array | None = None
    index: pd.Index | None = None
    frame: pd.DataFrame | None = None
    witness: Witness | None = None
    groups: Array | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame, kept: Array | None) -> RowSource:
        """The rows of a frame as it is now, whatever the user does to it later."""
        if frame.size <= _MOST_COPIED:
            return cls(len(frame), kept, frame.index, frame.copy())
        return cls(len(frame), kept, frame.index, frame, Witness(frame))

    def without_rows(self) -> RowSource:
        return RowSource(self.n_given)

    def column(self, column: str, name: str) -> pd.Series:
        """The column or index level that the argument `name` asks for, with all the rows given."""
        if self.frame is None:
            if self.index is not None and column in self.index.names:
                return pd.Series(self.index.get_level_values(column), self.index)
            raise IVError(
                f"{name}='{column}' names a column, but this model holds no frame. "
                "Pass the values themselves."
            )
        if column not in self.frame.columns:
            raise IVError(
                f"{unknown_column(column, self.frame.columns)}{ADDED_LATER}: pass its values."
            )
        values = column_of(self.frame, column)
        if self.witness is not None and not self.witness.agrees(values):
            raise IVError(
                f"'{column}' was overwritten after the model was built, and data of this size are "
                "read in place. Build the model again, or pass the values themselves."
            )
        return values

    @property
    def labels(self) -> pd.Index | None:
        return self.index if self.index is None or self.kept is None else self.index[self.kept]

    def positions(self, among_kept: Array) -> Array:
        """Positions in the data as given, from positions among the rows in use."""
        return among_kept if self.kept is None else self.kept[among_kept]

    def shared_rows(self, other: RowSource, columns: Collection[str]) -> int:
        """How many rows in use have a label in both frames, if all agree in all the `columns`."""
        if self.frame is None or other.frame is None or self.labels is None or other.labels is None:
            return 0
        if not all(
            name in frame.columns for name in columns for frame in (self.frame, other.frame)
        ):
            return 0
        if self.labels.nlevels != other.labels.nlevels:
            return 0
        ours, theirs = (np.flatnonzero(~each.duplicated()) for each in (self.labels, other.labels))
        places = other.labels[theirs].get_indexer(self.labels[ours])
        rows = self.positions(ours[places >= 0]), other.positions(theirs[places[places >= 0]])
        pairs = (
            (self.frame[name].iloc[rows[0][some]], other.frame[name].iloc[rows[1][some]])
            for some in (slice(10), slice(None))
            for name in columns
        )
        return len(rows[0]) * all(_same_values(*pair) for pair in pairs)

    def keeping(self, among_kept: Array | None) -> RowSource:
        return self if among_kept is None else replace(self, kept=self.positions(among_kept))

    def in_given_rows(self, values: Array, fill: float) -> Array:
        """Values of the rows in use, spread over the rows given."""
        if self.kept is None:
            return values
        spread = np.full(self.n_given, fill)
        spread[self.kept] = values
        return spread

    def aligned(self, values: Any, name: str) -> pd.Series:
        """A column name or a value for each row, cut down to the rows in use."""
        if isinstance(values, str):
            values = self.column(values, name)
        converted = from_arrow(values)
        by_label = converted is values and isinstance(values, pd.Series | pd.DataFrame)
        if np.ndim(converted) == 2 and np.shape(converted)[1] == 1:
            converted = pd.DataFrame(converted).iloc[:, 0]
        if np.ndim(converted) != 1:
            raise IVError(f"{name} must be one-dimensional, with one value for each row.")
        column = with_plain_gaps(pd.Series(converted))
        n_kept = self.n_given if self.kept is None else len(self.kept)
        if len(column) not in (self.n_given, n_kept):
            raise IVError(f"{name} has {len(column):,} values for {self.n_given:,} rows.")
        index = self.index if len(column) == self.n_given else self.labels
        if by_label and index is not None:
            shared_index({"the data": pd.DataFrame(index=index), name: column})
        return column if len(column) == n_kept else column.iloc[self.kept]
