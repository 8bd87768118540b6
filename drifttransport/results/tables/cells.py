"""What a cell holds: figures, our own words, or a user's text."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

from ..._symbols import Verbatim, reword

MISSING = "--"

_NUMBER = r"(?:\d+(?:\.\d+)?(?:e[-+]\d+)?|inf)"
_FIGURE = rf"(?:--|-?{_NUMBER}%?)"
_FIGURES = re.compile(rf"[(\[]?{_FIGURE}(?:(?:[ ,/()\[\]]+| to ){_FIGURE})*[)\]]?")
_NEGATIVE = re.compile(rf"(?<![^\s(\[])-(?={_NUMBER}(?![\w-]))")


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


def number(value: float, digits: int = 4) -> str:
    """``digits`` decimals; an exponent only for a value too small or too large for them."""
    if not isinstance(digits, Integral) or isinstance(digits, bool) or digits < 0:
        raise ValueError(f"digits must be a whole number of decimals, 0 or more; got {digits!r}.")
    if math.isnan(value):
        return MISSING
    if value and not 10.0 ** -max(digits, 4) <= abs(value) < 10.0 ** max(10 - digits, 6):
        return f"{value:.{max(digits - 1, 1)}e}"
    return f"{value + 0:.{digits}f}"


def probability(value: float) -> str:
    return MISSING if math.isnan(value) else f"{value:.3f}"


def interval_header(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def confidence(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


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
            if last and (len(last) == most or sum(widths[k] for k in [*last, j]) > room):
                blocks.append([])
            blocks[-1].append(j)
        return blocks

    return min(map(fill, range(1, len(widths) + 1)), key=len)
