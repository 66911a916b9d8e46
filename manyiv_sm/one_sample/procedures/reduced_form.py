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


def normalization(fit: Fit, phi: Any) -> tuple[Array, Array]:
    """The b with b′Φb = 1 (2.19), and its covariance by the delta method (2.44)."""
    names, beta = fit.problem.blocks.Y_names, fit.estimate.beta
    if isinstance(phi, pd.DataFrame) and set(phi.index) == set(phi.columns) == set(names):
        phi = phi.loc[names, names]
    phi, b = np.asarray(phi, dtype=float), np.append(1, -beta)
    if phi.shape != (len(b),) * 2 or not np.allclose(phi, phi.T):
        raise IVError(f"phi must be a symmetric {len(b)}-by-{len(b)} matrix, for {names}.")
    if not 0 < b @ phi @ b < np.inf:
        raise IVError("phi must be positive at the estimate, or no multiple has b'phi b = 1.")
    length = math.sqrt(b @ phi @ b)
    unit = b / length
    jacobian = (np.eye(len(b)) - np.outer(unit, phi @ unit))[:, 1:] / length
    return unit, jacobian @ fit.estimate.slope_covariance @ jacobian.T
