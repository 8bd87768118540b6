"""How dropout and censoring were allowed for, and where that may fail."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from ..exceptions import CalibrationWarning, OverlapWarning
from ..labels import Labels
from ..source import Source
from .base import Finding
from .repeated import Repeatable, sentence


@dataclass(frozen=True, kw_only=True)
class OutcomesWeighted(Finding):
    """A source's known outcomes stand for those that are ``missing`` or ``censored``.

    ``largest`` is the largest weight of a row and, where censored outcomes are ``augmented``,
    ``kaplan_meier`` that of an arm at the horizon.
    """

    source: Source
    missing: int
    censored: int
    augmented: bool
    largest: float
    kaplan_meier: float

    @property
    def clause(self) -> str:
        lost = []
        if self.missing:
            lost.append(f"{self.missing:,} missing")
        if self.censored:
            lost.append(f"{self.censored:,} censored")
        how = "augmented and weighted" if self.augmented else "weighted"
        if self.kaplan_meier > self.largest:
            weight = f"an arm's Kaplan-Meier weight reaches {self.kaplan_meier:.3g}"
        else:
            weight = f"the largest weight reaches {self.largest:.3g}"
        return f"the {self.source}'s outcomes are {how} for {' and '.join(lost)}; {weight}"

    @property
    def text(self) -> str:
        return f"{sentence([self.clause])}."


@dataclass(frozen=True)
class ExtremeWeights(Repeatable):
    """A few known outcomes stand for many."""

    weighted: OutcomesWeighted
    cause: Literal["censoring", "dropout"]

    category = OverlapWarning

    def statement(self, labels: Labels) -> str:
        largest = max(self.weighted.largest, self.weighted.kaplan_meier)
        return f"In the {self.weighted.source}, the weights for {self.cause} reached {largest:.3g}."

    @property
    def merge_key(self) -> Hashable:
        return ExtremeWeights, self.cause

    @staticmethod
    def wording(findings: Sequence["ExtremeWeights"]) -> str:
        cause = findings[0].cause
        if cause == "censoring":
            remedy = "Choose an earlier horizon."
        else:
            remedy = "Restrict the data to covariate values at which outcomes are seen."
        facts = ". ".join(sentence([found.weighted.clause]) for found in findings)
        if len(findings) == 1:
            return f"Extreme {cause} weights. {facts}, so its interval cannot be trusted. {remedy}"
        return f"Extreme {cause} weights. {facts}. Their intervals cannot be trusted. {remedy}"


@dataclass(frozen=True, kw_only=True)
class CensoringImbalance(Repeatable):
    """Censoring weights leave the ``columns``, given as phrases, off by up to ``gap`` SDs."""

    source: Source
    columns: tuple[str, ...]
    gap: float

    category = CalibrationWarning

    def statement(self, labels: Labels) -> str:
        return (
            f"The {self.source}'s censoring weights left a covariate off by {self.gap:.2f} SD, so "
            "the estimates may be biased."
        )

    @staticmethod
    def wording(findings: Sequence["CensoringImbalance"]) -> str:
        clauses = [
            f"the {found.source}'s censoring weights fail to balance {', '.join(found.columns)} "
            f"(off by up to {found.gap:.2f} SD)"
            for found in findings
        ]
        return f"{sentence(clauses)}, so the estimates may be biased. Use censoring='augmented'."


@dataclass(frozen=True, kw_only=True)
class Region:
    """The ``share`` of the target whose ``column`` is ``above`` or below an ``edge``."""

    column: str
    above: bool
    edge: float
    binary: bool
    share: float

    def __str__(self) -> str:
        if self.binary:
            return f"{self.column} holds" if self.above else f"{self.column} does not hold"
        side = "above" if self.above else "below"
        return f"{self.column} is {side} {self.edge:.3g}"


@dataclass(frozen=True, kw_only=True)
class NotFollowed(Repeatable):
    """Regions of the ``target`` in which an arm has many censored rows, and none that lasts."""

    source: Source
    target: str
    regions: tuple[Region, ...]

    category = OverlapWarning

    def statement(self, labels: Labels) -> str:
        regions = (replace(each, column=labels.english(each.column)) for each in self.regions)
        return (
            f"In one arm of the {self.source}, no one was followed to the horizon where "
            f"{replace(self, regions=tuple(regions)).places}."
        )

    @property
    def places(self) -> str:
        return "; or ".join(f"{each} ({each.share:.0%} of {self.target})" for each in self.regions)

    @staticmethod
    def wording(findings: Sequence["NotFollowed"]) -> str:
        first, *others = findings
        text = (
            f"Censoring leaves an arm of the {first.source} with no row followed to the horizon "
            f"where {first.places}"
        )
        for found in others:
            text += f", and an arm of the {found.source} where {found.places}"
        return (
            f"{text}. The answer there is the event model's, which takes hazards to be "
            "proportional. Compare an earlier horizon."
        )
