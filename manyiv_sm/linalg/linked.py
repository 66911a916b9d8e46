"""The normal equations of crossed effects, solved by conjugate gradients with no dense matrix.

The largest factor, the *lead*, is taken out exactly. With K its table against the others, M their
own table and N its totals, that leaves S = M − K′N⁻¹K, which is sparse and singular.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyiv_sm._caching import cached_property
from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array, Sparse
from manyiv_sm.linalg.laplacian import Laplacian, components
from manyiv_sm.linalg.sparse_tools import assembled, densified, diagonal
from manyiv_sm.linalg.tables import Tables

#: The error of a column's fitted effects, as a share of the column's length.
TOLERANCE = 1e-10
#: Most graphs need no more than a diagonal. After so many steps the better inverse is built.
_PLAIN_STEPS, _MOST_STEPS = 80, 3_000
#: The most redundancies that are looked for among three or more factors at once.
MOST_HIDDEN = 128


class NoConvergenceError(IVError):
    """The solver did not reach its tolerance."""


class _Pairing(NamedTuple):
    """Two factors, and the sets of their levels within which a constant can pass between them.

    A `partner` of None is the lead.
    """

    own: slice
    ours: Array
    partner: slice | None
    theirs: Array


class LinkedEffects:
    """S, for the effects after the first.

    Those with a dense table against the lead, such as years, give S a border that is multiplied
    out. The rest of S is never formed, since a lead level with many partners would fill it.
    """

    def __init__(self, tables: Tables) -> None:
        self._tables, later = tables, range(1, len(tables.totals))
        edges = [0, *itertools.accumulate(len(tables.totals[j]) for j in later)]
        self._factors = [slice(*pair) for pair in itertools.pairwise(edges)]
        self._totals = totals = np.where(tables.totals[0] > 0, tables.totals[0], 1)
        n_large = max((j for j in later if sparse.issparse(tables.between(0, j))), default=0)
        large, small, self._split = later[:n_large], later[n_large:], edges[n_large]

        def block(rows: Sequence[int], columns: Sequence[int], dense: bool) -> Array | Sparse:
            shape = [sum(len(tables.totals[j]) for j in each) for each in (rows, columns)]
            if not rows or not columns:
                return np.zeros(shape)
            grid = [[tables.between(i, j) for j in columns] for i in rows]
            return (
                np.block([list(map(densified, row)) for row in grid]) if dense else assembled(grid)
            )

        self._large, self._small = block([0], large, False), block([0], small, True)
        self._products = block(large, large, False)
        # Short rows of uneven length are slow in the compressed formats.
        self._entries = sparse.coo_array(self._large)
        self._transposed = self._entries.T
        self._border = block(later, small, True) - self._gathered(self._small / totals[:, None])
        self._graphs = [
            Laplacian.of_table(sparse.csr_array(tables.between(0, j)), totals) for j in large
        ]
        for at in self._factors[n_large:]:
            own = self._border[at, at.start - self._split : at.stop - self._split]
            self._graphs.append(Laplacian(-sparse.csr_array(own)))
        self._thorough = False
        #: One over about each diagonal entry of S, or zero for a level that the lead spans.
        self.jacobi = self._joined([graph.jacobi for graph in self._graphs])

    def _joined(self, by_node: Sequence[Array]) -> Array:
        parts = zip(by_node, self._factors, strict=True)
        return np.concatenate([values[: at.stop - at.start] for values, at in parts])

    def _gathered(self, values: Array | Sparse) -> Array:
        """K′·values."""
        return np.concatenate([densified(K.T @ values) for K in (self._large, self._small)])

    def after_lead(self, on_lead: Array | Sparse, on_others: Array) -> Array:
        """The products of some columns with the others, once the lead is taken out."""
        return on_others - self._gathered(diagonal(1 / self._totals) @ on_lead)

    def lead_means(self, coefficients: Array) -> Array:
        """The regression on the lead of the others times their `coefficients`."""
        large, small = np.split(coefficients, [self._split])
        return (self._large @ large + self._small @ small) / self._totals[:, None]

    def _times(self, vector: Array) -> Array:
        large, small = vector[: self._split], vector[self._split :]
        image = self._border @ small
        image[: self._split] += self._products @ large
        image[: self._split] -= self._transposed @ ((self._entries @ large) / self._totals)
        image[self._split :] += large @ self._border[: self._split]
        return image

    def times(self, values: Array) -> Array:
        """S·values."""
        image = np.empty(values.shape)
        for j, column in enumerate(np.ascontiguousarray(values.T)):
            image[:, j] = self._times(column)
        return image

    def _preconditioned(self, vector: Array) -> Array:
        parts = zip(self._graphs, self._factors, strict=True)
        return np.concatenate([graph.solve(vector[at], self._thorough) for graph, at in parts])

    def solve(self, products: Array, squares: Array | None = None) -> Array:
        """Some x with Sx = `products`, for columns of the given squared lengths."""
        solution, sizes = np.zeros(products.shape), self.jacobi @ products**2
        bounds = TOLERANCE**2 * (sizes if squares is None else np.maximum(sizes, squares))
        for j in np.flatnonzero(sizes):
            solution[:, j] = self._solved(products[:, j].copy(), bounds[j])
        return solution

    def _solved(self, products: Array, bound: float) -> Array:
        """Each run starts from the true residual, so the last one proves the tolerance."""
        solution, gap = np.zeros(len(products)), products.copy()
        for steps in (_PLAIN_STEPS, _MOST_STEPS, _PLAIN_STEPS, 0):
            direction = self._preconditioned(gap)
            if (size := _inner(gap, direction)) <= bound:
                return solution
            for _ in range(steps):
                image = self._times(direction)
                if not (curvature := _inner(direction, image)) > 0:
                    break
                solution += size / curvature * direction
                gap -= size / curvature * image
                pull = self._preconditioned(gap)
                size, previous = _inner(gap, pull), size
                if size <= bound / 2:
                    break
                direction = pull + size / previous * direction
            self._thorough |= size > bound
            gap = products - self._times(solution)
        raise NoConvergenceError(
            f"The absorbed effects were not found to {TOLERANCE:g} in {_MOST_STEPS:,} steps: they "
            "are nearly collinear, or the weights span too many orders of magnitude. Absorb fewer "
            "effects, or trim the weights."
        )

    # The rank.

    @cached_property
    def _pairings(self) -> list[_Pairing]:
        """For each factor, the earlier one that splits it into the most sets."""
        found: list[_Pairing] = []
        for j, (own, graph) in enumerate(zip(self._factors, self._graphs, strict=True), start=1):
            sets = graph.labels[: own.stop - own.start]
            options: list[_Pairing] = [_Pairing(own, sets, None, sets)]
            for i, partner in enumerate(self._factors[: j - 1], start=1):
                _, theirs, ours = components(sparse.csr_array(self._tables.between(i, j)))
                options.append(_Pairing(own, ours, partner, theirs))
            found.append(max(options, key=lambda each: len(np.unique(each.ours))))
        return found

    def _pinned(self, null: Array) -> Array:
        """Null vectors less those that `_pairings` knows, so that each set's first level is 0."""
        for own, ours, partner, theirs in reversed(self._pairings):
            sets, first = np.unique(ours, return_index=True)
            constants = np.zeros((max(ours.max(), theirs.max()) + 1, null.shape[1]))
            constants[sets] = null[own][first]
            null[own] -= constants[ours]
            if partner is not None:
                null[partner] += constants[theirs]
        return null

    @cached_property
    def _hidden(self) -> Array:
        """The null vectors that no pair of factors explains, as with age, year and cohort.

        For a random x, the solution for Sx differs from x by a random null vector.
        """
        if len(self._factors) == 1:
            return np.empty((len(self.jacobi), 0))
        rng, spread = np.random.default_rng(0), np.sqrt(self.jacobi)[:, None]
        null = np.empty((len(spread), 0))
        while True:
            probes = rng.standard_normal((len(spread), max(null.shape[1], 2))) * spread
            null = np.hstack([null, self._pinned(probes - self.solve(self.times(probes)))])
            scaled = np.divide(null, spread, out=np.zeros(null.shape), where=spread > 0)
            _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
            count = int(np.sum(sizes > 1e-3))
            if count < null.shape[1] or count >= MOST_HIDDEN:
                return null @ directions[:count].T

    @property
    def redundant(self) -> int:
        """How many of the levels add nothing to the rank."""
        paired = sum(len(np.unique(ours)) for _, ours, _, _ in self._pairings)
        return paired + self._hidden.shape[1]

    def null_vector(self) -> Array:
        """A random x for which Sx = 0."""
        rng = np.random.default_rng(0)
        hidden = self._hidden / np.abs(self._hidden).max(axis=0)
        null = hidden @ rng.uniform(1, 2, hidden.shape[1])
        for own, ours, partner, theirs in self._pairings:
            constants = rng.uniform(1, 2, max(ours.max(), theirs.max()) + 1)
            null[own] += constants[ours]
            if partner is not None:
                null[partner] -= constants[theirs]
        return null

    def rough_leverages(self, lead: Sparse, others: Sparse) -> Array:
        """What the others add to the leverage of some rows, were S diagonal."""
        means, split = lead @ diagonal(1 / self._totals), self._split
        large = sparse.csr_array(others[:, :split] - means @ self._large)
        small = others[:, split:].toarray() - means @ self._small
        return large.power(2) @ self.jacobi[:split] + small**2 @ self.jacobi[split:]

    @property
    def fill(self) -> int:
        """About how many entries a row has once the lead is taken out of it."""
        return 1 + (self._large.size + self._small.size) // len(self._totals)


def _inner(first: Array, second: Array) -> float:
    # BLAS would wake its threads for this, at more than it costs.
    return float(np.einsum("i,i", first, second))
