"""Speed and memory against the peers, in one run: python tests/benchmarks/run.py [word ...].

Each case runs in a process of its own. Its time is the best of several calls; its peak memory
is that of the whole process, imports and data included. The words pick targets by name.
"""

import json
import os
import platform
import resource
import subprocess
import sys
import time
import tracemalloc
from functools import cache
from pathlib import Path

IVMODELS = "census_peer('ivmodels')"
PRODUCT = "dense(100_000, 500, 'product')"


def measure(call):
    """Runs in the child."""
    sys.path.insert(0, str(Path(__file__).parent))
    import cases

    function, times = eval(call, vars(cases)), []
    while len(times) < (5 if min(times, default=1) > 0.01 else 300) and sum(times) < 12:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
        if call.startswith("parquet"):
            break
    unit = 1 if sys.platform == "darwin" else 1024
    found = {
        "seconds": min(times),
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6,
    }
    if call.startswith(("rows", "dense")):
        tracemalloc.start()
        function()
        found["allocated"] = tracemalloc.get_traced_memory()[1] / 1e6
    print(json.dumps(found))


@cache
def run(call):
    output = subprocess.check_output([sys.executable, __file__, "--child", call], text=True)
    found = json.loads(output.splitlines()[-1])
    print(f"    {call:<42}{found['seconds']:10.4f} s{found['peak']:8.0f} MB", flush=True)
    return found


def ratio(first, second, quantity="seconds", factor=1):
    return lambda: factor * run(first)[quantity] / run(second)[quantity]


def figure(call, quantity):
    return lambda: run(call)[quantity]


#: A name, its figure, and its target as "at least" or "at most" a bound.
TARGETS = [
    ("census 180: times faster than ivmodels", ratio(IVMODELS, "census(180)"), ">=", 100),
    (
        "census 180: than ivmodels given its arrays",
        ratio("census_peer('ivmodels, arrays')", "census(180)"),
        "",
        0,
    ),
    ("census 180: than linearmodels", ratio("census_peer('linearmodels')", "census(180)"), "", 0),
    (
        "census 180: than statsmodels' TSLS",
        ratio("census_peer('statsmodels')", "census(180)"),
        "",
        0,
    ),
    ("census 1523: over ivmodels at 180", ratio("census(1523)", IVMODELS), "<=", 1 / 12),
    ("census 1523: peak MB", figure("census(1523)", "peak"), "<=", 500),
    ("census 1523: summary over fit", ratio("census(1523, True)", "census(1523)"), "<=", 2),
    ("dense formula: over Z.T @ Z", ratio("dense(100_000, 500, 'formula')", PRODUCT), "<=", 1.4),
    ("dense arrays: over Z.T @ Z", ratio("dense(100_000, 500, 'arrays')", PRODUCT), "<=", 1.4),
    (
        "dense formula: MB allocated, of Z's 400",
        figure("dense(100_000, 500, 'formula')", "allocated"),
        "<=",
        100,
    ),
    (
        "small: over ivmodels",
        ratio("dense(131, 30, 'arrays')", "dense(131, 30, 'ivmodels')"),
        "<=",
        1,
    ),
    ("examiners: over ivmodels at 180", ratio("examiners()", IVMODELS), "<=", 0.4),
    ("examiners: peak MB", figure("examiners()", "peak"), "<=", 1500),
    ("rows times ten: time", ratio("rows(3_000_000)", "rows(300_000)"), "<=", 12),
    ("rows times ten: memory", ratio("rows(3_000_000)", "rows(300_000)", "allocated"), "<=", 12),
    (
        "dense rows times ten: time",
        ratio("dense(1_000_000, 100, 'arrays')", "dense(100_000, 100, 'arrays')"),
        "<=",
        12,
    ),
    (
        "dense instruments times five: time",
        ratio("dense(100_000, 500, 'arrays')", "dense(100_000, 100, 'arrays')"),
        "",
        0,
    ),
    ("absorbed, categorical instruments: peak MB", figure("absorbed(False)", "peak"), "<=", 2000),
    ("absorbed, numeric instruments: peak MB", figure("absorbed(True)", "peak"), "<=", 2000),
    ("variants times ten: time", ratio("variants(1_000_000)", "variants(100_000)"), "<=", 12),
    (
        "replication: over one ivmodels fit",
        ratio("replications(20_000)", "dense(131, 30, 'ivmodels')", factor=1 / 20_000),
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
        if "MANYIV_DATA" not in os.environ and name.startswith(("census", "examiners")):
            print(f"{name:<46}skipped: MANYIV_DATA is not set")
            continue
        value = compute()
        met = value >= bound if sense == ">=" else value <= bound
        verdict = f"  target {sense} {bound:.3g}: {'met' if met else 'MISSED'}" if sense else ""
        print(f"{name:<46}{value:10.4g}{verdict}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        measure(sys.argv[2])
    else:
        main(sys.argv[1:])
