"""Reduced-rank regressions with many regressors, and how often their tests reject."""

from itertools import islice

import numpy as np
from scipy import linalg

import manyiv_sm as miv

#: Rows, regressors, outcomes and rank.
SHAPES = [(200, 4, 3, 1), (200, 40, 3, 1), (150, 60, 4, 1), (300, 60, 5, 2)]


def samples(n, k, p, rank, rng, strength=1.0):
    """X, Y, the true B0 and a false one. Each factor's concentration is about `strength`·n."""
    X, directions = rng.normal(size=(n, k)), linalg.orth(rng.normal(size=(p, p)))
    factors = X @ linalg.orth(rng.normal(size=(k, rank))) * np.sqrt(strength)
    mixing = np.triu(np.ones((p, p)))
    tilted = directions[:, rank:].copy()
    tilted[:, 0] += 0.4 * directions[:, 0]
    true, false = np.linalg.solve(mixing, directions[:, rank:]), np.linalg.solve(mixing, tilted)
    while True:
        Y = (factors @ directions[:, :rank].T + rng.normal(size=(n, p))) @ mixing + 1
        yield X, Y, true, false


def rates(n, k, p, rank, reps, strength=1.0):
    """In percent, at a nominal 5%."""
    pvalues, rng = [], np.random.default_rng(0)
    for X, Y, B0, false in islice(samples(n, k, p, rank, rng, strength), reps):
        results = miv.ReducedRankRegression(Y, X, np.ones(n)).fit(rank)
        tests = {
            "rank, chi2": results.rank_test(many=False),
            "rank": results.rank_test(),
            "restriction, chi2": results.restriction_test(B0, many=False),
            "restriction": results.restriction_test(B0),
            "rank, power": results.rank_test(rank - 1),
            "restriction, power": results.restriction_test(false),
        }
        pvalues.append([test.pvalue for test in tests.values()])
    return dict(zip(tests, 100 * np.mean(np.less(pvalues, 0.05), axis=0), strict=True))
