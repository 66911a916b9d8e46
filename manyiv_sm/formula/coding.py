"""From terms and the levels of their factors to patsy's columns, filled sparse."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import patsy
from scipy import sparse

from manyiv_sm import _limits
from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array, Sparse
from manyiv_sm.formula import internals
from manyiv_sm.formula.syntax import Term
from manyiv_sm.inputs.panels import dense_matrix
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.sparse_tools import diagonal, has_one_each, indicators, one_each


@dataclass(frozen=True, eq=False)
class Kind:
    """What a factor turned out to be: `width` numeric columns, or categories with `levels`.

    `lost` has the levels that the frame had, but none of the fitted rows.
    """

    width: int = 1
    levels: list[Any] | None = None
    contrast: Any = None
    lost: list[Any] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Subterm:
    """Adjacent columns that are products of factors, the first factor varying fastest.

    `contrasts` has the coding of each categorical factor's levels, and `suffixes` the ends
    of the column names for each factor. If `occupied` is given, only those of the products have
    a column, and one last column, empty in the fit, stands for all the others.
    """

    term: str
    factors: Term
    contrasts: dict[str, Sparse]
    suffixes: list[list[str]]
    occupied: Array | None = None

    @property
    def width(self) -> int:
        return (
            math.prod(map(len, self.suffixes)) if self.occupied is None else len(self.occupied) + 1
        )

    @property
    def names(self) -> list[str]:
        pieces = [
            [f + s for s in ends] for f, ends in zip(self.factors, self.suffixes, strict=True)
        ]
        if self.occupied is None:
            combinations = itertools.product(*reversed(pieces))
            return [":".join(reversed(combination)) or "Intercept" for combination in combinations]
        places = zip(
            *np.unravel_index(self.occupied, list(map(len, pieces)), order="F"), strict=True
        )
        names = [":".join(piece[j] for piece, j in zip(pieces, at, strict=True)) for at in places]
        return [*names, f"{':'.join(self.factors)}[cells with no rows]"]


def term_name(term: Term) -> str:
    """Patsy's name of a term."""
    return ":".join(term) or "Intercept"


def level_name(level: Any) -> str:
    """Patsy's name of a level."""
    return level if isinstance(level, str) else repr(level)


def code_terms(
    terms: Sequence[Term], kinds: Mapping[str, Kind], after: Sequence[Term] = ()
) -> list[Subterm]:
    """Order and code terms by patsy's rules, leaving out what the terms `after` span.

    patsy codes lower orders first, whatever their place, so that in one joint design an
    instrument could take columns from a control. Here the controls always come first.
    """
    numeric = {code for code, kind in kinds.items() if kind.levels is None}
    used: dict[frozenset[str], set[Any]] = {}
    coded = []
    for wanted, group in ((False, after), (True, terms)):
        buckets: dict[frozenset[str], list[Term]] = {frozenset(): []}
        for term in group:
            buckets.setdefault(frozenset(numeric.intersection(term)), []).append(term)
        for key, bucket in buckets.items():
            for term in sorted(bucket, key=len):
                _limits.INTERACTION.check(len(term) - len(key), f"'{term_name(term)}'")
                codings = internals.subterms(term, key, used.setdefault(key, set()))
                coded += [_subterm(term, full, kinds) for full in codings if wanted]
    return [subterm for subterm in coded if subterm.width]


def code_in_full(term: Term, kinds: Mapping[str, Kind]) -> Subterm:
    """One indicator for each combination of levels, whatever their contrast. None has a name."""
    sizes = {code: len(kinds[code].levels or ()) for code in term}
    contrasts = {code: diagonal(np.ones(size)) for code, size in sizes.items()}
    return Subterm(term_name(term), term, contrasts, [[""] * size for size in sizes.values()])


