"""Blocks under formulaic's names and codings, for ``engine="formulaic"``."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor, Term

from manyiv_sm import _limits
from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.formula import build, syntax
from manyiv_sm.formula.absorb import Absorbed, check_slopes
from manyiv_sm.formula.arithmetic import kind_of
from manyiv_sm.formula.factors import (
    Evaluated,
    looks_whole,
    rounded_factors,
    settle_kinds,
    with_levels_of,
)
from manyiv_sm.formula.formulaic_factors import FormulaicFactor, parse, translated_errors
from manyiv_sm.formula.gaps import either, gaps_in
from manyiv_sm.formula.predictor import PatsyPredictor, restored_scope, without_tables
from manyiv_sm.formula.roles import check_intercept, check_roles
from manyiv_sm.formula.sample import Sample
from manyiv_sm.inputs.columns import Categories, column_of, read_categories, sorted_levels, widened
from manyiv_sm.inputs.dataset import Dataset, Dropped
from manyiv_sm.inputs.labels import warn_of_suspect_labels
from manyiv_sm.inputs.panels import missing_rows
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.rows import InMemory
from manyiv_sm.linalg.sparse_tools import densified


def _factors(
    terms: Sequence[Any], frame: pd.DataFrame, scope: Mapping[str, Any]
) -> dict[str, FormulaicFactor]:
    """Each factor of the terms that is not a literal number, by its code."""
    found = {f.expr: f for term in terms for f in term.factors if f.eval_method.value != "literal"}
    available = set(frame.columns)
    return {code: FormulaicFactor(factor, available, scope) for code, factor in found.items()}


def _evaluated(
    factors: Mapping[str, FormulaicFactor],
    frame: pd.DataFrame,
    states: dict[str, Any],
    fitting: bool,
) -> tuple[dict[str, Any], dict[str, Array]]:
    """The value of each factor, and the rows in which it rests on a gap."""
    used = dict.fromkeys(name for factor in factors.values() for name in factor.columns)
    rows = pd.DataFrame(
        {name: _readable(column_of(frame, name)) for name in used}, pd.RangeIndex(len(frame))
    )
    values, gaps = {}, {}
    for code, factor in factors.items():
        values[code], unknown = factor.evaluate(rows, states, fitting)
        if (mask := either([unknown, gaps_in(_unwrapped(values[code]), len(rows))])) is not None:
            gaps[code] = mask
    return values, gaps


def _readable(column: pd.Series) -> pd.Series:
    is_text = pd.api.types.is_string_dtype(column.dtype) and column.dtype != "category"
    column = widened(column).reset_index(drop=True)
    if column.dtype == "boolean":
        return column.astype(float)
    return (
        column.astype(object)
        if is_text and column.dtype.kind in "OU" and column.dtype != "category"
        else column
    )


def _unwrapped(value: Any) -> Any:
    value = getattr(value, "__wrapped__", value)
    return pd.DataFrame(value) if isinstance(value, dict) else value


def _categories(value: Any) -> Categories | None:
    """The levels of a factor, if formulaic will take it for categorical."""
    declared = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    column = _unwrapped(value)
    if np.ndim(column) == 1 and (declared is Factor.Kind.CATEGORICAL or kind_of(column) in "OU"):
        return read_categories(column)
    return None


def _spec(terms: Sequence[Any], **state: Any) -> Any:
    """A design whose factors are all looked up, under their code."""
    looked_up = [
        Term(
            [
                f if f.eval_method.value == "literal" else Factor(f.expr, eval_method="lookup")
                for f in t.factors
            ]
        )
        for t in terms
    ]
    return ModelSpec(formula=SimpleFormula(looked_up, _ordering="none"), output="sparse", **state)


def _materialized(spec: Any, values: Mapping[str, Any], found: Evaluated) -> Any:
    """A design on the complete rows."""
    rows = np.arange(len(found.frame))
    dropped = set() if found.kept is None else set(np.delete(rows, found.kept).tolist())
    with translated_errors():
        return spec.get_model_matrix(pd.DataFrame(index=rows), context=values, drop_rows=dropped)


def _part(design: Any, terms: Sequence[Any]) -> tuple[Matrix, list[str], list[str]]:
    """The columns of some terms of a design, with their names and their terms' names."""
    spec = design.model_spec
    pairs = [(j, str(term)) for term in terms for j in spec.term_indices[term]]
    names = [spec.column_names[j] for j, _ in pairs]
    matrix = Matrix.of(design.__wrapped__).select(np.array([j for j, _ in pairs], dtype=np.intp))
    for name in missing_rows(matrix, names):
        raise IVError(f"'{name}' evaluates to NaN.")
    return matrix, names, ["Intercept" if term == "1" else term for _, term in pairs]


