"""LIML and Fuller's estimator with the diagonal of the projection deleted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from manyiv_sm.estimators import jackknife
from manyiv_sm.inference.jackknife import deleted_diagonal_statistic
from manyiv_sm.one_sample.covariances.kinds import Covariance
from manyiv_sm.one_sample.covariances.many_robust import ManyRobust
from manyiv_sm.one_sample.methods.estimator import Estimate, Estimator
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.saving.records import record


@record("hlim")
@dataclass(frozen=True)
class Hlim(Estimator):
    """HLIM, of Hausman, Newey, Woutersen, Chao and Swanson (2012)."""

    name = "HLIM"
    leaves_out = "row"
    covariances = (ManyRobust,)
    many_instruments = heteroskedasticity = True
    many_controls = False
    own_overid = "Chao et al."

    @property
    def _constant(self) -> float:
        return 0.0

    def estimate(self, problem: Problem, covariance: Covariance) -> Estimate:
        return Estimate(*jackknife.hful(problem.factored, problem.controls, self._constant))

    def ssr(self, problem: Problem, estimate: Estimate) -> float:
        """The residuals are not orthogonal to the controls, so G and H do not tell."""
        chunk = problem.blocks.rows.whole("A value for each row")
        residuals = chunk.Y[:, 0] - estimate.fitted_values(problem)
        return float(np.sum((residuals * (1 if chunk.Z.scale is None else chunk.Z.scale)) ** 2))

    def jackknife_overid(self, problem: Problem) -> float:
        projection = problem.factored
        residuals = jackknife.DeletedDiagonalFit.of(projection, self._constant).residuals
        return deleted_diagonal_statistic(projection.rows.whole(""), problem.reduction, residuals)


@record("hful", "constant")
@dataclass(frozen=True)
class Hful(Hlim):
    """Its modification with finite moments."""

    name = "HFUL"
    constant: float = 1.0

    @property
    def _constant(self) -> float:
        return self.constant
