"""One factor of a formula: a column's name, or Python code over the columns."""

from __future__ import annotations

import ast
import builtins
import re
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from manyiv_sm._errors import IVError, check_count, outside_frame
from manyiv_sm._typing import Array
from manyiv_sm.formula import transforms
from manyiv_sm.formula.internals import stateful_class, unboxed
from manyiv_sm.inputs.columns import (
    Categories,
    column_of,
    read_categories,
    read_column,
    shared_index,
    unknown_column,
    widened,
)

_BUILT_IN = vars(builtins) | {
    name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__
}
_HANDLES_GAPS = re.compile(
    r"\b(fillna|isna|notna|isnull|notnull|isnan|isfinite|nan_to_num|[fb]fill|interpolate)\b"
)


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


class Expression:
    """A factor, with its names resolved.

    A name is a column if the data have one, else the caller's, else patsy's or Python's. A
    name that is called skips whatever is not callable, so a column named C does not hide C().

    Attributes
    ----------
    columns : list
        The columns that it reads.
    outside : dict
        The caller's objects that it uses.
    transforms, states : list
        Its stateful transforms, innermost first, and the states of those fitted so far.
    """

    def __init__(self, code: str, available: Collection[Any], scope: Mapping[str, Any]) -> None:
        self.code = code
        self.states: list[dict[str, Any]] = []
        self.is_column = code.isidentifier() and code in available
        self.columns: list[Any] = [code] if self.is_column else []
        self.outside: dict[str, Any] = {}
        self.transforms: list[Any] = []
        if self.is_column:
            return
        resolver = _Resolver(self, available, scope)
        with self.blamed():
            self._program = _compiled(resolver.resolve(code))
        self._bound, self._sketchers = resolver.bound, resolver.sketchers
        self._computed_with = resolver.computed_with
        # NaN > 0 is False, which would keep the row with a value that nobody observed.
        self._hides_gaps = resolver.compares and not _HANDLES_GAPS.search(code)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name this factor in whatever the user's code raises."""
        try:
            with np.errstate(all="ignore"):
                yield
        except Exception as error:
            if isinstance(error, IVError) and str(error).endswith((".", "?")):
                raise
            raise IVError(f"'{self.code}' cannot be evaluated: {error}.") from error

    def _names(self, frame: pd.DataFrame) -> dict[str, Any]:
        names = dict(self._bound)
        for j, name in enumerate(self.columns):
            names[f"_raw_{j}"] = column = column_of(frame, name)
            if name in self._computed_with:
                names[f"_column_{j}"] = widened(column)
        for j, state in enumerate(self.states):
            names[f"_transform_{j}"] = partial(
                transforms.apply, self.transforms[j], state, len(frame)
            )
        return names

    def sketch(self, frame: pd.DataFrame, n_frames: int) -> Any:
        """What a frame contributes to the first transform that is not yet fitted."""
        j = len(self.states)
        names = self._names(frame)
        names[f"_transform_{j}"] = partial(
            transforms.sketch, self.transforms[j], len(frame), n_frames
        )
        with self.blamed():
            return eval(self._sketchers[j], names)

    def settle(self, sketches: list[Any]) -> None:
        """Fit that transform."""
        with self.blamed():
            self.states.append(transforms.settle(self.transforms[len(self.states)], sketches))

    def evaluate(self, frame: pd.DataFrame, categorical: bool = False) -> Array | Categories:
        """Numbers in two dimensions with NaN where missing, or categories."""
        if self.is_column:
            with self.blamed():
                return self._read(column_of(frame, self.code), categorical)
        with self.blamed():
            value = eval(self._program, self._names(frame))
            box = unboxed(value)
            value, contrast, levels = box or (value, None, None)
            if np.shape(value)[:1] != (len(frame),):
                if self.code.isidentifier():
                    raise unknown_column(self.code, frame.columns)
                raise IVError(f"it must give one value for each of the {len(frame):,} rows")
            shared_index({"the data": frame, f"'{self.code}'": value})
            column = self._read(value, categorical or box is not None)
            if isinstance(column, Categories) and levels is not None:
                codes = column.codes_among(list(levels), self.code)
                column = Categories(codes, list(levels), fixed=True)
            if isinstance(column, Categories):
                column = replace(column, contrast=contrast)
        if not self._hides_gaps or not self.columns:
            return column
        gaps = frame[self.columns].isna().any(axis=1).to_numpy()
        if isinstance(column, Categories):
            return replace(column, codes=np.where(gaps, -1, column.codes))
        return np.where(gaps[:, None], np.nan, column)

    def _read(self, value: Any, categorical: bool) -> Array | Categories:
        if np.ndim(value) == 2 and np.shape(value)[1] == 1:
            value = pd.DataFrame(value).iloc[:, 0]
        if categorical:
            return read_categories(value)
        if np.ndim(value) == 2:
            return np.asarray(value, dtype=float)
        column = read_column(value, self.code)
        return column if isinstance(column, Categories) else column[:, None]


