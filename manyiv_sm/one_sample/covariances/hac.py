"""The sandwich for rows in time order."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from manyiv_sm._errors import IVError, check_choice, check_count
from manyiv_sm._typing import Array
from manyiv_sm.linalg.meat import Dependence, Serial
from manyiv_sm.one_sample.covariances.kinds import FEW, Sandwich
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.saving.records import record


@record("HAC", "options kernel")
@dataclass(frozen=True, eq=False, kw_only=True)
class HAC(Sandwich):
    """Newey and West's (1987) covariance. `kernel` has the weights of the lags from zero up."""

    name = "HAC"
    keywords = ("maxlags", "kernel", "weights_func", "use_correction")
    description = f"Standard errors are robust to heteroskedasticity and autocorrelation. {FEW}"
    independent_rows = False

    kernel: Array

    @classmethod
    def resolve(cls, problem: Problem, **cov_kwds: Any) -> HAC:
        options = {key: value for key, value in cov_kwds.items() if not callable(value)}
        return cls(options, kernel=_kernel(cov_kwds))

    @property
    def dependence(self) -> Dependence:
        return Serial(bool(self.options.get("use_correction", False)), self.kernel)

    @property
    def facts(self) -> dict[str, str]:
        return {"Lags": str(len(self.kernel) - 1)}


def _kernel(options: Mapping[str, Any]) -> Array:
    if "maxlags" not in options:
        raise IVError("cov_type='HAC' needs cov_kwds={'maxlags': ...}.")
    if "kernel" in options and "weights_func" in options:
        raise IVError("Pass either 'kernel' or 'weights_func', not both.")
    lags = check_count("maxlags", options["maxlags"], 0, 1_000_000)
    kernel = options.get("kernel", options.get("weights_func", "bartlett"))
    if not callable(kernel):
        check_choice("kernel", kernel, ("bartlett", "uniform"))
        return 1 - (kernel == "bartlett") * np.arange(lags + 1) / (lags + 1)
    weights = np.asarray(kernel(lags), dtype=float)
    if weights.shape != (lags + 1,):
        raise IVError(f"The kernel must give {lags + 1} weights, for the lags from 0 to {lags}.")
    return weights
