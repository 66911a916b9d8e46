"""A progress bar that shows itself only when a run turns out to be long."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")

#: Seconds before the bar appears.
PATIENCE = 2.0
_LENGTH = 30


def progress(items: Sequence[T], label: str, show: bool | None = None) -> Iterator[T]:
    """Yield the items, with a bar on stderr: always, never, or by default on a long run."""
    start, drawn = time.monotonic(), -1
    for done, item in enumerate(items, start=1):
        yield item
        percent = 100 * done // len(items)
        is_long = time.monotonic() - start > PATIENCE and (drawn >= 0 or done < len(items))
        if (is_long if show is None else show) and percent > drawn:
            bar = "#" * (_LENGTH * percent // 100)
            end = "\n" * (done == len(items))
            print(
                f"\r{label} [{bar:<{_LENGTH}}] {percent:3d}%", end=end, file=sys.stderr, flush=True
            )
            drawn = percent
