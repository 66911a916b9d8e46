"""Blocks from arrays, in the convention of statsmodels' IV2SLS."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from manyiv_sm import _limits
from manyiv_sm._errors import IVError, listing
from manyiv_sm._typing import Array
from manyiv_sm.inputs.columns import from_arrow, is_partitioned, read_numbers, shared_index
from manyiv_sm.inputs.dataset import (
    Dataset,
    Dropped,
    require_rows,
    screen_rows,
)
from manyiv_sm.inputs.groups import Groups
from manyiv_sm.inputs.panels import dense_matrix, missing_rows
from manyiv_sm.inputs.source import RowSource
from manyiv_sm.inputs.weights import Weights
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.rows import InMemory
from manyiv_sm.linalg.sparse_tools import densified


@dataclass(frozen=True, eq=False)
class Table:
    """A numeric input, with the names of its columns if it had any."""

    matrix: Matrix
    names: list[str] | None

    def named(self, prefix: str) -> list[str]:
        return self.names or list(_numbered(prefix, self.matrix.width))

    def gaps(self, role: str) -> dict[str, Array]:
        return missing_rows(self.matrix, self.named(f"{role} column "))

    def dense(self) -> Array:
        return densified(self.matrix.explicit())


@lru_cache(maxsize=16)
def _numbered(prefix: str, count: int) -> tuple[str, ...]:
    return tuple(f"{prefix}{j + 1}" for j in range(count))


def read_table(values: Any, role: str) -> Table:
    """Read an array, a sparse matrix or a pandas, polars or pyarrow object."""
    if type(values) is np.ndarray and values.dtype == float and values.ndim in (1, 2):
        return Table(
            dense_matrix([values if values.ndim == 2 else values[:, None]], len(values)), None
        )
    if values is None:
        raise IVError(f"{role} is required.")
    if is_partitioned(values):
        raise IVError(f"{role} is a Dask collection. Only from_formula takes partitioned data.")
    values = from_arrow(values)
    if sparse.issparse(values):
        matrix = sparse.csr_array(values.reshape(values.shape[0], -1), dtype=float, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return Table(Matrix.of(matrix), None)
    if isinstance(values, pd.Series):
        name = None if values.name is None else [str(values.name)]
        column = read_numbers(values, name[0] if name else role)
        return Table(dense_matrix([column[:, None]], len(values)), name)
    if isinstance(values, pd.DataFrame):
        names = [str(name) for name in values.columns]
        if len(set(names)) < len(names):
            repeated = pd.Index(names)[pd.Index(names).duplicated()]
            raise IVError(f"{role} has several columns named {listing(repeated)}. Rename them.")
        if names and all(getattr(dtype, "fill_value", None) == 0 for dtype in values.dtypes):
            return Table(read_table(values.sparse.to_coo(), role).matrix, names)
        columns = [read_numbers(column, str(name))[:, None] for name, column in values.items()]
        return Table(dense_matrix(columns, len(values)), names)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise IVError(f"{role} cannot be read as an array: {error}") from error
    if array.ndim not in (1, 2):
        raise IVError(f"{role} must have one or two dimensions, not {array.ndim}.")
    array = array[:, None] if array.ndim == 1 else array
    if array.dtype.kind not in "biuf":
        frame = pd.DataFrame(array).rename(columns=lambda j: f"{role} column {j + 1}")
        return Table(read_table(frame, role).matrix, None)
    return Table(dense_matrix([array], len(array)), None)


def read_tables(
    inputs: Mapping[str, Any],
    weights: Any = None,
    missing: str = "none",
    groups: Any = None,
    freq_weights: Any = None,
) -> tuple[dict[str, Table], Weights, RowSource, Dropped]:
    """Read inputs that share their rows, and apply one mask to all of them."""
    index = shared_index({**inputs, "weights": weights, "freq_weights": freq_weights})
    tables = {role: read_table(values, role) for role, values in inputs.items()}
    lengths = {role: table.matrix.n_rows for role, table in tables.items()}
    if len(set(lengths.values())) > 1:
        counts = ", ".join(f"{role} has {length:,}" for role, length in lengths.items())
        raise IVError(f"The inputs must have the same number of rows, but {counts}.")
    source = RowSource(max(lengths.values()), index=index)
    weights = Weights.read(weights, freq_weights, source.aligned)

    gaps: dict[str, Array] = {}
    if groups is not None:
        found = Groups.of(groups, source)
        gaps, source = found.gaps, replace(source, groups=found.codes)
    for role, table in tables.items():
        gaps |= {name: mask | gaps.get(name, False) for name, mask in table.gaps(role).items()}
    kept, dropped_rows = screen_rows(gaps, weights, missing)
    dropped = Dropped(rows=dropped_rows)
    require_rows(source.n_given if kept is None else len(kept), dropped)
    if kept is not None:
        tables = {role: Table(t.matrix.take(kept), t.names) for role, t in tables.items()}
        weights = weights.take(kept)
    return tables, weights, source.keeping(kept), dropped


def read_arrays(
    endog: Any,
    exog: Any,
    instrument: Any,
    weights: Any,
    missing: str,
    groups: Any = None,
    freq_weights: Any = None,
) -> Dataset:
    """Blocks in which the regressors that are also instruments are the controls."""
    inputs = {"endog": endog, "exog": exog, "instrument": instrument}
    tables, weights, source, dropped = read_tables(inputs, weights, missing, groups, freq_weights)
    outcome, regressors, instruments = tables.values()
    if outcome.matrix.width != 1:
        raise IVError(
            f"endog is the outcome and must have one column, not {outcome.matrix.width}. "
            "The endogenous regressors belong in exog."
        )
    twin = _twins(regressors.matrix, instruments.matrix)
    constants = constant_columns(regressors.matrix)
    names = regressors.names or default_names(constants)
    (controls,), (endogenous,) = (twin >= 0).nonzero(), (twin < 0).nonzero()
    (excluded,) = (np.bincount(twin[controls], minlength=instruments.matrix.width) == 0).nonzero()
    in_order, constant = np.concatenate([twin[controls], excluded]), constants[controls].tolist()
    _limits.COLUMNS.check(len(controls) + len(excluded), "instrument")
    _limits.DENSE_ENTRIES.check(source.n_given * len(endogenous), "The endogenous part of exog")

    X = densified(regressors.matrix.select(endogenous).explicit())
    Y, Z = np.concatenate([outcome.dense(), X], axis=1), instruments.matrix.select(in_order)
    instrument_names = instruments.named("z")
    blocks = Blocks(
        InMemory(weights.chunk(Y, Z)),
        (outcome.names or ["y"]) + [names[j] for j in endogenous],
        [names[j] for j in controls],
        [instrument_names[j] for j in excluded.tolist()],
    )
    return Dataset(
        blocks,
        source,
        dropped,
        endogenous=blocks.Y_names[1:],
        terms=blocks.Z1_names + blocks.Y_names[1:],
        constant=constant.index(True) if True in constant else None,
        labelled=bool(outcome.names or regressors.names or source.index is not None),
        named=regressors.names is not None,
        weighted=weights.precisions is not None,
        repeated=weights.counts is not None,
        order=np.concatenate([controls, endogenous]),
        instrument_order=in_order,
    )


def constant_columns(matrix: Matrix) -> Array:
    """Mark the columns that are constant and not zero."""
    if matrix.plain is not None:
        return (matrix.plain == matrix.plain[0]).all(axis=0) & (matrix.plain[0] != 0)
    values = matrix.explicit()
    low, high = (densified(extreme).ravel() for extreme in (values.min(axis=0), values.max(axis=0)))
    return (low == high) & (low != 0)


def _twins(regressors: Matrix, instruments: Matrix) -> Array:
    """For each regressor, the instrument that equals it, or -1."""
    ours, theirs = regressors.plain, instruments.plain
    if ours is not None and theirs is not None:
        # The first rows rule out nearly every pair.
        alike = [(theirs[:50] == column[:50, None]).all(axis=0).nonzero()[0] for column in ours.T]
        matches = (
            (j for j in some if (theirs[:, j] == ours[:, i]).all()) for i, some in enumerate(alike)
        )
        return np.array([next(found, -1) for found in matches], dtype=np.intp)
    # Columns that agree to twelve digits in three random sums would span each other anyway.
    mix = np.random.default_rng(0).random((3, regressors.n_rows)).T - 0.5
    sums = instruments.transposed_dot(mix)
    gaps = (
        np.abs(sums - own).max(axis=1) <= 1e-12 * np.abs(own).max()
        for own in regressors.transposed_dot(mix)
    )
    return np.array([next(iter(np.flatnonzero(agree)), -1) for agree in gaps], dtype=np.intp)


def default_names(constants: Array, prefix: str = "x") -> list[str]:
    """Statsmodels' names: const, and x1, x2, ... for the others."""
    marks = constants.tolist()
    names = list(_numbered(prefix, len(marks) - (True in marks)))
    if True in marks:
        names.insert(marks.index(True), "const")
    return names


