"""The table of two-sample covariances."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Variance:
    """A `cov_type`. Each estimator has its own formula, and asks which terms to count."""

    assumptions: str
    fourth_moments: bool = False
    second_order: bool = False


VARIANCES = {
    "many": Variance(
        "allow for many weak instruments. They assume normal errors or even leverages, and"
    ),
    "many-nonnormal": Variance(
        "allow for many weak instruments and for heavy tails. They assume", fourth_moments=True
    ),
    "nonrobust": Variance("assume few, strong instruments, and"),
    "second-order": Variance(
        "count the errors of the exposures' effects but not the bias. They assume",
        second_order=True,
    ),
}
