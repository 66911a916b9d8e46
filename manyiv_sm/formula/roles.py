"""Checks that no variable of a formula plays two roles."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from manyiv_sm._errors import IVError, listing
from manyiv_sm.formula.syntax import Parts, removes_intercept

#: For each term's name, the variables that it reads.
Variables = Mapping[str, Collection[str]]


def check_roles(
    outcome: Variables, endogenous: Variables, instruments: Variables, controls: Variables
) -> None:
    """Each endogenous term needs a variable that no exogenous term reads; so does the outcome.

    That allows ``[x + x:w ~ z + z:w] + w``, and refuses ``[x ~ z] + x:w``.
    """
    if not endogenous:
        raise IVError("The bracket names no endogenous regressor.")
    exogenous = {"instrument": instruments, "control": controls}
    for name, variables in endogenous.items():
        if user := _covered(variables, exogenous):
            raise IVError(
                f"'{name}' is endogenous, but the {user} is made from it too. Move that term "
                "inside the bracket, left of '~', with an instrument of its own. If it is truly "
                "exogenous (a lag, say), add it to the data as a column."
            )
    for name, variables in outcome.items():
        if user := _covered(variables, {"regressor": endogenous, **exogenous}):
            raise IVError(
                f"'{name}' is the outcome, but the {user} is made from it too. Remove that term; "
                "if it is a lag, add it to the data as a column."
            )


def _covered(variables: Collection[str], roles: Mapping[str, Variables]) -> str | None:
    """If the terms of `roles` read all the variables, the term most to blame."""
    wanted = set(variables)
    users = [
        (len(shared), f"{role} {listing([name])}", shared)
        for role, terms in roles.items()
        for name, reads in terms.items()
        if (shared := wanted.intersection(reads))
    ]
    if not users or set().union(*(shared for _, _, shared in users)) != wanted:
        return None
    return max(users, key=lambda user: user[0])[1]


def check_intercept(parts: Parts, has_intercept: bool) -> None:
    """Refuse a ``0`` inside the bracket that would remove nothing."""
    if has_intercept and any(map(removes_intercept, (parts.endogenous, parts.instruments))):
        raise IVError(
            "'0' or '- 1' inside the bracket does not remove the intercept. "
            "Write 'y ~ 0 + [x ~ z]' for that, or leave it out."
        )
