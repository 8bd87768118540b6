"""Overlap and balance."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._utils.linalg import effective_size
from ...report.canvas import (
    BLUE,
    GREY,
    ORANGE,
    VERMILION,
    add_legend,
    get_axes,
    label_axes,
    literal,
)
from ...source import CONTROL, TREATED, Source
from .flow_plot import draw_flow


def _draw_overlap(ax: Axes, rows: pd.DataFrame, score: str, groups: Mapping[str, Any]) -> None:
    bins = np.histogram_bin_edges(rows[score], 30).tolist()
    colours = (BLUE, ORANGE)
    hatches = ("", "///")
    for (name, members), colour, hatch in zip(groups.items(), colours, hatches, strict=True):
        values = rows[score][members]
        weights = rows["weight"][members]
        share = weights / weights.sum()
        style: dict[str, Any] = {"color": colour, "edgecolor": colour, "hatch": hatch, "alpha": 0.5}
        ax.hist(values, bins, weights=share, histtype="stepfilled", label=name, **style)


def _draw_balance(ax: Axes, balance: pd.DataFrame) -> None:
    places = np.arange(len(balance))[::-1]
    for prefix, name, colour, marker, shift in (
        ("", "Sources", BLUE, "o", 0.12),
        ("arms_", "Arms", VERMILION, "s", -0.12),
    ):
        if prefix + "before" in balance:
            for stage, face in (("before", "white"), ("after", colour)):
                values = balance[prefix + stage]
                label = f"{name}, {stage}"
                ax.plot(values, places + shift, marker, color=colour, mfc=face, label=label)
    ax.axvspan(-0.1, 0.1, color=GREY, alpha=0.12, linewidth=0)
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(places, [literal(name, 28) for name in balance.index])
    ax.set_ylim(-0.6, max(len(balance), 1) - 0.4)


def draw_diagnostics(
    scores: pd.DataFrame,
    balance: pd.DataFrame,
    panels: list[str],
    ax: Axes | None = None,
    arms: tuple[str, str] = ("Control", "Treated"),
) -> Figure:
    """Any of the panels ``overlap``, ``propensity`` and ``balance``."""
    width = 6.4 if len(panels) == 1 else 7.6
    height = 4.2
    if "balance" in panels:
        height = max(height, 1.4 + 0.22 * len(balance))
    if len(panels) == 3:
        height += 3
    figure, axes = get_axes(ax, (width, height), len(panels))
    scores = scores.reset_index(drop=True)
    for panel, each in zip(panels, axes, strict=True):
        if panel == "overlap":
            groups = {"Trial": scores["in_trial"], "Cohort": ~scores["in_trial"]}
            _draw_overlap(each, scores, "sampling_score", groups)
            label_axes(each, "Sampling score, P(trial | x)", "Share of the group")
        elif panel == "propensity":
            cohort = scores[~scores["in_trial"]]
            groups = {
                literal(arms[arm], 30): cohort["treatment"] == arm for arm in (TREATED, CONTROL)
            }
            _draw_overlap(each, cohort, "cohort_propensity", groups)
            label_axes(each, "Cohort propensity, P(treated | x)", "Share of the group")
        else:
            _draw_balance(each, balance)
            label_axes(each, "Standardised difference")
        add_legend(each, own=ax is None)
    return figure


def draw_weights(weights: pd.Series, source: Source, target: str, given: Axes | None) -> Figure:
    figure, (ax,) = get_axes(given, (6.4, 3.8))
    values = weights.to_numpy() / weights.mean()
    ax.hist(values, 40, range=(0, values.max()), color=BLUE, alpha=0.75)
    ax.plot(
        np.sort(values)[-10:],
        np.zeros(len(values[-10:])),
        "|",
        color=VERMILION,
        ms=14,
        clip_on=False,
    )
    ax.axvline(1, color="black", linewidth=0.6)
    size = effective_size(values)
    ax.set_title(
        f"{len(values):,} rows count as {size:,.0f}; ticks mark the ten largest", fontsize="medium"
    )
    label_axes(ax, f"Weight of a {source} row towards {target}, over the mean weight", "Rows")
    return figure


def draw_flow_diagram(flow: pd.DataFrame, cohort_title: str, given: Axes | None) -> Figure:
    figure, (ax,) = get_axes(given, (7.2, 0.6 + 0.8 * len(flow)))
    draw_flow(ax, flow, cohort_title)
    return figure
