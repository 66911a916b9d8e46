"""The fixed effects that `absorb` names. A column's name is read as text before it is code."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from manyiv_sm._errors import IVError, warn
from manyiv_sm.formula.coding import Kind
from manyiv_sm.formula.quoting import blank_nested, quoted
from manyiv_sm.formula.syntax import Term, parse_terms

_SUM = "Join the effects in absorb with '+', as in 'firm + year', or pass a list of names."


@dataclass(frozen=True)
class Absorbed:
    """The terms, each factor inside C(), and the factors of interactions that had no C()."""

    terms: tuple[Term, ...] = ()
    undeclared: tuple[str, ...] = ()


NOTHING = Absorbed()


def read_absorbed(absorb: Any, columns: Collection[Any], scope: Mapping[str, Any]) -> Absorbed:
    """From a name, a sum of names and interactions, or a list of those."""
    if absorb is None:
        return NOTHING
    pieces = list(absorb) if isinstance(absorb, list | tuple) else [absorb]
    if not pieces or not all(isinstance(piece, str) and piece.strip() for piece in pieces):
        raise IVError(f"absorb must name columns, as in 'firm + year', not {absorb!r}.")
    text = " + ".join(_as_code(piece, columns, "+") for piece in pieces)
    terms = [term for term in parse_terms(text, intercept=False) if term]
    if not terms:
        raise IVError(f"absorb={absorb!r} names no column.")

    def categorical(code: str) -> str:
        code = code if code.startswith("C(") else f"C({code})"
        for name in "CQ":
            if name in scope and callable(scope[name]) and not _is_engines(scope[name]):
                code = re.sub(rf"(?<![\w.'\"]){name}\(", f"_{name}(", code)
        return code

    undeclared = [c for term in terms for c in term if len(term) > 1 and not c.startswith("C(")]
    return Absorbed(
        tuple(tuple(map(categorical, term)) for term in terms), tuple(map(categorical, undeclared))
    )


def _is_engines(function: Any) -> bool:
    return str(getattr(function, "__module__", "")).startswith(("patsy", "formulaic"))


def shown_name(term: str) -> str:
    """The name of an effect in a summary."""
    return re.sub(r"(?<!\w)_([CQ]\()", r"\1", term)


def _as_code(text: str, columns: Collection[Any], separators: str) -> str:
    """Patsy's spelling of a sum, of one of its interactions, or of one factor."""
    for name in (text, text.strip(), text.strip().strip("`")):
        if name in columns:
            return quoted(name)
    if separators == "+":
        return " + ".join(_as_code(part, columns, ":^#") for part in _split(text, separators))
    # fixest writes firm[year] and firm[[year]]; Stata writes firm#c.year and firm##c.year.
    if re.search(r"#c\.|##", text) or ("[" in text and text.split("[")[0].strip() in columns):
        raise IVError(
            f"absorb has '{text.strip()}', which asks for slopes. Absorb the effect alone, and put "
            "its slopes in the formula, as in C(firm):year."
        )
    if separators:
        return ":".join(_as_code(part, columns, "") for part in _split(text, separators))
    bare = blank_nested(text).strip()
    if re.search(r"[|,;&]|[\w)]\s+[\w(]", bare) or re.fullmatch(r"\w+\s*-\s*[^\W\d]\w*", bare):
        raise IVError(f"absorb has '{text.strip()}', which is no column of the data. {_SUM}")
    return text


def _split(text: str, separators: str) -> list[str]:
    places = [j for j, symbol in enumerate(blank_nested(text)) if symbol in separators]
    return [text[a + 1 : b] for a, b in zip([-1, *places], [*places, len(text)], strict=True)]


def check_slopes(effects: Absorbed, kinds: Mapping[str, Kind], nobs: int) -> None:
    """Tell of a fractional factor in an interaction, which elsewhere would mean slopes."""
    for code in dict.fromkeys(effects.undeclared):
        levels = kinds[code].levels or []
        if any(isinstance(level, float) and not level.is_integer() for level in levels):
            name = shown_name(code)
            message = (
                f"In absorb, '{name[2:-1]}' is fractional, but gets an effect for each of its "
                f"{len(levels):,} values, not a slope. Put slopes in the formula, as in "
                f"C(firm):{name[2:-1]}. If you mean its values, write {name}."
            )
            if 2 * len(levels) > nobs:
                raise IVError(message)
            warn(message)
