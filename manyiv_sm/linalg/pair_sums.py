"""Sums over pairs of rows, as jackknife variances need, with no n-by-n matrix.

They are taken exactly in strips, or through the identity
Σᵢⱼ (uᵢ′Cuⱼ)² aᵢbⱼ = tr(C · U′diag(a)U · C · U′diag(b)U), whichever is less work.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyiv_sm import _limits
from manyiv_sm._caching import cached_property
from manyiv_sm._typing import Array, Progress, Sparse, quietly
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.sparse_tools import densified, diagonal, row_products, row_range

_LABEL = "Pairs of rows"
#: A strip has about so many entries, which the cache holds, but at least `_ROWS` rows.
_STRIP, _ROWS = 200_000, 24


class Size(NamedTuple):
    """The width of a kernel, and the operations that one of its entries costs."""

    width: int
    density: float

    @classmethod
    def of(cls, *blocks: Array | Sparse) -> Size:
        """That of the kernel whose U has these blocks side by side."""
        costs = [b.size / b.shape[0] * (40 if sparse.issparse(b) else 2) for b in blocks]
        return cls(sum(block.shape[1] for block in blocks), sum(costs))

    def trace_work(self, values: Array) -> float:
        (m, count), width = values.shape, self.width
        if count * width**2 > _limits.DENSE_ENTRIES.most:
            return np.inf
        return count * (m * (self.density**2 / 2 + 200) + 2.0 * width**2 * (width + count))


def strip_work(n_first: int, m: int, *sizes: Size) -> float:
    """The operations for the pairs of m rows in which one is among `n_first`."""
    each = sum(200 + size.density for size in sizes)
    return n_first * ((m - n_first / 2) * each + sum(s.density * s.width for s in sizes))


@dataclass(frozen=True, eq=False)
class Kernel:
    """The symmetric matrix U C U′. If C is sparse, so is the matrix."""

    U: Array | Sparse
    C: Array | Sparse

    @property
    def size(self) -> Size:
        return Size.of(self.U)

    def take(self, rows: Array) -> Kernel:
        return Kernel(self.U[rows], self.C)

    @cached_property
    def _partner(self) -> Sparse:
        return sparse.csr_array(self.C @ self.U.T)

    def strip(self, rows: slice) -> Array:
        """Its entries for some rows (across), against those and all later ones (down)."""
        half = np.ascontiguousarray((row_range(self.U, rows) @ self.C).T)
        return row_range(self.U, slice(rows.start, self.U.shape[0])) @ half

    def add_strip(self, rows: slice, block: Array) -> None:
        """Add those to `block`."""
        if isinstance(self.C, np.ndarray):
            block += self.strip(rows)
            return
        found = row_range(self.U, rows) @ self._partner
        across = np.repeat(np.arange(found.shape[0]), np.diff(found.indptr))
        later = found.indices >= rows.start
        block[found.indices[later] - rows.start, across[later]] += found.data[later]

    def at(self, first: Array, second: Array) -> Array:
        """Its entries for the given pairs of rows."""
        return row_products(self.U[second], self.U[first] @ self.C)


def squared_sum(parts: Sequence[Kernel], values: Array, progress: Progress = quietly) -> Array:
    """Σᵢⱼ kᵢⱼ² vᵢvⱼ′ for the sum k of some kernels, i = j included. It is exact."""
    m, size = len(values), Size.of(*(part.U for part in parts if isinstance(part.C, np.ndarray)))
    work = strip_work(m, m, size), size.trace_work(values)
    _limits.VARIANCE_WORK.check(min(work))
    if work[0] <= work[1]:
        return in_strips(parts, values, m, progress=progress)
    return by_traces(parts, values, progress)


def _added(block: Array, parts: Sequence[Kernel], rows: slice) -> Array:
    for part in parts:
        part.add_strip(rows, block)
    return block


def in_strips(
    parts: Sequence[Kernel],
    values: Array,
    n_first: int,
    more: Sequence[Kernel] = (),
    left: Array | None = None,
    progress: Progress = quietly,
) -> Array:
    """The sum over the pairs in which one row is among the first `n_first`.

    Its weight is kᵢⱼ², or given `left`, (k + `more`)ᵢⱼ²/(leftᵢ·leftⱼ + kᵢⱼ²). The first of the
    parts must have a dense C.
    """
    total, step = np.zeros((values.shape[1],) * 2), max(_STRIP // len(values), _ROWS)
    for start in progress(range(0, n_first, step), _LABEL):
        rows = slice(start, min(start + step, n_first))
        weights = _added(parts[0].strip(rows), parts[1:], rows)
        if left is None:
            weights *= weights
        else:
            divisors = np.square(weights)
            divisors += np.dot(left[start:, None], left[None, rows])
            np.square(_added(weights, more, rows), out=weights)
            weights /= divisors
        weights[: rows.stop - start] /= 2
        total += (values[start:].T @ weights) @ values[rows]
    return total + total.T


def by_traces(parts: Sequence[Kernel], values: Array, progress: Progress = quietly) -> Array:
    """The sum over all pairs, with the weight kᵢⱼ²."""
    total = np.zeros((values.shape[1],) * 2)
    for first, second in itertools.combinations_with_replacement(parts, 2):
        products = [_product(first, second, v) for v in progress(list(values.T), _LABEL)]
        if first is second and isinstance(first.C, np.ndarray):
            halves = np.stack([first.C @ densified(each) for each in products])
            total += halves.reshape(len(total), -1) @ halves.T.reshape(-1, len(total))
            continue
        for row, product in zip(total, products, strict=True):
            around = first.C @ product @ second.C
            row += (1 if first is second else 2) * np.array([(b * around).sum() for b in products])
    return total


def _product(first: Kernel, second: Kernel, weights: Array) -> Array | Sparse:
    """U₁′diag(weights)U₂."""
    if sparse.issparse(first.C) and sparse.issparse(second.C):
        return first.U.T @ diagonal(weights) @ second.U
    U = Matrix.of(first.U)
    return U.cross(U if first is second else Matrix.of(second.U), weights)
