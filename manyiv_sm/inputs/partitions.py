"""Rows that lie in the partitions of a Dask frame.

Work goes to the caller's client, or to Dask's local scheduler if there is none. Nothing is
persisted: each pass reads the partitions again, so a lost worker costs only time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

from manyiv_sm._errors import NoRowsError
from manyiv_sm.linalg.rows import added

_FAN_IN = 4


@dataclass(frozen=True, eq=False)
class Partitioned:
    """Some columns of a Dask frame, and the functions that make a chunk of each partition."""

    frame: Any
    columns: Sequence[Any]
    steps: tuple[Callable[[Any], Any], ...] = ()

    def apply(self, function: Callable[[Any], Any]) -> Partitioned:
        return replace(self, steps=(*self.steps, function))

    def reading(self, columns: Sequence[Any]) -> Partitioned:
        """The same rows, with further columns read along."""
        return replace(self, columns=[*self.columns, *columns])

    def collect(self, function: Callable[[Any], Any]) -> list[Any]:
        import dask

        return list(dask.compute(*self._tasks(function)))

    def total(self, function: Callable[[Any], Any]) -> Any:
        import dask

        # A fixed tree: rounding grows with its depth only, and is the same in every run.
        tasks = self._tasks(function)
        while len(tasks) > 1:
            groups = [tasks[start : start + _FAN_IN] for start in range(0, len(tasks), _FAN_IN)]
            tasks = [dask.delayed(_sum, pure=False)(*group) for group in groups]
        return tasks[0].compute()

    def whole(self, purpose: str) -> Any:
        raise NoRowsError(
            f"{purpose} needs all the rows in memory, but the data are a Dask frame. "
            "Call data.compute() first, or use a k-class estimator such as LIML and its summaries."
        )

    def _tasks(self, function: Callable[[Any], Any]) -> list[Any]:
        import dask

        # One node of the graph holds the steps, so that they are sent once, not per partition.
        steps = dask.delayed(_Steps((*self.steps, function)), pure=False, traverse=False)
        # In the frame's own order, selecting copies nothing.
        wanted = set(self.columns)
        partitions = self.frame[
            [name for name in self.frame.columns if name in wanted]
        ].to_delayed()
        return [dask.delayed(_Steps.run, pure=False)(steps, part) for part in partitions]


class _Steps:
    """Functions to apply in turn, wrapped so that Dask does not look inside."""

    def __init__(self, functions: Sequence[Callable[[Any], Any]]) -> None:
        self.functions = functions

    def run(self, partition: Any) -> Any:
        return reduce(lambda value, function: function(value), self.functions, partition)


def _sum(*summaries: Any) -> Any:
    return reduce(added, summaries)
