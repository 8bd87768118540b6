"""Results of the overlap and balance checks."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from ..._utils.checks import check_choice
from ...exceptions import DataError
from ...findings.base import Note
from ...report.results import BaseResults, assemble, frame_table, heading
from ...report.summary import Summary
from ...source import Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class DiagnosticsResults(BaseResults):
    """Overlap, balance and effective sample sizes.

    Without the cohort's treatment, only the parts that compare the sources are present.

    Attributes
    ----------
    scores : pandas.DataFrame
        Each row's source, treatment, weight, sampling score and cohort propensity.
    overlap : pandas.DataFrame
        Quantiles of the sampling score by source, and of the cohort propensity by arm.
    balance : pandas.DataFrame
        Standardised differences before and after weighting: trial minus cohort, and the
        cohort's treated minus its controls.
    effective_sizes : pandas.DataFrame
        Each weighted group's rows, and Kish's effective size after and before clipping.
    clipped : pandas.Series
        Rows clipped, for each estimated probability, among those where it is used.
    outside_support : pandas.Series
        For each cohort row, whether a covariate or its sampling score lies beyond the
        trial's range.
    weights : pandas.Series
        Each trial row's transport weight: (1 - π)/π, times its scaled sampling weight.
    table_one : pandas.DataFrame
        Each covariate's mean and SD in the trial, the weighted trial and the cohort, and its
        standardised difference before and after weighting. A factor has a share for each level.
        If the population includes the trial, the cohort is weighted too.
    arm_check : pandas.DataFrame
        For each arm in which the cohort has outcomes, its mean there as the ``trial`` predicts
        it and as the ``cohort`` shows it, and a test of their ``difference``.
    """

    scores: pd.DataFrame
    overlap: pd.DataFrame
    balance: pd.DataFrame
    effective_sizes: pd.DataFrame
    clipped: pd.Series
    outside_support: pd.Series
    weights: pd.Series
    table_one: pd.DataFrame
    arm_check: pd.DataFrame

    @property
    def _has_cohort_scores(self) -> bool:
        return not self.scores["in_trial"].all()

    def _headline(self) -> str:
        population = self._study.plan.population
        source = population.weighted_source
        sizes = self.effective_sizes.iloc[0 if source is Source.TRIAL else 1]
        return (
            f"weighted to {population.label}, the {source}'s {sizes['rows']:,.0f} rows count as "
            f"{sizes['effective']:,.0f}"
        )

    def summary(self, *, digits: int = 3) -> Summary:
        """Summarise the checks with ``digits`` decimals, as in statsmodels."""
        study = self._study
        clip = study.spec.clip
        settings = [("Clip", clip if isinstance(clip, str) else f"{clip:g}")]
        settings += [(f"Clipped {name}", f"{count:,}") for name, count in self.clipped.items()]
        tables = [heading("Overlap and Balance", study, study.nuisances(), settings)]
        if self._has_cohort_scores:
            tables += frame_table("Overlap", self.overlap, digits)
        else:
            tables += frame_table("Covariate", self.table_one.filter(like="_mean"), digits)
        tables += frame_table("Sample size", self.effective_sizes, 0)
        tables += frame_table("Standardised difference", self.balance, digits)
        arms = self.arm_check[["trial", "cohort", "difference", "std_error", "pvalue"]]
        arms = arms.rename(index=str.capitalize)
        tables += frame_table(f"Arm mean in {study.target.label}", arms, digits)
        note = Note(
            "Standardised differences are trial minus cohort; for 'arms', treated minus control."
        )
        return assemble(f"{self._headline().capitalize()}.", tables, [note, *self._findings])

    def plot(self, which: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot overlap and balance.

        Parameters
        ----------
        which : {"overlap", "propensity", "balance"}, optional
            The sampling score by source, the cohort propensity by arm, or the standardised
            differences. By default all of them or, on a given ``ax``, the first.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .plot import draw_diagnostics

        panels = ["overlap", "propensity", "balance"]
        if which is not None:
            panels = [check_choice("which", which, panels)]
        if "cohort_propensity" not in self.scores and "propensity" in panels:
            panels.remove("propensity")
        if not self._has_cohort_scores:
            if "balance" not in panels:
                raise DataError("The cohort's summaries have no scores to show; plot 'balance'.")
            panels = ["balance"]
        if not panels:
            raise DataError("The cohort has no treatment arms to compare; plot 'overlap' instead.")
        if ax is not None:
            panels = panels[:1]
        return draw_diagnostics(self.scores, self.balance, panels, ax)
