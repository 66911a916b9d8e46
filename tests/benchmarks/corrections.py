"""The evidence for each departure from a printed formula: python tests/benchmarks/corrections.py.

All is seeded. A rate near 5% from 2,000 draws has a Monte Carlo error of 0.5 points.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from scipy import stats

import manyiv_sm as miv
from manyiv_sm.estimators import kclass, reduced_rank
from manyiv_sm.inference import robust
from manyiv_sm.inference.hypothesis import Hypothesis
from manyiv_sm.linalg.moments import moments_at
from manyiv_sm.simulation import Design, TwoSampleDesign

sys.path.insert(0, str(Path(__file__).parents[1]))

import designs

REPS = 2000


def show(title, labels, rejections):
    rates = 100 * np.mean(rejections, axis=0)
    print(f"{title}: " + ", ".join(f"{k} {v:.1f}%" for k, v in zip(labels, rates, strict=True)))


def rejects(reduction, extra=0.0):
    beta = kclass.liml(reduction)
    variance = kclass.many_covariance(reduction, reduction.smallest_root, beta, extra=extra)
    return beta[0] ** 2 > 1.96**2 * variance[0, 0]


def many_controls(rng):
    Z1, Z2 = designs.normal_instruments(rng, 400, 30, 150)
    signal, rows = designs.signal(rng, Z2, Z1, 80), []
    for u, e in rng.normal(size=(REPS, 2, 400)):
        r = miv.LIML(*designs.arrays(u, signal + 0.5 * u + 0.87 * e, Z1, Z2))._digest.reduction
        sigma2, c = r.error_moments(r.vector(kclass.liml(r)))
        surplus = (180 * (1 + r.smallest_root) - r.tau) * (sigma2 * r.omega[1, 1] - c**2)
        rows.append([rejects(r, surplus), rejects(r)])
    show("t-test, 150 controls and 30 instruments in 400 rows", ["printed", "ours"], rows)


def moments(rng):
    Z2 = designs.groups([2] * 90 + [140] * 3).toarray()[:, 1:]
    ones, rows = np.ones((600, 1)), []
    signal = designs.signal(rng, Z2, ones, 150)
    for _ in range(REPS):
        u, e = rng.normal(size=(2, 600)) * np.where(rng.random(600) < 0.1, 3.0, 1 / 3)
        projection = miv.LIML(*designs.arrays(u, signal + 0.3 * u + 0.95 * e, ones, Z2))._projection
        r, beta = projection.reduction, kclass.liml(projection.reduction)
        ours = moments_at(projection, beta)
        printed = replace(ours, m2=r.nobs, u2_w=ours.u2_w * r.q / r.nobs)
        rows.append(
            [rejects(r), *(rejects(r, kclass.nonnormal_term(r, beta, m)) for m in (printed, ours))]
        )
    show("t-test, unequal groups and heavy tails", ["many", "printed", "ours"], rows)


def adjusted_t():
    design = Design.from_alpha(100, 30, 30, 1)
    far, null = design.draw(null=3), design.draw()
    # Where the adjustment is on its tangent, t/2 + 1/(16a) gives a back.
    t, ours = far["t_many"], far["t_adjusted"]
    a = np.where((t - ours) / t <= 0.25, (t - ours) / t**2, 1 / (16 * (ours - t / 2)))
    rows = np.column_stack([t - a * t**2 > 1.96, ours > 1.96, ours < -1.96])
    show("adjusted t, far below the null", ["printed wrong sign", "ours wrong", "ours right"], rows)
    for alpha, draws in ((1, null), (0.1, Design.from_alpha(100, 30, 30, 0.1).draw())):
        tails = [s * draws[name] > 1.645 for name in ("t_many", "t_adjusted") for s in (-1, 1)]
        labels = ["t left", "t right", "adjusted left", "adjusted right"]
        show(f"one-sided tests, alpha = {alpha}", labels, np.column_stack(tails))


def likelihood_ratios():
    for concentration in (0, 50, 300):
        level = 100 * Design(100, 50, concentration, 0.5).level_table()["level"]
        print(
            f"50 instruments in 151 rows, concentration {concentration}:", level.round(1).to_dict()
        )


def two_samples():
    for design in (
        TwoSampleDesign(100, 100, 20, 200, shared_instruments=True),
        TwoSampleDesign(100, 100, 20, 200),
        TwoSampleDesign(100, 100, 20, 2000),
        TwoSampleDesign(400, 200, 50, 200),
        TwoSampleDesign(200, 800, 50, 200),
    ):
        coverage = [design.bias_table(100, seed)["coverage"].iloc[:2] for seed in range(100)]
        show(f"coverage, {design}", ["profile", "published"], coverage)


def cointegration():
    series = sm.datasets.danish_data.load_pandas().data[["lrm", "lry", "ibo", "ide"]]
    res, M = miv.Cointegration(series).fit(1), np.array([[1.0], [-1], [5], [-5]])
    r = res._fit.reduction
    total, residual = ((M.T @ np.linalg.solve(S, M)).item() for S in (r.G + r.H, r.H))
    ratio, steps = r.nobs * np.log(total / residual), reduced_rank.log_ratios(r)
    print(
        f"(5.12) on the Danish data: printed {ratio - steps[1:].sum():.4f}, repaired "
        f"{ratio + steps[0]:.4f}, loading_test {res.loading_test(M).statistic:.4f}, "
        f"vector_test {res.vector_test(M).statistic:.4f}"
    )


def jackknife(rng, n_controls):
    Z1, Z2 = designs.normal_instruments(rng, 300, 40, n_controls)
    Q = np.linalg.qr(np.column_stack([Z1, Z2]))[0]
    P, signal, rows = Q[:, n_controls:] @ Q[:, n_controls:].T, designs.signal(rng, Z2, Z1, 150), []
    M = np.eye(300) - P
    weights = (P - np.diag(np.diag(P))) ** 2 / (np.outer(np.diag(M), np.diag(M)) + M**2)
    for u, e in rng.normal(size=(REPS, 2, 300)) * (0.3 + abs(Z2[:, 0])):
        inputs = designs.arrays(u, signal + 0.5 * u + e, Z1, Z2)
        left = u - Q[:, :n_controls] @ (Q[:, :n_controls].T @ u)
        products = left * (M @ left)
        naive = (left @ P @ left - np.diag(P) @ left**2) / np.sqrt(
            2 * products @ weights @ products
        )
        ujive, hful = miv.UJIVE(*inputs).fit(), miv.HFUL(*inputs).fit()
        test = ujive.jackknife_ar_test()
        pvalues = [
            *stats.norm.sf([naive, test.statistic]),
            test.pvalue,
            hful.pvalues[-1],
            ujive.pvalues[-1],
        ]
        rows.append(np.less(pvalues, 0.05))
    labels = ["partialled AR", "our AR against the normal", "our AR", "HFUL t", "UJIVE t"]
    show(f"heteroskedastic, 40 instruments and {n_controls} controls in 300 rows", labels, rows)


def robust_forms(rng, k):
    clusters, null, rows = np.arange(600) % 30, Hypothesis(np.array([0]), np.zeros(1)), []
    for _ in range(REPS):
        *Z2, u, e = rng.normal(size=(k + 2, 600)) + rng.normal(size=(k + 2, 30))[:, clusters]
        inputs = designs.arrays(u, u + e, np.ones(600), np.transpose(Z2))
        res = miv.LIML(*inputs).fit("cluster", {"groups": clusters})
        wald = robust.RobustMoments.of(
            res.model._projection, res._covariance.dependence, under_null=False
        )
        rows.append(
            [
                robust.RobustAndersonRubin(wald, "").test(null).pvalue < 0.05,
                res.ar_test().pvalue < 0.05,
            ]
        )
    show(f"robust AR, {k} instruments and 30 clusters", ["Wald form", "ours"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", miv.IVWarning)
    generator = np.random.default_rng(0)
    many_controls(generator)
    moments(generator)
    adjusted_t()
    likelihood_ratios()
    two_samples()
    cointegration()
    for count in (1, 60):
        jackknife(generator, count)
    for count in (3, 10):
        robust_forms(generator, count)
