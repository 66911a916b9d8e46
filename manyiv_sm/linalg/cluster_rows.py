"""Each cluster's rows, rotated so that its block of the projection P is diagonal.

An eigenvector of P_gg with eigenvalue 0 meets no exogenous column. One with eigenvalue 1 lives in
its cluster alone, as a nested effect does, and joins the controls. Neither takes part in a cluster
jackknife, so only the others remain as rows, and there are often far fewer of them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from manyiv_sm import _limits
from manyiv_sm._typing import Array, Progress, Sparse
from manyiv_sm.linalg.block_diagonal import Layout, LocalRows, Run, mixed
from manyiv_sm.linalg.cholesky import Factor
from manyiv_sm.linalg.leverage_one import TOLERANCE
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.projection import Fitted
from manyiv_sm.linalg.reduction import transposed
from manyiv_sm.linalg.sparse_tools import diagonal, indicators

SUBJECT = "The cluster jackknife"


@dataclass(frozen=True, eq=False)
class ClusterRows:
    """The rotated rows, on which P is Z·inverse·Z′.

    Attributes
    ----------
    pooling, rotation : sparse array
        Their product takes weighted columns to these rows.
    groups : ndarray
        The user's code of each cluster of the layout.
    leverage : ndarray
        The diagonal of each block of P.
    positions, squares : ndarray
        For each column of Z, its position among the model's, and its squared length there.
    """

    pooling: Sparse
    rotation: Sparse
    layout: Layout
    groups: Array
    leverage: Array
    Z: Matrix
    positions: Array
    squares: Array

    def of_columns(self, values: Array) -> Array:
        return self.rotation @ (self.pooling @ values)


def column_squares(matrix: Matrix) -> Array:
    """The squared length of each column of a matrix that `mixed` has made."""
    squares = np.zeros(matrix.width)
    if matrix.cells is not None:
        squares += np.bincount(matrix.cells.indices, matrix.cells.data**2, matrix.width)
    dense = matrix.dense_part()
    squares[matrix.dense_at] += np.einsum("ij,ij->j", dense, dense)
    return squares


def cluster_rows(rows: Fitted, codes: Array, progress: Progress) -> tuple[ClusterRows, Array]:
    """The rotated rows of the clusters with the given codes, and the inverse that gives P."""
    pooling, sizes, groups = _pooled(rows, codes)
    scale = np.ones(len(codes)) if rows.Z.scale is None else rows.Z.scale
    Z = mixed(pooling @ diagonal(scale), replace(rows.Z, scale=None))
    owner, squares = np.repeat(np.arange(len(sizes)), sizes), column_squares(Z)
    Z, factor = _without_nested_lead(Z, rows.basis.factor, owner)
    positions = np.flatnonzero(factor.kept)
    _limits.CLUSTER_COLUMNS.check(len(positions) + int(np.sum(positions < rows.split)), SUBJECT)
    _check_size(_touched(Z, owner, len(sizes))[0], sizes)

    in_order, (positions, inverse) = positions, factor.inverse_by_blocks()
    Z, layout = Z.select(np.searchsorted(in_order, positions)), Layout(sizes, 1 + len(Z.dense_at))
    found = [_rotated(Z, inverse, batch) for batch in progress(layout.batches, "Clusters")]
    leverage, first, lengths, vectors = map(np.concatenate, zip(*found, strict=True))
    pointers = np.concatenate([[0], np.cumsum(lengths)])
    columns = np.arange(pointers[-1]) + np.repeat(first - pointers[:-1], lengths)
    rotation = sparse.csr_array((vectors, columns, pointers), shape=(len(first), Z.n_rows))

    ranks = np.bincount(owner[first], minlength=len(sizes))
    order = np.argsort(ranks[owner[first]], kind="stable")
    in_use = np.argsort(ranks, kind="stable")[np.sum(ranks == 0) :]
    rotation = rotation[order]
    rotated = ClusterRows(
        pooling,
        rotation,
        Layout(ranks[in_use], 1 + len(Z.dense_at)),
        groups[in_use],
        leverage[order],
        mixed(rotation, Z),
        positions,
        squares[positions],
    )
    return rotated, inverse


def _pooled(rows: Fitted, codes: Array) -> tuple[Sparse, Array, Array]:
    """Join the identical rows of each cluster, and order the clusters by how many that leaves."""
    factor = rows.basis.factor
    # Rows that agree in a random orthonormal direction agree to rounding in all.
    direction = np.random.default_rng(0).normal(size=(len(factor.kept), 1)) * factor.kept[:, None]
    keys = replace(rows.Z, scale=None).dot(factor.unwhiten(direction))[:, 0]
    order = np.lexsort((keys, codes))
    fresh = np.append(True, (np.diff(codes[order]) != 0) | (np.diff(keys[order]) != 0))
    owner = codes[order][fresh]
    sizes = np.bincount(owner)
    scale = np.ones(len(codes)) if rows.Z.scale is None else rows.Z.scale[order]
    starts = np.flatnonzero(fresh)
    shares = scale / np.sqrt(np.add.reduceat(scale**2, starts))[np.cumsum(fresh) - 1]
    pooling = sparse.csr_array(
        (shares, order, np.append(starts, len(codes))), shape=(len(starts), len(codes))
    )
    groups = np.argsort(sizes, kind="stable")
    return pooling[np.argsort(sizes[owner], kind="stable")], sizes[groups], groups


def _without_nested_lead(Z: Matrix, factor: Factor, owner: Array) -> tuple[Matrix, Factor]:
    """The columns in use. The largest factor, if nested, is taken out of the others and leaves."""
    if len(factor.lead) and (lead := Z.select(factor.lead).cells) is not None:
        entries, home = lead.tocoo(), np.zeros(len(factor.lead), dtype=owner.dtype)
        home[entries.col] = owner[entries.row]
        if (home[entries.col] == owner[entries.row]).all():
            rest = Z.select(factor.rest)
            is_sparse = np.ones(rest.width)
            is_sparse[rest.dense_at] = 0
            slopes = sparse.csr_array(factor.lead_coefficients)
            cells = sparse.csr_array(rest.cells - lead @ (slopes @ diagonal(is_sparse)))
            dense = rest.dense_part() - lead @ slopes[:, rest.dense_at].toarray()
            within = replace(rest, cells=cells, panels=(dense,) * bool(rest.panels))
            kept = factor.kept.copy()
            kept[factor.lead] = False
            return within.select(np.flatnonzero(kept[factor.rest])), replace(
                factor, lead=factor.lead[:0], kept=kept
            )
    return Z.select(np.flatnonzero(factor.kept)), factor


def _touched(Z: Matrix, owner: Array, count: int) -> tuple[Array, Array]:
    """For each cluster, the columns that its rows meet, and a bound on its distinct rows."""
    touched, sizes = np.full(count, float(len(Z.dense_at))), np.bincount(owner, minlength=count)
    if Z.cells is None:
        return touched, sizes
    members = indicators(owner, count).T
    if Z.codes is not None:
        members = sparse.csr_array(members @ indicators(Z.codes, Z.cells.shape[0]))
        sizes = sizes if len(Z.dense_at) else np.diff(members.indptr)
    return touched + np.diff(sparse.csr_array(members @ abs(Z.cells)).indptr), sizes


def _check_size(touched: Array, sizes: Array) -> None:
    ranks = np.minimum(sizes, touched)
    _limits.CLUSTER_ROTATION.check(max(np.sum(ranks * sizes), np.max(touched * sizes)), SUBJECT)
    _limits.CLUSTER_WORK.check(ranks @ (4 * touched * (sizes + touched) + 10 * ranks**2), SUBJECT)


def check_room_for(Z: Matrix, codes: Array) -> None:
    """Refuse clusters that may be too large for a jackknife, without rotating any of them."""
    touched, sizes = _touched(Z, codes, int(codes.max()) + 1)
    _check_size(touched, sizes)
    ranks = np.minimum(sizes, touched)
    _limits.CLUSTER_BLOCKS.check(np.sum(ranks**2), SUBJECT)
    _limits.CLUSTER_WORK.check(80 * np.sum(ranks**3), SUBJECT)


def _rotated(Z: Matrix, inverse: Array, batch: Run) -> tuple[Array, ...]:
    """Each new row's leverage, first pooled row and number of those; then all their weights."""
    local, basis = LocalRows.of(Z, batch), None
    if batch.size > local.values.shape[2] > 0:
        # The cluster has more rows than it touches columns, so its block has the smaller rank.
        basis, triangle = np.linalg.qr(local.values)
        local = replace(local, values=triangle)
    values, vectors = np.linalg.eigh(local.forms(inverse))
    vectors = vectors if basis is None else basis @ vectors
    kept = (values > np.maximum(TOLERANCE * values[:, -1:], 1e-13)) & (values < 1 - TOLERANCE)
    first = batch.rows.start + batch.size * np.nonzero(kept)[0]
    return values[kept], first, np.full(len(first), batch.size), transposed(vectors)[kept].ravel()
