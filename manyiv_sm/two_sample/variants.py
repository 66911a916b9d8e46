"""What each variant contributes to a fit on summary statistics."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from manyiv_sm._errors import AbsentError, IVError
from manyiv_sm._typing import Array
from manyiv_sm.inputs.summaries import Summaries
from manyiv_sm.report.progress import progress
from manyiv_sm.two_sample.fit import TwoSampleFit

#: With more variants than this, none moves the fit beyond one Newton step.
_MOST_REFITS = 200


def labels_of(problem: Summaries) -> pd.Index:
    """The variants' names, or their places among those in use if the names were not saved."""
    return pd.RangeIndex(problem.effects.count) if problem.variants is None else problem.variants


def one_exposure(fit: TwoSampleFit, subject: str) -> Summaries:
    """The summaries of a fit, if each variant has a ratio of its own."""
    problem = fit.problem
    if not isinstance(problem, Summaries) or not problem.independent or len(problem.exposures) > 1:
        raise AbsentError(
            f"{subject} needs summary statistics of one exposure, with no ld. plot_effects() shows "
            "the instruments of any fit."
        )
    return problem


def ratios(problem: Summaries) -> Array:
    """Each variant's own estimate Γ/γ, or NaN if it has no effect on the exposure."""
    outcome, exposure = problem.effects.values
    return outcome / np.where(exposure, exposure, np.nan)


def variant_table(fit: TwoSampleFit) -> pd.DataFrame:
    """Each variant's ratio, residual and share of the weight, and the estimate without it."""
    problem = one_exposure(fit, "variants")
    weights = fit.estimator.weights(problem, fit.beta, fit.tau2)
    without = _refits if len(weights) <= _MOST_REFITS else _newton_steps
    columns = {
        "ratio": ratios(problem),
        "residual": fit.equations.at(fit.beta, fit.tau2).residuals,
        "weight": weights / weights.sum(),
        "leave_one_out": without(fit, problem),
    }
    return pd.DataFrame(columns, labels_of(problem))


def _refits(fit: TwoSampleFit, problem: Summaries) -> Array:
    """NaN where the other variants give no fit."""
    places = np.arange(problem.effects.count)
    estimates = np.full(len(places), np.nan)
    for j in progress(range(len(places)), "Leave one out"):
        others = problem.effects.take(places != j)
        if others.values[1].any():
            with suppress(IVError):
                refit = TwoSampleFit.of(
                    replace(problem, effects=others), fit.estimator, fit.cov_type
                )
                estimates[j] = refit.beta[0]
    return estimates


def _newton_steps(fit: TwoSampleFit, problem: Summaries) -> Array:
    """One step in β and τ² together. It is exact for the estimators that are linear."""
    terms = fit.estimator.terms(problem, fit.beta, fit.tau2)
    nudges = 1e-6 * np.diag([problem.effects.units[0], fit.tau2])[: len(terms)]
    slopes = np.array(
        [(fit.estimator.terms(problem, fit.beta + h[0], fit.tau2 + h[1]) - terms) for h in nudges]
    ).T
    steps = np.linalg.solve(slopes.sum(axis=0) - slopes, terms.T[..., None])
    return fit.beta[0] + steps[:, 0, 0] * nudges[0, 0]
