"""The timed cases. Each sets up its data and returns the function to time."""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import patsy

import manyiv_sm as miv

sys.path.insert(0, str(Path(__file__).parents[1]))
from mr_designs import raw_files

from designs import worker_panel

CENSUS = {
    180: ("C(qob):C(yob) + C(qob):C(sob)", "C(yob) + C(sob)"),
    1523: ("C(qob):C(yob):C(sob)", "C(yob):C(sob)"),
}
EXAMINERS = "ln_total_patents_appl ~ [dallowed ~ C(examiner)] + C(ind_year)"


def read(name):
    return pd.read_parquet(Path(os.environ["MANYIV_DATA"]) / name)


def with_errors(results):
    assert len(results.bse)
    return results


def census(size, cov_type=None):
    data, formula = read("ak80.parquet"), "lwage ~ [education ~ {}] + {}".format(*CENSUS[size])
    return lambda: with_errors(miv.liml(formula, data).fit(cov_type))


def census_peer(peer):
    """A peer on 180 instruments, from the frame. patsy builds its dense dummies."""
    data, (instruments, controls) = read("ak80.parquet"), CENSUS[180]
    y, x = data.lwage.to_numpy(), data[["education"]].to_numpy(float)

    def columns():
        Z = np.asarray(patsy.dmatrix(f"{controls} + {instruments}", data))
        return Z[:, :60], Z[:, 60:]

    if peer.startswith("ivmodels"):
        from ivmodels import KClass

        def fit(W, Z):
            return KClass("liml").fit(x, y, Z=Z, C=W[:, 1:]).coef_
    elif peer == "linearmodels":
        from linearmodels.iv import IVLIML

        def fit(W, Z):
            return IVLIML(y, W, x, Z).fit(cov_type="unadjusted").std_errors
    else:
        from statsmodels.sandbox.regression.gmm import IV2SLS

        def fit(W, Z):
            return IV2SLS(y, np.hstack([W, x]), np.hstack([W, Z])).fit().bse

    ready = columns() if peer.endswith("arrays") else None
    return lambda: fit(*(ready or columns()))


def dense(n, k, task):
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((n, k + 1))
    Z[:, 0], u = 1, rng.standard_normal(n)
    x = Z @ np.full(k + 1, 0.02) + u + rng.standard_normal(n)
    X = np.column_stack([Z[:, 0], x])
    if task == "product":
        return lambda: Z.T @ Z
    if task in ("arrays", "HC1"):
        cov_type = None if task == "arrays" else task
        return lambda: with_errors(miv.LIML(x + u, X, Z).fit(cov_type))
    if task == "ivmodels":
        from ivmodels import KClass

        return lambda: KClass("liml").fit(x[:, None], x + u, Z=Z[:, 1:]).coef_
    if task == "ivmodels, interval":
        # It reports no standard error. Its Wald interval is the shortest way to one.
        from ivmodels.tests import inverse_wald_test

        return lambda: inverse_wald_test(Z[:, 1:], x[:, None], x + u, estimator="liml")
    data = pd.DataFrame(Z, columns=[f"z{j}" for j in range(k + 1)], copy=False)
    data["x"], data["y"] = x, x + u
    formula = f"y ~ [x ~ {' + '.join(data.columns[1 : k + 1])}]"
    return lambda: miv.liml(formula, data).fit().bse


def bail():
    """JIVE with its summary and its three sets."""
    data = read("stevenson.parquet")
    formula = "guilt ~ [jail3 ~ C(judge_pre)] + black + white + C(bailDate)"

    def fit():
        results = miv.jive(formula, data, groups="bailDate").fit()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", miv.IVWarning)
            sets = [results.conf_set(f"jackknife-{each}") for each in ("score", "ar", "clr")]
        return str(results.summary()), sets

    return fit


def examiners(model=None, **options):
    """UJIVE's fit alone, or a model's fit with its summary."""
    data = read("fhl.parquet")
    if model is None:
        return lambda: miv.ujive(EXAMINERS, data).fit().bse
    return lambda: str(getattr(miv, model)(EXAMINERS, data, **options).fit().summary())


def panel(n, firms, seed=0):
    rng = np.random.default_rng(seed)
    sizes = {"firm": firms, "year": 20, "judge": 201}
    data = pd.DataFrame({name: rng.integers(0, size, n) for name, size in sizes.items()})
    u, data["w"] = rng.standard_normal((2, n))
    data["x"] = np.sin(data.judge) / 5 + np.cos(data.firm) + u + rng.standard_normal(n)
    return data.assign(y=data.x + np.cos(data.firm) + u)


def rows(n):
    data = panel(n, 50)
    return lambda: miv.liml("y ~ [x ~ C(judge)] + w + C(year) + C(firm)", data).fit().bse


