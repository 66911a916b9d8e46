"""Refusals that only the rows reveal, as a key and numbers.

A result remembers such a refusal when its rows are gone, and words it anew each time.
"""

from __future__ import annotations

from dataclasses import dataclass

from manyiv_sm._errors import IVError

_WORDING: dict[str, str] = {}


@dataclass(frozen=True)
class Refusal:
    """Why a statistic cannot be had. The key is part of the saved format."""

    key: str
    numbers: tuple[float, ...] = ()

    def __str__(self) -> str:
        return _WORDING[self.key].format(*self.numbers)

    def error(self, *numbers: float) -> IVError:
        """The error to raise, with the numbers that the wording leaves open."""
        refusal = Refusal(self.key, numbers or self.numbers)
        error = IVError(str(refusal))
        vars(error)["refusal"] = refusal
        return error


def worded(key: str, wording: str) -> Refusal:
    """Define a refusal. Its wording has a pair of braces for each number."""
    _WORDING[key] = wording
    return Refusal(key)


def refusal_of(error: IVError) -> Refusal | None:
    """The refusal behind an error, if it has a key."""
    return vars(error).get("refusal")