def _subterm(term: Term, full: Mapping[str, bool], kinds: Mapping[str, Kind]) -> Subterm:
    factors = tuple(code for code in term if code in full or kinds[code].levels is None)
    contrasts, suffixes = {}, []
    for code in factors:
        kind = kinds[code]
        if kind.levels is None:
            suffixes.append([""] if kind.width == 1 else [f"[{j}]" for j in range(kind.width)])
            continue
        try:
            contrasts[code], ends = _contrast(code, kind.levels, kind.contrast, full[code])
        except (patsy.PatsyError, AttributeError, TypeError) as error:
            raise IVError(f"The contrast of '{code}' cannot be used: {error}.") from error
        suffixes.append(ends)
    return Subterm(term_name(term), factors, contrasts, suffixes)


def _contrast(code: str, levels: list[Any], contrast: Any, full: bool) -> tuple[Sparse, list[str]]:
    """The coding of the levels. Treatment coding is never dense, however many they are."""
    size = len(levels)
    if contrast is None or contrast is patsy.Treatment or type(contrast) is patsy.Treatment:
        if full:
            return indicators(np.arange(size), size), [f"[{level_name(v)}]" for v in levels]
        reference = _reference(code, levels, getattr(contrast, "reference", None))
        columns = np.insert(np.arange(size - 1), reference, -1)
        others = levels[:reference] + levels[reference + 1 :]
        return indicators(columns, size - 1), [f"[T.{level_name(level)}]" for level in others]
    _limits.CONTRAST_LEVELS.check(size, f"'{code}'")
    coded = internals.code_contrast_matrix(full, levels, contrast)
    if len(coded.matrix) != size:
        raise IVError(f"The contrast of '{code}' has {len(coded.matrix)} rows for {size} levels.")
    return sparse.csr_array(coded.matrix), list(coded.column_suffixes)


def _reference(code: str, levels: list[Any], reference: Any) -> int:
    """The place of the reference level, which is given by value or else by position."""
    if reference is None or reference in levels:
        return 0 if reference is None else levels.index(reference)
    if isinstance(reference, int) and -len(levels) <= reference < len(levels):
        return reference % len(levels)
    raise IVError(f"The reference level {reference!r} of '{code}' is not in the data.")


def fill(subterms: Sequence[Subterm], values: Mapping[str, Array], n_rows: int) -> Matrix:
    """The columns of the subterms, from each factor's codes (1-D) or numbers (2-D).

    Subterms with a categorical factor are sparse. If they have no numeric one, they are
    built once for each distinct combination of levels.
    """
    categorical = {code: c.shape[0] for s in subterms for code, c in s.contrasts.items()}
    # Among dummies the intercept is one more of them.
    is_sparse = [bool(s.contrasts or (categorical and not s.factors)) for s in subterms]
    dense = [
        reduce(_dense_product, [values[code] for code in s.factors] or [np.ones((n_rows, 1))])
        for s in itertools.compress(subterms, [not flag for flag in is_sparse])
    ]
    widths = [subterm.width for subterm in subterms]
    dense_at = np.flatnonzero(~np.repeat(np.array(is_sparse, dtype=bool), widths))
    panels = dense_matrix(dense, n_rows).panels
    if not categorical:
        return Matrix(n_rows, sum(widths), panels=panels, dense_at=dense_at)

    codes, height = None, n_rows
    if all(len(s.contrasts) == len(s.factors) for s in itertools.compress(subterms, is_sparse)):
        codes, examples = _distinct_rows(categorical, values, n_rows)
        if codes is not None:
            values = {code: values[code][examples] for code in categorical}
            height = len(examples)
    blocks = [
        _sparse_columns(subterm, values, height) if flag else subterm.width
        for subterm, flag in zip(subterms, is_sparse, strict=True)
    ]
    return Matrix(n_rows, sum(widths), _side_by_side(blocks, height), codes, panels, dense_at)


def _side_by_side(blocks: Sequence[Sparse | int], height: int) -> Sparse:
    """Join sparse blocks; an integer stands for that many empty columns."""
    edges = np.cumsum([0] + [b if isinstance(b, int) else b.shape[1] for b in blocks]).tolist()
    filled = [(b, at) for b, at in zip(blocks, edges, strict=False) if not isinstance(b, int)]
    if filled and all(has_one_each(block) for block, _ in filled):
        values = np.column_stack([block.data for block, _ in filled])
        return one_each(values, np.column_stack([b.indices + at for b, at in filled]), edges[-1])
    joined = []
    for is_gap, run in itertools.groupby(blocks, key=lambda block: isinstance(block, int)):
        members = list(run)
        joined += [sparse.csr_array((height, sum(members)))] if is_gap else members
    return sparse.csr_array(sparse.hstack(joined, format="csr"))


