"""The plots of a Mendelian randomization study. Each returns its axes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._typing import Array
from manyiv_sm.report.plots import axes, legend_above, plain_text

#: Each estimator's intercept and slope, the fit's first.
Lines = Mapping[str, tuple[float, float]]

_MANY_POINTS = 2_000
_MOST_ROWS = 30


def _points(ax: Any, x: Array, y: Array, outliers: Mapping[int, str]) -> None:
    ax.plot(x, y, ".", color="0.25", markersize=4, zorder=2, rasterized=len(x) > _MANY_POINTS)
    for rank, (j, name) in enumerate(outliers.items()):
        options = {"textcoords": "offset points", "fontsize": "x-small", "color": "0.25"}
        ax.annotate(plain_text(name), (x[j], y[j]), (3, -8 if rank % 2 else 3), **options)


def _style(j: int, label: str, slope: float) -> dict[str, str]:
    return {"linestyle": "--" if j else "-", "color": f"C{j}", "label": f"{label}: {slope:.3g}"}


def scatter(
    effects: Array,
    errors: Array,
    lines: Lines,
    outliers: Mapping[int, str],
    names: tuple[str, str],
    ax: Any,
) -> Any:
    """`effects` and `errors` have a row for the exposure and one for the outcome."""
    ax = axes(ax)
    # The sign of an instrument is arbitrary, so each is turned to raise the exposure.
    x, y = effects * np.where(effects[0] < 0, -1, 1)
    if len(x) <= _MANY_POINTS:
        ax.errorbar(x, y, errors[1], errors[0], "none", ecolor="0.85", elinewidth=0.8, zorder=1)
    _points(ax, x, y, outliers)
    reach = np.array([0, x.max()])
    for j, (label, (intercept, slope)) in enumerate(lines.items()):
        ax.plot(reach, intercept + slope * reach, **_style(j, label, slope))
    ax.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    ax.set(xlabel=f"Effect on {plain_text(names[0])}", ylabel=f"Effect on {plain_text(names[1])}")
    legend_above(ax, 2)
    return ax


def funnel(points: Array, lines: Lines, outliers: Mapping[int, str], name: str, ax: Any) -> Any:
    """`points` has the ratios and their precisions. Without directional pleiotropy it is even."""
    ax = axes(ax)
    _points(ax, points[0], points[1], outliers)
    for j, (label, (_, slope)) in enumerate(lines.items()):
        ax.axvline(slope, **_style(j, label, slope))
    ax.set(xlabel=f"Each variant's estimate for {plain_text(name)}", ylabel="1 / standard error")
    ax.set_ylim(bottom=0)
    legend_above(ax, 2)
    return ax


def leave_one_out(estimates: pd.Series, whole: float, radius: float, name: str, ax: Any) -> Any:
    """The estimates that lie farthest from the `whole`, whose interval is the band."""
    ax, order = axes(ax), np.argsort(-np.abs(estimates.to_numpy() - whole))
    shown = estimates.iloc[order[:_MOST_ROWS]].sort_values()
    ax.axvspan(whole - radius, whole + radius, color="C0", alpha=0.12, linewidth=0)
    ax.axvline(whole, color="C0", label=f"All variants: {whole:.3g}, with its 95% interval")
    ax.plot(shown.to_numpy(), np.arange(len(shown)), "o", color="0.25", markersize=4)
    ax.set_yticks(
        np.arange(len(shown)), [plain_text(str(v)) for v in shown.index], fontsize="x-small"
    )
    which = "Variant left out" + f" (the {len(shown)} of most influence)" * (
        len(shown) < len(order)
    )
    ax.set(xlabel=f"Coefficient of {plain_text(name)}", ylabel=which)
    legend_above(ax, 1)
    return ax
