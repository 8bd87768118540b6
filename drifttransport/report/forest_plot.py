"""A forest plot of estimates and intervals."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._utils.text import confidence, limit
from .canvas import (
    BLUE,
    GREY,
    SKY,
    add_legend,
    get_axes,
    label_axes,
    literal,
    log_scale,
    span,
    stacked_axes,
)
from .estimates import COMBINED, IN_CONFLICT, TWICE, WITHIN

_GROUPS = ("model", "trial", "subgroup")
_COMBINED = (COMBINED, WITHIN, TWICE)
_WITH_SETTINGS = (*_COMBINED, "minimax", "anchored", "bounds")
_STRONG: dict[str, Any] = {"color": BLUE, "linewidth": 2.6, "solid_capstyle": "butt"}
_PLAIN: dict[str, Any] = {"color": GREY, "linewidth": 1.2}
_SAMPLING: dict[str, Any] = {**_PLAIN, "linestyle": ":"}
_BAR: dict[str, Any] = {"color": SKY, "linewidth": 8, "solid_capstyle": "butt", "alpha": 0.7}


@dataclass(frozen=True)
class _Line:
    """One line of the plot: a heading, a point, or the two bounds."""

    label: str
    estimator: str = "heading"
    values: tuple[float, ...] = ()
    interval: tuple[float, ...] = ()
    strong: bool = False


def _label(name: str, row: dict[str, Any]) -> str:
    """An estimator's name, with the limits that it assumes."""
    if name not in _WITH_SETTINGS:
        return name.capitalize()
    settings = []
    for symbol, column in (("Γ", "gamma"), ("R²", "max_r2"), ("δ", "max_drift")):
        if np.isfinite(row.get(column, np.nan)):
            settings.append(f"{symbol} = {limit(row[column])}")
    if not settings:
        return name.capitalize()
    label = f"{name.capitalize()} ({', '.join(settings)})"
    if row.get("conflict") is True:
        return f"{label}, {IN_CONFLICT}"
    return label


def _group_lines(frame: pd.DataFrame) -> Iterator[_Line]:
    present = set(frame["estimator"].replace("lower bound", "bounds"))
    ranking = ("combined", "bounds", "known drift", "unconfounded", "trial only")
    strongest = next((name for name in ranking if name in present), None)
    is_upper = frame["estimator"] == "upper bound"
    uppers = iter(frame.loc[is_upper, "estimate"])
    for row in frame[~is_upper].to_dict("records"):
        name = row["estimator"]
        values = [row["estimate"]]
        if name == "lower bound":
            name = "bounds"
            values.append(next(uppers))
        yield _Line(
            label=_label(name, row),
            estimator=name,
            values=tuple(values),
            interval=(row["ci_lower"], row["ci_upper"]),
            strong=name == strongest,
        )


def _lines(frame: pd.DataFrame) -> list[_Line]:
    columns = [column for column in frame.columns if column in _GROUPS]
    if not columns:
        return list(_group_lines(frame))
    labels = frame[columns].to_numpy(object)
    names = np.array([", ".join(map(str, row[pd.notna(row)])) for row in labels])
    groups = {}
    for name in pd.unique(names):
        groups[literal(name, 32)] = list(_group_lines(frame[names == name]))
    distinct_labels = {line.label for group in groups.values() for line in group}
    lines = []
    for name, group in groups.items():
        if len(distinct_labels) == 1:  # the group's name says all, and needs no heading
            lines += [replace(line, label=name) for line in group]
        else:
            lines += [_Line(name), *group]
    return lines


def _style(line: _Line) -> dict[str, Any]:
    if line.estimator == "minimax":
        return _SAMPLING
    return _STRONG if line.strong else _PLAIN


def _draw_line(ax: Axes, line: _Line, y: int) -> None:
    low, high = ax.get_xlim()
    style = _style(line)
    if not np.isnan(line.interval).any():
        ax.plot(np.clip(line.interval, low, high), [y, y], zorder=3, **style)
        for end, edge, arrow in zip(line.interval, (low, high), "<>", strict=True):
            if not low <= end <= high:  # an infinite limit, or a ratio of zero
                ax.plot(edge, y, arrow, color=style["color"], clip_on=False)
    elif line.estimator in _COMBINED:
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        place: dict[str, Any] = {
            "ha": "center",
            "va": "center",
            "transform": ax.get_yaxis_transform(),
        }
        ax.text(0.5, y, "refuted by the data", style="italic", size="small", bbox=box, **place)
        return
    if line.estimator != "bounds":
        hollow = line.estimator in ("minimax", "anchored")
        face = "white" if hollow else style["color"]
        size = 8 if line.strong else 5
        marker = "D" if line.estimator in _COMBINED else "o"
        ax.plot(line.values, [y], marker, color=style["color"], mfc=face, ms=size, zorder=4)
    elif line.values[0] <= line.values[1]:
        ends = np.clip(line.values, low, high)
        ax.plot(ends, [y, y], marker="|", markersize=8, zorder=2, **_BAR)


