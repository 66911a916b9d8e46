"""Cointegration, as a reduced-rank regression of changes on lagged levels."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.tsa.coint_tables import c_sja, c_sjt

from manyiv_sm._errors import IVError, check_count, warn
from manyiv_sm._typing import Array
from manyiv_sm.base.model import Labels
from manyiv_sm.base.notes import dropped_note
from manyiv_sm.base.wrapper import wrapped
from manyiv_sm.estimators import reduced_rank
from manyiv_sm.inference.outcomes import HypothesisTest, chi2_test
from manyiv_sm.inputs.arrays import read_table
from manyiv_sm.inputs.columns import shared_index
from manyiv_sm.inputs.dataset import Dataset, Dropped
from manyiv_sm.inputs.source import RowSource
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.projection import project
from manyiv_sm.linalg.reduction import Reduction
from manyiv_sm.linalg.rows import Chunk, InMemory
from manyiv_sm.multivariate.rank import (
    RankFit,
    RankModel,
    RankResults,
    Regression,
    checked_projection,
    fit_rank,
    read_restriction,
)
from manyiv_sm.report.summary import Report
from manyiv_sm.saving.records import record

#: statsmodels' tables cover no deterministic term, a free constant, and a free trend too.
_TABLE_ORDER = {frozenset(): -1, frozenset({"co"}): 0, frozenset({"co", "lo"}): 1}
_LEVELS = (0.1, 0.05, 0.01)


@record("error-correction", "dataset k_ar_diff deterministic")
@dataclass(frozen=True, eq=False)
class ErrorCorrection(Regression):
    """The changes on the lagged levels, given the lagged changes."""

    k_ar_diff: int
    deterministic: str


@record("cointegration-fit", "problem estimate swapped")
@dataclass(frozen=True, eq=False)
class CointegrationFit(RankFit[ErrorCorrection]):
    """With the reduction of the levels on the changes."""

    swapped: Reduction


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
    """

    def __init__(self, endog: Any, k_ar_diff: int = 1, deterministic: str = "co") -> None:
        lags, terms = check_count("k_ar_diff", k_ar_diff), _terms(deterministic)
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


def _terms(deterministic: Any) -> frozenset[str]:
    if not isinstance(deterministic, str) or not re.fullmatch(
        "n|c[oi](l[oi])?|l[oi](c[oi])?", deterministic
    ):
        raise IVError(
            "deterministic must be 'n', or a constant ('co', 'ci') and a trend ('lo', 'li'), at "
            f"most one of each, not {deterministic!r}."
        )
    return frozenset(re.findall("[cl][oi]", deterministic))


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


