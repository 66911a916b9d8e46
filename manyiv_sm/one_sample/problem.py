"""One sample, reduced once: all that estimators, covariances and tests start from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from manyiv_sm._caching import cached_property
from manyiv_sm._typing import Array
from manyiv_sm.base.prediction import lost_cells
from manyiv_sm.estimators import kclass
from manyiv_sm.estimators.cluster_jackknife import JackknifeMoments, jackknife_moments
from manyiv_sm.estimators.controls import Controls
from manyiv_sm.inputs.dataset import Dataset, Dropped
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.cluster_matrix import JackknifeMatrix
from manyiv_sm.linalg.cluster_rows import SUBJECT
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.moments import Moments, moments_at
from manyiv_sm.linalg.projection import Fitted, Projection, project, with_new_Y
from manyiv_sm.linalg.reduction import Reduction
from manyiv_sm.linalg.rows import Chunk
from manyiv_sm.report.progress import progress
from manyiv_sm.saving.records import record


@record("row-sums", "liml_moments total_squares jackknife_moments")
@dataclass(eq=False)
class RowSums:
    """Sums that take a pass over the rows, and outlive them. Each is None until it is asked for."""

    liml_moments: Moments | None = None
    total_squares: tuple[float, float] | None = None
    jackknife_moments: JackknifeMoments | None = None


@record(
    "problem",
    "dataset reduction controls coefficients instruments alias k_constant sums n_singletons lost",
)
@dataclass(frozen=True, eq=False)
class Problem:
    """A checked data set and its reduction.

    Estimators put the controls before the endogenous regressors. `order` takes that to the order
    of ``params``.

    Attributes
    ----------
    coefficients : ndarray
        The regression of Y on all columns of Z.
    instruments : ndarray
        The positions of the excluded instruments that were kept.
    alias : ndarray or None
        A combination of the control columns that is zero in every fitted row, and in no row
        whose prediction would rest on a dropped control.
    n_singletons : int
        The rows that absorbed effects fit exactly. They stay, but the reduction omits them.
    lost : ndarray or None
        The values that `alias` takes in the rows that were given and not fitted.
    """

    dataset: Dataset
    reduction: Reduction
    controls: Controls
    coefficients: Array
    instruments: Array
    alias: Array | None
    k_constant: int
    sums: RowSums = field(default_factory=RowSums)
    n_singletons: int = 0
    lost: Array | None = None

    @classmethod
    def of(
        cls, dataset: Dataset, projection: Projection, trimmed: Sequence[Matrix] = ()
    ) -> Problem:
        """`trimmed` has the rows of Z that were dropped after they had been coded."""
        alias = _alias(projection)
        controls = projection.controls
        reported = controls[controls >= dataset.blocks.n_absorbed]
        explicit = dataset.constant is not None or bool(dataset.absorbed)
        problem = cls(
            dataset,
            projection.reduction,
            Controls.of(projection, reported),
            projection.coefficients,
            projection.instruments,
            alias,
            int(explicit or _spans_constant(projection)),
            n_singletons=projection.singletons.count,
            lost=None if alias is None else lost_cells(dataset, alias, trimmed),
        )
        vars(problem)["projection"] = projection
        return problem

    def without_rows(self) -> Problem:
        return replace(self, dataset=self.dataset.without_rows(), sums=replace(self.sums))

    @cached_property
    def projection(self) -> Projection:
        """A loaded problem factors its rows again when they are first needed."""
        return project(self.blocks)

    @cached_property
    def factored(self) -> Projection:
        """The projection with an exact factor, which leverages need. That may take another pass."""
        exact = self.projection.basis.factor.exact
        return self.projection if exact else project(self.blocks, exact=True)

    @property
    def blocks(self) -> Blocks:
        return self.dataset.blocks

    @property
    def endogenous(self) -> list[str]:
        return self.dataset.endogenous

    @property
    def nobs(self) -> int:
        """The rows in use, singletons included."""
        return self.reduction.nobs + self.n_singletons

    @property
    def n_controls(self) -> int:
        return self.reduction.n_controls + self.n_singletons

    @property
    def absorbed_rank(self) -> int:
        """The rank of the absorbed effects, without the singletons."""
        return self.reduction.n_controls - len(self.controls.reported)

    @property
    def free_rows(self) -> int:
        """The rows that the absorbed effects leave, as first differences would."""
        return self.reduction.nobs - self.absorbed_rank

    @property
    def liml_moments(self) -> Moments:
        if self.sums.liml_moments is None:
            self.sums.liml_moments = moments_at(self.projection, kclass.liml(self.reduction))
        return self.sums.liml_moments

    @property
    def total_squares(self) -> tuple[float, float]:
        """The outcome's weighted sum of squares: about its mean, and about zero."""
        if self.sums.total_squares is None:
            weights, means, squares = np.array(self.blocks.rows.collect(_outcome_moments)).T
            mean = weights @ means / weights.sum()
            centered = squares.sum() + weights @ (means - mean) ** 2
            self.sums.total_squares = centered, centered + weights.sum() * mean**2
        return self.sums.total_squares

    # The cluster jackknife.

    @cached_property
    def groups(self) -> Array:
        """The cluster of each row. Without `groups`, each row is one."""
        source, n_rows = self.dataset.source, len(self.blocks.rows.whole(SUBJECT).Y)
        if source.groups is None:
            return np.arange(n_rows)
        return pd.factorize(source.groups[source.positions(np.arange(n_rows))])[0]

    @cached_property
    def jackknife_matrix(self) -> JackknifeMatrix:
        return JackknifeMatrix(self.factored, self.groups, progress)

    @property
    def jackknife_moments(self) -> JackknifeMoments:
        if self.sums.jackknife_moments is None:
            found = jackknife_moments(self.jackknife_matrix, self.factored, progress)
            self.sums.jackknife_moments = found
        return self.sums.jackknife_moments

    def with_dropped(self, dropped: Dropped) -> Problem:
        """The same problem, with another account of what was left out."""
        problem = replace(self, dataset=replace(self.dataset, dropped=dropped))
        vars(problem).update(vars(self) | vars(problem))
        return problem

    def with_outcome(self, dataset: Dataset) -> Problem:
        """The problem of a data set that differs in its outcome alone. No factor is taken again."""
        projection = with_new_Y(self.factored, dataset.blocks)
        problem = replace(
            self,
            dataset=dataset,
            reduction=projection.reduction,
            controls=replace(self.controls, coefficients=projection.control_coefficients),
            coefficients=projection.coefficients,
            sums=RowSums(),
        )
        vars(problem).update(projection=projection, jackknife_matrix=self.jackknife_matrix)
        return problem

    # The columns.

    @cached_property
    def _estimated(self) -> Array:
        endogenous = self.blocks.split + np.arange(self.reduction.n_endogenous)
        return np.concatenate([self.controls.reported, endogenous])

    @cached_property
    def order(self) -> Array:
        """For each parameter, its place among the estimated coefficients."""
        places, given = self._estimated - self.blocks.n_absorbed, self.dataset.order
        return (places if given is None else given[places]).argsort()

    @cached_property
    def columns(self) -> Array:
        """For each parameter, its column of `regressors`."""
        return self._estimated[self.order]

    @cached_property
    def _places(self) -> list[int]:
        return (self.columns - self.blocks.n_absorbed).tolist()

    def _of_parameters(self, labels: list[str]) -> list[str]:
        return [labels[j] for j in self._places]

    @property
    def names(self) -> list[str]:
        return self._of_parameters(self.blocks.Z1_names + self.endogenous)

    @property
    def terms(self) -> list[str]:
        """The formula term of each parameter."""
        return self._of_parameters(self.dataset.terms)

    @property
    def constant(self) -> int | None:
        """The place of the intercept among the parameters."""
        place = self.dataset.constant
        return self._places.index(place) if place in self._places else None

    @property
    def df_model(self) -> float:
        return float(len(self.columns) - (0 if self.dataset.absorbed else self.k_constant))

    def reordered(self, matrix: Array) -> Array:
        """A covariance of the estimated coefficients, in the order of the parameters."""
        order = self.order
        return matrix if (order[:-1] < order[1:]).all() else matrix[np.ix_(order, order)]

    @cached_property
    def exogenous(self) -> Array:
        """The positions in Z of the controls and instruments in use, in the user's order."""
        columns = np.append(self.controls.reported, self.instruments)
        order = self.dataset.instrument_order
        return columns if order is None else columns[np.argsort(order[columns], kind="stable")]

    @property
    def exogenous_names(self) -> list[str]:
        names = self.blocks.Z1_names + self.blocks.Z2_names
        return [names[j] for j in self.exogenous - self.blocks.n_absorbed]

    def regressors(self, purpose: str) -> Matrix:
        """Absorbed effects, controls and endogenous regressors, with the weights as scale."""
        chunk = self.blocks.rows.whole(purpose)
        return chunk.Z.select(np.arange(self.blocks.split)).beside(Matrix.of(chunk.Y[:, 1:]))


def _alias(projection: Projection) -> Array | None:
    basis = projection.control_basis
    if basis.factor.kept.all() and not basis.factor.redundant:
        return None
    return basis.coefficients(basis.factor.unwhiten(basis.factor.null_coordinates()[:, None]))[:, 0]


def _spans_constant(projection: Projection) -> bool:
    if not projection.reduction.n_controls:
        return False

    def of_chunk(rows: Fitted) -> tuple[Array, float]:
        ones = np.ones(rows.Z.n_rows) if rows.Z.scale is None else rows.Z.scale
        return rows.Z1.transposed_dot(ones[:, None]), float(ones @ ones)

    products, total = projection.rows.total(of_chunk)
    return bool(np.sum(projection.control_basis.factor.whiten(products) ** 2) > (1 - 1e-9) * total)


def _outcome_moments(chunk: Chunk) -> tuple[float, float, float]:
    y = chunk.Y[:, 0]
    weights = np.ones(len(y)) if chunk.Z.scale is None else chunk.Z.scale**2
    mean = weights @ y / weights.sum() if len(y) else 0.0
    return weights.sum(), float(mean), float(weights @ (y - mean) ** 2)
