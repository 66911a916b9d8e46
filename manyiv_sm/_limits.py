"""Size limits. Each is checked before the memory or the time that it guards is taken."""

from __future__ import annotations

from dataclasses import dataclass, replace

from manyiv_sm._errors import IVError
from manyiv_sm._refusals import Refusal, worded


class TooLargeError(IVError):
    """A limit was met. `fact` is the message without its advice, for a caller with better."""

    fact = ""


@dataclass(frozen=True)
class Limit:
    """The largest size of something, and what to do beyond it."""

    most: int
    unit: str
    advice: str

    def _fact(self, subject: str, size: str) -> str:
        return f"{subject} needs {size} {self.unit}; the limit is {self.most:,}."

    def check(self, size: float, subject: str) -> None:
        """Refuse `subject` if its `size` is beyond the limit."""
        if size > self.most:
            fact = self._fact(subject, f"{min(size, 1e18):,.0f}")
            error = TooLargeError(f"{fact} {self.advice}")
            error.fact = fact
            raise error

    def on(self, subject: str, key: str) -> Guard:
        """The limit on a statistic that a summary shows, whose refusal a result may keep."""
        return Guard(self.most, worded(key, f"{self._fact(subject, '{:,.0f}')} {self.advice}"))


@dataclass(frozen=True)
class Guard:
    """A limit on one subject."""

    most: int
    refusal: Refusal

    def check(self, size: float) -> None:
        if size > self.most:
            raise self.refusal.error(min(size, 1e18))


_ABSORB = "Pass a large set of fixed effects as absorb=, or use fewer columns."
#: That advice, for a user who has taken it.
FEWER_COLUMNS = "Use fewer instruments and controls, or absorb the controls' dummies too."

TERMS = Limit(20_000, "terms", "Use fewer interactions.")
INTERACTION = Limit(8, "categorical factors", "Combine them into one column.")
COLUMNS = Limit(50_000, "columns", _ABSORB)
COLUMNS_BESIDE_EFFECTS = replace(COLUMNS, advice=FEWER_COLUMNS)
ABSORBED_LEVELS = Limit(20_000_000, "levels", "Combine the interaction into one column.")
CELLS = Limit(2**62, "cells, empty ones included", "Combine the interaction into one column.")
CONTRAST_LEVELS = Limit(5_000, "levels in a dense contrast", "Use the default treatment coding.")
# A square matrix of this order takes 1.8 GB.
DENSE_ORDER = Limit(15_000, "columns in one dense cross-product", _ABSORB)
DENSE_ENTRIES = Limit(1_000_000_000, "numbers in memory", "Use fewer columns, or a Dask frame.")
ROBUST_MOMENTS = Limit(
    8_000,
    "robust moments (instruments times variables)",
    "With this many instruments use UJIVE and jackknife_ar_test.",
)
JACKKNIFE_COLUMNS = Limit(
    15_000, "columns, absorbed ones included", "UJIVE and its standard error have no such limit."
)
PAIR_WORK = Limit(
    5_000_000_000_000,
    "operations to sum over pairs of rows",
    "UJIVE and its standard error need no such sum.",
)
_FINER = "Use finer groups or fewer columns."
CLUSTER_COLUMNS = Limit(
    15_000,
    "columns, with the controls counted twice and nested effects not at all",
    "Only the largest absorbed effect can count as nested. Use fewer columns, or LIML.",
)
# At these two, the rotation of the clusters takes 1.2 GB, and the solver 2.6 GB.
CLUSTER_ROTATION = Limit(100_000_000, "numbers to rotate the rows of its groups", _FINER)
CLUSTER_BLOCKS = Limit(40_000_000, "numbers in the blocks of its groups", _FINER)
CLUSTER_WORK = Limit(5_000_000_000_000, "operations", "Use other groups or fewer columns.")
CLUSTER_REGRESSORS = Limit(20, "endogenous regressors", "UJIVE has no such limit.")
STOCK_YOGO = Limit(10, "endogenous regressors", "Read the conditional F statistics.")
#: The most points, units times periods, that a Fourier transform may take.
TIME_GRID = 50_000_000
TIME_PAIRS = Limit(
    1_000_000_000, "pairs of periods", "Count time in longer periods, or use fewer lags."
)

ROBUST_TEST = ROBUST_MOMENTS.on("A robust test", "robust-test-size")
ORTHONORMAL_COLUMNS = DENSE_ENTRIES.on("This statistic", "orthonormal-size")
PAIR_COLUMNS = JACKKNIFE_COLUMNS.on("A sum over pairs of rows", "pair-columns")
JACKKNIFE_TEST_COLUMNS = JACKKNIFE_COLUMNS.on(
    "A jackknife test, which counts controls twice,", "jackknife-test-columns"
)
VARIANCE_WORK = PAIR_WORK.on("This variance", "variance-work")
JACKKNIFE_TEST_WORK = PAIR_WORK.on("The jackknife test", "jackknife-test-work")
