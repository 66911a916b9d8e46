"""G and H, and the algebra of their pencil.

Everything here also works on stacks of matrices, with the replications of a simulation
along the leading axes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from manyiv_sm._caching import cached_property
from manyiv_sm._typing import Array, Batch

#: A direction whose residual share is below this is fitted exactly: its root is infinite.
_EXACT = 1e-13


def transposed(matrices: Array) -> Array:
    """Swap the last two axes."""
    return np.swapaxes(matrices, -1, -2)


def times(matrices: Array, vectors: Array) -> Array:
    """Matrix times vector."""
    if vectors.ndim == 1:
        return matrices @ vectors
    return np.einsum("...ij,...j->...i", matrices, vectors)


def form(matrices: Array, vectors: Array) -> Batch:
    """The quadratic form v′Av."""
    if vectors.ndim == 1:
        return matrices @ vectors @ vectors
    return np.einsum("...i,...ij,...j->...", vectors, matrices, vectors)


def outer(left: Array, right: Array) -> Array:
    """The outer product of vectors."""
    return left[..., :, None] * right[..., None, :]


def scalars(values: Batch) -> Array:
    """Numbers shaped to multiply a stack of matrices."""
    return np.asarray(values)[..., None, None]


def inverse(matrices: Array) -> Array:
    """The inverse, whatever the units of the variables."""
    if matrices.shape[-1] == 1:
        return 1 / matrices
    sizes = np.sqrt(np.abs(np.einsum("...ii->...i", matrices)))
    sizes = np.where(sizes > 0, sizes, 1)
    scale = outer(sizes, sizes)
    return np.linalg.inv(matrices / scale) / scale


def pencil(A: Array, B: Array) -> tuple[Array, Array]:
    """Solve Av = λBv for a positive definite B: ascending roots, and vectors with v′Bv = 1."""
    if A.shape[-1] == 1:
        return (A / B)[..., 0], 1 / np.sqrt(B)
    if A.ndim == 2:
        values, vectors, failure = lapack.dsygv(A, B)
        if not failure:
            return values, vectors
    sizes = np.sqrt(np.einsum("...ii->...i", B))
    whitener = np.linalg.inv(np.linalg.cholesky(B / outer(sizes, sizes))) / sizes[..., None, :]
    values, vectors = np.linalg.eigh(whitener @ A @ transposed(whitener))
    return values, transposed(whitener) @ vectors


def variance_ratios(G: Array, H: Array) -> tuple[Array, Array]:
    """The roots of |G − νH| = 0, ascending, and their vectors, with v′(G + H)v = 1.

    The pencil is solved against G + H, because H can be singular in real data.
    """
    _, vectors = pencil(G, G + H)
    # Each quotient keeps the digits that 1 - eigenvalue would lose.
    explained, residual = ((vectors * (S @ vectors)).sum(axis=-2) for S in (G, H))
    cancelled = (vectors**2 * H.diagonal(0, -2, -1)[..., None]).sum(axis=-2)
    roots = residual + np.inf
    np.divide(np.maximum(explained, 0), residual, out=roots, where=residual > _EXACT * cancelled)
    return roots, vectors


@dataclass(frozen=True, eq=False)
class Reduction:
    """All that homoskedastic estimators and tests need from the data.

    With Y the outcome and the g endogenous regressors, P₂ the projection on the instruments
    after the controls, and M the residual maker of both: G = Y′P₂Y and H = Y′MY.

    The outcome is taken as y − Y₂·`origin`. Estimators and tests are equivariant to that
    shift, and it keeps their digits when the regressors explain nearly all of y.
    """

    G: Array
    H: Array
    nobs: int
    n_controls: int
    n_instruments: int
    origin: Array

    @property
    def n_endogenous(self) -> int:
        return len(self.origin)

    @property
    def q(self) -> int:
        """The residual degrees of freedom of the reduced form."""
        return self.nobs - self.n_controls - self.n_instruments

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom of the structural equation."""
        return self.nobs - self.n_controls - self.n_endogenous

    @property
    def n_overidentifying(self) -> int:
        return self.n_instruments - self.n_endogenous

    @cached_property
    def omega(self) -> Array:
        """The covariance of the reduced-form errors, H/q."""
        return self.H / self.q

    @property
    def tau(self) -> float:
        """K₂(1 + K₂/q), the weight of the many-instrument term of a variance."""
        return self.n_instruments * (1 + self.n_instruments / self.q)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The roots of |G − νH| = 0 and their vectors."""
        return variance_ratios(self.G, self.H)

    @property
    def smallest_root(self) -> Batch:
        """ν, the least variance ratio. It is zero in a just-identified model."""
        return self.spectrum[0][..., 0] * (self.n_instruments > self.n_endogenous)

    def vector(self, beta: Array) -> Array:
        """The b = (1, −β′)′ for which Yb is the structural residual before the controls."""
        offset = self.origin - beta
        b = np.empty((*offset.shape[:-1], offset.shape[-1] + 1))
        b[..., 0], b[..., 1:] = 1, offset
        return b

    def ratio(self, b: Array) -> Batch:
        """The variance ratio b′Gb / b′Hb."""
        with np.errstate(divide="ignore"):
            return np.maximum(form(self.G, b), 0) / np.maximum(form(self.H, b), 0)

    def error_moments(self, b: Array) -> tuple[Batch, Array]:
        """σ² = b′Ωb, and c, the covariance of the first-stage errors with the structural one."""
        return form(self.omega, b), times(self.omega, b)[..., 1:]
