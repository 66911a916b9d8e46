"""Plots. Each draws on the given axes, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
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


def plain_text(name: str) -> str:
    """A user's name, which matplotlib must not read as mathematics."""
    return name.replace("$", r"\$")


def pvalues(values: Array, curves: Mapping[str, Any], name: str, alpha: float, ax: Any) -> Any:
    """The p-value of each test against the value under the null."""
    ax = axes(ax)
    for method, curve in curves.items():
        style = "--" if method == "wald" else "-"
        ax.plot(values, curve, style, label=_TESTS.get(method, method.upper()))
    ax.axhline(alpha, color="0.4", linewidth=0.8, linestyle=":", label=f"{100 * alpha:g}% level")
    ax.set(
        xlabel=f"Coefficient of {plain_text(name)} under the null", ylabel="p-value", ylim=(0, 1.02)
    )
    ax.legend(frameon=False)
    return ax


def estimates(table: pd.DataFrame, name: str, alpha: float, ax: Any) -> Any:
    """Each estimator's estimate and interval, the first on top."""
    ax, table = axes(ax), table[table["param"] == name]
    heights = -np.arange(len(table))
    ax.hlines(heights, table["lower"], table["upper"], color="C0")
    ax.plot(table["estimate"].to_numpy(), heights, "o", color="C0")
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
