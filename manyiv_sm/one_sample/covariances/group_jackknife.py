"""The covariance of the cluster jackknife estimators."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from manyiv_sm._typing import Array
from manyiv_sm.linalg.meat import Dependence
from manyiv_sm.one_sample.covariances.cluster import Cluster
from manyiv_sm.one_sample.covariances.hc import HC1
from manyiv_sm.one_sample.covariances.kinds import Covariance, Pieces, Sandwich
from manyiv_sm.one_sample.covariances.many_robust import ManyRobust
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.saving.records import record


@record("group-jackknife", "count sandwich")
@dataclass(frozen=True, eq=False, kw_only=True)
class GroupJackknife(Covariance):
    """Robust to many instruments, many controls and clusters. The estimator has the formula.

    Attributes
    ----------
    count : int
        The clusters that the exogenous columns neither miss nor fit exactly.
    sandwich : Sandwich
        What the tests that are no jackknife's follow.
    """

    name = ManyRobust.name
    description = (
        "Standard errors allow for many instruments and controls, heteroskedasticity, and "
        "correlation within clusters. JIVE and the score test also allow for effects that differ; "
        "the Fuller estimate and the AR, CLR and overidentification tests assume one effect."
    )
    hint = " For clusters, pass groups= to the model."
    many_instruments = True
    counted = "clusters"
    default_overid = "jackknife"
    default_set = "jackknife-score"
    default_tests = ("jackknife-score", "jackknife-ar")

    count: int
    sandwich: Sandwich

    @classmethod
    def resolve(cls, problem: Problem, **cov_kwds: Any) -> GroupJackknife:
        sandwich: Sandwich = HC1()
        if problem.dataset.source.groups is not None:
            codes = problem.groups
            sandwich = Cluster(counts=[int(codes.max()) + 1], codes=[codes]).beside_effects(problem)
        return cls(count=len(problem.jackknife_matrix.layout.sizes), sandwich=sandwich)

    def counterpart(self, many_instruments: bool) -> Covariance:
        return self.sandwich

    @property
    def independent_rows(self) -> bool:
        return self.sandwich.independent_rows

    @property
    def cluster_codes(self) -> Array | None:
        return self.sandwich.cluster_codes

    @property
    def dependence(self) -> Dependence:
        return self.sandwich.dependence

    def pieces(self, problem: Problem) -> list[Pieces]:
        return [] if self.independent_rows else self.sandwich.pieces(problem)

    @property
    def label(self) -> str:
        return self.sandwich.name

    @property
    def df(self) -> int:
        return self.count - 1

    @property
    def n_groups(self) -> tuple[int, ...]:
        return (self.count,)

    @property
    def facts(self) -> dict[str, str]:
        return {"Clusters": f"{self.count:,}" + " (single rows)" * self.independent_rows}

    def without_rows(self) -> GroupJackknife:
        return replace(self, sandwich=self.sandwich.without_rows())
