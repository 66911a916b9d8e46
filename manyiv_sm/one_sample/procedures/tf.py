"""The tF interval of a just-identified fit."""

from __future__ import annotations

import math
from dataclasses import dataclass

from manyiv_sm._errors import IVError
from manyiv_sm.inference.hypothesis import Axis, Hypothesis
from manyiv_sm.inference.inversion import WHOLE_LINE, Intervals
from manyiv_sm.inference.outcomes import HypothesisTest
from manyiv_sm.inference.tf import LEVELS, tf_critical_value
from manyiv_sm.one_sample.fit import Fit
from manyiv_sm.one_sample.methods.kclass import Tsls
from manyiv_sm.one_sample.procedures.strength import strength


@dataclass(frozen=True)
class TF:
    """TSLS ± c(F)·se (Lee, McCrary, Moreira and Porter 2022), under the fit's covariance."""

    estimate: float
    error: float
    F: float
    name: str

    @classmethod
    def of(cls, fit: Fit) -> TF:
        if fit.reduction.n_instruments > 1:
            raise IVError(
                f"The tF interval needs one instrument, and there are "
                f"{fit.reduction.n_instruments:,}. Use conf_set('clr') or conf_set('ar')."
            )
        covariance = fit.covariance.counterpart(many_instruments=False)
        if not isinstance(fit.estimator, Tsls):
            fit = Fit.of(fit.problem, Tsls(), covariance)
        found, variance = strength(fit), fit.estimate.slope_covariance[0, 0]
        if found.refusal:
            raise found.refusal.error()
        if not variance > 0:
            raise IVError("TSLS has no positive variance under this covariance, so no tF interval.")
        name = f"tF procedure ({covariance.name})"
        return cls(fit.estimate.beta[0], math.sqrt(variance), found.F[0], name)

    def test(self, hypothesis: Hypothesis) -> HypothesisTest:
        raise IVError("tF has critical values at 5% and 1%, and no p-value. Use conf_set('tf').")

    def conf_set(self, axis: Axis, alpha: float) -> Intervals:
        if not any(math.isclose(alpha, level) for level in LEVELS):
            raise IVError(f"The tF interval needs an alpha of 0.05 or 0.01, not {alpha:g}.")
        radius = tf_critical_value(self.F, alpha) * self.error
        if math.isinf(radius):
            return [WHOLE_LINE]
        return [(float(self.estimate - radius), float(self.estimate + radius))]
