"""Running replications in batches of bounded size, and summing them up."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import check_count
from manyiv_sm._typing import Array
from manyiv_sm.report.progress import progress as with_progress

_NUMBERS_AT_ONCE = 1_000_000
_MOST_AT_ONCE = 10_000


def generator_of(seed: Any, stream: int = 0) -> np.random.Generator:
    """One of several independent generators of a seed."""
    return np.random.default_rng([check_count("seed", seed), stream])


def run(
    batch: Callable[[np.random.Generator, int], Mapping[str, Array]],
    numbers_each: int,
    reps: int,
    seed: int,
    progress: bool | None,
) -> pd.DataFrame:
    """`reps` replications, of which each takes about `numbers_each` numbers while it runs."""
    reps, generator = check_count("reps", reps, 1), generator_of(seed)
    size = int(np.clip(_NUMBERS_AT_ONCE // numbers_each, 1, _MOST_AT_ONCE))
    sizes = [min(size, reps - start) for start in range(0, reps, size)]
    parts = [batch(generator, count) for count in with_progress(sizes, "Replications", progress)]
    return pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def bias_table(estimates: pd.DataFrame, beta: float) -> pd.DataFrame:
    """The median bias, the median absolute error, and the interquartile range as a deviation."""
    errors = estimates - beta
    spread = (errors.quantile(0.75) - errors.quantile(0.25)) / 1.3489795003921634
    return pd.DataFrame(
        {"median_bias": errors.median(), "median_error": errors.abs().median(), "spread": spread}
    )
