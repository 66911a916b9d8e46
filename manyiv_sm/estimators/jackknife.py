"""Jackknife estimators, which stay consistent with many instruments and uneven variances.

Each returns β, the coefficients γ of all control columns, and the covariance of the reported
(γ, β). Rows must be independent, and none may have leverage one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from manyiv_sm import _limits
from manyiv_sm._typing import Array
from manyiv_sm.estimators.controls import Controls, sandwich
from manyiv_sm.linalg import pairs
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.meat import Dependence
from manyiv_sm.linalg.pair_sums import squared_sum
from manyiv_sm.linalg.projection import Fitted, Projection
from manyiv_sm.linalg.sparse_tools import densified


def ujive(projection: Projection, controls: Controls) -> tuple[Array, Array, Array]:
    """The unbiased jackknife estimator, with instruments X̂ = AY₂.

    A = P₂ − diag(P₂,ᵢᵢ/Mᵢᵢ)M has a zero diagonal and annihilates the controls. With
    ε = y − Y₂β and e = M₁ε, the score of row i is X̂ᵢeᵢ + (A′ε)ᵢ(MY₂)ᵢ, which allows for
    effects that differ between rows. It is ManyIV's ``ujive`` with ``se_hte``.
    """
    beta, influence = _ujive_slopes(projection, projection.rows.whole("UJIVE").Y)
    b, rows = projection.reduction.vector(beta), Dependence(corrected=False)
    covariance = sandwich(projection, controls, rows, b, lambda _, __: influence)
    return beta, controls.coefficients @ b, covariance


def centred_ujive(projection: Projection) -> tuple[Array, Array]:
    """β and its standard errors, with the outcome and the regressors taken about their means.

    A′ does not annihilate a constant, so UJIVE depends on where the variables have their zero.
    """
    rows = projection.rows.whole("UJIVE")
    ones = np.ones(rows.Z.n_rows) if rows.Z.scale is None else rows.Z.scale
    centred = rows.Y - np.outer(ones, ones @ rows.Y / (ones @ ones))
    beta, influence = _ujive_slopes(projection, centred)
    return beta, np.linalg.norm(influence, axis=0)


def _ujive_slopes(projection: Projection, Y: Array) -> tuple[Array, Array]:
    """β, and each row's share of its error. The controls must span the change from `rows.Y`."""
    reduction, rows = projection.reduction, projection.rows.whole("UJIVE")
    own_share = (rows.leverage - rows.control_leverage) / (1 - rows.leverage)
    instruments = (rows.explained - own_share[:, None] * rows.residuals)[:, 1:]
    lengths = np.sqrt((reduction.G + reduction.H).diagonal()[1:])
    products, scale = instruments.T @ Y, np.outer(lengths, lengths)
    bread = np.linalg.inv(products[:, 1:] / scale) / scale
    beta = reduction.origin + bread @ products[:, 0]

    b = reduction.vector(beta)
    own = (own_share * (Y @ b))[:, None]
    feedback = (rows.explained @ b)[:, None] - own + rows.project(own)
    scores = instruments * (rows.partialled @ b)[:, None] + feedback * rows.residuals[:, 1:]
    return beta, scores @ bread.T


