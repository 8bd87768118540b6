"""What the fitted models show: aliased columns, separation, clipping and calibration."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from .._utils.text import in_series, listing
from ..exceptions import AliasedColumnWarning, CalibrationWarning, SeparationWarning
from ..labels import Labels
from ..source import Source
from .base import Finding
from .repeated import Repeatable, grouped, joined, sentence


def _models(names: Sequence[str]) -> str:
    if len(names) == 1:
        return f"the {names[0]} model"
    return f"the {joined(names)} models"


@dataclass(frozen=True, kw_only=True)
class AliasedInModel(Repeatable):
    """Columns that one model dropped, though they vary in the whole sample."""

    model: str
    columns: tuple[str, ...]

    category = AliasedColumnWarning
    named_fields = ("columns",)

    def statement(self, labels: Labels) -> str:
        columns = in_series(map(labels.english, self.columns))
        return f"The {self.model} model could not estimate a coefficient for {columns}."

    @staticmethod
    def wording(findings: Sequence["AliasedInModel"]) -> str:
        clauses = []
        for columns, alike in grouped(findings, lambda found: found.columns).items():
            models = _models([found.model for found in alike])
            clauses.append(f"{models} dropped {listing(columns)}")
        subject = "it" if len(findings) == 1 else "each"
        return (
            f"{sentence(clauses)}: constant or collinear among the rows {subject} was fitted on. "
            "Merging rare levels would help."
        )


@dataclass(frozen=True, kw_only=True)
class Separation(Repeatable):
    """Columns that predict a ``share`` of a logistic model's rows perfectly.

    ``weighting`` says that it is a model of the source or the treatment.
    """

    model: str
    columns: tuple[str, ...]
    share: float
    weighting: bool

    category = SeparationWarning
    named_fields = ("columns",)

    def statement(self, labels: Labels) -> str:
        columns = in_series(map(labels.english, self.columns or ["the intercept"]))
        return (
            f"In the {self.model} model, {columns} predicted {100 * self.share:.3g}% of "
            "participants perfectly."
        )

    @property
    def merge_key(self) -> Hashable:
        return Separation, self.weighting

    @staticmethod
    def wording(findings: Sequence["Separation"]) -> str:
        clauses = []
        for columns, alike in grouped(findings, lambda found: found.columns).items():
            models = _models([found.model for found in alike])
            shares = joined(f"{100 * found.share:.3g}%" for found in alike)
            whose = "its" if len(alike) == 1 else "their"
            culprits = listing(columns) or "the intercept"
            clauses.append(f"in {models}: {culprits} predicts {shares} of {whose} rows perfectly")
        if findings[0].weighting:
            remedy = (
                "Restrict the data to where the groups overlap. Removing the term only hides the "
                "gap, unless it has no bearing on the outcome."
            )
        else:
            remedy = "Coarsen the term, if its levels are rare."
        return f"Separation {'; '.join(clauses)}. {remedy}"


@dataclass(frozen=True, kw_only=True)
class ClippedSize:
    """The weighted source's effective size, after and before its weights were clipped."""

    source: Source
    after: float
    before: float


@dataclass(frozen=True, kw_only=True)
class ClippedProbability:
    """How many rows of one probability were clipped, and to what."""

    model: str
    rows: int
    limits: tuple[float, float]
    size: ClippedSize | None = None

    def __str__(self) -> str:
        low, high = self.limits
        text = f"{self.model} {self.rows:,} to [{low:.2g}, {high:.6g}]"
        if self.size is None:
            return text
        return (
            f"{text} (the {self.size.source}'s effective size is {self.size.after:,.0f}, "
            f"and {self.size.before:,.0f} before)"
        )


@dataclass(frozen=True)
class RowsClipped(Finding):
    """The probabilities that were clipped on any row where they are used."""

    probabilities: tuple[ClippedProbability, ...]

    @property
    def text(self) -> str:
        return f"Rows clipped: {'; '.join(map(str, self.probabilities))}."


@dataclass(frozen=True, kw_only=True)
class Miscalibrated(Repeatable):
    """A model whose inverse weights add up to ``total`` times the rows that they stand for."""

    model: str
    total: float
    recalibrated: bool

    category = CalibrationWarning

    def statement(self, labels: Labels) -> str:
        ending = "so we recalibrated it" if self.recalibrated else "which suggests a wrong model"
        return (
            f"The {self.model}'s weights added up to {self.total:.0%} of the participants that "
            f"they stood for, {ending}."
        )

    @property
    def merge_key(self) -> Hashable:
        return Miscalibrated, self.recalibrated

    @staticmethod
    def wording(findings: Sequence["Miscalibrated"]) -> str:
        first, *others = findings
        text = f"The {first.model}'s weights add up to {first.total:.0%} of the rows they stand for"
        for found in others:
            text += f", and the {found.model}'s to {found.total:.0%}"
        if first.recalibrated:
            subject = "each" if others else "it"
            return (
                f"{text}, so {subject} was recalibrated. Class weights, resampling and "
                "overfitting do this."
            )
        if others:
            return (
                f"{text}, so their logistic models are wrong, and the answer leans on the outcome "
                "models. Add squares, splines or interactions to their terms."
            )
        return (
            f"{text}, so its logistic model is wrong, and the answer leans on the outcome models. "
            "Add squares, splines or interactions to its terms."
        )


@dataclass(frozen=True, kw_only=True)
class UnequalAllocation(Finding):
    """The trial's clusters treat shares from about ``low`` to ``high``, at p < ``level``."""

    groups: str | None
    low: float
    high: float
    level: float

    category = CalibrationWarning

    def statement(self, labels: Labels) -> str:
        return (
            f"The trial's clusters treated from about {self.low:.0%} to {self.high:.0%} of their "
            "participants, which the analysis did not allow for."
        )

    @property
    def text(self) -> str:
        return (
            f"Unequal allocation: the trial's clusters in {self.groups!r} treat from about "
            f"{self.low:.0%} to {self.high:.0%} of their rows, which neither chance nor the "
            f"propensity explains (p < {self.level:g}). That can give a false effect. Name the "
            "column of stacked trials, or of sites with their own ratios, in trials=; or pass each "
            "row's trial_propensity."
        )
