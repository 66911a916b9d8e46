"""Residuals and sums of squares of a one-sample fit, under statsmodels' names.

`ess` and `mse_model` are absent: the total sum of squares does not split in IV as in OLS.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from manyiv_sm._caching import cached_property
from manyiv_sm._errors import IVError, warn
from manyiv_sm._typing import Array
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.sparse_tools import densified
from manyiv_sm.one_sample.fit import Fit, ssr
from manyiv_sm.one_sample.problem import Problem


class GoodnessOfFit:
    """The residuals and sums of squares of `IVResults`."""

    params: Array
    cov_params_default: Array
    nobs: float
    df_resid: int
    _fit: Fit

    @property
    def _problem(self) -> Problem:
        return self._fit.problem

    @property
    def fittedvalues(self) -> Array:
        """Xθ̂, with the regressors as observed and any absorbed effects."""
        return self._fit.estimate.fitted_values(self._problem)

    @property
    def resid(self) -> Array:
        """The structural residuals, y − Xθ̂."""
        return -self.fittedvalues + self._problem.blocks.rows.whole("").Y[:, 0]

    @property
    def wresid(self) -> Array:
        """The residuals times the square root of their weights."""
        resid, scale = self.resid, self._problem.blocks.rows.whole("").single_scale
        return resid if scale is None else resid * scale

    @property
    def resid_pearson(self) -> Array:
        return self.wresid / math.sqrt(self.scale)

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return ssr(self._fit)

    @property
    def scale(self) -> float:
        """The residual variance, `ssr` over `df_resid`."""
        return self.ssr / self.df_resid

    mse_resid = scale

    @property
    def centered_tss(self) -> float:
        return self._problem.total_squares[0]

    @property
    def uncentered_tss(self) -> float:
        return self._problem.total_squares[1]

    @property
    def mse_total(self) -> float:
        total = self.centered_tss if self._problem.k_constant else self.uncentered_tss
        return total / (self.nobs - self._problem.k_constant)

    @property
    def rsquared(self) -> float:
        """1 − SSR/TSS, uncentred if there is no constant. In IV it can be negative."""
        return 1 - self.ssr / (
            self.centered_tss if self._problem.k_constant else self.uncentered_tss
        )

    @property
    def rsquared_adj(self) -> float:
        return 1 - self.scale / self.mse_total

    @cached_property
    def fvalue(self) -> float:
        """The Wald F of all coefficients but the intercept; NaN if the constant is implicit."""
        constant = self._problem.constant
        if constant is None and self._problem.k_constant and not self._problem.dataset.absorbed:
            return math.nan
        slopes = np.delete(np.arange(len(self.params)), [] if constant is None else constant)
        covariance = self.cov_params_default[np.ix_(slopes, slopes)]
        try:
            self._fit.covariance.dependence.require_clusters(len(slopes), "The overall F", "slopes")
        except IVError as error:
            warn(str(error))
            return math.nan
        sizes = np.sqrt(np.abs(covariance.diagonal()))
        sizes[~(sizes > 0)] = 1
        values, vectors = np.linalg.eigh(np.nan_to_num(covariance) / np.outer(sizes, sizes))
        if values[0] <= 1e-14 * values[-1]:
            warn("The covariance of the slopes is not positive definite, so there is no overall F.")
            return math.nan
        return float(np.mean((self.params[slopes] / sizes @ vectors) ** 2 / values))

    @property
    def f_pvalue(self) -> float:
        df = self._fit.covariance.df or self.df_resid
        return float(special.fdtrc(self._problem.df_model, df, self.fvalue))

    @cached_property
    def eigenvals(self) -> Array:
        """Those of X′X, the largest first."""
        X = self._problem.regressors("eigenvals").select(self._problem.columns)
        return np.linalg.eigvalsh(densified(X.cross(X)))[::-1]

    @property
    def condition_number(self) -> float:
        smallest, largest = self.eigenvals[[-1, 0]]
        return math.sqrt(largest / smallest) if smallest > 0 else math.inf

    @property
    def exog_hat_params(self) -> Array:
        """The regression of each regressor on ``model.instrument``."""
        problem, split = self._problem, self._problem.blocks.split
        coefficients = 1.0 * (problem.exogenous[:, None] == problem.columns)
        endogenous = problem.columns >= split
        first_stage = problem.coefficients[problem.exogenous]
        coefficients[:, endogenous] = first_stage[:, 1 + problem.columns[endogenous] - split]
        return coefficients

    @property
    def exog_hat(self) -> Array:
        """The regressors, with the endogenous ones replaced by their first-stage fit."""
        problem, split = self._problem, self._problem.blocks.split
        Z = replace(problem.blocks.rows.whole("exog_hat").Z, scale=None)
        fitted = Matrix.of(Z.dot(problem.coefficients[:, 1:]))
        return Z.select(np.arange(split)).beside(fitted).select(problem.columns).explicit()
