"""The sandwich for rows that are dependent within clusters."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.estimators.clipping import without_negative_eigenvalues
from manyiv_sm.inputs.clusters import Groupings
from manyiv_sm.linalg.freedom import Nesting
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.meat import Clustered, Dependence
from manyiv_sm.linalg.rows import Chunk
from manyiv_sm.one_sample.covariances.kinds import FEW, Pieces, Sandwich
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.saving.records import record

C = TypeVar("C", bound="Clusters")


@dataclass(frozen=True, eq=False, kw_only=True)
class Clusters(Sandwich):
    """Up to three ways of clustering, with statsmodels' keywords.

    Attributes
    ----------
    counts, codes, columns, levels : list
        As in `Groupings`.
    nesting : Nesting
        What the absorbed effects change in the small-sample factor.
    """

    keywords = ("groups", "use_correction", "df_correction")
    independent_rows = False
    counted = "clusters"

    counts: list[int]
    codes: list[Array] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    levels: list[pd.Index] = field(default_factory=list)
    nesting: Nesting = field(default_factory=Nesting)

    @classmethod
    def resolve(cls: type[C], problem: Problem, groups: Any = None, **options: Any) -> C:
        counts, codes, columns, levels = Groupings.read(problem.dataset, groups, cls.name)
        found = cls(options, counts=counts, codes=codes, columns=columns, levels=levels)
        return found.beside_effects(problem)

    def beside_effects(self: C, problem: Problem) -> C:
        """The same clusters, with what the absorbed effects take from their counts."""
        found = self
        if problem.blocks.n_absorbed:
            alone, rank = problem.projection.singletons, problem.absorbed_rank
            nesting = Nesting.of(problem.blocks, alone, rank, self._groupings, self.columns)
            found = replace(found, nesting=nesting)
        if min(found.n_groups) < 2:
            raise IVError("groups has 1 cluster, and a cluster covariance needs at least 2.")
        return found

    @property
    def dependence(self) -> Dependence:
        corrected = bool(self.options.get("use_correction", True))
        return Clustered(corrected, self._groupings, self._in_use, self.columns, self.nesting.rank)

    def pieces(self, problem: Problem) -> list[Pieces]:
        return [
            Pieces(count, Clustered(False, partial(self._one_way, j), [count], self.columns))
            for j, count in enumerate(self.n_groups)
        ]

    def _one_way(self, way: int, chunk: Chunk) -> list[Matrix]:
        return [self._groupings(chunk)[way]]

    @property
    def cluster_codes(self) -> Array | None:
        return self.codes[0] if len(self.codes) == 1 else None

    @property
    def _in_use(self) -> list[int]:
        idle = self.nesting.idle or [0] * len(self.counts)
        return [count - each for count, each in zip(self.counts, idle, strict=True)]

    def _groupings(self, chunk: Chunk) -> list[Matrix]:
        return Groupings(self.counts, self.codes, self.columns, self.levels).indicators(chunk)

    @property
    def df(self) -> int | None:
        return min(self._in_use) - 1 if self.options.get("df_correction") in (None, True) else None

    @property
    def n_groups(self) -> tuple[int, ...]:
        return tuple(self._in_use[: len(self.counts).bit_length()])

    @property
    def facts(self) -> dict[str, str]:
        return {"Clusters": " and ".join(f"{count:,}" for count in self.n_groups)}

    def without_rows(self: C) -> C:
        return replace(self, codes=[], levels=[])


@record("cluster", "options counts codes columns levels nesting")
@dataclass(frozen=True, eq=False, kw_only=True)
class Cluster(Clusters):
    """The sandwich of the clusters' summed scores."""

    name = "cluster"
    description = f"Standard errors are robust to correlation within clusters. {FEW}"

    def clipped(self, problem: Problem, matrix: Array) -> Array | None:
        if len(self.counts) == 1:
            return None
        return without_negative_eigenvalues(matrix, problem.controls, problem.reduction)
