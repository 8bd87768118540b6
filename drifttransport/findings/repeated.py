"""Findings that can arise in several arms, sources or models, and are then said together."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from .base import Category, Finding

F = TypeVar("F")
K = TypeVar("K", bound=Hashable)


class Repeatable(Finding):
    """A kind of finding that words one or several of itself, with the remedy once."""

    @staticmethod
    @abstractmethod
    def wording(findings: Sequence[Any]) -> str:
        """The text of one or more findings that share a `merge_key`."""

    @property
    def text(self) -> str:
        return self.wording([self])

    @property
    def merge_key(self) -> Hashable:
        return type(self)

    def merge(self, others: Sequence["Repeatable"]) -> Finding:
        return Several((self, *others))


@dataclass(frozen=True)
class Several(Finding):
    """Findings of one kind, as one."""

    findings: tuple[Repeatable, ...]

    @property
    def text(self) -> str:
        return self.findings[0].wording(self.findings)

    @property
    def category(self) -> Category:
        return self.findings[0].category

    @property
    def anonymous(self) -> "Several":
        return Several(tuple(cast(Repeatable, found.anonymous) for found in self.findings))


def grouped(findings: Iterable[F], key: Callable[[F], K]) -> dict[K, list[F]]:
    """The findings that share each value of a key, in their order."""
    groups: dict[K, list[F]] = {}
    for finding in findings:
        groups.setdefault(key(finding), []).append(finding)
    return groups


def joined(phrases: Iterable[str]) -> str:
    """``a``, ``a and b``, or ``a, b and c``."""
    *first, last = phrases
    if not first:
        return last
    return f"{', '.join(first)} and {last}"


def sentence(clauses: Iterable[str]) -> str:
    """Clauses between semicolons, with a capital letter and no full stop."""
    text = "; ".join(clauses)
    return text[0].upper() + text[1:]
