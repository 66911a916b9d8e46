"""A multiway covariance without its negative eigenvalues (Cameron, Gelbach and Miller 2011)."""

from __future__ import annotations

import numpy as np

from manyiv_sm._typing import Array
from manyiv_sm.estimators.controls import Controls
from manyiv_sm.linalg.reduction import Reduction, inverse

_ROUNDING = 1e-10


def without_negative_eigenvalues(
    covariance: Array, controls: Controls, reduction: Reduction
) -> Array | None:
    """The clipped covariance of (γ, β), or None if there is nothing to clip.

    If that of β is positive definite it stays, and only the variance of γ given β is clipped.
    Eigenvalues are relative to the unadjusted covariance of TSLS, so units do not matter.
    """
    m = len(controls.reported)
    of_beta, bread = covariance[m:, m:], inverse(reduction.G[1:, 1:])
    if _relative_spectrum(of_beta, bread)[0][0] <= 0:
        removed = _negative_part(covariance, controls.homoskedastic(1, bread))
    elif m:
        explained = covariance[:m, m:] @ inverse(of_beta) @ covariance[m:, :m]
        typical = np.abs(covariance.diagonal()[:m] / controls.inverse.diagonal()).max()
        removed = _negative_part(covariance[:m, :m] - explained, controls.inverse, typical)
    else:
        return None
    if removed is None:
        return None
    return covariance - np.pad(removed, (0, len(covariance) - len(removed)))


def _relative_spectrum(matrix: Array, metric: Array) -> tuple[Array, Array]:
    """Ascending λ, and the F for which matrix = F·diag(λ)·F′ and metric = FF′."""
    sizes = np.sqrt(metric.diagonal())
    values, axes = np.linalg.eigh(metric / np.outer(sizes, sizes))
    # Nearly collinear controls leave directions in which both matrices are mere rounding.
    resolved = values > 1e-13 * values[-1]
    axes, lengths = axes[:, resolved], np.sqrt(values[resolved])
    whitener = axes / lengths / sizes[:, None]
    roots, vectors = np.linalg.eigh(whitener.T @ matrix @ whitener)
    return roots, (axes * lengths * sizes[:, None]) @ vectors


def _negative_part(matrix: Array, metric: Array, typical: float = 0.0) -> Array | None:
    roots, factor = _relative_spectrum(matrix, metric)
    if roots[0] >= -_ROUNDING * max(roots[-1], typical):
        return None
    return (factor * np.minimum(roots, 0)) @ factor.T
