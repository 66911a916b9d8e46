"""Today's records rewritten as format 1."""

from __future__ import annotations

from typing import Any

from manyiv_sm.saving.codec import decode

Fields = dict[str, Any]

_KEPT = {
    "ssr": "ssr",
    "jackknife-forms": "jackknife",
    "jackknife-strength": "strength",
    "robust-strength": "strength",
}
_METHODS = {
    "tsls": "TSLS",
    "liml": "LIML",
    "grouped-liml": "LIML",
    "fuller": "Fuller",
    "bias-adjusted": "Bias-adjusted TSLS",
    "efficient": "Efficient LIML",
    "given-kappa": "k-class",
}


def written(tree: Any) -> Any:
    """The format-1 tree of a tree of records."""
    if type(tree) is list:
        return [written(item) for item in tree]
    match tree if type(tree) is tuple else None:
        case "record", "blocks", fields:
            private = ("rows", "absorbed_levels")
            return (
                "record",
                "blocks",
                {"_" * (k in private) + k: written(v) for k, v in fields.items()},
            )
        case "record", tag, fields:
            fields = {name: written(value) for name, value in fields.items()}
            if list(fields) == ["problem"]:
                return _model(tag, fields["problem"])
            return "record", tag, _results(fields) if "model" in fields else fields
        case "pickled", _:
            return tree
        case tag, *parts:
            return tag, *written(parts)
    return tree


def _dict(entries: Fields) -> tuple[Any, ...]:
    return "dict", list(entries), list(entries.values())


def _model(tag: str, problem: Any) -> tuple[Any, ...]:
    _, kind, fields = problem
    if kind == "problem":
        digest = {k: v for k, v in fields.items() if k not in ("dataset", "sums")}
        return "record", tag, {"dataset": fields["dataset"], "digest": ("record", "digest", digest)}
    return "record", tag, {"source": problem} if kind in ("samples", "summaries") else fields


def _results(fields: Fields) -> Fields:
    _, kind, fit = fields["fit"]
    model = {"model": _model(fields["model"][1], fit["problem"])}
    if kind == "fit":
        return model | _one_sample(fit) | {"use_t": fields["use_t"]}
    if kind == "two-sample-fit":
        return model | {
            "estimate": ("record", "two-sample-estimate", _two_sample(fit, fields["use_t"]))
        }
    swapped = {"swapped": fit["swapped"]} if "swapped" in fit else {}
    return model | {"fit": ("record", "rank-fit", fit["estimate"][2])} | swapped


def _one_sample(fit: Fields) -> Fields:
    sums, (_, tag, tuning), (_, name, covariance) = (
        fit["problem"][2]["sums"][2],
        fit["estimator"],
        fit["covariance"],
    )
    memory = {"moments": sums["liml_moments"], "total squares": sums["total_squares"]}
    for (_, (key, *_)), value in zip(*fit["kept"][1:], strict=True):
        if key in _KEPT and not (type(value) is tuple and value[1] == "refusal"):
            memory[_KEPT[key]] = value
    if strength := memory.get("strength"):
        strength[2]["refusal"] = str(decode(strength[2]["refusal"]) or "")
    memory |= {f"diagnosis {alpha}": text for alpha, text in zip(*fit["printout"][1:], strict=True)}
    method = {"method": _METHODS.get(tag, tag.upper()), "tuning": _dict(tuning)}
    return {
        "estimate": ("record", "estimate", method | fit["estimate"][2]),
        "covariance": ("record", "covariance", {"name": name, **covariance}),
        "memory": _dict({key: value for key, value in memory.items() if value is not None}),
    }


def _two_sample(fit: Fields, use_t: bool) -> Fields:
    _, tag, options = fit["estimator"]
    method = tag.split("-")[0].replace("two", "profile")
    caveat = ""
    if fit["design_gap"] is not None:
        caveat = (
            f"The two samples' designs differ, and method='{method}' assumes that they do not: its "
            f"estimate is {fit['design_gap']:.2g} standard errors from the profile one, and its "
            "intervals cover too seldom. Use method='profile'."
        )
    options = _dict(options | {"method": method, "cov_type": fit["cov_type"], "use_t": use_t})
    numbers = {name: fit[name] for name in ("params", "covariance", "tau2", "tau2_se")}
    return numbers | {"options": options, "caveat": caveat}
