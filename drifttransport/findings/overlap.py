"""Groups that have few rows like those that they are weighted to stand for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from .._utils.text import in_series, listing, plural
from ..exceptions import OverlapWarning
from ..labels import Labels
from ..source import ARMS
from .base import Category, Finding
from .repeated import Repeatable


@dataclass(frozen=True, kw_only=True)
class TrialRange:
    """The trial's range of a covariate, and the ``share`` of the target that lies beyond it."""

    column: str
    low: float
    high: float
    share: float

    @property
    def condition(self) -> str:
        """Code that selects the rows of a frame ``d`` within the range."""
        if self.high == math.inf:
            return f"d[{self.column!r}].ge({self.low:.12g})"
        if self.low == -math.inf:
            return f"d[{self.column!r}].le({self.high:.12g})"
        return f"d[{self.column!r}].between({self.low:.12g}, {self.high:.12g})"


@dataclass(frozen=True, kw_only=True)
class ThinCoverage(Repeatable):
    """A ``group`` that has only ``counterparts`` rows like a ``share`` of the ``others``.

    Those differ most in the ``columns``. Weighted, its ``rows`` count as ``effective_size``.
    """

    group: str
    others: str
    share: float
    columns: tuple[str, ...]
    counterparts: int
    rows: int
    effective_size: float

    category = OverlapWarning
    named_fields = ("columns",)

    def statement(self, labels: Labels) -> str:
        columns = in_series(map(labels.english, self.columns[:5] or ["no one covariate"]))
        return (
            f"Overlap was poor: {self.group} had few participants like {self.share:.0%} of "
            f"{self.others}, who differed most in {columns}; when weighted, its {self.rows:,} "
            f"counted as {self.effective_size:,.0f}."
        )

    @property
    def merge_key(self) -> str:
        return "poor overlap"

    @property
    def facts(self) -> str:
        return (
            f"{self.group} can hardly speak for {self.share:.0%} of {self.others}, who differ most "
            f"in {listing(self.columns)}. It has {plural(self.counterparts, 'row')} like them, and "
            f"its {self.rows:,} count as {self.effective_size:,.0f} when weighted."
        )

    @staticmethod
    def wording(findings: Sequence["ThinCoverage | OutsideTrialRange"]) -> str:
        return _poor_overlap(findings)


@dataclass(frozen=True, kw_only=True)
class FewEffectiveRows(ThinCoverage):
    """A group that is drawn on only for its counterparts of the others, and has few."""

    @property
    def facts(self) -> str:
        return (
            f"{self.group} has {self.rows:,} rows, which count as {self.effective_size:,.0f} when "
            f"weighted to {self.others}. The {self.share:.0%} of those with the fewest "
            f"counterparts differ most in {listing(self.columns)}, and it has "
            f"{plural(self.counterparts, 'row')} like them."
        )


@dataclass(frozen=True, kw_only=True)
class OutsideTrialRange(Repeatable):
    """A ``share`` of the ``target`` lies beyond one or more of the trial's ``ranges``."""

    target: str
    share: float
    ranges: tuple[TrialRange, ...]

    category = OverlapWarning

    def statement(self, labels: Labels) -> str:
        columns = in_series(labels.english(each.column) for each in self.ranges)
        return (
            f"For the {self.share:.0%} of {self.target} outside the trial's range of {columns}, "
            "the effect was extrapolated."
        )

    @property
    def merge_key(self) -> str:
        return "poor overlap"

    @property
    def facts(self) -> str:
        if len(self.ranges) == 1:
            names = repr(self.ranges[0].column)
        else:
            names = " or ".join(f"{each.column!r} ({each.share:.0%})" for each in self.ranges)
        conditions = " & ".join(each.condition for each in self.ranges)
        return (
            f"{self.share:.0%} of {self.target} lies outside the trial's range of {names}, where "
            "the effect is extrapolated. For the effect within that range, add to any subset that "
            f"you have: subset=lambda d: {conditions}"
        )

    @staticmethod
    def wording(findings: Sequence["ThinCoverage | OutsideTrialRange"]) -> str:
        return _poor_overlap(findings)


