"""Checks that a reduction can carry a fit."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import compress

import numpy as np

from manyiv_sm._errors import IVError, listing
from manyiv_sm._typing import Array
from manyiv_sm.inputs.dataset import Dataset
from manyiv_sm.linalg.basis import RANK_TOLERANCE
from manyiv_sm.linalg.reduction import Reduction


def check_room(reduction: Reduction, sample: str = "", singletons: int = 0) -> None:
    """Refuse a reduced form that leaves no degrees of freedom."""
    if reduction.q < 1:
        raise IVError(
            f"{sample}{reduction.n_controls + singletons:,} controls and "
            f"{reduction.n_instruments:,} instruments fit all {reduction.nobs + singletons:,} "
            "rows exactly. "
            "The limit is fewer independent columns than rows."
        )


def check_collinearity(
    products: Array, floors: Array, names: list[str], given: str = "the controls"
) -> None:
    """Refuse variables that the controls, or the controls and each other, determine."""
    for name in compress(names, products.diagonal() <= floors**2):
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


def require_overidentified(n_overidentifying: int) -> None:
    """Refuse an overidentification test that has no restriction to test."""
    if not n_overidentifying:
        raise IVError("The model is just identified, so there is nothing to test.")


def lost_instruments(dataset: Dataset, reasons: Mapping[str, str], given: str) -> str:
    """A sentence that names the instruments that were dropped, if any were."""
    names = set(dataset.blocks.Z2_names)
    lost = [name for name, reason in reasons.items() if name in names or "instrument" in reason]
    if not lost:
        return ""
    return f" Dropped as constant, or collinear with {given} or other instruments: {listing(lost)}."
