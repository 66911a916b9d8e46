"""The limiting laws of Johansen's rank statistics, between their tabulated points.

Each is close to a gamma law (Doornik 1998), whose cube root is close to normal. So the normal
quantile of the tail is interpolated linearly in the cube root of the statistic.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special
from statsmodels.tsa.coint_tables import c_sja, c_sjt

from manyiv_sm._typing import Array
from manyiv_sm.multivariate.johansen_points import POINTS, TAILS

#: statsmodels' order for the cases that it has, and the levels of its points.
_PUBLISHED_ORDER = {"n": -1, "co": 0, "colo": 1}
_PUBLISHED_LEVELS = (0.1, 0.05, 0.01)
_PUBLISHED = {"trace": c_sjt, "max_eigen": c_sja}
_DEVIATES = -special.ndtri(TAILS)


def _along(x: float, known: Array, values: Array) -> float:
    return float(interpolate.make_interp_spline(known, values, k=1)(x))


@dataclass(frozen=True, eq=False)
class RankLaw:
    """The law of one statistic, by its points at `TAILS`."""

    points: Array

    @classmethod
    def of(cls, case: str, statistic: str, trends: int) -> RankLaw | None:
        """That for so many common trends, if it is tabulated. statsmodels' points come first."""
        rows = POINTS.get((case, statistic), ())
        if trends > len(rows):
            return None
        points = np.array(rows[trends - 1], dtype=float)
        if (order := _PUBLISHED_ORDER.get(case)) is not None:
            points[list(map(TAILS.index, _PUBLISHED_LEVELS))] = _PUBLISHED[statistic](trends, order)
        return cls(points)

    def pvalue(self, statistic: float) -> float:
        return float(special.ndtr(-_along(np.cbrt(statistic), np.cbrt(self.points), _DEVIATES)))

    def critical_value(self, alpha: float) -> float:
        if alpha in TAILS:
            return float(self.points[TAILS.index(alpha)])
        return max(_along(-special.ndtri(alpha), _DEVIATES, np.cbrt(self.points)), 0) ** 3
