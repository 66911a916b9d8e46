"""Stock and Yogo's (2005) critical values, computed from the weak-instrument limit of TSLS.

The worst case has errors that are perfectly correlated and equally weak in every direction. The
first stage is then √(K₂ℓ)·I + N in its first g rows, with N standard normal, and N elsewhere.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import optimize, special, stats

from manyiv_sm._typing import Array
from manyiv_sm.linalg.reduction import inverse, transposed

#: The bias of TSLS relative to OLS's, and the level of its 5% Wald test.
TOLERANCES = {"bias": (0.05, 0.1, 0.2, 0.3), "size": (0.1, 0.15, 0.2, 0.25)}


class _Limit:
    """Quasi-random draws of the limit experiment, for k instruments and g regressors."""

    def __init__(self, k: int, g: int) -> None:
        self.k, self.g = k, g
        count = 2**16 if g <= 3 else 2**15
        uniform = stats.qmc.Sobol(2 * g * g, seed=0).random(count).reshape(count, 2, g, g)
        uniform = np.clip(uniform, 1e-12, 1 - 1e-12)
        self.top = special.ndtri(uniform[:, 0])
        # The other k − g rows count through their cross-product, whose factor is Bartlett's.
        factor, df, at = np.triu(special.ndtri(uniform[:, 1])), k - g - np.arange(g), np.arange(g)
        factor[:, at, at] = np.sqrt(special.chdtri(np.maximum(df, 1), uniform[:, 1, at, at]))
        factor[:, df <= 0] = 0
        self.noise = transposed(factor) @ factor + transposed(self.top) @ self.top

    def _errors(self, strength: float) -> tuple[Array, Array]:
        """The error of TSLS for each direction of the structural error, and its numerator."""
        mean = math.sqrt(self.k * strength)
        numerator = self.noise + mean * self.top
        information = numerator + mean * transposed(self.top) + mean**2 * np.eye(self.g)
        return inverse(information) @ numerator, numerator

    def bias(self, strength: float) -> float:
        if self.g == 1:
            return float(special.hyp1f1(1, self.k / 2, -self.k * strength / 2))
        return float(np.trace(self._errors(strength)[0].mean(axis=0))) / self.g

    def size(self, strength: float) -> float:
        error, numerator = (each[..., 0] for each in self._errors(strength))
        variance = np.sum((error - np.eye(self.g)[0]) ** 2, axis=1)
        wald = np.sum(error * numerator, axis=1) / variance
        return float(np.mean(wald > special.chdtri(self.g, 0.05)))


@lru_cache
def critical_values(k: int, g: int) -> dict[tuple[str, float], float]:
    """For each criterion and tolerance, the 5% critical value of the Cragg–Donald F."""
    limit = _Limit(k, g)

    def critical(criterion: str, tolerance: float) -> float:
        if criterion == "bias" and k < g + 2:
            return math.nan
        worst = limit.bias if criterion == "bias" else limit.size
        bracket = math.log(1e-3), math.log(40 if criterion == "bias" else 40 + 4 * k)
        log_strength = optimize.brentq(
            lambda x: worst(math.exp(x)) - tolerance, *bracket, xtol=1e-3
        )
        return float(stats.ncx2.isf(0.05, k, k * math.exp(log_strength))) / k

    return {
        (name, each): critical(name, each) for name, some in TOLERANCES.items() for each in some
    }
