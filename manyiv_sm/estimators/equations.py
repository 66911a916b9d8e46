"""The profile score with a robust loss, direct effects, and variants chosen by their p-values.

With r = e/√t the standardised gap and w the purged effects over √t, β solves Σw(ψ − Eψ) = 0 and τ²
solves Σu(rψ − E rψ)/t = 0. Without selection r is standard normal, and these are the equations of
Zhao et al. (2020). With it, r is normal outside the interval in which the variant would have been
missed, given its purged effects. That conditional score is our own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import optimize

from manyiv_sm._caching import cached_property
from manyiv_sm._typing import Array
from manyiv_sm.estimators import profile
from manyiv_sm.estimators.losses import HUBERS, SQUARED, TUKEY, TUKEYS, Loss
from manyiv_sm.linalg.effects import Effects
from manyiv_sm.linalg.reduction import inverse

_STEPS = 100


@dataclass(frozen=True, eq=False)
class Equations:
    """The equations on some effects. All but the plain squared loss needs independent variants.

    `cut` is the |z| that some effect of each variant on an exposure had to reach.
    """

    effects: Effects
    loss: Loss = SQUARED
    cut: float = 0.0

    @property
    def is_plain(self) -> bool:
        return self.loss is SQUARED and not self.cut

    @cached_property
    def u(self) -> Array:
        return profile.dispersion_weights(self.effects)

    @cached_property
    def units(self) -> Array:
        return self.effects.units

    @cached_property
    def _typical_variance(self) -> float:
        return float(np.median(self.effects.squared_errors[0]))

    @cached_property
    def _huber(self) -> Equations:
        return replace(self, loss=HUBERS)

    def at(self, beta: Array, tau2: float = 0.0) -> Point:
        return Point(self, beta, tau2)

    def solved(self, overdispersion: bool, fixed: dict[int, float] | None = None) -> Point:
        """β and τ², with the coefficients at the positions in `fixed` held at its values."""
        fixed = fixed or {}
        free = np.array([j for j in range(self.effects.n_exposures) if j not in fixed], dtype=int)
        if self.loss is TUKEYS:
            # Tukey's loss has many minima. Huber's says which one is meant.
            start = self._huber.solved(overdispersion, fixed)
        else:
            start = self.at(replace(self, cut=0.0).start(fixed, free))

        def given(tau2: float) -> Point:
            return self.descent(start.beta, tau2, free)

        if not overdispersion:
            return given(0.0)
        unit = self._typical_variance
        if len(free) or self.cut or self.u.ndim > 1:
            return given(_first_root(lambda tau2: given(tau2).dispersion_score, start.tau2, unit))
        return given(_first_root(self._dispersion_score_at(start.beta), start.tau2, unit))

    def _dispersion_score_at(self, beta: Array) -> Callable[[float], float]:
        """A confidence set asks for it thousands of times, and with β held only t moves."""
        b, delta = profile.vector(beta), self.loss.constants[0]
        squares, variances = self.effects.residuals(b) ** 2, self.effects.variance_of(b)

        def score(tau2: float) -> float:
            r2 = squares * (precision := 1 / (variances + tau2))
            r_psi = r2 if self.loss is SQUARED else r2 * self.loss.weight(np.sqrt(r2))
            return float(self.u @ (precision * (r_psi - delta)))

        return score

    def start(self, fixed: dict[int, float], free: Array) -> Array:
        """The least loss at τ² = 0: from the best of a scan, or of least squares and LVR."""
        beta = np.zeros(self.effects.n_exposures)
        beta[list(fixed)] = list(fixed.values())
        if not len(free):
            return beta
        basis = np.column_stack([profile.vector(beta), np.eye(len(beta) + 1)[:, 1 + free]])
        rest = self.effects.within(basis)
        if len(free) == 1 and not self.is_plain:
            tried = list(rest.units * np.tan(np.linspace(-1.55, 1.55, 63))[:, None])
        else:
            tried = [profile.coefficients(profile.minimizer(rest))]
            tried.append(np.linalg.lstsq(rest.values[1:].T, rest.values[0], rcond=None)[0])
        beta[free] = min(tried, key=lambda each: Equations(rest, self.loss).at(each).height)
        return self.descent(beta, 0.0, free).beta

    def descent(self, beta: Array, tau2: float, free: Array) -> Point:
        """Newton's method in the `free` coefficients: downhill, if the score has an objective."""
        point, units = self.at(beta, tau2), self.units[free]

        def moved(step: Array) -> Point:
            beta = point.beta.copy()
            beta[free] += step * units
            return self.at(beta, tau2)

        for _ in range(_STEPS if len(free) else 0):
            score, size = point.score[free] * units, math.hypot(1, *(point.beta[free] / units))
            nudges = 1e-7 * size * np.eye(len(free))
            slope = np.array([(score - moved(h).score[free] * units) / h.sum() for h in nudges]).T
            roots, vectors = np.linalg.eigh(slope + slope.T)
            if roots[0] <= 0:
                slope = (vectors * (np.abs(roots) / 2 + 1e-9)) @ vectors.T
            step = np.linalg.solve(slope, score)
            step /= max(1, 4 * float(np.linalg.norm(step)) / size)
            trial = moved(step)
            while not self.cut and trial.height > point.height * (1 + 1e-12) + 1e-12:
                trial = moved(step := step / 2)
            point = trial
            if np.linalg.norm(step) < 1e-8 * size:
                break
        return point


