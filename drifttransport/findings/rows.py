"""Findings about the rows: those that were left out, and the values that were imputed."""

from dataclasses import dataclass
from typing import Any

from .._utils.text import listing, plural
from ..exceptions import DataWarning
from ..labels import Labels
from ..plan import Population
from ..source import Source
from .base import Category, Finding


@dataclass(frozen=True)
class Counts:
    """Numbers of rows by source. They print as ``trial 3, cohort 12``, without any zero."""

    trial: int = 0
    cohort: int = 0
    unknown: int = 0

    @property
    def total(self) -> int:
        return self.trial + self.cohort + self.unknown

    def __getitem__(self, source: Source) -> int:
        return self.trial if source is Source.TRIAL else self.cohort

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(
            self.trial + other.trial, self.cohort + other.cohort, self.unknown + other.unknown
        )

    def __sub__(self, other: "Counts") -> "Counts":
        return self + Counts(-other.trial, -other.cohort, -other.unknown)

    def __str__(self) -> str:
        counts = {"trial": self.trial, "cohort": self.cohort, "unknown source": self.unknown}
        return ", ".join(f"{label} {count:,}" for label, count in counts.items() if count)


@dataclass(frozen=True, kw_only=True)
class IncompleteRows(Finding):
    """Rows dropped for a gap in ``columns``, of which ``only_outcome`` lack nothing else."""

    counts: Counts
    columns: tuple[Any, ...]
    only_outcome: int
    named_fields = ("columns",)

    @property
    def text(self) -> str:
        rows = plural(self.counts.total, "row")
        text = f"Dropped {rows} with a missing {listing(self.columns)}: {self.counts}."
        if self.only_outcome:
            text += (
                f" missing='weight' keeps the {self.only_outcome:,} with only the outcome missing."
            )
        return text


@dataclass(frozen=True)
class WeightlessRows(Finding):
    """Rows whose sampling weight is zero."""

    counts: Counts

    @property
    def text(self) -> str:
        return f"Excluded {plural(self.counts.total, 'row')} with a weight of zero: {self.counts}."


@dataclass(frozen=True, kw_only=True)
class BlankWeights(Finding):
    """Rows with no value in the ``column`` of weights. It warns if they are ``many``."""

    counts: Counts
    column: Any
    many: bool

    @property
    def category(self) -> Category:
        return DataWarning if self.many else None

    @property
    def text(self) -> str:
        return (
            f"Excluded {plural(self.counts.total, 'row')} with no weight in {self.column!r}: "
            f"{self.counts}. If they are outside the sample, a weight of 0 says so."
        )


@dataclass(frozen=True, kw_only=True)
class OtherArms(Finding):
    """Rows in neither of the arms that ``treated=`` and ``control=`` name."""

    counts: Counts
    treatment: str
    treated: Any
    control: Any
    named_fields = ("treatment",)

    @property
    def text(self) -> str:
        text = (
            f"Left out {plural(self.counts.total, 'row')} whose {self.treatment!r} is neither "
            f"{listing([self.treated])} nor {listing([self.control])}: {self.counts}."
        )
        if self.counts.cohort:
            text += " The population is now those of the cohort who took one of the two."
        return text


@dataclass(frozen=True, kw_only=True)
class UnobservedCohortRows(Finding):
    """Cohort rows dropped for want of a treatment or, if ``needs_outcome``, an outcome."""

    count: int
    population: Population
    needs_outcome: bool
    some_lack_outcome: bool

    @property
    def text(self) -> str:
        lacking = "outcome or treatment" if self.needs_outcome else "treatment"
        dropped = f"Dropped {plural(self.count, 'cohort row')} with no {lacking}"
        if self.population.includes(Source.COHORT):
            text = f"{dropped}, so the effect is that among the other cohort rows."
            if self.population.arm is None:
                text += " fit_known_drift() keeps them."
        else:
            text = f"{dropped}."
        if self.some_lack_outcome:
            text += " missing='weight' keeps those that lack only the outcome."
        return text


@dataclass(frozen=True, kw_only=True)
class HeavyLoss(Finding):
    """Many of a source's ``total`` rows are ``lost`` for a gap in ``columns``.

    ``remedy`` is the value of ``missing=`` that would keep some of them, if one would.
    """

    source: Source
    lost: int
    total: int
    columns: tuple[Any, ...]
    remedy: str | None
    category = DataWarning
    named_fields = ("columns",)

    def statement(self, labels: Labels) -> str:
        return f"Missing values cost {self.lost / self.total:.0%} of the {self.source}."

    @property
    def text(self) -> str:
        if self.source is Source.TRIAL:
            risk = "its arms may no longer be alike"
        else:
            risk = "the population changes"
        remedies = {
            "impute": "For covariates pass missing='impute'; for outcomes alone, missing='weight'.",
            "weight": "To keep those that lack only the outcome, pass missing='weight'.",
            None: "No option keeps those rows: fill in the values, or exclude them with subset=.",
        }
        return (
            f"{self.lost / self.total:.1%} of the {self.source} ({self.lost:,} of {self.total:,} "
            f"rows) is dropped for a missing {listing(self.columns) or 'value'}, so {risk}. "
            + remedies[self.remedy]
        )


@dataclass(frozen=True, kw_only=True)
class NoSurveyColumn(Finding):
    """A source has no values in the column of ``weights=``, ``groups=`` or ``strata=``."""

    column: Any
    option: str
    source: Source

    @property
    def text(self) -> str:
        without = {
            "weights": "weigh the same",
            "groups": "are independent",
            "strata": "are one stratum",
        }
        return (
            f"{self.column!r} has no values in the {self.source}, so its rows "
            f"{without[self.option]}."
        )
