"""Dense triangular factors that skip dependent columns, and their squares."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy.linalg import blas, lapack

from manyiv_sm._typing import Array

LEAF = 128
_MIDDLING = 800


def triangular_square(lower: Array, out: Array) -> None:
    """Write L′L into `out`."""
    if len(lower) <= _MIDDLING:
        out[:] = lower.T @ lower
        return
    upper = lapack.dlauum(lower, lower=1)[0].T
    for start in range(0, len(upper), LEAF):
        at, after = slice(start, start + LEAF), slice(start + LEAF, None)
        out[at, at] = np.triu(upper[at, at]) + np.triu(upper[at, at], 1).T
        out[at, after], out[after, at] = upper[at, after], upper[at, after].T


def inverse_cholesky(matrix: Array, thresholds: Array) -> tuple[Array, Array]:
    """The inverse of `_cholesky`'s factor, and the squared pivots."""
    if LEAF < len(matrix) <= _MIDDLING:
        # numpy and scipy each bring their own BLAS threads, which spin against each other
        # after a call. For a middling matrix that costs more than the work itself.
        with suppress(np.linalg.LinAlgError):
            lower = np.linalg.cholesky(matrix)
            if (lower.diagonal() ** 2 > thresholds).all():
                return np.linalg.inv(lower.T).T, lower.diagonal() ** 2
    whole = _full_rank_cholesky(matrix, thresholds) if len(matrix) > _MIDDLING else None
    lower, pivots = whole or _cholesky(matrix, thresholds)
    return lapack.dtrtri(lower, lower=1, overwrite_c=1)[0], pivots


def _full_rank_cholesky(matrix: Array, thresholds: Array) -> tuple[Array, Array] | None:
    """LAPACK's lower factor and its squared pivots, unless a column must be skipped."""
    lower, failure = lapack.dpotrf(matrix, lower=1, clean=1)
    pivots = lower.diagonal() ** 2
    return None if failure or not (pivots > thresholds).all() else (lower, pivots)


def _cholesky(matrix: Array, thresholds: Array) -> tuple[Array, Array]:
    """A lower factor and its squared pivots. A skipped column becomes a unit vector."""
    size = len(matrix)
    if size == 1:
        pivot = matrix[0]
        return np.sqrt(np.where(pivot > thresholds, pivot, 1.0))[None], pivot
    if size <= LEAF and (whole := _full_rank_cholesky(matrix, thresholds)):
        return whole
    half = size // 2
    upper_left, first_pivots = _cholesky(matrix[:half, :half], thresholds[:half])
    below = blas.dtrsm(1.0, upper_left, matrix[half:, :half], side=1, lower=1, trans_a=1)
    below[:, first_pivots <= thresholds[:half]] = 0
    remainder = blas.dsyrk(-1.0, below, beta=1.0, c=matrix[half:, half:], lower=1)
    lower_right, last_pivots = _cholesky(remainder, thresholds[half:])
    lower = np.zeros((size, size), order="F")
    lower[:half, :half], lower[half:, :half], lower[half:, half:] = upper_left, below, lower_right
    return lower, np.concatenate([first_pivots, last_pivots])
