"""Tests and confidence sets of the coefficients, and the table of their names."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, check_choice, check_count, check_level
from manyiv_sm._typing import Array
from manyiv_sm.base.arguments import position_of, read_hypothesis
from manyiv_sm.estimators import kclass
from manyiv_sm.inference import homoskedastic, robust, statistics
from manyiv_sm.inference.cluster_jackknife import JackknifeLikelihoodRatio, JackknifeScore
from manyiv_sm.inference.hypothesis import Axis, Hypothesis
from manyiv_sm.inference.inversion import Intervals
from manyiv_sm.inference.outcomes import ConfidenceSet, HypothesisTest
from manyiv_sm.inference.robust_clr import RobustLikelihoodRatio
from manyiv_sm.one_sample.covariances.homoskedastic import Homoskedastic
from manyiv_sm.one_sample.covariances.kinds import Covariance
from manyiv_sm.one_sample.fit import Fit
from manyiv_sm.one_sample.methods.kclass import Liml
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.one_sample.procedures.bootstrap import bootstrap_anderson_rubin, bootstrap_t
from manyiv_sm.one_sample.procedures.jackknife import jackknife_anderson_rubin, require_groups
from manyiv_sm.one_sample.procedures.tf import TF

_ALTERNATIVES = {"greater": "larger", "less": "smaller"}


class Procedure(Protocol):
    """A test on the data of one fit, and its inversion."""

    @property
    def name(self) -> str: ...

    def test(self, hypothesis: Hypothesis) -> HypothesisTest: ...

    def conf_set(self, axis: Axis, alpha: float) -> Intervals: ...


@dataclass(frozen=True)
class Options:
    """The user's choices, of which each test reads its own."""

    many: bool = True
    reps: int = 999
    seed: int = 0

    @classmethod
    def of(cls, many: Any = True, reps: Any = 999, seed: Any = 0) -> Options:
        return cls(bool(many), check_count("reps", reps, 1, 10**9), check_count("seed", seed))


DEFAULTS = Options()


def require_homoskedastic(covariance: Covariance, subject: str, instead: str = "") -> Homoskedastic:
    """The covariance of a fit, if it allows a test that assumes a constant variance."""
    if isinstance(covariance, Homoskedastic):
        return covariance
    if not instead:
        instead = "ar_test or k_test (conf_set 'ar' or 'k')"
        if covariance.default_set == "jackknife-score":
            instead = "jackknife_score_test or jackknife_clr_test (conf_set 'jackknife-score')"
        elif covariance.independent_rows:
            instead += ", or jackknife_ar_test ('jackknife-ar')"
    raise IVError(
        f"{subject} assumes a constant error variance and has no form for "
        f"cov_type='{covariance.name}'. Use {instead}."
    )


def _liml_covariance(fit: Fit, subject: str) -> Array:
    """LIML's many-instrument covariance of β, of the fit's kind if that is one."""
    covariance = require_homoskedastic(fit.covariance, subject).for_liml
    return covariance.of_slopes(fit.problem, Liml().solve(fit.reduction))[1]


def _anderson_rubin(fit: Fit, options: Options) -> Procedure:
    if fit.covariance.homoskedastic:
        return homoskedastic.AndersonRubin(fit.reduction)
    name = f"robust Anderson-Rubin test ({fit.covariance.label})"
    return robust.RobustAndersonRubin(fit.null_moments, name)


def _kleibergen(fit: Fit, options: Options) -> Procedure:
    if fit.covariance.homoskedastic:
        return homoskedastic.Kleibergen(fit.reduction)
    name = f"robust Kleibergen's K test ({fit.covariance.label})"
    return robust.RobustKleibergen(fit.null_moments, name)


def _likelihood_ratio(fit: Fit, options: Options) -> Procedure:
    require_homoskedastic(fit.covariance, "The LR test")
    covariance = _liml_covariance(fit, "The LR test") if options.many else None
    return homoskedastic.LikelihoodRatio(fit.reduction, covariance)


def _conditional_ratio(fit: Fit, options: Options) -> Procedure:
    covariance, reduction = fit.covariance, fit.reduction
    if reduction.n_endogenous > 1:
        require_homoskedastic(covariance, "With several endogenous regressors, the CLR test")
    if covariance.homoskedastic:
        return homoskedastic.ConditionalLikelihoodRatio(reduction, options.many)
    count, k = covariance.dependence.n_clusters, reduction.n_instruments
    if count is not None and count <= 2 * k:
        raise IVError(
            f"The robust CLR test needs more than twice as many clusters as instruments, but there "
            f"are {count:,} clusters and {k:,} instruments. Use bootstrap_test with one way of "
            "clustering, or ar_test."
        )
    name = f"robust conditional likelihood-ratio test ({covariance.label})"
    return RobustLikelihoodRatio(fit.null_moments, name)


def _bootstrap(build: Callable[[Fit, int, int], Procedure]) -> Callable[[Fit, Options], Procedure]:
    return lambda fit, options: build(fit, options.reps, options.seed)


def _jackknife_score(fit: Fit, options: Options) -> Procedure:
    return JackknifeScore(require_groups(fit, "The jackknife score test"))


def _jackknife_ratio(fit: Fit, options: Options) -> Procedure:
    moments = require_groups(fit, "The jackknife CLR test")
    if moments.reduction.n_endogenous > 1:
        raise IVError(
            "The jackknife CLR test is for one endogenous regressor. "
            "Use jackknife_score_test (conf_set 'jackknife-score')."
        )
    return JackknifeLikelihoodRatio(moments)


