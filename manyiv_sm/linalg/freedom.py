"""What absorbed effects take from the degrees of freedom.

A singleton is a row that the effects fit exactly, found recursively. It tells nothing, so it counts
as no row, its effect as no coefficient, and a cluster of singletons as no cluster. An effect nested
in clusters is already paid for by counting clusters. Both rules are those of fixest and reghdfe.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from manyiv_sm._typing import Array, Sparse
from manyiv_sm.linalg.basis import orthonormalize
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.precision import Rounding
from manyiv_sm.linalg.rows import Chunk


def _sparse_part(chunk: Chunk) -> Matrix:
    """The sparse columns of Z, unweighted. The absorbed effects are the first of them."""
    return Matrix(chunk.Z.n_rows, chunk.Z.width, chunk.Z.cells, chunk.Z.codes)


def _effects(chunk: Chunk, width: int) -> Matrix:
    """The indicators of the absorbed effects, unweighted."""
    return _sparse_part(chunk).select(np.arange(width))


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

        def tables(chunk: Chunk) -> tuple[Sparse, ...]:
            effects = _effects(chunk, blocks.n_absorbed)
            others = singletons.others(chunk)
            return tuple(sparse.csr_array(each.cross(effects, others)) for each in groupings(chunk))

        found = [table > 0 for table in blocks.rows.reading(columns).total(tables)]
        idle = tuple(int(np.sum(np.diff(table.indptr) == 0)) for table in found)
        spread = np.array(
            [np.bincount(table.indices, minlength=blocks.n_absorbed) for table in found]
        )
        effects = np.split(np.arange(blocks.n_absorbed), np.cumsum(blocks.absorbed_levels)[:-1])
        free = [levels for levels in effects if spread[:, levels].max(axis=1).min() > 1]
        if len(free) == len(effects):
            return cls(0, idle)
        if len(free) > 1:
            return cls(absorbed_rank - _rank(blocks, singletons, free), idle)
        return cls(absorbed_rank - (int(np.count_nonzero(spread[0, free[0]])) if free else 1), idle)


def _rank(blocks: Blocks, singletons: Singletons, effects: Sequence[Array]) -> int:
    """The rank of some of the effects, without the singletons."""

    def only(chunk: Chunk) -> Chunk:
        indicators = _effects(chunk, blocks.n_absorbed)
        return Chunk(
            chunk.Y[:, :1],
            indicators.select(np.concatenate(effects)).times(singletons.others(chunk)),
        )

    some = Blocks(blocks.rows.apply(only), blocks.Y_names[:1], [], [], tuple(map(len, effects)))
    return int(orthonormalize(some, Rounding(some)).basis.factor.kept.sum())
