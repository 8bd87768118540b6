"""What the figures share: colours, axes, legends and benchmark lines."""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import ScaledTranslation

BLUE = "#0072B2"
SKY = "#56B4E9"
ORANGE = "#E69F00"
VERMILION = "#D55E00"
GREY = "#666666"
GAMMA_LABEL = "Γ, the hidden confounding allowed"


class _FigureShownOnce(Figure):
    def _repr_mimebundle_(self, **_: Any) -> dict[str, bytes]:
        """Show the figure as a cell's value, and stop the notebook showing it after the cell.

        The image is ours to give: IPython has no figure formatter until its first plot is done.
        """
        if "inline" not in matplotlib.get_backend():
            return {}
        import matplotlib.pyplot as plt

        image = io.BytesIO()
        self.savefig(image, format="png")
        plt.close(self)
        return {"image/png": image.getvalue()}


def get_axes(
    ax: Axes | None, size: tuple[float, float] = (7.2, 4.8), panels: int = 1
) -> tuple[Any, list[Axes]]:
    """The caller's axes and their top figure, or new ones."""
    if ax is not None:
        return ax.figure.figure, [ax]
    import matplotlib.pyplot as plt

    figure = plt.figure(figsize=size, layout="constrained", FigureClass=_FigureShownOnce)
    if panels == 3:  # two above one, since three abreast are too small to read on a page
        axes = list(figure.subplot_mosaic("ab;cc").values())
    else:
        axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def stacked_axes(size: tuple[float, float], heights: Sequence[float]) -> tuple[Any, list[Axes]]:
    """A new figure, with a panel of each relative height, one above another."""
    figure, (first,) = get_axes(None, size)
    first.remove()
    axes = list(figure.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0])
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: Any, width: int = 45) -> str:
    """Wrap a user's text, and keep matplotlib from reading its dollar signs as mathematics."""
    return textwrap.fill(str(text), width).replace("$", r"\$")


def label_axes(ax: Axes, x: Any, y: Any = "") -> None:
    """Wrap each label to about the length of its side."""
    per_pixel = 72 / ax.figure.dpi / (0.5 * float(ax.xaxis.label.get_fontsize()))
    ax.set_xlabel(literal(x, max(20, int(ax.bbox.width * per_pixel))))
    ax.set_ylabel(literal(y, max(20, int(ax.bbox.height * per_pixel))))


class _RoundLogLocator(LogLocator):
    """As many round values as there is room for, however narrow or wide the range."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((vmin, vmax))
        axis: Any = self.axis
        most = int(np.clip(axis.get_tick_space(), 3, 8))
        if high < 3 * low:
            return MaxNLocator(most - 1, steps=[1, 2, 5, 10]).tick_values(low, high)
        decades = 10.0 ** np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 3, 5), (1, 2, 5), (1, 3), (1,)):
            ticks = np.outer(decades, steps).ravel()
            ticks = ticks[(ticks >= low) & (ticks <= high * (1 + 1e-9))]
            if len(ticks) <= most:
                break
        stride = max(1, math.ceil(len(ticks) / most))
        return ticks[::stride]


def log_scale(ax: Axes, which: str) -> None:
    """A log axis labelled with plain numbers."""
    ax.set(**{f"{which}scale": "log"})
    axis: Axis = getattr(ax, f"{which}axis")
    axis.set_major_locator(_RoundLogLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def span(values: Any, *, log: bool = False) -> tuple[float, float]:
    """Limits with a margin, around the values that the scale can show."""
    values = np.asarray(values, float).ravel()
    if log:
        values = np.log(values[values > 0])
    finite = values[np.isfinite(values)]
    low = finite.min()
    high = finite.max()
    margin = 0.06 * (high - low) if high > low else 0.5
    back = math.exp if log else float
    return back(low - margin), back(high + margin)


def _legend_below(ax: Axes, handles: Sequence[Any]) -> None:
    axes: Any = ax.transAxes
    inches = ax.figure.dpi_scale_trans + ScaledTranslation(0.5, 0, axes)
    most = 3 if ax.bbox.width > 4.5 * ax.figure.dpi else 2
    n_rows = math.ceil(len(handles) / most)
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0, -0.3 - 0.17 * len(ax.get_xlabel().splitlines())),
        bbox_transform=inches,
        ncols=math.ceil(len(handles) / n_rows),
        fontsize="small",
        frameon=False,
    )


def _legend_inside(ax: Axes, handles: Sequence[Any]) -> float:
    """Use the largest type that leaves most of the axes free. Returns the share it takes."""
    style: dict[str, Any] = {
        "loc": "lower center",
        "framealpha": 1,
        "edgecolor": "none",
        "columnspacing": 1,
        "labelspacing": 0.3,
        "handlelength": 1.5,
        "handletextpad": 0.5,
    }
    for size in ("small", "x-small", "xx-small"):
        for ncols in range(min(len(handles), 4), 0, -1):
            legend = ax.legend(handles=handles, fontsize=size, ncols=ncols, **style)
            box = legend.get_window_extent()
            if box.width <= 0.97 * ax.bbox.width:
                break
        if box.width <= 0.97 * ax.bbox.width and box.height <= 0.2 * ax.bbox.height:
            break
    return min(box.height / ax.bbox.height + 0.04, 0.6)


def add_legend(ax: Axes, handles: Sequence[Any] | None = None, *, own: bool) -> None:
    """Below our own axes; inside a caller's, in room made for it under the data."""
    if handles is None:
        handles, _ = ax.get_legend_handles_labels()
    if not handles:
        return
    if own:
        _legend_below(ax, handles)
        return
    share = _legend_inside(ax, handles)
    scale = ax.yaxis.get_transform()
    low, high = sorted(ax.get_ylim())
    if not isinstance(ax.yaxis.get_major_locator(), FixedLocator):  # no ticks beside the legend
        ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    bottom, top = scale.transform(np.array(ax.get_ylim()))
    new_bottom = (bottom - share * top) / (1 - share)
    ax.set_ylim(*scale.inverted().transform([new_bottom, top]))


