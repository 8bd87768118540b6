"""What the outcome is: its kind, its range and its names."""

import math
import re
from dataclasses import dataclass, replace
from enum import Enum

from ..labels import Labels

_SAYS_NOTHING = re.compile(r"(?i)(fu_?)?stat(us)?|events?|cens.*|delta|ended|outcome|fail.*|.")
_UNIT = re.compile(r"(?i)(?<![a-z])(hour|day|week|month|year)s?(?![a-z])")


class OutcomeKind(Enum):
    """The last three are read from a time to an event, at a horizon."""

    NONE = "none"
    CONTINUOUS = "continuous"
    BINARY = "binary"
    RISK = "risk"
    RMST = "rmst"
    TIME_LOST = "time lost"


def typed(value: float) -> str:
    """The shortest text that reads back as exactly this number."""
    return repr(float(value)).removesuffix(".0")


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """The outcome of a study. Its values are in the `Sample`.

    Attributes
    ----------
    term : str
        The formula's left side or, for a time to an event, the time.
    floor, ceiling : float
        The least and greatest value: those possible for a time to an event, and otherwise
        those seen.
    event : str
        For a time to an event, the event.
    horizon : float
        For a time to an event, the time at which it is read.
    """

    kind: OutcomeKind
    term: str
    floor: float
    ceiling: float
    event: str = ""
    horizon: float = math.inf

    @property
    def name(self) -> str:
        if not self.is_timed:
            return self.term
        horizon = typed(self.horizon)
        if self.kind is OutcomeKind.RISK:
            return f"{self.event} by {self.term} = {horizon}"
        if self.kind is OutcomeKind.RMST:
            return f"min({self.term}, {horizon})"
        return f"{self.term} lost to {self.event} by {horizon}"

    def event_title(self, labels: Labels) -> str:
        """What happens, in words. A column such as ``status`` does not say."""
        code = self.event or self.term
        given = labels.event(code)
        if given:
            return given
        english = labels.english(code)
        is_a_name = code.isidentifier() and not _SAYS_NOTHING.fullmatch(code)
        if is_a_name:
            return english
        return "the event" if code.lower() == "event" else f"the event ({english})"

    def time_title(self, labels: Labels, time: float) -> str:
        """A time with its unit, if the column's name or label gives that."""
        column = labels.english(self.term)
        unit = _UNIT.search(column)
        if unit is None:
            return f"{column} {time:,g}"
        return f"{time:,g} {unit[1].lower()}{'' if time == 1 else 's'}"

    def title(self, labels: Labels) -> str:
        """The outcome in words, to follow "the effect on"."""
        if self.kind is OutcomeKind.NONE:
            return "none yet"
        if not self.is_timed:
            is_condition = self.is_risk and not self.term.isidentifier()
            return (labels.event(self.term) if is_condition else None) or labels.english(self.term)
        event = self.event_title(labels)
        horizon = self.time_title(labels, self.horizon)
        if self.kind is OutcomeKind.RISK:
            return f"{event} by {horizon}"
        if self.kind is OutcomeKind.RMST:
            return f"time free of {event}, up to {horizon}"
        return f"time lost to {event}, up to {horizon}"

    @property
    def is_timed(self) -> bool:
        """Whether it is read from a time to an event."""
        return self.horizon < math.inf

    @property
    def levels(self) -> tuple[float, float] | None:
        """The low and the high value, if it has only two."""
        if self.kind in (OutcomeKind.BINARY, OutcomeKind.RISK):
            return self.floor, self.ceiling
        return None

    @property
    def is_risk(self) -> bool:
        """Whether it is 0 or 1, so that its mean is a risk."""
        return self.levels == (0, 1)

    def as_risk(self) -> "Outcome":
        """For a time to an event, the risk of that event by the same horizon."""
        return replace(self, kind=OutcomeKind.RISK, floor=0.0, ceiling=1.0)
