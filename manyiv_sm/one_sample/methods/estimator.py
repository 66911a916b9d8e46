"""What an estimator is, and what it returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from manyiv_sm._typing import Array
from manyiv_sm.estimators import kclass
from manyiv_sm.one_sample.covariances.kinds import Covariance
from manyiv_sm.one_sample.preparation import LeavesOut
from manyiv_sm.one_sample.problem import Problem
from manyiv_sm.saving.records import record


@record("estimate", "beta gamma covariance shift objective clipped")
@dataclass(frozen=True, eq=False)
class Estimate:
    """One estimator's answer.

    Attributes
    ----------
    gamma : ndarray
        The coefficient of every control column, absorbed and redundant ones too.
    covariance : ndarray
        That of the reported controls, then β.
    shift : float
        κ − 1, or NaN for an estimator outside the k-class.
    objective : float
        The least J, if the estimator minimises a J of its own.
    clipped : bool
        Whether the covariance lost negative eigenvalues.
    """

    beta: Array
    gamma: Array
    covariance: Array
    shift: float = math.nan
    objective: float = math.nan
    clipped: bool = False

    @property
    def slope_covariance(self) -> Array:
        return self.covariance[-len(self.beta) :, -len(self.beta) :]

    def fitted_values(self, problem: Problem) -> Array:
        """Xθ̂, with the regressors as observed and any absorbed effects."""
        X = replace(problem.regressors("A value for each row"), scale=None)
        return X.dot(np.append(self.gamma, self.beta)[:, None])[:, 0]


@dataclass(frozen=True)
class Estimator:
    """A way to estimate, with its tuning constants as fields. Its class says what it supports."""

    name: ClassVar[str]
    #: A jackknife leaves each row, or its whole cluster, out of its own first stage.
    leaves_out: ClassVar[LeavesOut] = "nothing"
    #: The default first. A kind admits all its subclasses.
    covariances: ClassVar[tuple[type[Covariance], ...]]

    #: What it withstands. Heteroskedasticity counts only if it comes with many instruments.
    many_instruments: ClassVar[bool] = False
    many_controls: ClassVar[bool] = True
    heteroskedasticity: ClassVar[bool] = False
    #: Whether it weights the moments by an estimate of their variance.
    estimated_weight: ClassVar[bool] = False
    #: Whether the other models can take the inputs of its own.
    shares_inputs: ClassVar[bool] = True

    def estimate(self, problem: Problem, covariance: Covariance) -> Estimate:
        raise NotImplementedError

    @property
    def label(self) -> str:
        """Its name in a summary, with any constant."""
        constant = getattr(self, "constant", None)
        return self.name if constant is None else f"{self.name} ({constant:g})"

    @property
    def title(self) -> str:
        return f"{self.name} Regression Results"

    def remark(self, covariance: Covariance) -> str:
        """What a summary says of its standard errors."""
        return covariance.remark

    def allows_for_many(self, covariance: Covariance) -> bool:
        """Whether its errors under that covariance allow for many instruments."""
        return covariance.many_instruments

    def centred(self, problem: Problem) -> tuple[Array, Array] | None:
        """β and its errors with the variables about their means, if that changes them."""
        return None

    def ssr(self, problem: Problem, estimate: Estimate) -> float:
        """The weighted sum of squared residuals, which here are orthogonal to the controls."""
        return float(kclass.residual_squares(problem.reduction, estimate.beta))

    #: The source of `jackknife_overid`, if the estimator has a test of its own.
    own_overid: ClassVar[str | None] = None

    def jackknife_overid(self, problem: Problem) -> float:
        """That test's statistic, on the scale of χ²(K₂ − g)."""
        raise NotImplementedError
