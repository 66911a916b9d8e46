"""The projection and the jackknife's matrix between the distinct rows, as sums of kernels.

Under one large set of fixed effects each is a part within its cells, plus one of low rank.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, minres

from manyiv_sm import _limits
from manyiv_sm._refusals import worded
from manyiv_sm._typing import Array, Sparse
from manyiv_sm.linalg.cholesky import Factor
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.pair_sums import Kernel, Size, by_traces, in_strips, strip_work
from manyiv_sm.linalg.projection import Fitted
from manyiv_sm.linalg.sparse_tools import BUFFER, diagonal, indicators, spans

#: Exact sums that take no more operations than this (about a second) are always exact.
_CHEAP = 3e10
#: Rows with h/(1 − h) above this are always summed exactly, which bounds the relative error
#: of every approximated cross-fit weight by its square, 1%.
_HIGH_ODDS = 0.1
#: The same bound is 10⁻⁶ here, which counts as exact.
_NEGLIGIBLE_ODDS = 1e-3
#: So many columns beside the lead are held as dense orthonormal ones.
_NARROW = 100
_THIN_CONTROLS = worded(
    "thin-controls",
    "The controls leave too little of some rows for a jackknife test: it needs about three "
    "rows for each fixed effect. Drop the smallest groups.",
)


@dataclass(frozen=True, eq=False)
class DistinctRows:
    """The distinct rows of Z: each row's code, and one example and the count of each."""

    codes: Array
    examples: Array
    counts: Array
    Z: Matrix

    @classmethod
    def of(cls, rows: Fitted) -> DistinctRows:
        # Rows that agree in two random orthonormal directions agree to rounding in all.
        factor = rows.basis.factor
        _limits.PAIR_COLUMNS.check(factor.kept.sum())
        directions = np.random.default_rng(0).normal(size=(len(factor.kept), 2))
        first, second = rows.Z.dot(factor.unwhiten(directions * factor.kept[:, None])).T
        order, codes = np.argsort(first), np.empty(len(first), dtype=np.intp)
        fresh = np.append(True, (np.diff(first[order]) != 0) | (np.diff(second[order]) != 0))
        codes[order], examples = np.cumsum(fresh) - 1, order[fresh]
        return cls(codes, examples, np.bincount(codes), rows.Z.take(examples).compacted())

    def pooled(self, values: Matrix) -> Array | Sparse:
        """The sum of `values` over each set of identical rows."""
        return Matrix.of_groups(self.codes, len(self.counts)).cross(values)


def _orthonormal(factor: Factor, Z: Matrix) -> tuple[Sparse, Array] | None:
    """The orthonormal lead and the other orthonormal columns, if those are few."""
    if not factor.kept[factor.lead].any() or factor.kept[factor.rest].sum() > _NARROW:
        return None
    Q = factor.orthonormal(Z)[0]
    others = Q.dense_part() * (1 if Q.scale is None else Q.scale[:, None])
    return sparse.csr_array(Q.select(np.arange(Q.width - others.shape[1])).explicit()), others


def projection_kernel(rows: Fitted, distinct: DistinctRows) -> list[Kernel]:
    """P, the projection on controls and instruments."""
    factor = rows.basis.factor
    if found := _orthonormal(factor, distinct.Z):
        lead, others = found
        return [
            Kernel(others, np.eye(others.shape[1])),
            Kernel(lead, diagonal(np.ones(lead.shape[1]))),
        ]
    positions, inverse = factor.inverse_by_blocks()
    return [Kernel(distinct.Z.select(positions).explicit(), inverse)]


def diagonal_remover(rows: Fitted, distinct: DistinctRows) -> Array:
    """The θ that solves (M₁∘M₁)θ = diag(P₂), for each distinct row."""
    h1 = rows.control_leverage[distinct.examples]
    h2 = rows.leverage[distinct.examples] - h1
    factor = rows.basis.factor.leading(rows.split)
    if not factor.kept.any():
        return h2
    Q, _ = factor.orthonormal(distinct.Z.select(np.arange(rows.split)))
    # Scaled so that the pooled system is symmetric, with a diagonal near one.
    unit = 1 / (np.sqrt(distinct.counts) * (1 - h1))

    def multiply(theta: Array) -> Array:
        return (1 - 2 * h1) * theta + Q.row_forms(Q.cross(Q, distinct.counts * theta))

    system = LinearOperator(
        (len(h1),) * 2, lambda x: distinct.counts * unit * multiply(unit * x.ravel()), dtype=float
    )
    theta = np.zeros(len(h1))
    for _ in range(6):
        gap = h2 - multiply(theta)
        if np.abs(gap).max() <= 1e-11 * h2.max():
            return theta
        theta += unit * minres(system, distinct.counts * unit * gap, maxiter=200)[0]
    raise _THIN_CONTROLS.error()


