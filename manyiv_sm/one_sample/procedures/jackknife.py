"""The sums over pairs of rows on which the jackknife tests of a fit rest."""

from __future__ import annotations

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.estimators.cluster_jackknife import JackknifeMoments
from manyiv_sm.inference.cluster_jackknife import anderson_rubin_of
from manyiv_sm.inference.jackknife import Diagnostics, JackknifeAndersonRubin, diagnostics_alone
from manyiv_sm.linalg import leverage_one
from manyiv_sm.one_sample.fit import Fit, kept
from manyiv_sm.one_sample.preparation import REPEAT_OR_LIML

_FEW_REGRESSORS = 6


def require_jackknife(fit: Fit) -> None:
    """Refuse rows that cannot be left out one at a time."""
    if not fit.covariance.independent_rows:
        raise IVError(
            f"Jackknife tests assume independent rows and have no form for "
            f"cov_type='{fit.covariance.name}'. Use ar_test, k_test or overid_test('hansen'), "
            "or for clusters fit miv.jive with groups=."
        )
    fit.problem.dataset.require_single_rows("A jackknife test", REPEAT_OR_LIML)
    leverage = fit.problem.factored.rows.whole("A jackknife test").leverage
    if count := int((leverage > 1 - leverage_one.TOLERANCE).sum()):
        raise IVError(f"{count:,} rows have leverage one. Fit UJIVE, which drops them.")


def require_groups(fit: Fit, subject: str) -> JackknifeMoments:
    """The moments of a cluster jackknife, which no other fit has."""
    if not fit.leaves_out_groups:
        raise IVError(
            f"{subject} belongs to the cluster jackknife, not to {fit.estimator.name}. "
            "Fit the same formula with miv.jive."
        )
    return fit.problem.jackknife_moments


@kept("jackknife-forms")
def _forms(fit: Fit) -> tuple[Array, Array]:
    require_jackknife(fit)
    found = JackknifeAndersonRubin.of(fit.problem.factored)
    return found.numerator, found.variance


def jackknife_anderson_rubin(fit: Fit) -> JackknifeAndersonRubin:
    """The cluster jackknife's statistic, or else that of Mikusheva and Sun (2022)."""
    if fit.leaves_out_groups:
        return anderson_rubin_of(fit.problem.jackknife_moments)
    return JackknifeAndersonRubin(fit.reduction, *_forms(fit))


@kept("jackknife-diagnostics")
def _diagnostics_alone(fit: Fit) -> Diagnostics:
    require_jackknife(fit)
    return diagnostics_alone(fit.problem.factored)


def jackknife_diagnostics(fit: Fit) -> Diagnostics:
    """Each regressor's jackknife F, and the overidentification statistic."""
    # With few regressors, one sum over pairs serves these and every test.
    known = fit.leaves_out_groups or ("jackknife-forms",) in fit.kept
    if known or fit.reduction.n_endogenous <= _FEW_REGRESSORS:
        return jackknife_anderson_rubin(fit).diagnostics()
    return _diagnostics_alone(fit)
