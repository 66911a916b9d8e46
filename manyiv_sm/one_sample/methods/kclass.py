"""The k-class estimators, each a rule for κ − 1."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Batch
from manyiv_sm.estimators import kclass
from manyiv_sm.inference.specification import first_stage_spectrum
from manyiv_sm.linalg.reduction import Reduction
from manyiv_sm.one_sample.covariances.homoskedastic import Classical, Homoskedastic, Many
from manyiv_sm.one_sample.covariances.kinds import Covariance, Sandwich, Solution
from manyiv_sm.one_sample.methods.estimator import Estimate, Estimator
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.saving.records import record


class KClassEstimator(Estimator):
    """[X′(I − κM)X]⁻¹X′(I − κM)y."""

    covariances: ClassVar[tuple[type[Covariance], ...]] = (Classical, Sandwich)
    bias_adjusted: ClassVar[bool] = False

    def shift(self, reduction: Reduction) -> Batch:
        """κ − 1, of one sample or of a stack of resamples."""
        raise NotImplementedError

    def check(self, reduction: Reduction) -> None:
        """Refuse a sample on which the estimator is undefined."""

    def solve(self, reduction: Reduction) -> Solution:
        self.check(reduction)
        shift = float(self.shift(reduction))
        return Solution(self, shift, kclass.coefficients(reduction, shift))

    def estimate(self, problem: Problem, covariance: Covariance) -> Estimate:
        solution = self.solve(problem.reduction)
        gamma = problem.controls.coefficients @ problem.reduction.vector(solution.beta)
        full = covariance.of_kclass(problem, solution)
        return Estimate(solution.beta, gamma, full, solution.shift)


class Ols(KClassEstimator):
    """κ = 0."""

    name = "OLS"

    def shift(self, reduction: Reduction) -> Batch:
        return kclass.OLS_SHIFT


@record("tsls")
class Tsls(KClassEstimator):
    """κ = 1."""

    name = "TSLS"

    def shift(self, reduction: Reduction) -> Batch:
        return kclass.TSLS_SHIFT


@record("given-kappa", "kappa")
@dataclass(frozen=True)
class GivenKappa(KClassEstimator):
    """The user's κ."""

    name = "k-class"
    kappa: float

    def shift(self, reduction: Reduction) -> Batch:
        return self.kappa - 1

    def check(self, reduction: Reduction) -> None:
        most = 1 + first_stage_spectrum(reduction)[0][0]
        if self.kappa >= most:
            raise IVError(
                f"kappa must be below {most:.8g} on these data, where X'(I - kappa M)X stops being "
                f"positive definite; it is {self.kappa:g}."
            )


@record("liml")
class Liml(KClassEstimator):
    """κ = 1 + ν, with ν the least variance ratio."""

    name = "LIML"
    covariances: ClassVar[tuple[type[Covariance], ...]] = (Many, Homoskedastic, Sandwich)
    many_instruments = True

    def shift(self, reduction: Reduction) -> Batch:
        return reduction.smallest_root


@record("fuller", "constant")
@dataclass(frozen=True)
class FullerLiml(Liml):
    """κ = 1 + ν − constant/q."""

    name = "Fuller"
    constant: float = 1.0

    def shift(self, reduction: Reduction) -> Batch:
        return kclass.fuller_shift(reduction, self.constant)


@record("bias-adjusted")
class BiasAdjusted(KClassEstimator):
    """κ = 1 + K₂/q."""

    name = "Bias-adjusted TSLS"
    covariances = (Many, Classical, Sandwich)
    many_instruments = True
    bias_adjusted = True

    def shift(self, reduction: Reduction) -> Batch:
        return kclass.bias_adjusted_shift(reduction)

    def check(self, reduction: Reduction) -> None:
        shift = self.shift(reduction)
        if np.isclose(first_stage_spectrum(reduction)[0], shift, rtol=1e-12, atol=0).any():
            raise IVError("Bias-adjusted TSLS is undefined at a first-stage F of exactly 1.")
