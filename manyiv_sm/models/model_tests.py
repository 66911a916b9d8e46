"""Tests of a one-sample model: overidentification, rank and endogeneity."""

from __future__ import annotations

import numpy as np

from manyiv_sm._errors import IVError, check_choice
from manyiv_sm.estimators.jackknife import DeletedDiagonalFit
from manyiv_sm.inference import robust, specification
from manyiv_sm.inference.jackknife import deleted_diagonal_test
from manyiv_sm.inference.outcomes import HypothesisTest, chi2_test, f_test
from manyiv_sm.models.covariance import MANY
from manyiv_sm.models.estimation import liml_moments
from manyiv_sm.models.hypotheses import Hypotheses

_OVERID_METHODS = ("many", "sargan", "basmann", "lr", "hansen", "jackknife")
_DEFAULT_OVERID = dict.fromkeys(MANY, "many") | {"nonrobust": "sargan", "many-robust": "jackknife"}


class ModelTests(Hypotheses):
    """The tests of the model behind `IVResults`. Each follows the fit's covariance."""

    def overid_test(self, method: str | None = None) -> HypothesisTest:
        """Test that the instruments agree with each other.

        Parameters
        ----------
        method : {"many", "sargan", "basmann", "lr", "hansen", "jackknife"}, optional
            "many" allows for many instruments, "hansen" for a robust covariance, and
            "jackknife" for many instruments with heteroskedasticity. The default suits the
            fit's covariance.
        """
        reduction, covariance = self._reduction, self._covariance
        if method is None:
            method = _DEFAULT_OVERID.get(covariance.name, "hansen")
        check_choice("method", method, _OVERID_METHODS)
        df = reduction.n_instruments - reduction.n_endogenous
        null = specification.VALID_INSTRUMENTS
        if not df:
            raise IVError("The model is just identified, so there is nothing to test.")
        if method == "hansen":
            dependence = self._dependence("Hansen's J test")
            b = specification.tsls_vector(reduction)
            J = robust.hansen(self.model._projection, dependence, b)
            return chi2_test(J, df, "Hansen's J overidentification test", null)
        if method == "jackknife" and self._estimate.method in ("HLIM", "HFUL"):
            projection = self._jackknife_projection()
            fit = DeletedDiagonalFit.of(projection, self._estimate.tuning.get("constant", 0))
            return deleted_diagonal_test(projection.rows.whole(""), reduction, fit.residuals, null)
        if method == "jackknife":
            return self._jackknife.overidentification(null)
        instead = "'hansen' or 'jackknife'" if covariance.independent_rows else "'hansen'"
        self._require_homoskedastic(f"overid_test('{method}')", instead)
        if method == "many":
            moments = liml_moments(self.model, self._memory)
            return specification.many_overidentification(reduction, moments)
        return specification.textbook_overidentification(reduction, method)

    def rank_test(self) -> HypothesisTest:
        """Test that the instruments fail to identify the coefficients jointly.

        It is Cragg and Donald's χ² statistic, or Kleibergen and Paap's Wald one under a robust
        covariance. Both assume few instruments. Divided by K₂ it is the F that Stata reports.
        """
        reduction = self._reduction
        if self._covariance.homoskedastic:
            return specification.cragg_donald(reduction)
        dependence = self._dependence("The rank test")
        projection = self.model._projection
        vectors = specification.first_stage_spectrum(reduction)[1]
        weakest = np.append(0, vectors[:, 0])[:, None]
        variance = robust.moment_variance(projection, dependence, weakest, under_null=False)
        f = projection.coordinates[projection.instruments, 1:] @ vectors
        return chi2_test(
            robust.wald(f[:, 0], variance[0, :, 0], f[:, 1:]),
            specification.rank_df(reduction),
            f"Kleibergen-Paap rank test ({self._robust_label})",
            specification.UNDERIDENTIFIED,
        )

    def endogeneity_test(self) -> HypothesisTest:
        """The Wu–Hausman test that the first-stage residuals add nothing to the OLS regression.

        Under a robust covariance it is the robust Wald F of the same regression. It compares
        OLS with TSLS, so it has little power with many weak instruments.
        """
        reduction, covariance = self._reduction, self._covariance
        plain, augmented, df = specification.control_function_squares(reduction)
        df_denom, null = reduction.df_resid - df, specification.EXOGENOUS
        if df_denom < 1:
            raise IVError("There are too few rows for the endogeneity test.")
        if covariance.homoskedastic:
            statistic = (plain - augmented) / df / (augmented / df_denom)
            return f_test(statistic, df, df_denom, "Wu-Hausman endogeneity test", null)
        covariance.dependence.require_clusters(df, "The endogeneity test", "endogenous regressors")
        directions, b_residual = specification.control_function_fit(reduction)
        b_fitted = specification.tsls_vector(reduction)
        wald = robust.control_function(
            self.model._projection, covariance.dependence, directions, b_fitted, b_residual
        )
        name = f"robust Wu-Hausman endogeneity test ({self._robust_label})"
        return f_test(wald / df, df, covariance.cluster_df or df_denom, name, null)

    def spec_hausman(self, dof: int | None = None) -> tuple[float, float, int]:
        """Hausman's comparison of TSLS with OLS, as statsmodels' (statistic, p-value, dof)."""
        self._require_homoskedastic("spec_hausman", "endogeneity_test")
        plain, augmented, rank = specification.control_function_squares(self._reduction)
        test = chi2_test(self._reduction.nobs * (1 - augmented / plain), dof or rank, "", "")
        return test.statistic, test.pvalue, dof or rank
