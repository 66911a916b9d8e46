"""The public two-sample models, and the tables of their methods."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from manyiv_sm._errors import IVError, check_choice, check_count, check_number
from manyiv_sm.estimators.losses import LOSSES, SQUARED
from manyiv_sm.saving.records import record
from manyiv_sm.two_sample.fit import TwoSampleFit
from manyiv_sm.two_sample.methods.debiased import DebiasedIvw
from manyiv_sm.two_sample.methods.profile import ProfileLvr, RobustLvr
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
    biased towards zero. The samples must have the same coefficients, and be independent unless
    `from_summary` is told of their overlap.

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
    outcome_weights, exposure_weights : array_like, optional
        Each sample's weights, as in WLS. Rows of weight zero are dropped and reported.
    missing : {"none", "drop", "raise"}
        A missing value is an error, unless "drop" drops and reports its row.

    Raises
    ------
    IVError
        If the coefficients are not identified, or an option of `fit` does not suit the data.

    References
    ----------
    Kunitomo and Yuasa (2023), An asymptotically optimal two-sample IV estimation with many
    instruments, SSE-DP-2023-4. Zhao, Wang, Hemani, Bowden and Small (2020), Annals of Statistics
    48.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.TwoSampleDesign(400, 200, 20, concentration=300, beta=1)
    >>> outcome, exposure = design.sample(seed=0)
    >>> results = miv.TwoSampleLVR.from_formula(design.formula, outcome, exposure).fit()
    >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
    1.00 (0.07)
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
        loss: str = "l2",
        cov_kwds: Mapping[str, Any] | None = None,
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
        cov_type : {"many", "many-nonnormal", "HC0", "HC1", "cluster"}, optional
            All but the first need individual data. The second adds the errors' fourth moments.
            The last three assume few instruments; "HC1" is the default with weights.
        overdispersion : bool
            For summary statistics: allow for direct effects of the variants, with mean zero.
        use_t : bool, optional
            By default Wald tests use t for individual data, and the normal for summaries.
        reps, seed : int, optional
            For "subsample": the number of subsamples (200) and the seed (0).
        loss : {"l2", "huber", "tukey"}
            For independent variants: the last two limit the pull of outliers, as in mr.raps. Only
            Tukey's withstands outliers that all lie on one side.
        cov_kwds : dict, optional
            For "cluster": `outcome_groups` and `exposure_groups`, each a column's name or values,
            or as `groups` the name of a column that both frames have.
        """
        check_choice("method", method, _LVR_METHODS)
        kind, constant = _LVR_METHODS[method], check_number("constant", constant, 0)
        given = {"reps": (reps, 1), "seed": (seed, 0)}
        draws = {k: check_count(k, v, least) for k, (v, least) in given.items() if v is not None}
        if not {each.name for each in dataclasses.fields(kind)}.issuperset(draws):
            raise IVError("reps and seed apply to method='subsample' only.")
        estimator = kind(bool(overdispersion), constant, **draws)
        check_choice("loss", loss, LOSSES)
        if LOSSES[loss] is not SQUARED:
            if constant or kind.equal_designs:
                raise IVError(f"loss='{loss}' needs method='profile', and no constant.")
            estimator = RobustLvr(bool(overdispersion), loss=loss)
        return fitted(self, TwoSampleFit.of(self._problem, estimator, cov_type, cov_kwds), use_t)


@record("TwoSampleTSLS", "problem")
class TwoSampleTSLS(TwoSampleModel):
    """Two-sample two-stage least squares. On summary statistics it is IVW.

    With many or weak instruments it is biased towards zero. Its constructors are those of
    `TwoSampleLVR`.

    Raises
    ------
    IVError
        If the coefficients are not identified, or an option of `fit` does not suit the data.

    References
    ----------
    Inoue and Solon (2010), Review of Economics and Statistics 92. Ye, Shao and Kang (2021), Annals
    of Statistics 49.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.TwoSampleDesign(400, 200, 20, concentration=300, beta=1)
    >>> outcome, exposure = design.sample(seed=0)
    >>> results = miv.TwoSampleTSLS.from_formula(design.formula, outcome, exposure).fit()
    >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
    0.95 (0.06)
    """

    def fit(
        self,
        method: str = "profile",
        cov_type: str | None = None,
        *,
        overdispersion: bool = False,
        use_t: bool | None = None,
        debiased: bool = False,
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> TwoSampleResults:
        """Estimate the model.

        Parameters
        ----------
        method : {"profile", "published"}
            Weight by the outcome sample's design (Inoue and Solon 2010), or by the exposure
            sample's (Kunitomo and Yuasa's 2.13).
        cov_type : {"nonrobust", "second-order", "HC0", "HC1", "cluster"}, optional
            On individual data "nonrobust" counts the errors of both samples. On summary
            statistics it is the textbook IVW variance, which takes the exposures' effects as
            exact; "second-order" adds their errors, as mr.divw does. The others are as in
            `TwoSampleLVR.fit`.
        overdispersion : bool
            For summary statistics: multiply the variance by Cochran's Q over its degrees of
            freedom, if that is above one.
        use_t : bool, optional
            By default Wald tests use t for individual data, and the normal for summaries.
        debiased : bool
            For independent variants: take out the bias of weak ones (Ye, Shao and Kang 2021). Its
            one covariance is "many", and `overdispersion` then adds a variance τ².
        cov_kwds : dict, optional
            As in `TwoSampleLVR.fit`.
        """
        check_choice("method", method, _TSLS_METHODS)
        if debiased and _TSLS_METHODS[method].equal_designs:
            raise IVError("debiased needs method='profile'.")
        estimator = (DebiasedIvw if debiased else _TSLS_METHODS[method])(bool(overdispersion))
        return fitted(self, TwoSampleFit.of(self._problem, estimator, cov_type, cov_kwds), use_t)
