"""The table of docs/other-models.md: python tests/benchmarks/rank_levels.py."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from rank_designs import SHAPES, rates

if __name__ == "__main__":
    for strength in (1, 0.25):
        for shape in SHAPES:
            found = rates(*shape, reps=4000, strength=strength)
            cells = [
                ", ".join(map(str, shape)),
                str(strength),
                *(f"{v:.1f}" for v in found.values()),
            ]
            print(f"| {' | '.join(cells)} |", flush=True)
    print(list(found))
