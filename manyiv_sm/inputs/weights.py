"""The two kinds of weight that a row can have: a precision, and a number of repeats."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.inputs.columns import read_numbers
from manyiv_sm.inputs.panels import missing_rows
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.rows import Chunk

#: Floats count exactly up to here.
_MOST_REPEATS = 2.0**53


@dataclass(frozen=True, eq=False)
class Weights:
    """`weights` and `freq_weights` as floats, NaN where missing. Either may be absent."""

    precisions: Array | None = None
    counts: Array | None = None

    @classmethod
    def read(cls, weights: Any, freq_weights: Any, column: Callable[[Any, str], Any]) -> Weights:
        """`column` turns an argument, given with its name, into a value for each row."""
        precisions, counts = (
            None if values is None else _read(column(values, name), name)
            for name, values in (("weights", weights), ("freq_weights", freq_weights))
        )
        if counts is not None and (fractions := counts[counts % 1 > 0]).size:
            raise IVError(
                f"freq_weights counts repeated rows and must be whole numbers, but one is "
                f"{fractions[0]:.10g}. Pass other weights as weights=."
            )
        if counts is not None and np.nansum(counts) > _MOST_REPEATS:
            raise IVError(f"freq_weights must add up to less than {_MOST_REPEATS:.1g}.")
        return cls(precisions, counts)

    @property
    def given(self) -> dict[str, Array]:
        both = {"weights": self.precisions, "freq_weights": self.counts}
        return {name: values for name, values in both.items() if values is not None}

    def take(self, rows: Array) -> Weights:
        return Weights(*(None if v is None else v[rows] for v in (self.precisions, self.counts)))

    def chunk(self, Y: Array, Z: Matrix, labels: Callable[[str], Any] | None = None) -> Chunk:
        """These rows, weighted."""
        for values in self.given.values():
            Z = Z.times(np.sqrt(values))
        return Chunk(Y, Z, labels, self.counts)


UNWEIGHTED = Weights()


def _read(values: Any, name: str) -> Array:
    weights = read_numbers(values, name).astype(float)
    missing_rows(Matrix.of(weights[:, None]), [name])
    if (weights < 0).any():
        raise IVError(f"{name} must not be negative, but one is {weights[weights < 0][0]:g}.")
    return weights
