"""The sandwich for rows that are dependent within clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.estimators.clipping import without_negative_eigenvalues
from manyiv_sm.inputs.columns import from_arrow, unknown_column, with_plain_gaps
from manyiv_sm.inputs.dataset import RowSource
from manyiv_sm.inputs.groups import group_codes
from manyiv_sm.inputs.labels import warn_of_suspect_labels
from manyiv_sm.inputs.partitions import Partitioned
from manyiv_sm.inputs.source import ADDED_LATER
from manyiv_sm.linalg.freedom import Nesting
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.meat import Clustered, Dependence, intersections
from manyiv_sm.linalg.rows import Chunk
from manyiv_sm.one_sample.covariances.kinds import FEW, Sandwich
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.saving.records import record

C = TypeVar("C", bound="Clusters")

#: Below this many clusters, tests that rest on their number being large reject too often.
FEW_CLUSTERS = 50


@dataclass(frozen=True, eq=False, kw_only=True)
class Clusters(Sandwich):
    """Up to three ways of clustering, with statsmodels' keywords.

    Attributes
    ----------
    counts, codes : list
        For each grouping (the intersections last), the number of clusters and the rows' labels.
    columns, levels : list
        Partitions work out their own labels, from the levels of these columns of the frame.
    nesting : Nesting
        What the absorbed effects change in the small-sample factor.
    """

    keywords = ("groups", "use_correction", "df_correction")
    independent_rows = False

    counts: list[int]
    codes: list[Array] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    levels: list[pd.Index] = field(default_factory=list)
    nesting: Nesting = field(default_factory=Nesting)

    @classmethod
    def resolve(cls: type[C], problem: Problem, groups: Any = None, **options: Any) -> C:
        ways, rows = _dimensions(groups, problem.dataset.source, cls.name), problem.blocks.rows
        if isinstance(rows, Partitioned):
            levels = _levels_in_partitions(rows, ways)
            found = cls(options, counts=list(map(len, levels)), columns=ways, levels=levels)
        else:
            rows.whole("A cluster covariance")
            codes = _codes(problem.dataset.source, ways)
            found = cls(options, counts=[int(each.max()) + 1 for each in codes], codes=codes)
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

    @property
    def cluster_codes(self) -> Array | None:
        return self.codes[0] if len(self.codes) == 1 else None

    @property
    def _in_use(self) -> list[int]:
        idle = self.nesting.idle or [0] * len(self.counts)
        return [count - each for count, each in zip(self.counts, idle, strict=True)]

    def _groupings(self, chunk: Chunk) -> list[Matrix]:
        codes = self.codes
        if self.columns:
            labels = zip(self.levels, _labels(chunk, self.columns), strict=True)
            codes = [levels.get_indexer(own) for levels, own in labels]
        return list(map(Matrix.of_groups, codes, self.counts))

    @property
    def df(self) -> int | None:
        return min(self._in_use) - 1 if self.options.get("df_correction") in (None, True) else None

    @property
    def n_groups(self) -> tuple[int, ...]:
        return tuple(self._in_use[: len(self.counts).bit_length()])

    @property
    def facts(self) -> dict[str, str]:
        return {"Clusters": " and ".join(f"{count:,}" for count in self.n_groups)}

    @property
    def remark(self) -> str:
        if len(self.counts) > 1 or self.n_groups[0] >= FEW_CLUSTERS:
            return self.description
        return f"{self.description} With {self.n_groups[0]} clusters, prefer bootstrap_test."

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


def one_way_codes(source: RowSource, groups: Any, name: str) -> Array:
    """The cluster of each row, for a covariance that takes one way only."""
    ways = _dimensions(groups, source, name)
    if len(ways) > 1:
        raise IVError(
            f"cov_type='{name}' takes one way of groups, not {len(ways)}. For several ways use "
            "'cluster'."
        )
    return _codes(source, ways)[0]


def _dimensions(groups: Any, source: RowSource, name: str) -> list[Any]:
    """One column name, or one value for each row, for each way of clustering."""
    if groups is None:
        raise IVError(
            f"cov_type='{name}' needs cov_kwds={{'groups': ...}}: a column name or values."
        )
    if isinstance(table := from_arrow(groups), pd.DataFrame):
        ways = [column if table is groups else column.array for _, column in table.items()]
    elif isinstance(groups, list | tuple) and (len(groups) <= 3 or _are_ways(groups, source)):
        ways = list(groups)
    else:
        ways = list(np.asarray(groups).T) if np.ndim(table) == 2 else [groups]
    if not 1 <= len(ways) <= 3:
        raise IVError(f"Clusters can have one, two or three dimensions, not {len(ways)}.")
    return ways


def _are_ways(entries: Sequence[Any], source: RowSource) -> bool:
    """Whether a list holds names or columns, and not one label for each row."""
    names = () if source.frame is None else source.frame.columns
    return all(v in names if isinstance(v, str) else np.size(v) > len(entries) for v in entries)


def _codes(source: RowSource, ways: Sequence[Any]) -> list[Array]:
    codes = [group_codes(_complete(source.aligned(way, "groups"))) for way in ways]
    return [reduce(_crossed, (codes[j] for j in some)) for some in intersections(len(ways))]


def _crossed(first: Array, second: Array) -> Array:
    return pd.factorize(first * (second.max() + 1) + second)[0]


def _levels_in_partitions(rows: Partitioned, ways: Sequence[Any]) -> list[pd.Index]:
    if not all(isinstance(way, str) for way in ways):
        raise IVError("With a Dask frame, groups must be the names of columns.")
    for name in set(ways).difference(rows.frame.columns):
        raise IVError(f"{unknown_column(name, rows.frame.columns)}{ADDED_LATER}: build it again.")
    found = rows.reading(ways).collect(partial(_distinct_labels, columns=ways))
    levels = [first.append(list(rest)).unique() for first, *rest in zip(*found, strict=True)]
    for name, labels in zip(ways, levels, strict=False):
        warn_of_suspect_labels(name, labels.tolist())
    return levels


def _complete(labels: pd.Series) -> pd.Series:
    if labels.isna().any():
        named = "" if labels.name is None else f" ('{labels.name}')"
        raise IVError(
            f"groups{named} is missing in {labels.isna().sum():,} of the rows in use. "
            "Drop those rows before building the model."
        )
    return labels


def _labels(chunk: Chunk, columns: Sequence[str]) -> list[pd.Index]:
    assert chunk.labels is not None
    ways = [
        pd.Index(np.asarray(_complete(with_plain_gaps(chunk.labels(name))), dtype=object))
        for name in columns
    ]
    crossed = intersections(len(ways))[len(ways) :]
    return ways + [pd.MultiIndex.from_arrays([ways[j] for j in some]) for some in crossed]


def _distinct_labels(chunk: Chunk, columns: Sequence[str]) -> list[pd.Index]:
    return [labels.unique() for labels in _labels(chunk, columns)]
