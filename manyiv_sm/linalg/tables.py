"""The cross-products of several absorbed effects, as one table for each pair of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from manyiv_sm._typing import Array, Sparse
from manyiv_sm.linalg.cholesky import Gram
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.sparse_tools import assembled, cross_table, diagonal, indicators


def cell_levels(Z: Matrix, sizes: Sequence[int]) -> list[Array]:
    """For each absorbed effect, its level in each cell of Z. They are a cell's first entries."""
    assert Z.cells is not None
    columns = (Z.cells if Z.cells.has_sorted_indices else Z.cells.sorted_indices()).indices
    first = Z.cells.indptr[:-1].astype(np.intp)
    return [columns[j:].take(first) - sum(sizes[:j]) for j in range(len(sizes))]


def effect_products(Z: Matrix, sizes: Sequence[int], others: Matrix) -> tuple[Any, ...]:
    """The fields of `Tables`, for the effects in some rows of Z and for `others` in those rows."""
    levels = cell_levels(Z, sizes)
    weights = np.ones(Z.n_rows) if Z.scale is None else Z.scale**2
    if Z.codes is not None:
        weights = np.bincount(Z.codes, weights, len(levels[0]))
    effects = list(zip(levels, sizes, strict=True))
    return (
        tuple(np.bincount(own, weights, size) for own, size in effects),
        tuple(
            tuple(cross_table(own, later, weights, (size, width)) for later, width in effects[j:])
            for j, (own, size) in enumerate(effects, start=1)
        ),
        tuple(
            Matrix(Z.n_rows, size, indicators(own, size), Z.codes, scale=Z.scale).cross(others)
            for own, size in effects
        ),
    )


@dataclass(frozen=True, eq=False)
class Tables:
    """For each effect: its totals, its tables against the later effects, and against the rest."""

    totals: Sequence[Array]
    pairs: Sequence[Sequence[Array | Sparse]]
    with_rest: Sequence[Array | Sparse]

    def between(self, i: int, j: int) -> Array | Sparse:
        """The product of the indicators of two effects."""
        if i == j:
            return diagonal(self.totals[i])
        return self.pairs[i][j - i - 1] if i < j else self.between(j, i).T

    def gram(self, rest_products: Array | Sparse) -> Gram:
        """Z′Z in one piece, with the first effect as its lead."""
        later = range(1, len(self.totals))
        grid = [[*(self.between(i, j) for j in later), self.with_rest[i]] for i in later]
        products = assembled([*grid, [*(self.with_rest[j].T for j in later), rest_products]])
        coupling, size = assembled([[*self.pairs[0], self.with_rest[0]]]), len(self.totals[0])
        rest = size + np.arange(products.shape[0])
        return Gram(np.arange(size), rest, self.totals[0], coupling, products)
