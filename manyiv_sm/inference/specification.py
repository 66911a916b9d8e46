"""Tests of the model itself under homoskedastic errors, and the strength of the instruments."""

from __future__ import annotations

import numpy as np

from manyiv_sm._typing import Array, Batch
from manyiv_sm.estimators import kclass
from manyiv_sm.inference import statistics
from manyiv_sm.inference.outcomes import HypothesisTest, chi2_test
from manyiv_sm.linalg.moments import Moments
from manyiv_sm.linalg.reduction import Reduction, form, inverse, variance_ratios

VALID_INSTRUMENTS = "the instruments are uncorrelated with the error"
UNDERIDENTIFIED = "the instruments do not identify all the coefficients"
EXOGENOUS = "the endogenous regressors are exogenous"


def tsls_vector(reduction: Reduction) -> Array:
    """The vector b at TSLS."""
    return reduction.vector(kclass.coefficients(reduction, kclass.TSLS_SHIFT))


def textbook_overidentification(reduction: Reduction, method: str, n: int) -> HypothesisTest:
    """Sargan's nR² or Basmann's q·r at TSLS, or n·log(1 + ν) at LIML. All need few instruments."""
    ratio = reduction.ratio(tsls_vector(reduction))
    name, statistic = {
        "sargan": ("Sargan", n * ratio / (1 + ratio)),
        "basmann": ("Basmann", reduction.q * ratio),
        "lr": ("likelihood-ratio", n * np.log1p(reduction.smallest_root)),
    }[method]
    df = reduction.n_instruments - reduction.n_endogenous
    return chi2_test(statistic, df, f"{name} overidentification test", VALID_INSTRUMENTS)


def many_overidentification(reduction: Reduction, moments: Moments) -> HypothesisTest:
    """qν, against a χ² widened for many instruments and for the errors' kurtosis."""
    df = reduction.n_instruments - reduction.n_endogenous
    return HypothesisTest(
        reduction.q * reduction.smallest_root,
        statistics.many_overidentification_pvalue(reduction, moments),
        df,
        "overidentification test (many instruments)",
        VALID_INSTRUMENTS,
        f"chi2({df}), widened",
    )


def first_stage_spectrum(reduction: Reduction) -> tuple[Array, Array]:
    """The variance ratios of the regressors alone, and their combinations, the weakest first."""
    return variance_ratios(reduction.G[1:, 1:], reduction.H[1:, 1:])


def rank_df(reduction: Reduction) -> int:
    """The restrictions that a first stage of rank g − 1 imposes."""
    return reduction.n_instruments - reduction.n_endogenous + 1


def cragg_donald(reduction: Reduction) -> HypothesisTest:
    """The regressors' least variance ratio, times q. Over K₂ it is the Cragg–Donald F."""
    statistic = reduction.q * first_stage_spectrum(reduction)[0][0]
    return chi2_test(statistic, rank_df(reduction), "Cragg-Donald rank test", UNDERIDENTIFIED)


def anderson(reduction: Reduction, n: int) -> HypothesisTest:
    """Anderson's (1951) LM statistic: n times the least squared canonical correlation."""
    ratio, name = first_stage_spectrum(reduction)[0][0], "Anderson's LM rank test"
    return chi2_test(n * ratio / (1 + ratio), rank_df(reduction), name, UNDERIDENTIFIED)


def conditional_vectors(reduction: Reduction) -> Array:
    """Columns b that give each regressor's TSLS residual on the others (Sanderson–Windmeijer)."""
    precision = inverse(reduction.G[1:, 1:])
    return np.vstack([np.zeros(len(precision)), precision / precision.diagonal()])


def control_function_fit(reduction: Reduction) -> tuple[Array, Array]:
    """The directions in which the regressors have first-stage residuals, and b for My on those."""
    roots, vectors = first_stage_spectrum(reduction)
    directions = vectors[:, np.isfinite(roots)]
    H = reduction.H
    slopes = directions @ inverse(directions.T @ H[1:, 1:] @ directions) @ directions.T @ H[1:, 0]
    return directions, np.append(1, -slopes)


def control_function_squares(reduction: Reduction) -> tuple[float, float, int]:
    """OLS's residual sum of squares, that with the first-stage residuals added, and their rank."""
    directions, b_residual = control_function_fit(reduction)
    plain = kclass.residual_squares(reduction, kclass.coefficients(reduction, kclass.OLS_SHIFT))
    augmented = form(reduction.G, tsls_vector(reduction)) + form(reduction.H, b_residual)
    return float(plain), float(augmented), directions.shape[1]


def concentration(reduction: Reduction, f_statistic: Batch, df: int) -> Batch:
    """The unbiased estimate df·(F(q − 2)/q − 1) of the concentration, and zero if negative."""
    return df * np.maximum(f_statistic * max(reduction.q - 2, 0) / reduction.q - 1, 0)
