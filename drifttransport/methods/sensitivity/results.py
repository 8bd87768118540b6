"""Results of the sensitivity analysis over Γ and δ."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._utils.checks import check_max_drift
from ..._utils.text import Verbatim, confidence, limit, number
from ..._utils.typing import Array
from ...estimation.estimate import PointEstimate
from ...estimation.scales import EffectScale
from ...exceptions import DataError
from ...findings.base import Note
from ...report.estimates import UNKNOWN, Row, estimate_table, source_rows
from ...report.results import Results, assemble, frame_table, heading
from ...report.summary import Summary, Table
from ...source import Source
from .benchmarks import TERM

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
        For each covariate term, quantiles over the cohort of the odds ratio between its
        propensity fitted with and without the term; and ``r2``, the rise in the cohort's residual
        sum of squares without it, as a share up to 1. ``combine`` takes Γ from the 95% column.
    drift_benchmarks : pandas.DataFrame
        Yardsticks for δ, in ``max_drift`` and as an ``sd_share`` of the trial's outcome. By
        ``kind``: how far the trial's answer moves when a term is left out; the SD of the effect
        between the trial's clusters, after the covariates; and fixed shares of the SD. A term
        has its raw ``shift`` and ``std_error``, and ``max_drift`` is √(shift² - std_error²), or 0.
    frontier : pandas.DataFrame
        For each ``gamma`` and ``max_drift`` on a grid, the combined interval and its
        ``status``: ``"refuted"``, ``"positive"``, ``"negative"`` or ``"sign unknown"``.
    """

    _effect: EffectScale = field()
    _trial: PointEstimate
    _cohort: PointEstimate | None
    _contours: Callable[[Array, Array, float | None], pd.DataFrame] | None
    alpha: float
    max_gamma: float
    max_r2: float | None
    benchmarks: pd.DataFrame
    drift_benchmarks: pd.DataFrame
    frontier: pd.DataFrame
    tipping_drift: float
    tipping_drift_ci: float
    compatible_gamma: float
    compatible_gamma_lower: float
    tipping_gamma: float
    tipping_gamma_ci: float

    def _rows(self, alpha: float) -> list[Row]:
        return source_rows(self._trial, self._cohort, self._effect, alpha)

    def _threshold(self, gamma: float, digits: int) -> str:
        return f"> {self.max_gamma:.3g}" if np.isinf(gamma) else number(gamma, digits)

    def _headline(self, digits: int = 3) -> str:
        drift, gamma = self.tipping_drift_ci, self.tipping_gamma_ci
        text = "the trial alone does not show the effect's direction"
        text += ", even with no drift" * bool(self._study.target.drift_shares[0])
        if np.isinf(drift):
            text = "the trial alone shows the effect's direction, whatever the drift"
        elif drift:
            text = f"the trial alone shows the effect's direction up to δ = {number(drift, digits)}"
        if not self._study.plan.has_both_arms(Source.TRIAL):
            text = text.replace("the trial alone", "the comparison with external controls")
        if self._contours is None:
            return text
        if gamma == 1:
            return f"{text}; the cohort alone does not, even with no confounding"
        if np.isinf(gamma):
            return f"{text}; the cohort alone shows it beyond Γ = {self.max_gamma:.3g}"
        return f"{text}; the cohort alone shows it up to Γ = {number(gamma, digits)}"

    def _frontier_table(self, digits: int) -> Table:
        status = self.frontier.pivot(index="max_drift", columns="gamma", values="status")
        status = status.iloc[:: (len(status) - 1) // 5, :: (status.shape[1] - 1) // 5].replace(
            UNKNOWN, "unknown"
        )
        rows = [[f"δ = {number(drift, digits)}", *cells] for drift, *cells in status.itertuples()]
        return Table(rows, ["Sign at Γ =", *(f"{gamma:.2f}" for gamma in status.columns)])

    def summary(self, *, digits: int = 3) -> Summary:
        """Summarise the thresholds, benchmarks and frontier with ``digits`` decimals."""
        study, level, both = self._study, confidence(self.alpha), self._contours is not None
        null, scale = ("one", " (log scale)") if self._effect.is_ratio else ("zero", "")
        gammas = {
            "Compatible Γ: the bounds reach the trial's answer": self.compatible_gamma,
            f"  its lower {level} confidence limit": self.compatible_gamma_lower,
            f"Tipping Γ: the bounds reach {null}": self.tipping_gamma,
            f"  their {level} interval reaches {null}": self.tipping_gamma_ci,
        }
        thresholds = [[label, self._threshold(g, digits)] for label, g in gammas.items() if both]
        thresholds += [
            [
                f"Tipping δ{scale}: the trial's answer reaches {null}",
                number(self.tipping_drift, digits),
            ],
            [f"  its {level} interval reaches {null}", number(self.tipping_drift_ci, digits)],
        ] * bool(study.target.drift_shares[0])  # no drift touches the trial's own patients
        drifts = [
            [Verbatim(name), kind, *(number(value, digits) for value in values)]
            for name, kind, *values in self.drift_benchmarks.itertuples()
        ]
        settings = [] if self.max_r2 is None else [("Outcome share (R²)", limit(self.max_r2))]
        benchmarks = self.benchmarks.rename(columns={"r2": "R²"})
        tables = [
            heading("Sensitivity to Confounding and Drift", study, study.nuisances(), settings),
            estimate_table(study, self._effect, self._frame(self.alpha), self.alpha, digits),
            *([Table(thresholds)] if thresholds else []),
            *frame_table("Benchmarks for Γ, and R²", benchmarks, digits),
            Table(drifts, [f"Benchmarks for δ{scale}", "kind", "δ", "in SDs", "shift", "std err"]),
        ]
        findings = [
            Note("A benchmark is what something measured does; something hidden may do more."),
            Note("A term's δ is the shift in the trial's answer without it, less the noise."),
        ]
        if both and study.plan.population.includes(Source.TRIAL):
            findings.append(Note("The cohort's bounds, and so the tipping Γ, assume no drift."))
        if both:
            tables.append(self._frontier_table(digits))
            findings += [
                Note("The compatible Γ is the least that explains the sources' gap with no drift."),
                Note("In the last table, 'refuted' means that no effect fits both sources."),
            ]
        return assemble(
            f"At the {level} level, {self._headline(digits)}.", tables, findings + self._findings
        )

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the frontier, with its benchmarks, on ``ax`` or on new axes; return the figure."""
        from .plot import draw_drift_limits, draw_sign_map

        table, ratio = self.drift_benchmarks, self._effect.is_ratio
        terms = table[table["kind"] == TERM]
        drifts = table.drop(
            index=[*terms.index[2:], *terms.index[terms["max_drift"] == 0], "0.05 SD"]
        )["max_drift"].to_dict()
        if self._contours is None:
            return draw_drift_limits(
                self.frontier, drifts, self.effect_label, self.alpha, ratio, ax
            )
        gammas = self.benchmarks["95%"].head(3).to_dict()
        unit = f"log {self.effect.replace('_', ' ')}" if ratio else self._study.design.outcome.name
        return draw_sign_map(self.frontier, gammas, drifts, unit, ratio, ax)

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
        marks, tipping = self.benchmarks, np.nan_to_num(self.tipping_gamma_ci, posinf=1)
        gamma = min(max(2.5, 1.25 * marks["95%"].max(), tipping**2), self.max_gamma)
        shares = min(max(0.3, 1.25 * marks["r2"].max()), 1) * np.linspace(0, 1, 13) ** 2
        grid = self._contours(np.geomspace(1, gamma, 15), shares, check_max_drift(max_drift))
        source = (
            "the cohort alone" if max_drift is None else f"both sources, δ = {limit(max_drift)}"
        )
        title = f"{self.effect_label}, from {source}"
        return draw_contours(grid, marks, title, self.alpha, self._effect.is_ratio, ax)
