"""Functions of a two-sample fit: its tests, its strength and its rivals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, check_level
from manyiv_sm.base.arguments import position_of, read_hypothesis
from manyiv_sm.base.checks import require_overidentified
from manyiv_sm.base.comparison import Entries
from manyiv_sm.inference.outcomes import ConfidenceSet, HypothesisTest
from manyiv_sm.inference.specification import VALID_INSTRUMENTS
from manyiv_sm.inference.two_sample import TwoSampleTests
from manyiv_sm.two_sample.fit import TwoSampleFit
from manyiv_sm.two_sample.methods.profile import ProfileLvr
from manyiv_sm.two_sample.methods.tsls import WeightedTsls
from manyiv_sm.two_sample.problem import Samples, Source


def _tests(problem: Source, tau2: float = 0.0) -> TwoSampleTests:
    effects = problem.effects.overdispersed(tau2) if tau2 else problem.effects
    return TwoSampleTests(effects, problem.q if isinstance(problem, Samples) else None)


def has_anderson_rubin(fit: TwoSampleFit) -> bool:
    """Under overdispersion the test needs an estimate of τ²."""
    return fit.estimator.many_instruments or not fit.estimator.overdispersion


def _anderson_rubin(fit: TwoSampleFit) -> tuple[TwoSampleTests, str]:
    if not has_anderson_rubin(fit):
        raise IVError("The AR test has no form for overdispersed IVW. Use TwoSampleLVR's.")
    held = " (overdispersion held at its estimate)" * fit.estimator.overdispersion
    return _tests(fit.problem, fit.tau2), f"two-sample Anderson-Rubin test{held}"


def ar_test(fit: TwoSampleFit, value: Any) -> HypothesisTest:
    """The objective at the null over K."""
    tests, name = _anderson_rubin(fit)
    return tests.anderson_rubin(read_hypothesis(value, fit.problem.exposures), name)


def ar_set(fit: TwoSampleFit, alpha: float, param: str | None) -> ConfidenceSet:
    """The values of one coefficient that it accepts."""
    (tests, name), names = _anderson_rubin(fit), fit.problem.exposures
    alpha, j = check_level(alpha), position_of(param, names)
    return ConfidenceSet(tests.anderson_rubin_set(j, alpha), names[j], alpha, name)


def heterogeneity(fit: TwoSampleFit) -> HypothesisTest:
    """The least objective, with τ² = 0."""
    require_overidentified(fit.n_overidentifying)
    return _tests(fit.problem).heterogeneity(VALID_INSTRUMENTS)


def strength_table(problem: Source) -> pd.DataFrame:
    """Each exposure's F, conditional F and concentration, and with rows its partial R²."""
    F, conditional = _tests(problem).strength()
    columns, shrinkage = {"F": F, "conditional_F": conditional}, 1.0
    if isinstance(problem, Samples):
        columns["partial_r2"], shrinkage = problem.partial_r2, max(1 - 2 / problem.q[1], 0)
    columns["concentration"] = problem.effects.count * np.maximum(F * shrinkage - 1, 0)
    return pd.DataFrame(columns, problem.exposures)


def rivals(fit: TwoSampleFit) -> Entries:
    """Two-sample TSLS and the profile LVR at their defaults, but this fit as it is."""
    fits = (
        fit if each.name(fit.problem) == fit.name else TwoSampleFit.of(fit.problem, each, None)
        for each in (WeightedTsls(), ProfileLvr())
    )
    return {f.name: (f.beta, f.slope_covariance, {"cov_type": f.cov_type}) for f in fits}
