"""The result of following the risks over time."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..._utils.checks import check_alpha, check_choice, check_flag
from ..._utils.text import Verbatim, interval_header, listing, number
from ..._utils.typing import Array, IntArray, Mask
from ...checks.models import FEW_ROWS
from ...data.sample import EVENT
from ...estimation.estimate import PointEstimate, critical_value, upper_tail
from ...estimation.scales import DIFFERENCE
from ...exceptions import RefutedWarning
from ...findings.base import Finding, Note
from ...report.estimates import (
    ARM_MEANS,
    COMBINED,
    Row,
    estimand,
    estimate_and_interval,
    source_rows,
    tidy,
)
from ...report.results import BaseResults, assemble, for_target, heading
from ...report.summary import Summary, Table
from ...source import ARMS, Source
from ..bounds.inference import CombinedInference, Inference, WidenedInference
from ..combined.limits import ChosenLimits
from ..combined.wording import assumption, origin_notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DRAWS, _SHOWN, _NO_ERROR = 20_000, 5, 1e-8


class CurvePoint(NamedTuple):
    """The estimates at one time. ``arms`` is keyed by source and arm.

    The inner products of two times' ``sketch`` give the covariance of the trial's effects.
    """

    arms: dict[tuple[Source, int], PointEstimate]
    trial: PointEstimate
    answer: Inference
    sketch: Array

    @property
    def cohort(self) -> PointEstimate | None:
        return self.answer.bounds.cohort if isinstance(self.answer, CombinedInference) else None

    @property
    def uninformed(self) -> bool:
        """Whether a source has had no event yet, and so has no error."""
        return min(self.trial.se, (self.cohort or self.trial).se) < _NO_ERROR

    @property
    def refuted(self) -> bool:
        return not self.uninformed and self.answer.refuted(0.05)


def monotone(values: Array) -> Array:
    """A rising curve in [0, 1] with the same last value, midway between the nearest two."""
    above, below = np.maximum.accumulate(values), np.minimum.accumulate(values[::-1])[::-1]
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
    gamma, max_r2, max_drift, benchmark
        The limits behind the combined interval at every time, as in `CombinedResults`.
    """

    times: Array = field()
    _points: list[CurvePoint]
    _chosen: ChosenLimits

    def __post_init__(self) -> None:
        super().__post_init__()
        (self.gamma, self.max_r2, drift), self.benchmark = (
            self._chosen.limits,
            self._chosen.benchmark,
        )
        self.max_drift = np.inf if drift is None else drift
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
        own, ended = (
            np.sort(sample.follow_up[rows]),
            np.sort(sample.follow_up[rows & (sample.ending == EVENT)]),
        )
        return len(own) - own.searchsorted(times * (1 - 1e-7)), ended.searchsorted(
            times * (1 + 1e-7), "right"
        )

    def _arms(self, alpha: float) -> pd.DataFrame:
        """Wilson's limits, which keep some width before the first event."""
        frames = []
        for (source, arm), risk in self._risks.items():
            _, se, df = np.array([point.arms[source, arm] for point in self._points]).T
            at_risk, spread = self._counts(source, arm, np.r_[0, self.times])[0], risk * (1 - risk)
            per_row = np.where(spread > _NO_ERROR, se**2 / spread.clip(_NO_ERROR), 1 / at_risk[0])
            pull = critical_value(alpha, df) ** 2 * per_row
            centre, half = risk + pull / 2, np.sqrt(pull * spread + pull**2 / 4)
            low, high = (monotone((centre + sign * half) / (1 + pull)) for sign in (-1, 1))
            names = {"time": self.times, "source": str(source), "arm": ARMS[arm]}
            values = {
                "estimate": risk,
                "std_error": se,
                "ci_lower": low.clip(max=risk),
                "ci_upper": high.clip(min=risk),
            }
            frames.append(pd.DataFrame({**names, **values, "at_risk": at_risk[1:]}))
        return pd.concat(frames, ignore_index=True)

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

    def _combined(self, point: CurvePoint, alpha: float) -> Row:
        value, low, high = np.full(3, np.nan)
        if point.uninformed:
            value = (point.trial.value + (point.cohort or point.trial).value) / 2
        elif not point.refuted:
            value, (low, high) = point.answer.estimate, point.answer.working_interval(alpha)
        return Row(COMBINED, self.gamma, self.max_drift, value, np.nan, low, high, self.max_r2)

    def _conflicts(self) -> list[Finding]:
        times = self.times[[point.refuted for point in self._points]]
        if not len(times):
            return []
        text = (
            f"The data refute the limits at {len(times)} of the times, first at {times[0]:g}, so "
            "there is no combined interval there. Allow more confounding or more drift."
        )
        return [Note(text, RefutedWarning)]

    def _frame(self, alpha: float, positions: Any) -> pd.DataFrame:
        rows: list[Row] = []
        times: list[float] = []
        for i in positions:
            point = self._points[i]
            trial, cohort = (
                own and own._replace(value=self._risk(source, 1)[i] - self._risk(source, 0)[i])
                for source, own in ((Source.TRIAL, point.trial), (Source.COHORT, point.cohort))
            )
            if trial and isinstance(point.answer, WidenedInference):
                point = point._replace(answer=replace(point.answer, point=trial))
            rows += [self._combined(point, alpha), *source_rows(trial, cohort, DIFFERENCE, alpha)]
            times += [self.times[i]] * (len(rows) - len(times))
        frame, limits = for_target(self._study, tidy(rows)), ["ci_lower", "ci_upper"]
        frame[limits] = frame[limits].clip(-1, 1).mask(frame["std_error"] < _NO_ERROR, axis=0)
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
            ``time``, and the columns of `Results.estimates`. Limits are NaN until a source has
            had an event, and where the data refute Γ and δ.
        """
        frame = self._frame(check_alpha(alpha), range(len(self.times)))
        if check_flag("simultaneous", simultaneous):
            sources = (
                tuple(Source)
                if (not self._study.plan.has_both_arms(Source.TRIAL))
                else (Source.TRIAL,)
            )
            used = self._enough_events(*sources)
            own = frame["estimator"] == frame["estimator"][1]  # the trial's row is the second
            _, se, df = np.array([point.trial for point in self._points]).T
            margin = np.where(
                used, se * critical_value(self._simultaneous_level(alpha, used), df), np.nan
            )
            for name, sign in (("ci_lower", -1), ("ci_upper", 1)):
                frame.loc[own, name] = (frame["estimate"][own] + sign * margin).clip(-1, 1)
        return frame

    def _line(self, alpha: float, digits: int) -> str:
        found = estimate_and_interval(self._frame(alpha, [-1]), alpha, digits)
        when = f"{self._study.design.outcome.term} = {self.times[-1]:g}"
        return f"by {when}: {found}, {assumption(self._study, self._chosen, DIFFERENCE)}"

    def _headline(self) -> str:
        return f"risk difference {self._line(0.05, 4)}"

    def summary(self, alpha: float = 0.05, *, digits: int = 4) -> Summary:
        """Show up to five of the times, with 1 - ``alpha`` intervals and ``digits`` decimals."""
        study, count = self._study, len(self.times)
        shown = np.unique(np.ceil(count * np.arange(1, _SHOWN + 1) / _SHOWN).astype(int) - 1)
        effects, arms = self._frame(check_alpha(alpha), shown), self._arms(alpha)
        arms = arms[arms["time"].isin(self.times[shown])]
        time, header = Verbatim(study.design.outcome.term), ["estimate", *interval_header(alpha)]

        def cells(row: Any) -> list[str]:
            return [
                f"{row.time:g}",
                *(number(v, digits) for v in (row.estimate, row.ci_lower, row.ci_upper)),
            ]

        effects = effects.sort_values(
            "estimator", kind="stable", key=lambda names: pd.factorize(names)[0]
        )
        tables = [
            heading("Risk over Time", study, study.nuisances(), [("Times", str(count))]),
            Table(
                [[row.estimator.capitalize(), *cells(row)] for row in effects.itertuples()],
                [estimand(study, DIFFERENCE), time, *header],
            ),
            Table(
                [
                    [f"{r.arm.capitalize()}, from the {r.source}", *cells(r), f"{r.at_risk:,}"]
                    for r in arms.itertuples()
                ],
                [f"Risk in {study.target.label}", time, *header, "at risk"],
            ),
        ]
        findings = [*self._conflicts(), *origin_notes(self._chosen)]
        findings += [ARM_MEANS] * (study.plan.population.includes(Source.COHORT))
        findings.append(Note("Intervals are pointwise, and the limits are the same at every time."))
        if len(early := self.times[~self._enough_events(*Source)]):
            text = f"Up to time {early[-1]:g} an arm has under {FEW_ROWS} events"
            findings.append(Note(f"{text}, so the intervals there are rough."))
        line = f"{estimand(study, DIFFERENCE)} {self._line(alpha, digits)}."
        return assemble(line, tables, [*findings, *self._findings])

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
        labels = {"time": outcome.term, "event": outcome.event, "target": self._study.target.label}
        panels = panels if which == "all" else [which]
        return draw_curves(panels, arms, effects, self._counts, labels, alpha, simultaneous, ax)
