"""The calls that notes end in. Each runs as it stands, given `results`, `miv` and `data`.

A method here returns the empty string where its call would raise.
"""

from __future__ import annotations

from dataclasses import dataclass

from manyiv_sm._errors import IVError
from manyiv_sm.base.notes import literal
from manyiv_sm.inputs.dataset import Passed
from manyiv_sm.one_sample.covariances.hc import HC1
from manyiv_sm.one_sample.covariances.homoskedastic import Many
from manyiv_sm.one_sample.covariances.kinds import Covariance
from manyiv_sm.one_sample.findings import FEW_INSTRUMENTS, Findings
from manyiv_sm.one_sample.fit import Fit, kept
from manyiv_sm.one_sample.procedures.remedies import runs


def _spelled(passed: Passed) -> list[str]:
    """What was passed as values goes by its argument's name."""
    return [f"{name}={name if text is None else literal(text)}" for name, text in passed.items()]


@kept("only-by-name")
def _only_by_name(fit: Fit, column: str) -> bool:
    """Whether ``data[column]`` would not do: it is in the index, or the rows are in partitions."""
    index = fit.problem.dataset.source.index
    return index is None or column in index.names


@dataclass(frozen=True)
class Calls:
    """The calls that suit one fit."""

    found: Findings

    @property
    def _fit(self) -> Fit:
        return self.found.fit

    def _refit(self, model: str, more: Passed) -> str:
        """Another model on the same inputs."""
        dataset = self._fit.problem.dataset
        if not self._fit.estimator.shares_inputs:
            return ""
        # Arrays, and files that older releases saved, tell only what kind of argument they had.
        had = {"weights": dataset.weighted, "freq_weights": dataset.repeated}
        passed: Passed = {name: None for name, given in had.items() if given}
        if dataset.formula is None:
            if any(reason.startswith("missing") for reason in dataset.dropped.rows):
                more = more | {"missing": "drop"}
            head = f"{model}(endog, exog, instrument"
        else:
            passed |= {"absorb": list(dataset.absorbed)} if dataset.absorbed else {}
            head = f"{model.lower()}(results.model.formula, data"
        return f"miv.{', '.join([head, *_spelled(passed | dataset.passed | more)])})"

    def _named(self, argument: str) -> str | None:
        text = self._fit.passed.get(argument)
        return text[0] if isinstance(text, list) else text

    def _column(self, argument: str) -> str:
        """A covariance's data. A loaded result has no frame, so a column goes as its values."""
        if (name := self._named(argument)) is None:
            return f"{argument}={argument}"
        by_name = _only_by_name(self._fit, name)
        return f"{argument}={literal(name) if by_name else f'data[{literal(name)}]'}"

    def _param(self) -> list[str]:
        names = self._fit.problem.endogenous
        return [f"param={literal(names[self.found.weakest])}"] if len(names) > 1 else []

    def jive(self) -> str:
        """JIVE, with the fit's clusters as its groups."""
        clustered = not self._fit.covariance.independent_rows
        model = self._refit("JIVE", {"groups": self._named("groups")} if clustered else {})
        return f"{model}.fit()" if model and runs(self._fit, "jive") else ""

    def under(self, kind: type[Covariance]) -> str:
        """The fit under another covariance, or LIML if its estimator has no such one."""
        if issubclass(kind, self._fit.estimator.covariances):
            return f"results.get_robustcov_results({literal(kind.name)})"
        model = self._refit("LIML", {})
        return model and f"{model}.fit({'' if kind is Many else literal(kind.name)})"

    def own_set(self) -> str:
        """The set that the summary prints, of the weakest regressor."""
        fit, found = self._fit, self.found
        if found.sets:
            available = not isinstance(found.sets[0], IVError)
        elif fit.is_jackknife:
            available = found.has_jackknife_tests
        else:
            available = fit.covariance.definite and bool(self.ar_test())
        return f"results.conf_set({''.join(self._param())})" if available else ""

    def tf_set(self) -> str:
        """The tF interval, if there is one instrument."""
        fit = self._fit
        one = fit.reduction.n_instruments == 1 and not fit.is_jackknife
        has_errors = fit.estimate.slope_covariance[0, 0] > 0 and not self.found.strength.refusal
        return 'results.conf_set("tf")' if one and has_errors else ""

    def robust_set(self) -> str:
        """The AR set under HC1."""
        fit = self.under(HC1) if runs(self._fit, "ar") else ""
        return fit and f"{fit}.conf_set({''.join(self._param())})"

    def jive_set(self) -> str:
        """JIVE's score set."""
        arguments = ", ".join(['"jackknife-score"', *self._param()])
        return (fit := self.jive()) and f"{fit}.conf_set({arguments})"

    def ar_test(self) -> str:
        """The AR test under the fit's sandwich."""
        available = self.found.sandwich and self.found.affordable and runs(self._fit, "ar")
        return "results.ar_test(0)" if available else ""

    def bootstrap_test(self) -> str:
        few = self._fit.reduction.n_instruments <= FEW_INSTRUMENTS
        available = few and runs(self._fit, "bootstrap")
        return "results.bootstrap_test(0)" if available else ""

    def leave_out_errors(self) -> str:
        """HC3 for rows, and CRV3 for clusters."""
        if not runs(self._fit, "leave-out"):
            return ""
        if self._fit.covariance.independent_rows:
            return 'results.get_robustcov_results("HC3")'
        return f'results.get_robustcov_results("cluster-crv3", {self._column("groups")})'

    def with_lags(self, lags: int) -> str:
        """The same HAC fit with other lags. The uniform kernel can fail, and gives way."""
        covariance = self._fit.covariance
        options = {k: v for k, v in covariance.options.items() if v != "uniform"}
        options["maxlags"] = lags
        arguments = [f"{name}={literal(value)}" for name, value in options.items()]
        arguments += map(self._column, self._fit.passed)
        return f"results.get_robustcov_results({literal(covariance.name)}, {', '.join(arguments)})"
