"""Losses of a standardised residual r, and their moments when r is normal, perhaps truncated."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial, polynomial
from scipy import special

from manyiv_sm._caching import cached_property
from manyiv_sm._typing import Array

#: The constants that give 95% efficiency under normal errors.
HUBER, TUKEY = 1.345, 4.685
_R = Polynomial([0, 1])
#: The moments that are needed, as the powers of r and of ψ. The last gives E r²ψ′.
_POWERS = ((0, 1), (1, 1), (0, 2), (1, 2), (2, 2), (3, 1))


@dataclass(frozen=True, eq=False)
class Loss:
    """ρ, the weight ψ/r with ψ = ρ′, and ψ as polynomials between `knots`."""

    name: str
    rho: Callable[[Array], Array]
    weight: Callable[[Array], Array]
    knots: Sequence[float]
    pieces: Sequence[Polynomial]

    @cached_property
    def _integrals(self) -> list[tuple[Array, Array]]:
        """For each piece, the a and q of each moment's ∫ₓ^∞ fφ = a·Φ(−x) + q(x)φ(x)."""
        tables = []
        for psi in self.pieces:
            functions = [(_R**i * psi**j).coef for i, j in _POWERS]
            table = np.zeros((max(map(len, functions)) + 2, len(functions)))
            for column, coefficients in enumerate(functions):
                table[: len(coefficients), column] = coefficients
            # By parts, rᵏ leaves rᵏ⁻¹φ and (k − 1) times the integral of rᵏ⁻².
            for k in range(len(table) - 1, 1, -1):
                table[k - 2] += (k - 1) * table[k]
            tables.append((table[0][:, None], table[1:]))
        return tables

    def _above(self, x: Array, log_mass: Array) -> Array:
        """The integrals from x up, over the mass. Logarithms keep the digits far in a tail."""

        def beyond(y: Array, a: Array, q: Array) -> Array:
            density = np.exp(-y * y / 2 - log_mass) / math.sqrt(2 * math.pi)
            return a * np.exp(special.log_ndtr(-y) - log_mass) + polynomial.polyval(y, q) * density

        total = beyond(x, *self._integrals[0])
        for j, knot in enumerate(self.knots):
            y = np.maximum(x, knot)
            total = total - beyond(y, *self._integrals[j]) + beyond(y, *self._integrals[j + 1])
        return total

    def moments(self, low: Array, high: Array) -> Array:
        """E of ψ, rψ, ψ², rψ², r²ψ² and r³ψ, for a standard normal r outside (low, high)."""
        log_mass = np.logaddexp(special.log_ndtr(low), special.log_ndtr(-high))
        parity = np.array([(-1) ** (i + j) for i, j in _POWERS])[:, None]
        return self._above(high, log_mass) + parity * self._above(-low, log_mass)

    @cached_property
    def constants(self) -> tuple[float, float, float, float]:
        """δ = E rψ, c₁ = E ψ², c₂ = Var rψ, and c₃ = E r²ψ′ = E (r³ − 2r)ψ."""
        _, delta, c1, _, square, cubic = self.moments(np.zeros(1), np.zeros(1))[:, 0]
        return delta, c1, square - delta**2, cubic - 2 * delta


def _inside(r: Array) -> Array:
    return np.maximum(1 - (r / TUKEY) ** 2, 0)


SQUARED = Loss("l2", lambda r: r * r / 2, np.ones_like, [], [_R])
HUBERS = Loss(
    "huber",
    lambda r: special.huber(HUBER, r),
    lambda r: HUBER / np.maximum(np.abs(r), HUBER),
    [-HUBER, HUBER],
    [Polynomial([-HUBER]), _R, Polynomial([HUBER])],
)
TUKEYS = Loss(
    "tukey",
    lambda r: TUKEY**2 / 6 * (1 - _inside(r) ** 3),
    lambda r: _inside(r) ** 2,
    [-TUKEY, TUKEY],
    [0 * _R, _R * (1 - (_R / TUKEY) ** 2) ** 2, 0 * _R],
)
LOSSES = {loss.name: loss for loss in (SQUARED, HUBERS, TUKEYS)}
