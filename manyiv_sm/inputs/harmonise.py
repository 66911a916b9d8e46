"""Two GWAS, brought to the same effect alleles."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, check_choice, check_number, listing
from manyiv_sm._typing import Array
from manyiv_sm.inputs.alleles import AGREEMENTS, NONE, Alphabet
from manyiv_sm.inputs.gwas import Study

_STATUSES = (*AGREEMENTS, "ambiguous", "duplicate", "absent", "allele mismatch", "missing value")
_AMBIGUOUS, _DUPLICATE, _ABSENT, _MISMATCH, _MISSING = range(4, 9)


def harmonise(
    exposure: Any,
    outcome: Any,
    *,
    on: str = "id",
    palindromic: str = "infer",
    tolerance: float = 0.08,
    exposure_columns: Mapping[str, Any] | None = None,
    outcome_columns: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Align the outcome's GWAS results with the exposure's effect alleles, for `from_summary`.

    Parameters
    ----------
    exposure, outcome : DataFrame
        pandas, polars or pyarrow frames, with the headers of the GWAS Catalog, PLINK, REGENIE,
        SAIGE, METAL, BOLT-LMM or TwoSampleMR, in any letter case. Odds ratios are logged.
    on : {"id", "position"}
        Match the variants by name, or by chromosome and position in one genome build.
    palindromic : {"infer", "drop", "keep"}
        The letters of an A/T or C/G variant do not tell its strand. "infer" takes it from the
        allele frequencies, and "keep" trusts that both studies use the same strand.
    tolerance : float
        A frequency within this of 0.5 cannot tell the strand.
    exposure_columns, outcome_columns : dict, optional
        Other headers, such as ``{"beta": "logHR"}``. The keys are "snp", "chromosome", "position",
        "effect_allele", "other_allele", "eaf", "beta", "odds_ratio", "se", "lower" and "upper".

    Returns
    -------
    DataFrame
        A row for each of the exposure's variants, in order. `mr_keep` marks those that can be
        used, and `status` says for each how it was aligned or why it was dropped.

    Raises
    ------
    IVError
        If a table lacks a column that it needs.

    References
    ----------
    Hartwig, Davies, Hemani and Davey Smith (2016), International Journal of Epidemiology 45.

    Examples
    --------
    >>> import pandas as pd
    >>> import manyiv_sm as miv
    >>> columns = ["SNP", "effect_allele", "other_allele", "beta", "se"]
    >>> exposure = pd.DataFrame([["rs1", "A", "G", 0.2, 0.01]], columns=columns)
    >>> outcome = pd.DataFrame([["rs1", "G", "A", 0.1, 0.02]], columns=columns)
    >>> miv.harmonise(exposure, outcome)["beta_outcome"].tolist()
    [-0.1]
    """
    check_choice("on", on, ("id", "position"))
    check_choice("palindromic", palindromic, ("infer", "drop", "keep"))
    if check_number("tolerance", tolerance, 0) >= 0.5:
        raise IVError(f"tolerance is a distance from 0.5, and must be below that, not {tolerance}.")
    studies = (
        Study(exposure, "exposure", exposure_columns, on),
        Study(outcome, "outcome", outcome_columns, on),
    )
    if all(len(study.alleles) == 1 for study in studies):
        raise IVError(
            "Neither study has a column for 'other_allele'. Name one in exposure_columns or "
            "outcome_columns."
        )
    alphabet = Alphabet(column for study in studies for column in study.alleles)
    ours, theirs = (
        _Rows.of(study, keys, alphabet)
        for study, keys in zip(studies, _keys(*studies, on), strict=True)
    )
    first, status, partner = _matched(ours, theirs, alphabet, palindromic, tolerance)

    kept, swapped = status < len(AGREEMENTS), status % 2 == 1
    beta, se, eaf = (
        np.where(kept, getattr(studies[1], n)[partner], np.nan) for n in ("beta", "se", "eaf")
    )
    columns = {
        "SNP": studies[0].names.array.take(first),
        "effect_allele": alphabet.words.take(ours.alleles[0, first]),
        "other_allele": alphabet.words.take(ours.alleles[1, first]),
        **{f"{name}_exposure": getattr(studies[0], name)[first] for name in ("beta", "se", "eaf")},
        "beta_outcome": np.where(swapped, -beta, beta),
        "se_outcome": se,
        "eaf_outcome": np.where(swapped, 1 - eaf, eaf),
        "mr_keep": kept,
        "status": pd.Index(_STATUSES).take(status),
    }
    return pd.DataFrame(columns, copy=False)