def _first_root(function: Callable[[float], float], start: float, unit: float) -> float:
    """The first root in τ² ≥ 0 on the side of `start` that the function points to, or else zero."""
    function = cache(function)
    near, rising = start, function(start) > 0
    for step in range(400):
        far = (
            (1.5 if step < 6 else 4) * near + unit / 2 if rising else max(near / 1.5 - unit / 20, 0)
        )
        if far == near:
            break
        if (function(far) > 0) != rising:
            return optimize.brentq(function, near, far, xtol=1e-11 * unit, rtol=1e-11)
        near = far
    return near


class Point:
    """The equations at one β and τ²."""

    def __init__(self, equations: Equations, beta: Array, tau2: float) -> None:
        self.equations, self.beta, self.tau2 = equations, beta, tau2

    @cached_property
    def effects(self) -> Effects:
        plain = self.equations.effects
        return plain.overdispersed(self.tau2) if self.tau2 else plain

    @cached_property
    def at(self) -> profile.Expansion:
        return profile.Expansion(self.effects, profile.vector(self.beta))

    @cached_property
    def _root(self) -> Array:
        return np.sqrt(self.at.precision)

    @cached_property
    def r(self) -> Array:
        return self.at.w / self._root

    @cached_property
    def w(self) -> Array:
        return self.at.purged[1:] * self._root

    @cached_property
    def psi(self) -> Array:
        return self.r * self.equations.loss.weight(self.r)

    @cached_property
    def height(self) -> float:
        """Σρ(r)."""
        if self.equations.loss is SQUARED:
            return float(self.effects.residuals(profile.vector(self.beta)) @ self.at.w) / 2
        return float(self.equations.loss.rho(self.r).sum())

    @cached_property
    def missed(self) -> tuple[Array, Array]:
        """The interval of r in which no effect on an exposure would have reached the cut."""
        bound = self.equations.cut * np.sqrt(self.effects.squared_errors[1:])
        slopes = self.at.m[1:] * self._root
        ends = (np.array([-bound, bound]) - self.at.purged[1:]) / np.where(slopes, slopes, 1e-200)
        low, high = np.clip([ends.min(axis=0).max(axis=0), ends.max(axis=0).min(axis=0)], -1e3, 1e3)
        return low * (low < high), high * (low < high)

    @cached_property
    def _expected(self) -> Array:
        if self.equations.cut:
            return self.equations.loss.moments(*self.missed)[:5]
        delta, c1, c2, _ = self.equations.loss.constants
        return np.array([0, delta, c1, 0, c2 + delta**2])

    @cached_property
    def terms(self) -> Array:
        """Each independent variant's part in the equations for β, and in that for τ²."""
        spread = self.equations.u * self.at.precision * (self.r * self.psi - self._expected[1])
        return np.vstack([self.w * (self.psi - self._expected[0]), spread])

    @cached_property
    def score(self) -> Array:
        if self.equations.is_plain:
            return self.at.purged[1:] @ self.at.w
        return self.w @ (self.psi - self._expected[0])

    @property
    def dispersion_score(self) -> float:
        if not self.equations.is_plain:
            return float(self.terms[-1].sum())
        effects, u, at = self.effects, self.equations.u, self.at
        return float(at.w @ effects.apply(u, at.w) - effects.trace(at.precision, u))

    @property
    def residuals(self) -> Array:
        """r, standardised under its own law."""
        if not self.equations.cut:
            return self.r
        mean, square = SQUARED.moments(*self.missed)[:2]
        return (self.r - mean) / np.sqrt(square - mean**2)

    def dispersion_noise(self) -> tuple[float, Array]:
        """The variance of the estimate of τ², and X, what that adds to the score's."""
        delta, _, c2, c3 = self.equations.loss.constants
        variance, slope = profile.dispersion_noise(self.at, self.equations.u)
        variance *= 2 * c2 / (delta + c3) ** 2
        return variance, variance * delta**2 * np.outer(slope, slope)

    def covariance(self) -> tuple[Array, float]:
        """That of β, and the variance of τ² if that is positive."""
        return self._after_selection() if self.equations.cut else self._robust()

    def _robust(self) -> tuple[Array, float]:
        """[δI]⁻¹[c₁(I + C) + X + Σψ²ww′][δI]⁻¹. An outlier has no information, only its pull."""
        far = np.abs(self.r) > TUKEY
        near = replace(self.equations, effects=self.equations.effects.take(~far)).at(
            self.beta, self.tau2
        )
        (delta, c1, *_), pulls = self.equations.loss.constants, (self.w * self.psi)[:, far]
        variance, X = near.dispersion_noise() if self.tau2 else (math.nan, 0.0)
        bread = inverse(delta * near.at.information)
        return bread @ (
            c1 * (near.at.information + near.at.noise) + X + pulls @ pulls.T
        ) @ bread, variance

    def _after_selection(self) -> tuple[Array, float]:
        """A⁻¹BA⁻ᵀ, with A the equations' Jacobian and B their covariance given the selection."""
        g, size = len(self.beta), len(self.beta) + bool(self.tau2)
        units = np.append(self.equations.units, 1 / self.at.precision.max())[:size]

        def total(step: Array) -> Array:
            moved = self.equations.at(self.beta + step[:g], self.tau2 + step[g:].sum())
            return moved.terms[:size].sum(axis=1) * units

        A = np.column_stack([(total(h) - total(-h)) / 2e-6 for h in np.diag(1e-6 * units)])
        mean, second, squared, mixed, fourth = self._expected
        u = self.equations.u * self.at.precision
        cross = self.w @ (u * (mixed - mean * second))
        B = np.block(
            [
                [self.w * (squared - mean**2) @ self.w.T, cross[:, None]],
                [cross, u**2 @ (fourth - second**2)],
            ]
        )
        bread = np.linalg.inv(A) * np.outer(units, units)
        joint = bread @ B[:size, :size] @ bread.T
        return joint[:g, :g], joint[-1, -1] if self.tau2 else math.nan
