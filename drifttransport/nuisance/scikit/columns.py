"""The form in which an estimator gets its features: an array, or a frame with names."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer

from ..._utils.typing import Array
from ...data.design import Design
from .parts import is_estimator, parameters, parts
from .variables import NamedColumns, Variable, variables

_NAMES_COLUMNS = re.compile("col|feature|variable|_cst|^keys?$")
_WANTS_A_FRAME = re.compile(
    "only integers, slices|'numpy.ndarray' object has no attribute|only supported for .*frames",
    re.IGNORECASE,
)
_PARTICULAR = ("lightgbm", "xgboost")  # they refuse the brackets in patsy's names


@dataclass(frozen=True, eq=False)
class Layout:
    """The design's ``names``, the ``variables`` behind them, and those that are ``asked`` for."""

    names: list[str]
    variables: dict[str, Variable]
    asked: frozenset[str]
    frame: bool

    @classmethod
    def of(cls, estimator: Any, design: Design, role: str) -> "Layout":
        features = design.features[role]
        inside = list(parts(estimator))
        asked = {name for part in inside for name in _named_by(part)}
        wanted = None if any(map(_is_users_code, inside)) else asked
        found = variables(design, role, wanted)
        asked &= {*features.names, *found}
        frame = bool(asked) or any(isinstance(part, ColumnTransformer) for part in inside)
        return cls(features.names, found, asked=frozenset(asked), frame=frame)

    @property
    def columns(self) -> NamedColumns:
        chosen = {name: found for name, found in self.variables.items() if name in self.asked}
        return NamedColumns.of(self.names, chosen, self.asked)

    def table(self, features: Array) -> Any:
        return self.columns(features) if self.frame else features[:, 1:]

    def after(self, error: Exception) -> "Layout | None":
        """What an error shows to be needed, when the names are hidden in the user's own code."""
        if not self.frame:
            return replace(self, frame=True) if _WANTS_A_FRAME.search(str(error)) else None
        if not (isinstance(error, KeyError) or re.search("KeyError|has no attribute", str(error))):
            return None
        lacking = {name for name in self.variables if repr(name) in str(error)} - self.asked
        return replace(self, asked=self.asked | lacking) if lacking else None


def _package(part: Any) -> str:
    return type(part).__module__.partition(".")[0]


def _is_users_code(part: Any) -> bool:
    if _package(part) in ("sklearn", "drifttransport", *_PARTICULAR):
        return False
    return is_estimator(part) or callable(part)


def _named_by(part: Any) -> Iterator[str]:
    """The strings that an estimator, a grid or a function's arguments may mean as columns."""
    options = part if isinstance(part, Mapping) else parameters(part)
    for key, value in options.items():
        option = str(key).rpartition("__")[2]
        if option == "transformers":
            for item in parts(value):
                if isinstance(item, tuple) and len(item) == 3:
                    _, _, columns = item
                    yield from _strings(columns)
        elif _NAMES_COLUMNS.search(option):
            yield from _strings(value)


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield str(value)
    elif isinstance(value, slice):
        yield from _strings([value.start, value.stop])
    elif isinstance(value, list | tuple | set | Mapping | np.ndarray | pd.Index):
        for item in value:
            yield from _strings(item)


def accept_any_names(estimator: Any) -> None:
    """Have the parts that refuse some column names rename them first, in place."""
    for part in parts(estimator):
        kind: Any = type(part)
        if is_estimator(part) and _package(part) in _PARTICULAR:
            part.__class__ = _renaming(kind)


def _plainly_named(table: Any) -> Any:
    if not isinstance(table, pd.DataFrame):
        return table
    plain = []
    for position, column in enumerate(table.columns):
        name = str(column)
        if not name.isidentifier():
            name = re.sub(r"\W", "_", f"{name}_{position}")
        plain.append(name)
    return table.set_axis(plain, axis=1)


def _blank(kind: type) -> Any:
    return object.__new__(_renaming(kind))


@cache
def _renaming(kind: Any) -> type:
    def fit(self: Any, X: Any, y: Any, sample_weight: Any = None, **options: Any) -> Any:
        return kind.fit(self, _plainly_named(X), y, sample_weight=sample_weight, **options)

    def predicting(name: str) -> Any:
        def method(self: Any, X: Any, *arguments: Any, **options: Any) -> Any:
            return getattr(kind, name)(self, _plainly_named(X), *arguments, **options)

        method.__name__ = name
        return method

    names = ("predict", "predict_proba", "decision_function")
    methods = {name: predicting(name) for name in names if hasattr(kind, name)}
    methods["fit"] = fit
    methods["__reduce__"] = lambda self: (_blank, (kind,), self.__dict__)
    return type(kind.__name__, (kind,), methods)
