"""New rows, coded as the fitted ones were."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.formula.coding import Kind, Subterm, fill
from manyiv_sm.formula.expression import Expression, caller_scope
from manyiv_sm.formula.factors import Evaluated, evaluate
from manyiv_sm.linalg.matrix import Matrix


class Unsaved:
    """Stands for an object of the caller's that could not be saved, such as a local function."""


def restored_scope(outside: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's objects that a formula used. Those not saved must be defined again."""
    scope = dict(outside)
    for name, value in outside.items():
        if isinstance(value, Unsaved):
            if name not in (current := caller_scope()):
                raise IVError(
                    f"The formula uses '{name}', which could not be saved. "
                    "Define it again where you call predict."
                )
            scope[name] = current[name]
    return scope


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
            {code: Kind(kinds[code].width, kinds[code].levels) for code in codes},
            {code: expressions[code].states for code in codes},
            {k: v for code in codes for k, v in expressions[code].outside.items()},
        )

    def evaluate(self, frame: pd.DataFrame, gaps: Mapping[str, Array] | None = None) -> Evaluated:
        scope = restored_scope(self.outside)
        expressions = [Expression(code, frame.columns, scope) for code in self.kinds]
        for expression in expressions:
            expression.states = self.states[expression.code]
        categorical = [code for code, kind in self.kinds.items() if kind.levels is not None]
        return evaluate(expressions, frame, categorical=categorical, gaps=gaps)

    def matrix(self, found: Evaluated) -> Matrix:
        return fill(self.subterms, found.values(self.kinds), found.n_rows)

    def regressors(self, frame: pd.DataFrame) -> tuple[Matrix, Array | None]:
        found = self.evaluate(frame)
        return self.matrix(found), found.kept
