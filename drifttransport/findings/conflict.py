"""Findings on whether the two sources can be reconciled under some limits."""

from dataclasses import dataclass

from .._utils.text import limit, listing
from ..exceptions import ConflictWarning, DataWarning, RefutedWarning
from ..labels import Labels
from .base import Finding


@dataclass(frozen=True)
class TestedLimits:
    """Limits that were set against the data. ``gammas`` is empty if Γ plays no part."""

    gammas: tuple[float, ...]
    max_r2: float | None
    max_drift: float

    def __str__(self) -> str:
        drift = f"max_drift = {limit(self.max_drift)}"
        if not self.gammas:
            return drift
        confounding = f"Γ = {', '.join(map(limit, self.gammas))}"
        if self.max_r2 is not None:
            confounding += f" and R² = {limit(self.max_r2)}"
        return f"{confounding} together with {drift}"


def _remedy(*, uses_gamma: bool) -> str:
    return "Allow more confounding or more drift." if uses_gamma else "Allow more drift."


_WIDENED = (
    "The combined interval allows for biases beyond the limits, so its level rests on their being "
    "of a usual size. Look for the cause before you report it."
)


@dataclass(frozen=True)
class Refuted(Finding):
    """No effect agrees with both sources under the limits, at level ``alpha``."""

    limits: TestedLimits
    alpha: float
    strict: bool = True
    category = RefutedWarning

    @property
    def text(self) -> str:
        refuted = f"The data refute {self.limits} at the {100 * self.alpha:g}% level"
        if not self.strict:
            return f"{refuted}: no effect agrees with both sources within those limits. {_WIDENED}"
        remedy = _remedy(uses_gamma=bool(self.limits.gammas))
        return f"{refuted}: no effect agrees with both sources, so there is no interval. {remedy}"


@dataclass(frozen=True)
class Conflict(Finding):
    """The sources are further apart than the limits readily explain, with a p-value for each Γ."""

    limits: TestedLimits
    pvalues: tuple[float, ...]
    strict: bool = True
    category = ConflictWarning

    @property
    def text(self) -> str:
        pvalues = ", ".join(f"{pvalue:.2g}" for pvalue in self.pvalues)
        remedy = _remedy(uses_gamma=bool(self.limits.gammas)) if self.strict else _WIDENED
        return f"The sources conflict under {self.limits} (p = {pvalues}). {remedy}"


@dataclass(frozen=True, kw_only=True)
class RefutedAtTimes(Finding):
    """The data refute a curve's limits at some of its times."""

    times: tuple[float, ...]
    uses_gamma: bool
    category = RefutedWarning

    @property
    def text(self) -> str:
        return (
            f"The data refute the limits at {len(self.times)} of the times, first at "
            f"{self.times[0]:g}, so there is no combined interval there. "
            + _remedy(uses_gamma=self.uses_gamma)
        )


@dataclass(frozen=True, kw_only=True)
class ConflictAtTimes(Finding):
    """The sources conflict under a curve's limits at some times that still have an interval."""

    times: tuple[float, ...]
    uses_gamma: bool
    strict: bool
    category = ConflictWarning

    @property
    def text(self) -> str:
        remedy = _remedy(uses_gamma=self.uses_gamma) if self.strict else _WIDENED
        return (
            f"The sources conflict under the limits at {len(self.times)} of the times, first at "
            f"{self.times[0]:g}. {remedy}"
        )


@dataclass(frozen=True)
class CohortGivesNoRatio(Finding):
    """An arm's mean in the cohort, or a bound on it, lies where the ratio has no meaning."""

    category = DataWarning

    def statement(self, labels: Labels) -> str:
        return "The cohort gave no ratio, so the answer rests on the trial alone."

    @property
    def text(self) -> str:
        return (
            "The cohort gives no ratio, since an arm's mean or a bound on it is out of range, as "
            "when the arm has no events. So the answer rests on the trial alone. To use the "
            "cohort's outcomes, ask for effect='difference'."
        )


@dataclass(frozen=True, kw_only=True)
class ControlsExceed(Finding):
    """Negative controls show more bias than the limits allow; those named, each on its own."""

    beyond: tuple[str, ...]
    strength: float
    of_drift: bool
    category = ConflictWarning
    named_fields = ("beyond",)

    def statement(self, labels: Labels) -> str:
        bias = "drift" if self.of_drift else "hidden confounding"
        text = f"The negative controls show more {bias} than the limits allow"
        if self.beyond:
            text += f", in {listing(map(labels.term, self.beyond))}"
        return f"{text}."

    @property
    def text(self) -> str:
        return (
            f"{self.statement(Labels())} So do not rely on an answer that takes the limits as "
            "certain. Check too that the treatment cannot affect those outcomes."
        )
