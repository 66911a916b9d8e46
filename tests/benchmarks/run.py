"""Speed and memory against the peers, in one run: python tests/benchmarks/run.py [word ...].

Each case runs in a process of its own, or a close pair in one. Its time is the best of several
calls; its peak memory is that of the whole process, imports and data included.
The words pick targets by name.
"""

import itertools
import json
import os
import platform
import resource
import subprocess
import sys
import timeit
import tracemalloc
from functools import cache
from pathlib import Path

import numpy as np

#: The targets' yardstick is the stricter one: ivmodels is handed its dummies ready-made.
IVMODELS = "census_peer('ivmodels, arrays')"
DENSE, NARROW = "dense(100_000, 500, 'arrays')", "dense(100_000, 100, 'arrays')"
SMALL = "dense(131, 30, 'arrays')"
CLUSTERED = "robust('cluster')"
HARMONISE = "gwas_files(2_000_000, 'harmonise')"
ON_REAL_DATA = ("census", "examiners", "jive", "summary census", "summary bail")
SUMMARIES = ["census", "census HC1", "bail liml", "bail tsls", "bail ujive", "absorbed"]
SUMMARIES += ["absorbed numeric", "movers", "dense", "dense HC1", "variants"]
SUMMARIES += ["variants overdispersed"]
PRODUCT = "dense(100_000, 500, 'product')"


def measure(calls):
    """Runs in the child. Several cases take turns, so that they meet the same noise."""
    sys.path.insert(0, str(Path(__file__).parent))
    import cases

    functions, times = np.ravel([eval(call, vars(cases)) for call in calls]), []
    rounds = 1 if calls[0].startswith("parquet") else 6
    while len(times) < rounds and np.sum(times) < 20:
        times.append([timeit.timeit(function, number=1) for function in functions])
        rounds = 300 if max(times[-1]) < 0.01 else rounds
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
    found = {"seconds": np.min(times, axis=0).tolist(), "peak": peak}
    if calls[0].startswith("movers"):
        results = functions[0]()
        slopes = results.coef() if hasattr(results, "coef") else results.params
        found["slopes"] = slopes[["x", "w"]].tolist()
    if len(calls) == 1 and calls[0].startswith(("rows", "dense", "absorbed(False", "movers(None")):
        tracemalloc.start()
        functions[0]()
        found["allocated"] = tracemalloc.get_traced_memory()[1] / 1e6
    print(json.dumps(found))


@cache
def run(*calls):
    output = subprocess.check_output([sys.executable, __file__, "--child", *calls], text=True)
    found = json.loads(output.splitlines()[-1])
    for call, seconds in zip(itertools.cycle(calls), found["seconds"]):
        peak = f"{found['peak']:8.0f} MB" if len(calls) == 1 else ""
        print(f"    {call:<42}{seconds:10.4f} s{peak}", flush=True)
    return found


def ratio(first, second, quantity="seconds"):
    return lambda: np.divide(run(first)[quantity], run(second)[quantity]).item()


def paired(first, second, factor=1):
    return lambda: factor * np.divide(*run(first, second)["seconds"])


def beside_pyfixest(firms, moves):
    """Its MAP solver is the faster with few firms. With many it takes minutes on a chain."""
    ours = f"movers(None, {firms}, {moves!r})"
    solvers = ["LsmrDemeaner"] + ["MapDemeaner"] * (firms == 50 or moves == "random")
    peers = [f"movers({solver!r}, {firms}, {moves!r})" for solver in solvers]
    name = f"movers {firms} {moves}"
    return [
        (f"{name}: times faster", lambda: min(ratio(peer, ours)() for peer in peers), ">=", 3),
        (f"{name}: peak MB", figure(ours, "peak"), "<=", 1500),
        (
            f"{name}: slopes' difference",
            lambda: np.abs(np.subtract(run(ours)["slopes"], run(peers[0])["slopes"])).max(),
            "<=",
            1e-6,
        ),
    ]


def summary_cost(name):
    """A summary may take twice its fit, or a tenth of a second."""

    def cost():
        fit, summary = run(f"summarized({name!r})")["seconds"]
        return summary / max(fit, 0.05)

    return (f"summary {name}: over fit or 0.05 s", cost, "<=", 2)


def figure(call, quantity):
    return lambda: run(call)[quantity]


