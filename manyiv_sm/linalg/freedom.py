"""What absorbed effects take from the degrees of freedom.

A singleton is a row that the effects fit exactly, found recursively. It tells nothing, so it counts
as no row, its effect as no coefficient, and a cluster of singletons as no cluster. An effect nested
in clusters is already paid for by counting clusters. Both rules are those of fixest and reghdfe.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyiv_sm._typing import Array, Sparse
from manyiv_sm.linalg.basis import orthonormalize
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.laplacian import components
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.precision import Rounding
from manyiv_sm.linalg.rows import Chunk
from manyiv_sm.linalg.tables import cell_levels

#: The level of each row, and the number of levels.
_Effect = tuple[Array, int]


def _sparse_part(chunk: Chunk) -> Matrix:
    """The sparse columns of Z, unweighted. The absorbed effects are the first of them."""
    return Matrix(chunk.Z.n_rows, chunk.Z.width, chunk.Z.cells, chunk.Z.codes)


def _effects(chunk: Chunk, blocks: Blocks, rows: Array | slice) -> list[_Effect]:
    """The absorbed effects of some rows."""
    sizes, codes = blocks.absorbed_levels, chunk.Z.codes
    at = rows if codes is None else codes[rows]
    return [(own[at], size) for own, size in zip(cell_levels(chunk.Z, sizes), sizes, strict=True)]


@dataclass(frozen=True, eq=False)
class Singletons:
    """The number of singleton rows, and a mark on each absorbed level that only they have."""

    count: int
    levels: Array

    @classmethod
    def of(cls, blocks: Blocks) -> Singletons:
        found = cls(0, np.zeros(blocks.n_absorbed, dtype=bool))
        if not blocks.n_absorbed:
            return found
        while True:
            count, sizes = blocks.rows.total(found._sizes)
            found = cls(count, found.levels | (sizes == 1))
            if not (sizes == 1).any():
                return found

    def others(self, chunk: Chunk) -> Array:
        """One for each row that is no singleton, and zero for the rest."""
        if not self.levels.any():
            return np.ones(chunk.Z.n_rows)
        marks = np.pad(1.0 * self.levels, (0, chunk.Z.width - len(self.levels)))
        return 1.0 * (_sparse_part(chunk).dot(marks[:, None])[:, 0] == 0)

    def other_rows(self, chunk: Chunk) -> Array | slice:
        """The same rows, as an index."""
        return self.others(chunk) > 0 if self.levels.any() else slice(None)

    def _sizes(self, chunk: Chunk) -> tuple[int, Array]:
        others = self.others(chunk)
        repeats = others if chunk.counts is None else others * chunk.counts
        sizes = _sparse_part(chunk).transposed_dot(repeats[:, None])[: len(self.levels), 0]
        return int(len(others) - others.sum()), sizes


@dataclass(frozen=True)
class Nesting:
    """How clusters lie against the absorbed effects.

    Attributes
    ----------
    rank : int
        The rank that the effects nested in any grouping add to the constant and the others.
    idle : tuple
        For each grouping, the clusters that hold singletons only.
    """

    rank: int = 0
    idle: tuple[int, ...] = ()

    @classmethod
    def of(
        cls,
        blocks: Blocks,
        singletons: Singletons,
        absorbed_rank: int,
        groupings: Callable[[Chunk], Sequence[Matrix]],
        columns: Sequence[str],
    ) -> Nesting:
        """`groupings` gives the indicators of a chunk's clusters, from the frame's `columns`."""
        if not blocks.n_absorbed:
            return cls()

        def homes(chunk: Chunk) -> list[_Homes]:
            rows = singletons.other_rows(chunk)
            effects = _effects(chunk, blocks, rows)
            return [_Homes.of(each, rows, effects) for each in groupings(chunk)]

        parts = blocks.rows.reading(columns).collect(homes)
        found = [reduce(_Homes.joined, each) for each in zip(*parts, strict=True)]
        idle = tuple(int(np.sum(~each.in_use)) for each in found)
        free = np.flatnonzero(np.all([each.spread for each in found], axis=0))
        if len(free) == len(blocks.absorbed_levels):
            return cls(0, idle)
        sizes = np.array([np.sum(found[0].clusters[j] >= 0) for j in free])
        return cls(absorbed_rank - _rank(blocks, singletons, free, sizes), idle)


class _Homes(NamedTuple):
    """For each effect a cluster of each level, or -1, and whether any level has several."""

    clusters: list[Array]
    spread: Array
    in_use: Array

    @classmethod
    def of(cls, grouping: Matrix, rows: Array | slice, effects: list[_Effect]) -> _Homes:
        assert grouping.codes is not None
        codes, clusters, spread = grouping.codes[rows], [], []
        for levels, size in effects:
            clusters.append(np.full(size, -1))
            clusters[-1][levels] = codes
            spread.append((clusters[-1][levels] != codes).any())
        return cls(clusters, np.array(spread), np.bincount(codes, minlength=grouping.width) > 0)

    def joined(self, other: _Homes) -> _Homes:
        """Those of two chunks together."""
        pairs = list(zip(self.clusters, other.clusters, strict=True))
        apart = np.array([((a != b) & (np.minimum(a, b) >= 0)).any() for a, b in pairs])
        clusters = [np.maximum(a, b) for a, b in pairs]
        return _Homes(clusters, self.spread | other.spread | apart, self.in_use | other.in_use)


def _rank(blocks: Blocks, singletons: Singletons, free: Array, sizes: Array) -> int:
    """The rank of the constant and the `free` effects, which have so many levels with rows."""
    if len(free) < 2:
        return int(sizes[0]) if len(free) else 1
    widths = [blocks.absorbed_levels[j] for j in free]

    def table(chunk: Chunk) -> Sparse:
        effects = _effects(chunk, blocks, singletons.other_rows(chunk))
        places = effects[free[0]][0], effects[free[1]][0]
        return sparse.csr_array((np.ones(len(places[0])), places), shape=widths)

    if len(free) == 2:
        # A level without rows is a set of its own, and so cancels.
        return sum(widths) - components(blocks.rows.total(table))[0]
    ends = np.cumsum(blocks.absorbed_levels)
    columns = np.concatenate(
        [np.arange(ends[j] - blocks.absorbed_levels[j], ends[j]) for j in free]
    )

    def only(chunk: Chunk) -> Chunk:
        indicators = _sparse_part(chunk).select(columns)
        return Chunk(chunk.Y[:, :1], indicators.times(singletons.others(chunk)))

    some = Blocks(blocks.rows.apply(only), blocks.Y_names[:1], [], [], tuple(widths))
    factor = orthonormalize(some, Rounding(some)).basis.factor
    return int(factor.kept.sum()) - factor.redundant
