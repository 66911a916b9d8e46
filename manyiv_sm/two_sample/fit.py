"""One two-sample estimator on one problem, and the tests that follow from it."""

from __future__ import annotations

from dataclasses import dataclass

from manyiv_sm._errors import IVError, check_choice
from manyiv_sm._typing import Array
from manyiv_sm.estimators.two_sample import with_controls
from manyiv_sm.saving.records import record
from manyiv_sm.two_sample.covariances import VARIANCES
from manyiv_sm.two_sample.methods.estimator import TwoSampleEstimator
from manyiv_sm.two_sample.problem import Samples, Source, require_samples


@record("two-sample-fit", "problem estimator cov_type params covariance tau2 tau2_se design_gap")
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

    @classmethod
    def of(
        cls, problem: Source, estimator: TwoSampleEstimator, cov_type: str | None
    ) -> TwoSampleFit:
        cov_type = cov_type or estimator.cov_types[0]
        check_choice("cov_type", cov_type, estimator.cov_types)
        if estimator.overdispersion and isinstance(problem, Samples):
            raise IVError("overdispersion applies to summary statistics only.")
        if estimator.overdispersion and problem.effects.count <= problem.effects.n_exposures:
            raise IVError("overdispersion needs more variants than exposures.")
        if estimator.needs_rows:
            require_samples(problem, f"method='{estimator.method}'")
        found = estimator.estimate(problem, VARIANCES[cov_type])
        params, covariance = found.beta, found.covariance
        if isinstance(problem, Samples):
            params, covariance = with_controls(problem.pairing, params, covariance, found.influence)
        more = found.tau2, found.tau2_se, found.design_gap
        return cls(problem, estimator, cov_type, params, covariance, *more)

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
