"""The package's own estimators and tests, run on a stack of simulated reductions."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from scipy import interpolate, special

from manyiv_sm._typing import Array
from manyiv_sm.estimators import kclass
from manyiv_sm.inference import statistics
from manyiv_sm.inference.distributions import clr_sf, weighted_chi2_sf
from manyiv_sm.inference.homoskedastic import critical_value
from manyiv_sm.linalg.moments import Moments
from manyiv_sm.linalg.reduction import Reduction

ESTIMATORS = ("ols", "tsls", "liml", "fuller", "bias_adjusted")
T_RATIOS = ("t_tsls", "t", "t_many", "t_elliptical", "t_nonnormal", "t_adjusted")


def replicate(
    reduction: Reduction, null: float, moments_at: Callable[[Array], Moments] | None
) -> dict[str, Array]:
    """Estimates, and the statistics of the hypothesis β = `null`, for each replication."""
    root = reduction.smallest_root
    shifts = {
        "ols": kclass.OLS_SHIFT,
        "tsls": kclass.TSLS_SHIFT,
        "liml": root,
        "fuller": kclass.fuller_shift(reduction, 1),
        "bias_adjusted": kclass.bias_adjusted_shift(reduction),
    }
    betas = {name: kclass.coefficients(reduction, shift) for name, shift in shifts.items()}
    columns = {name: beta[:, 0] for name, beta in betas.items()}

    liml = betas["liml"]
    many = kclass.many_covariance(reduction, root, liml)
    covariances = {
        "t_tsls": kclass.classical_covariance(reduction, kclass.TSLS_SHIFT, betas["tsls"]),
        "t": kclass.classical_covariance(reduction, root, liml),
        "t_many": many,
    }
    moments = None if moments_at is None else moments_at(liml)
    if moments is not None:
        for kind, term in kclass.MOMENT_TERMS.items():
            covariance = kclass.many_covariance(
                reduction, root, liml, extra=term(reduction, liml, moments)
            )
            covariances[kind.replace("many-", "t_")] = covariance
    for name, covariance in covariances.items():
        with np.errstate(invalid="ignore"):
            error = np.sqrt(covariance[:, 0, 0])
        columns[name] = (columns["tsls" if name == "t_tsls" else "liml"] - null) / error
    sigma2, c = reduction.error_moments(reduction.vector(liml))
    skew = statistics.skewness_coefficient(many[:, 0], c, sigma2, many[:, 0, 0])
    columns["t_adjusted"] = statistics.adjusted_t(columns["t_many"], skew)

    b = np.broadcast_to(reduction.vector(np.array([null])), (len(liml), 2))
    weights = statistics.likelihood_ratio_weights(reduction, many, np.array([0]))
    columns |= {
        "ar": statistics.anderson_rubin(reduction, b),
        "k": statistics.kleibergen(reduction, b),
        "lr": statistics.likelihood_ratio(reduction, b, many=False),
        "p_lr_many": weighted_chi2_sf(
            statistics.likelihood_ratio(reduction, b, many=True), weights
        ),
        "clr": statistics.conditional_ratio(reduction, b),
    }
    columns["clr_strength"] = statistics.conditioning_strength(reduction, columns["clr"])
    if reduction.n_instruments > 1:
        columns["p_overid"] = statistics.many_overidentification_pvalue(reduction, moments)
    columns["F"] = statistics.anderson_rubin(reduction, np.array([0.0, 1.0]))
    return columns


def margins(draws: dict[str, Array], k: int, q: int, alpha: float) -> dict[str, Array]:
    """Each test's statistic over its critical value. It rejects beyond ±1."""
    chi2, t = special.chdtri(1, alpha), special.stdtrit(q + k - 1, 1 - alpha / 2)
    found = {name: draws[name] / t for name in T_RATIOS[:-1] if name in draws}
    return found | {
        "t_adjusted": draws["t_adjusted"] / np.sqrt(chi2),
        "ar": draws["ar"] * special.fdtri(q, k, alpha),
        "k": draws["k"] / chi2,
        "lr": draws["lr"] / chi2,
        "lr_many": alpha / np.maximum(draws["p_lr_many"], 1e-300),
        "clr": draws["clr"] / _clr_critical(k, None, alpha)(draws["clr_strength"]),
        "clr_many": draws["clr"] / _clr_critical(k, q, alpha)(draws["clr_strength"]),
    }


@lru_cache(maxsize=64)
def _clr_critical(k: int, q: int | None, alpha: float) -> Callable[[Array], Array]:
    """The critical value as a function of T′T, interpolated between exact ones."""
    strengths = np.expm1(np.linspace(0, np.sqrt(np.log(1e5 * k)), 49) ** 2)
    strengths = np.union1d(strengths[::2], k * np.geomspace(0.1, 8, 24))
    values = [
        critical_value(partial(clr_sf, strength=s, k=k, q=q), alpha, np.inf) for s in strengths
    ]
    curve = interpolate.PchipInterpolator(
        np.log1p(strengths), np.log(np.array(values, dtype=float))
    )
    return lambda strength: np.exp(curve(np.log1p(np.minimum(strength, strengths[-1]))))
