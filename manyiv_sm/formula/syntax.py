"""The text of ``y ~ [x ~ z] + w``: its four parts, their terms, and the common slips."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import patsy

from manyiv_sm import _limits
from manyiv_sm._errors import IVError, IVWarning, warn
from manyiv_sm._typing import Array
from manyiv_sm.formula.internals import parse_formula
from manyiv_sm.formula.quoting import blank_nested

#: The code of each factor of an interaction. The intercept has none.
Term = tuple[str, ...]

_FORM = "Write it as 'y ~ [x ~ z1 + z2] + w', with x endogenous, z the instruments, w the controls."
_MARKS = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`|[][(){}~|^=+\-"'`]""")
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_GROUP = 100


@dataclass(frozen=True)
class Parts:
    """The text of the four parts of a formula."""

    outcome: str
    endogenous: str
    instruments: str
    controls: str


@dataclass(frozen=True)
class _Mark:
    at: int
    symbol: str
    depth: int


def _marks(text: str) -> list[_Mark]:
    """The brackets and operators outside quotes. A bracket has the depth of its surroundings."""
    marks: list[_Mark] = []
    opened: list[str] = []
    for match in _MARKS.finditer(text):
        symbol = match.group()
        if symbol in "\"'`":
            raise IVError(f"The formula has an unclosed quote ({symbol}). {_FORM}")
        if symbol in ")]}" and (not opened or _CLOSING[opened.pop()] != symbol):
            raise IVError(f"The formula has a '{symbol}' that closes nothing. {_FORM}")
        if len(symbol) == 1:
            marks.append(_Mark(match.start(), symbol, len(opened)))
        if symbol in _CLOSING:
            opened.append(symbol)
    if opened:
        raise IVError(f"The formula has an unclosed '{opened[-1]}'. {_FORM}")
    return marks


def split_sides(formula: Any) -> tuple[str, str]:
    """The text on either side of the outer tilde."""
    if not isinstance(formula, str):
        raise IVError(f"The formula must be a string, not {type(formula).__name__}. {_FORM}")
    outer = [mark for mark in _marks(formula) if mark.depth == 0]
    if any(mark.symbol == "|" for mark in outer):
        raise IVError(f"'|' is R's notation. {_FORM} Pass fixed effects as absorb=.")
    tildes = [mark.at for mark in outer if mark.symbol == "~"]
    if len(tildes) != 1 or not formula[: tildes[0]].strip():
        raise IVError(f"The formula needs an outcome, then one '~' outside brackets. {_FORM}")
    return formula[: tildes[0]].strip(), formula[tildes[0] + 1 :].strip()


def split_formula(formula: Any) -> Parts:
    """Cut out the bracket, which may stand anywhere in the sum on the right."""
    outcome, right = split_sides(formula)
    marks = _marks(right)
    outer = [mark for mark in marks if mark.depth == 0 and mark.symbol in "[]"]
    brackets = []
    for opening, closing in zip(outer[::2], outer[1::2], strict=True):
        inside = [m for m in marks if m.depth == 1 and opening.at < m.at < closing.at]
        tildes = [mark.at for mark in inside if mark.symbol == "~"]
        # After a name or a bracket, "[" is Python's indexing, as in v[~mask].
        if tildes and not re.search(r"[\w)\]]$", right[: opening.at]):
            brackets.append((opening.at, tildes, closing.at))
    if not brackets:
        stata = re.search(r"(^|[\s+])\([^()]*[^=!<>]=[^=]", right)
        hint = "'(x = z)' is Stata's notation" if stata else "The formula has no [x ~ z] bracket"
        raise IVError(f"{hint}. {_FORM}")
    if len(brackets) > 1 or len(brackets[0][1]) > 1:
        raise IVError(
            "The formula may have one bracket with one '~'. "
            "Put all endogenous regressors in it: 'y ~ [x1 + x2 ~ z1 + z2] + w'."
        )
    start, (tilde,), stop = brackets[0]
    before, after = right[:start].strip(), right[stop + 1 :].strip()
    if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
        raise IVError(f"The bracket must be joined to the other terms by '+'. {_FORM}")
    endogenous = right[start + 1 : tilde].strip()
    instruments = right[tilde + 1 : stop].strip()
    if not endogenous or not instruments:
        raise IVError(f"The bracket needs terms on both sides of its '~'. {_FORM}")
    return Parts(outcome, endogenous, instruments, f"{before[:-1] or 1} {after}".strip())


