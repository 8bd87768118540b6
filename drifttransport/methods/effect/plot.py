"""The drift along one covariate."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._utils.text import confidence
from ...estimation.estimate import critical_value
from ...report.canvas import BLUE, SKY, add_legend, get_axes, label_axes, literal


def draw_drift(
    profile: pd.DataFrame,
    outcome: str,
    alpha: float,
    df: float = float("inf"),
    ax: Axes | None = None,
) -> Figure:
    """A curve over a numeric index, or a point for each level; columns ``drift`` and ``se``."""
    own = ax is None
    figure, (ax,) = get_axes(ax)
    x = profile.index
    drift = profile["drift"]
    half = critical_value(alpha, df) * profile["se"]
    band = f"{confidence(alpha)} sampling range" if half.notna().all() else None
    if x.dtype.kind == "f" and len(x) > 5:
        ax.plot(x, drift, color=BLUE, label="Drift")
        if band:
            ax.fill_between(x, drift - half, drift + half, color=SKY, alpha=0.35, lw=0, label=band)
    else:
        labels = [f"{v:g}" if isinstance(v, float) else literal(v, 24) for v in x]
        name = f"Drift, {band}" if band else "Drift"
        places = range(len(x))
        ax.errorbar(places, drift, half if band else None, fmt="o", color=BLUE, label=name)
        ax.set_xticks(places, labels)
        ax.set_xlim(-0.5, len(x) - 0.5)
        widest = max(tick.get_window_extent().width for tick in ax.get_xticklabels())
        if widest > ax.bbox.width / len(x):
            ax.tick_params(axis="x", labelrotation=90)
            own = False  # upright names take the room below the axes
    ax.axhline(0, color="black", linewidth=0.6)
    label_axes(ax, x.name, f"Cohort's effect minus trial's ({outcome})")
    add_legend(ax, own=own)
    return figure
