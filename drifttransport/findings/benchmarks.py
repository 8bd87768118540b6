"""Findings on the benchmarks, and on the search over Γ."""

from dataclasses import dataclass

from .base import Finding


@dataclass(frozen=True)
class SearchCutShort(Finding):
    """The search stopped at ``gamma``, since a bound on an arm's mean then leaves no ratio."""

    gamma: float

    @property
    def text(self) -> str:
        return f"Just past Γ = {self.gamma:.3g}, an arm's bound leaves no ratio."
