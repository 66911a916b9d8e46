"""The wild bootstraps of a fit: what is flipped, and which fits have one."""

from __future__ import annotations

import math
from typing import Any

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.inference.bootstrap import BootstrapAndersonRubin
from manyiv_sm.inference.bootstrap_t import BootstrapT
from manyiv_sm.inference.hypothesis import Axis
from manyiv_sm.inference.signs import Signs
from manyiv_sm.linalg.moment_variance import RobustMoments
from manyiv_sm.one_sample.fit import Fit
from manyiv_sm.one_sample.methods.kclass import KClassEstimator
from manyiv_sm.report.progress import progress


def _flipped(fit: Fit) -> Array | None:
    """The cluster of each row, or None if the rows are independent."""
    covariance = fit.covariance
    if not covariance.independent_rows and len(covariance.n_groups) != 1:
        kind = "multiway clusters" if covariance.n_groups else f"cov_type='{covariance.name}'"
        raise IVError(
            f"The wild bootstrap flips independent rows or clusters, and has no form for {kind}. "
            "Use ar_test (conf_set 'ar')."
        )
    fit.problem.blocks.rows.whole("The bootstrap")
    if covariance.independent_rows:
        instead = "Repeat the rows in the data, cluster, or use ar_test."
        fit.problem.dataset.require_single_rows("A bootstrap of single rows", instead)
    return covariance.cluster_codes


def _shared(fit: Fit, name: str, reps: int, seed: int) -> dict[str, Any]:
    codes = _flipped(fit)
    count = fit.problem.nobs if codes is None else int(codes.max()) + 1
    variance = fit.estimate.slope_covariance[0, 0]
    near = Axis.of(fit.reduction, 0)
    if variance > 0:
        near = Axis(float(fit.estimate.beta[0]), 2 * math.sqrt(variance))
    return {
        "projection": fit.problem.projection,
        "codes": codes,
        "signs": Signs(count, reps, seed),
        "near": near,
        "name": f"wild bootstrap {name} ({'rows' if codes is None else 'clusters'})",
        "progress": progress,
    }


def bootstrap_anderson_rubin(fit: Fit, reps: int, seed: int) -> BootstrapAndersonRubin:
    """The AR bootstrap, which does not depend on the estimator."""
    shared, dependence = _shared(fit, "Anderson-Rubin test", reps, seed), fit.covariance.dependence
    dependence.require_clusters(fit.reduction.n_instruments, "The bootstrap AR test")
    moments = RobustMoments.of(fit.problem.projection, dependence, corrected=False)
    return BootstrapAndersonRubin(**shared, moments=moments)


def bootstrap_t(fit: Fit, reps: int, seed: int) -> BootstrapT:
    """The bootstrap of the fit's own estimator."""
    shared, estimator, reduction = _shared(fit, "t-test", reps, seed), fit.estimator, fit.reduction
    if not isinstance(estimator, KClassEstimator) or reduction.n_endogenous > 1:
        raise IVError(
            "The bootstrap t-test is for a k-class estimator, such as TSLS or LIML, with one "
            "endogenous regressor. Use bootstrap_test(method='ar')."
        )
    factor = fit.covariance.dependence.factor(reduction.nobs, reduction.nobs - reduction.df_resid)
    return BootstrapT(**shared, shift=estimator.shift, factor=factor)
