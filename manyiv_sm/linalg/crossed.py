"""The factor of Z′Z when several absorbed effects are too large to be factored together."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NoReturn

import numpy as np

from manyiv_sm import _limits
from manyiv_sm._typing import Array, Sparse
from manyiv_sm.linalg.cholesky import Factor, Gram, after_lead, factorize_rest
from manyiv_sm.linalg.linked import LinkedEffects
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.sparse_tools import densified, spans
from manyiv_sm.linalg.tables import Tables

#: Up to so many levels beside the lead, or so many operations, a dense factor is quick enough.
FEW_LEVELS, _QUICK = 200, 3e9
#: In those operations: a sparse multiplication, or the solver's steps for one entry and column.
_SPARSE = 1_000


@dataclass(frozen=True, eq=False)
class CrossedFactor(Factor):
    """A factor in which the other absorbed effects, the *middle*, stand between lead and rest.

    They get no orthonormal columns. Their coordinates are coefficients, and they all count as
    kept, though `redundant` of them add nothing.

    Attributes
    ----------
    middle_coefficients : ndarray
        The regression of the rest on the middle, after the lead.
    """

    middle: slice
    effects: LinkedEffects
    middle_coefficients: Array

    exact = False

    @classmethod
    def around(cls, others: Factor, effects: LinkedEffects, coefficients: Array) -> CrossedFactor:
        """From the factor of the lead and of what all effects leave of the rest."""
        middle = slice(len(others.lead), len(others.lead) + len(effects.jacobi))
        others.kept[middle] = True
        shared = (getattr(others, field.name) for field in fields(Factor))
        return cls(*shared, middle, effects, coefficients)  # type: ignore[call-arg]

    @property
    def redundant(self) -> int:
        return self.effects.redundant

    def _on_middle(self, products: Array) -> Array:
        return self.effects.after_lead(products[self.lead], products[self.middle])

    def whiten_rest(self, products: Array) -> Array:
        on_middle, products = self._on_middle(products), products.copy()
        products[self.rest] -= self.middle_coefficients.T @ on_middle
        coordinates = super().whiten(products)
        coordinates[self.middle] = 0
        return coordinates

    def whiten(self, products: Array, squares: Array | None = None) -> Array:
        coordinates = self.whiten_rest(products)
        coordinates[self.middle] = self.effects.solve(self._on_middle(products), squares)
        return coordinates

    def unwhiten(self, coordinates: Array) -> Array:
        coefficients = super().unwhiten(coordinates)
        on_middle = coordinates[self.middle] - self.middle_coefficients @ coefficients[self.rest]
        coefficients[self.middle] = on_middle
        coefficients[self.lead] -= self.effects.lead_means(on_middle)
        return coefficients

    def dual(self, coordinates: Array) -> Array:
        dual = coordinates.copy()
        dual[self.middle] = self.effects.times(coordinates[self.middle])
        return dual

    def null_coordinates(self) -> Array:
        coordinates = super().null_coordinates()
        coordinates[self.middle] = self.effects.null_vector()
        return coordinates

    def leading(self, width: int) -> Factor:
        coefficients = self.middle_coefficients[:, : max(width - self.middle.stop, 0)]
        return self.around(super().leading(width), self.effects, coefficients)

    def leverages(self, rows: Sparse) -> Array:
        """The middle's share is approximate. It cancels between this and a `leading` factor's."""
        leverages, columns = np.zeros(rows.shape[0]), self.rest[self.kept[self.rest]]
        for span in spans(len(leverages), 4 * self.effects.fill):
            lead, middle = rows[span, : len(self.lead)], rows[span, self.middle]
            own = lead.power(2) @ (self.lead_scale**2 * self.kept[self.lead])
            leverages[span] = own + self.effects.rough_leverages(lead, middle)
        for strip in spans(len(columns), len(self.kept)):
            coefficients = self.unwhiten(self.units(columns[strip]))
            for span in spans(len(leverages), 4 * coefficients.shape[1]):
                values = rows[span] @ coefficients
                leverages[span] += np.einsum("ij,ij->i", values, values)
        return leverages

    def inverse_by_blocks(self) -> NoReturn:
        raise TypeError("An inverse needs an exact factor.")

    def orthonormal(self, Z: Matrix) -> NoReturn:
        raise TypeError("Orthonormal columns need an exact factor.")


def is_worth_iterating(tables: Tables) -> bool:
    """Whether the solver is faster than a dense factor of the effects beside the lead."""
    size, others = sum(map(len, tables.totals[1:])), tables.with_rest[0].shape[1]
    if size <= FEW_LEVELS:
        return False
    entries = sum(table.size for table in tables.pairs[0])
    exact = (size + others) ** 3 - others**3 + _SPARSE * entries**2 / len(tables.totals[0])
    too_large = size + others > _limits.DENSE_ORDER.most
    return too_large or exact > max(_QUICK, _SPARSE * (others + 4) * entries)


def factorize_crossed(
    others: Gram, tables: Tables, effects: LinkedEffects, thresholds: Array
) -> tuple[Factor, Array, Array]:
    """As `factorize`, for the Gram matrix of the lead and the rest, with the middle between."""
    size, rest = len(effects.jacobi), others.rest
    squares = np.concatenate([*tables.totals, others.rest_products.diagonal()])
    _limits.DENSE_ORDER.check(len(rest), "The model")
    _limits.DENSE_ENTRIES.check(4 * size * len(rest), "Absorbing crossed effects")
    remainder, on_lead = after_lead(others)
    with_middle = np.vstack([densified(each) for each in tables.with_rest[1:]])
    products = effects.after_lead(others.coupling, with_middle)
    on_middle = effects.solve(products, squares[rest])
    # In this form the solver's error enters only as its square.
    half = on_middle.T @ (products - effects.times(on_middle) / 2)
    remainder = densified(remainder) - half - half.T
    factor, pivots, growth = factorize_rest(others, squares, remainder, on_lead, thresholds)
    crossed = CrossedFactor.around(factor, effects, on_middle)
    pivots[crossed.middle] = 1
    return crossed, pivots, growth
