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
) -> tuple[Batch, ...]:
    """The fields of `Moments`, from rows of P₂Y and MY (or stacks of them)."""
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
    u2_w = w * u2[..., None, :]
    return (
        d @ d,
        left @ left,
        (d @ explained)[..., 1:],
        u2 @ d,
        d @ (1 - control_leverage),
        u2.sum(axis=-1),
        np.einsum("...i,...i->...", u2, u),
        np.einsum("...i,...i->...", u2, u2),
        u2_w.sum(axis=-1),
        (u2_w @ u[..., None])[..., 0],
        w @ transposed(w),
        u2_w @ transposed(w),
    )


def moments_at(projection: Projection, beta: Array) -> Moments:
    """One pass for the moments at an estimate."""
    reduction = projection.reduction
    b = reduction.vector(beta)

    def of_chunk(rows: Fitted) -> tuple[Batch, ...]:
        return moment_sums(
            reduction, b, rows.explained, rows.residuals, rows.leverage, rows.control_leverage
        )

    return Moments(*projection.rows.total(of_chunk))
