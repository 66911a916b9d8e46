"""Blocks under formulaic's names and codings, for ``engine="formulaic"``."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from manyiv_sm import _limits
from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.formula import build, syntax
from manyiv_sm.formula.factors import settle_kinds
from manyiv_sm.formula.predictor import PatsyPredictor, restored_scope
from manyiv_sm.formula.roles import check_intercept, check_roles
from manyiv_sm.formula.sample import Sample
from manyiv_sm.inputs import columns
from manyiv_sm.inputs.dataset import Dataset, Dropped
from manyiv_sm.inputs.panels import missing_rows
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.matrix import Matrix, densified
from manyiv_sm.linalg.rows import InMemory

_WORDS = re.compile(r"""`([^`]*)`|Q\(["'](.*?)["']\)|(?<![\w."'])(\w+)\b(?!\s*[(=][^=])""")


def _skipping_gaps(transform: Any) -> Any:
    """Fit a transform on the complete values, so that one NaN does not spoil every row."""

    def skipping(data: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        if not _state:
            transform(np.asarray(data)[pd.notna(data)], *arguments, _state=_state, **options)
        return transform(data, *arguments, _state=_state, **options)

    return stateful_transform(skipping)


_TRANSFORMS = {
    name: _skipping_gaps(TRANSFORMS[name]) for name in ("center", "scale", "standardize")
}


@contextmanager
def _blamed() -> Iterator[None]:
    """Turn formulaic's errors, and its warning of an unseen level, into ours."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except IVError:
        raise
    except DataMismatchWarning as warning:
        raise IVError(f"A level is not among the model's: {warning}") from None
    except Exception as error:
        raise IVError(f"formulaic cannot build the formula: {error}") from error


def _parse(text: str, intercept: bool) -> list[Any]:
    # Size it up first, in the spelling that patsy's parser reads.
    sketch = re.sub(r"`[^`]*`|\{[^{}]*\}", "v", text).replace("^", "**").replace("%in%", ":")
    try:
        syntax.checked_tree(sketch)
    except IVError as error:
        if error.__cause__ is None:
            raise
    with _blamed():
        parsed = Formula(text if intercept else f"0 + {text}")
    if not isinstance(parsed, SimpleFormula):
        raise IVError(f"'{text}' must be a sum of terms, with no '~' or '|' of its own.")
    return list(parsed)


def _reads(term: Any) -> list[str]:
    """The names in a term."""
    names = []
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            names += ["".join(groups) for groups in _WORDS.findall(factor.expr + " ")]
    return names


def _prepared(frame: pd.DataFrame, terms: Sequence[Any], scope: Mapping[str, Any]) -> pd.DataFrame:
    """The columns in use, in types that formulaic reads rightly."""
    bare = {f.expr for term in terms for f in term.factors if f.eval_method.value == "lookup"}
    for name in bare.difference(frame.columns, scope):
        raise columns.unknown_column(name, frame.columns)
    prepared = {}
    for name in dict.fromkeys(name for term in terms for name in _reads(term)):
        if name not in frame.columns:
            continue
        if any(re.search(rf"(?<![\w.]){re.escape(name)}\(", str(term)) for term in terms):
            raise IVError(
                f"In formulaic the column '{name}' hides the function {name}(). "
                "Rename the column, or pass engine='patsy'."
            )
        column = columns.widened(columns.column_of(frame, name)).reset_index(drop=True)
        found = columns.read_column(column, name) if name in bare else None
        if isinstance(found, columns.Categories) and not found.declared:
            columns.refuse_numbers_as_text(name, found.levels)
        if column.dtype == "boolean":
            column = column.astype(float)
        elif pd.api.types.is_string_dtype(column.dtype) and column.dtype != "category":
            column = column.astype(object)
        prepared[name] = column
    return pd.DataFrame(prepared, index=pd.RangeIndex(len(frame)))


def _outside(terms: Sequence[Any], frame: pd.DataFrame, scope: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's objects that the terms use. patsy's C and its kin would break formulaic."""
    words = {word for term in terms for word in re.findall(r"\w+", str(term))}
    return {
        name: scope[name]
        for name in words.difference(frame.columns)
        if name in scope
        and not str(getattr(scope[name], "__module__", "")).startswith("patsy")
        and (name not in TRANSFORMS or callable(scope[name]))
    }


def _spec(terms: Sequence[Any], **state: Any) -> Any:
    return ModelSpec(formula=SimpleFormula(list(terms), _ordering="none"), output="sparse", **state)


def _materialized(
    specs: Sequence[Any], data: pd.DataFrame, outside: Mapping[str, Any], dropped: set[int]
) -> list[Any]:
    """Each design on the rows that all of them have. `dropped` gains the others."""
    with _blamed():
        while True:
            designs = [
                spec.get_model_matrix(data, context=_TRANSFORMS | dict(outside), drop_rows=dropped)
                for spec in specs
            ]
            if len({design.shape[0] for design in designs}) == 1:
                return designs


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

    def regressors(self, frame: pd.DataFrame) -> tuple[Matrix, Array | None]:
        terms = [Term([Factor(code, eval_method=how) for code, how in t]) for t in self.terms]
        encoders = {c: (Factor.Kind.CATEGORICAL, {"categories": v}) for c, v in self.levels.items()}
        spec = _spec(terms, transform_state=dict(self.transform_state), encoder_state=encoders)
        scope = restored_scope(self.outside)
        dropped = _left_out(self.absorbed.evaluate(frame).kept, len(frame))
        (design,) = _materialized([spec], _prepared(frame, terms, scope), scope, dropped)
        found = self.absorbed.evaluate(frame, {"": _mask(dropped, len(frame))})
        matrix = _part(design, terms[self.n_implied :])[0]
        return self.absorbed.matrix(found).beside(matrix), found.kept


def _left_out(kept: Array | None, n_rows: int) -> set[int]:
    return set() if kept is None else set(np.delete(np.arange(n_rows), kept).tolist())


def _mask(rows: set[int], n_rows: int) -> Array:
    return np.isin(np.arange(n_rows), list(rows))


def read_formulaic(
    formula: str, sample: Sample, absorb: Any, missing: str, scope: Mapping[str, Any]
) -> Dataset:
    """The data set of one sample in memory."""
    parts, frame = syntax.split_formula(formula), sample.data
    effects = build.absorbed_terms(absorb)
    expressions = build.compile_terms(effects, sample, scope)
    (one,) = _parse("1", True)
    controls = _parse(parts.controls, True)
    check_intercept(parts, one in controls)
    outcome, endogenous, instruments = (
        _parse(text, False) for text in (parts.outcome, parts.endogenous, parts.instruments)
    )
    endogenous = [term for term in endogenous if term != one]
    implied = [one] if effects else []
    controls = [term for term in controls if term not in implied]
    repeated = [term for term in instruments if term in implied + controls]
    instruments = [term for term in instruments if term not in repeated]
    everything = outcome + endogenous + instruments + controls
    data = _prepared(frame, everything, scope)
    outside = _outside(everything, frame, scope)

    reads = [
        {str(t): set(_reads(t)).intersection(data.columns) or {str(t)} for t in role if t != one}
        for role in (outcome, endogenous, instruments, controls)
    ]
    reads[-1] |= build.variables_of(effects, expressions)
    check_roles(*reads)
    for term in instruments + controls:
        _check_size(term, data)

    # Our own machinery codes the absorbed effects, and keeps the account of the rows.
    screened = sample.screen(list(expressions.values()), missing=missing)
    left_out = _left_out(screened.rows.whole("").kept, len(frame))
    dropped = set(left_out)
    specs = [_spec(outcome)] + [_spec(implied + controls + t) for t in (endogenous, instruments)]
    designs = _materialized(specs, data, outside, dropped)
    incomplete = _mask(dropped - left_out, len(frame))
    gaps = {
        name: mask for name in data if (mask := incomplete & data[name].isna().to_numpy()).any()
    }
    if (incomplete & ~np.any([np.zeros(len(frame), bool), *gaps.values()], axis=0)).any():
        gaps["a transform"] = incomplete
    screened = sample.screen(list(expressions.values()), missing=missing, gaps=gaps)
    kinds, unused = settle_kinds(screened.surveys)
    absorbed = PatsyPredictor.of(build.code_absorbed(effects, kinds), kinds, expressions)

    y, y_names, _ = _part(designs[0], outcome)
    Y2, Y2_names, Y2_terms = _part(designs[1], endogenous)
    Z1, Z1_names, Z1_terms = _part(designs[2], controls)
    Z2, Z2_names, _ = _part(designs[2], instruments)
    if len(y_names) != 1:
        raise IVError(f"The outcome '{parts.outcome}' must be one numeric column.")
    found = screened.rows.whole("")
    Y = densified(y.beside(Y2).explicit())
    chunk = build.chunk_of(Y, absorbed.matrix(found).beside(Z1).beside(Z2), found)
    levels = tuple(subterm.width for subterm in absorbed.subterms)

    spec = designs[1].model_spec
    predictor = FormulaicPredictor(
        [
            [(f.expr, f.eval_method.value) for f in t.factors]
            for t in implied + controls + endogenous
        ],
        len(implied),
        dict(spec.transform_state),
        {c: list(s["categories"]) for c, (_, s) in spec.encoder_state.items() if "categories" in s},
        outside,
        absorbed,
    )
    unused |= dict.fromkeys(map(str, repeated), "instrument that the controls already span")
    return Dataset(
        Blocks(InMemory(chunk), y_names + Y2_names, Z1_names, Z2_names, levels),
        screened.source,
        Dropped(unused) | screened.dropped,
        endogenous=Y2_names,
        terms=Z1_terms + Y2_terms,
        constant=0 if one in controls else None,
        weighted=sample.weights is not None,
        formula=formula,
        absorbed=tuple(subterm.term for subterm in absorbed.subterms),
        predictor=predictor,
    )


def _check_size(term: Any, data: pd.DataFrame) -> None:
    """Refuse a term whose plain categorical factors alone make too many columns."""
    size = 1
    for factor in term.factors:
        wrapped = re.match(r"C\((\w+)[,)]", factor.expr)
        with suppress(KeyError):
            column = data[wrapped[1] if wrapped else factor.expr]
            if wrapped or not pd.api.types.is_numeric_dtype(column):
                build.check_levels(factor.expr, column.nunique(), len(data))
                size *= column.nunique()
    _limits.COLUMNS.check(size, f"'{term}'")
