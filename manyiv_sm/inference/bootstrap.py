"""Wild bootstraps under the null, with signs flipped by cluster or by row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from manyiv_sm._caching import cached_property
from manyiv_sm._typing import Array, Progress, quietly
from manyiv_sm.inference.hypothesis import Axis, Hypothesis
from manyiv_sm.inference.inversion import Intervals
from manyiv_sm.inference.outcomes import HypothesisTest
from manyiv_sm.inference.signs import GRID, Signs, stepped_set
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.moment_variance import RobustMoments, whitener
from manyiv_sm.linalg.projection import Fitted, Projection
from manyiv_sm.linalg.sparse_tools import BUFFER


@dataclass(frozen=True, eq=False)
class WildBootstrap:
    """What both bootstraps share.

    Attributes
    ----------
    codes : ndarray or None
        The cluster of each row, or None to flip rows.
    near : Axis
        The estimate and a few standard errors, where a set is looked for most closely.
    """

    projection: Projection
    codes: Array | None
    signs: Signs
    near: Axis
    name: str
    progress: Progress

    #: How many points a search for a set puts into each gap in one pass over the draws.
    cuts = 1

    def pvalues(self, vectors: Array, progress: Progress) -> tuple[Array, Array]:
        """The statistic and the p-value at each row b of `vectors`."""
        raise NotImplementedError

    def test(self, hypothesis: Hypothesis) -> HypothesisTest:
        b = hypothesis.basis(self.projection.reduction).T
        (statistic,), (pvalue,) = self.pvalues(b, self.progress)
        return HypothesisTest(statistic, pvalue, None, self.name, hypothesis.text, str(self.signs))

    def conf_set(self, axis: Axis, alpha: float) -> Intervals:
        def pvalues(values: Array) -> Array:
            vectors = self.projection.reduction.vector(values[:, None])
            # The grid is the one long call. The search after it has a bar of its own.
            return self.pvalues(vectors, self.progress if len(values) > GRID else quietly)[1]

        return stepped_set(pvalues, alpha, (axis, self.near), self.cuts, self.progress)

    @cached_property
    def rows(self) -> Fitted:
        return self.projection.rows.whole("The bootstrap")

    @staticmethod
    def packed(matrix: Matrix) -> Matrix:
        """One plain array if it is small, since every batch of draws reads it."""
        if matrix.cells is not None or matrix.n_rows * matrix.width > 2 * BUFFER:
            return matrix
        return Matrix.of(np.asfortranarray(matrix.explicit()))

    def sums(self, values: Array) -> Matrix:
        """The sums of Zᵢ·valuesᵢ within each cluster."""
        scores = self.rows.Z.times(values)
        if self.codes is None:
            return self.packed(scores)
        return Matrix.of(Matrix.of_groups(self.codes, self.signs.count).cross(scores))


@dataclass(frozen=True, eq=False)
class BootstrapAndersonRubin(WildBootstrap):
    """(Σ±s_g)′(Σs_g s_g′)⁻¹(Σ±s_g)/K₂, with s_g the cluster sums of Qᵢ(M₁Yb)ᵢ.

    It holds however weak the instruments. `moments` has no small-sample factor.
    """

    moments: RobustMoments
    cuts = 7

    @cached_property
    def _sums(self) -> list[Matrix]:
        return [self.sums(column) for column in self.rows.partialled.T]

    def pvalues(self, vectors: Array, progress: Progress) -> tuple[Array, Array]:
        factor, instruments = self.projection.basis.factor, self.projection.instruments
        lowers = [whitener(self.moments.covariance(b, b)) for b in vectors]

        def statistics(signs: Array) -> Array:
            flipped = [factor.whiten_rest(each.transposed_dot(signs.T)) for each in self._sums]
            f = np.stack([each[instruments] for each in flipped], axis=-1)
            whites = (
                linalg.solve_triangular(lower, f @ b, lower=True, check_finite=False)
                for lower, b in zip(lowers, vectors, strict=True)
            )
            return np.array([np.mean(white**2, axis=0) for white in whites])

        return self.signs.pvalues(statistics, self.rows.Z.width + len(vectors), progress)
