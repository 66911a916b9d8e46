"""The code of a factor, run one operation at a time, for either formula engine.

That is what lets each operation be checked: for integers that overflow, and for gaps that it hides.
"""

from __future__ import annotations

import ast
import copy
import inspect
import math
import re
import types
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._typing import Array
from manyiv_sm.formula import arithmetic, gaps
from manyiv_sm.formula.arithmetic import Operation
from manyiv_sm.formula.gaps import Traced

#: The resolver's names for a column, a stateful transform and C().
COLUMN, TRANSFORM, CATEGORY = "_column_", "_transform_", "_category"

#: A function, keyword or constant of such a name shows that the code has its gaps in mind.
_MINDS_GAPS = re.compile(
    r"fillna|[fb]fill|pad|backfill|interpolate|combine_first|fill_value|fm(ax|in)|isfinite|"
    r"(is|not)_?(na|nan|null)|(?i:nan\w*|na|nat)|dummy_na|na_(value|action)|skipna"
)
_SUMS = {"Add", "Sub", "add", "radd", "sub", "rsub", "subtract"}
_ACCESSORS = {"str", "dt", "cat"}
_LIBRARIES = {"numpy", "pandas", "scipy", "patsy", "formulaic", "manyiv_sm"}
#: These bind names or skip parts of themselves, so each runs as one operation on its columns.
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_UNSPLIT = (*_COMPREHENSIONS, ast.Lambda, ast.IfExp, ast.BoolOp, ast.JoinedStr, ast.NamedExpr)
_CONTAINERS = (ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Starred, ast.Slice, ast.keyword)


def compiled(node: ast.expr) -> types.CodeType:
    """The code of an expression."""
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


@dataclass(frozen=True, eq=False)
class Step:
    """One operation, whose `code` finds the value of each operand under its name.

    Attributes
    ----------
    name : str
        The operator, method, attribute or transform.
    words : frozenset
        The names and keywords that it spells out.
    """

    code: types.CodeType
    operands: dict[str, Step]
    name: str = ""
    words: frozenset[str] = frozenset()

    @classmethod
    def of(cls, node: ast.expr) -> Step:
        if isinstance(node, ast.Name | ast.Constant):
            return cls(compiled(node), {})
        node, name = copy.deepcopy(node), _name_of(node)
        operands: dict[str, ast.expr] = {}
        if isinstance(node, _UNSPLIT):
            found = (each for each in ast.walk(node) if isinstance(each, ast.Name))
            operands = {each.id: each for each in found if each.id.startswith(COLUMN)}
        else:
            _take_operands(node, operands)
        words = {getattr(each, key, None) for each in ast.walk(node) for key in ("attr", "arg")}
        steps = {slot: cls.of(operand) for slot, operand in operands.items()}
        return cls(compiled(node), steps, name, frozenset(word for word in words if word))

    def run(self, names: Mapping[str, Any], n_rows: int) -> Traced:
        """The value, and the rows in which it rests on a gap that it does not show."""
        operands = [step.run(names, n_rows) for step in self.operands.values()]

        def operation(values: Sequence[Any]) -> Any:
            return eval(self.code, {**names, **dict(zip(self.operands, values, strict=True))})

        if self.name.startswith(TRANSFORM):
            values = list(map(gaps.blanked, operands))
            return Traced(arithmetic.without_overflow(operation, values, opaque=False))
        values, inherited = (
            [each.value for each in operands],
            gaps.either(o.unknown for o in operands),
        )
        if self.name == CATEGORY or not operands:
            return Traced(operation(values), inherited)
        functions = [
            *values,
            getattr(values[0], self.name, None) if self.name in self.words else None,
        ]
        own = [each for each in map(_users_function, functions) if each is not None]
        if {self.name, getattr(values[0], "__name__", "")} & _SUMS:
            values = arithmetic.counted(values)
        result = arithmetic.without_overflow(operation, values, bool(own))
        if np.isscalar(result):
            return Traced(result)
        shown = pd.Series(result) if isinstance(result, list) and len(result) == n_rows else result
        missing = [gaps.gaps_in(value, n_rows) for value in values]
        if not gaps.has_rows(shown, n_rows):
            # A grouping, say. What comes of it later is in doubt in the same rows.
            return Traced(result, gaps.either([inherited, *missing * (self.name in _ACCESSORS)]))
        visible = gaps.gaps_in(shown, n_rows)
        hidden = gaps.outside(gaps.either(missing), visible)
        if inherited is None and hidden is None:
            return Traced(result)
        if self._minds_gaps(values, own):
            # It answers for the gaps, those that an accessor has passed on included.
            missing, hidden = [None] * len(values), None
            operands = [o if gaps.has_rows(o.value, n_rows) else Traced(o.value) for o in operands]
        unknown = self._unknown(operation, operands, missing, hidden, shown)
        return Traced(result, gaps.outside(unknown, visible))

    def _unknown(
        self,
        operation: Operation,
        operands: Sequence[Traced],
        missing: Sequence[Array | None],
        hidden: Array | None,
        result: Any,
    ) -> Array | None:
        """The rows whose result rests on an unknown operand, or on a gap that it has `hidden`."""
        traced = [each for each in operands if each.unknown is not None]
        suspect = gaps.either([hidden, *(each.unknown for each in traced)])
        untestable = not all(gaps.has_rows(each.value, len(result)) for each in traced)
        # As in arithmetic on NaN, zero times an unknown is unknown. Booleans multiply as "and".
        logical = all(arithmetic.kind_of(each.value) == "b" for each in operands)
        spreads = self.name == "Compare" or (self.name == "Mult" and traced and not logical)
        if suspect is None or untestable or spreads:
            return suspect
        doubtful = [
            gaps.either([o.unknown, rows]) for o, rows in zip(operands, missing, strict=True)
        ]
        moved = gaps.resting_on(operation, operands, doubtful, result)
        # Ranks and the like skip a gap by design, so it counts in its own row alone.
        return gaps.either([moved if traced else moved & suspect])

    def _minds_gaps(self, values: Sequence[Any], own: Sequence[Any]) -> bool:
        if self.name == "Compare":
            return len(values) == 2 and values[0] is values[1]
        words = {*self.words, *(str(getattr(v, "__name__", "")) for v in values if callable(v))}
        for function in own:
            words |= _words_in(function, set())
        listed = (
            each
            for v in values
            for each in (v if isinstance(v, list | tuple | set | dict) else [v])
        )
        names_a_gap = any(
            each is pd.NA or (isinstance(each, float) and math.isnan(each)) for each in listed
        )
        return names_a_gap or any(map(_MINDS_GAPS.fullmatch, words))


