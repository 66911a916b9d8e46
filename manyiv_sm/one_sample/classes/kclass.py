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
    """

    _estimator = Tsls


@record("LIML", "problem")
class LIML(UntunedModel):
    """Limited-information maximum likelihood: κ = 1 + ν, with ν the least variance ratio.

    Under a constant error variance it stays consistent and efficient with many instruments
    (Anderson, Kunitomo and Matsushita 2007). Covariances: "many" (default), "many-elliptical",
    "many-nonnormal", and those of `TSLS`.

    {parameters}
    """

    _estimator: ClassVar[type[Estimator]] = Liml


@record("Fuller", "problem")
class Fuller(IVModel):
    """Fuller's (1977) modification of LIML, κ = 1 + ν − constant/q, which has finite moments.

    Its covariances are those of `LIML`.

    {parameters}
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
    """

    _estimator = BiasAdjusted


@record("EfficientLIML", "problem")
class EfficientLIML(UntunedModel):
    """LIML improved by the errors' third and fourth moments, where the leverages are uneven.

    It attains the bound of Theorem 5 in Anderson, Kunitomo and Matsushita (2007). Its one
    covariance is "many-nonnormal", and its `kappa` is that of the LIML it starts from.

    {parameters}
    """

    _estimator = Efficient


@record("KClass", "problem")
class KClass(IVModel):
    """The k-class estimator [X′(I − κM)X]⁻¹X′(I − κM)y at a given κ.

    Its covariances are those of `TSLS`.

    {parameters}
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
