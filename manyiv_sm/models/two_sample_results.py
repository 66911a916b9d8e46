"""The results of the two-sample models."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, check_choice, check_level, listing
from manyiv_sm._typing import Array
from manyiv_sm.estimators import profile, two_sample
from manyiv_sm.inference.outcomes import ConfidenceSet, HypothesisTest
from manyiv_sm.inference.specification import VALID_INSTRUMENTS
from manyiv_sm.inference.two_sample import TwoSampleTests
from manyiv_sm.linalg.effects import CorrelatedEffects
from manyiv_sm.models import prediction
from manyiv_sm.models.base import CoefficientResults
from manyiv_sm.models.comparison import comparison_table
from manyiv_sm.models.diagnosis import is_weak, test_line
from manyiv_sm.models.hypotheses import position_of, read_hypothesis
from manyiv_sm.models.results import dropped_note
from manyiv_sm.models.saving import record
from manyiv_sm.models.two_sample_data import Samples
from manyiv_sm.report import plots
from manyiv_sm.report.summary import Printed, Report, Summary, folded

_ASSUMED = {
    "many": "allow for many weak instruments. They assume normal errors or even leverages, and",
    "many-nonnormal": "allow for many weak instruments and for heavy tails. They assume",
    "nonrobust": "assume few, strong instruments, and",
    "second-order": "count the errors of the exposures' effects but not the bias. They assume",
}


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
        sides = (source.pairing.first, source.pairing.second) if self._individual else ()
        self.nobs, self.nobs_exposure = [float(s.nobs) for s in sides] or [
            float(self.n_instruments)
        ] * 2
        self.df_resid = int(min(self.nobs, self.nobs_exposure)) - len(estimate.params)
        self.df_model = float(
            len(estimate.params) - len({"Intercept", "const"} & set(model.exog_names))
        )
        self.cov_type, self.dropped = estimate.options["cov_type"], source.dropped
        self.tau2, self.tau2_se = estimate.tau2, estimate.tau2_se

    @property
    def _is_lvr(self) -> bool:
        return "constant" in self._estimate.options

    @property
    def _title(self) -> str:
        return "LVR" if self._is_lvr else "TSLS" if self._individual else "IVW"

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
        values = (
            chunk.Z.select(np.arange(split)).dot(coefficients[:split, None])[:, 0]
            + chunk.Y @ coefficients[split:]
        )
        return pd.Series(values, dataset.source.labels) if dataset.labelled else values

    def _slopes(self) -> dict[str, tuple[Array, Array]]:
        """β and its covariance by two-sample TSLS and by the profile LVR; this fit as it is."""
        effects, g = self._source.effects, len(self._source.exposures)
        plain, W = two_sample.tsls(effects)
        counted = profile.vector(plain) if self._individual else np.eye(g + 1)[0]
        beta = profile.coefficients(profile.minimizer(effects))
        extra = (
            profile.estimated_variance_term(effects, beta, *self._source.q)
            if self._individual
            else 0.0
        )
        return {
            "TSLS" if self._individual else "IVW": (
                plain,
                two_sample.linear_covariance(effects, W, counted),
            ),
            "LVR": (
                beta,
                profile.covariance(profile.Expansion(effects, profile.vector(beta)), extra),
            ),
            self._title: (self.params[-g:], self.cov_params_default[-g:, -g:]),
        }

    def compare(self, alpha: float = 0.05) -> pd.DataFrame:
        """The fit beside the other estimator (two-sample TSLS or IVW, or LVR) at its defaults."""
        defaults = {"LVR": "many", self._title: self.cov_type}
        rows = {
            name: (beta, covariance, {"cov_type": defaults.get(name, "nonrobust")})
            for name, (beta, covariance) in self._slopes().items()
        }
        return comparison_table(rows, self._source.exposures, self._critical_value(alpha))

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
        slopes = {name: beta[j] for name, (beta, _) in self._slopes().items()}
        slopes = {self._title: slopes[self._title], **slopes}
        names = source.exposures[j], source.outcome
        return plots.effects(
            effects.values[1 + j], effects.residuals(b), (errors[0], errors[1]), slopes, names, ax
        )

    def _report(self, alpha: float, full: bool) -> Report:
        source, options = self._source, self._estimate.options
        details = [options["method"]] * (options["method"] != "profile" or self._is_lvr)
        if options.get("constant"):
            details.append(f"f = {options['constant']:g}")
        facts = {"Dep. Variable": str(self.model.endog_names)}
        if self._individual:
            facts["Rows with the outcome"] = f"{self.nobs:,.0f}"
        else:
            facts["Variants"] = f"{self.n_instruments:,}"
        facts["Estimator"] = ", ".join([self._title, *details])
        if self._individual:
            facts["Rows with the exposure"] = f"{self.nobs_exposure:,.0f}"
            facts |= {
                "Covariance Type": self.cov_type,
                "Excluded instruments": f"{self.n_instruments:,}",
            }
        else:
            facts["LD matrix"] = "yes" if isinstance(source.effects, CorrelatedEffects) else "none"
            facts["Covariance Type"] = self.cov_type
            dispersion = f"tau2 = {self.tau2:.3g}" if self._is_lvr else "multiplicative"
            facts["Overdispersion"] = dispersion if options["overdispersion"] else "none"
        endogenous = np.arange(len(self.params)) >= self.n_controls
        table, hidden = folded(self._coefficient_table(alpha), self._terms, endogenous, full)
        lines, notes = self._diagnosis(alpha)
        assumed = f"Standard errors {_ASSUMED[self.cov_type]} independent samples."
        notes = [assumed, *notes, *dropped_note(self.dropped)]
        return Report(f"Two-Sample {self._title} Results", facts, table, lines, notes, hidden)

    def _diagnosis(self, alpha: float) -> tuple[list[tuple[str, str]], list[str]]:
        names, options, k = self._source.exposures, self._estimate.options, self.n_instruments
        strength, g = self.first_stage.table, len(names)
        column = "conditional_F" if g > 1 else "concentration"
        lines = [
            (
                f"First-stage F, {name}",
                f"{row['F']:.4g} ({column.replace('_', ' ')} {row[column]:.4g})",
            )
            for name, row in strength.iterrows()
        ]
        notes = [self._estimate.caveat] * bool(self._estimate.caveat)
        if k == g:
            lines.append(("Heterogeneity", "just identified: nothing to test"))
        else:
            test = self.overid_test()
            lines.append(("Heterogeneity", test_line(test)))
            if test.pvalue < 0.01 and not options["overdispersion"]:
                notes.append(
                    "The instruments disagree: some are invalid or have direct effects, and these "
                    "errors are too small."
                    + " If those effects are balanced, use overdispersion=True."
                    * (not self._individual)
                )
        if g == 1 and (self._is_lvr or not options["overdispersion"]):
            lines.append(
                (f"{100 * (1 - alpha):g}% AR set, {names[0]}", self.conf_set("ar", alpha)._pieces())
            )
        df = k - g + 1
        weak = [n for n, F in strength["conditional_F"].items() if is_weak(df * max(F - 1, 0), df)]
        if weak:
            notes.append(
                f"The instruments are weak for {listing(weak)}"
                f"{', given the other exposures' * (g > 1)}, "
                "so the Wald interval can mislead. Report conf_set('ar')."
            )
        if not self._is_lvr:
            gaps = (self.params[-g:] - self._slopes()["LVR"][0]) / self.bse[-g:]
            if np.abs(gaps).max() > 0.5:
                notes.append(
                    f"{self._title} is {np.abs(gaps).max():.1f} standard errors from LVR. Weak "
                    "instruments bias it, towards zero with one exposure. Use TwoSampleLVR."
                )
        return lines, notes
