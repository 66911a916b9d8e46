"""The strength of the instruments, under the covariance of a fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from manyiv_sm._errors import IVError, NoRowsError
from manyiv_sm._refusals import Refusal, refusal_of, worded
from manyiv_sm._typing import Array
from manyiv_sm.inference import specification
from manyiv_sm.inference.distributions import effective_f_critical_value
from manyiv_sm.linalg.meat import few_clusters
from manyiv_sm.linalg.moment_variance import WITHIN_CLUSTERS, moment_variance, wald
from manyiv_sm.linalg.reduction import Reduction
from manyiv_sm.linalg.rows import lacking_rows
from manyiv_sm.one_sample.fit import Fit, kept
from manyiv_sm.saving.records import record

_FEW_CLUSTERS = worded("first-stage-clusters", few_clusters("The robust first-stage F", "{}", "{}"))
_NO_ROWS = worded("no-rows", lacking_rows("This"))


@record("strength", "F effective_F conditional_F critical_value refusal")
@dataclass(frozen=True, eq=False)
class Strength:
    """The F statistics of each regressor under one covariance, and why any of them is NaN."""

    F: Array
    effective_F: Array
    conditional_F: Array
    critical_value: Array
    refusal: Refusal | None = None


def homoskedastic_strength(reduction: Reduction) -> Strength:
    """With a constant variance the effective F is the ordinary one."""
    k, g = reduction.n_instruments, reduction.n_endogenous
    F = reduction.q * reduction.ratio(np.eye(g + 1)[1:]) / k
    conditional = reduction.q * reduction.ratio(specification.conditional_vectors(reduction).T)
    critical = np.full(g, effective_f_critical_value(np.ones(k)))
    return Strength(F, F, conditional / specification.rank_df(reduction), critical)


@kept("jackknife-strength")
def _jackknife_strength(fit: Fit) -> Strength:
    """The ordinary F, and an effective one that is unbiased under many uneven variances.

    A robust Wald statistic would be far too large with many instruments. The effective F's
    divisor is Σ P₂,ᵢᵢ v̂ᵢ²/Mᵢᵢ, and there is no critical value for it.
    """
    reduction = fit.reduction
    rows = fit.problem.factored.rows.whole("The effective F")
    shares = (rows.leverage - rows.control_leverage) / (1 - rows.leverage)
    return _with_effective(reduction, shares @ rows.residuals[:, 1:] ** 2)


def _with_effective(reduction: Reduction, noise: Array) -> Strength:
    effective = reduction.G.diagonal()[1:] / noise
    plain = homoskedastic_strength(reduction)
    return replace(plain, effective_F=effective, critical_value=np.nan * effective)


@kept("robust-strength")
def _robust_strength(fit: Fit) -> Strength:
    """Wald statistics over their degrees of freedom, and f′f/tr(V) for the effective F."""
    reduction, projection, dependence = (
        fit.reduction,
        fit.problem.projection,
        fit.covariance.dependence,
    )
    g, k = reduction.n_endogenous, reduction.n_instruments
    F, effective, conditional, critical = np.full((4, g), np.nan)
    try:
        variance = moment_variance(projection, dependence, np.eye(g + 1)[:, 1:], under_null=False)
        f = projection.coordinates[projection.instruments, 1:]
        confined = dependence.within_clusters(projection)
        # The trace, unlike the inverse, can spare a few directions.
        for j in (j for j in range(g) if 10 * confined < k and np.trace(variance[j, :, j]) > 0):
            effective[j] = f[:, j] @ f[:, j] / np.trace(variance[j, :, j])
            critical[j] = effective_f_critical_value(variance[j, :, j])
        if confined:
            raise WITHIN_CLUSTERS.error(confined, k)
        if dependence.n_clusters is not None and dependence.n_clusters <= k:
            raise _FEW_CLUSTERS.error(dependence.n_clusters, k)
        for j, b in enumerate(specification.conditional_vectors(reduction)[1:].T):
            F[j] = wald(f[:, j], variance[j, :, j]) / k
            statistic = wald(f @ b, np.einsum("a,aibj,b->ij", b, variance, b))
            conditional[j] = statistic / specification.rank_df(reduction)
    except IVError as error:
        if not (refusal := refusal_of(error)):
            raise
        return Strength(F, effective, conditional, critical, refusal)
    return Strength(F, effective, conditional, critical)


def strength(fit: Fit) -> Strength:
    """The F statistics that suit the fit."""
    if fit.covariance.homoskedastic:
        return homoskedastic_strength(fit.reduction)
    if fit.leaves_out_groups:
        moments = fit.problem.jackknife_moments
        return _with_effective(moments.reduction, moments.first_stage_noise)
    if fit.is_jackknife:
        return _jackknife_strength(fit)
    try:
        return _robust_strength(fit)
    except NoRowsError:
        missing = np.full(fit.reduction.n_endogenous, np.nan)
        return Strength(missing, missing, missing, missing, _NO_ROWS)


def plain_concentration(reduction: Reduction) -> Array:
    """Each regressor's concentration, from its ordinary F."""
    F = homoskedastic_strength(reduction).F
    return specification.concentration(reduction, F, reduction.n_instruments)
