"""The unbiased jackknife IV estimator."""

from __future__ import annotations

from manyiv_sm._typing import Array
from manyiv_sm.estimators import jackknife
from manyiv_sm.one_sample.covariances.kinds import Covariance
from manyiv_sm.one_sample.covariances.many_robust import ManyRobust
from manyiv_sm.one_sample.methods.estimator import Estimate, Estimator
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.saving.records import record


@record("ujive")
class Ujive(Estimator):
    """Each row's first stage leaves that row out."""

    name = "UJIVE"
    leaves_out = "row"
    covariances = (ManyRobust,)
    many_instruments = heteroskedasticity = True

    def estimate(self, problem: Problem, covariance: Covariance) -> Estimate:
        return Estimate(*jackknife.ujive(problem.factored, problem.controls))

    def centred(self, problem: Problem) -> tuple[Array, Array] | None:
        return jackknife.centred_ujive(problem.factored) if problem.k_constant else None
