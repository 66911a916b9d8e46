"""Kleibergen's statistic minimised over free coefficients, and the set that it accepts.

In coordinates where G = diag(λ) and H = I, K/q is the arithmetic less the harmonic mean of
the roots λ under the weights b². That equals the least over t of b′diag((λ − t)²/λ)b / b′b. So
for each t the minimum over b is an eigenvalue and the accepted set is a quadric, and only t
needs a search. It runs between each root and the point where its neighbour takes over, which
finds the global minimum and one piece of the set around each stationary point of r.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import optimize

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.inference.hypothesis import Axis
from manyiv_sm.inference.inversion import WHOLE_LINE, Intervals, union
from manyiv_sm.linalg.reduction import Reduction, pencil


class SubsetK:
    """The statistic of an overidentified model with several endogenous regressors."""

    def __init__(self, reduction: Reduction) -> None:
        self.q = reduction.q
        self.roots, self.vectors = reduction.spectrum
        # Shares of G + H, which stay finite where H is singular.
        self.residual = 1 / (1 + self.roots)
        self.explained = np.maximum(1 - self.residual, 1e-300)
        finite = np.isfinite(self.roots)
        if min(self.q, finite.sum()) < 2:
            raise IVError(
                "The residuals vary in one direction only, which is too few for a K test of a "
                "subset. Use more rows, or ar_test."
            )
        self.explained[finite] = np.maximum(self.roots[finite] * self.residual[finite], 1e-300)
        self.to_coordinates = self.vectors.T @ (reduction.G + reduction.H)

    def _distances(self, t: float) -> Array:
        return (self.explained - t * self.residual) ** 2 / self.explained

    def _stretches(self) -> Iterator[tuple[int, float, float]]:
        """For each finite root, the ranges of t on either side in which it is the nearest."""
        finite = self.roots[np.isfinite(self.roots)]
        for i, (low, high) in enumerate(itertools.pairwise(finite)):
            yield i, low, math.sqrt(low * high)
            yield i + 1, math.sqrt(low * high), high

    def statistic(self, basis: Array) -> float:
        """The least K among the vectors that `basis` spans."""
        space, _ = np.linalg.qr(self.to_coordinates @ basis)
        H = (space.T * self.residual) @ space

        def at(t: float) -> float:
            D = (space.T * self._distances(t)) @ space
            share = pencil(H, D + H)[0][-1]
            return (1 - share) / share

        return self.q * max(min(_least(at, low, high) for _, low, high in self._stretches()), 0)

    def conf_set(self, axis: Axis, critical: float) -> Intervals:
        """The values of one coefficient at which the least K is at most `critical`."""
        level = critical / self.q
        finite = self.roots[np.isfinite(self.roots)]
        if (np.diff(np.sqrt(finite)) ** 2 <= level).any():
            return [WHOLE_LINE]
        plane = self.vectors[[0, 1 + axis.position]] * [[1], [-1 / axis.scale]]
        pieces: Intervals = []
        for i, low, high in self._stretches():
            root = self.roots[i]
            reach = math.sqrt(level * self.roots[i]) * (1 - 1e-9)
            low, high = max(low, root - reach), min(high, root + reach)
            centre = math.atan2(plane[1, i], plane[0, i])
            turn = np.array(
                [[math.cos(centre), math.sin(centre)], [-math.sin(centre), math.cos(centre)]]
            )
            widths = [
                -_least(partial(self._reach, level, turn @ plane, side), low, high)
                for side in (-1, 1)
            ]
            if sum(widths) >= math.pi:
                return [WHOLE_LINE]
            start, stop = (
                (a + math.pi / 2) % math.pi - math.pi / 2
                for a in (centre - widths[0], centre + widths[1])
            )
            first, last = axis.value(start), axis.value(stop)
            pieces += [(first, last)] if start <= stop else [(-math.inf, last), (first, math.inf)]
        return union(pieces)

    def _reach(self, level: float, plane: Array, side: int, t: float) -> float:
        """Minus the angle by which the quadric of t extends to one side of its centre."""
        dual = (plane / (self._distances(t) - level * self.residual)) @ plane.T
        # The angle φ is accepted while (−sin φ, cos φ) has a non-negative dual form.
        constant, linear, square = dual[1, 1], side * dual[0, 1], dual[0, 0]
        discriminant = linear**2 - constant * square
        if discriminant <= 0:
            return -math.pi
        return -(math.atan2(constant, linear + math.sqrt(discriminant)) % math.pi)


def _least(function: Callable[[float], float], low: float, high: float) -> float:
    """The minimum on an interval, searched on a scale that resolves both of its ends."""
    if high <= low:
        return function(low)
    found = optimize.minimize_scalar(
        lambda x: function(low + (high - low) * math.sin(x) ** 2),
        bounds=(0, math.pi / 2),
        options={"xatol": 1e-10},
    )
    return float(min(found.fun, function(low), function(high)))
