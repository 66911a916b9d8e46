"""The profile least-variance-ratio estimator of two samples, and its variance.

It minimises e′t⁻¹e, where e = Γ − γβ is the gap between the effects on the outcome and β times
those on the exposures, and t is the variance of e. All but `overdispersed` also work on
stacks of independent effects.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize

from manyiv_sm._caching import cached_property
from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array, Batch
from manyiv_sm.linalg.effects import Effects
from manyiv_sm.linalg.reduction import inverse, outer, pencil, scalars, times, transposed

_STARTS = 3


def vector(beta: Array) -> Array:
    """The vector b = (1, −β′)′."""
    return np.concatenate([np.ones((*beta.shape[:-1], 1)), -beta], axis=-1)


def coefficients(b: Array) -> Array:
    """The β of any multiple of b."""
    return -b[..., 1:] / b[..., :1]


class Expansion:
    """The pieces of the objective's derivatives at b. `m` is the effects' covariance with e."""

    def __init__(self, effects: Effects, b: Array) -> None:
        self.effects = effects
        self.m = effects.covariance_with(b)
        self.precision = effects.inverse(effects.combined(b, self.m))
        self.w = effects.apply(self.precision, effects.residuals(b))
        self.predicted = effects.apply(self.m, self.w[..., None, :])

    def weighted(self, rows: Array) -> Array:
        return self.effects.apply(self.effects.lifted(self.precision), rows)

    def form(self, rows: Array) -> Array:
        return rows @ transposed(self.weighted(rows))

    @cached_property
    def purged(self) -> Array:
        """The effects less the part of their error that e predicts."""
        return self.effects.values - self.predicted

    @cached_property
    def curvature(self) -> Array:
        """w′Vw for each pair of variables, with w = t⁻¹e."""
        w = self.w[..., None, None, :]
        return np.einsum("...k,...k->...", self.effects.apply(self.effects.variance, w), w)

    @cached_property
    def noise(self) -> Array:
        """C = tr t⁻¹(V − m t⁻¹ m): what the errors of many instruments add to the score."""
        effects, precision = self.effects, self.effects.lifted(self.precision)
        scaled = effects.compose(precision, self.m)
        overlap = effects.trace(effects.lifted(scaled), effects.lifted(scaled, 1))
        return (effects.trace(effects.lifted(precision), effects.variance) - overlap)[..., 1:, 1:]

    @cached_property
    def information(self) -> Array:
        """An unbiased estimate of γ′t⁻¹γ at the true effects; for one exposure, mr.raps's."""
        spread = self.form(self.purged) + self.curvature - self.form(self.predicted)
        return spread[..., 1:, 1:] - 2 * self.noise

    @property
    def influence(self) -> Array:
        """The rows W for which β̂ − β is about We."""
        return inverse(self.information) @ self.weighted(self.purged)[..., 1:, :]


def minimizer(effects: Effects) -> Array:
    """The b, up to scale, that minimises the objective.

    The objective can have several minima. So it is evaluated around the circle of directions
    (for several exposures, in fixed random ones), and Newton's method starts from the best few.
    """
    errors = effects.squared_errors
    units = 1 / np.sqrt(errors.mean(axis=-1))
    if effects.n_exposures == 0:
        return units
    directions = _directions(errors * units[..., None] ** 2)
    scanned = np.sum(
        [np.stack([part.objective(units * d) for d in directions], -1) for part in effects.parts()],
        axis=0,
    )
    if effects.n_exposures == 1:
        is_dip = (scanned <= np.roll(scanned, 1, -1)) & (scanned <= np.roll(scanned, -1, -1))
        count = min(_STARTS, int(is_dip.sum(axis=-1).max()))
        starts = [
            units * directions[j]
            for j in np.moveaxis(np.argsort(np.where(is_dip, scanned, np.inf)), -1, 0)[:count]
        ]
    else:
        starts = [units * directions[j] for j in np.moveaxis(np.argsort(scanned), -1, 0)[:_STARTS]]
        # Were all variances in proportion, this root would be the answer.
        weighted = effects.values / errors.mean(axis=-2, keepdims=True) ** 0.5
        spread = (errors / errors.mean(axis=-2, keepdims=True)).sum(axis=-1)
        noise = spread[..., None] * np.eye(units.shape[-1])
        starts.append(pencil(weighted @ transposed(weighted), noise)[1][..., 0])
    found = np.stack([descend(effects, start) for start in starts])
    best = np.argmin([effects.objective(b) for b in found], axis=0)
    return np.take_along_axis(found, best[None, ..., None], axis=0)[0]


def _directions(errors: Array) -> Array:
    size = errors.shape[-2]
    if size > 2:
        return np.random.default_rng(0).normal(size=(48, size))
    # An instrument's term bends where the slope passes the ratio of its two errors.
    ratios = np.sqrt(errors[..., 0, :] / errors[..., 1, :])
    bends = np.arctan(np.geomspace(ratios.min() / 4, ratios.max() * 4, 12))
    angles = np.sort(
        np.concatenate([bends, -bends, np.linspace(-1, 1, 24, endpoint=False) * np.pi / 2])
    )
    return np.column_stack([np.cos(angles), np.sin(angles)])


