"""Coverage of 95% intervals, in per cent: python tests/benchmarks/two_sample_coverage.py.

It takes about five minutes. A number after the command replaces the 1,000 draws.
"""

import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1]))

from mr_designs import DESIGNS, coverage


def main(reps=1000):
    print(f"{'':<22}uncorrected   t    AR     K   CLR")
    for name in DESIGNS:
        tests = ["t"] if name.startswith("curse") else ["t", "ar", "k", "clr"]
        shares = [*coverage(name, reps, corrected=False), *coverage(name, reps, tests)]
        print(f"{name:<26}" + "".join(f"{100 * share:6.1f}" for share in shares), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
