"""How one study's alleles stand to another's, by their letters alone."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from manyiv_sm._typing import Array
from manyiv_sm.inputs.gwas import Words

#: The four ways to agree. Bit 0 of the place says swapped, and bit 1 the other strand.
AGREEMENTS = ("same", "swapped", "strand", "strand swapped")
#: The code of no allele.
NONE = 0
_INSERTION, _DELETION = 1, 2
_KNOWN = ["", "I", "D", "A", "C", "G", "T"]


class Alphabet:
    """Codes for all the alleles of two studies."""

    def __init__(self, columns: Iterable[Words]) -> None:
        self.words = pd.Index(pd.concat([pd.Series(_KNOWN), *(c.words for c in columns)]).unique())
        self._lengths = self.words.str.len().to_numpy(np.int32)
        # Only single bases change strand.
        self._complements = np.full(len(self.words), -1, np.int32)
        self._complements[3:7] = 6, 5, 4, 3

    def coded(self, columns: Sequence[Words]) -> Array:
        """Two rows: the effect alleles and the others. Of REF and ALT, the other is not A1."""
        effect, *others = (
            c.spread(lambda w: self.words.get_indexer(w).astype(np.int32)) for c in columns
        )
        if len(others) == 2:
            return np.array([effect, np.where(effect == others[0], others[1], others[0])])
        return np.array([effect, others[0] if others else np.full_like(effect, NONE)])

    def agreement(self, ours: Array, theirs: Array) -> tuple[Array, Array]:
        """The place among `AGREEMENTS`, or -1; and whether a second way fits, as for A/T."""
        ours = self._spelt(ours, theirs)
        theirs = self._spelt(theirs, ours)
        ours = _completed(ours, theirs)
        theirs = _completed(theirs, ours)
        turned = self._complements[theirs]
        fits = [
            (ours[0] == a) & (ours[1] == b) for a, b in (theirs, theirs[::-1], turned, turned[::-1])
        ]
        places = np.select([ours[0] == ours[1], *fits], np.arange(-1, 4, dtype=np.int8), -1)
        return places, (fits[0] & fits[3]) | (fits[1] & fits[2])

    def _spelt(self, coded: Array, full: Array) -> Array:
        """With I and D as the longer and the shorter of the other study's two alleles."""
        at = np.flatnonzero((coded[0] <= _DELETION) & (coded[1] <= _DELETION))
        lengths = self._lengths[full[:, at]]
        usable = (lengths.min(axis=0) > 0) & (lengths[0] != lengths[1])
        at, first_is_longer = at[usable], (lengths[0] > lengths[1])[usable]
        if not len(at):
            return coded
        longer, shorter = np.where(first_is_longer, full[:, at], full[::-1, at])
        spelt, some = coded.copy(), coded[:, at]
        spelt[:, at] = np.where(
            some == _INSERTION, longer, np.where(some == _DELETION, shorter, NONE)
        )
        return spelt


def _completed(lone: Array, pair: Array) -> Array:
    """A lone allele that is one of the other study's two gets the second of those."""
    if not (alone := lone[1] == NONE).any():
        return lone
    partner = np.where(lone[0] == pair[0], pair[1], np.where(lone[0] == pair[1], pair[0], NONE))
    return np.array([lone[0], np.where(alone, partner, lone[1])])
