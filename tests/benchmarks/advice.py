"""How often the notes warn, and fail to: python tests/benchmarks/advice.py [reps] [word ...].

It prints the table of docs/notes.md, in percent. The words pick designs by name.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from advice_designs import SCENARIOS, UNSEEN


def main(reps=1000, *words):
    print("| Design | Rejects | Silently wrong | Any note | Its key |\n|---|---|---|---|---|")
    for name, design in (SCENARIOS | UNSEEN).items():
        if words and not any(word in name for word in words):
            continue
        rates = design.rates(int(reps))
        met = rates["silent"] <= 7.5 and not (design.clean and rates["noted"] > 10)
        met = met and not (design.key and rates[design.key] < 70)
        cells = [f"{rates[each]:.1f}" for each in ("rejects", "silent", "noted")]
        key = f"`{design.key}` {rates[design.key]:.0f}" if design.key else ""
        row = " | ".join([name + " ✓" * design.clean, *cells, key])
        print(
            f"| {row} |" + f" MISSED: {dict(rates)}" * (not met and name not in UNSEEN), flush=True
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
