"""The one-sample design of the papers' experiments."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from manyiv_sm import _limits
from manyiv_sm._caching import cached_property
from manyiv_sm._errors import IVError, check_count, check_level, check_number, warn
from manyiv_sm._typing import Array
from manyiv_sm.estimators import kclass
from manyiv_sm.linalg.moments import Moments, moment_sums
from manyiv_sm.linalg.reduction import Reduction, transposed
from manyiv_sm.one_sample.fit import Fit
from manyiv_sm.one_sample.procedures.strength import plain_concentration
from manyiv_sm.report import plots
from manyiv_sm.report.progress import progress as with_progress
from manyiv_sm.simulation import replications, runs
from manyiv_sm.simulation.approximations import Approximations
from manyiv_sm.simulation.errors import Errors, wishart_root

_QUANTILES = {"X05": 0.05, "X10": 0.1, "median": 0.5, "X90": 0.9, "X95": 0.95}


@dataclass(frozen=True)
class Design:
    """y = βx + u and x = Zπ + v, in the parameters on which the distributions depend.

    Parameters
    ----------
    df_resid : int
        q = n − K₁ − K₂, the papers' n − K.
    n_instruments : int
        K₂.
    concentration : float
        δ² = π′Z′M₁Zπ/var(v). It holds exactly in every replication.
    rho : float
        The correlation of u and v. The papers' α is −ρ/√(1 − ρ²); see `from_alpha`.
    errors : str or callable
        "normal", "t" (5 degrees of freedom), "chi2" (3), either with its own as in "t(3)", or a
        function of (rng, size) that draws independent values of mean 0 and variance 1. With e₁
        and e₂ of that law, u = e₁ and v = ρe₁ + √(1 − ρ²)e₂.
    beta : float
        The true coefficient, and the one that the tests test.
    n_controls : int
        K₁: an intercept, then normal variables. Their coefficients are zero.
    scale : float
        sd(u)/sd(v), the unit of the estimates.

    Notes
    -----
    Under normal errors G and H are drawn directly, at a cost that does not depend on n.
    Otherwise the instruments are drawn once for each seed, as normal variables, and held fixed.

    Raises
    ------
    IVError
        If `rho` is not between −1 and 1, or `scale` is not positive.

    References
    ----------
    Anderson, Kunitomo and Matsushita (2007), On the asymptotic optimality of the LIML estimator
    with possibly many instruments. Matsushita (2007), t-tests in a structural equation with many
    instruments, CIRJE-F-467.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
    >>> design.formula
    'y ~ [x ~ z1 + z2 + z3]'
    >>> design.sample(seed=0).shape
    (504, 5)
    """

    df_resid: int
    n_instruments: int
    concentration: float
    rho: float = 0.0
    errors: Any = "normal"
    _: KW_ONLY
    beta: float = 0.0
    n_controls: int = 1
    scale: float = 1.0

    def __post_init__(self) -> None:
        check_count("df_resid", self.df_resid, 2)
        check_count("n_instruments", self.n_instruments, 1)
        check_count("n_controls", self.n_controls)
        check_number("concentration", self.concentration, 0)
        check_number("beta", self.beta)
        if not abs(check_number("rho", self.rho)) < 1 or not check_number("scale", self.scale) > 0:
            raise IVError("rho must lie strictly between -1 and 1, and scale must be positive.")
        Errors.of(self.errors)

    @classmethod
    def from_alpha(
        cls, df_resid: int, n_instruments: int, concentration: float, alpha: float, **options: Any
    ) -> Design:
        """The design with the papers' measure of endogeneity, α = −ρ/√(1 − ρ²)."""
        rho = -check_number("alpha", alpha) / math.hypot(1, alpha)
        return cls(df_resid, n_instruments, concentration, rho, **options)

    @classmethod
    def from_results(cls, results: Any, errors: Any = "normal") -> Design:
        """The design that a fit with one endogenous regressor estimates.

        It takes the fit's size and bias-corrected concentration, and LIML's β, ρ and scale.
        `bias_table` and `level_table` then show how far each estimator and test can be trusted.
        """
        fit = getattr(results, "_fit", None)
        if not isinstance(fit, Fit) or fit.reduction.n_endogenous != 1:
            raise IVError("from_results needs a one-sample fit with one endogenous regressor.")
        if not fit.covariance.homoskedastic:
            warn(
                f"The fit has cov_type='{results.cov_type}', but the design has independent errors "
                "of constant variance. It says nothing of heteroskedasticity or clusters."
            )
        elif "heteroskedastic" in results.notes:
            warn(
                "The fit has the note 'heteroskedastic', but the design has errors of constant "
                "variance. Its tables will look better than these data deserve."
            )
        reduction = fit.reduction
        beta = kclass.liml(reduction)
        sigma2, c = reduction.error_moments(reduction.vector(beta))
        omega22 = reduction.omega[1, 1]
        return cls(
            reduction.q,
            reduction.n_instruments,
            float(plain_concentration(reduction)[0]),
            float(np.clip(c[0] / math.sqrt(sigma2 * omega22), -0.9999, 0.9999)),
            errors,
            beta=float(beta[0]),
            n_controls=reduction.n_controls,
            scale=math.sqrt(sigma2 / omega22),
        )

    @property
    def nobs(self) -> int:
        """The number of rows, q + K₁ + K₂."""
        return self.df_resid + self.n_controls + self.n_instruments

    @cached_property
    def _names(self) -> tuple[list[str], list[str]]:
        controls = [f"w{j}" for j in range(1, self.n_controls)]
        return controls, [f"z{j + 1}" for j in range(self.n_instruments)]

    @property
    def formula(self) -> str:
        """The formula that fits a `sample`."""
        controls, instruments = self._names
        terms = ["0"] * (not self.n_controls) + [f"[x ~ {' + '.join(instruments)}]", *controls]
        return "y ~ " + " + ".join(terms)

    @property
    def approximations(self) -> Approximations:
        """The papers' limits, bounds and expansions at this design."""
        return Approximations(self.df_resid, self.n_instruments, self.concentration, self.rho)

    # Drawing.

    def _exogenous(self, seed: int) -> tuple[Array, Array, Array]:
        """Z, an orthonormal basis with the controls first, and Zπ for π in proportion to ones."""
        k = self.n_controls
        _limits.DENSE_ENTRIES.check(4 * self.nobs * (k + self.n_instruments), "A simulated sample")
        Z = runs.generator_of(seed, 1).standard_normal((self.nobs, k + self.n_instruments))
        Z[:, : min(k, 1)] = 1
        Q, _ = np.linalg.qr(Z)
        signal = Z[:, k:].sum(axis=1)
        return Z, Q, signal * math.sqrt(self.concentration) / np.linalg.norm(signal @ Q[:, k:])

    @property
    def _mixing(self) -> Array:
        """Takes two independent errors to (u, v)."""
        return np.array([[self.scale, self.rho], [0, math.sqrt(1 - self.rho**2)]])

    def _rows(self, generator: np.random.Generator, signal: Array, count: int) -> Array:
        """(u, x) for `count` samples."""
        rows = Errors.of(self.errors).draw(generator, (count, self.nobs, 2)) @ self._mixing
        rows[..., 1] += signal
        return rows

    def sample(self, seed: int = 0) -> pd.DataFrame:
        """One data set, with the columns of `formula`."""
        Z, _, signal = self._exogenous(seed)
        u, x = self._rows(runs.generator_of(seed), signal, 1)[0].T
        values = np.column_stack([self.beta * x + u, x, Z[:, min(self.n_controls, 1) :]])
        return pd.DataFrame(values, columns=["y", "x", *self._names[0], *self._names[1]])

    def _reduction(self, explained: Array, residuals: Array) -> Reduction:
        G, H = (transposed(rows) @ rows for rows in (explained, residuals))
        return Reduction(
            G, H, self.nobs, self.n_controls, self.n_instruments, np.array([self.beta])
        )

    def _direct(self, null: float, generator: np.random.Generator, count: int) -> dict[str, Array]:
        """One coordinate has the signal. The other K₂ − 1, and the q of H, give Wisharts."""
        along = generator.standard_normal((count, 1, 2)) @ self._mixing
        along[..., 1] += math.sqrt(self.concentration)
        others = wishart_root(generator, self.n_instruments - 1, count) @ self._mixing
        residuals = wishart_root(generator, self.df_resid, count) @ self._mixing
        reduction = self._reduction(np.concatenate([along, others], axis=1), residuals)
        return replications.replicate(reduction, null, None)

    def _from_rows(
        self, Q: Array, signal: Array, null: float, generator: np.random.Generator, count: int
    ) -> dict[str, Array]:
        rows, k = self._rows(generator, signal, count), self.n_controls
        coordinates = np.tensordot(rows, Q, (1, 0))
        explained = transposed(np.tensordot(coordinates[..., k:], Q[:, k:], (2, 1)))
        residuals = (
            rows - explained - transposed(np.tensordot(coordinates[..., :k], Q[:, :k], (2, 1)))
        )
        reduction = self._reduction(transposed(coordinates[..., k:]), residuals)
        leverages = np.sum(Q**2, axis=1), np.sum(Q[:, :k] ** 2, axis=1)

        def moments_at(beta: Array) -> Moments:
            b = reduction.vector(beta)
            return Moments(*moment_sums(reduction, b, explained, residuals, *leverages))

        return replications.replicate(reduction, null, moments_at)

    def draw(
        self,
        reps: int = 20_000,
        seed: int = 0,
        *,
        null: float | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Estimates and test statistics, a row for each replication.

        Parameters
        ----------
        reps, seed : int
        null : float, optional
            The value of β that the statistics test; by default the true one.
        progress : bool, optional
            Whether to show a progress bar; by default on long runs.

        Returns
        -------
        DataFrame
            The estimates `ols`, `tsls`, `liml`, `fuller` and `bias_adjusted`. The t-ratios
            `t_tsls`, and LIML's `t`, `t_many` and `t_adjusted`; with non-normal errors also
            `t_elliptical` and `t_nonnormal`. The statistics `ar`, `k`, `lr`, `clr`, its
            `clr_strength`, and the first-stage `F`. The many-instrument p-values `p_lr_many`
            and `p_overid`.
        """
        null = self.beta if null is None else check_number("null", null)
        if Errors.of(self.errors).family == "normal":
            return runs.run(partial(self._direct, null), 10, reps, seed, progress)
        _, Q, signal = self._exogenous(seed)
        return runs.run(
            partial(self._from_rows, Q, signal, null), 2 * self.nobs, reps, seed, progress
        )

    # Summing up.

    def _standardized(self, estimates: pd.Series) -> pd.Series:
        return (estimates - self.beta) * math.sqrt(self.concentration) / self.scale

    def _margins(self, draws: pd.DataFrame, alpha: float) -> pd.DataFrame:
        columns = {str(name): column.to_numpy() for name, column in draws.items()}
        return pd.DataFrame(
            replications.margins(columns, self.n_instruments, self.df_resid, check_level(alpha))
        )

    def null_table(
        self, reps: int = 20_000, seed: int = 0, *, progress: bool | None = None
    ) -> pd.DataFrame:
        """The papers' table: quantiles and tail rates under the null, beside the normal's.

        The columns are standardised LIML and the t-ratios. The rates are fractions, at the
        normal's critical values.
        """
        draws = self.draw(reps, seed, progress=progress)
        ratios = draws[[name for name in replications.T_RATIOS[1:] if name in draws]]
        values = pd.concat([self._standardized(draws["liml"]), ratios], axis=1)
        z = special.ndtri
        rows = {name: (z(p), values.quantile(p)) for name, p in _QUANTILES.items()}
        rows |= {f"P(t < z{100 * p:02.0f})": (p, (values < z(p)).mean()) for p in (0.05, 0.1)}
        rows |= {f"P(t > z{100 - 100 * p:.0f})": (p, (values > -z(p)).mean()) for p in (0.1, 0.05)}
        for label, p in (("975", 0.05), ("95", 0.1)):
            rows[f"P(|t| > z{label})"] = p, (values.abs() > -z(p / 2)).mean()
        return pd.DataFrame(
            {name: {"normal": ideal, **row} for name, (ideal, row) in rows.items()}
        ).T

    def bias_table(
        self, reps: int = 20_000, seed: int = 0, *, progress: bool | None = None
    ) -> pd.DataFrame:
        """Each estimator's median bias, median absolute error and spread.

        LIML has no moments, so the spread is the interquartile range over 1.349.
        """
        return runs.bias_table(
            self.draw(reps, seed, progress=progress)[list(replications.ESTIMATORS)], self.beta
        )

    def level_table(
        self,
        reps: int = 20_000,
        seed: int = 0,
        alpha: float = 0.05,
        *,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """How often each two-sided test rejects the truth, with its Monte Carlo error."""
        draws = self.draw(reps, seed, progress=progress)
        level = (self._margins(draws, alpha).abs() > 1).mean()
        if "p_overid" in draws:
            level["overid_many"] = (draws["p_overid"] < alpha).mean()
        return pd.DataFrame({"level": level, "mc_error": np.sqrt(level * (1 - level) / reps)})

    def power(
        self,
        betas: Any,
        reps: int = 5_000,
        seed: int = 0,
        alpha: float = 0.05,
        *,
        size_corrected: bool = False,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """How often each test rejects the design's `beta` when the truth is each of `betas`.

        If `size_corrected`, each test's critical value is rescaled so that it rejects the truth
        at exactly `alpha`, in equal tails for the t-ratios. That needs the design's parameters,
        so it cannot be done with real data.
        """
        truths = [check_number("Each of betas", beta) for beta in np.atleast_1d(betas).tolist()]

        def margins(truth: float) -> pd.DataFrame:
            draws = replace(self, beta=truth).draw(reps, seed, null=self.beta, progress=False)
            return self._margins(draws, alpha)

        low, high = -1, 1
        if size_corrected:
            null = margins(self.beta)
            signed = null.columns.isin(replications.T_RATIOS)
            low = null.quantile(alpha / 2).where(signed, -np.inf)
            high = null.quantile(1 - alpha / 2).where(signed, null.quantile(1 - alpha))
        found = map(margins, with_progress(truths, "Power", progress))
        rates = [(each.lt(low) | each.gt(high)).mean() for each in found]
        return pd.DataFrame(rates, pd.Index(truths, name="beta"))

    def plot_cdf(self, of: str = "liml", reps: int = 20_000, seed: int = 0, ax: Any = None) -> Any:
        """Plot simulated distributions with their approximations; return the axes.

        `of` is "liml" for standardised LIML and TSLS, or "t" for LIML's three t-ratios.
        """
        if of not in ("liml", "t"):
            raise IVError(f"of must be 'liml' or 't', not {of!r}.")
        theory = self.approximations
        if of == "t":
            curves = {"N(0, 1)": theory.large_sample_cdf, "expansion of t_many": theory.t_cdf}
            draws = dict(self.draw(reps, seed)[["t", "t_many", "t_adjusted"]])
            return plots.distributions(draws, curves, "t-ratio under the null", ax)
        curves = {
            "large-sample limit": theory.large_sample_cdf,
            "many-instrument limit": theory.many_instrument_cdf,
            "expansion": theory.liml_cdf,
        }
        estimates = self.draw(reps, seed)
        draws = {name.upper(): self._standardized(estimates[name]) for name in ("liml", "tsls")}
        return plots.distributions(draws, curves, "standardised estimate", ax)

    def plot_power(
        self,
        betas: Any,
        tests: Any = ("t_many", "ar", "k", "lr_many", "clr_many"),
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """Plot the `power` of some tests, with its options; return the axes."""
        table = self.power(betas, **options)
        tests = [tests] if isinstance(tests, str) else list(tests)
        if unknown := set(tests).difference(table.columns):
            raise IVError(
                f"There is no test {unknown.pop()!r}. Choose among {list(table.columns)}."
            )
        label = "size-corrected power" if options.get("size_corrected") else "rejection rate"
        return plots.power(table[tests], options.get("alpha", 0.05), label, ax)
