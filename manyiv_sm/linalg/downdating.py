"""What a regression loses with each cluster, found without refitting.

With E the residuals and P the projection, leaving out cluster g takes E_g′(I − P_gg)⁺E_g from E′E,
and (Z′Z)⁻¹Z_g′(I − P_gg)⁺E_g from the coefficients. On rows rotated so that P_gg is diagonal both
are sums over rows. Each eigenvalue of one is a column that vanishes with the cluster.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from manyiv_sm._typing import Array, Progress
from manyiv_sm.linalg.cluster_rows import ClusterRows, cluster_rows
from manyiv_sm.linalg.projection import Fitted
from manyiv_sm.linalg.sparse_tools import indicators, pool, spans


@dataclass(frozen=True, eq=False)
class Downdate:
    """One regression, without each cluster in turn.

    Attributes
    ----------
    products, lost : ndarray
        For each cluster, E′E of the fit without it, and the rank that goes with it.
    owners, predicted : ndarray
        For each rotated row, its cluster, and its residuals from the fit without that cluster.
    """

    products: Array
    lost: Array
    rotated: ClusterRows
    owners: Array
    predicted: Array

    @classmethod
    def of(
        cls, rows: Fitted, residuals: Array, products: Array, codes: Array, progress: Progress
    ) -> Downdate:
        """`products` is E′E for the `residuals` on the columns of `rows`."""
        count, rotated = int(codes.max()) + 1, cluster_rows(rows, codes, progress)[0]
        owners, leverage = rotated.groups[rotated.layout.codes], rotated.leverage
        own = rotated.of_columns(residuals)
        predicted = own / (1 - leverage[:, None])
        removed = _within(codes, count, residuals, residuals)
        removed += _within(owners, count, own * leverage[:, None], predicted)
        trace = np.bincount(codes, rows.leverage, count) - np.bincount(owners, leverage, count)
        return cls(products - removed, np.rint(trace).astype(int), rotated, owners, predicted)

    def coefficient_changes(self, columns: Array, b: Array) -> Iterator[tuple[Array, Array]]:
        """For a few `columns` of (Z′Z)⁻ at a time, what each cluster adds to those coefficients.

        They are the coefficients of E·b[g]. With them comes the part of their diagonal of
        (Z′Z)⁻¹ that rests on no single cluster.
        """
        Z, columns = self.rotated.Z, columns[self.rotated.positions]
        errors = np.einsum("ij,ij->i", self.predicted, b[self.owners])[:, None]
        pooling = indicators(self.owners, len(b)).T
        for span in spans(columns.shape[1], Z.n_rows):
            shares = Z.dot(columns[:, span])
            yield pooling @ (shares * errors), np.einsum("ij,ij->j", shares, shares)


def _within(codes: Array, count: int, left: Array, right: Array) -> Array:
    """The cross-product of two sets of columns within each cluster."""
    return np.stack([pool(codes, count, right * column[:, None]) for column in left.T], axis=1)
