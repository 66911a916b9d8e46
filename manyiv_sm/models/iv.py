"""The base of the one-sample models: their data, their reduction, and their columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from manyiv_sm._errors import IVError, warn
from manyiv_sm._typing import Array, Sparse
from manyiv_sm.formula.build import Terms, read_terms
from manyiv_sm.formula.expression import caller_scope
from manyiv_sm.formula.formulaic_engine import read_formulaic
from manyiv_sm.formula.sample import Sample
from manyiv_sm.formula.syntax import split_formula
from manyiv_sm.inputs.arrays import read_arrays
from manyiv_sm.inputs.dataset import Dataset
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.projection import Projection, project
from manyiv_sm.models import covariance as covariances
from manyiv_sm.models import prediction
from manyiv_sm.models.base import Labels, Model, formula_engine, wrapped
from manyiv_sm.models.estimation import estimate
from manyiv_sm.models.preparation import Digest, prepare, without_rows
from manyiv_sm.models.results import IVResults

M = TypeVar("M", bound="IVModel")

PARAMETERS = """
    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like or sparse matrix
        All regressors. No constant is added.
    instrument : array_like or sparse matrix
        All exogenous columns, the constant and the controls included. The regressors that it
        spans are the controls; the others are endogenous.
    weights : array_like, optional
        Weights as in WLS. Rows of weight zero are dropped and reported.
    missing : {"none", "drop", "raise"}
        A missing value is an error, unless "drop" drops and reports its row.
