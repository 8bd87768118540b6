"""Results of the overlap and balance checks."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from ..._utils.checks import check_choice
from ..._utils.text import Verbatim
from ...exceptions import DataError
from ...findings.base import Note
from ...report.results import BaseResults, assemble, frame_table, heading
from ...report.summary import Summary, Table
from ...source import ARMS, CONTROL, TREATED, Source
from .checklist import AT_LEAST

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class DiagnosticsResults(BaseResults):
    """Overlap, balance and effective sample sizes.

    Without the cohort's treatment, only the parts that compare the sources are present.

    Attributes
    ----------
    checks : pandas.DataFrame
        Every check's ``value``, its ``rule`` and ``threshold``, and whether it ``passed``. Those
        that need no outcome come first.
    flow : pandas.DataFrame
        Each source's rows, from those given to those analysed, with each reason for leaving.
    characteristics : pandas.DataFrame
        Table 1 as text: n (%) or mean (SD) in each arm of each source, and the missing values.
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
        Each trial row's transport weight: (1 - π)/π, times its scaled sampling weight. With
        ``population="trial"`` it is the cohort that is weighted, so these are its rows.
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
    flow: pd.DataFrame
    checks: pd.DataFrame
    characteristics: pd.DataFrame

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

    def _characteristics_table(self) -> Table:
        table = self.characteristics
        rows = [[Verbatim(label), *cells] for label, *cells in table.itertuples()]
        return Table(rows, ["Table 1", *map(Verbatim, table.columns)])

    def _checks_table(self, digits: int) -> Table:
        rows = []
        for name, value, rule, threshold, passed in self.checks.itertuples():
            figures = [
                f"{x:,.0f}" if x >= 10 or x % 1 == 0 else f"{x:.{digits}f}"
                for x in (value, threshold)
            ]
            sign = "≥" if rule == AT_LEAST else "≤"
            rows.append([name, figures[0], f"{sign} {figures[1]}", "yes" if passed else "NO"])
        return Table(rows, ["Check", "value", "needs", "passed"])

    def _flow_tables(self) -> list[Table]:
        counts = self.flow.drop(columns="kind")
        rows = []
        for (reason, *numbers), kind in zip(counts.itertuples(), self.flow["kind"], strict=True):
            label = kind.capitalize() if kind == reason else f"  {kind.capitalize()}: {reason}"
            rows.append([label, *(f"{count:,}" for count in numbers)])
        return [Table(rows, ["Rows", *counts.columns])] if len(rows) > 2 else []

    def _balance_tables(self, digits: int) -> list[Table]:
        balance = self.balance.rename(index=self._study.design.names.labels.term)
        return frame_table("Standardised difference", balance, digits)

    def _verdict(self) -> str:
        failed = int((~self.checks["passed"]).sum())
        if not failed:
            return f"All {len(self.checks)} checks passed."
        return f"{failed} of {len(self.checks)} checks failed."

    def summary(self, *, digits: int = 3) -> Summary:
        """Summarise the checks with ``digits`` decimals, as in statsmodels."""
        study = self._study
        names = study.design.names
        clip = study.spec.clip
        settings = [("Clip", clip if isinstance(clip, str) else f"{clip:g}")]
        settings += [(f"Clipped {name}", f"{count:,}") for name, count in self.clipped.items()]
        tables = [heading("Overlap and Balance", study, study.nuisances(), settings)]
        tables += [self._checks_table(digits), *self._flow_tables(), self._characteristics_table()]
        if self._has_cohort_scores:
            tables += frame_table("Overlap", self.overlap, digits)
        tables += frame_table("Sample size", self.effective_sizes, 0)
        tables += self._balance_tables(digits)
        arms = self.arm_check[["trial", "cohort", "difference", "std_error", "pvalue"]]
        arms = arms.rename(index=lambda arm: names.arm(ARMS.index(arm)))
        tables += frame_table(f"Arm mean in {study.target.label}", arms, digits)
        note = Note(
            "Standardised differences are trial minus cohort; for 'arms', treated minus control."
        )
        line = f"{self._headline().capitalize()}. {self._verdict()}"
        return assemble(study, line, tables, [note, *self._findings])

    def _panels(self, which: str | None) -> list[str]:
        lacking = {}
        if "cohort_propensity" not in self.scores:
            lacking["propensity"] = "The cohort has no treatment arms to compare; plot 'overlap'"
        if not self._has_cohort_scores:
            reason = "The cohort's summaries have no scores to show; plot 'balance'"
            lacking = dict.fromkeys(("overlap", "propensity"), reason)
        usual = ["overlap", "propensity", "balance"]
        if which is None:
            return [panel for panel in usual if panel not in lacking]
        if check_choice("which", which, [*usual, "weights", "flow"]) in lacking:
            raise DataError(f"{lacking[which]} instead.")
        return [which]

    def plot(self, which: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot overlap and balance, the weights, or the flow of rows.

        Parameters
        ----------
        which : {"overlap", "propensity", "balance", "weights", "flow"}, optional
            The sampling score by source, the cohort propensity by arm, the standardised
            differences, a histogram of `weights`, or a diagram of `flow`. By default the first
            three or, on a given ``ax``, the first.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .plot import draw_diagnostics, draw_flow_diagram, draw_weights

        panels = self._panels(which)
        names = self._study.design.names
        population = self._study.plan.population
        if which == "flow":
            published = self._study.design.sample.summary_size
            return draw_flow_diagram(self.flow, "Published study" if published else "Cohort", ax)
        if which == "weights":
            return draw_weights(self.weights, population.weighted_source, population.label, ax)
        balance = self.balance.rename(index=names.labels.english)
        arms = names.arm(CONTROL), names.arm(TREATED)
        return draw_diagnostics(
            self.scores, balance, panels if ax is None else panels[:1], ax, arms
        )
