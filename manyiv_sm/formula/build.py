"""From a formula and its data to blocks, under patsy's names and codings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm import _limits
from manyiv_sm._errors import IVError, warn
from manyiv_sm._typing import Array
from manyiv_sm.formula.absorb import NOTHING, Absorbed, check_slopes, shown_name
from manyiv_sm.formula.coding import (
    Kind,
    Subterm,
    code_in_full,
    code_terms,
    fill,
    level_name,
    occupied_columns,
    term_name,
)
from manyiv_sm.formula.expression import Expression
from manyiv_sm.formula.factors import (
    Evaluated,
    fit_transforms,
    occurring_levels,
    rounded_factors,
    settle_kinds,
    with_levels_of,
)
from manyiv_sm.formula.predictor import PatsyPredictor
from manyiv_sm.formula.quoting import is_bare
from manyiv_sm.formula.roles import check_intercept, check_roles
from manyiv_sm.formula.sample import Sample, Screened
from manyiv_sm.formula.syntax import Parts, Term, parse_outcome, parse_terms, split_formula
from manyiv_sm.inputs.columns import as_numbers, column_of
from manyiv_sm.inputs.dataset import Dataset, Dropped
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.rows import Chunk
from manyiv_sm.linalg.sparse_tools import densified


@dataclass(frozen=True)
class Terms:
    """The terms of each role."""

    outcome: list[Term]
    endogenous: list[Term]
    instruments: list[Term]
    controls: list[Term]
    absorbed: Absorbed = NOTHING

    @classmethod
    def parse(cls, parts: Parts, absorbed: Absorbed = NOTHING) -> Terms:
        controls = parse_terms(parts.controls, intercept=True)
        check_intercept(parts, () in controls)
        endogenous = parse_terms(parts.endogenous, intercept=False)
        instruments = parse_terms(parts.instruments, intercept=False)
        return cls(parse_outcome(parts.outcome), endogenous, instruments, controls, absorbed)

    @property
    def exogenous(self) -> list[Term]:
        return [*self.absorbed.terms, *self.controls, *self.instruments]


def compile_terms(
    terms: Sequence[Term], sample: Sample, scope: Mapping[str, Any]
) -> dict[str, Expression]:
    """An expression for each factor of the terms."""
    available = set(sample.data.columns)
    codes = dict.fromkeys(code for term in terms for code in term)
    return {code: Expression(code, available, scope) for code in codes}


def variables_of(
    terms: Sequence[Term], expressions: Mapping[str, Expression]
) -> dict[str, set[str]]:
    """The columns that each term reads. A factor that reads none stands for itself."""
    return {
        term_name(term): {name for code in term for name in expressions[code].columns or [code]}
        for term in terms
        if term
    }


def check_levels(code: str, n_levels: int, nobs: int) -> None:
    """Refuse a category with a level for each row."""
    if n_levels >= nobs > 2:
        raise IVError(
            f"'{code}' has {n_levels:,} levels in {nobs:,} rows. The limit is fewer columns than "
            "rows; an identifier of rows cannot be a category."
        )


def compressed(
    subterms: Sequence[Subterm], kinds: Mapping[str, Kind], samples: Sequence[Screened]
) -> list[Subterm]:
    """The subterms, with each interaction of categories cut down to the cells that have rows."""
    crossed = [subterm for subterm in subterms if len(subterm.contrasts) > 1]
    if not crossed:
        return list(subterms)
    for subterm in crossed:
        _limits.CELLS.check(subterm.width, f"'{subterm.term}'")
    parts = [p for each in samples for p in each.rows.collect(partial(_occupied, crossed, kinds))]
    found = dict(zip(crossed, zip(*parts, strict=True), strict=True))
    return [
        replace(each, occupied=np.unique(np.concatenate(found[each]))) if each in found else each
        for each in subterms
    ]


def _occupied(
    subterms: Sequence[Subterm], kinds: Mapping[str, Kind], found: Evaluated
) -> list[Array]:
    values = found.values(kinds)
    return [occupied_columns(subterm, values, found.n_rows) for subterm in subterms]


def code_absorbed(effects: Absorbed, kinds: Mapping[str, Kind], sample: Screened) -> list[Subterm]:
    """All indicators of each fixed effect, the largest effect first."""
    subterms = [code_in_full(term, kinds) for term in effects.terms]
    if any(
        subterm.width > min(sample.n_rows, _limits.ABSORBED_LEVELS.most) for subterm in subterms
    ):
        subterms = compressed(subterms, kinds, [sample])
    for subterm in subterms:
        _limits.ABSORBED_LEVELS.check(subterm.width, f"'{subterm.term}'")
    subterms = [replace(each, term=shown_name(each.term)) for each in subterms]
    return sorted(subterms, key=lambda subterm: -subterm.width)


@dataclass(frozen=True)
class Coded:
    """The subterms of each role."""

    outcome: str
    endogenous: list[Subterm]
    instruments: list[Subterm]
    controls: list[Subterm]
    absorbed: list[Subterm]
    kinds: dict[str, Kind]
    dropped: dict[str, str]

    @classmethod
    def of(cls, terms: Terms, samples: Sequence[Screened]) -> Coded:
        kinds, dropped = settle_kinds([survey for sample in samples for survey in sample.surveys])
        (outcome,) = terms.outcome[0]
        if kinds[outcome].width != 1:
            raise IVError(f"The outcome '{outcome}' must have one column.")
        nobs = sum(sample.nobs for sample in samples)
        check_slopes(terms.absorbed, kinds, nobs)
        for code, kind in kinds.items():
            if code != outcome and kind.levels is not None:
                check_levels(code, len(kind.levels), nobs)
        # Absorbed effects hold the intercept.
        implied: list[Term] = [()] if terms.absorbed.terms else []
        controls = code_terms(terms.controls, kinds, after=implied)
        after = implied + terms.controls
        instruments = code_terms(terms.instruments, kinds, after)
        endogenous = code_terms([term for term in terms.endogenous if term], kinds, after)

        roles = (
            ([term for term in terms.controls if term], controls, "constant"),
            (terms.instruments, instruments, "instrument that the controls already span"),
            (terms.endogenous, endogenous, "the intercept is exogenous"),
        )
        for wanted, subterms, reason in roles:
            made = {subterm.term for subterm in subterms}
            for term in (term for term in wanted if term_name(term) not in made):
                if term and subterms is endogenous:
                    raise IVError(f"'{term_name(term)}' does not vary, so it has no coefficient.")
                dropped[term_name(term) if term else "1 in the bracket"] = reason
        if _too_wide(controls, instruments, len(samples)):
            both = compressed(controls + instruments, kinds, samples)
            controls, instruments = both[: len(controls)], both[len(controls) :]
        limit = _limits.COLUMNS_BESIDE_EFFECTS if terms.absorbed.terms else _limits.COLUMNS
        limit.check(sum(s.width for s in controls + instruments), "The formula")
        n_rows = sum(sample.n_rows for sample in samples)
        _limits.DENSE_ENTRIES.check(n_rows * sum(s.width for s in endogenous), "The bracket")
        absorbed = code_absorbed(terms.absorbed, kinds, samples[0])
        return cls(outcome, endogenous, instruments, controls, absorbed, kinds, dropped)

    def blocks(self, sample: Screened, outcome: bool = True, endogenous: bool = True) -> Blocks:
        """The blocks of a sample, which may lack the outcome or the endogenous regressors."""
        return Blocks(
            sample.rows.apply(partial(self._chunk, outcome, endogenous)),
            [self.outcome] * outcome + _names(self.endogenous) * endogenous,
            _names(self.controls),
            _names(self.instruments),
            tuple(subterm.width for subterm in self.absorbed),
        )

    def _chunk(self, outcome: bool, endogenous: bool, found: Evaluated) -> Chunk:
        values, n_rows, Y = found.values(self.kinds), found.n_rows, []
        if outcome:
            y = as_numbers(found.columns[self.outcome], self.outcome) if n_rows else np.empty(0)
            Y.append(y.reshape(n_rows, 1).astype(float))
        if endogenous:
            Y.append(densified(fill(self.endogenous, values, n_rows).explicit()))
        Z = fill(self.absorbed + self.controls + self.instruments, values, n_rows)
        return chunk_of(np.hstack(Y), Z, found)

    def dataset(
        self,
        formula: str,
        sample: Screened,
        expressions: Mapping[str, Expression],
        **roles: bool,
    ) -> Dataset:
        regressors = self.controls + self.endogenous
        kinds = with_levels_of(self.kinds, expressions, sample.left_out)
        reads = {code: e.columns for code, e in expressions.items() if not e.is_column}
        rounded = rounded_factors(reads, sample.source.frame)
        exogenous = _owners(self.controls + self.instruments) if rounded else []
        marked = tuple(
            j
            for j, each in enumerate(exogenous)
            if rounded.intersection(each.factors) - set(each.contrasts)
        )
        whole = {
            code
            for code, expression in expressions.items()
            if len(expression.columns) == 1
            and is_bare(code)
            and all(survey[code].whole for survey in sample.surveys if code in survey)
        }
        return Dataset(
            replace(self.blocks(sample, **roles), rounded=marked),
            sample.source,
            Dropped(self.dropped) | sample.dropped,
            endogenous=_names(self.endogenous),
            terms=[subterm.term for subterm in _owners(regressors)],
            constant=0 if self.controls and not self.controls[0].factors else None,
            instrument_terms=tuple(subterm.term for subterm in _owners(self.instruments)),
            formula=formula,
            absorbed=tuple(subterm.term for subterm in self.absorbed),
            predictor=PatsyPredictor.of(self.absorbed + regressors, kinds, expressions),
            whole_instruments=tuple(
                j for j, name in enumerate(_names(self.instruments)) if name in whole
            ),
        )


def _too_wide(controls: Sequence[Subterm], instruments: Sequence[Subterm], n_samples: int) -> bool:
    """Whether a limit would refuse the columns, with their empty cells."""
    n_controls = sum(subterm.width for subterm in controls)
    width = n_controls + sum(subterm.width for subterm in instruments)
    dense = n_controls if n_samples == 1 else n_samples * width
    return width > _limits.COLUMNS.most or dense > _limits.DENSE_ORDER.most


def _owners(subterms: Sequence[Subterm]) -> list[Subterm]:
    """The subterm of each column."""
    return [subterm for subterm in subterms for _ in range(subterm.width)]


def _names(subterms: Sequence[Subterm]) -> list[str]:
    return [name for subterm in subterms for name in subterm.names]


def chunk_of(Y: Array, Z: Matrix, found: Evaluated) -> Chunk:
    """A chunk, weighted, that can look up other columns of its rows."""
    return found.weights.chunk(Y, Z, partial(_labels, found.frame, found.kept))


def _labels(frame: pd.DataFrame, kept: Array | None, name: str) -> pd.Series:
    column = column_of(frame, name)
    return column if kept is None else column.iloc[kept]


def _check(terms: Terms, expressions: Mapping[str, Expression]) -> None:
    roles = (
        terms.outcome,
        terms.endogenous,
        terms.instruments,
        [*terms.controls, *terms.absorbed.terms],
    )
    check_roles(*(variables_of(role, expressions) for role in roles))


def read_terms(
    formula: str, terms: Terms, sample: Sample, missing: str, scope: Mapping[str, Any]
) -> Dataset:
    """The data set of one sample."""
    expressions = compile_terms(terms.outcome + terms.endogenous + terms.exogenous, sample, scope)
    _check(terms, expressions)
    factors = list(expressions.values())
    fit_transforms([(sample.frames(factors), sample.n_frames, factors)])
    screened = sample.screen(factors, missing=missing)
    coded = Coded.of(terms, [screened])
    dataset = coded.dataset(formula, screened, expressions)
    return replace(dataset, weighted=sample.weighted, repeated=sample.repeated)


def read_two_samples(
    formula: str, first: Sample, second: Sample, missing: str, scope: Mapping[str, Any]
) -> tuple[Dataset, Dataset]:
    """The outcome's data set and the regressors', with the exogenous columns coded alike."""
    terms = Terms.parse(split_formula(formula))
    expressions: dict[str, Expression] = {}
    reads = []
    for label, sample, own in (
        ("outcome", first, terms.outcome),
        ("exposure", second, terms.endogenous),
    ):
        try:
            compiled = compile_terms(own + terms.exogenous, sample, scope)
        except IVError as error:
            raise IVError(f"In {label}_data: {error}") from error
        for code, expression in compiled.items():
            if expressions.setdefault(code, expression).columns != expression.columns:
                raise IVError(f"'{code}' must be made from the same columns in both samples.")
        reads.append([expressions[code] for code in compiled])
    _check(terms, expressions)
    pairs = list(zip((first, second), reads, strict=True))
    fit_transforms([(sample.frames(own), sample.n_frames, own) for sample, own in pairs])
    shared = [e for e in reads[0] if e in set(reads[1])]
    screened = [sample.screen(own, row_by_row=shared, missing=missing) for sample, own in pairs]
    coded = Coded.of(terms, screened)
    for label, one in zip(("outcome", "exposure"), screened, strict=True):
        for code in (e.code for e in shared):
            present = occurring_levels([survey[code] for survey in one.surveys if code in survey])
            for level in (v for v in coded.kinds[code].levels or () if v not in present):
                coded.dropped[f"{code}[{level_name(level)}]"] = f"level absent from {label}_data"
    variables = {column for expression in expressions.values() for column in expression.columns}
    if count := screened[0].source.shared_rows(screened[1].source, variables):
        warn(
            f"The two samples share {count:,} rows, with the same labels and values, but these "
            "methods assume independent samples. For one sample use miv.liml."
        )
    return (
        replace(
            coded.dataset(formula, screened[0], expressions, endogenous=False),
            weighted=first.weighted,
        ),
        replace(
            coded.dataset(formula, screened[1], expressions, outcome=False),
            weighted=second.weighted,
        ),
    )