def _name_benchmark(ax: Axes, name: str, value: float, offset: float, *, upright: bool) -> float:
    """Write a name along its line, ``offset`` points from the end. Returns its length in points."""
    points = 72 / ax.figure.dpi
    if len(name) > 28:
        name = name[:27] + "…"
    text = ax.annotate(
        literal(name),
        xy=(value, 1) if upright else (1, value),
        xytext=(0, -offset) if upright else (-offset, 0),
        xycoords=("data", "axes fraction") if upright else ("axes fraction", "data"),
        textcoords="offset points",
        rotation=90 if upright else 0,
        rotation_mode="anchor",
        ha="right",
        va="center",
        fontsize="small" if min(ax.bbox.size) * points > 180 else "x-small",
        bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 0.8},
        zorder=6,
        in_layout=False,
    )
    width, height = text.get_window_extent().size
    return (height if upright else width) * points


def mark_benchmarks(ax: Axes, marks: Mapping[str, float], which: str = "x") -> list[Line2D]:
    """A dotted line for each benchmark in view, named along it. Returns the legend's entry."""
    upright = which == "x"
    low, high = ax.get_xlim() if upright else ax.get_ylim()
    shown = sorted((value, str(name)) for name, value in marks.items() if low <= value <= high)
    if not shown:
        return []
    line: dict[str, Any] = {"color": "#444444", "linestyle": ":", "linewidth": 0.9}
    points = 72 / ax.figure.dpi
    offset = 0.0
    previous = -math.inf
    for value, name in shown:
        if upright:
            ax.axvline(value, **line)
            pixel, _ = ax.transData.transform((value, ax.get_ylim()[1]))
        else:
            ax.axhline(value, **line)
            _, pixel = ax.transData.transform((1, value))
        position = pixel * points
        # A name too close to the one before moves along its line, to start where that one ends.
        too_close = position - previous < 12
        if not too_close:
            offset = 3.0
        offset += _name_benchmark(ax, name, value, offset, upright=upright) + 5
        previous = position
    return [Line2D([], [], label="Benchmark", **line)]


def draw_band(ax: Axes, x: Any, low: Any, high: Any, label: str) -> Patch:
    """The interval to report: a filled band with heavy edges. Returns the legend's entry."""
    x = np.asarray(x, float)
    low = np.asarray(low, float)
    high = np.asarray(high, float)
    ax.fill_between(x, low, high, color=SKY, alpha=0.4, linewidth=0, label=label)
    ax.plot(x, low, x, high, color=BLUE, linewidth=2.2, zorder=3)
    known = np.pad(~np.isnan(low + high), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    ax.vlines(x[alone], low[alone], high[alone], color=SKY, alpha=0.4, linewidth=18)
    ax.plot(x[alone], low[alone], "_", x[alone], high[alone], "_", color=BLUE, ms=18, mew=2.2)
    return Patch(facecolor=SKY + "66", edgecolor=BLUE, linewidth=1.5, label=label)
