"""Other estimators on the problem of a fit."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

from manyiv_sm._errors import IVError, warn
from manyiv_sm._typing import Array
from manyiv_sm.base.comparison import Entries
from manyiv_sm.one_sample.covariances.many_robust import ManyRobust
from manyiv_sm.one_sample.fit import Fit
from manyiv_sm.one_sample.methods.hlim import Hful, Hlim
from manyiv_sm.one_sample.methods.kclass import BiasAdjusted, FullerLiml, Liml, Ols, Tsls
from manyiv_sm.one_sample.methods.ujive import Ujive
from manyiv_sm.one_sample.preparation import prepare
from manyiv_sm.one_sample.problem import Problem

_KCLASS = (Ols(), Tsls(), Liml(), FullerLiml(), BiasAdjusted())
_JACKKNIFE = (Ujive(), Hlim(), Hful())


def rivals(fit: Fit, jackknife: bool | None) -> Entries:
    """The k-class estimators, and if `jackknife` the jackknife ones, beside a fit."""
    problem, own, covariance = fit.problem, fit.estimator, fit.covariance
    plan: dict[str, Callable[[], Fit]] = {
        each.name: partial(Fit.of, problem, each, covariance.counterpart(each.many_instruments))
        for each in _KCLASS
    }
    if fit.is_jackknife if jackknife is None else jackknife:
        if not covariance.independent_rows:
            raise IVError(
                f"The jackknife estimators have no form for cov_type='{covariance.name}'."
            )
        trimmed = problem if fit.is_jackknife else _without_leverage_one(problem)
        plan |= {each.name: partial(Fit.of, trimmed, each, ManyRobust()) for each in _JACKKNIFE}
    # The fit itself stands in its row, unless its errors are the few-instrument ones.
    if own.name not in plan or covariance.many_instruments or dataclasses.fields(own):
        plan[own.name] = lambda: fit
    return {name: _entry(find()) for name, find in plan.items()}


def _entry(fit: Fit) -> tuple[Array, Array, dict[str, Any]]:
    more = {"kappa": 1 + fit.estimate.shift, "cov_type": fit.covariance.name}
    return fit.estimate.beta, fit.estimate.covariance, more


def _without_leverage_one(problem: Problem) -> Problem:
    trimmed = prepare(problem.dataset, jackknife=True)
    if lost := len(trimmed.dataset.dropped.rows.get("leverage one", ())):
        warn(f"The jackknife estimators drop {lost:,} rows of leverage one.")
    return trimmed