def descend(effects: Effects, b: Array) -> Array:
    """The nearest minimum, by Newton's method on the sphere of directions."""
    units = 1 / np.sqrt(effects.squared_errors.mean(axis=-1))
    x, value = b / units, effects.objective(b)
    for _ in range(200):
        x = x / np.linalg.norm(x, axis=-1, keepdims=True)
        gradient, hessian = np.zeros(x.shape), np.zeros((*x.shape, x.shape[-1]))
        for at in (Expansion(part, units * x) for part in effects.parts()):
            gradient += units * times(at.purged, at.w)
            hessian += (at.form(at.purged - at.predicted) - at.curvature) * outer(units, units)
        # Across the sphere, with negative curvature turned round so that each step descends.
        across = np.eye(x.shape[-1]) - outer(x, x)
        hessian = across @ hessian @ across
        size = np.abs(hessian).max(axis=(-1, -2)) + 1e-300
        roots, vectors = np.linalg.eigh(hessian + scalars(size) * outer(x, x))
        roots = np.maximum(np.abs(roots), 1e-14 * size[..., None])
        step = -times(vectors, times(transposed(vectors), gradient) / roots)
        length = np.linalg.norm(step, axis=-1, keepdims=True)
        if (length < 1e-9).all():
            return units * (x + step)
        step /= np.maximum(1, 2 * length)
        for _ in range(30):
            trial = effects.objective(units * (x + step))
            worse = trial > value * (1 + 1e-12) + 1e-12
            if not worse.any():
                break
            step = np.where(worse[..., None], step / 2, step)
        x, value = x + step, trial
    if np.max(np.sum(step * gradient, axis=-1) ** 2) > 1e-16:
        raise IVError("The search for the least variance ratio did not converge.")
    return units * x


def with_constant(effects: Effects, beta: Array, constant: float) -> Array:
    """The finite-sample correction of Kunitomo and Yuasa (4.1), in which f is `constant`.

    Their (Q + fΩ₂₂)⁻¹Qβ̂ carries over with Q = γ′t⁻¹γ − w′Vw, and the mean of V/t for Ω₂₂.
    """
    at = Expansion(effects, vector(beta))
    Q = (at.form(effects.values) - at.curvature)[..., 1:, 1:]
    ridge = effects.trace(effects.lifted(effects.lifted(at.precision)), effects.variance)
    return times(inverse(Q + constant * ridge[..., 1:, 1:] / effects.count) @ Q, beta)


def estimated_variance_term(effects: Effects, beta: Array, q1: int, q2: int) -> Array:
    """What the score's variance gains because ω₁₁ and Ω₂₂ are estimated, under normal errors.

    For one exposure it is 2β²C²(1/q₁ + 1/q₂). With equal designs it is the c·c* term of
    Kunitomo and Yuasa's Corollary 1.
    """
    omega = effects.variance[..., 1:, 1:, 0]
    m, own = times(omega, beta), effects.variance[..., 0, 0, :]
    v = np.sum(beta * m, axis=-1)
    t = own + v[..., None]
    through_outcome = scalars((own / t**2).sum(axis=-1)) ** 2 * 2 * outer(m, m)
    L = scalars((1 / t).sum(axis=-1)) * np.eye(beta.shape[-1])
    L = L - scalars((1 / t**2).sum(axis=-1)) * outer(m, beta)
    return through_outcome / q1 + L @ (scalars(v) * omega + outer(m, m)) @ transposed(L) / q2


def covariance(at: Expansion, extra: Batch = 0.0, information: Array | None = None) -> Array:
    """I⁻¹(I + C + extra)I⁻¹, valid with many weak instruments."""
    information = at.information if information is None else information
    bread = inverse(information)
    return bread @ (information + at.noise + extra) @ bread


@dataclass(frozen=True)
class Overdispersion:
    """The variance τ² of direct effects, its error, and its term in the score's variance."""

    tau2: float
    error: float
    extra: Array


def overdispersed(effects: Effects) -> tuple[Array, Overdispersion]:
    """β and τ² together, by the adjusted profile score of Zhao et al. (2020), as in mr.raps.

    β minimises the objective with τ² added to the outcome's variances, and τ² solves
    Σ u(e² − t)/t² = 0, where u is the variance of the effects on the exposures.
    """
    u, b = dispersion_weights(effects), minimizer(effects)

    # Each value starts from the last one's b. Remembering them keeps the bracket's signs.
    @cache
    def score(tau2: float) -> float:
        nonlocal b
        widened = effects.overdispersed(tau2)
        b = descend(widened, b)
        at = Expansion(widened, vector(coefficients(b)))
        return float(at.w @ effects.apply(u, at.w) - effects.trace(at.precision, u))

    if score(0.0) <= 0:
        return coefficients(b), Overdispersion(0.0, np.nan, np.zeros((len(b) - 1,) * 2))
    high = effects.squared_errors[0].mean()
    while score(high) > 0:
        high *= 4
        b = minimizer(effects.overdispersed(high))
    tau2 = optimize.brentq(score, 0, high, xtol=1e-14 * high)

    widened = effects.overdispersed(tau2)
    beta = coefficients(minimizer(widened))
    variance, slope = dispersion_noise(Expansion(widened, vector(beta)), u)
    return beta, Overdispersion(tau2, np.sqrt(variance), variance * np.outer(slope, slope))


def dispersion_weights(effects: Effects) -> Array:
    """u: the variances of the effects on the exposures, each over its mean, added up."""
    errors = effects.squared_errors[1:].mean(axis=-1)
    return np.einsum("aa...,a->...", effects.variance[1:, 1:], 1 / errors)


def dispersion_noise(at: Expansion, u: Array) -> tuple[float, Array]:
    """The variance of the estimate of τ², and the slope of β's score in τ²."""
    effects = at.effects
    weighted_u, pattern = (effects.compose(at.precision, each) for each in (u, effects.pleiotropy))
    variance = 2 * effects.trace(weighted_u, weighted_u) / effects.trace(weighted_u, pattern) ** 2
    return variance, effects.trace(effects.compose(at.precision, at.m[1:]), pattern)
