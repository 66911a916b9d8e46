"""Levels and power with few instruments, in per cent: python tests/benchmarks/robust_levels.py.

It takes about five minutes. A number after the command replaces the 1,000 draws.
"""

import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1]))

from robust_designs import DESIGNS, ROWS, rejections


def main(reps=1000):
    print(f"{'':<24}" + "".join(f"{name:>12}" for name in DESIGNS))
    for row in ROWS:
        rates = (100 * rejections(design, row, reps) for design in DESIGNS)
        print(f"{row:<24}" + "".join(f"{rate:12.1f}" for rate in rates), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
