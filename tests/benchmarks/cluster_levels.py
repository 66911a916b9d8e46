"""The cluster jackknife's levels and power, in per cent: python tests/benchmarks/cluster_levels.py.

It takes about a quarter of an hour. A number after the command replaces the 1,000 draws.
"""

import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1]))

import pandas as pd

import manyiv_sm as miv

import cluster_designs as designs


def rivals(design, reps):
    """The t-tests of clustered TSLS and LIML, and of UJIVE."""
    found = []
    for seed in range(reps):
        arrays, clustered = design.arrays(seed), ("cluster", {"groups": design.groups})
        fits = miv.TSLS(*arrays).fit(*clustered), miv.LIML(*arrays).fit(*clustered)
        found.append([each.pvalues[-1] < 0.05 for each in (*fits, miv.UJIVE(*arrays).fit())])
    return pd.DataFrame(found, columns=["tsls", "liml", "ujive"]).mean()


def main(reps=1000):
    table = {
        make.__name__: pd.concat([rivals(make(), reps), designs.rejections(make(), reps)])
        for make in (*designs.ALL, designs.skewed)
    }
    table["judges, testing -0.5"] = designs.rejections(designs.judges(), reps, value=-0.5)
    table["judges, invalid"] = designs.rejections(designs.judges(), reps, invalid=0.5)
    print((100 * pd.concat(table, axis=1).T).round(1).to_string())
    print((100 * designs.judge_tool_levels(reps)).round(1).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
