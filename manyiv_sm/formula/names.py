"""The names in a factor's code, each tied to a column, an object of the caller's or a built-in."""

from __future__ import annotations

import ast
import builtins
from collections import ChainMap
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import patsy

from manyiv_sm._errors import IVError, check_count, outside_frame
from manyiv_sm.formula import steps
from manyiv_sm.formula.gaps import Traced
from manyiv_sm.formula.steps import Step
from manyiv_sm.inputs.columns import column_of, unknown_column, widened
from manyiv_sm.linalg.sparse_tools import BUFFER

_TABLES = (pd.DataFrame, pd.Series, pd.Index, np.ndarray, list, dict, set)


def caller_scope(eval_env: Any = 0) -> Mapping[str, Any]:
    """The names that a formula may use besides the columns, as statsmodels' `eval_env` gives."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    depth = check_count("eval_env", 0 if eval_env is None else eval_env, minimum=-1)
    if depth == -1:
        return {}
    frame, _ = outside_frame()
    for _ in range(depth):
        frame = frame.f_back or frame
    return ChainMap(dict(frame.f_locals), frame.f_globals)


@dataclass(frozen=True)
class Dialect:
    """What an engine's formulas have built in, and the library whose namesakes would break it."""

    built_in: Mapping[str, Any]
    is_stateful: Callable[[Any], bool]
    foreign: str
    #: Whether C() takes its column as it is, so that integer levels keep their names despite gaps.
    raw_categories: bool


class Transform(NamedTuple):
    """A call of a stateful transform: the function, the call as written, and its step."""

    function: Any
    text: str
    step: Step


class Program:
    """A factor's code with its names resolved.

    A name is a column if the data have one, else the caller's, else the engine's or Python's. A
    name that is called skips whatever is not callable, so a column named C does not hide C().

    Attributes
    ----------
    columns : list
        The columns that it reads.
    outside : dict
        The caller's objects that it uses, as they were. What it only sums up, as in
        ``df.v.mean()``, is held as that number under that text.
    transforms : list
        Its stateful transforms, innermost first.
    """

    def __init__(
        self,
        code: str,
        available: Collection[Any],
        scope: Mapping[str, Any],
        dialect: Dialect,
        aliases: Mapping[str, str] | None = None,
    ) -> None:
        resolver = _Resolver(available, scope, dialect, aliases or {})
        self._step = Step.of(resolver.resolve(code))
        self.columns, self.outside = resolver.columns, resolver.outside
        self.transforms = resolver.transforms
        self._bound, self._computed_with = resolver.bound, resolver.computed_with

    def run(
        self, frame: pd.DataFrame, transforms: Sequence[Any], step: Step | None = None
    ) -> Traced:
        """The value on a frame, or that of one step, with functions to stand for the transforms."""
        names = dict(self._bound)
        for j, name in enumerate(self.columns):
            names[f"_raw_{j}"] = column = column_of(frame, name)
            if name in self._computed_with:
                names[f"{steps.COLUMN}{j}"] = widened(column)
        names |= {f"{steps.TRANSFORM}{j}": function for j, function in enumerate(transforms)}
        return (step or self._step).run(names, len(frame))


