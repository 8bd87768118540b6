"""The two sources of data, and the two arms."""

from enum import Enum

CONTROL, TREATED = 0, 1
ARMS = ("control", "treated")


class Source(Enum):
    """The trial, or the observational cohort. It prints as that word."""

    TRIAL = "trial"
    COHORT = "cohort"

    def __str__(self) -> str:
        return self.value

    def __bool__(self) -> bool:
        raise TypeError("A source is neither true nor false. Compare it with Source.TRIAL.")

    @property
    def other(self) -> "Source":
        return Source.COHORT if self is Source.TRIAL else Source.TRIAL
