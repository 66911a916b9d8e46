"""Cointegration, as a reduced-rank regression of changes on lagged levels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, check_count
from manyiv_sm._typing import Array
from manyiv_sm.base.wrapper import wrapped
from manyiv_sm.inputs.arrays import read_table
from manyiv_sm.inputs.columns import shared_index
from manyiv_sm.inputs.dataset import Dataset, Dropped
from manyiv_sm.inputs.source import RowSource
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.projection import project
from manyiv_sm.linalg.reduction import Reduction
from manyiv_sm.linalg.rows import Chunk, InMemory
from manyiv_sm.multivariate.error_correction import (
    CointegrationFit,
    CointegrationResults,
    ErrorCorrection,
    deterministic_terms,
)
from manyiv_sm.multivariate.rank import (
    RankModel,
    checked_projection,
    fit_rank,
)
from manyiv_sm.saving.records import record


@record("Cointegration", "problem")
class Cointegration(RankModel[ErrorCorrection]):
    """The error-correction model Δxₜ = αβ′xₜ₋₁ + ΣΓᵢΔxₜ₋ᵢ + deterministic terms + vₜ.

    Parameters
    ----------
    endog : array_like
        The series in levels, a row for each period, evenly spaced. Missing values at either end
        are trimmed and reported; a gap inside is an error.
    k_ar_diff : int
        The number of lagged changes.
    deterministic : str
        As in statsmodels' VECM: "n" for none; "co" or "ci" for a constant outside or inside the
        relations; "lo" or "li" for a trend; or one of each, as in "coli".

    Raises
    ------
    IVError
        If the rank is negative, or above the number of series.

    References
    ----------
    Johansen (1991), Econometrica 59. Anderson and Kunitomo (2007), On likelihood ratio tests of
    structural coefficients, CIRJE-F-499.

    Examples
    --------
    >>> import numpy as np
    >>> import manyiv_sm as miv
    >>> rng = np.random.default_rng(0)
    >>> trend = rng.normal(size=(300, 1)).cumsum(axis=0)
    >>> results = miv.Cointegration(trend + rng.normal(size=(300, 2))).fit(rank=1)
    >>> np.round(np.ravel(results.beta), 1).tolist()
    [1.0, -1.0]
    """

    def __init__(self, endog: Any, k_ar_diff: int = 1, deterministic: str = "co") -> None:
        lags, terms = check_count("k_ar_diff", k_ar_diff), deterministic_terms(deterministic)
        table, index = read_table(endog, "endog"), shared_index({"endog": endog})
        names, x = table.named("y"), table.dense()
        if len(names) < 2:
            raise IVError("Cointegration needs at least two series.")
        periods, dropped = _unbroken(table.gaps("endog"), index, len(x))
        x = x[periods]
        n = len(x) - lags - 1
        if n < 1:
            raise IVError(f"{len(x)} periods are too few for {lags} lagged changes.")

        changes, time = np.diff(x, axis=0), np.arange(n) + lags + 1.0
        inside = _deterministic_columns(terms, "i", time)
        outside = _deterministic_columns(terms, "o", time + 1)
        lagged = [changes[lags - lag : len(changes) - lag] for lag in range(1, lags + 1)]
        Z = np.column_stack([*outside.values(), *lagged, x[lags:-1], *inside.values()])
        controls = [*outside, *(f"L{lag}.D.{name}" for lag in range(1, lags + 1) for name in names)]
        regressors = [f"L1.{name}" for name in names] + list(inside)
        blocks = Blocks(InMemory(Chunk(changes[lags:], Matrix.of(Z))), names, controls, regressors)
        source = RowSource(table.matrix.n_rows, periods[lags + 1 :], index)
        dataset = Dataset(blocks, source, dropped, [], [], None)
        self._hold(ErrorCorrection(dataset, lags, deterministic))

    def _hold(self, problem: ErrorCorrection) -> None:
        super()._hold(problem)
        self.k_ar_diff, self.deterministic = problem.k_ar_diff, problem.deterministic

    def fit(self, rank: int) -> CointegrationResults:
        """Estimate `rank` cointegrating relations by maximum likelihood (Johansen's method)."""
        blocks = self._problem.blocks
        rank = check_count("rank", rank, 0, len(blocks.Y_names))
        estimate = fit_rank(checked_projection(blocks), rank)
        fit = CointegrationFit(self._problem, estimate, _swapped_reduction(blocks))
        return wrapped(CointegrationResults(self, fit))


def _swapped_reduction(blocks: Blocks) -> Reduction:
    """The levels on the changes: the roots are the same, and their vectors are the relations."""
    chunk = blocks.rows.whole("")
    Z = chunk.Z.select(np.arange(blocks.split)).beside(Matrix.of(chunk.Y))
    rows = InMemory(Chunk(np.asarray(blocks.Z2), Z))
    swapped = Blocks(rows, blocks.Z2_names, blocks.Z1_names, blocks.Y_names)
    return project(swapped, structural=False).reduction


def _deterministic_columns(terms: frozenset[str], place: str, time: Array) -> dict[str, Array]:
    """The constant and the trend that stand inside ("i") or outside ("o") the relations."""
    columns = {}
    if f"c{place}" in terms:
        columns["const"] = np.ones(len(time))
    if f"l{place}" in terms:
        columns["trend"] = time
    return columns


def _unbroken(gaps: dict[str, Array], index: pd.Index | None, length: int) -> tuple[Array, Dropped]:
    """The periods between the incomplete ends, which must be complete and evenly spaced."""
    incomplete = np.any([np.zeros(length, dtype=bool), *gaps.values()], axis=0)
    complete = np.flatnonzero(~incomplete)
    periods = np.arange(complete[0], complete[-1] + 1) if len(complete) else complete
    for name, mask in gaps.items():
        for period in periods[mask[periods]][:1]:
            where = period if index is None else index[period]
            raise IVError(
                f"'{name}' has a gap inside the series, at {where}. Fill it, or fit one stretch."
            )
    if index is not None and len(periods) > 2 and not _evenly_spaced(index[periods]):
        raise IVError(
            "The index is not evenly spaced and increasing, so the series have a gap or are out of "
            "order. If the rows are consecutive periods, pass endog.reset_index(drop=True)."
        )
    ends = {"missing value at an end of the series": np.flatnonzero(incomplete)}
    return periods, Dropped(rows=ends if incomplete.any() else {})


def _evenly_spaced(index: pd.Index) -> bool:
    if isinstance(index, pd.DatetimeIndex):
        months = np.diff(12 * index.year + index.month)
        by_month = months.min() == months.max() > 0
        return bool(
            index.is_monotonic_increasing and index.is_unique and (by_month or index.inferred_freq)
        )
    if isinstance(index, pd.PeriodIndex) or index.dtype.kind in "iuf":
        steps = np.diff(index.asi8 if isinstance(index, pd.PeriodIndex) else index.to_numpy(float))
        return bool(steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.25, atol=0))
    return True
