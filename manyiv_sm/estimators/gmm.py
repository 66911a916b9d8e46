"""Efficient two-step GMM (Hansen 1982), which inverts a matrix of order K₂ only."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from manyiv_sm import _limits
from manyiv_sm._typing import Array
from manyiv_sm.estimators import kclass
from manyiv_sm.estimators.controls import Controls, control_loading
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.meat import Dependence, Loading
from manyiv_sm.linalg.moment_variance import instrument_loading, whitener
from manyiv_sm.linalg.projection import Fitted, Projection
from manyiv_sm.linalg.reduction import inverse


def two_step(
    projection: Projection, controls: Controls, dependence: Dependence
) -> tuple[Array, Array, Array]:
    """β, γ and the covariance, with the weight and the errors both at the TSLS residuals.

    The controls' moments are just identified, so β needs only the variance V of f. Their own
    coefficients are the OLS ones less the regression of those on the moments fb. This equals
    (X′ZS⁻¹Z′X)⁻¹X′ZS⁻¹Z′y wherever the variance S of all moments has an inverse.
    """
    reduction, m = projection.reduction, len(controls.reported)
    _limits.ROBUST_TEST.check(reduction.n_instruments)
    first = reduction.vector(kclass.coefficients(reduction, kclass.TSLS_SHIFT))
    loadings = [_all_moments(projection, controls)]

    def scores(rows: Fitted) -> list[Matrix]:
        return [rows.Z.times(rows.partialled @ first)]

    S = dependence.variance(projection, scores, loadings, None)
    f, lower = projection.coordinates[projection.instruments], (whitener(S[m:, m:]), True)
    solved = linalg.cho_solve(lower, np.hstack([S[m:, :m], f[:, 1:]]))
    on_moments, weighted = solved[:, :m].T, solved[:, m:]
    to_beta = inverse(f[:, 1:].T @ weighted) @ weighted.T
    beta = reduction.origin + to_beta @ f[:, 0]
    b = reduction.vector(beta)
    gamma = controls.coefficients @ b + _spread(projection, controls, -on_moments @ f @ b)

    if dependence.corrected:
        S = dependence.variance(projection, scores, loadings, reduction.nobs - reduction.df_resid)
    to_gamma = on_moments @ f[:, 1:] @ to_beta - on_moments
    influence = np.block([[np.eye(m), to_gamma], [np.zeros((len(beta), m)), to_beta]])
    return beta, gamma, controls.carried(influence @ S @ influence.T)


def _all_moments(projection: Projection, controls: Controls) -> Loading:
    """From Z′u to the error of the controls' OLS coefficients, then Q₂′u."""
    first, second = control_loading(projection, controls), instrument_loading(projection)
    padded = np.pad(first.matrix, ((0, len(second.matrix) - projection.split), (0, 0)))
    return Loading(
        np.hstack([padded, second.matrix]),
        lambda products: np.vstack(
            [first.transposed_dot(products[: projection.split]), second.transposed_dot(products)]
        ),
    )


def _spread(projection: Projection, controls: Controls, change: Array) -> Array:
    """A change in the reported coefficients, with the absorbed effects fitted to what it leaves."""
    spread, basis = np.zeros(projection.split), projection.control_basis
    if 0 < len(change) < len(projection.controls):
        columns = basis.coefficients(basis.inverse_columns(controls.reported))
        spread = columns @ (inverse(controls.inverse) @ change)
    spread[controls.reported] = change
    return spread
