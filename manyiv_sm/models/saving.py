"""The saved format: a versioned tree of Python's built-in types.

A saved object is a call of `manyiv_sm.from_state` on such a tree, so it names no private
module. Arrays are bytes, and our own objects are records under tags that never change. The
fields of the classes in `_RECORDS` are thus part of the format: to change one, raise
`FORMAT_VERSION` and add a function to `_MIGRATIONS` that rewrites older trees.
"""

from __future__ import annotations

import dataclasses
import importlib
import sys
import types
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from manyiv_sm._errors import IVError
from manyiv_sm.estimators.controls import Controls
from manyiv_sm.formula.coding import Kind, Subterm
from manyiv_sm.formula.formulaic_engine import FormulaicPredictor
from manyiv_sm.formula.predictor import PatsyPredictor, Unsaved
from manyiv_sm.inference.outcomes import ConfidenceSet, HypothesisTest
from manyiv_sm.inputs.dataset import Dataset, Dropped, RowSource
from manyiv_sm.inputs.partitions import Partitioned
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.moments import Moments
from manyiv_sm.linalg.reduction import Reduction
from manyiv_sm.linalg.rows import Chunk, InMemory, Removed

FORMAT_VERSION = 1
#: For each earlier version, the function that rewrites its tree as the next version's.
_MIGRATIONS: dict[int, Callable[[Any], Any]] = {}

_RECORDS: dict[str, type] = {
    "blocks": Blocks,
    "chunk": Chunk,
    "confidence-set": ConfidenceSet,
    "controls": Controls,
    "dataset": Dataset,
    "dropped": Dropped,
    "formulaic-predictor": FormulaicPredictor,
    "in-memory": InMemory,
    "kind": Kind,
    "matrix": Matrix,
    "moments": Moments,
    "patsy-predictor": PatsyPredictor,
    "reduction": Reduction,
    "row-source": RowSource,
    "subterm": Subterm,
    "test": HypothesisTest,
}
#: Fields that reach into the user's frame, which is not saved.
_TRANSIENT = {(Chunk, "labels"), (RowSource, "frame")}
_PLAIN = (type(None), bool, int, float, str, bytes)

T = TypeVar("T", bound=type)


def record(tag: str) -> Callable[[T], T]:
    """Make a class savable: a dataclass, or one with `_state` and `_from_state`."""

    def register(cls: T) -> T:
        _RECORDS[tag] = cls
        return cls

    return register


def to_state(value: Any) -> dict[str, Any]:
    """The tree of a model or a result."""
    return {"format": "manyiv-sm", "version": FORMAT_VERSION, "content": _encode(value)}


def from_state(state: dict[str, Any]) -> Any:
    """Rebuild a saved model or result. Unpickling calls this; there is no need to call it.

    Parameters
    ----------
    state : dict
        What this or an earlier release saved.
    """
    if not isinstance(state, dict) or state.get("format") != "manyiv-sm":
        raise IVError("This was not saved by manyiv-sm.")
    if state["version"] > FORMAT_VERSION:
        raise IVError(
            f"This was saved in format {state['version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade manyiv-sm."
        )
    content = state["content"]
    for version in range(state["version"], FORMAT_VERSION):
        content = _MIGRATIONS[version](content)
    return _decode(content)


from_state.__module__ = "manyiv_sm"


def _encode(value: Any) -> Any:
    """Plain values and lists stand for themselves; all else is a tuple that starts with a tag."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if type(value) in _PLAIN:
        return value
    if type(value) is list:
        return [_encode(item) for item in value]
    if type(value) is tuple:
        return "tuple", _encode(list(value))
    if type(value) is dict:
        return "dict", _encode(list(value)), _encode(list(value.values()))
    if isinstance(value, np.ndarray):
        plain = _encode(value.ravel().tolist()) if value.dtype == object else value.tobytes()
        return "array", value.dtype.str, value.shape, plain
    if sparse.issparse(value):
        rows = sparse.csr_array(value)
        return "sparse", rows.shape, *map(_encode, (rows.data, rows.indices, rows.indptr))
    if isinstance(value, Removed | Partitioned):
        return ("removed",)
    tags = {cls: tag for tag, cls in _RECORDS.items()}
    for cls in (cls for cls in type(value).__mro__ if cls in tags):
        fields = value._state() if hasattr(cls, "_state") else _fields(value)
        return "record", tags[cls], {name: _encode(field) for name, field in fields.items()}
    return _encode_foreign(value)


def _fields(value: Any) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(value))
    return {name: getattr(value, name) for name in names if (type(value), name) not in _TRANSIENT}


def _encode_foreign(value: Any) -> Any:
    """Row labels, levels, and the caller's objects that a formula uses."""
    if isinstance(value, pd.RangeIndex):
        return "range-index", value.start, value.stop, value.step, _encode(value.name)
    if isinstance(value, pd.MultiIndex):
        return "multi-index", _encode([value.get_level_values(j) for j in range(value.nlevels)])
    if type(value) is pd.Index:
        return "index", _encode(value.to_numpy()), _encode(value.name)
    if isinstance(value, types.ModuleType):
        return "import", value.__name__, ""
    module = str(getattr(value, "__module__", "numpy"))
    name = getattr(value, "__name__", "")
    if (
        callable(value)
        and module != "__main__"
        and getattr(sys.modules.get(module), name, 0) is value
    ):
        return "import", module, name
    if type(value).__module__.split(".")[0] in _SELF_PICKLING and not callable(value):
        return "pickled", value
    return ("unsaved",)


#: Libraries whose values (dates, intervals, decimals) keep a pickle format of their own.
_SELF_PICKLING = {"builtins", "datetime", "decimal", "fractions", "numpy", "pandas", "uuid"}


def _decode(tree: Any) -> Any:
    if isinstance(tree, list):
        return [_decode(item) for item in tree]
    if not isinstance(tree, tuple):
        return tree
    match tree:
        case "tuple", items:
            return tuple(_decode(items))
        case "dict", keys, values:
            return dict(zip(_decode(keys), _decode(values), strict=True))
        case "array", dtype, shape, bytes() as plain:
            return np.frombuffer(plain, dtype).reshape(shape).copy()
        case "array", _, shape, items:
            return np.fromiter(_decode(items), object, len(items)).reshape(shape)
        case "sparse", shape, *parts:
            return sparse.csr_array(tuple(_decode(parts)), shape=shape)
        case "record", tag, fields:
            build = getattr(_RECORDS[tag], "_from_state", _RECORDS[tag])
            return build(**{name: _decode(field) for name, field in fields.items()})
        case "range-index", start, stop, step, name:
            return pd.RangeIndex(start, stop, step, name=_decode(name))
        case "multi-index", levels:
            return pd.MultiIndex.from_arrays(_decode(levels))
        case "index", values, name:
            return pd.Index(_decode(values), name=_decode(name), tupleize_cols=False)
        case "import", module, name:
            return _imported(module, name)
        case "pickled", value:
            return value
        case ("removed",):
            return Removed()
        case ("unsaved",):
            return Unsaved()
    raise IVError(f"The saved state holds an unknown entry, {tree[0]!r}.")


def _imported(module: str, name: str) -> Any:
    try:
        found = importlib.import_module(module)
        return getattr(found, name) if name else found
    except (ImportError, AttributeError):
        return Unsaved()
