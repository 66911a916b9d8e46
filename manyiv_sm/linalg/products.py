"""The one pass over the rows: Z′Z, Z′Y and Y′Y, and the choice of how to factor the first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from manyiv_sm import _limits
from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.linalg.cholesky import Factor, Gram, factorize
from manyiv_sm.linalg.crossed import factorize_crossed
from manyiv_sm.linalg.linked import LinkedEffects
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.rows import Chunk, Rows
from manyiv_sm.linalg.sparse_tools import densified
from manyiv_sm.linalg.tables import Tables, effect_products


@dataclass(frozen=True, eq=False)
class Products:
    """The sums. With several absorbed effects, `gram` leaves all but the first to `tables`."""

    nobs: int
    gram: Gram
    tables: Tables | None
    squares: Array
    ZY: Array
    YY: Array

    @classmethod
    def of(cls, rows: Rows[Chunk], width: int, lead: Array, levels: Sequence[int]) -> Products:
        """`levels` has those of each absorbed effect, if there are several."""
        rest = np.arange(sum(levels), width)
        if len(lead) and not levels:
            rest = np.delete(rest, lead)

        def of_chunk(chunk: Chunk) -> tuple[Any, ...]:
            _limits.DENSE_ORDER.check(len(chunk.Z.dense_at), "The model")
            others = chunk.Z.select(rest).beside(Matrix.of(chunk.Y))
            with np.errstate(over="ignore", invalid="ignore"):
                products = others.cross(others)
            if levels:
                return chunk.nobs, products, *effect_products(chunk.Z, levels, others)
            if not len(lead):
                return chunk.nobs, products, (np.empty(0),), (), (np.empty((0, others.width)),)
            dummies = chunk.Z.select(lead)
            totals = dummies.cross(dummies).diagonal()
            return chunk.nobs, products, (totals,), (), (dummies.cross(others),)

        nobs, products, totals, pairs, with_others = rows.total(of_chunk)
        diagonal, size = products.diagonal(), len(rest)
        if not np.isfinite(diagonal).all():
            raise IVError("A variable is too large to be squared. Rescale it to below 1e150.")
        effects = np.arange(sum(levels)) if levels else lead
        squares, ZY = np.empty(width), np.empty((width, len(diagonal) - size))
        squares[rest], ZY[rest] = diagonal[:size], densified(products[:size, size:])
        if len(lead):
            squares[effects] = np.concatenate(totals)
            ZY[effects] = np.vstack([densified(each[:, size:]) for each in with_others])
        with_rest = [each[:, :size] for each in with_others]
        gram = Gram(lead, rest, totals[0], with_rest[0], products[:size, :size])
        tables = Tables(totals, pairs, with_rest) if levels else None
        return cls(int(nobs), gram, tables, squares, ZY, densified(products[size:, size:]))

    def factorized(
        self, thresholds: Array, solver: LinkedEffects | None
    ) -> tuple[Factor, Array, Array]:
        """What `factorize` gives. A `solver` takes the place of the later effects' factor."""
        if self.tables is None:
            return factorize(self.gram, thresholds)
        if solver is None:
            return factorize(self.tables.gram(self.gram.rest_products), thresholds)
        return factorize_crossed(self.gram, self.tables, solver, thresholds)
