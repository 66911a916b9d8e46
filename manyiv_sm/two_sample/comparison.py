"""Other estimators on the problem of a two-sample fit."""

from __future__ import annotations

import numpy as np
from scipy import special

from manyiv_sm.base.comparison import Entries
from manyiv_sm.estimators import mendelian
from manyiv_sm.inputs.summaries import Summaries
from manyiv_sm.report.progress import progress
from manyiv_sm.two_sample.fit import TwoSampleFit
from manyiv_sm.two_sample.methods.profile import ProfileLvr
from manyiv_sm.two_sample.methods.tsls import WeightedTsls

_EGGER, _MEDIAN = "MR-Egger", "Weighted median"


def _fits(fit: TwoSampleFit) -> dict[str, TwoSampleFit]:
    """Two-sample TSLS and the profile LVR at their defaults, but this fit as it is."""
    plan = {each.name(fit.problem): each for each in (WeightedTsls(), ProfileLvr())}
    found = {name: fit if name == fit.name else fit.rival(each) for name, each in plan.items()}
    return found | {fit.name: fit}


def _has_ratios(fit: TwoSampleFit) -> bool:
    problem, effects = fit.problem, fit.problem.effects
    return (
        isinstance(problem, Summaries)
        and problem.independent
        and effects.n_exposures == 1 < effects.count - 1
    )


def rivals(fit: TwoSampleFit, alpha: float) -> Entries:
    """Those fits, and for three or more variants of one exposure MR-Egger and the median."""
    entries = {
        name: (f.beta, f.slope_covariance, {"cov_type": f.cov_type})
        for name, f in _fits(fit).items()
    }
    if not _has_ratios(fit):
        return entries
    effects, others = fit.problem.effects, {}
    if line := mendelian.egger(effects):
        (intercept, slope), errors, df = line[0], np.sqrt(line[1]), effects.count - 2
        radius = special.stdtrit(df, 1 - alpha / 2) * errors[1]
        more = {"lower": slope - radius, "upper": slope + radius, "cov_type": "multiplicative"}
        more |= {
            "intercept": intercept,
            "intercept_pvalue": 2 * special.stdtr(df, -abs(intercept) / errors[0]),
        }
        others[_EGGER] = line[0][1:], np.diag(line[1]), more
    median = mendelian.WeightedMedian(effects)
    variance = np.array([[median.variance(progress)]])
    return (
        entries
        | others
        | {_MEDIAN: (np.array([median.estimate]), variance, {"cov_type": "bootstrap"})}
    )


def lines(fit: TwoSampleFit, position: int) -> dict[str, tuple[float, float]]:
    """The intercept and the slope of each of those estimators, this fit first."""
    found = {
        name: (0.0, each.beta[position]) for name, each in ({fit.name: fit} | _fits(fit)).items()
    }
    if _has_ratios(fit):
        if line := mendelian.egger(fit.problem.effects):
            found[_EGGER] = line[0][0], line[0][1]
        found[_MEDIAN] = 0.0, mendelian.WeightedMedian(fit.problem.effects).estimate
    return found
