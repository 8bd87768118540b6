"""Findings on whether the two sources can be reconciled under some limits."""

from dataclasses import dataclass

from .._utils.text import limit
from ..exceptions import ConflictWarning, RefutedWarning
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


@dataclass(frozen=True)
class Refuted(Finding):
    """No effect agrees with both sources under the limits, at level ``alpha``."""

    limits: TestedLimits
    alpha: float
    category = RefutedWarning

    @property
    def text(self) -> str:
        return (
            f"The data refute {self.limits} at the {100 * self.alpha:g}% level: no effect agrees "
            "with both sources, so there is no interval. "
            + _remedy(uses_gamma=bool(self.limits.gammas))
        )


@dataclass(frozen=True)
class Conflict(Finding):
    """The sources are further apart than the limits readily explain, with a p-value for each Γ."""

    limits: TestedLimits
    pvalues: tuple[float, ...]
    category = ConflictWarning

    @property
    def text(self) -> str:
        pvalues = ", ".join(f"{pvalue:.2g}" for pvalue in self.pvalues)
        remedy = _remedy(uses_gamma=bool(self.limits.gammas))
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
