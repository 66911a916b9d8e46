"""The public two-sample models, and the tables of their methods."""

from __future__ import annotations

import dataclasses

from manyiv_sm._errors import IVError, check_choice, check_count, check_number
from manyiv_sm.saving.records import record
from manyiv_sm.two_sample.fit import TwoSampleFit
from manyiv_sm.two_sample.methods.profile import ProfileLvr
from manyiv_sm.two_sample.methods.published import PublishedLvr, SubsampleLvr
from manyiv_sm.two_sample.methods.tsls import PublishedTsls, WeightedTsls
from manyiv_sm.two_sample.model import TwoSampleModel
from manyiv_sm.two_sample.results import TwoSampleResults, fitted

_LVR_METHODS = {each.method: each for each in (ProfileLvr, PublishedLvr, SubsampleLvr)}
_TSLS_METHODS = {each.method: each for each in (WeightedTsls, PublishedTsls)}


@record("TwoSampleLVR", "problem")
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
        check_choice("method", method, _LVR_METHODS)
        kind, constant = _LVR_METHODS[method], check_number("constant", constant, 0)
        given = {"reps": (reps, 1), "seed": (seed, 0)}
        draws = {k: check_count(k, v, least) for k, (v, least) in given.items() if v is not None}
        if not {each.name for each in dataclasses.fields(kind)}.issuperset(draws):
            raise IVError("reps and seed apply to method='subsample' only.")
        estimator = kind(bool(overdispersion), constant, **draws)
        return fitted(self, TwoSampleFit.of(self._problem, estimator, cov_type), use_t)


@record("TwoSampleTSLS", "problem")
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
        check_choice("method", method, _TSLS_METHODS)
        estimator = _TSLS_METHODS[method](bool(overdispersion))
        return fitted(self, TwoSampleFit.of(self._problem, estimator, cov_type), use_t)