@dataclass(frozen=True, eq=False)
class DeletedDiagonalFit:
    """HLIM or HFUL, in the orthonormal controls followed by the scaled regressors M₁Y₂.

    `bread` is the inverse of X′ṖX − αX′X, and `positions` those of the orthonormal controls.
    """

    X: Matrix
    positions: Array
    lengths: Array
    coefficients: Array
    bread: Array
    residuals: Array

    @classmethod
    def of(cls, projection: Projection, constant: float) -> DeletedDiagonalFit:
        """Minimise ε′Ṗε/ε′ε, where Ṗ is P less its diagonal, and shift the root by `constant`."""
        reduction = projection.reduction
        rows = projection.rows.whole("HLIM or HFUL")
        k = reduction.n_controls
        _limits.JACKKNIFE_COLUMNS.check(k + reduction.n_instruments, "HLIM or HFUL")
        Q, positions = projection.control_basis.factor.orthonormal(rows.Z1)
        lengths = np.sqrt((reduction.G + reduction.H).diagonal())
        # The outcome goes last, so that the regressors form the leading block.
        order = np.roll(np.arange(len(lengths)), -1)
        Y = _unweighted(rows, (rows.partialled / lengths)[:, order])
        both = Q.beside(Y)
        G, H = (
            (S / np.outer(lengths, lengths))[np.ix_(order, order)]
            for S in (reduction.G, reduction.H)
        )
        total = linalg.block_diag(np.eye(k), G + H)
        deleted = linalg.block_diag(np.eye(k), G) - densified(both.cross(both, rows.leverage))

        root = linalg.eigh(deleted, total, eigvals_only=True, subset_by_index=[0, 0])[0]
        step = (1 - root) * constant / reduction.nobs
        shifted = deleted - (root - step) / (1 - step) * total
        bread = np.linalg.inv(shifted[:-1, :-1])
        coefficients = bread @ shifted[:-1, -1]
        residuals = both.dot(np.append(-coefficients, 1)[:, None])[:, 0]
        X = both.select(np.arange(len(bread)))
        return cls(X, positions, lengths, coefficients, bread, residuals)


def _unweighted(rows: Fitted, values: Array) -> Matrix:
    """Weighted columns, made ready to stand beside those of Z, whose scale they will take."""
    return Matrix.of(values if rows.Z.scale is None else values / rows.Z.scale[:, None])


def hful(projection: Projection, controls: Controls, constant: float) -> tuple[Array, Array, Array]:
    """HFUL, or HLIM if `constant` is zero (Hausman, Newey, Woutersen, Chao and Swanson 2012).

    With X̂ = X − εε′X/ε′ε, the middle of the sandwich is
    Σᵢ(ṖX̂)ᵢ(ṖX̂)ᵢ′εᵢ² + Σ_{i≠j} Pᵢⱼ²εᵢεⱼX̂ᵢX̂ⱼ′. Its theory holds the controls few.
    """
    reduction, rows = projection.reduction, projection.rows.whole("HLIM or HFUL")
    fit = DeletedDiagonalFit.of(projection, constant)
    basis = projection.control_basis
    k, e, h = reduction.n_controls, fit.residuals, rows.leverage
    y_length, x_lengths = fit.lengths[0], fit.lengths[1:]
    beta = reduction.origin + fit.coefficients[k:] * y_length / x_lengths
    coordinates = np.zeros((projection.split, 1))
    coordinates[fit.positions, 0] = fit.coefficients[:k] * y_length
    departure = basis.coefficients(basis.factor.unwhiten(coordinates))[:, 0]
    gamma = controls.coefficients @ reduction.vector(beta) + departure

    # `loading` takes the columns (X, ε) to X̂ times the bread, in the reported coefficients.
    to_reported = basis.factor.whiten(basis.products(basis.factor.units(controls.reported)))
    loading = fit.bread @ linalg.block_diag(to_reported[fit.positions], np.diag(1 / x_lengths))
    loading = y_length * np.vstack(
        [loading, -(fit.X.transposed_dot(e[:, None]).T / (e @ e)) @ loading]
    )

    Q = fit.X.select(np.arange(k))
    others = np.column_stack([rows.partialled[:, 1:] / x_lengths, e])
    # Ṗ merely multiplies a control by 1 - h.
    jackknifed = (rows.project(others) - h[:, None] * others) / (1 - h)[:, None]
    first = Q.beside(_unweighted(rows, jackknifed)).times((1 - h) * e)
    scores = Q.beside(_unweighted(rows, others)).times(e)
    middle = densified(first.cross(first)) - densified(scores.cross(scores, h**2))
    distinct = pairs.DistinctRows.of(rows)
    _limits.DENSE_ENTRIES.check(len(distinct.counts) * loading.shape[1], "The HFUL variance")
    P = pairs.projection_kernel(rows, distinct)
    joint = loading.T @ middle @ loading + squared_sum(P, distinct.pooled(scores) @ loading)
    return beta, gamma, controls.carried(joint)
