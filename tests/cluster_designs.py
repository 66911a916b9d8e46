"""Clustered designs. `layout` fixes the clusters, controls and instruments; `seed` the errors.

    design = judges(layout=0)
    miv.JIVE(*design.arrays(seed=1), groups=design.groups).fit()

In every design the estimand, the last coefficient, is zero.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

import manyiv_sm as miv
from manyiv_sm.base.model import holding

import dense_clusters


@dataclass(frozen=True)
class Design:
    """x = signal + v and y = slopes·x + u, both plus a control.

    u and v are each a cluster's shock plus a row's noise. The shocks have correlation 0.8, and the
    noises 0.2.
    """

    W: np.ndarray
    Z: np.ndarray
    groups: np.ndarray
    signal: np.ndarray
    shock: np.ndarray  # each row's loading on its cluster's shock
    scale: np.ndarray  # each row's multiple of u in y
    slopes: float | np.ndarray = 0.0
    skewed: bool = False

    def sample(self, seed, invalid=0.0):
        """(y, x). `invalid` is the size of a direct effect of the instruments on y."""
        rng = np.random.default_rng(seed)
        common = rng.standard_normal((2, self.groups.max() + 1))
        common = ((common**2 - 1) / np.sqrt(2) if self.skewed else common)[
            :, self.groups
        ] * self.shock
        own = rng.standard_normal(common.shape) * np.sqrt(0.5)
        u = common[0] + own[0]
        x = self.signal + [0.8, 0.6] @ common + [0.2, np.sqrt(0.96)] @ own
        direct = self.Z @ np.cos(2.0 * np.arange(self.Z.shape[1]))
        y = self.slopes * x + self.scale * u + invalid * direct / direct.std()
        return y + 3 + self.W[:, -1], x + 1 - self.W[:, -1]

    def arrays(self, seed, invalid=0.0):
        """(endog, exog, instrument), as the model classes take them."""
        y, x = self.sample(seed, invalid)
        return y, np.c_[self.W, x], np.c_[self.W, self.Z]


def dummies(codes):
    return (codes[:, None] == np.unique(codes)).astype(float)


def first_stage(rng, W, Z, concentration):
    """A combination of Z whose sum of squares after W is `concentration`."""
    signal = Z @ rng.standard_normal(Z.shape[1])
    left = signal - W @ np.linalg.lstsq(W, signal, rcond=None)[0]
    return signal * np.sqrt(concentration / (left @ left))


def judges(layout=0, concentration=200):
    """30 judges sit 150 shifts of 4 cases. 15 month effects cut across judges; 25 covariates."""
    rng = np.random.default_rng([layout, 1])
    groups = np.repeat(np.arange(150), 4)
    judge = rng.permutation(np.arange(150) % 30)[groups]
    W, Z = np.c_[dummies(groups // 10), rng.standard_normal((600, 25))], dummies(judge)[:, 1:]
    scale = rng.uniform(0.5, 1.5, 30)[judge]
    return Design(
        W, Z, groups, first_stage(rng, W, Z, concentration), np.full(600, np.sqrt(0.5)), scale
    )


def weak(layout=0):
    """The judges, nearly alike."""
    return judges(layout, concentration=20)


def heterogeneous(layout=0):
    """The judges, each with an effect of their own. The average that JIVE estimates is zero."""
    design = judges(layout)
    slopes = design.Z @ np.random.default_rng([layout, 2]).normal(0, 1.5, design.Z.shape[1])
    instrument = dense_clusters.Jackknife(design.W, design.Z, design.groups).A @ design.signal
    beta = instrument @ (slopes * design.signal) / (instrument @ design.signal)
    return replace(design, slopes=slopes - beta)


def panel(layout=0):
    """100 units in 5 periods, with effects of both. Errors and 40 instruments have unit trends."""
    rng = np.random.default_rng([layout, 3])
    groups, period = np.divmod(np.arange(500), 5)
    trend = (period - 2) / 2
    W = np.c_[dummies(groups), dummies(period)[:, 1:]]
    Z = trend[:, None] * rng.standard_normal((100, 40))[groups] + 0.4 * rng.standard_normal(
        (500, 40)
    )
    return Design(
        W, Z, groups, first_stage(rng, W, Z, 200), trend, rng.uniform(0.5, 1.5, 100)[groups]
    )


def unbalanced(layout=0, clusters=60, spread=0.8):
    """About 500 rows in clusters of lognormal size; 30 instruments, half their variance shared."""
    rng = np.random.default_rng([layout, 4])
    sizes = np.exp(spread * rng.standard_normal(clusters))
    groups = np.repeat(np.arange(clusters), np.ceil(470 * sizes / sizes.sum()).astype(int))
    n = len(groups)
    W = np.c_[np.ones(n), rng.standard_normal((clusters, 2))[groups], rng.standard_normal((n, 17))]
    Z = rng.standard_normal((clusters, 30))[groups] + rng.standard_normal((n, 30))
    scale = np.sqrt(0.5 + Z[:, 0] ** 2 / 4)
    return Design(W, Z, groups, first_stage(rng, W, Z, 300), np.full(n, np.sqrt(0.5)), scale)


def few(layout=0):
    """The same in 15 clusters."""
    return unbalanced(layout, clusters=15)


def rows(layout=0):
    """400 independent rows, 40 instruments, 90 controls. The variance follows the leverage."""
    rng = np.random.default_rng([layout, 5])
    W = np.c_[dummies(np.arange(400) // 8), rng.standard_normal((400, 40))]
    Z = rng.standard_normal((400, 40)) * np.exp(0.5 * rng.standard_normal((400, 1)))
    scale = np.sqrt((Z**2).mean(1) / (Z**2).mean())
    return Design(
        W, Z, np.arange(400), first_stage(rng, W, Z, 120), np.full(400, np.sqrt(0.5)), scale
    )


ALL = (judges, panel, unbalanced, few, rows, heterogeneous, weak)


def skewed(layout=0):
    """Very unequal clusters, and shocks of χ²(1)."""
    return replace(unbalanced(layout, spread=1.5), skewed=True)


def rejections(design, reps, value=0.0, invalid=0.0):
    """The share of 5% tests of `value` that reject, and the median of each estimate."""
    found, medians = [], []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "groups leaves only")
        for seed in range(reps):
            model = miv.JackknifeFuller(*design.arrays(seed, invalid), groups=design.groups)
            fuller = model.fit()
            jive = holding(miv.JIVE, model._problem).fit()
            tests = [jive.jackknife_score_test, jive.jackknife_ar_test, jive.jackknife_clr_test]
            last = np.eye(len(jive.params))[-1]
            row = [each.t_test((last, value)).pvalue for each in (jive, fuller)]
            row += [test(value).pvalue for test in tests] + [jive.overid_test().pvalue]
            # The last control enters y with a coefficient of 1.
            row.append(jive.t_test((np.roll(last, -1), 1.0)).pvalue)
            found.append(np.array(row, float))
            medians.append([jive.params[-1], fuller.params[-1]])
    names = [
        "jive",
        "fuller",
        "score",
        "ar",
        "clr",
        "overid",
        "control",
        "jive bias",
        "fuller bias",
    ]
    return pd.Series([*np.mean(np.less(found, 0.05), axis=0), *np.median(medians, axis=0)], names)


def bail(seed, n_shifts=300, size=8):
    """Cases before 20 judges. Those of the first kind comply less, so compliers' mean is 0.25."""
    rng, shift = np.random.default_rng(seed), np.repeat(np.arange(n_shifts), size)
    judge, n = rng.permutation(n_shifts)[shift] % 20, len(shift)
    mood = special.ndtr(rng.normal(size=n_shifts))[shift]
    kind = rng.random(n) < mood
    # The cases of a shift share some of their resistance to detention.
    resistance = special.ndtr((rng.normal(size=n_shifts)[shift] + 2 * rng.normal(size=n)) / 5**0.5)
    detained = resistance < 0.1 + judge / 19 * np.where(kind, 0.25, 0.75)
    data = {"shift": shift, "judge": judge, "month": shift // 25, "kind": 1 * kind}
    guilty = 0.2 * detained - resistance + rng.normal(size=n)
    return pd.DataFrame(data | {"detained": 1 * detained, "guilty": guilty, "mood": mood})


def judge_tool_levels(reps):
    """How often `balance` and `compliers` reject the truth, and `balance` a planted imbalance."""
    found = []
    for seed in range(reps):
        data = bail(seed).assign(sorted=lambda d: d.mood + d.judge / 60)
        results = miv.jive(
            "guilty ~ [detained ~ C(judge)]", data, groups="shift", absorb="month"
        ).fit()
        _, mean, se = results.compliers(["kind"]).iloc[0]
        balance = results.balance(["kind", "mood", "sorted"])["pvalue"]
        found.append([*balance, 2 * special.stdtr(results.n_groups - 1, -abs(mean - 0.25) / se)])
    names = ["balance, a case's trait", "balance, a shift's", "balance, planted", "compliers"]
    return pd.Series(np.mean(np.less(found, 0.05), axis=0), names)
