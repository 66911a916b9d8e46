"""The table of covariances, and the one place where a `cov_type` becomes an object."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from manyiv_sm._errors import IVError, check_choice, listing
from manyiv_sm.one_sample.covariances.cluster import Cluster
from manyiv_sm.one_sample.covariances.crv3 import ClusterJackknife
from manyiv_sm.one_sample.covariances.group_jackknife import GroupJackknife
from manyiv_sm.one_sample.covariances.hac import HAC
from manyiv_sm.one_sample.covariances.hc import HC0, HC1
from manyiv_sm.one_sample.covariances.homoskedastic import (
    Classical,
    Many,
    ManyElliptical,
    ManyNonnormal,
)
from manyiv_sm.one_sample.covariances.kinds import Covariance
from manyiv_sm.one_sample.covariances.leverage import HC2, HC3
from manyiv_sm.one_sample.covariances.many_robust import ManyRobust
from manyiv_sm.one_sample.covariances.panel import DriscollKraay, WithinUnits
from manyiv_sm.one_sample.problem import Problem

COVARIANCES: list[type[Covariance]] = [
    Many,
    ManyElliptical,
    ManyNonnormal,
    ManyRobust,
    GroupJackknife,
    Classical,
    HC0,
    HC1,
    HC2,
    HC3,
    Cluster,
    ClusterJackknife,
    HAC,
    WithinUnits,
    DriscollKraay,
]


def choose(
    problem: Problem,
    model: str,
    admitted: tuple[type[Covariance], ...],
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
) -> Covariance:
    """Resolve the arguments of `fit`. The first of the `admitted` kinds is the default."""
    kind = admitted[0] if cov_type is None else _named(cov_type, admitted)
    if not issubclass(kind, admitted):
        allowed = [each.name for each in COVARIANCES if issubclass(each, admitted)]
        raise IVError(
            f"There is no theory for cov_type='{kind.name}' with {model}. "
            f"Use {listing(allowed, 20)} here, or {kind.offered_by} for '{kind.name}'."
            + admitted[0].hint
        )
    if not isinstance(cov_kwds, Mapping | None):
        raise IVError(f"cov_kwds must be a dict, not {type(cov_kwds).__name__}.")
    if unknown := [key for key in cov_kwds or () if key not in kind.keywords]:
        takes = listing(kind.keywords) or "no keywords"
        raise IVError(
            f"cov_type='{kind.name}' does not use {listing(unknown)}. It takes {takes}.{kind.hint}"
        )
    return kind.resolve(problem, **cov_kwds or {})


def _named(cov_type: object, admitted: tuple[type[Covariance], ...]) -> type[Covariance]:
    """The class of a name, in any letter case. Where two share it, the one that is admitted."""
    kinds = [kind for kind in COVARIANCES if kind.name.lower() == str(cov_type).lower()]
    if not kinds:
        check_choice("cov_type", cov_type, dict.fromkeys(kind.name for kind in COVARIANCES))
    return max(kinds, key=lambda kind: issubclass(kind, admitted))
