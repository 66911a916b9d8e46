"""What a test and a confidence set return."""

from __future__ import annotations

import html
import math
from dataclasses import dataclass

from scipy import special


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    statistic, pvalue : float
    df : int, pair or None
        The degrees of freedom of the reference distribution.
    name : str
        The test, and which version of it was used.
    null : str
        The hypothesis.
    distribution : str
        The reference distribution.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
    >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
    >>> test = results.ar_test(1)
    >>> print(f"{test.statistic:.2f} {test.pvalue:.2f}")
    0.26 0.85
    """

    statistic: float
    pvalue: float
    df: int | tuple[int, float] | None
    name: str
    null: str
    distribution: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "statistic", float(self.statistic))
        object.__setattr__(self, "pvalue", float(self.pvalue))

    def __repr__(self) -> str:
        return (
            f"{self.name}\n  H0: {self.null}\n  statistic = {self.statistic:.6g}, "
            f"p-value = {self.pvalue:.4g}, against {self.distribution}"
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def chi2_test(statistic: float, df: int, name: str, null: str) -> HypothesisTest:
    """A test against the upper tail of χ²."""
    pvalue = special.chdtrc(df, max(statistic, 0))
    return HypothesisTest(statistic, pvalue, int(df), name, null, f"chi2({df})")


def f_test(statistic: float, df: int, df_denom: float, name: str, null: str) -> HypothesisTest:
    """A test against the upper tail of F."""
    pvalue = special.fdtrc(df, df_denom, max(statistic, 0))
    return HypothesisTest(statistic, pvalue, (df, df_denom), name, null, f"F({df}, {df_denom:.0f})")


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """The values of one coefficient that a test accepts. ``x in s`` asks about one value.

    Attributes
    ----------
    intervals : list of pairs
        Its closed pieces, in order. There may be none, and an end may be infinite.
    param : str
        The coefficient.
    alpha : float
        The level of the test.
    name : str
        The test.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
    >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
    >>> region = results.conf_set("ar")
    >>> region.is_bounded, 1 in region, 0 in region
    (True, True, False)
    """

    intervals: list[tuple[float, float]]
    param: str
    alpha: float
    name: str

    @property
    def is_empty(self) -> bool:
        """Whether every value is rejected, which speaks against the model itself."""
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        """Whether it has finite ends. If not, the instruments may be irrelevant."""
        return all(math.isfinite(end) for interval in self.intervals for end in interval)

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __repr__(self) -> str:
        level = f"{100 * (1 - self.alpha):g}%"
        text = pieces(self.intervals)
        return f"{level} confidence set for {self.param}: {text}\n  from the {self.name}"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def pieces(intervals: list[tuple[float, float]]) -> str:
    """The intervals of a set, as text."""
    text = " U ".join(f"[{low:.4g}, {high:.4g}]" for low, high in intervals)
    return text.replace("[-inf", "(-inf").replace("inf]", "inf)") or "empty"
