"""What reduced-rank regression and cointegration share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, listing
from manyiv_sm._typing import Array
from manyiv_sm.base.checks import check_collinearity, check_room
from manyiv_sm.base.model import Labels, Model
from manyiv_sm.base.results import Results
from manyiv_sm.estimators import reduced_rank
from manyiv_sm.inputs.arrays import read_table
from manyiv_sm.inputs.dataset import Dataset
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.projection import Projection, project
from manyiv_sm.linalg.reduction import Reduction
from manyiv_sm.saving.records import record

P = TypeVar("P", bound="Regression")
F = TypeVar("F", bound="RankFit[Any]")


@record("regression", "dataset")
@dataclass(frozen=True, eq=False)
class Regression:
    """Several outcomes, their free regressors Z₁, and those of reduced rank, Z₂."""

    dataset: Dataset

    @property
    def blocks(self) -> Blocks:
        return self.dataset.blocks


@record("rank-estimate", "reduction rank coefficients errors residual_products")
@dataclass(frozen=True, eq=False)
class RankEstimate:
    """The coefficients of a given rank on all columns of Z, and their standard errors."""

    reduction: Reduction
    rank: int
    coefficients: Array
    errors: Array
    residual_products: Array


@record("rank-fit", "problem estimate")
@dataclass(frozen=True, eq=False)
class RankFit(Generic[P]):
    """A problem and its estimate."""

    problem: P
    estimate: RankEstimate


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
    check_collinearity(reduction.H, projection.Y_floors, blocks.Y_names, "the regressors")
    return projection


def fit_rank(projection: Projection, rank: int) -> RankEstimate:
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
    return RankEstimate(reduction, rank, to_coefficients @ coordinates, errors, products)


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


class RankModel(Model[P]):
    """A model with a column of coefficients for each outcome."""

    def _hold(self, problem: P) -> None:
        self._problem, dataset, blocks = problem, problem.dataset, problem.blocks
        names, rows = blocks.Z1_names + blocks.Z2_names, dataset.source.labels
        self.data = Labels(blocks.Y_names, names, dataset.labelled, row_labels=rows)


class RankResults(Results[F]):
    """Its results."""

    def __init__(self, model: Model[Any], fit: F) -> None:
        super().__init__(model, fit, fit.estimate.coefficients.copy())
        self._estimate, self._blocks = fit.estimate, fit.problem.blocks
        self.rank, self.nobs = fit.estimate.rank, float(fit.estimate.reduction.nobs)
        self.dropped = fit.problem.dataset.dropped

    def _without_rows(self) -> F:
        problem = self._fit.problem
        return replace(self._fit, problem=replace(problem, dataset=problem.dataset.without_rows()))

    @property
    def eigenvalues(self) -> Array:
        """The squared canonical correlations, given the controls, the largest first."""
        roots = self._estimate.reduction.spectrum[0][::-1][: self._estimate.reduction.n_instruments]
        return roots / (1 + roots)

    @property
    def sigma_u(self) -> Array:
        """The maximum-likelihood covariance of the errors."""
        return self._estimate.residual_products / self.nobs

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood."""
        size = len(self.sigma_u)
        return float(
            -self.nobs / 2 * (size * (np.log(2 * np.pi) + 1) + np.linalg.slogdet(self.sigma_u)[1])
        )

    @property
    def fittedvalues(self) -> Array:
        return self._blocks.rows.whole("A value for each row").Z.dot(self.params)

    @property
    def resid(self) -> Array:
        return self._blocks.Y - self.fittedvalues
