"""The base of all models. tests/test_internals.py pins what it assumes of statsmodels."""

from __future__ import annotations

import inspect
import itertools
import traceback
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
import statsmodels.formula
from statsmodels.base import model as sm_model

from manyiv_sm._errors import IVError, check_choice
from manyiv_sm._typing import Array
from manyiv_sm.saving.records import restored
from manyiv_sm.saving.state import Savable

P = TypeVar("P")
M = TypeVar("M", bound="Model[Any]")

NO_SCORES = (
    "statsmodels' sandwich functions are right only for TSLS, LIML and bias-adjusted TSLS in one "
    "sample, with no absorbed effects or freq_weights. Use get_robustcov_results."
)


def formula_engine(engine: str | None) -> str:
    """The engine asked for, or else statsmodels' global one (0.14 has only patsy)."""
    if engine is None:
        return getattr(getattr(statsmodels.formula, "options", None), "formula_engine", "patsy")
    check_choice("engine", engine, ("patsy", "formulaic"))
    return engine


def refuse_ols_jackknife() -> None:
    """Stop ``cov_cluster(crv_type=...)``, which asks for scores and then refits by OLS."""
    for frame, _ in itertools.islice(traceback.walk_stack(inspect.currentframe()), 5):
        if (
            frame.f_code.co_name == "cov_cluster"
            and frame.f_locals.get("crv_type", "cluster") != "cluster"
        ):
            raise IVError(
                "statsmodels' cluster jackknife refits by OLS. Use get_robustcov_results."
            )


class Labels:
    """Stands for statsmodels' ``model.data``, which cannot hold sparse or partitioned rows."""

    def __init__(
        self,
        ynames: str | list[str],
        xnames: list[str],
        labelled: bool,
        const_idx: int | None = None,
        row_labels: pd.Index | None = None,
    ) -> None:
        self.ynames, self.labelled, self.const_idx = ynames, labelled, const_idx
        self.xnames = self.param_names = self.cov_names = xnames
        self.row_labels = row_labels

    def wrap_output(self, obj: Any, how: str = "columns", names: Any = None) -> Any:
        """Label an array by parameters or by rows, if the input was labelled."""
        if not self.labelled or obj is None or np.ndim(obj) == 0:
            return obj
        index = self.row_labels if how == "rows" else self.xnames
        if np.ndim(obj) == 1:
            return pd.Series(obj, index, copy=True)
        if how == "cov" and np.shape(obj) != (len(self.xnames),) * 2:
            return obj
        columns = {"cov": self.xnames, "rows": self.ynames, "equations": self.ynames}.get(how)
        return pd.DataFrame(obj, index, columns, copy=True)


class Model(Savable, sm_model.Model, Generic[P]):
    """A statsmodels model that holds one problem: its data, checked and reduced."""

    data: Labels
    _problem: P

    def _hold(self, problem: P) -> None:
        """Take the problem, and set the attributes that statsmodels reads."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {"problem": self._problem}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._hold(state["problem"])

    @classmethod
    def from_formula(cls, *arguments: Any, **options: Any) -> Any:
        """Refuse: the model takes arrays or frames."""
        raise IVError(f"{cls.__name__} takes arrays or frames, not a formula.")

    def score_obs(self, params: Any) -> Array:
        """Refuse statsmodels' sandwich functions, which would take the model for OLS."""
        raise IVError(NO_SCORES)

    def _get_init_kwds(self) -> dict[str, Any]:
        return {}


def holding(cls: type[M], problem: object) -> M:
    """The model of a problem."""
    return restored(cls, problem=problem)
