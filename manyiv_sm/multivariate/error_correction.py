"""An error-correction model's problem, its fit and its results."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from manyiv_sm._errors import IVError, check_level, warn
from manyiv_sm.base.model import Labels
from manyiv_sm.base.notes import dropped_note
from manyiv_sm.estimators import reduced_rank
from manyiv_sm.inference.outcomes import HypothesisTest, chi2_test
from manyiv_sm.linalg.reduction import Reduction
from manyiv_sm.multivariate.johansen import RankLaw
from manyiv_sm.multivariate.rank import (
    RankFit,
    RankResults,
    Regression,
    read_restriction,
)
from manyiv_sm.report.summary import Report
from manyiv_sm.saving.records import record

_STATISTICS = ("trace", "max_eigen")
_NO_LAW = (
    "The rank statistics have tables for at most 12 common trends, and for deterministic 'n', "
    "'ci', 'co', 'coli' and 'colo', which are Johansen's five cases. For the rest, take "
    "critical values from a simulation, never from chi2."
)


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


def deterministic_terms(deterministic: Any) -> frozenset[str]:
    """The constant and the trend that VECM's spelling names."""
    if not isinstance(deterministic, str) or not re.fullmatch(
        "n|c[oi](l[oi])?|l[oi](c[oi])?", deterministic
    ):
        raise IVError(
            "deterministic must be 'n', or a constant ('co', 'ci') and a trend ('lo', 'li'), at "
            f"most one of each, not {deterministic!r}."
        )
    return frozenset(re.findall("[cl][oi]", deterministic))


@record("cointegration-results", "model fit")
class CointegrationResults(RankResults[CointegrationFit]):
    """A fitted error-correction model.

    It has no `bse`: the levels have unit roots, so a stationary regression's errors do not apply.

    Attributes
    ----------
    params : DataFrame
        All coefficients, with a column for the change in each series.
    rank : int

    Examples
    --------
    >>> import numpy as np
    >>> import manyiv_sm as miv
    >>> rng = np.random.default_rng(0)
    >>> trend = rng.normal(size=(300, 1)).cumsum(axis=0)
    >>> results = miv.Cointegration(trend + rng.normal(size=(300, 2))).fit(rank=1)
    >>> results.vectors.shape
    (2, 1)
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

        Raises
        ------
        IVError
            If `M` has the wrong shape, or the fitted rank is zero or full.

        References
        ----------
        Johansen and Juselius (1990), Oxford Bulletin of Economics and Statistics 52. Anderson and
        Kunitomo (2007), On likelihood ratio tests of structural coefficients, CIRJE-F-499.

        Examples
        --------
        >>> import numpy as np
        >>> import manyiv_sm as miv
        >>> rng = np.random.default_rng(0)
        >>> trend = rng.normal(size=(300, 1)).cumsum(axis=0)
        >>> results = miv.Cointegration(trend + rng.normal(size=(300, 2))).fit(rank=1)
        >>> print(f"{results.vector_test([[1], [-1]]).pvalue:.2f}")
        0.39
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

        Raises
        ------
        IVError
            If `M` has the wrong shape, or the fitted rank is zero or full.

        References
        ----------
        Johansen and Juselius (1990), Oxford Bulletin of Economics and Statistics 52. Anderson and
        Kunitomo (2007), On likelihood ratio tests of structural coefficients, CIRJE-F-499.

        Examples
        --------
        >>> import numpy as np
        >>> import manyiv_sm as miv
        >>> rng = np.random.default_rng(0)
        >>> trend = rng.normal(size=(300, 1)).cumsum(axis=0)
        >>> results = miv.Cointegration(trend + rng.normal(size=(300, 2))).fit(rank=1)
        >>> print(f"{results.loading_test([[1], [0]]).pvalue:.2f}")
        0.00
        """
        rows, reduction = self._blocks.Y_names, self._estimate.reduction
        self._require_restrictable(len(rows))
        sizes = np.sqrt(reduction.H.diagonal())[:, None]
        unmoved = linalg.null_space((read_restriction(M, "M", rows, self.rank) / sizes).T) / sizes
        name = "likelihood-ratio test of the loadings"
        df = self.rank * (len(rows) - self.rank)
        statistic = reduced_rank.restriction_ratio(reduction, unmoved)
        return chi2_test(statistic, df, name, f"the loadings span M, given rank {self.rank}")

    def _rank_table(self, alpha: float) -> pd.DataFrame:
        steps = reduced_rank.log_ratios(self._estimate.reduction)
        case = "".join(sorted(deterministic_terms(self._fit.problem.deterministic))) or "n"
        columns, pvalues = {"eigenvalue": self.eigenvalues}, {}
        for name, values in zip(_STATISTICS, (np.cumsum(steps[::-1])[::-1], steps), strict=True):
            laws = [RankLaw.of(case, name, len(steps) - rank) for rank in range(len(steps))]
            found = [
                (law.critical_value(alpha), law.pvalue(value)) if law else (np.nan, np.nan)
                for law, value in zip(laws, values, strict=True)
            ]
            columns[name] = values
            columns[f"{name}_critical"], pvalues[f"{name}_pvalue"] = np.transpose(found)
        return pd.DataFrame(columns | pvalues, pd.RangeIndex(len(steps), name="rank"))

    def rank_test(self, alpha: float = 0.05) -> pd.DataFrame:
        """Johansen's trace and maximum-eigenvalue tests of each rank.

        Their laws are not χ², and depend on the deterministic terms. They are tabulated for his
        five cases, "n", "ci", "co", "coli" and "colo", with up to 12 common trends. Elsewhere the
        critical values and p-values are NaN, with a warning. "co" assumes that the series drift,
        and "colo" that they have a quadratic trend.

        Returns
        -------
        DataFrame
            For each rank its `eigenvalue`, the statistics `trace` and `max_eigen`, and for each of
            those a column that ends in `_critical`, at `alpha`, and one in `_pvalue`.

        Raises
        ------
        IVError
            If `alpha` is not between 0 and 1.

        References
        ----------
        Johansen (1991), Econometrica 59.

        Examples
        --------
        >>> import numpy as np
        >>> import manyiv_sm as miv
        >>> rng = np.random.default_rng(0)
        >>> trend = rng.normal(size=(300, 1)).cumsum(axis=0)
        >>> results = miv.Cointegration(trend + rng.normal(size=(300, 2))).fit(rank=1)
        >>> (results.rank_test()["trace_pvalue"] < 0.01).tolist()
        [True, False]
        """
        table = self._rank_table(check_level(alpha))
        if table.isna().any(axis=None):
            warn(_NO_LAW)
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
        ranks, tables = self._rank_table(alpha).rename_axis("rank <="), []
        if self.rank:
            tables += [self.vectors.rename_axis("vectors"), self.loadings.rename_axis("loadings")]
        tables += [ranks.filter(regex="^trace|^eigen"), ranks.filter(regex="^max")]
        if full:
            tables.append(pd.DataFrame(self.params, labels.xnames, self._blocks.Y_names))
        reading = (
            f"The critical values are at {100 * alpha:g}%. Read down from rank 0: the estimate is "
            "the first rank that is not rejected."
        )
        notes = [_NO_LAW if ranks.isna().any(axis=None) else reading, *dropped_note(self.dropped)]
        return Report("Cointegration Results", facts, tables[0], [], notes, more_tables=tables[1:])
