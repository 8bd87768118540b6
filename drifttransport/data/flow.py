"""The flow of rows from the data to the analysis: how many left, and why."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import pandas as pd

from ..findings.rows import Counts


class Reason(Enum):
    """Why rows leave. A row is counted under the first that applies, in this order."""

    OUTSIDE_SUBSET = "outside the subset"
    OTHER_ARM = "in another arm"
    NO_WEIGHT = "no weight"
    NO_SOURCE = "source missing"
    INCOMPLETE = "values missing"
    UNOBSERVED = "outcome or treatment missing"

    @property
    def is_exclusion(self) -> bool:
        """Whether such rows are outside the population, rather than lost from it."""
        return self in (Reason.OUTSIDE_SUBSET, Reason.OTHER_ARM, Reason.NO_WEIGHT)


@dataclass(frozen=True)
class Step:
    """The rows that left for one reason."""

    reason: Reason
    counts: Counts


@dataclass(frozen=True)
class Flow:
    """The rows ``given``, and the ``steps`` at which any left.

    A cohort that is known by its summaries counts the people behind them. ``missing`` has each
    column's gaps among the rows that were not excluded, before any were dropped or imputed.
    """

    given: Counts
    steps: tuple[Step, ...] = ()
    missing: tuple[tuple[Any, Counts], ...] = ()

    def after(self, reason: Reason, counts: Counts) -> "Flow":
        """The flow with one more step, unless no row left at it."""
        if not counts.total:
            return self
        return replace(self, steps=(*self.steps, Step(reason, counts)))

    def with_cohort_of(self, size: int) -> "Flow":
        """The trial's flow, beside a cohort that lost no rows."""
        missing = tuple((name, replace(counts, cohort=0)) for name, counts in self.missing)
        flow = Flow(replace(self.given, cohort=size), missing=missing)
        for step in self.steps:
            flow = flow.after(step.reason, replace(step.counts, cohort=0))
        return flow

    @property
    def excluded(self) -> Counts:
        """The rows that were left out on purpose."""
        return sum((step.counts for step in self.steps if step.reason.is_exclusion), Counts())

    @property
    def dropped(self) -> Counts:
        """The rows that were lost for a missing value."""
        return sum((step.counts for step in self.steps if not step.reason.is_exclusion), Counts())

    @property
    def analysed(self) -> Counts:
        return self.given - self.excluded - self.dropped

    def to_frame(self) -> pd.DataFrame:
        """A row for those given, for each reason, and for those analysed.

        The column ``unknown`` counts rows of neither source. It is there only if there are any.
        """
        rows = [("given", "given", self.given)]
        for step in self.steps:
            kind = "excluded" if step.reason.is_exclusion else "dropped"
            rows.append((step.reason.value, kind, step.counts))
        rows.append(("analysed", "analysed", self.analysed))
        frame = pd.DataFrame(
            [(name, kind, n.trial, n.cohort, n.unknown) for name, kind, n in rows],
            columns=["step", "kind", "trial", "cohort", "unknown"],
        ).set_index("step")
        return frame if self.given.unknown else frame.drop(columns="unknown")
