"""Rows that the exogenous columns fit exactly, which a jackknife cannot leave out."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from manyiv_sm._typing import Array, Sparse
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.projection import Fitted
from manyiv_sm.linalg.sparse_tools import slots

#: ManyIV's threshold.
TOLERANCE = 1e-8
_WORTH_A_SEARCH = 500


def singletons(Z: Matrix) -> Array:
    """Mark the rows that are alone in a sparse column or become so, and the `_bridges`."""
    if Z.cells is None:
        return np.zeros(Z.n_rows, dtype=bool)
    pattern = (Z.cells != 0).astype(float)
    codes = np.arange(Z.n_rows) if Z.codes is None else Z.codes
    counts = np.bincount(codes, minlength=pattern.shape[0]).astype(float)
    while (alone := (pattern @ (pattern.T @ counts == 1) > 0) & (counts > 0)).any():
        counts[alone] = 0
    if Z.width > _WORTH_A_SEARCH:
        present = np.flatnonzero(counts)
        counts[present[(counts[present] == 1) & _bridges(Z.cells[present])]] = 0
    return counts[codes] == 0


def _bridges(cells: Sparse) -> Array:
    """Mark the cells that alone link two parts of a design of two sets of dummies.

    Any other design gives none. To find them by their leverage would take a second factor.
    """
    partial = np.bincount(cells.indices, minlength=cells.shape[1]) < cells.shape[0]
    dummies, marked = (
        cells[:, np.flatnonzero(partial)].sorted_indices(),
        np.zeros(cells.shape[0], bool),
    )
    if np.diff(dummies.indptr).max(initial=0) != 2 or (dummies.data != 1).any():
        return marked
    # A cell of a reference level lacks a dummy, and is linked to one further node.
    ground = dummies.shape[1]
    first, second = (np.where(values, columns, ground) for columns, values in slots(dummies))
    if first[second < ground].max() >= second.min():
        return marked
    graph = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(ground + 1,) * 2)
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    order, parents = breadth_first_order(graph, ground, directed=False)
    # Each edge puts a random word on both its ends. What a subtree's words leave is its border.
    words = np.random.default_rng(0).integers(1, 2**63, len(first))
    borders = np.zeros(ground + 1, dtype=np.int64)
    np.bitwise_xor.at(borders, np.append(first, second), np.tile(words, 2))
    for node in order[:0:-1]:
        borders[parents[node]] ^= borders[node]
    return np.isin(words, borders[order[1:]])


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
