"""Turn a time and an event into an outcome at a horizon."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.text import listing
from .._utils.typing import Array, IntArray, Mask
from ..exceptions import DataError
from ..formula.columns import as_numbers
from ..source import ARMS, Source
from .design import Design
from .outcome import Outcome, OutcomeKind, typed
from .sample import COMPETING, EVENT, Sample

#: The share of the horizon within which two times differ only by rounding, by bytes of precision.
ROUNDING = {2: 1e-3, 4: 1e-5, 8: 1e-9}


@dataclass(frozen=True)
class Horizon:
    """The time at which the outcome is read, and the kind of outcome that is read then.

    ``cause`` and ``censored`` are the values of the event's column that the user named.
    """

    time: float
    kind: OutcomeKind
    cause: Any = None
    censored: Any = None

    @property
    def censoring_code(self) -> Any:
        return 0 if self.censored is None else self.censored

    def outcome(self, time: str, event: str) -> Outcome:
        """The outcome that it reads from the columns with these names."""
        if self.cause is not None:
            event = f"{event} = {self.cause}"
        ceiling = 1.0 if self.kind is OutcomeKind.RISK else self.time
        return Outcome(
            kind=self.kind, term=time, floor=0.0, ceiling=ceiling, event=event, horizon=self.time
        )

    def cut(self, time: Array, event: Array | IntArray) -> tuple[Array, Array, IntArray]:
        """The outcome, NaN if censored before the horizon; the follow-up; and what ended it."""
        follow_up = np.minimum(time, self.time)
        follow_up[np.isnan(event)] = np.nan
        ending = np.nan_to_num(event).astype(np.int8) * (time <= self.time)
        outcome = follow_up if self.kind is OutcomeKind.RMST else 1.0 * (ending == EVENT)
        if self.kind is OutcomeKind.TIME_LOST:
            outcome *= self.time - follow_up
        known = (follow_up == self.time) | (ending > 0)
        return np.where(known, outcome, np.nan), follow_up, ending

    def read_times(self, name: str, column: pd.Series) -> Array:
        """Times that differ only by rounding become one, and the horizon if that is among them."""
        times = as_numbers(name, column)
        precision = getattr(column.dtype, "itemsize", 8) if column.dtype.kind == "f" else 8
        cells = np.round((times / self.time - 1) / ROUNDING.get(precision, ROUNDING[8]))
        negative = times < -ROUNDING[8] * self.time
        if negative.any():
            raise DataError(
                f"The time {name!r} is negative: {listing(np.unique(times[negative]))}. Count it "
                "from the start of follow-up, and set a missing-value code to NaN."
            )
        times = np.where(cells == 0, self.time, times.clip(0))
        return np.array(pd.Series(times).groupby(cells, sort=False, dropna=False).transform("min"))

    def read_events(self, name: str, column: pd.Series) -> Array:
        """0 for censoring, `EVENT` or `COMPETING`; NaN if missing."""
        codes = sorted(column.dropna().unique(), key=str)
        censored = self.censoring_code
        events = [code for code in codes if code != censored]
        if self.cause is None and self.censored is None and all(code == 1 for code in events):
            return as_numbers(name, column)
        self._check_codes(name, codes, events)
        wanted = column.isin(events if self.cause is None else [self.cause])
        kinds = np.select([wanted, column.isin([censored])], [EVENT, 0], COMPETING)
        return np.where(column.isna(), np.nan, kinds)

    def _check_codes(self, name: str, codes: list[Any], events: list[Any]) -> None:
        """Refuse an event's ``codes`` unless the options say what each one means."""
        said = f"The event {name!r} has the values {listing(codes)}"
        several = (
            " Several kinds of event have two readings. For the risk of one kind, which the others "
            "prevent (competing risks), pass its value as cause=. For the first event of any "
            f"kind, write Surv(time, {name} != <the value that marks censoring>)."
        )
        if len(events) == len(codes) and self.censored != 0:
            text = (
                f"{said}, but not {listing([self.censoring_code])}. Pass the value that marks "
                "censoring as censored=, or censored=0 if no row is censored."
            )
            raise DataError(text + several if len(codes) > 2 else text)
        if self.cause is None and len(events) > 1:
            raise DataError(f"{said}.{several}")
        if self.cause is None and self.censored is None:
            raise DataError(f"{said}. If 0 marks censoring, pass censored=0.")
        if self.cause is not None and self.cause not in events:
            raise DataError(f"{said}; cause= must be one of {listing(events)}, not {self.cause!r}.")


def risk_by(sample: Sample, time: float) -> Sample:
    """The sample with the risk by a ``time``, no later than its horizon, as the outcome."""
    assert sample.follow_up is not None and sample.ending is not None
    horizon = Horizon(time, OutcomeKind.RISK)
    outcome, follow_up, ending = horizon.cut(sample.follow_up, sample.ending)
    return replace(sample, outcome=outcome, follow_up=follow_up, ending=ending, levels=(0.0, 1.0))


def _ended(times: Array, known: Mask) -> bool:
    """Whether an arm's curve reaches zero, and not merely because few rows were left to follow.

    Its last row may stand for censored ones that are at most a hundredth of the arm.
    """
    lost = ~known[np.lexsort([~known, times])]
    uncensored = np.prod(1 - lost / np.arange(len(lost), 0, -1))
    return bool(uncensored * (1 + len(lost) / 100) >= 1)


def check_horizon(design: Design, sources: tuple[Source, ...] = tuple(Source)) -> None:
    """Refuse a horizon past an arm's follow-up, unless all have had an event."""
    sample = design.sample
    if sample.follow_up is None:
        return
    horizon = design.outcome.horizon
    longest = {}
    for source in sources:
        for arm, name in enumerate(ARMS):
            rows = sample.cell(source, arm) & ~sample.missing
            times = sample.follow_up[rows]
            if len(times) and times.max() < horizon and not _ended(times, sample.known[rows]):
                longest[f"{source}'s {name} arm"] = float(times.max())
    if longest:
        latest = min(longest.values())
        if latest:
            remedy = f"The latest that works is horizon={typed(latest)}."
        else:
            remedy = "All its times are zero: check the column."
        arm_name = min(longest, key=longest.__getitem__)
        raise DataError(
            f"The horizon, {typed(horizon)}, is past the longest follow-up in the {arm_name}, so "
            f"nothing is known of that arm by then. {remedy}"
        )
