"""The public jackknife models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from manyiv_sm._errors import check_number
from manyiv_sm.one_sample.grouped import GroupedModel
from manyiv_sm.one_sample.methods.hlim import Hful, Hlim
from manyiv_sm.one_sample.methods.jive import FullerJive, Jive
from manyiv_sm.one_sample.methods.ujive import Ujive
from manyiv_sm.one_sample.model import IVModel, UntunedModel
from manyiv_sm.one_sample.results.iv import IVResults
from manyiv_sm.saving.records import record


@record("UJIVE", "problem")
class UJIVE(UntunedModel):
    """The unbiased jackknife IV estimator: each row's first stage leaves that row out.

    It is consistent with many instruments, many controls and heteroskedasticity, as in judge
    and examiner designs. Rows of leverage one are dropped and reported. Its one covariance,
    "many-robust", assumes independent rows and allows for effects that differ between them.

    {parameters}

    Raises
    ------
    IVError
        If the coefficients are not identified, or the data have frequency weights or are a Dask
        frame.

    References
    ----------
    Kolesár (2013), Estimation in an instrumental variables model with treatment effect
    heterogeneity.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
    >>> results = miv.ujive(design.formula, design.sample(seed=0)).fit()
    >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
    0.95 (0.10)
    """

    _estimator = Ujive


@record("HLIM", "problem")
class HLIM(UntunedModel):
    """LIML with the diagonal of the projection deleted (Hausman et al. 2012).

    It is consistent with many instruments and heteroskedasticity, if the controls are few.
    Rows of leverage one are dropped and reported. Its one covariance is "many-robust".

    {parameters}

    Raises
    ------
    IVError
        If the coefficients are not identified, or the data have frequency weights or are a Dask
        frame.

    References
    ----------
    Hausman, Newey, Woutersen, Chao and Swanson (2012), Quantitative Economics 3.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
    >>> model = miv.HLIM.from_formula(design.formula, design.sample(seed=0))
    >>> results = model.fit()
    >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
    0.95 (0.09)
    """

    _estimator = Hlim


@record("HFUL", "problem")
class HFUL(IVModel):
    """Fuller's modification of `HLIM`, which has finite moments.

    {parameters}

    Raises
    ------
    IVError
        If the coefficients are not identified, or the data have frequency weights or are a Dask
        frame.

    References
    ----------
    Hausman, Newey, Woutersen, Chao and Swanson (2012), Quantitative Economics 3.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
    >>> results = miv.hful(design.formula, design.sample(seed=0)).fit()
    >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
    0.95 (0.09)
    """

    _estimator = Hful

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = True,
        *,
        constant: float = 1,
    ) -> IVResults:
        """As `LIML.fit`. A `constant` of zero gives HLIM."""
        return self._fit(Hful(check_number("constant", constant, 0)), cov_type, cov_kwds, use_t)


@record("JIVE", "problem")
class JIVE(GroupedModel, UntunedModel):
    """The cluster jackknife IV estimator, β = (X′AX)⁻¹X′Ay, as for judges who sit in shifts.

    A = P₂ − M₁DM₁ has zero blocks on its diagonal and annihilates the controls. The estimator is
    valid with many instruments, many controls, heteroskedasticity, clusters and effects that
    differ. Rows of leverage one are dropped and reported, as are instruments that vary within one
    cluster only. Its one covariance is "many-robust". If the instruments are weak, report
    ``conf_set("jackknife-score")``.

    {parameters}
    groups : array_like, optional
        The cluster of each row. By default each row is one.

    Raises
    ------
    IVError
        As `UJIVE` does, and with fewer than three clusters.

    References
    ----------
    Chao, Swanson and Woutersen (2023) have the matrix for single rows, and Ligtenberg (2023,
    arXiv 2306.08559) the cluster jackknife tests. The variance is ours, and rests on simulation.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
    >>> results = miv.jive(design.formula, design.sample(seed=0)).fit()
    >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
    0.95 (0.09)
    """

    _estimator = Jive


@record("JackknifeFuller", "problem")
class JackknifeFuller(GroupedModel):
    """Fuller's modification of `JIVE`: less biased with weak instruments, if there is one effect.

    It puts A − (λ − constant/tr M₁)M₁ in the place of A, with λ the least value of e′Ae/e′M₁e.
    Where the effects differ it can be far from their average.

    {parameters}
    groups : array_like, optional
        The cluster of each row. By default each row is one.

    Raises
    ------
    IVError
        As `JIVE` does, and if the constant is negative.

    References
    ----------
    Chao, Swanson and Woutersen (2023), Journal of Econometrics 235.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
    >>> model = miv.JackknifeFuller.from_formula(design.formula, design.sample(seed=0))
    >>> results = model.fit()
    >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
    0.95 (0.09)
    """

    _estimator = FullerJive

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = True,
        *,
        constant: float = 1,
    ) -> IVResults:
        """As `LIML.fit`. A `constant` of zero gives the jackknife's LIML."""
        return self._fit(
            FullerJive(check_number("constant", constant, 0)), cov_type, cov_kwds, use_t
        )
