"""Tests of the model: overidentification, rank and endogeneity."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from manyiv_sm._errors import IVError, check_choice
from manyiv_sm.base.checks import require_overidentified
from manyiv_sm.estimators import kclass
from manyiv_sm.inference import robust, specification
from manyiv_sm.inference.outcomes import HypothesisTest, chi2_test, f_test
from manyiv_sm.linalg.moment_variance import WITHIN_CLUSTERS, moment_variance, wald
from manyiv_sm.one_sample.fit import Fit, kept
from manyiv_sm.one_sample.procedures.coefficients import require_homoskedastic
from manyiv_sm.one_sample.procedures.jackknife import (
    jackknife_diagnostics,
    require_jackknife,
)

_FORMS = {"wald": "", "lm": "LM "}


def _overidentification(fit: Fit, statistic: float, name: str) -> HypothesisTest:
    df = fit.reduction.n_overidentifying
    return chi2_test(statistic, df, name, specification.VALID_INSTRUMENTS)


@kept("hansen")
def _hansen_statistic(fit: Fit) -> float:
    dependence = fit.dependence("Hansen's J test")
    b = specification.tsls_vector(fit.reduction)
    return robust.hansen(fit.problem.projection, dependence, b)


def row_share(fit: Fit) -> float:
    """The factor of a score statistic that would count rows which the absorbed effects use up."""
    return fit.problem.free_rows / fit.reduction.nobs if fit.covariance.independent_rows else 1.0


def _hansen(fit: Fit) -> HypothesisTest:
    name, statistic = "Hansen's J overidentification test", fit.estimate.objective
    if math.isnan(statistic):
        statistic = _hansen_statistic(fit)
    else:
        name += " (continuously updated)"
    return _overidentification(fit, statistic * row_share(fit), name)


@kept("own-overid")
def _own_statistic(fit: Fit) -> float:
    require_jackknife(fit)
    return fit.estimator.jackknife_overid(fit.problem)


def _jackknife(fit: Fit) -> HypothesisTest:
    if fit.leaves_out_groups:
        require_overidentified(df := fit.first_stage.n_overidentifying)
        name = "jackknife overidentification test (clusters)"
        return chi2_test(
            max(jackknife_diagnostics(fit)[1], 0), df, name, specification.VALID_INSTRUMENTS
        )
    if source := fit.estimator.own_overid:
        statistic = _own_statistic(fit)
    else:
        source, statistic = "many controls", jackknife_diagnostics(fit)[1]
    return _overidentification(fit, statistic, f"jackknife overidentification test ({source})")


def _many(fit: Fit) -> HypothesisTest:
    return specification.many_overidentification(fit.reduction, fit.problem.liml_moments)


def _textbook(method: str, fit: Fit) -> HypothesisTest:
    return specification.textbook_overidentification(fit.reduction, method, fit.problem.free_rows)


@dataclass(frozen=True)
class OveridMethod:
    """A row of the table of overidentification tests.

    Attributes
    ----------
    label : str
        Its name in a summary.
    homoskedastic, many_controls : bool
        Whether it needs a constant variance, and whether it allows for many controls.
    """

    label: str
    test: Callable[[Fit], HypothesisTest]
    homoskedastic: bool = True
    many_controls: bool = True


OVERID_METHODS = {
    "many": OveridMethod("many", _many),
    "sargan": OveridMethod("Sargan", partial(_textbook, "sargan"), many_controls=False),
    "basmann": OveridMethod("Basmann", partial(_textbook, "basmann")),
    "lr": OveridMethod("LR", partial(_textbook, "lr"), many_controls=False),
    "hansen": OveridMethod("Hansen", _hansen, homoskedastic=False, many_controls=False),
    "jackknife": OveridMethod("jackknife", _jackknife, homoskedastic=False),
}


def overid_test(fit: Fit, method: str | None = None) -> HypothesisTest:
    """Test that the instruments agree with each other."""
    covariance = fit.covariance
    method = covariance.default_overid if method is None else method
    check_choice("method", method, OVERID_METHODS)
    require_overidentified(fit.reduction.n_overidentifying)
    if OVERID_METHODS[method].homoskedastic:
        instead = (
            "'hansen' or 'jackknife'"
            if covariance.independent_rows or fit.is_jackknife
            else "'hansen'"
        )
        require_homoskedastic(covariance, f"overid_test('{method}')", instead)
    return OVERID_METHODS[method].test(fit)


def score_level(fit: Fit, df: int) -> float:
    """About how often a 5% score test rejects the truth, given the controls it counts as rows."""
    if not fit.covariance.independent_rows:
        return 0.05
    share = 1 - len(fit.problem.controls.reported) / fit.problem.free_rows
    return float(special.chdtrc(df, share * special.chdtri(df, 0.05)))


def _kleibergen_paap(fit: Fit, under_null: bool) -> float:
    dependence, projection = fit.dependence("The rank test"), fit.problem.projection
    if count := dependence.within_clusters(projection):
        raise WITHIN_CLUSTERS.error(count, fit.reduction.n_instruments)
    vectors = specification.first_stage_spectrum(fit.reduction)[1]
    weakest = np.append(0, vectors[:, 0])[:, None]
    variance = moment_variance(
        projection, dependence, weakest, under_null=under_null, corrected=not under_null
    )
    f = projection.coordinates[projection.instruments, 1:] @ vectors
    return wald(f[:, 0], variance[0, :, 0], f[:, 1:])


@kept("kleibergen-paap")
def _rank_wald(fit: Fit) -> float:
    return _kleibergen_paap(fit, under_null=False)


@kept("kleibergen-paap-lm")
def _rank_lm(fit: Fit) -> float:
    # Rows that are fitted exactly leave the Wald variance singular. Then neither test holds.
    _rank_wald(fit)
    return _kleibergen_paap(fit, under_null=True) * row_share(fit)


def rank_test(fit: Fit, method: str | None = None) -> HypothesisTest:
    """Test that the instruments fail to identify the coefficients jointly."""
    homoskedastic, reduction = fit.covariance.homoskedastic, fit.reduction
    method = ("wald" if homoskedastic else "lm") if method is None else method
    check_choice("method", method, _FORMS)
    if homoskedastic:
        if method == "wald":
            return specification.cragg_donald(reduction)
        return specification.anderson(reduction, fit.problem.free_rows)
    return chi2_test(
        _rank_wald(fit) if method == "wald" else _rank_lm(fit),
        specification.rank_df(reduction),
        f"Kleibergen-Paap {_FORMS[method]}rank test ({fit.covariance.label})",
        specification.UNDERIDENTIFIED,
    )


def endogeneity_test(fit: Fit, method: str | None = None) -> HypothesisTest:
    """Test that the first-stage residuals add nothing to the OLS regression."""
    check_choice("method", "wald" if method is None else method, _FORMS)
    reduction, covariance = fit.reduction, fit.covariance
    plain, augmented, df = specification.control_function_squares(reduction)
    df_denom, null = reduction.df_resid - df, specification.EXOGENOUS
    if df_denom < 1:
        raise IVError("There are too few rows for the endogeneity test.")
    if covariance.homoskedastic and method == "lm":
        statistic = fit.problem.free_rows * (1 - augmented / plain)
        return chi2_test(statistic, df, "Durbin's endogeneity test", null)
    if covariance.homoskedastic:
        statistic = (plain - augmented) / df / (augmented / df_denom)
        return f_test(statistic, df, df_denom, "Wu-Hausman endogeneity test", null)
    covariance.dependence.require_clusters(df, "The endogeneity test", "endogenous regressors")
    directions, b_residual = specification.control_function_fit(reduction)
    if method == "lm":
        b = reduction.vector(kclass.coefficients(reduction, kclass.OLS_SHIFT))
        score = robust.endogeneity_score(
            fit.problem.projection, covariance.dependence, directions, b
        )
        name = f"Wooldridge's score test of endogeneity ({covariance.label})"
        return chi2_test(score * row_share(fit), df, name, null)
    b_fitted = specification.tsls_vector(reduction)
    statistic = robust.control_function(
        fit.problem.projection, covariance.dependence, directions, b_fitted, b_residual
    )
    name = f"robust Wu-Hausman endogeneity test ({covariance.label})"
    return f_test(statistic / df, df, covariance.counterpart(False).df or df_denom, name, null)


def hausman(fit: Fit, dof: int | None) -> tuple[float, float, int]:
    """Hausman's comparison of TSLS with OLS: the statistic, its p-value and `dof`."""
    require_homoskedastic(fit.covariance, "spec_hausman", "endogeneity_test")
    plain, augmented, rank = specification.control_function_squares(fit.reduction)
    test = chi2_test(fit.reduction.nobs * (1 - augmented / plain), dof or rank, "", "")
    return test.statistic, test.pvalue, dof or rank
