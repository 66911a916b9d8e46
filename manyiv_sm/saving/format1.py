"""Format 1 rewritten as format 2, from plain data to plain data.

Nothing here names a class of today's, so it need never change.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from typing import Any

Fields = dict[str, Any]
Tree = Any

_ESTIMATORS = {
    "TSLS": "tsls",
    "LIML": "liml",
    "Fuller": "fuller",
    "BiasAdjustedTSLS": "bias-adjusted",
    "EfficientLIML": "efficient",
    "KClass": "given-kappa",
    "UJIVE": "ujive",
    "HLIM": "hlim",
    "HFUL": "hful",
    "FunctionalRelationship": "grouped-liml",
}
_COVARIANCE_FIELDS = {
    "cluster": ("options", "counts", "codes", "columns", "levels"),
    "HAC": ("options", "kernel"),
}
_HOMOSKEDASTIC = {"many", "many-elliptical", "many-nonnormal", "nonrobust"}
_TWO_SAMPLE_ESTIMATORS = {
    ("TwoSampleLVR", "profile"): "profile-lvr",
    ("TwoSampleLVR", "published"): "published-lvr",
    ("TwoSampleLVR", "subsample"): "subsample-lvr",
    ("TwoSampleTSLS", "profile"): "two-sample-tsls",
    ("TwoSampleTSLS", "published"): "published-tsls",
}
#: The key of each sentence that a first stage could hold, by a pattern with its numbers.
_REFUSALS = {
    "first-stage-clusters": r"there are (\d+) clusters and (\d+)",
    "robust-test-size": r"A robust test needs ([\d,]+)",
    "singular-moments": "is singular",
    "no-rows": "",
}


def migrated(tree: Tree) -> Tree:
    """The format-2 tree of a format-1 tree."""
    if type(tree) is list:
        return [migrated(item) for item in tree]
    if type(tree) is not tuple:
        return tree
    match tree:
        case "record", tag, fields:
            fields = {name.lstrip("_"): migrated(value) for name, value in fields.items()}
            return _RECORDS[tag](tag, fields) if tag in _RECORDS else ("record", tag, fields)
        case "array", dtype, shape, content:
            return "array", dtype, list(shape), migrated(content)
        case "sparse", shape, *parts:
            return "sparse", list(shape), *migrated(parts)
        case "index", values, name:
            return "inferred-index", migrated(values), migrated(name)
        case "multi-index", levels:
            return "stacked-index", migrated(levels)
        case "pickled", value:
            # Its own library has rebuilt it already, and the codec lets it through.
            return value
    return tree[0], *migrated(list(tree[1:]))


def _record(tag: str, **fields: Tree) -> Tree:
    return "record", tag, fields


def _tuple(*items: Tree) -> Tree:
    return "tuple", list(items)


def _dict(entries: Iterable[tuple[Tree, Tree]]) -> Tree:
    pairs = list(entries)
    return "dict", [key for key, _ in pairs], [value for _, value in pairs]


def _entries(tree: Tree) -> Fields:
    return dict(zip(tree[1], tree[2], strict=True))


def _results(tag: str, model: Tree, fit_tag: str, fit: Fields, **more: Tree) -> Tree:
    fit_tree = _record(fit_tag, problem=model[2]["problem"], **fit)
    return _record(tag, model=("class", model[1]), fit=fit_tree, **more)


def _iv_model(tag: str, fields: Fields) -> Tree:
    return _record(
        tag, problem=_record("problem", dataset=fields["dataset"], **fields["digest"][2])
    )


def _iv_results(tag: str, fields: Fields) -> Tree:
    model, memory = fields["model"], _entries(fields["memory"])
    problem, estimate, covariance = (
        model[2]["problem"][2],
        fields["estimate"][2],
        fields["covariance"][2],
    )
    name = covariance["name"]
    problem["sums"] = _record(
        "row-sums", liml_moments=memory.get("moments"), total_squares=memory.get("total squares")
    )
    strength = "jackknife-strength" if name == "many-robust" else "robust-strength"
    keys = {"ssr": "ssr", "jackknife": "jackknife-forms", "strength": strength}
    kept = [(_tuple(key), memory[old]) for old, key in keys.items() if old in memory]
    printout = []
    if problem["dataset"][2]["blocks"][2]["rows"] == ("removed",) and name not in _HOMOSKEDASTIC:
        printout = [
            (float(k.split()[1]), v) for k, v in memory.items() if k.startswith("diagnosis")
        ]
    fit = {
        "estimator": _record(_ESTIMATORS[model[1]], **_entries(estimate["tuning"])),
        "covariance": _record(name, **{k: covariance[k] for k in _COVARIANCE_FIELDS.get(name, ())}),
        "estimate": _record(
            "estimate", **{k: estimate[k] for k in ("beta", "gamma", "covariance", "shift")}
        ),
        "kept": _dict(kept),
        "printout": _dict(printout),
    }
    return _results(tag, model, "fit", fit, use_t=fields["use_t"])


def _strength(tag: str, fields: Fields) -> Tree:
    sentence, refusal = fields.pop("refusal"), None
    for key, pattern in _REFUSALS.items() if sentence else ():
        if found := re.search(pattern, sentence):
            numbers = (int(text.replace(",", "")) for text in found.groups())
            refusal = _record("refusal", key=key, numbers=_tuple(*numbers))
            break
    return _record(tag, **fields, refusal=refusal)


def _two_sample_results(tag: str, fields: Fields) -> Tree:
    model, estimate = fields["model"], fields["estimate"][2]
    options = _entries(estimate.pop("options"))
    kind = _TWO_SAMPLE_ESTIMATORS[model[1], options.pop("method")]
    cov_type, use_t = options.pop("cov_type"), options.pop("use_t")
    estimator = _record(kind, **{key: value for key, value in options.items() if value is not None})
    gap = re.search(r"estimate is (\S+) standard", estimate.pop("caveat"))
    fit = {"estimator": estimator, "cov_type": cov_type, "design_gap": gap and float(gap[1])}
    use_t = model[2]["problem"][1] == "samples" if use_t is None else use_t
    return _results(tag, model, "two-sample-fit", fit | estimate, use_t=use_t)


def _rank_results(tag: str, fields: Fields) -> Tree:
    fit = {"estimate": _record("rank-estimate", **fields["fit"][2])}
    if "swapped" not in fields:
        return _results(tag, fields["model"], "rank-fit", fit)
    return _results(tag, fields["model"], "cointegration-fit", fit | {"swapped": fields["swapped"]})


_RECORDS: dict[str, Callable[[str, Fields], Tree]] = {
    **dict.fromkeys(_ESTIMATORS, _iv_model),
    "iv-results": _iv_results,
    "strength": _strength,
    "TwoSampleLVR": lambda tag, fields: _record(tag, problem=fields["source"]),
    "TwoSampleTSLS": lambda tag, fields: _record(tag, problem=fields["source"]),
    "two-sample-results": _two_sample_results,
    "ReducedRankRegression": lambda tag, fields: _record(
        tag, problem=_record("regression", **fields)
    ),
    "Cointegration": lambda tag, fields: _record(
        tag, problem=_record("error-correction", **fields)
    ),
    "reduced-rank-results": _rank_results,
    "cointegration-results": _rank_results,
}
