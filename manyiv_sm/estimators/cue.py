"""The continuously updated estimator (Hansen, Heaton and Yaron 1996)."""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.estimators import kclass
from manyiv_sm.estimators.controls import Controls, sandwich
from manyiv_sm.linalg.meat import Dependence
from manyiv_sm.linalg.moment_variance import RobustMoments, whitener
from manyiv_sm.linalg.projection import Fitted, Projection
from manyiv_sm.linalg.reduction import form, inverse

#: The search looks at so many directions b for each regressor squared, if the work allows.
_DIRECTIONS = 200
_WORK = 2e10
_DESCENTS = 3


def cue(
    projection: Projection, controls: Controls, dependence: Dependence, many: bool
) -> tuple[Array, Array, float]:
    """The β that minimises J(b) = (fb)′V(b)⁻¹fb, the covariance of (γ, β), and that minimum.

    With `many`, Var(β̂) = H⁻¹D′V⁻¹DH⁻¹ (Newey and Windmeijer 2009), where H is the Hessian of J/2
    and D is f₂ less its regression on fb. Otherwise it is (f₂′V⁻¹f₂)⁻¹.
    """
    reduction = projection.reduction
    moments = RobustMoments.of(projection, dependence, corrected=False)
    b = _global_minimum(moments)
    # The optimiser stops at the root of the machine's precision. Newton's steps finish.
    for _ in range(2):
        gradient, hessian, _ = _derivatives(moments, b)
        b[1:] -= inverse(hessian) @ gradient
    if many:
        _, hessian, weighted = _derivatives(moments, b)
    else:
        weighted = linalg.cho_solve((whitener(moments.covariance(b, b)), True), moments.f[:, 1:])
        hessian = moments.f[:, 1:].T @ weighted
    coordinates = np.zeros((len(projection.coordinates), reduction.n_endogenous))
    coordinates[projection.instruments] = weighted @ inverse(hessian)
    coefficients = projection.basis.factor.unwhiten(coordinates)

    def influence(rows: Fitted, u: Array) -> Array:
        return rows.Z.dot(coefficients) * u[:, None]

    covariance = sandwich(projection, controls, dependence, b, influence)
    return reduction.origin - b[1:], covariance, moments.height(b)


def _derivatives(moments: RobustMoments, b: Array) -> tuple[Array, Array, Array]:
    """The gradient and the Hessian of J/2 in the last g entries of b, and V⁻¹D."""
    lower = whitener(moments.covariance(b, b)), True
    h = linalg.cho_solve(lower, moments.f @ b)
    with_h = moments.variance @ h
    D = (moments.f - np.einsum("aib,b->ia", with_h, b))[:, 1:]
    T = D - np.einsum("a,aib->ib", b, with_h)[:, 1:]
    hessian = T.T @ linalg.cho_solve(lower, T) - np.einsum("i,aib->ab", h, with_h)[1:, 1:]
    return D.T @ h, hessian, linalg.cho_solve(lower, D)


def _global_minimum(moments: RobustMoments) -> Array:
    """J has local minima, so descend from the lowest of many directions that lie far apart."""
    reduction = moments.reduction
    g, k, axes = reduction.n_endogenous, reduction.n_instruments, reduction.spectrum[1]
    total = reduction.G + reduction.H
    tsls = reduction.vector(kclass.coefficients(reduction, kclass.TSLS_SHIFT))
    if k == g:
        return tsls
    count = int(np.clip(_WORK / k**3, 8, _DIRECTIONS * g * g))
    if g == 1:
        angles = np.pi * (np.arange(count) + 0.5) / count
        points = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        points = np.random.default_rng(0).standard_normal((count, g + 1))
    points = np.vstack([np.eye(g + 1), axes.T @ total @ tsls, points])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    heights = np.array([moments.height(b) for b in points @ axes.T])

    def along(x: Array) -> tuple[float, Array]:
        value, gradient = moments.objective(axes @ x)
        return value, axes.T @ gradient

    found: list[optimize.OptimizeResult] = []
    while len(points) and len(found) < _DESCENTS * g:
        start = points[np.argmin(heights)]
        found.append(optimize.minimize(along, start, jac=True, options={"gtol": 1e-6}))
        far = np.abs(points @ start) < 0.98
        points, heights = points[far], heights[far]
    b = axes @ min(found, key=lambda result: result.fun).x
    if b[0] ** 2 * total[0, 0] < 1e-20 * form(total, b):
        raise IVError("The CUE objective is least at an infinite coefficient. Use conf_set('ar').")
    return b / b[0]
