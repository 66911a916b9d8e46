"""The two-sample constructors: the outcome in one sample, the regressors in another."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np

from manyiv_sm._errors import IVError
from manyiv_sm.base.checks import check_collinearity
from manyiv_sm.base.model import Labels, Model, formula_engine, holding
from manyiv_sm.formula.build import read_two_samples
from manyiv_sm.formula.names import caller_scope
from manyiv_sm.formula.quoting import quoting_explained
from manyiv_sm.formula.sample import Sample
from manyiv_sm.inputs.summaries import read_summaries
from manyiv_sm.two_sample.arrays import read_two_arrays
from manyiv_sm.two_sample.problem import Samples, Source, pair_samples

M = TypeVar("M", bound="TwoSampleModel")


class TwoSampleModel(Model[Source]):
    """The constructors of both two-sample models."""

    def __init__(
        self,
        endog: Any,
        exog: Any,
        outcome_instrument: Any,
        exposure_instrument: Any,
        *,
        outcome_controls: Any = None,
        exposure_controls: Any = None,
        outcome_weights: Any = None,
        exposure_weights: Any = None,
        missing: str = "none",
    ) -> None:
        inputs = {
            "endog": endog,
            "exog": exog,
            "outcome_instrument": outcome_instrument,
            "exposure_instrument": exposure_instrument,
            "outcome_controls": outcome_controls,
            "exposure_controls": exposure_controls,
            "outcome_weights": outcome_weights,
            "exposure_weights": exposure_weights,
        }
        self._hold(pair_samples(*read_two_arrays(inputs, missing)))

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        outcome_data: Any,
        exposure_data: Any,
        *,
        outcome_weights: Any = None,
        exposure_weights: Any = None,
        missing: str = "drop",
        engine: str | None = None,
        eval_env: Any = 0,
    ) -> M:
        """Build the model from ``"y ~ [x ~ z1 + z2] + w"`` and two independent samples.

        Parameters
        ----------
        formula : str
            As in `LIML.from_formula`. Categories and transforms are coded alike in both samples.
        outcome_data, exposure_data : DataFrame
            Both have the instruments and the controls. The first has the outcome, and the
            second the endogenous regressors. Either may be a Dask frame.
        outcome_weights, exposure_weights : str or array_like, optional
            Each sample's weights as in WLS, or the name of their column.
        missing, engine, eval_env
            As in `LIML.from_formula`, but the only engine is patsy.

        Raises
        ------
        IVError
            If the formula cannot be read, or a sample lacks a column that it needs.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.TwoSampleDesign(400, 200, 20, concentration=300, beta=1)
        >>> outcome, exposure = design.sample(seed=0)
        >>> results = miv.TwoSampleLVR.from_formula(design.formula, outcome, exposure).fit()
        >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
        1.00 (0.07)
        """
        if formula_engine(engine) != "patsy":
            raise IVError("Two samples are coded alike by patsy's rules only. Pass engine='patsy'.")
        samples = (
            Sample(outcome_data, weights=outcome_weights),
            Sample(exposure_data, weights=exposure_weights),
        )
        with quoting_explained(formula, {name for each in samples for name in each.data.columns}):
            datasets = read_two_samples(formula, *samples, missing, caller_scope(eval_env))
        return holding(cls, pair_samples(*datasets))

    @classmethod
    def from_summary(
        cls: type[M],
        beta_exposure: Any,
        se_exposure: Any = None,
        beta_outcome: Any = None,
        se_outcome: Any = None,
        ld: Any = None,
        *,
        exposure_corr: Any = None,
        outcome_corr: Any = None,
        selected: float | None = None,
        missing: str = "raise",
    ) -> M:
        """Build the model from the variants' associations, with alleles already harmonised.

        Parameters
        ----------
        beta_exposure, se_exposure : array_like
            A row for each variant, and a column for each exposure. Frames are matched by label.
            Alternatively, pass only the frame of `harmonise`, or one with TwoSampleMR's columns
            (`beta.exposure`, `se.exposure`, `beta.outcome`, `se.outcome`, and optionally `SNP`
            and `mr_keep`). If it has both studies' alleles, they must agree.
        beta_outcome, se_outcome : array_like
            The same for the outcome.
        ld : array_like, optional
            The signed correlations of the variants. A frame is aligned by label if the
            effects have labels. By default the variants are independent.
        exposure_corr : array_like, optional
            The correlations between the errors of a variant's effects on several exposures,
            as when these come from one sample. By default they are zero.
        outcome_corr : float, array_like or dict, optional
            If the samples overlap: the correlation of a variant's error on the outcome with that
            on each exposure. It is about the traits' correlation times n_shared/√(n₁n₂).
        selected : float, optional
            The p-value below which the variants were chosen, for some exposure, in the exposure's
            own sample. `TwoSampleLVR` then corrects for the winner's curse.
        missing : {"raise", "drop"}
            What to do with a variant that has a missing value.

        Raises
        ------
        IVError
            If the lengths differ, or a standard error is not positive.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> model = miv.TwoSampleLVR.from_summary(
        ...     beta_exposure=[0.20, 0.31, 0.12, 0.25], se_exposure=[0.01] * 4,
        ...     beta_outcome=[0.11, 0.15, 0.05, 0.13], se_outcome=[0.02] * 4,
        ... )
        >>> model.fit().params.round(2).tolist()
        [0.5]
        """
        inputs = [beta_exposure, se_exposure, beta_outcome, se_outcome]
        summaries = read_summaries(inputs, ld, exposure_corr, outcome_corr, selected, missing)
        exposure = summaries.effects.values[1:]
        check_collinearity(exposure @ exposure.T, np.zeros(len(exposure)), summaries.exposures)
        return holding(cls, summaries)

    def _hold(self, problem: Source) -> None:
        self._problem, names, labelled = problem, list(problem.exposures), True
        if isinstance(problem, Samples):
            names = [problem.first.blocks.Z1_names[j] for j in problem.controls] + names
            labelled = problem.first.labelled
            if problem.first.formula is not None:
                self.formula = problem.first.formula
        self.data = Labels(problem.outcome, names, labelled)
