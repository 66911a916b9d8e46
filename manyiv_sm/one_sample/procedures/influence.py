"""How the rows share in the estimate, and what their residuals say of the fit's assumptions.

With x̂ = P₂Y₂, row i's share aᵢ is the square of row i of x̂(x̂′x̂)⁻¹, scaled to sum to one. Each
regressor has its own shares, and the one that fares worst is reported.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from manyiv_sm._typing import Array
from manyiv_sm.estimators import kclass
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.meat import Dependence, Loading
from manyiv_sm.linalg.projection import Fitted
from manyiv_sm.linalg.reduction import Reduction, inverse
from manyiv_sm.one_sample.covariances.hac import KernelSandwich
from manyiv_sm.one_sample.fit import Fit, kept

#: Beyond this lag no autocorrelation that a sample can tell from one has anything left.
_LAGS = np.arange(1, 10_000)


def _root_shares(reduction: Reduction, mix: Array | None = None) -> Array:
    """The matrix that takes a row of P₂Y to ±√aᵢ. P₂Y·`mix` stands for x̂, if it is given."""
    mix = np.eye(len(reduction.G))[:, 1:] if mix is None else mix
    precision = inverse(mix.T @ reduction.G @ mix)
    return mix @ precision / np.sqrt(np.abs(precision.diagonal()))


def _variances(fit: Fit, dependence: Dependence, scores: Callable[[Fitted], Array]) -> Array:
    """The variance of each regressor's summed scores, with no small-sample factor."""
    identity = [Loading(np.eye(fit.reduction.n_endogenous))]
    projection = fit.problem.projection
    return dependence.variance(
        projection, lambda rows: [Matrix.of(scores(rows))], identity, None
    ).diagonal()


@kept("variance-drift")
def variance_drift(fit: Fit) -> tuple[Array, Array]:
    """R² = nΣaᵢuᵢ²/u′u, about the robust variance over the fit's, and its error if that is one.

    The shares are those of x̂ − P₂u·c′/σ². With many instruments x̂ itself holds a part of each
    row's own error, and would make a constant variance look uneven.
    """
    reduction, b = fit.reduction, fit.reduction.vector(fit.estimate.beta)
    sigma2, c = reduction.error_moments(b)
    mix = np.eye(len(b))[:, 1:]
    if reduction.n_overidentifying and sigma2 > 0:
        mix = mix - np.outer(b, c / sigma2)
    loading = _root_shares(reduction, mix)

    def sums(rows: Fitted) -> tuple[Array, ...]:
        a, u2 = (rows.explained @ loading) ** 2, (rows.partialled @ b) ** 2
        repeats = np.ones(len(u2)) if rows.chunk.counts is None else rows.chunk.counts
        return (u2 / repeats) @ a, (1 / repeats) @ a**2, u2.sum(), (u2 / repeats) @ u2

    a_u2, a2, u2, u4 = fit.problem.projection.rows.total(sums)
    n = reduction.nobs
    return n * a_u2 / u2, np.sqrt(np.maximum((n * u4 / u2**2 - 1) * (a2 - 1 / n), 0))


@kept("effective-pieces")
def effective_pieces(fit: Fit) -> tuple[int, float]:
    """G and G* = 1/Σ_g(Σ_{i∈g} aᵢ)², in the way of clustering that has the least G*.

    G* is Carter, Schnepel and Steigerwald's (2017) measure for rows that are uncorrelated.
    """
    loading = _root_shares(fit.reduction)
    found = [
        (1 / _variances(fit, dependence, lambda rows: (rows.explained @ loading) ** 2).max(), size)
        for size, dependence in fit.covariance.pieces(fit.problem)
    ]
    effective, size = min(found)
    return size, float(effective)


@kept("score-autocorrelation")
def autocorrelation(fit: Fit) -> tuple[float, float]:
    """The first autocorrelation r ≥ 0 of x̂ᵢuᵢ, and the factor by which the kernel falls short.

    That is (1 + 2Σrʲ)/(1 + 2Σkⱼrʲ). In a panel of T periods each lag counts 1 − j/T times.
    """
    covariance, reduction = fit.covariance, fit.reduction
    assert isinstance(covariance, KernelSandwich)
    loading, b = _root_shares(reduction), reduction.vector(fit.estimate.beta)
    summed = partial(
        _variances,
        fit,
        scores=lambda rows: rows.explained @ loading * (rows.partialled @ b[:, None]),
    )
    lagged, squares = (summed(covariance.under(np.array(w))) for w in ([0, 0.5], [1.0]))
    r = float(np.clip(np.max(lagged / np.maximum(squares, 1e-300)), 0, 0.999))

    timeline, periods = covariance.timeline, math.inf
    if timeline is not None and timeline.units[-1]:
        periods = np.bincount(timeline.units)[timeline.units].mean()
    correlations = r**_LAGS * np.maximum(1 - _LAGS / periods, 0)
    kernel = covariance.lag_weights
    lags = _LAGS if kernel.unbounded else _LAGS[: len(kernel.weights) - 1]
    allowed = 1 + 2 * kernel.at(lags) @ correlations[: len(lags)]
    return r, float((1 + 2 * correlations.sum()) / allowed)


@kept("centred")
def centred(fit: Fit) -> tuple[Array, Array] | None:
    """β and its errors with the variables about their means, if that changes them."""
    return fit.estimator.centred(fit.problem)


def heavy_tail_factor(fit: Fit) -> float:
    """LIML's "many-elliptical" error over its "many" error."""
    reduction = fit.reduction
    shift, beta = reduction.smallest_root, kclass.liml(reduction)
    extra = kclass.elliptical_term(reduction, beta, fit.problem.liml_moments)
    wider = kclass.many_covariance(reduction, shift, beta, extra=extra).diagonal()
    return _root(wider / kclass.many_covariance(reduction, shift, beta).diagonal())


def many_factor(fit: Fit) -> float:
    """The "many" error of a k-class fit over its own."""
    estimate, adjusted = fit.estimate, getattr(fit.estimator, "bias_adjusted", False)
    many = kclass.many_covariance(
        fit.reduction, estimate.shift, estimate.beta, bias_adjusted=adjusted
    )
    return _root(many.diagonal() / estimate.slope_covariance.diagonal())


def _root(ratios: Array) -> float:
    return math.sqrt(np.abs(ratios).max())


def variance_follows_leverage(fit: Fit) -> bool:
    """Whether Σdᵢσᵢ² ≠ 0, under which LIML is inconsistent."""
    reduction, moments = fit.reduction, fit.problem.liml_moments
    # Each squared residual has the mean σ²(1 − h₁) under a constant variance.
    sigma2 = moments.u2 / (reduction.nobs - reduction.n_controls)
    drift = moments.d_u2 - sigma2 * moments.d_m1
    noise = math.sqrt(moments.d2 * max(moments.u4 / reduction.nobs - sigma2**2, sigma2**2))
    # Less than a tenth of the noise in b'Gb itself cannot move the estimate.
    return bool(abs(drift) > max(3 * noise, 0.1 * sigma2 * math.sqrt(2 * reduction.tau)))
