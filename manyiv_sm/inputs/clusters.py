"""The clusters that a covariance names, read from a frame in memory or from partitions."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.inputs.columns import from_arrow, unknown_column, with_plain_gaps
from manyiv_sm.inputs.dataset import Dataset
from manyiv_sm.inputs.groups import group_codes
from manyiv_sm.inputs.labels import warn_of_suspect_labels
from manyiv_sm.inputs.partitions import Partitioned
from manyiv_sm.inputs.source import ADDED_LATER, RowSource
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.meat import intersections
from manyiv_sm.linalg.rows import Chunk


class Groupings(NamedTuple):
    """Each way of clustering, and then their intersections.

    Attributes
    ----------
    counts, codes : list
        For each grouping, the number of clusters and the rows' labels.
    columns, levels : list
        Partitions work out their own labels, from the levels of these columns of the frame.
    """

    counts: list[int]
    codes: list[Array]
    columns: list[str]
    levels: list[pd.Index]

    @classmethod
    def read(cls, dataset: Dataset, groups: Any, name: str) -> Groupings:
        """From the `groups` of the covariance `name`."""
        ways, rows = _dimensions(groups, dataset.source, name), dataset.blocks.rows
        if isinstance(rows, Partitioned):
            levels = _levels_in_partitions(rows, ways)
            return cls(list(map(len, levels)), [], ways, levels)
        rows.whole("A cluster covariance")
        codes = _codes(dataset.source, ways)
        return cls([int(each.max()) + 1 for each in codes], codes, [], [])

    def indicators(self, chunk: Chunk) -> list[Matrix]:
        """Those of a chunk's clusters, in each grouping."""
        codes = self.codes
        if self.columns:
            labels = zip(self.levels, _labels(chunk, self.columns), strict=True)
            # An index builds its table on first use, and threads that share one can race there.
            codes = [levels.copy(deep=True).get_indexer(own) for levels, own in labels]
        return list(map(Matrix.of_groups, codes, self.counts))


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
