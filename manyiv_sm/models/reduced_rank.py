"""Multivariate regression with a coefficient matrix of reduced rank."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, check_count, listing
from manyiv_sm._typing import Array
from manyiv_sm.estimators import reduced_rank
from manyiv_sm.inference.outcomes import HypothesisTest, chi2_test
from manyiv_sm.inputs.arrays import constant_columns, default_names, read_table, read_tables
from manyiv_sm.inputs.dataset import Dataset
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.projection import Projection, project
from manyiv_sm.linalg.reduction import Reduction
from manyiv_sm.linalg.rows import Chunk, InMemory
from manyiv_sm.models.base import Labels, Model, Results, wrapped
from manyiv_sm.models.diagnosis import dropped_note, test_line
from manyiv_sm.models.preparation import check_collinearity, check_room, without_rows
from manyiv_sm.models.saving import record
from manyiv_sm.report.summary import Report

_MOST_ROWS = 20


@record("rank-fit")
@dataclass(frozen=True, eq=False)
class RankFit:
    """The coefficients of a given rank on all columns of Z, and their standard errors."""

    reduction: Reduction
    rank: int
    coefficients: Array
    errors: Array
    residual_products: Array


def checked_projection(blocks: Blocks) -> Projection:
    """Reduce a multivariate regression, all of whose columns must be independent."""
    projection = project(blocks, structural=False)
    names = np.array(blocks.Z1_names + blocks.Z2_names)
    if len(redundant := names[~projection.basis.factor.kept]) and projection.reduction.q > 0:
        raise IVError(f"{listing(redundant)}: collinear with the columns before. Remove them.")
    reduction = projection.reduction
    check_room(reduction)
    if reduction.q < len(blocks.Y_names):
        raise IVError(
            f"{reduction.nobs} rows are too few for {len(names)} regressors "
            f"and {len(blocks.Y_names)} outcomes."
        )
    check_collinearity(reduction.H, projection.Y_lengths, blocks.Y_names, "the regressors")
    return projection


def fit_rank(projection: Projection, rank: int) -> RankFit:
    """Maximum likelihood, with the asymptotic errors that hold if the rank is right.

    The restriction removes the noise that lies both in the discarded combinations of Y and
    outside the span of the fitted ones (Anderson 1999).
    """
    reduction, basis, split = projection.reduction, projection.basis, projection.split
    discarded = reduced_rank.discarded(reduction, rank)
    coordinates = projection.coordinates.copy()
    coordinates[split:] -= coordinates[split:] @ discarded
    products = reduction.H + discarded.T @ reduction.G @ discarded

    to_coefficients = basis.coefficients(basis.factor.unwhiten(np.eye(len(coordinates))))
    fitted_span, _ = np.linalg.qr(
        projection.coordinates[split:] @ reduction.spectrum[1][:, len(products) - rank :]
    )
    free = to_coefficients[:, split:] - to_coefficients[:, split:] @ fitted_span @ fitted_span.T
    variances = np.outer((to_coefficients**2).sum(axis=1), products.diagonal())
    variances -= np.outer((free**2).sum(axis=1), (discarded.T @ products @ discarded).diagonal())
    errors = np.sqrt(np.maximum(variances, 0) / reduction.q)
    if not rank:
        coordinates[split:], errors[split:] = 0, 0
    return RankFit(reduction, rank, to_coefficients @ coordinates, errors, products)


def read_restriction(matrix: Any, name: str, rows: list[str], n_columns: int) -> Array:
    """A matrix of full column rank, with a row for each name: by label, if it has them."""
    if isinstance(matrix, pd.Series | pd.DataFrame) and not isinstance(matrix.index, pd.RangeIndex):
        if sorted(map(str, matrix.index)) != sorted(rows):
            raise IVError(f"The rows of {name} must be labelled {listing(rows, 12)}.")
        matrix = matrix.rename(index=str).loc[rows]
    values = read_table(matrix, name).dense()
    if values.shape != (len(rows), n_columns):
        raise IVError(
            f"{name} must have the shape {(len(rows), n_columns)} at the fitted rank, not "
            f"{values.shape}: a row for each of {listing(rows, 12)}."
        )
    if not np.isfinite(values).all():
        raise IVError(f"{name} has a missing or infinite value.")
    lengths = np.linalg.norm(values, axis=0)
    if not lengths.all() or np.linalg.matrix_rank(values / lengths) < n_columns:
        raise IVError(f"{name} must have rank {n_columns}, but its columns are dependent.")
    return values


@record("ReducedRankRegression")
class ReducedRankRegression(Model):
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
    """

    _saved = ("_dataset",)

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
        self._assemble(Dataset(blocks, source, dropped, [], [], None, labelled, named))

    def _assemble(self, dataset: Dataset) -> None:
        self._dataset, blocks = dataset, dataset.blocks
        self.data = Labels(blocks.Y_names, blocks.Z1_names + blocks.Z2_names, dataset.labelled)
        self.data.row_labels = dataset.source.labels

    def _without_rows(self) -> Any:
        return self._from_state(without_rows(self._dataset))

    def fit(self, rank: int) -> ReducedRankResults:
        """Estimate the coefficients of the given rank by maximum likelihood.

        Full rank gives OLS.
        """
        blocks = self._dataset.blocks
        rank = check_count("rank", rank, 0, min(len(blocks.Y_names), len(blocks.Z2_names)))
        return wrapped(ReducedRankResults(self, fit_rank(checked_projection(blocks), rank)))


