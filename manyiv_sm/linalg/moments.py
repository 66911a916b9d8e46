"""Sums of leverages and of third and fourth powers, which non-normal errors call for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from manyiv_sm._typing import Array, Batch
from manyiv_sm.linalg.projection import Fitted, Projection
from manyiv_sm.linalg.reduction import Reduction, transposed


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums over the rows at one estimate.

    u is the structural residual, w = MY₂ − (MYb)c′/σ² the part of the first-stage residual
    that is uncorrelated with it, and d = diag(P₂) − (K₂/q) diag(M) the unevenness of the
    leverages. The names spell the products: `u2_w` is Σuᵢ²wᵢ, and `m2` is ΣMᵢᵢ².
    """

    d2: Batch
    m2: Batch
    d_explained: Array
    d_u2: Batch
    d_m1: Batch
    u2: Batch
    u3: Batch
    u4: Batch
    u2_w: Array
    u3_w: Array
    ww: Array
    u2_ww: Array


def moment_sums(
    reduction: Reduction,
    b: Array,
    explained: Array,
    residuals: Array,
    leverage: Array,
    control_leverage: Array,
    counts: Array | None = None,
) -> tuple[Batch, ...]:
    """The fields of `Moments`, from rows of P₂Y and MY (or stacks of them).

    With `counts`, each row is one of so many equal ones.
    """

    def repeated(values: Array) -> Array:
        return values if counts is None else values * counts

    sigma2, c = reduction.error_moments(b)
    left = 1 - leverage
    d = leverage - control_leverage - reduction.n_instruments / reduction.q * left
    reduced_u = (residuals @ b[..., None])[..., 0]
    u = reduced_u + (explained @ b[..., None])[..., 0]
    w = (
        transposed(residuals)[..., 1:, :]
        - (c / sigma2[..., None])[..., None] * reduced_u[..., None, :]
    )
    u2 = u * u
    all_d, all_u2 = repeated(d), repeated(u2)
    u2_w = w * all_u2[..., None, :]
    return (
        all_d @ d,
        repeated(left) @ left,
        (all_d @ explained)[..., 1:],
        u2 @ all_d,
        all_d @ (1 - control_leverage),
        all_u2.sum(axis=-1),
        np.einsum("...i,...i->...", all_u2, u),
        np.einsum("...i,...i->...", all_u2, u2),
        u2_w.sum(axis=-1),
        (u2_w @ u[..., None])[..., 0],
        repeated(w) @ transposed(w),
        u2_w @ transposed(w),
    )


def moments_at(projection: Projection, beta: Array) -> Moments:
    """One pass for the moments at an estimate."""
    reduction = projection.reduction
    b = reduction.vector(beta)

    def of_chunk(rows: Fitted) -> tuple[Batch, ...]:
        explained, residuals = rows.explained, rows.residuals
        leverages = rows.leverage, rows.control_leverage
        if (counts := rows.chunk.counts) is not None:
            root = np.sqrt(counts)[:, None]
            explained, residuals = explained / root, residuals / root
            leverages = leverages[0] / counts, leverages[1] / counts
        return moment_sums(reduction, b, explained, residuals, *leverages, counts)

    return Moments(*projection.rows.total(of_chunk))
