"""From a data set to a checked problem, with an account of what had to go."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import Literal

import numpy as np

from manyiv_sm import _limits
from manyiv_sm._errors import IVError, listing, warn
from manyiv_sm._typing import Array
from manyiv_sm.base.checks import check_collinearity, check_room, lost_instruments
from manyiv_sm.inputs.arrays import with_spanned_controls
from manyiv_sm.inputs.dataset import Dataset, Dropped
from manyiv_sm.linalg import leverage_one
from manyiv_sm.linalg.cluster_rows import SUBJECT
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.projection import Projection, project
from manyiv_sm.linalg.reduction import pencil
from manyiv_sm.one_sample.problem import Problem

#: What an estimator leaves out of each row's first stage.
LeavesOut = Literal["nothing", "row", "group"]
REPEAT_OR_LIML = "Repeat the rows in the data, or use LIML and its tests."


def prepare(dataset: Dataset, leaves_out: LeavesOut) -> Problem:
    """Reduce and check. For a jackknife the rows of leverage one are dropped."""
    problem = _reduced(dataset, jackknife=leaves_out != "nothing")
    return with_groups(problem) if leaves_out == "group" else problem


def with_groups(problem: Problem) -> Problem:
    """Build the cluster jackknife's matrix, and name the instruments that it cannot use."""
    _limits.CLUSTER_REGRESSORS.check(len(problem.endogenous), SUBJECT)
    names, confined = (
        problem.blocks.Z2_names,
        problem.jackknife_matrix.confined - problem.blocks.split,
    )
    reasons = dict.fromkeys((names[j] for j in confined), "varies within one cluster only")
    return problem.with_dropped(problem.dataset.dropped | Dropped(reasons))


def _reduced(dataset: Dataset, jackknife: bool) -> Problem:
    limit = _limits.DENSE_ORDER
    limit = replace(limit, advice=_limits.FEWER_COLUMNS) if dataset.absorbed else limit
    limit.check(len(dataset.blocks.Z1_names), "The covariance of the controls")
    trimmed: list[Matrix] = []
    if jackknife:
        dataset.require_single_rows("A jackknife estimator", REPEAT_OR_LIML)
        chunk = dataset.blocks.rows.whole("A jackknife estimator")
        dataset = _without(dataset, leverage_one.singletons(chunk.Z), trimmed)
    projection = project(dataset.blocks, exact=jackknife)
    if (
        dataset.order is not None
        and (spanned := projection.fitted_exactly[1:]).any()
        and projection.reduction.q > 0
    ):
        dataset, trimmed = with_spanned_controls(dataset, spanned), []
        projection = project(dataset.blocks, exact=jackknife)
    check_room(projection.reduction, singletons=projection.singletons.count)
    if jackknife and (exact := leverage_one.exactly_fitted(projection.rows.whole(""))).any():
        del projection
        dataset = _without(dataset, exact, trimmed)
        projection = project(dataset.blocks, exact=jackknife)
    columns, surprising = _redundant_columns(dataset, projection)
    if columns:
        dataset = replace(dataset, dropped=dataset.dropped | Dropped(columns))
    _check(dataset, projection)
    if surprising:
        others = "the absorbed effects and other controls" if dataset.absorbed else "other controls"
        warn(f"Dropped as collinear with {others}, and not in params: {listing(surprising)}.")
    return Problem.of(dataset, projection, trimmed)


def _without(dataset: Dataset, marked: Array, trimmed: list[Matrix]) -> Dataset:
    """Drop rows of leverage one, and add them to `trimmed`. If all are, a later check says why."""
    if not marked.any() or marked.all():
        return dataset
    trimmed.append(dataset.blocks.rows.whole("").Z.take(np.flatnonzero(marked)))
    return dataset.without(marked, "leverage one")


def _redundant_columns(
    dataset: Dataset, projection: Projection
) -> tuple[dict[str, str], list[str]]:
    """The reason for each column that the basis skipped, and the coefficients that went."""
    blocks, columns, surprising = dataset.blocks, {}, []
    names = blocks.Z1_names + blocks.Z2_names
    for j in (~projection.basis.factor.kept[blocks.n_absorbed :]).nonzero()[0]:
        is_control = j < len(blocks.Z1_names)
        empty = projection.Z_lengths[blocks.n_absorbed + j] == 0
        role = "control" if is_control else "instrument"
        columns[names[j]] = f"{role} that is all zeros" if empty else f"collinear {role}"
        if is_control and (not empty or dataset.order is not None):
            surprising.append(names[j])
    return columns, surprising


def _check(dataset: Dataset, projection: Projection) -> None:
    reduction, (outcome, *endogenous) = projection.reduction, dataset.blocks.Y_names
    if not endogenous:
        raise IVError(
            f"instrument spans every column of exog ({listing(dataset.blocks.Z1_names)}), so no "
            "regressor is endogenous and the fit would be OLS. Take the endogenous regressors "
            "out of instrument."
        )
    if dataset.order is not None:
        values = dataset.blocks.rows.whole("").Y[:, 1:]
        for name in compress(endogenous, (values == values[0]).all(axis=0) & (values[0] != 0)):
            raise IVError(
                f"exog has a constant ('{name}') that instrument lacks. instrument must hold all "
                "exogenous columns: the constant, the controls and the excluded instruments."
            )
    total = reduction.G + reduction.H
    given = "the absorbed effects and controls" if dataset.absorbed else "the controls"
    check_collinearity(total[1:, 1:], projection.Y_floors[1:], endogenous, given)
    for name in compress(endogenous, projection.fitted_exactly[1:]):
        raise IVError(
            f"The instruments fit '{name}' exactly, so the fit would be OLS. If it is exogenous, "
            "make it a control; if not, remove the instrument that is made from it."
        )
    if reduction.n_instruments < len(endogenous):
        hint = "" if dataset.order is None else ", and list the controls in instrument too"
        raise IVError(
            f"The model is not identified: {len(endogenous)} endogenous ({listing(endogenous)}), "
            f"but {reduction.n_instruments} excluded instruments beyond the controls. Add "
            f"instruments{hint}.{lost_instruments(dataset, dataset.dropped.columns, given)}"
        )
    if pencil(reduction.G[1:, 1:], total[1:, 1:])[0][0] < (1e-15 if endogenous[1:] else 1e-26):
        raise IVError(
            f"The model is not identified: the instruments are exactly uncorrelated with "
            f"{'a combination of ' * (len(endogenous) > 1)}{listing(endogenous)}."
        )
    check_outcome(outcome, projection)


def check_outcome(outcome: str, projection: Projection) -> None:
    """Refuse an outcome that the regressors determine."""
    left = projection.reduction.G[0, 0] + projection.reduction.H[0, 0]
    if left <= (1e-13 * projection.Y_lengths[0]) ** 2:
        raise IVError(
            f"'{outcome}' is an exact linear function of the regressors: it has no error."
        )
