"""IVW with the noise of the exposures' effects taken out."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from manyiv_sm._typing import Array
from manyiv_sm.estimators import mendelian, profile
from manyiv_sm.inputs.summaries import Summaries
from manyiv_sm.saving.records import record
from manyiv_sm.two_sample.covariances import Variance
from manyiv_sm.two_sample.methods.estimator import Slopes, TwoSampleEstimator
from manyiv_sm.two_sample.problem import Source, require_variants


@record("debiased-ivw", "overdispersion")
class DebiasedIvw(TwoSampleEstimator):
    """The estimator of Ye, Shao and Kang (2021), which withstands many weak variants."""

    method: ClassVar[str] = "profile"
    cov_types = ("many",)
    many_instruments = True

    def estimate(self, problem: Source, variance: Variance) -> Slopes:
        effects = require_variants(problem, "debiased", " Use TwoSampleLVR.").effects
        beta, covariance, tau2 = mendelian.debiased_ivw(effects, self.overdispersion)
        return Slopes(beta, covariance, tau2=tau2)

    def terms(self, problem: Summaries, beta: Array, tau2: float) -> Array:
        products = mendelian.debiased_products(problem.effects)
        return np.einsum("abk,b->ak", products, profile.vector(beta))

    def name(self, problem: Source) -> str:
        return "Debiased IVW"
