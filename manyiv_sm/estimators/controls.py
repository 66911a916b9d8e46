"""From an estimate of β to the coefficients of the controls and the covariance of all."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from manyiv_sm._caching import cached_property
from manyiv_sm._typing import Array
from manyiv_sm.estimators import kclass
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.meat import Dependence, Loading
from manyiv_sm.linalg.projection import Fitted, Projection
from manyiv_sm.linalg.reduction import inverse


@dataclass(frozen=True, eq=False)
class Controls:
    """The regression of Y on the controls.

    Attributes
    ----------
    coefficients : ndarray
        Γ, with a row for every control column, absorbed and redundant ones too. γ = Γb.
    reported : ndarray
        The positions of the controls that have a place among the parameters.
    inverse : ndarray
        Their block of (Z₁′Z₁)⁻¹.
    """

    coefficients: Array
    reported: Array
    inverse: Array

    @classmethod
    def of(cls, projection: Projection, reported: Array) -> Controls:
        basis = projection.control_basis
        block = basis.coefficients(basis.inverse_columns(reported))[reported]
        return cls(projection.control_coefficients, reported, block)

    @cached_property
    def jacobian(self) -> Array:
        """The derivative of (γ, β) with respect to β."""
        slopes = self.coefficients[self.reported, 1:]
        return np.concatenate([-slopes, np.eye(slopes.shape[1])])

    def homoskedastic(self, sigma2: float, beta_covariance: Array) -> Array:
        """The covariance of (γ, β) when β̂ is uncorrelated with Z₁′u, of variance σ²Z₁′Z₁."""
        covariance = self.jacobian @ beta_covariance @ self.jacobian.T
        size = len(self.reported)
        covariance[:size, :size] += sigma2 * self.inverse
        return covariance

    def carried(self, joint: Array) -> Array:
        """The covariance of (γ, β), from that of ((Z₁′Z₁)⁻¹Z₁′u, β̂)."""
        size, jacobian = len(self.reported), self.jacobian
        covariance = jacobian @ joint[size:, size:] @ jacobian.T
        covariance[:size, :size] += joint[:size, :size]
        mixed = joint[:size, size:] @ jacobian.T
        covariance[:size] += mixed
        covariance[:, :size] += mixed.T
        return covariance


def control_loading(projection: Projection, controls: Controls) -> Loading:
    """From Z₁′u to the reported rows of (Z₁′Z₁)⁻¹Z₁′u."""
    basis, reported = projection.control_basis, controls.reported
    factor = basis.factor
    return Loading(
        basis.inverse_columns(reported),
        lambda products: basis.coefficients(factor.unwhiten(factor.whiten_rest(products)))[
            reported
        ],
    )


def sandwich(
    projection: Projection,
    controls: Controls,
    dependence: Dependence,
    b: Array,
    influence: Callable[[Fitted, Array], Array],
    inflation: Callable[[Fitted], Array] | None = None,
) -> Array:
    """The robust covariance of (γ, β).

    `influence` gives each row's share of β̂ − β, given u, and `inflation` a factor for each u.
    """
    reduction = projection.reduction

    def scores(rows: Fitted) -> list[Matrix]:
        u = rows.partialled @ b
        if inflation is not None:
            u *= inflation(rows)
        return [rows.Z1.times(u), Matrix.of(influence(rows, u))]

    loadings = [control_loading(projection, controls), Loading(np.eye(reduction.n_endogenous))]
    n_params = reduction.nobs - reduction.df_resid
    return controls.carried(dependence.variance(projection, scores, loadings, n_params))


def kclass_sandwich(
    projection: Projection,
    controls: Controls,
    dependence: Dependence,
    shift: float,
    beta: Array,
    inflation: Callable[[Fitted], Array] | None = None,
) -> Array:
    """The sandwich of a k-class estimator, with (I − κM)X as its instruments.

    It is OLS's at κ = 0 and TSLS's at κ = 1. It assumes few, strong instruments.
    """
    bread = inverse(kclass.information(projection.reduction, shift))

    def influence(rows: Fitted, u: Array) -> Array:
        return ((rows.explained - shift * rows.residuals)[:, 1:] * u[:, None]) @ bread

    b = projection.reduction.vector(beta)
    return sandwich(projection, controls, dependence, b, influence, inflation)
