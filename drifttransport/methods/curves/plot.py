"""Step curves of risk with their bands and numbers at risk, and of the difference."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..._utils.text import confidence
from ..._utils.typing import Array, IntArray
from ...report.canvas import BLUE, GREY, ORANGE, VERMILION, get_axes, label_axes, literal
from ...source import ARMS, Source

#: From a source, an arm and times to the numbers at risk, and of events.
Counts = Callable[[Source, int, Array], tuple[IntArray, IntArray]]

_ARM_STYLES = ((ORANGE, "--"), (BLUE, "-"))


def _steps(rows: pd.DataFrame, column: str) -> tuple[Array, Array]:
    """A curve from the origin. Its last step is drawn a little way, so that it shows."""
    times = rows["time"].to_numpy()
    values = rows[column].to_numpy()
    return np.r_[0, times, 1.02 * times[-1]], np.r_[0, values, values[-1]]


def _line(ax: Axes, rows: pd.DataFrame, label: str, colour: str, style: str) -> None:
    ax.step(*_steps(rows, "estimate"), where="post", color=colour, linestyle=style, label=label)


def _band(ax: Axes, rows: pd.DataFrame, colour: str) -> None:
    times, low = _steps(rows, "ci_lower")
    _, high = _steps(rows, "ci_upper")
    ax.fill_between(times, low, high, step="post", color=colour, alpha=0.18, linewidth=0)


def _at_risk(
    ax: Axes, source: Source, arms: Mapping[int, str], counts: Counts, ticks: Array
) -> None:
    """A table under the axis, with each number beneath its tick."""
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": "small", "va": "top"}
    top = -24 - 13 * len(ax.get_xlabel().splitlines())
    ax.annotate("Number at risk", (0, 0), (-16, top), "axes fraction", weight="bold", **style)
    for line, (arm, name) in enumerate(arms.items(), 1):
        style["color"], _ = _ARM_STYLES[arm]
        drop = top - 13 * line
        ax.annotate(name, (0, 0), (-22, drop), "axes fraction", ha="right", **style)
        for tick, count in zip(ticks, counts(source, arm, ticks)[0], strict=True):
            ax.annotate(
                f"{count:,}", (tick, 0), (0, drop), ("data", "axes fraction"), ha="center", **style
            )


def _effect(ax: Axes, effects: pd.DataFrame, alpha: float, *, simultaneous: bool) -> None:
    (_, combined), *alone = effects.groupby("estimator", sort=False)
    ax.axhline(0, color="black", linewidth=0.6)
    _line(ax, combined, f"Combined, {confidence(alpha)} interval", BLUE, "-")
    _band(ax, combined, BLUE)
    for (name, rows), style in zip(alone, ((VERMILION, "--"), (GREY, ":")), strict=False):
        _line(ax, rows, name.capitalize(), *style)
    if not simultaneous:
        return
    name, rows = alone[0]
    edges = ("ci_lower", f"{name.capitalize()}, simultaneous band"), ("ci_upper", None)
    for column, label in edges:
        times, values = _steps(rows, column)
        ax.step(times[1:], values[1:], where="post", color=VERMILION, linewidth=0.7, label=label)


def draw_curves(
    panels: list[str],
    arms: pd.DataFrame,
    effects: pd.DataFrame,
    counts: Counts,
    labels: Mapping[str, str],
    alpha: float,
    given: Axes | None,
    *,
    simultaneous: bool,
) -> Figure:
    width = 5.4 if len(panels) == 1 else 8.6
    height = 8.2 if len(panels) == 3 else 4.8
    figure, axes = get_axes(given, (width, height), len(panels))
    end = float(arms["time"].max()) or 1.0
    ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(0, end))
    ticks = ticks[(ticks >= 0) & (ticks <= end * (1 + 1e-9))]
    for panel, ax in zip(panels, axes, strict=True):
        ax.set(xlim=(0, 1.02 * end), xticks=ticks)
        if panel == "effect":
            _effect(ax, effects, alpha, simultaneous=simultaneous)
            label_axes(ax, labels["time"], "Risk difference")
            title = f"{labels['treated']} minus {labels['control'].replace('Control', 'control')}"
            ax.set_title(literal(title, 70), fontsize="medium")
            ax.legend(fontsize="small", frameon=False)
            continue
        own = arms[arms["source"] == panel]
        present = [arm for arm in (0, 1) if (own["arm"] == ARMS[arm]).any()]
        shown = {arm: literal(labels[ARMS[arm]], 99) for arm in present}
        for arm, name in shown.items():
            rows = own[own["arm"] == ARMS[arm]]
            colour, style = _ARM_STYLES[arm]
            _line(ax, rows, name, colour, style)
            _band(ax, rows, colour)
        ax.set_ylim(0, min(1.08 * arms["ci_upper"].max(), 1.01))
        label_axes(ax, labels["time"], f"Risk of {labels['event']} in {labels['target']}")
        ax.set_title(
            literal(f"From the {panel}, with {confidence(alpha)} intervals"), fontsize="medium"
        )
        ax.legend(fontsize="small", frameon=False, loc="upper left")
        _at_risk(ax, Source(panel), shown, counts, ticks)
    return figure
