"""Results of minimax fits over a grid of Γ."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._checks import check_alpha
from ..exceptions import Note
from ..fitting.benchmarks import benchmark_frame
from ..fitting.path import Path
from ..fitting.review.ranges import range_notes
from .bounds import ANCHORED, source_rows
from .minimax import (
    MinimaxResults,
    check_against_bounds,
    is_outside,
    nuisance_notes,
    settings_facts,
    solution_notes,
)
from .report import Results, assemble, effect_name, estimate_table, heading
from .tables import WIDTH, Summary, Table, confidence, interval_header, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PathResults(Results):
    """Minimax estimates over a grid of Γ, from shared bootstrap draws.

    ``path[gamma]`` is the `MinimaxResults` at one Γ, and iterating gives each in turn.

    Attributes
    ----------
    gammas : list of float
        The grid.
    ate, ate_se : pandas.Series
        The estimates and their bootstrap standard deviations, by Γ.
    baseline, baseline_se : float
        The estimate with no drift, and its standard deviation over the same draws.
    """

    def __init__(self, model: object, path: Path) -> None:
        notes, draws = nuisance_notes(path), path.points[0].draws
        self._path = path
        self._fits = {p.step.gamma: MinimaxResults(model, path, p, notes) for p in path.points}
        self.gammas = list(self._fits)
        index = pd.Index(self.gammas, name="gamma")
        self.ate = pd.Series([fit.ate for fit in self], index, name="ate")
        self.ate_se = pd.Series([fit.ate_se for fit in self], index, name="ate_se")
        self.baseline = path.baseline
        spread = np.nan if path.baseline_draws is None else path.baseline_draws.std(ddof=1)
        self.baseline_se = float(spread)
        notes = notes + range_notes(path.study.design, "The estimate", list(self.ate))
        super().__init__(model, path.study, notes + (draws.notes if draws else []))

    def __getitem__(self, gamma: float) -> MinimaxResults:
        nearest = min(self._fits, key=lambda known: abs(known - gamma))
        if not np.isclose(nearest, gamma, rtol=1e-12, atol=0):
            raise KeyError(f"The path has no gamma={gamma!r}; its grid is {self.gammas}.")
        return self._fits[nearest]

    def __iter__(self) -> Iterator[MinimaxResults]:
        return iter(self._fits.values())

    def __len__(self) -> int:
        return len(self._fits)

    def _frame(self, alpha: float, method: str) -> pd.DataFrame:
        rows = []
        for fit, point in zip(self, self._path.points, strict=True):
            bounds = self._study.bounds(fit.gamma)
            own, interval = fit._limits(alpha, method)[0], bounds.interval(alpha)
            rows.append(
                {
                    "gamma": fit.gamma,
                    "ate": fit.ate,
                    "ate_se": fit.ate_se,
                    "ci_lower": own[0],
                    "ci_upper": own[1],
                    "baseline": self.baseline,
                    "baseline_se": self.baseline_se,
                    "anchored": bounds.anchored,
                    "lower": bounds.lower,
                    "upper": bounds.upper,
                    "bounds_ci_lower": interval[0],
                    "bounds_ci_upper": interval[1],
                    "outside_bounds": is_outside(self._path, point, alpha),
                    "penalty": fit.penalty,
                    "box_active": fit.box_active,
                }
            )
        return pd.DataFrame(rows)

    def to_frame(self, alpha: float = 0.05, *, method: str = "normal") -> pd.DataFrame:
        """One row per Γ: the minimax estimate, the baseline, the anchored estimate and bounds.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        method : {"normal", "percentile"}, default "normal"
            The kind of bootstrap interval in ``ci_lower`` and ``ci_upper``.

        Returns
        -------
        pandas.DataFrame
        """
        frame = self._frame(alpha, method)
        check_against_bounds(self._path, self._path.points, alpha)
        return frame

    def _paper_tables(self) -> list[Table]:
        """Estimates with bootstrap SDs in brackets, in blocks as in the paper's Table 2."""
        headers = ["Baseline", *(f"Gamma = {gamma:g}" for gamma in self.gammas)]
        pairs = [(self.baseline, self.baseline_se), *zip(self.ate, self.ate_se, strict=True)]
        cells = [f"{number(value, 3)} ({number(se, 3)})" for value, se in pairs]
        label = self._study.learner_label.capitalize()
        across = min(4, (WIDTH - len("Method")) // (max(map(len, cells + headers)) + 1))
        padding = [""] * (-len(cells) % across if len(cells) > across else 0)
        headers, cells = headers + padding, cells + padding
        return [
            Table([[label, *cells[i : i + across]]], ["Method", *headers[i : i + across]])
            for i in range(0, len(cells), across)
        ]

    def summary(self, alpha: float = 0.05) -> Summary:
        """The paper's Table 2, then each source alone, the anchored estimate and the bounds.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Warns
        -----
        OutsideBoundsWarning
            If an estimate lies outside its bounds' confidence interval.
        """
        study, path, frame = self._study, self._path, self._frame(alpha, "normal")
        shown = ["ate", "anchored", "lower", "upper", "bounds_ci_lower", "bounds_ci_upper"]
        rows = [
            [f"{row['gamma']:g}{' !' * row['outside_bounds']}", *(number(row[c], 3) for c in shown)]
            for row in frame.to_dict("records")
        ]
        header = ["Gamma", "Minimax", "Anchored", "Lower bound", "Upper bound"]
        facts = settings_facts(path, path.points)
        tables = [
            heading("Minimax Drift Transport over Gamma", study, study.nuisances(3), facts),
            *self._paper_tables(),
            estimate_table(study, source_rows(study, alpha), alpha),
            Table(rows, header + interval_header(alpha)),
        ]
        outside = check_against_bounds(path, path.points, alpha)
        notes = [
            *(Note(f"(!) {note.text}", note.category) for note in outside),
            Note("Baseline and minimax estimates have their bootstrap SD in brackets."),
            Note(
                f"The last two columns are a {confidence(alpha)} interval for the cohort's effect "
                "if hidden confounding is at most that Gamma, whatever the drift."
            ),
            ANCHORED,
        ]
        notes += solution_notes(path, path.points)
        return assemble(tables, [*notes, *self._notes, *nuisance_notes(path)])

    def plot(
        self, *, alpha: float = 0.05, benchmarks: bool = True, ax: "Axes | None" = None
    ) -> "Figure":
        """Plot the estimates and bounds against Γ.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        benchmarks : bool, default True
            Mark the three strongest covariates' benchmarks for Γ (their 95th percentiles),
            where they fall within the grid.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .plots import draw_path

        frame = self.to_frame(check_alpha(alpha)).sort_values("gamma")
        marks = benchmark_frame(self._study)["95%"].head(3).to_dict() if benchmarks else {}
        label = f"{effect_name(self._study)} on {self._study.design.labels['outcome']}"
        return draw_path(frame, marks, label, alpha, ax)
