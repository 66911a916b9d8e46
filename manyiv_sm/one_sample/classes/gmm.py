"""The public models that weight the moments by their variance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from manyiv_sm.one_sample.methods.gmm import ContinuouslyUpdated, TwoStep
from manyiv_sm.one_sample.model import IVModel, UntunedModel
from manyiv_sm.one_sample.results.iv import IVResults
from manyiv_sm.saving.records import record


@record("GMM", "problem")
class GMM(UntunedModel):
    """Efficient two-step GMM (Hansen 1982), as Stata's ``ivreg2, gmm2s``.

    θ = (X′ZS⁻¹Z′X)⁻¹X′ZS⁻¹Z′y with the covariance (X′ZS⁻¹Z′X)⁻¹, where S is the variance of the
    moments at the TSLS residuals. It assumes few, strong instruments and many clusters for each.
    The weight follows the covariance: "HC0" (default), "HC1", "cluster", "HAC", "hac-panel" or
    "hac-groupsum". With "nonrobust" it is TSLS.

    {parameters}

    Raises
    ------
    IVError
        If the coefficients are not identified, or the clusters do not outnumber the instruments.

    References
    ----------
    Hansen (1982), Econometrica 50.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
    >>> results = miv.gmm(design.formula, design.sample(seed=0)).fit()
    >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
    1.07 (0.08)
    """

    _estimator = TwoStep


@record("CUE", "problem")
class CUE(IVModel):
    """The continuously updated GMM estimator (Hansen, Heaton and Yaron 1996).

    β minimises Hansen's J with the weight taken at β itself, and the controls are partialled
    out. It is far less biased than `GMM`. Its covariances are the robust ones of `GMM`; under a
    constant variance it would be `LIML`.

    {parameters}

    Raises
    ------
    IVError
        If the coefficients are not identified, or the clusters do not outnumber the instruments.

    References
    ----------
    Hansen, Heaton and Yaron (1996), Journal of Business & Economic Statistics 14.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
    >>> results = miv.cue(design.formula, design.sample(seed=0)).fit()
    >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
    1.07 (0.08)
    """

    _estimator = ContinuouslyUpdated

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = True,
        *,
        many: bool = True,
    ) -> IVResults:
        """As `LIML.fit`. `many` gives Newey and Windmeijer's (2009) errors, and False the usual."""
        return self._fit(ContinuouslyUpdated(bool(many)), cov_type, cov_kwds, use_t)
