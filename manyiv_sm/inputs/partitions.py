"""Rows that lie in the partitions of a Dask frame.

Work goes to the caller's client, or to Dask's local scheduler if there is none. Nothing is
persisted: each pass reads the partitions again, so a lost worker costs only time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, NoRowsError
from manyiv_sm.linalg.rows import added

_FAN_IN = 4


@dataclass(frozen=True, eq=False)
class Partitioned:
    """Some columns of a Dask frame, and the functions that make a chunk of each partition."""

    frame: Any
    columns: Sequence[Any]
    steps: tuple[Callable[[Any], Any], ...] = ()
    #: Columns that only some passes read.
    extra: Sequence[Any] = ()
    #: The checksum that each set of columns had in the first pass to read it.
    checksums: dict[frozenset[Any], int] = field(default_factory=dict)

    def apply(self, function: Callable[[Any], Any]) -> Partitioned:
        return replace(self, steps=(*self.steps, function))

    def reading(self, columns: Sequence[Any]) -> Partitioned:
        """The same rows, with further columns read along."""
        return replace(self, extra=[*self.extra, *columns])

    def collect(self, function: Callable[[Any], Any]) -> list[Any]:
        return self.total(partial(_listed, function))

    def total(self, function: Callable[[Any], Any]) -> Any:
        try:
            return self._pass((*self.steps, function))
        except Exception:
            # Rows that change between passes break them in many ways. If so, that is the cause.
            if self.checksums:
                self._pass((len,))
            raise

    def _pass(self, functions: Sequence[Callable[[Any], Any]]) -> Any:
        import dask

        sets = list(
            dict.fromkeys([frozenset(self.columns), frozenset([*self.columns, *self.extra])])
        )
        # One node of the graph holds the steps, so that they are sent once, not per partition.
        steps = dask.delayed(_Steps(functions, sets), pure=False, traverse=False)
        # In the frame's own order, selecting copies nothing.
        partitions = self.frame[[name for name in self.frame.columns if name in sets[-1]]]
        tasks = [dask.delayed(_Steps.run, pure=False)(steps, p) for p in partitions.to_delayed()]
        # A fixed tree: rounding grows with its depth only, and is the same in every run.
        while len(tasks) > 1:
            groups = [tasks[start : start + _FAN_IN] for start in range(0, len(tasks), _FAN_IN)]
            tasks = [dask.delayed(_sum, pure=False)(*group) for group in groups]
        value, *checksums = tasks[0].compute()
        for columns, checksum in zip(sets, checksums, strict=True):
            if self.checksums.setdefault(columns, checksum) != checksum:
                raise IVError(
                    "The Dask frame gave other rows or values than in an earlier pass: it is made "
                    "with random numbers, or its files have changed. Call .persist() on it, and "
                    "build the model again."
                )
        return value

    def whole(self, purpose: str) -> Any:
        raise NoRowsError(
            f"{purpose} needs all the rows in memory, but the data are a Dask frame. "
            "Call data.compute() first, or use a k-class estimator such as LIML and its summaries."
        )


class _Steps:
    """Functions to apply in turn, wrapped so that Dask does not look inside."""

    def __init__(
        self, functions: Sequence[Callable[[Any], Any]], sets: Sequence[frozenset[Any]]
    ) -> None:
        self.functions, self.sets = functions, sets

    def run(self, partition: pd.DataFrame) -> tuple[Any, ...]:
        value = reduce(lambda value, function: function(value), self.functions, partition)
        return value, *(_checksum(partition, columns) for columns in self.sets)


def _checksum(partition: pd.DataFrame, columns: frozenset[Any]) -> int:
    """A sum over the rows, so their order is free. It ignores the last digits of a float."""
    rows = np.ones(len(partition), np.uint32)
    for name, column in partition.items():
        if name not in columns:
            continue
        rows *= np.uint32(0x9E3779B1)
        if not isinstance(column.dtype, np.dtype) or column.dtype.kind not in "biuf":
            rows += pd.util.hash_pandas_object(column, index=False).to_numpy().astype(np.uint32)
        elif column.dtype.kind == "f":
            with np.errstate(over="ignore"):
                rows += column.to_numpy().astype(np.float32).view(np.uint32)
        else:
            rows += column.to_numpy().astype(np.uint32)
    return int((rows ^ (rows >> 15)).sum(dtype=np.uint64))


def _listed(function: Callable[[Any], Any], chunk: Any) -> list[Any]:
    return [function(chunk)]


def _sum(*summaries: Any) -> Any:
    return reduce(added, summaries)
