"""An approximate inverse of the graph Laplacian that one factor leaves once another is taken out.

Firms are the nodes, and workers who move between them the edges. A chain of firms has a narrow band
and is factored exactly. Any other graph has its strongly linked nodes merged, again and again,
until it has one; the inverse is then the sum of a diagonal for each level and of that last factor.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from manyiv_sm._caching import cached_property
from manyiv_sm._typing import Array, Sparse
from manyiv_sm.linalg.sparse_tools import diagonal, indicators

#: A level of the first factor with more partners than this stays a node, and makes no clique.
_HUB = 12
#: A band may hold this many numbers, or `_BAND_PER_EDGE` for each edge.
_BAND, _BAND_PER_EDGE = 250_000, 4


def components(table: Sparse) -> tuple[int, Array, Array]:
    """The number of sets that a table's entries link, and the set of each row and each column."""
    n_rows, size = table.shape[0], sum(table.shape)
    pointers = np.pad(table.indptr, (0, table.shape[1]), mode="edge").astype(np.int32)
    entries = table.data, (table.indices + n_rows).astype(np.int32), pointers
    count, labels = connected_components(sparse.csr_array(entries, (size, size)), directed=False)
    return count, labels[:n_rows], labels[n_rows:]


def _edges(products: Sparse) -> Sparse:
    """A matrix without its diagonal, under the index type that SciPy's graph routines take."""
    edges = sparse.csr_array(products)
    rows = np.repeat(np.arange(edges.shape[0]), np.diff(edges.indptr))
    edges.data[edges.indices == rows] = 0
    edges.eliminate_zeros()
    edges.indices, edges.indptr = edges.indices.astype(np.int32), edges.indptr.astype(np.int32)
    return edges


class Laplacian:
    """The Laplacian of a graph, from the weights of its edges."""

    def __init__(self, weights: Sparse) -> None:
        self.edges = edges = _edges(weights)
        self.degrees = edges @ np.ones(edges.shape[0])
        #: The connected component of each node. The graph is symmetric, so strong ones are quicker.
        self.labels = connected_components(edges, connection="strong")[1]
        self.jacobi = np.divide(
            1, self.degrees, out=np.zeros(len(self.degrees)), where=self.degrees > 0
        )
        self._band = self._factored()

    @classmethod
    def of_table(cls, table: Sparse, totals: Array) -> Laplacian:
        """From the weight in each cell of two factors. Hubs follow the columns, as more nodes."""
        partners = np.diff(table.indptr)
        movers, hubs = np.flatnonzero((partners > 1) & (partners <= _HUB)), table[partners > _HUB]
        moves = table[movers]
        edges = moves.T.tocsr() @ (diagonal(1 / totals[movers]) @ moves)
        if hubs.shape[0]:
            edges = sparse.bmat([[edges, hubs.T], [hubs, None]], format="csr")
        return cls(edges)

    def _factored(self) -> tuple[Array, Array] | None:
        """An order of the nodes and the banded Cholesky factor in it, if the band is narrow."""
        edges, size = self.edges, len(self.degrees)
        order = reverse_cuthill_mckee(edges, symmetric_mode=True)
        place = np.empty(size, dtype=np.intp)
        place[order] = np.arange(size)
        columns = place[edges.indices]
        below = np.repeat(place, np.diff(edges.indptr)) - columns
        width = 1 + int(below.max(initial=0))
        if width * size > max(_BAND, _BAND_PER_EDGE * edges.nnz + size):
            return None
        band = np.zeros((width, size), order="F")
        band[below[below > 0], columns[below > 0]] = -edges.data[below > 0]
        # One node of each component is tied to the ground. The margin outweighs rounding.
        grounded = np.unique(self.labels, return_index=True)[1]
        band[0, place] = np.where(self.degrees > 0, self.degrees * (1 + 1e-12), 1)
        band[0, place[grounded]] *= 2
        return order, linalg.cholesky_banded(band, True, lower=True, check_finite=False)

    @cached_property
    def _coarser(self) -> tuple[Sparse, Laplacian]:
        """Each node merged with its heaviest neighbour, and the graph of what results."""
        edges, size = self.edges, len(self.degrees)
        counts = np.diff(edges.indptr)
        linked, rows = np.flatnonzero(counts), np.repeat(np.arange(size), counts)
        # Ties are broken alike from both ends, so that the merged sets stay small.
        noise = np.random.default_rng(0).random(size)
        weights = edges.data * (1 + 0.01 * ((noise[rows] + noise[edges.indices]) % 1))
        heaviest = np.repeat(np.maximum.reduceat(weights, edges.indptr[linked]), counts[linked])
        best = weights == heaviest
        chosen = sparse.csr_array((weights[best], (rows[best], edges.indices[best])), edges.shape)
        labels = connected_components(_edges(chosen), directed=False)[1]
        codes = np.full(size, -1)
        codes[linked] = np.unique(labels[linked], return_inverse=True)[1]
        merging = indicators(codes, int(codes.max()) + 1)
        return merging, Laplacian(merging.T.tocsr() @ edges @ merging)

    def solve(self, values: Array, thorough: bool) -> Array:
        """About L⁻·values. Without `thorough`, a graph with no narrow band gets its diagonal."""
        size = len(values)
        if self._band is None and not thorough:
            return values * self.jacobi[:size]
        if size < len(self.degrees):
            return self.solve(np.pad(values, (0, len(self.degrees) - size)), True)[:size]
        if self._band is None:
            merging, coarser = self._coarser
            return values * self.jacobi + merging @ coarser.solve(merging.T @ values, True)
        (order, band), solution = self._band, np.empty(values.shape)
        solution[order] = linalg.cho_solve_banded((band, True), values[order], check_finite=False)
        return solution * (self.degrees > 0)
