"""Residuals and sums of squares of a one-sample fit, under statsmodels' names.

`ess` and `mse_model` are absent: the total sum of squares does not split in IV as in OLS.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from manyiv_sm._errors import IVError, warn
from manyiv_sm._typing import Array
from manyiv_sm.estimators import kclass
from manyiv_sm.linalg.matrix import Matrix, densified
from manyiv_sm.linalg.reduction import Reduction
from manyiv_sm.linalg.rows import Chunk
from manyiv_sm.models.covariance import Covariance
from manyiv_sm.models.estimation import Estimate


class GoodnessOfFit:
    """The residuals and sums of squares of `IVResults`."""

    model: Any
    params: Array
    cov_params_default: Array
    nobs: float
    df_resid: int
    _estimate: Estimate
    _covariance: Covariance
    _memory: dict[Any, Any]

    @property
    def fittedvalues(self) -> Array:
        """Xθ̂, with the regressors as observed and any absorbed effects."""
        X = replace(self.model._regressors("A value for each row"), scale=None)
        return X.dot(np.append(self._estimate.gamma, self._estimate.beta)[:, None])[:, 0]

    @property
    def resid(self) -> Array:
        """The structural residuals, y − Xθ̂."""
        return -self.fittedvalues + self.model.endog

    @property
    def wresid(self) -> Array:
        """The residuals times the square root of their weights."""
        return self.resid * np.sqrt(self.model.weights)

    @property
    def resid_pearson(self) -> Array:
        return self.wresid / math.sqrt(self.scale)

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        if self._estimate.method not in ("HLIM", "HFUL"):
            reduction: Reduction = self.model._digest.reduction
            return float(kclass.residual_squares(reduction, self._estimate.beta))
        # Their residuals are not orthogonal to the controls, so G and H do not tell.
        if "ssr" not in self._memory:
            self._memory["ssr"] = float(np.sum(self.wresid**2))
        return self._memory["ssr"]

    @property
    def scale(self) -> float:
        """The residual variance, `ssr` over `df_resid`."""
        return self.ssr / self.df_resid

    mse_resid = scale

    def _total_squares(self) -> tuple[float, float]:
        if "total squares" not in self._memory:
            weights, means, squares = np.array(self.model.blocks._rows.collect(_outcome_moments)).T
            mean = weights @ means / weights.sum()
            centered = squares.sum() + weights @ (means - mean) ** 2
            self._memory["total squares"] = centered, centered + weights.sum() * mean**2
        return self._memory["total squares"]

    @property
    def centered_tss(self) -> float:
        return self._total_squares()[0]

    @property
    def uncentered_tss(self) -> float:
        return self._total_squares()[1]

    @property
    def mse_total(self) -> float:
        total = self.centered_tss if self.model.k_constant else self.uncentered_tss
        return total / (self.nobs - self.model.k_constant)

    @property
    def rsquared(self) -> float:
        """1 − SSR/TSS, uncentred if there is no constant. In IV it can be negative."""
        return 1 - self.ssr / (self.centered_tss if self.model.k_constant else self.uncentered_tss)

    @property
    def rsquared_adj(self) -> float:
        return 1 - self.scale / self.mse_total

    @cached_property
    def fvalue(self) -> float:
        """The Wald F of all coefficients but the intercept; NaN if the constant is implicit."""
        constant = self.model.data.const_idx
        if constant is None and self.model.k_constant and not self.model._dataset.absorbed:
            return math.nan
        slopes = np.delete(np.arange(len(self.params)), [] if constant is None else constant)
        covariance = self.cov_params_default[np.ix_(slopes, slopes)]
        try:
            self._covariance.dependence.require_clusters(len(slopes), "The overall F", "slopes")
        except IVError as error:
            warn(str(error))
            return math.nan
        sizes = np.sqrt(np.abs(covariance.diagonal()))
        values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
        if values[0] < 1e-14 * values[-1]:
            warn("The covariance of the slopes is not positive definite, so there is no overall F.")
            return math.nan
        return float(np.mean((self.params[slopes] / sizes @ vectors) ** 2 / values))

    @property
    def f_pvalue(self) -> float:
        df = self._covariance.cluster_df or self.df_resid
        return float(special.fdtrc(self.model.df_model, df, self.fvalue))

    @cached_property
    def eigenvals(self) -> Array:
        """Those of X′X, the largest first."""
        X = self.model._regressors("eigenvals").select(self.model._columns)
        return np.linalg.eigvalsh(densified(X.cross(X)))[::-1]

    @property
    def condition_number(self) -> float:
        smallest, largest = self.eigenvals[[-1, 0]]
        return math.sqrt(largest / smallest) if smallest > 0 else math.inf

    @property
    def exog_hat_params(self) -> Array:
        """The regression of each regressor on ``model.instrument``."""
        model, split = self.model, self.model.blocks._split
        coefficients = 1.0 * (model._exogenous[:, None] == model._columns)
        endogenous = model._columns >= split
        first_stage = model._digest.coefficients[model._exogenous]
        coefficients[:, endogenous] = first_stage[:, 1 + model._columns[endogenous] - split]
        return coefficients

    @property
    def exog_hat(self) -> Array:
        """The regressors, with the endogenous ones replaced by their first-stage fit."""
        model, split = self.model, self.model.blocks._split
        Z = replace(model.blocks._rows.whole("exog_hat").Z, scale=None)
        fitted = Matrix.of(Z.dot(model._digest.coefficients[:, 1:]))
        return Z.select(np.arange(split)).beside(fitted).select(model._columns).explicit()


def _outcome_moments(chunk: Chunk) -> tuple[float, float, float]:
    y = chunk.Y[:, 0]
    weights = np.ones(len(y)) if chunk.Z.scale is None else chunk.Z.scale**2
    mean = weights @ y / weights.sum() if len(y) else 0.0
    return weights.sum(), float(mean), float(weights @ (y - mean) ** 2)
