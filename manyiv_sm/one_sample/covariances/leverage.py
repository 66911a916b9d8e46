"""Sandwiches for independent rows, which undo the shrinking of residuals of high leverage."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.estimators.controls import kclass_sandwich
from manyiv_sm.linalg.leverage_one import TOLERANCE
from manyiv_sm.linalg.meat import Dependence
from manyiv_sm.linalg.projection import Fitted
from manyiv_sm.linalg.reduction import form, inverse
from manyiv_sm.one_sample.covariances.hc import HC1
from manyiv_sm.one_sample.covariances.kinds import FEW, Sandwich, Solution
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.saving.records import record


class LeverageAdjusted(Sandwich):
    """HC0 with uᵢ/(1 − hᵢ)^power (MacKinnon and White 1985). Tests use the variance of HC1.

    h is the leverage of (I − κM)X, absorbed effects included. Singletons count as no rows.
    """

    power: ClassVar[float]

    def of_kclass(self, problem: Problem, solution: Solution) -> Array:
        projection, shift = problem.factored, solution.shift
        singletons, reduction = projection.singletons, problem.reduction
        precision = inverse((reduction.G + shift**2 * reduction.H)[1:, 1:])

        def inflation(rows: Fitted) -> Array:
            instruments = (rows.explained - shift * rows.residuals)[:, 1:]
            leverage = rows.control_leverage + form(precision, instruments)
            repeats = 1 if rows.chunk.counts is None else rows.chunk.counts
            left = 1 - singletons.others(rows.chunk) * leverage / repeats
            if exact := np.count_nonzero(left < TOLERANCE):
                raise IVError(
                    f"cov_type='{self.name}' divides by one less the leverage, and there are rows "
                    f"of leverage one ({exact:,} found). Drop them, or use 'HC1'."
                )
            return left**-self.power

        plain = Dependence(corrected=False)
        return kclass_sandwich(projection, problem.controls, plain, shift, solution.beta, inflation)

    @property
    def dependence(self) -> Dependence:
        return HC1().dependence

    @property
    def label(self) -> str:
        return HC1.name


@record("HC2")
class HC2(LeverageAdjusted):
    """Unbiased for OLS under a constant variance."""

    name = "HC2"
    description = f"Standard errors are robust to heteroskedasticity (HC2). {FEW}"
    power = 0.5


@record("HC3")
class HC3(LeverageAdjusted):
    """Close to the jackknife."""

    name = "HC3"
    description = f"Standard errors are robust to heteroskedasticity (HC3). {FEW}"
    power = 1.0
