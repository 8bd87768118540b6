"""What every finding offers, and how findings become warnings."""

from abc import ABC, abstractmethod
from collections.abc import Container, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

from ..exceptions import DriftTransportWarning, warn
from ..labels import Labels

Category = type[DriftTransportWarning] | None


class Finding(ABC):
    """Something that a reader should know. Each kind is a frozen dataclass of its numbers.

    A summary prints its `text`. One that has a `category` is also issued as a warning.
    """

    #: The fields that hold a name, or a tuple of names, which the user's labels may replace.
    named_fields: ClassVar[tuple[str, ...]] = ()

    @property
    @abstractmethod
    def text(self) -> str:
        """The finding in whole sentences, with any remedy."""

    @property
    def category(self) -> Category:
        return None

    def statement(self, labels: Labels) -> str:
        """The finding for a manuscript. It leaves out a remedy that only the analyst can use."""
        return self.labelled(labels).text

    def labelled(self, labels: Labels) -> "Finding":
        changes: dict[str, Any] = {}
        for name in self.named_fields:
            value = getattr(self, name)
            is_several = isinstance(value, tuple)
            changes[name] = tuple(map(labels.term, value)) if is_several else labels.term(value)
        return replace(cast(Any, self), **changes) if changes else self

    @property
    def anonymous(self) -> "Finding":
        """The same finding without the label of any row or cluster, for text that is published."""
        return self

    @property
    def merge_key(self) -> Hashable:
        """Findings with the same key are said once, by `merge`."""
        return self

    def merge(self, others: Sequence[Any]) -> "Finding":
        """One finding that says this one and the others with its `merge_key`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Note(Finding):
    """A remark on how to read a summary. It comes from no check, and is never a warning."""

    sentence: str

    @property
    def text(self) -> str:
        return self.sentence


@dataclass(frozen=True)
class Within(Finding):
    """A finding about one part of the analysis, such as ``"subgroup 'north'"``."""

    place: str
    finding: Finding

    @property
    def text(self) -> str:
        return f"In {self.place}: {self.finding.text}"

    @property
    def category(self) -> Category:
        return self.finding.category

    def statement(self, labels: Labels) -> str:
        return f"In {self.place}: {self.finding.statement(labels)}"

    def labelled(self, labels: Labels) -> "Within":
        return Within(self.place, self.finding.labelled(labels))

    @property
    def anonymous(self) -> "Within":
        return Within(self.place, self.finding.anonymous)

    @property
    def merge_key(self) -> Hashable:
        return self.place, self.finding.merge_key

    def merge(self, others: Sequence["Within"]) -> "Within":
        return Within(self.place, self.finding.merge([other.finding for other in others]))


def merged(findings: Iterable[Finding]) -> list[Finding]:
    """The findings in their order, with none repeated, and those of one kind as one."""
    kinds: dict[Hashable, list[Finding]] = {}
    for finding in dict.fromkeys(findings):
        kinds.setdefault(finding.merge_key, []).append(finding)
    return [first.merge(others) if others else first for first, *others in kinds.values()]


def announce(findings: Iterable[Finding], issued: Container[Finding] = ()) -> None:
    """Issue the findings that are warnings, each once, unless ``issued`` already."""
    for finding in merged(finding for finding in findings if finding not in issued):
        if finding.category is not None:
            warn(finding.text, finding.category)
