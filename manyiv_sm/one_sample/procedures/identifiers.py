"""Instruments that are used as numbers, but behave as identifiers."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from manyiv_sm._typing import Array
from manyiv_sm.linalg.rows import Chunk
from manyiv_sm.linalg.sparse_tools import densified
from manyiv_sm.one_sample.fit import Fit, kept

_FEWEST_VALUES = 10
_MOST_TRIED = 20


def _n_values(columns: Array, chunk: Chunk) -> Array:
    """How many values each column takes in a few hundred rows; zero if they are 0, 1 and 2."""
    rows = replace(chunk.Z, scale=None).take(slice(None, None, chunk.Z.n_rows // 300 + 1))
    values = np.sort(densified(rows.select(columns).explicit()), axis=0)
    return (1 + np.count_nonzero(np.diff(values, axis=0), axis=0)) * (abs(values) > 2).any(axis=0)


def _sums(columns: Array, first_stage: Array, chunk: Chunk) -> list[pd.DataFrame]:
    """For each value of each column: the weight, and the weighted first-stage residuals."""
    Z = replace(chunk.Z, scale=None)
    weights = np.ones(Z.n_rows) if chunk.Z.scale is None else chunk.Z.scale**2
    residuals = chunk.Y[:, 1:] - Z.dot(first_stage)
    values = pd.DataFrame(np.column_stack([weights, residuals * weights[:, None]]))
    return [values.groupby(column).sum() for column in densified(Z.select(columns).explicit()).T]


@kept("identifiers")
def identifiers(fit: Fit) -> list[tuple[int, int, float]]:
    """Each such instrument's place, its number of values, and how much more its dummies explain.

    It has at least ten whole values. Their dummies add at least twice what it explains of an
    endogenous regressor, and more than chance would in one sample of 10,000.
    """
    problem, reduction, projection = fit.problem, fit.reduction, fit.problem.projection
    columns = problem.blocks.split + np.array(problem.dataset.whole_instruments)
    columns = np.intersect1d(columns, problem.instruments)
    # Dosages and dummies are whole numbers too, and may be thousands.
    sizes = np.max(problem.blocks.rows.collect(partial(_n_values, columns)), axis=0)
    columns = columns[sizes > 0][np.argsort(-sizes[sizes > 0], kind="stable")][:_MOST_TRIED]
    if not len(columns):
        return []
    basis = projection.basis
    precision = basis.coefficients(basis.inverse_columns(columns))[columns].diagonal()
    own = problem.coefficients[columns, 1:] ** 2 / precision[:, None]
    parts = problem.blocks.rows.collect(partial(_sums, columns, problem.coefficients[:, 1:]))
    found = []
    for column, explained, tables in zip(columns, own, zip(*parts, strict=True), strict=True):
        table = pd.concat(tables).groupby(level=0).sum()
        df, sums = len(table) - 2, table.to_numpy()
        if len(table) < _FEWEST_VALUES or df >= reduction.q or np.any(table.index.to_numpy() % 1):
            continue
        added = (sums[:, 1:] ** 2 / sums[:, :1]).sum(axis=0)
        noise = np.maximum(reduction.H.diagonal()[1:] - added, 0) / (reduction.q - df)
        beyond_chance = added > noise * df * special.fdtri(df, reduction.q - df, 1 - 1e-4)
        ratios = 1 + beyond_chance * (added - df * noise) / np.maximum(
            explained, 1e-9 * added + 1e-300
        )
        if ratios.max() >= 3:
            found.append((int(column) - problem.blocks.split, len(table), float(ratios.max())))
    return found
