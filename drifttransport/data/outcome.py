"""What the outcome is: its kind, its range and its names."""

import math
from dataclasses import dataclass, replace
from enum import Enum


class OutcomeKind(Enum):
    """The last three are read from a time to an event, at a horizon."""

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
