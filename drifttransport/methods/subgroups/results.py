"""Results by subgroup, or by trial."""

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..._utils.text import Verbatim, listing, number, probability
from ...estimation.estimate import PointEstimate
from ...estimation.scales import EffectScale
from ...findings.base import Finding, Note, Within
from ...labels import Labels
from ...report.estimates import (
    IN_CONFLICT,
    LOWER,
    Row,
    answer_line,
    estimate_and_interval,
    estimate_cells,
    estimate_header,
    source_rows,
)
from ...report.results import HeaderItem, Results, assemble, heading
from ...report.summary import Summary, Table
from ...report.wording import no_drift
from ..bounds.answer import Answer
from ..bounds.results import ANCHORED_NOTE, condition
from ..combined.limits import ChosenLimits
from ..combined.wording import origin_notes, with_assumption

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

POOLED = "pooled"
_BARE_ANSWER = re.compile(r"(?i)yes|no|y|n|true|false|[\W\d]+")
_POOLING = Note(
    "Pooling takes the trials to share one effect. Their SD is a benchmark for δ; with few "
    "trials it is often zero by chance, so read its upper limit too."
)


@dataclass(frozen=True, eq=False)
class Group:
    """One subgroup or trial: its trial-only estimate, and its ``answer`` under any Γ and δ."""

    label: Any
    trial: PointEstimate
    answer: Answer | None
    trial_rows: int
    cohort_rows: int
    events: tuple[int, int] | None = None


class ForestLine(NamedTuple):
    """A subgroup with its counts and its ``row`` to report, or a grouping with its ``test``."""

    label: str
    rows: str = ""
    events: str = ""
    row: Row | None = None
    test: str = ""

    @property
    def marked(self) -> str:
        return f"{self.label}, {IN_CONFLICT}" if self.row and self.row.conflict else self.label


def within(kind: str, label: Any, findings: list[Finding]) -> list[Finding]:
    """Notes that name the ``"subgroup"`` or ``"trial"`` that they concern."""
    return [Within(f"{kind} {listing([label])}", note) for note in findings]


def group_name(labels: Labels, by: str, label: Any) -> str:
    """A number, a range or a yes or no means nothing without its column."""
    plain = isinstance(label, str) and not _BARE_ANSWER.fullmatch(label)
    if plain and not labels.touches(by):
        return labels.value(by, label) or label
    return labels.level(by, label)


