"""Estimates that rest on too few rows, events or clusters."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from .._utils.text import plural
from ..exceptions import OutOfRangeWarning, SmallSampleWarning
from ..labels import Labels
from ..source import ARMS, Source
from .base import Finding
from .repeated import Repeatable, grouped, joined, sentence

_FEWER_COVARIATES = "drop covariates that bear little on the outcome"


def _untrusted(estimates: Collection[object]) -> str:
    if len(estimates) == 1:
        return "so its interval cannot be trusted"
    return "so their intervals cannot be trusted"


@dataclass(frozen=True, kw_only=True)
class FewRows(Repeatable):
    """An arm with ``count`` rows where it needs ``enough``.

    With a ``level`` they are those at the rarer value of the outcome, which is then the
    ``column``. Otherwise that is the treatment.
    """

    source: Source
    arm: int
    count: int
    enough: int
    column: str
    level: float | None = None

    category = SmallSampleWarning
    named_fields = ("column",)

    def statement(self, labels: Labels) -> str:
        had = "had only" if self.count else "had"
        return f"The {self.source} {had} {self.counted}, too few for a reliable interval."

    @property
    def counted(self) -> str:
        if self.level is None:
            return plural(self.count, f"{ARMS[self.arm]} row")
        if self.level == 1:
            return f"{plural(self.count, 'event')} in its {ARMS[self.arm]} arm"
        rows = plural(self.count, f"{ARMS[self.arm]} row")
        if self.level == 0:
            return f"{rows} without the event"
        return f"{rows} where {self.column!r} is {self.level:g}"

    @staticmethod
    def wording(findings: Sequence["FewRows"]) -> str:
        clauses = []
        groups = grouped(findings, lambda found: (found.source, found.enough))
        for (source, enough), alike in groups.items():
            counts = joined(found.counted for found in alike)
            if alike[0].level is None:
                counts += f" in {alike[0].column!r}"
            has = "has only" if alike[0].count else "has"
            clauses.append(f"the {source} {has} {counts}, under {enough}")
        sources = {found.source for found in findings}
        return f"{sentence(clauses)}, {_untrusted(sources)}. Use more data, or {_FEWER_COVARIATES}."


@dataclass(frozen=True, kw_only=True)
class FewClusters(Repeatable):
    """A source, or one ``arm`` of it, with ``count`` clusters where it needs ``enough``."""

    source: Source
    count: int
    enough: int
    groups: str | None
    arm: int | None = None

    category = SmallSampleWarning

    def statement(self, labels: Labels) -> str:
        where = f"The {self.source}"
        if self.arm is not None:
            where += f"'s {ARMS[self.arm]} arm"
        return f"{where} had only {plural(self.count, 'cluster')}, too few for a reliable interval."

    @property
    def clause(self) -> str:
        if self.arm is not None:
            return f"the {self.source}'s {ARMS[self.arm]} rows lie in only {self.count} clusters"
        count = plural(self.count, "cluster")
        return f"the {self.source} has only {count} in {self.groups!r}, under {self.enough}"

    @staticmethod
    def wording(findings: Sequence["FewClusters"]) -> str:
        sources = {found.source for found in findings}
        remedy = "It needs more clusters." if len(sources) == 1 else "They need more clusters."
        return f"{sentence(found.clause for found in findings)}, {_untrusted(sources)}. {remedy}"


@dataclass(frozen=True)
class SharedClusters(Finding):
    """Cluster labels that occur in both sources."""

    count: int

    @property
    def text(self) -> str:
        labels = plural(self.count, "cluster label")
        return f"{labels} in both sources: each is taken as one cluster."


@dataclass(frozen=True, kw_only=True)
class FewDegreesOfFreedom(Repeatable):
    """An estimate whose weight lies on a few rows or, if ``clustered``, a few clusters."""

    estimator: str
    df: float
    clustered: bool

    category = SmallSampleWarning

    def statement(self, labels: Labels) -> str:
        units = "clusters" if self.clustered else "participants"
        return (
            f"The {self.estimator.replace(' ', '-')} estimate rested on a few heavily weighted "
            f"{units} ({self.df:.1f} degrees of freedom)."
        )

    @staticmethod
    def wording(findings: Sequence["FewDegreesOfFreedom"]) -> str:
        names = joined(found.estimator.replace(" ", "-") for found in findings)
        subject = f"{names} estimate rests" if len(findings) == 1 else f"{names} estimates rest"
        units = "clusters" if findings[0].clustered else "rows"
        df = joined(f"{found.df:.1f}" for found in findings)
        return (
            f"The {subject} on a few heavily weighted {units} ({df} degrees of freedom), "
            f"{_untrusted(findings)}. Restrict the data to where the groups overlap, or "
            f"{_FEWER_COVARIATES}."
        )


@dataclass(frozen=True)
class ImpossibleRiskDifference(Finding):
    """An estimate or a bound, as ``what`` names it, that lies outside [-1, 1]."""

    what: str
    value: float

    category = OutOfRangeWarning

    @property
    def text(self) -> str:
        return f"{self.what} ({self.value:.3g}) lies outside [-1, 1], which no risk difference can."
