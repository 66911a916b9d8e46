"""One factor of a formula: a column's name, or Python code over the columns."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.formula import transforms
from manyiv_sm.formula.internals import stateful_class, unboxed
from manyiv_sm.formula.names import Dialect, Program, Transform
from manyiv_sm.inputs.columns import (
    Categories,
    column_of,
    read_categories,
    read_column,
    shared_index,
    unknown_column,
)

_BUILT_IN = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
#: `absorb` has its own spelling of C and Q, for where the caller has taken those names.
_PATSY = Dialect(
    _BUILT_IN | {"_C": _BUILT_IN["C"], "_Q": _BUILT_IN["Q"]},
    is_stateful=stateful_class,
    foreign="formulaic",
    raw_categories=True,
)


@contextmanager
def blamed(code: str) -> Iterator[None]:
    """Name a factor in whatever the user's code raises."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        if isinstance(error, IVError) and str(error).endswith((".", "?")):
            raise
        raise IVError(f"'{code}' cannot be evaluated: {error}.") from error


class Expression:
    """A factor, as patsy reads it.

    Attributes
    ----------
    columns, outside
        The columns that it reads, and the caller's objects that it uses.
    transforms, states : list
        Its stateful transforms, innermost first, and the states of those fitted so far.
    """

    def __init__(self, code: str, available: Collection[Any], scope: Mapping[str, Any]) -> None:
        self.code = code
        self.states: list[dict[str, Any]] = []
        self.is_column = code.isidentifier() and code in available
        self.columns: list[Any] = [code]
        self.outside: dict[str, Any] = {}
        self.transforms: list[Transform] = []
        if not self.is_column:
            with blamed(code):
                self._program = program = Program(code, available, scope, _PATSY)
            self.columns, self.outside = program.columns, program.outside
            self.transforms = program.transforms

    def _fitted(self, n_rows: int) -> list[Any]:
        pairs = zip(self.transforms, self.states, strict=False)
        return [partial(transforms.apply, each.function, state, n_rows) for each, state in pairs]

    def sketch(self, frame: pd.DataFrame, n_frames: int) -> Any:
        """What a frame contributes to the first transform that is not yet fitted."""
        function, _, step = self.transforms[len(self.states)]
        sketcher = partial(transforms.sketch, function, len(frame), n_frames)
        with blamed(self.code):
            return self._program.run(frame, [*self._fitted(len(frame)), sketcher], step).value

    def settle(self, sketches: list[Any]) -> None:
        """Fit that transform."""
        with blamed(self.code):
            function = self.transforms[len(self.states)].function
            self.states.append(transforms.settle(function, sketches))

    def evaluate(self, frame: pd.DataFrame, categorical: bool = False) -> Array | Categories:
        """Numbers in two dimensions with NaN where missing, or categories."""
        if self.is_column:
            with blamed(self.code):
                return self._read(column_of(frame, self.code), categorical)
        with blamed(self.code):
            value, unknown = self._program.run(frame, self._fitted(len(frame)))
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
        if unknown is None:
            return column
        if isinstance(column, Categories):
            return replace(column, codes=np.where(unknown, -1, column.codes))
        return np.where(unknown[:, None], np.nan, column)

    def _read(self, value: Any, categorical: bool) -> Array | Categories:
        if np.ndim(value) == 2 and np.shape(value)[1] == 1:
            value = pd.DataFrame(value).iloc[:, 0]
        if categorical:
            return read_categories(value)
        if np.ndim(value) == 2:
            return np.asarray(value, dtype=float)
        column = read_column(value, self.code)
        return column if isinstance(column, Categories) else column[:, None]
