"""Results of the sensitivity analysis over Γ and δ."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._utils.checks import check_max_drift
from ..._utils.text import Verbatim, confidence, limit, number, plural
from ..._utils.typing import Array
from ...estimation.estimate import PointEstimate
from ...estimation.scales import EffectScale
from ...exceptions import DataError
from ...findings.base import Finding, Note
from ...report.estimates import UNKNOWN, Row, estimate_table, source_rows
from ...report.results import Results, assemble, frame_table, heading
from ...report.summary import Summary, Table
from ...source import Source
from ..bounds.offsets import r2_factor
from .benchmarks import LEVELS, SHARE, TERM

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN = 8  # terms in a summary


def shown(grid: Any) -> Any:
    """The six points of a grid that a summary shows."""
    return grid[:: (len(grid) - 1) // 5]


@dataclass(eq=False, repr=False)
class SensitivityResults(Results):
    """How conclusions depend on hidden confounding (Γ) and on the mean drift (δ).

    A threshold is infinite if no Γ up to ``max_gamma`` reaches it. If the cohort lacks
    outcomes or an arm, those for Γ are NaN, and the frontier is the trial's alone.

    Attributes
    ----------
    compatible_gamma : float
        The least Γ whose bounds hold the trial's answer: the confounding needed to explain
        the sources' disagreement without any drift.
    compatible_gamma_lower : float
        Its lower confidence limit. Above 1, the sources disagree beyond chance.
    tipping_gamma, tipping_gamma_ci : float
        The least Γ whose bounds, and whose confidence interval, hold zero.
    tipping_drift, tipping_drift_ci : float
        The least δ at which the trial's answer, and its confidence interval, can reach no
        effect. For a ratio, δ is on the log scale.
    benchmarks : pandas.DataFrame
        For each covariate term, the ``gamma`` and ``r2`` that ``combine`` would take from it. The
        first four columns are quantiles over the cohort of the odds ratio between its propensity
        fitted with and without the term. ``gamma`` is the 95% one, or more if the odds ratios'
        variance needs it. ``r2`` is the rise in an arm's residual sum of squares without the
        term, less the noise, as a share up to 1, in the arm where it is larger. ``pooled_r2`` is
        that rise over both arms, with the noise.
    drift_benchmarks : pandas.DataFrame
        Yardsticks for δ, in ``max_drift`` and as an ``sd_share`` of the trial's outcome. By
        ``kind``: how far the trial's answer moves when a term is left out; the SD of the effect
        between the trial's clusters, after the covariates; fixed shares of the SD; and the least
        that ``combine`` takes. A term has its raw ``shift`` and ``std_error``, and
        ``max_drift`` is √(shift² - std_error²), or 0.
    frontier : pandas.DataFrame
        For each ``gamma`` and ``max_drift`` on a grid, the combined interval and its
        ``status``: ``"refuted"``, ``"positive"``, ``"negative"`` or ``"sign unknown"``.
    """

    _effect: EffectScale = field()
    _trial: PointEstimate
    _cohort: PointEstimate | None
    _contours: Callable[[Array, Array, float | None], pd.DataFrame] | None
    _gammas: list[float]
    _frontier: Callable[[list[float]], pd.DataFrame]
    alpha: float
    max_gamma: float
    max_r2: float | None
    benchmarks: pd.DataFrame
    drift_benchmarks: pd.DataFrame
    tipping_drift: float
    tipping_drift_ci: float
    compatible_gamma: float
    compatible_gamma_lower: float
    tipping_gamma: float
    tipping_gamma_ci: float

    @cached_property
    def frontier(self) -> pd.DataFrame:
        """Worked out on first use, since a summary shows little of it."""
        return self._frontier(self._gammas)

    def _rows(self, alpha: float) -> list[Row]:
        return source_rows(self._trial, self._cohort, self._effect, alpha)

    def _threshold(self, gamma: float, digits: int) -> str:
        return f"> {self.max_gamma:.3g}" if np.isinf(gamma) else number(gamma, digits)

    def _first_verdict(self, digits: int) -> str:
        """What the plan's first contrast shows, and up to what drift."""
        plan = self._study.plan
        subject = "the trial alone"
        if plan.first.control is Source.COHORT:
            subject = "the comparison with external controls"
        drift = self.tipping_drift_ci
        if drift == 0 and plan.can_drift(plan.first):
            return f"{subject} does not show the effect's direction, even with no drift"
        if drift == 0:
            return f"{subject} does not show the effect's direction"
        if np.isfinite(drift):
            return f"{subject} shows the effect's direction up to δ = {number(drift, digits)}"
        if plan.uses_drift:
            return f"{subject} shows the effect's direction, whatever the drift"
        return f"{subject} shows the effect's direction"

    def _headline(self, digits: int = 3) -> str:
        text = self._first_verdict(digits)
        if not self._study.plan.uses_gamma:
            return text
        gamma = self.tipping_gamma_ci
        if gamma == 1:
            return f"{text}; the cohort alone does not, even with no confounding"
        if np.isinf(gamma):
            return f"{text}; the cohort alone shows it beyond Γ = {self.max_gamma:.3g}"
        return f"{text}; the cohort alone shows it up to Γ = {number(gamma, digits)}"

    @property
    def _scale(self) -> str:
        return " (log scale)" if self._effect.is_ratio else ""

    def _threshold_tables(self, digits: int) -> list[Table]:
        plan = self._study.plan
        level = confidence(self.alpha)
        null = "one" if self._effect.is_ratio else "zero"
        rows = []
        if plan.uses_gamma:
            gammas = {
                "Compatible Γ: the bounds reach the trial's answer": self.compatible_gamma,
                f"  its lower {level} confidence limit": self.compatible_gamma_lower,
                f"Tipping Γ: the bounds reach {null}": self.tipping_gamma,
                f"  their {level} interval reaches {null}": self.tipping_gamma_ci,
            }
            rows += [[label, self._threshold(gamma, digits)] for label, gamma in gammas.items()]
        if plan.can_drift(plan.first):
            drifts = {
                f"Tipping δ{self._scale}: the trial's answer reaches {null}": self.tipping_drift,
                f"  its {level} interval reaches {null}": self.tipping_drift_ci,
            }
            rows += [[label, number(drift, digits)] for label, drift in drifts.items()]
        return [Table(rows)] if rows else []

    @property
    def _strongest(self) -> pd.DataFrame:
        """The few terms whose Γ and R² allow the most bias, in the order of `benchmarks`."""
        table = self.benchmarks
        bias = pd.Series(map(r2_factor, table["gamma"], table["r2"]), table.index, dtype=float)
        return table[table.index.isin(bias.nlargest(_SHOWN).index)]

    def _drift_table(self, digits: int) -> Table:
        rows = []
        table = self.drift_benchmarks
        weaker = (table["kind"] == TERM) & (np.arange(len(table)) >= _SHOWN)
        for name, kind, *values in table[~weaker].itertuples():
            rows.append(
                [
                    Verbatim(self._study.design.names.labels.term(name)),
                    kind,
                    *(number(value, digits) for value in values),
                ]
            )
        header = [f"Benchmarks for δ{self._scale}", "kind", "δ", "in SDs", "shift", "std err"]
        return Table(rows, header)

    def _frontier_table(self, digits: int) -> Table:
        frontier = self._frontier(shown(self._gammas))
        status = frontier.pivot(index="max_drift", columns="gamma", values="status")
        status = status.loc[shown(status.index)].replace(UNKNOWN, "unknown")
        rows = [[f"δ = {number(drift, digits)}", *cells] for drift, *cells in status.itertuples()]
        return Table(
            rows, ["Sign from both, at Γ =", *(f"{gamma:.2f}" for gamma in status.columns)]
        )

    def _notes(self) -> list[Finding]:
        plan = self._study.plan
        if not plan.uses_drift:
            return []
        texts = [
            "A benchmark is what something measured does; something hidden may do more.",
            "A term's δ is the shift in the trial's answer without it, less the noise.",
        ]
        terms = max(len(self.benchmarks), (self.drift_benchmarks["kind"] == TERM).sum())
        if terms > _SHOWN:
            texts.append(
                f"The attributes benchmarks and drift_benchmarks hold these {_SHOWN} and "
                f"{plural(terms - _SHOWN, 'weaker term')}."
            )
        if plan.uses_gamma:
            if plan.second is not None and plan.can_drift(plan.second):
                texts.append("The cohort's bounds, and so the tipping Γ, assume no drift.")
            texts += [
                "The compatible Γ is the least that explains the sources' gap with no drift.",
                "The last table uses both sources, with the limits as certain. Its interval can be "
                "wider than the trial's alone, and so lose the sign at a smaller δ. 'refuted' "
                "means that no effect fits both.",
            ]
        return [Note(text) for text in texts]

    def summary(self, *, digits: int = 3) -> Summary:
        """Summarise the thresholds, benchmarks and frontier with ``digits`` decimals."""
        study = self._study
        settings = []
        if self.max_r2 is not None and study.plan.uses_gamma:
            settings.append(("Outcome share (R²)", limit(self.max_r2)))
        benchmarks = self._strongest[["gamma", "r2", *LEVELS]]
        benchmarks = benchmarks.rename(
            index=study.design.names.labels.term, columns={"gamma": "Γ", "r2": "R²"}
        )
        tables = [
            heading("Sensitivity to Confounding and Drift", study, study.nuisances(), settings),
            estimate_table(study, self._effect, self._frame(self.alpha), self.alpha, digits),
            *self._threshold_tables(digits),
            *frame_table("Benchmarks for Γ, and R²", benchmarks, digits),
        ]
        if study.plan.uses_drift:
            tables.append(self._drift_table(digits))
        if study.plan.uses_gamma:
            tables.append(self._frontier_table(digits))
        answer = f"At the {confidence(self.alpha)} level, {self._headline(digits)}."
        return assemble(self._study, answer, tables, self._notes() + self._findings)

    def _in_english(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.rename(index=self._study.design.names.labels.english)

    def _drift_marks(self) -> dict[str, float]:
        """The benchmarks for δ that a plot has room for: of the terms, the two strongest."""
        table = self.drift_benchmarks
        terms = table[table["kind"] == TERM]
        unmarked = [*terms.index[2:], *terms.index[terms["max_drift"] == 0]]
        unmarked += list(table.index[table["kind"] == SHARE])
        return dict(self._in_english(table.drop(index=unmarked))["max_drift"])

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the frontier, with its benchmarks, on ``ax`` or on new axes; return the figure."""
        from .plot import draw_drift_limits, draw_sign_map

        ratio = self._effect.is_ratio
        drifts = self._drift_marks()
        if not self._study.plan.uses_gamma:
            label = self.effect_label
            return draw_drift_limits(self.frontier, drifts, label, self.alpha, ratio=ratio, ax=ax)
        gammas = self._in_english(self.benchmarks)["gamma"].head(3).to_dict()
        unit = f"log {self.effect.replace('_', ' ')}" if ratio else self._study.design.outcome_title
        return draw_sign_map(self.frontier, gammas, drifts, unit, ratio=ratio, ax=ax)

    def plot_contour(self, *, max_drift: float | None = None, ax: "Axes | None" = None) -> "Figure":
        """Plot the confidence limit nearest to no effect, over Γ and R².

        Each covariate is marked at its benchmarks, and a heavy line shows where the interval
        first includes no effect.

        Parameters
        ----------
        max_drift : float, optional
            δ. With it the interval is that from both sources; without, the cohort's alone.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .plot import draw_contours

        if self._contours is None:
            raise DataError("Γ and R² concern a cohort with outcomes in both arms. Use plot().")
        marks = self._in_english(self.benchmarks)
        marks = marks[~marks.index.duplicated()]
        tipping = np.nan_to_num(self.tipping_gamma_ci, posinf=1)
        gamma = min(max(2.5, 1.25 * marks["gamma"].max(), tipping**2), self.max_gamma)
        shares = min(max(0.3, 1.25 * marks["r2"].max()), 1) * np.linspace(0, 1, 13) ** 2
        grid = self._contours(np.geomspace(1, gamma, 15), shares, check_max_drift(max_drift))
        if max_drift is None:
            title = f"{self.effect_label}, from the cohort alone"
        else:
            title = f"{self.effect_label}, from both sources, δ = {limit(max_drift)}"
        return draw_contours(grid, marks, title, self.alpha, ratio=self._effect.is_ratio, ax=ax)
