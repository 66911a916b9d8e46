"""All advice on a two-sample fit: one small rule for each key."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyiv_sm._caching import cached_property
from manyiv_sm._errors import listing
from manyiv_sm.base.notes import is_weak, literal, run
from manyiv_sm.estimators.losses import SQUARED
from manyiv_sm.estimators.mendelian import debiased_products
from manyiv_sm.inference.outcomes import HypothesisTest
from manyiv_sm.inputs.summaries import Summaries
from manyiv_sm.two_sample import procedures
from manyiv_sm.two_sample.fit import TwoSampleFit
from manyiv_sm.two_sample.methods.debiased import DebiasedIvw
from manyiv_sm.two_sample.methods.profile import ProfileLvr, RobustLvr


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

    def conf_set(self, exposure: str) -> str:
        """The call that gives that set, if the fit has one."""
        param = f"param={literal(exposure)}" * (len(self.fit.problem.exposures) > 1)
        available = procedures.has_tests(self.fit) and not self.refusal
        return f"results.conf_set({param})" if available else ""


def _unequal_designs(found: Evidence) -> str | None:
    if (gap := found.fit.design_gap) is None:
        return None
    return (
        f"The two samples' designs differ, and method='{found.fit.estimator.method}' assumes that "
        f"they do not: its estimate is {gap:.2g} standard errors from the profile one, and its "
        "intervals cover too seldom."
    ) + run("Use the profile method", 'results.model.fit(method="profile")')


def _heterogeneity(found: Evidence) -> str | None:
    test = found.heterogeneity
    if test is None or test.pvalue >= 0.01 or found.fit.estimator.overdispersion:
        return None
    figure = "p < 0.001" if test.pvalue < 0.001 else f"p = {test.pvalue:.3f}"
    note = (
        f"The instruments disagree ({figure}): some are invalid or have direct effects, and these "
        "errors are too small."
    )
    problem, estimator = found.fit.problem, found.fit.estimator
    if not isinstance(problem, Summaries):
        return note
    options = ["overdispersion=True", *["debiased=True"] * isinstance(estimator, DebiasedIvw)]
    if problem.independent and estimator.criterion is SQUARED:
        note += " Against outliers, give TwoSampleLVR loss='tukey'."
    elif isinstance(estimator, RobustLvr) and not _weak(found):
        options.append(f"loss={literal(estimator.loss)}")
    return note + run(
        "If the direct effects are balanced", f"results.model.fit({', '.join(options)})"
    )


def _weak(found: Evidence) -> str | None:
    if found.fit.selected:
        return None
    conditional, df = found.strength["conditional_F"], found.fit.n_overidentifying + 1
    if not (weak := [name for name, F in conditional.items() if is_weak(df * max(F - 1, 0), df)]):
        return None
    given = ", given the other exposures" if len(conditional) > 1 else ""
    note = (
        f"The instruments are weak for {listing(weak)}{given} (F {conditional.min():.4g}), so the "
        "t-test and its interval can mislead."
    )
    instead = run("Report a set that holds at any strength", found.conf_set(conditional.idxmin()))
    return note + (instead or " Report the conf_set() of TwoSampleLVR.")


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
        "towards zero with one exposure."
    ) + run("Use TwoSampleLVR, which stands beside it in", "results.compare()")


def _no_error(found: Evidence) -> str | None:
    if not (found.fit.covariance.diagonal() <= 0).any():
        return None
    instead = run("Report a set", found.conf_set(found.fit.problem.exposures[0]))
    return "The instruments are too weak for a standard error." + instead


def _no_information(found: Evidence) -> str | None:
    if not isinstance(found.fit.estimator, DebiasedIvw):
        return None
    effects = found.fit.problem.effects
    information = debiased_products(effects).sum(axis=-1)[:, 1:]
    if np.linalg.eigvalsh(information * np.outer(effects.units, effects.units))[0] > 0:
        return None
    return (
        "The variants are too weak for debiased IVW: without their noise, their information is not "
        "positive definite."
    ) + run("Use TwoSampleLVR, which stands beside it in", "results.compare()")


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
    note = "The IVW estimate does not correct for the overlap, as debiased=True does."
    return note + run("Or use TwoSampleLVR, which stands beside it in", "results.compare()")


def _few_clusters(found: Evidence) -> str | None:
    counts = found.fit.sandwiches.n_groups if found.fit.sandwiches else ()
    if found.refusal or not counts or min(counts) >= 50:
        return found.refusal
    return f"One sample has only {min(counts)} clusters, so the tests reject somewhat too often."


Rule = Callable[[Evidence], str | None]

#: The notes of a summary, in their order.
RULES: dict[str, Rule] = {
    "unequal-designs": _unequal_designs,
    "overidentification": _heterogeneity,
    "weak": _weak,
    "many-instruments": _tsls_bias,
    "no-error": _no_error,
    "no-information": _no_information,
    "winners-curse": _winners_curse,
    "overlap": _ignored_overlap,
    "few-clusters": _few_clusters,
}
#: What `fit` warns of.
WARNINGS: dict[str, Rule] = {
    "unequal-designs": _unequal_designs,
    "no-error": _no_error,
    "no-information": _no_information,
}
