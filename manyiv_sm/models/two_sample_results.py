"""The results of the two-sample models."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, check_choice, check_level
from manyiv_sm._typing import Array
from manyiv_sm.estimators import profile
from manyiv_sm.inference.outcomes import ConfidenceSet, HypothesisTest
from manyiv_sm.inference.specification import VALID_INSTRUMENTS
from manyiv_sm.inference.two_sample import TwoSampleTests
from manyiv_sm.linalg.effects import CorrelatedEffects
from manyiv_sm.models import prediction
from manyiv_sm.models import two_sample_estimation as estimation
from manyiv_sm.models.base import CoefficientResults
from manyiv_sm.models.comparison import Entries, comparison_table
from manyiv_sm.models.hypotheses import position_of, read_hypothesis
from manyiv_sm.models.saving import record
from manyiv_sm.models.two_sample_data import Samples
from manyiv_sm.models.two_sample_diagnosis import diagnose
from manyiv_sm.report import plots
from manyiv_sm.report.summary import Printed, Report, Summary, folded


@record("two-sample-estimate")
@dataclass(frozen=True, eq=False)
class TwoSampleEstimate:
    """The arguments of `fit`, and what it found."""

    options: dict[str, Any]
    params: Array
    covariance: Array
    tau2: float = 0.0
    tau2_se: float = math.nan
    caveat: str = ""


class TwoSampleFirstStage(Printed):
    """The strength of the instruments, in the exposures' sample.

    Attributes
    ----------
    table : DataFrame
        For each exposure its `F`, its `conditional_F` given the others, the `concentration`
        K(F − 1), and with individual data its `partial_r2`.
    """

    def __init__(self, table: pd.DataFrame, count: int) -> None:
        self.table, self._count = table, count

    def summary(self) -> Summary:
        """The table, for printing."""
        facts = {"Excluded instruments": f"{self._count:,}"}
        return Summary(Report("First Stage", facts, self.table.T, [], []))


@record("two-sample-results")
class TwoSampleResults(CoefficientResults):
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

    _saved = ("model", "_estimate")

    def __init__(self, model: Any, estimate: TwoSampleEstimate) -> None:
        source, use_t = model._source, estimate.options["use_t"]
        self._source, self._estimate = source, estimate
        self._individual = isinstance(source, Samples)
        use_t = self._individual if use_t is None else use_t
        super().__init__(model, estimate.params.copy(), estimate.covariance, use_t)
        self.n_instruments = source.effects.count
        self.n_controls = len(estimate.params) - len(source.exposures)
        self.nobs = self.nobs_exposure = float(self.n_instruments)
        if self._individual:
            self.nobs = float(source.pairing.first.nobs)
            self.nobs_exposure = float(source.pairing.second.nobs)
        self.df_resid = int(min(self.nobs, self.nobs_exposure)) - len(estimate.params)
        constants = {"Intercept", "const"}.intersection(model.exog_names)
        self.df_model = float(len(estimate.params) - len(constants))
        self.cov_type, self.dropped = estimate.options["cov_type"], source.dropped
        self.tau2, self.tau2_se = estimate.tau2, estimate.tau2_se

    @property
    def _is_lvr(self) -> bool:
        return "constant" in self._estimate.options

    @property
    def _title(self) -> str:
        return "LVR" if self._is_lvr else self._tsls_title

    @property
    def _tsls_title(self) -> str:
        return "TSLS" if self._individual else "IVW"

    @property
    def _terms(self) -> list[str]:
        if not self._individual:
            return super()._terms
        terms, split = self._source.first.terms, self._source.first.blocks._split
        return [terms[j] for j in self._source.controls] + terms[split:]

    def _tests(self, tau2: float = 0.0) -> TwoSampleTests:
        effects = self._source.effects.overdispersed(tau2) if tau2 else self._source.effects
        return TwoSampleTests(effects, self._source.q if self._individual else None)

    def _anderson_rubin(self) -> tuple[TwoSampleTests, str]:
        name = "two-sample Anderson-Rubin test"
        if not self._estimate.options["overdispersion"]:
            return self._tests(), name
        if not self._is_lvr:
            raise IVError("The AR test has no form for overdispersed IVW. Use TwoSampleLVR's.")
        return self._tests(self.tau2), f"{name} (overdispersion held at its estimate)"

    def ar_test(self, value: Any = 0) -> HypothesisTest:
        """The objective at the null over K, valid however weak the instruments.

        `value` is a number, a vector, or ``{name: number}`` with the other exposures free.
        """
        tests, name = self._anderson_rubin()
        return tests.anderson_rubin(read_hypothesis(value, self._source.exposures), name)

    def conf_set(
        self, method: str = "ar", alpha: float = 0.05, param: str | None = None
    ) -> ConfidenceSet:
        """All values of one coefficient that `ar_test` accepts. "ar" is the only method."""
        check_choice("method", method, ("ar",))
        (tests, name), alpha = self._anderson_rubin(), check_level(alpha)
        position = position_of(param, self._source.exposures)
        return ConfidenceSet(
            tests.anderson_rubin_set(position, alpha), self._source.exposures[position], alpha, name
        )

    def overid_test(self) -> HypothesisTest:
        """Test that the instruments agree on one effect: the least objective, with τ² = 0."""
        if self.n_instruments == len(self._source.exposures):
            raise IVError("The model is just identified, so there is nothing to test.")
        return self._tests().heterogeneity(VALID_INSTRUMENTS)

    @property
    def first_stage(self) -> TwoSampleFirstStage:
        """The strength of the instruments."""
        F, conditional = self._tests().strength()
        shrinkage = max(1 - 2 / self._source.q[1], 0) if self._individual else 1
        columns = {"F": F, "conditional_F": conditional}
        columns |= {"partial_r2": self._source.partial_r2} if self._individual else {}
        columns["concentration"] = self.n_instruments * np.maximum(F * shrinkage - 1, 0)
        return TwoSampleFirstStage(
            pd.DataFrame(columns, self._source.exposures), self.n_instruments
        )

    def get_robustcov_results(self, cov_type: str, use_t: bool | None = None) -> TwoSampleResults:
        """The same fit under another covariance."""
        use_t = self.use_t if use_t is None else use_t
        return self.model.fit(**self._estimate.options | {"cov_type": cov_type, "use_t": use_t})

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Xθ̂ for new rows, or by default for those of the exposures' sample."""
        samples = self.model._samples("predict")
        dataset, g = samples.second, len(samples.exposures)
        split = dataset.blocks._split
        columns = np.append(samples.controls, split + np.arange(g))
        coefficients = np.zeros(split + g)
        coefficients[columns] = self.params
        if exog is not None:
            aliases = samples.pairing.aliases
            own = aliases[:split, ~aliases[split:].any(axis=0)]
            alias = own @ np.random.default_rng(0).uniform(1, 2, own.shape[1]) if own.size else None
            return prediction.predict(dataset, coefficients, columns, alias, exog, transform)
        chunk = dataset.blocks._rows.whole("A value for each row")
        controls = chunk.Z.select(np.arange(split)).dot(coefficients[:split, None])[:, 0]
        values = controls + chunk.Y @ coefficients[split:]
        return pd.Series(values, dataset.source.labels) if dataset.labelled else values

    def _entries(self) -> Entries:
        """Two-sample TSLS and the profile LVR at their defaults, but this fit as it is."""
        g = len(self._source.exposures)
        plain, lvr = estimation.tsls(self._source), estimation.profile_lvr(self._source)
        own = self.params[-g:], self.cov_params_default[-g:, -g:], {"cov_type": self.cov_type}
        return {
            self._tsls_title: (plain.beta, plain.covariance, {"cov_type": "nonrobust"}),
            "LVR": (lvr.beta, lvr.covariance, {"cov_type": "many"}),
            self._title: own,
        }

    def compare(self, alpha: float = 0.05) -> pd.DataFrame:
        """The fit beside the other estimator (two-sample TSLS or IVW, or LVR) at its defaults."""
        critical = self._critical_value(alpha)
        return comparison_table(self._entries(), self._source.exposures, critical)

    def plot_compare(self, param: str | None = None, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the estimates and intervals of `compare` for one coefficient; return the axes."""
        name = self._source.exposures[position_of(param, self._source.exposures)]
        return plots.estimates(self.compare(alpha), name, alpha, ax)

    def plot_effects(self, param: str | None = None, ax: Any = None) -> Any:
        """Plot the instruments' effects on the outcome against those on one exposure.

        The lines are this fit and the other estimator's. The other exposures' part is taken out
        of the outcome at this fit's estimate. For individual data the points are uncorrelated
        combinations of the instruments. Returns the axes.
        """
        source = self._source
        j, effects = position_of(param, source.exposures), source.effects
        b = profile.vector(self.params[self.n_controls :])
        b[1 + j] = 0
        errors = np.sqrt(effects.within(np.column_stack([np.eye(len(b))[1 + j], b])).squared_errors)
        slopes = {name: beta[j] for name, (beta, *_) in self._entries().items()}
        slopes = {self._title: slopes[self._title], **slopes}
        names = source.exposures[j], source.outcome
        return plots.effects(
            effects.values[1 + j], effects.residuals(b), (errors[0], errors[1]), slopes, names, ax
        )

    def _facts(self) -> dict[str, str]:
        options = self._estimate.options
        estimator = self._title
        if self._is_lvr or options["method"] != "profile":
            estimator += f", {options['method']}"
        if options.get("constant"):
            estimator += f", f = {options['constant']:g}"
        if self._individual:
            return {
                "Dep. Variable": str(self.model.endog_names),
                "Rows with the outcome": f"{self.nobs:,.0f}",
                "Estimator": estimator,
                "Rows with the exposure": f"{self.nobs_exposure:,.0f}",
                "Covariance Type": self.cov_type,
                "Excluded instruments": f"{self.n_instruments:,}",
            }
        dispersion = f"tau2 = {self.tau2:.3g}" if self._is_lvr else "multiplicative"
        return {
            "Dep. Variable": str(self.model.endog_names),
            "Variants": f"{self.n_instruments:,}",
            "Estimator": estimator,
            "LD matrix": "yes" if isinstance(self._source.effects, CorrelatedEffects) else "none",
            "Covariance Type": self.cov_type,
            "Overdispersion": dispersion if options["overdispersion"] else "none",
        }

    def _report(self, alpha: float, full: bool) -> Report:
        endogenous = np.arange(len(self.params)) >= self.n_controls
        table, hidden = folded(self._coefficient_table(alpha), self._terms, endogenous, full)
        lines, notes = diagnose(self, alpha)
        title = f"Two-Sample {self._title} Results"
        return Report(title, self._facts(), table, lines, notes, hidden)
