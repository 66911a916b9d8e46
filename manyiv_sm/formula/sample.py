"""The data of a formula: one frame in memory, or the partitions of a Dask frame."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.formula.expression import Expression
from manyiv_sm.formula.factors import Evaluated, Survey, evaluate
from manyiv_sm.formula.row_dependence import refuse_row_dependence
from manyiv_sm.inputs.columns import as_frame, column_of, from_arrow, is_partitioned, unknown_column
from manyiv_sm.inputs.dataset import Dropped, require_rows
from manyiv_sm.inputs.groups import Groups
from manyiv_sm.inputs.partitions import Partitioned
from manyiv_sm.inputs.source import RowSource
from manyiv_sm.inputs.weights import Weights
from manyiv_sm.linalg.rows import InMemory, Rows


@dataclass(frozen=True, eq=False)
class Screened:
    """A sample with its factors evaluated and its incomplete rows gone."""

    rows: Rows[Evaluated]
    surveys: list[dict[str, Survey]]
    source: RowSource
    dropped: Dropped
    n_rows: int
    #: The same, with each row as often as its frequency weight says.
    nobs: int
    #: The rows outside `subset`.
    left_out: pd.DataFrame | None


class Sample:
    """The frame or frames of one sample, cut down to `subset`."""

    def __init__(
        self,
        data: Any,
        subset: Any = None,
        weights: Any = None,
        groups: Any = None,
        freq_weights: Any = None,
    ) -> None:
        self.partitioned = is_partitioned(data)
        self.weighted, self.repeated = weights is not None, freq_weights is not None
        self._weights: Weights | tuple[str | None, str | None] = weights, freq_weights
        self._gaps: dict[str, Array] = {}
        if self.partitioned:
            if subset is not None or not all(isinstance(v, str | None) for v in self._weights):
                raise IVError(
                    "With a Dask frame, filter the rows yourself instead of passing subset=, "
                    "and give weights= and freq_weights= as the name of a column."
                )
            if not hasattr(data, "columns"):
                raise IVError("Of Dask's collections only a DataFrame can be used.")
            # A copy, for assigning to a column changes a Dask frame in place.
            data, level = data.copy(), data.index.name
            if isinstance(level, str) and level not in data.columns:
                data[level] = data.index
            for name in set(self._weights).difference([None, *data.columns]):
                raise unknown_column(str(name), data.columns)
            self.data, self.source = data, RowSource(0, frame=data)
            self._checksums: dict[frozenset[Any], int] = {}
            return
        frame = as_frame(data)
        self.source = RowSource.of(frame, _subset(frame, subset))
        frame = cast(pd.DataFrame, self.source.frame)
        self.data = frame if self.source.kept is None else frame.iloc[self.source.kept]
        if groups is not None:
            found = Groups.of(groups, self.source)
            self._gaps = found.gaps
            self.source = replace(self.source, groups=self.source.in_given_rows(found.codes, -1))
        given = (column_of(frame, v) if isinstance(v, str) else v for v in self._weights)
        self._weights = Weights.read(next(given), next(given), self.source.aligned)

    @property
    def n_frames(self) -> int:
        return self.data.npartitions if self.partitioned else 1

    def with_column(self, name: str, values: Array) -> Sample:
        """The same sample in memory, with a column of values for the rows given."""
        other, kept = copy.copy(self), self.source.kept
        other.data = self.data.assign(**{name: values if kept is None else values[kept]})
        return other

    def left_out(self) -> pd.DataFrame | None:
        """The rows that `subset` leaves out, if any."""
        frame, kept = self.source.frame, self.source.kept
        return (
            None
            if frame is None or kept is None
            else frame.iloc[np.delete(np.arange(len(frame)), kept)]
        )

    def frames(self, expressions: Iterable[Expression]) -> Rows[pd.DataFrame]:
        """The frames. Of partitions, only the columns in use are read."""
        if not self.partitioned:
            return InMemory(self.data)
        columns = [column for expression in expressions for column in expression.columns]
        if not isinstance(self._weights, Weights):
            columns += filter(None, self._weights)
        return Partitioned(self.data, columns, checksums=self._checksums)

    def screen(
        self,
        expressions: Sequence[Expression],
        *,
        row_by_row: Sequence[Expression] = (),
        missing: str = "drop",
        gaps: dict[str, Array] | None = None,
    ) -> Screened:
        """One pass that finds the complete rows and the levels that they hold.

        The expressions in `row_by_row`, and all in partitions, must not depend on other rows.
        """
        options = {"missing": missing, "gaps": (gaps or {}) | self._gaps}
        rows = self.frames(expressions).apply(
            partial(_evaluate, expressions, self._weights, options)
        )
        checked = expressions if self.partitioned else row_by_row
        reports = rows.collect(partial(_report, checked, self.partitioned))

        pieces: dict[str, list[Array]] = {}
        offset = 0
        for n_given, _, dropped_rows, *_ in reports:
            for reason, positions in dropped_rows.items():
                pieces.setdefault(reason, []).append(self.source.positions(offset + positions))
            offset += n_given
        dropped = Dropped(rows={reason: np.concatenate(at) for reason, at in pieces.items()})
        n_rows, nobs = (sum(report[at] for report in reports) for at in (1, 4))
        require_rows(n_rows, dropped)
        source = self.source if self.partitioned else self.source.keeping(rows.whole("").kept)
        return Screened(
            rows, [report[3] for report in reports], source, dropped, n_rows, nobs, self.left_out()
        )


def _evaluate(
    expressions: Sequence[Expression], weights: Any, options: dict[str, Any], frame: pd.DataFrame
) -> Evaluated:
    if not isinstance(weights, Weights):
        weights = Weights.read(weights[0], weights[1], lambda name, _: column_of(frame, name))
    return evaluate(expressions, frame, weights=weights, **options)


def _report(checked: Sequence[Expression], partitioned: bool, found: Evaluated) -> tuple[Any, ...]:
    refuse_row_dependence(checked, found.frame, probe_gaps=partitioned)
    nobs = found.n_rows if found.weights.counts is None else int(found.weights.counts.sum())
    return len(found.frame), found.n_rows, found.dropped, found.surveys(), nobs


def _subset(frame: pd.DataFrame, subset: Any) -> Array | None:
    """The positions that ``frame.loc[subset]`` picks."""
    if subset is None:
        return None
    if (converted := from_arrow(subset)) is not subset:
        # As in their own filter, a null leaves its row out.
        subset = (converted.fillna(False) if converted.dtype.kind == "b" else converted).tolist()
    if (
        np.shape(subset) == (len(frame),)
        and len(frame) > 2
        and pd.Series(subset).isin([0, 1]).all()
    ):
        # So many zeros and ones are no list of labels.
        subset = subset.astype(bool) if isinstance(subset, pd.Series) else np.asarray(subset, bool)
    try:
        picked = pd.Series(np.arange(len(frame)), frame.index).loc[subset]
    except Exception as error:
        raise IVError(
            f"subset must be a boolean for each row, or a list of index labels: {error}"
        ) from error
    return np.atleast_1d(np.asarray(picked))
