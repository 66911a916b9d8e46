"""Summary statistics of genetic variants, checked and aligned."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from manyiv_sm import _limits
from manyiv_sm._errors import IVError, check_choice, check_number, listing, warn
from manyiv_sm._typing import Array
from manyiv_sm.inputs.arrays import read_table
from manyiv_sm.inputs.columns import as_frame, from_arrow, shared_index
from manyiv_sm.inputs.correlations import between_traits, correlations
from manyiv_sm.inputs.dataset import Dropped
from manyiv_sm.inputs.harmonised import HARMONISE_FIRST, ROLES, read_harmonised
from manyiv_sm.linalg.effects import CorrelatedEffects, Effects


@dataclass(frozen=True, eq=False)
class Summaries:
    """The effects of the variants in use, with the names of the outcome and the exposures.

    Attributes
    ----------
    variants : Index or None
        Their labels.
    outcome_corr : ndarray or None
        The correlation of the outcome's errors with each exposure's, if the samples overlap.
    selected : float or None
        The p-value below which the variants were chosen, in the exposures' own sample.
    """

    effects: Effects
    outcome: str
    exposures: list[str]
    dropped: Dropped
    variants: pd.Index | None = None
    outcome_corr: Array | None = None
    selected: float | None = None

    @property
    def cut(self) -> float:
        """The |z| that some effect on an exposure had to reach: zero without selection."""
        return _cut(self.selected)

    @property
    def independent(self) -> bool:
        return not isinstance(self.effects, CorrelatedEffects)

    def without_rows(self) -> Summaries:
        """Summaries have no rows to shed."""
        return self


def _cut(selected: float | None) -> float:
    return 0.0 if selected is None else float(-special.ndtri(selected / 2))


def read_summaries(
    inputs: list[Any], ld: Any, exposure_corr: Any, outcome_corr: Any, selected: Any, missing: str
) -> Summaries:
    """From the four inputs of `from_summary`, or from a harmonised frame in the first's place."""
    check_choice("missing", missing, ("raise", "drop"))
    if selected is not None:
        if not 0 < (selected := check_number("selected", selected)) < 1:
            raise IVError(f"selected is a p-value, such as 5e-8, not {selected:g}.")
        if ld is not None:
            raise IVError("selected needs independent variants. Prune them, and leave out ld.")
    names: dict[str, str] = {}
    left_out: dict[str, Array] = {}
    if all(values is None for values in inputs[1:]):
        inputs, names, left_out = read_harmonised(as_frame(inputs[0], "A harmonised frame"))
    elif sum(values is None for values in inputs) == 2 and np.ndim(from_arrow(inputs[0])) == 2:
        raise IVError(f"from_summary takes one harmonised frame, or four inputs. {HARMONISE_FIRST}")
    given = dict(zip(ROLES, inputs, strict=True))
    labels = shared_index(given)
    tables = {role: read_table(values, role) for role, values in given.items()}
    values = {role: table.dense() for role, table in tables.items()}
    shape = values["beta_exposure"].shape
    for role, expected in zip(ROLES, (shape, shape, (shape[0], 1), (shape[0], 1)), strict=True):
        if values[role].shape != expected:
            raise IVError(f"{role} must have the shape {expected}, not {values[role].shape}.")

    variants = pd.RangeIndex(shape[0]) if labels is None else labels
    keep = ~np.any([np.zeros(shape[0], dtype=bool), *left_out.values()], axis=0)
    if shape[1] > 1 and all(map(_has_labels, inputs[:2])):
        order = _paired(*(tables[role].named("") for role in ROLES[:2]))
        values["se_exposure"] = values["se_exposure"][:, order]
    for role, array in values.items():
        gaps = keep & np.isnan(array).any(axis=1)
        if missing == "raise":
            _refuse(variants[gaps], f"{role} is missing", " Remove them, or pass missing='drop'.")
        left_out[f"missing value in '{role}'"] = gaps
        keep &= ~gaps
        _refuse(variants[keep & np.isinf(array).any(axis=1)], f"{role} is infinite")
        if role.startswith("se"):
            _refuse(variants[keep & (array <= 0).any(axis=1)], f"{role} is not positive")
    if selected is not None:
        reach = np.abs(values["beta_exposure"]) >= _cut(selected) * values["se_exposure"]
        left_out["p-value not below selected"] = short = keep & ~reach.any(axis=1)
        keep &= ~short
        if short.any():
            warn(
                f"{short.sum():,} of the variants miss selected={selected:g} and are dropped: "
                f"{listing(variants[short])}. It is for a choice made in the exposure's own sample."
            )
    dropped = Dropped(
        {}
        if labels is None
        else {str(v): why for why, at in left_out.items() for v in variants[at]},
        {reason: np.flatnonzero(at) for reason, at in left_out.items() if at.any()},
    )
    used = variants if keep.all() else variants[keep]
    if not used.is_unique:
        _refuse(used[used.duplicated()].unique(), "There are several rows", " Keep one for each.")
    if len(used) < shape[1]:
        raise IVError(
            f"The model is not identified: {len(used)} variants for {shape[1]} exposures."
        )

    exposures = tables["beta_exposure"].names or ["exposure"] * (shape[1] == 1)
    exposures = (
        [names["exposure"]] if names else exposures or tables["beta_exposure"].named("exposure")
    )
    outcome = names.get("outcome") or (tables["beta_outcome"].names or ["outcome"])[0]
    effects, errors = (
        np.vstack([values[f"{kind}_outcome"].T, values[f"{kind}_exposure"].T]).compress(
            keep, axis=1
        )
        for kind in ("beta", "se")
    )
    between = between_traits(
        exposure_corr, outcome_corr, exposures, bool(tables["beta_exposure"].names)
    )
    if ld is None:
        found = Effects(effects, between[:, :, None] * errors[:, None] * errors)
    else:
        _limits.DENSE_ORDER.check(errors.size, "An LD matrix, with its exposures,")
        R = correlations(ld, "ld", None if labels is None else used, keep)
        found = CorrelatedEffects(
            effects, np.einsum("ab,ai,bj,ij->abij", between, errors, errors, R)
        )
    overlap = between[0, 1:] if between[0, 1:].any() else None
    return Summaries(found, outcome, exposures, dropped, used.copy(deep=True), overlap, selected)


