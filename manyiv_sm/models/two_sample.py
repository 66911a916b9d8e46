"""Two-sample models: the outcome in one sample, and the regressors in another."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from manyiv_sm._errors import IVError, check_choice, check_count, check_number, warn
from manyiv_sm.estimators.two_sample import with_controls
from manyiv_sm.formula.build import read_two_samples
from manyiv_sm.formula.expression import caller_scope
from manyiv_sm.formula.sample import Sample
from manyiv_sm.inputs.summaries import Summaries, read_summaries
from manyiv_sm.models import two_sample_estimation as estimation
from manyiv_sm.models.base import Labels, Model, formula_engine, wrapped
from manyiv_sm.models.preparation import check_collinearity, without_rows
from manyiv_sm.models.saving import record
from manyiv_sm.models.two_sample_data import Samples, pair_samples, read_two_arrays
from manyiv_sm.models.two_sample_estimation import Slopes
from manyiv_sm.models.two_sample_results import TwoSampleEstimate, TwoSampleResults

M = TypeVar("M", bound="TwoSampleModel")


class TwoSampleModel(Model):
    """The constructors of both two-sample models."""

    _saved = ("_source",)

    def __init__(
        self,
        endog: Any,
        exog: Any,
        outcome_instrument: Any,
        exposure_instrument: Any,
        *,
        outcome_controls: Any = None,
        exposure_controls: Any = None,
        missing: str = "none",
    ) -> None:
        inputs = {
            "endog": endog,
            "exog": exog,
            "outcome_instrument": outcome_instrument,
            "exposure_instrument": exposure_instrument,
            "outcome_controls": outcome_controls,
            "exposure_controls": exposure_controls,
        }
        self._assemble(pair_samples(*read_two_arrays(inputs, missing)))

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        outcome_data: Any,
        exposure_data: Any,
        *,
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
        missing, engine, eval_env
            As in `LIML.from_formula`, but the only engine is patsy.
        """
        if formula_engine(engine) != "patsy":
            raise IVError("Two samples are coded alike by patsy's rules only. Pass engine='patsy'.")
        samples = Sample(outcome_data), Sample(exposure_data)
        datasets = read_two_samples(formula, *samples, missing, caller_scope(eval_env))
        return cls._from_state(pair_samples(*datasets))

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
        missing: str = "raise",
    ) -> M:
        """Build the model from the variants' associations, with alleles already harmonised.

        Parameters
        ----------
        beta_exposure, se_exposure : array_like
            A row for each variant, and a column for each exposure. Alternatively, pass only a
            frame with TwoSampleMR's columns (`beta.exposure`, `se.exposure`, `beta.outcome`,
            `se.outcome`, and optionally `SNP` and `mr_keep`), spelt with dots or underscores.
        beta_outcome, se_outcome : array_like
            From a sample that does not overlap with the exposures'.
        ld : array_like, optional
            The signed correlations of the variants. A frame is aligned by label if the
            effects have labels. By default the variants are independent.
        exposure_corr : array_like, optional
            The correlations between the errors of a variant's effects on several exposures,
            as when these come from one sample. By default they are zero.
        missing : {"raise", "drop"}
            What to do with a variant that has a missing value.
        """
        inputs = [beta_exposure, se_exposure, beta_outcome, se_outcome]
        summaries = read_summaries(inputs, ld, exposure_corr, missing)
        exposure = summaries.effects.values[1:]
        check_collinearity(exposure @ exposure.T, np.zeros(len(exposure)), summaries.exposures)
        return cls._from_state(summaries)

    def _assemble(self, source: Samples | Summaries) -> None:
        self._source, names, labelled = source, list(source.exposures), True
        if isinstance(source, Samples):
            names = [source.first.blocks.Z1_names[j] for j in source.controls] + names
            labelled = source.first.labelled
            if source.first.formula is not None:
                self.formula = source.first.formula
        self.data = Labels(source.outcome, names, labelled)

    def _without_rows(self) -> Any:
        source = self._source
        if isinstance(source, Samples):
            source = replace(
                source, first=without_rows(source.first), second=without_rows(source.second)
            )
        return self._from_state(source)

    def _samples(self, option: str) -> Samples:
        if not isinstance(self._source, Samples):
            raise IVError(f"{option} needs individual data, not summary statistics.")
        return self._source

    def _check_overdispersion(self, overdispersion: bool) -> None:
        effects = self._source.effects
        if overdispersion and isinstance(self._source, Samples):
            raise IVError("overdispersion applies to summary statistics only.")
        if overdispersion and effects.count <= effects.n_exposures:
            raise IVError("overdispersion needs more variants than exposures.")

    def _results(
        self, options: dict[str, Any], slopes: Slopes, caveat: str = ""
    ) -> TwoSampleResults:
        params, covariance = slopes.beta, slopes.covariance
        if isinstance(self._source, Samples):
            pairing = self._source.pairing
            params, covariance = with_controls(pairing, params, covariance, slopes.influence)
        if (covariance.diagonal() <= 0).any():
            warn("The instruments are too weak for a standard error. Use conf_set('ar').")
        found = TwoSampleEstimate(options, params, covariance, slopes.tau2, slopes.tau2_se, caveat)
        return wrapped(TwoSampleResults(self, found))