def jackknife_excess(rows: Fitted, distinct: DistinctRows, theta: Array) -> list[Kernel]:
    """A − P between different rows, for A = P₂ − M₁diag(θ)M₁: (θᵢ + θⱼ − 1)P₁ − P₁diag(θ)P₁."""
    factor, Z1 = rows.basis.factor.leading(rows.split), distinct.Z.select(np.arange(rows.split))
    _limits.JACKKNIFE_TEST_COLUMNS.check(rows.basis.factor.kept.sum() + factor.kept.sum())
    if not factor.kept.any():
        return []
    weights, scaling = distinct.counts * theta, diagonal(theta)
    if found := _orthonormal(factor, Z1):
        # With orthonormal controls Q it is QT′ + TQ′, for T = θQ − Q(I + Q′θQ)/2.
        lead, others = found
        weighted, own = others * weights[:, None], 1 + lead.power(2).T @ weights
        partner = scaling @ others - lead @ (lead.T @ weighted)
        partner -= (others + others @ (others.T @ weighted)) / 2
        parts = [(lead, scaling @ lead - lead @ diagonal(own / 2)), (others, partner)]
        return [_symmetrized(Q, T) for Q, T in parts if Q.shape[1]]
    U, inverse = Z1.select(np.flatnonzero(factor.kept)).explicit(), factor.inverse()
    around = inverse + inverse @ ((U.T @ (diagonal(weights) @ U)) @ inverse)
    middle = np.block([[-around, inverse], [inverse, np.zeros(inverse.shape)]])
    return [Kernel(_beside(U, scaling @ U), middle)]


def _beside(first: Array | Sparse, second: Array | Sparse) -> Array | Sparse:
    if isinstance(first, np.ndarray):
        return np.hstack([first, second])
    return sparse.csr_array(sparse.hstack([first, second], format="csr"))


def _symmetrized(first: Array | Sparse, second: Array | Sparse) -> Kernel:
    """FS′ + SF′."""
    size = 2 * first.shape[1]
    swap = indicators(np.roll(np.arange(size), size // 2), size)
    return Kernel(_beside(first, second), swap if sparse.issparse(first) else swap.toarray())


class CrossFitWeights:
    """wᵢⱼ = Aᵢⱼ²/(MᵢᵢMⱼⱼ + Mᵢⱼ²) between the distinct rows.

    With many of them, Mᵢⱼ² is left out between two rows of low leverage. Since Mᵢⱼ² ≤ hᵢhⱼ, that
    overstates each such weight by at most 1%.
    """

    def __init__(self, rows: Fitted, distinct: DistinctRows) -> None:
        self.theta = diagonal_remover(rows, distinct)
        self._excess = jackknife_excess(rows, distinct, self.theta)
        self._P, self._leverage = (
            projection_kernel(rows, distinct),
            rows.leverage[distinct.examples],
        )
        kept = np.flatnonzero(rows.basis.factor.kept)
        U = distinct.Z.select(kept).explicit()
        # The columns as they are decide which rows are exact, however the sums are then taken.
        self._sizes = Size.of(U, U[:, : np.sum(kept < rows.split)]), Size.of(U)

    def _exact_rows(self, values: Array) -> Array:
        m, exact = len(values), self._leverage > _HIGH_ODDS * (1 - self._leverage)
        full_work = strip_work(m, m, *self._sizes)
        mixed_work = self._sizes[0].trace_work(values) + strip_work(exact.sum(), m, *self._sizes)
        _limits.JACKKNIFE_TEST_WORK.check(min(full_work, mixed_work))
        return exact | (full_work <= max(mixed_work, _CHEAP))

    def summed(self, values: Array) -> tuple[Array, Array]:
        """Σᵢⱼ wᵢⱼvᵢvⱼ′, and the wᵢᵢ that it includes. There the kernel of A is θ."""
        exact, left = self._exact_rows(values), 1 - self._leverage
        own = self.theta**2 / (left**2 + exact * self._leverage**2)
        total = np.zeros((values.shape[1],) * 2)
        if exact.all() and (shortcut := self._within_cells(values)):
            exact, total = shortcut
        order = np.argsort(~exact, kind="stable")
        P, excess = ([part.take(order) for part in parts] for parts in (self._P, self._excess))
        total += in_strips(P, values[order], int(exact.sum()), excess, left[order])
        if not exact.all():
            total += by_traces(self._P + self._excess, values * (~exact / left)[:, None])
        return total, own

    def _within_cells(self, values: Array) -> tuple[Array, Array] | None:
        """The rows that must stay exact, and what Mᵢⱼ² changes among the others in each cell.

        Between cells only the low-rank part of P counts, and it is mostly far too small to.
        """
        if len(self._P) == 1:
            return None
        (low_rank, cells), left, m = self._P, 1 - self._leverage, len(values)
        exact = np.sum(low_rank.U**2, axis=1) > _NEGLIGIBLE_ODDS * left
        members = sparse.csr_array(diagonal(1.0 * ~exact) @ cells.U)
        n_pairs = np.sum(np.bincount(members.indices) ** 2.0)
        if n_pairs > min(m**2 / 200, BUFFER) or 2 * exact.sum() > m:
            return None
        pairs, total = (members @ members.T).tocoo(), np.zeros((values.shape[1],) * 2)
        for span in spans(pairs.nnz, low_rank.size.width):
            i, j = pairs.row[span], pairs.col[span]
            P, plain = pairs.data[span] + low_rank.at(i, j), left[i] * left[j]
            A = P + sum(part.at(i, j) for part in self._excess)
            total -= (values[i].T * ((A * P) ** 2 / (plain * (plain + P**2)))) @ values[j]
        return exact, total
