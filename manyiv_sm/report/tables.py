"""Tables of text that stay text in HTML, LaTeX and CSV."""

from __future__ import annotations

import csv
import html
import io
import math
import re
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.table import SimpleTable

Grid = Sequence[Sequence[str]]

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


def number(value: float) -> str:
    """Fixed decimals where those show three digits and fit; otherwise an exponent."""
    if not math.isfinite(value) or value == 0:
        return f"{value:.4f}"
    for low, high, decimals in ((1e-4, 1e-2, 6), (1e-2, 1e3, 4), (1e3, 1e7, 1)):
        if low <= abs(value) < high:
            return f"{value:.{decimals}f}"
    return f"{value:.2e}"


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

    def lines(self, widths: Sequence[int]) -> list[str]:
        rows = [
            "  ".join(
                cell.ljust(width) if side == "l" else cell.rjust(width)
                for cell, width, side in zip(row, widths, self.align, strict=True)
            ).rstrip()
            for row in self.grid
        ]
        rule = ["-" * (sum(widths) + 2 * len(widths) - 2)] * self.heading
        return rows[:1] + rule + rows[1:]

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
                style = f'style="text-align: {"left" if side == "l" else "right"}"'
                cells.append(f"<{tag} {style}>{html_text(cell)}</{tag}>")
            rows.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join(['<table class="simpletable">', *rows, "</table>"])

    def as_latex_tabular(self, center: bool = True, **ignored: Any) -> str:
        rows = [" & ".join(map(latex_text, row)) + r" \\" for row in self.grid]
        body = [r"\hline", *rows[:1], *[r"\hline"] * self.heading, *rows[1:], r"\hline"]
        tabular = "\n".join([rf"\begin{{tabular}}{{{self.align}}}", *body, r"\end{tabular}"])
        return f"\\begin{{center}}\n{tabular}\n\\end{{center}}" if center else tabular
