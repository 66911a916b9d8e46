"""Type aliases."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: A scipy.sparse array. scipy ships no annotations.
Sparse: TypeAlias = Any
#: A number for one fit, or an array with one entry for each replication of a simulation.
Batch: TypeAlias = Any
#: Yields the items of a sequence, perhaps with a progress bar under the given label.
Progress: TypeAlias = Callable[[Sequence[Any], str], Iterable[Any]]


def quietly(items: Sequence[Any], label: str) -> Iterable[Any]:
    """The progress of work that nobody watches."""
    return items
