"""All advice on a one-sample fit: one small rule for each key."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from manyiv_sm._errors import IVError, listing
from manyiv_sm.estimators import kclass
from manyiv_sm.inference.outcomes import ConfidenceSet, HypothesisTest
from manyiv_sm.one_sample.covariances.cluster import FEW_CLUSTERS
from manyiv_sm.one_sample.findings import Findings
from manyiv_sm.one_sample.fit import Fit
from manyiv_sm.one_sample.procedures.identifiers import identifiers
from manyiv_sm.one_sample.procedures.specification import OVERID_METHODS, score_level


def _jointly_weak(found: Findings) -> str | None:
    names = found.fit.problem.endogenous
    if len(names) == 1 or not found.weak_by_F:
        return None
    return (
        f"{listing(names)} are not jointly identified with any strength, whatever "
        "their own F: the instruments barely move one combination of them."
    )


def _overidentification(found: Findings) -> str | None:
    test = found.overidentification
    if not isinstance(test, HypothesisTest) or not test.pvalue < 0.01:
        return None
    return (
        "The overidentification test rejects: some instruments are invalid, or they "
        "identify different effects."
    )


def inflated_score_test(fit: Fit, subject: str, df: int, instead: str) -> str | None:
    """Why a test without a small-sample factor rejects too often here, if it does."""
    count = len(fit.problem.controls.reported)
    if count <= 10 or (level := score_level(fit, df)) < 0.075:
        return None
    return (
        f"This {subject} does not allow for the {count:,} controls, and at 5% it rejects a true "
        f"model about {level:.0%} of the time. Pass fixed effects as absorb=, or use {instead}."
    )


def inflated_overidentification(fit: Fit, method: str | None = None) -> str | None:
    """The same for a textbook overidentification test."""
    if OVERID_METHODS[method or fit.covariance.default_overid].many_controls:
        return None
    instead = f"overid_test('{'many' if fit.covariance.homoskedastic else 'jackknife'}')"
    df = fit.reduction.n_overidentifying
    return inflated_score_test(fit, "overidentification test", df, instead)


def _overidentification_controls(found: Findings) -> str | None:
    shown = isinstance(found.overidentification, HypothesisTest)
    return inflated_overidentification(found.fit) if shown else None


def _identifier(found: Findings) -> str | None:
    if not found.fit.problem.dataset.whole_instruments:
        return None
    for place, count, ratio in identifiers(found.fit)[:1]:
        name = found.fit.problem.blocks.Z2_names[place]
        times = f"{ratio:.0f} times" if ratio < 1000 else "over 1,000 times"
        return (
            f"The instrument '{name}' is used as a number, but dummies for its {count:,} values "
            f"would explain {times} as much. If it is an identifier, write C({name})."
        )
    return None


def _weak(found: Findings) -> str | None:
    if not found.weak:
        return None
    shown = any(not isinstance(each, IVError) for each in found.sets)
    instead = "the confidence set above" if shown else "a set from conf_set()"
    return (
        f"The instruments are weak, so the Wald interval and t-test can mislead. Report {instead}."
    )


_WHY_EMPTY = (
    "no one coefficient fits all the instruments. Either the effects differ, or some instruments "
    "are invalid."
)


def empty_set(fit: Fit, found: ConfidenceSet) -> str | None:
    """Why a set of the cluster jackknife is empty, if it is."""
    if not fit.leaves_out_groups or not found.is_empty:
        return None
    instead = "conf_set('jackknife-score') allows for effects that differ."
    return f"The set is empty: {_WHY_EMPTY} {instead}"


EMPTY_JACKKNIFE_SET = (
    f"The jackknife AR set is empty: {_WHY_EMPTY} The score set of miv.jive allows for effects "
    "that differ."
)


def _empty_set(found: Findings) -> str | None:
    return EMPTY_JACKKNIFE_SET if found.fit.is_jackknife and [] in found.sets else None


def _few_groups(found: Findings) -> str | None:
    if not found.fit.leaves_out_groups or (count := found.fit.covariance.n_groups[0]) >= 20:
        return None
    return (
        f"groups leaves only {count} clusters. With fewer than 20 the jackknife tests are rough, "
        "and the score test rejects too seldom."
    )


def _tsls_bias(found: Findings) -> str | None:
    fit, reduction = found.fit, found.fit.reduction
    like_tsls = fit.estimate.shift == kclass.TSLS_SHIFT or fit.estimator.estimated_weight
    if not like_tsls or fit.estimator.many_instruments or not reduction.n_overidentifying:
        return None
    bias = kclass.tsls_bias(reduction)
    ratios = np.abs(bias) / np.sqrt(np.abs(fit.estimate.slope_covariance.diagonal()))
    j = int(np.argmax(ratios))
    if not ratios[j] > 0.5:
        return None
    clustered = bool(fit.covariance.n_groups)
    instead = "miv.jive, with groups=" if clustered else "LIML, or UJIVE under heteroskedasticity"
    subject = f"TSLS, like {fit.estimator.name}," if fit.estimator.estimated_weight else "TSLS"
    return (
        f"With {reduction.n_instruments:,} instruments {subject} has an estimated bias of "
        f"{bias[j]:.3g} for '{fit.problem.endogenous[j]}', or {ratios[j]:.1f} standard errors. "
        f"Use {instead}."
    )


def _ignored_instruments(found: Findings) -> str | None:
    """Errors for few instruments, where those for many would be much larger."""
    fit, reduction = found.fit, found.fit.reduction
    textbook = fit.covariance.homoskedastic and not fit.covariance.many_instruments
    if not textbook or not fit.estimator.many_instruments or reduction.n_instruments < 3:
        return None
    shift, beta = reduction.smallest_root, kclass.liml(reduction)
    many = kclass.many_covariance(reduction, shift, beta).diagonal()
    factor = np.sqrt(np.max(many / kclass.classical_covariance(reduction, shift, beta).diagonal()))
    if not factor > 1.2:
        return None
    return (
        f"Allowing for the {reduction.n_instruments:,} instruments makes the standard "
        f"error {factor:.1f} times as large. Use cov_type='many'."
    )


def _many_controls(found: Findings) -> str | None:
    estimator, reduction = found.fit.estimator, found.fit.reduction
    if estimator.many_controls or reduction.n_controls <= max(reduction.nobs / 20, 4):
        return None
    return (
        f"{reduction.n_controls:,} controls in {reduction.nobs:,} rows are too many for the "
        f"variance of {estimator.name}, and its t-test rejects too often. Use UJIVE."
    )


def _uneven_variance(found: Findings) -> str | None:
    """LIML is inconsistent when the variance moves with the leverage, that is Σdᵢσᵢ² ≠ 0."""
    estimator, reduction = found.fit.estimator, found.fit.reduction
    exposed = estimator.many_instruments and not estimator.heteroskedasticity
    if not exposed or not reduction.n_overidentifying:
        return None
    moments = found.fit.problem.liml_moments
    # Each squared residual has the mean σ²(1 − h₁) under a constant variance.
    sigma2 = moments.u2 / (reduction.nobs - reduction.n_controls)
    drift = moments.d_u2 - sigma2 * moments.d_m1
    noise = math.sqrt(moments.d2 * max(moments.u4 / reduction.nobs - sigma2**2, sigma2**2))
    # Less than a tenth of the noise in b'Gb itself cannot move the estimate.
    if not abs(drift) > max(3 * noise, 0.1 * sigma2 * math.sqrt(2 * reduction.tau)):
        return None
    return (
        "The residual variance moves with the leverage. Such heteroskedasticity can bias "
        f"{estimator.name}. UJIVE and HFUL are robust to that."
    )


def _refusal(found: Findings) -> str | None:
    return next(iter(found.refusals), None)


def _negative_variance(found: Findings) -> str | None:
    if not (found.fit.estimate.covariance.diagonal() < 0).any():
        return None
    return (
        f"The '{found.fit.covariance.name}' covariance has a negative variance in this sample, so "
        "some standard errors are NaN. Use another cov_type."
    )


def _clipped(found: Findings) -> str | None:
    if not found.fit.estimate.clipped:
        return None
    return (
        "The multiway covariance had a negative eigenvalue, which was set to zero. Some way may "
        "have too few clusters: compare the errors with those of each way alone."
    )


def _lost_controls(found: Findings) -> str | None:
    problem, variances = found.fit.problem, found.fit.estimate.covariance.diagonal()
    if not (lost := np.isnan(variances[problem.order])).any():
        return None
    return (
        f"{listing(np.array(problem.names)[lost])} cannot be estimated without one of the "
        "clusters, and so the jackknife gives NaN errors there. The other errors stand. Pass "
        "effects that are nested in the clusters as absorb=."
    )


def _noisy_weight(found: Findings) -> str | None:
    fit, k = found.fit, found.fit.reduction.n_instruments
    if not fit.estimator.estimated_weight or not fit.reduction.n_overidentifying:
        return None
    count = fit.covariance.dependence.n_clusters
    if count is None or count >= max(FEW_CLUSTERS, 10 * k):
        return None
    return (
        f"{count:,} clusters are few for the weight of {k:,} instruments, and the t-test of "
        f"{fit.estimator.name} rejects too often. Use LIML, and with one way of clustering its "
        "bootstrap_test."
    )


Rule = Callable[[Findings], str | None]

#: The notes of a summary, in their order.
RULES: dict[str, Rule] = {
    "identifier": _identifier,
    "jointly-weak": _jointly_weak,
    "overidentification": _overidentification,
    "overidentification-controls": _overidentification_controls,
    "weak": _weak,
    "empty-set": _empty_set,
    "few-groups": _few_groups,
    "clipped": _clipped,
    "lost-controls": _lost_controls,
    "noisy-weight": _noisy_weight,
    "tsls-bias": _tsls_bias,
    "ignored-instruments": _ignored_instruments,
    "many-controls": _many_controls,
    "uneven-variance": _uneven_variance,
    "refusal": _refusal,
}
#: What `fit` warns of. These rules must not go back to the rows.
WARNINGS: dict[str, Rule] = {
    "negative-variance": _negative_variance,
    "clipped": _clipped,
    "lost-controls": _lost_controls,
    "few-groups": _few_groups,
    "many-controls": _many_controls,
}