def absorbed(numeric, n=2_000_000):
    data, instruments = panel(n, n // 20), "C(judge)"
    if numeric:
        genotypes = np.random.default_rng(1).integers(0, 3, (200, len(data)), np.int8).T
        names = [f"z{j}" for j in range(200)]
        data = pd.concat([data, pd.DataFrame(genotypes, columns=names, copy=False)], axis=1)
        instruments = " + ".join(names)
    formula = f"y ~ [x ~ {instruments}] + w"
    return lambda: with_errors(miv.liml(formula, data, absorb="firm + year").fit())


def movers(peer, firms, moves, n=1_000_000):
    """TSLS on workers, firms and years, clustered by firm. `peer` is None or a pyfixest solver."""
    data = worker_panel(n, firms, moves)
    # pyfixest's LSMR solver fails on a firm of one row.
    while (alone := ~data.firm.duplicated(False) | ~data.worker.duplicated(False)).any():
        data = data[~alone].reset_index(drop=True)
    if peer is None:
        formula, effects = "y ~ [x ~ z1 + z2] + w", "worker + firm + year"
        return lambda: miv.tsls(formula, data, absorb=effects).fit("cluster", {"groups": "firm"})
    import pyfixest

    warnings.simplefilter("ignore")
    formula, demeaner = "y ~ w | worker + firm + year | x ~ z1 + z2", getattr(pyfixest, peer)()
    return lambda: pyfixest.feols(formula, data, vcov={"CRV1": "firm"}, demeaner=demeaner)


def summarized(name):
    """A fit, and then its summary."""
    formula, effect = "guilt ~ [jail3 ~ C(judge_pre)] + black + white", {"absorb": "bailDate"}
    if name.startswith("bail"):
        data, build = read("stevenson.parquet"), getattr(miv, name.split()[1])
        arguments = ("cluster", {"groups": "bailDate"}) if name == "bail tsls" else ()
        fit = lambda: build(formula, data, **effect).fit(*arguments)  # noqa: E731
    else:
        fit = {
            "census": lambda: census(1523),
            "census HC1": lambda: census(180, "HC1"),
            "absorbed": lambda: absorbed(False),
            "absorbed numeric": lambda: absorbed(True),
            "movers": lambda: movers(None, 30_000, "random"),
            "dense": lambda: dense(100_000, 500, "arrays"),
            "dense HC1": lambda: dense(100_000, 100, "HC1"),
            "variants": lambda: variants(1_000_000),
            "variants overdispersed": lambda: variants(200_000, overdispersion=True),
        }[name]()
    fresh = []
    return [lambda: fresh.append(fit()), lambda: str(fresh.pop().summary())]


def variants(count, **options):
    rng = np.random.default_rng(0)
    truth, (sx, sy) = rng.normal(0, 0.01, count), rng.uniform(0.005, 0.02, (2, count))
    inputs = rng.normal(truth, sx), sx, rng.normal(truth / 2, sy * (1 + 0.2 * bool(options))), sy
    return lambda: with_errors(miv.TwoSampleLVR.from_summary(*inputs).fit(**options))


def replications(count):
    return lambda: miv.simulation.Design(100, 30, 30, -0.7).draw(count)


PARTS, PART_ROWS, PART_COLUMNS, WORKER_MEMORY = 200, 50_000, 40, 750_000_000


def parquet(workers):
    """Ten million rows, 3.7 GB in memory, on workers that are stopped at 750 MB each."""
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    folder, names = tempfile.TemporaryDirectory(), [f"z{j}" for j in range(PART_COLUMNS)]
    for part in range(PARTS):
        data = panel(PART_ROWS, 50, part)
        data[names] = np.random.default_rng([part, 1]).standard_normal((PART_ROWS, PART_COLUMNS))
        data.to_parquet(Path(folder.name) / f"{part:03}.parquet", use_dictionary=False)
    formula = f"y ~ [x ~ C(judge) + {' + '.join(names)}] + w + C(year) + C(firm)"
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=WORKER_MEMORY,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )
    client = Client(cluster)

    def fit():
        with folder, cluster, client:
            started = set(client.nthreads())
            res = miv.liml(formula, dd.read_parquet(folder.name)).fit()
            assert res.nobs == PARTS * PART_ROWS and abs(res.params["x"] - 1) < 4 * res.bse["x"]
            assert set(client.nthreads()) == started, "a worker ran out of memory"

    return fit


def robust(task, k=10):
    """100,000 rows in 2,000 clusters, from the frame to the errors or the p-value."""
    rng, n = np.random.default_rng(0), 100_000
    names = [f"z{j}" for j in range(k)]
    data = pd.DataFrame(rng.standard_normal((n, k + 3)), columns=[*names, "w", "v", "u"])
    data["x"] = 0.05 * data[names].sum(axis=1) + data.u + rng.standard_normal(n)
    data["y"], data["g"] = data.x + data.w + data.u * abs(data.z0), rng.integers(0, 2000, n)
    formula, groups = f"y ~ [x ~ {' + '.join(names)}] + w + v", {"groups": "g"}
    if task.startswith("linearmodels"):
        from linearmodels.iv import IVGMM, IVGMMCUE

        peer, controls = IVGMM if task.endswith("gmm") else IVGMMCUE, data[["w", "v"]].assign(one=1)
        return lambda: peer(data.y, controls, data.x, data[names]).fit().std_errors
    if task in ("gmm", "cue"):
        return lambda: getattr(miv, task)(formula, data).fit().bse
    if task.startswith("bootstrap"):
        _, method, flipped = task.split()
        results = miv.liml(formula, data).fit(
            *(["HC1"] if flipped == "rows" else ["cluster", groups])
        )
        return lambda: results.bootstrap_test(1, method).pvalue
    keywords = {"maxlags": 10, "kernel": "quadratic-spectral"} if task == "HAC" else groups
    return lambda: miv.liml(formula, data).fit(task, keywords).bse


def gwas_files(count, task):
    """Two studies in different orders and codings, harmonised or merely merged."""
    exposure, outcome, _ = raw_files(count)
    if task == "merge":
        return lambda: exposure.merge(outcome, left_on="rsid", right_on="MarkerName")
    return lambda: miv.harmonise(exposure, outcome)
