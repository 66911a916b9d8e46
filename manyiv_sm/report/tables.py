"""Tables of text that stay text in HTML, LaTeX and CSV."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.iolib.table import SimpleTable

from manyiv_sm._typing import Array

Grid = Sequence[Sequence[str]]

#: What stands where there is no number. A note says why.
MISSING = "n/a"
_MOST_DECIMALS, _WIDEST = 6, 12
#: Half-transparent grey shows on a light page and on a dark one.
_FRAME = "border-collapse: collapse; border-top: 1px solid #8888; margin: 0.4em 0"

_LATEX = {symbol: "\\" + symbol for symbol in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After \\ a bracket or a star would be read as an argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}


def latex_text(text: str) -> str:
    """Text that LaTeX prints as it stands."""
    return "".join(_LATEX.get(character, character) for character in text)


def html_text(text: str) -> str:
    """Text that a browser prints as it stands, and that Jupyter does not take for mathematics."""
    return html.escape(text).replace("$", "<span>$</span>")


def csv_text(rows: Grid) -> str:
    """CSV in which no cell is a spreadsheet formula."""

    def inert(cell: str) -> str:
        is_number = re.fullmatch(r"[-+]?(inf|[\d.]+(e[-+]?\d+)?)", cell)
        return "'" + cell if re.match(r"\s*[=+\-@]|[\t\r]", cell) and not is_number else cell

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([map(inert, row) for row in rows])
    return buffer.getvalue().rstrip("\n")


def decimals_for(values: Array, errors: Array) -> int:
    """One number of decimals for a table: four, or up to six for three digits of its least error.

    Thousands leave room for fewer. Errors that six decimals cannot show have no say.
    """
    shown = errors[np.isfinite(errors) & (errors >= 10.0 ** (1 - _MOST_DECIMALS))]
    needed = 2 - math.floor(math.log10(shown.min())) if shown.size else 0
    usual = 1 if (np.abs(values[np.isfinite(values)]) >= 1000).any() else 4
    return min(max(needed, usual), _MOST_DECIMALS)


def number(value: float, decimals: int, error: float = 0.0) -> str:
    """Fixed decimals, unless that is too wide, or hides both the value and its `error`."""
    if math.isnan(value):
        return MISSING
    text, least = f"{value:.{decimals}f}", 10.0 ** (1 - decimals)
    hidden = 0 < abs(value) < least and not error >= least
    return f"{value:.2e}" if hidden or len(text) > _WIDEST else text


class Table(SimpleTable):
    """A statsmodels table whose exports escape the user's names.

    `align` has "l" or "r" for each column, and `heading` says whether the first row is one.
    """

    def __init__(self, grid: Grid, align: str, heading: bool = False) -> None:
        super().__init__([list(row) for row in grid])
        self.grid, self.align, self.heading = grid, align, heading

    @property
    def natural_widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self.grid, strict=True)]

    def lines(self, widths: Sequence[int], frame: int = 0) -> list[str]:
        rows = [
            "  ".join(
                cell.ljust(width) if side == "l" else cell.rjust(width)
                for cell, width, side in zip(row, widths, self.align, strict=True)
            ).rstrip()
            for row in self.grid
        ]
        rule = ["-" * max(sum(widths) + 2 * len(widths) - 2, frame)] * self.heading
        return rows[:1] + rule + rows[1:]

    def wrapped(self, width: int) -> Table:
        """A table of labels and text, with long text carried on to further rows."""
        room = max(width - self.natural_widths[0] - 2, 30)
        grid = [
            ["" if j else label, line]
            for label, text in self.grid
            for j, line in enumerate(textwrap.wrap(text, room, break_on_hyphens=False))
        ]
        return Table(grid, self.align)

    def as_text(self, **ignored: Any) -> str:
        return "\n".join(self.lines(self.natural_widths))

    def as_csv(self, **ignored: Any) -> str:
        return csv_text(self.grid)

    def as_html(self, **ignored: Any) -> str:
        rows = []
        for i, row in enumerate(self.grid):
            cells = []
            for j, (cell, side) in enumerate(zip(row, self.align, strict=True)):
                tag = "th" if (self.heading and i == 0) or (side == "l" and j % 2 == 0) else "td"
                aligned = "left" if side == "l" else "right"
                whole = "; white-space: nowrap" * (tag == "th")
                style = f'style="text-align: {aligned}; padding: 0.15em 0.6em{whole}"'
                cells.append(f"<{tag} {style}>{html_text(cell)}</{tag}>")
            rows.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([f'<table class="simpletable" style="{_FRAME}">', *rows, "</table>"])

    def as_latex_tabular(self, center: bool = True, **ignored: Any) -> str:
        rows = [" & ".join(map(latex_text, row)) + r" \\" for row in self.grid]
        body = [r"\hline", *rows[:1], *[r"\hline"] * self.heading, *rows[1:], r"\hline"]
        tabular = "\n".join([rf"\begin{{tabular}}{{{self.align}}}", *body, r"\end{tabular}"])
        return f"\\begin{{center}}\n{tabular}\n\\end{{center}}" if center else tabular
