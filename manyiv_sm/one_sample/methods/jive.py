"""The cluster jackknife estimators."""

from __future__ import annotations

from dataclasses import dataclass

from manyiv_sm.estimators.cluster_jackknife import (
    JackknifeSlopes,
    jackknife_controls,
    jackknife_slopes,
)
from manyiv_sm.one_sample.covariances.group_jackknife import GroupJackknife
from manyiv_sm.one_sample.covariances.kinds import Covariance
from manyiv_sm.one_sample.methods.estimator import Estimate, Estimator
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.saving.records import record


@record("jive")
@dataclass(frozen=True)
class Jive(Estimator):
    """Each cluster's first stage leaves that cluster out."""

    name = "JIVE"
    leaves_out = "group"
    covariances = (GroupJackknife,)
    many_instruments = heteroskedasticity = True

    def slopes(self, problem: Problem) -> JackknifeSlopes:
        return jackknife_slopes(problem.jackknife_moments)

    def estimate(self, problem: Problem, covariance: Covariance) -> Estimate:
        slopes, A = self.slopes(problem), problem.jackknife_matrix
        gamma, joint = jackknife_controls(
            A, problem.factored, problem.controls, slopes, problem.groups
        )
        return Estimate(slopes.beta, gamma, joint)


@record("jackknife-fuller", "constant")
@dataclass(frozen=True)
class FullerJive(Jive):
    """Fuller's modification, which assumes that the effect is the same for all."""

    name = "Jackknife Fuller"
    constant: float = 1.0

    def slopes(self, problem: Problem) -> JackknifeSlopes:
        return jackknife_slopes(problem.jackknife_moments, self.constant)