class RankResults(Results):
    """What reduced-rank regression and cointegration share."""

    _saved: ClassVar[tuple[str, ...]] = ("model", "_fit")

    def __init__(self, model: Any, fit: RankFit) -> None:
        super().__init__(model, fit.coefficients.copy())
        self._fit, self.rank, self.nobs = fit, fit.rank, float(fit.reduction.nobs)
        self.bse, self.dropped = fit.errors, model._dataset.dropped

    @property
    def eigenvalues(self) -> Array:
        """The squared canonical correlations, given the controls, the largest first."""
        roots = self._fit.reduction.spectrum[0][::-1][: self._fit.reduction.n_instruments]
        return roots / (1 + roots)

    @property
    def sigma_u(self) -> Array:
        """The maximum-likelihood covariance of the errors."""
        return self._fit.residual_products / self.nobs

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood."""
        size = len(self.sigma_u)
        return float(
            -self.nobs / 2 * (size * (np.log(2 * np.pi) + 1) + np.linalg.slogdet(self.sigma_u)[1])
        )

    @property
    def fittedvalues(self) -> Array:
        return self.model._dataset.blocks._rows.whole("A value for each row").Z.dot(self.params)

    @property
    def resid(self) -> Array:
        return self.model._dataset.blocks.Y - self.fittedvalues


@record("reduced-rank-results")
class ReducedRankResults(RankResults):
    """A fitted reduced-rank regression.

    Attributes
    ----------
    params, bse : DataFrame or ndarray
        A row for each control, then each regressor, and a column for each outcome. The errors
        are asymptotic, and assume the rank and a constant error covariance.
    rank : int
    """

    def predict(self, exog: Any = None, controls: Any = None) -> Any:
        """The outcomes for the fitted rows, or for new regressors and controls."""
        blocks, data = self.model._dataset.blocks, self.model.data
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
            if table.names and self.model._dataset.named and by_name:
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

    def rank_test(self, rank: int | None = None) -> HypothesisTest:
        """The likelihood ratio of a rank, by default the fitted one, against full rank.

        With p outcomes and k regressors it is n·Σlog(1 + νᵢ) over the p − rank least roots,
        against χ²((p − rank)(k − rank)). It assumes that k is small beside n.
        """
        reduction = self._fit.reduction
        p, k = len(reduction.G), reduction.n_instruments
        rank = self.rank if rank is None else check_count("rank", rank, 0, min(p, k))
        if rank == min(p, k):
            raise IVError(f"Rank {rank} is full, so there is nothing to test. Pass a lower rank.")
        statistic = reduced_rank.log_ratios(reduction)[rank:].sum()
        return chi2_test(
            statistic, (p - rank) * (k - rank), "likelihood-ratio rank test", f"rank <= {rank}"
        )

    def restriction_test(self, B0: Any) -> HypothesisTest:
        """The likelihood ratio of ΠB₀ = 0, given the fitted rank (Anderson and Kunitomo 2007, 5.8).

        Parameters
        ----------
        B0 : array_like
            A row for each of the p outcomes, and p − rank independent columns.
        """
        names = self.model._dataset.blocks.Y_names
        count = len(names) - self.rank
        if not count or not self.rank:
            raise IVError(f"At rank {self.rank} there is no restriction to test. Fit another rank.")
        statistic = reduced_rank.restriction_ratio(
            self._fit.reduction, read_restriction(B0, "B0", names, count)
        )
        null = f"the regressors do not move Y @ B0, given rank {self.rank}"
        return chi2_test(
            statistic, count * self.rank, "likelihood-ratio test of a restriction", null
        )

    def _report(self, alpha: float, full: bool) -> Report:
        data, reduction = self.model.data, self._fit.reduction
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
            pd.DataFrame(values, pd.Index(data.xnames, name=label), data.ynames).iloc[shown]
            for label, values in (("coef", self.params), ("std err", self.bse))
        ]
        hidden = []
        if n_hidden := len(order) - len(shown):
            hidden.append(("other regressors", f"{n_hidden} rows, shown by summary(full=True)"))
        ranks = range(len(self.eigenvalues) if full else min(len(self.eigenvalues), self.rank + 3))
        lines = [(f"Test of rank <= {rank}", test_line(self.rank_test(rank))) for rank in ranks]
        notes = [
            "Standard errors assume the fitted rank and a constant error covariance.",
            *dropped_note(self.dropped),
        ]
        title = "Reduced-Rank Regression Results"
        return Report(title, facts, tables[0], lines, notes, hidden, tables[1:])
