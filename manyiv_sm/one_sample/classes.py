"""The table of estimators: a public class for each."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from manyiv_sm._errors import check_number
from manyiv_sm.one_sample.grouped import GroupedModel
from manyiv_sm.one_sample.methods.efficient import Efficient
from manyiv_sm.one_sample.methods.estimator import Estimator
from manyiv_sm.one_sample.methods.gmm import ContinuouslyUpdated, TwoStep
from manyiv_sm.one_sample.methods.hlim import Hful, Hlim
from manyiv_sm.one_sample.methods.jive import FullerJive, Jive
from manyiv_sm.one_sample.methods.kclass import BiasAdjusted, FullerLiml, GivenKappa, Liml, Tsls
from manyiv_sm.one_sample.methods.ujive import Ujive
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


@record("GMM", "problem")
class GMM(UntunedModel):
    """Efficient two-step GMM (Hansen 1982), as Stata's ``ivreg2, gmm2s``.

    θ = (X′ZS⁻¹Z′X)⁻¹X′ZS⁻¹Z′y with the covariance (X′ZS⁻¹Z′X)⁻¹, where S is the variance of the
    moments at the TSLS residuals. It assumes few, strong instruments and many clusters for each.
    The weight follows the covariance: "HC0" (default), "HC1", "cluster", "HAC", "hac-panel" or
    "hac-groupsum". With "nonrobust" it is TSLS.

    {parameters}
    """

    _estimator = TwoStep


@record("CUE", "problem")
class CUE(IVModel):
    """The continuously updated GMM estimator (Hansen, Heaton and Yaron 1996).

    β minimises Hansen's J with the weight taken at β itself, and the controls are partialled
    out. It is far less biased than `GMM`. Its covariances are the robust ones of `GMM`; under a
    constant variance it would be `LIML`.

    {parameters}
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


@record("UJIVE", "problem")
class UJIVE(UntunedModel):
    """The unbiased jackknife IV estimator: each row's first stage leaves that row out.

    It is consistent with many instruments, many controls and heteroskedasticity, as in judge
    and examiner designs. Rows of leverage one are dropped and reported. Its one covariance,
    "many-robust", assumes independent rows and allows for effects that differ between them.

    {parameters}
    """

    _estimator = Ujive


@record("HLIM", "problem")
class HLIM(UntunedModel):
    """LIML with the diagonal of the projection deleted (Hausman et al. 2012).

    It is consistent with many instruments and heteroskedasticity, if the controls are few.
    Rows of leverage one are dropped and reported. Its one covariance is "many-robust".

    {parameters}
    """

    _estimator = Hlim


@record("HFUL", "problem")
class HFUL(IVModel):
    """Fuller's modification of `HLIM`, which has finite moments.

    {parameters}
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

    References
    ----------
    Chao, Swanson and Woutersen (2023) have the matrix for single rows, and Ligtenberg (2023,
    arXiv 2306.08559) the cluster jackknife tests. The variance is ours, and rests on simulation.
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
