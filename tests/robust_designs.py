"""Designs with few instruments and uneven, clustered or serial errors."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import signal

import manyiv_sm as miv

STRONG, MODERATE, WEAK = 30, 10, 1


@dataclass(frozen=True)
class Design:
    kind: str
    n: int
    k: int
    alternative: float

    @property
    def groups(self):
        """Thirty clusters, the largest four times the smallest."""
        edges = np.cumsum(4 ** np.linspace(0, 1, 30))
        return np.digitize((np.arange(self.n) + 0.5) / self.n, edges / edges[-1])

    @property
    def covariance(self):
        return {
            "hetero": ("HC1", {}),
            "cluster": ("cluster", {"groups": self.groups}),
            "serial": ("HAC", {"maxlags": 4}),
        }[self.kind]

    def arrays(self, seed, strength=STRONG, rho=0.6, k=None):
        """The true coefficient is zero. `strength` is about each instrument's concentration."""
        rng, n, k = np.random.default_rng(seed), self.n, k or self.k
        noise = rng.standard_normal((n, k + 3))
        if self.kind == "hetero":
            noise[:, :k] *= rng.lognormal(-0.16, 0.4, (n, 1))
        elif self.kind == "cluster":
            noise = np.sqrt(0.5) * (noise + rng.standard_normal((30, k + 3))[self.groups])
        else:
            noise[1:] *= np.sqrt(0.75)
            noise = signal.lfilter([1], [1, -0.5], noise, axis=0)
        Z, (w, u, e) = noise[:, :k], noise[:, k:].T
        spread = np.sqrt((1 + Z[:, 0] ** 2) / 2)
        x = np.sqrt(strength / n) * Z.sum(axis=1) + w / 2
        x += spread * (rho * u + np.sqrt(1 - rho**2) * e)
        W = np.column_stack([np.ones(n), w])
        return 1 + w / 2 + spread * u, np.column_stack([W, x]), np.hstack([W, Z])

    def fit(self, seed, *arguments, cls=miv.TSLS, **options):
        return cls(*self.arrays(seed, *arguments, **options)).fit(*self.covariance)

    def refined(self, seed):
        cov_type = "HC3" if self.kind == "hetero" else "cluster-crv3"
        return miv.TSLS(*self.arrays(seed)).fit(cov_type, self.covariance[1])


DESIGNS = {
    "hetero-3": Design("hetero", 200, 3, 0.5),
    "hetero-15": Design("hetero", 400, 15, 0.2),
    "cluster-3": Design("cluster", 300, 3, 0.8),
    "cluster-10": Design("cluster", 300, 10, 0.6),
    "serial-3": Design("serial", 200, 3, 0.5),
}


def _bootstrap(method, strength, shifted=False):
    def pvalue(d, seed):
        return (
            d.fit(seed, strength).bootstrap_test(-shifted * d.alternative, method, 199, seed).pvalue
        )

    return pvalue


def _invalid(d, seed):
    y, X, Z = d.arrays(seed)
    return miv.GMM(y + 0.5 * Z[:, -1], X, Z).fit(*d.covariance)


#: Each row of the manual's table, as the p-value of a design and a seed.
ROWS = {
    "TSLS t": lambda d, seed: d.fit(seed).pvalues[-1],
    "TSLS t, HC3 or crv3": lambda d, seed: d.refined(seed).pvalues[-1],
    "GMM t": lambda d, seed: d.fit(seed, cls=miv.GMM).pvalues[-1],
    "CUE t": lambda d, seed: d.fit(seed, MODERATE, cls=miv.CUE).pvalues[-1],
    "bootstrap t": _bootstrap("t", STRONG),
    "bootstrap t, weak": _bootstrap("t", WEAK),
    "bootstrap AR": _bootstrap("ar", WEAK),
    "AR": lambda d, seed: d.fit(seed, WEAK).ar_test().pvalue,
    "CLR": lambda d, seed: d.fit(seed).clr_test().pvalue,
    "CLR, weak": lambda d, seed: d.fit(seed, WEAK).clr_test().pvalue,
    "tF, weak": lambda d, seed: 1.0 * (0 in d.fit(seed, 4, rho=0.9, k=1).conf_set("tf")),
    "rank, Wald": lambda d, seed: d.fit(seed, 0).rank_test("wald").pvalue,
    "rank, LM": lambda d, seed: d.fit(seed, 0).rank_test().pvalue,
    "endogeneity, LM": lambda d, seed: d.fit(seed, rho=0).endogeneity_test("lm").pvalue,
    "C test": lambda d, seed: d.fit(seed).overid_test(suspect="z4").pvalue,
    "power, AR": lambda d, seed: d.fit(seed).ar_test(-d.alternative).pvalue,
    "power, CLR": lambda d, seed: d.fit(seed).clr_test(-d.alternative).pvalue,
    "power, bootstrap AR": _bootstrap("ar", STRONG, shifted=True),
    "power, bootstrap t": _bootstrap("t", STRONG, shifted=True),
    "power, rank LM": lambda d, seed: d.fit(seed).rank_test().pvalue,
    "power, endogeneity LM": lambda d, seed: d.fit(seed).endogeneity_test("lm").pvalue,
    "power, C test": lambda d, seed: _invalid(d, seed).overid_test(suspect=f"z{d.k + 2}").pvalue,
}


def rejections(design, row, reps):
    """The share of 5% tests that reject. Serial errors have no bootstrap and no jackknife."""
    design = DESIGNS[design]
    if design.kind == "serial" and ("bootstrap" in row or "crv3" in row):
        return np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", miv.IVWarning)
        return np.mean([ROWS[row](design, seed) <= 0.05 for seed in range(reps)])


def panel(seed=0, units=14, periods=12):
    """An unbalanced panel in random order, with serial errors and shocks common to a period."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(np.argwhere(np.ones((units, periods))), columns=["unit", "t"])
    noise = signal.lfilter([1], [1, -0.4], rng.standard_normal((len(data), 8)), axis=0)
    data[["z1", "z2", "z3", "z4", "w", "x", "x2", "y"]] = noise
    u = (data.y + 0.5 * rng.standard_normal(periods)[data.t]) * (0.7 + 0.3 * abs(data.z1))
    data["x"] += data.z1 + 0.5 * (data.z2 + u + data.w)
    data["x2"] += data.z3 - 0.5 * data.z4
    data["y"] = 1 + data.x - data.x2 + data.w + u
    data["g"], data["h"] = rng.integers(0, 7, len(data)), rng.integers(0, 40, len(data))
    data["weight"], data["count"] = rng.uniform(0.5, 2, len(data)), rng.integers(0, 4, len(data))
    data["clock"] = np.cumsum(rng.integers(1, 3, len(data)))
    return data.sample(frac=0.85, random_state=seed).reset_index(drop=True)


ONE = "y ~ [x ~ z1 + z2 + z3] + w + x2"
TWO = "y ~ [x + x2 ~ z1 + z2 + z3 + z4] + w"
