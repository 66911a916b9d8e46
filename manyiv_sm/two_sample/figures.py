"""The numbers behind the plots of a two-sample fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from manyiv_sm.estimators import profile
from manyiv_sm.inputs.summaries import Summaries
from manyiv_sm.report import mendelian_plots
from manyiv_sm.two_sample import comparison
from manyiv_sm.two_sample.fit import TwoSampleFit
from manyiv_sm.two_sample.variants import labels_of, one_exposure, ratios

_MOST_NAMED = 10


def _outliers(fit: TwoSampleFit) -> dict[int, str]:
    """The variants with the largest residuals, if beyond Bonferroni's 5% bound, by place."""
    problem = fit.problem
    if not isinstance(problem, Summaries) or not problem.independent:
        return {}
    sizes = np.abs(fit.equations.at(fit.beta, fit.tau2).residuals)
    bound, labels = -special.ndtri(0.025 / len(sizes)), labels_of(problem)
    return {int(j): str(labels[j]) for j in np.argsort(-sizes)[:_MOST_NAMED] if sizes[j] > bound}


def scatter(fit: TwoSampleFit, position: int, ax: Any) -> Any:
    """The effects on the outcome, less the other exposures' part, against those on one exposure."""
    problem, effects, b = fit.problem, fit.problem.effects, profile.vector(fit.beta)
    b[1 + position] = 0
    shown = effects.within(np.column_stack([np.eye(len(b))[1 + position], b]))
    names = problem.exposures[position], problem.outcome
    lines = comparison.lines(fit, position)
    return mendelian_plots.scatter(
        shown.values, np.sqrt(shown.squared_errors), lines, _outliers(fit), names, ax
    )


def funnel(fit: TwoSampleFit, ax: Any) -> Any:
    """Each variant's ratio against its precision."""
    problem = one_exposure(fit, "A funnel plot")
    precisions = np.abs(problem.effects.values[1]) / np.sqrt(problem.effects.variance[0, 0])
    points = np.array([ratios(problem), precisions])
    return mendelian_plots.funnel(
        points, comparison.lines(fit, 0), _outliers(fit), problem.exposures[0], ax
    )


def leave_one_out(fit: TwoSampleFit, table: pd.DataFrame, critical: float, ax: Any) -> Any:
    """The estimate without each variant, beside the fit's interval."""
    radius = critical * np.sqrt(np.abs(fit.slope_covariance[0, 0]))
    return mendelian_plots.leave_one_out(
        table["leave_one_out"], fit.beta[0], radius, fit.problem.exposures[0], ax
    )
