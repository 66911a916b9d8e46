"""The results of the two-sample models."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import check_choice, warn
from manyiv_sm.base import prediction
from manyiv_sm.base.arguments import position_of
from manyiv_sm.base.coefficients import CoefficientResults
from manyiv_sm.base.comparison import comparison_table
from manyiv_sm.base.model import Labels, Model
from manyiv_sm.base.notes import applied
from manyiv_sm.base.wrapper import wrapped
from manyiv_sm.estimators import profile
from manyiv_sm.inference.outcomes import ConfidenceSet, HypothesisTest
from manyiv_sm.report import plots
from manyiv_sm.report.summary import Printed, Report, Summary, folded
from manyiv_sm.saving.records import record
from manyiv_sm.saving.state import Savable
from manyiv_sm.two_sample import procedures
from manyiv_sm.two_sample.diagnostics import diagnose, facts
from manyiv_sm.two_sample.fit import TwoSampleFit
from manyiv_sm.two_sample.notes import WARNINGS, Evidence
from manyiv_sm.two_sample.problem import Samples, Source, require_samples


def fitted(model: Model[Source], fit: TwoSampleFit, use_t: bool | None) -> TwoSampleResults:
    """The results of a fit, with a warning of what the user must know before reading them."""
    for note in applied(WARNINGS, Evidence(fit)):
        warn(note.text)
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
    dropped : Dropped
        The columns, variants and rows that were left out, with reasons.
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

        `value` is a number, a vector, or ``{name: number}`` with the other exposures free.
        """
        return procedures.ar_test(self._fit, value)

    def conf_set(
        self, method: str = "ar", alpha: float = 0.05, param: str | None = None
    ) -> ConfidenceSet:
        """All values of one coefficient that `ar_test` accepts. "ar" is the only method."""
        check_choice("method", method, ("ar",))
        return procedures.ar_set(self._fit, alpha, param)

    def overid_test(self) -> HypothesisTest:
        """Test that the instruments agree on one effect: the least objective, with τ² = 0."""
        return procedures.heterogeneity(self._fit)

    @property
    def first_stage(self) -> TwoSampleFirstStage:
        """The strength of the instruments."""
        return TwoSampleFirstStage(procedures.strength_table(self._fit.problem), self.n_instruments)

    def get_robustcov_results(self, cov_type: str, use_t: bool | None = None) -> TwoSampleResults:
        """The same fit under another covariance."""
        fit = TwoSampleFit.of(self._fit.problem, self._fit.estimator, cov_type)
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
        controls = chunk.Z.select(np.arange(split)).dot(coefficients[:split, None])[:, 0]
        values = controls + chunk.Y @ coefficients[split:]
        return pd.Series(values, dataset.source.labels) if dataset.labelled else values

    def compare(self, alpha: float = 0.05) -> pd.DataFrame:
        """The fit beside the other estimator (two-sample TSLS or IVW, or LVR) at its defaults."""
        critical = self._critical_value(alpha)
        return comparison_table(procedures.rivals(self._fit), self._fit.problem.exposures, critical)

    def plot_compare(self, param: str | None = None, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the estimates and intervals of `compare` for one coefficient; return the axes."""
        name = self._fit.problem.exposures[position_of(param, self._fit.problem.exposures)]
        return plots.estimates(self.compare(alpha), name, alpha, ax)

    def plot_effects(self, param: str | None = None, ax: Any = None) -> Any:
        """Plot the instruments' effects on the outcome against those on one exposure.

        The lines are this fit and the other estimator's. The other exposures' part is taken out
        of the outcome at this fit's estimate. For individual data the points are uncorrelated
        combinations of the instruments. Returns the axes.
        """
        problem = self._fit.problem
        j, effects = position_of(param, problem.exposures), problem.effects
        b = profile.vector(self.params[self.n_controls :])
        b[1 + j] = 0
        errors = np.sqrt(effects.within(np.column_stack([np.eye(len(b))[1 + j], b])).squared_errors)
        slopes = {name: beta[j] for name, (beta, *_) in procedures.rivals(self._fit).items()}
        slopes = {self._fit.name: slopes[self._fit.name], **slopes}
        names = problem.exposures[j], problem.outcome
        return plots.effects(
            effects.values[1 + j], effects.residuals(b), (errors[0], errors[1]), slopes, names, ax
        )

    def _report(self, labels: Labels, alpha: float, full: bool) -> Report:
        endogenous = np.arange(len(self.params)) >= self.n_controls
        table, hidden = folded(
            self._coefficient_table(labels, alpha), self._terms, endogenous, full
        )
        title, head = f"Two-Sample {self._fit.name} Results", facts(self._fit, str(labels.ynames))
        return Report(title, head, table, *diagnose(self._fit, alpha), hidden)
