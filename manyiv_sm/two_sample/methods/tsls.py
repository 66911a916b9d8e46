"""Two-sample two-stage least squares, which on summary statistics is IVW."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.estimators import profile, two_sample
from manyiv_sm.inputs.summaries import Summaries
from manyiv_sm.saving.records import record
from manyiv_sm.two_sample.covariances import Variance
from manyiv_sm.two_sample.methods.estimator import Slopes, TwoSampleEstimator
from manyiv_sm.two_sample.problem import Samples, Source


@record("two-sample-tsls", "overdispersion")
class WeightedTsls(TwoSampleEstimator):
    """It weights by the outcome sample's design (Inoue and Solon 2010)."""

    method: ClassVar[str] = "profile"
    cov_types = ("nonrobust", "second-order")
    weighted: ClassVar[bool] = True

    def estimate(self, problem: Source, variance: Variance) -> Slopes:
        effects, individual = problem.effects, isinstance(problem, Samples)
        if variance.second_order and individual:
            raise IVError("'second-order' is for summary statistics. Use cov_type='nonrobust'.")
        beta, W = two_sample.tsls(effects, self.weighted)
        b = profile.vector(beta)
        # IVW's textbook variance counts the outcome's errors only.
        counted = b if variance.second_order or individual else np.eye(len(b))[0]
        if variance.second_order:
            covariance = two_sample.second_order_covariance(effects, W, beta)
        else:
            covariance = two_sample.linear_covariance(effects, W, counted)
        if self.overdispersion:
            residuals = effects.residuals(b)
            Q = residuals @ effects.apply(effects.inverse(effects.variance_of(counted)), residuals)
            covariance = covariance * max(1, Q / (effects.count - effects.n_exposures))
        return Slopes(beta, covariance, W)

    def terms(self, problem: Summaries, beta: Array, tau2: float) -> Array:
        effects = problem.effects
        return effects.values[1:] * effects.residuals(profile.vector(beta)) / effects.variance[0, 0]

    def name(self, problem: Source) -> str:
        return "TSLS" if isinstance(problem, Samples) else "IVW"


@record("published-tsls", "overdispersion")
class PublishedTsls(WeightedTsls):
    """It weights by the exposure sample's design (Kunitomo and Yuasa's 2.13)."""

    method = "published"
    equal_designs = True
    weighted = False

    def label(self, problem: Source) -> str:
        return f"{self.name(problem)}, {self.method}"
