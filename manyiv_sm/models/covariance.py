"""The choice of covariance, with statsmodels' names and keywords."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, check_choice, check_count, listing
from manyiv_sm._typing import Array
from manyiv_sm.inputs.columns import from_arrow, unknown_column
from manyiv_sm.inputs.dataset import Dataset
from manyiv_sm.inputs.partitions import Partitioned
from manyiv_sm.linalg.meat import Clustered, Dependence, Serial
from manyiv_sm.linalg.projection import Fitted
from manyiv_sm.linalg.rows import Chunk
from manyiv_sm.models.saving import record

MANY = ("many", "many-elliptical", "many-nonnormal")
SANDWICHES = ("HC0", "HC1", "cluster", "HAC")
ALL = (*MANY, "many-robust", "nonrobust", *SANDWICHES)

_KEYWORDS = {
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": ("maxlags", "kernel", "weights_func", "use_correction"),
}
_FEW = "They assume few, strong instruments."
_DESCRIPTIONS = {
    "many": "Standard errors allow for many instruments and controls. They assume a constant "
    "error variance, and normal errors or even leverages.",
    "many-elliptical": "Standard errors allow for many instruments and controls, and for "
    "symmetric heavy tails. They assume a constant error variance.",
    "many-nonnormal": "Standard errors allow for many instruments and controls, and for "
    "non-normal errors. They assume a constant error variance.",
    "many-robust": "Standard errors allow for many instruments and for heteroskedasticity. "
    "They assume independent rows.",
    "nonrobust": "Standard errors assume a constant error variance and few, strong instruments.",
    "HC0": f"Standard errors are robust to heteroskedasticity (HC0). {_FEW}",
    "HC1": f"Standard errors are robust to heteroskedasticity (HC1). {_FEW}",
    "cluster": f"Standard errors are robust to correlation within clusters. {_FEW}",
    "HAC": f"Standard errors are robust to heteroskedasticity and autocorrelation. {_FEW}",
}


@record("covariance")
@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance type with its keywords resolved.

    Attributes
    ----------
    options : dict
        The keywords, less `groups` and functions.
    kernel : ndarray or None
        The weights of the lags.
    codes, counts : list
        For each grouping (the intersection last), the rows' labels and the number of clusters.
        Partitions work out their own labels, from `levels` of the frame's `columns`.
    """

    name: str
    options: dict[str, Any] = field(default_factory=dict)
    kernel: Array | None = None
    codes: list[Array] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    levels: list[pd.Index] = field(default_factory=list)

    @property
    def homoskedastic(self) -> bool:
        return self.name in MANY or self.name == "nonrobust"

    @property
    def independent_rows(self) -> bool:
        return self.name not in ("cluster", "HAC")

    @property
    def description(self) -> str:
        return _DESCRIPTIONS[self.name]

    @property
    def cluster_df(self) -> int | None:
        """The degrees of freedom of t and F tests, if the clusters set them."""
        adjusted = self.counts and self.options.get("df_correction") in (None, True)
        return min(self.counts) - 1 if adjusted else None

    @property
    def dependence(self) -> Dependence:
        corrected = bool(self.options.get("use_correction", self.name in ("HC1", "cluster")))
        if self.kernel is not None:
            return Serial(corrected, self.kernel)
        if not self.counts:
            return Dependence(corrected)
        return Clustered(corrected, self._codes_of, self.counts, self.columns)

    def _codes_of(self, rows: Fitted) -> Sequence[Array]:
        if not self.columns:
            return self.codes
        labels = _groupings(rows.chunk, self.columns)
        return [levels.get_indexer(own) for levels, own in zip(self.levels, labels, strict=True)]

    def without_rows(self) -> Covariance:
        return replace(self, codes=[], levels=[])


