"""The base of the one-sample models: their constructors and their columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from inspect import cleandoc
from typing import Any, ClassVar, TypeVar

import numpy as np

from manyiv_sm._typing import Array, Sparse
from manyiv_sm.base import prediction
from manyiv_sm.base.model import Labels, Model, formula_engine, holding, refuse_ols_jackknife
from manyiv_sm.formula.names import caller_scope
from manyiv_sm.formula.reading import read_formula
from manyiv_sm.formula.sample import Sample
from manyiv_sm.inputs.arrays import read_arrays
from manyiv_sm.inputs.dataset import Dataset, passed_as
from manyiv_sm.linalg.rows import Chunk
from manyiv_sm.one_sample.blocks import CodedBlocks
from manyiv_sm.one_sample.methods.estimator import Estimator
from manyiv_sm.one_sample.preparation import prepare
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.one_sample.procedures.scores import kclass_design
from manyiv_sm.one_sample.results.iv import IVResults, fitted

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
    freq_weights : array_like, optional
        How many equal rows each row stands for. The results are those of the repeated rows.
        The jackknife estimators do not take them.
    missing : {"none", "drop", "raise"}
        A missing value is an error, unless "drop" drops and reports its row.
"""


class IVModel(Model[Problem]):
    """A linear equation with endogenous regressors, in one sample."""

    _estimator: ClassVar[type[Estimator]]

    def __init__(
        self,
        endog: Any,
        exog: Any,
        instrument: Any,
        *,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "none",
    ) -> None:
        dataset = read_arrays(endog, exog, instrument, weights, missing, freq_weights=freq_weights)
        self._hold(self._prepared(dataset))

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__doc__ and cls.__module__.startswith("manyiv_sm."):
            cls.__doc__ = cleandoc(cls.__doc__).replace("{parameters}", cleandoc(PARAMETERS))

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        weights: Any = None,
        freq_weights: Any = None,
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
        freq_weights : str or array_like, optional
            How many equal rows each row stands for, or the name of that column.
        absorb : str or list of str, optional
            Fixed effects such as ``"firm + year"``, partialled out and left out of ``params``.
        missing : {"drop", "raise"}
            Whether a row with a missing value is dropped and reported, or is an error.
        engine : {"patsy", "formulaic"}, optional
            Whose names and codings to use. By default statsmodels' global option decides.
        eval_env : int, mapping or patsy.EvalEnvironment
            Where the formula finds functions and variables: 0 for the caller, 1 for its
            caller, -1 for nowhere.

        Raises
        ------
        IVError
            If the formula cannot be read, names a column that the data lack, or has fewer
            instruments than endogenous regressors.

        References
        ----------
        The class has the estimator's sources. Outside the brackets the formula is that of
        Wilkinson and Rogers (1973), Applied Statistics 22, as patsy reads it.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
        >>> data = design.sample(seed=0)
        >>> model = miv.LIML.from_formula("y ~ [x ~ z1 + z2] + z3", data)
        >>> sorted(model.exog_names)
        ['Intercept', 'x', 'z3']
        """
        sample = Sample(data, subset, weights, freq_weights=freq_weights)
        dataset = read_formula(
            formula, sample, absorb, missing, formula_engine(engine), caller_scope(eval_env)
        )
        passed = passed_as(
            subset=subset,
            weights=weights,
            freq_weights=freq_weights,
            absorb=absorb,
            engine=engine,
            eval_env=None if isinstance(eval_env, int) else eval_env,
        )
        return holding(cls, cls._prepared(replace(dataset, passed=passed)))

    @classmethod
    def _prepared(cls, dataset: Dataset) -> Problem:
        return prepare(dataset, cls._estimator.leaves_out)

    def _hold(self, problem: Problem) -> None:
        self._problem, dataset = problem, problem.dataset
        outcome, rows = problem.blocks.Y_names[0], dataset.source.labels
        self.data = Labels(outcome, problem.names, dataset.labelled, problem.constant, rows)
        self.k_constant = problem.k_constant
        self.df_resid, self.df_model = problem.reduction.df_resid, problem.df_model
        if dataset.formula is not None:
            self.formula = dataset.formula

    def _fit(
        self,
        estimator: Estimator,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        use_t: bool,
    ) -> IVResults:
        return fitted(self, self._problem, estimator, cov_type, cov_kwds, use_t)

    @property
    def blocks(self) -> CodedBlocks:
        """The outcome and endogenous regressors, the controls and the excluded instruments."""
        return CodedBlocks(self._problem.blocks)

    def _chunk(self, purpose: str) -> Chunk:
        return self._problem.blocks.rows.whole(purpose)

    @property
    def endog(self) -> Array:
        """The outcome."""
        return self._chunk("endog").Y[:, 0].copy()

    @property
    def exog(self) -> Array | Sparse:
        """The regressors, in the order of ``params``. Categorical terms make them sparse."""
        return (
            replace(self._problem.regressors("exog"), scale=None)
            .select(self._problem.columns)
            .explicit()
        )

    @property
    def wendog(self) -> Array:
        chunk = self._chunk("wendog")
        return chunk.Y[:, 0] * (1 if chunk.single_scale is None else chunk.single_scale)

    @property
    def wexog(self) -> Array | Sparse:
        scale = self._chunk("wexog").single_scale
        return (
            replace(self._problem.regressors("wexog"), scale=scale)
            .select(self._problem.columns)
            .explicit()
        )

    @property
    def weights(self) -> Array | float:
        scale = self._chunk("weights").single_scale
        return 1.0 if scale is None else scale**2

    @property
    def instrument(self) -> Array | Sparse:
        """The controls and excluded instruments in use."""
        Z = self._chunk("instrument").Z
        return replace(Z, scale=None).select(self._problem.exogenous).explicit()

    @property
    def instrument_names(self) -> list[str]:
        return self._problem.exogenous_names

    def score_obs(self, params: Any) -> Array:
        """Each row's part in the estimating equations, for statsmodels' `sandwich_covariance`."""
        refuse_ols_jackknife()
        X, instruments = kclass_design(self._problem, self._estimator)
        return instruments * (self.wendog - X @ np.asarray(params))[:, None]

    def hessian(self, params: Any) -> Array:
        """The derivative of those equations, −X′(I − κM)X."""
        X, instruments = kclass_design(self._problem, self._estimator)
        return -instruments.T @ X

    def predict(self, params: Any, exog: Any = None) -> Any:
        """``exog @ params``. Absorbed effects are not included; `IVResults.predict` has them."""
        problem = self._problem
        theta = np.zeros(problem.blocks.split + len(problem.endogenous))
        theta[problem.columns] = params
        if exog is None:
            return self.exog @ theta[problem.columns]
        return prediction.predict(problem.dataset, theta, problem.columns, None, exog, False)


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
            For clusters: `groups` (up to three column names, or their values), `use_correction`
            and `df_correction`. For the HAC types: `maxlags`, `time`, `kernel` and
            `use_correction`, and for "hac-panel" `groups`. They mean what they do in statsmodels.
        use_t : bool
            Whether Wald tests and intervals use t and F, or the normal and χ².

        Returns
        -------
        IVResults

        Raises
        ------
        IVError
            If the coefficients are not identified, or the covariance is not one of this
            estimator's.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
        >>> results = miv.liml(design.formula, design.sample(seed=0)).fit(cov_type="HC1")
        >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
        1.07 (0.08)
        """
        return self._fit(self._estimator(), cov_type, cov_kwds, use_t)
