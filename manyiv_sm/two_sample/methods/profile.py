"""The profile least-variance-ratio estimator."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.estimators import profile, two_sample
from manyiv_sm.estimators.equations import Equations
from manyiv_sm.estimators.losses import LOSSES, TUKEY, Loss
from manyiv_sm.inputs.summaries import Summaries
from manyiv_sm.linalg.effects import Effects
from manyiv_sm.linalg.pairing import pair
from manyiv_sm.saving.records import record
from manyiv_sm.two_sample.covariances import Variance
from manyiv_sm.two_sample.methods.estimator import Slopes, TwoSampleEstimator
from manyiv_sm.two_sample.problem import Samples, Source, require_samples, require_variants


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
        if isinstance(problem, Summaries) and problem.selected:
            return _solved(Equations(problem.effects, cut=problem.cut), self.overdispersion)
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

    @property
    def allows_selection(self) -> bool:
        return not self.constant

    def terms(self, problem: Summaries, beta: Array, tau2: float) -> Array:
        terms = Equations(problem.effects, self.criterion, problem.cut).at(beta, tau2).terms
        return terms if tau2 else terms[:-1]

    def weights(self, problem: Summaries, beta: Array, tau2: float) -> Array:
        point = Equations(problem.effects).at(beta, tau2)
        return point.w[0] ** 2 * self.criterion.weight(point.r)

    def name(self, problem: Source) -> str:
        return "LVR"

    def label(self, problem: Source) -> str:
        return f"LVR, {self.method}" + f", f = {self.constant:g}" * bool(self.constant)


@record("robust-lvr", "overdispersion loss")
@dataclass(frozen=True)
class RobustLvr(ProfileLvr):
    """The same with Huber's or Tukey's loss, which limit the pull of outlying variants."""

    loss: str = "tukey"

    def estimate(self, problem: Source, variance: Variance) -> Slopes:
        summaries = require_variants(problem, f"loss='{self.loss}'", " Use loss='l2'.")
        if variance.fourth_moments:
            require_samples(problem, "cov_type='many-nonnormal'")
        return _solved(
            Equations(summaries.effects, self.criterion, summaries.cut), self.overdispersion
        )

    @property
    def criterion(self) -> Loss:
        return LOSSES[self.loss]

    def label(self, problem: Source) -> str:
        return f"LVR, {self.loss.capitalize()} loss"


def _solved(equations: Equations, overdispersion: bool) -> Slopes:
    point = equations.solved(overdispersion)
    if not equations.cut and np.sum(np.abs(point.r) <= TUKEY) < len(point.beta):
        raise IVError("Nearly all variants are outliers under this loss. Use overdispersion=True.")
    covariance, tau2_variance = point.covariance()
    if not point.score @ np.abs(covariance) @ point.score < 1e-6:
        raise IVError(
            "The search for the estimate did not converge, as happens when the variants are very "
            "weak. Use the squared loss without selected, and conf_set('k')."
        )
    return Slopes(point.beta, covariance, tau2=point.tau2, tau2_se=math.sqrt(tau2_variance))


def fourth_moments(samples: Samples, effects: Effects, beta: Array) -> Array:
    """What errors that are not normal add to the score's variance."""
    projections = samples.projections()
    to_effects = [each[:, -effects.count :] for each in pair(*projections)[1]]
    ratios = samples.pairing.ratios
    return two_sample.fourth_moment_term(effects, ratios, beta, projections, to_effects)
