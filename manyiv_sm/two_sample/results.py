"""The results of the two-sample models."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._caching import cached_property
from manyiv_sm._errors import IVError, check_choice, warn
from manyiv_sm.base import prediction
from manyiv_sm.base.arguments import position_of
from manyiv_sm.base.coefficients import CoefficientResults
from manyiv_sm.base.comparison import comparison_table
from manyiv_sm.base.model import Labels, Model
from manyiv_sm.base.notes import applied
from manyiv_sm.base.wrapper import wrapped
from manyiv_sm.inference.outcomes import ConfidenceSet, HypothesisTest
from manyiv_sm.linalg.meat import few_clusters
from manyiv_sm.report import plots
from manyiv_sm.report.summary import Printed, Report, Summary, folded
from manyiv_sm.saving.records import record
from manyiv_sm.saving.state import Savable
from manyiv_sm.two_sample import figures, procedures
from manyiv_sm.two_sample.comparison import rivals
from manyiv_sm.two_sample.diagnostics import diagnose, facts
from manyiv_sm.two_sample.fit import TwoSampleFit
from manyiv_sm.two_sample.notes import RULES, WARNINGS, Evidence
from manyiv_sm.two_sample.problem import Samples, Source, require_samples
from manyiv_sm.two_sample.variants import variant_table


def fitted(model: Model[Source], fit: TwoSampleFit, use_t: bool | None) -> TwoSampleResults:
    """The results of a fit, with a warning of what the user must know before reading them."""
    for note in applied(WARNINGS, Evidence(fit)).values():
        warn(note)
    use_t = isinstance(fit.problem, Samples) if use_t is None else use_t
    return wrapped(TwoSampleResults(model, fit, use_t))


@record("two-sample-first-stage", "table count")
class TwoSampleFirstStage(Savable, Printed):
    """The strength of the instruments, in the exposures' sample.

    Attributes
    ----------
    table : DataFrame
        For each exposure its `F`, its `conditional_F` given the others, the `concentration`
        K(F − 1), and with individual data its `partial_r2`.
    """

    def __init__(self, table: pd.DataFrame, count: int) -> None:
        self.table, self._count = table, count

    def __getstate__(self) -> dict[str, Any]:
        return {"table": self.table, "count": self._count}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 5c618c4 pickled the attributes as they are named here.
        self.table, self._count = state["table"], state["count" if "count" in state else "_count"]

    def summary(self) -> Summary:
        """The table, for printing."""
        facts = {"Excluded instruments": f"{self._count:,}"}
        return Summary(Report("First Stage", facts, self.table.T, [], []))


@record("two-sample-results", "model fit use_t")
class TwoSampleResults(CoefficientResults[TwoSampleFit]):
    """A fitted two-sample model.

    It has statsmodels' `params`, `bse`, `conf_int` and Wald tests, and the members below. No row
    has both the outcome and the regressors, so there are no residuals.

    Attributes
    ----------
    nobs, nobs_exposure : float
        The rows of the outcome's and the exposures' sample; for summaries, the variants.
    n_instruments, n_controls : int
        The numbers that both samples identify.
    tau2, tau2_se : float
        With `overdispersion`, the variance of the variants' direct effects, and its error.
    n_groups : pair
        The clusters of each sample, if there are any.
    dropped : Dropped
        The columns, variants and rows that were left out, with reasons.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.TwoSampleDesign(400, 200, 20, concentration=300, beta=1)
    >>> outcome, exposure = design.sample(seed=0)
    >>> results = miv.TwoSampleLVR.from_formula(design.formula, outcome, exposure).fit()
    >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
    1.00 (0.07)
    """

    def __init__(self, model: Model[Source], fit: TwoSampleFit, use_t: bool) -> None:
        super().__init__(model, fit, fit.params.copy(), fit.covariance, use_t)
        problem = fit.problem
        self.n_instruments = problem.effects.count
        self.n_controls = len(fit.params) - len(problem.exposures)
        self.nobs = self.nobs_exposure = float(self.n_instruments)
        if isinstance(problem, Samples):
            self.nobs = float(problem.pairing.first.nobs)
            self.nobs_exposure = float(problem.pairing.second.nobs)
        self.df_resid = int(min(self.nobs, self.nobs_exposure)) - len(fit.params)
        constants = {"Intercept", "const"}.intersection(model.exog_names)
        self.df_model = float(len(fit.params) - len(constants))
        self.cov_type, self.dropped = fit.cov_type, problem.dropped
        self.tau2, self.tau2_se = fit.tau2, fit.tau2_se
        if fit.sandwiches is not None and fit.sandwiches.n_groups:
            self.n_groups, self.df_resid_inference = fit.sandwiches.n_groups, fit.sandwiches.df

    def _check_restrictions(self, count: int) -> None:
        if count > self._inference_df and "n_groups" in vars(self):
            raise IVError(few_clusters("A Wald test", min(self.n_groups), count, "restrictions"))

    def _without_rows(self) -> TwoSampleFit:
        return replace(self._fit, problem=self._fit.problem.without_rows())

    @property
    def _terms(self) -> list[str]:
        problem = self._fit.problem
        if not isinstance(problem, Samples):
            return super()._terms
        terms = problem.first.terms
        return [terms[j] for j in problem.controls] + terms[problem.first.blocks.split :]

    def ar_test(self, value: Any = 0) -> HypothesisTest:
        """The objective at the null over K, valid however weak the instruments.

        `value` is a number, a vector, or ``{name: number}`` with the other exposures free. Under
        overdispersion or a robust loss the statistic has no known law, and this is `k_test`.

        Raises
        ------
        IVError
            If `value` names an unknown coefficient.

        References
        ----------
        Anderson and Rubin (1949), Annals of Mathematical Statistics 20. Wang and Kang (2022),
        Biometrics 78.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.TwoSampleDesign(400, 200, 20, concentration=300, beta=1)
        >>> outcome, exposure = design.sample(seed=0)
        >>> results = miv.TwoSampleLVR.from_formula(design.formula, outcome, exposure).fit()
        >>> print(*(f"{results.ar_test(value).pvalue:.2f}" for value in (1, 0.5)))
        0.86 0.00
        """
        return procedures.run_test(self._fit, "ar", value)

    def k_test(self, value: Any = 0) -> HypothesisTest:
        """The score test of the fit's loss, valid however weak the instruments.

        Free coefficients and any τ² are estimated under the null. `value` is as in `ar_test`.

        Raises
        ------
        IVError
            If `value` names an unknown coefficient.

        References
        ----------
        Kleibergen (2002), Econometrica 70. Wang and Kang (2022), Biometrics 78.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.TwoSampleDesign(400, 200, 20, concentration=300, beta=1)
        >>> outcome, exposure = design.sample(seed=0)
        >>> results = miv.TwoSampleLVR.from_formula(design.formula, outcome, exposure).fit()
        >>> print(*(f"{results.k_test(value).pvalue:.2f}" for value in (1, 0.5)))
        0.96 0.00
        """
        return procedures.run_test(self._fit, "k", value)

    def clr_test(self, value: Any = 0) -> HypothesisTest:
        """The conditional likelihood-ratio test of one exposure, which has the most power.

        Under overdispersion or a robust loss this is `k_test`.

        Raises
        ------
        IVError
            If there are several exposures.

        References
        ----------
        Moreira (2003), Econometrica 71. Wang and Kang (2022), Biometrics 78.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.TwoSampleDesign(400, 200, 20, concentration=300, beta=1)
        >>> outcome, exposure = design.sample(seed=0)
        >>> results = miv.TwoSampleLVR.from_formula(design.formula, outcome, exposure).fit()
        >>> print(*(f"{results.clr_test(value).pvalue:.2f}" for value in (1, 0.5)))
        0.96 0.00
        """
        return procedures.run_test(self._fit, "clr", value)

    def conf_set(
        self, method: str = "ar", alpha: float = 0.05, param: str | None = None
    ) -> ConfidenceSet:
        """All values of one coefficient that the test "ar", "k" or "clr" accepts.

        The default is the set that the summary prints: under overdispersion or a robust loss
        "ar" gives the K set.

        Raises
        ------
        IVError
            If the method is unknown, or there are several exposures and no `param`.

        References
        ----------
        Wang and Kang (2022), Biometrics 78.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.TwoSampleDesign(400, 200, 20, concentration=300, beta=1)
        >>> outcome, exposure = design.sample(seed=0)
        >>> results = miv.TwoSampleLVR.from_formula(design.formula, outcome, exposure).fit()
        >>> lower, upper = results.conf_set("clr").intervals[0]
        >>> print(f"{lower:.2f} to {upper:.2f}")
        0.88 to 1.15
        """
        return procedures.conf_set(self._fit, method, alpha, param)

    def overid_test(self) -> HypothesisTest:
        """Test that the instruments agree on one effect: the least objective, with τ² = 0.

        Raises
        ------
        IVError
            If the model is just identified.

        References
        ----------
        Zhao, Wang, Hemani, Bowden and Small (2020), Annals of Statistics 48.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.TwoSampleDesign(400, 200, 20, concentration=300, beta=1)
        >>> outcome, exposure = design.sample(seed=0)
        >>> results = miv.TwoSampleLVR.from_formula(design.formula, outcome, exposure).fit()
        >>> print(f"{results.overid_test().pvalue:.2f}")
        0.82
        """
        return procedures.heterogeneity(self._fit)

    @property
    def notes(self) -> dict[str, str]:
        """What the data say against this fit: the warnings of `summary`, each under its key.

        The keys are "weak", "many-instruments", "overidentification", "few-clusters",
        "unequal-designs", "no-error", "no-information", "winners-curse" and "overlap".
        """
        return applied(RULES, Evidence(self._fit))

    @property
    def first_stage(self) -> TwoSampleFirstStage:
        """The strength of the instruments, under a robust covariance if the fit has one."""
        if caveat := procedures.refusal(self._fit):
            warn(caveat)
        return TwoSampleFirstStage(procedures.strength_table(self._fit), self.n_instruments)

    @cached_property
    def _variants(self) -> pd.DataFrame:
        return variant_table(self._fit)

    @property
    def variants(self) -> pd.DataFrame:
        """A row for each variant, for summary statistics of one exposure with no `ld`.

        `ratio` is its own estimate Γ/γ, `residual` its standardised gap, `weight` its share in the
        estimate, and `leave_one_out` the same fit without it (above 200 variants, one Newton step).
        """
        return self._variants.copy()

    def get_robustcov_results(
        self, cov_type: str, use_t: bool | None = None, **cov_kwds: Any
    ) -> TwoSampleResults:
        """The same fit under another covariance, with the `cov_kwds` of `fit` as keywords."""
        fit = TwoSampleFit.of(self._fit.problem, self._fit.estimator, cov_type, cov_kwds)
        return fitted(self.model, fit, self.use_t if use_t is None else use_t)

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Xθ̂ for new rows, or by default for those of the exposures' sample."""
        samples = require_samples(self._fit.problem, "predict")
        dataset, g = samples.second, len(samples.exposures)
        split = dataset.blocks.split
        columns = np.append(samples.controls, split + np.arange(g))
        coefficients = np.zeros(split + g)
        coefficients[columns] = self.params
        if exog is not None:
            aliases = samples.pairing.aliases
            own = aliases[:split, ~aliases[split:].any(axis=0)]
            alias = own @ np.random.default_rng(0).uniform(1, 2, own.shape[1]) if own.size else None
            return prediction.predict(dataset, coefficients, columns, alias, exog, transform)
        chunk = dataset.blocks.rows.whole("A value for each row")
        controls = (
            replace(chunk.Z, scale=None)
            .select(np.arange(split))
            .dot(coefficients[:split, None])[:, 0]
        )
        values = controls + chunk.Y @ coefficients[split:]
        return pd.Series(values, dataset.source.labels) if dataset.labelled else values

    def compare(self, alpha: float = 0.05) -> pd.DataFrame:
        """The fit beside two-sample TSLS or IVW, and LVR, at their defaults.

        For three or more independent variants of one exposure it adds the weighted median, and
        MR-Egger with its `intercept` and `intercept_pvalue`. Of the rivals, only LVR corrects for
        overlap or selection.
        """
        critical = self._critical_value(alpha)
        return comparison_table(rivals(self._fit, alpha), self._fit.problem.exposures, critical)

    def plot_compare(self, param: str | None = None, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the estimates and intervals of `compare` for one coefficient; return the axes."""
        name = self._fit.problem.exposures[position_of(param, self._fit.problem.exposures)]
        return plots.estimates(self.compare(alpha), name, alpha, ax)

    def plot_effects(
        self, param: str | None = None, ax: Any = None, *, kind: str = "scatter"
    ) -> Any:
        """Plot the instruments' effects, and return the axes.

        Parameters
        ----------
        param : str, optional
            The exposure, if there are several. The others' part is taken out of the outcome.
        ax : matplotlib Axes, optional
        kind : {"scatter", "funnel", "leave-one-out"}
            "scatter" has the effects on the outcome against those on the exposure, a line for each
            estimator of `compare`, and the names of outliers. For individual data its points are
            uncorrelated combinations of the instruments. The others need what `variants` needs.
        """
        check_choice("kind", kind, ("scatter", "funnel", "leave-one-out"))
        position = position_of(param, self._fit.problem.exposures)
        if kind == "scatter":
            return figures.scatter(self._fit, position, ax)
        if kind == "funnel":
            return figures.funnel(self._fit, ax)
        return figures.leave_one_out(self._fit, self._variants, self._critical_value(0.05), ax)

    def _report(self, labels: Labels, alpha: float, full: bool) -> Report:
        endogenous = np.arange(len(self.params)) >= self.n_controls
        table, hidden = folded(
            self._coefficient_table(labels, alpha), self._terms, endogenous, full
        )
        title, head = f"Two-Sample {self._fit.name} Results", facts(self._fit, str(labels.ynames))
        return Report(title, head, table, *diagnose(self._fit, alpha), hidden)