def _poor_overlap(findings: Sequence[ThinCoverage | OutsideTrialRange]) -> str:
    """Ranges come last, since they end in code to copy."""
    sentences = []
    thin = [found.facts for found in findings if isinstance(found, ThinCoverage)]
    if thin:
        sentences.append(" Likewise ".join(thin))
        sentences.append(
            "There the answer is the outcome models' extrapolation, and its interval cannot be "
            "trusted unless they are right. See diagnostics()."
        )
    sentences += [found.facts for found in findings if isinstance(found, OutsideTrialRange)]
    return f"Poor overlap: {' '.join(sentences)}"


@dataclass(frozen=True, kw_only=True)
class ClipCutsWeights(Repeatable):
    """A fixed ``clip`` cuts a model's probability for a ``share`` of the ``others``.

    ``group_share`` is the weighted group's share of the rows, where that is so small as to be why.
    """

    model: str
    clip: float
    group: str
    others: str
    share: float
    group_share: float | None

    category = OverlapWarning

    @staticmethod
    def wording(findings: Sequence["ClipCutsWeights"]) -> str:
        sentences = []
        for found in findings:
            text = (
                f"clip={found.clip:g} cuts the {found.model} for {found.share:.0%} of "
                f"{found.others}, and the weights no longer stand for them."
            )
            if found.group_share is not None:
                cause = f"{found.group} is only {found.group_share:.2%} of the rows"
                text = f"A small share: {cause}, so {text}"
            sentences.append(text)
        return f"{' '.join(sentences)} Use clip='auto'."


@dataclass(frozen=True, kw_only=True)
class ClipInflatesWeights(Finding):
    """A fixed ``clip`` raises a ``share`` of the trial's weight, because the cohort is so small."""

    clip: float
    cohort_share: float
    share: float

    category = OverlapWarning

    @property
    def text(self) -> str:
        return (
            f"A small share: the cohort is only {self.cohort_share:.2%} of the rows, so "
            f"clip={self.clip:g} inflates {self.share:.0%} of the trial's weight. Use clip='auto'."
        )


@dataclass(frozen=True, kw_only=True)
class OutsideSupport(Finding):
    """The cohort's ``rows`` beyond the trial's range in the ``columns`` or the sampling score.

    Their ``share`` is of the cohort's weight, if that is ``weighted``. It warns if ``poor``.
    Where the population is one ``arm``, only that is counted.
    """

    rows: int
    arm: int | None
    share: float
    weighted: bool
    columns: tuple[str, ...]
    poor: bool
    named_fields = ("columns",)

    @property
    def category(self) -> Category:
        return OverlapWarning if self.poor else None

    @property
    def text(self) -> str:
        share = f"{self.share:.1%} of its weight" if self.weighted else f"{self.share:.1%}"
        noun = "cohort row" if self.arm is None else f"{ARMS[self.arm]} cohort row"
        text = f"Outside the trial's support: {plural(self.rows, noun)} ({share})"
        if self.columns:
            text += f", beyond its range in {listing(self.columns)}"
        if self.poor:
            return f"Poor overlap. {text}. Consider restricting the cohort."
        return f"{text}."


@dataclass(frozen=True, kw_only=True)
class PoorBalance(Finding):
    """Columns whose standardised difference is above ``limit`` after weighting."""

    columns: tuple[str, ...]
    limit: float

    category = OverlapWarning
    named_fields = ("columns",)

    @property
    def text(self) -> str:
        return (
            f"Weighting leaves a standardised difference above {self.limit} in "
            f"{listing(self.columns)}. Enrich the weighting models, or restrict the data to where "
            "the groups overlap."
        )
