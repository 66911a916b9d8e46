"""Labels that are not what they seem: numbers typed as text, marks of a gap, and twins."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from manyiv_sm._errors import IVError, warn

_LOOKS_NUMERIC = re.compile(r"\(?[-+−]?[\d.,'’]*\d[\d.,]*([eE][-+]?\d+)?[-%]?\)?|\.[a-z]?")
_MARKS_OF_A_GAP = {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b"))


def _looks_numeric(level: object) -> bool:
    """Whether it is a number once spaces of any kind and currency signs are gone."""
    text = "".join(str(level).translate(_INVISIBLE).split())
    if text[:1].isalpha():
        return False
    bare = "".join(each for each in text if unicodedata.category(each) != "Sc")
    return _LOOKS_NUMERIC.fullmatch(bare) is not None


def refuse_numbers_as_text(name: str, levels: Sequence[Any]) -> None:
    """Refuse text that is mostly numbers, which would silently become dummies."""
    numeric = [level for level in levels if _looks_numeric(level)]
    odd = [level for level in numeric if not (isinstance(level, str) and level.isdigit())]
    # Two plain codes give one dummy, which spans what the number would.
    if 2 * len(numeric) >= len(levels) and (odd or len(numeric) > 2):
        texts = [level for level in levels if isinstance(level, str)]
        example = min(texts or levels, key=lambda text: (_parses(text), str(text).isdigit()))
        raise IVError(
            f"'{name}' looks like numbers but holds text, such as {example!r}. Convert it with "
            f"pd.to_numeric, or write C({name}) if you mean one dummy for each value."
        )


def _parses(text: Any) -> bool:
    return re.fullmatch(r"-?\d+(\.\d+)?", str(text)) is not None


def _plain(level: object) -> str:
    """A label without its case, its spare spaces and its type."""
    if isinstance(level, str):
        text = (
            level if level.isascii() else unicodedata.normalize("NFKC", level).translate(_INVISIBLE)
        )
        return " ".join(text.split()).casefold()
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def warn_of_suspect_labels(name: str, levels: Sequence[Any]) -> None:
    """Warn of labels that may mark a gap or repeat another. They stay: NA is also Namibia."""
    if not any(issubclass(kind, str) for kind in set(map(type, levels))):
        return
    plain = list(map(_plain, levels))
    distinct = set(plain)
    if distinct & _MARKS_OF_A_GAP:
        marks = [repr(v) for v, text in zip(levels, plain, strict=True) if text in _MARKS_OF_A_GAP]
        warn(
            f"'{name}' has the label {' and '.join(marks)}, which is kept as a level. If it marks "
            "a missing value, replace it with NaN; if not, rename it to end this warning."
        )
    if len(distinct) == len(plain):
        return
    spellings: dict[str, list[Any]] = {}
    for level, text in zip(levels, plain, strict=True):
        spellings.setdefault(text, []).append(level)
    twins = [each for text, each in spellings.items() if each[1:] and text not in _MARKS_OF_A_GAP]
    if not twins:
        return
    shown = "; ".join(" and ".join(map(repr, each)) for each in twins[:5])
    shown += f"; and {len(twins) - 5:,} more" * (len(twins) > 5)
    if all(isinstance(level, str) for each in twins for level in each):
        how, cure = "only in case, spaces or encoding", ".str.strip().str.lower()"
    else:
        how, cure = "only as a number does from its text", "pd.to_numeric or .astype(str)"
    warn(
        f"'{name}' has labels that differ {how}, and are kept as separate levels: {shown}. "
        f"If they are one, clean the column with {cure}."
    )