"""


class IVModel(Model):
    """A linear equation with endogenous regressors, in one sample."""

    _saved = ("_dataset", "_digest")
    #: The name of the estimator, and its covariance types, the default first.
    _method: ClassVar[str]
    _cov_types: ClassVar[tuple[str, ...]]
    _title: ClassVar[str] = ""

    def __init__(
        self, endog: Any, exog: Any, instrument: Any, *, weights: Any = None, missing: str = "none"
    ) -> None:
        self._assemble(read_arrays(endog, exog, instrument, weights, missing))

    def __init_subclass__(cls) -> None:
        if cls.__doc__ and cls.__module__.startswith("manyiv_sm."):
            cls.__doc__ = cls.__doc__.replace("{parameters}", PARAMETERS.strip())

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        weights: Any = None,
        absorb: str | list[str] | None = None,
        missing: str = "drop",
        engine: str | None = None,
        eval_env: Any = 0,
    ) -> M:
        """Build the model from a formula such as ``"y ~ [x ~ z1 + z2] + w"``.

        A formula is Python code. Never take one from an untrusted source.

        Parameters
        ----------
        formula : str
            The bracket holds the endogenous regressors and their instruments. The other terms
            are the controls, with an intercept unless ``0 +`` or ``- 1`` removes it.
        data : DataFrame
            A pandas, polars, pyarrow or Dask frame, or a dict of columns.
        subset : array_like, optional
            A boolean for each row, or the index labels of the rows to use.
        weights : str or array_like, optional
            Weights as in WLS, or the name of their column.
        absorb : str or list of str, optional
            Fixed effects such as ``"firm + year"``, partialled out and left out of ``params``.
        missing : {"drop", "raise"}
            Whether a row with a missing value is dropped and reported, or is an error.
        engine : {"patsy", "formulaic"}, optional
            Whose names and codings to use. By default statsmodels' global option decides.
        eval_env : int, mapping or patsy.EvalEnvironment
            Where the formula finds functions and variables: 0 for the caller, 1 for its
            caller, -1 for nowhere.
        """
        parts, scope = split_formula(formula), caller_scope(eval_env)
        if formula_engine(engine) == "patsy":
            terms = Terms.parse(parts, absorb)
            dataset = read_terms(formula, terms, Sample(data, subset, weights), missing, scope)
        elif (sample := Sample(data, subset, weights)).partitioned:
            raise IVError("formulaic needs all the rows in memory. Pass engine='patsy' with Dask.")
        else:
            dataset = read_formulaic(formula, sample, absorb, missing, scope)
        return cls._from_state(dataset)

    def _assemble(self, dataset: Dataset, digest: Digest | None = None) -> None:
        if digest is None:
            dataset, self._projection, digest = prepare(dataset, "many-robust" in self._cov_types)
        self._dataset, self._digest = dataset, digest
        blocks, reduction = dataset.blocks, digest.reduction

        # Estimators work in the order (controls, endogenous). `_order` takes that to the user's.
        columns = np.append(
            digest.controls.reported, blocks._split + np.arange(reduction.n_endogenous)
        )
        places = columns - blocks._n_absorbed
        self._order = np.argsort(places if dataset.order is None else dataset.order[places])
        self._columns, places = columns[self._order], places[self._order]
        names = blocks.Z1_names + dataset.endogenous
        constant = np.flatnonzero(places == dataset.constant)
        self.data = Labels(
            blocks.Y_names[0],
            [names[j] for j in places],
            dataset.labelled,
            int(constant[0]) if len(constant) else None,
        )
        self.data.row_labels = dataset.source.labels
        self.k_constant, self.df_resid = digest.k_constant, reduction.df_resid
        self.df_model = float(len(columns) - (0 if dataset.absorbed else digest.k_constant))
        if dataset.formula is not None:
            self.formula = dataset.formula

    @cached_property
    def _projection(self) -> Projection:
        """A loaded model factors its rows again when they are first needed."""
        return project(self._dataset.blocks)

    def _without_rows(self) -> Any:
        return self._from_state(without_rows(self._dataset), self._digest)

    def _fit(
        self, cov_type: Any, cov_kwds: Mapping[str, Any] | None, use_t: bool | None, **tuning: float
    ) -> IVResults:
        name = type(self).__name__
        covariance = covariances.choose(self._dataset, name, self._cov_types, cov_type, cov_kwds)
        memory: dict[Any, Any] = {}
        found = estimate(self, self._method, tuning, covariance, memory)
        if (found.covariance.diagonal() < 0).any():
            warn(
                f"The '{covariance.name}' covariance has a negative variance in this sample, so "
                "some standard errors are NaN. Use another cov_type."
            )
        return wrapped(IVResults(self, found, covariance, use_t is None or bool(use_t), memory))

    @property
    def blocks(self) -> Blocks:
        """The outcome and endogenous regressors, the controls and the excluded instruments."""
        return self._dataset.blocks

    def _regressors(self, purpose: str) -> Matrix:
        """Absorbed effects, controls and endogenous regressors, with the weights as scale."""
        chunk = self.blocks._rows.whole(purpose)
        return chunk.Z.select(np.arange(self.blocks._split)).beside(Matrix.of(chunk.Y[:, 1:]))

    @property
    def endog(self) -> Array:
        """The outcome."""
        return self.blocks._rows.whole("endog").Y[:, 0].copy()

    @property
    def exog(self) -> Array | Sparse:
        """The regressors, in the order of ``params``. Categorical terms make them sparse."""
        return replace(self._regressors("exog"), scale=None).select(self._columns).explicit()

    @property
    def wendog(self) -> Array:
        return self.blocks._rows.whole("wendog").weighted_Y[:, 0].copy()

    @property
    def wexog(self) -> Array | Sparse:
        return self._regressors("wexog").select(self._columns).explicit()

    @property
    def weights(self) -> Array | float:
        scale = self.blocks._rows.whole("weights").Z.scale
        return 1.0 if scale is None else scale**2

    @cached_property
    def _exogenous(self) -> Array:
        """The positions in Z of the controls and instruments in use, in the user's order."""
        columns = np.append(self._digest.controls.reported, self._digest.instruments)
        order = self._dataset.instrument_order
        return columns if order is None else columns[np.argsort(order[columns], kind="stable")]

    @property
    def instrument(self) -> Array | Sparse:
        """The controls and excluded instruments in use."""
        Z = self.blocks._rows.whole("instrument").Z
        return replace(Z, scale=None).select(self._exogenous).explicit()

    @property
    def instrument_names(self) -> list[str]:
        names = self.blocks.Z1_names + self.blocks.Z2_names
        return [names[j] for j in self._exogenous - self.blocks._n_absorbed]

    def predict(self, params: Any, exog: Any = None) -> Any:
        """``exog @ params``. Absorbed effects are not included; `IVResults.predict` has them."""
        coefficients = np.zeros(self.blocks._split + len(self._dataset.endogenous))
        coefficients[self._columns] = params
        if exog is None:
            return self.exog @ coefficients[self._columns]
        return prediction.predict(self._dataset, coefficients, self._columns, None, exog, False)


class UntunedModel(IVModel):
    """A model whose estimator has no constant to choose."""

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = True,
    ) -> IVResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : str, optional
            One of the covariances that the class lists.
        cov_kwds : dict, optional
            For "cluster": `groups` (one or two column names, or their values), `use_correction`
            and `df_correction`. For "HAC": `maxlags`, `kernel` and `use_correction`. They mean
            what they do in statsmodels.
        use_t : bool
            Whether Wald tests and intervals use t and F, or the normal and χ².

        Returns
        -------
        IVResults
        """
        return self._fit(cov_type, cov_kwds, use_t)
