"""Results of minimax fits over a grid of Γ."""

import math
import numbers
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..._utils.checks import check_alpha
from ..._utils.text import Verbatim, interval_header, number, probability
from ...findings.base import Note, announce
from ...report.estimates import (
    ANCHORED,
    COHORT_ONLY,
    COMBINED,
    LOWER,
    MINIMAX,
    TRIAL_ONLY,
    UPPER,
    Row,
    estimand,
    estimate_table,
    tidy,
)
from ...report.results import Results, assemble, heading
from ...report.summary import Summary, Table
from ..bounds.results import ANCHORED_NOTE
from ..sensitivity.benchmarks import gamma_benchmarks
from .path import Path
from .results import NOT_AN_INTERVAL, MinimaxResults, settings_facts, solution_notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def paper_table(frame: pd.DataFrame, digits: int) -> Table:
    """The paper's Table 2, from a tidy frame with a column ``model``."""
    gammas = sorted(frame["gamma"][frame["estimator"] == MINIMAX].unique())
    shown = frame[frame["estimator"].isin([TRIAL_ONLY, MINIMAX])]
    lines = []
    for name, own in shown.groupby("model", sort=False):
        cells = {}
        for row in own.itertuples():
            gamma = row.gamma if row.estimator == MINIMAX else None
            cells[gamma] = f"{number(row.estimate, digits)} ({number(row.std_error, digits)})"
        lines.append([Verbatim(name), *(cells.get(gamma, "") for gamma in [None, *gammas])])
    return Table(lines, ["Method", "Baseline", *(f"Γ = {gamma:g}" for gamma in gammas)])


def _of(frame: pd.DataFrame, estimator: str) -> pd.DataFrame:
    return frame[frame["estimator"] == estimator].reset_index(drop=True)


