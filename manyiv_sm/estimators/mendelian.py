"""Other estimators of Mendelian randomization, for independent variants."""

from __future__ import annotations

import numpy as np

from manyiv_sm._typing import Array, Progress
from manyiv_sm.estimators import profile
from manyiv_sm.linalg.effects import Effects
from manyiv_sm.linalg.reduction import inverse
from manyiv_sm.linalg.sparse_tools import spans

_MEDIAN_DRAWS = 1000


def debiased_products(effects: Effects) -> Array:
    """For each variant, (γ(Γ, γ′) less its noise)/o. Columns 1 on add up to the information M."""
    products = effects.values[1:, None] * effects.values - effects.variance[1:]
    return products / effects.variance[0, 0]


def debiased_ivw(effects: Effects, overdispersion: bool) -> tuple[Array, Array, float]:
    """β, its covariance M⁻¹Σ[(tγγ′ + mm′)/o²]M⁻¹, and τ² (Ye, Shao and Kang 2021)."""
    total, o, exposure = (
        debiased_products(effects).sum(axis=-1),
        effects.variance[0, 0],
        effects.values[1:],
    )
    bread = inverse(total[:, 1:])
    b = profile.vector(beta := bread @ total[:, 0])
    t, m = effects.variance_of(b), effects.covariance_with(b)[1:]
    tau2 = max(np.average(effects.residuals(b) ** 2 - t, weights=1 / o), 0.0) * overdispersion
    meat = exposure * (t + tau2) / o**2 @ exposure.T + m / o**2 @ m.T
    return beta, bread @ meat @ bread, float(tau2)


def oriented(effects: Effects) -> tuple[Array, Array]:
    """The effects on the outcome and the one exposure, of the alleles that raise the exposure."""
    outcome, exposure = effects.values
    return np.where(exposure < 0, -outcome, outcome), np.abs(exposure)


def egger(effects: Effects) -> tuple[Array, Array] | None:
    """The intercept and the slope of MR-Egger (Bowden et al. 2015), and their variances.

    The dispersion is at least one. There is no line if all effects on the exposure are equal.
    """
    (y, x), weights = oriented(effects), 1 / effects.variance[0, 0]
    if np.ptp(x) <= 1e-12 * x.max():
        return None
    centre_x, centre_y = (np.average(each, weights=weights) for each in (x, y))
    spread = weights @ (x - centre_x) ** 2
    slope = weights @ ((x - centre_x) * (y - centre_y)) / spread
    dispersion = max(weights @ (y - centre_y - slope * (x - centre_x)) ** 2 / (len(x) - 2), 1)
    variances = np.array([1 / weights.sum() + centre_x**2 / spread, 1 / spread])
    return np.array([centre_y - slope * centre_x, slope]), dispersion * variances


class WeightedMedian:
    """The median of the ratios Γ/γ, weighted by their precision (Bowden et al. 2016)."""

    def __init__(self, effects: Effects) -> None:
        columns = np.array([*oriented(effects), *effects.squared_errors])
        # In an order of their own, so that the draws do not depend on that of the rows.
        columns = columns[:, np.lexsort(columns)]
        self._y, self._x, self._o, self._s = y, x, o, s = columns[:, columns[1] > 0]
        self._weights = x**4 / (o * x**2 + s * y**2)
        self.estimate = self._median(y / x)

    def _median(self, ratios: Array) -> float:
        order = np.argsort(ratios, kind="stable")
        weights = self._weights[order]
        return float(np.interp(weights.sum() / 2, np.cumsum(weights) - weights / 2, ratios[order]))

    def variance(self, progress: Progress) -> float:
        """From a parametric bootstrap with a fixed seed."""
        rng, medians = np.random.default_rng(0), list[float]()
        for span in progress(list(spans(_MEDIAN_DRAWS, 2 * len(self._x))), "Weighted median"):
            shape = span.stop - span.start, len(self._x)
            y, x = (
                rng.normal(self._y, np.sqrt(self._o), shape),
                rng.normal(self._x, np.sqrt(self._s), shape),
            )
            medians += map(self._median, y / x)
        return float(np.var(medians, ddof=1))
