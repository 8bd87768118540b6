"""Results for several groupings at once."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from ..._utils.text import Verbatim, interval_header, number, probability
from ...estimation.scales import EffectScale
from ...findings.base import Finding, Note
from ...report.estimates import LOWER, Row, estimand
from ...report.results import Results, assemble, heading
from ...report.summary import Summary, Table
from .results import ForestLine, Group, GroupResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class GroupingsResults(Results):
    """The effect in the subgroups of several groupings, for one table and one forest plot.

    ``results[by]`` is one grouping's `GroupResults`. `estimates` stacks theirs, with a leading
    column, ``grouping``.

    Attributes
    ----------
    tests : pandas.DataFrame
        Each grouping's ``statistic``, ``df`` and ``pvalue`` for equal trial-only effects.
    counts : pandas.DataFrame
        Each subgroup's rows in each source and, for a yes/no outcome or a time, its events.
    """

    _effect: EffectScale = field()
    _groupings: dict[str, GroupResults]
    _everyone: Group

    def __post_init__(self) -> None:
        super().__post_init__()
        tests = {name: (one.statistic, one.df, one.pvalue) for name, one in self._groupings.items()}
        self.tests = pd.DataFrame.from_dict(tests, "index", columns=["statistic", "df", "pvalue"])
        self.counts = self._stacked({name: one.counts for name, one in self._groupings.items()})

    def __getitem__(self, by: str) -> GroupResults:
        return self._groupings[by]

    @property
    def strict(self) -> bool:
        """Whether any limits were taken as certain, as in `CombinedResults`."""
        return self._first.strict

    @property
    def _first(self) -> GroupResults:
        return next(iter(self._groupings.values()))

    @staticmethod
    def _stacked(frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
        parts = [frame.astype({"subgroup": object}) for frame in frames.values()]
        stacked = pd.concat(parts, keys=list(frames), names=["grouping", None])
        return stacked.reset_index("grouping").reset_index(drop=True)

    def _rows(self, alpha: float) -> list[Row]:
        return [row for one in self._groupings.values() for row in one._rows(alpha)]

    def _frame(self, alpha: float) -> pd.DataFrame:
        return self._stacked({name: one._frame(alpha) for name, one in self._groupings.items()})

    def _plotted(self, alpha: float) -> pd.DataFrame:
        frames = [one._plotted(alpha) for one in self._groupings.values()]
        return pd.concat(frames, ignore_index=True)

    def _lines(self, alpha: float) -> list[ForestLine]:
        lines = [line for one in self._groupings.values() for line in one._forest_lines(alpha)]
        return [*lines, self._first._forest_line("All participants", self._everyone, alpha)]

    def _headline(self) -> str:
        labels = self._study.design.names.labels
        tests = [
            f"{labels.english(name)} {probability(p)}" for name, p in self.tests["pvalue"].items()
        ]
        return f"p-values for equal effects, with no drift: {'; '.join(tests)}"

    def _table(self, alpha: float, digits: int) -> Table:
        lines = self._lines(alpha)
        with_events = lines[-1].events != ""
        rows = []
        for line in lines:
            counts = [line.rows, line.events] if with_events else [line.rows]
            row = line.row
            if row is None:
                rows.append([Verbatim(f"{line.label} ({line.test})"), *[""] * (len(counts) + 3)])
                continue
            value = "" if row.estimator == LOWER else number(row.estimate, digits)
            limits = [number(end, digits) for end in (row.ci_lower, row.ci_upper)]
            rows.append([Verbatim(line.marked), *counts, value, *limits])
        header = [estimand(self._study, self._effect), "n", *["events"] * with_events]
        return Table(rows, [*header, "estimate", *interval_header(alpha)])

    def summary(self, alpha: float = 0.05, *, digits: int = 3) -> Summary:
        """Summarise with 1 - ``alpha`` intervals and ``digits`` decimals, as in statsmodels."""
        study = self._study
        tables = [
            heading("Effects by Subgroup", study, study.nuisances(), []),
            self._table(alpha, digits),
        ]
        findings: list[Finding] = []
        for one in self._groupings.values():
            findings += one._conflicts(alpha) + one._findings
        findings += [
            *self._first._notes(),
            Note("The p-values make no allowance for their number."),
        ]
        return assemble(study, f"The {self._headline()}.", tables, findings)

    def plot(self, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Figure":
        """Draw a row for each subgroup, with its counts and answer, under each grouping's test."""
        from .plot import draw_forest

        return draw_forest(
            self._lines(alpha), self.effect_label, alpha, ax, ratio=self._effect.is_ratio
        )
