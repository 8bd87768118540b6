"""What can be concluded under each amount of confounding and drift."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import ndimage

from ..._utils.text import confidence
from ..._utils.typing import Array
from ...report.canvas import (
    GAMMA_LABEL,
    GREY,
    ORANGE,
    SKY,
    VERMILION,
    add_legend,
    draw_band,
    get_axes,
    label_axes,
    literal,
    log_scale,
    mark_benchmarks,
    span,
)
from ...report.estimates import NEGATIVE, POSITIVE, REFUTED, UNKNOWN

_DRIFT_LABEL = "δ, the mean drift allowed"
_NO_SIGN = "#F4F4F4"


def _agreeing(field: Array, inside: Array) -> Array:
    """Make a field positive at exactly the grid points that are inside its region."""
    least = 1e-3 * (np.abs(field).max() or 1)
    return np.where(inside, np.maximum(field, least), np.minimum(field, -least))


def _fields(grid: pd.DataFrame, *, ratio: bool) -> dict[str, Array]:
    """For each region, values on the grid whose zero contour is its boundary.

    A sign is lost where a confidence limit crosses the null. Refuted points have no limits, so
    that boundary is only smoothed between the points on either side.
    """
    status = grid["status"].to_numpy()
    refuted = status == REFUTED
    fields = {}
    if not refuted.all():
        nearest = tuple(ndimage.distance_transform_edt(refuted, return_indices=True)[1])
        for name, column, sign in ((POSITIVE, "ci_lower", 1), (NEGATIVE, "ci_upper", -1)):
            limit = grid[column].to_numpy(float)[nearest]
            if ratio:
                limit = np.log(np.maximum(limit, 1e-300))
            margin = np.nan_to_num(sign * limit, posinf=0, neginf=0)
            fields[name] = _agreeing(margin, status[nearest] == name)
    smoothed = ndimage.gaussian_filter(refuted - 0.5, 1.3, mode="nearest")
    fields[REFUTED] = _agreeing(smoothed, refuted)
    return fields


def draw_sign_map(
    frontier: pd.DataFrame,
    gamma_marks: Mapping[str, float],
    drift_marks: Mapping[str, float],
    unit: str,
    *,
    ratio: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """The effect's sign over a grid of (Γ, δ). ``unit`` names the scale of δ."""
    own = ax is None
    figure, (ax,) = get_axes(ax)
    grid = frontier.pivot(index="max_drift", columns="gamma")
    gammas = grid["status"].columns.to_numpy(float)
    drifts = grid.index.to_numpy(float)
    styles = {
        POSITIVE: (SKY, None, "Ratio is above 1" if ratio else "Effect is positive"),
        NEGATIVE: (ORANGE, "/", "Ratio is below 1" if ratio else "Effect is negative"),
        UNKNOWN: (_NO_SIGN, None, "Direction unknown" if ratio else "Sign unknown"),
        REFUTED: (GREY, None, "Refuted by the data"),
    }
    statuses = set(frontier["status"])
    present = {status: style for status, style in styles.items() if status in statuses}
    ax.fill_between(gammas, drifts[0], drifts[-1], color=_NO_SIGN, linewidth=0, zorder=0)
    for status, field in _fields(grid, ratio=ratio).items():
        if status in present:
            colour, hatch, _ = styles[status]
            levels = [0, 2 * field.max()]
            ax.contourf(gammas, drifts, field, levels, colors=[colour], hatches=[hatch], zorder=1)
            if field.min() < 0:
                ax.contour(gammas, drifts, field, [0], colors=GREY, linewidths=0.8, zorder=1)
    log_scale(ax, "x")
    ax.set(xlim=(gammas[0], gammas[-1]), ylim=(drifts[0], drifts[-1]))
    label_axes(ax, GAMMA_LABEL, f"{_DRIFT_LABEL} ({unit})")
    handles: list[Any] = [
        Patch(facecolor=colour, edgecolor=GREY, hatch=hatch, label=name)
        for colour, hatch, name in present.values()
    ]
    marks = mark_benchmarks(ax, gamma_marks) + mark_benchmarks(ax, drift_marks, "y")
    add_legend(ax, handles + marks[:1], own=own)
    return figure


