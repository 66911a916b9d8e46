"""Every use of patsy beyond its documented interface. tests/test_internals.py pins each."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import patsy
from patsy.categorical import _CategoricalBox
from patsy.contrasts import code_contrast_matrix
from patsy.parse_formula import parse_formula
from patsy.redundancy import pick_contrasts_for_term

__all__ = ["code_contrast_matrix", "parse_formula", "stateful_class", "subterms", "unboxed"]


def subterms(
    factors: tuple[str, ...], numeric: Collection[str], used: set[Any]
) -> list[dict[str, bool]]:
    """Split a term into patsy's subterms: for each categorical factor, whether it is in full.

    `used` records what earlier terms with the same numeric factors span, and is updated.
    """
    return pick_contrasts_for_term(patsy.Term(factors), numeric, used)


def unboxed(value: Any) -> tuple[Any, Any, Any] | None:
    """The data, contrast and levels inside the value of ``C(...)``; None for any other value."""
    return (value.data, value.contrast, value.levels) if type(value) is _CategoricalBox else None


def stateful_class(function: Any) -> Any:
    """The class behind a stateful transform such as ``bs``, or None.

    Once fitted, an instance holds its whole state in its attributes.
    """
    return getattr(function, "__patsy_stateful_transform__", None)
