"""The table of two-sample covariances, and the samples' sandwiches."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from manyiv_sm import _limits
from manyiv_sm._errors import IVError, listing
from manyiv_sm._typing import Array
from manyiv_sm.inputs.clusters import Groupings
from manyiv_sm.inputs.dataset import Dataset
from manyiv_sm.linalg.effects import CorrelatedEffects, Effects
from manyiv_sm.linalg.meat import Clustered, Dependence, Loading
from manyiv_sm.linalg.pairing import pair
from manyiv_sm.linalg.projection import Projection
from manyiv_sm.saving.records import record
from manyiv_sm.two_sample.problem import Samples


@dataclass(frozen=True)
class Variance:
    """A `cov_type`. Each estimator has its own formula, and asks which terms to count."""

    assumptions: str
    fourth_moments: bool = False
    second_order: bool = False
    #: Whether it is a sandwich, with statsmodels' small-sample factor, and over clusters.
    robust: bool = False
    corrected: bool = True
    clustered: bool = False


_FEW = "They assume few, strong instruments, and"
VARIANCES = {
    "many": Variance(
        "allow for many weak instruments. They assume normal errors or even leverages, and"
    ),
    "many-nonnormal": Variance(
        "allow for many weak instruments and for heavy tails. They assume", fourth_moments=True
    ),
    "nonrobust": Variance("assume few, strong instruments, and"),
    "second-order": Variance(
        "count the errors of the exposures' effects but not the bias. They assume",
        second_order=True,
    ),
    "HC0": Variance(f"are robust to heteroskedasticity. {_FEW}", robust=True, corrected=False),
    "HC1": Variance(f"are robust to heteroskedasticity. {_FEW}", robust=True),
    "cluster": Variance(
        f"are robust to correlation within clusters. {_FEW}", robust=True, clustered=True
    ),
}
ROBUST = tuple(name for name, variance in VARIANCES.items() if variance.robust)
#: Weights are mostly those of a survey, which say nothing of the errors' variance.
WEIGHTED_DEFAULT = "HC1"
_GROUPS = ("outcome_groups", "exposure_groups")


@record("two-sample-sandwiches", "first second df n_groups")
@dataclass(frozen=True, eq=False)
class Sandwiches:
    """Each sample's robust covariance of the centred controls' coefficients and the effects.

    Attributes
    ----------
    first, second : ndarray
        Two axes for the sample's variables, and two for the coefficients.
    df : int
        ν: the lesser number of clusters less one, or else the lesser q.
    """

    first: Array
    second: Array
    df: int
    n_groups: tuple[int, ...]

    @classmethod
    def of(cls, samples: Samples, variance: Variance, groups: Sequence[Any]) -> Sandwiches:
        projections, datasets = samples.projections(), (samples.first, samples.second)
        pairing, maps = pair(*projections)
        size, blocks, counts = len(samples.controls), [], list[int]()
        for projection, dataset, own, labels in zip(
            projections, datasets, maps, groups, strict=True
        ):
            dependence = (
                _clustered(dataset, labels)
                if variance.clustered
                else Dependence(variance.corrected)
            )
            own[:, :size] += own[:, size:] @ pairing.centring.T
            blocks.append(_sandwich(projection, dependence, own))
            counts += filter(None, [dependence.n_clusters])
        return cls(
            blocks[0], blocks[1], min(counts) - 1 if counts else min(samples.q), tuple(counts)
        )

    def effects(self, plain: Effects) -> Effects:
        """The same effects with these variances."""
        variance, own = np.zeros((*plain.variance.shape, plain.count)), slice(-plain.count, None)
        variance[:1, :1], variance[1:, 1:] = self.first[..., own, own], self.second[..., own, own]
        return CorrelatedEffects(plain.values, variance)


def read_groups(cov_type: str, cov_kwds: Mapping[str, Any] | None) -> list[Any]:
    """Each sample's clusters as they were given, or None."""
    if not isinstance(cov_kwds, Mapping | None):
        raise IVError(f"cov_kwds must be a dict, not {type(cov_kwds).__name__}.")
    given = dict(cov_kwds or {})
    if not VARIANCES[cov_type].clustered:
        if given:
            raise IVError(f"cov_type='{cov_type}' takes no cov_kwds, but has {listing(given)}.")
        return [None, None]
    if list(given) == ["groups"] and isinstance(given["groups"], str):
        return [given["groups"]] * 2
    if set(given) != set(_GROUPS):
        raise IVError(
            "cov_type='cluster' needs cov_kwds with 'outcome_groups' and 'exposure_groups', or "
            f"with one column's name as 'groups'. It has {listing(given) or 'none'}."
        )
    return [given[key] for key in _GROUPS]


def _clustered(dataset: Dataset, groups: Any) -> Clustered:
    found = Groupings.read(dataset, groups, "cluster")
    if len(found.counts) > 1 or found.counts[0] < 2:
        raise IVError("Each sample needs one way of clustering, with at least 2 clusters.")
    return Clustered(True, found.indicators, found.counts, found.columns)


def _sandwich(projection: Projection, dependence: Dependence, to_coefficients: Array) -> Array:
    reduction, size = projection.reduction, to_coefficients.shape[1]
    count = len(reduction.H)
    _limits.DENSE_ORDER.check(size * (count + 1), "A robust two-sample covariance")
    variance = dependence.variance(
        projection,
        lambda rows: [rows.Z.times(column) for column in rows.residuals.T],
        [Loading(to_coefficients)] * count,
        reduction.nobs - reduction.q,
    )
    return variance.reshape(count, size, count, size).swapaxes(1, 2)
