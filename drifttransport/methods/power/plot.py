"""Power, type I error and coverage against the true drift."""

from itertools import cycle

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ...report.canvas import (
    BLUE,
    GREY,
    ORANGE,
    SKY,
    VERMILION,
    add_legend,
    get_axes,
    label_axes,
    stacked_axes,
)

_PANELS = {"power": "Power", "type_one_error": "Type I error", "coverage": "Coverage"}


def draw_power(
    frame: pd.DataFrame, label: str, edge: float, alpha: float, given: Axes | None
) -> Figure:
    """``frame`` has the axis in ``x``. The limits hold between plus and minus ``edge``."""
    figure, axes = stacked_axes((6.8, 7.6), [1, 1, 1]) if given is None else get_axes(given)
    levels = {"type_one_error": alpha, "coverage": 1 - alpha}
    for ax, (column, name) in zip(axes, _PANELS.items(), strict=False):
        ax.axvspan(-edge, edge, color=SKY, alpha=0.18, linewidth=0, label="Within the limits")
        for (size, rows), colour in zip(
            frame.groupby("n_trial"), cycle((BLUE, VERMILION, ORANGE, GREY))
        ):
            ax.plot(rows["x"], rows[column], color=colour, label=f"Combined, n = {size:,}")
            if rows[f"trial_{column}"].notna().all():
                alone = f"Trial alone, n = {size:,}"
                ax.plot(rows["x"], rows[f"trial_{column}"], "--", color=colour, lw=1, label=alone)
        if column in levels:
            ax.axhline(levels[column], color="black", linewidth=0.6)
        if column != "coverage":
            ax.set_ylim(bottom=0)
        ax.margins(x=0)
        ax.yaxis.set_major_formatter(PercentFormatter(1, 0))
        label_axes(ax, label if ax is axes[-1] else "", name)
    add_legend(axes[-1], own=given is None)
    return figure
