"""Several results in one summary."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from .._utils.checks import check_alpha
from .._utils.text import Verbatim, interval_header, listing
from ..estimation.study import Study
from ..exceptions import quietly
from ..findings.repeated import grouped
from ..report.estimates import MINIMAX, effect_name, estimate_cells
from ..report.results import Results
from ..report.summary import Summary, Table
from .homogeneity.results import HomogeneityResults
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


def _scale(result: Results) -> str:
    """The same for results that can share an axis. An amount has units of its own."""
    design = result._study.design
    name = effect_name(result._study, result._effect)
    if result._effect.is_ratio or design.outcome.is_risk:
        return name
    return f"{name}: {design.outcome_title}"


def _test_table(tests: Mapping[str, HomogeneityResults], alpha: float, digits: int) -> Table:
    """The paper's Table 1."""
    each = {name: test._cells(alpha, digits) for name, test in tests.items()}
    order = [
        "Test",
        "n",
        "Retained n",
        "Trimmed",
        "theta",
        "SE",
        "Statistic",
        "df",
        "p-value",
        "Reject",
    ]
    columns = [column for column in order if any(column in cells for cells in each.values())]
    rows = [[Verbatim(name), *(cells.get(c, "") for c in columns)] for name, cells in each.items()]
    return Table(rows, ["Sample", *columns])


class Comparison(Summary):
    """A statsmodels ``Summary`` of several results, made by `compare`."""

    def __init__(
        self, results: Mapping[str, Results | HomogeneityResults], alpha: float, digits: int
    ) -> None:
        self._alpha = alpha
        self._results = {name: one for name, one in results.items() if isinstance(one, Results)}
        self._tests = {name: one for name, one in results.items() if not isinstance(one, Results)}
        warnings = []
        with quietly():  # they are printed below
            for name, result in results.items():
                warnings += [f"{name!r}: {warning}" for warning in result.summary().warnings]
            tables, notes = self._effect_tables(digits) if self._results else ([], [])
        if self._tests:
            tables.append(_test_table(self._tests, alpha, digits))
            notes.append(
                f"Each test is of equal conditional effects, at the {100 * alpha:g}% level."
            )
        super().__init__(tables, notes, warnings)

    def _effect_tables(self, digits: int) -> tuple[list[Table], list[str]]:
        results = self._results
        alpha = self._alpha
        labels = {result.effect_label for result in results.values()}
        self._label = labels.pop() if len(labels) == 1 else "Estimate"
        all_paths = all(isinstance(result, PathResults) for result in results.values())
        frames = {name: result._plotted(alpha) for name, result in results.items()}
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
        return tables, notes

    def summary(self) -> "Comparison":
        """Itself, so that it can stand wherever a result does."""
        return self

    def estimates(self, alpha: float | None = None) -> pd.DataFrame:
        """Each result's `Results.estimates`, stacked, with its name in the column ``model``.

        If their outcomes or scales differ, the columns ``outcome`` and ``scale`` follow. With only
        homogeneity tests, it is `tests`. ``alpha`` is by default that of the summary.
        """
        alpha = self._alpha if alpha is None else alpha
        if not self._results:
            return self.tests(alpha)
        frame = _stacked({name: result.estimates(alpha) for name, result in self._results.items()})
        kinds = {
            name: (r._study.design.outcome.name, _scale(r)) for name, r in self._results.items()
        }
        if len(set(kinds.values())) > 1:
            frame[["outcome", "scale"]] = [kinds[name] for name in frame["model"]]
        return frame

    def tests(self, alpha: float | None = None) -> pd.DataFrame:
        """Each homogeneity test's ``to_frame``, stacked, with its ``model`` and ``method``."""
        alpha = self._alpha if alpha is None else alpha
        frames = {name: test.to_frame(alpha) for name, test in self._tests.items()}
        if not frames:
            return pd.DataFrame(columns=["model", "method"])
        return pd.concat(frames, names=["model", "method"]).reset_index()

    def plot_estimates(self, *, alpha: float | None = None, ax: "Axes | None" = None) -> "Figure":
        """Draw `estimates` as a forest plot, with a panel for each scale, and return the figure.

        ``ax`` can take it if there is only one.
        """
        from ..report.forest_plot import draw_estimates, draw_panels

        alpha = self._alpha if alpha is None else alpha
        panels = []
        for scale, names in grouped(
            self._results, lambda name: _scale(self._results[name])
        ).items():
            results = [self._results[name] for name in names]
            frame = _stacked({name: self._results[name]._plotted(alpha) for name in names})
            labels = {result.effect_label for result in results}
            label = labels.pop() if len(labels) == 1 else scale
            panels.append((frame, label, results[0]._effect.is_ratio))
        if not panels:
            raise ValueError("Homogeneity tests hold no estimate to plot. Use tests().")
        if len(panels) == 1:
            frame, label, ratio = panels[0]
            return draw_estimates(frame, label, alpha, ax, ratio=ratio)
        if ax is not None:
            raise ValueError("Results on different scales cannot share an axis. Leave out ax=.")
        return draw_panels(panels, alpha)


def compare(
    results: Mapping[str, Results | HomogeneityResults], *, alpha: float = 0.05, digits: int = 3
) -> Comparison:
    """Set several results side by side; paths give the paper's Table 2, and tests its Table 1.

    Parameters
    ----------
    results : mapping
        Results that hold an effect, or homogeneity tests, by the names to print.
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
    wrong = [
        name
        for name, result in results.items()
        if not isinstance(result, Results | HomogeneityResults)
    ]
    if wrong:
        raise ValueError(
            f"{listing(wrong)} holds no estimate of the effect. Pass a fit, bounds or a test."
        )
    named = {str(name): result for name, result in results.items()}
    if len(named) < len(results):
        raise ValueError(f"Two of the names {listing(results)} print alike. Rename one.")
    return Comparison(named, check_alpha(alpha), digits)
