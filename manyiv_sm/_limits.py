"""Size limits. Each is checked before the memory or the time that it guards is taken."""

from __future__ import annotations

from dataclasses import dataclass

from manyiv_sm._errors import IVError


@dataclass(frozen=True)
class Limit:
    """The largest size of something, and what to do beyond it."""

    most: int
    unit: str
    advice: str

    def check(self, size: float, subject: str) -> None:
        """Refuse `subject` if its `size` is beyond the limit."""
        if size > self.most:
            raise IVError(
                f"{subject} needs {min(size, 1e18):,.0f} {self.unit}; "
                f"the limit is {self.most:,}. {self.advice}"
            )


_ABSORB = "Pass a large set of fixed effects as absorb=, or use fewer columns."

TERMS = Limit(20_000, "terms", "Use fewer interactions.")
INTERACTION = Limit(8, "categorical factors", "Combine them into one column.")
COLUMNS = Limit(50_000, "columns", _ABSORB)
ABSORBED_LEVELS = Limit(20_000_000, "levels", "Combine the interaction into one column.")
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