@dataclass(frozen=True)
class Method:
    """A row of the table of tests.

    Attributes
    ----------
    label : str
        What a summary calls its set.
    procedure : callable
        Of a fit and the options. It refuses a covariance that the test has no form for.
    textbook, resamples : bool
        Whether ``many=False`` is allowed, and whether `reps` and `seed` are.
    """

    label: str
    procedure: Callable[[Fit, Options], Procedure]
    textbook: bool = True
    resamples: bool = False


#: The tests of the endogenous coefficients. The adjusted t-test, of any coefficient, stands apart.
METHODS = {
    "ar": Method("robust AR", _anderson_rubin),
    "k": Method("K", _kleibergen),
    "lr": Method("LR", _likelihood_ratio),
    "clr": Method("CLR", _conditional_ratio),
    "jackknife-ar": Method("jackknife AR", lambda fit, _: jackknife_anderson_rubin(fit), False),
    "jackknife-score": Method("jackknife score", _jackknife_score, False),
    "jackknife-clr": Method("jackknife CLR", _jackknife_ratio, False),
    "bootstrap-ar": Method("bootstrap AR", _bootstrap(bootstrap_anderson_rubin), False, True),
    "bootstrap-t": Method("bootstrap t", _bootstrap(bootstrap_t), False, True),
    "tf": Method("tF", lambda fit, _: TF.of(fit), False),
}
ADJUSTED_T = "adjusted-t"


def set_methods() -> tuple[str, ...]:
    """Every test that `conf_set` inverts."""
    names = list(METHODS)
    return (*names[:4], ADJUSTED_T, *names[4:])


def run_test(fit: Fit, method: str, value: Any, options: Options = DEFAULTS) -> HypothesisTest:
    """Test that the endogenous coefficients, or some of them, have a value."""
    if method == ADJUSTED_T:
        return adjusted_t_test(fit, value, "two-sided")
    hypothesis = read_hypothesis(value, fit.problem.endogenous)
    if METHODS[method].resamples and hypothesis.n_free(fit.reduction):
        raise IVError(
            "The bootstrap tests all endogenous coefficients together. Give a value for each, or "
            "use ar_test for some of them."
        )
    return METHODS[method].procedure(fit, options).test(hypothesis)


def conf_set(
    fit: Fit, method: str, alpha: float, param: str | None, options: Options = DEFAULTS
) -> ConfidenceSet:
    """The values of one coefficient that a test accepts."""
    check_choice("method", method, set_methods())
    alpha, names = check_level(alpha), fit.problem.endogenous
    row = METHODS.get(method)
    if not options.many and not (row and row.textbook):
        raise IVError(f"'{method}' has no textbook version. Leave many=True.")
    if not (row and row.resamples):
        if replace(options, many=True) != DEFAULTS:
            raise IVError(f"'{method}' draws nothing. reps and seed are for the bootstrap sets.")
    elif len(names) > 1:
        raise IVError(
            "A bootstrap set is for one endogenous regressor. Use bootstrap_test for all of them "
            "together, or conf_set('ar')."
        )
    if method == ADJUSTED_T:
        names = names if param is None else _all_names(fit.problem)
        name = names[position_of(param, names)]
        adjusted = _adjusted_t(fit, name)
        return ConfidenceSet(adjusted.conf_set(alpha), name, alpha, adjusted.name)
    position = position_of(param, names)
    procedure = METHODS[method].procedure(fit, options)
    intervals = procedure.conf_set(Axis.of(fit.reduction, position), alpha)
    return ConfidenceSet(intervals, names[position], alpha, procedure.name)


def adjusted_t_test(fit: Fit, value: Any, alternative: str) -> HypothesisTest:
    """Matsushita's (2007) test of one coefficient, which may be a control's."""
    check_choice("alternative", alternative, ("two-sided", "larger", "smaller", *_ALTERNATIVES))
    named = isinstance(value, Mapping | pd.Series)
    names = _all_names(fit.problem) if named else fit.problem.endogenous
    hypothesis = read_hypothesis(value, names)
    if len(hypothesis.tested) > 1:
        raise IVError(f"A t-test is of one coefficient. Pass a dict such as {{'{names[-1]}': 0}}.")
    side = _ALTERNATIVES.get(alternative, alternative)
    procedure = _adjusted_t(fit, names[hypothesis.tested[0]])
    return procedure.test(hypothesis.values[0], side, hypothesis.text)


def _all_names(problem: Problem) -> list[str]:
    """The names of the parameters, the controls first."""
    names = problem.names
    return [names[j] for j in np.argsort(problem.order)]


def _adjusted_t(fit: Fit, name: str) -> homoskedastic.AdjustedT:
    reduction, controls = fit.reduction, fit.problem.controls
    j = _all_names(fit.problem).index(name)
    with_beta = controls.jacobian[j] @ _liml_covariance(fit, "The adjusted t-test")
    beta = kclass.liml(reduction)
    b = reduction.vector(beta)
    sigma2, c = reduction.error_moments(b)
    variance = with_beta @ controls.jacobian[j]
    if j < len(controls.reported):
        variance += sigma2 * controls.inverse[j, j]
    estimate = np.append(controls.coefficients[controls.reported] @ b, beta)[j]
    a = statistics.skewness_coefficient(with_beta, c, sigma2, variance)
    return homoskedastic.AdjustedT(estimate, np.sqrt(variance), float(a))
