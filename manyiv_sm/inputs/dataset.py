"""A model's data with its labels, and the account of what was left out."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, check_choice, listing
from manyiv_sm._typing import Array
from manyiv_sm.inputs.source import RowSource
from manyiv_sm.inputs.weights import Weights
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.rows import InMemory, Removed

#: A longer list is data, and does not belong in a sentence or a file without rows.
_MOST_NAMES = 3


@dataclass(frozen=True, eq=False)
class Dropped:
    """What a model left out, and why.

    Attributes
    ----------
    columns : dict
        The reason for each column or level, by name.
    rows : dict
        For each reason, the positions of its rows in the data as given, counted from 0.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
    >>> results = miv.liml("y ~ [x ~ z1 + I(2 * z1)]", design.sample(seed=0)).fit()
    >>> results.dropped
    Dropped: 'I(2 * z1)' (collinear instrument)
    """

    columns: dict[str, str] = field(default_factory=dict)
    rows: dict[str, Array] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.columns or self.rows)

    def __or__(self, other: Dropped) -> Dropped:
        rows = dict(self.rows)
        for reason, positions in other.rows.items():
            rows[reason] = np.union1d(rows.get(reason, positions), positions)
        return Dropped(self.columns | other.columns, rows)

    def __repr__(self) -> str:
        return "Dropped: " + ("; ".join(dropped_lines(self, most=20)) or "nothing")


def dropped_lines(dropped: Dropped, most: int) -> list[str]:
    """A phrase for each reason, with at most `most` names in it."""
    by_reason: dict[str, list[str]] = {}
    for name, reason in dropped.columns.items():
        by_reason.setdefault(reason, []).append(name)
    lines = [
        f"{len(at):,} row{'s' * (len(at) > 1)} ({why})"
        for why, at in dropped.rows.items()
        if why not in by_reason
    ]
    return lines + [f"{listing(names, most)} ({why})" for why, names in by_reason.items()]


#: For each argument, its text, or None if it was passed as values.
Passed = dict[str, str | list[str] | None]


def passed_as(**arguments: object) -> Passed:
    """What a note needs to spell the same arguments again. Those that are None are left out."""

    def text(value: object) -> str | list[str] | None:
        if isinstance(value, list | tuple) and len(value) <= _MOST_NAMES:
            return list(map(str, value)) if all(isinstance(v, str) for v in value) else None
        return str(value) if isinstance(value, str) else None

    return {name: text(value) for name, value in arguments.items() if value is not None}


class Predictor(Protocol):
    """Codes the regressors of new rows as the fitted ones were coded."""

    def regressors(self, frame: pd.DataFrame) -> tuple[Matrix, Array | None]:
        """Absorbed effects, controls and endogenous regressors, and the complete rows."""

    def without_tables(self, n_rows: int) -> Predictor:
        """The same, less those of the caller's objects that have so many rows."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """Blocks, and all that is needed to label the results.

    Attributes
    ----------
    endogenous : list of str
        The names of the endogenous regressors.
    terms : list of str
        The formula term of each control, then of each endogenous regressor.
    constant : int or None
        The position of the intercept among the controls.
    labelled, named : bool
        Whether any input was pandas, and whether the regressors came with names.
    order : ndarray or None
        For arrays: the user's position of each control, then of each endogenous regressor.
    instrument_order : ndarray or None
        For arrays: the same for each control, then each instrument; -1 if it is only spanned.
    whole_instruments : tuple
        The places among the instruments of those that are one column of whole numbers.
    repeated : bool
        Whether the rows have frequency weights.
    instrument_terms : tuple of str
        The formula term of each excluded instrument.
    passed : dict
        The optional arguments of a formula's model, as `passed_as` keeps them.
    reread : callable or None
        Reads the same inputs with another outcome, given its name and its value in each row.
    """

    blocks: Blocks
    source: RowSource
    dropped: Dropped
    endogenous: list[str]
    terms: list[str]
    constant: int | None
    labelled: bool = True
    named: bool = True
    weighted: bool = False
    order: Array | None = None
    instrument_order: Array | None = None
    formula: str | None = None
    absorbed: tuple[str, ...] = ()
    predictor: Predictor | None = None
    whole_instruments: tuple[int, ...] = ()
    repeated: bool = False
    instrument_terms: tuple[str, ...] = ()
    passed: Passed = field(default_factory=dict)
    reread: Callable[[str, Array], Dataset] | None = None

    def without(self, marked: Array, reason: str) -> Dataset:
        """The same data set in memory, less the marked rows."""
        kept, chunk = np.flatnonzero(~marked), self.blocks.rows.whole("")
        dropped = self.dropped | Dropped(
            rows={reason: self.source.positions(np.flatnonzero(marked))}
        )
        require_rows(len(kept), dropped)
        blocks = replace(self.blocks, rows=InMemory(chunk.take(kept)))
        return replace(self, blocks=blocks, source=self.source.keeping(kept), dropped=dropped)

    def require_single_rows(self, subject: str, instead: str) -> None:
        """Refuse frequency weights."""
        if self.repeated:
            raise IVError(f"{subject} has no form for freq_weights. {instead}")

    def without_rows(self) -> Dataset:
        """The same data set, holding nothing of the size of the data."""
        source, predictor = self.source, self.predictor
        if predictor is not None and source.index is not None:
            predictor = predictor.without_tables(
                len(source.index if source.kept is None else source.kept)
            )
        blocks = replace(self.blocks, rows=Removed())
        return replace(
            self, blocks=blocks, source=source.without_rows(), predictor=predictor, reread=None
        )


def screen_rows(
    gaps: Mapping[str, Array], weights: Weights, missing: str
) -> tuple[Array | None, dict[str, Array]]:
    """One mask for every input: the rows to keep (None for all), and the others by reason."""
    check_choice("missing", missing, ("none", "drop", "raise"))
    for name, values in weights.given.items():
        if np.isnan(values).any():
            gaps = {**gaps, name: np.isnan(values)}
    if gaps and missing != "drop":
        raise IVError(f"There are missing values in {listing(gaps)}. Pass missing='drop'.")
    masks = {f"missing value in '{name}'": mask for name, mask in gaps.items()}
    for values in weights.given.values():
        if (values == 0).any():
            masks["zero weight"] = masks.get("zero weight", False) | (values == 0)
    if not masks:
        return None, {}
    keep = np.ones(len(next(iter(masks.values()))), dtype=bool)
    dropped = {}
    for reason, mask in masks.items():
        if (mask & keep).any():
            dropped[reason] = np.flatnonzero(mask & keep)
            keep &= ~mask
    return np.flatnonzero(keep), dropped


def require_rows(n_rows: int, dropped: Dropped) -> None:
    """Refuse data of which nothing is left."""
    if not n_rows:
        raise IVError(f"There are no rows to fit. {dropped!r}.")
