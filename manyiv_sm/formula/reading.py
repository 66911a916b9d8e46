"""One sample's formula, read by either engine."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from manyiv_sm._errors import IVError
from manyiv_sm.formula.absorb import read_absorbed
from manyiv_sm.formula.build import Terms, read_terms
from manyiv_sm.formula.formulaic_engine import read_formulaic
from manyiv_sm.formula.quoting import quoting_explained
from manyiv_sm.formula.sample import Sample
from manyiv_sm.formula.syntax import split_formula
from manyiv_sm.inputs.dataset import Dataset


def read_formula(
    formula: str, sample: Sample, absorb: Any, missing: str, engine: str, scope: Mapping[str, Any]
) -> Dataset:
    """The data set of ``y ~ [x ~ z] + w``."""
    absorbed = read_absorbed(absorb, sample.data.columns, scope)
    with quoting_explained(formula, sample.data.columns):
        parts = split_formula(formula)
        if engine == "patsy":
            return read_terms(formula, Terms.parse(parts, absorbed), sample, missing, scope)
        if sample.partitioned:
            raise IVError("formulaic needs all the rows in memory. Pass engine='patsy' with Dask.")
        return read_formulaic(formula, sample, absorbed, missing, scope)
