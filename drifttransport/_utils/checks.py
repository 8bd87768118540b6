"""Checks of options."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from .text import listing


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices)}; got {value!r}.")
    return value


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, strict: bool = False
) -> float:
    """Return a finite number in [low, high), or in (low, high) if strict."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if real and math.isfinite(value):
        in_range = low < value < high if strict else low <= value < high
        if in_range:
            return float(value)
    wanted = "a finite number"
    if low > -math.inf:
        wanted += f" above {low:g}" if strict else f" of at least {low:g}"
    if high < math.inf:
        wanted += f" and below {high:g}"
    raise ValueError(f"{name} must be {wanted}; got {listing([value])}.")


def whole(value: Any) -> Any:
    """A whole float as an integer, since R's 5 arrives as 5.0; anything else as it is."""
    if isinstance(value, float | np.floating) and value.is_integer():
        return int(value)
    return value


def check_integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    value = whole(value)
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < low:
        raise ValueError(f"{name} must be a whole number of at least {low}; got {value!r}.")
    if int(value) > high:
        raise ValueError(f"{name} must be at most {high:,}; got {value!r}.")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_alpha(alpha: Any) -> float:
    return check_number("alpha", alpha, 0, 1, strict=True)


def check_gamma(gamma: Any) -> float:
    return check_number("gamma", gamma, 1, 1e6)


def check_max_drift(max_drift: Any) -> float | None:
    return None if max_drift is None else check_number("max_drift", max_drift, 0)


def check_max_r2(max_r2: Any) -> float | None:
    if max_r2 is None:
        return None
    if isinstance(max_r2, numbers.Real) and max_r2 == 1:
        return 1.0
    return check_number("max_r2, a share of the variance up to 1,", max_r2, 0, 1)


def check_gammas(gammas: Any) -> list[float]:
    if isinstance(gammas, str) or not np.iterable(gammas):
        raise ValueError(f"gammas must be a sequence, such as [1, 1.5, 2]; got {gammas!r}.")
    values = [check_gamma(gamma) for gamma in gammas]
    if not values or len(set(values)) < len(values):
        raise ValueError(f"gammas must hold one or more distinct values; got {values}.")
    return values


def resolve_seed(random_state: Any) -> int:
    """Turn scikit-learn's kinds of ``random_state`` into one integer."""
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    return check_integer("random_state", random_state, 0)
