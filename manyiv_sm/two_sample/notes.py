"""All advice on a two-sample fit: one small rule for each key."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from manyiv_sm._errors import listing
from manyiv_sm.base.notes import is_weak
from manyiv_sm.inference.outcomes import HypothesisTest
from manyiv_sm.inputs.summaries import Summaries
from manyiv_sm.two_sample import procedures
from manyiv_sm.two_sample.fit import TwoSampleFit
from manyiv_sm.two_sample.methods.profile import ProfileLvr


@dataclass(frozen=True, eq=False)
class Evidence:
    """The statistics that a summary shows and its notes weigh, each found once."""

    fit: TwoSampleFit

    @cached_property
    def strength(self) -> pd.DataFrame:
        return procedures.strength_table(self.fit.problem)

    @cached_property
    def heterogeneity(self) -> HypothesisTest | None:
        return procedures.heterogeneity(self.fit) if self.fit.n_overidentifying else None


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
    return note


def _weak(found: Evidence) -> str | None:
    conditional, df = found.strength["conditional_F"], found.fit.n_overidentifying + 1
    if not (weak := [name for name, F in conditional.items() if is_weak(df * max(F - 1, 0), df)]):
        return None
    given = ", given the other exposures" if len(conditional) > 1 else ""
    return (
        f"The instruments are weak for {listing(weak)}{given}, so the Wald interval can mislead. "
        "Report conf_set('ar')."
    )


def _tsls_bias(found: Evidence) -> str | None:
    fit = found.fit
    if fit.estimator.many_instruments:
        return None
    lvr = TwoSampleFit.of(fit.problem, ProfileLvr(), None)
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
    return "The instruments are too weak for a standard error. Use conf_set('ar')."


Rule = Callable[[Evidence], str | None]

#: The notes of a summary, in their order.
RULES: dict[str, Rule] = {
    "unequal-designs": _unequal_designs,
    "heterogeneity": _heterogeneity,
    "weak": _weak,
    "tsls-bias": _tsls_bias,
}
#: What `fit` warns of.
WARNINGS: dict[str, Rule] = {"unequal-designs": _unequal_designs, "no-error": _no_error}
