"""The signs of a wild bootstrap, and the p-values and sets that come from counting its draws."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from manyiv_sm._typing import Array, Progress
from manyiv_sm.inference.hypothesis import Axis
from manyiv_sm.inference.inversion import Intervals, union

#: Numbers in one array of a batch: few enough for the cache, where the rows allow.
_BATCH = 400_000
GRID = 100
_NEARLY_INFINITE = 1e-4


@dataclass(frozen=True)
class Signs:
    """`reps` draws of a sign for each of `count` clusters, or all patterns if those are no more."""

    count: int
    reps: int
    seed: int

    @property
    def exhaustive(self) -> bool:
        return self.count < 63 and 2**self.count <= self.reps + 1

    @property
    def total(self) -> int:
        """The draws, of which the first is the sample itself."""
        return 2**self.count if self.exhaustive else self.reps + 1

    def __str__(self) -> str:
        if self.exhaustive:
            return f"all {self.total:,} sign patterns"
        return f"{self.reps:,} draws of the signs"

    def batches(self, width: int, progress: Progress) -> Iterator[Array]:
        """Arrays with a row for each draw. `width` is how many numbers a draw will need."""
        rng, words = np.random.default_rng(self.seed), -(-self.count // 64)
        step = max(_BATCH // max(width, self.count), 8)
        for start in progress(range(0, self.total, step), "Bootstrap"):
            size = min(step, self.total - start)
            if self.exhaustive:
                bits = np.arange(start, start + size)[:, None]
            else:
                bits = rng.bit_generator.random_raw((size, words))
                bits[0] *= start > 0
            octets = bits.astype("<u8").view(np.uint8)
            flipped = np.unpackbits(octets, axis=1, count=self.count, bitorder="little")
            yield (1 - 2 * flipped.view(np.int8)).astype(float)

    def pvalues(
        self, statistics: Callable[[Array], Array], width: int, progress: Progress
    ) -> tuple[Array, Array]:
        """The sample's statistics, and the share of draws that are at least as large in size.

        `statistics` gives, for a batch of signs, a row of draws for each hypothesis.
        """
        observed, as_large = None, 0
        for signs in self.batches(width, progress):
            draws = statistics(signs)
            observed = draws[:, :1] if observed is None else observed
            # A draw without a statistic counts against rejecting.
            as_large += np.sum(~(np.abs(draws) < np.abs(observed) * (1 - 1e-9)), axis=1)
        assert observed is not None
        return observed[:, 0], np.divide(as_large, self.total)


def stepped_set(
    pvalues: Callable[[Array], Array],
    alpha: float,
    axes: Sequence[Axis],
    cuts: int,
    progress: Progress,
) -> Intervals:
    """The values with p > `alpha`, where p is a step function.

    Steps have no roots to find. So p is taken on a grid over the whole line along each of the
    `axes`, and then at `cuts` points inside every gap that it crosses, or at first comes near.
    """
    angles = np.linspace(-1, 1, GRID + 1) * (math.pi / 2 - _NEARLY_INFINITE)
    values = np.unique([axis.value(angle) for axis in axes for angle in angles])
    p, shares = pvalues(values), np.arange(1, cuts + 1) / (cuts + 1)
    for depth in progress(range(math.ceil(24 / math.log2(cuts + 1))), "Bootstrap set"):
        near = np.minimum(np.abs(p[:-1] - alpha), np.abs(p[1:] - alpha)) < alpha / 25
        at = np.flatnonzero(np.diff(p > alpha) | (near & ((cuts + 1) ** depth < 4)))
        if len(at):
            fresh = (values[at, None] + np.diff(values)[at, None] * shares).ravel()
            order = np.argsort(np.append(values, fresh))
            values, p = np.append(values, fresh)[order], np.append(p, pvalues(fresh))[order]
    values[[0, -1]] = -math.inf, math.inf
    edges = np.flatnonzero(np.diff(np.concatenate([[False], p > alpha, [False]])))
    return union(zip(values[edges[::2]], values[edges[1::2] - 1], strict=True))