def choose(
    dataset: Dataset,
    model: str,
    allowed: Sequence[str],
    name: Any,
    keywords: Mapping[str, Any] | None,
) -> Covariance:
    """Resolve `cov_type` and `cov_kwds`. The first of the `allowed` types is the default."""
    if name is None:
        name = allowed[0]
    name = {known.lower(): known for known in ALL}.get(str(name).lower(), name)
    check_choice("cov_type", name, ALL)
    if name not in allowed:
        other = "UJIVE or HFUL" if name == "many-robust" else "LIML"
        raise IVError(
            f"There is no theory for cov_type='{name}' with {model}. "
            f"Use {listing(allowed, 8)} here, or {other} for '{name}'."
        )
    if not isinstance(keywords, Mapping | None):
        raise IVError(f"cov_kwds must be a dict, not {type(keywords).__name__}.")
    options, known = dict(keywords or {}), _KEYWORDS.get(name, ())
    if unknown := [key for key in options if key not in known]:
        takes = listing(known) or "no keywords"
        raise IVError(f"cov_type='{name}' does not use {listing(unknown)}. It takes {takes}.")
    if name == "cluster":
        return _clustered(dataset, options.pop("groups", None), options)
    if name == "HAC":
        kernel = _kernel(options)
        return Covariance(name, {k: v for k, v in options.items() if not callable(v)}, kernel)
    return Covariance(name)


def _kernel(options: Mapping[str, Any]) -> Array:
    if "maxlags" not in options:
        raise IVError("cov_type='HAC' needs cov_kwds={'maxlags': ...}.")
    if "kernel" in options and "weights_func" in options:
        raise IVError("Pass either 'kernel' or 'weights_func', not both.")
    lags = check_count("maxlags", options["maxlags"], 0, 1_000_000)
    kernel = options.get("kernel", options.get("weights_func", "bartlett"))
    if not callable(kernel):
        check_choice("kernel", kernel, ("bartlett", "uniform"))
        return 1 - (kernel == "bartlett") * np.arange(lags + 1) / (lags + 1)
    weights = np.asarray(kernel(lags), dtype=float)
    if weights.shape != (lags + 1,):
        raise IVError(f"The kernel must give {lags + 1} weights, for the lags from 0 to {lags}.")
    return weights


def _dimensions(groups: Any) -> list[Any]:
    """One column name, or one value for each row, for each way of clustering."""
    if groups is None:
        raise IVError("cov_type='cluster' needs cov_kwds={'groups': ...}: a column name or values.")
    if isinstance(table := from_arrow(groups), pd.DataFrame):
        ways = [column if table is groups else column.array for _, column in table.items()]
    elif isinstance(groups, list | tuple) and len(groups) <= 3:
        ways = list(groups)
    else:
        ways = list(np.asarray(groups).T) if np.ndim(table) == 2 else [groups]
    if not 1 <= len(ways) <= 2:
        raise IVError(f"Clusters can have one or two dimensions, not {len(ways)}.")
    return ways


def _clustered(dataset: Dataset, groups: Any, options: dict[str, Any]) -> Covariance:
    ways, rows = _dimensions(groups), dataset.blocks._rows
    if isinstance(rows, Partitioned):
        if not all(isinstance(way, str) for way in ways):
            raise IVError("With a Dask frame, groups must be the names of columns.")
        for name in set(ways).difference(rows.frame.columns):
            raise unknown_column(name, rows.frame.columns)
        found = rows.reading(ways).collect(partial(_distinct_labels, columns=ways))
        levels = [first.append(list(rest)).unique() for first, *rest in zip(*found, strict=True)]
        covariance = Covariance("cluster", options, None, [], list(map(len, levels)), ways, levels)
    else:
        rows.whole("A cluster covariance")
        labels = [_complete(dataset.source.aligned(way, "groups")) for way in ways]
        codes = [column.factorize()[0] for column in labels]
        if len(codes) == 2:
            codes.append(pd.factorize(codes[0] * (codes[1].max() + 1) + codes[1])[0])
        covariance = Covariance("cluster", options, None, codes, [int(c.max()) + 1 for c in codes])
    if min(covariance.counts) < 2:
        raise IVError("groups has 1 cluster, and a cluster covariance needs at least 2.")
    return covariance


def _complete(labels: pd.Series) -> pd.Series:
    if labels.isna().any():
        named = "" if labels.name is None else f" ('{labels.name}')"
        raise IVError(
            f"groups{named} is missing in {labels.isna().sum():,} of the rows in use. "
            "Drop those rows before building the model."
        )
    return labels


def _groupings(chunk: Chunk, columns: Sequence[str]) -> list[pd.Index]:
    assert chunk.labels is not None
    ways = [pd.Index(np.asarray(_complete(chunk.labels(name)), dtype=object)) for name in columns]
    return [*ways, pd.MultiIndex.from_arrays(ways)] if len(ways) == 2 else ways


def _distinct_labels(chunk: Chunk, columns: Sequence[str]) -> list[pd.Index]:
    return [labels.unique() for labels in _groupings(chunk, columns)]