@dataclass(eq=False, repr=False)
class GroupResults(Results):
    """The effect in each subgroup of the cohort, or carried from each of several trials.

    `estimates` has a leading column, ``subgroup`` or ``trial``. The trials are followed by
    ``"pooled"``.

    Attributes
    ----------
    statistic, pvalue : float
        The Wald test that the trial-only effects are equal, with their joint covariance; NaN,
        with a warning, if there are too few clusters to estimate that.
    df : int
        Its number of restrictions.
    spread, spread_upper : float or None
        The SD of the trials' true effects, on the scale of δ, and its one-sided upper 95% limit;
        NaN for one trial.
    drift_benchmarks : pandas.DataFrame or None
        ``spread`` as a benchmark for δ, in the form of `SensitivityResults`.
    """

    _effect: EffectScale = field()
    _kind: str
    _name: str
    _groups: list[Group]
    statistic: float
    df: int
    pvalue: float
    spread: float | None = None
    spread_upper: float | None = None
    drift_benchmarks: pd.DataFrame | None = None
    _chosen: ChosenLimits | None = None

    @property
    def strict(self) -> bool:
        """Whether any limits were taken as certain, as in `CombinedResults`."""
        answer = self._groups[-1].answer
        return answer is None or answer.strict

    def _group_rows(self, group: Group, alpha: float) -> list[Row]:
        if group.answer is None:
            return source_rows(group.trial, None, self._effect, alpha)
        if group.answer.strict:
            return group.answer.within.rows(alpha)
        return group.answer.rows(alpha) + group.answer.within.source_rows(alpha)

    def _rows(self, alpha: float) -> list[Row]:
        return [row for group in self._groups for row in self._group_rows(group, alpha)]

    def _frame(self, alpha: float) -> pd.DataFrame:
        frame = super()._frame(alpha)
        labels = [group.label for group in self._groups for _ in self._group_rows(group, alpha)]
        frame.insert(0, self._kind, pd.Series(labels))
        return frame

    def _named(self, label: Any) -> str:
        if self._kind == "trial" and label == POOLED:
            return POOLED
        return group_name(self._study.design.names.labels, self._name, label)

    @property
    def counts(self) -> pd.DataFrame:
        """Each group's rows in each source and, for a yes/no outcome or a time, its events."""
        rows = [(g.label, g.trial_rows, g.cohort_rows, *(g.events or ())) for g in self._groups]
        columns = [self._kind, "trial_rows", "cohort_rows", "trial_events", "cohort_events"]
        return pd.DataFrame(rows, columns=columns[: len(rows[0])])

    def _forest_line(self, label: str, group: Group, alpha: float) -> ForestLine:
        rows = f"{group.trial_rows:,} / {group.cohort_rows:,}"
        events = "" if group.events is None else "{:,} / {:,}".format(*group.events)
        return ForestLine(label, rows, events, self._group_rows(group, alpha)[0])

    def _forest_lines(self, alpha: float) -> list[ForestLine]:
        labels = self._study.design.names.labels
        pvalue = probability(self.pvalue)
        test = "p < 0.001" if pvalue.startswith("<") else f"p = {pvalue}"
        lines = [ForestLine(labels.english(self._name), test=test)]
        is_flag = [group.label for group in self._groups] == [0, 1]
        for group in self._groups:
            text = labels.value(self._name, group.label)
            if text is None and is_flag:
                text = "Yes" if group.label else "No"
            lines.append(self._forest_line(f"  {text or group.label}", group, alpha))
        return lines

    def _plotted(self, alpha: float) -> pd.DataFrame:
        frame = self._frame(alpha)
        frame[self._kind] = [self._named(label) for label in frame[self._kind]]
        return frame

    @property
    def ate(self) -> float:
        """The pooled trials' estimate; NaN for subgroups, and for bounds without δ."""
        if self._kind != "trial":
            return np.nan
        row = self._pooled(0.05).iloc[0]
        return np.nan if row["estimator"] == LOWER else float(row["estimate"])

    def _pooled(self, alpha: float) -> pd.DataFrame:
        frame = self._frame(alpha)
        return frame[frame["trial"] == POOLED]

    def _headline(self) -> str:
        if self._kind != "trial":
            return self._test
        return f"{estimate_and_interval(self._pooled(0.05), 0.05, 4)}, {self._given}; {self._test}"

    @property
    def _title(self) -> str:
        return self._study.design.names.labels.term(self._name)

    @property
    def _test(self) -> str:
        result = f"p = {self.pvalue:.3g}" if self.df and self.pvalue >= 0 else "not possible"
        return f"test of equal trial-only effects by {self._title!r}: {result}"

    @property
    def _given(self) -> str:
        answer = self._groups[-1].answer
        given = (
            "if the effect does not drift"
            if answer is None
            else condition(self._study, answer.within)
        )
        return f"from the pooled trials, {given}"

    def _table(self, alpha: float, digits: int) -> Table:
        frame = self._frame(alpha)
        lines: list[list[str]] = []
        for group in self._groups:
            cells = estimate_cells(self._study, frame[frame[self._kind] == group.label], digits)
            counts = f"n = {group.trial_rows:,} / {group.cohort_rows:,}"
            name = Verbatim(f"{self._named(group.label)} ({counts})")
            if len(cells) == 1:
                lines.append([name, *cells[0][1:]])
            else:
                lines.append([name, "", "", "", ""])
                lines += [[f"  {label}", *figures] for label, *figures in cells]
        return Table(lines, estimate_header(self._study, self._effect, alpha))

    def _settings(self, digits: int) -> list[HeaderItem]:
        settings = [
            ("By", Verbatim(self._title)),
            (f"Wald statistic ({self.df} df)", number(self.statistic, 3)),
            ("p-value", probability(self.pvalue)),
        ]
        if self.spread is not None and self.spread_upper is not None:
            name = "SD between trials (log)" if self._effect.is_ratio else "SD between trials"
            settings.append((name, number(self.spread, digits)))
            settings.append(("  upper 95% limit", number(self.spread_upper, digits)))
        return settings

    def _notes(self) -> list[Finding]:
        plan = self._study.plan
        answer = self._groups[-1].answer
        notes: list[Finding] = [Note("n counts the trial's rows, then the cohort's.")]
        if answer is None:
            assumed = no_drift(self._study, self._effect)
            notes.append(Note(f"Each estimate is the trial's, {assumed}."))
        elif answer.strict and not answer.is_from_one_source and plan.can_drift(plan.first):
            notes.append(ANCHORED_NOTE)
        if answer is not None and self._chosen is not None:
            subject = "Each subgroup's interval has the whole study's limits"
            notes.append(Note(f"{with_assumption(subject, self._study, self._chosen, answer)}."))
            notes += origin_notes(self._study, self._chosen, answer)
        if self.spread is not None:
            notes.append(_POOLING)
        return notes

    def _conflicts(self, alpha: float) -> list[Finding]:
        findings = []
        for group in self._groups:
            if group.answer is not None:
                conflicts = group.answer.conflicts(alpha)
                findings += within(self._kind, self._named(group.label), conflicts)
        return findings

    def summary(self, alpha: float = 0.05, *, digits: int = 4) -> Summary:
        """Summarise with 1 - ``alpha`` intervals and ``digits`` decimals, as in statsmodels."""
        study = self._study
        title = f"Effects by {self._kind.capitalize()}"
        tables = [
            heading(title, study, study.nuisances(), self._settings(digits)),
            self._table(alpha, digits),
        ]
        line = f"{self._test[0].upper()}{self._test[1:]}."
        if self._kind == "trial":
            pooled = answer_line(
                study, self._effect, self._pooled(alpha), alpha, digits, self._given
            )
            line = f"{pooled} {line}"
        conflicts = self._conflicts(alpha)
        return assemble(self._study, line, tables, [*conflicts, *self._notes(), *self._findings])

    def plot(self, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Figure":
        """The forest plot of `plot_estimates`. A list of groupings gives one with counts."""
        return self.plot_estimates(alpha=alpha, ax=ax)
