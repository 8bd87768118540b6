"""A cache for objects that work things out on first use."""

from collections.abc import Callable, Hashable
from copy import copy
from typing import Any, TypeVar

T = TypeVar("T")


class Cached:
    """Keeps results by key. A copy made by ``dataclasses.replace`` starts empty."""

    def cached(self, make: Callable[[], T], *key: Hashable) -> T:
        kept: dict[Hashable, Any] = vars(self).setdefault("_kept", {})
        if key not in kept:
            kept[key] = make()
        return kept[key]


def replace_keeping_cache(original: T, **changes: Any) -> T:
    """``dataclasses.replace``, for changes that bear on nothing that was worked out."""
    changed = copy(original)
    vars(changed).update(changes)
    return changed
