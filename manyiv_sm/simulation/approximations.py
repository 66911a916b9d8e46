"""The papers' limits and expansions for one endogenous regressor, to lay over simulated curves.

AKM is Anderson, Kunitomo and Matsushita, M is Matsushita, and AK is Anderson and Kunitomo (all
2007). The *standardised* estimate is δ(β̂ − β)/σ, with δ² the concentration and ω₂₂ = σ² = 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from manyiv_sm._errors import IVError, check_level, check_number
from manyiv_sm._typing import Array
from manyiv_sm.estimators import kclass
from manyiv_sm.inference import statistics
from manyiv_sm.linalg.reduction import Reduction, transposed
from manyiv_sm.simulation.errors import wishart_root


@dataclass(frozen=True)
class Approximations:
    """The analytic side of a `Design`, under normal errors or even leverages unless stated.

    References
    ----------
    Anderson, Kunitomo and Matsushita (2007), On the asymptotic optimality of the LIML estimator
    with possibly many instruments. Matsushita (2007), t-tests in a structural equation with many
    instruments, CIRJE-F-467.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
    >>> print(f"{design.approximations.t_cdf(-1.645):.3f}")
    0.036
    """

    df_resid: int
    n_instruments: int
    concentration: float
    rho: float

    @property
    def _expected(self) -> Reduction:
        """G and H at their means. The package's covariances give their own limits there."""
        if not self.concentration:
            raise IVError("With a concentration of zero the estimators have no normal limit.")
        omega = np.array([[1, self.rho], [self.rho, 1]])
        k = self.n_instruments
        q = self.df_resid
        G = np.diag([0, self.concentration]) + k * omega
        return Reduction(G, q * omega, k + q, 0, k, np.zeros(1))

    def _variance(self, bias_adjusted: bool) -> float:
        reduction = self._expected
        shift = kclass.bias_adjusted_shift(reduction)
        covariance = kclass.many_covariance(
            reduction, shift, np.zeros(1), bias_adjusted=bias_adjusted
        )
        return float(self.concentration * covariance[0, 0])

    @property
    def efficiency_bound(self) -> float:
        """The least variance of a standardised estimate, which LIML attains (AKM 3.8, Theorem 4).

        It is 1 + K₂(1 + K₂/q)(1 − ρ²)/δ², where the large-sample limit has 1.
        """
        return self._variance(bias_adjusted=False)

    @property
    def bias_adjusted_variance(self) -> float:
        """That of standardised bias-adjusted TSLS, which has 1 + ρ² in place of 1 − ρ²."""
        return self._variance(bias_adjusted=True)

    @property
    def tsls_bias(self) -> float:
        """The limit of TSLS less β, K₂ρ/(δ² + K₂) (AKM 3.10 and 3.11, with K₂ kept beside δ²)."""
        return self.n_instruments * self.rho / (self.concentration + self.n_instruments)

    def large_sample_cdf(self, x: Any) -> Array:
        """N(0, 1), the limit of standardised LIML with few instruments (AKM 3.3)."""
        return special.ndtr(x)

    def many_instrument_cdf(self, x: Any) -> Array:
        """The normal limit of standardised LIML with many instruments (AKM 3.8)."""
        return special.ndtr(np.asarray(x) / math.sqrt(self.efficiency_bound))

    def _expansion(self, xi: Array, sign: int, tails: float = 0.0) -> Array:
        # M's α/μ is −ρ/δ, and his η counts K₂ − 1 instruments.
        free, strength = self.n_instruments - 1, self._expected.G[1, 1] - self.n_instruments
        eta = 1 + (free * (1 + free / self.df_resid) + tails) * (1 - self.rho**2) / strength
        scaled = xi / math.sqrt(eta) if sign > 0 else xi
        skew = sign * self.rho * math.sqrt(eta / strength)
        return np.clip(special.ndtr(scaled) + skew * scaled**2 * stats.norm.pdf(scaled), 0, 1)

    def liml_cdf(self, x: Any) -> Array:
        """The expansion of the distribution of standardised LIML, with its skewness (M A.4)."""
        return self._expansion(np.asarray(x, dtype=float), 1)

    def t_cdf(self, x: Any) -> Array:
        """The expansion of the null distribution of the many-instrument t-ratio (M 3.4)."""
        return self._expansion(np.asarray(x, dtype=float), -1)

    def t_elliptical_cdf(self, x: Any, kurtosis: float, leverages: Any) -> Array:
        """The same for the "many-elliptical" t-ratio under elliptical errors (M Theorem 2, 3.8).

        It is `t_cdf` with Σdᵢ²·kurtosis/3 added to the many-instrument term, where
        dᵢ = (1 + K₂/q)(hᵢ − h̄). That takes the controls' part of the leverages as even.

        Parameters
        ----------
        x : array_like
        kurtosis : float
            The errors' excess kurtosis: 6/(ν − 4) for a multivariate t with ν degrees of freedom.
        leverages : array_like
            Each row's hᵢ on the controls and instruments; with groups, one over its group's size.
        """
        h, k, q = np.asarray(leverages, dtype=float), self.n_instruments, self.df_resid
        in_range = h.ndim == 1 and len(h) >= q + k and ((h >= 0) & (h <= 1 + 1e-9)).all()
        if not in_range or not math.isclose(len(h) - h.sum(), q, rel_tol=1e-6):
            raise IVError(
                "leverages must hold a number from 0 to 1 for each row, and add up to the rows "
                f"less df_resid, which is {q}."
            )
        unevenness = (1 + k / q) ** 2 * np.sum((h - h.mean()) ** 2)
        tails = unevenness * check_number("kurtosis", kurtosis, -2) / 3
        return self._expansion(np.asarray(x, dtype=float), -1, tails)

    def lr_power(self, distances: Any, alpha: float = 0.05, many: bool = False) -> Array:
        """The local power of the LR test at the given values of β − β₀ (AK Theorem 1).

        The statistic is χ²(1) with noncentrality δ²(β − β₀)², which `many` divides by the
        efficiency bound.
        """
        noncentrality = self.concentration * np.asarray(distances, dtype=float) ** 2
        shift = np.sqrt(noncentrality / (self.efficiency_bound if many else 1))
        z = special.ndtri(check_level(alpha) / 2)
        return special.ndtr(z + shift) + special.ndtr(z - shift)

    def lr_many_weak_cdf(self, x: Any) -> Array:
        """The null limit of LR when δ² grows with K₂: the bound times χ²(1) (AK Theorem 3 [i])."""
        return special.chdtr(1, np.maximum(x, 0) / self.efficiency_bound)

    def lr_unidentified_cdf(self, x: Any) -> Array:
        """The null limit of LR with many irrelevant instruments (AK Theorem 3 [ii]).

        LR/√K₂ tends to R(1 + cos φ), for R Rayleigh and φ uniform. K₂/q inflates its variance.
        """
        scale = math.sqrt(self.n_instruments * (1 + self.n_instruments / self.df_resid))
        angles = np.pi * (np.arange(400) + 0.5) / 400
        radii = np.maximum(x, 0)[..., None] / scale / (1 + np.cos(angles))
        return -np.expm1(-(radii**2) / 2).mean(axis=-1)

    def lr_weak_cdf(self, x: Any) -> Array:
        """The null limit of LR with K₂ and δ² fixed (AK 4.12), from 100,000 fixed draws."""
        generator, reps = np.random.default_rng(0), 100_000
        along = generator.standard_normal((reps, 1, 2))
        along[..., 1] += math.sqrt(self.concentration / (1 - self.rho**2))
        rows = np.concatenate(
            [along, wishart_root(generator, self.n_instruments - 1, reps)], axis=1
        )
        # Ω is known in the limit, so H stands at its mean.
        k, q = self.n_instruments, self.df_resid
        known = Reduction(
            transposed(rows) @ rows, np.tile(q * np.eye(2), (reps, 1, 1)), k + q, 0, k, np.zeros(1)
        )
        draws = np.sort(statistics.conditional_ratio(known, np.array([1.0, 0.0])))
        return np.searchsorted(draws, x, side="right") / reps
