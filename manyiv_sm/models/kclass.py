"""The k-class models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from manyiv_sm._errors import check_number
from manyiv_sm.models.covariance import MANY, SANDWICHES
from manyiv_sm.models.iv import IVModel, UntunedModel
from manyiv_sm.models.results import IVResults
from manyiv_sm.models.saving import record


@record("TSLS")
class TSLS(UntunedModel):
    """Two-stage least squares, κ = 1. Also named `IV2SLS`, whose results it reproduces.

    With many instruments it is biased towards OLS, and its errors are too small.
    Covariances: "nonrobust" (default), "HC0", "HC1", "cluster", "HAC".

    {parameters}
    """

    _method = "TSLS"
    _cov_types = ("nonrobust", *SANDWICHES)


@record("LIML")
class LIML(UntunedModel):
    """Limited-information maximum likelihood: κ = 1 + ν, with ν the least variance ratio.

    Under a constant error variance it stays consistent and efficient with many instruments
    (Anderson, Kunitomo and Matsushita 2007). Covariances: "many" (default), "many-elliptical",
    "many-nonnormal", "nonrobust", "HC0", "HC1", "cluster", "HAC".

    {parameters}
    """

    _method = "LIML"
    _cov_types: ClassVar[tuple[str, ...]] = (*MANY, "nonrobust", *SANDWICHES)


@record("Fuller")
class Fuller(IVModel):
    """Fuller's (1977) modification of LIML, κ = 1 + ν − constant/q, which has finite moments.

    Its covariances are those of `LIML`.

    {parameters}
    """

    _method = "Fuller"
    _cov_types = LIML._cov_types

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = True,
        *,
        constant: float = 1,
    ) -> IVResults:
        """As `LIML.fit`. A `constant` of 1 gives the least bias, and 4 a smaller variance."""
        return self._fit(cov_type, cov_kwds, use_t, constant=check_number("constant", constant, 0))


@record("BiasAdjustedTSLS")
class BiasAdjustedTSLS(UntunedModel):
    """TSLS with its many-instrument bias taken out: κ = 1 + K₂/q.

    It is consistent where LIML is, with a larger variance. Covariances: "many" (default),
    "nonrobust", "HC0", "HC1", "cluster", "HAC".

    {parameters}
    """

    _method = "Bias-adjusted TSLS"
    _cov_types = ("many", "nonrobust", *SANDWICHES)


@record("EfficientLIML")
class EfficientLIML(UntunedModel):
    """LIML improved by the errors' third and fourth moments, where the leverages are uneven.

    It attains the bound of Theorem 5 in Anderson, Kunitomo and Matsushita (2007). Its one
    covariance is "many-nonnormal", and its `kappa` is that of the LIML it starts from.

    {parameters}
    """

    _method = "Efficient LIML"
    _cov_types = ("many-nonnormal",)


@record("KClass")
class KClass(IVModel):
    """The k-class estimator [X′(I − κM)X]⁻¹X′(I − κM)y at a given κ.

    Its covariances are those of `TSLS`.

    {parameters}
    """

    _method = "k-class"
    _cov_types = TSLS._cov_types

    def fit(
        self,
        kappa: float,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = True,
    ) -> IVResults:
        """As `LIML.fit`, at `kappa`: 0 is OLS and 1 is TSLS."""
        return self._fit(cov_type, cov_kwds, use_t, kappa=check_number("kappa", kappa))
