"""The clusters that a model leaves out, which belong to its sample."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.inputs.columns import column_of, from_arrow
from manyiv_sm.inputs.labels import warn_of_suspect_labels
from manyiv_sm.inputs.source import RowSource


@dataclass(frozen=True, eq=False)
class Groups:
    """A code for each row in use, or -1 where the group is missing."""

    name: str
    codes: Array

    @classmethod
    def of(cls, groups: Any, source: RowSource) -> Groups:
        """From a column's name, or a value for each row."""
        listed = isinstance(groups, list | tuple) and len(groups) < min(source.n_given, 4)
        ways = list(groups) if listed else [groups]
        if len(ways) != 1 or np.shape(from_arrow(ways[0]))[1:] not in ((), (1,)):
            raise IVError(
                "groups must be one column: the jackknife has no form for two ways of clustering. "
                "Pass the coarser way, if one is nested in the other."
            )
        if isinstance(ways[0], str) and source.frame is not None:
            column_of(source.frame, ways[0])
        labels = source.aligned(ways[0], "groups")
        name = ways[0] if isinstance(ways[0], str) else "groups"
        return cls(name, group_codes(labels))

    @property
    def gaps(self) -> dict[str, Array]:
        return {self.name: self.codes < 0} if (self.codes < 0).any() else {}


def group_codes(labels: pd.Series) -> Array:
    """A code for each label, with a warning of any that are suspect.

    Codes follow the order of the labels, so that bootstrap signs do not depend on that of the rows.
    """
    try:
        codes, levels = labels.factorize(sort=True)
    except TypeError:
        codes, levels = labels.factorize()
    if labels.dtype.kind in "OU":
        warn_of_suspect_labels(str(labels.name or "groups"), levels.tolist())
    return codes
