"""Findings on subgroups, on stacked trials, and on a curve's early times."""

from dataclasses import dataclass
from typing import Any

from .._utils.text import listing
from ..exceptions import SmallSampleWarning
from .base import Finding


@dataclass(frozen=True)
class EmptySubgroup(Finding):
    population: str

    @property
    def text(self) -> str:
        return f"There are no rows of {self.population}, so it is left out."


@dataclass(frozen=True, kw_only=True)
class EqualityUntested(Finding):
    """The covariance of ``count`` subgroups' or trials' estimates cannot be estimated."""

    kind: str
    count: int
    clustered: bool
    category = SmallSampleWarning

    @property
    def text(self) -> str:
        units = "clusters" if self.clustered else "outcomes that vary"
        return (
            f"There are too few {units} to test {self.count} {self.kind}s for equality. Merge some."
        )


@dataclass(frozen=True)
class TrialsWithoutWeight(Finding):
    labels: tuple[Any, ...]

    @property
    def text(self) -> str:
        return (
            f"The pooled row gives no weight to {listing(self.labels)}. That happens to a trial "
            "whose error is mostly shared with another's through the cohort."
        )


@dataclass(frozen=True)
class FewEarlyEvents(Finding):
    """Up to ``time``, an arm of a curve has fewer events than are ``enough``."""

    time: float
    enough: int

    @property
    def text(self) -> str:
        return (
            f"Up to time {self.time:g} an arm has under {self.enough} events, so the intervals "
            "there are cautious."
        )
