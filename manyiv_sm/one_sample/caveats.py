"""What is said of a covariance or a test itself, in a summary or as a warning. None is advice."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from manyiv_sm._errors import listing
from manyiv_sm.inference.outcomes import ConfidenceSet
from manyiv_sm.one_sample.covariances.kinds import FEWEST_PIECES
from manyiv_sm.one_sample.fit import Fit
from manyiv_sm.one_sample.procedures.specification import OVERID_METHODS, score_level

WHY_EMPTY = "no value fits all the instruments. That is a rejection of the model, not precision."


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


def empty_set(fit: Fit, found: ConfidenceSet) -> str | None:
    """Why a set of the cluster jackknife is empty, if it is."""
    if not fit.leaves_out_groups or not found.is_empty:
        return None
    instead = "conf_set('jackknife-score') allows for effects that differ."
    return f"The set is empty: {WHY_EMPTY} {instead}"


def few_groups(fit: Fit) -> str | None:
    """Why the cluster jackknife's tests are rough here, if they are."""
    if not fit.leaves_out_groups or (count := fit.covariance.n_groups[0]) >= FEWEST_PIECES:
        return None
    return (
        f"groups leaves only {count} clusters. With fewer than {FEWEST_PIECES} the jackknife "
        "tests are rough, and the score test rejects too seldom."
    )


def many_controls(fit: Fit) -> str | None:
    """Why the errors of HLIM and HFUL are too small here, if they are."""
    estimator, reduction = fit.estimator, fit.reduction
    if estimator.many_controls or reduction.n_controls <= max(reduction.nobs / 20, 4):
        return None
    return (
        f"{reduction.n_controls:,} controls in {reduction.nobs:,} rows are too many for the "
        f"variance of {estimator.name}, and its t-test rejects too often. UJIVE and JIVE allow for "
        "them."
    )


def _negative_variance(fit: Fit) -> str | None:
    if not (fit.estimate.covariance.diagonal() < 0).any():
        return None
    return (
        f"The '{fit.covariance.name}' covariance has a negative variance in this sample, so "
        "some coefficients have no standard error. Use another cov_type."
    )


def _clipped(fit: Fit) -> str | None:
    if not fit.estimate.clipped:
        return None
    return (
        "The multiway covariance had a negative eigenvalue, which was set to zero. Some way may "
        "have too few clusters: compare the errors with those of each way alone."
    )


def _lost_controls(fit: Fit) -> str | None:
    problem, lost = fit.problem, np.isnan(fit.estimate.covariance.diagonal())
    if not lost.any():
        return None
    return (
        f"{listing(np.array(problem.names)[lost[problem.order]])} cannot be estimated without one "
        "of the clusters, and so the jackknife gives no standard error there. The other errors "
        "stand. Pass effects that are nested in the clusters as absorb=."
    )


Caveat = Callable[[Fit], str | None]

#: What a summary adds to its line on the covariance.
ON_COVARIANCE: dict[str, Caveat] = {
    "negative-variance": _negative_variance,
    "clipped": _clipped,
    "lost-controls": _lost_controls,
}
#: What `fit` warns of. None of these goes back to the rows.
WARNINGS: dict[str, Caveat] = ON_COVARIANCE | {
    "few-groups": few_groups,
    "many-controls": many_controls,
}
