"""The rows of a model, whether they lie in memory or in partitions.

Every pass over the data is a function of one chunk whose small results are added up, so
the same code serves both.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from manyiv_sm._errors import IVError, NoRowsError
from manyiv_sm._typing import Array
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.sparse_tools import BUFFER

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
U = TypeVar("U")

_WATCHED_ROWS = 64


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some rows of a model.

    Attributes
    ----------
    Y : ndarray
        The outcome, then the endogenous regressors, unweighted.
    Z : Matrix
        Absorbed effects, controls and instruments. Its scale is the root of the weights.
    labels : callable or None
        In a partition, gives the values of a column of the frame for these rows.
    counts : ndarray or None
        How many equal rows each stands for. The scale of Z includes their root.
    """

    Y: Array
    Z: Matrix
    labels: Callable[[str], Any] | None = None
    counts: Array | None = None

    @property
    def nobs(self) -> int:
        return self.Z.n_rows if self.counts is None else int(self.counts.sum())

    @property
    def single_scale(self) -> Array | None:
        """The scale of one repeat of each row."""
        scale = self.Z.scale
        return scale if scale is None or self.counts is None else scale / np.sqrt(self.counts)

    def take(self, rows: Array) -> Chunk:
        """Some rows of a chunk in memory."""
        counts = None if self.counts is None else self.counts[rows]
        return Chunk(self.Y[rows], self.Z.take(rows), counts=counts)

    @property
    def weighted_Y(self) -> Array:
        return self.Y if self.Z.scale is None else self.Y * self.Z.scale[:, None]


class Rows(Protocol[T_co]):
    """A sequence of chunks."""

    def apply(self, function: Callable[[T_co], U]) -> Rows[U]:
        """The rows with each chunk transformed."""

    def reading(self, columns: Sequence[Any]) -> Rows[T_co]:
        """The same rows, with further columns of the frame at hand for `Chunk.labels`."""

    def collect(self, function: Callable[[T_co], U]) -> list[U]:
        """One pass: the function's value for each chunk, in order."""

    def total(self, function: Callable[[T_co], Any]) -> Any:
        """One pass: the sum of the function's values, which are arrays or tuples of them."""

    def whole(self, purpose: str) -> T_co:
        """All rows as one chunk, or an error that says that `purpose` needs them in memory."""


@dataclass(frozen=True)
class InMemory(Rows[T]):
    """Rows that form one chunk. `verify`, if given, is called before each use of them."""

    chunk: T
    verify: Callable[[], None] | None = None

    def apply(self, function: Callable[[T], U]) -> Rows[U]:
        return InMemory(self.total(function), self.verify)

    def reading(self, columns: Sequence[Any]) -> Rows[T]:
        return self

    def collect(self, function: Callable[[T], U]) -> list[U]:
        return [self.total(function)]

    def total(self, function: Callable[[T], Any]) -> Any:
        return function(self.whole("This"))

    def whole(self, purpose: str) -> T:
        if self.verify is not None:
            self.verify()
        return self.chunk


def watched(rows: Rows[Chunk]) -> Rows[Chunk]:
    """The same rows, refused once the user is seen to have overwritten them.

    Large dense columns are views of the user's memory. Comparing a few rows costs nothing, and
    shows any change to a whole column or to the order of the rows.
    """
    if not isinstance(rows, InMemory) or rows.verify is not None:
        return rows
    Z = rows.chunk.Z
    if Z.n_rows * len(Z.dense_at) <= BUFFER:
        return rows
    views = [panel[:: Z.n_rows // _WATCHED_ROWS + 1] for panel in Z.panels]
    snapshots = [view.copy() for view in views]

    def verify() -> None:
        if not all(map(np.array_equal, views, snapshots)):
            raise IVError(
                "The controls or instruments were overwritten after the model was built, and data "
                "of this size are read in place. Build the model again, or from a copy."
            )

    return InMemory(rows.chunk, verify)


class Removed:
    """Stands where rows have been removed, and says so when they are asked for."""

    def apply(self, function: Any) -> Any:
        return self.whole("This")

    reading = collect = total = apply

    def whole(self, purpose: str) -> Any:
        raise NoRowsError(lacking_rows(purpose))


def lacking_rows(purpose: str) -> str:
    """The wording of that refusal."""
    return (
        f"{purpose} needs the rows of the data, which this result no longer has: they were "
        "removed, or left in their partitions when it was saved. Fit the model again."
    )


def added(first: Any, second: Any) -> Any:
    """Add two summaries, tuples element by element."""
    if isinstance(first, tuple):
        return tuple(added(a, b) for a, b in zip(first, second, strict=True))
    return first + second
