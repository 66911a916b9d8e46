"""The correlations between the errors of summary statistics, checked and aligned by label."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, check_number, listing
from manyiv_sm._typing import Array
from manyiv_sm.inputs.arrays import read_table
from manyiv_sm.inputs.columns import from_arrow


def between_traits(
    exposure_corr: Any, outcome_corr: Any, exposures: list[str], named: bool
) -> Array:
    """The correlations of a variant's errors: the outcome's, then each exposure's."""
    count, between = len(exposures), np.eye(len(exposures) + 1)
    if exposure_corr is not None:
        labels = pd.Index(exposures) if named else None
        between[1:, 1:] = correlations(exposure_corr, "exposure_corr", labels, np.ones(count, bool))
    if outcome_corr is None:
        return between
    values = from_arrow(outcome_corr)
    by_label = (
        isinstance(values, pd.Series) and named and not isinstance(values.index, pd.RangeIndex)
    )
    if by_label or isinstance(values, Mapping):
        values = {str(label): value for label, value in values.items()}
        if lacking := [name for name in exposures if name not in values]:
            raise IVError(f"outcome_corr has no value labelled {listing(lacking)}.")
        values = [values[name] for name in exposures]
    if np.shape(values) not in ((), (count,)):
        raise IVError(f"outcome_corr must be a number, or one for each of {listing(exposures)}.")
    between[0, 1:] = between[1:, 0] = [
        check_number("outcome_corr", v) for v in np.ravel(values).tolist()
    ]
    if np.linalg.eigvalsh(between)[0] < 1e-8:
        raise IVError(
            "outcome_corr must lie between -1 and 1, and with exposure_corr make a positive "
            "definite matrix."
        )
    return between


def correlations(matrix: Any, name: str, labels: pd.Index | None, keep: Array) -> Array:
    """A correlation matrix for the rows in use: by label where both have labels, else by place."""
    converted = from_arrow(matrix)
    if converted is not matrix and converted.shape[0] == converted.shape[1]:
        converted = converted.set_axis(converted.columns)
    if isinstance(converted, pd.DataFrame) and labels is not None:
        for axis in (converted.index, converted.columns):
            if not axis.is_unique:
                raise IVError(f"{name} repeats the labels {listing(axis[axis.duplicated()])}.")
            if len(lacking := labels[~labels.isin(axis)]):
                raise IVError(f"{name} has no row or column labelled {listing(lacking)}.")
        values = read_table(converted.loc[labels, labels], name).dense()
    else:
        if isinstance(converted, pd.DataFrame) and set(converted.index) == set(converted.columns):
            converted = converted[converted.index]
        values = read_table(converted, name).dense()
        if values.shape == (len(keep),) * 2:
            values = values[np.ix_(keep, keep)]
        elif values.shape != (keep.sum(),) * 2:
            raise IVError(f"{name} must have the shape {(len(keep),) * 2}, not {values.shape}.")
    if not np.allclose(values, values.T, atol=1e-6) or not np.allclose(values.diagonal(), 1):
        raise IVError(
            f"{name} must hold signed correlations: symmetric, with ones on the diagonal."
        )
    values = (values + values.T) / 2
    roots, vectors = np.linalg.eigh(values)
    if roots[0] < 1e-8:
        culprits = np.argsort(-np.abs(vectors[:, 0]))[:2]
        raise IVError(
            f"{name} is not positive definite. Prune among the most correlated, such as "
            f"{listing(culprits if labels is None else labels[culprits])}."
        )
    return values
