"""One estimator on one problem under one covariance, and the numbers kept from its rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from manyiv_sm._caching import cached_property
from manyiv_sm._errors import IVError
from manyiv_sm._refusals import Refusal, refusal_of
from manyiv_sm.inputs.dataset import Passed
from manyiv_sm.linalg.meat import Dependence
from manyiv_sm.linalg.moment_variance import RobustMoments
from manyiv_sm.linalg.reduction import Reduction
from manyiv_sm.one_sample.covariances.kinds import Covariance
from manyiv_sm.one_sample.methods.estimator import Estimate, Estimator
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.saving.records import record

A = ParamSpec("A")
T = TypeVar("T")

#: Numbers, or the refusal to give them, under the key and the arguments of a `kept` function.
Kept = dict[tuple[Any, ...], Any]
#: A summary's lines and notes, by the level of its sets.
Printout = dict[float, tuple[list[tuple[str, str]], list[str]]]


@record("fit", "problem estimator covariance estimate kept printout passed")
@dataclass(frozen=True, eq=False)
class Fit:
    """All that results know.

    Attributes
    ----------
    kept : dict
        What was computed from the rows, and outlives them.
    printout : dict
        Format 1 saved robust diagnostics as text. Without the rows, that is all there is of
        them. Only its migration fills this field.
    passed : dict
        How the covariance's `groups` and `time` were given.
    """

    problem: Problem
    estimator: Estimator
    covariance: Covariance
    estimate: Estimate
    kept: Kept = field(default_factory=dict)
    printout: Printout = field(default_factory=dict)
    passed: Passed = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        problem: Problem,
        estimator: Estimator,
        covariance: Covariance,
        passed: Passed | None = None,
    ) -> Fit:
        estimate = estimator.estimate(problem, covariance)
        if (matrix := covariance.clipped(problem, estimate.covariance)) is not None:
            estimate = replace(estimate, covariance=matrix, clipped=True)
        return cls(problem, estimator, covariance, estimate, passed=passed or {})

    def without_rows(self) -> Fit:
        problem, covariance = self.problem.without_rows(), self.covariance.without_rows()
        return replace(self, problem=problem, covariance=covariance, kept=dict(self.kept))

    @property
    def reduction(self) -> Reduction:
        return self.problem.reduction

    @property
    def is_jackknife(self) -> bool:
        return self.estimator.leaves_out != "nothing"

    @property
    def leaves_out_groups(self) -> bool:
        return self.estimator.leaves_out == "group"

    @property
    def first_stage(self) -> Reduction:
        """G and H of the instruments that the estimator can use."""
        return (
            self.problem.jackknife_moments.reduction if self.leaves_out_groups else self.reduction
        )

    def dependence(self, purpose: str) -> Dependence:
        """The dependence of the rows, for a statistic that inverts the variance of K₂ moments."""
        dependence = self.covariance.dependence
        dependence.require_clusters(self.reduction.n_instruments, purpose)
        return dependence

    @cached_property
    def null_moments(self) -> RobustMoments:
        """What robust tests rest on. It has K₂² numbers, so it goes when the rows go."""
        dependence = self.dependence("A robust AR or K test")
        return RobustMoments.of(self.problem.projection, dependence)


def kept(
    key: str,
) -> Callable[[Callable[Concatenate[Fit, A], T]], Callable[Concatenate[Fit, A], T]]:
    """Run a function of a fit once, and keep its numbers or its keyed refusal with the fit.

    The key and the arguments, given by position, are part of the saved format.
    """

    def decorate(compute: Callable[Concatenate[Fit, A], T]) -> Callable[Concatenate[Fit, A], T]:
        @wraps(compute)
        def recall(fit: Fit, /, *arguments: A.args, **named: A.kwargs) -> T:
            entry = (key, *arguments)
            if entry not in fit.kept:
                try:
                    fit.kept[entry] = compute(fit, *arguments, **named)
                except IVError as error:
                    if refusal := refusal_of(error):
                        fit.kept[entry] = refusal
                    raise
            if isinstance(found := fit.kept[entry], Refusal):
                raise found.error()
            return found

        return recall

    return decorate


@kept("ssr")
def ssr(fit: Fit) -> float:
    """The weighted sum of squared residuals."""
    return fit.estimator.ssr(fit.problem, fit.estimate)