def with_spanned_controls(dataset: Dataset, spanned: Array) -> Dataset:
    """Move the regressors that the instruments span from Y to the controls."""
    assert dataset.order is not None and dataset.instrument_order is not None
    blocks, chunk = dataset.blocks, dataset.blocks.rows.whole("This")
    split, moved = blocks.split, 1 + np.flatnonzero(spanned)
    staying = np.delete(np.arange(len(blocks.Y_names)), moved)
    places = np.insert(np.arange(blocks.width), split, blocks.width + np.arange(len(moved)))
    Z = chunk.Z.beside(Matrix.of(chunk.Y[:, moved])).select(places)
    blocks = Blocks(
        InMemory(replace(chunk, Y=chunk.Y[:, staying], Z=Z)),
        [blocks.Y_names[j] for j in staying],
        blocks.Z1_names + [blocks.Y_names[j] for j in moved],
        blocks.Z2_names,
    )
    constants = split + np.flatnonzero(np.ptp(chunk.Y[:, moved], axis=0) == 0)
    return replace(
        dataset,
        blocks=blocks,
        endogenous=blocks.Y_names[1:],
        terms=blocks.Z1_names + blocks.Y_names[1:],
        constant=next(map(int, constants), None) if dataset.constant is None else dataset.constant,
        order=dataset.order[np.r_[:split, split - 1 + moved, split - 1 + staying[1:]]],
        instrument_order=np.insert(dataset.instrument_order, split, np.full(len(moved), -1)),
    )
