"""An orthonormal basis of the exogenous columns, as accurate as QR at the cost of Z′Z.

A cross-product squares the condition number. So a column that nearly lies in the span of
those before it (a year, its square) is replaced by its residual, computed from the rows,
and the cross-product is taken again. The same residual tells a redundant column from a
nearly redundant one, which no cross-product can. Well-conditioned data take one pass.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from manyiv_sm import _limits
from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array, Sparse
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.cholesky import Factor
from manyiv_sm.linalg.crossed import is_worth_iterating
from manyiv_sm.linalg.linked import LinkedEffects, NoConvergenceError
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.precision import Rounding
from manyiv_sm.linalg.products import Products
from manyiv_sm.linalg.rows import Chunk, Rows
from manyiv_sm.linalg.sparse_tools import spans

#: A column may magnify rounding errors by this much, which leaves ten digits.
_GROWTH = 1e6
#: A column is redundant if its residual is shorter than this share of its length.
RANK_TOLERANCE = 1e-11
#: A residual is also mere rounding below this share of the terms that cancel in it.
_CANCELLATION = 1e-14
_PROBES = 8
_ROUNDS = 12
#: With fewer columns than this, a lead saves no time.
_FEW_COLUMNS = 300


@dataclass(frozen=True, eq=False)
class Basis:
    """The factor of the refined columns, and the steps that made them from the user's.

    Each step is a set of positions and the combinations that took their place.
    """

    factor: Factor
    steps: list[tuple[Array, Array]]

    def coefficients(self, refined: Array) -> Array:
        """From coefficients on the refined columns to those on the user's."""
        for columns, combinations in reversed(self.steps):
            on_replaced = refined[columns]
            refined = refined.copy()
            refined[columns] = 0
            refined += combinations @ on_replaced
        return refined

    def products(self, plain: Array) -> Array:
        """From Z′V for the user's columns to Z′V for the refined ones."""
        for columns, combinations in self.steps:
            plain = plain.copy()
            plain[columns] = combinations.T @ plain
        return plain

    def inverse_columns(self, columns: Array) -> Array:
        """Columns of (Z′Z)⁻, as coefficients on the refined columns."""
        return self.factor.solve(self.products(self.factor.units(columns)))

    def null_vectors(self, columns: Array) -> Array:
        """For each redundant column, coefficients on the user's columns that give zero."""
        return self.coefficients(self.factor.residual_combinations(columns))

    def leading(self, width: int) -> Basis:
        """The basis of the first `width` columns."""
        steps = [(at[at < width], mix[:width, at < width]) for at, mix in self.steps]
        return Basis(self.factor.leading(width), steps)

    def leverages(self, Z: Matrix) -> Array:
        """The diagonal of the projection, for rows of the refined columns."""
        by_cell = None if Z.cells is None else self.factor.leverages(Z.cells)
        return Z.completed_forms(by_cell, self.factor.solve(self.factor.units(Z.dense_at)))


@dataclass(frozen=True, eq=False)
class Orthonormalized:
    """A basis, the rows in its refined columns, and the products found on the way."""

    basis: Basis
    rows: Rows[Chunk]
    nobs: int
    lengths: Array
    ZY: Array
    YY: Array


def orthonormalize(blocks: Blocks, rounding: Rounding, exact: bool = False) -> Orthonormalized:
    """Find the basis of the absorbed effects, the controls and the instruments.

    Unless it must be `exact`, large crossed effects are left to an iterative solver.
    """
    rows, width, split, absorbed = blocks.rows, blocks.width, blocks.split, blocks.absorbed_levels
    if absorbed:
        lead, levels = np.arange(absorbed[0]), absorbed if absorbed[1:] else ()
        try:
            return _refine(rows, width, rounding, lead, levels, iterate=not exact)
        except NoConvergenceError:
            if width - len(lead) > _limits.DENSE_ORDER.most:
                raise
            return _refine(rows, width, rounding, lead, levels)
    if width >= _FEW_COLUMNS and len(lead := _disjoint_controls(rows, split)):
        found = _refine(rows, width, rounding, lead)
        # The lead jumps the queue. That is harmless unless it displaces a column before it.
        before = slice(lead[0])
        if found.basis.factor.kept[before][found.lengths[before] > 0].all():
            return found
    return _refine(rows, width, rounding, np.arange(0))


