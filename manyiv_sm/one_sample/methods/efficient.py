"""LIML improved by the errors' third and fourth moments."""

from __future__ import annotations

from manyiv_sm.estimators import kclass
from manyiv_sm.one_sample.covariances.homoskedastic import ManyNonnormal
from manyiv_sm.one_sample.covariances.kinds import Covariance
from manyiv_sm.one_sample.methods.estimator import Estimate, Estimator
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.saving.records import record


@record("efficient")
class Efficient(Estimator):
    """The estimator that attains Theorem 5 of Anderson, Kunitomo and Matsushita (2007)."""

    name = "Efficient LIML"
    covariances = (ManyNonnormal,)
    many_instruments = True

    def estimate(self, problem: Problem, covariance: Covariance) -> Estimate:
        reduction, controls = problem.reduction, problem.controls
        sigma2, _ = reduction.error_moments(reduction.vector(kclass.liml(reduction)))
        beta, slope_covariance = kclass.efficient_liml(reduction, problem.liml_moments)
        return Estimate(
            beta,
            controls.coefficients @ reduction.vector(beta),
            controls.homoskedastic(sigma2, slope_covariance),
            float(reduction.smallest_root),
        )
