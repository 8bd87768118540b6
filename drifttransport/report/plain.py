"""A table's cells, and how they print as text of 78 columns or as CSV."""

import csv
import io
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from .._utils.text import MISSING, Verbatim, reword, spelled

_NUMBER = r"(?:\d+(?:\.\d+)?(?:e[-+]\d+)?|inf)"
_FIGURE = rf"(?:--|-?{_NUMBER}%?)"
_FIGURES = re.compile(rf"[(\[]?{_FIGURE}(?:(?:[ ,/()\[\]]+| to ){_FIGURE})*[)\]]?")
_NEGATIVE = re.compile(rf"(?<![^\s(\[])-(?={_NUMBER}(?![\w-]))")
WIDTH = 78
_WIDEST_CELL = 36


@dataclass(frozen=True)
class Grid:
    """A table's cells at the moment of printing.

    The first ``n_header`` rows are headers, and the columns in ``labels`` hold labels.
    """

    rows: list[list[str]]
    n_header: int
    labels: tuple[int, ...]
    title: str

    def holds_figures(self, row: int, column: int) -> bool:
        return column not in self.labels and is_figures(self.rows[row][column])


def one_line(value: object) -> str:
    text = "".join(char if char.isprintable() else " " for char in str(value))
    return Verbatim(text) if isinstance(value, Verbatim) else text


def is_figures(cell: str) -> bool:
    """Whether a cell is only numbers, such as ``-1.5 (0.3)`` or ``[-2, 1]``."""
    return not isinstance(cell, Verbatim) and _FIGURES.fullmatch(cell) is not None


def typeset_figures(cell: str) -> str:
    return cell.replace(MISSING, "–").replace("-", "−").replace("inf", "∞")


def typeset_sentence(text: str) -> str:
    """Give a sentence's negative numbers a minus sign."""
    return reword(text, lambda part: _NEGATIVE.sub("−", part))


def column_blocks(widths: Sequence[float], room: float) -> list[list[int]]:
    """Share the columns after the first among the fewest blocks that fit, as evenly as may be."""

    def fill(most: int) -> list[list[int]]:
        blocks: list[list[int]] = [[]]
        for j in range(1, len(widths)):
            last = blocks[-1]
            too_wide = sum(widths[k] for k in [*last, j]) > room
            if last and (len(last) == most or too_wide):
                blocks.append([])
            blocks[-1].append(j)
        return blocks

    return min(map(fill, range(1, len(widths) + 1)), key=len)


def paragraph(text: str, indent: str = "    ") -> str:
    return textwrap.fill(spelled(text), WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def _ruled(title: str, lines: Iterable[str]) -> str:
    heading = [line.center(WIDTH).rstrip() for line in textwrap.wrap(spelled(title), WIDTH)]
    return "\n".join([*heading, "=" * WIDTH, *lines, "=" * WIDTH])


def _block(rows: Sequence[Sequence[str]], widths: Sequence[int], n_header: int) -> list[str]:
    label_width = max(len(row[0]) for row in rows)
    spare = max(0, WIDTH - sum(widths) - label_width) // max(len(widths), 1)
    # Where there is room to spare, a column grows by two, or to eleven if that is more.
    widths = [min(width + spare, max(width + 2, 11)) for width in widths]
    room = WIDTH - sum(widths)
    lines = []
    for i, (label, *cells) in enumerate(rows):
        if len(label) > room:  # a long label gets lines of its own
            lines += textwrap.wrap(label, WIDTH)
            label = ""
        pieces = [textwrap.wrap(cell, _WIDEST_CELL) for cell in cells]
        for first, *rest in zip_longest([label], *pieces, fillvalue=""):
            figures = "".join(cell.rjust(w) for cell, w in zip(rest, widths, strict=True))
            lines.append((first.ljust(room) + figures).rstrip())
        if i + 1 == n_header:
            lines.append("-" * WIDTH)
    return lines


def table_text(grid: Grid) -> str:
    """A table too wide for the page is folded into blocks of columns, each with the labels."""
    rows = [[spelled(cell) for cell in row] for row in grid.rows]
    columns = list(zip(*rows, strict=True))
    gaps = [2 if any(" " in cell for cell in column) else 1 for column in columns]
    sizes = [max(map(len, column)) for column in columns]
    widths = [min(size, _WIDEST_CELL) + gap for size, gap in zip(sizes, gaps, strict=True)]
    # Labels may be squeezed to keep the table whole; once it is folded, they get more room.
    whole = sum(widths[1:]) + min(sizes[0], 12) <= WIDTH
    room = WIDTH if whole else WIDTH - min(sizes[0], 32)
    lines: list[str] = []
    for block in column_blocks(widths, room):
        part = [[row[j] for j in [0, *block]] for row in rows]
        if lines:
            lines.append("=" * WIDTH)
        lines += _block(part, [widths[j] for j in block], grid.n_header)
    return _ruled(grid.title, lines)


def _fact(label: str, value: str, width: int) -> str:
    """A label on the left, and its value on the right."""
    label = spelled(label)
    return f"{label} {spelled(value).rjust(width - len(label) - 1)}"


def facts_text(grid: Grid) -> str:
    left_width = (WIDTH - 3) // 2
    right_width = WIDTH - 3 - left_width
    lines = []
    for row in grid.rows:
        left = _fact(row[0], row[1], left_width)
        right = _fact(row[2], row[3], right_width)
        if len(left) + len(right) + 3 > WIDTH:
            lines += textwrap.wrap(left, WIDTH)
            lines += [line.rjust(WIDTH) for line in textwrap.wrap(right, WIDTH)]
        else:
            lines.append(f"{left}   {right}".rstrip())
    return _ruled(grid.title, lines)


def csv_text(rows: Iterable[Sequence[str]]) -> str:
    """Quote as needed; an apostrophe stops a spreadsheet from running a cell as a formula."""

    def inert(cell: str) -> str:
        if cell.lstrip().startswith(("=", "+", "-", "@")) and not is_figures(str(cell)):
            return "'" + spelled(cell)
        return spelled(cell)

    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in rows:
        writer.writerow([inert(cell) for cell in row])
    return buffer.getvalue().rstrip("\n")