def _keys(exposure: Study, outcome: Study, on: str) -> tuple[Array, Array]:
    """The exposure's variants numbered from zero, in both studies. All other rows get -1."""
    count = len(exposure.keys)
    codes = pd.concat(
        [pd.Series([""], dtype=exposure.keys.dtype), exposure.keys, outcome.keys]
    ).factorize()[0]
    ours, theirs = codes[1 : count + 1] - 1, codes[count + 1 :] - 1
    theirs[theirs > ours.max(initial=-1)] = -1
    if not (theirs >= 0).any():
        instead = "position" if on == "id" else "id"
        raise IVError(
            f"The studies have no variant in common: the exposure has {listing(exposure.keys[:2])} "
            f"and the outcome {listing(outcome.keys[:2])}. Try on='{instead}'; on='position' needs "
            "both in one genome build."
        )
    return ours, theirs


@dataclass(frozen=True, eq=False)
class _Rows:
    """A study's rows as numbers. `distinct` marks those that repeat no earlier one exactly."""

    keys: Array
    alleles: Array
    eaf: Array
    usable: Array
    distinct: Array

    @classmethod
    def of(cls, study: Study, keys: Array, alphabet: Alphabet) -> _Rows:
        alleles = alphabet.coded(study.alleles)
        usable = (
            (alleles[0] != NONE) & np.isfinite(study.beta) & (study.se > 0) & (study.se < np.inf)
        )
        distinct = np.ones(len(keys), dtype=bool)
        at = np.flatnonzero((np.bincount(keys + 1)[keys + 1] > 1) & (keys >= 0))
        values = [keys, *alleles, study.beta, study.se, study.eaf]
        table = pd.DataFrame(dict(enumerate(each[at] for each in values)))
        distinct[at] = ~table.assign(name=study.names.array.take(at)).duplicated()
        return cls(keys, alleles, study.eaf, usable, distinct)


def _matched(
    ours: _Rows, theirs: _Rows, alphabet: Alphabet, palindromic: str, tolerance: float
) -> tuple[Array, Array, Array]:
    """For each variant: its first row, its place among the statuses, and the outcome's row."""
    named = ours.keys >= 0
    # Keys are numbered in the order of their first rows.
    is_first = np.diff(np.maximum.accumulate(ours.keys), prepend=-1) > 0
    home, count = np.flatnonzero(is_first), int(is_first.sum())

    rows = np.flatnonzero((theirs.keys >= 0) & theirs.distinct)
    variant = theirs.keys[rows]
    own, other = ours.alleles[:, home[variant]], theirs.alleles[:, rows]
    usable = theirs.usable[rows] & ((own[1] != NONE) | (other[1] != NONE))
    ways, is_palindromic = alphabet.agreement(own, other)
    fits = usable & (ways >= 0)
    if palindromic != "keep":
        at = np.flatnonzero(is_palindromic & fits)
        gaps = ours.eaf[home[variant[at]]] - 0.5, (theirs.eaf[rows[at]] - 0.5) * (1 - 2 * ways[at])
        # Rounded, so that a frequency and one less it fall on the same side of the tolerance.
        clear = (np.minimum(*np.abs(gaps)).round(12) > tolerance) & (palindromic == "infer")
        ways[at] = np.where(
            clear, np.where(gaps[0] * gaps[1] < 0, 3 - ways[at], ways[at]), _AMBIGUOUS
        )

    status, partner = np.full(count, _ABSENT, np.int8), np.zeros(count, np.intp)
    status[variant] = _MISSING
    status[variant[usable]] = _MISMATCH
    status[variant[fits]], partner[variant[fits]] = ways[fits], rows[fits]
    status[np.bincount(variant[fits], minlength=count) > 1] = _DUPLICATE
    status[~ours.usable[home]] = _MISSING
    status[np.bincount(ours.keys[named & ours.distinct], minlength=count) > 1] = _DUPLICATE

    first = np.flatnonzero(is_first | ~named)
    keys = ours.keys[first]
    return first, np.where(keys < 0, _MISSING, status[keys]), partner[keys]
