"""One study's GWAS results, read from any of the usual layouts."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from manyiv_sm._errors import IVError, listing
from manyiv_sm._typing import Array
from manyiv_sm.inputs.columns import as_frame, column_of

#: For each role, its headers in the order of preference. A minor allele's frequency is none.
HEADERS = {
    "snp": "snp rsid rs_id rsids markername markerid snpid id variant_id",
    "chromosome": "chromosome chrom chr",
    "position": "base_pair_location position pos genpos bp",
    "effect_allele": "effect_allele ea a1 allele1 alt",
    "other_allele": "other_allele non_effect_allele nea omitted a2 allele0 allele2",
    "eaf": "effect_allele_frequency eaf a1_freq a1freq freq1 af_allele2 af_alt",
    "beta": "beta b effect log_odds",
    "odds_ratio": "odds_ratio or hazard_ratio",
    "se": "standard_error se stderr log(or)_se sebeta",
    "lower": "ci_lower l95",
    "upper": "ci_upper u95",
}
_BLANKS = ["", ".", "na", "#na", "nan"]


def plain_header(name: Hashable) -> str:
    """A header in lower case, with underscores for its punctuation and no leading #."""
    return re.sub(r"[-. ]", "_", str(name).strip().lower()).lstrip("\ufeff#")


def roles_of(headers: Mapping[str, Hashable]) -> dict[str, Hashable]:
    """The column of each role that the plain `headers` of one study have."""
    if {"af_allele2", "ac_allele2"} & set(headers) and {"allele1", "allele2"} <= set(headers):
        # SAIGE reports on its second allele, where METAL and REGENIE report on the first.
        headers = {**headers, "allele1": headers["allele2"], "allele2": headers["allele1"]}
    found = {
        role: [headers[n] for n in names.split() if n in headers] for role, names in HEADERS.items()
    }
    return {role: columns[0] for role, columns in found.items() if columns}


def _own_headers(columns: Iterable[Hashable], study: str) -> dict[str, Hashable]:
    """Plain headers without TwoSampleMR's suffixes. A frame with both studies gives its own."""
    plain = {plain_header(name): name for name in columns}
    ranked = sorted(
        plain, key=lambda n: (n.endswith(f"_{study}"), not n.endswith(("_exposure", "_outcome")))
    )
    return {re.sub("_(exposure|outcome)$", "", name): plain[name] for name in ranked}


def text_of(column: pd.Series) -> pd.Series:
    """Text without its padding, and empty where it is missing."""
    if not isinstance(column.dtype, pd.StringDtype):
        column = column.astype(object).where(column.notna(), "").astype(str)
    return column.fillna("").str.strip()


@dataclass(frozen=True, eq=False)
class Words:
    """A column of few distinct words, as codes into them. All work on text is done on those."""

    codes: Array
    words: pd.Series

    @classmethod
    def of(cls, column: pd.Series) -> Words:
        """In upper case, and empty where missing."""
        codes, distinct = pd.factorize(column)
        words = text_of(pd.Series([*distinct.tolist(), ""], dtype=object))
        return cls(codes, words.str.upper().mask(words.str.lower().isin(_BLANKS), ""))

    def spread(self, function: Callable[[pd.Series], Any] = lambda words: words) -> Array:
        """A function of the words, for each row."""
        return np.asarray(function(self.words))[self.codes]


