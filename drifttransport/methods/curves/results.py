"""The result of following the risks over time."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..._utils.checks import check_alpha, check_choice, check_flag
from ..._utils.text import Verbatim, interval_header, listing, number
from ..._utils.typing import Array, IntArray, Mask
from ...checks.precision import FEW_ROWS
from ...data.sample import EVENT
from ...estimation.estimate import Estimate, PointEstimate, critical_value, upper_tail
from ...estimation.scales import DIFFERENCE
from ...findings.base import Finding, Note
from ...findings.conflict import ConflictAtTimes, RefutedAtTimes
from ...findings.groups import FewEarlyEvents
from ...plan import TRIAL_ALONE
from ...report.estimates import (
    ARM_MEANS,
    COMBINED,
    Row,
    estimand,
    estimate_and_interval,
    published,
    row_name,
    source_rows,
)
from ...report.results import BaseResults, assemble, for_target, heading
from ...report.summary import Summary, Table
from ...source import ARMS, CONTROL, TREATED, Source
from ..bounds.answer import Answer
from ..bounds.inference import CombinedInference, Inference, WidenedInference, conflicts
from ..bounds.joint import CONFLICT_LEVEL
from ..combined.limits import ChosenLimits
from ..combined.wording import any_limit, origin_notes, with_assumption

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DRAWS = 20_000  # for the simultaneous band
_SHOWN = 5  # times in a summary
_NO_SPREAD = 1e-8


class ArmRisk(NamedTuple):
    """An arm's risk at one time. With few events, ``size`` is its effective number of rows."""

    value: float
    se: float
    df: float
    wald_variance: float
    size: float

    @classmethod
    def of(cls, mean: Estimate) -> "ArmRisk":
        size = min((allowance.size for allowance in mean.allowances), default=np.inf)
        return cls(*mean.point, wald_variance=mean.wald_variance, size=size)


class CurvePoint(NamedTuple):
    """The estimates at one time. ``arms`` is keyed by source and arm.

    The inner products of two times' ``sketch`` give the covariance of the trial's effects.
    """

    arms: dict[tuple[Source, int], ArmRisk]
    trial: PointEstimate
    answer: Inference
    sketch: Array

    @property
    def cohort(self) -> PointEstimate | None:
        return self.answer.bounds.cohort if isinstance(self.answer, CombinedInference) else None


def monotone(values: Array) -> Array:
    """A rising curve in [0, 1] with the same last value, midway between the nearest two."""
    above = np.maximum.accumulate(values)
    below = np.minimum.accumulate(values[::-1])[::-1]
    return np.minimum((above + below) / 2, values[-1]).clip(0, 1)


