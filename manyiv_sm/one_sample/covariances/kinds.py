"""What a covariance is, and the sandwiches' common part."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

from manyiv_sm._typing import Array, Batch
from manyiv_sm.estimators.controls import kclass_sandwich
from manyiv_sm.linalg.meat import Dependence
from manyiv_sm.linalg.reduction import Reduction
from manyiv_sm.one_sample.problem import Problem

C = TypeVar("C", bound="Covariance")


#: With fewer independent pieces than this, or fewer that count, a t-test misses its level.
FEWEST_PIECES = 20


class Pieces(NamedTuple):
    """The number of clusters in one way, and the dependence that sums within them."""

    size: int
    dependence: Dependence


class KClassRule(Protocol):
    """A k-class estimator, as far as a covariance sees it."""

    #: Whether κ takes out the instruments' noise in expectation, and not as LIML's does.
    bias_adjusted: ClassVar[bool]

    def shift(self, reduction: Reduction) -> Batch: ...


@dataclass(frozen=True, eq=False)
class Solution:
    """A k-class estimate: its rule, κ − 1 and β."""

    rule: KClassRule
    shift: float
    beta: Array


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance type with its keywords resolved. Its class says what it supports.

    Attributes
    ----------
    options : dict
        The keywords as ``results.cov_kwds`` shows them: those that are not data or functions.
    """

    #: The `cov_type`, the keys of its `cov_kwds`, and what it allows for.
    name: ClassVar[str]
    keywords: ClassVar[tuple[str, ...]] = ()
    description: ClassVar[str]
    #: Whom to turn to when an estimator has no theory for it.
    offered_by: ClassVar[str] = "LIML"
    #: What to add to that refusal, if this is the estimator's default.
    hint: ClassVar[str] = ""

    #: What it assumes, and whether it withstands many instruments.
    homoskedastic: ClassVar[bool] = False
    many_instruments: ClassVar[bool] = False

    #: The independent pieces of the sample, as a note calls them.
    counted: ClassVar[str] = "rows"

    #: The overidentification test, the summary's set, and the tests that `plot_pvalues` draws.
    default_overid: ClassVar[str] = "hansen"
    default_set: ClassVar[str] = "ar"
    default_tests: ClassVar[tuple[str, ...]] = ("ar", "k")

    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def resolve(cls: type[C], problem: Problem, **cov_kwds: Any) -> C:
        """Check the keywords, and read from the data whatever they name."""
        return cls(cov_kwds)

    def of_kclass(self, problem: Problem, solution: Solution) -> Array:
        """The covariance of the reported controls' coefficients, then β."""
        raise NotImplementedError

    def clipped(self, problem: Problem, matrix: Array) -> Array | None:
        """That covariance without its negative eigenvalues, if this kind takes any out."""
        return None

    def counterpart(self, many_instruments: bool) -> Covariance:
        """The covariance under the same assumptions, for another k-class estimator."""
        return self

    @property
    def independent_rows(self) -> bool:
        return True

    @property
    def definite(self) -> bool:
        """Whether no sample can give it a negative variance."""
        return len(self.n_groups) < 2

    @property
    def cluster_codes(self) -> Array | None:
        """The cluster of each row, if the rows are in memory and clustered in one way."""
        return None

    @property
    def dependence(self) -> Dependence:
        """How robust tests sum their scores."""
        return Dependence(corrected=False)

    def pieces(self, problem: Problem) -> list[Pieces]:
        """The independent pieces whose scores a sandwich squares, for each way of clustering."""
        return []

    @property
    def label(self) -> str:
        """What robust tests call that."""
        return self.name

    @property
    def df(self) -> int | None:
        """The degrees of freedom of t and F tests, if it sets them."""
        return None

    @property
    def n_groups(self) -> tuple[int, ...]:
        """The number of clusters in each dimension."""
        return ()

    @property
    def facts(self) -> dict[str, str]:
        """Its entries at the head of a summary."""
        return {}

    @property
    def remark(self) -> str:
        """The summary's first note."""
        return self.description

    def without_rows(self: C) -> C:
        return self


FEW = "They assume few, strong instruments."


class Sandwich(Covariance):
    """The variance of the scores, under the `dependence` that a subclass gives."""

    def of_kclass(self, problem: Problem, solution: Solution) -> Array:
        return kclass_sandwich(
            problem.projection, problem.controls, self.dependence, solution.shift, solution.beta
        )

    def pieces(self, problem: Problem) -> list[Pieces]:
        return [Pieces(problem.reduction.nobs, self.dependence)] if self.independent_rows else []
