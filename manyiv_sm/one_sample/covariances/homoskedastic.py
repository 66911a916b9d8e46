"""Covariances under a constant error variance: the textbook one, and those for many instruments."""

from __future__ import annotations

from manyiv_sm._typing import Array, Batch
from manyiv_sm.estimators import kclass
from manyiv_sm.linalg.moments import Moments, moments_at
from manyiv_sm.one_sample.covariances.kinds import Covariance, Solution
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.saving.records import record


class Homoskedastic(Covariance):
    """A covariance that follows from G and H, and perhaps the errors' moments."""

    homoskedastic = True
    default_set = "clr"
    default_tests = ("ar", "k", "clr")

    def of_slopes(self, problem: Problem, solution: Solution) -> tuple[float, Array]:
        """σ² and the covariance of β."""
        raise NotImplementedError

    def of_kclass(self, problem: Problem, solution: Solution) -> Array:
        return problem.controls.homoskedastic(*self.of_slopes(problem, solution))

    def counterpart(self, many_instruments: bool) -> Covariance:
        return Many() if many_instruments else Classical()

    @property
    def for_liml(self) -> ManyInstruments:
        """The covariance on which LIML's many-instrument tests rest."""
        return Many()


@record("nonrobust")
class Classical(Homoskedastic):
    """s²[X′(I − κM)X]⁻¹."""

    name = "nonrobust"
    description = "Standard errors assume a constant error variance and few, strong instruments."
    default_overid = "sargan"

    def of_slopes(self, problem: Problem, solution: Solution) -> tuple[float, Array]:
        reduction, beta = problem.reduction, solution.beta
        sigma2 = kclass.residual_squares(reduction, beta) / reduction.df_resid
        return sigma2, kclass.classical_covariance(reduction, solution.shift, beta)


class ManyInstruments(Homoskedastic):
    """Q⁻¹(σ²Q + τD + extra)Q⁻¹, of Anderson, Kunitomo and Matsushita (2007)."""

    many_instruments = True
    default_overid = "many"

    def extra(self, problem: Problem, solution: Solution) -> Batch:
        """What errors that are not normal add."""
        return 0.0

    def of_slopes(self, problem: Problem, solution: Solution) -> tuple[float, Array]:
        reduction, beta = problem.reduction, solution.beta
        covariance = kclass.many_covariance(
            reduction,
            solution.shift,
            beta,
            bias_adjusted=solution.rule.bias_adjusted,
            extra=self.extra(problem, solution),
        )
        return reduction.error_moments(reduction.vector(beta))[0], covariance

    @property
    def for_liml(self) -> ManyInstruments:
        return self


def _moments(problem: Problem, solution: Solution) -> Moments:
    if solution.shift == problem.reduction.smallest_root:
        return problem.liml_moments
    return moments_at(problem.projection, solution.beta)


@record("many")
class Many(ManyInstruments):
    """Their (3.8)."""

    name = "many"
    description = (
        "Standard errors allow for many instruments and controls. They assume a constant "
        "error variance, and normal errors or even leverages."
    )


@record("many-elliptical")
class ManyElliptical(ManyInstruments):
    """Their (3.6)."""

    name = "many-elliptical"
    description = (
        "Standard errors allow for many instruments and controls, and for symmetric heavy tails. "
        "They assume a constant error variance."
    )

    def extra(self, problem: Problem, solution: Solution) -> Batch:
        return kclass.elliptical_term(problem.reduction, solution.beta, _moments(problem, solution))


@record("many-nonnormal")
class ManyNonnormal(ManyInstruments):
    """Their (3.5)."""

    name = "many-nonnormal"
    description = (
        "Standard errors allow for many instruments and controls, and for non-normal errors. "
        "They assume a constant error variance."
    )

    def extra(self, problem: Problem, solution: Solution) -> Batch:
        return kclass.nonnormal_term(problem.reduction, solution.beta, _moments(problem, solution))
