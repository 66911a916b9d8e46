"""A hypothesis on the endogenous coefficients, as the space of vectors b that it allows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from manyiv_sm._typing import Array
from manyiv_sm.linalg.reduction import Reduction, inverse, variance_ratios


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """The coefficients at the positions `tested` have the given values; the others are free."""

    tested: Array
    values: Array
    text: str = ""

    def n_free(self, reduction: Reduction) -> int:
        return reduction.n_endogenous - len(self.tested)

    def basis(self, reduction: Reduction) -> Array:
        """Columns that span the allowed b: one with the tested values, and one for each free."""
        return self.basis_about(reduction.origin)

    def basis_about(self, origin: Array) -> Array:
        first = np.append(1.0, np.zeros(len(origin)))
        first[1 + self.tested] = origin[self.tested] - self.values
        return _with_free(first, self.tested)


def _with_free(first: Array, tested: Array) -> Array:
    basis = np.delete(np.eye(len(first)), 1 + tested, axis=1)
    basis[:, 0] = first
    return basis


def restricted_vectors(reduction: Reduction, basis: Array) -> Array:
    """The stationary points of the variance ratio within a space, the least first."""
    if basis.shape[1] == 1:
        return basis
    return basis @ variance_ratios(basis.T @ reduction.G @ basis, basis.T @ reduction.H @ basis)[1]


def minimized(
    objective: Callable[[Array], tuple[float, Array]], reduction: Reduction, basis: Array
) -> Array:
    """The b within a space that minimises a scale-free objective, given with its gradient.

    BFGS starts from each stationary point of the variance ratio.
    """
    vectors = restricted_vectors(reduction, basis)
    if vectors.shape[1] == 1:
        return vectors[:, 0]

    def within(x: Array) -> tuple[float, Array]:
        value, gradient = objective(vectors @ x)
        return value, vectors.T @ gradient

    starts = np.eye(vectors.shape[1])
    found = [optimize.minimize(within, x, jac=True, options={"gtol": 1e-7}) for x in starts]
    return vectors @ min(found, key=lambda result: result.fun).x


@dataclass(frozen=True)
class Axis:
    """The values of one coefficient as angles: centre + scale · tan θ, infinity included."""

    centre: float
    scale: float
    position: int = 0
    size: int = 2

    @classmethod
    def of(cls, reduction: Reduction, position: int) -> Axis:
        total = reduction.G + reduction.H
        scale = math.sqrt(total[0, 0] * inverse(total[1:, 1:])[position, position])
        return cls(float(reduction.origin[position]), scale, position, len(total))

    def value(self, angle: float) -> float:
        if abs(angle) >= math.pi / 2:
            return math.copysign(math.inf, angle)
        return self.centre + self.scale * math.tan(angle)

    def basis(self, angle: float) -> Array:
        """As `Hypothesis.basis`, for the value at an angle."""
        first = np.zeros(self.size)
        first[0] = math.cos(angle)
        first[1 + self.position] = -self.scale * math.sin(angle)
        return _with_free(first, np.array([self.position]))
