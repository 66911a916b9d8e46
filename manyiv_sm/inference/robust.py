"""Tests under heteroskedastic, clustered or serially dependent errors, with few instruments.

All rest on the moments f = Q₂′Y, the coordinates of Y on the orthonormal instruments, and on
their robust variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.inference.hypothesis import Axis, Hypothesis, minimized
from manyiv_sm.inference.inversion import Intervals, smooth_set
from manyiv_sm.inference.outcomes import HypothesisTest, chi2_test
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.meat import Dependence, Loading, indefinite, is_indefinite
from manyiv_sm.linalg.moment_variance import RobustMoments, moment_variance, wald
from manyiv_sm.linalg.projection import Fitted, Projection
from manyiv_sm.linalg.reduction import Reduction, inverse


def _least(moments: RobustMoments, basis: Array) -> Array:
    """The continuously updated estimate within a space of vectors b."""
    return minimized(moments.objective, moments.reduction, basis)


def _tolerance(reduction: Reduction) -> float:
    """How smooth a statistic is: free coefficients bring an optimiser's noise."""
    return 1e-11 if reduction.n_endogenous == 1 else 1e-5


@dataclass(frozen=True)
class RobustAndersonRubin:
    """(fb)′V(b)⁻¹(fb)/K₂, with V estimated under the null (Stock and Wright's S over K₂).

    The Wald form, with V from the unrestricted residuals, rejects far too often unless the
    instruments are very few beside the rows or clusters.
    """

    moments: RobustMoments
    name: str

    def _statistic(self, basis: Array) -> float:
        return self.moments.height(_least(self.moments, basis))

    def test(self, hypothesis: Hypothesis) -> HypothesisTest:
        reduction = self.moments.reduction
        df = reduction.n_instruments - hypothesis.n_free(reduction)
        total = self._statistic(hypothesis.basis(reduction))
        pvalue = special.chdtrc(df, total)
        return HypothesisTest(
            total / df, pvalue, df, self.name, hypothesis.text, f"chi2({df})/{df}"
        )

    def conf_set(self, axis: Axis, alpha: float) -> Intervals:
        reduction = self.moments.reduction
        critical = special.chdtri(reduction.n_instruments - reduction.n_endogenous + 1, alpha)
        return smooth_set(
            lambda angle: self._statistic(axis.basis(angle)) - critical,
            axis,
            _tolerance(reduction),
        )


@dataclass(frozen=True)
class RobustKleibergen:
    """Kleibergen's (2005) score test, at the continuously updated estimate of free coefficients."""

    moments: RobustMoments
    name: str

    def _parts(self, basis: Array) -> tuple[float, float]:
        """The statistic, and the least squared length of the Jacobian, which divides it."""
        reduction = self.moments.reduction
        b = _least(self.moments, basis)
        white, jacobian = self.moments.whitened(b)
        lengths = np.sqrt((reduction.G + reduction.H).diagonal())
        # The Jacobian has rank g, for its combination b is zero.
        directions, sizes, _ = np.linalg.svd(jacobian / lengths, full_matrices=False)
        g = reduction.n_endogenous
        along = white @ directions[:, :g]
        size = sizes[g - 1] ** 2 * np.sum((b * lengths) ** 2)
        return float(along @ along), float(size)

    def test(self, hypothesis: Hypothesis) -> HypothesisTest:
        statistic, _ = self._parts(hypothesis.basis(self.moments.reduction))
        return chi2_test(statistic, len(hypothesis.tested), self.name, hypothesis.text)

    def conf_set(self, axis: Axis, alpha: float) -> Intervals:
        critical, reduction = special.chdtri(1, alpha), self.moments.reduction

        def excess(angle: float) -> float:
            # K dips sharply where the Jacobian is short; cleared of that divisor it is smooth.
            statistic, size = self._parts(axis.basis(angle))
            return (statistic - critical) * (
                size if reduction.n_instruments > reduction.n_endogenous else 1
            )

        return smooth_set(excess, axis, _tolerance(reduction))


def hansen(projection: Projection, dependence: Dependence, tsls_vector: Array) -> float:
    """Hansen's J at the two-step estimate, with weights from the TSLS residuals."""
    f = projection.coordinates[projection.instruments]
    variance = moment_variance(
        projection, dependence, tsls_vector[:, None], under_null=True, corrected=False
    )
    return wald(f @ tsls_vector, variance[0, :, 0], f[:, 1:])


def control_function(
    projection: Projection,
    dependence: Dependence,
    directions: Array,
    b_fitted: Array,
    b_residual: Array,
) -> float:
    """The robust Wald statistic of the first-stage residuals, added to the OLS regression.

    That regression splits into one of P₂y on P₂Y₂ (`b_fitted`) and one of My on MY₂
    (`b_residual`), and the test compares their slopes along `directions`.
    """
    reduction = projection.reduction
    G, H = reduction.G[1:, 1:], reduction.H[1:, 1:]
    to_slopes = inverse(directions.T @ H @ directions) @ directions.T @ H
    fitted_bread = inverse(G) @ to_slopes.T
    residual_bread = directions @ inverse(directions.T @ H @ directions)

    def scores(rows: Fitted) -> list[Matrix]:
        u = rows.explained @ b_fitted + rows.residuals @ b_residual
        influence = rows.explained[:, 1:] @ fitted_bread - rows.residuals[:, 1:] @ residual_bread
        return [Matrix.of(influence * u[:, None])]

    count = directions.shape[1]
    n_params = reduction.nobs - reduction.df_resid + count
    variance = dependence.variance(projection, scores, [Loading(np.eye(count))], n_params)
    if is_indefinite(variance):
        raise IVError(indefinite("the contrast between OLS and TSLS"))
    difference = to_slopes @ (b_residual - b_fitted)[1:]
    return float(difference @ inverse(variance) @ difference)


def endogeneity_score(
    projection: Projection, dependence: Dependence, directions: Array, b_ols: Array
) -> float:
    """Wooldridge's (1995) score statistic: the OLS residuals against what X leaves of MY₂."""
    G, H = projection.reduction.G, projection.reduction.H
    # MY₂ less its regression on X, in a form that keeps its digits when the first stage is weak.
    on_explained, on_residuals = (inverse((G + H)[1:, 1:]) @ S[1:, 1:] @ directions for S in (H, G))

    def scores(rows: Fitted) -> list[Matrix]:
        left = rows.residuals[:, 1:] @ on_residuals - rows.explained[:, 1:] @ on_explained
        return [Matrix.of(left * (rows.partialled @ b_ols)[:, None])]

    variance = dependence.variance(projection, scores, [Loading(np.eye(directions.shape[1]))], None)
    if is_indefinite(variance):
        raise IVError(indefinite("the contrast between OLS and TSLS"))
    score = directions.T @ H[1:] @ b_ols
    return float(score @ inverse(variance) @ score)
