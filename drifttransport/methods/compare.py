"""Several results in one summary."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from .._utils.checks import check_alpha
from .._utils.text import Verbatim, interval_header, listing
from ..estimation.study import Study
from ..exceptions import quietly
from ..report.estimates import MINIMAX, estimate_cells
from ..report.results import Results
from ..report.summary import Summary, Table
from .minimax.path_results import PathResults, paper_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GROUPS = ("subgroup", "trial")


def _parts(frame: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """A result's rows by subgroup or trial, if it has those, each with the end of its heading."""
    kind = frame.columns[0]
    if kind not in _GROUPS:
        return [("", frame)]
    return [(f", {label}", frame[frame[kind] == label]) for label in frame[kind].unique()]


def _stacked(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    # As objects, labels stay as they are beside results that have none: 1 does not become 1.0.
    parts = []
    for name, own in frames.items():
        types = {kind: object for kind in _GROUPS if kind in own}
        parts.append(own.astype(types).assign(model=name))
    frame = pd.concat(parts)
    first = [name for name in ("model", *_GROUPS) if name in frame]
    rest = [name for name in frame if name not in first]
    return frame[first + rest].reset_index(drop=True)


def _lines(
    name: str, study: Study, frame: pd.DataFrame, measure: str, digits: int
) -> list[list[str]]:
    """One result's lines of the table, under a heading for each of its parts."""
    lines: list[list[str]] = []
    for group, own in _parts(frame):
        lines.append([Verbatim(name + group + measure), "", "", "", ""])
        lines += [[f"  {label}", *cells] for label, *cells in estimate_cells(study, own, digits)]
    return lines


class Comparison(Summary):
    """A statsmodels ``Summary`` of several results, made by `compare`."""

    def __init__(self, results: Mapping[str, Results], alpha: float, digits: int) -> None:
        self._results = dict(results)
        self._alpha = alpha
        labels = {result.effect_label for result in results.values()}
        self._label = labels.pop() if len(labels) == 1 else "Estimate"
        all_paths = all(isinstance(result, PathResults) for result in results.values())
        warnings = []
        with quietly():  # they are printed below
            frames = {name: result._plotted(alpha) for name, result in results.items()}
            for name, result in results.items():
                warnings += [f"{name!r}: {warning}" for warning in result.summary().warnings]
        lines = []
        for name, result in results.items():
            shown = frames[name]
            if all_paths:  # their minimax estimates are in the paper's table
                shown = shown[shown["estimator"] != MINIMAX]
            measure = f" ({result.effect_label})" if self._label == "Estimate" else ""
            lines += _lines(name, result._study, shown, measure, digits)
        header = [Verbatim(self._label), "estimate", "std err", *interval_header(alpha)]
        tables = [Table(lines, header)]
        frame = _stacked(frames)
        notes = []
        if all_paths:
            tables.insert(0, paper_table(frame, digits))
            notes.append("Baseline and minimax estimates have their standard error in brackets.")
        if (frame["estimator"] == MINIMAX).any():
            notes.append("Minimax errors show sampling variation, not the distance to the effect.")
        if any(result.effect != "difference" for result in results.values()):
            notes.append("A ratio's standard error and δ are on the log scale.")
        super().__init__(tables, notes, warnings)

    def summary(self) -> "Comparison":
        """Itself, so that it can stand wherever a result does."""
        return self

    def estimates(self, alpha: float | None = None) -> pd.DataFrame:
        """Each result's `Results.estimates`, stacked, with its name in the column ``model``.

        ``alpha`` is by default that of the summary.
        """
        alpha = self._alpha if alpha is None else alpha
        return _stacked({name: result.estimates(alpha) for name, result in self._results.items()})

    def plot_estimates(self, *, alpha: float | None = None, ax: "Axes | None" = None) -> "Figure":
        """Draw `estimates` as a forest plot on ``ax``, or on new axes, and return the figure."""
        from ..report.forest_plot import draw_estimates

        alpha = self._alpha if alpha is None else alpha
        ratios = {result.effect != "difference" for result in self._results.values()}
        if len(ratios) > 1:
            raise ValueError("Differences and ratios cannot share an axis. Plot them apart.")
        frame = _stacked({name: result._plotted(alpha) for name, result in self._results.items()})
        return draw_estimates(frame, self._label, alpha, ax, ratio=ratios.pop())


def compare(results: Mapping[str, Results], *, alpha: float = 0.05, digits: int = 3) -> Comparison:
    """Set several results side by side; paths give the paper's Table 2.

    Parameters
    ----------
    results : mapping
        Results that hold an effect, by the names to print.
    alpha : float, default 0.05
        One minus the confidence level.
    digits : int, default 3
        Decimals to print.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> hiv = dt.datasets.load_hiv()  # simulated
    >>> model = dt.DriftTransport.from_formula(hiv.formula, hiv.data, hiv.source)
    >>> both = dt.compare({"Weak": model.bounds(1.2), "Strong": model.bounds(2)})
    >>> both.estimates()["model"].unique().tolist()
    ['Weak', 'Strong']
    """
    if not isinstance(results, Mapping) or not results:
        raise ValueError("compare takes a mapping from names to results, as in {'Linear': fit}.")
    wrong = [name for name, result in results.items() if not isinstance(result, Results)]
    if wrong:
        raise ValueError(
            f"{listing(wrong)} holds no estimate of the effect. Pass a fit, a path or bounds."
        )
    named = {str(name): result for name, result in results.items()}
    if len(named) < len(results):
        raise ValueError(f"Two of the names {listing(results)} print alike. Rename one.")
    return Comparison(named, check_alpha(alpha), digits)
