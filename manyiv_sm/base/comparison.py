"""Several estimators of the endogenous coefficients, side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._typing import Array

#: For each estimator: β, a covariance that ends with β's, and further columns.
Entries = Mapping[str, tuple[Array, Array, Mapping[str, Any]]]


def comparison_table(entries: Entries, names: Sequence[str], critical: float) -> pd.DataFrame:
    """A row for each estimator and coefficient, indexed by estimator."""
    rows = []
    for estimator, (betas, covariance, more) in entries.items():
        with np.errstate(invalid="ignore"):
            errors = np.sqrt(covariance.diagonal()[-len(names) :])
        for name, beta, error in zip(names, betas, errors, strict=True):
            row = {"estimator": estimator, "param": name, "estimate": beta, "std_err": error}
            rows.append(
                row | {"lower": beta - critical * error, "upper": beta + critical * error, **more}
            )
    return pd.DataFrame(rows).set_index("estimator")
