"""The public interface, described as plain data: each member of each object, with its arguments.

`released.json` is this description of release 5c618c4, less what it inherits from only some of the
supported versions of statsmodels. It may gain entries, and never loses one.
"""

import inspect

import manyiv_sm as miv

from saved import examples


def subjects():
    """One of each kind of object that a user can hold."""
    fits = examples.fits()
    found = {"manyiv_sm": miv, "simulation": miv.simulation}
    found |= {name: getattr(miv, name) for name in miv.__all__ if name[0].isupper()}
    for name in ("cluster", "two samples", "reduced rank", "cointegration"):
        found |= {f"{name} results": fits[name], f"{name} model": fits[name].model}
    results, design = fits["liml"], miv.simulation.Design(20, 3, 10.0)
    return found | {
        "first stage": results.first_stage,
        "two-sample first stage": fits["two samples"].first_stage,
        "normalized": results.normalized([[1, 0], [0, 1]]),
        "blocks": results.model.blocks,
        "dropped": results.dropped,
        "test": results.ar_test(),
        "set": results.conf_set("ar"),
        "summary": results.summary(),
        "summary2": results.summary2(),
        "Design": miv.simulation.Design,
        "TwoSampleDesign": miv.simulation.TwoSampleDesign,
        "design": design,
        "approximations": design.approximations,
    }


def arguments(function):
    """Each parameter as "name" or "name=default", led by "*" if it is keyword-only."""
    marks = {"KEYWORD_ONLY": "*", "VAR_POSITIONAL": "...", "VAR_KEYWORD": "**"}
    return " ".join(
        marks.get(p.kind.name, "")
        + p.name
        + (f"={p.default!r}" if p.default is not p.empty else "")
        for p in inspect.signature(function).parameters.values()
    )


def is_ours(value):
    return callable(value) and str(getattr(value, "__module__", "")).startswith("manyiv_sm")


def members(subject):
    """Each public member: the arguments of our own functions, and None for anything else."""
    names = subject.__all__ if inspect.ismodule(subject) else dir(subject)
    found = {}
    for name in (name for name in names if not name.startswith("_")):
        value = getattr(subject, name, None)
        found[name] = arguments(value) if inspect.isroutine(value) and is_ours(value) else None
    if inspect.isclass(subject) and not issubclass(subject, Exception):
        found["__call__"] = arguments(subject)
    return found