class Study:
    """The additive tests of one study, column by column.

    Attributes
    ----------
    names, keys : Series
        Each variant's name, and the text on which it is matched. Both are empty if missing.
    alleles : list of Words
        The effect allele and the other; for PLINK's REF and ALT, both of those.
    beta, se, eaf : ndarray
    """

    def __init__(self, data: Any, study: str, overrides: Mapping[str, Any] | None, on: str) -> None:
        self._frame, self._study = as_frame(data, study), study
        headers = _own_headers(self._frame.columns, study)
        given = self._checked(overrides)
        self._roles = roles_of(headers) | given
        if "test" in headers:
            # PLINK repeats a variant for each covariate.
            tests = Words.of(column_of(self._frame, headers["test"]))
            self._frame = self._frame[tests.spread(lambda words: words.str.match(r"ADD($|-)"))]
        if not len(self._frame):
            raise IVError(f"The {study} has no rows{' of an additive test' * ('test' in headers)}.")

        self.names, self.keys = self._identifiers(on)
        self.alleles = [Words.of(self._column("effect_allele"))]
        if "other_allele" in self._roles:
            self.alleles.append(Words.of(self._column("other_allele")))
        elif {"ref", "alt"} <= set(headers):
            self.alleles += [Words.of(column_of(self._frame, headers[n])) for n in ("ref", "alt")]
        is_ratio = "odds_ratio" in given or (
            "odds_ratio" in self._roles and "beta" not in self._roles
        )
        self.beta = self._numbers("odds_ratio" if is_ratio else "beta", is_ratio)
        from_limits = {"lower", "upper"} <= set(self._roles) and "se" not in given
        if from_limits and ("se" not in self._roles or "lower" in given):
            width = self._numbers("upper", is_ratio) - self._numbers("lower", is_ratio)
            self.se = width / (2 * special.ndtri(0.975))
        else:
            self.se = self._numbers("se")
        self.eaf = self._frequencies()

    def _checked(self, overrides: Mapping[str, Any] | None) -> dict[str, Hashable]:
        if overrides is not None and not (
            isinstance(overrides, Mapping) and set(overrides) <= set(HEADERS)
        ):
            raise IVError(
                f"{self._study}_columns must be a dict with keys among {listing(HEADERS, 12)}, "
                f"not {overrides!r}."
            )
        if lacking := [name for name in (overrides or {}).values() if name not in self._frame]:
            raise IVError(
                f"{self._study}_columns names {listing(lacking)}, but the {self._study} has "
                f"{listing(self._frame.columns, 12)}."
            )
        return dict(overrides or {})

    def _column(self, role: str) -> pd.Series:
        if role not in self._roles:
            raise IVError(
                f"The {self._study} has no column for '{role}', such as "
                f"{listing(HEADERS[role].split(), 3)}. It has "
                f"{listing(self._frame.columns, 12)}. Name one, as in "
                f"{self._study}_columns={{'{role}': ...}}."
                + " Or pass on='position'."
                * (role == "snp")
            )
        return column_of(self._frame, self._roles[role]).reset_index(drop=True)

    def _numbers(self, role: str, logged: bool = False) -> Array:
        column = self._column(role)
        if not pd.api.types.is_numeric_dtype(column):
            text, column = column, pd.to_numeric(column.astype(object), errors="coerce")
            unread = text_of(text[column.isna()])
            unread = unread[~unread.str.lower().isin(_BLANKS)]
            if len(unread) > column.count():
                raise IVError(
                    f"The {self._study}'s '{self._roles[role]}' must hold numbers, but has text "
                    f"such as {unread.iloc[0]!r}. Read the file with its own decimal mark."
                )
        values = column.to_numpy(float, na_value=np.nan)
        return np.log(np.where(values > 0, values, np.nan)) if logged else values

    def _frequencies(self) -> Array:
        if "eaf" not in self._roles:
            return np.full(len(self._frame), np.nan)
        eaf = self._numbers("eaf")
        if (eaf > 1.001).any():
            raise IVError(
                f"The {self._study}'s '{self._roles['eaf']}' must be a frequency between 0 and 1, "
                f"but reaches {np.nanmax(eaf):g}."
            )
        return np.where(eaf < 0, np.nan, eaf)

    def _identifiers(self, on: str) -> tuple[pd.Series, pd.Series]:
        names = keys = None
        if on == "id" or "snp" in self._roles:
            names = text_of(self._column("snp"))
            keys = names.str.lower()
            if (blank := keys.isin(_BLANKS)).any():
                names, keys = names.mask(blank, ""), keys.mask(blank, "")
        if on == "position":
            chromosomes = Words.of(self._column("chromosome")).spread(
                lambda words: words.str.replace(r"^CHR|\.0$", "", regex=True).replace("23", "X")
            )
            positions = self._numbers("position")
            known = np.isfinite(positions) & (chromosomes != "")
            digits = pd.Series(np.where(known, positions, 0).astype(np.int64)).astype(str)
            keys = (pd.Series(chromosomes, dtype=str) + ":" + digits).where(known, "")
            names = keys if names is None else names.where(names != "", keys)
        assert names is not None and keys is not None
        return names, keys
