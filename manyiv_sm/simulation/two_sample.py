"""The two-sample design of Kunitomo and Yuasa's (2023) experiments."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from manyiv_sm import _limits
from manyiv_sm._errors import IVError, check_count, check_level, check_number
from manyiv_sm._typing import Array
from manyiv_sm.estimators import profile, two_sample
from manyiv_sm.linalg.effects import Effects, diagonalized
from manyiv_sm.report import plots
from manyiv_sm.simulation import runs
from manyiv_sm.simulation.errors import Errors

_ESTIMATORS = ["lvr", "lvr_published", "tsls"]


@dataclass(frozen=True)
class TwoSampleDesign:
    """y = βZπ + v₁ in one sample and x = Zπ + v₂ in another, with no controls and var(v₁) = 1.

    Parameters
    ----------
    n_outcome, n_exposure : int
        The sizes of the two samples.
    n_instruments : int
    concentration : float
        The paper's δ² = π′Āπ/σ², with Ā the mean of the samples' Z′Z and σ² = 1 + β²·var(v₂).
    errors : str or callable
        As in `Design`.
    beta, exposure_variance : float
        The true coefficient, and var(v₂).
    shared_instruments : bool
        Whether both samples have the same Z, as the paper's theory in effect assumes.
    instrument_correlation : float
        The correlation between any two instruments.

    Notes
    -----
    Z and π are drawn once for each seed, as normal variables, and held fixed.

    Raises
    ------
    IVError
        If a sample has no more rows than instruments.

    References
    ----------
    Kunitomo and Yuasa (2023), An asymptotically optimal two-sample IV estimation with many
    instruments, SSE-DP-2023-4.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.TwoSampleDesign(400, 200, 20, concentration=300, beta=1)
    >>> outcome, exposure = design.sample(seed=0)
    >>> len(outcome), len(exposure)
    (400, 200)
    """

    n_outcome: int
    n_exposure: int
    n_instruments: int
    concentration: float
    errors: Any = "normal"
    _: KW_ONLY
    beta: float = 1.0
    exposure_variance: float = 1.0
    shared_instruments: bool = False
    instrument_correlation: float = 0.0

    def __post_init__(self) -> None:
        least = check_count("n_instruments", self.n_instruments, 1) + 1
        check_count("n_outcome", self.n_outcome, least)
        check_count("n_exposure", self.n_exposure, least)
        check_number("beta", self.beta)
        check_number("concentration", self.concentration, 0)
        check_number("exposure_variance", self.exposure_variance, 1e-100)
        if not check_number("instrument_correlation", self.instrument_correlation, 0) < 1:
            raise IVError("instrument_correlation must be below 1.")
        if self.shared_instruments and self.n_outcome != self.n_exposure:
            raise IVError("Samples that share their instruments must have the same size.")
        Errors.of(self.errors)

    @property
    def _instruments(self) -> list[str]:
        return [f"z{j + 1}" for j in range(self.n_instruments)]

    @property
    def formula(self) -> str:
        """The formula that fits a `sample`."""
        return f"y ~ 0 + [x ~ {' + '.join(self._instruments)}]"

    @property
    def _sigma2(self) -> float:
        return 1 + self.beta**2 * self.exposure_variance

    def _exogenous(self, seed: int) -> tuple[list[Array], Array]:
        _limits.DENSE_ENTRIES.check(
            4 * (self.n_outcome + self.n_exposure) * self.n_instruments, "A simulated sample"
        )
        generator, share = runs.generator_of(seed, 1), self.instrument_correlation
        Z = [
            math.sqrt(1 - share) * generator.standard_normal((n, self.n_instruments))
            + math.sqrt(share) * generator.standard_normal((n, 1))
            for n in (self.n_outcome, self.n_exposure)
        ]
        Z[1] = Z[0] if self.shared_instruments else Z[1]
        pi = generator.standard_normal(self.n_instruments)
        strength = np.mean([np.sum((each @ pi) ** 2) for each in Z])
        return Z, pi * math.sqrt(self.concentration * self._sigma2 / strength)

    def _variables(
        self, Z: list[Array], pi: Array, generator: np.random.Generator, count: int
    ) -> list[Array]:
        law = Errors.of(self.errors)
        y = self.beta * Z[0] @ pi + law.draw(generator, (count, self.n_outcome))
        noise = math.sqrt(self.exposure_variance) * law.draw(generator, (count, self.n_exposure))
        return [y, Z[1] @ pi + noise]

    def sample(self, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The outcome's frame and the exposure's."""
        Z, pi = self._exogenous(seed)
        y, x = self._variables(Z, pi, runs.generator_of(seed), 1)
        first, second = (pd.DataFrame(each, columns=self._instruments) for each in Z)
        return first.assign(y=y[0]), second.assign(x=x[0])

    def _batch(
        self, fixed: tuple[Any, ...], generator: np.random.Generator, count: int
    ) -> dict[str, Array]:
        Z, pi, bases, *loadings, ratios = fixed
        q = self.n_outcome - self.n_instruments, self.n_exposure - self.n_instruments
        values, omegas = [], []
        for rows, Q, loading, df in zip(
            self._variables(Z, pi, generator, count), bases, loadings, q, strict=True
        ):
            coordinates = rows @ Q
            values.append(coordinates @ loading.T)
            omegas.append(np.sum((rows - coordinates @ Q.T) ** 2, axis=1) / df)
        effects = Effects.of_two_samples(
            values[0], values[1][:, None], ratios, omegas[0], omegas[1][:, None, None]
        )

        lvr = profile.coefficients(profile.minimizer(effects))
        at = profile.Expansion(effects, profile.vector(lvr))
        paper, information = two_sample.published(effects, ratios)
        tsls, W = two_sample.tsls(effects)
        found = [
            (lvr, profile.covariance(at, profile.estimated_variance_term(effects, lvr, *q))),
            (paper, two_sample.published_covariance(effects, ratios, paper, information, q)),
            (tsls, two_sample.linear_covariance(effects, W, profile.vector(tsls))),
        ]
        columns = {name: beta[:, 0] for name, (beta, _) in zip(_ESTIMATORS, found, strict=True)}
        for name, (beta, covariance) in zip(_ESTIMATORS, found, strict=True):
            with np.errstate(invalid="ignore"):
                columns[f"t_{name}"] = (beta[:, 0] - self.beta) / np.sqrt(covariance[:, 0, 0])
        return columns

    def draw(
        self, reps: int = 10_000, seed: int = 0, *, progress: bool | None = None
    ) -> pd.DataFrame:
        """The estimates `lvr`, `lvr_published` and `tsls`, and the t-ratio of each at the truth."""
        Z, pi = self._exogenous(seed)
        bases, triangles = zip(*map(np.linalg.qr, Z), strict=True)
        fixed = (Z, pi, bases, *diagonalized(*map(np.linalg.inv, triangles)))
        numbers_each = self.n_outcome + self.n_exposure + 8 * self.n_instruments
        return runs.run(partial(self._batch, fixed), numbers_each, reps, seed, progress)

    def bias_table(
        self,
        reps: int = 10_000,
        seed: int = 0,
        alpha: float = 0.05,
        *,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """As `Design.bias_table`, with the `coverage` of each estimator's Wald interval."""
        draws = self.draw(reps, seed, progress=progress)
        critical = special.stdtrit(
            min(self.n_outcome, self.n_exposure) - 1, 1 - check_level(alpha) / 2
        )
        coverage = [(draws[f"t_{name}"].abs() <= critical).mean() for name in _ESTIMATORS]
        return runs.bias_table(draws[_ESTIMATORS], self.beta).assign(coverage=coverage)

    @property
    def efficiency_bound(self) -> float:
        """The limiting variance of LVR's δ(β̂ − β) with equal designs (Corollary 1)."""
        if not self.concentration:
            raise IVError("With a concentration of zero the estimators have no normal limit.")
        k, beta = self.n_instruments, np.array([self.beta])
        effects = Effects.of_two_samples(
            np.zeros(k), np.zeros((1, k)), np.ones(k), 1.0, np.array([[self.exposure_variance]])
        )
        information = np.array([[self.concentration * self._sigma2]])
        q = self.n_outcome - k, self.n_exposure - k
        return float(
            self.concentration
            * two_sample.published_covariance(effects, np.ones(k), beta, information, q)[0, 0]
        )

    @property
    def tsls_bias(self) -> float:
        """The limit of TSLS less β (the paper's 3.7, with the noise kept beside π′Aπ)."""
        noise = self.n_instruments * self.exposure_variance
        relative_size = 2 * self.n_exposure / (self.n_outcome + self.n_exposure)
        signal = self.concentration * self._sigma2 * relative_size
        return -self.beta * noise / (signal + noise)

    def plot_cdf(self, reps: int = 10_000, seed: int = 0, ax: Any = None) -> Any:
        """Plot the distributions of δ(β̂ − β) with the normal limits; return the axes."""
        spread = math.sqrt(self.efficiency_bound)
        draws = (self.draw(reps, seed)[_ESTIMATORS] - self.beta) * math.sqrt(self.concentration)
        curves = {
            "large-sample limit": special.ndtr,
            "many-instrument limit": lambda x: special.ndtr(x / spread),
        }
        draws.columns = ["LVR", "LVR as published", "TSLS"]
        return plots.distributions(dict(draws), curves, "standardised estimate", ax)
