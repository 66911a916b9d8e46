"""k-class estimators and their homoskedastic covariances, as functions of G and H.

AKM is Anderson, Kunitomo and Matsushita (2007). The *shift* λ is κ − 1.
"""

from __future__ import annotations

import numpy as np

from manyiv_sm._typing import Array, Batch
from manyiv_sm.linalg.moments import Moments
from manyiv_sm.linalg.reduction import Reduction, form, inverse, outer, scalars, times, transposed

OLS_SHIFT = -1.0
TSLS_SHIFT = 0.0


def fuller_shift(reduction: Reduction, constant: float) -> Batch:
    """ν − constant/q. With a constant of zero it is LIML's."""
    return reduction.smallest_root - constant / reduction.q


def bias_adjusted_shift(reduction: Reduction) -> float:
    """K₂/q, at which G − λH has lost the noise that the instruments fit."""
    return reduction.n_instruments / reduction.q


def information(reduction: Reduction, shift: Batch) -> Array:
    """Q = G₂₂ − λH₂₂."""
    return (reduction.G - scalars(shift) * reduction.H)[..., 1:, 1:]


def coefficients(reduction: Reduction, shift: Batch) -> Array:
    """The β that solves (G₂₂ − λH₂₂)β = g₂₁ − λh₂₁."""
    shifted = reduction.G - scalars(shift) * reduction.H
    return reduction.origin + times(inverse(shifted[..., 1:, 1:]), shifted[..., 1:, 0])


def liml(reduction: Reduction) -> Array:
    """The β of least variance ratio."""
    return coefficients(reduction, reduction.smallest_root)


def residual_squares(reduction: Reduction, beta: Array) -> Batch:
    """The sum of squared structural residuals, b′(G + H)b."""
    return form(reduction.G + reduction.H, reduction.vector(beta))


def classical_covariance(reduction: Reduction, shift: Batch, beta: Array) -> Array:
    """s²Q⁻¹, with s² on n − K₁ − g degrees of freedom. It assumes few, strong instruments."""
    scale = residual_squares(reduction, beta) / reduction.df_resid
    return scalars(scale) * inverse(information(reduction, shift))


def many_covariance(
    reduction: Reduction,
    shift: Batch,
    beta: Array,
    *,
    bias_adjusted: bool = False,
    extra: Batch = 0.0,
) -> Array:
    """Q⁻¹(σ²Q + τD + extra)Q⁻¹, valid with many instruments and many controls.

    D = σ²Ω₂₂ − cc′ for LIML and Fuller (AKM 3.8), and σ²Ω₂₂ + cc′ for bias-adjusted TSLS.
    The errors are homoskedastic, and either they are normal or the leverages are even.
    Otherwise `extra` supplies the missing terms.
    """
    Q = information(reduction, shift)
    sigma2, c = reduction.error_moments(reduction.vector(beta))
    noise = _noise(reduction, sigma2, c, 1 if bias_adjusted else -1)
    bread = inverse(Q)
    return bread @ (scalars(sigma2) * Q + reduction.tau * noise + extra) @ bread


def _noise(reduction: Reduction, sigma2: Batch, c: Array, sign: int) -> Array:
    return scalars(sigma2) * reduction.omega[..., 1:, 1:] + sign * outer(c, c)


def excess_kurtosis(reduction: Reduction, beta: Array, moments: Moments) -> Batch:
    """That of the structural error."""
    sigma2, _ = reduction.error_moments(reduction.vector(beta))
    return moments.u4 / reduction.nobs / sigma2**2 - 3


def elliptical_term(reduction: Reduction, beta: Array, moments: Moments) -> Array:
    """Σd² · (kurtosis/3) · D, for elliptically contoured errors (AKM 3.6)."""
    sigma2, c = reduction.error_moments(reduction.vector(beta))
    weight = moments.d2 * excess_kurtosis(reduction, beta, moments) / 3
    return scalars(weight) * _noise(reduction, sigma2, c, -1)


def nonnormal_term(reduction: Reduction, beta: Array, moments: Moments) -> Array:
    """Ξ + Ξ′ + Σd² · Γ, for any errors with six moments (AKM 3.5).

    Residuals are smaller than errors, so the third moment is divided by ΣMᵢᵢ and the fourth
    by ΣMᵢᵢ², where Matsushita (2007) divides both by n.
    """
    third = outer(moments.d_explained, moments.u2_w) / reduction.q
    fourth = (moments.u2_ww - scalars(moments.u2 / reduction.nobs) * moments.ww) / moments.m2
    return third + transposed(third) + moments.d2 * fourth


#: The many-instrument covariances that need moments, and the term that each adds.
MOMENT_TERMS = {"many-elliptical": elliptical_term, "many-nonnormal": nonnormal_term}


def overidentification_variance(
    reduction: Reduction, beta: Array, moments: Moments | None
) -> Batch:
    """v/σ⁴ = 2τ + Σd² · kurtosis, where v is the variance of b′(G − (K₂/q)H)b.

    Without moments the errors are taken as normal.
    """
    if moments is None:
        return 2 * reduction.tau
    # No distribution has an excess kurtosis below -2, though shrunken residuals can.
    kurtosis = np.maximum(excess_kurtosis(reduction, beta, moments), -2)
    return 2 * reduction.tau + moments.d2 * kurtosis


def efficient_liml(reduction: Reduction, moments: Moments) -> tuple[Array, Array]:
    """LIML with the part of its error that the overidentifying moment predicts taken out.

    With S = b′(G − (K₂/q)H)b, v its variance and t its covariance with LIML's score, the
    estimate is β − Q⁻¹tS/v, and the covariance is the non-normal one less Q⁻¹tt′Q⁻¹/v. AKM's
    Theorem 5 shows that such a modification exists. The moments are those at LIML.
    """
    shift, beta = reduction.smallest_root, liml(reduction)
    b = reduction.vector(beta)
    sigma2, _ = reduction.error_moments(b)
    moment = form(reduction.G - bias_adjusted_shift(reduction) * reduction.H, b)
    v = sigma2**2 * overidentification_variance(reduction, beta, moments)
    t = moments.d_explained * moments.u3 / reduction.nobs + moments.d2 * moments.u3_w / reduction.q
    extra = nonnormal_term(reduction, beta, moments) - outer(t, t) / v
    step = times(inverse(information(reduction, shift)), t) * moment / v
    return beta - step, many_covariance(reduction, shift, beta, extra=extra)


def tsls_bias(reduction: Reduction) -> Array:
    """K₂G₂₂⁻¹c, the many-instrument bias of TSLS (AKM 3.10), with c estimated at LIML."""
    _, c = reduction.error_moments(reduction.vector(liml(reduction)))
    return reduction.n_instruments * times(inverse(reduction.G[..., 1:, 1:]), c)
