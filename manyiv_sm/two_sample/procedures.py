"""The tests of a two-sample fit, and the strength of its instruments."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, check_choice, check_level
from manyiv_sm.base.arguments import position_of, read_hypothesis
from manyiv_sm.base.checks import require_overidentified
from manyiv_sm.estimators.losses import SQUARED
from manyiv_sm.inference.hypothesis import Axis
from manyiv_sm.inference.outcomes import ConfidenceSet, HypothesisTest, chi2_test
from manyiv_sm.inference.specification import VALID_INSTRUMENTS
from manyiv_sm.inference.two_sample import HETEROGENEITY, TwoSampleTests
from manyiv_sm.inference.two_sample_scores import TwoSampleLikelihoodRatio, TwoSampleScore
from manyiv_sm.linalg.moment_variance import whitener
from manyiv_sm.two_sample.fit import TwoSampleFit
from manyiv_sm.two_sample.problem import Samples

_ANDERSON_RUBIN = "two-sample Anderson-Rubin test"


def _tests(fit: TwoSampleFit) -> TwoSampleTests:
    problem, effects = fit.problem, fit.equations.effects
    if not isinstance(problem, Samples):
        return TwoSampleTests(effects, None)
    if fit.sandwiches is None:
        return TwoSampleTests(effects, problem.q)
    if (df := fit.sandwiches.df) < effects.count:
        unit = "clusters" if fit.sandwiches.n_groups else "rows left"
        raise IVError(
            f"Robust tests need more {unit} than instruments in each sample, but there are "
            f"{df + bool(fit.sandwiches.n_groups):,} {unit} and {effects.count:,} instruments. "
            "Use fewer instruments or finer clusters."
        )
    for j in range(len(effects.values)):
        whitener(effects.variance[j, j])
    return TwoSampleTests(effects, problem.q, df)


def only_score(fit: TwoSampleFit) -> bool:
    """Under overdispersion or a robust loss the AR statistic has no known law, but K has."""
    return fit.estimator.overdispersion or fit.estimator.criterion is not SQUARED


def has_tests(fit: TwoSampleFit) -> bool:
    """Overdispersed IVW has no τ² to test with, and selected variants need no such tests."""
    return not fit.selected and (fit.estimator.many_instruments or not fit.estimator.overdispersion)


def _score(fit: TwoSampleFit, method: str) -> TwoSampleScore | None:
    """The test of that name, or None for the AR test."""
    check_choice("method", method, ("ar", "k", "clr"))
    if fit.selected:
        raise IVError(
            "With selected there is no AR, K or CLR test. Such variants are strong: use conf_int."
        )
    if not has_tests(fit):
        raise IVError(
            f"The {method.upper()} test has no form for overdispersed IVW. Use TwoSampleLVR's."
        )
    arguments = fit.equations, fit.estimator.overdispersion, _tests(fit)
    if method == "k" or only_score(fit):
        return TwoSampleScore(*arguments, "two-sample K (score) test")
    if method == "ar":
        return None
    if len(fit.problem.exposures) > 1:
        raise IVError("The CLR test is for one exposure. Use k_test or ar_test.")
    return TwoSampleLikelihoodRatio(*arguments, "two-sample conditional likelihood-ratio test")


def run_test(fit: TwoSampleFit, method: str, value: Any) -> HypothesisTest:
    """Test that the exposures' coefficients, or some of them, have a value."""
    score, hypothesis = _score(fit, method), read_hypothesis(value, fit.problem.exposures)
    return (
        score.test(hypothesis) if score else _tests(fit).anderson_rubin(hypothesis, _ANDERSON_RUBIN)
    )


def conf_set(fit: TwoSampleFit, method: str, alpha: float, param: str | None) -> ConfidenceSet:
    """The values of one coefficient that a test accepts."""
    score, names = _score(fit, method), fit.problem.exposures
    alpha, j = check_level(alpha), position_of(param, names)
    if score is None:
        return ConfidenceSet(
            _tests(fit).anderson_rubin_set(j, alpha), names[j], alpha, _ANDERSON_RUBIN
        )
    near = Axis(fit.beta[j], 2 * math.sqrt(abs(fit.slope_covariance[j, j])), j)
    return ConfidenceSet(score.conf_set(near, alpha), names[j], alpha, score.name)


def heterogeneity(fit: TwoSampleFit) -> HypothesisTest:
    """The least objective with τ² = 0; after selection, the squared standardised residuals."""
    require_overidentified(fit.n_overidentifying)
    if not fit.selected:
        return _tests(fit).heterogeneity(VALID_INSTRUMENTS)
    residuals = replace(fit.equations, loss=SQUARED).solved(overdispersion=False).residuals
    return chi2_test(
        float(residuals @ residuals), fit.n_overidentifying, HETEROGENEITY, VALID_INSTRUMENTS
    )


def refusal(fit: TwoSampleFit) -> str | None:
    """Why the fit's covariance supports no test, if it does not."""
    try:
        _tests(fit)
    except IVError as error:
        return str(error)
    return None


def strength_table(fit: TwoSampleFit) -> pd.DataFrame:
    """Each exposure's F, conditional F and concentration, and with rows its partial R²."""
    problem = fit.problem
    F = conditional = np.full(len(problem.exposures), np.nan)
    if not refusal(fit):
        F, conditional = _tests(fit).strength()
    columns, shrinkage = {"F": F, "conditional_F": conditional}, 1.0
    if isinstance(problem, Samples):
        columns["partial_r2"], shrinkage = problem.partial_r2, max(1 - 2 / problem.q[1], 0)
    columns["concentration"] = problem.effects.count * np.maximum(F * shrinkage - 1, 0)
    return pd.DataFrame(columns, problem.exposures)
