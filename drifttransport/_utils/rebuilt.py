"""A sequence whose later items are too large to keep."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import cloudpickle

T = TypeVar("T")
U = TypeVar("U")


class Rebuilt(Sequence[T]):
    """The first items are ``kept``. Each of the others is made from its position on every use."""

    def __init__(self, kept: Sequence[T], make: Callable[[int], T], count: int) -> None:
        self.kept = tuple(kept)
        self._make = make
        self._count = count

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[T]:
        return map(self.__getitem__, range(self._count))

    def __getitem__(self, position: Any) -> Any:
        found = range(self._count)[position]
        if isinstance(found, range):
            return map_each(self.__getitem__, Rebuilt((), found.__getitem__, len(found)))
        return self.kept[found] if found < len(self.kept) else self._make(found)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_make": cloudpickle.dumps(self._make)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _make=cloudpickle.loads(state["_make"]))


def _applied(function: Callable[..., U], make: Callable[[int], T], others: Any, position: int) -> U:
    return function(make(position), *(other[position] for other in others))


def map_each(function: Callable[..., U], items: Sequence[T], *others: Sequence[Any]) -> Sequence[U]:
    """Like ``map``, but a result is kept if its item is."""
    if not isinstance(items, Rebuilt):
        return tuple(map(function, items, *others))
    kept = list(map(function, items.kept, *others))
    return Rebuilt(kept, partial(_applied, function, items._make, others), len(items))
