"""Multivariate regression with a coefficient matrix of reduced rank."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, check_count, listing
from manyiv_sm.base.model import Labels, Model
from manyiv_sm.base.notes import dropped_note, test_line
from manyiv_sm.base.wrapper import wrapped
from manyiv_sm.inference import reduced_rank
from manyiv_sm.inference.outcomes import HypothesisTest
from manyiv_sm.inputs.arrays import constant_columns, default_names, read_tables
from manyiv_sm.inputs.dataset import Dataset
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.matrix import Matrix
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

_MOST_ROWS = 20


@record("ReducedRankRegression", "problem")
class ReducedRankRegression(RankModel[Regression]):
    """Y = Z₁Π₁ + XΠ + V, in which Π has a given rank (Anderson 1951).

    Parameters
    ----------
    endog : array_like
        The outcomes.
    exog : array_like or sparse matrix
        The regressors whose coefficients have reduced rank.
    controls : array_like or sparse matrix, optional
        The regressors whose coefficients are free. No constant is added.
    missing : {"none", "drop", "raise"}
        A missing value is an error, unless "drop" drops and reports its row.

    Raises
    ------
    IVError
        If the rank is negative, or above the number of responses or of regressors.

    References
    ----------
    Anderson (1951), Annals of Mathematical Statistics 22.

    Examples
    --------
    >>> import numpy as np
    >>> import manyiv_sm as miv
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 4))
    >>> Y = np.outer(X.sum(axis=1), [1, 2, 0]) + rng.normal(size=(200, 3))
    >>> results = miv.ReducedRankRegression(Y, X).fit(rank=1)
    >>> int(np.linalg.matrix_rank(results.params))
    1
    """

    def __init__(
        self, endog: Any, exog: Any, controls: Any = None, *, missing: str = "none"
    ) -> None:
        inputs = {"endog": endog, "exog": exog}
        if controls is not None:
            inputs["controls"] = controls
        tables, _, source, dropped = read_tables(inputs, missing=missing)
        Y, X, W = tables["endog"], tables["exog"], tables.get("controls")
        Z, control_names = X.matrix, []
        if W is not None:
            Z = W.matrix.beside(Z)
            control_names = W.names or default_names(constant_columns(W.matrix), "w")
        blocks = Blocks(InMemory(Chunk(Y.dense(), Z)), Y.named("y"), control_names, X.named("x"))
        labelled = source.index is not None or bool(Y.names or X.names)
        named = bool(X.names)
        self._hold(Regression(Dataset(blocks, source, dropped, [], [], None, labelled, named)))

    def fit(self, rank: int) -> ReducedRankResults:
        """Estimate the coefficients of the given rank by maximum likelihood.

        Full rank gives OLS.
        """
        blocks = self._problem.blocks
        rank = check_count("rank", rank, 0, min(len(blocks.Y_names), len(blocks.Z2_names)))
        fit = RankFit(self._problem, fit_rank(checked_projection(blocks), rank))
        return wrapped(ReducedRankResults(self, fit))


@record("reduced-rank-results", "model fit")
class ReducedRankResults(RankResults[RankFit[Regression]]):
    """A fitted reduced-rank regression.

    Attributes
    ----------
    params, bse : DataFrame or ndarray
        A row for each control, then each regressor, and a column for each outcome. The errors
        are asymptotic, and assume the rank and a constant error covariance.
    rank : int

    Examples
    --------
    >>> import numpy as np
    >>> import manyiv_sm as miv
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 4))
    >>> Y = np.outer(X.sum(axis=1), [1, 2, 0]) + rng.normal(size=(200, 3))
    >>> results = miv.ReducedRankRegression(Y, X).fit(rank=1)
    >>> results.predict(X[:5]).shape
    (5, 3)
    """

    def __init__(self, model: Model[Regression], fit: RankFit[Regression]) -> None:
        super().__init__(model, fit)
        self.bse = fit.estimate.errors

    def predict(self, exog: Any = None, controls: Any = None) -> Any:
        """The outcomes for the fitted rows, or for new regressors and controls."""
        blocks, data = self._blocks, self.model.data
        if exog is None and controls is None:
            return data.wrap_output(self.fittedvalues, "rows")
        if (controls is None) == bool(blocks.Z1_names):
            raise IVError(
                f"The model has {len(blocks.Z1_names)} controls: pass the same to predict."
            )
        given = {"exog": exog} if controls is None else {"controls": controls, "exog": exog}
        tables, _, source, _ = read_tables(given, missing="drop")
        Z = Matrix(tables["exog"].matrix.n_rows, 0)
        for role, table in tables.items():
            names = blocks.Z2_names if role == "exog" else blocks.Z1_names
            matrix = table.matrix
            # Controls that were fitted without names are matched by position.
            by_name = role == "exog" or set(names) & set(table.names or ())
            if table.names and self._fit.problem.dataset.named and by_name:
                if lacking := [name for name in names if name not in table.names]:
                    raise IVError(f"{role} lacks the columns {listing(lacking)}.")
                matrix = matrix.select(np.array([table.names.index(name) for name in names]))
            if matrix.width != len(names):
                raise IVError(f"{role} has {matrix.width} columns, but the model has {len(names)}.")
            Z = Z.beside(matrix)
        values = np.full((source.n_given, len(blocks.Y_names)), np.nan)
        values[slice(None) if source.kept is None else source.kept] = Z.dot(self.params)
        return (
            values if source.index is None else pd.DataFrame(values, source.index, blocks.Y_names)
        )

    def rank_test(self, rank: int | None = None, many: bool = True) -> HypothesisTest:
        """The likelihood ratio of a rank, by default the fitted one, against full rank.

        With p outcomes and k regressors it is n·Σlog(1 + νᵢ) over the p − rank least roots. With
        `many` its p-value comes from Wilks' law by Rao's F, which holds with many regressors.
        Otherwise it comes from χ²((p − rank)(k − rank)), which needs k small beside n.

        Raises
        ------
        IVError
            If the rank is negative or full.

        References
        ----------
        Anderson (1951), Annals of Mathematical Statistics 22. Anderson and Kunitomo (2007), On
        likelihood ratio tests of structural coefficients, CIRJE-F-499.

        Examples
        --------
        >>> import numpy as np
        >>> import manyiv_sm as miv
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 4))
        >>> Y = np.outer(X.sum(axis=1), [1, 2, 0]) + rng.normal(size=(200, 3))
        >>> results = miv.ReducedRankRegression(Y, X).fit(rank=1)
        >>> print(*(f"{results.rank_test(rank).pvalue:.2f}" for rank in (0, 1)))
        0.00 0.27
        """
        reduction = self._estimate.reduction
        p, k = len(reduction.G), reduction.n_instruments
        rank = self.rank if rank is None else check_count("rank", rank, 0, min(p, k))
        if rank == min(p, k):
            raise IVError(f"Rank {rank} is full, so there is nothing to test. Pass a lower rank.")
        return reduced_rank.rank_test(reduction, rank, bool(many))

    def restriction_test(self, B0: Any, many: bool = True) -> HypothesisTest:
        """The likelihood ratio of ΠB₀ = 0, given the fitted rank (Anderson and Kunitomo 2007, 5.8).

        Parameters
        ----------
        B0 : array_like
            A row for each of the p outcomes, and p − rank independent columns.
        many : bool
            Whether to allow for many regressors, by a weighted sum of χ² laws. That extends their
            Theorem 3, and rests on simulation. False gives the paper's χ².

        Raises
        ------
        IVError
            If `B0` has the wrong shape, or the fitted rank leaves no restriction.

        References
        ----------
        Anderson and Kunitomo (2007), On likelihood ratio tests of structural coefficients,
        CIRJE-F-499.

        Examples
        --------
        >>> import numpy as np
        >>> import manyiv_sm as miv
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 4))
        >>> Y = np.outer(X.sum(axis=1), [1, 2, 0]) + rng.normal(size=(200, 3))
        >>> results = miv.ReducedRankRegression(Y, X).fit(rank=1)
        >>> print(f"{results.restriction_test([[2, 0], [-1, 0], [0, 1]]).pvalue:.2f}")
        0.39
        """
        names = self._blocks.Y_names
        count = len(names) - self.rank
        if not count or not self.rank:
            raise IVError(f"At rank {self.rank} there is no restriction to test. Fit another rank.")
        B = read_restriction(B0, "B0", names, count)
        return reduced_rank.restriction_test(self._estimate.reduction, B, bool(many))

    def _report(self, labels: Labels, alpha: float, full: bool) -> Report:
        reduction = self._estimate.reduction
        facts = {
            "Outcomes": str(len(reduction.G)),
            "No. Observations": f"{self.nobs:,.0f}",
            "Regressors": str(reduction.n_instruments),
            "Controls": str(reduction.n_controls),
            "Rank": str(self.rank),
            "Log-Likelihood": f"{self.llf:.2f}",
        }
        order = np.roll(np.arange(len(self.params)), -reduction.n_controls)
        shown = order if full else order[: _MOST_ROWS // 2]
        tables = [
            pd.DataFrame(values, pd.Index(labels.xnames, name=label), labels.ynames).iloc[shown]
            for label, values in (("coef", self.params), ("std err", self.bse))
        ]
        hidden = []
        if n_hidden := len(order) - len(shown):
            hidden.append(("other regressors", f"{n_hidden} rows, shown by summary(full=True)"))
        ranks = range(len(self.eigenvalues) if full else min(len(self.eigenvalues), self.rank + 3))
        lines = [(f"Test of rank <= {rank}", test_line(self.rank_test(rank))) for rank in ranks]
        notes = [
            "Standard errors assume the fitted rank, a constant error covariance and few "
            "regressors. The tests allow for many.",
            *dropped_note(self.dropped),
        ]
        title = "Reduced-Rank Regression Results"
        return Report(title, facts, tables[0], lines, notes, hidden, tables[1:])
