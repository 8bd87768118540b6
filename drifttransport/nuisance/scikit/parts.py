"""The parts of a composite estimator, and their seeds."""

import inspect
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from sklearn.model_selection import KFold
from sklearn.preprocessing import TargetEncoder


def is_estimator(value: Any) -> bool:
    return hasattr(value, "get_params") and not isinstance(value, type)


def is_search(value: Any) -> bool:
    return hasattr(value, "refit") and hasattr(value, "estimator")


def parameters(value: Any) -> dict[str, Any]:
    """An estimator's own parameters. A frozen one shows none: its clones are the user's object."""
    if not is_estimator(value) or type(value).__name__ == "FrozenEstimator":
        return {}
    return dict(value.get_params(deep=False))


def parts(value: Any) -> Iterator[Any]:
    """A value and all that it holds: steps, members, splitters and a search's candidates."""
    yield value
    if isinstance(value, list | tuple):
        inner = value
    elif isinstance(value, Mapping):
        inner = list(value.values())
    else:
        inner = list(parameters(value).values())
    for item in inner:
        yield from parts(item)


def seed_parts(estimator: Any, seed: int) -> None:
    """Set every ``random_state`` that is None, in place."""
    for part in list(parts(estimator)):
        for name, value in parameters(part).items():
            if name.endswith("random_state") and value is None:
                part.set_params(**{name: seed})
            elif _is_unseeded_function(value):  # such as mutual_info_regression
                part.set_params(**{name: partial(value, random_state=seed)})
        if hasattr(part, "get_n_splits") and getattr(part, "random_state", 0) is None:
            part.random_state = seed
        if _shuffles_without_a_seed(part):
            part.cv = KFold(part.cv, shuffle=True, random_state=seed)


def _shuffles_without_a_seed(part: Any) -> bool:
    """Newer target encoders take a seed only through their splitter."""
    if not (isinstance(part, TargetEncoder) and isinstance(part.cv, int)):
        return False
    retired = getattr(part, "random_state", "deprecated") == "deprecated"
    return retired and bool(getattr(part, "shuffle", True))


def _is_unseeded_function(value: Any) -> bool:
    if not inspect.isfunction(value):
        return False
    option = inspect.signature(value).parameters.get("random_state")
    return option is not None and option.default is None
