"""Homoskedastic test statistics, as functions of G and H or of stacks of them.

AK is Anderson and Kunitomo (2007) and M is Matsushita (2007). b is the vector under the null.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from manyiv_sm._typing import Array, Batch
from manyiv_sm.estimators import kclass
from manyiv_sm.linalg.moments import Moments
from manyiv_sm.linalg.reduction import (
    Reduction,
    form,
    inverse,
    outer,
    pencil,
    scalars,
    times,
    transposed,
)


def anderson_rubin(reduction: Reduction, b: Array, n_free: int = 0) -> Batch:
    """q·r(b)/(K₂ − free coefficients). With none free it is F(K₂, q) under normal errors."""
    return reduction.q * reduction.ratio(b) / (reduction.n_instruments - n_free)


def complement(reduction: Reduction, b: Array) -> Array:
    """Columns A with A′Hb = 0: Y₂ less the part that moves with the residual (M 4.8)."""
    sigma2, c = reduction.error_moments(b)
    return np.eye(b.shape[-1])[:, 1:] - outer(b, c) / scalars(sigma2)


def kleibergen(reduction: Reduction, b: Array) -> Batch:
    """K = b′GA(A′GA)⁻¹A′Gb/σ² (M 4.9), which is χ²(g) with few instruments of any strength."""
    A = complement(reduction, b)
    score = times(transposed(A) @ reduction.G, b)
    return form(inverse(transposed(A) @ reduction.G @ A), score) / form(reduction.omega, b)


def likelihood_ratio(reduction: Reduction, b: Array, many: bool) -> Batch:
    """n[log(1 + r(b)) − log(1 + ν)] (AK 4.3), with n − K₁ for n if `many`."""
    gap = np.log1p(reduction.ratio(b)) - np.log1p(reduction.smallest_root)
    return (reduction.nobs - many * reduction.n_controls) * np.maximum(gap, 0)


def likelihood_ratio_weights(reduction: Reduction, covariance: Array, tested: Array) -> Array:
    """The weights of the χ²(1) terms in LR's many-instrument limit (AK Theorem 3).

    They are the roots of LIML's `covariance` against its few-instrument one, σ²Q⁻¹.
    """
    sigma2, _ = reduction.error_moments(reduction.vector(kclass.liml(reduction)))
    few = scalars(sigma2) * inverse(kclass.information(reduction, reduction.smallest_root))
    block = (..., tested[:, None], tested)
    return pencil(covariance[block], few[block])[0]


def conditional_ratio(reduction: Reduction, b: Array) -> Batch:
    """Moreira's statistic, q(r(b) − ν)."""
    return reduction.q * np.maximum(reduction.ratio(b) - reduction.smallest_root, 0)


def conditioning_strength(reduction: Reduction, statistic: Batch) -> Batch:
    """T′T for one tested coefficient: q times the second root, less Moreira's statistic.

    For several it is a lower bound on the least root of T′T, which errs on the safe side.
    """
    return np.maximum(reduction.q * reduction.spectrum[0][..., 1] - statistic, 0)


def skewness_coefficient(covariance: Array, c: Array, sigma2: Batch, variance: Batch) -> Batch:
    """The a of M (3.5), from a coefficient's `variance` and its `covariance` with β̂."""
    return np.sum(covariance * c, axis=-1) / (sigma2 * np.sqrt(variance))


def adjusted_t(t: Batch, a: Batch) -> Batch:
    """The ratio t − at² (M 3.5), continued along its tangent from at = 1/4, before it turns."""
    return np.where(a * t <= 0.25, t - a * t * t, t / 2 + 1 / (16 * np.where(a == 0, 1, a)))


def unadjusted_t(adjusted: float, a: float) -> float:
    """The inverse of `adjusted_t`."""
    if a * adjusted <= 3 / 16:
        return float(2 * adjusted / (1 + np.sqrt(1 - 4 * a * adjusted)))
    return 2 * adjusted - 1 / (8 * a)


def many_overidentification_pvalue(reduction: Reduction, moments: Moments | None) -> Batch:
    """The χ²(K₂ − g) p-value of qν, with its normal score shrunk by √(v/(2σ⁴K₂))."""
    df = reduction.n_instruments - reduction.n_endogenous
    variance = kclass.overidentification_variance(reduction, kclass.liml(reduction), moments)
    textbook = special.chdtrc(df, reduction.q * reduction.smallest_root)
    return special.ndtr(special.ndtri(textbook) / np.sqrt(variance / (2 * reduction.n_instruments)))


def moreira_ratio(ar: float, k: float, strength: float) -> float:
    """Moreira's ½[AR − R + √((AR − R)² + 4KR)], from the AR and K statistics and the strength R."""
    root = math.sqrt((ar - strength) ** 2 + 4 * k * strength)
    # With strong instruments the sum would cancel, so it is taken as a quotient.
    return (
        (ar - strength + root) / 2 if strength <= ar else 2 * k * strength / (root + strength - ar)
    )
