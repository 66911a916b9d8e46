"""Formulaic's terms, and the values of their factors.

The values come from our own evaluation, so that gaps and large integers mean the same under both
engines. Formulaic looks them up by their code, and names and codes the columns.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning
from formulaic.formula import SimpleFormula
from formulaic.materializers.types import FactorValues
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from manyiv_sm._errors import IVError
from manyiv_sm.formula import syntax
from manyiv_sm.formula.expression import blamed
from manyiv_sm.formula.gaps import Traced
from manyiv_sm.formula.names import Dialect, Program
from manyiv_sm.inputs.columns import Categories, read_column
from manyiv_sm.inputs.labels import refuse_numbers_as_text


def _skipping_gaps(transform: Any) -> Any:
    """Fit a transform on the complete rows, so that one NaN does not spoil them all."""

    def skipping(data: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        if not _state:
            values = np.asarray(data)
            complete = pd.notna(values).reshape(len(values), -1).all(axis=1)
            transform(values[complete], *arguments, _state=_state, **options)
        return transform(data, *arguments, _state=_state, **options)

    return stateful_transform(skipping)


def _category(data: Any, *arguments: Any, **options: Any) -> Any:
    """Formulaic's C(), which under pandas 2.0 cannot take a bare array."""
    return TRANSFORMS["C"](
        pd.Series(data) if type(data) is np.ndarray else data, *arguments, **options
    )


def _is_stateful(function: Any) -> bool:
    return getattr(function, "__is_stateful_transform__", False) is True


_FORMULAIC = Dialect(
    TRANSFORMS
    | {"C": _category}
    | {name: _skipping_gaps(TRANSFORMS[name]) for name in ("center", "scale", "standardize")},
    _is_stateful,
    foreign="patsy",
    raw_categories=False,
)


@contextmanager
def translated_errors() -> Iterator[None]:
    """Turn formulaic's errors, and its warning of an unseen level, into ours."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except IVError:
        raise
    except DataMismatchWarning as warning:
        raise IVError(f"A level is not among the model's: {warning}") from None
    except Exception as error:
        raise IVError(f"formulaic cannot build the formula: {error}") from error


class _Operators(DefaultOperatorResolver):
    """Formulaic's operators, with a power that stops once it adds no terms."""

    @property
    def operators(self) -> list[Any]:
        standard = super().operators
        own = [
            Operator(
                each.symbol,
                arity=2,
                precedence=each.precedence,
                associativity=each.associativity,
                to_terms=partial(_power, each),
            )
            for each in standard
            if each.symbol in ("**", "^")
        ]
        return [each for each in standard if each.symbol not in ("**", "^")] + own


def _power(standard: Any, base: Any, exponent: Any) -> Any:
    if not str(next(iter(exponent))).isdigit() or not (power := int(str(next(iter(exponent))))):
        return standard.to_terms(base, exponent)
    terms = base
    for _ in range(min(power, len(base)) - 1):
        terms = OrderedSet(first * second for first in terms for second in base)
    return terms


def parse(text: str, intercept: bool) -> list[Any]:
    """The terms of a sum."""
    # Size it up first, in the spelling that patsy's parser reads.
    sketch = re.sub(r"`[^`]*`|\{[^{}]*\}", "v", text).replace("^", "**").replace("%in%", ":")
    try:
        syntax.checked_tree(sketch)
    except IVError as error:
        if error.__cause__ is None:
            raise
    with translated_errors():
        parsed = Formula(
            text if intercept else f"0 + {text}", _parser=DefaultFormulaParser(_Operators())
        )
    if not isinstance(parsed, SimpleFormula):
        raise IVError(f"'{text}' must be a sum of terms, with no '~' or '|' of its own.")
    return list(parsed)


class FormulaicFactor:
    """A factor, as formulaic reads it."""

    def __init__(self, factor: Any, available: Collection[Any], scope: Mapping[str, Any]) -> None:
        self.code, self.is_name = factor.expr, factor.eval_method.value == "lookup"
        aliases: dict[str, str] = {}

        def alias(found: re.Match[str]) -> str:
            # Formulaic's own spelling, under which saved transforms have their states.
            spelt = re.sub(r"^(?=\d)|\W", "_", found[1])
            while aliases.get(spelt, spelt if spelt in available else found[1]) != found[1]:
                spelt += "_"
            aliases[spelt] = found[1]
            return spelt

        if self.is_name:
            code, aliases = "_name", {"_name": self.code}
        else:
            code = re.sub(r"`([^`]*)`", alias, self.code)
        with blamed(self.code):
            self._program = Program(code, available, scope, _FORMULAIC, aliases)
        self.columns, self.outside = self._program.columns, self._program.outside

    def evaluate(self, frame: pd.DataFrame, states: dict[str, Any], fitting: bool) -> Traced:
        """Its value, in a type that formulaic reads rightly. `states` gains those it fits."""
        texts = [each.text for each in self._program.transforms]
        if not fitting and not states.keys() >= set(texts):
            raise IVError(f"The state of '{self.code}' was not saved. Fit the model again.")
        functions = [
            partial(each.function, _state=states.setdefault(each.text, {}), _context=frame)
            for each in self._program.transforms
        ]
        with blamed(self.code):
            value, unknown = self._program.run(frame, functions)
            if isinstance(value, FactorValues) or not isinstance(value, pd.Series):
                # Formulaic would multiply integers as they are.
                plain = type(value) is np.ndarray and value.dtype.kind in "iu"
                return Traced(value.astype(float) if plain else value, unknown)
            if (
                self.is_name
                and isinstance(found := read_column(value, self.code), Categories)
                and not found.declared
            ):
                refuse_numbers_as_text(self.code, found.levels)
        if value.dtype.kind in "iu" or value.dtype == "boolean":
            value = pd.Series(value.to_numpy(float, na_value=np.nan))
        elif pd.api.types.is_string_dtype(value.dtype) and value.dtype != "category":
            value = value.astype(object)
        return Traced(value, unknown)
