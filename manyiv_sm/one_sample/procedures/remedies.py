"""Whether another method would run on the data of a fit, so that no note names one that raises.

A small sample is simply tried, for that is where the odd failures lie. A large one is held against
bounds that cost less than its fit, and that err towards no.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace

from manyiv_sm import _limits
from manyiv_sm._errors import IVError, IVWarning
from manyiv_sm.linalg.cluster_rows import check_room_for
from manyiv_sm.linalg.rows import InMemory
from manyiv_sm.one_sample.covariances.cluster import Clusters
from manyiv_sm.one_sample.covariances.crv3 import ClusterJackknife
from manyiv_sm.one_sample.covariances.group_jackknife import GroupJackknife
from manyiv_sm.one_sample.covariances.hc import HC1
from manyiv_sm.one_sample.covariances.leverage import HC3
from manyiv_sm.one_sample.fit import Fit, kept
from manyiv_sm.one_sample.methods.jive import Jive
from manyiv_sm.one_sample.preparation import prepare
from manyiv_sm.one_sample.procedures.coefficients import Options, run_test
from manyiv_sm.one_sample.procedures.comparison import grouped_dataset

_SMALL_ROWS, _SMALL_COLUMNS = 3_000, 100
#: The cluster jackknife's solver may take forty times the cube of the controls in operations.
_MOST_CONTROLS = 5_000


def _is_small(fit: Fit) -> bool:
    columns = fit.problem.n_controls + fit.reduction.n_instruments
    return fit.problem.nobs <= _SMALL_ROWS and columns <= _SMALL_COLUMNS


def _one_way_in_memory(fit: Fit) -> bool:
    one_way = fit.covariance.independent_rows or fit.covariance.cluster_codes is not None
    return one_way and isinstance(fit.problem.blocks.rows, InMemory)


def _clusters_can_be_left_out(fit: Fit) -> bool:
    """The bounds on a large sample."""
    problem, reduction, codes = fit.problem, fit.reduction, fit.covariance.cluster_codes
    controls, rows = reduction.n_controls, problem.blocks.rows.whole("")
    if codes is not None:
        check_room_for(rows.Z, codes)
        confined = fit.covariance.dependence.within_clusters(problem.projection)
        if reduction.n_instruments - confined < reduction.n_endogenous:
            return False
        largest = max(problem.blocks.absorbed_levels, default=0)
        if isinstance(fit.covariance, Clusters) and fit.covariance.nesting.rank >= largest - 1:
            controls -= largest
    columns = 2 * controls + reduction.n_instruments
    return (
        controls <= _MOST_CONTROLS
        and columns <= _limits.CLUSTER_COLUMNS.most
        and 10 * rows.Z.n_rows * len(rows.Z.dense_at) ** 2 <= _limits.CLUSTER_WORK.most
        and min(fit.covariance.n_groups, default=3) >= 3
    )


def _jive(fit: Fit) -> bool:
    if not _one_way_in_memory(fit) or fit.problem.dataset.repeated:
        return False
    if not _is_small(fit):
        few = fit.reduction.n_endogenous <= _limits.CLUSTER_REGRESSORS.most
        return few and _clusters_can_be_left_out(fit)
    problem = prepare(grouped_dataset(fit), "group")
    Fit.of(problem, Jive(), GroupJackknife.resolve(problem))
    return True


def _leave_out_errors(fit: Fit) -> bool:
    """HC3 for rows, and CRV3 for clusters."""
    problem, codes = fit.problem, fit.covariance.cluster_codes
    kind = HC3 if fit.covariance.independent_rows else ClusterJackknife
    if isinstance(fit.covariance, kind) or not issubclass(kind, fit.estimator.covariances):
        return False
    if fit.covariance.independent_rows:
        return problem.projection.basis.factor.exact and bool(Fit.of(problem, fit.estimator, HC3()))
    if codes is None:
        return False
    if not _is_small(fit):
        return _clusters_can_be_left_out(fit)
    return bool(Fit.of(problem, fit.estimator, ClusterJackknife.resolve(problem, codes)))


def _bootstrap(fit: Fit) -> bool:
    return bool(run_test(fit, "bootstrap-ar", 0, Options(reps=1)))


def _anderson_rubin(fit: Fit) -> bool:
    """The robust AR test: under the fit's sandwich, or else under HC1."""
    if fit.covariance.homoskedastic:
        fit = replace(fit, covariance=HC1(), kept={})
    return bool(run_test(fit, "ar", 0))


_REMEDIES: dict[str, Callable[[Fit], bool]] = {
    "jive": _jive,
    "leave-out": _leave_out_errors,
    "bootstrap": _bootstrap,
    "ar": _anderson_rubin,
}


@kept("runs")
def runs(fit: Fit, remedy: str) -> bool:
    """Whether "jive", "leave-out" errors, the "bootstrap" or the robust "ar" test can be had."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", IVWarning)
            return bool(_REMEDIES[remedy](fit))
    except IVError:
        return False