def _compiled(node: ast.expr) -> Any:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


class _Resolver(ast.NodeTransformer):
    """Rewrites each name of an expression to one whose meaning is fixed."""

    def __init__(
        self, expression: Expression, available: Collection[Any], scope: Mapping[str, Any]
    ) -> None:
        self.expression, self.available, self.scope = expression, available, scope
        self.bound: dict[str, Any] = {}
        self.sketchers: list[Any] = []
        self.computed_with: set[Any] = set()
        self.local: set[str] = set()
        self.compares = False

    def _bind(self, value: Any) -> ast.Name:
        name = f"_bound_{len(self.bound)}"
        self.bound[name] = value
        return ast.Name(name, ast.Load())

    def _value(self, node: ast.expr) -> Any:
        return eval(_compiled(node), dict(self.bound))

    def _lookup(self, name: Any, called: bool = False, raw: bool = False) -> ast.Name:
        columns = self.expression.columns
        if not called and name in self.available:
            if name not in columns:
                columns.append(name)
            if not raw:
                self.computed_with.add(name)
            return ast.Name(f"_{'raw' if raw else 'column'}_{columns.index(name)}", ast.Load())
        # formulaic's C, if the caller imported it, means nothing to patsy.
        if name in self.scope and (not called or _is_callable_here(self.scope[name])):
            self.expression.outside[name] = self.scope[name]
            return self._bind(self.scope[name])
        if name in _BUILT_IN:
            return self._bind(_BUILT_IN[name])
        if called or name in ("np", "pd"):
            raise IVError(
                f"'{name}' is not defined where the formula is used. Import or define it."
            )
        raise unknown_column(name, self.available)

    def resolve(self, code: str) -> ast.expr:
        tree = ast.parse(code.strip(), mode="eval").body
        for node in ast.walk(tree):
            if isinstance(node, ast.arg):
                self.local.add(node.arg)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self.local.add(node.id)
            elif isinstance(node, ast.Compare):
                self.compares = True
            elif _is_caret_power(node):
                raise IVError("'^' is not a power in Python. Write I(x**2)")
        return self.visit(tree)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return node if node.id in self.local else self._lookup(node.id)

    def visit_Call(self, node: ast.Call, raw: bool = False) -> ast.expr:
        if isinstance(node.func, ast.Name) and node.func.id not in self.local:
            node.func = self._lookup(node.func.id, called=True)
        else:
            node.func = self.visit(node.func)
        function = self._value(node.func) if self._is_bound(node.func) else None
        if function is _BUILT_IN["Q"] and len(node.args) == 1:
            return self._lookup(self._value(self.visit(node.args[0])), raw=raw)

        # C() takes its column as it is, so that integer levels keep their names despite gaps.
        first = [self._raw(arg) for arg in node.args[:1]] if function is _BUILT_IN["C"] else []
        node.args = first + [self.visit(argument) for argument in node.args[len(first) :]]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if stateful_class(function) is not None:
            node.func = ast.Name(f"_transform_{len(self.sketchers)}", ast.Load())
            self.expression.transforms.append(function)
            self.sketchers.append(_compiled(node))
        return node

    def _is_bound(self, node: ast.expr) -> bool:
        """Whether a dotted name starts from an object that is known now."""
        while isinstance(node, ast.Attribute):
            node = node.value
        return isinstance(node, ast.Name) and node.id in self.bound

    def _raw(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Name) and node.id not in self.local:
            return self._lookup(node.id, raw=True)
        return self.visit_Call(node, raw=True) if isinstance(node, ast.Call) else self.visit(node)


def _is_caret_power(node: ast.AST) -> bool:
    return (
        isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.BitXor)
        and isinstance(node.right, ast.Constant)
    )


def _is_callable_here(value: Any) -> bool:
    return callable(value) and not str(getattr(value, "__module__", "")).startswith("formulaic")
