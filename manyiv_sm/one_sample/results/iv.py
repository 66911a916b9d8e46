"""The results of the one-sample models."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from manyiv_sm._caching import cached_property
from manyiv_sm._errors import IVError, check_level, warn
from manyiv_sm._typing import Array
from manyiv_sm.base import prediction
from manyiv_sm.base.arguments import position_of
from manyiv_sm.base.coefficients import CoefficientResults
from manyiv_sm.base.comparison import comparison_table
from manyiv_sm.base.model import Labels, Model, holding
from manyiv_sm.base.notes import applied, dropped_note
from manyiv_sm.base.wrapper import wrapped
from manyiv_sm.estimators import kclass
from manyiv_sm.inputs.dataset import passed_as
from manyiv_sm.linalg.reduction import inverse
from manyiv_sm.one_sample.caveats import WARNINGS
from manyiv_sm.one_sample.covariances.table import choose
from manyiv_sm.one_sample.diagnostics import diagnose, facts
from manyiv_sm.one_sample.fit import Fit
from manyiv_sm.one_sample.methods.estimator import Estimator
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.one_sample.procedures import coefficients, judges
from manyiv_sm.one_sample.procedures.comparison import rivals
from manyiv_sm.one_sample.procedures.reduced_form import normalization, reduced_form
from manyiv_sm.one_sample.results.first_stage import FirstStage
from manyiv_sm.one_sample.results.goodness import GoodnessOfFit
from manyiv_sm.one_sample.results.hypotheses import Hypotheses
from manyiv_sm.one_sample.results.normalized import Normalized
from manyiv_sm.one_sample.results.shedding import portable, shed
from manyiv_sm.one_sample.results.specification import Specification
from manyiv_sm.report import plots
from manyiv_sm.report.summary import Report, folded
from manyiv_sm.saving.records import record


def fitted(
    model: Model[Problem],
    problem: Problem,
    estimator: Estimator,
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    use_t: bool | None,
) -> IVResults:
    """Run an estimator, and warn of what the user must know before reading a summary."""
    covariance = choose(problem, type(model).__name__, estimator.covariances, cov_type, cov_kwds)
    data = {key: value for key, value in (cov_kwds or {}).items() if key in ("groups", "time")}
    fit = Fit.of(problem, estimator, covariance, passed_as(**data))
    for caveat in applied(WARNINGS, fit).values():
        warn(caveat)
    return wrapped(IVResults(model, fit, use_t is None or bool(use_t)))


@record("iv-results", "model fit use_t")
class IVResults(Hypotheses, Specification, GoodnessOfFit, CoefficientResults[Fit]):
    """A fitted instrumental-variable model.

    It has statsmodels' `params`, `bse`, `tvalues`, `pvalues`, `conf_int`, `cov_params`,
    `t_test`, `f_test` and `wald_test`, and the members below.

    Attributes
    ----------
    kappa : float
        The κ of a k-class estimator; NaN for the others.
    n_instruments, n_controls : int
        The ranks K₂ and K₁. K₁ counts the intercept and any absorbed effects.
    n_groups : int or tuple
        The number of clusters, if there are any.
    dropped : Dropped
        The `columns` and `rows` that were left out, with reasons.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
    >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
    >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
    0.95 (0.08)
    >>> results.cov_type
    'many'
    """

    def __init__(self, model: Model[Problem], fit: Fit, use_t: bool) -> None:
        problem, estimate, covariance = fit.problem, fit.estimate, fit.covariance
        params = np.concatenate([estimate.gamma, estimate.beta])[problem.columns]
        super().__init__(model, fit, params, problem.reordered(estimate.covariance), use_t)
        reduction = problem.reduction
        self.kappa = 1 + estimate.shift
        self.nobs = float(problem.nobs)
        self.df_resid, self.df_model = reduction.df_resid, problem.df_model
        self.n_instruments, self.n_controls = fit.first_stage.n_instruments, problem.n_controls
        self.dropped = problem.dataset.dropped
        self.cov_type = covariance.name
        self.cov_kwds = {"description": covariance.description, **covariance.options}
        if ways := covariance.n_groups:
            self.n_groups = ways if len(ways) > 1 else ways[0]
        if covariance.df is not None:
            self.df_resid_inference = covariance.df

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"fit": portable(self._fit)}

    def _without_rows(self) -> Fit:
        return shed(self._fit)

    @cached_property
    def normalized_cov_params(self) -> Array:
        """[X′(I − κM)X]⁻¹; outside the k-class, the covariance over `scale`."""
        if math.isnan(self.kappa):
            return self.cov_params_default / self.scale
        bread = inverse(kclass.information(self._fit.reduction, self._fit.estimate.shift))
        return self._problem.reordered(self._problem.controls.homoskedastic(1, bread))

    @property
    def _terms(self) -> list[str]:
        return self._problem.terms

    def _check_restrictions(self, count: int) -> None:
        self._fit.covariance.dependence.require_clusters(count, "A Wald test", "restrictions")

    @property
    def notes(self) -> dict[str, str]:
        """What the data say against this fit: the warnings of `summary`, each under its key.

        The keys are "weak", "many-instruments", "heteroskedastic", "few-clusters", "serial",
        "overidentification", "empty-set", "origin", "identifier" and "lost-rows". A call between
        backticks runs as it stands, given `results`, `miv` and `data`. No note can see clusters
        or serial correlation that the fit does not declare.
        """
        return diagnose(self._fit, 0.05).notes

    @property
    def first_stage(self) -> FirstStage:
        """The first stage, with the strength of the instruments."""
        return FirstStage(self._fit)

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
        if exog is None:
            return self.model.data.wrap_output(self.fittedvalues, "rows")
        problem, estimate = self._problem, self._fit.estimate
        theta = np.append(estimate.gamma, estimate.beta)
        return prediction.predict(
            problem.dataset, theta, problem.columns, problem.alias, exog, transform, problem.lost
        )

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> IVResults:
        """The same fit under another covariance. These results stay as they are.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
        >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
        >>> results.get_robustcov_results("HC1").cov_type
        'HC1'
        """
        use_t = self.use_t if use_t is None else use_t
        return fitted(self.model, self._problem, self._fit.estimator, cov_type, cov_kwds, use_t)

    def with_outcome(self, outcome: Any) -> IVResults:
        """The same fit of another outcome, for the results of `JIVE` and `JackknifeFuller`.

        It equals a fresh fit, and reuses the work on the instruments and clusters unless a
        missing value changes the rows.

        Parameters
        ----------
        outcome : str or array_like
            A column's name, or a value for each row given to the model.
        """
        problem = judges.outcome_problem(self._fit, outcome)
        model = holding(type(self.model), problem)
        return fitted(model, problem, self._fit.estimator, None, None, self.use_t)

    def balance(self, columns: Any) -> pd.DataFrame:
        """Test that the instruments do not predict traits that were fixed before the treatment.

        Each row has JIVE's `estimate`, `se` and `pvalue` with one variable as the outcome. It
        needs the results of `JIVE` or `JackknifeFuller`, with one endogenous regressor.

        Parameters
        ----------
        columns : list of str, or DataFrame
            Numeric variables. One that the controls span is refused.

        Raises
        ------
        IVError
            If the fit is not one of `JIVE` or `JackknifeFuller`, or a column is not in the data.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
        >>> data = design.sample(seed=0)
        >>> data["age"] = 20 + data.index % 50
        >>> table = miv.jive(design.formula, data).fit().balance(["age"])
        >>> list(table.index)
        ['age']
        """
        return judges.balance(self._fit, columns)

    def compliers(self, columns: Any) -> pd.DataFrame:
        """The mean of each variable among those whose treatment the instruments change.

        Each row has the weighted `sample_mean`, and the `complier_mean` with its `se`: JIVE with
        the outcome v(x − ½). The treatment must be 0 or 1. `columns` is as in `balance`.
        """
        return judges.compliers(self._fit, columns)

    def normalized(self, phi: Any, controls: bool = False) -> Normalized:
        """The coefficients of (y, Y₂) rescaled so that b′Φb = 1 (Anderson 2005, 2.19 and 2.44).

        LIML's do not depend on which variable is on the left; those of TSLS do. The sign makes
        the outcome's coefficient positive, and the covariance is the fit's, by the delta method.
        Under "many-nonnormal" and the sandwiches it is free of that choice only in the limit.

        Parameters
        ----------
        phi : array_like
            A fixed symmetric matrix, with a row for the outcome and each endogenous regressor.
        controls : bool
            Whether to add the γ of Yb = Z₁γ + u, with the joint covariance. Absorbed effects stay
            out.

        Raises
        ------
        IVError
            If `phi` has the wrong shape.

        References
        ----------
        Anderson (2005), Journal of Econometrics 127.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
        >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
        >>> results.normalized([[1, 0], [0, 1]], controls=True).params.index.tolist()
        ['y', 'x', 'Intercept']
        """
        return Normalized(*normalization(self._fit, phi, bool(controls)))

    def reduced_form(self, restricted: bool = False) -> pd.DataFrame:
        """The regression of the outcome and the endogenous regressors on all exogenous columns.

        If `restricted`, it is the maximum-likelihood estimate of rank g (Anderson 2005, 4.14):
        the instruments' coefficients times I − bb′Ω/σ², at LIML's b.
        """
        return reduced_form(self._problem, restricted)

    def compare(self, alpha: float = 0.05, *, jackknife: bool | None = None) -> pd.DataFrame:
        """The endogenous coefficients by OLS, TSLS, LIML, Fuller and bias-adjusted TSLS.

        With a constant variance they need no further pass over the data. Under a robust
        covariance each estimator gets that covariance.

        Parameters
        ----------
        alpha : float
            The level of the intervals.
        jackknife : bool, optional
            Whether to add UJIVE, HLIM, HFUL and JIVE, which go back to the rows; under clusters,
            JIVE alone. By default they are added if this fit is a jackknife.

        Returns
        -------
        DataFrame
            Indexed by estimator, with a row for each endogenous regressor.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
        >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
        >>> list(results.compare().index[:2])
        ['OLS', 'TSLS']
        """
        entries = rivals(self._fit, jackknife)
        return comparison_table(entries, self._problem.endogenous, self._critical_value(alpha))

    def plot_compare(
        self,
        param: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        jackknife: bool | None = None,
    ) -> Any:
        """Plot the estimates and intervals of `compare` for one coefficient; return the axes.

        An interval over ten times the median width ends in an arrow at the edge.
        """
        names = self._problem.endogenous
        name = names[position_of(param, names)]
        return plots.estimates(self.compare(alpha, jackknife=jackknife), name, alpha, ax)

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
            The values to test. By default they span the finite ends of `conf_set`, and the Wald
            interval unless that is over five times as wide.
        ax : matplotlib Axes, optional
        """
        fit, names, known = (
            self._fit,
            self._problem.endogenous,
            ("wald", *coefficients.set_methods()),
        )
        j = position_of(param, names)
        beta, error = fit.estimate.beta[j], np.sqrt(fit.estimate.slope_covariance[j, j])
        if methods is None:
            methods = ["wald", *fit.covariance.default_tests]
        if values is None:
            radius = np.nan_to_num(self._critical_value(alpha) * error)
            values = plots.span(self._set_ends(names[j], alpha), [beta - radius, beta + radius])
        values = np.asarray(values, float)
        curves = {}
        for method in [methods] if isinstance(methods, str) else methods:
            if method not in known:
                raise IVError(f"methods must be among {known}, not {method!r}.")
            if method == "wald":
                df, t = self._inference_df, -abs(values - beta) / error
                curves[method] = 2 * (special.stdtr(df, t) if self.use_t else special.ndtr(t))
            else:
                tests = (coefficients.run_test(fit, method, {names[j]: value}) for value in values)
                curves[method] = [test.pvalue for test in tests]
        return plots.pvalues(values, curves, names[j], check_level(alpha), ax)

    def _set_ends(self, param: str, alpha: float) -> Array:
        try:
            return np.ravel(self.conf_set(alpha=alpha, param=param).intervals)
        except IVError:
            return np.empty(0)

    def _report(self, labels: Labels, alpha: float, full: bool) -> Report:
        fit, problem = self._fit, self._problem
        endogenous = problem.columns >= problem.blocks.split
        table, hidden = folded(
            self._coefficient_table(labels, alpha), self._terms, endogenous, full
        )
        lines, remarks, advice = diagnose(fit, alpha)
        notes = [fit.estimator.remark(fit.covariance), *remarks, *advice.values()]
        notes += dropped_note(self.dropped)
        hidden = [(name, "absorbed") for name in problem.dataset.absorbed] + hidden
        head = facts(fit, str(labels.ynames))
        return Report(fit.estimator.title, head, table, lines, notes, hidden)
