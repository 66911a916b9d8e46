"""The estimators that weight the moments by their estimated variance."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from manyiv_sm._errors import IVError
from manyiv_sm._refusals import refusal_of
from manyiv_sm.estimators.cue import cue
from manyiv_sm.estimators.gmm import two_step
from manyiv_sm.linalg.meat import Dependence
from manyiv_sm.linalg.moment_variance import INDEFINITE, SINGULAR
from manyiv_sm.linalg.reduction import form, inverse
from manyiv_sm.one_sample.covariances.cluster import Cluster
from manyiv_sm.one_sample.covariances.hac import KernelSandwich
from manyiv_sm.one_sample.covariances.hc import HC0, HC1
from manyiv_sm.one_sample.covariances.homoskedastic import Classical
from manyiv_sm.one_sample.covariances.kinds import FEW, Covariance
from manyiv_sm.one_sample.methods.estimator import Estimate, Estimator
from manyiv_sm.one_sample.methods.kclass import Tsls
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.saving.records import record

_WEIGHTS = (HC0, HC1, Cluster, KernelSandwich)
_WHY_NO_WEIGHT = {
    SINGULAR: "is singular, as when an instrument varies in one row or cluster only. Use fewer "
    "instruments",
    INDEFINITE: "has a negative eigenvalue. Cluster one way, use the Bartlett kernel",
}


@contextmanager
def _weighting(name: str, problem: Problem, covariance: Covariance) -> Iterator[Dependence]:
    """The dependence that gives the weight, with the refusals worded for an estimator."""
    covariance.dependence.require_clusters(problem.reduction.n_instruments, name)
    try:
        yield covariance.dependence
    except IVError as error:
        if (refusal := refusal_of(error)) is None or refusal not in _WHY_NO_WEIGHT:
            raise
        raise IVError(
            f"{name} has no weight matrix, for the variance of the moments is not positive "
            f"definite: it {_WHY_NO_WEIGHT[refusal]}, or fit LIML."
        ) from None


@record("gmm")
class TwoStep(Estimator):
    """The weight comes from the TSLS residuals."""

    name = "GMM"
    covariances = (*_WEIGHTS, Classical)
    estimated_weight = True

    def estimate(self, problem: Problem, covariance: Covariance) -> Estimate:
        if covariance.homoskedastic:
            return replace(Tsls().estimate(problem, covariance), shift=math.nan)
        with _weighting(self.name, problem, covariance) as dependence:
            return Estimate(*two_step(problem.projection, problem.controls, dependence))

    def ssr(self, problem: Problem, estimate: Estimate) -> float:
        """γ is not the OLS of Yb, and its distance from that adds to the squares."""
        controls, b = problem.controls, problem.reduction.vector(estimate.beta)
        departure = (estimate.gamma - controls.coefficients @ b)[controls.reported]
        return super().ssr(problem, estimate) + float(form(inverse(controls.inverse), departure))


@record("cue", "many")
@dataclass(frozen=True)
class ContinuouslyUpdated(Estimator):
    """The weight moves with the coefficients."""

    name = "CUE"
    covariances = _WEIGHTS
    estimated_weight = many_instruments = heteroskedasticity = True
    many: bool = True

    def estimate(self, problem: Problem, covariance: Covariance) -> Estimate:
        controls = problem.controls
        with _weighting(self.name, problem, covariance) as dependence:
            beta, full, least = cue(problem.projection, controls, dependence, self.many)
        gamma = controls.coefficients @ problem.reduction.vector(beta)
        return Estimate(beta, gamma, full, objective=least)

    def allows_for_many(self, covariance: Covariance) -> bool:
        return self.many and covariance.independent_rows

    def remark(self, covariance: Covariance) -> str:
        many = "They allow for many instruments, if those are few beside the rows or clusters."
        return covariance.remark.replace(FEW, many) if self.many else covariance.remark