def draw_drift_limits(
    frontier: pd.DataFrame,
    drift_marks: Mapping[str, float],
    label: str,
    alpha: float,
    *,
    ratio: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """The trial's interval for the cohort's effect, against the drift allowed."""
    own = ax is None
    rows = frontier.sort_values("max_drift")
    figure, (ax,) = get_axes(ax)
    if ratio:
        log_scale(ax, "y")
    drifts = rows["max_drift"]
    limits = rows[["ci_lower", "ci_upper"]].to_numpy(float)
    null = 1.0 if ratio else 0.0
    bottom, top = span([null, *limits.flat], log=ratio)
    low, high = np.clip(limits, bottom, top).T
    band = draw_band(ax, drifts, low, high, f"{confidence(alpha)} interval for the effect")
    ax.axhline(null, color="black", linewidth=0.6)
    ax.set(xlim=(drifts.min(), drifts.max()), ylim=(bottom, top))
    drift_label = f"{_DRIFT_LABEL} (log ratio)" if ratio else _DRIFT_LABEL
    label_axes(ax, drift_label, label)
    add_legend(ax, [band, *mark_benchmarks(ax, drift_marks)], own=own)
    return figure


def _mark_covariates(ax: Axes, marks: pd.DataFrame, gammas: Array) -> list[Any]:
    """Plot each measured covariate's Γ and R², and name the eight strongest."""
    x = marks["gamma"].clip(upper=gammas[-1])
    y = marks["r2"]
    handles = ax.plot(x, y, "kD", ms=5, clip_on=False, zorder=5, label="Measured covariates")
    strength = (x - 1) * np.sqrt(y / x)
    taken: list[Any] = []
    for term in strength.nlargest(8).index:
        text = literal(term, 24)
        gamma = marks["gamma"][term]
        if x[term] < gamma:  # it lies beyond the axis
            text = f"{text} (Γ = {gamma:.3g})"
        near_edge = x[term] > gammas[-4]
        label = ax.annotate(
            text,
            (x[term], y[term]),
            xytext=(-5, 4) if near_edge else (5, 4),
            textcoords="offset points",
            ha="right" if near_edge else "left",
            in_layout=False,
        )
        while any(label.get_window_extent().overlaps(box) for box in taken):
            label.set_y(label.get_position()[1] + 5)
        taken.append(label.get_window_extent())
    return handles


def draw_contours(
    grid: pd.DataFrame,
    marks: pd.DataFrame,
    title: str,
    alpha: float,
    *,
    ratio: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Contours of the confidence limit on the side of no effect, over a grid of (Γ, R²)."""
    own = ax is None
    null = 1.0 if ratio else 0.0
    figure, (ax,) = get_axes(ax, (7.2, 5.2))
    table = grid.pivot(index="max_r2", columns="gamma")
    low = table["ci_lower"].to_numpy(float)
    high = table["ci_upper"].to_numpy(float)
    gammas = table["ci_lower"].columns.to_numpy(float)
    shares = table.index.to_numpy(float)
    refuted = np.isnan(low)
    handles: list[Any] = []
    if refuted.any():
        ax.contourf(gammas, shares, 1.0 * refuted, [0.01, 2], colors=[GREY], alpha=0.35)
        handles.append(Patch(color=GREY, alpha=0.35, label="Refuted, or no ratio"))
    if not refuted.all():
        positive = np.nanmax(low) - null >= null - np.nanmin(high)
        limits = np.ma.masked_invalid(low if positive else high)
        end = "Lower" if positive else "Upper"
        name = f"{end} {confidence(alpha)} limit"
        lines = ax.contour(gammas, shares, limits, 7, colors=GREY, linewidths=0.7, linestyles="-")
        ax.clabel(lines, fmt="%.3g", fontsize="small")
        handles.append(Line2D([], [], color=GREY, linewidth=0.7, label=name))
        sign = 1 if positive else -1
        margin = (limits - null) * sign
        if margin.max() > 0:
            ax.contourf(gammas, shares, margin, [0, 2 * margin.max()], colors=[SKY], alpha=0.3)
            handles.append(
                Patch(color=SKY, alpha=0.3, label="The interval shows the effect's direction")
            )
        if margin.min() < 0 < margin.max():
            ax.contour(gammas, shares, margin, [0], colors=VERMILION, linewidths=2.2)
            handles.append(Line2D([], [], color=VERMILION, lw=2.2, label="The conclusion tips"))
    log_scale(ax, "x")
    ax.set(xlim=(1, gammas[-1]), ylim=(0, shares[-1]))
    handles += _mark_covariates(ax, marks, gammas)
    ax.set_title(literal(title, 70), fontsize="medium", loc="left")
    label_axes(ax, GAMMA_LABEL, "R², its share of the outcome's residual variance")
    add_legend(ax, handles, own=own)
    return figure
