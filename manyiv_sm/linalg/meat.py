"""The variance of a sum of scores, with rows independent or clustered."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.projection import Fitted, Projection
from manyiv_sm.linalg.rows import Chunk
from manyiv_sm.linalg.sparse_tools import densified, spans

#: Gives the raw scores of a chunk, as blocks of columns.
Scores = Callable[[Fitted], Sequence[Matrix]]
_NARROW, _MANY = 12, 1_000


@dataclass(frozen=True, eq=False)
class Loading:
    """The matrix that turns one block of raw scores into the scores of interest.

    `apply` multiplies by its transpose, where a factorization can do that faster.
    """

    matrix: Array
    apply: Callable[[Array], Array] | None = None

    def transposed_dot(self, values: Array) -> Array:
        return self.matrix.T @ values if self.apply is None else self.apply(values)


def narrowed(scores: Scores, loadings: Sequence[Loading]) -> tuple[Scores, list[Loading]]:
    """The same scores, with a few combinations of many columns taken row by row.

    That spares the products of absorbed effects with each other, or with the clusters.
    """
    shapes = [loading.matrix.shape for loading in loadings]
    early = [width <= _NARROW and height > _MANY for height, width in shapes]

    def narrow_scores(rows: Fitted) -> list[Matrix]:
        parts = zip(scores(rows), loadings, early, strict=True)
        return [Matrix.of(b.dot(each.matrix)) if now else b for b, each, now in parts]

    return narrow_scores, [
        Loading(np.eye(width)) if now else loading
        for loading, (_, width), now in zip(loadings, shapes, early, strict=True)
    ]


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
        return self._variance(projection, *narrowed(scores, loadings), n_params)

    def _variance(
        self,
        projection: Projection,
        scores: Scores,
        loadings: Sequence[Loading],
        n_params: int | None,
    ) -> Array:
        def of_chunk(rows: Fitted) -> Array:
            blocks, counts = scores(rows), rows.chunk.counts
            # A row's score is the sum over its repeats, which are independent of each other.
            if counts is not None:
                blocks = [block.times(counts**-0.5) for block in blocks]
            return loaded_products(blocks, loadings)

        total = projection.rows.total(of_chunk)
        return total * self._correction(projection.reduction.nobs, n_params)

    def factor(self, nobs: int, n_params: int) -> float:
        """The small-sample factor, whether or not it is applied."""
        return nobs / (nobs - n_params)

    def _correction(self, nobs: int, n_params: int | None) -> float:
        return self.factor(nobs, n_params) if self.corrected and n_params is not None else 1.0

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


def intersections(n_ways: int) -> list[tuple[int, ...]]:
    """Every way of clustering alone, then every pair of them, then all three."""
    return [some for size in range(n_ways) for some in combinations(range(n_ways), size + 1)]


def cluster_factor(n_clusters: int, nobs: int, n_params: int) -> float:
    """G/(G − 1) · (n − 1)/(n − k)."""
    return n_clusters / (n_clusters - 1) * (nobs - 1) / (nobs - n_params)


class Clustered(Dependence):
    """Rows that are dependent within clusters, in up to three dimensions.

    Several ways add their intersections with alternating signs (Cameron, Gelbach and Miller
    2011), each with its own factor G/(G − 1) · (n − 1)/(n − k), as in statsmodels.

    Parameters
    ----------
    groupings : callable
        Gives the indicators of a chunk's clusters in each grouping, ordered as `intersections`.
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
        self.n_clusters, self.n_ways = min(counts), len(counts).bit_length()

    def factor(self, nobs: int, n_params: int) -> float:
        return cluster_factor(self.counts[0], nobs, n_params - self.nested)

    def _sums(self, projection: Projection, scores: Scores) -> tuple[tuple[Any, ...], ...]:
        """For each grouping and each block of scores, the sums within clusters."""

        def cluster_sums(fitted: Fitted) -> tuple[Any, ...]:
            blocks = scores(fitted)
            return tuple(tuple(map(each.cross, blocks)) for each in self.groupings(fitted.chunk))

        return projection.rows.reading(self.columns).total(cluster_sums)

    def _variance(
        self,
        projection: Projection,
        scores: Scores,
        loadings: Sequence[Loading],
        n_params: int | None,
    ) -> Array:
        nobs, sums = projection.reduction.nobs, self._sums(projection, scores)
        width = sum(loading.matrix.shape[1] for loading in loadings)
        variance = np.zeros((width, width))
        for ways, count, blocks in zip(intersections(self.n_ways), self.counts, sums, strict=True):
            sign, factor = (-1) ** (len(ways) + 1), 1.0
            if self.corrected and n_params is not None:
                factor = cluster_factor(count, nobs, n_params - self.nested)
            for span in spans(blocks[0].shape[0], width):
                part = loaded([block[span] for block in blocks], loadings)
                variance += sign * factor * (part.T @ part)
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


def loaded(blocks: Sequence[Any], loadings: Sequence[Loading]) -> Array:
    """The scores of interest, dense and side by side."""
    pairs = zip(blocks, loadings, strict=True)
    return np.hstack([densified(block @ loading.matrix) for block, loading in pairs])


def loaded_products(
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
