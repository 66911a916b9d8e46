"""The sums over pairs of rows on which the jackknife tests of a fit rest."""

from __future__ import annotations

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.inference.jackknife import Diagnostics, JackknifeAndersonRubin, diagnostics_alone
from manyiv_sm.linalg import leverage_one
from manyiv_sm.one_sample.fit import Fit, kept

_FEW_REGRESSORS = 6


def require_jackknife(fit: Fit) -> None:
    """Refuse rows that cannot be left out one at a time."""
    if not fit.covariance.independent_rows:
        raise IVError(
            f"Jackknife tests assume independent rows and have no form for "
            f"cov_type='{fit.covariance.name}'. Use ar_test, k_test or overid_test('hansen')."
        )
    leverage = fit.problem.projection.rows.whole("A jackknife test").leverage
    if count := int((leverage > 1 - leverage_one.TOLERANCE).sum()):
        raise IVError(f"{count:,} rows have leverage one. Fit UJIVE, which drops them.")


@kept("jackknife-forms")
def _forms(fit: Fit) -> tuple[Array, Array]:
    require_jackknife(fit)
    found = JackknifeAndersonRubin.of(fit.problem.projection)
    return found.numerator, found.variance


def jackknife_anderson_rubin(fit: Fit) -> JackknifeAndersonRubin:
    """The statistic of Mikusheva and Sun (2022)."""
    return JackknifeAndersonRubin(fit.reduction, *_forms(fit))


@kept("jackknife-diagnostics")
def _diagnostics_alone(fit: Fit) -> Diagnostics:
    require_jackknife(fit)
    return diagnostics_alone(fit.problem.projection)


def jackknife_diagnostics(fit: Fit) -> Diagnostics:
    """Each regressor's jackknife F, and the overidentification statistic."""
    # With few regressors, one sum over pairs serves these and every test.
    if fit.reduction.n_endogenous <= _FEW_REGRESSORS or ("jackknife-forms",) in fit.kept:
        return jackknife_anderson_rubin(fit).diagnostics()
    return _diagnostics_alone(fit)