def _distinct_rows(
    n_levels: Mapping[str, int], values: Mapping[str, Array], n_rows: int
) -> tuple[Array | None, Array]:
    """A code for each combination of levels, and one row that has it; None if few repeat."""
    codes, count = np.zeros(n_rows, dtype=np.intp), 1
    for last, (code, size) in enumerate(n_levels.items(), start=1 - len(n_levels)):
        codes *= size
        codes += values[code]
        count *= size
        if count > (4 * n_rows if not last else 2**62 // max(n_levels.values())):
            if _mostly_distinct(codes):
                return None, np.arange(0)
            distinct, codes = np.unique(codes, return_inverse=True)
            count = len(distinct)
        elif not last:
            present = np.bincount(codes, minlength=count) > 0
            codes, count = (np.cumsum(present) - 1)[codes], int(present.sum())
        else:
            continue
        if 2 * count > n_rows:
            return None, np.arange(0)
    examples = np.empty(count, dtype=np.intp)
    examples[codes] = np.arange(n_rows)
    return codes, examples


def _mostly_distinct(codes: Array) -> bool:
    """A quick proof that few codes repeat: even their remainders differ."""
    present = np.zeros(2 * len(codes) + 1, dtype=bool)
    present[codes % len(present)] = True
    return bool(2 * np.count_nonzero(present) > len(codes))


def _dense_product(first: Array, second: Array) -> Array:
    product = second[:, :, None].astype(float) * first[:, None, :]
    return product.reshape(len(first), first.shape[1] * second.shape[1])


def _sparse_columns(subterm: Subterm, values: Mapping[str, Array], height: int) -> Sparse:
    pieces = [
        _coded(subterm.contrasts[code], values[code])
        if code in subterm.contrasts
        else sparse.csr_array(values[code].astype(float))
        for code in subterm.factors
    ]
    columns = reduce(_sparse_product, pieces) if pieces else indicators(np.zeros(height, int), 1)
    if (occupied := subterm.occupied) is None:
        return columns
    places = np.searchsorted(occupied, columns.indices)
    places[np.append(occupied, -1)[places] != columns.indices] = len(occupied)
    return sparse.csr_array((columns.data, places, columns.indptr), shape=(height, subterm.width))


def _coded(contrast: Sparse, codes: Array) -> Sparse:
    if has_one_each(contrast):
        return one_each(contrast.data[codes], contrast.indices[codes], contrast.shape[1])
    return contrast[codes]


def occupied_columns(subterm: Subterm, values: Mapping[str, Array], n_rows: int) -> Array:
    """The columns of a sparse subterm that some row has an entry in."""
    return np.unique(_sparse_columns(subterm, values, n_rows).indices).astype(np.int64)


def _sparse_product(first: Sparse, second: Sparse) -> Sparse:
    """The row-wise Kronecker product, with the columns of `first` varying fastest."""
    in_first = np.diff(first.indptr).astype(np.intp)
    counts = in_first * np.diff(second.indptr)
    _limits.DENSE_ENTRIES.check(8 * counts.sum(), "An interaction")
    pointers = np.concatenate([[0], np.cumsum(counts)])
    row = np.repeat(np.arange(len(counts)), counts)
    slow, fast = np.divmod(np.arange(pointers[-1]) - pointers[row], in_first[row])
    left, right = first.indptr[row] + fast, second.indptr[row] + slow
    columns = second.indices[right].astype(np.intp) * first.shape[1] + first.indices[left]
    return sparse.csr_array(
        (first.data[left] * second.data[right], columns, pointers),
        shape=(len(counts), first.shape[1] * second.shape[1]),
    )
