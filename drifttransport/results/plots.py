"""Figures, in the Okabe–Ito colours; series differ in shape or pattern too."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from ..estimators.sensitivity import NEGATIVE, POSITIVE, REFUTED, UNKNOWN
from ..inference.intervals import critical_value
from .tables import confidence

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


def draw_drift(profile: pd.DataFrame, outcome: str, alpha: float, ax: Axes | None) -> Figure:
    figure, (ax,) = _axes(ax)
    x, drift, half = profile.index, profile["drift"], critical_value(alpha) * profile["se"]
    band = f"{confidence(alpha)} sampling range" if half.notna().all() else None
    if x.dtype.kind == "f" and len(x) > 5:
        ax.plot(x, drift, color=BLUE, label="Drift")
        if band:
            ax.fill_between(x, drift - half, drift + half, color=SKY, alpha=0.35, label=band)
    else:
        labels = [f"{v:g}" if isinstance(v, float) else _literal(v) for v in x]
        name = f"Drift ({band})" if band else "Drift"
        ax.errorbar(labels, drift, half if band else None, fmt="o", color=BLUE, label=name)
        ax.margins(x=0.3)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(xlabel=_literal(x.name), ylabel=f"Cohort's effect minus trial's ({_literal(outcome)})")
    _legend_below(ax, 2)
    return figure


def _draw_overlap(ax: Axes, rows: pd.DataFrame, score: str, groups: Mapping[str, Any]) -> None:
    bins = np.histogram_bin_edges(rows[score], 30).tolist()
    for (name, members), colour, hatch in zip(
        groups.items(), (BLUE, ORANGE), ("", "///"), strict=True
    ):
        weights = rows["weight"][members]
        style: dict[str, Any] = {"color": colour, "edgecolor": colour, "hatch": hatch, "alpha": 0.5}
        share = weights / weights.sum()
        ax.hist(
            rows[score][members], bins, weights=share, histtype="stepfilled", label=name, **style
        )
    ax.set_ylabel("Share of the group")


def _draw_balance(ax: Axes, balance: pd.DataFrame) -> None:
    places = np.arange(len(balance))[::-1]
    for prefix, name, colour, marker, shift in (
        ("", "Sources", BLUE, "o", 0.12),
        ("arms_", "Arms", VERMILION, "s", -0.12),
    ):
        if prefix + "before" in balance:
            for stage, face in (("before", "white"), ("after", colour)):
                values, label = balance[prefix + stage], f"{name}, {stage}"
                ax.plot(values, places + shift, marker, color=colour, mfc=face, label=label)
    ax.axvspan(-0.1, 0.1, color=GREY, alpha=0.12, linewidth=0)
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(places, [_literal(name) for name in balance.index])
    ax.set_xlabel("Standardised difference")


def draw_diagnostics(
    scores: pd.DataFrame, balance: pd.DataFrame, panels: list[str], ax: Axes | None
) -> Figure:
    figure, axes = _axes(ax, len(panels))
    scores = scores.reset_index(drop=True)
    for panel, each in zip(panels, axes, strict=True):
        if panel == "overlap":
            groups = {"Trial": scores["in_trial"], "Cohort": ~scores["in_trial"]}
            _draw_overlap(each, scores, "sampling_score", groups)
            each.set_xlabel("Sampling score, P(trial | x)")
        elif panel == "propensity":
            cohort = scores[~scores["in_trial"]]
            groups = {"Treated": cohort["treatment"] == 1, "Control": cohort["treatment"] == 0}
            _draw_overlap(each, cohort, "cohort_propensity", groups)
            each.set_xlabel("Cohort propensity, P(treated | x)")
        else:
            _draw_balance(each, balance)
        _legend_below(each, 2)
    return figure