class _Resolver(ast.NodeTransformer):
    """Rewrites each name of an expression to one whose meaning is fixed."""

    def __init__(
        self,
        available: Collection[Any],
        scope: Mapping[str, Any],
        dialect: Dialect,
        aliases: Mapping[str, str],
    ) -> None:
        self.available, self.scope, self.dialect, self.aliases = available, scope, dialect, aliases
        self.built_in = ChainMap(dict(dialect.built_in), vars(builtins))
        self.bound: dict[str, Any] = {steps.CATEGORY: self.built_in["C"]}
        self.columns: list[Any] = []
        self.outside: dict[str, Any] = {}
        self.transforms: list[Transform] = []
        self.computed_with: set[Any] = set()
        self.local: set[str] = set()

    def resolve(self, code: str) -> ast.expr:
        tree = ast.parse(code.strip(), mode="eval").body
        for node in ast.walk(tree):
            if isinstance(node, ast.arg):
                self.local.add(node.arg)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self.local.add(node.id)
            elif _is_caret_power(node):
                raise IVError("'^' is not a power in Python. Write I(x**2)")
        return self.visit(tree)

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Call | ast.Attribute | ast.Subscript | ast.BinOp):
            text = ast.unparse(node)
            if text in self.scope:
                return self._bind_outside(text, self.scope[text])
            if (summary := self._summed_up(node)) is not None:
                return self._bind_outside(text, summary)
        return super().visit(node)

    def _summed_up(self, node: ast.expr) -> Any:
        """The value of code that reads no column, if it makes less of the caller's tables."""
        names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        if any(
            name in self.available or name in self.local or name in self.aliases for name in names
        ):
            return None
        values = {name: self.scope[name] for name in names if name in self.scope}
        tables = [value for value in values.values() if isinstance(value, _TABLES)]
        if not tables or "Q" in names or any(map(self.dialect.is_stateful, values.values())):
            return None
        with suppress(Exception):  # It will fail again, where the factor is blamed.
            value = eval(steps.compiled(node), values)
            smaller = isinstance(value, _TABLES) and len(value) < max(map(len, tables))
            return value if smaller or pd.api.types.is_scalar(value) else None
        return None

    def _bind(self, value: Any) -> ast.Name:
        name = f"_bound_{len(self.bound)}"
        self.bound[name] = value
        return ast.Name(name, ast.Load())

    def _value(self, node: ast.expr) -> Any:
        return eval(steps.compiled(node), dict(self.bound))

    def _bind_outside(self, name: str, value: Any) -> ast.Name:
        if isinstance(value, _TABLES) and getattr(value, "size", 0) <= BUFFER:
            value = value.copy()
        return self._bind(self.outside.setdefault(name, value))

    def _lookup(self, name: Any, called: bool = False, raw: bool = False) -> ast.Name:
        if not called and name in self.available:
            if name not in self.columns:
                self.columns.append(name)
            if not raw:
                self.computed_with.add(name)
            prefix = "_raw_" if raw else steps.COLUMN
            return ast.Name(f"{prefix}{self.columns.index(name)}", ast.Load())
        if name in self.scope and self._serves(name, called):
            return self._bind_outside(name, self.scope[name])
        if name in self.built_in:
            return self._bind(self.built_in[name])
        if called or name in ("np", "pd"):
            raise IVError(
                f"'{name}' is not defined where the formula is used. Import or define it."
            )
        raise unknown_column(name, self.available)

    def _serves(self, name: str, called: bool) -> bool:
        """Whether the caller's object is meant. The other engine's C, if imported, is not."""
        value = self.scope[name]
        foreign = str(getattr(value, "__module__", "")).startswith(self.dialect.foreign)
        return not foreign and (callable(value) or not called)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return node if node.id in self.local else self._lookup(self.aliases.get(node.id, node.id))

    def visit_Call(self, node: ast.Call, raw: bool = False) -> ast.expr:
        text = ast.unparse(node)
        if isinstance(node.func, ast.Name) and node.func.id not in self.local:
            node.func = self._lookup(node.func.id, called=True)
        else:
            node.func = self.visit(node.func)
        function = self._value(node.func) if self._is_bound(node.func) else None
        if function is self.built_in["Q"] and len(node.args) == 1:
            return self._lookup(self._value(self.visit(node.args[0])), raw=raw)

        is_category = function is self.built_in["C"]
        first = [self._raw(arg) for arg in node.args[: is_category and self.dialect.raw_categories]]
        node.args = first + [self.visit(argument) for argument in node.args[len(first) :]]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if is_category:
            node.func = ast.Name(steps.CATEGORY, ast.Load())
        elif self.dialect.is_stateful(function):
            node.func = ast.Name(f"{steps.TRANSFORM}{len(self.transforms)}", ast.Load())
            self.transforms.append(Transform(function, text, Step.of(node)))
        return node

    def _is_bound(self, node: ast.expr) -> bool:
        """Whether a dotted name starts from an object that is known now."""
        while isinstance(node, ast.Attribute):
            node = node.value
        return isinstance(node, ast.Name) and node.id in self.bound

    def _raw(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Name) and node.id not in self.local:
            return self._lookup(node.id, raw=True)
        is_quoted = isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("Q", "_Q")
        return self.visit_Call(cast(ast.Call, node), raw=True) if is_quoted else self.visit(node)


def _is_caret_power(node: ast.AST) -> bool:
    return (
        isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.BitXor)
        and isinstance(node.right, ast.Constant)
    )
