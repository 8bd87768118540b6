"""Statsmodels summaries that fit 78 columns and keep users' text as text in every format."""

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import Any

from statsmodels.iolib import summary, table

WIDTH = 78
MISSING = "--"

_LATEX = str.maketrans(
    {
        **{char: "\\" + char for char in "#$%&_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)
_PLAIN_NUMBERS = re.compile(r"--|-?[\d.]+(e[-+]\d+)?( \(([\d.]+(e[-+]\d+)?|--)\))?")


def number(value: float, decimals: int = 4) -> str:
    """Fixed decimals, or an exponent where they would hide the digits."""
    if math.isnan(value):
        return MISSING
    if value and not 10.0 ** (1 - decimals) <= abs(value) < 1e6:
        return f"{value:.{decimals - 1}e}"
    return f"{value + 0:.{decimals if abs(value) < 1e3 else 1}f}"


def probability(value: float) -> str:
    return MISSING if math.isnan(value) else f"{value:.3f}"


def interval_header(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def confidence(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def _one_line(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text)


def _csv(rows: Iterable[Sequence[str]]) -> str:
    """Quote as needed; an apostrophe stops a spreadsheet from running a cell as a formula."""

    def inert(cell: str) -> str:
        risky = cell.lstrip()[:1] in tuple("=+-@") and not _PLAIN_NUMBERS.fullmatch(cell)
        return "'" + cell if risky else cell

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([inert(c) for c in row] for row in rows)
    return buffer.getvalue().rstrip("\n")


class Table(table.SimpleTable):
    """Rows of text under a header; the first column labels the rows."""

    def __init__(
        self, rows: Iterable[Sequence[str]], header: Sequence[str] = (), title: str = ""
    ) -> None:
        self.body = [[_one_line(cell) for cell in row] for row in rows]
        self.header = [_one_line(cell) for cell in header]
        super().__init__(self.body, headers=self.header or None, title=_one_line(title))

    @property
    def _lines(self) -> list[list[str]]:
        return [self.header, *self.body] if self.header else self.body

    def _text_lines(self) -> list[str]:
        columns = list(zip(*self._lines, strict=True))
        widths = [max(map(len, column)) + 1 for column in columns[1:]]
        spare = WIDTH - sum(widths) - max(map(len, columns[0]))
        widths = [w + max(0, min(spare // len(widths), max(2, 11 - w))) for w in widths]
        room = max(WIDTH - sum(widths), 6)
        lines = []
        for i, (label, *cells) in enumerate(self._lines):
            if len(label) > room:  # a long label gets lines of its own
                lines += textwrap.wrap(label, WIDTH)
                label = ""
            figures = "".join(cell.rjust(w) for cell, w in zip(cells, widths, strict=True))
            lines.append((label.ljust(room) + figures).rstrip())
            if self.header and i == 0:
                lines.append("-" * WIDTH)
        return lines

    def as_text(self, **_: Any) -> str:
        title = [self.title.center(WIDTH).rstrip()] if self.title else []
        return "\n".join([*title, "=" * WIDTH, *self._text_lines(), "=" * WIDTH])

    def as_csv(self, **_: Any) -> str:
        return _csv(([[self.title]] if self.title else []) + self._lines)

    def as_html(self, **_: Any) -> str:
        lines = ['<table class="simpletable">']
        lines += [f"<caption>{html.escape(self.title)}</caption>"] if self.title else []
        for i, row in enumerate(self._lines):
            tags = ["th" if j == 0 or (self.header and i == 0) else "td" for j in range(len(row))]
            cells = (f"<{t}>{html.escape(c)}</{t}>" for t, c in zip(tags, row, strict=True))
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        rows = [" & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in self._lines]
        if self.header:
            rows.insert(1, r"\midrule")
        begin = rf"\begin{{tabular}}{{l{'r' * (len(self._lines[0]) - 1)}}}"
        lines = [begin, r"\toprule", *rows, r"\bottomrule", r"\end{tabular}"]
        if self.title:
            lines[:0] = [rf"\textbf{{{self.title.translate(_LATEX)}}}", ""]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)


class Facts(Table):
    """Two columns of labelled values, as at the top of an OLS summary."""

    def __init__(
        self, left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]], title: str
    ) -> None:
        pairs = zip_longest(left, right, fillvalue=("", ""))
        rows = [[a and a + ":", x, b and b + ":", y] for (a, x), (b, y) in pairs]
        super().__init__(rows, title=title)

    def _text_lines(self) -> list[str]:
        half, lines = (WIDTH - 3) // 2, []
        for row in self.body:
            left, right = (
                f"{label} {value.rjust(width - len(label) - 1)}"
                for label, value, width in (
                    (row[0], row[1], half),
                    (row[2], row[3], WIDTH - 3 - half),
                )
            )
            if len(left) + len(right) + 3 > WIDTH:
                lines += textwrap.wrap(left, WIDTH) + textwrap.wrap(right, WIDTH)
            else:
                lines.append(f"{left}   {right}".rstrip())
        return lines


class Summary(summary.Summary):
    """Tables and numbered notes, as text, HTML, LaTeX (with booktabs) or CSV."""

    def __init__(self, tables: Sequence[Table], notes: Iterable[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        notes = [f"[{i}] {_one_line(note)}" for i, note in enumerate(dict.fromkeys(notes), 1)]
        self.extra_txt = "\n".join(["Notes:", *notes]) if notes else None

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        lines: list[str] = []
        for part in self.tables:
            new = part.as_text().split("\n")
            lines += new[1:] if lines and new[0] == lines[-1] else [""] * bool(lines) + new
        notes = [
            textwrap.fill(note, WIDTH, subsequent_indent="    ", break_on_hyphens=False)
            for note in self._notes
        ]
        return "\n".join(lines + [""] * bool(notes) + notes)

    def as_html(self) -> str:
        notes = "<br/>".join(map(html.escape, self._notes))
        return "\n".join([*(part.as_html() for part in self.tables), f"<p>{notes}</p>"])

    def as_latex(self) -> str:
        notes = [note.translate(_LATEX) for note in self._notes]
        return "\n\n".join([*(part.as_latex_tabular() for part in self.tables), *notes])

    def as_csv(self) -> str:
        return "\n".join([*(part.as_csv() for part in self.tables), _csv([n] for n in self._notes)])
