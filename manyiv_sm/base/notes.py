"""Notes, and the wording that the summaries of all families share."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping
from typing import TypeVar

from manyiv_sm.inference.inversion import Intervals
from manyiv_sm.inference.outcomes import HypothesisTest, pieces
from manyiv_sm.inputs.dataset import Dropped, dropped_lines

T = TypeVar("T")

#: A Wald interval is trusted when μ²/(μ + τ) is above this, for a concentration μ. That is
#: the squared t-ratio of LIML's information Q, so Q stands four standard errors from zero.
#: With one instrument it asks for F > 18; with many, a far smaller F is enough.
WEAK = 16
JUST_IDENTIFIED = "just identified: nothing to test"
UNBOUNDED = ", unbounded: the test cannot rule out irrelevant instruments"


def applied(rules: Mapping[str, Callable[[T], str | None]], subject: T) -> dict[str, str]:
    """The sentence of each rule that has something to say, under its key and in their order."""
    return {key: text for key, rule in rules.items() if (text := rule(subject))}


def is_weak(concentration: float, tau: float, endogeneity: float = 0.0) -> bool:
    """Whether the instruments are too weak for a Wald interval, given their number and ρ².

    The t-statistic's skew grows with ρ, so above ρ = ½ the bar rises in step.
    """
    return concentration**2 < WEAK * max(1, 4 * endogeneity) * (concentration + tau)


def literal(value: object) -> str:
    """A name, a list of names or a number as Python code that can stand between backticks."""
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("`", r"\x60")
    return f"[{', '.join(map(literal, value))}]" if isinstance(value, list) else str(value)


def run(lead: str, *calls: str) -> str:
    """The end of a note: what to run, or nothing if there is no call."""
    given = [f"`{call}`" for call in calls if call]
    return f" {lead}: {' and '.join(given)}" if given else ""


def set_line(intervals: Intervals) -> str:
    """A confidence set, and what it means if it has no ends."""
    if all(math.isfinite(end) for interval in intervals for end in interval):
        return pieces(intervals)
    return pieces(intervals) + UNBOUNDED


def test_line(test: HypothesisTest) -> str:
    """A test in a few words."""
    return f"{test.statistic:.4g}, df = {test.df}, p = {test.pvalue:.3f}"


def dropped_note(dropped: Dropped) -> list[str]:
    """The note on what was left out, if anything was."""
    lines = dropped_lines(dropped, most=2)
    more = f"; and {len(lines) - 4} more reasons" if len(lines) > 4 else ""
    return [f"Dropped: {'; '.join(lines[:4])}{more}. See .dropped."] if dropped else []
