"""Seeded designs that measure the notes. The true coefficient is zero in each."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.signal import lfilter

import manyiv_sm as miv


def calls_in(results):
    return [call for note in results.notes.values() for call in re.findall("`(.*?)`", note)]


def run_calls(results, **names):
    """The value of every call that the notes name."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", miv.IVWarning)
        scope = {"results": results, "miv": miv, **names}
        return {call: eval(call, scope) for call in dict.fromkeys(calls_in(results))}


@dataclass(frozen=True)
class Scenario:
    """A way to draw a sample and to fit it. Every sample has instruments of its own.

    `key` is the note that the broken assumption calls for, and `clean` says that none is broken.
    """

    rows: int
    instruments: int
    #: As if the rows were independent, unweighted and of constant variance.
    concentration: float
    rho: float = 0.6
    model: str = "LIML"
    cov_type: str | None = None
    key: str | None = None
    clean: bool = False
    #: The instruments are dummies of groups. The variance is their size to the power -`by_size`.
    judges: bool = False
    by_size: float = 0
    #: The log standard deviations of the sizes of groups and clusters, and of sampling weights.
    spread: float = 0
    weights: float = 0
    lognormal: bool = False
    #: The share of the variance that grows with the squared first stage.
    by_signal: float = 0
    #: The correlations within a cluster are those of the instruments and of the errors.
    clusters: int = 0
    within: tuple[float, float] = (0.5, 0.5)
    #: The autocorrelation of instruments and errors, within each of so many units.
    ar: float = 0
    units: int = 1
    #: The share of their variance that all units have in common in a period.
    common: float = 0
    maxlags: int = 4
    #: The first instrument's direct effect, in standard errors.
    invalid: float = 0
    options: dict = field(default_factory=dict)

    def labels(self, count, rng):
        """Sorted labels of groups that have at least two rows each."""
        mass = np.exp(self.spread * rng.standard_normal(count)).cumsum()
        ends = np.round(mass / mass[-1] * (self.rows - 2 * count)).astype(int)
        return np.repeat(np.arange(count), 2 + np.diff(ends, prepend=0))

    def series(self, count, width, rng):
        shocks = rng.standard_normal((count, self.rows // self.units + 50, width))
        return lfilter([np.sqrt(1 - self.ar**2)], [1, -self.ar], shocks, axis=1)[:, 50:]

    def normals(self, width, cluster, share, rng):
        if self.ar or self.common:
            values = np.sqrt(1 - self.common) * self.series(self.units, width, rng)
            if self.common:
                values += np.sqrt(self.common) * self.series(1, width, rng)
            return values.reshape(self.rows, width)
        values = rng.standard_normal((self.rows, width))
        if cluster is None:
            return values
        shared = rng.standard_normal((self.clusters, width))[cluster]
        return np.sqrt(share) * shared + np.sqrt(1 - share) * values

    def errors(self, cluster, rng):
        """The structural and the first-stage error. With clusters they meet in the shared part."""
        shock, own = self.normals(2, cluster, np.array([1, 0]), rng).T
        u, share = shock, self.within[1]
        if cluster is not None:
            u = np.sqrt(share) * shock + np.sqrt(1 - share) * rng.standard_normal(self.rows)
        pair = np.array([u, self.rho * shock + np.sqrt(1 - self.rho**2) * own])
        return (np.exp(pair) - np.exp(0.5)) / np.sqrt(np.e**2 - np.e) if self.lognormal else pair

    def sample(self, rng):
        """The arguments of a model and of its covariance, by name."""
        n, k = self.rows, self.instruments
        cluster = self.labels(self.clusters, rng) if self.clusters else None
        controls, variance = np.c_[np.ones(n), rng.standard_normal((n, 2))], np.ones(n)
        if self.judges:
            judge = rng.permutation(self.labels(k + 1, rng))
            z, signal = np.eye(k + 1)[judge, 1:], rng.standard_normal(k + 1)[judge]
            variance /= np.bincount(judge)[judge] ** self.by_size
        else:
            z = self.normals(k, cluster, self.within[0], rng)
            signal = z.sum(axis=1)
        signal = (signal - signal.mean()) / signal.std()
        variance *= 1 + self.by_signal * (signal**2 - 1)
        u, v = self.errors(cluster, rng)
        x = np.sqrt(self.concentration / n) * signal + v
        y = u * np.sqrt(variance / variance.mean()) + controls[:, -1]
        unit, time = np.divmod(np.arange(n), n // self.units)
        return {
            "endog": y + self.invalid * z[:, 0] / np.sqrt(n),
            "exog": np.c_[controls, x],
            "instrument": np.c_[controls, z],
            "weights": np.exp(self.weights * rng.standard_normal(n)) if self.weights else None,
            "groups": unit if self.units > 1 else cluster,
            "time": time,
        }

    def fit(self, sample):
        arrays = [sample[name] for name in ("endog", "exog", "instrument")]
        if self.model == "JIVE":
            return miv.JIVE(*arrays, groups=sample["groups"]).fit()
        needs = {"cluster": ["groups"], "hac-panel": ["groups", "time"], "hac-groupsum": ["time"]}
        cov_kwds = {name: sample[name] for name in needs.get(self.cov_type, ())}
        if "hac" in str(self.cov_type).lower():
            cov_kwds["maxlags"] = self.maxlags
        model = getattr(miv, self.model)(*arrays, weights=sample["weights"])
        return model.fit(self.cov_type, cov_kwds, **self.options)

    def rates(self, reps, seed=0):
        """The percent that reject the truth, do so with no note, have a note, and have each key."""
        rng, counts = np.random.default_rng(seed), Counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", miv.IVWarning)
            for _ in range(reps):
                results = self.fit(self.sample(rng))
                rejects, notes = bool(results.pvalues[-1] < 0.05), results.notes
                counts.update(rejects=rejects, silent=rejects and not notes, noted=bool(notes))
                counts.update(list(notes))
        return Counter({name: 100 * count / reps for name, count in counts.items()})


S, MANY, UNEVEN, FEW = Scenario, "many-instruments", "heteroskedastic", "few-clusters"
JUDGES = {"judges": True, "spread": 0.7, "by_size": 1}
SHIFTS = {"clusters": 50, "within": (1, 0.3)}

SCENARIOS = {
    "gaussian, few": S(200, 3, 150, model="TSLS", clean=True),
    "gaussian, many": S(300, 40, 200, clean=True),
    "clusters, strong": S(600, 2, 600, 0.6, "TSLS", "cluster", clusters=100, clean=True),
    "judges, UJIVE": S(600, 30, 250, 0.6, "UJIVE", clean=True, **JUDGES),
    "heteroskedastic": S(300, 10, 200, key=UNEVEN, by_signal=0.5),
    "weighted": S(400, 1, 300, key=UNEVEN, weights=1.2),
    "weighted, HC1": S(300, 1, 300, 0.6, "TSLS", "HC1", weights=1.5),
    "clustered, many": S(400, 30, 400, 0.8, "LIML", "cluster", MANY, **SHIFTS),
    "clustered, weak": S(400, 10, 150, 0.5, "TSLS", "cluster", FEW, clusters=18, within=(1, 0.5)),
    "few clusters": S(400, 1, 1500, 0.6, "TSLS", "cluster", FEW, clusters=12, spread=1),
    "serial": S(200, 2, 600, 0.6, "TSLS", "HAC", "serial", ar=0.8),
    "unequal groups, lognormal": S(400, 60, 60, key=MANY, judges=True, spread=2.5, lognormal=True),
    "judges, TSLS": S(600, 30, 400, 0.7, "TSLS", "HC1", MANY, **JUDGES),
    "judges, LIML": S(600, 60, 150, key=UNEVEN, judges=True, spread=1.2, by_size=1),
    "invalid instrument": S(300, 5, 200, key="overidentification", invalid=4),
    "weak, just identified": S(200, 1, 8, 0.95, "TSLS", key="weak"),
    "GMM, few": S(500, 3, 400, 0.6, "GMM", clean=True, by_signal=0.5),
    "GMM, many": S(400, 30, 200, 0.6, "GMM", key=MANY, by_signal=0.5),
    "GMM, clusters": S(600, 2, 600, 0.6, "GMM", "cluster", clusters=100, clean=True),
    "GMM, few clusters": S(900, 8, 9000, 0.6, "GMM", "cluster", FEW, clusters=60),
    "GMM, few rows": S(300, 20, 20000, 0.6, "GMM", key=FEW, by_signal=0.5),
    "GMM, HAC": S(200, 8, 4000, 0.6, "GMM", "HAC", "serial", ar=0.3),
    "CUE, many": S(800, 15, 400, 0.6, "CUE", clean=True, by_signal=0.5),
    "CUE, few rows": S(200, 40, 400, 0.6, "CUE", key=FEW, by_signal=0.5),
    "CUE, weak": S(400, 10, 20, 0.6, "CUE", key="weak", by_signal=0.5),
    "CUE, clustered, many": S(400, 20, 400, 0.8, "CUE", "cluster", FEW, **SHIFTS),
    "panel": S(1000, 2, 800, 0.6, "TSLS", "hac-panel", clean=True, units=50, ar=0.3),
    "panel, long": S(1000, 2, 800, 0.6, "TSLS", "hac-panel", clean=True, units=10, ar=0.3),
    "panel, few units": S(60, 1, 600, 0.6, "TSLS", "hac-panel", FEW, units=12, weights=1),
    "panel, serial": S(
        1000, 2, 1500, 0.6, "TSLS", "hac-panel", "serial", units=50, ar=0.8, maxlags=2
    ),
    "Driscoll-Kraay": S(
        2000, 2, 4000, 0.6, "TSLS", "hac-groupsum", clean=True, units=10, common=0.5, maxlags=2
    ),
    "Driscoll-Kraay, short": S(
        600, 2, 4000, 0.6, "TSLS", "hac-groupsum", "serial", units=20, common=0.5, ar=0.5
    ),
    "JIVE, judges": S(600, 30, 250, 0.6, "JIVE", clean=True, **JUDGES),
    "JIVE, clusters": S(1000, 20, 1500, 0.6, "JIVE", clean=True, clusters=100),
    "JIVE, weak": S(400, 30, 15, 0.8, "JIVE", key="weak", **JUDGES),
    "JIVE, unequal clusters": S(600, 3, 2000, 0.6, "JIVE", key=FEW, clusters=40, spread=1.5),
    "JIVE, few clusters": S(400, 10, 1500, 0.6, "JIVE", key=FEW, clusters=12),
}

#: What the notes are known to miss.
UNSEEN = {"mildly invalid instrument": replace(SCENARIOS["invalid instrument"], invalid=2.5)}
