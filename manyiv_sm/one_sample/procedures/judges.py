"""The tools of a judge design: other outcomes, balance, and the compliers' traits.

They follow Goldsmith-Pinkham, Hull and Kolesár (2025), with JIVE for the estimator.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from manyiv_sm._errors import IVError, listing
from manyiv_sm._typing import Array
from manyiv_sm.formula.quoting import quoted
from manyiv_sm.formula.syntax import split_sides
from manyiv_sm.inputs.columns import from_arrow, read_numbers
from manyiv_sm.inputs.panels import missing_rows
from manyiv_sm.inputs.source import RowSource
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.rows import InMemory
from manyiv_sm.one_sample.fit import Fit
from manyiv_sm.one_sample.methods.jive import Jive
from manyiv_sm.one_sample.preparation import check_outcome, prepare
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.one_sample.procedures.jackknife import require_groups


def _variable(source: RowSource, given: Any, name: str) -> tuple[str, Array]:
    """The name of a column or of values, and a number or NaN for each row given."""
    every_row = replace(source, kept=None)
    column = every_row.aligned(given, name)
    name = name if column.name is None else str(column.name)
    values = read_numbers(column, name).astype(float)
    missing_rows(
        Matrix.of(values[source.kept if source.kept is not None else slice(None), None]), [name]
    )
    return name, values


def _variables(source: RowSource, columns: Any) -> dict[str, Array]:
    """From a name, a list of names, or a frame."""
    table = from_arrow(columns)
    if isinstance(table, pd.DataFrame):
        # Only pandas has labels by which to match the rows.
        given = [
            c if table is columns else pd.Series(c.array, source.index, name=c.name)
            for _, c in table.items()
        ]
    else:
        given = [columns] if isinstance(columns, str | pd.Series) else list(columns)
    if not given or not all(isinstance(each, str | pd.Series) for each in given):
        raise IVError(
            "columns must be a list of names, or a frame with the rows given to the model."
        )
    return dict(_variable(source, each, "columns") for each in given)


def _on_fitted_rows(problem: Problem, name: str, values: Array) -> Problem:
    """The problem of another outcome, given for the rows in use. Only a gap forces a refit."""
    dataset, chunk = problem.dataset, problem.blocks.rows.whole("Another outcome")
    rows = InMemory(replace(chunk, Y=np.column_stack([values, chunk.Y[:, 1:]])))
    blocks = replace(problem.blocks, rows=rows, Y_names=[name, *problem.endogenous])
    formula = dataset.formula and f"{quoted(name)} ~ {split_sides(dataset.formula)[1]}"
    dataset = replace(dataset, blocks=blocks, formula=formula)
    if (gaps := np.isnan(values)).any():
        return prepare(dataset.without(gaps, f"missing value in '{name}'"), "group")
    other = problem.with_outcome(dataset)
    check_outcome(name, other.projection)
    return other


def _of_outcome(problem: Problem, name: str, values: Array) -> Problem:
    """The problem that a fresh model of another outcome would have, given for the rows given."""
    dataset, source = problem.dataset, problem.dataset.source
    fitted = values if source.kept is None else values[source.kept]
    reasons = [
        f"missing value in '{each}'" for each in (problem.blocks.Y_names[0], "endog column 1")
    ]
    lacked = np.concatenate([dataset.dropped.rows.get(each, np.arange(0)) for each in reasons])
    regained = np.count_nonzero(~np.isnan(values[lacked]))
    if dataset.reread is not None and (len(lacked) or np.isnan(fitted).any()):
        return prepare(replace(dataset.reread(name, values), reread=dataset.reread), "group")
    if regained:
        raise IVError(
            f"'{name}' has {regained:,} rows that this fit dropped for lack of its outcome, and a "
            "loaded result no longer has them. Fit a new model."
        )
    return _on_fitted_rows(problem, name, fitted)


def outcome_problem(fit: Fit, outcome: Any) -> Problem:
    """The problem of a fit, with another outcome."""
    require_groups(fit, "with_outcome")
    fit.problem.blocks.rows.whole("Another outcome")
    return _of_outcome(fit.problem, *_variable(fit.problem.dataset.source, outcome, "outcome"))


def _of_one_regressor(fit: Fit, subject: str, columns: Any) -> dict[str, Array]:
    require_groups(fit, subject)
    if len(names := fit.problem.endogenous) > 1:
        raise IVError(f"{subject} needs one endogenous regressor, but there are {listing(names)}.")
    fit.problem.blocks.rows.whole(subject)
    return _variables(fit.problem.dataset.source, columns)


def _jive(problem: Problem) -> tuple[float, float]:
    slopes = Jive().slopes(problem)
    return float(slopes.beta[0]), math.sqrt(slopes.covariance[0, 0])


def balance(fit: Fit, columns: Any) -> pd.DataFrame:
    """JIVE with each variable as the outcome."""
    rows = {}
    for name, values in _of_one_regressor(fit, "balance", columns).items():
        try:
            problem = _of_outcome(fit.problem, name, values)
            spanned = _is_spanned(problem)
        except IVError as error:
            raise IVError(f"The balance of '{name}' cannot be tested. {error}") from error
        if spanned:
            raise IVError(f"The controls span '{name}', so it is balanced by construction.")
        estimate, se = _jive(problem)
        df = problem.jackknife_moments.n_groups - 1
        rows[name] = estimate, se, 2 * special.stdtr(df, -abs(estimate) / se)
    return pd.DataFrame(list(rows.values()), list(rows), ["estimate", "se", "pvalue"])


def _is_spanned(problem: Problem) -> bool:
    """Whether the controls leave nothing of the outcome but rounding, in the precision it has."""
    total = problem.reduction.G + problem.reduction.H
    b = problem.reduction.vector(np.zeros(1))
    return bool(b @ total @ b <= problem.projection.Y_floors[0] ** 2)


def compliers(fit: Fit, columns: Any) -> pd.DataFrame:
    """JIVE with the outcome v(x − ½), which pools the treated and the untreated compliers."""
    variables, problem = _of_one_regressor(fit, "compliers", columns), fit.problem
    chunk, kept = problem.blocks.rows.whole(""), problem.dataset.source.kept
    x, weights = chunk.Y[:, 1], np.ones(len(chunk.Y)) if chunk.Z.scale is None else chunk.Z.scale**2
    if not np.isin(x, (0, 1)).all():
        raise IVError(
            f"compliers needs a treatment of 0 and 1, which '{problem.endogenous[0]}' is not."
        )
    rows = {}
    for name, given in variables.items():
        values = given if kept is None else given[kept]
        other = _on_fitted_rows(problem, name, values * (x - 0.5))
        used = np.isin(
            problem.dataset.source.positions(np.arange(len(x))),
            other.dataset.source.positions(np.arange(other.nobs)),
        )
        rows[name] = np.average(values[used], weights=weights[used]), *_jive(other)
    return pd.DataFrame(list(rows.values()), list(rows), ["sample_mean", "complier_mean", "se"])