@dataclass(frozen=True, eq=False)
class FormulaicPredictor:
    """What formulaic needs to code new rows alike, as plain data.

    `terms` lists the code and the evaluation method of each factor; the first `n_implied`
    terms give no regressor.
    """

    terms: list[list[tuple[str, str]]]
    n_implied: int
    transform_state: dict[str, Any]
    levels: dict[str, list[Any]]
    outside: dict[str, Any]
    absorbed: PatsyPredictor
    lost: dict[str, list[Any]] = field(default_factory=dict)

    def regressors(self, frame: pd.DataFrame) -> tuple[Matrix, Array | None]:
        terms = [Term([Factor(code, eval_method=how) for code, how in t]) for t in self.terms]
        factors = _factors(terms, frame, restored_scope(self.outside))
        values, gaps = _evaluated(factors, frame, copy.deepcopy(self.transform_state), False)
        for code, levels in self.lost.items():
            column = read_categories(_unwrapped(values[code])).without(levels)
            gaps[f"{code} "] = column.codes < 0
        found = self.absorbed.evaluate(frame, {c: mask for c, mask in gaps.items() if mask.any()})
        encoders = {c: (Factor.Kind.CATEGORICAL, {"categories": v}) for c, v in self.levels.items()}
        design = _materialized(_spec(terms, encoder_state=encoders), values, found)
        matrix = _part(design, terms[self.n_implied :])[0]
        return self.absorbed.matrix(found).beside(matrix), found.kept

    def without_tables(self, n_rows: int) -> FormulaicPredictor:
        outside, absorbed = (
            without_tables(self.outside, n_rows),
            self.absorbed.without_tables(n_rows),
        )
        return replace(self, outside=outside, absorbed=absorbed)


def _terms(parts: syntax.Parts, absorbing: bool) -> tuple[list[Any], ...]:
    """The outcome, regressors, instruments, controls, implied intercept and repeated terms."""
    (one,) = parse("1", True)
    controls = parse(parts.controls, True)
    check_intercept(parts, one in controls)
    outcome, endogenous, instruments = (
        parse(text, False) for text in (parts.outcome, parts.endogenous, parts.instruments)
    )
    implied = [one] if absorbing else []
    controls = [term for term in controls if term not in implied]
    repeated = [term for term in instruments if term in implied + controls]
    instruments = [term for term in instruments if term not in repeated]
    return outcome, [t for t in endogenous if t != one], instruments, controls, implied, repeated


def _surveyed(
    values: Mapping[str, Any], found: Evaluated
) -> tuple[dict[str, int], dict[str, list[Any]]]:
    """For each categorical factor, its number of levels, and those that lost all their rows."""
    sizes, lost = {}, {}
    for code, value in values.items():
        if (column := _categories(value)) is not None:
            occurring = np.unique(column.codes if found.kept is None else column.codes[found.kept])
            warn_of_suspect_labels(code, [column.levels[j] for j in occurring])
            build.check_levels(code, len(occurring), found.n_rows)
            sizes[code] = len(occurring)
            lost[code] = [column.levels[j] for j in np.setdiff1d(column.codes, [-1, *occurring])]
    return sizes, lost


