"""The tests and confidence sets of one-sample results. Each follows the fit's covariance."""

from __future__ import annotations

from typing import Any

from manyiv_sm._errors import warn
from manyiv_sm.inference.outcomes import ConfidenceSet, HypothesisTest
from manyiv_sm.one_sample.fit import Fit
from manyiv_sm.one_sample.notes import empty_set, inflated_overidentification
from manyiv_sm.one_sample.procedures import coefficients, specification


class Hypotheses:
    """The tests of `IVResults`."""

    _fit: Fit

    def ar_test(self, value: Any = 0) -> HypothesisTest:
        """The Anderson–Rubin test, valid however weak the instruments.

        With a constant variance it is q·r(β₀)/K₂ against F(K₂, q), exact under normal errors.
        Under a robust covariance it is the score form, which assumes few instruments.

        Parameters
        ----------
        value : float, array_like or dict
            The endogenous coefficients under the null: one number for all, one for each, or
            ``{name: number}`` for a subset, with the others left free.
        """
        return coefficients.run_test(self._fit, "ar", value)

    def k_test(self, value: Any = 0) -> HypothesisTest:
        """Kleibergen's score test: valid with few instruments of any strength.

        It has a robust form. `value` is as in `ar_test`.
        """
        return coefficients.run_test(self._fit, "k", value)

    def lr_test(self, value: Any = 0, many: bool = True) -> HypothesisTest:
        """Anderson and Kunitomo's (2007) likelihood ratio, n·log[(1 + r(β₀))/(1 + ν)].

        With `many` the reference is the weighted χ² of their Theorem 3, and otherwise χ². It
        assumes a constant variance, and instruments that are strong together.
        """
        return coefficients.run_test(self._fit, "lr", value, many)

    def clr_test(self, value: Any = 0, many: bool = True) -> HypothesisTest:
        """The conditional likelihood-ratio test, valid however weak the instruments.

        With `many` it also allows for many instruments; otherwise it is Moreira's (2003). It
        assumes a constant variance. The result's `name` says which version was used.
        """
        return coefficients.run_test(self._fit, "clr", value, many)

    def jackknife_ar_test(self, value: Any = 0) -> HypothesisTest:
        """The jackknife Anderson–Rubin test of Mikusheva and Sun (2022).

        It is valid with many weak instruments, many controls and heteroskedasticity, and assumes
        that the effect is the same for all. On the results of `JIVE` and `JackknifeFuller` it
        allows for their clusters (Ligtenberg 2023); elsewhere rows must be independent. `value`
        is as in `ar_test`.
        """
        return coefficients.run_test(self._fit, "jackknife-ar", value)

    def jackknife_score_test(self, value: Any = 0) -> HypothesisTest:
        """The cluster jackknife's score test: e′AX·V⁻¹·X′Ae, against F with G − 1 below.

        It is valid with many weak instruments, many controls, clusters and effects that differ.
        `value` is as in `ar_test`; coefficients that it leaves free must be strongly identified.
        It needs the results of `JIVE` or `JackknifeFuller`.
        """
        return coefficients.run_test(self._fit, "jackknife-score", value)

    def jackknife_clr_test(self, value: Any = 0) -> HypothesisTest:
        """The cluster jackknife's conditional likelihood-ratio test, for one regressor.

        It has more power than the score test, but assumes that the effect is the same for all.
        It needs the results of `JIVE` or `JackknifeFuller`, and rests on simulation.
        """
        return coefficients.run_test(self._fit, "jackknife-clr", value)

    def adjusted_t_test(self, value: Any = 0, alternative: str = "two-sided") -> HypothesisTest:
        """Matsushita's (2007) adjusted t-test: LIML's many-instrument t, less its skewness.

        It repairs one-sided tests under strong endogeneity, and rejects somewhat too often
        under little. It is LIML's test, whichever estimator was fitted.

        Parameters
        ----------
        value : float or dict
            The value of the one endogenous coefficient, or ``{name: number}`` for any one.
        alternative : {"two-sided", "larger", "smaller"}
            Where the coefficient lies if the null is false; also "greater" and "less".
        """
        return coefficients.adjusted_t_test(self._fit, value, alternative)

    def conf_set(
        self, method: str = "clr", alpha: float = 0.05, param: str | None = None, many: bool = True
    ) -> ConfidenceSet:
        """All values of one coefficient that a test accepts: maybe none, or in several pieces.

        Parameters
        ----------
        method : {"clr", "ar", "k", "lr", "adjusted-t", "jackknife-ar", ...}
            The results of `JIVE` and `JackknifeFuller` also have "jackknife-score", which always
            holds JIVE's estimate, and "jackknife-clr".
        alpha : float
            The level of the test.
        param : str, optional
            The coefficient, if there are several. The other endogenous ones are left free.
        many : bool
            False gives the textbook "lr" and "clr". "ar" and "k" have one version.
        """
        found = coefficients.conf_set(self._fit, method, alpha, param, many)
        if caveat := empty_set(self._fit, found):
            warn(caveat)
        return found

    def overid_test(self, method: str | None = None) -> HypothesisTest:
        """Test that the instruments agree with each other.

        Parameters
        ----------
        method : {"many", "sargan", "basmann", "lr", "hansen", "jackknife"}, optional
            "many" allows for many instruments, "hansen" for a robust covariance, and
            "jackknife" for many instruments with heteroskedasticity. The default suits the
            fit's covariance. With absorbed effects of rank A, "sargan", "lr" and (for
            independent rows) "hansen" count n − A rows. Every one of them also rejects when the
            instruments are valid but identify different effects.
        """
        test = specification.overid_test(self._fit, method)
        if caveat := inflated_overidentification(self._fit, method):
            warn(caveat)
        return test

    def rank_test(self) -> HypothesisTest:
        """Test that the instruments fail to identify the coefficients jointly.

        It is Cragg and Donald's χ² statistic, or Kleibergen and Paap's Wald one under a robust
        covariance. Both assume few instruments. Divided by K₂ it is the F that Stata reports.
        """
        return specification.rank_test(self._fit)

    def endogeneity_test(self) -> HypothesisTest:
        """The Wu–Hausman test that the first-stage residuals add nothing to the OLS regression.

        Under a robust covariance it is the robust Wald F of the same regression. It compares
        OLS with TSLS, so it has little power with many weak instruments.
        """
        return specification.endogeneity_test(self._fit)

    def spec_hausman(self, dof: int | None = None) -> tuple[float, float, int]:
        """Hausman's comparison of TSLS with OLS, as statsmodels' (statistic, p-value, dof)."""
        return specification.hausman(self._fit, dof)