def _name_of(node: ast.expr) -> str:
    target = node.func if isinstance(node, ast.Call) else node
    if isinstance(target, ast.Name | ast.Attribute):
        return target.id if isinstance(target, ast.Name) else target.attr
    return type(getattr(node, "op", node)).__name__


def _take_operands(node: ast.AST, operands: dict[str, ast.expr]) -> None:
    """Put a name in the place of each operand: those in a list, and a method's object, too."""

    def taken(child: Any) -> Any:
        is_method = (
            isinstance(node, ast.Call) and child is node.func and isinstance(child, ast.Attribute)
        )
        if is_method or isinstance(child, _CONTAINERS):
            _take_operands(child, operands)
        elif isinstance(child, ast.expr):
            operands[slot := f"_operand_{len(operands)}"] = child
            return ast.Name(slot, ast.Load())
        return child

    for name, value in ast.iter_fields(node):
        setattr(node, name, list(map(taken, value)) if isinstance(value, list) else taken(value))


def _users_function(value: Any) -> Any:
    """The function or method behind a value, if it is none of the libraries'."""
    if isinstance(value, np.vectorize | partial):
        value = value.pyfunc if isinstance(value, np.vectorize) else value.func
    is_code = inspect.isfunction(value) or inspect.ismethod(value)
    return value if is_code and str(value.__module__).split(".")[0] not in _LIBRARIES else None


def _words_in(function: Any, seen: set[Any]) -> set[str]:
    """The names that a function uses, and those of the user's functions that it calls."""
    if inspect.ismethod(function):
        # An object's method, such as an imputer's, is beyond reading. It is trusted.
        return {"fillna"}
    words, pending = set(), [function.__code__]
    seen.add(function)
    while pending:
        code = pending.pop()
        words.update(code.co_names)
        pending += [each for each in code.co_consts if isinstance(each, types.CodeType)]
    for helper in [_users_function(function.__globals__.get(word)) for word in words]:
        if helper is not None and helper not in seen:
            words |= _words_in(helper, seen)
    return words
