"""Values to trees of built-in types, and back.

None, booleans, numbers, text, bytes and lists stand for themselves. All else is a tuple that starts
with a tag. Our own objects are records, under tags that never change.
"""

from __future__ import annotations

import builtins
import importlib
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from manyiv_sm._errors import IVError, warn
from manyiv_sm._typing import Array
from manyiv_sm.formula.predictor import Unsaved
from manyiv_sm.inputs.partitions import Partitioned
from manyiv_sm.linalg.rows import InMemory, Removed
from manyiv_sm.saving import labels
from manyiv_sm.saving.records import BY_TAG, Record, record_of

_PLAIN = frozenset({type(None), bool, int, float, str, bytes})
#: The fields of records that hold the user's levels.
_LEVELS = ("levels", "lost")


def encode(value: Any) -> Any:
    """The tree of a value. An object of unknown type is left out, and must be defined again."""
    return _encode(value, encode, _by_import)


def _encode_label(value: Any) -> Any:
    return _encode(value, _encode_label, _as_text)


def _encode(value: Any, inner: Callable[[Any], Any], unknown: Callable[[Any], Any]) -> Any:
    kind = type(value)
    if kind in _PLAIN:
        return value
    if isinstance(value, np.generic) and value.dtype.kind in "biufUS":
        return float(value) if value.dtype.kind == "f" else value.item()
    if kind is list:
        return list(value) if _PLAIN.issuperset(map(type, value)) else list(map(inner, value))
    if kind in (tuple, set, frozenset):
        return kind.__name__, inner(list(value))
    if kind is dict:
        return "dict", inner(list(value)), inner(list(value.values()))
    if isinstance(value, np.ndarray):
        return _encode_array(value, inner)
    if sparse.issparse(value):
        rows = sparse.csr_array(value)
        return (
            "sparse",
            inner(list(rows.shape)),
            *map(inner, (rows.data, rows.indices, rows.indptr)),
        )
    if isinstance(value, Removed | Partitioned):
        return ("removed",)
    if isinstance(value, Unsaved):
        return ("unsaved",)
    if isinstance(value, type) and (found := record_of(value)):
        return "class", found.tag
    if found := record_of(kind):
        if isinstance(value, InMemory):
            value.whole("Saving")
        fields = found.read(value).items()
        return (
            "record",
            found.tag,
            {k: (_encode_label if k in _LEVELS else encode)(v) for k, v in fields},
        )
    if spelt := labels.spell(value):
        tag, *parts = spelt
        return tag, *map(_encode_label, parts)
    return unknown(value)


def _encode_array(values: Array, inner: Callable[[Any], Any]) -> tuple[Any, ...]:
    if isinstance(values, np.ma.MaskedArray):
        return "masked", inner(values.data), inner(np.ma.getmaskarray(values))
    if values.dtype.names:
        return "fields", inner({name: values[name] for name in values.dtype.names})
    shape = list(values.shape)
    if values.dtype.kind in "OT":
        return "array", "|O", shape, inner(values.ravel().tolist())
    return "array", values.dtype.str, shape, values.tobytes()


def _by_import(value: Any) -> tuple[str, ...]:
    """A module, or a function that its module has under its name."""
    if isinstance(value, types.ModuleType):
        return "import", value.__name__, ""
    module, name = str(getattr(value, "__module__", "numpy")), getattr(value, "__name__", "")
    if (
        callable(value)
        and module != "__main__"
        and getattr(sys.modules.get(module), name, 0) is value
    ):
        return "import", module, name
    return ("unsaved",)


def _as_text(value: Any) -> str:
    warn(
        f"Labels of the type {type(value).__name__} are saved as text. After loading, give them "
        "as text too."
    )
    return str(value)


def decode(tree: Any) -> Any:
    """The value of a tree."""
    if type(tree) is list:
        return list(tree) if _PLAIN.issuperset(map(type, tree)) else list(map(decode, tree))
    if type(tree) is not tuple:
        return tree
    match tree:
        case ("tuple" | "set" | "frozenset") as kind, items:
            return getattr(builtins, kind)(decode(items))
        case "dict", keys, values:
            return dict(zip(decode(keys), decode(values), strict=True))
        case "array", dtype, shape, bytes() as plain:
            return np.frombuffer(plain, dtype).reshape(shape).copy()
        case "array", _, shape, items:
            return np.fromiter(decode(items), object, len(items)).reshape(shape)
        case "masked", values, mask:
            return np.ma.MaskedArray(decode(values), decode(mask))
        case "fields", columns:
            columns = decode(columns)
            kinds = [(name, column.dtype) for name, column in columns.items()]
            return np.rec.fromarrays(list(columns.values()), kinds)
        case "sparse", shape, *parts:
            return sparse.csr_array(tuple(decode(parts)), shape=tuple(shape))
        case "record", tag, fields:
            return _known(tag).build({name: decode(field) for name, field in fields.items()})
        case "class", tag:
            return _known(tag).cls
        case "import", module, name:
            return _imported(module, name)
        case ("removed",):
            return Removed()
        case ("unsaved",):
            return Unsaved()
        case tag, *parts if tag in labels.READERS:
            return labels.READERS[tag](*decode(parts))
    raise _unknown(tree[0])


def _known(tag: str) -> Record:
    if tag not in BY_TAG:
        raise _unknown(tag)
    return BY_TAG[tag]


def _unknown(tag: str) -> IVError:
    return IVError(f"The saved state holds an unknown entry, {tag!r}. Upgrade manyiv-sm.")


def _imported(module: str, name: str) -> Any:
    try:
        found = importlib.import_module(module)
        return getattr(found, name) if name else found
    except (ImportError, AttributeError):
        return Unsaved()
