"""The score and CLR tests of the cluster jackknife, valid with many weak instruments."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from manyiv_sm._typing import Array
from manyiv_sm.estimators.cluster_jackknife import JackknifeMoments
from manyiv_sm.inference.distributions import clr_sf
from manyiv_sm.inference.hypothesis import Axis, Hypothesis
from manyiv_sm.inference.inversion import Intervals, accepted, quadric_set, union
from manyiv_sm.inference.jackknife import JackknifeAndersonRubin, as_chi2
from manyiv_sm.inference.outcomes import HypothesisTest, f_test
from manyiv_sm.inference.statistics import moreira_ratio
from manyiv_sm.linalg.reduction import form, inverse


def anderson_rubin_of(moments: JackknifeMoments) -> JackknifeAndersonRubin:
    """e′Ae over √(2Σ_{g≠h} t_gh²), against a standardised χ²(K₂) (Ligtenberg 2023)."""
    return JackknifeAndersonRubin(moments.reduction, moments.N, moments.R)


def _wald(moments: JackknifeMoments, X: Array, b: Array) -> float:
    """e′AX·V⁻¹·X′Ae, for the combinations YX and e = Yb."""
    return float(form(inverse(moments.spread(X, b)[0]), X.T @ moments.N @ b))


@dataclass(frozen=True)
class JackknifeScore:
    """e′AX·V⁻¹·X′Ae over the number tested, against F with G − 1 degrees of freedom below.

    It allows for effects that differ. Free regressors F are first taken out of every other column
    a, as a − F(F′AF)⁻¹F′Aa, so they must be strongly identified.
    """

    moments: JackknifeMoments

    name = "jackknife score test"

    def _purged(self, tested: Array) -> Array:
        N, identity = self.moments.N, np.eye(len(self.moments.N))
        free = np.delete(np.arange(1, len(N)), tested)
        if len(free):
            identity[free] -= inverse(N[np.ix_(free, free)]) @ N[free]
        return identity

    def test(self, hypothesis: Hypothesis) -> HypothesisTest:
        purged, count = self._purged(hypothesis.tested), len(hypothesis.tested)
        b = purged @ hypothesis.basis(self.moments.reduction)[:, 0]
        statistic = _wald(self.moments, purged[:, 1 + hypothesis.tested], b) / count
        return f_test(statistic, count, self.moments.n_groups - 1, self.name, hypothesis.text)

    def conf_set(self, axis: Axis, alpha: float) -> Intervals:
        """V is the larger of two quadratics in β, so the set is the union of two quadrics."""
        moments = self.moments
        plane = self._purged(np.array([axis.position]))[:, [0, 1 + axis.position]]
        x, critical = plane[:, 1], special.stdtrit(moments.n_groups - 1, alpha / 2) ** 2
        score = x @ moments.N @ plane
        L, Q = (
            plane.T @ np.einsum("abcd,a,c->bd", t, x, x) @ plane for t in (moments.L, moments.Q)
        )
        forms = (np.outer(score, score) - critical * variance for variance in (L - Q, Q))
        return union(
            piece for each in forms for piece in quadric_set(each, Axis(axis.centre, axis.scale))
        )


@dataclass(frozen=True)
class JackknifeLikelihoodRatio:
    """½[a − r + √((a − r)² + 4ℓr)], against Moreira's law given r, for one regressor.

    a and r are the AR statistics of the residual and of w on the scale of χ²(K₂), ℓ is the score
    statistic along w, and w is the regressor less the part that moves with e′Ae. It assumes that
    the effect is the same for all. The construction is ours, and rests on simulation.
    """

    moments: JackknifeMoments

    name = "jackknife conditional likelihood-ratio test"

    def _purged(self, b: Array) -> Array:
        slope = self.moments.R @ b @ b @ b
        return np.array([-slope[1], slope[0]])

    def _parts(self, b: Array) -> tuple[float, float, float]:
        """The statistic, its p-value, and r."""
        k, ar, w = (
            self.moments.reduction.n_instruments,
            anderson_rubin_of(self.moments),
            self._purged(b),
        )
        a, r = (max(as_chi2(ar.standardized(each), k), 0) for each in (b, w / np.abs(w).max()))
        if k == 1:
            return a, float(special.chdtrc(1, a)), r
        score = _wald(self.moments, w[:, None] / np.abs(w).max(), b)
        statistic = moreira_ratio(a, score, r)
        return statistic, clr_sf(statistic, r, k), r

    def test(self, hypothesis: Hypothesis) -> HypothesisTest:
        statistic, pvalue, r = self._parts(hypothesis.basis(self.moments.reduction)[:, 0])
        law = f"its law given r = {r:.4g}"
        return HypothesisTest(statistic, pvalue, 1, self.name, hypothesis.text, law)

    def conf_set(self, axis: Axis, alpha: float) -> Intervals:
        """A search over the angle, ever finer towards each place where a narrow piece can lie.

        Those are the zeros of the score, of e′Ae and of w′Aw, which are roots of polynomials.
        """
        N, b = (
            self.moments.N,
            np.array([Polynomial([1]), Polynomial([0, -axis.scale])], dtype=object),
        )
        w = self._purged(b)
        roots = [x for p in (w @ N @ b, b @ N @ b, w @ N @ w) for x in p.trim().roots()]
        steps = np.geomspace(1e-7, 0.1, 19)
        near = np.add.outer(np.unique(np.arctan(np.real(roots))), np.r_[-steps, 0, steps]).ravel()
        angles = np.append(near[np.abs(near) < math.pi / 2], np.linspace(-1, 1, 129) * math.pi / 2)
        return accepted(lambda angle: alpha - self._parts(axis.basis(angle)[:, 0])[1], angles, axis)
