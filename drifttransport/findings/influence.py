"""Rows or clusters that carry much of an estimate's variance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..exceptions import SmallSampleWarning
from ..labels import Labels
from ..source import Source
from .base import Category
from .repeated import Repeatable, grouped, joined, sentence


@dataclass(frozen=True, kw_only=True)
class InfluentialUnit(Repeatable):
    """A row or, if it has ``groups``, a cluster with a ``share`` of an estimate's variance.

    ``label`` is its index label or its value of ``groups``, as a user would type it. One that is
    ``decisive`` is a warning.
    """

    estimator: str
    source: Source
    label: str | None
    groups: str | None
    share: float
    decisive: bool

    def statement(self, labels: Labels) -> str:
        unit = "participant" if self.groups is None else "cluster"
        return (
            f"One {unit} in the {self.source} carried {self.share:.0%} of the "
            f"{self.estimator.replace(' ', '-')} estimate's variance."
        )

    @property
    def category(self) -> Category:
        return SmallSampleWarning if self.decisive else None

    @property
    def merge_key(self) -> tuple[type, bool]:
        return InfluentialUnit, self.decisive

    @property
    def anonymous(self) -> "InfluentialUnit":
        return replace(self, label=None)

    @property
    def name(self) -> str:
        noun = "row" if self.groups is None else "cluster"
        if self.label is None:
            return f"a {self.source} {noun}"
        if self.groups is None:
            return f"{self.source} row {self.label}"
        return f"{self.source} cluster {self.label} in {self.groups!r}"

    @staticmethod
    def wording(findings: Sequence["InfluentialUnit"]) -> str:
        clauses = []
        for estimator, alike in grouped(findings, lambda found: found.estimator).items():
            names = joined(found.name for found in alike)
            verb = "carries" if len(alike) == 1 else "carry"
            shares = joined(f"{found.share:.0%}" for found in alike)
            estimate = f"the {estimator.replace(' ', '-')} estimate"
            clauses.append(f"{names} {verb} {shares} of {estimate}'s variance")
        facts = sentence(clauses)
        if not findings[0].decisive:
            return f"{facts}."
        if len(findings) == 1:
            return f"{facts}. Check its values, and report the answer with and without it."
        return f"{facts}. Check their values, and report the answer with and without them."
