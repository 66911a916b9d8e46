"""A k-class estimator without each cluster in turn, first stage and κ included."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array, Batch, Progress
from manyiv_sm.estimators import kclass
from manyiv_sm.estimators.controls import Controls
from manyiv_sm.linalg.downdating import Downdate
from manyiv_sm.linalg.projection import Projection
from manyiv_sm.linalg.reduction import Reduction, pencil

#: A share of a cross-product below this is what rounding leaves when all of it is taken away.
_VANISHED = 1e-9


def leave_out_changes(
    projection: Projection,
    controls: Controls,
    codes: Array,
    shift: Callable[[Reduction], Batch],
    beta: Array,
    progress: Progress,
) -> Array:
    """θ₋g − θ, with a row for each cluster: the reported controls, then β.

    Columns and effects that vanish with a cluster are dropped there. A control that some θ₋g
    cannot identify is NaN throughout.
    """
    reduction, rows = projection.reduction, projection.rows.whole("")
    on_controls = replace(
        rows, chunk=replace(rows.chunk, Z=rows.Z1), basis=projection.control_basis
    )
    full = Downdate.of(rows, rows.residuals, reduction.H, codes, progress)
    short = Downdate.of(on_controls, rows.partialled, reduction.G + reduction.H, codes, progress)
    sizes = np.bincount(codes, rows.chunk.counts).astype(np.int64)
    losses = np.column_stack([sizes, short.lost, full.lost - short.lost])
    betas = _slopes(reduction, short.products - full.products, full.products, losses, shift)

    changes = (betas - beta) @ controls.jacobian.T
    if m := len(controls.reported):
        columns = projection.control_basis.inverse_columns(controls.reported)
        parts = short.coefficient_changes(columns, reduction.vector(betas))
        added, shared = map(np.hstack, zip(*parts, strict=True))
        identified = shared > (1 - 1e-7) * controls.inverse.diagonal()
        changes[:, :m] -= np.where(identified, added, np.nan)
    return changes


def _slopes(
    whole: Reduction, G: Array, H: Array, losses: Array, shift: Callable[[Reduction], Batch]
) -> Array:
    """β for stacks of G and H. `losses` has the rows, controls and instruments that each lacks."""
    explained = pencil(G[:, 1:, 1:], np.broadcast_to(whole.G[1:, 1:], G[:, 1:, 1:].shape))[0]
    too_few = whole.n_instruments - losses[:, 2] < whole.n_endogenous
    saturated = whole.q - losses @ [1, -1, -1] < 1
    if count := np.count_nonzero(too_few | saturated | (explained[:, 0] < _VANISHED)):
        raise IVError(
            f"The model is not identified without one of its clusters ({count:,} such), so there "
            "is no jackknife covariance. The instruments must vary in several clusters."
        )
    betas = np.empty((len(G), whole.n_endogenous))
    kinds, which = np.unique(losses, axis=0, return_inverse=True)
    for j, (rows, controls, instruments) in enumerate(kinds.tolist()):
        at = which.ravel() == j
        counts = whole.nobs - rows, whole.n_controls - controls, whole.n_instruments - instruments
        stack = Reduction(G[at], H[at], *counts, whole.origin)
        betas[at] = kclass.coefficients(stack, shift(stack))
    return betas
