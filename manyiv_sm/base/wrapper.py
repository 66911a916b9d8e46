"""The wrapper that labels the arrays of results."""

from __future__ import annotations

import copy
import inspect
from functools import cache
from typing import Any, ClassVar, TypeVar, cast

from statsmodels.base import model as sm_model
from statsmodels.base import wrapper as sm_wrapper

from manyiv_sm.base.coefficients import CoefficientResults
from manyiv_sm.base.results import Absent, Results
from manyiv_sm.saving import files
from manyiv_sm.saving.records import record
from manyiv_sm.saving.state import from_state, to_state

R = TypeVar("R", bound=Results[Any])


@cache
def _help_of(cls: type) -> str:
    """The docstring of results with their members, which `help` cannot see through a wrapper."""
    sections: dict[str, list[str]] = {"Methods": [], "Properties": []}
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        if name.startswith("_") or name == "initialize" or isinstance(member, Absent):
            continue
        if inspect.isroutine(function := getattr(cls, name)) and not hasattr(member, "func"):
            arguments = list(inspect.signature(function).parameters.values())
            shown = (
                each.replace(annotation=each.empty) for each in arguments if each.name != "self"
            )
            section, name = "Methods", f"{name}({', '.join(map(str, shown))})"
        else:
            section = "Properties"
        text = inspect.getdoc(function) if section == "Methods" else member.__doc__
        first = " ".join((text or "").strip().split("\n\n")[0].split())
        sections[section].append(f"{name}\n    {first}".rstrip())
    listed = (
        f"{title}\n{'-' * len(title)}\n" + "\n".join(each) for title, each in sections.items()
    )
    return "\n\n".join([inspect.getdoc(cls) or "", *listed])


@record("wrapper", "results")
class ResultsWrapper(sm_model.LikelihoodResultsWrapper):
    """Labels the arrays of the results that it wraps, as statsmodels' wrappers do."""

    _wrap_attrs: ClassVar[dict[str, str]] = sm_model.LikelihoodResultsWrapper._wrap_attrs | {
        "params": "equations",
        "bse": "equations",
        "wresid": "rows",
        "resid_pearson": "rows",
    }

    def __init__(self, results: Results[Any]) -> None:
        super().__init__(results)
        kind: type = type(results)
        self.__doc__ = _help_of(kind)

    def __getstate__(self) -> dict[str, Any]:
        return {"results": self._results}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = _wrapper_of(state["results"])
        ResultsWrapper.__init__(self, state["results"])

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return from_state, (to_state(self),)

    def __copy__(self) -> ResultsWrapper:
        return type(self)(copy.copy(self._results))

    def __deepcopy__(self, memo: dict[int, Any]) -> ResultsWrapper:
        return type(self)(copy.deepcopy(self._results, memo))

    def __dir__(self) -> list[str]:
        results = self._results
        return [
            n for n in dir(results) if not isinstance(inspect.getattr_static(results, n), Absent)
        ]

    def __repr__(self) -> str:
        return f"<{type(self._results.model).__name__} results; see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def save(self, fname: files.Target, remove_data: bool = False) -> None:
        files.save(wrapped(self._results._shed()) if remove_data else self, fname)

    save.__doc__ = Results.save.__doc__
    load = Results.load


class CoefficientWrapper(ResultsWrapper):
    """Also labels `cov_params` and `conf_int`."""


sm_wrapper.populate_wrapper(CoefficientWrapper, CoefficientResults)


def _wrapper_of(results: Results[Any]) -> type[ResultsWrapper]:
    return CoefficientWrapper if isinstance(results, CoefficientResults) else ResultsWrapper


def wrapped(results: R) -> R:
    """The results as `fit` returns them. The wrapper has every member of what it wraps."""
    return cast(R, _wrapper_of(results)(results))
