"""The tests of the model itself, on one-sample results. Each follows the fit's covariance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

from manyiv_sm._errors import warn
from manyiv_sm.inference.outcomes import HypothesisTest
from manyiv_sm.one_sample.caveats import inflated_overidentification, inflated_score_test
from manyiv_sm.one_sample.fit import Fit
from manyiv_sm.one_sample.procedures import specification, suspects


class Specification:
    """Those of `IVResults`."""

    _fit: Fit

    def overid_test(
        self, method: str | None = None, suspect: str | Sequence[str] | None = None
    ) -> HypothesisTest:
        """Test that the instruments agree with each other.

        Parameters
        ----------
        method : {"many", "sargan", "basmann", "lr", "hansen", "jackknife"}, optional
            "many" allows for many instruments, "hansen" for a robust covariance, and
            "jackknife" for many instruments with heteroskedasticity. The default suits the
            fit's covariance. With absorbed effects of rank A, "sargan", "lr" and (for
            independent rows) "hansen" count n − A rows. Every one of them also rejects when the
            instruments are valid but identify different effects.
        suspect : list of str, optional
            Excluded instruments, by column or by term. The result is then the C test of these
            alone, given the others: a difference of "sargan" or of "hansen" statistics.

        Raises
        ------
        IVError
            If the model is just identified, or the method does not suit the covariance.

        References
        ----------
        Sargan (1958), Econometrica 26. Hansen (1982), Econometrica 50. Anderson and Kunitomo
        (2007), On likelihood ratio tests of structural coefficients, CIRJE-F-499. Chao, Hausman,
        Newey, Swanson and Woutersen (2014), Journal of Econometrics 178.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
        >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
        >>> print(f"{results.overid_test().pvalue:.2f}")
        0.38
        """
        if suspect is None:
            test = specification.overid_test(self._fit, method)
        else:
            method = suspects.c_method(self._fit, method)
            test = suspects.c_test(self._fit, suspect, method)
        if caveat := inflated_overidentification(self._fit, method):
            warn(caveat)
        return test

    def rank_test(self, method: str | None = None) -> HypothesisTest:
        """Test that the instruments fail to identify the coefficients jointly. They must be few.

        Parameters
        ----------
        method : {"wald", "lm"}, optional
            "wald", the default under a constant variance, is Cragg and Donald's χ² statistic or
            Kleibergen and Paap's (2006). Divided by K₂ it is the F that Stata reports. "lm" is
            Anderson's or Kleibergen and Paap's score form. It is the default under a robust
            covariance, where the Wald form finds irrelevant instruments relevant far too often.

        Raises
        ------
        IVError
            If the method is unknown, or the clusters do not outnumber the instruments.

        References
        ----------
        Cragg and Donald (1993), Econometric Theory 9. Kleibergen and Paap (2006), Journal of
        Econometrics 133.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
        >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
        >>> print(f"{results.rank_test().pvalue:.2f}")
        0.00
        """
        test = specification.rank_test(self._fit, method)
        if method == "lm" or (method is None and not self._fit.covariance.homoskedastic):
            self._warn_if_inflated(test, "rank test")
        return test

    def endogeneity_test(self, method: str | None = None) -> HypothesisTest:
        """Test that the first-stage residuals add nothing to the OLS regression.

        It compares OLS with TSLS, so it has little power with many weak instruments.

        Parameters
        ----------
        method : {"wald", "lm"}, optional
            "wald", the default, is the Wu–Hausman F under the fit's covariance. "lm" is Durbin's
            χ² statistic, or under a robust covariance Wooldridge's (1995) score test.

        Raises
        ------
        IVError
            If the method is unknown.

        References
        ----------
        Wu (1973), Econometrica 41. Hausman (1978), Econometrica 46.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
        >>> results = miv.tsls(design.formula, design.sample(seed=0)).fit()
        >>> print(f"{results.endogeneity_test().pvalue:.2f}")
        0.00
        """
        test = specification.endogeneity_test(self._fit, method)
        if method == "lm":
            self._warn_if_inflated(test, "endogeneity test")
        return test

    def _warn_if_inflated(self, test: HypothesisTest, subject: str) -> None:
        instead = "method='wald'" + " under cov_type='HC1'" * (
            not self._fit.covariance.homoskedastic
        )
        if caveat := inflated_score_test(self._fit, subject, cast(int, test.df), instead):
            warn(caveat)

    def spec_hausman(self, dof: int | None = None) -> tuple[float, float, int]:
        """Hausman's comparison of TSLS with OLS, as statsmodels' (statistic, p-value, dof).

        Raises
        ------
        IVError
            If the fit has a robust covariance. Use `endogeneity_test` there.

        References
        ----------
        Hausman (1978), Econometrica 46.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
        >>> results = miv.tsls(design.formula, design.sample(seed=0)).fit()
        >>> statistic, pvalue, dof = results.spec_hausman()
        >>> print(f"{statistic:.1f} {pvalue:.2f}")
        52.1 0.00
        """
        return specification.hausman(self._fit, dof)
