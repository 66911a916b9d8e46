"""The sandwich for rows that are dependent within clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.inputs.columns import from_arrow, unknown_column, with_plain_gaps
from manyiv_sm.inputs.dataset import RowSource
from manyiv_sm.inputs.groups import group_codes
from manyiv_sm.inputs.labels import warn_of_suspect_labels
from manyiv_sm.inputs.partitions import Partitioned
from manyiv_sm.inputs.source import ADDED_LATER
from manyiv_sm.linalg.freedom import Nesting
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.meat import Clustered, Dependence
from manyiv_sm.linalg.rows import Chunk
from manyiv_sm.one_sample.covariances.kinds import FEW, Sandwich
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.saving.records import record


@record("cluster", "options counts codes columns levels nesting")
@dataclass(frozen=True, eq=False, kw_only=True)
class Cluster(Sandwich):
    """One or two ways of clustering, with statsmodels' keywords.

    Attributes
    ----------
    counts, codes : list
        For each grouping (the intersection last), the number of clusters and the rows' labels.
    columns, levels : list
        Partitions work out their own labels, from the levels of these columns of the frame.
    nesting : Nesting
        What the absorbed effects change in the small-sample factor.
    """

    name = "cluster"
    keywords = ("groups", "use_correction", "df_correction")
    description = f"Standard errors are robust to correlation within clusters. {FEW}"
    independent_rows = False

    counts: list[int]
    codes: list[Array] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    levels: list[pd.Index] = field(default_factory=list)
    nesting: Nesting = field(default_factory=Nesting)

    @classmethod
    def resolve(cls, problem: Problem, groups: Any = None, **options: Any) -> Cluster:
        ways, rows = _dimensions(groups), problem.blocks.rows
        if isinstance(rows, Partitioned):
            levels = _levels_in_partitions(rows, ways)
            found = cls(options, counts=list(map(len, levels)), columns=ways, levels=levels)
        else:
            rows.whole("A cluster covariance")
            codes = _codes(problem.dataset.source, ways)
            found = cls(options, counts=[int(each.max()) + 1 for each in codes], codes=codes)
        return found.beside_effects(problem)

    def beside_effects(self, problem: Problem) -> Cluster:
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
        return tuple(self._in_use[:2])

    @property
    def facts(self) -> dict[str, str]:
        return {"Clusters": " and ".join(f"{count:,}" for count in self.n_groups)}

    def without_rows(self) -> Cluster:
        return replace(self, codes=[], levels=[])


def _dimensions(groups: Any) -> list[Any]:
    """One column name, or one value for each row, for each way of clustering."""
    if groups is None:
        raise IVError("cov_type='cluster' needs cov_kwds={'groups': ...}: a column name or values.")
    if isinstance(table := from_arrow(groups), pd.DataFrame):
        ways = [column if table is groups else column.array for _, column in table.items()]
    elif isinstance(groups, list | tuple) and len(groups) <= 3:
        ways = list(groups)
    else:
        ways = list(np.asarray(groups).T) if np.ndim(table) == 2 else [groups]
    if not 1 <= len(ways) <= 2:
        raise IVError(f"Clusters can have one or two dimensions, not {len(ways)}.")
    return ways


def _codes(source: RowSource, ways: Sequence[Any]) -> list[Array]:
    codes = [group_codes(_complete(source.aligned(way, "groups"))) for way in ways]
    if len(codes) == 2:
        codes.append(pd.factorize(codes[0] * (codes[1].max() + 1) + codes[1])[0])
    return codes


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
    return [*ways, pd.MultiIndex.from_arrays(ways)] if len(ways) == 2 else ways


def _distinct_labels(chunk: Chunk, columns: Sequence[str]) -> list[pd.Index]:
    return [labels.unique() for labels in _labels(chunk, columns)]
