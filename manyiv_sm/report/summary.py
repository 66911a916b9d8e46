"""A one-screen summary, in statsmodels' look."""

from __future__ import annotations

import re
import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from statsmodels.iolib import summary as sm_summary
from statsmodels.iolib import summary2 as sm_summary2

from manyiv_sm._typing import Array
from manyiv_sm.report.tables import Table, csv_text, html_text, latex_text, number

_WIDTH = 78
_MOST_IN_TERM = 5
_MOST_CONTROLS = 16
_MOST_FOLDED = 4


@dataclass
class Report:
    """The content of a summary.

    `lines` are the diagnostics and `hidden` the coefficients left out, as pairs of text.
    """

    title: str
    facts: dict[str, str]
    table: pd.DataFrame
    lines: Sequence[tuple[str, str]]
    notes: Sequence[str]
    hidden: Sequence[tuple[str, str]] = ()
    more_tables: list[pd.DataFrame] = field(default_factory=list)

    def rename(self, names: Mapping[str, str]) -> None:
        """Replace the name that ends a line's label, and each that a note quotes.

        An argument in a call that a note suggests keeps the name that the model knows.
        """
        if not names:
            return
        olds = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))

        def replaced(pattern: str, text: str) -> str:
            return re.sub(pattern, lambda found: names[found[0]], text)

        self.lines = [(replaced(f"(?<=, )(?:{olds})$", label), text) for label, text in self.lines]
        self.notes = [replaced(f"(?<=')(?<![(=]')(?:{olds})(?=')", note) for note in self.notes]


def folded(
    table: pd.DataFrame, terms: Sequence[str], first: Array, full: bool
) -> tuple[pd.DataFrame, list[tuple[str, str]]]:
    """The rows marked `first`, then the others, less large terms, which get a line each."""
    others = np.flatnonzero(~first).tolist()
    hidden: list[tuple[str, str]] = []
    if not full:
        sizes = Counter(terms[j] for j in others)
        large = [term for term, size in sizes.items() if size > _MOST_IN_TERM][:_MOST_FOLDED]
        hidden = [(term, f"{sizes[term]:,} coefficients") for term in large]
        others = [j for j in others if terms[j] not in large]
        if len(others) > _MOST_CONTROLS:
            hidden.append(("other controls", f"{len(others) - _MOST_CONTROLS + 6:,} coefficients"))
            others = others[: _MOST_CONTROLS - 6]
    hidden = [(name, f"{count}, shown by summary(full=True)") for name, count in hidden]
    return table.iloc[[*np.flatnonzero(first), *others]], hidden


def _numbers(frame: pd.DataFrame) -> Table:
    def cell(column: str, value: float) -> str:
        return f"{value:.3f}" if column in ("t", "z") or column.startswith("P>") else number(value)

    columns = [str(column) for column in frame.columns]
    rows = [
        [str(name), *map(cell, columns, values)]
        for name, values in zip(frame.index, frame.to_numpy(float), strict=True)
    ]
    return Table(
        [[frame.index.name or "", *columns], *rows], "l" + "r" * len(columns), heading=True
    )


def _facts(facts: dict[str, str]) -> Table:
    cells = [text for name, value in facts.items() for text in (f"{name}:", value)]
    cells += [""] * (-len(cells) % 4)
    return Table([cells[start : start + 4] for start in range(0, len(cells), 4)], "lrlr")


class _Exports:
    """The four forms of a report."""

    def _set(self, report: Report) -> None:
        self.report = report
        self._tables = [_facts(report.facts), _numbers(report.table)]
        self._tables += [Table(report.hidden, "ll")] if report.hidden else []
        self._tables += [_numbers(frame) for frame in report.more_tables]
        self._tables += [Table(report.lines, "ll")] if report.lines else []
        self._notes = [f"[{j}] {note}" for j, note in enumerate(report.notes, start=1)]

    def as_text(self) -> str:
        """The summary as plain text."""
        spans = [sum(t.natural_widths) + 2 * len(t.align) - 2 for t in self._tables]
        width = max(_WIDTH, *spans)
        lines = [self.report.title.center(width).rstrip()]
        for table, span in zip(self._tables, spans, strict=True):
            widths = table.natural_widths
            stretched = [j for j, side in enumerate(table.align) if side == "r"] or [
                len(widths) - 1
            ]
            for step in range(width - span):
                widths[min(stretched, key=lambda j: (widths[j], (j + step) % 2))] += 1
            lines += ["-" * width if table.grid is self.report.hidden else "=" * width]
            lines += table.lines(widths)
        lines.append("=" * width)
        for note in self._notes:
            lines += textwrap.wrap(note, width, subsequent_indent="    ", break_on_hyphens=False)
        return "\n".join(lines)

    def as_html(self) -> str:
        """The summary as HTML."""
        title = f"<p><strong>{html_text(self.report.title)}</strong></p>"
        notes = "<br>\n".join(map(html_text, self._notes))
        return "\n".join([title, *(table.as_html() for table in self._tables), f"<p>{notes}</p>"])

    def as_latex(self, label: str = "") -> str:
        """The summary as LaTeX that needs no package, with a `label` to refer to if given."""
        title = rf"\textbf{{{latex_text(self.report.title)}}}" + rf"\label{{{label}}}" * bool(label)
        tables = [table.as_latex_tabular(center=False) for table in self._tables]
        body = "\n\n\\medskip\n".join([title, *tables])
        return "\n\n".join(
            [f"\\begin{{center}}\n{body}\n\\end{{center}}", *map(latex_text, self._notes)]
        )

    def as_csv(self) -> str:
        """The summary as CSV. A name that a spreadsheet would run gets a leading apostrophe."""
        rows = [row for table in self._tables for row in table.grid]
        return csv_text([[self.report.title], *rows, *([note] for note in self._notes)])

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


class Summary(_Exports, sm_summary.Summary):
    """A summary whose `tables` are statsmodels tables: the facts, the coefficients, the rest."""

    def __init__(self, report: Report) -> None:
        self._set(report)
        self.tables, self.extra_txt = self._tables, "\n".join(self._notes)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines of text below the notes."""
        self._notes += etext
        self.extra_txt = "\n".join(self._notes)


class Summary2(_Exports, sm_summary2.Summary):
    """A summary whose `tables` are data frames, the coefficients at full precision."""

    def __init__(self, report: Report) -> None:
        sm_summary2.Summary.__init__(self)
        self._set(report)
        names = {"coef": "Coef.", "std err": "Std.Err."}
        self.tables = [pd.DataFrame(self._tables[0].grid), report.table.rename(columns=names)]
        self.tables += [*report.more_tables, pd.DataFrame(report.lines)]
        self.title, self.extra_txt = report.title, self._notes


class Printed:
    """Shows its summary when printed, in a terminal and in Jupyter."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
