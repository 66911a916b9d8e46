"""The tests of a reduced-rank regression, with few regressors or with many."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from manyiv_sm._typing import Array
from manyiv_sm.estimators import reduced_rank
from manyiv_sm.inference.distributions import weighted_chi2_sf
from manyiv_sm.inference.outcomes import HypothesisTest, chi2_test
from manyiv_sm.linalg.reduction import Reduction

_MANY = " (many regressors)"


def rank_test(reduction: Reduction, rank: int, many: bool) -> HypothesisTest:
    """−n·log Λ, with Λ = Π(1 + νᵢ)⁻¹ over the least roots.

    With `many`, Λ is referred to Wilks' law by Rao's F. That is the limit as the other roots grow,
    so weak ones make the test conservative.
    """
    r, m = len(reduction.G) - rank, reduction.n_instruments - rank
    statistic = reduced_rank.log_ratios(reduction)[rank:].sum()
    name, null = "likelihood-ratio rank test", f"rank <= {rank}"
    if not many:
        return chi2_test(statistic, r * m, name, null)
    power = math.sqrt((r**2 * m**2 - 4) / (r**2 + m**2 - 5)) if r**2 + m**2 > 5 else 1
    df_denom = power * (reduction.q - (r - m + 1) / 2) - r * m / 2 + 1
    F = math.expm1(statistic / reduction.nobs / power) * df_denom / (r * m)
    pvalue = special.fdtrc(r * m, df_denom, max(F, 0))
    law = f"Wilks' law, as F({r * m}, {df_denom:.0f}) at {F:.4g}"
    return HypothesisTest(statistic, pvalue, r * m, name + _MANY, null, law)


def restriction_test(reduction: Reduction, B: Array, many: bool) -> HypothesisTest:
    """The likelihood ratio that the regressors do not move YB, for r columns of B.

    With `many` it is multiplied by (n − K₁)/n and referred to Σwⱼχ²(r) over the larger roots, where
    wⱼ = 1 + τ/(q(νⱼ − ν̄)) and ν̄ is the mean of the r least.
    """
    r, roots = B.shape[1], reduction.spectrum[0]
    statistic, rank = reduced_rank.restriction_ratio(reduction, B), len(roots) - r
    name = "likelihood-ratio test of a restriction"
    null = f"the regressors do not move Y @ B0, given rank {rank}"
    if not many:
        return chi2_test(statistic, r * rank, name, null)
    statistic *= 1 - reduction.n_controls / reduction.nobs
    gaps = np.maximum(roots[r:] - roots[:r].mean(), 1e-12)[::-1]
    weights = 1 + reduction.tau / (reduction.q * gaps)
    pvalue = weighted_chi2_sf(max(statistic, 0), np.repeat(weights, r))
    law = " + ".join(f"{weight:.4g} chi2({r})" for weight in weights)
    return HypothesisTest(statistic, float(pvalue), r * rank, name + _MANY, null, law)
