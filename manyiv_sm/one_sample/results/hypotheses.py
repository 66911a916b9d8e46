"""Tests and confidence sets of one-sample coefficients. Each follows the fit's covariance."""

from __future__ import annotations

from typing import Any

from manyiv_sm._errors import check_choice, warn
from manyiv_sm.inference.outcomes import ConfidenceSet, HypothesisTest
from manyiv_sm.one_sample.caveats import empty_set
from manyiv_sm.one_sample.fit import Fit
from manyiv_sm.one_sample.procedures import coefficients
from manyiv_sm.one_sample.procedures.coefficients import Options


class Hypotheses:
    """Those of `IVResults`."""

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

        Raises
        ------
        IVError
            If `value` names an unknown coefficient, or the clusters do not outnumber the
            instruments.

        References
        ----------
        Anderson and Rubin (1949), Annals of Mathematical Statistics 20.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
        >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
        >>> print(*(f"{results.ar_test(value).pvalue:.2f}" for value in (1, 0.5)))
        0.85 0.00
        """
        return coefficients.run_test(self._fit, "ar", value)

    def k_test(self, value: Any = 0) -> HypothesisTest:
        """Kleibergen's score test: valid with few instruments of any strength.

        It has a robust form. `value` is as in `ar_test`.

        Raises
        ------
        IVError
            If `value` names an unknown coefficient, or the clusters do not outnumber the
            instruments.

        References
        ----------
        Kleibergen (2002), Econometrica 70. Kleibergen (2005), Econometrica 73.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
        >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
        >>> print(*(f"{results.k_test(value).pvalue:.2f}" for value in (1, 0.5)))
        0.40 0.00
        """
        return coefficients.run_test(self._fit, "k", value)

    def lr_test(self, value: Any = 0, many: bool = True) -> HypothesisTest:
        """Anderson and Kunitomo's (2007) likelihood ratio, n·log[(1 + r(β₀))/(1 + ν)].

        With `many` the reference is the weighted χ² of their Theorem 3, and otherwise χ². It
        assumes a constant variance, and instruments that are strong together.

        Raises
        ------
        IVError
            If `value` names an unknown coefficient, or the fit has a robust covariance.

        References
        ----------
        Anderson and Kunitomo (2007), On likelihood ratio tests of structural coefficients,
        CIRJE-F-499.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
        >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
        >>> print(*(f"{results.lr_test(value).pvalue:.2f}" for value in (1, 0.5)))
        0.52 0.00
        """
        return coefficients.run_test(self._fit, "lr", value, Options.of(many))

    def clr_test(self, value: Any = 0, many: bool = True) -> HypothesisTest:
        """The conditional likelihood-ratio test, valid however weak the instruments.

        With `many` it also allows for many instruments; otherwise it is Moreira's (2003). Under
        a robust covariance it is Kleibergen's (2005), for few instruments and one endogenous
        regressor, and `many` plays no part. The result's `name` says which version was used.

        Raises
        ------
        IVError
            If `value` names an unknown coefficient. Under a robust covariance, also with several
            endogenous regressors, or no more than two clusters for each instrument.

        References
        ----------
        Moreira (2003), Econometrica 71. Kleibergen (2005), Econometrica 73.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
        >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
        >>> print(*(f"{results.clr_test(value).pvalue:.2f}" for value in (1, 0.5)))
        0.52 0.00
        """
        return coefficients.run_test(self._fit, "clr", value, Options.of(many))

    def jackknife_ar_test(self, value: Any = 0) -> HypothesisTest:
        """The jackknife Anderson–Rubin test of Mikusheva and Sun (2022).

        It is valid with many weak instruments, many controls and heteroskedasticity, and assumes
        that the effect is the same for all. On the results of `JIVE` and `JackknifeFuller` it
        allows for their clusters (Ligtenberg 2023); elsewhere rows must be independent. `value`
        is as in `ar_test`.

        Raises
        ------
        IVError
            If the fit has a cluster or HAC covariance: for clusters, fit `JIVE` with `groups`. Also
            if the fit is no jackknife's and its rows have been removed.

        References
        ----------
        Mikusheva and Sun (2022), Review of Economic Studies 89. Ligtenberg (2023), arXiv
        2306.08559.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
        >>> results = miv.hful(design.formula, design.sample(seed=0)).fit()
        >>> print(*(f"{results.jackknife_ar_test(value).pvalue:.2f}" for value in (1, 0.5)))
        0.42 0.01
        """
        return coefficients.run_test(self._fit, "jackknife-ar", value)

    def jackknife_score_test(self, value: Any = 0) -> HypothesisTest:
        """The cluster jackknife's score test: e′AX·V⁻¹·X′Ae, against F with G − 1 below.

        It is valid with many weak instruments, many controls, clusters and effects that differ.
        `value` is as in `ar_test`; coefficients that it leaves free must be strongly identified.
        It needs the results of `JIVE` or `JackknifeFuller`.

        Raises
        ------
        IVError
            If the fit is not one of `JIVE` or `JackknifeFuller`.

        References
        ----------
        Matsushita and Otsu (2024), Econometric Theory 40. Ligtenberg (2023), arXiv 2306.08559.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
        >>> results = miv.jive(design.formula, design.sample(seed=0)).fit()
        >>> print(*(f"{results.jackknife_score_test(value).pvalue:.2f}" for value in (1, 0.5)))
        0.57 0.00
        """
        return coefficients.run_test(self._fit, "jackknife-score", value)

    def jackknife_clr_test(self, value: Any = 0) -> HypothesisTest:
        """The cluster jackknife's conditional likelihood-ratio test, for one regressor.

        It has more power than the score test, but assumes that the effect is the same for all.
        It needs the results of `JIVE` or `JackknifeFuller`, and rests on simulation.

        Raises
        ------
        IVError
            If the fit is not one of `JIVE` or `JackknifeFuller`, or has several endogenous
            regressors.

        References
        ----------
        Moreira (2003), Econometrica 71. Ligtenberg (2023), arXiv 2306.08559.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
        >>> results = miv.jive(design.formula, design.sample(seed=0)).fit()
        >>> print(*(f"{results.jackknife_clr_test(value).pvalue:.2f}" for value in (1, 0.5)))
        0.55 0.00
        """
        return coefficients.run_test(self._fit, "jackknife-clr", value)

    def bootstrap_test(
        self, value: Any = 0, method: str = "ar", reps: int = 999, seed: int = 0
    ) -> HypothesisTest:
        """A wild bootstrap test, which keeps its level with few clusters.

        Signs are flipped by cluster if the fit is clustered one way, and otherwise by row.

        Parameters
        ----------
        value : float, array_like or dict
            The values of all the endogenous coefficients under the null.
        method : {"ar", "t"}
            "ar" is the Anderson–Rubin test, valid however weak the instruments; it needs more
            clusters than instruments. "t" is Davidson and MacKinnon's (2010) test of the fit's
            k-class estimator, for one endogenous regressor.
        reps : int
            The number of draws. If there are no more sign patterns than ``reps + 1``, all are used.
        seed : int
            The same seed gives the same signs.

        Raises
        ------
        IVError
            If the rows have been removed, the covariance is HAC or has clusters of several kinds,
            or the AR form has no more clusters than instruments.

        References
        ----------
        Davidson and MacKinnon (2010), Journal of Business & Economic Statistics 28.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
        >>> results = miv.tsls(design.formula, design.sample(seed=0)).fit("HC1")
        >>> print(*(f"{results.bootstrap_test(value, seed=0).pvalue:.2f}" for value in (1, 0)))
        0.85 0.00
        """
        check_choice("method", method, ("ar", "t"))
        options = Options.of(reps=reps, seed=seed)
        return coefficients.run_test(self._fit, f"bootstrap-{method}", value, options)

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

        Raises
        ------
        IVError
            If the fit has a robust covariance, or `value` does not single out one coefficient.

        References
        ----------
        Matsushita (2007), t-tests in a structural equation with many instruments, CIRJE-F-467.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 20, concentration=150, rho=0.6, beta=1)
        >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
        >>> print(f"{results.adjusted_t_test(0.8, alternative='larger').pvalue:.2f}")
        0.05
        """
        return coefficients.adjusted_t_test(self._fit, value, alternative)

    def conf_set(
        self,
        method: str | None = None,
        alpha: float = 0.05,
        param: str | None = None,
        many: bool = True,
        *,
        reps: int = 999,
        seed: int = 0,
    ) -> ConfidenceSet:
        """All values of one coefficient that a test accepts: maybe none, or in several pieces.

        Parameters
        ----------
        method : {"clr", "ar", "k", "lr", "adjusted-t", "jackknife-ar", ...}, optional
            By default the set that the summary prints: "clr" under a constant variance, "ar" under
            a sandwich, "jackknife-ar" for UJIVE, HLIM and HFUL, and "jackknife-score" for JIVE.
            There are also "bootstrap-ar" and "bootstrap-t", for one regressor, and "tf", the
            interval of Lee, McCrary, Moreira and Porter (2022) for one instrument at 5% or 1%.
            The results of `JIVE` and `JackknifeFuller` also have "jackknife-score", which always
            holds JIVE's estimate, and "jackknife-clr".
        alpha : float
            The level of the test.
        param : str, optional
            The coefficient, if there are several. The other endogenous ones are left free.
        many : bool
            False gives the textbook "lr" and "clr". "ar" and "k" have one version.
        reps, seed : int
            For the bootstrap sets, as in `bootstrap_test`. Every value meets the same signs.

        Raises
        ------
        IVError
            If the method is unknown or its test does not suit the fit, or there are several
            endogenous regressors and no `param`.

        References
        ----------
        Mikusheva (2010), Journal of Econometrics 157. Lee, McCrary, Moreira and Porter (2022),
        American Economic Review 112.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
        >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
        >>> lower, upper = results.conf_set("clr").intervals[0]
        >>> print(f"{lower:.2f} to {upper:.2f}")
        0.90 to 1.21
        """
        method = self._fit.covariance.default_set if method is None else method
        found = coefficients.conf_set(self._fit, method, alpha, param, Options.of(many, reps, seed))
        if caveat := empty_set(self._fit, found):
            warn(caveat)
        return found