def _has_labels(values: Any) -> bool:
    frame = from_arrow(values)
    return isinstance(frame, pd.DataFrame) and list(frame.columns) != list(range(frame.shape[1]))


def _stems(labels: list[str], pattern: str) -> list[str]:
    """What is left of labels without their common start and end, in pieces that match a pattern."""
    pieces = [re.findall(pattern, label.lower()) for label in labels]
    for _ in range(2):
        alike = [len(set(column)) == 1 for column in zip(*pieces, strict=False)]
        shared = [*alike, False].index(False)
        pieces = [each[shared:][::-1] for each in pieces]
    return ["".join(each) for each in pieces]


def _paired(effects: list[str], errors: list[str]) -> list[int]:
    """For each exposure, the place of its errors: by label, or by place if those are unrelated."""
    views = [(effects, errors)]
    views += [(_stems(effects, p), _stems(errors, p)) for p in (r"[^\W_]+|[\W_]", r".")]
    for ours, theirs in views:
        if sorted(set(ours)) == sorted(theirs):
            return [theirs.index(label) for label in ours]
    if any(set(ours) & set(theirs) for ours, theirs in views):
        raise IVError(
            f"The labels of beta_exposure ({listing(effects, 9)}) and of se_exposure "
            f"({listing(errors, 9)}) agree only in part. Give both the same labels."
        )
    return list(range(len(effects)))


def _refuse(variants: pd.Index, fault: str, advice: str = "") -> None:
    if len(variants):
        raise IVError(
            f"{fault} for the variant{'s' * (len(variants) > 1)} {listing(variants)}.{advice}"
        )
