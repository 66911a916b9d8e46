"""The cluster jackknife's matrix A = P₂ − M₁DM₁, never formed.

D is block diagonal and makes every diagonal block of A zero, so no cluster's errors meet its own
instruments. A annihilates the controls, so no origin matters. For single rows it is the matrix of
Chao, Swanson and Woutersen (2023).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyiv_sm import _limits
from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array, Progress, quietly
from manyiv_sm.linalg.block_diagonal import LocalRows, Stacks, inner, mixed
from manyiv_sm.linalg.cholesky import Factor, Gram, factorize
from manyiv_sm.linalg.cluster_rows import SUBJECT, ClusterRows, cluster_rows, column_squares
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.pair_sums import Kernel
from manyiv_sm.linalg.projection import Fitted, Projection
from manyiv_sm.linalg.reduction import transposed
from manyiv_sm.linalg.sparse_tools import densified, spans

#: Rotation leaves a column, or what others leave of it, at less than these shares of its square.
_VANISHED, _REDUNDANT = 1e-16, 1e-9
_USUAL_STEPS, _MOST_STEPS = 10, 2_000
_ENOUGH, _PATIENCE = 1e-6, 50
#: The largest variance inflation of a numeric control that is left as it is.
_STEADY = 20


def _independent(Z: Matrix, squares: Array, lead: Array) -> Factor:
    """The factor of rotated columns, whose rank is judged by their `squares` before rotation."""
    rest = np.delete(np.arange(Z.width), lead)
    first, others = Z.select(lead), Z.select(rest)
    gram = Gram(lead, rest, column_squares(first), first.cross(others), others.cross(others))
    return factorize(gram, _REDUNDANT * squares / np.maximum(gram.squares, 1e-300))[0]


def _symmetric(stack: Array) -> Array:
    return (stack + transposed(stack)) / 2


def _cheap_lead(W: Matrix, lead: Array) -> Array:
    """The lead, if no two of its columns share a rotated row and the other controls are few."""
    if len(lead) and np.diff(sparse.csr_array(W.select(lead).explicit()).indptr).max() <= 1:
        others = W.width - len(lead)
        if W.n_rows * others * (others + 100) < min(
            W.width**3, 100 * _limits.CLUSTER_ROTATION.most
        ):
            return lead
    return lead[:0]


class _Controls:
    """P₁ = WCW′ on the rotated rows, less the controls that are nested in clusters.

    A singular system magnifies rounding. So in W a numeric control that the others nearly fit,
    such as an age or a year, is `replaced` by its residual.
    """

    def __init__(self, rows: ClusterRows, columns: Array, lead: Array) -> None:
        self.layout, self.inverse, W = rows.layout, np.empty((0, 0)), rows.Z.select(columns)
        lead = _cheap_lead(W, np.flatnonzero(np.isin(rows.positions[columns], lead)))
        cubes = 8 * np.sum(rows.layout.sizes**3.0) + (0 if len(lead) else 4.0 * len(columns) ** 3)
        _limits.CLUSTER_WORK.check(_USUAL_STEPS * cubes, SUBJECT)
        # One large set of dummies has a sparse orthonormal form, in which C is the identity.
        self._orthonormal: Matrix | None = None
        self.replaced = columns[:0]
        if len(columns):
            factor = _independent(W, rows.squares[columns], lead)
            kept, self.inverse = np.flatnonzero(factor.kept), factor.inverse()
            inflation = self.inverse.diagonal() * column_squares(W)[kept]
            self.replaced = np.flatnonzero(np.isin(kept, W.dense_at) & (inflation > _STEADY))
            if len(at := kept[self.replaced]):
                W = W.recombined(at, factor.residual_combinations(at)).select(kept)
                factor = _independent(W, np.zeros(W.width), np.flatnonzero(np.isin(kept, lead)))
                self.inverse = factor.inverse()
            self._orthonormal = factor.orthonormal(W)[0] if len(lead) else None
            columns, W = columns[kept], W.select(np.flatnonzero(factor.kept))
        self.columns, self.W = columns, W
        self._local = [
            LocalRows.of(self._orthonormal or self.W, run) for run in rows.layout.batches
        ]
        self.blocks = self._forms(np.eye(len(columns)) if self._orthonormal else self.inverse)

    def _forms(self, middle: Array) -> Stacks:
        return [local.forms(middle) for local in self._local]

    def residuals(self, values: Array) -> Array:
        """M₁ times some columns."""
        if not len(self.columns):
            return values
        return values - self.W.dot(self.inverse @ self.W.transposed_dot(values))

    def sandwiched(self, D: Stacks) -> Array:
        """C(W′DW)C, the middle of P₁DP₁."""
        return self.inverse @ (self.W.cross(mixed(self.layout.sparse(D), self.W)) @ self.inverse)

    def diagonal_blocks(self, D: Stacks) -> Stacks:
        """Those of M₁DM₁."""
        Q = self._orthonormal
        middle = densified(Q.cross(mixed(self.layout.sparse(D), Q))) if Q else self.sandwiched(D)
        parts = zip(D, self.blocks, self._forms(middle), strict=True)
        return [_symmetric(d - 2 * p @ d + around) for d, p, around in parts]


def _plus(first: Stacks, factor: float, second: Stacks) -> Stacks:
    return [a + factor * b for a, b in zip(first, second, strict=True)]


def _iterates(controls: _Controls, target: Stacks) -> Iterator[tuple[Stacks, float]]:
    """Ever better D for which M₁DM₁ has the `target` blocks, each with its relative residual.

    The system may be singular, as with an effect of two rows. It is consistent, and all its
    solutions give the same A, but rounding makes conjugate gradients turn away just short of one.
    Conjugate residuals cost the same and do not. The preconditioner is R → M₁,gg⁻¹RM₁,gg⁻¹, with
    a floor that keeps it from magnifying that rounding.
    """
    inverses = [_power(np.eye(block.shape[1]) - block, -1, floor=0.01) for block in controls.blocks]

    def preconditioned(blocks: Stacks) -> Stacks:
        return [_symmetric(each @ b @ each) for each, b in zip(inverses, blocks, strict=True)]

    D, gap = [np.zeros(block.shape) for block in target], target
    direction = pull = preconditioned(gap)
    image = controls.diagonal_blocks(pull)
    size, whole = inner(pull, image), inner(target, target)
    while size > 0:
        bent = preconditioned(image)
        step = size / inner(image, bent)
        D, gap, pull = _plus(D, step, direction), _plus(gap, -step, image), _plus(pull, -step, bent)
        yield D, math.sqrt(inner(gap, gap) / whole)
        fresh = controls.diagonal_blocks(pull)
        size, previous = inner(pull, fresh), size
        direction, image = (
            _plus(pull, size / previous, direction),
            _plus(fresh, size / previous, image),
        )


def _solved(controls: _Controls, target: Stacks, progress: Progress) -> Stacks:
    """D to eleven digits, or to at least six where rounding allows no more."""
    iterates = itertools.islice(_iterates(controls, target), _MOST_STEPS)
    best, least, idle = target, 1.0, 0
    for digits in progress(range(1, 12), "Jackknife matrix"):
        while least > 10.0**-digits and (least > _ENOUGH or idle < _PATIENCE):
            if (found := next(iterates, None)) is None:
                break
            idle = 0 if found[1] < 0.9 * least else idle + 1
            best, least = min((best, least), found, key=lambda each: each[1])
    if least > _ENOUGH:
        raise IVError(
            "The cluster jackknife's matrix did not converge: the controls nearly fit some groups "
            "exactly. Use finer groups or less extreme weights, or drop the smallest fixed effects."
        )
    return best


def _power(stack: Array, exponent: float, floor: float = 0.0) -> Array:
    values, vectors = np.linalg.eigh(stack)
    return vectors * np.maximum(values, floor)[:, None] ** exponent @ transposed(vectors)


class JackknifeMatrix:
    """All that depends on the controls, the instruments, the clusters and the weights alone.

    Attributes
    ----------
    n_instruments : int
        K₂, once whatever lives in one cluster has joined the controls.
    confined : ndarray
        The positions of the instruments that this made redundant.
    explained : list
        The diagonal blocks of P₂.
    kernel : Kernel
        Between different clusters, A = P − P₁ + DP₁ + P₁D − P₁DP₁ = UΓU′, with U = (Z, DW).
    """

    def __init__(self, projection: Projection, codes: Array, progress: Progress = quietly) -> None:
        self.rows, inverse = cluster_rows(projection.rows.whole(SUBJECT), codes, progress)
        rows, self.layout = self.rows, self.rows.layout
        if len(self.layout.sizes) < 3:
            raise _no_information(len(self.layout.sizes))
        _limits.CLUSTER_BLOCKS.check(float(self.layout.sizes @ self.layout.sizes), SUBJECT)
        present = np.flatnonzero(column_squares(rows.Z) > _VANISHED * rows.squares)
        own = present[rows.positions[present] < projection.split]
        self._controls = controls = _Controls(rows, own, projection.basis.factor.lead)
        self.n_instruments = round(rows.leverage.sum()) - len(controls.columns)
        if self.n_instruments < 1:
            raise _no_information(len(self.layout.sizes))
        self.confined = self._confined(projection, present)

        self.explained, self._roots = [], []
        for (span, count, size), block in zip(self.layout.batches, controls.blocks, strict=True):
            self.explained.append(
                rows.leverage[span].reshape(count, size, 1) * np.eye(size) - block
            )
            self._roots.append(_power(np.eye(size) - block, -0.5))
        self.D = self.explained
        if len(controls.columns):
            self.D = _solved(controls, self.explained, progress)
        # The squared norm of A, since A is orthogonal to M₁DM₁.
        if self.n_instruments - inner(self.D, self.explained) < 1e-8 * self.n_instruments:
            raise _no_information(len(self.layout.sizes))
        self.kernel = self._kernel(inverse, present)

    def _confined(self, projection: Projection, present: Array) -> Array:
        rows, lost = self.rows, projection.reduction.n_instruments - self.n_instruments
        gone = np.setdiff1d(projection.instruments, rows.positions[present])
        if len(gone) >= lost:
            return gone
        present = present[np.argsort(rows.positions[present])]
        kept = _independent(rows.Z.select(present), rows.squares[present], present[:0]).kept
        return np.setdiff1d(projection.instruments, rows.positions[present[kept]])

    def _kernel(self, inverse: Array, present: Array) -> Kernel:
        controls, size = self._controls, len(present)
        width = size + len(controls.replaced)
        middle = np.zeros((width + len(controls.columns),) * 2)
        for span in spans(size, size):
            middle[span, :size] = inverse[present[span]].take(present, axis=1)
        U = self.rows.Z.select(present)
        if len(controls.columns):
            at = np.searchsorted(present, controls.columns)
            at[controls.replaced] = np.arange(size, width)
            if len(controls.replaced):
                U = U.beside(controls.W.select(controls.replaced))
            middle[np.ix_(at, at)] -= controls.inverse + controls.sandwiched(self.D)
            middle[at, width:] = controls.inverse
            middle[width:, at] = controls.inverse
            U = U.beside(mixed(self.layout.sparse(self.D), controls.W))
        explicit = U.explicit()
        mostly_full = explicit.size > math.prod(explicit.shape) / 8
        return Kernel(densified(explicit) if mostly_full else explicit, middle)

    def apply(self, rows: Fitted) -> Applied:
        """The matrix and its standardised residuals, for the columns Y of some fitted rows."""
        residuals = self.rows.of_columns(rows.residuals)
        explained = self._controls.residuals(self.rows.of_columns(rows.explained))
        partialled = explained + residuals
        return Applied(
            explained,
            explained - self._controls.residuals(self.layout.times(self.D, partialled)),
            partialled,
            self.layout.times(self._roots, partialled),
            residuals / np.sqrt(1 - self.rows.leverage)[:, None],
        )


class Applied(NamedTuple):
    """P₂Y, AY and M₁Y on the rotated rows; then M₁Y and MY, standardised within clusters."""

    explained: Array
    jackknifed: Array
    partialled: Array
    errors: Array
    residuals: Array


def _no_information(n_groups: int) -> IVError:
    if 0 < n_groups < 3:
        return IVError(f"groups leaves {n_groups} clusters, and the jackknife needs at least 3.")
    return IVError(
        "The instruments carry no information across groups, as when the judges are the clusters. "
        "Pass finer groups, such as shifts, that each instrument cuts across."
    )
