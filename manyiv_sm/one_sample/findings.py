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
from manyiv_sm.inference.jackknife import STRENGTH_CUTOFF
from manyiv_sm.inference.outcomes import HypothesisTest
from manyiv_sm.one_sample.fit import Fit, kept
from manyiv_sm.one_sample.procedures.coefficients import conf_set
from manyiv_sm.one_sample.procedures.jackknife import (
    jackknife_diagnostics,
)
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
    def _sandwich(self) -> bool:
        return not self.fit.covariance.homoskedastic and not self.fit.is_jackknife

    @property
    def _affordable(self) -> bool:
        return not self._sandwich or self.fit.reduction.n_instruments <= FEW_INSTRUMENTS

    @property
    def robust(self) -> bool:
        """Whether the first stage and the rank test are the robust ones."""
        return self._sandwich and self._affordable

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
        if not self.fit.first_stage.n_overidentifying or not self._affordable:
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
        if len(names) > 1 or not self._affordable:
            return []
        return [_attempted(lambda: _kept_set(fit, method, self.alpha))]

    @property
    def refusals(self) -> list[str]:
        found = [self.rank, self.jackknife_F, self.overidentification, *self.sets]
        refused = [self.strength.refusal, *(each for each in found if isinstance(each, IVError))]
        return [str(each) for each in refused if each is not None]

    @cached_property
    def weak_by_F(self) -> bool:
        """Whether the weakest combination of the regressors is too weak for a Wald interval."""
        reduction = self.fit.first_stage
        df = specification.rank_df(reduction)
        if (rank := self.rank_wald) is None:
            F = self.strength.effective_F[0]
        else:
            F = math.nan if isinstance(rank, IVError) else rank.statistic / df
        F = self.plain_strength.conditional_F.min() if math.isnan(F) else F
        concentration = float(specification.concentration(reduction, F, df))
        return is_weak(concentration, df * (1 + df / reduction.q))

    @property
    def weak(self) -> bool:
        """The same, judged by the jackknife's own measure where there is one."""
        if not isinstance(self.jackknife_F, np.ndarray):
            return self.weak_by_F
        jointly = self.weak_by_F and len(self.jackknife_F) > 1
        return not self.jackknife_F.min() > STRENGTH_CUTOFF or jointly
