"""The coefficients in other forms: the reduced form, and other normalisations (Anderson 2005)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.estimators import kclass
from manyiv_sm.one_sample.fit import Fit
from manyiv_sm.one_sample.problem import Problem


def reduced_form(problem: Problem, restricted: bool = False) -> pd.DataFrame:
    """The regression of Y on all exogenous columns; if `restricted`, of rank g (4.14)."""
    reduction, coefficients = problem.reduction, problem.coefficients
    if restricted:
        b = reduction.vector(kclass.liml(reduction))
        added = coefficients @ b
        added[: problem.blocks.split] -= problem.controls.coefficients @ b
        coefficients = coefficients - np.outer(added, reduction.H @ b) / (b @ reduction.H @ b)
    coefficients = coefficients[problem.exogenous]
    coefficients[:, 0] += coefficients[:, 1:] @ reduction.origin
    return pd.DataFrame(coefficients, problem.exogenous_names, problem.blocks.Y_names)


def normalization(fit: Fit, phi: Any, controls: bool) -> tuple[list[str], Array, Array]:
    """The names, values and covariance of the b with b′Φb = 1 (2.19), and if asked of γ.

    The covariance is the fit's by the delta method, which gives (2.44), (2.49) and (2.50).
    """
    problem, estimate = fit.problem, fit.estimate
    names, beta = problem.blocks.Y_names, estimate.beta
    if isinstance(phi, pd.DataFrame) and set(phi.index) == set(phi.columns) == set(names):
        phi = phi.loc[names, names]
    phi, b = np.asarray(phi, dtype=float), np.append(1, -beta)
    if phi.shape != (len(b),) * 2 or not np.allclose(phi, phi.T):
        raise IVError(f"phi must be a symmetric {len(b)}-by-{len(b)} matrix, for {names}.")
    if not 0 < b @ phi @ b < np.inf:
        raise IVError("phi must be positive at the estimate, or no multiple has b'phi b = 1.")
    reported = problem.controls.reported[: None if controls else 0]
    names = names + [problem.blocks.Z1_names[j] for j in reported - problem.blocks.n_absorbed]
    length, g = math.sqrt(b @ phi @ b), len(beta)
    unit = np.append(b, estimate.gamma[reported]) / length

    # The covariance of (1, −β, γ), which the fit keeps in the order (γ, β).
    at = np.append(np.arange(-g, 0), np.arange(len(reported)))
    signs = np.append(np.full(g, -1), np.ones(len(reported)))
    covariance = np.pad(estimate.covariance[np.ix_(at, at)] * np.outer(signs, signs), (1, 0))
    # The Jacobian is I − unit·ψ′, with ψ = Φb on the variables and zero on the controls.
    psi = phi @ unit[: g + 1]
    covariance -= np.outer(unit, psi @ covariance[: g + 1])
    covariance -= np.outer(covariance[:, : g + 1] @ psi, unit)
    return names, unit, (covariance + covariance.T) / (2 * length**2)
