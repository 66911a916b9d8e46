"""The classes that can be saved, each under a tag and with its fields written out.

Tags and fields are the saved format. To change one, raise the version and add a migration.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from manyiv_sm._errors import IVError
from manyiv_sm._refusals import Refusal
from manyiv_sm.estimators.cluster_jackknife import JackknifeMoments
from manyiv_sm.estimators.controls import Controls
from manyiv_sm.formula.coding import Kind, Subterm
from manyiv_sm.formula.formulaic_engine import FormulaicPredictor
from manyiv_sm.formula.predictor import PatsyPredictor
from manyiv_sm.inputs.dataset import Dataset, Dropped
from manyiv_sm.inputs.source import RowSource
from manyiv_sm.inputs.summaries import Summaries
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.effects import CorrelatedEffects, Effects
from manyiv_sm.linalg.freedom import Nesting
from manyiv_sm.linalg.kernels import Timeline
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.moments import Moments
from manyiv_sm.linalg.pairing import Pairing, Side
from manyiv_sm.linalg.reduction import Reduction
from manyiv_sm.linalg.rows import Chunk, InMemory

T = TypeVar("T", bound=type)


@dataclass(frozen=True)
class Record:
    """How one class is saved.

    A value is read by attribute and rebuilt by its constructor. A public object, whose members
    are private, has `__getstate__` and `__setstate__` instead.
    """

    tag: str
    cls: type
    fields: tuple[str, ...]

    @property
    def is_public(self) -> bool:
        return not dataclasses.is_dataclass(self.cls)

    def read(self, value: Any) -> dict[str, Any]:
        if not self.is_public:
            return {name: getattr(value, name) for name in self.fields}
        state = value.__getstate__()
        return {name: state[name] for name in self.fields}

    def build(self, fields: dict[str, Any]) -> Any:
        return restored(self.cls, **fields) if self.is_public else self.cls(**fields)


BY_TAG: dict[str, Record] = {}
_BY_CLASS: dict[type, Record] = {}


def record(tag: str, fields: str = "") -> Callable[[T], T]:
    """Make a class savable. `fields` lists the names that are saved, with spaces between."""

    def register(cls: T) -> T:
        BY_TAG[tag] = _BY_CLASS[cls] = Record(tag, cls, tuple(fields.split()))
        return cls

    return register


def record_of(cls: type) -> Record | None:
    """The record of a class. A user's subclass of a public class is saved as that class."""
    for ancestor in cls.__mro__:
        if found := _BY_CLASS.get(ancestor):
            if ancestor is not cls and not found.is_public:
                raise IVError(f"{cls.__name__} cannot be saved: it has no @record of its own.")
            return found
    return None


def restored(cls: type[Any], **state: Any) -> Any:
    """A public object made from its state, and not from a user's arguments."""
    value = object.__new__(cls)
    value.__setstate__(state)
    return value


# The lower rooms know nothing of saving. What reaches into the user's frame is left out.
for _tag, _cls, _fields in (
    ("blocks", Blocks, "rows Y_names Z1_names Z2_names absorbed_levels rounded"),
    ("chunk", Chunk, "Y Z counts"),
    ("controls", Controls, "coefficients reported inverse"),
    ("correlated-effects", CorrelatedEffects, "values variance"),
    (
        "dataset",
        Dataset,
        "blocks source dropped endogenous terms constant labelled named weighted order "
        "instrument_order formula absorbed predictor whole_instruments repeated instrument_terms "
        "passed",
    ),
    ("dropped", Dropped, "columns rows"),
    ("effects", Effects, "values variance"),
    (
        "formulaic-predictor",
        FormulaicPredictor,
        "terms n_implied transform_state levels outside absorbed lost",
    ),
    ("in-memory", InMemory, "chunk"),
    ("jackknife-moments", JackknifeMoments, "reduction n_groups N L Q R first_stage_noise"),
    ("kind", Kind, "width levels lost"),
    ("matrix", Matrix, "n_rows width cells codes panels dense_at scale"),
    ("moments", Moments, "d2 m2 d_explained d_u2 d_m1 u2 u3 u4 u2_w u3_w ww u2_ww"),
    ("nesting", Nesting, "rank idle"),
    ("pairing", Pairing, "effects ratios first second kept aliases"),
    ("patsy-predictor", PatsyPredictor, "subterms kinds states outside"),
    ("reduction", Reduction, "G H nobs n_controls n_instruments origin"),
    ("refusal", Refusal, "key numbers"),
    ("row-source", RowSource, "n_given kept index groups"),
    ("side", Side, "nobs q omega controls control_inverse mixed"),
    ("timeline", Timeline, "cells units times"),
    ("subterm", Subterm, "term factors contrasts suffixes occupied"),
    ("summaries", Summaries, "effects outcome exposures dropped variants outcome_corr selected"),
):
    record(_tag, _fields)(_cls)
