"""Error-ratio heatmaps, as in the paper's Figure 1."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .study import PENALTIES

_SHADES = 2.5  # log2 of the ratio at which the colour saturates


def _panel(ax: Axes, cells: pd.DataFrame, target: str, title: str) -> None:
    grid = cells.pivot(index="confounding", columns="gamma", values=f"{target}_ratio")
    shade = np.log2(grid.to_numpy())
    ax.imshow(shade, cmap="RdBu_r", vmin=-_SHADES, vmax=_SHADES, aspect="auto")
    for (i, j), ratio in np.ndenumerate(grid.to_numpy()):
        colour = "white" if abs(shade[i, j]) > 0.6 * _SHADES else "black"
        text = f"{ratio:.2f}" if ratio < 10 else f"{ratio:.0f}"
        ax.text(j, i, text, ha="center", va="center", fontsize=7, color=colour)
    ax.set_xticks(range(grid.shape[1]), [f"{gamma:g}" for gamma in grid.columns])
    ax.set_yticks(range(grid.shape[0]), [f"{level:g}" for level in grid.index])
    ax.set_title(title, fontsize=10)


def heatmaps(ratios: pd.DataFrame, title: str) -> Figure:
    """One size and split: a row per penalty, then the anchored estimate."""
    figure = Figure(figsize=(16, 11), layout="constrained")
    axes = figure.subplots(len(PENALTIES) + 1, 4)
    panels = [(name, target) for name in ("published", "augmented") for target in ("drift", "ate")]
    for row, penalty in zip(axes, PENALTIES, strict=False):
        for ax, (name, target) in zip(row, panels, strict=True):
            cells = ratios[(ratios["estimator"] == name) & (ratios["penalty"] == penalty)]
            what = "effect" if target == "ate" else "drift"
            _panel(ax, cells, target, f"{name.capitalize()}, λ = {penalty:g}: {what}")
    anchored = ratios[ratios["estimator"] == "anchored"]
    _panel(axes[-1, 1], anchored, "ate", "Anchored: effect")
    for ax in axes[-1, [0, 2, 3]]:
        ax.remove()
    figure.suptitle(f"{title}. RMSE over the no-drift baseline's; blue (below 1) is better.")
    figure.supxlabel("Γ")
    figure.supylabel("Strength of hidden confounding")
    return figure
