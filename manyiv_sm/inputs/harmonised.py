"""The one frame that `from_summary` takes: that of `harmonise`, or TwoSampleMR's."""

from __future__ import annotations

import re
from collections.abc import Hashable
from itertools import combinations

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, listing
from manyiv_sm._typing import Array
from manyiv_sm.inputs.alleles import AGREEMENTS
from manyiv_sm.inputs.columns import column_of, read_numbers
from manyiv_sm.inputs.gwas import Words, plain_header, roles_of

ROLES = ("beta_exposure", "se_exposure", "beta_outcome", "se_outcome")
HARMONISE_FIRST = "Align the two studies first: from_summary(miv.harmonise(exposure, outcome))."


def read_harmonised(
    frame: pd.DataFrame,
) -> tuple[list[pd.Series], dict[str, str], dict[str, Array]]:
    """The four columns, the traits' names, and a mark on the unused rows for each reason."""
    # Of headers that differ in case alone, the usual spelling wins.
    ranked = sorted(frame.columns, key=lambda name: name == "SNP" or str(name).islower())
    headers = {plain_header(name): name for name in ranked}
    if lacking := [role.replace("_", ".") for role in ROLES if role not in headers]:
        raise IVError(
            "Pass beta_exposure, se_exposure, beta_outcome and se_outcome, or one harmonised "
            f"frame. This frame lacks {listing(lacking)}. {HARMONISE_FIRST}"
        )
    unused = np.zeros(len(frame), dtype=bool)
    if "mr_keep" in headers:
        flags = column_of(frame, headers["mr_keep"])
        if flags.dtype != bool and flags.astype(str).str.upper().isin(["TRUE", "FALSE"]).all():
            flags = flags.astype(str).str.upper() == "TRUE"
        unused = read_numbers(flags, "mr_keep") != 1
    names = {}
    for role in ("exposure", "outcome"):
        for column in (headers[name] for name in (f"id_{role}", role) if name in headers):
            traits = frame[column][~unused].dropna().unique()
            if len(traits) > 1:
                raise IVError(f"The frame has several {role}s ({listing(traits)}). Select one.")
            names[role] = str(traits[0]) if len(traits) else role
        names.setdefault(role, role)
    index = pd.Index(column_of(frame, headers["snp"])) if "snp" in headers else frame.index
    if len(clashes := index[_clashing(frame, headers) & ~unused]):
        raise IVError(
            f"The two studies' alleles disagree for {listing(clashes)}, so their effects are not "
            f"those of the same allele. {HARMONISE_FIRST}"
        )
    columns = [column_of(frame, headers[role]).set_axis(index) for role in ROLES]
    return columns, names, _reasons(frame, headers, unused)


def _clashing(frame: pd.DataFrame, headers: dict[str, Hashable]) -> Array:
    """The rows in which two sets of allele columns, told apart by their suffix, disagree."""
    studies: dict[str, dict[str, Hashable]] = {}
    for header, name in headers.items():
        stem, suffix, *_ = [*re.split("_(exposure|outcome|x|y)$", header), ""]
        studies.setdefault(suffix, {})[stem] = name
    clash, roles = np.zeros(len(frame), dtype=bool), [roles_of(each) for each in studies.values()]
    for role in ("effect_allele", "other_allele"):
        names = [each[role] for each in roles if role in each]
        if len(names) > 1:
            alleles = [Words.of(column_of(frame, name)).spread() for name in names]
            for first, second in combinations(alleles, 2):
                clash |= (first != second) & (first != "") & (second != "")
    return clash


def _reasons(frame: pd.DataFrame, headers: dict[str, Hashable], unused: Array) -> dict[str, Array]:
    """`status` is the reason, unless it tells of a variant that the user left out."""
    reasons = {}
    if "status" in headers and unused.any():
        status = column_of(frame, headers["status"])
        for word in status[unused].dropna().unique():
            if word not in AGREEMENTS:
                reasons[str(word)] = unused & status.isin([word]).to_numpy(bool)
    return reasons | {"mr_keep is false": unused & ~np.any([~unused, *reasons.values()], axis=0)}
