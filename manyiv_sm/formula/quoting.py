"""Names of columns that a formula would read as code."""

from __future__ import annotations

import keyword
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from manyiv_sm._errors import IVError, warn

_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`""")


def quoted(name: str) -> str:
    """A column's name as code."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def is_bare(code: str) -> bool:
    """Whether a factor is just a name."""
    return code.isidentifier() or re.fullmatch(r"Q\([^()]*\)", code) is not None


def blank_nested(text: str) -> str:
    """The text, of the same length, with underscores for what is inside quotes or brackets."""
    symbols, depth = list(_QUOTED.sub(lambda found: "_" * len(found[0]), text)), 0
    for j, symbol in enumerate(symbols):
        depth -= symbol in ")]}"
        symbols[j] = "_" if depth > 0 else symbol
        depth += symbol in "([{"
    return "".join(symbols)


def _spelt_in(text: str, names: Iterable[str]) -> list[str]:
    return [name for name in names if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", text)]


@contextmanager
def quoting_explained(formula: Any, columns: Iterable[Any]) -> Iterator[None]:
    """Tell the user of a column whose name stands in the formula, but is not read as a name."""
    text = formula if isinstance(formula, str) else ""
    names = [
        name
        for name in columns
        if isinstance(name, str)
        and quoted(name) != name
        and name in text
        and re.search(r"[^\W\d]", name)
    ]
    try:
        yield
    except IVError as error:
        unquoted = _QUOTED.sub(lambda found: found[0] if found[0][0] == "`" else "_", text)
        if not (found := _spelt_in(unquoted, names)):
            raise
        name = max(found, key=len)
        raise IVError(f"{error} To use the column '{name}', write {quoted(name)}.") from error
    # Inside a call, a - b is plainly arithmetic.
    terms = re.sub(r"\w\([^()]*\)|\{[^{}]*\}", "_", _QUOTED.sub("_", text)) if names else ""
    for name in _spelt_in(terms, (each for each in names if re.search(r"[-+*/:^]", each))):
        warn(
            f"The data have a column '{name}', but the formula reads that as an operation on "
            f"terms. For the column write {quoted(name)}; otherwise put spaces around the operator."
        )
