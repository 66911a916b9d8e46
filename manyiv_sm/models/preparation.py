"""From a data set to a checked reduction, with an account of what had to go."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from manyiv_sm import _limits
from manyiv_sm._errors import IVError, listing, warn
from manyiv_sm._typing import Array
from manyiv_sm.estimators.controls import Controls
from manyiv_sm.inputs.arrays import with_spanned_controls
from manyiv_sm.inputs.dataset import Dataset, Dropped, require_rows
from manyiv_sm.linalg import leverage_one
from manyiv_sm.linalg.basis import RANK_TOLERANCE
from manyiv_sm.linalg.projection import Fitted, Projection, project
from manyiv_sm.linalg.reduction import Reduction, pencil
from manyiv_sm.linalg.rows import Chunk, InMemory, Removed
from manyiv_sm.models.saving import record


@record("digest")
@dataclass(frozen=True, eq=False)
class Digest:
    """What a model keeps of its reduction when the rows are gone.

    Attributes
    ----------
    coefficients : ndarray
        The regression of Y on all columns of Z.
    instruments : ndarray
        The positions of the excluded instruments that were kept.
    alias : ndarray or None
        A combination of the control columns that is zero in every fitted row, and in no row
        whose prediction would rest on a dropped control.
    """

    reduction: Reduction
    controls: Controls
    coefficients: Array
    instruments: Array
    alias: Array | None
    k_constant: int


def prepare(dataset: Dataset, jackknife: bool) -> tuple[Dataset, Projection, Digest]:
    """Reduce and check. For a `jackknife` the rows of leverage one are dropped."""
    _limits.DENSE_ORDER.check(len(dataset.blocks.Z1_names), "The covariance of the controls")
    if jackknife:
        chunk = dataset.blocks._rows.whole("A jackknife estimator")
        dataset = _without(dataset, leverage_one.singletons(chunk.Z))
    projection = project(dataset.blocks)
    if dataset.order is not None and (spanned := projection.fitted_exactly[1:]).any():
        dataset = with_spanned_controls(dataset, spanned)
        projection = project(dataset.blocks)
    if jackknife and (exact := leverage_one.exactly_fitted(projection.rows.whole(""))).any():
        del projection
        dataset = _without(dataset, exact)
        projection = project(dataset.blocks)
    _check(dataset, projection)
    dataset = replace(dataset, dropped=dataset.dropped | redundant_columns(dataset, projection))

    reported = projection.controls[projection.controls >= dataset.blocks._n_absorbed]
    digest = Digest(
        projection.reduction,
        Controls.of(projection, reported),
        projection.coefficients,
        projection.instruments,
        _alias(projection),
        int(dataset.constant is not None or bool(dataset.absorbed) or _spans_constant(projection)),
    )
    return dataset, projection, digest


def without_rows(dataset: Dataset) -> Dataset:
    """The same data set, holding nothing of the size of the data."""
    source = replace(dataset.source, kept=None, index=None, frame=None)
    return replace(dataset, blocks=replace(dataset.blocks, _rows=Removed()), source=source)


def _without(dataset: Dataset, marked: Array) -> Dataset:
    if not marked.any():
        return dataset
    kept, chunk = np.flatnonzero(~marked), dataset.blocks._rows.whole("")
    positions = dataset.source.positions(np.flatnonzero(marked))
    dropped = dataset.dropped | Dropped(rows={"leverage one": positions})
    require_rows(len(kept), dropped)
    blocks = replace(dataset.blocks, _rows=InMemory(Chunk(chunk.Y[kept], chunk.Z.take(kept))))
    return replace(dataset, blocks=blocks, source=dataset.source.keeping(kept), dropped=dropped)


def redundant_columns(dataset: Dataset, projection: Projection) -> Dropped:
    """Name the columns that the basis skipped, and warn if a coefficient went with one."""
    blocks, columns, surprising = dataset.blocks, {}, []
    names = blocks.Z1_names + blocks.Z2_names
    for j in np.flatnonzero(~projection.basis.factor.kept[blocks._n_absorbed :]):
        is_control = j < len(blocks.Z1_names)
        empty = projection.Z_lengths[blocks._n_absorbed + j] == 0
        role = "control" if is_control else "instrument"
        columns[names[j]] = f"{role} that is all zeros" if empty else f"collinear {role}"
        if is_control and (not empty or dataset.order is not None):
            surprising.append(names[j])
    if surprising:
        others = "the absorbed effects and other controls" if dataset.absorbed else "other controls"
        warn(f"Dropped as collinear with {others}, and not in params: {listing(surprising)}.")
    return Dropped(columns)


def _alias(projection: Projection) -> Array | None:
    basis = projection.control_basis
    skipped = ~basis.factor.kept
    if not skipped.any():
        return None
    mix = skipped * np.random.default_rng(0).uniform(1, 2, len(skipped))
    return basis.coefficients(basis.factor.unwhiten(mix[:, None]))[:, 0]


def _spans_constant(projection: Projection) -> bool:
    if not projection.reduction.n_controls:
        return False

    def of_chunk(rows: Fitted) -> tuple[Array, float]:
        ones = np.ones(rows.Z.n_rows) if rows.Z.scale is None else rows.Z.scale
        return rows.Z1.transposed_dot(ones[:, None]), float(ones @ ones)

    products, total = projection.rows.total(of_chunk)
    return bool(np.sum(projection.control_basis.factor.whiten(products) ** 2) > (1 - 1e-9) * total)


def check_room(reduction: Reduction, sample: str = "") -> None:
    """Refuse a reduced form that leaves no degrees of freedom."""
    if reduction.q < 1:
        raise IVError(
            f"{sample}{reduction.n_controls:,} controls and {reduction.n_instruments:,} "
            f"instruments fit all {reduction.nobs:,} rows exactly. "
            "The limit is fewer independent columns than rows."
        )


def check_collinearity(
    products: Array, lengths: Array, names: list[str], given: str = "the controls"
) -> None:
    """Refuse variables that the controls, or the controls and each other, determine."""
    for name in np.array(names)[products.diagonal() <= (RANK_TOLERANCE * lengths) ** 2]:
        raise IVError(f"'{name}' is constant, or collinear with {given}. Remove it.")
    if len(names) == 1:
        return
    sizes = np.sqrt(products.diagonal())
    values, vectors = np.linalg.eigh(products / np.outer(sizes, sizes))
    if values[0] < RANK_TOLERANCE:
        involved = np.array(names)[np.abs(vectors[:, 0]) > 1e-3]
        raise IVError(
            f"{listing(involved)} are collinear, given {given}. "
            "Remove one, or centre the variable before taking its powers."
        )


def _check(dataset: Dataset, projection: Projection) -> None:
    reduction, (outcome, *endogenous) = projection.reduction, dataset.blocks.Y_names
    check_room(reduction)
    if not endogenous:
        raise IVError(
            f"instrument spans every column of exog ({listing(dataset.blocks.Z1_names)}), so no "
            "regressor is endogenous and the fit would be OLS. Take the endogenous regressors "
            "out of instrument."
        )
    if dataset.order is not None:
        values = dataset.blocks._rows.whole("").Y[:, 1:]
        for name in np.array(endogenous)[(values == values[0]).all(axis=0) & (values[0] != 0)]:
            raise IVError(
                f"exog has a constant ('{name}') that instrument lacks. instrument must hold all "
                "exogenous columns: the constant, the controls and the excluded instruments."
            )
    total = reduction.G + reduction.H
    check_collinearity(total[1:, 1:], projection.Y_lengths[1:], endogenous)
    for name in np.array(endogenous)[projection.fitted_exactly[1:]]:
        raise IVError(
            f"The instruments fit '{name}' exactly, so the fit would be OLS. If it is exogenous, "
            "make it a control; if not, remove the instrument that is made from it."
        )
    if reduction.n_instruments < len(endogenous):
        hint = "" if dataset.order is None else ", and list the controls in instrument too"
        raise IVError(
            f"The model is not identified: {len(endogenous)} endogenous ({listing(endogenous)}), "
            f"but {reduction.n_instruments} excluded instruments beyond the controls. Add "
            f"instruments{hint}."
        )
    if pencil(reduction.G[1:, 1:], total[1:, 1:])[0][0] < (1e-15 if endogenous[1:] else 1e-26):
        raise IVError(
            f"The model is not identified: the instruments are exactly uncorrelated with "
            f"{'a combination of ' * (len(endogenous) > 1)}{listing(endogenous)}."
        )
    if total[0, 0] <= (1e-13 * projection.Y_lengths[0]) ** 2:
        raise IVError(
            f"'{outcome}' is an exact linear function of the regressors: it has no error."
        )
