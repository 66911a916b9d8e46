"""Tests and confidence sets of one-sample coefficients. Each follows the fit's covariance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, check_choice, check_level, check_number, listing
from manyiv_sm.estimators import kclass
from manyiv_sm.inference import homoskedastic, robust, statistics
from manyiv_sm.inference.hypothesis import Axis, Hypothesis
from manyiv_sm.inference.jackknife import JackknifeAndersonRubin
from manyiv_sm.inference.outcomes import ConfidenceSet, HypothesisTest
from manyiv_sm.linalg import leverage_one
from manyiv_sm.linalg.meat import Dependence
from manyiv_sm.linalg.projection import Projection
from manyiv_sm.linalg.reduction import Reduction
from manyiv_sm.models.covariance import MANY, Covariance
from manyiv_sm.models.estimation import Estimate, homoskedastic_covariance

SET_METHODS = ("ar", "k", "lr", "clr", "adjusted-t", "jackknife-ar")
_PLAIN_AND_ROBUST: dict[str, tuple[type, type, str]] = {
    "ar": (homoskedastic.AndersonRubin, robust.RobustAndersonRubin, "Anderson-Rubin test"),
    "k": (homoskedastic.Kleibergen, robust.RobustKleibergen, "Kleibergen's K test"),
}
_ALTERNATIVES = {"greater": "larger", "less": "smaller"}


def read_hypothesis(value: Any, names: Sequence[str]) -> Hypothesis:
    """From a number for all of `names`, a vector, or a mapping for some of them."""
    if isinstance(value, Mapping) or (
        isinstance(value, pd.Series) and value.index.dtype.kind != "i"
    ):
        given = dict(value)
    elif np.ndim(value) == 0:
        given = dict.fromkeys(names, value.item() if isinstance(value, np.ndarray) else value)
    elif np.shape(value) == (len(names),):
        given = dict(zip(names, value, strict=True))
    else:
        raise IVError(f"value must be a number, one for each of {listing(names)}, or a dict.")
    if not given:
        raise IVError(f"value names no coefficient. Choose among {listing(names)}.")
    tested = np.array([position_of(name, names) for name in given])
    values = np.array([check_number(f"The value of '{k}'", v) for k, v in given.items()])
    text = ", ".join(f"{name} = {number:g}" for name, number in zip(given, values, strict=True))
    return Hypothesis(tested, values, text)


def position_of(param: str | None, names: Sequence[str]) -> int:
    """The place of a coefficient, which need not be named if it is the only one."""
    if param is None and len(names) == 1:
        return 0
    if param is None:
        raise IVError(f"There are several endogenous regressors. Name one of {listing(names)}.")
    if param not in names:
        raise IVError(f"'{param}' is not a coefficient that this can test. Use {listing(names)}.")
    return list(names).index(param)


class Hypotheses:
    """The tests of the coefficients of `IVResults`."""

    model: Any
    _estimate: Estimate
    _covariance: Covariance
    _memory: dict[Any, Any]

    @property
    def _reduction(self) -> Reduction:
        return self.model._digest.reduction

    @property
    def _endogenous(self) -> list[str]:
        return self.model._dataset.endogenous

    def ar_test(self, value: Any = 0) -> HypothesisTest:
        """The Anderson–Rubin test, valid however weak the instruments.

        With a constant variance it is q·r(β₀)/K₂ against F(K₂, q), exact under normal errors.
        Under a robust covariance it is the score form, which assumes few instruments.

        Parameters
        ----------
        value : float, array_like or dict
            The endogenous coefficients under the null: one number for all, one for each, or
            ``{name: number}`` for a subset, with the others left free.
        """
        return self._test("ar", value)

    def k_test(self, value: Any = 0) -> HypothesisTest:
        """Kleibergen's score test: valid with few instruments of any strength.

        It has a robust form. `value` is as in `ar_test`.
        """
        return self._test("k", value)

    def lr_test(self, value: Any = 0, many: bool = True) -> HypothesisTest:
        """Anderson and Kunitomo's (2007) likelihood ratio, n·log[(1 + r(β₀))/(1 + ν)].

        With `many` the reference is the weighted χ² of their Theorem 3, and otherwise χ². It
        assumes a constant variance, and instruments that are strong together.
        """
        return self._test("lr", value, many)

    def clr_test(self, value: Any = 0, many: bool = True) -> HypothesisTest:
        """The conditional likelihood-ratio test, valid however weak the instruments.

        With `many` it also allows for many instruments; otherwise it is Moreira's (2003). It
        assumes a constant variance. The result's `name` says which version was used.
        """
        return self._test("clr", value, many)

    def jackknife_ar_test(self, value: Any = 0) -> HypothesisTest:
        """The jackknife Anderson–Rubin test of Mikusheva and Sun (2022).

        It is valid with many weak instruments, many controls and heteroskedasticity. It
        assumes independent rows. `value` is as in `ar_test`.
        """
        return self._test("jackknife-ar", value)

    def adjusted_t_test(self, value: Any = 0, alternative: str = "two-sided") -> HypothesisTest:
        """Matsushita's (2007) adjusted t-test: LIML's many-instrument t, less its skewness.

        It repairs one-sided tests under strong endogeneity, and rejects somewhat too often
        under little. It is LIML's test, whichever estimator was fitted.

        Parameters
        ----------
        value : float or dict
            The value of the one endogenous coefficient, or ``{name: number}`` for any one.
        alternative : {"two-sided", "larger", "smaller"}
            Where the coefficient lies if the null is false; also "greater" and "less".
        """
        check_choice("alternative", alternative, ("two-sided", "larger", "smaller", *_ALTERNATIVES))
        named = isinstance(value, Mapping | pd.Series)
        names = self._all_names if named else self._endogenous
        hypothesis = read_hypothesis(value, names)
        if len(hypothesis.tested) > 1:
            raise IVError(
                f"A t-test is of one coefficient. Pass a dict such as {{'{names[-1]}': 0}}."
            )
        procedure = self._adjusted_t(names[hypothesis.tested[0]])
        side = _ALTERNATIVES.get(alternative, alternative)
        return procedure.test(hypothesis.values[0], side, hypothesis.text)

    def conf_set(
        self, method: str = "clr", alpha: float = 0.05, param: str | None = None, many: bool = True
    ) -> ConfidenceSet:
        """All values of one coefficient that a test accepts: maybe none, or in several pieces.

        Parameters
        ----------
        method : {"clr", "ar", "k", "lr", "adjusted-t", "jackknife-ar"}
        alpha : float
            The level of the test.
        param : str, optional
            The coefficient, if there are several. The other endogenous ones are left free.
        many : bool
            False gives the textbook "lr" and "clr". "ar" and "k" have one version.
        """
        check_choice("method", method, SET_METHODS)
        alpha = check_level(alpha)
        if not many and method in ("adjusted-t", "jackknife-ar"):
            raise IVError(f"'{method}' has no textbook version. Leave many=True.")
        if method == "adjusted-t":
            names = self._endogenous if param is None else self._all_names
            name = names[position_of(param, names)]
            adjusted = self._adjusted_t(name)
            return ConfidenceSet(adjusted.conf_set(alpha), name, alpha, adjusted.name)
        position = position_of(param, self._endogenous)
        procedure = self._procedure(method, many)
        intervals = procedure.conf_set(Axis.of(self._reduction, position), alpha)
        return ConfidenceSet(intervals, self._endogenous[position], alpha, procedure.name)

    def _test(self, method: str, value: Any, many: bool = True) -> HypothesisTest:
        hypothesis = read_hypothesis(value, self._endogenous)
        return self._procedure(method, many).test(hypothesis)

    def _procedure(self, method: str, many: bool) -> Any:
        """An object with the `name`, `test` and `conf_set` of a method."""
        reduction = self._reduction
        if method == "jackknife-ar":
            return self._jackknife
        if method in _PLAIN_AND_ROBUST:
            plain, robust_form, name = _PLAIN_AND_ROBUST[method]
            if self._covariance.homoskedastic:
                return plain(reduction)
            return robust_form(self._null_moments, f"robust {name} ({self._robust_label})")
        self._require_homoskedastic(f"The {method.upper()} test")
        if method == "clr":
            return homoskedastic.ConditionalLikelihoodRatio(reduction, bool(many))
        return homoskedastic.LikelihoodRatio(reduction, self._liml_covariance[1] if many else None)

    def _require_homoskedastic(self, subject: str, instead: str = "") -> None:
        if self._covariance.homoskedastic:
            return
        if not instead:
            instead = "ar_test or k_test (conf_set 'ar' or 'k')"
            if self._covariance.independent_rows:
                instead += ", or jackknife_ar_test ('jackknife-ar')"
        raise IVError(
            f"{subject} assumes a constant error variance and has no form for "
            f"cov_type='{self._covariance.name}'. Use {instead}."
        )

    @property
    def _robust_label(self) -> str:
        name = self._covariance.name
        return "HC0" if name == "many-robust" else name

    def _dependence(self, purpose: str) -> Dependence:
        """The fit's dependence, for a statistic that inverts the variance of all K₂ moments."""
        dependence = self._covariance.dependence
        dependence.require_clusters(self._reduction.n_instruments, purpose)
        return dependence

    @cached_property
    def _null_moments(self) -> robust.RobustMoments:
        dependence = self._dependence("A robust AR or K test")
        return robust.RobustMoments.of(self.model._projection, dependence, under_null=True)

    def _jackknife_projection(self) -> Projection:
        if not self._covariance.independent_rows:
            raise IVError(
                f"Jackknife tests assume independent rows and have no form for "
                f"cov_type='{self._covariance.name}'. Use ar_test, k_test or overid_test('hansen')."
            )
        projection = self.model._projection
        leverage = projection.rows.whole("A jackknife test").leverage
        if count := int((leverage > 1 - leverage_one.TOLERANCE).sum()):
            raise IVError(f"{count:,} rows have leverage one. Fit UJIVE, which drops them.")
        return projection

    @property
    def _jackknife(self) -> JackknifeAndersonRubin:
        if "jackknife" not in self._memory:
            found = JackknifeAndersonRubin.of(self._jackknife_projection())
            self._memory["jackknife"] = (found.numerator, found.variance)
        return JackknifeAndersonRubin(self._reduction, *self._memory["jackknife"])

    @property
    def _liml_covariance(self) -> tuple[float, Any]:
        """LIML's σ² and many-instrument covariance, of the fit's kind if that is one."""
        kind = self._covariance.name if self._covariance.name in MANY else "many"
        shift = self._reduction.smallest_root
        return homoskedastic_covariance(self.model, "LIML", shift, kind, self._memory)

    @property
    def _all_names(self) -> list[str]:
        """The names of the parameters, the controls first."""
        blocks = self.model.blocks
        reported = self.model._digest.controls.reported - blocks._n_absorbed
        return [blocks.Z1_names[j] for j in reported] + self._endogenous

    def _adjusted_t(self, name: str) -> homoskedastic.AdjustedT:
        self._require_homoskedastic("The adjusted t-test")
        reduction = self._reduction
        controls = self.model._digest.controls
        j = self._all_names.index(name)
        beta = kclass.liml(reduction)
        b = reduction.vector(beta)
        sigma2, c = reduction.error_moments(b)
        with_beta = controls.jacobian[j] @ self._liml_covariance[1]
        variance = with_beta @ controls.jacobian[j]
        if j < len(controls.reported):
            variance += sigma2 * controls.inverse[j, j]
        estimate = np.append(controls.coefficients[controls.reported] @ b, beta)[j]
        a = statistics.skewness_coefficient(with_beta, c, sigma2, variance)
        return homoskedastic.AdjustedT(estimate, np.sqrt(variance), float(a))
