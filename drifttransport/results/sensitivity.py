"""Results of the sensitivity analysis over Γ and δ."""

from typing import TYPE_CHECKING

import numpy as np

from ..estimators.sensitivity import UNKNOWN
from ..exceptions import Note
from ..fitting.sensitivity import Sensitivity
from ..fitting.study import Study
from .bounds import source_rows
from .report import Results, assemble, estimate_table, heading
from .tables import Summary, Table, confidence, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SensitivityResults(Results):
    """How conclusions depend on hidden confounding (Γ) and on the mean drift (δ).

    A threshold is infinite if no Γ up to ``max_gamma`` reaches it.

    Attributes
    ----------
    compatible_gamma : float
        The least Γ whose bounds hold the trial's answer: the confounding needed to explain
        the sources' disagreement without any drift.
    compatible_gamma_lower : float
        Its lower confidence limit. Above 1, the sources disagree beyond chance.
    tipping_gamma, tipping_gamma_ci : float
        The least Γ whose bounds, and whose confidence interval, hold zero.
    benchmarks : pandas.DataFrame
        For each covariate term, quantiles over the cohort of the odds ratio between its
        propensity fitted with and without the term.
    frontier : pandas.DataFrame
        For each ``gamma`` and ``max_drift`` on a grid, the confidence interval and its
        ``status``: ``"refuted"``, ``"positive"``, ``"negative"`` or ``"sign unknown"``.
    """

    def __init__(self, model: object, study: Study, found: Sensitivity) -> None:
        self.alpha, self.max_gamma = found.alpha, found.max_gamma
        self.compatible_gamma = found.compatible_gamma
        self.compatible_gamma_lower = found.compatible_gamma_lower
        self.tipping_gamma, self.tipping_gamma_ci = found.tipping_gamma, found.tipping_gamma_ci
        self.benchmarks, self.frontier = found.benchmarks, found.frontier
        super().__init__(model, study, found.notes)

    def _threshold(self, gamma: float) -> str:
        return f"> {self.max_gamma:g}" if np.isinf(gamma) else f"{gamma:.3f}"

    def _frontier_table(self) -> Table:
        status = self.frontier.pivot(index="max_drift", columns="gamma", values="status")
        status = status.iloc[::12, :: (status.shape[1] - 1) // 5].replace(UNKNOWN, "unknown")
        rows = [[number(drift, 3), *cells] for drift, *cells in status.itertuples()]
        return Table(rows, ["Drift / Gamma", *(f"{gamma:.2f}" for gamma in status.columns)])

    def summary(self) -> Summary:
        """Summarise the thresholds, benchmarks and frontier as a statsmodels ``Summary``."""
        study, level = self._study, confidence(self.alpha)
        found = {
            "Compatible Gamma: the bounds reach the trial's answer": self.compatible_gamma,
            f"  its lower {level} confidence limit": self.compatible_gamma_lower,
            "Tipping Gamma: the bounds reach zero": self.tipping_gamma,
            f"  their {level} interval reaches zero": self.tipping_gamma_ci,
        }
        tables = [
            heading("Sensitivity to Confounding and Drift", study, study.nuisances(), []),
            estimate_table(study, source_rows(study, self.alpha), self.alpha),
            Table([[label, self._threshold(gamma)] for label, gamma in found.items()]),
        ]
        rows = [[term, *(f"{v:.3f}" for v in row)] for term, *row in self.benchmarks.itertuples()]
        tables += [Table(rows, ["Benchmarks for Gamma", *self.benchmarks.columns])] if rows else []
        notes = [
            Note(
                "The compatible Gamma assumes no drift. It is the least confounding that explains "
                "the disagreement, not an estimate of the confounding."
            ),
            Note(
                "A benchmark is how far leaving out a measured term moves the cohort's odds of "
                "treatment. A hidden confounder may be stronger than any of them."
            ),
            Note(
                f"The last table gives the effect's sign at the {level} level, for the largest "
                "mean drift and confounding allowed; 'refuted' means no effect fits both sources."
            ),
        ]
        return assemble([*tables, self._frontier_table()], [*notes, *self._notes])

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the frontier over (Γ, δ) on ``ax``, or on new axes, and return the figure."""
        from .plots import draw_frontier

        marks = self.benchmarks["95%"].head(3).to_dict()
        return draw_frontier(self.frontier, marks, self._study.design.labels["outcome"], ax)
