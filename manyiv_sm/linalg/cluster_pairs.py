"""Sums over pairs of clusters, with no matrix of clusters by clusters.

For columns x and y, let t_gh(x, y) = x_g′A_gh y_h. Between clusters that is FₓΓF_y′, where Fₓ has
the cluster sums of x·U. The sums of products of two such matrices are taken in strips, by traces,
or for single rows as in `pair_sums`, whichever is least work.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from manyiv_sm import _limits
from manyiv_sm._typing import Array, Progress, Sparse, quietly
from manyiv_sm.linalg.cluster_matrix import JackknifeMatrix
from manyiv_sm.linalg.cluster_rows import SUBJECT
from manyiv_sm.linalg.pair_sums import Kernel, Size, squared_sum
from manyiv_sm.linalg.reduction import outer
from manyiv_sm.linalg.sparse_tools import diagonal, indicators, pool, spans


def pair_products(A: JackknifeMatrix, columns: Array, progress: Progress = quietly) -> Array:
    """Σ_{g≠h} t_gh(a, b)·t_gh(c, d), with an axis over the columns for each of a, b, c and d."""
    layout, kernel, count = A.layout, A.kernel, columns.shape[1]
    if layout.sizes[-1] == 1:
        total = _of_single_rows(kernel, columns, progress)
    else:
        clusters = indicators(layout.codes, len(layout.sizes)).T.tocsr()
        F = [clusters @ diagonal(column) @ kernel.U for column in columns.T]
        work = {_in_strips: _strip_work(F, kernel), _by_traces: _trace_work(F, kernel)}
        method = min(work, key=work.__getitem__)
        _limits.CLUSTER_WORK.check(work[method], SUBJECT)
        total = method(F, kernel.C, progress)
    # Within a cluster A is zero, so there UΓU′ is D.
    own = layout.sums(outer(columns, layout.times(A.D, columns)).reshape(len(columns), -1))
    return total - (own.T @ own).reshape((count,) * 4)


def _of_single_rows(kernel: Kernel, columns: Array, progress: Progress) -> Array:
    """Here the sum is Σ Aᵢⱼ²(ac)ᵢ(bd)ⱼ, and rows that differ only in sign or size are pooled."""
    U, (first, second) = kernel.U, np.triu_indices(columns.shape[1])
    units = 1 / np.sqrt(np.ravel((U * U).sum(axis=0)) + 1e-300)
    keys = U @ (np.random.default_rng(0).uniform(1, 2, (len(units), 3)) * units[:, None])
    lengths = keys[:, 0]
    # The rounding that D carries must not keep equal rows apart.
    directions = np.round(keys[:, 1:] / lengths[:, None], 12) @ [1, 1j]
    _, examples, codes = np.unique(directions, return_index=True, return_inverse=True)
    products = (
        columns[:, first] * columns[:, second] * (lengths / lengths[examples][codes])[:, None] ** 2
    )
    total = squared_sum(
        [Kernel(U[examples], kernel.C)], pool(codes, len(examples), products), progress
    )
    place = np.zeros((columns.shape[1],) * 2, dtype=int)
    place[first, second] = place[second, first] = np.arange(len(first))
    return total[place[:, None, :, None], place[None, :, None, :]]


def _strip_work(F: Sequence[Array | Sparse], kernel: Kernel) -> float:
    count, n_groups, each = len(F), F[0].shape[0], Size.of(F[0]).density
    return n_groups * count * (each * len(kernel.C) + n_groups * count * (each + 20 + count**2) / 2)


def _trace_work(F: Sequence[Array | Sparse], kernel: Kernel) -> float:
    count, width, each = len(F), len(kernel.C), Size.of(F[0]).density
    if (count * width) ** 2 > _limits.CLUSTER_ROTATION.most:
        return math.inf
    crossing = each**2 / (8 if sparse.issparse(F[0]) else 2)
    return count**2 * (F[0].shape[0] * (crossing + 200) + 2.0 * width**2 * (width + count**2))


def _in_strips(F: Sequence[Array | Sparse], middle: Array, progress: Progress) -> Array:
    """Each strip of clusters against itself and the later ones. Symmetry gives the rest."""
    count, n_groups = len(F), F[0].shape[0]
    total = np.zeros((count**2, count**2))
    strips = list(spans(n_groups, count * max(count * n_groups, len(middle))))
    for strip in progress(strips, "Pairs of clusters"):
        right = [np.ascontiguousarray((each[strip] @ middle).T) for each in F]
        blocks = np.stack(
            [later @ r for later in (each[strip.start :] for each in F) for r in right]
        )
        blocks[:, : strip.stop - strip.start] *= math.sqrt(0.5)
        flat = blocks.reshape(count**2, -1)
        total += flat @ flat.T
    half = total.reshape((count,) * 4)
    return half + half.transpose(1, 0, 3, 2)


def _by_traces(F: Sequence[Array | Sparse], middle: Array, progress: Progress) -> Array:
    """The sum is tr(Γ F_c′F_a · Γ F_b′F_d)."""
    count, width = len(F), len(middle)
    products = np.empty((count, count, width, width))
    for x, y in progress(
        list(itertools.combinations_with_replacement(range(count), 2)), "Pairs of clusters"
    ):
        cross = F[x].T @ F[y]
        products[x, y], products[y, x] = (cross.T @ middle).T, (cross @ middle).T
    return np.einsum("caij,bdji->abcd", products, products, optimize=True)
