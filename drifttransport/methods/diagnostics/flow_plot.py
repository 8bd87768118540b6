"""The flow of rows from the data to the analysis, as a diagram."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from ...report.canvas import BLUE, GREY
from ...source import Source

_ARROW = {"arrowstyle": "-|>", "color": GREY, "shrinkA": 0, "shrinkB": 0}


def _box(ax: Axes, x: float, y: float, text: str, *, main: bool) -> Any:
    style = {
        "boxstyle": "round,pad=0.45",
        "facecolor": "white",
        "edgecolor": BLUE if main else GREY,
    }
    place = "center" if main else "left"
    return ax.text(x, y, text, ha=place, va="center", bbox=style, fontsize=10 if main else 9)


def draw_flow(ax: Axes, flow: pd.DataFrame, cohort_title: str) -> None:
    """A column of boxes for each source. Rows of neither source are counted beneath."""
    steps = flow.iloc[1:-1]
    bottom = len(steps) + 1
    ax.set(xlim=(0, 2), ylim=(bottom + 0.8, -0.5))
    ax.axis("off")
    for x, source, title in zip((0.22, 1.22), Source, ("Trial", cohort_title), strict=True):
        counts = flow[str(source)]
        first = _box(ax, x, 0, f"{title}\nn = {counts.iloc[0]:,}", main=True)
        last = _box(ax, x, bottom, f"Analysed\nn = {counts.iloc[-1]:,}", main=True)
        ends = {"patchA": first.get_bbox_patch(), "patchB": last.get_bbox_patch()}
        ax.annotate("", (x, bottom), (x, 0), arrowprops=_ARROW | ends)
        for y, (reason, row) in enumerate(steps.iterrows(), 1):
            if row[str(source)]:
                text = f"{row['kind'].capitalize()}: {row[str(source)]:,}\n{reason}"
                box = _box(ax, x + 0.17, y, text, main=False)
                edge = {"patchB": box.get_bbox_patch()}
                ax.annotate("", (x + 0.17, y), (x, y), arrowprops=_ARROW | edge)
    if "unknown" in flow:
        text = f"Rows of neither source, all left out: {flow['unknown'].iloc[0]:,}"
        ax.text(1, bottom + 0.7, text, ha="center", va="center", fontsize=9)