def parse_terms(text: str, *, intercept: bool) -> list[Term]:
    """Expand a sum as patsy does. `intercept` says whether one is implied."""
    if "-" in text:
        # patsy would take "+ -1" for adding nothing, where R removes the intercept.
        found = re.finditer(r"\+\s*(-\s*1\b(?!\.)|\(\s*-\s*1\s*\))", text)
        for match in reversed([each for each in found if blank_nested(text)[each.start()] == "+"]):
            text = f"{text[: match.start()]}- 1{text[match.end() :]}"
    names = [name.strip() for name in text.split("+")]
    implied: list[Term] = [()] if intercept or names[0] == "1" else []
    if all(name.isidentifier() for name in names[names[0] == "1" :]):
        _limits.TERMS.check(len(names), "The formula")
        return implied + [(name,) for name in dict.fromkeys(names[names[0] == "1" :])]
    if any(mark.symbol == "^" and mark.depth == 0 for mark in _marks(text)):
        raise IVError(f"'^' is not a power in '{_short(text)}'. Write I(x**2).")
    tree = checked_tree(text if intercept else f"0 + {text}")
    try:
        terms = patsy.ModelDesc.from_formula(tree).rhs_termlist
    except Exception as error:  # patsy meets some slips with an assertion.
        raise _unreadable(text, error) from error
    return [tuple(factor.name() for factor in term.factors) for term in terms]


def parse_outcome(text: str) -> list[Term]:
    """The one term on the left."""
    terms = parse_terms(text, intercept=False)
    if len(terms) != 1 or len(terms[0]) != 1 or len(_summands(text)) > 1:
        raise IVError(f"The outcome must be one variable, not '{text}'. Wrap arithmetic in I().")
    return terms


def removes_intercept(text: str) -> bool:
    """Whether a sum has a ``0`` or a ``- 1`` of its own."""
    return any(re.fullmatch(r"\+?\s*0|-\s*1", summand) for summand in _summands(text))


def checked_tree(text: str) -> Any:
    """Parse a sum, and refuse it if it would expand beyond the limit."""
    grouped = _grouped(text)
    try:
        tree = parse_formula("~ " + grouped)
        size = _expanded_size(tree)
    except IVWarning:
        raise
    except Exception as error:  # Python's tokenizer raises errors of many kinds.
        raise _unreadable(text, error) from error
    _limits.TERMS.check(size, f"'{_short(text)}'")
    return tree


def _short(text: str) -> str:
    return text if len(text) <= 80 else f"{text[:50]} ... {text[-25:]}"


def _unreadable(text: str, error: Exception) -> IVError:
    reason = getattr(error, "message", None) or str(error) or type(error).__name__
    return IVError(f"'{_short(text.removeprefix('0 + '))}' cannot be parsed: {reason}. {_FORM}")


def _summands(text: str) -> list[str]:
    """The pieces of a sum, each with its sign."""
    signs = [mark.at for mark in _marks(text) if mark.depth == 0 and mark.symbol in "+-"]
    edges = zip([0, *signs], [*signs, len(text)], strict=True)
    return [text[start:stop].strip() for start, stop in edges]


def _grouped(text: str) -> str:
    """One line, with long sums in parentheses: patsy recurses once for each term."""
    summands = _summands(re.sub(r"\\?[\r\n]+", " ", text))
    pieces: list[str] = []
    run: list[str] = []
    for summand in [*summands, ""]:
        plain = len(summands) > _GROUP and re.match(r"\+\s*[^\s\d.]", summand)
        if run and (not plain or len(run) == _GROUP):
            pieces.append(f"+ ({' '.join(run)[1:]})")
            run = []
        (run if plain else pieces).append(summand)
    return " ".join(pieces)


def _expanded_size(node: Any) -> int:
    """A bound on the number of terms that a parse tree expands to."""
    sizes = [_expanded_size(argument) for argument in node.args]
    if len(sizes) < 2:
        return max([1, *sizes])
    left, right = sizes
    if node.type == "**":
        exponent = str(node.args[1].token.extra)
        if left == 1:
            warn("In a formula x**2 is x itself. Write I(x**2) for the square.")
        power = min(int(exponent), left, 64) if exponent.isdigit() else 1
        return sum(math.comb(left, order) for order in range(1, power + 1))
    return {":": left * right, "*": left + right + left * right, "-": left}.get(
        node.type, sum(sizes)
    )


def parse_constraints(constraints: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """R and q of the hypothesis Rθ = q, from any form that statsmodels takes."""
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(constraints)
    except (patsy.PatsyError, ValueError) as error:
        raise IVError(f"The hypothesis cannot be read: {error}") from error
    return parsed.coefs, parsed.constants[:, 0]
