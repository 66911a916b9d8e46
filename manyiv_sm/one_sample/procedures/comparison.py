"""Other estimators on the problem of a fit."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from manyiv_sm._errors import IVError, warn
from manyiv_sm._typing import Array
from manyiv_sm.base.comparison import Entries
from manyiv_sm.inputs.dataset import Dataset
from manyiv_sm.one_sample.covariances.group_jackknife import GroupJackknife
from manyiv_sm.one_sample.covariances.many_robust import ManyRobust
from manyiv_sm.one_sample.fit import Fit
from manyiv_sm.one_sample.methods.hlim import Hful, Hlim
from manyiv_sm.one_sample.methods.jive import Jive
from manyiv_sm.one_sample.methods.kclass import BiasAdjusted, FullerLiml, Liml, Ols, Tsls
from manyiv_sm.one_sample.methods.ujive import Ujive
from manyiv_sm.one_sample.preparation import prepare
from manyiv_sm.one_sample.problem import Problem

_KCLASS = (Ols(), Tsls(), Liml(), FullerLiml(), BiasAdjusted())
_JACKKNIFE = (Ujive(), Hlim(), Hful())

Plan = dict[str, Callable[[], Fit | None]]


def rivals(fit: Fit, jackknife: bool | None) -> Entries:
    """The k-class estimators, and if `jackknife` the jackknife ones, beside a fit."""
    problem, own, covariance = fit.problem, fit.estimator, fit.covariance
    plan: Plan = {
        each.name: partial(Fit.of, problem, each, covariance.counterpart(each.many_instruments))
        for each in _KCLASS
    }
    if fit.is_jackknife if jackknife is None else jackknife:
        plan |= _jackknife_plan(fit)
    # The fit itself stands in its row, unless its errors are the few-instrument ones.
    if own.name not in plan or covariance.many_instruments or dataclasses.fields(own):
        plan[own.name] = lambda: fit
    return {name: _entry(found) for name, find in plan.items() if (found := find())}


def _jackknife_plan(fit: Fit) -> Plan:
    """JIVE under the fit's clusters, and for independent rows the other jackknife estimators."""
    problem, covariance = fit.problem, fit.covariance
    if not fit.is_jackknife:
        problem.blocks.rows.whole("A jackknife estimator")
        if covariance.cluster_codes is None and not covariance.independent_rows:
            raise IVError(
                f"The jackknife estimators have no form for this cov_type='{covariance.name}': "
                "they need independent rows, or one way of clustering."
            )
        problem = _without_leverage_one(grouped_dataset(fit))
    rivals = _JACKKNIFE if covariance.independent_rows else ()
    plan: Plan = {each.name: partial(Fit.of, problem, each, ManyRobust()) for each in rivals}
    return plan | {Jive.name: partial(_jive, problem)}


def _jive(problem: Problem) -> Fit | None:
    """JIVE has limits of its own, which must not cost the table its other rows."""
    try:
        return Fit.of(problem, Jive(), GroupJackknife.resolve(problem))
    except IVError as error:
        warn(f"JIVE is left out. {error}")
        return None


def _entry(fit: Fit) -> tuple[Array, Array, dict[str, Any]]:
    more = {"kappa": 1 + fit.estimate.shift, "cov_type": fit.covariance.name}
    return fit.estimate.beta, fit.estimate.covariance, more


def grouped_dataset(fit: Fit) -> Dataset:
    """The fit's data as JIVE would read them, with the clusters of its covariance as groups."""
    dataset, codes = fit.problem.dataset, fit.covariance.cluster_codes
    if codes is None:
        return dataset
    groups = dataset.source.in_given_rows(codes, -1)
    return replace(dataset, source=replace(dataset.source, groups=groups))


def _without_leverage_one(dataset: Dataset) -> Problem:
    trimmed = prepare(dataset, "row")
    if lost := len(trimmed.dataset.dropped.rows.get("leverage one", ())):
        warn(f"The jackknife estimators drop {lost:,} rows of leverage one.")
    return trimmed
