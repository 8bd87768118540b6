"""Each negative control against its allowance."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...report.canvas import BLUE, SKY, VERMILION, add_legend, get_axes, label_axes, literal, span


def draw_controls(table: pd.DataFrame, titles: Sequence[str], given: Axes | None) -> Figure:
    figure, (ax,) = get_axes(given, (7, 1.7 + 0.3 * len(table)))
    scaled = table[["estimate", "ci_lower", "ci_upper"]].div(table["allowance"], axis=0)
    values, low, high = scaled.to_numpy().T
    places = np.arange(len(table))
    beyond = np.maximum(low, -high) > 1
    ax.axvspan(-1, 1, color=SKY, alpha=0.25, linewidth=0, label="What the limits allow")
    ax.axvline(0, color="black", linewidth=0.6)
    kinds = (~beyond, BLUE, "o", "95% interval"), (beyond, VERMILION, "s", "Beyond its allowance")
    for rows, colour, marker, label in kinds:
        if rows.any():
            ax.hlines(places[rows], low[rows], high[rows], color=colour)
            ax.plot(values[rows], places[rows], marker, color=colour, label=label)
    ax.set(xlim=span([-1.5, 1.5, *low, *high]), ylim=(len(table) - 0.4, -0.6))
    ax.set_yticks(places, [literal(title, 34) for title in titles])
    label_axes(ax, "Bias in the negative control, as a multiple of its allowance")
    add_legend(ax, own=given is None)
    return figure
