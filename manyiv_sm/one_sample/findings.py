"""The statistics that a summary shows and its notes weigh, each found once."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from manyiv_sm._caching import cached_property
from manyiv_sm._errors import IVError, NoRowsError
from manyiv_sm._typing import Array
from manyiv_sm.base.notes import is_weak
from manyiv_sm.inference import specification
from manyiv_sm.inference.inversion import Intervals
from manyiv_sm.inference.outcomes import HypothesisTest
from manyiv_sm.one_sample.covariances.hac import KernelSandwich
from manyiv_sm.one_sample.fit import Fit, kept
from manyiv_sm.one_sample.procedures import influence
from manyiv_sm.one_sample.procedures.coefficients import conf_set
from manyiv_sm.one_sample.procedures.jackknife import jackknife_diagnostics
from manyiv_sm.one_sample.procedures.specification import overid_test, rank_test
from manyiv_sm.one_sample.procedures.strength import Strength, homoskedastic_strength, strength

T = TypeVar("T")

#: Beyond this many instruments the K₂-by-K₂ robust variance is not worth its cost unasked.
FEW_INSTRUMENTS = 500
MOST_SHOWN = 3


def _attempted(find: Callable[[], T]) -> T | IVError:
    try:
        return find()
    except IVError as error:
        return error


@kept("summary-set")
def _kept_set(fit: Fit, method: str, alpha: float) -> Intervals:
    return conf_set(fit, method, alpha, None).intervals


@dataclass(frozen=True, eq=False)
class Findings:
    """A statistic is None where it does not apply, and an error where it is refused."""

    fit: Fit
    alpha: float

    @property
    def sandwich(self) -> bool:
        return not self.fit.covariance.homoskedastic and not self.fit.is_jackknife

    @property
    def affordable(self) -> bool:
        return not self.sandwich or self.fit.reduction.n_instruments <= FEW_INSTRUMENTS

    @cached_property
    def n_pieces(self) -> float:
        """G: the clusters, rows, units or periods that a sandwich counts, if it counts any."""
        ways = self.fit.covariance.pieces(self.fit.problem) if self.sandwich else []
        return min((way.size for way in ways), default=math.inf)

    @property
    def crowded(self) -> bool:
        """Whether G < 2K₂, where the variance of the K₂ moments is too noisy for an F."""
        return self.n_pieces < 2 * self.fit.reduction.n_instruments

    @property
    def robust(self) -> bool:
        """Whether the first stage and the rank test are the robust ones."""
        return self.sandwich and self.affordable and not self.crowded

    @cached_property
    def plain_strength(self) -> Strength:
        return homoskedastic_strength(self.fit.first_stage)

    @cached_property
    def strength(self) -> Strength:
        return strength(self.fit) if self.robust else self.plain_strength

    @cached_property
    def rank_wald(self) -> HypothesisTest | IVError | None:
        """The form that measures strength."""
        if self.fit.reduction.n_endogenous == 1:
            return None
        if not self.robust:
            return specification.cragg_donald(self.fit.first_stage)
        return _attempted(lambda: rank_test(self.fit, "wald"))

    @cached_property
    def rank(self) -> HypothesisTest | IVError | None:
        """The form that keeps its level, unless the rows went before it was computed."""
        if self.rank_wald is None or not self.robust:
            return self.rank_wald
        found = _attempted(lambda: rank_test(self.fit))
        return self.rank_wald if isinstance(found, NoRowsError) else found

    @cached_property
    def jackknife_F(self) -> Array | IVError | None:
        if not self.fit.is_jackknife:
            return None
        return _attempted(lambda: jackknife_diagnostics(self.fit)[0])

    @cached_property
    def overidentification(self) -> HypothesisTest | IVError | None:
        if not self.fit.first_stage.n_overidentifying or not self.affordable:
            return None
        return _attempted(lambda: overid_test(self.fit))

    @cached_property
    def sets(self) -> list[Intervals | IVError]:
        """The confidence sets that are quick to find, of the first few endogenous regressors."""
        fit, names = self.fit, self.fit.problem.endogenous
        method = fit.covariance.default_set
        if fit.covariance.homoskedastic or fit.leaves_out_groups:
            found = [
                _attempted(partial(conf_set, fit, method, self.alpha, n))
                for n in names[:MOST_SHOWN]
            ]
            return [each if isinstance(each, IVError) else each.intervals for each in found]
        if len(names) > 1 or not self.affordable:
            return []
        return [_attempted(lambda: _kept_set(fit, method, self.alpha))]

    @property
    def has_jackknife_tests(self) -> bool:
        return isinstance(self.jackknife_F, np.ndarray)

    @property
    def refusals(self) -> list[str]:
        found = [self.rank, self.jackknife_F, self.overidentification, *self.sets]
        refused = [self.strength.refusal, *(each for each in found if isinstance(each, IVError))]
        return [str(each) for each in refused if each is not None]

    # Strength.

    @cached_property
    def F(self) -> tuple[str, float]:
        """The measure of the weakest combination of the regressors, and its name."""
        if (rank := self.rank_wald) is None:
            name, F = (
                "effective F" if self.robust else "first-stage F",
                self.strength.effective_F[0],
            )
        else:
            df = specification.rank_df(self.fit.first_stage)
            name, F = "joint F", math.nan if isinstance(rank, IVError) else rank.statistic / df
        if math.isnan(F):
            return "nonrobust first-stage F", float(self.plain_strength.conditional_F.min())
        return name, float(F)

    @property
    def conditional_F(self) -> Array:
        """The robust ones, unless they are refused."""
        robust = self.strength.conditional_F
        return self.plain_strength.conditional_F if np.isnan(robust).any() else robust

    @property
    def weakest(self) -> int:
        return int(self.conditional_F.argmin())

    @property
    def below_critical(self) -> bool:
        """Whether the summary prints an effective F below its critical value."""
        printed = self.robust and self.rank_wald is None
        return printed and bool(self.strength.effective_F[0] < self.strength.critical_value[0])

    @cached_property
    def endogeneity(self) -> float:
        """ρ² = c²/(σ²Ω₂₂) at the fit's estimate, or zero with several regressors."""
        reduction = self.fit.reduction
        sigma2, c = reduction.error_moments(reduction.vector(self.fit.estimate.beta))
        return 0.0 if len(c) > 1 or not sigma2 > 0 else c[0] ** 2 / (sigma2 * reduction.omega[1, 1])

    def weak_at(self, endogeneity: float) -> bool:
        """Whether F is too small for a Wald interval, at a given ρ²."""
        reduction = self.fit.first_stage
        df = specification.rank_df(reduction)
        concentration = float(specification.concentration(reduction, self.F[1], df))
        return is_weak(concentration, df * (1 + df / reduction.q), endogeneity)

    # What the rows say. A file that an older release saved without them may not know.

    @cached_property
    def heavy_tail_factor(self) -> float:
        """It is one where the fit does not assume a constant variance, or has nothing to spare."""
        if not self.fit.covariance.homoskedastic or not self.fit.reduction.n_overidentifying:
            return 1.0
        return influence.heavy_tail_factor(self.fit)

    @cached_property
    def variance_drift(self) -> tuple[Array, Array] | IVError | None:
        return self._from_rows(influence.variance_drift, self.fit.covariance.homoskedastic)

    @cached_property
    def effective_pieces(self) -> tuple[int, float] | IVError | None:
        applies = bool(self.fit.covariance.pieces(self.fit.problem))
        return self._from_rows(influence.effective_pieces, applies)

    @cached_property
    def autocorrelation(self) -> tuple[float, float] | IVError | None:
        applies = isinstance(self.fit.covariance, KernelSandwich)
        return self._from_rows(influence.autocorrelation, applies)

    @cached_property
    def centred(self) -> tuple[Array, Array] | IVError | None:
        return self._from_rows(influence.centred, self.fit.is_jackknife)

    def _from_rows(self, find: Callable[[Fit], T], applies: bool) -> T | IVError | None:
        return _attempted(lambda: find(self.fit)) if applies else None

    @property
    def unchecked(self) -> bool:
        """Whether the rows went before those were computed."""
        found = self.variance_drift, self.effective_pieces, self.autocorrelation, self.centred
        return any(isinstance(each, NoRowsError) for each in found)
