"""One two-sample estimator on one problem, and the tests that follow from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from manyiv_sm._caching import cached_property
from manyiv_sm._errors import IVError, check_choice
from manyiv_sm._typing import Array
from manyiv_sm.estimators.equations import Equations
from manyiv_sm.estimators.two_sample import robust_covariance, with_controls
from manyiv_sm.inputs.summaries import Summaries
from manyiv_sm.saving.records import record
from manyiv_sm.two_sample.covariances import (
    ROBUST,
    VARIANCES,
    WEIGHTED_DEFAULT,
    Sandwiches,
    read_groups,
)
from manyiv_sm.two_sample.methods.estimator import TwoSampleEstimator
from manyiv_sm.two_sample.problem import Samples, Source, require_samples


@record(
    "two-sample-fit",
    "problem estimator cov_type params covariance tau2 tau2_se design_gap sandwiches",
)
@dataclass(frozen=True, eq=False)
class TwoSampleFit:
    """All that two-sample results know. `params` has the controls, then the exposures."""

    problem: Source
    estimator: TwoSampleEstimator
    cov_type: str
    params: Array
    covariance: Array
    tau2: float
    tau2_se: float
    design_gap: float | None
    sandwiches: Sandwiches | None = None

    @classmethod
    def of(
        cls,
        problem: Source,
        estimator: TwoSampleEstimator,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> TwoSampleFit:
        """Check the options, and estimate."""
        weighted = isinstance(problem, Samples) and problem.weighted
        cov_type = cov_type or (WEIGHTED_DEFAULT if weighted else estimator.cov_types[0])
        check_choice("cov_type", cov_type, (*estimator.cov_types, *ROBUST))
        variance, groups = VARIANCES[cov_type], read_groups(cov_type, cov_kwds)
        if estimator.overdispersion and isinstance(problem, Samples):
            raise IVError("overdispersion applies to summary statistics only.")
        if estimator.overdispersion and problem.effects.count <= problem.effects.n_exposures:
            raise IVError("overdispersion needs more variants than exposures.")
        if estimator.equal_designs:
            require_samples(problem, f"method='{estimator.method}'")
            if weighted or variance.robust:
                raise IVError("Weights and robust covariances need method='profile'.")
        if isinstance(problem, Summaries) and problem.selected and not estimator.allows_selection:
            raise IVError("selected is for TwoSampleLVR, and with no constant.")
        sandwiches = None
        if variance.robust:
            samples = require_samples(problem, f"cov_type='{cov_type}'")
            sandwiches = Sandwiches.of(samples, variance, groups)
        return cls.under(problem, estimator, cov_type, sandwiches)

    @classmethod
    def under(
        cls,
        problem: Source,
        estimator: TwoSampleEstimator,
        cov_type: str,
        sandwiches: Sandwiches | None,
    ) -> TwoSampleFit:
        """Estimate, with the covariance known."""
        found = estimator.estimate(problem, VARIANCES[cov_type])
        params, covariance = found.beta, found.covariance
        if isinstance(problem, Samples):
            pairing = problem.pairing if estimator.equal_designs else problem.pairing.centred()
            params, covariance = with_controls(pairing, params, covariance, found.influence)
            if sandwiches is not None:
                both = sandwiches.first, sandwiches.second
                covariance = robust_covariance(pairing, found.beta, found.influence, *both)
        more = found.tau2, found.tau2_se, found.design_gap, sandwiches
        return cls(problem, estimator, cov_type, params, covariance, *more)

    def rival(self, estimator: TwoSampleEstimator) -> TwoSampleFit:
        """Another estimator, at its default covariance unless this one is robust."""
        cov_type = estimator.cov_types[0] if self.sandwiches is None else self.cov_type
        return self.under(self.problem, estimator, cov_type, self.sandwiches)

    @property
    def selected(self) -> bool:
        return isinstance(self.problem, Summaries) and self.problem.selected is not None

    @cached_property
    def equations(self) -> Equations:
        """The score under the fit's loss and selection, with the variances that tests use."""
        problem, effects = self.problem, self.problem.effects
        if self.sandwiches is not None:
            effects = self.sandwiches.effects(effects)
        cut = problem.cut if isinstance(problem, Summaries) else 0.0
        return Equations(effects, self.estimator.criterion, cut)

    @property
    def name(self) -> str:
        return self.estimator.name(self.problem)

    @property
    def n_overidentifying(self) -> int:
        return self.problem.effects.count - len(self.problem.exposures)

    @property
    def beta(self) -> Array:
        return self.params[-len(self.problem.exposures) :]

    @property
    def slope_covariance(self) -> Array:
        return self.covariance[-len(self.beta) :, -len(self.beta) :]
