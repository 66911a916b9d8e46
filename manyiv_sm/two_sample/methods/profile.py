"""The profile least-variance-ratio estimator."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from manyiv_sm._typing import Array
from manyiv_sm.estimators import profile, two_sample
from manyiv_sm.linalg.effects import Effects
from manyiv_sm.linalg.pairing import pair
from manyiv_sm.saving.records import record
from manyiv_sm.two_sample.covariances import Variance
from manyiv_sm.two_sample.methods.estimator import Slopes, TwoSampleEstimator
from manyiv_sm.two_sample.problem import Samples, Source, require_samples


@record("profile-lvr", "overdispersion constant")
@dataclass(frozen=True)
class ProfileLvr(TwoSampleEstimator):
    """It weights each sample by its own design. `constant` is the f of the paper's (4.1)."""

    method: ClassVar[str] = "profile"
    cov_types = ("many", "many-nonnormal")
    many_instruments = True

    constant: float = 0.0

    def estimate(self, problem: Source, variance: Variance) -> Slopes:
        if variance.fourth_moments:
            require_samples(problem, "cov_type='many-nonnormal'")
        effects = problem.effects
        if self.overdispersion:
            beta, dispersion = profile.overdispersed(effects)
            effects = effects.overdispersed(dispersion.tau2)
        else:
            beta = profile.coefficients(profile.minimizer(effects))
            dispersion = profile.Overdispersion(0.0, math.nan, np.zeros((len(beta),) * 2))
        if self.constant:
            beta = profile.with_constant(effects, beta, self.constant)
        extra = dispersion.extra
        if isinstance(problem, Samples):
            extra = profile.estimated_variance_term(effects, beta, *problem.q)
            if variance.fourth_moments:
                extra += fourth_moments(problem, effects, beta)
        at = profile.Expansion(effects, profile.vector(beta))
        covariance = profile.covariance(at, extra)
        return Slopes(beta, covariance, at.influence, dispersion.tau2, dispersion.error)

    def name(self, problem: Source) -> str:
        return "LVR"

    def label(self, problem: Source) -> str:
        return f"LVR, {self.method}" + f", f = {self.constant:g}" * bool(self.constant)


def fourth_moments(samples: Samples, effects: Effects, beta: Array) -> Array:
    """What errors that are not normal add to the score's variance."""
    projections = samples.projections()
    _, to_effects = pair(*projections)
    ratios = samples.pairing.ratios
    return two_sample.fourth_moment_term(effects, ratios, beta, projections, to_effects)
