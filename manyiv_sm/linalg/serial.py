"""The variance of a sum of scores that are dependent over time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from manyiv_sm._typing import Array
from manyiv_sm.linalg.kernels import Kernel, Smoother, Timeline
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.meat import (
    Clustered,
    Dependence,
    Loading,
    Scores,
    cluster_factor,
    loaded,
    loaded_products,
)
from manyiv_sm.linalg.projection import Fitted, Projection
from manyiv_sm.linalg.sparse_tools import indicators, spans


class Serial(Dependence):
    """Rows in time order, with `kernel` the weight of the lags from zero up (Newey and West)."""

    def __init__(self, corrected: bool, kernel: Array) -> None:
        super().__init__(corrected)
        self.kernel = kernel

    def _variance(
        self,
        projection: Projection,
        scores: Scores,
        loadings: Sequence[Loading],
        n_params: int | None,
    ) -> Array:
        lags = len(self.kernel) - 1

        def within(fitted: Fitted) -> tuple[Array, Array, Array]:
            blocks, n_rows = scores(fitted), fitted.Z.n_rows
            total = self.kernel[0] * loaded_products(blocks, loadings)
            for lag in range(1, min(lags + 1, n_rows)):
                later = [block.take(slice(lag, None)) for block in blocks]
                earlier = [block.take(slice(n_rows - lag)) for block in blocks]
                lagged = loaded_products(later, loadings, earlier)
                total += self.kernel[lag] * (lagged + lagged.T)
            head, tail = (
                loaded([block.take(edge).explicit() for block in blocks], loadings)
                for edge in (slice(lags), slice(max(n_rows - lags, 0), None))
            )
            return total, head, tail

        parts = projection.rows.collect(within)
        variance = np.sum([part[0] for part in parts], axis=0)
        # Pairs of rows that straddle partitions.
        carried = parts[0][2]
        for _, head, tail in parts[1:]:
            lag = np.arange(len(head))[:, None] + np.arange(len(carried), 0, -1)
            lagged = head.T @ np.where(lag <= lags, self.kernel[np.minimum(lag, lags)], 0) @ carried
            variance = variance + lagged + lagged.T
            carried = np.vstack([carried, tail])[max(len(carried) + len(tail) - lags, 0) :]
        return variance * self._correction(projection.reduction.nobs, n_params)


class Timed(Dependence):
    """Rows in memory that lie on a timeline, in any order and with any gaps.

    Parameters
    ----------
    timeline : Timeline or None
        None once the rows are gone.
    n_groups : int, optional
        If given, the small-sample factor is that of so many clusters.
    """

    def __init__(
        self,
        corrected: bool,
        kernel: Kernel,
        timeline: Timeline | None,
        n_groups: int | None = None,
    ) -> None:
        super().__init__(corrected)
        self.kernel, self.timeline, self.n_groups = kernel, timeline, n_groups

    def factor(self, nobs: int, n_params: int) -> float:
        if self.n_groups is None:
            return super().factor(nobs, n_params)
        return cluster_factor(self.n_groups, nobs, n_params)

    def _variance(
        self,
        projection: Projection,
        scores: Scores,
        loadings: Sequence[Loading],
        n_params: int | None,
    ) -> Array:
        blocks = scores(projection.rows.whole("A HAC covariance"))
        assert self.timeline is not None
        cells, smoother = self.timeline.cells, Smoother(self.timeline, self.kernel)
        pooling = indicators(cells, len(self.timeline.times)).T
        pairs, columns = list(zip(blocks, loadings, strict=True)), []
        for block, loading in pairs:
            for span in spans(loading.matrix.shape[1], len(cells)):
                smoothed = smoother(pooling @ block.dot(loading.matrix[:, span]))[cells]
                parts = [each.transposed_dot(b.transposed_dot(smoothed)) for b, each in pairs]
                columns.append(np.vstack(parts))
        variance = np.hstack(columns)
        return (variance + variance.T) / 2 * self._correction(projection.reduction.nobs, n_params)


class PeriodSums(Timed):
    """A timeline whose cells hold many rows. Their number bounds the rank, as that of clusters."""

    def __init__(
        self,
        corrected: bool,
        kernel: Kernel,
        timeline: Timeline | None,
        n_groups: int | None,
        n_periods: int,
    ) -> None:
        super().__init__(corrected, kernel, timeline, n_groups)
        self.n_clusters = n_periods

    def within_clusters(self, projection: Projection) -> int:
        projection.rows.whole("A HAC covariance")
        assert self.timeline is not None
        periods = Matrix.of_groups(self.timeline.cells, len(self.timeline.times))
        return Clustered(False, lambda _: [periods], [periods.width]).within_clusters(projection)
