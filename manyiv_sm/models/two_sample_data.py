"""The data of a two-sample model: two samples of rows paired, or summary statistics."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from manyiv_sm._errors import IVError, listing, warn
from manyiv_sm._typing import Array
from manyiv_sm.inputs.arrays import constant_columns, default_names, read_tables
from manyiv_sm.inputs.dataset import Dataset, Dropped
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

    def projections(self) -> tuple[Projection, Projection]:
        return project(self.first.blocks, structural=False), project(
            self.second.blocks, structural=False
        )


def read_two_arrays(inputs: Mapping[str, Any], missing: str) -> tuple[Dataset, Dataset]:
    """From the arguments of the two-sample constructor."""
    if (inputs["outcome_controls"] is None) != (inputs["exposure_controls"] is None):
        raise IVError("Give the controls of both samples, or of neither.")
    read = []
    for variables, prefix in (("endog", "outcome"), ("exog", "exposure")):
        roles = [variables, f"{prefix}_instrument", f"{prefix}_controls"]
        given = {
            role: inputs[role] for role in roles if inputs[role] is not None or role != roles[2]
        }
        tables, _, source, dropped = read_tables(given, missing=missing)
        read.append(([tables.get(role) for role in roles], source, dropped))
    (y, *ours), (x, *theirs) = read[0][0], read[1][0]
    assert y is not None and x is not None
    if y.matrix.width != 1:
        raise IVError(f"endog is the outcome and must have one column, not {y.matrix.width}.")

    exogenous: list[list[Matrix]] = [[], []]
    names: list[list[str]] = []
    for role, one, other in zip(("instrument", "controls"), ours, theirs, strict=True):
        if one is None or other is None:
            names.append([])
            continue
        order = np.arange(other.matrix.width)
        if one.names and other.names:
            if unshared := set(one.names).symmetric_difference(other.names):
                raise IVError(f"Only one sample has {listing(sorted(unshared))} in its {role}.")
            order = np.array([other.names.index(name) for name in one.names])
        if one.matrix.width != len(order):
            raise IVError(
                f"outcome_{role} has {one.matrix.width} columns, "
                f"but exposure_{role} has {len(order)}."
            )
        exogenous[0].insert(0, one.matrix)
        exogenous[1].insert(0, other.matrix.select(order))
        plain = (
            one.named("z")
            if role == "instrument"
            else default_names(constant_columns(one.matrix), "w")
        )
        names.append(one.names or other.names or plain)
    if ours[0] is not None and ours[1] is None and constant_columns(ours[0].matrix).any():
        warn(
            "The instruments hold a constant. For an intercept, pass it among the controls instead."
        )

    datasets = []
    labelled = any(table is not None and table.names for table in (y, x, *ours))
    for table, (first, *rest), (_, source, dropped) in zip((y, x), exogenous, read, strict=True):
        Y_names = table.names or (["y"] if table is y else table.named("x"))
        chunk = Chunk(table.dense(), first.beside(rest[0]) if rest else first)
        blocks = Blocks(InMemory(chunk), Y_names, names[1], names[0])
        exposures = x.named("x")
        datasets.append(
            Dataset(
                blocks,
                source,
                dropped,
                exposures,
                names[1] + exposures,
                None,
                labelled,
                bool(x.names),
            )
        )
    return datasets[0], datasets[1]


def pair_samples(first: Dataset, second: Dataset) -> Samples:
    """Reduce both samples, check them, and name what they do not share."""
    projections = [project(dataset.blocks, structural=False) for dataset in (first, second)]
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
