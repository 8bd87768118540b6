"""Figures, in the Okabe–Ito colours; series differ in shape or pattern too."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from ...estimators.sensitivity import NEGATIVE, POSITIVE, REFUTED, UNKNOWN
from ...inference.intervals import critical_value
from ..tables import confidence

BLUE, SKY, ORANGE, VERMILION, GREY = "#0072B2", "#56B4E9", "#E69F00", "#D55E00", "#666666"


def _axes(ax: Axes | None, panels: int = 1) -> tuple[Any, list[Axes]]:
    if ax is not None:
        return ax.figure, [ax]
    import matplotlib.pyplot as plt

    size = (7.2, 4.8) if panels == 1 else (4.4 * panels, 4.2)
    figure, axes = plt.subplots(1, panels, figsize=size, layout="constrained", squeeze=False)
    for each in axes[0]:
        each.spines[["top", "right"]].set_visible(False)
    return figure, list(axes[0])


def _literal(text: Any) -> str:
    """Keep matplotlib from reading a user's dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def _legend_below(ax: Axes, columns: int, **options: Any) -> None:
    anchor = (0.5, -0.15)
    ax.legend(loc="upper center", bbox_to_anchor=anchor, ncols=columns, frameon=False, **options)


def _mark_benchmarks(ax: Axes, marks: Mapping[str, float], low: float, high: float) -> None:
    """Name each benchmark above the axes, a line apart so that close ones stay legible."""
    shown = sorted((gamma, name) for name, gamma in marks.items() if low <= gamma <= high)
    for i, (gamma, name) in enumerate(reversed(shown)):
        ax.axvline(gamma, color=GREY, linestyle=":", linewidth=1)
        ax.annotate(
            f"as strong as {_literal(name)}",
            (gamma, 1),
            xycoords=("data", "axes fraction"),
            xytext=(0, 3 + 10 * i),
            textcoords="offset points",
            fontsize="small",
            color=GREY,
            ha="left" if gamma < low + 0.8 * (high - low) else "right",
        )


def draw_path(
    frame: pd.DataFrame, marks: Mapping[str, float], label: str, alpha: float, ax: Axes | None
) -> Figure:
    figure, (ax,) = _axes(ax)
    gamma, level = frame["gamma"], confidence(alpha)
    for low, high, opacity, name in (
        ("bounds_ci_lower", "bounds_ci_upper", 0.22, f"{level} interval for the effect"),
        ("lower", "upper", 0.55, "Sharp bounds"),
    ):
        style: dict[str, Any] = {"color": SKY, "alpha": opacity, "label": name}
        if len(frame) > 1:
            ax.fill_between(gamma, frame[low], frame[high], linewidth=0, **style)
        else:
            ax.vlines(gamma, frame[low], frame[high], linewidth=24, **style)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.axhline(frame["baseline"].iloc[0], color="black", linestyle="--", label="Trial only")
    ax.plot(gamma, frame["anchored"], "s-", color=BLUE, label="Anchored")
    spread = critical_value(alpha) * frame["ate_se"] if frame["ate_se"].notna().all() else None
    name = "Minimax" if spread is None else f"Minimax ({level} sampling range)"
    ax.errorbar(gamma, frame["ate"], spread, fmt="o-", color=VERMILION, capsize=3, label=name)
    outside = frame[frame["outside_bounds"]]
    if len(outside):
        name = "Ruled out at its own Γ"
        ax.plot(outside["gamma"], outside["ate"], "kx", markersize=11, zorder=5, label=name)
    _mark_benchmarks(ax, marks, gamma.min(), gamma.max())
    ax.set(xlabel="Γ, the hidden confounding allowed", ylabel=_literal(label))
    _legend_below(ax, 3, fontsize="small")
    return figure


def draw_frontier(
    frontier: pd.DataFrame, marks: Mapping[str, float], outcome: str, ax: Axes | None
) -> Figure:
    figure, (ax,) = _axes(ax)
    styles = {
        REFUTED: (GREY, "Refuted by the data"),
        POSITIVE: (SKY, "Effect is positive"),
        NEGATIVE: (ORANGE, "Effect is negative"),
        UNKNOWN: ("#F2F2F2", "Sign unknown"),
    }
    codes = frontier.assign(code=frontier["status"].map(list(styles).index))
    grid = codes.pivot(index="max_drift", columns="gamma", values="code")
    colours = ListedColormap([colour for colour, _ in styles.values()])
    ax.pcolormesh(grid.columns, grid.index, grid, cmap=colours, vmin=0, vmax=3, shading="nearest")
    ax.set(xscale="log", xlim=(1, grid.columns[-1]), ylim=(0, grid.index[-1]))
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5)))
    ax.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_xlabel("Γ, the hidden confounding allowed")
    ax.set_ylabel(f"δ, the mean drift allowed ({_literal(outcome)})")
    _mark_benchmarks(ax, marks, 1, grid.columns[-1])
    present = [styles[status] for status in styles if (frontier["status"] == status).any()]
    handles = [Patch(facecolor=colour, edgecolor=GREY, label=name) for colour, name in present]
    _legend_below(ax, len(handles), handles=handles)
    return figure