class PathResults(Results):
    """Minimax estimates over a grid of Γ, which share any bootstrap draws.

    ``path[gamma]`` is the `MinimaxResults` at one Γ, and iterating gives each in turn.

    Attributes
    ----------
    gammas : list of float
        The grid.
    ate, ate_se : pandas.Series
        The estimates and their standard errors, by Γ.
    baseline : float
        The estimate with no drift.
    """

    def __init__(self, model: Any, path: Path) -> None:
        draws = path.points[0].fit.errors.used_draws
        findings = list(path.findings)
        if draws is not None:
            findings += draws.findings
        super().__init__(model, path.study, findings)
        self._path = path
        self._fits = {p.step.gamma: MinimaxResults(model, path.only(p)) for p in path.points}
        self.gammas = list(self._fits)
        index = pd.Index(self.gammas, name="gamma")
        self.ate = pd.Series([fit.ate for fit in self], index, name="ate")
        self.ate_se = pd.Series([fit.ate_se for fit in self], index, name="ate_se")
        self.baseline = path.baseline

    @property
    def baseline_se(self) -> float:
        """The baseline's standard error, as `DriftTransport.fit_known_drift` gives it."""
        return self._path.baseline_se

    def _find(self, gamma: object) -> float | None:
        if not isinstance(gamma, numbers.Real):
            return None
        return next((g for g in self._fits if math.isclose(g, gamma, rel_tol=1e-12)), None)

    def __contains__(self, item: object) -> bool:
        return self._find(item) is not None or any(item is fit for fit in self)

    def __getitem__(self, gamma: float) -> MinimaxResults:
        nearest = self._find(gamma)
        if nearest is None:
            raise KeyError(f"The path has no gamma={gamma!r}; its grid is {self.gammas}.")
        return self._fits[nearest]

    def __iter__(self) -> Iterator[MinimaxResults]:
        return iter(self._fits.values())

    def __len__(self) -> int:
        return len(self._fits)

    def _rows(self, alpha: float) -> list[Row]:
        announce(self._path.check_notes(alpha), self._path.issued)
        return self._path.rows(alpha, "normal")

    def _ends(self, digits: int) -> str:
        ends = dict.fromkeys((self.gammas[0], self.gammas[-1]))
        return " to ".join(f"{number(self[g].ate, digits)} at Γ = {g:g}" for g in ends)

    def _headline(self) -> str:
        return f"minimax estimate {self._ends(4)}; see summary()"

    def to_frame(self, alpha: float = 0.05, *, method: str = "normal") -> pd.DataFrame:
        """One row per Γ: the minimax estimate, the baseline, the anchored estimate and bounds.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        method : {"normal", "percentile"}, default "normal"
            The kind of minimax limits in ``ci_lower`` and ``ci_upper``.

        Returns
        -------
        pandas.DataFrame
            After ``max_drift``, the combined estimate and its interval follow ``gamma``.
        """
        frame = tidy(self._path.rows(check_alpha(alpha), method))
        points = self._path.points
        announce(self._path.check_notes(alpha), self._path.issued)
        minimax = _of(frame, MINIMAX)
        lower = _of(frame, LOWER)
        combined = _of(frame, COMBINED)
        first = {"gamma": minimax["gamma"]}
        if len(combined):
            first["max_drift"] = combined["max_drift"]
            first["combined"] = combined["estimate"]
            first["combined_ci_lower"] = combined["ci_lower"]
            first["combined_ci_upper"] = combined["ci_upper"]
        return pd.DataFrame(
            {
                **first,
                "ate": minimax["estimate"],
                "ate_se": minimax["std_error"],
                "ci_lower": minimax["ci_lower"],
                "ci_upper": minimax["ci_upper"],
                "baseline": self.baseline,
                "baseline_se": self.baseline_se,
                "anchored": _of(frame, ANCHORED)["estimate"],
                "lower": lower["estimate"],
                "upper": _of(frame, UPPER)["estimate"],
                "bounds_ci_lower": lower["ci_lower"],
                "bounds_ci_upper": lower["ci_upper"],
                "outside_bounds": [point.is_outside(alpha) for point in points],
                "penalty": [point.step.penalty for point in points],
                "box_active": [point.box_active for point in points],
            }
        )

    def _combined_table(self, frame: pd.DataFrame, alpha: float, digits: int) -> Table:
        points = self._path.points
        rows = []
        for row, point in zip(_of(frame, COMBINED).itertuples(), points, strict=True):
            figures = [number(v, digits) for v in (row.estimate, row.ci_lower, row.ci_upper)]
            conflict = probability(point.answer.conflict_pvalue)
            rows.append([f"Γ = {row.gamma:g}", *figures, conflict])
        title = f"Combined (δ = {points[0].max_drift:g})"
        return Table(rows, [title, "estimate", *interval_header(alpha), "conflict p-value"])

    def _bounds_table(self, frame: pd.DataFrame, alpha: float, digits: int) -> Table:
        lower = _of(frame, LOWER)
        columns = [
            lower["estimate"],
            _of(frame, UPPER)["estimate"],
            lower["ci_lower"],
            lower["ci_upper"],
            _of(frame, ANCHORED)["estimate"],
        ]
        rows = []
        for gamma, *values in zip(self.gammas, *columns, strict=True):
            rows.append([f"Γ = {gamma:g}", *(number(value, digits) for value in values)])
        return Table(rows, ["Sharp bounds", "lower", "upper", *interval_header(alpha), "anchored"])

    def summary(self, alpha: float = 0.05, *, digits: int = 3) -> Summary:
        """The paper's Table 2, the bounds at each Γ, and what each source says alone.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        digits : int, default 3
            Decimals to print.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Warns
        -----
        OutsideBoundsWarning
            If an estimate lies outside its bounds' confidence interval.
        """
        study = self._study
        path = self._path
        frame = self._frame(alpha)
        sources = frame[frame["estimator"].isin([TRIAL_ONLY, COHORT_ONLY])]
        learner = study.learner_label.capitalize().replace("Lightgbm-forest", "LightGBM")
        title = "Minimax Drift Transport over Γ"
        tables = [
            heading(title, study, study.nuisances(3), settings_facts(path)),
            paper_table(frame.assign(model=learner), digits),
        ]
        if (frame["estimator"] == COMBINED).any():
            tables.append(self._combined_table(frame, alpha, digits))
        tables.append(self._bounds_table(frame, alpha, digits))
        tables.append(estimate_table(study, self._effect, sources, alpha, digits))
        line = (
            f"{estimand(study, self._effect)}, by the paper's minimax estimate: "
            f"{self._ends(digits)}. {NOT_AN_INTERVAL}"
        )
        findings = [
            *path.check_notes(alpha),
            Note("The minimax estimates have their standard errors in brackets."),
            Note("Each interval of the bounds holds if hidden confounding is at most its Γ."),
            ANCHORED_NOTE,
            *solution_notes(path),
        ]
        return assemble(self._study, line, tables, findings + self._findings + path.bounds_notes())

    def plot(
        self, *, alpha: float = 0.05, benchmarks: bool = True, ax: "Axes | None" = None
    ) -> "Figure":
        """Plot the estimates and bounds against Γ.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        benchmarks : bool, default True
            Mark the three strongest covariates' benchmarks for Γ, where they fall
            within the grid.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .plot import draw_gamma_path

        frame = self._frame(alpha)
        points = self._path.points
        marks = {}
        if benchmarks:
            gammas = gamma_benchmarks(self._study, points[0].execution)["gamma"].head(3)
            marks = gammas.rename(index=self._study.design.names.labels.english).to_dict()
        outside = [point.step.gamma for point in points if point.is_outside(alpha)]
        return draw_gamma_path(frame, outside, marks, self.effect_label, alpha, ax)
