"""One forest plot for several groupings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._utils.text import confidence
from ...report.canvas import BLUE, GREY, get_axes, label_axes, literal, log_scale, span
from ...report.estimates import LOWER, Row
from ...report.forest_plot import decimals_for
from .results import ForestLine

_LINE_INCHES = 0.27


def _draw_row(ax: Axes, row: Row, y: int, *, overall: bool) -> None:
    low, high = ax.get_xlim()
    if not np.isnan(row.ci_lower):
        ax.plot(np.clip([row.ci_lower, row.ci_upper], low, high), [y, y], color=BLUE, linewidth=1.6)
    if row.estimator != LOWER:
        ax.plot(row.estimate, y, "D" if overall else "s", color=BLUE, ms=7 if overall else 5)


def _figures(row: Row, decimals: int) -> str:
    if np.isnan(row.ci_lower):
        return "refuted"
    form = f".{decimals}f" if 0 <= decimals <= 6 else ".3g"
    value = "" if row.estimator == LOWER else f"{row.estimate:{form}} "
    return f"{value}[{row.ci_lower:{form}}, {row.ci_upper:{form}}]".replace("-", "−")


def _write_columns(ax: Axes, columns: dict[str, list[str]], size: float) -> None:
    """Right-aligned columns of text, to the right of the axes."""
    offset = 0.0
    place: dict[str, Any] = {
        "xycoords": ("axes fraction", "data"),
        "textcoords": "offset points",
        "ha": "right",
        "fontsize": size,
        "annotation_clip": False,
    }
    for title, cells in columns.items():
        offset += 10 + 0.56 * size * max(map(len, [*title.splitlines(), *cells]))
        ax.annotate(title, (1, -0.7), (offset, 0), va="bottom", weight="bold", **place)
        for y, cell in enumerate(cells):
            ax.annotate(cell, (1, y), (offset, 0), va="center", **place)


def draw_forest(
    lines: Sequence[ForestLine], label: str, alpha: float, given: Axes | None, *, ratio: bool
) -> Figure:
    """The last line is everyone's, and a dotted line marks its estimate."""
    figure, (ax,) = get_axes(given, (9.2, 1.5 + _LINE_INCHES * len(lines)))
    rows = {y: line.row for y, line in enumerate(lines) if line.row is not None}
    null = 1.0 if ratio else 0.0
    if ratio:
        log_scale(ax, "x")
    ends = [end for row in rows.values() for end in (row.ci_lower, row.ci_upper)]
    low, high = span([null, *ends], log=ratio)
    ax.set(xlim=(low, high), ylim=(len(lines) - 0.4, -0.6))
    ax.axvline(null, color="black", linewidth=0.6)
    last = len(lines) - 1
    if rows[last].estimator != LOWER:
        ax.axvline(rows[last].estimate, color=GREY, linewidth=0.8, linestyle=":")
    for y, row in rows.items():
        _draw_row(ax, row, y, overall=y == last)
    size = 9.0
    ax.set_yticks(
        range(len(lines)), [literal(line.marked.strip(), 40) for line in lines], fontsize=size
    )
    ax.tick_params(axis="y", length=0)
    for text, line in zip(ax.get_yticklabels(), lines, strict=True):
        text.set_fontweight("normal" if line.label.startswith(" ") else "bold")
    label_axes(ax, label)
    if given is None:
        ax.spines["left"].set_visible(False)
        decimals = 2 if ratio else decimals_for(high - low)
        figures = [
            line.test if line.row is None else _figures(line.row, decimals) for line in lines
        ]
        name = rows[last].estimator.replace(LOWER, "bounds").capitalize()
        columns = {
            "Participants,\ntrial / cohort": [line.rows for line in lines],
            "Events,\ntrial / cohort": [line.events for line in lines],
            f"{name},\n{confidence(alpha)} interval": figures,
        }
        _write_columns(ax, {title: cells for title, cells in columns.items() if any(cells)}, size)
    return figure
