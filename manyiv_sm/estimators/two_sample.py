"""Two-sample estimators other than the profile one, and what individual data add to all.

KY is Kunitomo and Yuasa (2023). W stands for the rows for which β̂ − β is about We, and
`ratios` for the diagonal of A₁⁻¹ in the coordinates where A₂ = I.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from manyiv_sm._typing import Array, Batch
from manyiv_sm.estimators import profile
from manyiv_sm.linalg.effects import Effects
from manyiv_sm.linalg.pairing import Pairing
from manyiv_sm.linalg.projection import Fitted, Projection
from manyiv_sm.linalg.reduction import inverse, pencil, scalars, times, transposed


def equal_designs(effects: Effects, ratios: Array) -> Effects:
    """The effects with the variances that they would have if A₁ were A₂, as KY assume."""
    variance = effects.variance.copy()
    variance[..., 0, 0, :] /= ratios
    return replace(effects, variance=variance)


def published(effects: Effects, ratios: Array, constant: float = 0) -> tuple[Array, Array]:
    """KY (2.8)–(2.11) and (4.1): β, and the information Φ = G₂₂ − λΩ₂₂."""
    G = effects.values @ transposed(effects.values)
    G[..., 0, 0] = np.sum(effects.values[..., 0, :] ** 2 / ratios, axis=-1)
    omega = equal_designs(effects, ratios).variance[..., 0]
    shifted = G - scalars(pencil(G, omega)[0][..., 0] - constant) * omega
    return times(inverse(shifted[..., 1:, 1:]), shifted[..., 1:, 0]), shifted[..., 1:, 1:]


def published_covariance(
    effects: Effects,
    ratios: Array,
    beta: Array,
    information: Array,
    q: tuple[int, int],
    extra: Batch = 0.0,
) -> Array:
    """KY's Corollary 1, or their Theorem 1 if `extra` has the fourth moments."""
    equal = equal_designs(effects, ratios)
    at = profile.Expansion(equal, profile.vector(beta))
    extra = extra + profile.estimated_variance_term(equal, beta, *q)
    return profile.covariance(at, extra, information * scalars(at.precision[..., 0]))


def tsls(effects: Effects, weighted: bool = True) -> tuple[Array, Array]:
    """Least squares of the outcome's effects on the exposures': β and W.

    `weighted` uses the precision of the former, that is A₁ (Inoue and Solon 2010), and on
    summary statistics is IVW. Unweighted, in the coordinates of two samples, it is KY (2.13).
    """
    exposure = effects.values[..., 1:, :]
    instruments = exposure
    if weighted:
        precision = effects.inverse(effects.variance_of(np.eye(effects.n_exposures + 1)[0]))
        instruments = effects.apply(effects.lifted(precision), exposure)
    W = inverse(instruments @ transposed(exposure)) @ instruments
    return times(W, effects.values[..., 0, :]), W


def linear_covariance(effects: Effects, W: Array, b: Array) -> Array:
    """WtW′, the covariance of We for fixed W, where t is the variance of e = b′effects."""
    return W @ transposed(effects.apply(effects.lifted(effects.variance_of(b)), W))


def second_order_covariance(effects: Effects, W: Array, beta: Array) -> Array:
    """IVW's covariance with the exposures' errors in full (Ye, Shao and Kang 2021; mr.divw)."""
    b = profile.vector(beta)
    bread = linear_covariance(effects, W, np.eye(len(b))[0])
    scaled = effects.compose(
        effects.inverse(effects.variance[0, 0]), effects.covariance_with(b)[1:]
    )
    products = effects.trace(effects.lifted(scaled), effects.lifted(scaled, 1))
    return linear_covariance(effects, W, b) + bread @ products @ bread


def fourth_moment_term(
    effects: Effects,
    ratios: Array,
    beta: Array,
    projections: Sequence[Projection],
    to_effects: Sequence[Array],
) -> Array:
    """What non-normal errors add to the score's variance: KY's ηAΓ(v)A′, for unequal designs.

    The score is quadratic in each sample's errors. Row i enters its diagonal through a
    weighted leverage less its share of the residual degrees of freedom, and those unevennesses
    meet the errors' fourth cumulants. Third moments are taken as zero, as in KY.
    """
    omega = effects.variance[1:, 1:, 0]
    m, own = omega @ beta, effects.variance[0, 0]
    t = own + beta @ m
    omega11 = projections[0].reduction.omega[0, 0]
    d2, fourth = _unevenness(
        projections[0], to_effects[0], [own / ratios / t**2], ratios, np.ones(1)
    )
    outcome = d2[0, 0] * (fourth[0, 0] / omega11**2 - 3) * np.outer(m, m)

    d2, fourth = _unevenness(
        projections[1], to_effects[1], [1 / t, 1 / t**2], np.ones(len(t)), beta
    )
    cumulant = fourth - (beta @ m) * omega - 2 * np.outer(m, m)
    maps = [np.eye(len(m)), -np.outer(m, beta)]
    return outcome + sum(d2[i, j] * maps[i] @ cumulant @ maps[j].T for i in (0, 1) for j in (0, 1))


def _unevenness(
    projection: Projection,
    to_effects: Array,
    weights: Sequence[Array],
    variances: Array,
    beta: Array,
) -> tuple[Array, Array]:
    """Σdd′ for the weighted leverages d, and E[(β′v)²vv′] from the residuals.

    `variances` are those of the sample's effects, per unit error.
    """
    forms = [(to_effects * each) @ to_effects.T for each in weights]
    shares = np.array(weights) @ variances / projection.reduction.q

    def of_chunk(rows: Fitted) -> tuple[Array, float, Array]:
        left = 1 - rows.leverage
        d = np.array([rows.Z.row_forms(form) for form in forms]) - np.outer(shares, left)
        scaled = rows.residuals * (rows.residuals @ beta)[:, None]
        return d @ d.T, left @ left, scaled.T @ scaled

    d2, m2, fourth = projection.rows.total(of_chunk)
    return d2, fourth / m2


def with_controls(
    pairing: Pairing, beta: Array, covariance: Array, W: Array
) -> tuple[Array, Array]:
    """(γ, β) with γ = π₁₁ − Π₁₂β (KY 2.6), and their covariance by the delta method."""
    first, second = pairing.first, pairing.second
    own, carried = first.omega[0, 0], beta @ second.omega @ beta
    jacobian = np.vstack([-second.controls, np.eye(len(beta))])
    size = len(first.controls)
    full = jacobian @ covariance @ jacobian.T
    full[:size, :size] += own * first.control_inverse + carried * second.control_inverse
    mixed = (own * first.mixed + carried * second.mixed) @ W.T @ jacobian.T
    full[:size] += mixed
    full[:, :size] += mixed.T
    return np.append(first.controls[:, 0] - second.controls @ beta, beta), full


def robust_covariance(
    pairing: Pairing, beta: Array, W: Array, first: Array, second: Array
) -> Array:
    """The covariance of (γ, β) by the delta method (Pacini and Windmeijer 2016).

    `first` and `second` are the samples' sandwiches of the controls' coefficients and the effects,
    with a pair of leading axes for the variables.
    """
    size = len(pairing.first.controls)
    jacobian = np.vstack([-pairing.second.controls, np.eye(len(beta))])
    influence = np.hstack([np.eye(len(jacobian), size), jacobian @ W])
    return influence @ (first[0, 0] + np.einsum("a,b,abij->ij", beta, beta, second)) @ influence.T