def _figures(line: _Line, decimals: int) -> str:
    def show(values: tuple[float, ...], joint: str) -> str:
        if np.isnan(values).any():
            return ""
        form = f".{decimals}f" if 0 <= decimals <= 6 else ".3g"
        return joint.join(format(value, form) for value in values)

    interval = show(line.interval, ", ")
    if line.estimator in _COMBINED and not interval:
        return ""
    text = show(line.values, " to ")
    if interval:
        text += f" [{interval}]"
    return text.replace("-", "−")


def decimals_for(width: float) -> int:
    """The decimals that suit an axis of this width; negative where an exponent is better."""
    decimals = 2 - math.floor(math.log10(width))
    return 0 if -4 < decimals < 0 else decimals


def _write_figures(ax: Axes, lines: list[_Line], decimals: int) -> None:
    """Each line's numbers, to the right of the axes."""
    place = ax.get_yaxis_transform()
    for y, line in enumerate(lines):
        colour = BLUE if line.strong else "black"
        ax.text(1.03, y, _figures(line, decimals), transform=place, va="center", color=colour)


def _legend_entries(lines: list[_Line], alpha: float) -> list[Line2D]:
    drawn = {line.estimator for line in lines if line.values and not np.isnan(line.interval).any()}
    level = confidence(alpha)
    entries = []
    if drawn - {"minimax"}:
        entries.append(Line2D([], [], label=f"{level} interval", **_STRONG))
    if "bounds" in drawn:
        entries.append(Line2D([], [], label="Sharp bounds", **_BAR))
    if "minimax" in drawn:
        entries.append(Line2D([], [], label=f"{level} sampling range", **_SAMPLING))
    return entries


def draw_estimates(
    frame: pd.DataFrame, label: str, alpha: float, ax: Axes | None = None, *, ratio: bool = False
) -> Figure:
    """A line for each row of a tidy frame, in its order; the two bounds share one."""
    lines = _lines(frame)
    figure, (axes,) = get_axes(ax, (8, 1.4 + 0.32 * len(lines)))
    _draw_panel(axes, lines, label, own=ax is None, ratio=ratio)
    add_legend(axes, own=ax is None, handles=_legend_entries(lines, alpha))
    return figure


def draw_panels(panels: Sequence[tuple[pd.DataFrame, str, bool]], alpha: float) -> Figure:
    """One above another, a forest for each frame, with its label and whether it is of ratios."""
    each = [_lines(frame) for frame, _, _ in panels]
    heights = [len(lines) for lines in each]
    figure, axes = stacked_axes((8, 0.7 + 0.8 * len(each) + 0.32 * sum(heights)), heights)
    for ax, lines, (_, label, ratio) in zip(axes, each, panels, strict=True):
        _draw_panel(ax, lines, label, own=True, ratio=ratio)
    entries = _legend_entries([line for lines in each for line in lines], alpha)
    add_legend(axes[-1], own=True, handles=entries)
    return figure


def _draw_panel(ax: Axes, lines: list[_Line], label: str, *, own: bool, ratio: bool) -> None:
    null = 1.0 if ratio else 0.0
    if ratio:
        log_scale(ax, "x")
    values = [value for line in lines for value in line.values + line.interval]
    low, high = span([null, *values], log=ratio)
    ax.set(xlim=(low, high), ylim=(len(lines) - 0.4, -0.6))
    ax.axvline(null, color="black", linewidth=0.6)
    for y, line in enumerate(lines):
        if line.values:
            _draw_line(ax, line, y)
    font: dict[str, Any] = {}
    if not own:
        pitch = 72 * ax.bbox.height / ax.figure.dpi / len(lines)
        font["fontsize"] = float(np.clip(0.65 * pitch, 5, 9))
    ax.set_yticks(range(len(lines)), [line.label for line in lines], **font)
    ax.tick_params(axis="y", length=0)
    for text, line in zip(ax.get_yticklabels(), lines, strict=True):
        if line.strong:
            text.set_color(BLUE)
        text.set_fontweight("normal" if line.values else "bold")
    if own:
        ax.spines["left"].set_visible(False)
        _write_figures(ax, lines, 2 if ratio else decimals_for(high - low))
    label_axes(ax, label)
