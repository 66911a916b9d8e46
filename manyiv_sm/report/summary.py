"""A one-screen summary, in statsmodels' look."""

from __future__ import annotations

import math
import re
import textwrap
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from statsmodels.iolib import summary as sm_summary
from statsmodels.iolib import summary2 as sm_summary2

from manyiv_sm._typing import Array
from manyiv_sm.report.tables import Table, csv_text, decimals_for, html_text, latex_text, number

_WIDTH, _MOST_STRETCH = 78, 7
_MOST_IN_TERM = 5
_MOST_CONTROLS = 16
_MOST_FOLDED = 4
_NOTE = '<p style="max-width: 48em; margin: 0.3em 0; text-align: left">%s</p>'
_CALL = re.compile(r"`((?:results|miv)\.[^`]*)`")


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
    """Statistics and p-values have three decimals, counts none, and all the rest one number."""
    columns, values = [str(column) for column in frame.columns], frame.to_numpy(float)
    fixed = {j: 3 for j, name in enumerate(columns) if re.fullmatch("t|z|P>.*|.*pvalue", name)}
    fixed |= {j: 0 for j, kind in enumerate(frame.dtypes) if kind.kind in "iu"}
    others = np.delete(values, list(fixed), axis=1)
    has_errors = "std err" in columns and "coef" in columns
    errors = values[:, columns.index("std err")] if has_errors else np.zeros(len(values))
    decimals = decimals_for(others, errors if has_errors else np.abs(others))

    def cell(j: int, value: float, error: float) -> str:
        return number(value, fixed[j], math.inf) if j in fixed else number(value, decimals, error)

    rows = [
        [str(name), *(cell(j, value, error) for j, value in enumerate(row))]
        for name, row, error in zip(frame.index, values, errors, strict=True)
    ]
    return Table(
        [[frame.index.name or "", *columns], *rows], "l" + "r" * len(columns), heading=True
    )


def _paragraph(note: str, width: int) -> list[str]:
    """A note in lines. A call is never broken, so that it can be copied."""
    whole = _CALL.sub(lambda call: call[0].replace(" ", "\0"), note)
    lines = textwrap.wrap(
        whole, width, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False
    )
    return [line.replace("\0", " ") for line in lines]


def _marked(note: str, escaped: Callable[[str], str], code: str) -> str:
    """A note as HTML or LaTeX, with each call put into the template `code`."""
    parts = _CALL.split(note)
    return "".join(code % escaped(p) if j % 2 else escaped(p) for j, p in enumerate(parts))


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

    def _fitted(self, width: int) -> list[Table]:
        """The tables for a page, which unlike a browser does not wrap their text."""
        return [t.wrapped(width) if t.grid is self.report.lines else t for t in self._tables]

    def as_text(self) -> str:
        """The summary as plain text."""
        tables = self._fitted(_WIDTH)
        spans = [sum(t.natural_widths) + 2 * len(t.align) - 2 for t in tables]
        width = max(_WIDTH, *spans)
        lines = [self.report.title.center(width).rstrip()]
        for table, span in zip(tables, spans, strict=True):
            widths = table.natural_widths
            stretched = [j for j, side in enumerate(table.align) if side == "r"] or [
                len(widths) - 1
            ]
            # A few columns of numbers stay near their labels.
            room = len(stretched) * _MOST_STRETCH if table.heading else width
            for step in range(min(width - span, room)):
                widths[min(stretched, key=lambda j: (widths[j], (j + step) % 2))] += 1
            lines += ["-" * width if table.grid is self.report.hidden else "=" * width]
            lines += table.lines(widths, width)
        lines.append("=" * width)
        for note in self._notes:
            lines += _paragraph(note, width)
        return "\n".join(lines)

    def as_html(self) -> str:
        """The summary as HTML."""
        title = f"<p><strong>{html_text(self.report.title)}</strong></p>"
        notes = [_NOTE % _marked(note, html_text, "<code>%s</code>") for note in self._notes]
        return "\n".join([title, *(table.as_html() for table in self._tables), *notes])

    def as_latex(self, label: str = "") -> str:
        """The summary as LaTeX that needs no package, with a `label` to refer to if given."""
        title = rf"\textbf{{{latex_text(self.report.title)}}}" + rf"\label{{{label}}}" * bool(label)
        tables = [table.as_latex_tabular(center=False) for table in self._fitted(_WIDTH - 6)]
        body = "\n\n\\medskip\n".join([title, *tables])
        notes = "\n\n".join(_marked(note, latex_text, r"\texttt{%s}") for note in self._notes)
        parts = [("center", body), ("flushleft", notes)]
        return "\n\n".join(
            f"\\begin{{{how}}}\n{text}\n\\end{{{how}}}" for how, text in parts if text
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
