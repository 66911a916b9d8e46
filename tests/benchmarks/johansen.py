"""Write manyiv_sm/multivariate/johansen_points.py: python tests/benchmarks/johansen.py.

It takes about five minutes.
"""

import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT / "tests"))

from johansen_limits import CASES, points  # noqa: E402

TAILS = (0.99, 0.9, 0.7, 0.5, 0.25, 0.1, 0.05, 0.01, 0.001)
MOST, REPS, STEPS = 12, 400_000, 800
HEAD = f'''"""Points of the limits of Johansen's rank statistics.

tests/benchmarks/johansen.py writes them, from {REPS:,} seeded random walks of {STEPS} steps.
"""

#: The probability beyond each point of a row.
TAILS = {TAILS}

#: For each deterministic case and statistic, a row for each number of common trends from one up.
POINTS = {{
'''

if __name__ == "__main__":
    text = HEAD
    for case, both in zip(CASES, points(TAILS, MOST, REPS, STEPS), strict=True):
        for name, table in zip(("trace", "max_eigen"), both, strict=True):
            rows = (", ".join(repr(float(f"{value:.4g}")) for value in row) for row in table)
            body = "".join(f"        ({row}),\n" for row in rows)
            text += f'    ("{case}", "{name}"): (\n{body}    ),\n'
    (ROOT / "manyiv_sm" / "multivariate" / "johansen_points.py").write_text(text + "}\n")
