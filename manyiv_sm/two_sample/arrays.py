"""Two data sets from the arrays of the two-sample constructor."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from manyiv_sm._errors import IVError, listing, warn
from manyiv_sm.inputs.arrays import Table, constant_columns, default_names, read_tables
from manyiv_sm.inputs.dataset import Dataset, Dropped
from manyiv_sm.inputs.source import RowSource
from manyiv_sm.inputs.weights import Weights
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.rows import InMemory


def read_two_arrays(inputs: Mapping[str, Any], missing: str) -> tuple[Dataset, Dataset]:
    """From the arguments of the two-sample constructor."""
    if (inputs["outcome_controls"] is None) != (inputs["exposure_controls"] is None):
        raise IVError("Give the controls of both samples, or of neither.")
    roles = ["instrument"] if inputs["outcome_controls"] is None else ["controls", "instrument"]

    def read(variables: str, sample: str) -> tuple[list[Table], Weights, RowSource, Dropped]:
        keys = [variables, *(f"{sample}_{role}" for role in roles)]
        own = {key: inputs[key] for key in keys}
        tables, weights, source, dropped = read_tables(own, inputs[f"{sample}_weights"], missing)
        return list(tables.values()), weights, source, dropped

    first, second = read("endog", "outcome"), read("exog", "exposure")
    (y, *ours), (x, *theirs) = first[0], second[0]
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
        Y: Table,
        Y_names: list[str],
        Z: list[Matrix],
        weights: Weights,
        source: RowSource,
        dropped: Dropped,
    ) -> Dataset:
        rows = InMemory(weights.chunk(Y.dense(), reduce(Matrix.beside, Z)))
        blocks = Blocks(rows, Y_names, controls, names["instrument"])
        terms = controls + exposures
        flags = labelled, bool(x.names), bool(weights.given)
        return Dataset(blocks, source, dropped, exposures, terms, None, *flags)

    return (
        dataset(y, y.names or ["y"], [table.matrix for table in ours], *first[1:]),
        dataset(x, exposures, matched, *second[1:]),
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
