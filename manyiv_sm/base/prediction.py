"""The regressors of new rows, from a frame or an array."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from manyiv_sm._errors import IVError, listing
from manyiv_sm._typing import Array
from manyiv_sm.inputs.arrays import read_table
from manyiv_sm.inputs.columns import as_frame, from_arrow
from manyiv_sm.inputs.dataset import Dataset
from manyiv_sm.linalg.matrix import Matrix


def predict(
    dataset: Dataset,
    coefficients: Array,
    reported: Array,
    alias: Array | None,
    exog: Any,
    transform: bool,
    lost: Array | None = None,
) -> Any:
    """Xθ for new rows; NaN where a value is missing, or a cell is among the `lost_cells`.

    `coefficients` covers every regressor column, and `reported` holds the positions of those
    in ``params``, in their order there.
    """
    exog = from_arrow(exog)
    if transform and dataset.predictor is not None:
        frame = _as_rows(exog, dataset)
        X, kept = dataset.predictor.regressors(frame)
        index, n_rows = frame.index, len(frame)
    else:
        X, coefficients, alias, index = _from_array(dataset, coefficients, reported, alias, exog)
        kept, n_rows = None, X.n_rows
    fitted = X.dot(coefficients[:, None])[:, 0]
    if alias is not None:
        fitted[_unpredictable(dataset, X, alias, lost)] = np.nan
    values = np.full(n_rows, np.nan)
    values[slice(None) if kept is None else kept] = fitted
    return values if index is None else pd.Series(values, index)


def _as_rows(exog: Any, dataset: Dataset) -> pd.DataFrame:
    if isinstance(exog, pd.Series):
        one_row = all(isinstance(label, str) for label in exog.index) and (
            exog.name is None or str(exog.name) not in " ".join(dataset.terms).split()
        )
        return pd.DataFrame([exog.to_dict()]) if one_row else exog.to_frame()
    if isinstance(exog, Mapping) and all(np.ndim(value) == 0 for value in exog.values()):
        return pd.DataFrame([exog])
    return as_frame(
        exog, "exog (the model has a formula; for a design matrix pass transform=False)"
    )


def _from_array(
    dataset: Dataset, coefficients: Array, reported: Array, alias: Array | None, exog: Any
) -> tuple[Matrix, Array, Array | None, pd.Index | None]:
    """Columns as the model was given them, or else as ``params`` has them."""
    if dataset.absorbed:
        raise IVError("With absorbed effects, predict needs a frame that holds them.")
    names = np.array(dataset.blocks.Z1_names + dataset.endogenous, dtype=object)
    given = np.arange(len(names)) if dataset.order is None else np.argsort(dataset.order)
    if np.ndim(exog) == 1 and not sparse.issparse(exog) and len(reported) > 1:
        exog = exog.to_frame().T if isinstance(exog, pd.Series) else np.asarray(exog)[None]
    if isinstance(exog, pd.DataFrame) and dataset.named:
        exog = exog.rename(columns=str)
        if lacking := [name for name in names[reported] if name not in exog.columns]:
            raise IVError(f"exog lacks the columns {listing(lacking)}.")
        exog = exog[list(names[given if set(names) <= set(exog.columns) else reported])]
    X = read_table(exog, "exog").matrix
    index = exog.index if isinstance(exog, pd.DataFrame | pd.Series) else None
    if X.width == len(given):
        return X.select(np.argsort(given)), coefficients, alias, index
    if X.width != len(reported):
        raise IVError(f"exog has {X.width} columns, but the model has {len(given)}.")
    return X, coefficients[reported], None, index


def _signatures(X: Matrix, alias: Array) -> tuple[Array, Array]:
    """Each row's product with the alias, zero if it can be predicted, and the rounding in that."""
    controls = replace(X, scale=None).select(np.arange(len(alias))).explicit()
    # Rounding shows against the size of the terms that cancel.
    return controls @ alias, 1e-6 * (abs(controls) @ np.abs(alias)) + 1e-9


def lost_cells(dataset: Dataset, alias: Array, trimmed: Sequence[Matrix]) -> Array:
    """The signatures of the rows that were given, but have a cell that no fitted row has."""
    source, coded = dataset.source, list(trimmed)
    if dataset.predictor is not None and source.kept is not None and source.frame is not None:
        with suppress(IVError):  # Rows outside the subset need not be fit for the formula.
            unused = np.delete(np.arange(source.n_given), source.kept)
            coded.append(dataset.predictor.regressors(source.frame.iloc[unused])[0])
    found = [
        values[np.abs(values) > noise] for values, noise in (_signatures(X, alias) for X in coded)
    ]
    return np.unique(np.concatenate([np.empty(0), *found]))


def _unpredictable(dataset: Dataset, X: Matrix, alias: Array, lost: Array | None) -> Array:
    """Mark the rows of a lost cell. Any other row that rests on a dropped control is refused."""
    values, noise = _signatures(X, alias)
    unpredictable = undetermined = np.abs(values) > noise
    if lost is not None:
        known = np.searchsorted(lost, values + noise) > np.searchsorted(lost, values - noise)
        undetermined = unpredictable & ~known
    if undetermined.any():
        names = [name for name in dataset.blocks.Z1_names if name in dataset.dropped.columns]
        raise IVError(
            f"The fit cannot predict {undetermined.sum():,} of the new rows: they have a level or "
            f"a combination that the fitted rows lacked. Dropped from the fit: "
            f"{listing(names) or 'some absorbed levels'}."
        )
    return unpredictable