@record("cointegration-results", "model fit")
class CointegrationResults(RankResults[CointegrationFit]):
    """A fitted error-correction model.

    It has no `bse`: the levels have unit roots, so a stationary regression's errors do not apply.

    Attributes
    ----------
    params : DataFrame
        All coefficients, with a column for the change in each series.
    rank : int
    """

    @property
    def _relation_rows(self) -> list[str]:
        names = self._blocks.Y_names
        return names + self._blocks.Z2_names[len(names) :]

    @property
    def vectors(self) -> pd.DataFrame:
        """The relations, with any deterministic term inside. The first rows are the identity."""
        leading = self._fit.swapped.spectrum[1][:, ::-1][:, : self.rank]
        values = np.linalg.solve(leading[: self.rank].T, leading.T).T
        values[: self.rank] = np.eye(self.rank)
        return pd.DataFrame(values, self._relation_rows, [f"ec{j + 1}" for j in range(self.rank)])

    @property
    def loadings(self) -> pd.DataFrame:
        """How each series responds to each relation."""
        split = self._blocks.split
        return pd.DataFrame(
            self.params[split : split + self.rank].T, self._blocks.Y_names, self.vectors.columns
        )

    @property
    def alpha(self) -> pd.DataFrame:
        """`loadings`, under VECM's name."""
        return self.loadings

    @property
    def beta(self) -> pd.DataFrame:
        """The series' rows of `vectors`, as VECM has them."""
        return self.vectors.iloc[: len(self._blocks.Y_names)]

    def predict(self) -> pd.DataFrame:
        """The fitted changes. For forecasts use statsmodels' VECM."""
        return self.model.data.wrap_output(self.fittedvalues, "rows")

    def _require_restrictable(self, size: int) -> None:
        if not 0 < self.rank < size:
            raise IVError(f"At rank {self.rank} there is nothing to restrict. Fit another rank.")

    def vector_test(self, M: Any) -> HypothesisTest:
        """The likelihood ratio that the columns of M span the cointegrating vectors.

        M has the shape of `vectors`. The reference is χ², and the test equals urca's blrtest.
        """
        rows = self._relation_rows
        self._require_restrictable(len(rows))
        statistic = reduced_rank.span_ratio(
            self._fit.swapped, read_restriction(M, "M", rows, self.rank)
        )
        name = "likelihood-ratio test of the cointegrating vectors"
        df = self.rank * (len(rows) - self.rank)
        return chi2_test(statistic, df, name, f"the vectors span M, given rank {self.rank}")

    def loading_test(self, M: Any) -> HypothesisTest:
        """The likelihood ratio that the columns of M span the loadings.

        M has the shape of `loadings`. The reference is χ², and the test equals urca's alrtest.
        """
        rows, reduction = self._blocks.Y_names, self._estimate.reduction
        self._require_restrictable(len(rows))
        sizes = np.sqrt(reduction.H.diagonal())[:, None]
        unmoved = linalg.null_space((read_restriction(M, "M", rows, self.rank) / sizes).T) / sizes
        name = "likelihood-ratio test of the loadings"
        df = self.rank * (len(rows) - self.rank)
        statistic = reduced_rank.restriction_ratio(reduction, unmoved)
        return chi2_test(statistic, df, name, f"the loadings span M, given rank {self.rank}")

    def _rank_table(self, alpha: float) -> tuple[pd.DataFrame, str]:
        if alpha not in _LEVELS:
            raise IVError(
                f"The tables of the rank statistics have alpha in {_LEVELS}, not {alpha}."
            )
        steps = reduced_rank.log_ratios(self._estimate.reduction)
        order, size = _TABLE_ORDER.get(_terms(self._fit.problem.deterministic)), len(steps)

        def critical(table: Any) -> list[float]:
            return [
                np.nan if order is None else table(size - r, order)[_LEVELS.index(alpha)]
                for r in range(size)
            ]

        columns = {
            "eigenvalue": self.eigenvalues,
            "trace": np.cumsum(steps[::-1])[::-1],
            "trace_critical": critical(c_sjt),
            "max_eigen": steps,
            "max_eigen_critical": critical(c_sja),
        }
        table = pd.DataFrame(columns, pd.RangeIndex(size, name="rank"))
        lacking = (
            "statsmodels has critical values for at most 12 series, and for deterministic 'n', "
            "'co' and 'colo' only. The others are NaN: take them from a table, never from chi2."
        )
        return table, lacking if table.isna().any(axis=None) else ""

    def rank_test(self, alpha: float = 0.05) -> pd.DataFrame:
        """Johansen's trace and maximum-eigenvalue statistics of each rank, with critical values.

        They are not χ². The values are statsmodels', at an `alpha` of 0.1, 0.05 or 0.01; where
        it has none they are NaN, with a warning.
        """
        table, lacking = self._rank_table(alpha)
        if lacking:
            warn(lacking)
        return table

    def _report(self, labels: Labels, alpha: float, full: bool) -> Report:
        facts = {
            "Series": str(len(self._blocks.Y_names)),
            "No. Observations": f"{self.nobs:,.0f}",
            "Rank": str(self.rank),
            "Lagged changes": str(self._fit.problem.k_ar_diff),
            "Deterministic": self._fit.problem.deterministic,
            "Log-Likelihood": f"{self.llf:.2f}",
        }
        ranks, lacking = self._rank_table(alpha)
        tables = []
        if self.rank:
            tables += [self.vectors.rename_axis("vectors"), self.loadings.rename_axis("loadings")]
        tables.append(ranks.rename_axis("rank <="))
        if full:
            tables.append(pd.DataFrame(self.params, labels.xnames, self._blocks.Y_names))
        reading = f"A rank is rejected at {100 * alpha:g}% if its statistic exceeds the critical."
        notes = [lacking or reading, *dropped_note(self.dropped)]
        return Report("Cointegration Results", facts, tables[0], [], notes, more_tables=tables[1:])
