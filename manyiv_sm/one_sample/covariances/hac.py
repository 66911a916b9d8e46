"""The sandwich for one time series, and what the panel ones share with it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from manyiv_sm._errors import IVError, check_choice, check_count, warn
from manyiv_sm._typing import Array
from manyiv_sm.inputs.times import dropped_inside, read_times
from manyiv_sm.linalg.kernels import KERNELS, UNBOUNDED, Kernel, Timeline
from manyiv_sm.linalg.meat import Dependence
from manyiv_sm.linalg.serial import Serial, Timed
from manyiv_sm.one_sample.covariances.kinds import FEW, Sandwich
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.saving.records import record

K = TypeVar("K", bound="KernelSandwich")


@dataclass(frozen=True, eq=False, kw_only=True)
class KernelSandwich(Sandwich):
    """A sandwich that weights each pair of rows by a kernel of their distance in time.

    Attributes
    ----------
    kernel : ndarray
        The weights of the lags from zero to `maxlags`.
    timeline : Timeline or None
        Where the rows lie, unless they simply follow each other.
    """

    independent_rows = False

    kernel: Array
    timeline: Timeline | None = None

    @classmethod
    def of(cls: type[K], problem: Problem, options: Mapping[str, Any]) -> K:
        """The covariance with its kernel, and no timeline yet."""
        instead = "Repeats have no order in time: use cov_type='cluster'."
        problem.dataset.require_single_rows(f"cov_type='{cls.name}'", instead)
        shown = {key: value for key, value in options.items() if not callable(value)}
        return cls(shown, kernel=_kernel(cls.name, options))

    @property
    def lag_weights(self) -> Kernel:
        return Kernel(self.kernel, UNBOUNDED in map(self.options.get, ("kernel", "weights_func")))

    @property
    def definite(self) -> bool:
        window = 2 * np.fft.rfft(self.kernel, 16 * len(self.kernel)).real - self.kernel[0]
        return self.lag_weights.unbounded or bool(window.min() > -1e-9)

    def under(self, weights: Array) -> Dependence:
        """The same order in time, with other weights of the lags and no small-sample factor."""
        if self.timeline is None:
            return Serial(False, weights)
        return Timed(False, Kernel(weights), self.timeline)

    @property
    def facts(self) -> dict[str, str]:
        return {"Lags": str(len(self.kernel) - 1)}

    def without_rows(self: K) -> K:
        return replace(self, timeline=None)


@record("HAC", "options kernel timeline")
@dataclass(frozen=True, eq=False, kw_only=True)
class HAC(KernelSandwich):
    """Newey and West's (1987) covariance."""

    name = "HAC"
    keywords = ("maxlags", "time", "kernel", "weights_func", "use_correction")
    description = f"Standard errors are robust to heteroskedasticity and autocorrelation. {FEW}"

    @classmethod
    def resolve(cls, problem: Problem, time: Any = None, **options: Any) -> HAC:
        found = cls.of(problem, options)
        if time is None:
            if gaps := len(dropped_inside(problem.dataset, problem.nobs)):
                warn_of_gaps(gaps)
            if not found.lag_weights.unbounded:
                return found
        problem.blocks.rows.whole("HAC with time, or with the quadratic-spectral kernel,")
        source = problem.dataset.source
        times = np.arange(problem.nobs) if time is None else read_times(time, source)
        timeline = Timeline.of(np.zeros(len(times), np.intp), times)
        if repeats := len(times) - len(timeline.times):
            raise IVError(
                f"time repeats in {repeats:,} rows, but cov_type='HAC' is for one series. For a "
                "panel use 'hac-panel' or 'hac-groupsum'."
            )
        return replace(found, timeline=timeline)

    @property
    def dependence(self) -> Dependence:
        corrected = bool(self.options.get("use_correction", False))
        if self.timeline is None:
            return Serial(corrected, self.kernel)
        return Timed(corrected, self.lag_weights, self.timeline)


def warn_of_gaps(count: int) -> None:
    """Say that the lags skip over dropped rows."""
    warn(
        f"{count:,} dropped row{'s lie' if count > 1 else ' lies'} between rows in use, which now "
        "count as neighbours. Pass cov_kwds={'time': ...} to keep the gaps."
    )


def _kernel(name: str, options: Mapping[str, Any]) -> Array:
    if "maxlags" not in options:
        raise IVError(f"cov_type='{name}' needs cov_kwds={{'maxlags': ...}}.")
    if "kernel" in options and "weights_func" in options:
        raise IVError("Pass either 'kernel' or 'weights_func', not both.")
    lags = check_count("maxlags", options["maxlags"], 0, 1_000_000)
    kernel = options.get("kernel", options.get("weights_func", "bartlett"))
    if not callable(kernel):
        check_choice("kernel", kernel, KERNELS)
        return KERNELS[kernel](np.arange(lags + 1) / (lags + 1))
    weights = np.asarray(kernel(lags), dtype=float)
    if weights.shape != (lags + 1,):
        raise IVError(f"The kernel must give {lags + 1} weights, for the lags from 0 to {lags}.")
    return weights
