"""Summary statistics of genetic variants, checked and aligned."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm import _limits
from manyiv_sm._errors import IVError, check_choice, listing
from manyiv_sm._typing import Array
from manyiv_sm.inputs.arrays import read_table
from manyiv_sm.inputs.columns import as_frame, column_of, from_arrow, read_numbers, shared_index
from manyiv_sm.inputs.dataset import Dropped
from manyiv_sm.linalg.effects import CorrelatedEffects, Effects

_ROLES = ("beta_exposure", "se_exposure", "beta_outcome", "se_outcome")


@dataclass(frozen=True, eq=False)
class Summaries:
    """The effects of the variants in use, with the names of the outcome and the exposures."""

    effects: Effects
    outcome: str
    exposures: list[str]
    dropped: Dropped

    def without_rows(self) -> Summaries:
        """Summaries have no rows to shed."""
        return self


def read_summaries(inputs: list[Any], ld: Any, exposure_corr: Any, missing: str) -> Summaries:
    """From the four inputs of `from_summary`, or from a harmonised frame in the first's place."""
    check_choice("missing", missing, ("raise", "drop"))
    names: dict[str, str] = {}
    left_out: dict[str, Array] = {}
    if all(values is None for values in inputs[1:]):
        inputs, names, unused = _harmonised(as_frame(inputs[0], "A harmonised frame"))
        left_out["mr_keep is false"] = unused
    given = dict(zip(_ROLES, inputs, strict=True))
    labels = shared_index(given)
    tables = {role: read_table(values, role) for role, values in given.items()}
    values = {role: table.dense() for role, table in tables.items()}
    shape = values["beta_exposure"].shape
    for role, expected in zip(_ROLES, (shape, shape, (shape[0], 1), (shape[0], 1)), strict=True):
        if values[role].shape != expected:
            raise IVError(f"{role} must have the shape {expected}, not {values[role].shape}.")

    variants = pd.RangeIndex(shape[0]) if labels is None else labels
    keep = ~left_out.get("mr_keep is false", np.zeros(shape[0], dtype=bool))
    for role, array in values.items():
        gaps = keep & np.isnan(array).any(axis=1)
        if missing == "raise":
            _refuse(variants[gaps], f"{role} is missing", " Remove them, or pass missing='drop'.")
        left_out[f"missing value in '{role}'"] = gaps
        keep &= ~gaps
        _refuse(variants[keep & np.isinf(array).any(axis=1)], f"{role} is infinite")
        if role.startswith("se"):
            _refuse(variants[keep & (array <= 0).any(axis=1)], f"{role} is not positive")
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
    between = np.eye(len(effects))
    if exposure_corr is not None:
        by_name = pd.Index(exposures) if tables["beta_exposure"].names else None
        between[1:, 1:] = _correlations(
            exposure_corr, "exposure_corr", by_name, np.ones(shape[1], bool)
        )
    if ld is None:
        found = Effects(effects, between[:, :, None] * errors[:, None] * errors)
    else:
        _limits.DENSE_ORDER.check(errors.size, "An LD matrix, with its exposures,")
        R = _correlations(ld, "ld", None if labels is None else used, keep)
        found = CorrelatedEffects(
            effects, np.einsum("ab,ai,bj,ij->abij", between, errors, errors, R)
        )
    return Summaries(found, outcome, exposures, dropped)


def _refuse(variants: pd.Index, fault: str, advice: str = "") -> None:
    if len(variants):
        raise IVError(
            f"{fault} for the variant{'s' * (len(variants) > 1)} {listing(variants)}.{advice}"
        )


def _harmonised(frame: pd.DataFrame) -> tuple[list[Any], dict[str, str], Array]:
    """The columns of a frame in TwoSampleMR's layout, the traits' names, and the unused rows."""
    frame = frame.rename(columns=lambda name: str(name).replace(".", "_"))
    if lacking := [role.replace("_", ".") for role in _ROLES if role not in frame.columns]:
        raise IVError(
            "Pass beta_exposure, se_exposure, beta_outcome and se_outcome, or one harmonised "
            f"frame. This frame lacks {listing(lacking)}."
        )
    unused = np.zeros(len(frame), dtype=bool)
    if "mr_keep" in frame.columns:
        flags = column_of(frame, "mr_keep")
        if flags.astype(str).str.upper().isin(["TRUE", "FALSE"]).all():
            flags = flags.astype(str).str.upper() == "TRUE"
        unused = read_numbers(flags, "mr_keep") != 1
    names = {}
    for role in ("exposure", "outcome"):
        for column in (name for name in (f"id_{role}", role) if name in frame.columns):
            traits = frame[column][~unused].dropna().unique()
            if len(traits) > 1:
                raise IVError(f"The frame has several {role}s ({listing(traits)}). Select one.")
            names[role] = str(traits[0]) if len(traits) else role
        names.setdefault(role, role)
    index = pd.Index(column_of(frame, "SNP")) if "SNP" in frame.columns else frame.index
    return [column_of(frame, role).set_axis(index) for role in _ROLES], names, unused


def _correlations(matrix: Any, name: str, labels: pd.Index | None, keep: Array) -> Array:
    """A correlation matrix for the rows in use: by label where both have labels, else by place."""
    converted = from_arrow(matrix)
    if converted is not matrix and converted.shape[0] == converted.shape[1]:
        converted = converted.set_axis(converted.columns)
    if isinstance(converted, pd.DataFrame) and labels is not None:
        for axis in (converted.index, converted.columns):
            if not axis.is_unique:
                raise IVError(f"{name} repeats the labels {listing(axis[axis.duplicated()])}.")
            if len(lacking := labels[~labels.isin(axis)]):
                raise IVError(f"{name} has no row or column labelled {listing(lacking)}.")
        values = read_table(converted.loc[labels, labels], name).dense()
    else:
        if isinstance(converted, pd.DataFrame) and set(converted.index) == set(converted.columns):
            converted = converted[converted.index]
        values = read_table(converted, name).dense()
        if values.shape == (len(keep),) * 2:
            values = values[np.ix_(keep, keep)]
        elif values.shape != (keep.sum(),) * 2:
            raise IVError(f"{name} must have the shape {(len(keep),) * 2}, not {values.shape}.")
    if not np.allclose(values, values.T, atol=1e-6) or not np.allclose(values.diagonal(), 1):
        raise IVError(
            f"{name} must hold signed correlations: symmetric, with ones on the diagonal."
        )
    values = (values + values.T) / 2
    roots, vectors = np.linalg.eigh(values)
    if roots[0] < 1e-8:
        culprits = np.argsort(-np.abs(vectors[:, 0]))[:2]
        raise IVError(
            f"{name} is not positive definite. Prune among the most correlated, such as "
            f"{listing(culprits if labels is None else labels[culprits])}."
        )
    return values
