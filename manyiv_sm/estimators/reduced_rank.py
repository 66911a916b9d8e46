"""Maximum likelihood under a rank restriction, and its likelihood ratios.

All follow from the roots of G against H (Anderson and Kunitomo 2007, section 5).
"""

from __future__ import annotations

import numpy as np

from manyiv_sm._typing import Array
from manyiv_sm.linalg.reduction import Reduction


def discarded(reduction: Reduction, rank: int) -> Array:
    """The projection of Y's columns on the directions that a fit of this rank sets to zero."""
    vectors = reduction.spectrum[1][:, : len(reduction.G) - rank]
    return vectors @ vectors.T @ (reduction.G + reduction.H)


def log_ratios(reduction: Reduction) -> Array:
    """n·log(1 + νᵢ), the largest first. Their tail sums test the rank."""
    return reduction.nobs * np.log1p(reduction.spectrum[0][::-1])


def log_ratio_along(reduction: Reduction, B: Array) -> float:
    """n·log(|B′(G + H)B| / |B′HB|)."""
    total, residual = (
        np.linalg.slogdet(B.T @ S @ B)[1] for S in (reduction.G + reduction.H, reduction.H)
    )
    return float(reduction.nobs * (total - residual))


def restriction_ratio(reduction: Reduction, B: Array) -> float:
    """The likelihood ratio that B spans the combinations of Y which Z₂ does not move (5.8)."""
    return log_ratio_along(reduction, B) - log_ratios(reduction)[-B.shape[1] :].sum()


def span_ratio(reduction: Reduction, M: Array) -> float:
    """The likelihood ratio that M spans the combinations of Y which Z₂ does move.

    It is (5.12) with the product taken over the larger roots; as printed it is negative.
    """
    return log_ratios(reduction)[: M.shape[1]].sum() - log_ratio_along(reduction, M)
