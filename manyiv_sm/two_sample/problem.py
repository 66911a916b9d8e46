"""The data of a two-sample model: two samples of rows paired, or summary statistics."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from manyiv_sm._errors import IVError, listing, warn
from manyiv_sm._typing import Array
from manyiv_sm.base.checks import check_collinearity, check_room, lost_instruments
from manyiv_sm.inputs.dataset import Dataset, Dropped
from manyiv_sm.inputs.summaries import Summaries
from manyiv_sm.linalg.effects import Effects
from manyiv_sm.linalg.pairing import Pairing, pair
from manyiv_sm.linalg.projection import Projection, project
from manyiv_sm.saving.records import record

SAMPLES = ("outcome_data", "exposure_data")


@record("samples", "first second pairing dropped partial_r2")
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
        return self.pairing.kept[self.pairing.kept < self.first.blocks.split]

    @property
    def q(self) -> tuple[int, int]:
        return self.pairing.first.q, self.pairing.second.q

    @property
    def weighted(self) -> bool:
        return self.first.weighted or self.second.weighted

    def projections(self) -> list[Projection]:
        return _projections(self.first, self.second)

    def without_rows(self) -> Samples:
        return replace(self, first=self.first.without_rows(), second=self.second.without_rows())


Source = Samples | Summaries


def require_samples(problem: Source, option: str) -> Samples:
    """The rows that an option needs."""
    if not isinstance(problem, Samples):
        raise IVError(f"{option} needs individual data, not summary statistics.")
    return problem


def require_variants(problem: Source, option: str, instead: str = "") -> Summaries:
    """The independent variants that an option needs."""
    if not isinstance(problem, Summaries) or not problem.independent:
        raise IVError(
            f"{option} needs summary statistics of independent variants, with no ld.{instead}"
        )
    return problem


def _projections(*datasets: Dataset) -> list[Projection]:
    return [project(dataset.blocks, structural=False) for dataset in datasets]


def pair_samples(first: Dataset, second: Dataset) -> Samples:
    """Reduce both samples, check them, and name what they do not share."""
    projections = _projections(first, second)
    for label, dataset, projection in zip(SAMPLES, (first, second), projections, strict=True):
        reduction, names = projection.reduction, dataset.blocks.Y_names
        check_room(reduction, f"In {label}, ")
        check_collinearity(reduction.G + reduction.H, projection.Y_floors, names)
        for name in np.array(names)[projection.fitted_exactly]:
            raise IVError(f"The instruments fit '{name}' exactly in {label}: it has no error.")
        if reduction.n_instruments < len(second.endogenous):
            raise _underidentified(second, reduction.n_instruments, projection.basis.factor.kept)
    pairing, _ = pair(*projections)
    if pairing.effects.count < len(second.endogenous):
        kept = np.isin(np.arange(first.blocks.width), pairing.kept)
        raise _underidentified(second, pairing.effects.count, kept)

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


def _underidentified(dataset: Dataset, count: int, kept: Array) -> IVError:
    names = itertools.compress(dataset.blocks.Z2_names, ~kept[dataset.blocks.split :])
    lost = lost_instruments(
        dataset, dataset.dropped.columns | dict.fromkeys(names, ""), "the controls"
    )
    return IVError(
        f"The model is not identified: {len(dataset.endogenous)} endogenous "
        f"({listing(dataset.endogenous)}), but {count} excluded instruments in both samples.{lost}"
    )