@dataclass(eq=False, repr=False)
class CurveResults(BaseResults):
    """Each arm's risk over time in the target population, and the difference between them.

    Attributes
    ----------
    times : ndarray
        The times at which the risks are read.
    arms : pandas.DataFrame
        A row for each ``time``, ``source`` and ``arm``: the ``estimate``, its ``std_error`` and
        pointwise 95% limits ``ci_lower`` and ``ci_upper``, and the number of that arm's rows
        ``at_risk``. The trial's assume no drift, and the cohort's no hidden confounding.
    gamma, max_r2, max_drift, benchmark, strict
        The limits behind the combined interval at every time, as in `CombinedResults`.
    """

    times: Array = field()
    _points: list[CurvePoint]
    _chosen: ChosenLimits
    strict: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        self.benchmark = self._chosen.benchmark
        self.gamma, self.max_r2, max_drift = self._chosen.limits
        self.max_drift = np.inf if max_drift is None else max_drift
        self._risks = {
            key: monotone(np.array([point.arms[key].value for point in self._points]))
            for key in self._points[0].arms
        }
        self.arms = self._arms(0.05)

    def _counts(self, source: Source, arm: int, times: Array) -> tuple[IntArray, IntArray]:
        """How many of an arm's rows are at risk at each time, and have had the event by then."""
        sample = self._study.design.sample
        assert sample.follow_up is not None and sample.ending is not None
        rows = sample.cell(source, arm) & ~sample.missing
        follow_up = np.sort(sample.follow_up[rows])
        event_times = np.sort(sample.follow_up[rows & (sample.ending == EVENT)])
        at_risk = len(follow_up) - follow_up.searchsorted(times * (1 - 1e-7))
        events = event_times.searchsorted(times * (1 + 1e-7), "right")
        return at_risk, events

    def _arm_curve(self, source: Source, arm: int, alpha: float) -> pd.DataFrame:
        """With Wilson's limits, which keep some width before the first event."""
        risk = self._risks[source, arm]
        _, se, df, variance, size = np.array([point.arms[source, arm] for point in self._points]).T
        at_risk, _ = self._counts(source, arm, self.times)
        spread = risk * (1 - risk)
        per_row = np.where(spread > _NO_SPREAD, variance / spread.clip(_NO_SPREAD), 0)
        pull = critical_value(alpha, df) ** 2 * np.maximum(per_row, 1 / size)
        centre = risk + pull / 2
        half = np.sqrt(pull * spread + pull**2 / 4)
        columns = {
            "time": self.times,
            "source": str(source),
            "arm": ARMS[arm],
            "estimate": risk,
            "std_error": se,
            "ci_lower": monotone((centre - half) / (1 + pull)).clip(max=risk),
            "ci_upper": monotone((centre + half) / (1 + pull)).clip(min=risk),
            "at_risk": at_risk,
        }
        return pd.DataFrame(columns)

    def _arms(self, alpha: float) -> pd.DataFrame:
        curves = [self._arm_curve(source, arm, alpha) for source, arm in self._risks]
        return pd.concat(curves, ignore_index=True)

    def _enough_events(self, *sources: Source) -> Mask:
        """The times by which every arm of these sources has enough events for an interval."""
        keys = (key for key in self._risks if key[0] in sources)
        return np.min([self._counts(*key, self.times)[1] for key in keys], axis=0) >= FEW_ROWS

    def _simultaneous_level(self, alpha: float, used: Mask) -> float:
        """The pointwise level at which the trial's intervals at the ``used`` times all cover."""
        if used.sum() < 2:
            return alpha
        correlation = np.corrcoef([self._points[i].sketch for i in np.flatnonzero(used)])
        values, vectors = np.linalg.eigh(correlation)
        draws = np.random.default_rng(0).normal(size=(_DRAWS, len(values)))
        largest = np.abs(draws @ (vectors * np.sqrt(values.clip(0))).T).max(axis=1)
        level = 2 * upper_tail(np.quantile(largest, 1 - alpha))
        return float(np.clip(level, alpha / len(values), alpha))

    def _risk(self, source: Source, arm: int) -> Array:
        """An arm's curve; with external controls, from the source that has that arm."""
        return self._risks[source if (source, arm) in self._risks else source.other, arm]

    def _answer(self, position: int) -> Answer:
        return Answer(self._points[position].answer, self.strict)

    def _conflicts(self) -> list[Finding]:
        answers = [self._answer(position) for position in range(len(self.times))]
        exists = np.array([answer.exists for answer in answers])
        doubtful = exists & [conflicts(answer.within) for answer in answers]
        uses_gamma = self._study.plan.uses_gamma
        findings: list[Finding] = []
        if not exists.all():
            findings.append(RefutedAtTimes(times=tuple(self.times[~exists]), uses_gamma=uses_gamma))
        # At one of many times a conflict is often chance, so the others take Bonferroni's level.
        least = min(answer.within.conflict_pvalue for answer in answers)
        if doubtful.any() and (doubtful[-1] or least < CONFLICT_LEVEL / len(answers)):
            times = tuple(self.times[doubtful])
            findings.append(ConflictAtTimes(times=times, uses_gamma=uses_gamma, strict=self.strict))
        return findings

    def _on_curves(self, source: Source, own: PointEstimate, position: int) -> PointEstimate:
        """A source's effect, as the difference between its monotone curves."""
        difference = self._risk(source, TREATED) - self._risk(source, CONTROL)
        return own._replace(value=difference[position])

    def _rows_at(self, position: int, alpha: float) -> list[Row]:
        point = self._points[position]
        trial = self._on_curves(Source.TRIAL, point.trial, position)
        cohort = None
        if point.cohort is not None:
            cohort = self._on_curves(Source.COHORT, point.cohort, position)
        answer = self._answer(position)
        if isinstance(point.answer, WidenedInference):
            answer = replace(answer, within=replace(point.answer, point=trial))
        return [answer.row(COMBINED, alpha), *source_rows(trial, cohort, DIFFERENCE, alpha)]

    def _frame(self, alpha: float, positions: Any) -> pd.DataFrame:
        rows: list[Row] = []
        times: list[float] = []
        for position in positions:
            own = self._rows_at(position, alpha)
            rows += own
            times += [self.times[position]] * len(own)
        frame = for_target(self._study.plan, rows)
        limits = ["ci_lower", "ci_upper"]
        frame[limits] = frame[limits].clip(-1, 1)
        frame.insert(0, "time", times)
        return frame

    def estimates(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """The risk difference at each time: combined, and from each source alone.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        simultaneous : bool, default False
            Whether the trial-only limits form a band that covers all their times at once. It
            starts once each of the trial's arms has had 10 events, and is NaN before.

        Returns
        -------
        pandas.DataFrame
            ``time``, and the columns of `Results.estimates`. Limits are NaN where the data
            refute a Γ and δ that are ``strict``.
        """
        frame = published(self._frame(check_alpha(alpha), range(len(self.times))))
        if check_flag("simultaneous", simultaneous):
            first = self._study.plan.first
            used = self._enough_events(*first.sources)
            own = frame["estimator"] == first.name
            _, se, df = np.array([point.trial for point in self._points]).T
            critical = critical_value(self._simultaneous_level(alpha, used), df)
            margin = np.where(used, se * critical, np.nan)
            for name, sign in (("ci_lower", -1), ("ci_upper", 1)):
                frame.loc[own, name] = (frame["estimate"][own] + sign * margin).clip(-1, 1)
        return frame

    def _line(self, alpha: float, digits: int) -> str:
        found = estimate_and_interval(self._frame(alpha, [-1]), alpha, digits)
        design = self._study.design
        when = design.outcome.time_title(design.names.labels, self.times[-1])
        return f"by {when}: {with_assumption(found, self._study, self._chosen, self._answer(-1))}"

    def _headline(self) -> str:
        return f"risk difference {self._line(0.05, 4)}"

    def _tables(self, alpha: float, digits: int) -> list[Table]:
        """The differences and the risks, at a few of the times."""
        study = self._study
        names = study.design.names
        steps = np.arange(1, _SHOWN + 1) * len(self.times) / _SHOWN
        shown = np.unique(np.ceil(steps).astype(int) - 1)
        header = [
            Verbatim(names.labels.term(study.design.outcome.term)),
            "estimate",
            *interval_header(alpha),
        ]

        def cells(row: Any) -> list[str]:
            figures = (row.estimate, row.ci_lower, row.ci_upper)
            return [f"{row.time:g}", *(number(value, digits) for value in figures)]

        effects = []
        for _, rows in self._frame(alpha, shown).groupby("estimator", sort=False):
            effects += [[row_name(row), *cells(row)] for row in rows.itertuples()]
        arms = self._arms(alpha)
        risks = [
            [
                Verbatim(f"{names.arm(ARMS.index(row.arm))}, from the {row.source}"),
                *cells(row),
                f"{row.at_risk:,}",
            ]
            for row in arms[arms["time"].isin(self.times[shown])].itertuples()
        ]
        return [
            Table(effects, [estimand(study, DIFFERENCE), *header]),
            Table(risks, [f"Risk in {study.target.label}", *header, "at risk"]),
        ]

    def _notes(self) -> list[Finding]:
        notes = origin_notes(self._study, self._chosen, self._answer(-1))
        if self._study.plan.can_drift(TRIAL_ALONE):
            notes.append(ARM_MEANS)
        if any_limit(self._chosen.limits):
            notes.append(
                Note("Intervals are pointwise, and the limits are the same at every time.")
            )
        else:
            notes.append(Note("Intervals are pointwise."))
        early = self.times[~self._enough_events(*Source)]
        if len(early):
            notes.append(FewEarlyEvents(early[-1], FEW_ROWS))
        return notes

    def summary(self, alpha: float = 0.05, *, digits: int = 4) -> Summary:
        """Show up to five of the times, with 1 - ``alpha`` intervals and ``digits`` decimals."""
        study = self._study
        alpha = check_alpha(alpha)
        head = heading(
            "Risk over Time", study, study.nuisances(), [("Times", str(len(self.times)))]
        )
        line = f"{estimand(study, DIFFERENCE)} {self._line(alpha, digits)}."
        findings = [*self._conflicts(), *self._notes(), *self._findings]
        return assemble(self._study, line, [head, *self._tables(alpha, digits)], findings)

    def plot(
        self,
        which: str = "all",
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the risks as step curves with bands and numbers at risk, and their difference.

        Parameters
        ----------
        which : {"all", "trial", "cohort", "effect"}, default "all"
            Every panel, the risks from one source, or the difference.
        alpha, simultaneous
            As in `estimates`.
        ax : matplotlib.axes.Axes, optional
            Where to draw a single panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .plot import draw_curves

        arms = self._arms(check_alpha(alpha))
        panels = [*arms["source"].unique(), "effect"]
        if check_choice("which", which, ("all", *panels)) == "all" and ax is not None:
            raise ValueError(f"ax= holds one panel. Choose it with which=: {listing(panels)}.")
        effects = self.estimates(alpha, simultaneous=simultaneous)
        outcome = self._study.design.outcome
        names = self._study.design.names
        labels = {
            "time": names.labels.english(outcome.term),
            "event": outcome.event_title(names.labels),
            "target": self._study.target.label,
            **{name: names.arm(arm) for arm, name in enumerate(ARMS)},
        }
        panels = panels if which == "all" else [which]
        return draw_curves(
            panels, arms, effects, self._counts, labels, alpha, ax, simultaneous=simultaneous
        )
