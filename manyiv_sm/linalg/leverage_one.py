"""Rows that the exogenous columns fit exactly, which a jackknife cannot leave out."""

from __future__ import annotations

import numpy as np

from manyiv_sm._typing import Array
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.projection import Fitted

#: ManyIV's threshold.
TOLERANCE = 1e-8


def singletons(Z: Matrix) -> Array:
    """Mark the rows that are alone in a sparse column, or become so once others are gone."""
    if Z.cells is None:
        return np.zeros(Z.n_rows, dtype=bool)
    pattern = (Z.cells != 0).astype(float)
    codes = np.arange(Z.n_rows) if Z.codes is None else Z.codes
    counts = np.bincount(codes, minlength=pattern.shape[0]).astype(float)
    while (alone := (pattern @ (pattern.T @ counts == 1) > 0) & (counts > 0)).any():
        counts[alone] = 0
    return counts[codes] == 0


def exactly_fitted(rows: Fitted) -> Array:
    """Mark the rows whose leverage exceeds 1 − 1e-8.

    A row's residual in a regression of pure noise has variance 1 − h. So a few such
    regressions find the candidates, and only their leverages are computed.
    """
    noise = np.random.default_rng(0).normal(size=(rows.Z.n_rows, 2))
    candidates = np.flatnonzero(np.abs(noise - rows.project(noise)).max(axis=1) < 1e-3)
    marked = np.zeros(rows.Z.n_rows, dtype=bool)
    if len(candidates):
        marked[candidates] = (
            rows.basis.leverages(rows.Z.take(candidates).compacted()) > 1 - TOLERANCE
        )
    return marked
