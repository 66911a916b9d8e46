"""The data of a two-sample model: two samples of rows paired, or summary statistics."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from manyiv_sm._errors import IVError, listing, warn
from manyiv_sm._typing import Array
from manyiv_sm.inputs.arrays import Table, constant_columns, default_names, read_tables
from manyiv_sm.inputs.dataset import Dataset, Dropped, RowSource
from manyiv_sm.inputs.summaries import Summaries
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.effects import CorrelatedEffects, Effects
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.pairing import Pairing, Side, pair
from manyiv_sm.linalg.projection import Projection, project
from manyiv_sm.linalg.rows import Chunk, InMemory
from manyiv_sm.models.preparation import check_collinearity, check_room
from manyiv_sm.models.saving import record

SAMPLES = ("outcome_data", "exposure_data")

for _tag, _cls in {
    "effects": Effects,
    "correlated-effects": CorrelatedEffects,
    "pairing": Pairing,
    "side": Side,
    "summaries": Summaries,
}.items():
    record(_tag)(_cls)


@record("samples")
@dataclass(frozen=True, eq=False)
class Samples:
    """Two samples of rows, and their pairing."""

    first: Dataset
    second: Dataset
    pairing: Pairing
    dropped: Dropped
    partial_r2: Array

    @property
    def effects(self) -> Effects:
        return self.pairing.effects

    @property
    def outcome(self) -> str:
        return self.first.blocks.Y_names[0]

    @property
    def exposures(self) -> list[str]:
        return self.second.endogenous

    @property
    def controls(self) -> Array:
        """The positions of the controls that have a coefficient."""
        return self.pairing.kept[self.pairing.kept < self.first.blocks._split]

    @property
    def q(self) -> tuple[int, int]:
        return self.pairing.first.q, self.pairing.second.q

    def projections(self) -> list[Projection]:
        return _projections(self.first, self.second)


def _projections(*datasets: Dataset) -> list[Projection]:
    return [project(dataset.blocks, structural=False) for dataset in datasets]


def read_two_arrays(inputs: Mapping[str, Any], missing: str) -> tuple[Dataset, Dataset]:
    """From the arguments of the two-sample constructor."""
    if (inputs["outcome_controls"] is None) != (inputs["exposure_controls"] is None):
        raise IVError("Give the controls of both samples, or of neither.")
    roles = ["instrument"] if inputs["outcome_controls"] is None else ["controls", "instrument"]

    def read(variables: str, sample: str) -> tuple[list[Table], RowSource, Dropped]:
        keys = [variables, *(f"{sample}_{role}" for role in roles)]
        tables, _, source, dropped = read_tables({key: inputs[key] for key in keys}, None, missing)
        return list(tables.values()), source, dropped

    (y, *ours), first_source, first_dropped = read("endog", "outcome")
    (x, *theirs), second_source, second_dropped = read("exog", "exposure")
    if y.matrix.width != 1:
        raise IVError(f"endog is the outcome and must have one column, not {y.matrix.width}.")
    if roles == ["instrument"] and constant_columns(ours[0].matrix).any():
        warn(
            "The instruments hold a constant. For an intercept, pass it among the controls instead."
        )
    names, matched = {}, []
    for role, one, other in zip(roles, ours, theirs, strict=True):
        names[role], matrix = _matched(role, one, other)
        matched.append(matrix)
    controls, exposures = names.get("controls", []), x.named("x")
    labelled = any(table.names for table in (y, x, *ours))

    def dataset(
        Y: Table, Y_names: list[str], Z: list[Matrix], source: RowSource, dropped: Dropped
    ) -> Dataset:
        rows = InMemory(Chunk(Y.dense(), reduce(Matrix.beside, Z)))
        blocks = Blocks(rows, Y_names, controls, names["instrument"])
        terms = controls + exposures
        return Dataset(blocks, source, dropped, exposures, terms, None, labelled, bool(x.names))

    return (
        dataset(y, y.names or ["y"], [table.matrix for table in ours], first_source, first_dropped),
        dataset(x, exposures, matched, second_source, second_dropped),
    )


def _matched(role: str, one: Table, other: Table) -> tuple[list[str], Matrix]:
    """The names of a block's columns, and the second sample's in the order of the first's."""
    order = np.arange(other.matrix.width)
    if one.names and other.names:
        if unshared := set(one.names).symmetric_difference(other.names):
            raise IVError(f"Only one sample has {listing(sorted(unshared))} in its {role}.")
        order = np.array([other.names.index(name) for name in one.names])
    if one.matrix.width != len(order):
        raise IVError(
            f"outcome_{role} has {one.matrix.width} columns, but exposure_{role} has {len(order)}."
        )
    names = one.names or other.names
    if not names and role == "controls":
        names = default_names(constant_columns(one.matrix), "w")
    return names or one.named("z"), other.matrix.select(order)


def pair_samples(first: Dataset, second: Dataset) -> Samples:
    """Reduce both samples, check them, and name what they do not share."""
    projections = _projections(first, second)
    for label, dataset, projection in zip(SAMPLES, (first, second), projections, strict=True):
        reduction, names = projection.reduction, dataset.blocks.Y_names
        check_room(reduction, f"In {label}, ")
        check_collinearity(reduction.G + reduction.H, projection.Y_lengths, names)
        for name in np.array(names)[projection.fitted_exactly]:
            raise IVError(f"The instruments fit '{name}' exactly in {label}: it has no error.")
        if reduction.n_instruments < len(second.endogenous):
            raise _underidentified(second, reduction.n_instruments)
    pairing, _ = pair(*projections)
    if pairing.effects.count < len(second.endogenous):
        raise _underidentified(second, pairing.effects.count)

    blocks, columns = first.blocks, {}
    names = blocks.Z1_names + blocks.Z2_names
    for j in np.delete(np.arange(len(names)), pairing.kept):
        lacking = [
            label
            for label, p in zip(SAMPLES, projections, strict=True)
            if not p.basis.factor.kept[j]
        ]
        columns[names[j]] = f"not identified in {' or '.join(lacking or SAMPLES)}"
    unshared = [name for name, why in first.dropped.columns.items() if "absent" in why]
    unshared += [
        name for name, why in columns.items() if " or " not in why or name in blocks.Z1_names
    ]
    if unshared:
        warn(f"Left out, as redundant or not in both samples: {listing(unshared)}.")
    rows = {
        f"{label}: {reason}": at
        for label, dataset in zip(SAMPLES, (first, second), strict=True)
        for reason, at in dataset.dropped.rows.items()
    }
    dropped = Dropped(first.dropped.columns | columns, rows)
    reduction = projections[1].reduction
    partial_r2 = reduction.G.diagonal() / (reduction.G + reduction.H).diagonal()
    return Samples(first, replace(second, dropped=dropped), pairing, dropped, partial_r2)


def _underidentified(dataset: Dataset, count: int) -> IVError:
    return IVError(
        f"The model is not identified: {len(dataset.endogenous)} endogenous "
        f"({listing(dataset.endogenous)}), but {count} excluded instruments in both samples."
    )
