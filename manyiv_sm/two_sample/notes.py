"""All advice on a two-sample fit: one small rule for each key."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyiv_sm._caching import cached_property
from manyiv_sm._errors import listing
from manyiv_sm.base.notes import is_weak
from manyiv_sm.estimators.losses import SQUARED
from manyiv_sm.estimators.mendelian import debiased_products
from manyiv_sm.inference.outcomes import HypothesisTest
from manyiv_sm.inputs.summaries import Summaries
from manyiv_sm.two_sample import procedures
from manyiv_sm.two_sample.fit import TwoSampleFit
from manyiv_sm.two_sample.methods.debiased import DebiasedIvw
from manyiv_sm.two_sample.methods.profile import ProfileLvr


@dataclass(frozen=True, eq=False)
class Evidence:
    """The statistics that a summary shows and its notes weigh, each found once."""

    fit: TwoSampleFit

    @cached_property
    def strength(self) -> pd.DataFrame:
        return procedures.strength_table(self.fit)

    @cached_property
    def heterogeneity(self) -> HypothesisTest | None:
        if self.refusal or not self.fit.n_overidentifying:
            return None
        return procedures.heterogeneity(self.fit)

    @cached_property
    def refusal(self) -> str | None:
        return procedures.refusal(self.fit)

    @property
    def method(self) -> str:
        """The set that a summary shows, and that its notes advise."""
        return "k" if procedures.only_score(self.fit) else "ar"


def _unequal_designs(found: Evidence) -> str | None:
    if (gap := found.fit.design_gap) is None:
        return None
    return (
        f"The two samples' designs differ, and method='{found.fit.estimator.method}' assumes that "
        f"they do not: its estimate is {gap:.2g} standard errors from the profile one, and its "
        "intervals cover too seldom. Use method='profile'."
    )


def _heterogeneity(found: Evidence) -> str | None:
    test = found.heterogeneity
    if test is None or test.pvalue >= 0.01 or found.fit.estimator.overdispersion:
        return None
    note = (
        "The instruments disagree: some are invalid or have direct effects, and these errors are "
        "too small."
    )
    if isinstance(found.fit.problem, Summaries):
        note += " If those effects are balanced, use overdispersion=True."
        if found.fit.problem.independent and found.fit.estimator.criterion is SQUARED:
            note += " Against outliers, give TwoSampleLVR loss='tukey' as well."
    return note


def _weak(found: Evidence) -> str | None:
    if found.fit.selected:
        return None
    conditional, df = found.strength["conditional_F"], found.fit.n_overidentifying + 1
    if not (weak := [name for name, F in conditional.items() if is_weak(df * max(F - 1, 0), df)]):
        return None
    given = ", given the other exposures" if len(conditional) > 1 else ""
    return (
        f"The instruments are weak for {listing(weak)}{given}, so the Wald interval can mislead. "
        f"Report conf_set('{found.method}')"
        + ("." if procedures.has_tests(found.fit) else " of TwoSampleLVR.")
    )


def _tsls_bias(found: Evidence) -> str | None:
    fit = found.fit
    if fit.estimator.many_instruments:
        return None
    lvr = fit.rival(ProfileLvr())
    gap = np.abs((fit.beta - lvr.beta) / np.sqrt(fit.slope_covariance.diagonal())).max()
    if not gap > 0.5:
        return None
    return (
        f"{fit.name} is {gap:.1f} standard errors from LVR. Weak instruments bias it, "
        "towards zero with one exposure. Use TwoSampleLVR."
    )


def _no_error(found: Evidence) -> str | None:
    if not (found.fit.covariance.diagonal() <= 0).any():
        return None
    return f"The instruments are too weak for a standard error. Use conf_set('{found.method}')."


def _no_information(found: Evidence) -> str | None:
    if not isinstance(found.fit.estimator, DebiasedIvw):
        return None
    effects = found.fit.problem.effects
    information = debiased_products(effects).sum(axis=-1)[:, 1:]
    if np.linalg.eigvalsh(information * np.outer(effects.units, effects.units))[0] > 0:
        return None
    return (
        "The variants are too weak for debiased IVW: without their noise, their information is not "
        "positive definite. Use TwoSampleLVR, with conf_set('k')."
    )


def _winners_curse(found: Evidence) -> str | None:
    problem, effects = found.fit.problem, found.fit.problem.effects
    if not isinstance(problem, Summaries) or found.fit.selected or effects.count < 10:
        return None
    least = np.sqrt((effects.values**2 / effects.squared_errors)[1:].max(axis=0).min())
    if not 4.4 <= least <= 6:
        return None
    return (
        f"Every variant has |z| of at least {least:.1f}. If they were chosen by their p-values in "
        "the exposure's own sample, the winner's curse biases this estimate: give "
        "TwoSampleLVR.from_summary that threshold, as in selected=5e-8."
    )


def _ignored_overlap(found: Evidence) -> str | None:
    problem = found.fit.problem
    if not isinstance(problem, Summaries) or problem.outcome_corr is None:
        return None
    if found.fit.estimator.many_instruments:
        return None
    return "The IVW estimate does not correct for the overlap. Use debiased=True, or TwoSampleLVR."


def _few_clusters(found: Evidence) -> str | None:
    counts = found.fit.sandwiches.n_groups if found.fit.sandwiches else ()
    if found.refusal or not counts or min(counts) >= 50:
        return found.refusal
    return f"One sample has only {min(counts)} clusters, so the tests reject somewhat too often."


Rule = Callable[[Evidence], str | None]

#: The notes of a summary, in their order.
RULES: dict[str, Rule] = {
    "unequal-designs": _unequal_designs,
    "heterogeneity": _heterogeneity,
    "weak": _weak,
    "tsls-bias": _tsls_bias,
    "no-information": _no_information,
    "winners-curse": _winners_curse,
    "ignored-overlap": _ignored_overlap,
    "few-clusters": _few_clusters,
}
#: What `fit` warns of.
WARNINGS: dict[str, Rule] = {
    "unequal-designs": _unequal_designs,
    "no-error": _no_error,
    "no-information": _no_information,
}
