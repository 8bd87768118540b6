"""Findings on multiple imputation."""

from dataclasses import dataclass, replace
from typing import Any

from .._utils.text import listing, plural
from ..exceptions import DataWarning
from ..labels import Labels
from .base import Finding
from .rows import Counts


@dataclass(frozen=True, kw_only=True)
class ValuesImputed(Finding):
    """The number of values imputed in each column, and whether they would change on a rerun.

    There are no ``counts`` for the user's own frames, if their rows differ.
    """

    counts: tuple[tuple[str, Counts], ...] | None
    unseeded: bool

    def labelled(self, labels: Labels) -> "ValuesImputed":
        if self.counts is None:
            return self
        return replace(self, counts=tuple((labels.term(name), n) for name, n in self.counts))

    @property
    def text(self) -> str:
        text = "The imputed frames differ in their rows."
        if self.counts is not None:
            shown = "; ".join(f"{name!r} ({counts})" for name, counts in self.counts) or "none"
            text = f"Values imputed: {shown}."
        text += " Counts of rows, and checks of the models, describe the first imputation."
        if self.unseeded:
            text += " Set random_state to repeat them."
        return text


@dataclass(frozen=True, kw_only=True)
class NeverMeasured(Finding):
    """Some of the stacked ``trials`` have no value of a ``column``."""

    column: Any
    trials: tuple[Any, ...]
    category = DataWarning

    def statement(self, labels: Labels) -> str:
        return (
            f"{labels.english(self.column)} was never measured in "
            f"{plural(len(self.trials), 'trial')}, where we imputed it from the others."
        )

    @property
    def text(self) -> str:
        return (
            f"{self.column!r} was never measured in trial {listing(self.trials)}. It is imputed as "
            "if it were distributed there as in the other trials, which the data cannot check. "
            "Report the answer without those rows too, by subset=."
        )


@dataclass(frozen=True)
class FixedSubsetOnImputed(Finding):
    """A fixed subset keeps rows that lack a ``column``, whose values decide it for the others."""

    column: Any
    category = DataWarning

    @property
    def text(self) -> str:
        return (
            f"subset= seems to be chosen by {self.column!r}, and keeps rows that lack it, so all "
            "of those are imputed as eligible. Give the rule as a function, as in "
            f"lambda d: d[{self.column!r}] > 0, and it is applied within each imputation."
        )
