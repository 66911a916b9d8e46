"""The package's error and warning, and the checks that every room uses."""

from __future__ import annotations

import math
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable
from types import FrameType
from typing import Any

# Frames of these packages stand between a warning and the user's own line.
_PASS_THROUGH = {"manyiv_sm", "statsmodels", "functools"}


class IVError(ValueError):
    """Input that cannot give a right answer. The message names the cause and the way out.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
    >>> try:
    ...     miv.liml("y ~ [x + z2 ~ z1]", design.sample(seed=0)).fit()
    ... except miv.IVError:
    ...     print("Two regressors need two instruments.")
    Two regressors need two instruments.
    """


class NoRowsError(IVError, AttributeError):
    """The rows are not at hand. To ``hasattr``, whatever needs them is absent."""


class AbsentError(IVError, AttributeError):
    """A property that this kind of result does not have, so that `hasattr` says no."""


class IVWarning(UserWarning):
    """A result that stands, with a caveat that the user should read.

    Examples
    --------
    >>> import warnings
    >>> import manyiv_sm as miv
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", miv.IVWarning)  # Stop where a fit would warn.
    ...     design = miv.simulation.Design(500, 3, concentration=150)
    ...     results = miv.liml(design.formula, design.sample(seed=0)).fit()
    """


def outside_frame() -> tuple[FrameType, int]:
    """The nearest stack frame of the user's code, and its `stacklevel` seen from the caller."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _PASS_THROUGH:
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str) -> None:
    """Issue an `IVWarning` that points at the user's line."""
    warnings.warn(message, IVWarning, stacklevel=outside_frame()[1])


def listing(names: Iterable[Any], most: int = 5) -> str:
    """Quote the first few names and count the rest."""
    quoted = [f"'{name}'" for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse an option that is not among its choices."""
    if not isinstance(value, str) or value not in choices:
        raise IVError(f"{name} must be one of {listing(choices, 20)}, not {value!r}.")


def check_number(name: str, value: Any, minimum: float = -math.inf) -> float:
    """Return an option as a finite float, or refuse it."""
    if not isinstance(value, numbers.Real) or not math.isfinite(value) or value < minimum:
        floor = f" of at least {minimum:g}" if math.isfinite(minimum) else ""
        raise IVError(f"{name} must be a finite number{floor}, not {value!r}.")
    return float(value)


def check_count(name: str, value: Any, minimum: int = 0, maximum: float = math.inf) -> int:
    """Return an option as an integer in its range, or refuse it."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not minimum <= int(value) <= maximum:
        span = f"of at least {minimum}" if math.isinf(maximum) else f"from {minimum} to {maximum}"
        raise IVError(f"{name} must be an integer {span}, not {value!r}.")
    return int(value)


def check_level(alpha: Any) -> float:
    """Return a significance level, or refuse it."""
    if not 0 < check_number("alpha", alpha) < 1:
        raise IVError(f"alpha must lie strictly between 0 and 1 (0.05 for 95%), not {alpha!r}.")
    return float(alpha)