@record("TwoSampleLVR")
class TwoSampleLVR(TwoSampleModel):
    """The two-sample least-variance-ratio estimator of Kunitomo and Yuasa (2023).

    It is LIML's counterpart: consistent with many weak instruments, where two-sample TSLS is
    biased towards zero. The samples must be independent, with the same coefficients.

    Parameters
    ----------
    endog : array_like
        The outcome, in the first sample.
    exog : array_like
        The endogenous regressors, in the second sample.
    outcome_instrument, exposure_instrument : array_like or sparse matrix
        The excluded instruments in each sample. Frames are matched by column name.
    outcome_controls, exposure_controls : array_like or sparse matrix, optional
        The controls in each sample. No constant is added.
    missing : {"none", "drop", "raise"}
        A missing value is an error, unless "drop" drops and reports its row.
    """

    def fit(
        self,
        method: str = "profile",
        constant: float = 0,
        cov_type: str | None = None,
        *,
        overdispersion: bool = False,
        use_t: bool | None = None,
        reps: int | None = None,
        seed: int | None = None,
    ) -> TwoSampleResults:
        """Estimate the model.

        Parameters
        ----------
        method : {"profile", "published", "subsample"}
            "profile" weights each sample by its own design. "published" is the paper's
            estimator, which assumes that the designs are equal, and warns where that matters.
            "subsample" is its median over random subsamples of the larger sample.
        constant : float
            The f of the paper's finite-sample correction; 1 is like Fuller's.
        cov_type : {"many", "many-nonnormal"}, optional
            The second adds the errors' fourth moments, and needs individual data.
        overdispersion : bool
            For summary statistics: allow for direct effects of the variants, with mean zero.
        use_t : bool, optional
            By default Wald tests use t for individual data, and the normal for summaries.
        reps, seed : int, optional
            For "subsample": the number of subsamples (200) and the seed (0).
        """
        check_choice("method", method, ("profile", "published", "subsample"))
        constant = check_number("constant", constant, 0)
        cov_type = cov_type or "many"
        check_choice("cov_type", cov_type, ("many", "many-nonnormal"))
        self._check_overdispersion(overdispersion)
        if method != "subsample" and (reps is not None or seed is not None):
            raise IVError("reps and seed apply to method='subsample' only.")
        options = {
            "method": method,
            "constant": constant,
            "cov_type": cov_type,
            "overdispersion": bool(overdispersion),
            "use_t": use_t,
            "reps": reps,
            "seed": seed,
        }
        nonnormal = cov_type == "many-nonnormal"
        if nonnormal:
            self._samples("cov_type='many-nonnormal'")
        profiled = estimation.profile_lvr(self._source, constant, nonnormal, overdispersion)
        if method == "profile":
            return self._results(options, profiled)

        samples = self._samples(f"method='{method}'")
        if method == "published":
            beta, covariance = estimation.published(samples, constant, nonnormal)
        else:
            reps = check_count("reps", 200 if reps is None else reps, 1)
            seed = check_count("seed", 0 if seed is None else seed)
            beta, covariance = estimation.subsampled(samples, constant, nonnormal, reps, seed)
        paper = replace(profiled, beta=beta, covariance=covariance)
        if caveat := estimation.design_caveat(method, paper, profiled):
            warn(caveat)
        return self._results(options, paper, caveat)


@record("TwoSampleTSLS")
class TwoSampleTSLS(TwoSampleModel):
    """Two-sample two-stage least squares. On summary statistics it is IVW.

    With many or weak instruments it is biased towards zero. Its constructors are those of
    `TwoSampleLVR`.
    """

    def fit(
        self,
        method: str = "profile",
        cov_type: str | None = None,
        *,
        overdispersion: bool = False,
        use_t: bool | None = None,
    ) -> TwoSampleResults:
        """Estimate the model.

        Parameters
        ----------
        method : {"profile", "published"}
            Weight by the outcome sample's design (Inoue and Solon 2010), or by the exposure
            sample's (Kunitomo and Yuasa's 2.13).
        cov_type : {"nonrobust", "second-order"}, optional
            On individual data "nonrobust" counts the errors of both samples. On summary
            statistics it is the textbook IVW variance, which takes the exposures' effects as
            exact; "second-order" adds their errors, as mr.divw does.
        overdispersion : bool
            For summary statistics: multiply the variance by Cochran's Q over its degrees of
            freedom, if that is above one.
        use_t : bool, optional
            By default Wald tests use t for individual data, and the normal for summaries.
        """
        check_choice("method", method, ("profile", "published"))
        cov_type = cov_type or "nonrobust"
        check_choice("cov_type", cov_type, ("nonrobust", "second-order"))
        self._check_overdispersion(overdispersion)
        if method == "published":
            self._samples("method='published'")
        second_order = cov_type == "second-order"
        if second_order and isinstance(self._source, Samples):
            raise IVError("'second-order' is for summary statistics. Use cov_type='nonrobust'.")
        options = {
            "method": method,
            "cov_type": cov_type,
            "overdispersion": bool(overdispersion),
            "use_t": use_t,
        }
        slopes = estimation.tsls(self._source, method == "profile", second_order, overdispersion)
        return self._results(options, slopes)
