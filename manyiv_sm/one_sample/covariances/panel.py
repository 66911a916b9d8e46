"""The HAC sandwiches for panels: within each unit, and of the sums over all units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.inputs.clusters import one_way_codes
from manyiv_sm.inputs.times import dropped_inside, read_times
from manyiv_sm.linalg.kernels import Timeline
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.meat import Clustered, Dependence
from manyiv_sm.linalg.rows import Chunk
from manyiv_sm.linalg.serial import PeriodSums, Timed
from manyiv_sm.one_sample.covariances.hac import KernelSandwich, warn_of_gaps
from manyiv_sm.one_sample.covariances.kinds import FEW, FEWEST_PIECES, Pieces
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.saving.records import record

P = TypeVar("P", bound="PanelSandwich")

_KEYWORDS = ("maxlags", "time", "kernel", "weights_func", "use_correction", "df_correction")


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelSandwich(KernelSandwich):
    """Keywords and factors are statsmodels'. Tests have `count` − 1 degrees of freedom."""

    default_correction: ClassVar[str]

    count: int = 0

    def on(self: P, problem: Problem, timeline: Timeline) -> P:
        """The covariance on a timeline. Its count leaves out the singletons."""
        if self.correction not in ("hac", "cluster", False):
            raise IVError(
                f"use_correction must be 'hac', 'cluster' or False, not {self.correction!r}."
            )
        in_use = problem.projection.singletons.others(problem.blocks.rows.whole(""))
        if (count := int(np.count_nonzero(np.bincount(self._codes(timeline), in_use)))) < 2:
            raise IVError(f"cov_type='{self.name}' needs at least 2 {self.counted}; there is 1.")
        return replace(self, timeline=timeline, count=count)

    def _codes(self, timeline: Timeline) -> Array:
        """For each row, which of the units or periods that it counts."""
        raise NotImplementedError

    def pieces(self, problem: Problem) -> list[Pieces]:
        def grouping(chunk: Chunk) -> list[Matrix]:
            assert self.timeline is not None
            codes = self._codes(self.timeline)
            return [Matrix.of_groups(codes, int(codes.max()) + 1)]

        return [Pieces(self.count, Clustered(False, grouping, [self.count]))]

    @property
    def correction(self) -> object:
        return self.options.get("use_correction", self.default_correction)

    @property
    def _as_clusters(self) -> int | None:
        return None if self.correction == "hac" else self.count

    @property
    def df(self) -> int | None:
        return self.count - 1 if self.options.get("df_correction") in (None, True) else None

    @property
    def facts(self) -> dict[str, str]:
        return super().facts | {self.counted.capitalize(): f"{self.count:,}"}


@record("hac-panel", "options kernel timeline count")
@dataclass(frozen=True, eq=False, kw_only=True)
class WithinUnits(PanelSandwich):
    """Newey and West's covariance within each unit. The units are independent."""

    name = "hac-panel"
    keywords = ("groups", *_KEYWORDS)
    description = (
        "Standard errors are robust to heteroskedasticity and to autocorrelation within units. "
        + FEW
    )
    counted, default_correction = "units", "hac"

    @classmethod
    def resolve(
        cls, problem: Problem, groups: Any = None, time: Any = None, **options: Any
    ) -> WithinUnits:
        found, source = cls.of(problem, options), problem.dataset.source
        if groups is None and time is None:
            raise IVError("cov_type='hac-panel' needs 'groups', 'time' or both in cov_kwds.")
        problem.blocks.rows.whole("cov_type='hac-panel'")
        if time is None:
            units = one_way_codes(source, groups, cls.name)
            times = pd.Series(units).groupby(units).cumcount().to_numpy()
            after = dropped_inside(problem.dataset, len(units))
            if gaps := int(np.sum(units[after] == units[after - 1])):
                warn_of_gaps(gaps)
        else:
            times = read_times(time, source)
            falls = np.append(0, np.cumsum(np.diff(times) < 0))
            units = falls if groups is None else one_way_codes(source, groups, cls.name)
        timeline = Timeline.of(units, times)
        if repeats := len(times) - len(timeline.times):
            raise IVError(
                f"time repeats within a unit in {repeats:,} rows. Pass the units as 'groups', with "
                "one row for each period, or use 'hac-groupsum' or 'cluster'."
            )
        return found.on(problem, timeline)

    def _codes(self, timeline: Timeline) -> Array:
        return timeline.units[timeline.cells]

    def pieces(self, problem: Problem) -> list[Pieces]:
        """Units do not count if each is a series long enough for its lags."""
        long = problem.nobs >= self.count * FEWEST_PIECES * len(self.kernel)
        return [] if long else super().pieces(problem)

    @property
    def dependence(self) -> Dependence:
        return Timed(bool(self.correction), self.lag_weights, self.timeline, self._as_clusters)


@record("hac-groupsum", "options kernel timeline count")
@dataclass(frozen=True, eq=False, kw_only=True)
class DriscollKraay(PanelSandwich):
    """Driscoll and Kraay's (1998) covariance: HAC of each period's sum. It needs many periods."""

    name = "hac-groupsum"
    keywords = _KEYWORDS
    description = (
        "Standard errors are robust to autocorrelation and to correlation across units "
        f"(Driscoll-Kraay). {FEW}"
    )
    counted, default_correction = "periods", "cluster"

    @classmethod
    def resolve(cls, problem: Problem, time: Any = None, **options: Any) -> DriscollKraay:
        found = cls.of(problem, options)
        if time is None:
            raise IVError("cov_type='hac-groupsum' needs cov_kwds={'time': ...}.")
        problem.blocks.rows.whole("cov_type='hac-groupsum'")
        times = read_times(time, problem.dataset.source)
        timeline = Timeline.of(np.zeros(len(times), np.intp), times)
        return found.on(problem, timeline)

    def _codes(self, timeline: Timeline) -> Array:
        return timeline.cells

    @property
    def dependence(self) -> Dependence:
        return PeriodSums(
            bool(self.correction), self.lag_weights, self.timeline, self._as_clusters, self.count
        )
