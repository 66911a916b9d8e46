"""The distributions of simulated errors."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array


@dataclass(frozen=True)
class Errors:
    """A law of mean zero and variance one: a family and its degrees of freedom, or a function."""

    family: str
    df: float = math.inf
    function: Callable[[np.random.Generator, tuple[int, ...]], Array] | None = None

    @classmethod
    def of(cls, errors: Any) -> Errors:
        if callable(errors):
            return cls("custom", function=errors)
        if errors == "normal":
            return cls("normal")
        found = re.fullmatch(r"(t|chi2|chi-squared)(?:\((\d+\.?\d*)\))?", str(errors))
        if not found:
            raise IVError(
                "errors must be 'normal', 't', 'chi2', either of those with its degrees of freedom "
                f"as in 't(3)', or a function of (rng, size); not {errors!r}."
            )
        family = "t" if found[1] == "t" else "chi2"
        df = float(found[2] or (5 if family == "t" else 3))
        if df <= 2 * (family == "t"):
            raise IVError(f"errors={errors!r} has no finite, positive variance.")
        return cls(family, df)

    def draw(self, generator: np.random.Generator, size: tuple[int, ...]) -> Array:
        if self.family == "normal":
            return generator.standard_normal(size)
        if self.family == "t":
            return generator.standard_t(self.df, size) * math.sqrt(1 - 2 / self.df)
        if self.function is None:
            return (generator.chisquare(self.df, size) - self.df) / math.sqrt(2 * self.df)
        values = np.asarray(self.function(generator, size), dtype=float)
        if values.shape != size or not np.isfinite(values).all():
            raise IVError(f"errors(rng, size) must return finite numbers of the shape {size}.")
        return values


def wishart_root(generator: np.random.Generator, df: int, reps: int) -> Array:
    """Stacked 2-by-2 matrices R for which R′R is Wishart(df, I), by Bartlett's decomposition."""
    root = np.zeros((reps, 2, 2))
    if df:
        root[:, 0, 0] = np.sqrt(generator.chisquare(df, reps))
        root[:, 0, 1] = generator.standard_normal(reps)
    if df > 1:
        root[:, 1, 1] = np.sqrt(generator.chisquare(df - 1, reps))
    return root
