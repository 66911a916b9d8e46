"""Sums over pairs of rows, as jackknife variances need, with no n-by-n matrix.

Identical rows are pooled. What remains is summed exactly in blocks, or through the identity
Σᵢⱼ (uᵢ′Cuⱼ)² aᵢbⱼ = tr(C · U′diag(a)U · C · U′diag(b)U), whichever is less work.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, minres

from manyiv_sm import _limits
from manyiv_sm._refusals import worded
from manyiv_sm._typing import Array, Progress, Sparse, quietly
from manyiv_sm.linalg.matrix import Matrix, densified, diagonal, spans
from manyiv_sm.linalg.projection import Fitted

#: Exact sums that take no more operations than this (about a second) are always exact.
_CHEAP = 3e10
#: Rows with h/(1 − h) above this are always summed exactly, which bounds the relative error
#: of every approximated cross-fit weight by its square, 1%.
_HIGH_ODDS = 0.1
_LABEL = "Pairs of rows"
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
        keys = rows.Z.dot(factor.unwhiten(directions * factor.kept[:, None])) @ [1, 1j]
        _, examples, codes, counts = np.unique(keys, True, True, True)
        return cls(codes, examples, counts, rows.Z.take(examples).compacted())

    def pooled(self, values: Matrix) -> Array | Sparse:
        """The sum of `values` over each set of identical rows."""
        return Matrix.of_groups(self.codes, len(self.counts)).cross(values)


@dataclass(frozen=True, eq=False)
class Kernel:
    """The matrix U C U′ over the distinct rows."""

    U: Array | Sparse
    C: Array

    def block(self, rows: Array, columns: Array | Sparse) -> Array:
        """Its entries for the given rows of U (across) and `columns`, a part of U (down)."""
        return columns @ np.ascontiguousarray((self.U[rows] @ self.C).T)

    @property
    def diagonal(self) -> Array:
        return Matrix.of(self.U).row_forms(self.C)

    @property
    def density(self) -> float:
        """The operations that one entry costs."""
        return 2.0 * self.U.size / self.U.shape[0] * (20 if sparse.issparse(self.U) else 1)


def projection_kernel(rows: Fitted, distinct: DistinctRows) -> Kernel:
    """P, the projection on controls and instruments."""
    factor = rows.basis.factor
    return Kernel(distinct.Z.select(np.flatnonzero(factor.kept)).explicit(), factor.inverse())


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


def jackknife_kernel(rows: Fitted, distinct: DistinctRows, P: Kernel, theta: Array) -> Kernel:
    """A = P₂ − M₁diag(θ)M₁, between different rows: P − P₁ + (θᵢ + θⱼ)P₁ − P₁diag(θ)P₁."""
    inverse = rows.basis.factor.leading(rows.split).inverse()
    k, width = len(inverse), len(P.C)
    _limits.JACKKNIFE_TEST_COLUMNS.check(width + k)
    Z1 = P.U[:, :k]
    weighted = diagonal(theta) @ Z1
    C = np.zeros((width + k, width + k))
    C[:width, :width] = P.C
    C[:k, :k] -= inverse + inverse @ (
        (Z1.T @ (diagonal(distinct.counts * 1.0) @ weighted)) @ inverse
    )
    C[:k, width:] = C[width:, :k] = inverse
    if sparse.issparse(Z1):
        return Kernel(sparse.csr_array(sparse.hstack([P.U, weighted], format="csr")), C)
    return Kernel(np.hstack([P.U, weighted]), C)


def squared_sum(kernel: Kernel, values: Array, progress: Progress = quietly) -> Array:
    """Σᵢⱼ kᵢⱼ² vᵢvⱼ′ over the distinct rows, i = j included. It is exact."""
    m = len(values)
    by_blocks, by_traces = _block_work(m, m, kernel), _trace_work(kernel, values)
    _limits.VARIANCE_WORK.check(min(by_blocks, by_traces))
    if by_blocks <= by_traces:
        return _by_blocks(kernel, values, np.arange(m), m, progress=progress)
    return _by_traces(kernel, values, progress)


def cross_fit_sum(A: Kernel, P: Kernel, leverage: Array, values: Array) -> tuple[Array, Array]:
    """Σᵢⱼ wᵢⱼvᵢvⱼ′ with wᵢⱼ = Aᵢⱼ²/(MᵢᵢMⱼⱼ + Mᵢⱼ²), and the wᵢᵢ that it includes.

    With many distinct rows, Mᵢⱼ² is left out between two rows of low leverage. Since
    Mᵢⱼ² ≤ hᵢhⱼ, that overstates each such weight by at most 1%.
    """
    m, left = len(values), 1 - leverage
    exact = leverage > _HIGH_ODDS * left
    full_work = _block_work(m, m, A, P)
    mixed_work = _trace_work(A, values) + _block_work(int(exact.sum()), m, A, P)
    if full_work <= max(mixed_work, _CHEAP):
        exact[:] = True
    _limits.JACKKNIFE_TEST_WORK.check(min(full_work, mixed_work))
    total = _by_blocks(A, values, np.argsort(~exact, kind="stable"), int(exact.sum()), P, left)
    if not exact.all():
        total += _by_traces(A, values * (~exact / left)[:, None])
    return total, A.diagonal**2 / (left**2 + exact * leverage**2)


def _block_work(n_first: int, m: int, *kernels: Kernel) -> float:
    each = sum(200 + kernel.density for kernel in kernels)
    return n_first * ((m - n_first / 2) * each + sum(k.density * len(k.C) for k in kernels))


def _trace_work(kernel: Kernel, values: Array) -> float:
    (m, count), width = values.shape, len(kernel.C)
    if count * width**2 > _limits.DENSE_ENTRIES.most:
        return np.inf
    return count * (m * (kernel.density**2 / 2 + 200) + 2.0 * width**3 + 2.0 * count * width**2)


def _by_blocks(
    kernel: Kernel,
    values: Array,
    order: Array,
    n_first: int,
    P: Kernel | None = None,
    left: Array | None = None,
    progress: Progress = quietly,
) -> Array:
    """The sum over the pairs in which one row is among the first `n_first` of `order`."""
    total = np.zeros((values.shape[1],) * 2)
    for span in progress(list(spans(n_first, max(len(order), len(kernel.C)))), _LABEL):
        rows, later = order[span], order[span.start :]
        weights = kernel.block(rows, kernel.U[later])
        weights *= weights
        if P is not None and left is not None:
            divisors = P.block(rows, P.U[later])
            divisors *= divisors
            divisors += np.outer(left[later], left[rows])
            weights /= divisors
        weights[: len(rows)] /= 2
        total += (values[later].T @ weights) @ values[rows]
    return total + total.T


def _by_traces(kernel: Kernel, values: Array, progress: Progress = quietly) -> Array:
    U = Matrix.of(kernel.U)
    columns = progress(list(values.T), _LABEL)
    products = np.stack([kernel.C @ densified(U.cross(U, column)) for column in columns])
    return products.reshape(len(products), -1) @ products.transpose(2, 1, 0).reshape(
        -1, len(products)
    )
