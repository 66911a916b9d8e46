"""The tF critical values of Lee, McCrary, Moreira and Porter (2022), for one instrument."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import special

from manyiv_sm._typing import Array

LEVELS = (0.05, 0.01)


def tf_critical_value(F: float, alpha: float) -> float:
    """The c(F) for which |t| > c(F) has level `alpha` at most, however weak the instrument."""
    roots, values = _curve(alpha)
    if math.sqrt(F) <= roots[0]:
        return math.inf
    # 1/c² starts from zero and is nearly linear.
    return float(np.interp(math.sqrt(F), roots, values)) ** -0.5


@lru_cache
def _curve(alpha: float) -> tuple[Array, Array]:
    """Points (√F, 1/c²), from the pole at √F = z to where the curve turns flat.

    The worst case is a correlation of ±1. There the first-stage t is f ~ N(m, 1), and
    |t| = |f(f − m)|/m. A known point (a, c) is the lower end f = −a of the accepted range for one
    m. The upper end that leaves 1 − alpha between them is a new point, further out. The paper's
    expansion about the pole gives the first points.
    """
    z = -special.ndtri(alpha / 2)
    roots = z + np.geomspace(1e-4, 1.2e-4, 3000)
    critical = np.sqrt(z**6 / (roots**2 - z**2) - 3 * z**2 + z**4 / 2 - z**6 / 6)
    generations = []
    while len(roots):
        generations.append(np.array([roots, critical]))
        lower, known = roots[critical > roots], critical[critical > roots]
        mean = lower**2 / (known - lower)
        beyond = -special.ndtri(alpha - special.ndtr(-lower - mean))
        roots = mean + beyond
        critical = roots * beyond / mean
    points = np.hstack(generations)
    points = points[:, points[1] >= z]
    roots, critical = points[:, np.argsort(points[0])]
    # Beyond some m, the hump of |t| between f = 0 and f = m would rise above the curve.
    under = roots > critical
    last_mean = np.min(roots[under] ** 2 / (roots - critical)[under])
    valid = roots**2 / (roots + critical) <= last_mean
    return np.append(z, roots[valid]), np.append(0, critical[valid] ** -2)
