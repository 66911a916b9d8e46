"""Each two-sample estimator, from a model's data to the slopes and their covariance."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.estimators import profile, two_sample
from manyiv_sm.inputs.summaries import Summaries
from manyiv_sm.linalg.effects import Effects
from manyiv_sm.linalg.pairing import pair
from manyiv_sm.linalg.projection import project
from manyiv_sm.linalg.rows import Chunk, InMemory
from manyiv_sm.models.two_sample_data import Samples
from manyiv_sm.report.progress import progress


@dataclass(frozen=True, eq=False)
class Slopes:
    """β with its covariance.

    Attributes
    ----------
    influence : ndarray
        The rows W for which β̂ − β is about We, with e the gaps between the effects.
    tau2, tau2_se : float
        The variance of the variants' direct effects, and its error.
    """

    beta: Array
    covariance: Array
    influence: Array
    tau2: float = 0.0
    tau2_se: float = math.nan

    @property
    def errors(self) -> Array:
        return np.sqrt(np.abs(self.covariance.diagonal()))


def profile_lvr(
    source: Samples | Summaries,
    constant: float = 0,
    nonnormal: bool = False,
    overdispersion: bool = False,
) -> Slopes:
    """The profile least-variance-ratio estimator."""
    effects = source.effects
    if overdispersion:
        beta, dispersion = profile.overdispersed(effects)
        effects = effects.overdispersed(dispersion.tau2)
    else:
        beta = profile.coefficients(profile.minimizer(effects))
        dispersion = profile.Overdispersion(0.0, math.nan, np.zeros((len(beta),) * 2))
    if constant:
        beta = profile.with_constant(effects, beta, constant)
    extra = dispersion.extra
    if isinstance(source, Samples):
        extra = profile.estimated_variance_term(effects, beta, *source.q)
        if nonnormal:
            extra += _fourth_moments(source, effects, beta)
    at = profile.Expansion(effects, profile.vector(beta))
    covariance = profile.covariance(at, extra)
    return Slopes(beta, covariance, at.influence, dispersion.tau2, dispersion.error)


def tsls(
    source: Samples | Summaries,
    weighted: bool = True,
    second_order: bool = False,
    overdispersion: bool = False,
) -> Slopes:
    """Two-sample TSLS, or IVW. IVW's textbook variance counts the outcome's errors only."""
    effects = source.effects
    beta, W = two_sample.tsls(effects, weighted)
    b = profile.vector(beta)
    counted = b if second_order or isinstance(source, Samples) else np.eye(len(b))[0]
    if second_order:
        covariance = two_sample.second_order_covariance(effects, W, beta)
    else:
        covariance = two_sample.linear_covariance(effects, W, counted)
    if overdispersion:
        residuals = effects.residuals(b)
        Q = residuals @ effects.apply(effects.inverse(effects.variance_of(counted)), residuals)
        covariance = covariance * max(1, Q / (effects.count - effects.n_exposures))
    return Slopes(beta, covariance, W)


def _fourth_moments(samples: Samples, effects: Effects, beta: Array) -> Array:
    projections = samples.projections()
    _, to_effects = pair(*projections)
    ratios = samples.pairing.ratios
    return two_sample.fourth_moment_term(effects, ratios, beta, projections, to_effects)


def published(samples: Samples, constant: float, nonnormal: bool) -> tuple[Array, Array]:
    """Kunitomo and Yuasa's β and its covariance, as printed."""
    effects, ratios = samples.effects, samples.pairing.ratios
    beta, information = two_sample.published(effects, ratios, constant)
    extra = np.zeros_like(information)
    if nonnormal:
        extra = _fourth_moments(samples, two_sample.equal_designs(effects, ratios), beta)
    covariance = two_sample.published_covariance(
        effects, ratios, beta, information, samples.q, extra
    )
    return beta, covariance


def subsampled(
    samples: Samples, constant: float, nonnormal: bool, reps: int, seed: int
) -> tuple[Array, Array]:
    """Section 4.4 of the paper, which leaves open how the estimates are combined.

    They have no moments, so we take the median. The covariance is that of the draw of median
    variance, which claims no gain from the rows left out.
    """
    datasets = [samples.first, samples.second]
    chunks = [dataset.blocks._rows.whole("method='subsample'") for dataset in datasets]
    sizes = [len(chunk.Y) for chunk in chunks]
    if sizes[0] == sizes[1]:
        return published(samples, constant, nonnormal)
    larger = int(np.argmax(sizes))
    generator = np.random.default_rng(seed)
    projections = samples.projections()
    betas, covariances = [], []
    for _ in progress(range(reps), "Subsamples"):
        rows = np.sort(generator.choice(max(sizes), min(sizes), replace=False))
        chunk = Chunk(chunks[larger].Y[rows], chunks[larger].Z.take(rows))
        blocks = replace(datasets[larger].blocks, _rows=InMemory(chunk))
        datasets[larger] = replace(datasets[larger], blocks=blocks)
        projections[larger] = project(blocks, structural=False)
        if projections[larger].reduction.q < 1:
            raise IVError("A subsample has no more rows than columns. Use method='profile'.")
        pairing, _ = pair(*projections)
        drawn = replace(samples, first=datasets[0], second=datasets[1], pairing=pairing)
        beta, covariance = published(drawn, constant, nonnormal)
        betas.append(beta)
        covariances.append(covariance)
    typical = np.argsort([np.linalg.det(covariance) for covariance in covariances])[reps // 2]
    return np.median(betas, axis=0), covariances[typical]


def design_caveat(method: str, paper: Slopes, profiled: Slopes) -> str:
    """Why the paper's estimator should not be trusted here, if it strays from the profile one."""
    gap = float(np.max(np.abs(paper.beta - profiled.beta) / paper.errors))
    if gap <= 0.25 and (profiled.errors <= 1.1 * paper.errors).all():
        return ""
    return (
        f"The two samples' designs differ, and method='{method}' assumes that they do not: its "
        f"estimate is {gap:.2g} standard errors from the profile one, and its intervals cover "
        "too seldom. Use method='profile'."
    )
