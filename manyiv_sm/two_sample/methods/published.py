"""Kunitomo and Yuasa's estimator as printed, which assumes that the two designs are equal."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.estimators import two_sample
from manyiv_sm.linalg.pairing import pair
from manyiv_sm.linalg.projection import project
from manyiv_sm.linalg.rows import InMemory
from manyiv_sm.report.progress import progress
from manyiv_sm.saving.records import record
from manyiv_sm.two_sample.covariances import Variance
from manyiv_sm.two_sample.methods.estimator import Slopes
from manyiv_sm.two_sample.methods.profile import ProfileLvr, fourth_moments
from manyiv_sm.two_sample.problem import Samples, Source


@record("published-lvr", "overdispersion constant")
class PublishedLvr(ProfileLvr):
    """Their (2.8)–(2.11), held against the profile estimate."""

    method = "published"
    equal_designs = True

    def estimate(self, problem: Source, variance: Variance) -> Slopes:
        assert isinstance(problem, Samples)
        profiled = super().estimate(problem, variance)
        beta, covariance = self._slopes(problem, variance)
        paper = replace(profiled, beta=beta, covariance=covariance)
        gap = float(np.max(np.abs(beta - profiled.beta) / paper.errors))
        agrees = gap <= 0.25 and (profiled.errors <= 1.1 * paper.errors).all()
        return paper if agrees else replace(paper, design_gap=gap)

    def _slopes(self, samples: Samples, variance: Variance) -> tuple[Array, Array]:
        effects, ratios = samples.effects, samples.pairing.ratios
        beta, information = two_sample.published(effects, ratios, self.constant)
        extra = np.zeros_like(information)
        if variance.fourth_moments:
            extra = fourth_moments(samples, two_sample.equal_designs(effects, ratios), beta)
        covariance = two_sample.published_covariance(
            effects, ratios, beta, information, samples.q, extra
        )
        return beta, covariance


@record("subsample-lvr", "overdispersion constant reps seed")
@dataclass(frozen=True)
class SubsampleLvr(PublishedLvr):
    """Section 4.4 of the paper, which leaves open how the estimates are combined.

    They have no moments, so we take the median. The covariance is that of the draw of median
    variance, which claims no gain from the rows left out.
    """

    method = "subsample"

    reps: int = 200
    seed: int = 0

    def _slopes(self, samples: Samples, variance: Variance) -> tuple[Array, Array]:
        datasets = [samples.first, samples.second]
        chunks = [dataset.blocks.rows.whole("method='subsample'") for dataset in datasets]
        sizes = [len(chunk.Y) for chunk in chunks]
        if sizes[0] == sizes[1]:
            return super()._slopes(samples, variance)
        larger = int(np.argmax(sizes))
        generator = np.random.default_rng(self.seed)
        projections = samples.projections()
        betas, covariances = [], []
        for _ in progress(range(self.reps), "Subsamples"):
            rows = np.sort(generator.choice(max(sizes), min(sizes), replace=False))
            chunk = chunks[larger].take(rows)
            blocks = replace(datasets[larger].blocks, rows=InMemory(chunk))
            datasets[larger] = replace(datasets[larger], blocks=blocks)
            projections[larger] = project(blocks, structural=False)
            if projections[larger].reduction.q < 1:
                raise IVError("A subsample has no more rows than columns. Use method='profile'.")
            pairing, _ = pair(*projections)
            drawn = replace(samples, first=datasets[0], second=datasets[1], pairing=pairing)
            beta, covariance = super()._slopes(drawn, variance)
            betas.append(beta)
            covariances.append(covariance)
        typical = np.argsort([np.linalg.det(covariance) for covariance in covariances])[
            self.reps // 2
        ]
        return np.median(betas, axis=0), covariances[typical]
