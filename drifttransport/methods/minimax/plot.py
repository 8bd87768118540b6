"""Estimates and intervals against Γ."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._utils.text import confidence
from ...report.canvas import (
    BLUE,
    GAMMA_LABEL,
    GREY,
    VERMILION,
    add_legend,
    draw_band,
    get_axes,
    label_axes,
    log_scale,
    mark_benchmarks,
    span,
)

_WIDE_GRID = 4


def _series(ax: Axes, rows: pd.DataFrame, form: str, **style: Any) -> list[Any]:
    if not len(rows):
        return []
    return ax.plot(rows["gamma"], rows["estimate"], form, **style)


def _draw_valid(ax: Axes, rows: Mapping[str, pd.DataFrame], level: str) -> list[Any]:
    lower = rows["lower bound"]
    combined = rows["combined"]
    if len(combined):
        valid = combined
        name = f"{level} interval (δ = {combined['max_drift'].iloc[0]:.4g})"
    else:
        valid = lower
        name = f"{level} interval for the effect"
    handles: list[Any] = [draw_band(ax, valid["gamma"], valid["ci_lower"], valid["ci_upper"], name)]
    refuted = combined["ci_lower"].isna()
    kept = combined.assign(estimate=combined["estimate"].mask(refuted))
    handles += _series(ax, kept, "D-", color=BLUE, ms=5, zorder=4, label="Combined")
    if refuted.any():
        gammas = combined["gamma"][refuted]
        full_height = ax.get_xaxis_transform()
        stripes = ax.vlines(
            gammas, 0, 1, GREY, lw=9, alpha=0.25, transform=full_height, label="Refuted by the data"
        )
        handles.append(stripes)
    thin: dict[str, Any] = {"color": BLUE, "linewidth": 0.9}
    form = "-" if len(lower) > 1 else "_"
    handles += _series(ax, lower, form, label="Sharp bounds", **thin)
    _series(ax, rows["upper bound"], form, **thin)
    anchored = rows["anchored"]
    return handles + _series(ax, anchored, "s-.", color=GREY, lw=0.9, ms=3.5, label="Anchored")


def _draw_minimax(ax: Axes, rows: pd.DataFrame, outside: Sequence[float]) -> list[Any]:
    ranged = rows["ci_lower"].notna().any()
    name = "Minimax, sampling range" if ranged else "Minimax"
    handles = _series(ax, rows, "o-", color=VERMILION, lw=0.9, ms=4, mfc="white", label=name)
    if ranged:
        ax.vlines(rows["gamma"], rows["ci_lower"], rows["ci_upper"], VERMILION, lw=0.9)
    ruled_out = rows[rows["gamma"].isin(list(outside))]
    return handles + _series(ax, ruled_out, "kx", ms=8, zorder=5, label="Minimax ruled out")


def draw_gamma_path(
    frame: pd.DataFrame,
    outside: Sequence[float],
    marks: Mapping[str, float],
    label: str,
    alpha: float,
    ax: Axes | None = None,
) -> Figure:
    """The path of a tidy frame. ``outside`` lists each Γ that rules out its minimax estimate."""
    own = ax is None
    level = confidence(alpha)
    figure, (ax,) = get_axes(ax, (7.2, 5))
    names = ("combined", "lower bound", "upper bound", "anchored", "minimax", "trial only")
    rows = {name: frame[frame["estimator"] == name].sort_values("gamma") for name in names}
    gammas = pd.concat([rows[name]["gamma"] for name in names[:-1]])
    wide = gammas.max() >= _WIDE_GRID * gammas.min()
    if wide:
        log_scale(ax, "x")
    elif gammas.nunique() == 1:
        ax.set_xticks([gammas.min()])
    ax.set_xlim(span(gammas, log=wide))
    ax.axhline(0, color="black", linewidth=0.6)
    handles = _draw_valid(ax, rows, level)
    for trial in rows["trial only"].head(1).itertuples():
        # It does not depend on Γ, so its interval stands in the margin.
        ax.axhline(trial.estimate, color="black", linestyle="--", linewidth=0.9)
        place = ax.get_yaxis_transform()
        ax.plot([0.025] * 2, [trial.ci_lower, trial.ci_upper], "k_-", lw=1.2, transform=place)
        name = "Trial only"
        handles += ax.plot(0.025, trial.estimate, "ko--", ms=4, lw=0.9, transform=place, label=name)
    handles += _draw_minimax(ax, rows["minimax"], outside)
    shown = pd.concat(rows)[["estimate", "ci_lower", "ci_upper"]].to_numpy()
    ax.set_ylim(span([0, *shown.flat]))
    label_axes(ax, GAMMA_LABEL, label)
    add_legend(ax, handles + mark_benchmarks(ax, marks), own=own)
    return figure
