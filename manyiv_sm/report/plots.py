"""Plots. Each draws on the given axes, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._typing import Array

_TESTS = {
    "wald": "Wald",
    "adjusted-t": "adjusted t",
    "jackknife-ar": "jackknife AR",
    "jackknife-score": "jackknife score",
    "jackknife-clr": "jackknife CLR",
    "bootstrap-ar": "bootstrap AR",
    "bootstrap-t": "bootstrap t",
}


def axes(ax: Any) -> Any:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: install manyiv-sm with its 'plot' extra."
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def legend_above(ax: Any, columns: int) -> None:
    """A legend where it can hide no curve or point."""
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns)


def plain_text(name: str) -> str:
    """A user's name, which matplotlib must not read as mathematics."""
    return name.replace("$", r"\$")


def _with_margin(points: Array, share: float) -> tuple[float, float]:
    finite = points[np.isfinite(points)]
    margin = share * np.ptp(finite) or max(abs(finite[0]), 1)
    return finite.min() - margin, finite.max() + margin


def span(ends: Array, wald: Sequence[float]) -> Array:
    """Values that span the finite ends of a set, and a Wald interval unless that would dwarf it."""
    points = ends[np.isfinite(ends)]
    if len(points) < 2 or not wald[1] - wald[0] > 5 * np.ptp(points):
        points = np.append(points, wald)
    # With no end in sight, the tails are what there is to see.
    low, high = _with_margin(points, 0.25 if np.isfinite(ends).any() else 1)
    # A Wald interval that is narrow beside the set gets points of its own, for the peaks are there.
    near = np.linspace(wald[0], wald[1], 41 if wald[1] - wald[0] < (high - low) / 6 else 0)
    return np.union1d(np.linspace(low, high, 241), near)


def pvalues(values: Array, curves: Mapping[str, Any], name: str, alpha: float, ax: Any) -> Any:
    """The p-value of each test against the value under the null."""
    ax = axes(ax)
    # Tests often coincide, so each is drawn thinner than the one below it.
    widths = np.linspace(1.2 + 0.7 * (len(curves) - 1), 1.2, len(curves))
    for (method, curve), width in zip(curves.items(), widths, strict=True):
        style = {"linestyle": "--", "linewidth": 1.2} if method == "wald" else {"linewidth": width}
        ax.plot(values, curve, label=_TESTS.get(method, method.upper()), **style)
    ax.axhline(alpha, color="0.4", linewidth=0.8, linestyle=":", label=f"{100 * alpha:g}% level")
    ax.set(
        xlabel=f"Coefficient of {plain_text(name)} under the null", ylabel="p-value", ylim=(0, 1.02)
    )
    legend_above(ax, 3)
    return ax


def estimates(table: pd.DataFrame, name: str, alpha: float, ax: Any) -> Any:
    """Each estimator's estimate and interval, the first on top."""
    ax, table = axes(ax), table[table["param"] == name]
    points, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
    heights, widths = -np.arange(len(table)), upper - lower
    tame = ~(widths > 10 * np.nanmedian(widths))
    left, right = _with_margin(np.concatenate([lower[tame], upper[tame], points[tame], [0]]), 0.06)
    ax.hlines(heights, lower.clip(left, right), upper.clip(left, right), color="C0")
    ax.plot(points, heights, "o", color="C0")
    for edge, beyond, arrow in ((left, lower < left, "<"), (right, upper > right, ">")):
        if beyond.any():
            ax.plot(np.full(beyond.sum(), edge), heights[beyond], arrow, color="C0", clip_on=False)
    ax.axvline(0, color="0.4", linewidth=0.8, linestyle=":")
    ax.set_xlim(left, right)
    ax.set_yticks(heights, list(table.index))
    ax.set_ylim(0.5 - len(table), 0.5)
    ax.set_xlabel(f"Coefficient of {plain_text(name)}, with its {100 * (1 - alpha):g}% interval")
    return ax


def distributions(
    draws: Mapping[str, Any], curves: Mapping[str, Callable[[Array], Array]], label: str, ax: Any
) -> Any:
    """Empirical distribution functions as solid lines, and approximations as broken ones."""
    ax = axes(ax)
    reach = max(4.0, *(abs(np.nanmedian(values)) + 2 for values in draws.values()))
    x = np.linspace(-reach, reach, 321)
    for name, values in draws.items():
        ax.plot(x, np.searchsorted(np.sort(values), x) / len(values), label=name)
    for (name, curve), style in zip(curves.items(), (":", "--", "-."), strict=False):
        ax.plot(x, curve(x), style, color="0.25", linewidth=1, label=name)
    ax.set(xlabel=label, ylabel="distribution function", ylim=(0, 1))
    ax.legend(frameon=False, fontsize="small")
    return ax


def power(table: pd.DataFrame, alpha: float, label: str, ax: Any) -> Any:
    """Each test's rejection rate against the true coefficient."""
    ax = axes(ax)
    for name, rates in table.items():
        ax.plot(table.index.to_numpy(), rates.to_numpy(), label=name)
    ax.axhline(alpha, color="0.4", linewidth=0.8, linestyle=":")
    ax.set(xlabel="true coefficient", ylabel=label, ylim=(0, 1.02))
    ax.legend(frameon=False, fontsize="small")
    return ax