#: A name, its figure, and its target as "at least" or "at most" a bound.
TARGETS = [
    ("census 180: times faster than ivmodels", ratio(IVMODELS, "census(180)"), ">=", 150),
    *[
        (
            f"census 180: than {peer}, from the frame",
            ratio(f"census_peer({peer!r})", "census(180)"),
            "",
            0,
        )
        for peer in ("ivmodels", "linearmodels", "statsmodels")
    ],
    ("census 1523: over ivmodels at 180", ratio("census(1523)", IVMODELS), "<=", 1 / 12),
    ("census 1523: peak MB", figure("census(1523)", "peak"), "<=", 500),
    *[
        target
        for firms in (50, 10_000, 30_000)
        for moves in ("local", "random")
        for target in beside_pyfixest(firms, moves)
    ],
    *[
        (
            f"movers {moves} times ten: {quantity}",
            ratio(
                f"movers(None, 30000, {moves!r})",
                f"movers(None, 3000, {moves!r}, 100_000)",
                quantity,
            ),
            "<=",
            most,
        )
        for moves in ("local", "random")
        for quantity, most in [("seconds", 15), ("allocated", 12)]
    ],
    *map(summary_cost, SUMMARIES),
    ("dense formula: over Z.T @ Z", paired("dense(100_000, 500, 'formula')", PRODUCT), "<=", 1.3),
    ("dense arrays: over Z.T @ Z", paired(DENSE, PRODUCT), "<=", 1.3),
    (
        "dense formula: MB allocated, of Z's 400",
        figure("dense(100_000, 500, 'formula')", "allocated"),
        "<=",
        100,
    ),
    (
        "small: over ivmodels' Wald interval",
        paired(SMALL, "dense(131, 30, 'ivmodels, interval')"),
        "<=",
        1,
    ),
    ("small: over ivmodels' bare estimate", paired(SMALL, "dense(131, 30, 'ivmodels')"), "<=", 1),
    ("examiners: over ivmodels at 180", ratio("examiners()", IVMODELS), "<=", 0.3),
    ("examiners: peak MB", figure("examiners()", "peak"), "<=", 1500),
    *[
        target
        for name, call, most in [
            ("UJIVE", "examiners('ujive')", 0.5),
            ("JIVE", "examiners('jive')", 1),
            ("JIVE by cell", "examiners('jive', groups='ind_year')", 1),
        ]
        for target in (
            (f"examiners {name}, summary: over ivmodels", ratio(call, IVMODELS), "<=", most),
            (f"examiners {name}, summary: peak MB", figure(call, "peak"), "<=", 2000),
        )
    ],
    ("jive bail: over UJIVE on the examiners", ratio("bail()", "examiners()"), "", 0),
    ("jive bail: peak MB", figure("bail()", "peak"), "<=", 2000),
    *[
        (f"robust {task}: clustered fits", paired(f"robust({task!r})", CLUSTERED), "<=", most)
        for task, most in [("cluster-crv3", 30), ("HAC", 30)]
        + [
            (f"bootstrap {m} {flipped}", 50)
            for flipped in ("clusters", "rows")
            for m in ("ar", "t")
        ]
    ],
    *[
        (
            f"robust {name}: times faster than linearmodels",
            ratio(f"robust('linearmodels {name}', 50)", f"robust({name!r}, 50)"),
            ">=",
            10,
        )
        for name in ("gmm", "cue")
    ],
    *[
        (f"{kind} rows times ten: {quantity}", ratio(large, small, quantity), "<=", 12)
        for kind, large, small in [
            ("categorical", "rows(3_000_000)", "rows(300_000)"),
            ("dense", "dense(1_000_000, 100, 'arrays')", NARROW),
            ("absorbed", "absorbed(False)", "absorbed(False, 200_000)"),
        ]
        for quantity in ("seconds", "allocated")
    ],
    ("dense instruments times five: seconds", paired(DENSE, NARROW), "", 0),
    ("absorbed, categorical instruments: peak MB", figure("absorbed(False)", "peak"), "<=", 2000),
    ("absorbed, numeric instruments: peak MB", figure("absorbed(True)", "peak"), "<=", 2000),
    ("variants times ten: seconds", paired("variants(1_000_000)", "variants(100_000)"), "<=", 12),
    ("harmonise: over a merge", paired(HARMONISE, "gwas_files(2_000_000, 'merge')"), "<=", 5),
    ("harmonise times ten: seconds", paired(HARMONISE, "gwas_files(200_000, 'harmonise')"), "", 0),
    (
        "harmonise times ten: the merge's seconds",
        paired("gwas_files(2_000_000, 'merge')", "gwas_files(200_000, 'merge')"),
        "",
        0,
    ),
    (
        "replication: over one ivmodels fit",
        lambda: ratio("replications(20_000)", "dense(131, 30, 'ivmodels')")() / 20_000,
        "<=",
        0.01,
    ),
    ("parquet: one worker over two", ratio("parquet(1)", "parquet(2)"), "", 0),
]


def main(words):
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name, compute, sense, bound in TARGETS:
        if words and not any(word in name for word in words):
            continue
        if "MANYIV_DATA" not in os.environ and name.startswith(ON_REAL_DATA):
            print(f"{name:<46}skipped: MANYIV_DATA is not set")
            continue
        value = compute()
        met = value >= bound if sense == ">=" else value <= bound
        verdict = f"  target {sense} {bound:.3g}: {'met' if met else 'MISSED'}" if sense else ""
        print(f"{name:<46}{value:10.4g}{verdict}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        measure(sys.argv[2:])
    else:
        main(sys.argv[1:])
