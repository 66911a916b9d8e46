"""Each estimator by name, from a model's reduction to all its coefficients and their covariance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.estimators import jackknife, kclass
from manyiv_sm.estimators.controls import kclass_sandwich
from manyiv_sm.inference.specification import first_stage_spectrum
from manyiv_sm.linalg.moments import Moments, moments_at
from manyiv_sm.linalg.projection import Projection
from manyiv_sm.linalg.reduction import Reduction
from manyiv_sm.models.covariance import Covariance
from manyiv_sm.models.preparation import Digest
from manyiv_sm.models.saving import record

JACKKNIFE_METHODS = ("UJIVE", "HLIM", "HFUL")


class Reduced(Protocol):
    """A model, as far as an estimator sees it."""

    _digest: Digest

    @property
    def _projection(self) -> Projection: ...


@record("estimate")
@dataclass(frozen=True, eq=False)
class Estimate:
    """One estimator's answer.

    Attributes
    ----------
    gamma : ndarray
        The coefficient of every control column, absorbed and redundant ones too.
    covariance : ndarray
        That of the reported controls, then β.
    shift : float
        κ − 1, or NaN for an estimator outside the k-class.
    """

    method: str
    tuning: dict[str, float]
    beta: Array
    gamma: Array
    covariance: Array
    shift: float = float("nan")


def liml_moments(model: Reduced, memory: dict[Any, Any]) -> Moments:
    """The moments at LIML. The pass is made once, and kept in `memory`."""
    if "moments" not in memory:
        memory["moments"] = moments_at(model._projection, kclass.liml(model._digest.reduction))
    return memory["moments"]


def shift_of(reduction: Reduction, method: str, tuning: Mapping[str, float]) -> float:
    """κ − 1 of a k-class estimator."""
    fixed = {"OLS": kclass.OLS_SHIFT, "TSLS": kclass.TSLS_SHIFT}
    if method in fixed:
        return fixed[method]
    if method == "Bias-adjusted TSLS":
        shift = kclass.bias_adjusted_shift(reduction)
        if np.isclose(first_stage_spectrum(reduction)[0], shift, rtol=1e-12, atol=0).any():
            raise IVError("Bias-adjusted TSLS is undefined at a first-stage F of exactly 1.")
        return shift
    if method != "k-class":
        return float(kclass.fuller_shift(reduction, tuning.get("constant", 0)))
    most = 1 + first_stage_spectrum(reduction)[0][0]
    if tuning["kappa"] >= most:
        raise IVError(
            f"kappa must be below {most:.8g} on these data, where X'(I - kappa M)X stops being "
            f"positive definite; it is {tuning['kappa']:g}."
        )
    return tuning["kappa"] - 1


def homoskedastic_covariance(
    model: Reduced, method: str, shift: float, cov_type: str, memory: dict[Any, Any]
) -> tuple[float, Array]:
    """σ² and the covariance of a k-class β."""
    reduction = model._digest.reduction
    beta = kclass.coefficients(reduction, shift)
    if cov_type == "nonrobust":
        sigma2 = kclass.residual_squares(reduction, beta) / reduction.df_resid
        return sigma2, kclass.classical_covariance(reduction, shift, beta)
    extra = 0.0 * reduction.G[1:, 1:]
    if cov_type in kclass.MOMENT_TERMS:
        at_liml = shift == reduction.smallest_root
        moments = liml_moments(model, memory) if at_liml else moments_at(model._projection, beta)
        extra = kclass.MOMENT_TERMS[cov_type](reduction, beta, moments)
    adjusted = method == "Bias-adjusted TSLS"
    covariance = kclass.many_covariance(reduction, shift, beta, bias_adjusted=adjusted, extra=extra)
    return reduction.error_moments(reduction.vector(beta))[0], covariance


def estimate(
    model: Reduced,
    method: str,
    tuning: dict[str, float],
    covariance: Covariance,
    memory: dict[Any, Any],
) -> Estimate:
    """Run an estimator."""
    reduction, controls = model._digest.reduction, model._digest.controls
    if method == "UJIVE":
        return Estimate(method, tuning, *jackknife.ujive(model._projection, controls))
    if method in JACKKNIFE_METHODS:
        constant = tuning.get("constant", 0)
        return Estimate(method, tuning, *jackknife.hful(model._projection, controls, constant))

    shift = shift_of(reduction, method, tuning)
    beta = kclass.coefficients(reduction, shift)
    if method == "Efficient LIML":
        sigma2, _ = reduction.error_moments(reduction.vector(beta))
        beta, beta_covariance = kclass.efficient_liml(reduction, liml_moments(model, memory))
        full = controls.homoskedastic(sigma2, beta_covariance)
    elif covariance.homoskedastic:
        full = controls.homoskedastic(
            *homoskedastic_covariance(model, method, shift, covariance.name, memory)
        )
    else:
        full = kclass_sandwich(model._projection, controls, covariance.dependence, shift, beta)
    return Estimate(
        method, tuning, beta, controls.coefficients @ reduction.vector(beta), full, shift
    )
