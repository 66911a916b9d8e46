"""The public k-class models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from manyiv_sm._errors import check_number
from manyiv_sm.one_sample.methods.efficient import Efficient
from manyiv_sm.one_sample.methods.estimator import Estimator
from manyiv_sm.one_sample.methods.kclass import BiasAdjusted, FullerLiml, GivenKappa, Liml, Tsls
from manyiv_sm.one_sample.model import IVModel, UntunedModel
from manyiv_sm.one_sample.results.iv import IVResults
from manyiv_sm.saving.records import record


@record("TSLS", "problem")
class TSLS(UntunedModel):
    """Two-stage least squares, κ = 1. Also named `IV2SLS`, whose results it reproduces.

    With many instruments it is biased towards OLS, and its errors are too small.
    Covariances: "nonrobust" (default), and the robust ones: "HC0" to "HC3", "cluster",
    "cluster-crv3", "HAC", "hac-panel" and "hac-groupsum".

    {parameters}

    Raises
    ------
    IVError
        If the coefficients are not identified, or the covariance is not one of this estimator's.

    References
    ----------
    Basmann (1957), Econometrica 25. Anderson (2005), Journal of Econometrics 127.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
    >>> results = miv.tsls(design.formula, design.sample(seed=0)).fit()
    >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
    1.07 (0.08)
    """

    _estimator = Tsls


@record("LIML", "problem")
class LIML(UntunedModel):
    """Limited-information maximum likelihood: κ = 1 + ν, with ν the least variance ratio.

    Under a constant error variance it stays consistent and efficient with many instruments
    (Anderson, Kunitomo and Matsushita 2007). Covariances: "many" (default), "many-elliptical",
    "many-nonnormal", and those of `TSLS`.

    {parameters}

    Raises
    ------
    IVError
        If the coefficients are not identified, or the covariance is not one of this estimator's.

    References
    ----------
    Anderson and Rubin (1949), Annals of Mathematical Statistics 20. Anderson, Kunitomo and
    Matsushita (2007), On the asymptotic optimality of the LIML estimator with possibly many
    instruments.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
    >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
    >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
    0.95 (0.08)
    """

    _estimator: ClassVar[type[Estimator]] = Liml


@record("Fuller", "problem")
class Fuller(IVModel):
    """Fuller's (1977) modification of LIML, κ = 1 + ν − constant/q, which has finite moments.

    Its covariances are those of `LIML`.

    {parameters}

    Raises
    ------
    IVError
        As `LIML` does, and if the constant is negative.

    References
    ----------
    Fuller (1977), Econometrica 45.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
    >>> results = miv.fuller(design.formula, design.sample(seed=0)).fit(constant=1)
    >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
    0.95 (0.08)
    """

    _estimator = FullerLiml

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = True,
        *,
        constant: float = 1,
    ) -> IVResults:
        """As `LIML.fit`. A `constant` of 1 gives the least bias, and 4 a smaller variance."""
        return self._fit(
            FullerLiml(check_number("constant", constant, 0)), cov_type, cov_kwds, use_t
        )


@record("BiasAdjustedTSLS", "problem")
class BiasAdjustedTSLS(UntunedModel):
    """TSLS with its many-instrument bias taken out: κ = 1 + K₂/q.

    It is consistent where LIML is, with a larger variance. Covariances: "many" (default),
    and those of `TSLS`.

    {parameters}

    Raises
    ------
    IVError
        If the coefficients are not identified, or the covariance is not one of this estimator's.

    References
    ----------
    Nagar (1959), Econometrica 27. Donald and Newey (2001), Econometrica 69.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
    >>> model = miv.BiasAdjustedTSLS.from_formula(design.formula, design.sample(seed=0))
    >>> results = model.fit()
    >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
    0.95 (0.09)
    """

    _estimator = BiasAdjusted


@record("EfficientLIML", "problem")
class EfficientLIML(UntunedModel):
    """LIML improved by the errors' third and fourth moments, where the leverages are uneven.

    It attains the bound of Theorem 5 in Anderson, Kunitomo and Matsushita (2007). Its one
    covariance is "many-nonnormal", and its `kappa` is that of the LIML it starts from.

    {parameters}

    Raises
    ------
    IVError
        If the coefficients are not identified, or the covariance is not one of this estimator's.

    References
    ----------
    Anderson, Kunitomo and Matsushita (2007), On the asymptotic optimality of the LIML estimator
    with possibly many instruments.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
    >>> model = miv.EfficientLIML.from_formula(design.formula, design.sample(seed=0))
    >>> results = model.fit()
    >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
    0.95 (0.08)
    """

    _estimator = Efficient


@record("KClass", "problem")
class KClass(IVModel):
    """The k-class estimator [X′(I − κM)X]⁻¹X′(I − κM)y at a given κ.

    Its covariances are those of `TSLS`.

    {parameters}

    Raises
    ------
    IVError
        As `TSLS` does, and if κ is so large that X′(I − κM)X is not positive definite.

    References
    ----------
    Nagar (1959), Econometrica 27.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
    >>> model = miv.KClass.from_formula(design.formula, design.sample(seed=0))
    >>> results = model.fit(kappa=0.9)
    >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
    1.20 (0.06)
    """

    _estimator = GivenKappa

    def fit(
        self,
        kappa: float,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = True,
    ) -> IVResults:
        """As `LIML.fit`, at `kappa`: 0 is OLS and 1 is TSLS."""
        return self._fit(GivenKappa(check_number("kappa", kappa)), cov_type, cov_kwds, use_t)
