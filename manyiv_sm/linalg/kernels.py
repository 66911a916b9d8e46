"""Kernels, and the weighted sums that they take over neighbours in time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from manyiv_sm import _limits
from manyiv_sm._caching import cached_property
from manyiv_sm._typing import Array
from manyiv_sm.linalg.sparse_tools import spans

#: A point of the Fourier grid costs about as much as this many pairs of cells.
_FOURIER_COST = 3


def _quadratic_spectral(x: Array) -> Array:
    a = 1.2 * np.pi * np.where(x > 0, x, 1)
    return np.where(x > 0, 3 * special.spherical_jn(1, a) / a, 1)


UNBOUNDED = "quadratic-spectral"
#: Functions of lag/(maxlags + 1) (Andrews 1991). All but the last end before one.
KERNELS: dict[str, Callable[[Array], Array]] = {
    "bartlett": lambda x: 1 - x,
    "uniform": np.ones_like,
    "parzen": lambda x: np.where(x <= 0.5, 1 - 6 * x**2 * (1 - x), 2 * (1 - x) ** 3),
    UNBOUNDED: _quadratic_spectral,
}


@dataclass(frozen=True, eq=False)
class Kernel:
    """The `weights` of the lags from zero to maxlags. An `unbounded` kernel goes on beyond."""

    weights: Array
    unbounded: bool = False

    def at(self, lags: Array) -> Array:
        if self.unbounded:
            return _quadratic_spectral(lags / len(self.weights))
        return self.weights[lags]


@dataclass(frozen=True, eq=False)
class Timeline:
    """Cells of one unit and one period, ordered by unit and then by time.

    Attributes
    ----------
    cells : ndarray
        The cell of each row.
    units, times : ndarray
        For each cell, the code of its unit, and its distance from the unit's first period.
    """

    cells: Array
    units: Array
    times: Array

    @classmethod
    def of(cls, units: Array, times: Array) -> Timeline:
        """From each row's unit, coded from zero up, and its time."""
        order = np.lexsort((times, units))
        units, times = units[order], times[order]
        fresh = np.append(True, (np.diff(units) != 0) | (np.diff(times) != 0))
        cells = np.empty(len(order), dtype=np.intp)
        cells[order] = np.cumsum(fresh) - 1
        units, times = units[fresh], times[fresh]
        return cls(cells, units, times - times[np.searchsorted(units, units)])


class Smoother:
    """Gives each cell the sum over the cells of its unit, weighted by the kernel of the lag.

    It goes through the pairs of cells, or through a Fourier transform if that is less work.
    """

    def __init__(self, timeline: Timeline, kernel: Kernel) -> None:
        self._units, self._times, self._kernel = timeline.units, timeline.times, kernel
        longest, sizes = int(self._times.max()), np.bincount(self._units).astype(float)
        self._reach = longest if kernel.unbounded else min(longest, len(kernel.weights) - 1)
        self._shape = len(sizes), longest + self._reach + 1
        pairs = sizes @ np.minimum(sizes / 2, self._reach)
        grid = float(self._shape[0]) * self._shape[1]
        self._by_pairs = pairs <= _FOURIER_COST * grid or grid > _limits.TIME_GRID
        if self._by_pairs:
            _limits.TIME_PAIRS.check(pairs, "This HAC covariance")

    def __call__(self, values: Array) -> Array:
        if not self._by_pairs:
            return self._convolved(values)
        smoothed = self._kernel.weights[0] * values
        for later, earlier, weights in self._pairs():
            smoothed[later] += weights * values[earlier]
            smoothed[earlier] += weights * values[later]
        return smoothed

    def _pairs(self) -> Iterator[tuple[Array, Array, Array]]:
        """The cells within reach of each other: next neighbours, then the next but one, ..."""
        later, step = np.arange(1, len(self._times)), 1
        while len(later):
            lags = self._times[later] - self._times[later - step]
            near = (self._units[later] == self._units[later - step]) & (lags <= self._reach)
            later = later[near]
            yield later, later - step, self._kernel.at(lags[near])[:, None]
            later, step = later[later > step], step + 1

    @cached_property
    def _transfer(self) -> tuple[int, Array]:
        """The length of the circle, on which no lag wraps round, and the kernel's transform."""
        length = fft.next_fast_len(self._shape[1], real=True)
        circle, lags = np.zeros(length), np.arange(self._reach + 1)
        circle[lags] = circle[-lags] = self._kernel.at(lags)
        return length, fft.rfft(circle).real

    def _convolved(self, values: Array) -> Array:
        (length, transfer), smoothed = self._transfer, np.empty(values.shape)
        for span in spans(values.shape[1], self._shape[0] * length):
            grid = np.zeros((span.stop - span.start, self._shape[0], length))
            grid[:, self._units, self._times] = values[:, span].T
            grid = fft.irfft(fft.rfft(grid) * transfer, length)
            smoothed[:, span] = grid[:, self._units, self._times].T
        return smoothed
