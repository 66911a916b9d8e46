"""Estimated effects of the instruments on an outcome and on exposures, with their variances.

This is the reduction of the two-sample models. Summary statistics are such effects already;
two samples of rows become them once both designs are diagonalised together.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from manyiv_sm._typing import Array, Batch
from manyiv_sm.linalg.reduction import transposed

_PART = 20_000


@dataclass(frozen=True, eq=False)
class Effects:
    """Effects that are independent from one instrument to the next.

    Each covariance between instruments is thus diagonal, and is held as its diagonal. Leading
    axes may hold the replications of a simulation.

    Attributes
    ----------
    values : ndarray, (1 + g) by K
        The effects on the outcome, then on each exposure.
    variance : ndarray, (1 + g) by (1 + g) by K
        Their covariance.
    """

    values: Array
    variance: Array

    @classmethod
    def of_two_samples(
        cls, outcome: Array, exposure: Array, ratios: Array, omega11: Batch, omega22: Array
    ) -> Effects:
        """From effects whose variances are ω₁₁·`ratios` and Ω₂₂."""
        values = np.concatenate([outcome[..., None, :], exposure], axis=-2)
        variance = np.zeros((*values.shape[:-1], *values.shape[-2:]))
        variance[..., 0, 0, :] = np.asarray(omega11)[..., None] * ratios
        variance[..., 1:, 1:, :] = omega22[..., None]
        return cls(values, variance)

    @property
    def count(self) -> int:
        """K, the number of instruments."""
        return self.values.shape[-1]

    @property
    def n_exposures(self) -> int:
        return self.values.shape[-2] - 1

    @property
    def squared_errors(self) -> Array:
        """The variance of each effect."""
        return np.einsum("...aak->...ak", self.variance)

    def covariance_with(self, b: Array) -> Array:
        """The covariance of each row of `values` with the residuals, b′`values`."""
        return (b[..., None, None, :] @ self.variance)[..., 0, :]

    def combined(self, b: Array, covariances: Array) -> Array:
        return (b[..., None, :] @ covariances)[..., 0, :]

    def variance_of(self, b: Array) -> Array:
        """t, the variance of the residuals."""
        return self.combined(b, self.covariance_with(b))

    def residuals(self, b: Array) -> Array:
        return (b[..., None, :] @ self.values)[..., 0, :]

    def inverse(self, covariance: Array) -> Array:
        return 1 / covariance

    def apply(self, covariance: Array, vectors: Array) -> Array:
        """Covariances times vectors."""
        return covariance * vectors

    def compose(self, first: Array, second: Array) -> Array:
        return first * second

    def trace(self, first: Array, second: Array) -> Batch:
        """The trace of a product."""
        return np.einsum("...k,...k->...", first, second)

    def lifted(self, covariances: Array, axis: int = 0) -> Array:
        """With a new axis, `axis` places before those of the instruments."""
        return np.expand_dims(covariances, -2 - axis)

    def parts(self) -> Iterator[Effects]:
        """Independent sets of instruments, each small enough for the processor's cache."""
        for start in range(0, self.count, _PART):
            some = slice(start, start + _PART)
            yield Effects(self.values[..., some], self.variance[..., some])

    def objective(self, b: Array) -> Batch:
        """e′t⁻¹e, for the residuals e = b′`values` and their variance t."""
        if self.count > _PART:
            return sum(part.objective(b) for part in self.parts())
        pairs = (b[..., :, None] * b[..., None, :]).reshape(*b.shape[:-1], -1)
        flat = self.variance.reshape(*self.variance.shape[:-3], -1, self.count)
        residuals = self.residuals(b)
        return np.einsum("...k,...k->...", residuals, residuals / self.combined(pairs, flat))

    def within(self, basis: Array) -> Effects:
        """The effects on the combinations of the variables that `basis` has as columns."""
        variance = np.einsum("ai,bj,ab...->ij...", basis, basis, self.variance, optimize=True)
        return replace(self, values=basis.T @ self.values, variance=variance)

    def take(self, variants: Array) -> Effects:
        """Some of the independent instruments."""
        return Effects(self.values[..., variants], self.variance[..., variants])

    @property
    def units(self) -> Array:
        """A natural size of each coefficient: the outcome's errors over the exposure's."""
        errors = self.squared_errors.mean(axis=-1)
        return np.sqrt(errors[0] / errors[1:])

    @property
    def pleiotropy(self) -> Array:
        """What direct effects of unit variance add to the variance of the outcome's effects."""
        return np.ones(self.count)

    def overdispersed(self, tau2: float) -> Effects:
        variance = self.variance.copy()
        variance[0, 0] += tau2 * self.pleiotropy
        return replace(self, variance=variance)


class CorrelatedEffects(Effects):
    """Effects of correlated instruments: `variance` ends in two axes of length K."""

    @property
    def squared_errors(self) -> Array:
        return np.einsum("aakk->ak", self.variance)

    def covariance_with(self, b: Array) -> Array:
        return np.einsum("abij,b->aij", self.variance, b)

    def combined(self, b: Array, covariances: Array) -> Array:
        return np.tensordot(b, covariances, 1)

    def inverse(self, covariance: Array) -> Array:
        return np.linalg.inv(covariance)

    def apply(self, covariance: Array, vectors: Array) -> Array:
        return (covariance @ vectors[..., None])[..., 0]

    def compose(self, first: Array, second: Array) -> Array:
        return first @ second

    def trace(self, first: Array, second: Array) -> Batch:
        return np.einsum("...ij,...ji->...", first, second)

    def lifted(self, covariances: Array, axis: int = 0) -> Array:
        return np.expand_dims(covariances, -3 - axis)

    def parts(self) -> Iterator[Effects]:
        yield self

    def objective(self, b: Array) -> Batch:
        residuals = self.residuals(b)
        return residuals @ np.linalg.solve(self.variance_of(b), residuals)

    @property
    def pleiotropy(self) -> Array:
        # A direct effect shows in its neighbours' marginal effects, through DRD⁻¹.
        spread = self.variance[0, 0] / self.squared_errors[0]
        return spread @ spread.T


def diagonalized(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Coordinates in which the estimates of two samples both have diagonal covariances.

    Each argument maps a sample's orthonormal coordinates to the instruments' coefficients, so
    that its product with its transpose is A⁻¹. Working with these roots squares no condition
    number. Returns the maps to the new coordinates, in which A₂ = I, and the diagonal of A₁⁻¹.
    """
    orthonormal, triangle = np.linalg.qr(second.T)
    whitened = linalg.solve_triangular(triangle, first, trans="T")
    rotation, sizes, directions = np.linalg.svd(whitened, full_matrices=False)
    return sizes[:, None] * directions, transposed(orthonormal @ rotation), sizes**2
