"""Notes, and the wording that the summaries of all families share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from manyiv_sm.inference.outcomes import HypothesisTest
from manyiv_sm.inputs.dataset import Dropped, dropped_lines

T = TypeVar("T")

#: A Wald interval is trusted when μ²/(μ + τ) is above this, for a concentration μ. That is
#: the squared t-ratio of LIML's information Q, so Q stands four standard errors from zero.
#: With one instrument it asks for F > 18; with many, a far smaller F is enough.
WEAK = 16
JUST_IDENTIFIED = "just identified: nothing to test"


@dataclass(frozen=True)
class Note:
    """A piece of advice, under the key of the rule that gave it."""

    key: str
    text: str


def applied(rules: Mapping[str, Callable[[T], str | None]], subject: T) -> list[Note]:
    """The notes of the rules that have something to say, in their order."""
    return [Note(key, text) for key, rule in rules.items() if (text := rule(subject))]


def is_weak(concentration: float, tau: float) -> bool:
    """Whether the instruments are too weak for a Wald interval, given their number."""
    return concentration**2 < WEAK * (concentration + tau)


def test_line(test: HypothesisTest) -> str:
    """A test in a few words."""
    return f"{test.statistic:.4g}, df = {test.df}, p = {test.pvalue:.3f}"


def dropped_note(dropped: Dropped) -> list[str]:
    """The note on what was left out, if anything was."""
    lines = dropped_lines(dropped, most=2)
    more = f"; and {len(lines) - 4} more reasons" if len(lines) > 4 else ""
    return [f"Dropped: {'; '.join(lines[:4])}{more}. See .dropped."] if dropped else []
