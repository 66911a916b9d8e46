"""The results of the one-sample models."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from manyiv_sm._errors import IVError, check_level
from manyiv_sm._typing import Array
from manyiv_sm.estimators import kclass
from manyiv_sm.inputs.dataset import Dropped
from manyiv_sm.inputs.partitions import Partitioned
from manyiv_sm.linalg.reduction import inverse
from manyiv_sm.models import prediction
from manyiv_sm.models.base import CoefficientResults
from manyiv_sm.models.comparison import comparison_table, one_sample_entries
from manyiv_sm.models.covariance import Covariance
from manyiv_sm.models.diagnosis import Diagnosis, dropped_note
from manyiv_sm.models.estimation import Estimate, liml_moments
from manyiv_sm.models.first_stage import FirstStage
from manyiv_sm.models.goodness import GoodnessOfFit
from manyiv_sm.models.hypotheses import SET_METHODS, position_of
from manyiv_sm.models.model_tests import ModelTests
from manyiv_sm.models.saving import record
from manyiv_sm.report import plots
from manyiv_sm.report.summary import Report, folded


@dataclass(frozen=True, eq=False)
class Normalized:
    """The equation Yb = Z₁γ + u under b′Φb = 1: the coefficients b, and their errors."""

    params: pd.Series
    bse: pd.Series
    _covariance: pd.DataFrame

    def cov_params(self) -> pd.DataFrame:
        """The covariance of b. The normalisation makes it singular."""
        return self._covariance.copy()

    def __repr__(self) -> str:
        return repr(pd.DataFrame({"coef": self.params, "std err": self.bse}))


@record("iv-results")
class IVResults(ModelTests, GoodnessOfFit, CoefficientResults):
    """A fitted instrumental-variable model.

    It has statsmodels' `params`, `bse`, `tvalues`, `pvalues`, `conf_int`, `cov_params`,
    `t_test`, `f_test` and `wald_test`, and the members below.

    Attributes
    ----------
    kappa : float
        The κ of a k-class estimator; NaN for the jackknife ones.
    n_instruments, n_controls : int
        The ranks K₂ and K₁. K₁ counts the intercept and any absorbed effects.
    dropped : Dropped
        The `columns` and `rows` that were left out, with reasons.
    """

    _saved = ("model", "_estimate", "_covariance", "use_t", "_memory")

    def __init__(
        self,
        model: Any,
        estimate: Estimate,
        covariance: Covariance,
        use_t: bool,
        memory: dict[Any, Any],
    ) -> None:
        order, reduction = model._order, model._digest.reduction
        params = np.append(estimate.gamma[model._digest.controls.reported], estimate.beta)
        super().__init__(model, params[order], self._reordered(estimate.covariance, order), use_t)
        self._estimate, self._covariance = estimate, covariance
        #: What was computed from the rows and is saved with the results.
        self._memory = memory
        self.kappa = 1 + estimate.shift
        self.nobs = float(reduction.nobs)
        self.df_resid = model.df_resid
        self.df_model = model.df_model
        self.n_instruments, self.n_controls = reduction.n_instruments, reduction.n_controls
        self.dropped: Dropped = model._dataset.dropped
        self.cov_type = covariance.name
        self.cov_kwds = {"description": covariance.description, **covariance.options}
        if covariance.counts:
            ways = tuple(covariance.counts[:2])
            self.n_groups = ways if len(ways) == 2 else ways[0]
        if covariance.cluster_df is not None:
            self.df_resid_inference = covariance.cluster_df

    @staticmethod
    def _reordered(matrix: Array, order: Array) -> Array:
        return matrix if (order[:-1] < order[1:]).all() else matrix[np.ix_(order, order)]

    @cached_property
    def normalized_cov_params(self) -> Array:
        """[X′(I − κM)X]⁻¹; for a jackknife estimator, the covariance over `scale`."""
        if math.isnan(self.kappa):
            return self.cov_params_default / self.scale
        bread = inverse(kclass.information(self._reduction, self._estimate.shift))
        return self._reordered(
            self.model._digest.controls.homoskedastic(1, bread), self.model._order
        )

    @property
    def _terms(self) -> list[str]:
        terms = self.model._dataset.terms
        return [terms[j] for j in self.model._columns - self.model.blocks._n_absorbed]

    def _check_restrictions(self, count: int) -> None:
        self._covariance.dependence.require_clusters(count, "A Wald test", "restrictions")

    @property
    def first_stage(self) -> FirstStage:
        """The first stage, with the strength of the instruments."""
        return FirstStage(self)

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Xθ̂, absorbed effects included, for the fitted rows or for new ones.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            The regressors; the instruments are not needed. A row with a missing value gives
            NaN, and a level that the fit has not seen is an error.
        transform : bool
            Whether to pass `exog` through the formula, if the model has one.
        """
        model = self.model
        if exog is None:
            return model.data.wrap_output(self.fittedvalues, "rows")
        coefficients = np.append(self._estimate.gamma, self._estimate.beta)
        return prediction.predict(
            model._dataset, coefficients, model._columns, model._digest.alias, exog, transform
        )

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> IVResults:
        """The same fit under another covariance. These results stay as they are."""
        use_t = self.use_t if use_t is None else use_t
        return self.model._fit(cov_type, cov_kwds, use_t, **self._estimate.tuning)

    def normalized(self, phi: Any) -> Normalized:
        """The coefficients of (y, Y₂) rescaled so that b′Φb = 1 (Anderson 2005, 2.19 and 2.44).

        LIML's do not depend on which variable is on the left; those of TSLS do. The sign makes
        the outcome's coefficient positive, and the covariance is the fit's, by the delta method.

        Parameters
        ----------
        phi : array_like
            A fixed symmetric matrix, with a row for the outcome and each endogenous regressor.
        """
        names, beta = self.model.blocks.Y_names, self._estimate.beta
        if isinstance(phi, pd.DataFrame) and set(phi.index) == set(phi.columns) == set(names):
            phi = phi.loc[names, names]
        phi, b = np.asarray(phi, dtype=float), np.append(1, -beta)
        if phi.shape != (len(b),) * 2 or not np.allclose(phi, phi.T):
            raise IVError(f"phi must be a symmetric {len(b)}-by-{len(b)} matrix, for {names}.")
        if not 0 < b @ phi @ b < np.inf:
            raise IVError("phi must be positive at the estimate, or no multiple has b'phi b = 1.")
        length = math.sqrt(b @ phi @ b)
        unit = b / length
        jacobian = (np.eye(len(b)) - np.outer(unit, phi @ unit))[:, 1:] / length
        covariance = jacobian @ self._estimate.covariance[-len(beta) :, -len(beta) :] @ jacobian.T
        errors = pd.Series(np.sqrt(np.maximum(covariance.diagonal(), 0)), names)
        return Normalized(pd.Series(unit, names), errors, pd.DataFrame(covariance, names, names))

    def reduced_form(self, restricted: bool = False) -> pd.DataFrame:
        """The regression of the outcome and the endogenous regressors on all exogenous columns.

        If `restricted`, it is the maximum-likelihood estimate of rank g (Anderson 2005, 4.14):
        the instruments' coefficients times I − bb′Ω/σ², at LIML's b.
        """
        model, reduction = self.model, self._reduction
        digest = model._digest
        coefficients = digest.coefficients
        if restricted:
            b = reduction.vector(kclass.liml(reduction))
            added = coefficients @ b
            added[: model.blocks._split] -= digest.controls.coefficients @ b
            coefficients = coefficients - np.outer(added, reduction.H @ b) / (b @ reduction.H @ b)
        coefficients = coefficients[model._exogenous]
        coefficients[:, 0] += coefficients[:, 1:] @ reduction.origin
        return pd.DataFrame(coefficients, model.instrument_names, model.blocks.Y_names)

    def compare(self, alpha: float = 0.05, *, jackknife: bool | None = None) -> pd.DataFrame:
        """The endogenous coefficients by OLS, TSLS, LIML, Fuller and bias-adjusted TSLS.

        With a constant variance they need no further pass over the data. Under a robust
        covariance each estimator gets that covariance.

        Parameters
        ----------
        alpha : float
            The level of the intervals.
        jackknife : bool, optional
            Whether to add UJIVE, HLIM and HFUL, which go back to the rows. By default they
            are added if this fit is one of them.

        Returns
        -------
        DataFrame
            Indexed by estimator, with a row for each endogenous regressor.
        """
        entries = one_sample_entries(self.model, self._estimate, self._covariance, jackknife)
        return comparison_table(entries, self._endogenous, self._critical_value(alpha))

    def plot_compare(self, param: str | None = None, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the estimates and intervals of `compare` for one coefficient; return the axes."""
        name = self._endogenous[position_of(param, self._endogenous)]
        return plots.estimates(self.compare(alpha), name, alpha, ax)

    def plot_pvalues(
        self,
        methods: Sequence[str] | None = None,
        param: str | None = None,
        alpha: float = 0.05,
        values: Any = None,
        ax: Any = None,
    ) -> Any:
        """Plot the p-value of each test against the value of one coefficient; return the axes.

        Parameters
        ----------
        methods : sequence of str, optional
            "wald" and those of `conf_set`. By default, those that suit the covariance.
        param : str, optional
            The coefficient, if there are several.
        alpha : float
            The level to mark. A confidence set is where its curve lies above that line.
        values : array_like, optional
            The values to test. By default, six standard errors either side of the estimate.
        ax : matplotlib Axes, optional
        """
        j = position_of(param, self._endogenous)
        name, g = self._endogenous[j], len(self._endogenous)
        beta = self._estimate.beta[j]
        error = math.sqrt(self._estimate.covariance[j - g, j - g])
        if methods is None:
            methods = ["wald", "ar", "k"]
            if self._covariance.homoskedastic:
                methods = ["wald", "ar", "k", "clr"]
            elif self.cov_type == "many-robust":
                methods = ["wald", "jackknife-ar"]
        if values is None:
            values = beta + error * np.linspace(-6, 6, 241)
        values = np.asarray(values, float)
        curves = {}
        for method in [methods] if isinstance(methods, str) else methods:
            if method not in ("wald", *SET_METHODS):
                raise IVError(f"methods must be among {('wald', *SET_METHODS)}, not {method!r}.")
            if method == "wald":
                df = self._inference_df
                t = -abs(values - beta) / error
                curves[method] = 2 * (special.stdtr(df, t) if self.use_t else special.ndtr(t))
            else:
                test = getattr(self, f"{method.replace('-', '_')}_test")
                curves[method] = [test({name: value}).pvalue for value in values]
        return plots.pvalues(values, curves, name, check_level(alpha), ax)

    def _diagnosis(self, alpha: float) -> tuple[list[tuple[str, str]], list[str]]:
        key = f"diagnosis {alpha}"
        if key not in self._memory:
            diagnosis = Diagnosis(self, alpha)
            self._memory[key] = diagnosis.lines, diagnosis.notes
        return self._memory[key]

    def _report(self, alpha: float, full: bool) -> Report:
        model, dataset, tuning = self.model, self.model._dataset, self._estimate.tuning
        estimator = self._estimate.method
        if "constant" in tuning:
            estimator += f" ({tuning['constant']:g})"
        if dataset.weighted:
            estimator += ", weighted"
        facts = {
            "Dep. Variable": str(model.endog_names),
            "No. Observations": f"{self.nobs:,.0f}",
            "Estimator": estimator,
            "Excluded instruments": f"{self.n_instruments:,}",
            "Covariance Type": self.cov_type,
            "Controls": f"{self.n_controls:,}",
        }
        if not math.isnan(self.kappa):
            facts["kappa"] = f"{self.kappa:.6f}"
        facts["Df Residuals"] = f"{self.df_resid:,}"
        if self._covariance.counts:
            facts["Clusters"] = " and ".join(f"{count:,}" for count in self._covariance.counts[:2])
        if self._covariance.kernel is not None:
            facts["Lags"] = str(len(self._covariance.kernel) - 1)
        endogenous = model._order >= len(model._order) - len(self._endogenous)
        table, hidden = folded(self._coefficient_table(alpha), self._terms, endogenous, full)
        lines, notes = self._diagnosis(alpha)
        notes = [self._covariance.description, *notes, *dropped_note(self.dropped)]
        hidden = [(name, "absorbed") for name in dataset.absorbed] + hidden
        title = model._title or f"{self._estimate.method} Regression Results"
        return Report(title, facts, table, lines, notes, hidden)

    def _keep_what_needs_rows(self) -> None:
        self._diagnosis(0.05)
        _ = self.centered_tss, self.ssr
        if self.cov_type == "many-robust":
            _ = self.first_stage._strength
        if self._covariance.homoskedastic:
            liml_moments(self.model, self._memory)

    def remove_data(self) -> None:
        super().remove_data()
        self._covariance = self._covariance.without_rows()

    remove_data.__doc__ = CoefficientResults.remove_data.__doc__

    def _state(self) -> dict[str, Any]:
        # Partitions stay where they are, so the summary must be saved without them.
        if isinstance(self.model.blocks._rows, Partitioned):
            self._keep_what_needs_rows()
            return super()._state() | {"covariance": self._covariance.without_rows()}
        return super()._state()
