"""Results of the overlap and balance checks."""

from typing import TYPE_CHECKING

from .._checks import check_choice
from ..exceptions import DataError, Note
from ..fitting.diagnostics import Diagnostics
from ..fitting.study import Study
from .report import Results, assemble, heading
from .tables import Summary, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class DiagnosticsResults(Results):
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
        Each weighted group's rows, and Kish's effective size.
    clipped : pandas.Series
        Rows clipped, for each estimated probability.
    outside_support : pandas.Series
        For each cohort row, whether a covariate or its sampling score lies beyond the
        trial's range.
    """

    def __init__(self, model: object, study: Study, found: Diagnostics) -> None:
        self.scores, self.overlap, self.balance = found.scores, found.overlap, found.balance
        self.effective_sizes, self.clipped = found.effective_sizes, found.clipped
        self.outside_support = found.outside_support
        super().__init__(model, study, found.notes)

    def summary(self) -> Summary:
        """Summarise the checks as a statsmodels ``Summary``."""
        study, nuisances = self._study, self._study.nuisances()
        settings = [("Clip", f"{nuisances.clip:g}")]
        settings += [(f"Clipped {name}", f"{count:,}") for name, count in self.clipped.items()]
        tables = [heading("Overlap and Balance", study, nuisances, settings)]
        for title, frame, style in (
            ("Overlap", self.overlap, ".3f"),
            ("Sample size", self.effective_sizes, ",.0f"),
            ("Standardised difference", self.balance, ".3f"),
        ):
            rows = [[name, *(format(v, style) for v in row)] for name, *row in frame.itertuples()]
            header = [title, *(column.replace("_", " ") for column in frame.columns)]
            tables += [Table(rows, header)] if rows else []
        note = Note(
            "Differences are trial minus cohort, and for 'arms' the cohort's treated minus its "
            "controls, before and after weighting."
        )
        return assemble(tables, [note, *self._notes])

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
        from .plots import draw_diagnostics

        panels = ["overlap", "propensity", "balance"]
        if which is not None:
            panels = [check_choice("which", which, panels)]
        if "cohort_propensity" not in self.scores and "propensity" in panels:
            panels.remove("propensity")
        if not panels:
            raise DataError("The cohort has no treatment arms to compare; plot 'overlap' instead.")
        return draw_diagnostics(self.scores, self.balance, panels if ax is None else panels[:1], ax)
