"""The saved state: one call of `manyiv_sm.from_state` on a versioned tree."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, TypeVar

from manyiv_sm._errors import IVError
from manyiv_sm.saving import format1
from manyiv_sm.saving.codec import decode, encode

S = TypeVar("S", bound="Savable")

FORMAT_VERSION = 2
#: For each earlier version, the function that rewrites its tree as the next version's.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: format1.migrated}


def to_state(value: Any) -> dict[str, Any]:
    """The tree of a model or a result."""
    return {"format": "manyiv-sm", "version": FORMAT_VERSION, "content": encode(value)}


def from_state(state: dict[str, Any]) -> Any:
    """Rebuild a saved model or result. Unpickling calls this; there is no need to call it.

    Parameters
    ----------
    state : dict
        What this or an earlier release saved.

    Raises
    ------
    IVError
        If the state is not manyiv-sm's, or is of a later format than this release reads.

    Examples
    --------
    >>> import pickle
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
    >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
    >>> pickle.loads(pickle.dumps(results)).params.equals(results.params)
    True
    """
    if not isinstance(state, dict) or state.get("format") != "manyiv-sm":
        raise IVError("This was not saved by manyiv-sm.")
    if state["version"] > FORMAT_VERSION:
        raise IVError(
            f"This was saved in format {state['version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade manyiv-sm."
        )
    content = state["content"]
    for version in range(state["version"], FORMAT_VERSION):
        content = MIGRATIONS[version](content)
    return decode(content)


from_state.__module__ = "manyiv_sm"


class Savable:
    """Pickles as its versioned state. A subclass has a record, and gets and sets its state."""

    def __reduce__(self) -> tuple[Any, ...]:
        return from_state, (to_state(self),)

    # A copy does not go through the saved state, which leaves the frame and the partitions out.

    def __copy__(self: S) -> S:
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate

    def __deepcopy__(self: S, memo: dict[int, Any]) -> S:
        """The private members are frozen values, and are shared. statsmodels' cache is not."""
        duplicate = memo[id(self)] = copy.copy(self)
        for name, value in vars(self).items():
            if not name.startswith("_") or name == "_cache":
                vars(duplicate)[name] = copy.deepcopy(value, memo)
        return duplicate
