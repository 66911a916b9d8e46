"""The base of the models that leave clusters out, and so take them with the sample."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from manyiv_sm._typing import Array
from manyiv_sm.base.model import formula_engine, holding
from manyiv_sm.formula.names import caller_scope
from manyiv_sm.formula.quoting import quoted
from manyiv_sm.formula.reading import read_formula
from manyiv_sm.formula.sample import Sample
from manyiv_sm.formula.syntax import split_sides
from manyiv_sm.inputs.arrays import read_arrays
from manyiv_sm.inputs.dataset import Dataset
from manyiv_sm.inputs.source import RowSource
from manyiv_sm.one_sample.model import IVModel

M = TypeVar("M", bound="GroupedModel")


class GroupedModel(IVModel):
    """A one-sample model with `groups`. It can read its inputs again, for another outcome."""

    def __init__(
        self,
        endog: Any,
        exog: Any,
        instrument: Any,
        *,
        groups: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "none",
    ) -> None:
        dataset = read_arrays(endog, exog, instrument, weights, missing, groups, freq_weights)
        if dataset.dropped.rows:
            inputs = copy.deepcopy((exog, instrument, weights))
            reread = partial(_reread_arrays, *inputs, dataset.source, dataset.labelled)
            dataset = replace(dataset, reread=reread)
        self._hold(self._prepared(dataset))

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        groups: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        absorb: str | list[str] | None = None,
        missing: str = "drop",
        engine: str | None = None,
        eval_env: Any = 0,
    ) -> M:
        """Build the model from a formula such as ``"y ~ [x ~ C(judge)] + w"``.

        `groups` is the name of the column of clusters, or the cluster of each row. By default
        each row is one. The rest is as in `LIML.from_formula`; the rows must be in memory.

        Raises
        ------
        IVError
            As `LIML.from_formula` does, and if `groups` names a column that the data lack.

        References
        ----------
        The class has the estimator's sources. Outside the brackets the formula is that of
        Wilkinson and Rogers (1973), Applied Statistics 22, as patsy reads it.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
        >>> data = design.sample(seed=0)
        >>> data["shift"] = data.index // 5
        >>> results = miv.jive(design.formula, data, groups="shift").fit()
        >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
        0.94 (0.09)
        """
        sample, scope, engine = (
            Sample(data, subset, weights, groups, freq_weights),
            caller_scope(eval_env),
            formula_engine(engine),
        )
        if sample.partitioned:
            sample.frames(()).whole("A jackknife estimator")
        dataset = read_formula(formula, sample, absorb, missing, engine, scope)
        used = {
            word: scope[word] for word in re.findall(r"\w+", f"{formula} {absorb}") if word in scope
        }
        reread = partial(_reread_formula, formula, sample, absorb, engine, used)
        return holding(cls, cls._prepared(replace(dataset, reread=reread)))


def _codes_with_gaps(source: RowSource) -> Array | None:
    return None if source.groups is None else np.where(source.groups < 0, np.nan, source.groups)


def _reread_arrays(
    exog: Any,
    instrument: Any,
    weights: Any,
    source: RowSource,
    labelled: bool,
    name: str,
    values: Array,
) -> Dataset:
    outcome = pd.Series(values, source.index, name=name)
    dataset = read_arrays(outcome, exog, instrument, weights, "drop", _codes_with_gaps(source))
    return replace(dataset, labelled=labelled)


def _reread_formula(
    formula: str,
    sample: Sample,
    absorb: Any,
    engine: str,
    scope: Mapping[str, Any],
    name: str,
    values: Array,
) -> Dataset:
    formula = f"{quoted(name)} ~ {split_sides(formula)[1]}"
    return read_formula(formula, sample.with_column(name, values), absorb, "drop", engine, scope)
