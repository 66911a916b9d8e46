"""Scores and their derivative, as statsmodels' sandwich functions ask a model for them."""

from __future__ import annotations

import dataclasses

from manyiv_sm import _limits
from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.base.model import NO_SCORES
from manyiv_sm.linalg.sparse_tools import densified
from manyiv_sm.one_sample.methods.estimator import Estimator
from manyiv_sm.one_sample.methods.kclass import KClassEstimator
from manyiv_sm.one_sample.problem import Problem


def kclass_design(problem: Problem, estimator: type[Estimator]) -> tuple[Array, Array]:
    """X and its instruments (I − κM)X, weighted and dense.

    statsmodels passes nothing but the parameters, and counts only those in its small-sample
    factor. So κ must follow from the data alone, with no absorbed effects or repeats.
    """
    if (
        not issubclass(estimator, KClassEstimator)
        or dataclasses.fields(estimator)
        or problem.dataset.absorbed
        or problem.dataset.repeated
    ):
        raise IVError(NO_SCORES)
    _limits.DENSE_ENTRIES.check(problem.nobs * len(problem.columns), "statsmodels' sandwich")
    X = densified(problem.regressors("statsmodels' sandwich").select(problem.columns).explicit())
    rows, instruments = problem.projection.rows.whole(""), X.copy()
    places = problem.columns - problem.blocks.split
    kappa = 1 + estimator().shift(problem.reduction)
    instruments[:, places >= 0] -= kappa * rows.residuals[:, 1 + places[places >= 0]]
    return X, instruments