def read_formulaic(
    formula: str, sample: Sample, effects: Absorbed, missing: str, scope: Mapping[str, Any]
) -> Dataset:
    """The data set of one sample in memory."""
    parts, frame = syntax.split_formula(formula), sample.data
    expressions = build.compile_terms(effects.terms, sample, scope)
    outcome, endogenous, instruments, controls, implied, repeated = _terms(
        parts, bool(effects.terms)
    )
    factors = _factors(outcome + endogenous + instruments + controls, frame, scope)

    def reads(term: Any) -> set[str]:
        return {name for f in term.factors if f.expr in factors for name in factors[f.expr].columns}

    variables = [
        {str(term): reads(term) or {str(term)} for term in role if str(term) != "1"}
        for role in (outcome, endogenous, instruments, controls)
    ]
    variables[-1] |= build.variables_of(effects.terms, expressions)
    check_roles(*variables)

    # Our own machinery codes the absorbed effects, and keeps the account of the rows.
    states: dict[str, Any] = {}
    values, gaps = _evaluated(factors, frame, states, fitting=True)
    screened = sample.screen(list(expressions.values()), missing=missing, gaps=gaps)
    found = screened.rows.whole("")
    sizes, lost = _surveyed(values, found)
    limit = _limits.COLUMNS_BESIDE_EFFECTS if effects.terms else _limits.COLUMNS
    for term in instruments + controls:
        limit.check(math.prod(sizes.get(f.expr, 1) for f in term.factors), f"'{term}'")
    kinds, unused = settle_kinds(screened.surveys)
    check_slopes(effects, kinds, screened.nobs)
    subterms = build.code_absorbed(effects, kinds, screened)
    absorbed = PatsyPredictor.of(
        subterms, with_levels_of(kinds, expressions, screened.left_out), expressions
    )
    specs = [_spec(outcome)] + [_spec(implied + controls + t) for t in (endogenous, instruments)]
    designs = [_materialized(spec, values, found) for spec in specs]

    y, y_names, _ = _part(designs[0], outcome)
    Y2, Y2_names, Y2_terms = _part(designs[1], endogenous)
    Z1, Z1_names, Z1_terms = _part(designs[2], controls)
    Z2, Z2_names, Z2_terms = _part(designs[2], instruments)
    if len(y_names) != 1:
        raise IVError(f"The outcome '{parts.outcome}' must be one numeric column.")
    Y = densified(y.beside(Y2).explicit())
    chunk = build.chunk_of(Y, absorbed.matrix(found).beside(Z1).beside(Z2), found)

    regressors, encoders = implied + controls + endogenous, designs[1].model_spec.encoder_state
    levels = {
        c: list(state["categories"]) for c, (_, state) in encoders.items() if "categories" in state
    }
    for code in levels if screened.left_out is not None else ():
        with suppress(IVError):
            others = _evaluated({code: factors[code]}, screened.left_out, states, False)[0][code]
            lost[code] = lost.get(code, []) + read_categories(_unwrapped(others)).levels
            lost[code] = sorted_levels(set(lost[code]).difference(levels[code]))
    predictor = FormulaicPredictor(
        [[(f.expr, f.eval_method.value) for f in term.factors] for term in regressors],
        len(implied),
        states,
        levels,
        {
            k: v
            for t in regressors
            for f in t.factors
            if f.expr in factors
            for k, v in factors[f.expr].outside.items()
        },
        absorbed,
        {code: lost[code] for code in levels if lost.get(code)},
    )
    rounded = rounded_factors(
        {c: f.columns for c, f in factors.items() if not f.is_name and c not in sizes}, frame
    )
    derived = {
        str(t) for t in controls + instruments if rounded.intersection(f.expr for f in t.factors)
    }
    kept = slice(None) if found.kept is None else found.kept
    numeric = (code for code in Z2_names if code in factors and factors[code].is_name)
    whole = {code for code in numeric if looks_whole(np.asarray(values[code])[kept, None])}
    unused |= dict.fromkeys(map(str, repeated), "instrument that the controls already span")
    return Dataset(
        Blocks(
            InMemory(chunk),
            y_names + Y2_names,
            Z1_names,
            Z2_names,
            tuple(subterm.width for subterm in subterms),
            tuple(j for j, term in enumerate(Z1_terms + Z2_terms) if term in derived),
        ),
        screened.source,
        Dropped(unused) | screened.dropped,
        endogenous=Y2_names,
        terms=Z1_terms + Y2_terms,
        constant=0 if Z1_terms[:1] == ["Intercept"] else None,
        weighted=sample.weighted,
        repeated=sample.repeated,
        instrument_terms=tuple(Z2_terms),
        formula=formula,
        absorbed=tuple(subterm.term for subterm in subterms),
        predictor=predictor,
        whole_instruments=tuple(j for j, name in enumerate(Z2_names) if name in whole),
    )
