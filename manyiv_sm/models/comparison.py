"""Several estimators of the endogenous coefficients, side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, warn
from manyiv_sm._typing import Array
from manyiv_sm.models.covariance import MANY, Covariance
from manyiv_sm.models.estimation import JACKKNIFE_METHODS, Estimate, estimate
from manyiv_sm.models.preparation import prepare

#: For each estimator: β, a covariance that ends with β's, and further columns.
Entries = Mapping[str, tuple[Array, Array, Mapping[str, Any]]]


def comparison_table(entries: Entries, names: Sequence[str], critical: float) -> pd.DataFrame:
    """A row for each estimator and coefficient, indexed by estimator."""
    rows = []
    for estimator, (betas, covariance, more) in entries.items():
        with np.errstate(invalid="ignore"):
            errors = np.sqrt(covariance.diagonal()[-len(names) :])
        for name, beta, error in zip(names, betas, errors, strict=True):
            row = {"estimator": estimator, "param": name, "estimate": beta, "std_err": error}
            rows.append(
                row | {"lower": beta - critical * error, "upper": beta + critical * error, **more}
            )
    return pd.DataFrame(rows).set_index("estimator")


def one_sample_entries(
    model: Any, own: Estimate, covariance: Covariance, jackknife: bool | None
) -> Entries:
    """The k-class estimators, and if `jackknife` the jackknife ones, beside a fit."""
    is_jackknife = own.method in JACKKNIFE_METHODS
    plan = {}
    for method in ("OLS", "TSLS", "LIML", "Fuller", "Bias-adjusted TSLS"):
        if covariance.homoskedastic:
            plan[method] = model, Covariance("nonrobust" if method in ("OLS", "TSLS") else "many")
        else:
            plan[method] = model, Covariance("HC0") if is_jackknife else covariance
    if is_jackknife if jackknife is None else jackknife:
        if not covariance.independent_rows:
            raise IVError(
                f"The jackknife estimators have no form for cov_type='{covariance.name}'."
            )
        trimmed = model if is_jackknife else _without_leverage_one(model)
        plan |= dict.fromkeys(JACKKNIFE_METHODS, (trimmed, Covariance("many-robust")))

    # The fit itself stands in its row, unless its errors are the few-instrument ones.
    if own.method not in plan or covariance.name in (*MANY, "many-robust") or own.tuning:
        plan[own.method] = None, covariance
    entries = {}
    for method, (reduced, kind) in plan.items():
        tuning = {"constant": 1.0} if method in ("Fuller", "HFUL") else {}
        found = own if reduced is None else estimate(reduced, method, tuning, kind, {})
        entries[method] = (
            found.beta,
            found.covariance,
            {"kappa": 1 + found.shift, "cov_type": kind.name},
        )
    return entries


def _without_leverage_one(model: Any) -> Any:
    dataset, projection, digest = prepare(model._dataset, jackknife=True)
    if lost := len(dataset.dropped.rows.get("leverage one", ())):
        warn(f"The jackknife estimators drop {lost:,} rows of leverage one.")
    return SimpleNamespace(_projection=projection, _digest=digest)
