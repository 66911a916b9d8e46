"""What a two-sample estimator is, and what it returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from manyiv_sm._typing import Array
from manyiv_sm.estimators.losses import SQUARED, Loss
from manyiv_sm.inputs.summaries import Summaries
from manyiv_sm.two_sample.covariances import Variance
from manyiv_sm.two_sample.problem import Source


@dataclass(frozen=True, eq=False)
class Slopes:
    """β with its covariance.

    Attributes
    ----------
    influence : ndarray
        The rows W for which β̂ − β is about We, with e the gaps between the effects. Only the
        controls of individual data need them.
    tau2, tau2_se : float
        The variance of the variants' direct effects, and its error.
    design_gap : float or None
        Where unequal designs spoil an estimator that assumes them equal, its distance from the
        profile estimate, in standard errors.
    """

    beta: Array
    covariance: Array
    influence: Array = field(default_factory=lambda: np.empty((0, 0)))
    tau2: float = 0.0
    tau2_se: float = math.nan
    design_gap: float | None = None

    @property
    def errors(self) -> Array:
        return np.sqrt(np.abs(self.covariance.diagonal()))


@dataclass(frozen=True)
class TwoSampleEstimator:
    """A way to estimate, with its options as fields. Its class says what it supports."""

    #: Its `method`, and its covariances with the default first.
    method: ClassVar[str]
    cov_types: ClassVar[tuple[str, ...]]
    #: Whether it is as printed in the paper: on rows, with the two designs taken as equal.
    equal_designs: ClassVar[bool] = False
    #: Whether it withstands many weak instruments, and with that estimates τ².
    many_instruments: ClassVar[bool] = False

    overdispersion: bool = False

    def estimate(self, problem: Source, variance: Variance) -> Slopes:
        raise NotImplementedError

    @property
    def criterion(self) -> Loss:
        return SQUARED

    @property
    def allows_selection(self) -> bool:
        return False

    def terms(self, problem: Summaries, beta: Array, tau2: float) -> Array:
        """Each independent variant's part in the equations for β, and in any for a positive τ²."""
        raise NotImplementedError

    def weights(self, problem: Summaries, beta: Array, tau2: float) -> Array:
        """Each such variant's weight in the estimate, up to scale, for one exposure."""
        return problem.effects.values[1] ** 2 / problem.effects.variance[0, 0]

    def name(self, problem: Source) -> str:
        """What it is called on such data."""
        raise NotImplementedError

    def label(self, problem: Source) -> str:
        """That name, with its options."""
        return self.name(problem)
