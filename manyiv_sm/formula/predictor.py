"""New rows, coded as the fitted ones were."""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.formula.coding import Kind, Subterm, fill
from manyiv_sm.formula.expression import Expression
from manyiv_sm.formula.factors import Evaluated, evaluate
from manyiv_sm.formula.names import caller_scope
from manyiv_sm.linalg.matrix import Matrix


class Unsaved:
    """Stands for an object of the caller's that could not be saved, such as a local function."""


def restored_scope(outside: Mapping[str, Any]) -> Mapping[str, Any]:
    """The caller's objects that a formula used. Those not saved must be defined again."""
    scope = {name: value for name, value in outside.items() if not isinstance(value, Unsaved)}
    if len(scope) == len(outside):
        return scope
    current = caller_scope()
    for name in outside:
        if name not in scope and name.isidentifier() and name not in current:
            raise IVError(
                f"The formula uses '{name}', which could not be saved. "
                "Define it again where you call predict."
            )
    words = {word for name in outside if name not in scope for word in re.findall(r"\w+", name)}
    return {word: current[word] for word in words if word in current} | scope


def without_tables(outside: Mapping[str, Any], n_rows: int) -> dict[str, Any]:
    """The caller's objects, less those with so many rows."""

    def is_table(value: Any) -> bool:
        if isinstance(value, dict):
            return any(map(is_table, value.values()))
        length = (
            len(value)
            if isinstance(value, list | tuple)
            else next(iter(getattr(value, "shape", ())), 0)
        )
        return isinstance(length, int) and length >= n_rows

    return {
        name: Unsaved()
        if not inspect.ismodule(value) and not callable(value) and is_table(value)
        else value
        for name, value in outside.items()
    }


@dataclass(frozen=True, eq=False)
class PatsyPredictor:
    """The coding of some subterms, as plain data.

    Attributes
    ----------
    kinds, states : dict
        For each factor, its levels or width, and the states of its transforms.
    outside : dict
        The caller's objects that the factors use.
    """

    subterms: list[Subterm]
    kinds: dict[str, Kind]
    states: dict[str, list[dict[str, Any]]]
    outside: dict[str, Any]

    @classmethod
    def of(
        cls,
        subterms: Sequence[Subterm],
        kinds: Mapping[str, Kind],
        expressions: Mapping[str, Expression],
    ) -> PatsyPredictor:
        codes = dict.fromkeys(code for subterm in subterms for code in subterm.factors)
        return cls(
            list(subterms),
            {code: replace(kinds[code], contrast=None) for code in codes},
            {code: expressions[code].states for code in codes},
            {k: v for code in codes for k, v in expressions[code].outside.items()},
        )

    def evaluate(self, frame: pd.DataFrame, gaps: Mapping[str, Array] | None = None) -> Evaluated:
        scope = restored_scope(self.outside)
        expressions = [Expression(code, frame.columns, scope) for code in self.kinds]
        for expression in expressions:
            expression.states = self.states[expression.code]
        return evaluate(expressions, frame, kinds=self.kinds, gaps=gaps)

    def matrix(self, found: Evaluated) -> Matrix:
        return fill(self.subterms, found.values(self.kinds), found.n_rows)

    def regressors(self, frame: pd.DataFrame) -> tuple[Matrix, Array | None]:
        found = self.evaluate(frame)
        return self.matrix(found), found.kept

    def without_tables(self, n_rows: int) -> PatsyPredictor:
        return replace(self, outside=without_tables(self.outside, n_rows))
