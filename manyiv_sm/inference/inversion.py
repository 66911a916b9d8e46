"""The set of values that a test accepts, found from the roots of its statistic."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from numpy.polynomial import chebyshev
from scipy import optimize

from manyiv_sm._typing import Array
from manyiv_sm.inference.hypothesis import Axis
from manyiv_sm.linalg.reduction import inverse

Intervals = list[tuple[float, float]]
WHOLE_LINE = (-math.inf, math.inf)

_DEGREE = 32
_HALF_TURN = math.pi / 2


def union(pieces: Iterable[tuple[float, float]]) -> Intervals:
    """Sorted, with pieces that touch joined."""
    joined: Intervals = []
    for low, high in sorted(pieces):
        if joined and low <= joined[-1][1]:
            joined[-1] = (joined[-1][0], float(max(high, joined[-1][1])))
        else:
            joined.append((float(low), float(high)))
    return joined


def quadric_set(form: Array, axis: Axis) -> Intervals:
    """The values of one coefficient at which b′Fb ≤ 0 for some values of the others."""
    own = np.array([0, 1 + axis.position])
    free = np.delete(np.arange(len(form)), own)
    reduced = form[np.ix_(own, own)]
    if len(free):
        among_free, mixed = form[np.ix_(free, free)], form[np.ix_(free, own)]
        try:
            np.linalg.cholesky(among_free)
        except np.linalg.LinAlgError:
            return [WHOLE_LINE]
        reduced = reduced - mixed.T @ inverse(among_free) @ mixed

    # With d the distance from the centre, the form is constant - 2 linear d + square d².
    constant, linear, square = reduced[0, 0], reduced[0, 1], reduced[1, 1]
    discriminant = linear**2 - constant * square
    if discriminant <= 0:
        return [WHOLE_LINE] if constant + square < 0 else []
    stable = linear + math.copysign(math.sqrt(discriminant), linear)
    far = stable / square if square else math.copysign(math.inf, stable)
    low, high = sorted([axis.centre + constant / stable, axis.centre + far])
    return union([(low, high)] if square >= 0 else [(-math.inf, low), (high, math.inf)])


def accepted(
    excess: Callable[[float], float], separators: Iterable[float], axis: Axis
) -> Intervals:
    """The values whose angle has `excess` ≤ 0.

    It must change sign at most once between two neighbouring separators.
    """
    angles = sorted({-_HALF_TURN, _HALF_TURN, *separators})
    inside = [excess(angle) <= 0 for angle in angles]
    ends = [-_HALF_TURN] * int(inside[0])
    for (low, was_in), (high, is_in) in itertools.pairwise(zip(angles, inside, strict=True)):
        if was_in != is_in:
            ends.append(optimize.brentq(excess, low, high, xtol=1e-15, disp=False))
    ends += [_HALF_TURN] * int(inside[-1])
    values = [axis.value(angle) for angle in ends]
    return union(zip(values[::2], values[1::2], strict=True))


def turning_points(function: Callable[[float], float], tolerance: float = 1e-11) -> list[float]:
    """Angles between which a smooth function is monotone.

    The function is replaced, piece by piece, by Chebyshev polynomials that match it to
    `tolerance`. Every root of their derivatives is an eigenvalue of a small matrix.
    """
    points: list[float] = []
    pending = [(-_HALF_TURN, 0.0), (0.0, _HALF_TURN)]
    budget = 80
    while pending:
        low, high = pending.pop(0)
        middle, radius = (low + high) / 2, (high - low) / 2
        nodes = chebyshev.chebpts1(_DEGREE + 1)
        series = chebyshev.chebfit(nodes, [function(middle + radius * x) for x in nodes], _DEGREE)
        noise = tolerance * np.abs(series).max()
        budget -= 1
        # A kink never converges, so the halving stops once the piece around it is tiny.
        if np.abs(series[-3:]).max() > noise and radius > tolerance**0.4 and budget > 0:
            pending += [(low, middle), (middle, high)]
            continue
        roots = chebyshev.chebroots(chebyshev.chebder(chebyshev.chebtrim(series, noise / 100)))
        roots = roots[(np.abs(roots.imag) < 1e-3) & (np.abs(roots.real) < 1)].real
        points += [low, high, *(middle + radius * roots)]
    return points


def smooth_set(excess: Callable[[float], float], axis: Axis, tolerance: float = 1e-11) -> Intervals:
    """The values whose angle has a smooth `excess` ≤ 0."""
    return accepted(excess, turning_points(excess, tolerance), axis)


def scanned_set(
    excess: Callable[[float], float], score: Callable[[float], float], axis: Axis, near: Axis
) -> Intervals:
    """The values whose angle has `excess` ≤ 0, where that is continuous but not smooth.

    A score test accepts wherever the `score` changes sign, however narrow the piece. Those roots
    join a grid along `axis` and along `near`, as do the grid's extremes, made exact.
    """
    turns = np.linspace(-_HALF_TURN, _HALF_TURN, 65)
    nearby = [math.atan((near.value(turn) - axis.centre) / axis.scale) for turn in turns[1:-1:2]]
    grid = sorted({*turns, *nearby})
    found = [
        optimize.brentq(score, low, high, xtol=1e-13, disp=False)
        for low, high in itertools.pairwise(grid)
        if score(low) * score(high) < 0
    ]
    for left, middle, right in zip(grid, grid[1:], grid[2:], strict=False):
        side = math.copysign(1, excess(middle))
        if side * excess(middle) < min(side * excess(left), side * excess(right), 2):
            towards_zero = partial(lambda angle, side: side * excess(angle), side=side)
            found.append(optimize.fminbound(towards_zero, left, right, xtol=(right - left) / 1e3))
    return accepted(excess, [*grid, *found], axis)