def _refine(
    rows: Rows[Chunk],
    width: int,
    rounding: Rounding,
    lead: Array,
    levels: Sequence[int] = (),
    iterate: bool = False,
) -> Orthonormalized:
    """`levels` has those of several absorbed effects, which a solver may take if `iterate`."""
    steps: list[tuple[Array, Array]] = []
    solver = None
    for _ in range(_ROUNDS):
        products = Products.of(rows, width, lead, levels)
        nobs, squares, ZY, YY = products.nobs, products.squares, products.ZY, products.YY
        if not steps:
            lengths = np.sqrt(squares)
            floors = RANK_TOLERANCE * lengths
            if iterate and products.tables and is_worth_iterating(products.tables):
                solver = LinkedEffects(products.tables)
        relative_floors = floors**2 / np.where(squares > 0, squares, 1)
        factor, pivots, growth = products.factorized(
            np.maximum(1 / _GROWTH, relative_floors), solver
        )
        del products

        # A pivot is good to about 1e-12; a smaller one proves nothing by itself.
        redundant = (squares == 0) | (np.maximum(pivots, 1e-12) <= relative_floors)
        suspect = (~factor.kept & ~redundant) | (growth > _GROWTH)
        if some := suspect.any():
            suspect[_vanishing(rows, factor, np.flatnonzero(suspect & (pivots < 1e-10)))] = False
        if not some or not suspect.any():
            return Orthonormalized(Basis(factor, steps), rows, nobs, lengths, ZY, YY)

        columns = np.flatnonzero(suspect)
        combinations = factor.residual_combinations(columns)
        on_originals = Basis(factor, steps).coefficients(combinations)
        errors = lengths * np.maximum(_CANCELLATION, rounding.of_Z)
        cancelled = np.linalg.norm(on_originals * errors[:, None], axis=0)
        floors[columns] = np.maximum(floors[columns], cancelled)
        # A recombined effect is no longer a set of indicators.
        levels = () if columns[0] < sum(levels) else levels
        steps.append((columns, combinations))
        rows = rows.apply(partial(_recombined, columns=columns, combinations=combinations))
    raise IVError(
        "The controls and instruments are too nearly collinear to be told apart. "
        "Centre the variables before taking powers, or use fewer of them."
    )


def _recombined(chunk: Chunk, columns: Array, combinations: Array) -> Chunk:
    _limits.DENSE_ENTRIES.check(chunk.Z.n_rows * len(columns), "Refining collinear columns")
    return replace(chunk, Z=chunk.Z.recombined(columns, combinations))


def _vanishing(rows: Rows[Chunk], factor: Factor, columns: Array) -> Array:
    """Those of the skipped columns whose residuals vanish on the rows.

    Dummy designs have thousands, so they are tried together, in a few random combinations.
    """
    columns = columns[~factor.kept[columns]]
    if not len(columns):
        return columns
    probe = np.arange(len(columns)) % _PROBES
    mix = np.zeros((len(factor.kept), probe.max() + 1))
    mix[columns, probe] = np.random.default_rng(0).uniform(1, 2, len(columns))
    # The factor's row for a skipped column is its residual over its own length.
    coefficients = factor.unwhiten(mix)
    if not factor.exact:
        # What the solver left of the effects would hide that.
        products = rows.total(lambda chunk: chunk.Z.transposed_dot(chunk.Z.dot(coefficients)))
        coefficients -= factor.solve(products, np.full(mix.shape[1], 1e-6))
    squares = rows.total(partial(_squared_lengths, coefficients=coefficients))
    return columns[(squares <= RANK_TOLERANCE**2)[probe]]


def _squared_lengths(chunk: Chunk, coefficients: Array) -> Array:
    squares = np.zeros(coefficients.shape[1])
    for span in spans(chunk.Z.n_rows, len(squares)):
        values = chunk.Z.take(span).compacted().dot(coefficients)
        squares += np.einsum("ij,ij->j", values, values)
    return squares


def _disjoint_controls(rows: Rows[Chunk], split: int) -> Array:
    """The longest run of sparse controls of which no two share a row."""
    neighbours, counts, n_rows = rows.total(partial(_overlaps, split=split))
    neighbours = neighbours.tocoo()
    blocked_until = np.where(counts < 0, np.arange(split) + 1, 0)
    np.maximum.at(blocked_until, neighbours.col, neighbours.row + 1)
    starts = np.maximum.accumulate(blocked_until)
    if not split or (starts > np.arange(split)).all():
        return np.arange(0)
    last = int(np.argmax(np.arange(split) - starts))
    lead = np.arange(starts[last], last + 1)
    if lead[0] > 0 and counts[lead].sum() == n_rows:
        # The run adds up to the intercept before it: let its last column be the one to go.
        lead = lead[: np.flatnonzero(counts[lead])[-1]]
    return lead


def _overlaps(chunk: Chunk, split: int) -> tuple[Sparse, Array, int]:
    """Which controls follow each other within a row, and their row counts (-inf if dense)."""
    Z = chunk.Z.select(np.arange(split))
    counts = np.zeros(split)
    neighbours = sparse.csr_array((split, split))
    if Z.cells is not None:
        cells = Z.cells.sorted_indices()
        row = np.repeat(np.arange(cells.shape[0]), np.diff(cells.indptr))
        same = row[1:] == row[:-1]
        pairs = (cells.indices[:-1][same], cells.indices[1:][same])
        neighbours = sparse.csr_array((np.ones(same.sum()), pairs), shape=(split, split))
        repeats = None if Z.codes is None else np.bincount(Z.codes, minlength=cells.shape[0])[row]
        counts += np.bincount(cells.indices, repeats, split)
    counts[Z.dense_at] = -np.inf
    return neighbours, counts, Z.n_rows
