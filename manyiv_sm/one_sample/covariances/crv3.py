"""The cluster jackknife covariance of a k-class estimator."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from manyiv_sm._typing import Array
from manyiv_sm.estimators.leave_out import leave_out_changes
from manyiv_sm.inputs.clusters import one_way_codes
from manyiv_sm.one_sample.covariances.cluster import Cluster, Clusters
from manyiv_sm.one_sample.covariances.kinds import FEW, Solution
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.report.progress import progress
from manyiv_sm.saving.records import record


@record("cluster-crv3", "options counts codes nesting")
@dataclass(frozen=True, eq=False, kw_only=True)
class ClusterJackknife(Clusters):
    """(G − 1)/G · Σ(θ₋g − θ)(θ₋g − θ)′ (MacKinnon, Nielsen and Webb 2023).

    Tests use the variance of "cluster".
    """

    name = "cluster-crv3"
    description = (
        f"Standard errors are robust to correlation within clusters, by the jackknife (CRV3). {FEW}"
    )

    @classmethod
    def resolve(cls, problem: Problem, groups: Any = None, **options: Any) -> ClusterJackknife:
        problem.blocks.rows.whole("cov_type='cluster-crv3'")
        codes = one_way_codes(problem.dataset.source, groups, cls.name)
        return cls(options, counts=[int(codes.max()) + 1], codes=[codes]).beside_effects(problem)

    def of_kclass(self, problem: Problem, solution: Solution) -> Array:
        changes = leave_out_changes(
            problem.factored,
            problem.controls,
            self.codes[0],
            solution.rule.shift,
            solution.beta,
            progress,
        )
        return changes.T @ changes * (1 - self.dependence.corrected / self.n_groups[0])

    @property
    def label(self) -> str:
        return Cluster.name
