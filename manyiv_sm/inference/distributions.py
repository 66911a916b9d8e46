"""Reference distributions that scipy lacks, by fixed quadrature: fast and repeatable."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import linalg, special, stats

from manyiv_sm._typing import Array, Batch


def weighted_chi2_sf(statistic: Batch, weights: Array) -> Batch:
    """P(Σ wⱼχ²(1) > statistic), for positive weights along the last axis.

    Several weights need the Laplace transform inverted, here on Talbot's contour. That is
    good to about 1e-11, so smaller p-values are only known to be that small.
    """
    if weights.shape[-1] == 1:
        return special.erfc(np.sqrt(statistic / weights[..., 0] / 2))
    if not 0 < statistic < math.inf:
        return float(statistic <= 0)
    if weights.shape[-1] > 12:
        return _imhof(statistic, weights)
    size = 28
    angles = np.pi * np.arange(1, size) / size
    cotangents = 1 / np.tan(angles)
    radius = 0.4 * size / statistic
    points = radius * np.append(1, angles * (cotangents + 1j))
    slopes = np.append(0.5, 1 + 1j * (angles + (angles * cotangents - 1) * cotangents))
    transform = -np.expm1(-0.5 * np.log(1 + 2 * np.outer(points, weights)).sum(axis=1)) / points
    total = radius / size * (np.exp(statistic * points) * transform * slopes).real.sum()
    return float(np.clip(total, 0, 1))


def _imhof(statistic: float, weights: Array) -> float:
    """Imhof's integral by the midpoint rule, which converges fast when the weights are many."""
    step = np.pi / (statistic + weights.sum() + 80 * weights.max())
    u = step * (np.arange(200_000) + 0.5)
    phase, size = -statistic * u, np.zeros(len(u))
    for weight in weights:
        phase += 0.5 * np.arctan(2 * weight * u)
        size -= 0.25 * np.log1p((2 * weight * u) ** 2)
    return float(np.clip(0.5 + step / np.pi * np.sum(np.sin(phase) * np.exp(size) / u), 0, 1))


@lru_cache
def _unit_rule(size: int) -> tuple[Array, Array]:
    """Nodes on (0, 1), crowded at both ends to absorb square-root singularities there."""
    nodes, weights = special.roots_legendre(size)
    angles = np.pi * (nodes + 1) / 2
    return (1 - np.cos(angles)) / 2, weights * np.sin(angles) * np.pi / 4


@lru_cache
def _wishart_rule(q: int) -> tuple[Array, Array, Array]:
    """Gauss nodes for e ~ N(0, 1/q), which enters evenly, and W₂₂ = e² + χ²(q − 1)/q."""
    size = 2 if q > 20_000 else 4 if q > 500 else 8
    normal, normal_weights = (v[size // 2 :] for v in special.roots_hermitenorm(size))
    shape, order = max(q - 1, 1e-9) / 2, np.arange(size)
    gamma, vectors = linalg.eigh_tridiagonal(
        2 * order + shape, np.sqrt(order * (order + shape - 1))[1:]
    )
    weights = np.outer(normal_weights / normal_weights.sum(), vectors[0] ** 2).ravel()
    e = np.repeat(normal, size) / math.sqrt(q)
    return e, e**2 + np.tile(2 * gamma / q, size // 2), weights


def clr_sf(x: float, strength: float, k: int, p: int = 1, q: int | None = None) -> float:
    """The conditional p-value of a likelihood ratio `x`, given T′T = `strength`.

    With `q` None the error covariance is known. That is Moreira's (2003) law for p = 1 tested
    coefficient among k instruments, and Kleibergen's (2007) bound for p > 1.

    Otherwise (p = 1) the covariance is a draw W ~ Wishart(q, I₂)/q, and the reference variable
    is S′S/W₁₁ less the smallest root of |(S, T)′(S, T) − lW| = 0 (Ayyar, Matsushita and Otsu).

    Notes
    -----
    Put a = S′S/W₁₁, which is k·F(k, q), t for the cosine between S and T, and e = W₁₂/√W₁₁.
    The variable exceeds x when a > x and t lies outside
    [(a − x)e ± √(x(T′T − (a − x)W₂₂))] / √(a·T′T). As t² has a beta law, what remains is a
    smooth integral over a, e and W₂₂.
    """
    if not 0 < x < math.inf:
        return float(x <= 0)

    def tail(a: Batch) -> Batch:
        return special.chdtrc(k, a) if q is None else special.fdtrc(k, q, a / k)

    if k == p or strength <= 0:
        return float(tail(x))
    strength = min(strength, 1e15)
    e, w22, weights = (np.zeros(1), np.ones(1), np.ones(1)) if q is None else _wishart_rule(q)
    least, most = _bulk(k, q)
    start = max(x, least)
    certain = x + strength / w22
    stop = np.clip(certain, start, max(most, 2 * x + 100))

    nodes, node_weights = _unit_rule(200 if q is None else 64)
    span = np.log(stop / start)[:, None]
    a = start * np.exp(span * nodes)
    half_width = np.sqrt(x * np.maximum(strength - (a - x) * w22[:, None], 0) / (a * strength))
    centre = (a - x) * e[:, None] / np.sqrt(a * strength)
    outside = _cosine_sf(half_width + centre, k, p) + _cosine_sf(half_width - centre, k, p)
    integrals = (outside * np.exp(_log_density(a, k, q)) * a * span) @ node_weights
    return float(min(weights @ (integrals + tail(certain)), 1))


@lru_cache
def _bulk(k: int, q: int | None) -> tuple[float, float]:
    """Where χ²(k) or k·F(k, q) has all but 1e-15 of its mass."""
    if q is None:
        return stats.chi2.ppf(1e-15, k), stats.chi2.isf(1e-15, k)
    return k * special.fdtri(k, q, 1e-15), k / special.fdtri(q, k, 1e-15)


def _log_density(a: Array, k: int, q: int | None) -> Array:
    power = (k / 2 - 1) * np.log(a)
    if q is None:
        return power - a / 2 - k / 2 * math.log(2) - special.gammaln(k / 2)
    constant = k / 2 * math.log(q) + special.betaln(k / 2, q / 2)
    return power - (k + q) / 2 * np.log1p(a / q) - constant


def _cosine_sf(t: Array, k: int, p: int) -> Array:
    beyond = special.betainc((k - p) / 2, p / 2, np.maximum(1 - t * t, 0)) / 2
    return np.where(t >= 0, beyond, 1 - beyond)


def effective_f_critical_value(
    variance: Array, tolerance: float = 0.1, alpha: float = 0.05
) -> float:
    """The simplified critical value of Montiel Olea and Pflueger (2013).

    `variance` is that of the first stage on orthonormal instruments. An effective F above the
    value rejects that the Nagar bias of TSLS exceeds `tolerance` of its worst case.
    """
    roots = np.linalg.eigvalsh(variance) if variance.ndim == 2 else variance
    x = 1 / tolerance
    df = roots.sum() ** 2 * (1 + 2 * x) / (roots @ roots + 2 * x * roots.sum() * roots.max())
    return float(stats.ncx2.isf(alpha, df, x * df) / df)
