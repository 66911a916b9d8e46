"""JIVE and its Fuller modification, with many instruments, many controls and clustered errors.

With A the matrix of `linalg.cluster_matrix`, everything follows from N = Y′AY and three tensors.
For a column a, ã and â are M₁a and Ma times the inverse roots of their diagonal blocks. The
variance of X′Ae is V = max(L − Q, Q), where

    L = Σ_g s_g s_g′        s_g = (AX)_g′ẽ_g + X̂_g′(Ae)_g
    Q = Σ_{g<h} p_gh p_gh′  p_gh = X̂_g′A_gh ẽ_h + X̂_h′A_hg ẽ_g

The second term of s allows for effects that differ. L counts the many-instrument term Q twice, and
the floor keeps V positive. That it gives the right level is known from simulation, not by proof.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from manyiv_sm import _limits
from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array, Progress, quietly
from manyiv_sm.estimators.controls import Controls, sandwich
from manyiv_sm.linalg.cluster_matrix import Applied, JackknifeMatrix
from manyiv_sm.linalg.cluster_pairs import pair_products
from manyiv_sm.linalg.cluster_rows import SUBJECT
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.meat import Clustered, Dependence
from manyiv_sm.linalg.projection import Projection
from manyiv_sm.linalg.reduction import Reduction, form, inverse, outer, pencil


@dataclass(frozen=True, eq=False)
class JackknifeMoments:
    """All that the estimates, tests and sets need of the rows.

    Attributes
    ----------
    reduction : Reduction
        G and H once whatever lives in one cluster has joined the controls. G + H is Y′M₁Y.
    L, Q : ndarray
        Their axes are the regressor and the error of the first factor, then of the second.
    R : ndarray
        2Σ_{g≠h} t_gh², for t_gh = ẽ_g′A_gh ẽ_h, as a quartic form: the variance of e′Ae.
    first_stage_noise : ndarray
        Σ_g x̂_g′P₂,gg x̂_g for each regressor, the divisor of its effective F.
    """

    reduction: Reduction
    n_groups: int
    N: Array
    L: Array
    Q: Array
    R: Array
    first_stage_noise: Array

    def spread(self, X: Array, b: Array) -> tuple[Array, Array]:
        """V for the combinations YX and Yb, and the matrix that gives the scores that variance."""
        L, Q = (X.T @ np.einsum("abcd,b,d->ac", tensor, b, b) @ X for tensor in (self.L, self.Q))
        total = self.reduction.G + self.reduction.H
        # Q is a sum of fourth powers, so this is its size unless something cancels.
        sizes = np.sqrt(form(total, X.T) * form(total, b)) / self.reduction.nobs
        if not np.linalg.eigvalsh(Q / np.outer(sizes, sizes))[0] > 1e-12:
            raise IVError(
                "The jackknife variance is singular: too few pairs of groups carry information on "
                "the endogenous regressors. Pass finer groups, or use fewer regressors."
            )
        ratios, vectors = pencil(L, Q)
        floored, back = np.maximum(ratios - 1, 1), vectors.T @ Q
        return back.T * floored @ back, vectors * np.sqrt(
            floored / np.maximum(ratios, 1e-12)
        ) @ back


def jackknife_moments(
    A: JackknifeMatrix, projection: Projection, progress: Progress = quietly
) -> JackknifeMoments:
    """The moments of a projection's Y."""
    plain = projection.reduction
    _limits.CLUSTER_REGRESSORS.check(plain.n_endogenous, SUBJECT)
    Y, size = A.apply(projection.rows.whole(SUBJECT)), len(plain.G)
    n_controls = plain.n_controls + plain.n_instruments - A.n_instruments
    G = Y.explained.T @ Y.explained
    reduction = replace(plain, G=G, n_controls=n_controls, n_instruments=A.n_instruments)
    N, scores = Y.partialled.T @ Y.jackknifed, _scores(A, Y).reshape(-1, size**2)

    products = pair_products(A, np.hstack([Y.errors, Y.residuals]), progress)
    e, v = slice(size), slice(size, None)
    return JackknifeMoments(
        reduction,
        len(scores),
        (N + N.T) / 2,
        (scores.T @ scores).reshape((size,) * 4),
        products[v, e, v, e] + products[v, e, e, v].swapaxes(2, 3),
        2 * products[e, e, e, e],
        np.einsum("ij,ij->j", Y.residuals, A.layout.times(A.explained, Y.residuals))[1:],
    )


def _scores(A: JackknifeMatrix, Y: Applied) -> Array:
    """s_g, for each column of Y as the regressor and as the error."""
    return A.layout.sums(outer(Y.jackknifed, Y.errors) + outer(Y.residuals, Y.jackknifed))


class JackknifeSlopes(NamedTuple):
    """β and its covariance. A cluster's influence is its scores of YX and Yb, times `loading`."""

    beta: Array
    covariance: Array
    X: Array
    loading: Array


def jackknife_slopes(moments: JackknifeMoments, constant: float | None = None) -> JackknifeSlopes:
    """JIVE, β = N₂₂⁻¹n₂₁; or, given a `constant`, Fuller's modification.

    That puts N − (λ − constant/tr M₁)B for N, with λ the least root of N against B = Y′M₁Y, and
    takes the residual out of X in the variance. It assumes that the effect is the same for all.
    """
    reduction, H, X = moments.reduction, moments.N, np.eye(len(moments.N))[:, 1:]
    B = reduction.G + reduction.H
    if reduction.n_overidentifying < 0:
        raise IVError(
            f"The model is not identified: only {reduction.n_instruments} instruments vary across "
            f"groups, for {reduction.n_endogenous} endogenous regressors. Pass finer groups."
        )
    if constant is not None:
        H = H - (pencil(H, B)[0][0] - constant / (reduction.nobs - reduction.n_controls)) * B
    bread = inverse(H[1:, 1:])
    beta = reduction.origin + bread @ H[1:, 0]
    b = reduction.vector(beta)
    if constant is not None:
        X = X - np.outer(b, b @ B @ X) / form(B, b)
    variance, rescaling = moments.spread(X, b)
    return JackknifeSlopes(beta, bread @ variance @ bread, X, rescaling @ bread)


def jackknife_controls(
    A: JackknifeMatrix,
    projection: Projection,
    controls: Controls,
    slopes: JackknifeSlopes,
    codes: Array,
) -> tuple[Array, Array]:
    """γ, which regresses the residual on the user's controls, and the covariance of (γ, β)."""
    b, n_groups = projection.reduction.vector(slopes.beta), int(codes.max()) + 1
    scores = _scores(A, A.apply(projection.rows.whole(SUBJECT)))
    # The sandwich sums within clusters, so one row of each may carry the whole influence.
    carrier, influence = np.empty(n_groups, np.intp), np.zeros((len(codes), len(slopes.beta)))
    carrier[codes] = np.arange(len(codes))
    influence[carrier[A.rows.groups]] = scores @ b @ slopes.X @ slopes.loading
    dependence = Dependence(corrected=False)
    if n_groups < len(codes):
        dependence = Clustered(False, lambda _: [Matrix.of_groups(codes, n_groups)], [n_groups])
    covariance = sandwich(projection, controls, dependence, b, lambda *_: influence)
    return controls.coefficients @ b, covariance
