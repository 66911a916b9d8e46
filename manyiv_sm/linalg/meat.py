"""The variance of a sum of scores, with rows independent, clustered or serially dependent."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.linalg.matrix import Matrix, densified, spans
from manyiv_sm.linalg.projection import Fitted, Projection
from manyiv_sm.linalg.rows import Chunk

#: Gives the raw scores of a chunk, as blocks of columns.
Scores = Callable[[Fitted], Sequence[Matrix]]


@dataclass(frozen=True, eq=False)
class Loading:
    """The matrix that turns one block of raw scores into the scores of interest.

    `apply` multiplies by its transpose, where a factorization can do that faster.
    """

    matrix: Array
    apply: Callable[[Array], Array] | None = None

    def transposed_dot(self, values: Array) -> Array:
        return self.matrix.T @ values if self.apply is None else self.apply(values)


class Dependence:
    """Independent rows, and the base of the other kinds of dependence.

    Parameters
    ----------
    corrected : bool
        Whether to apply statsmodels' small-sample factor.
    """

    #: The number of clusters, in the dimension that has fewest.
    n_clusters: int | None = None

    def __init__(self, corrected: bool) -> None:
        self.corrected = corrected

    def variance(
        self,
        projection: Projection,
        scores: Scores,
        loadings: Sequence[Loading],
        n_params: int | None,
    ) -> Array:
        """The variance of the summed scores.

        `n_params` counts the coefficients behind the residuals; None asks for no correction.
        """
        total = projection.rows.total(lambda fitted: _products(scores(fitted), loadings))
        return total * self._correction(projection.reduction.nobs, n_params)

    def _correction(self, nobs: int, n_params: int | None) -> float:
        return nobs / (nobs - n_params) if self.corrected and n_params is not None else 1.0

    def within_clusters(self, projection: Projection) -> int:
        """How many instruments vary within one cluster only."""
        return 0

    def require_clusters(self, n_moments: int, purpose: str, unit: str = "instruments") -> None:
        """Refuse a statistic that inverts the variance of more moments than the clusters allow."""
        if self.n_clusters is not None and self.n_clusters <= n_moments:
            raise IVError(few_clusters(purpose, self.n_clusters, n_moments, unit))


def is_indefinite(variance: Array) -> bool:
    """Whether some combination has a negative variance, beyond rounding."""
    sizes = np.sqrt(np.abs(variance.diagonal()))
    sizes[sizes == 0] = 1
    return bool(np.linalg.eigvalsh(variance / np.outer(sizes, sizes))[0] < -1e-8)


def indefinite(subject: str) -> str:
    """The wording of a refusal on that ground."""
    return (
        f"The robust variance of {subject} has a negative eigenvalue, as it may with two-way "
        "clusters or a uniform kernel, so there is no test. Cluster one way, or use the Bartlett "
        "kernel."
    )


def few_clusters(
    purpose: str, n_clusters: object, n_moments: object, unit: str = "instruments"
) -> str:
    """The wording of that refusal."""
    return (
        f"{purpose} needs more clusters than {unit}, but there are {n_clusters} clusters and "
        f"{n_moments} {unit}. Use fewer {unit} or finer clusters."
    )


class Clustered(Dependence):
    """Rows that are dependent within clusters, in one or two dimensions.

    Two ways are the sum of both less their intersection (Cameron, Gelbach and Miller), each
    with its own factor G/(G − 1) · (n − 1)/(n − k), as in statsmodels.

    Parameters
    ----------
    groupings : callable
        Gives the indicators of a chunk's clusters in each grouping, the intersection last.
    counts : sequence of int
        The number of clusters in each grouping, less those of singletons alone.
    columns : sequence of str
        The columns of a partitioned frame that `groupings` reads.
    nested : int
        The coefficients that k leaves out, as those of effects nested in the clusters.
    """

    def __init__(
        self,
        corrected: bool,
        groupings: Callable[[Chunk], Sequence[Matrix]],
        counts: Sequence[int],
        columns: Sequence[str] = (),
        nested: int = 0,
    ) -> None:
        super().__init__(corrected)
        self.groupings, self.counts, self.columns, self.nested = groupings, counts, columns, nested
        self.n_clusters = min(counts)

    def _sums(self, projection: Projection, scores: Scores) -> tuple[tuple[Any, ...], ...]:
        """For each grouping and each block of scores, the sums within clusters."""

        def cluster_sums(fitted: Fitted) -> tuple[Any, ...]:
            blocks = scores(fitted)
            return tuple(tuple(map(each.cross, blocks)) for each in self.groupings(fitted.chunk))

        return projection.rows.reading(self.columns).total(cluster_sums)

    def variance(
        self,
        projection: Projection,
        scores: Scores,
        loadings: Sequence[Loading],
        n_params: int | None,
    ) -> Array:
        nobs, sums = projection.reduction.nobs, self._sums(projection, scores)
        width = sum(loading.matrix.shape[1] for loading in loadings)
        variance = np.zeros((width, width))
        for sign, count, blocks in zip((1, 1, -1), self.counts, sums, strict=False):
            factor = 1.0
            if self.corrected and n_params is not None:
                factor = count / (count - 1) * (nobs - 1) / (nobs - n_params + self.nested)
            for span in spans(blocks[0].shape[0], width):
                loaded = _loaded([block[span] for block in blocks], loadings)
                variance += sign * factor * (loaded.T @ loaded)
        return variance

    def within_clusters(self, projection: Projection) -> int:
        """Their products with a first-stage residual sum to zero in every cluster."""
        reduction, columns = projection.reduction, projection.instruments
        mix = np.append(
            0, np.sqrt(reduction.q / reduction.H.diagonal()[1:]) / np.arange(1, len(reduction.H))
        )
        sums = self._sums(
            projection, lambda rows: [rows.Z.select(columns).times(rows.residuals @ mix)]
        )
        squares = [np.ravel((block * block).sum(axis=0)) for (block,) in sums]
        return int(np.sum(np.min(squares, axis=0) <= 1e-16 * projection.Z_lengths[columns] ** 2))


class Serial(Dependence):
    """Rows in time order, with `kernel` the weight of the lags from zero up (Newey and West)."""

    def __init__(self, corrected: bool, kernel: Array) -> None:
        super().__init__(corrected)
        self.kernel = kernel

    def variance(
        self,
        projection: Projection,
        scores: Scores,
        loadings: Sequence[Loading],
        n_params: int | None,
    ) -> Array:
        lags = len(self.kernel) - 1

        def within(fitted: Fitted) -> tuple[Array, Array, Array]:
            blocks, n_rows = scores(fitted), fitted.Z.n_rows
            total = self.kernel[0] * _products(blocks, loadings)
            for lag in range(1, min(lags + 1, n_rows)):
                later = [block.take(slice(lag, None)) for block in blocks]
                earlier = [block.take(slice(n_rows - lag)) for block in blocks]
                lagged = _products(later, loadings, earlier)
                total += self.kernel[lag] * (lagged + lagged.T)
            head, tail = (
                _loaded([block.take(edge).explicit() for block in blocks], loadings)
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


def _loaded(blocks: Sequence[Any], loadings: Sequence[Loading]) -> Array:
    pairs = zip(blocks, loadings, strict=True)
    return np.hstack([densified(block @ loading.matrix) for block, loading in pairs])


def _products(
    left: Sequence[Matrix], loadings: Sequence[Loading], right: Sequence[Matrix] | None = None
) -> Array:
    """The cross-product of two sets of loaded scores, or of one with itself."""
    grid: list[list[Array]] = []
    for i, block in enumerate(left):
        done = [row[i].T for row in grid] if right is None else []
        pairs = list(zip(left if right is None else right, loadings, strict=True))[len(done) :]
        fresh = [loadings[i].transposed_dot(block.cross(o) @ each.matrix) for o, each in pairs]
        grid.append(done + fresh)
    return np.block(grid)
