"""Fits that involve no outcome, kept for the same model's other outcomes."""

from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from .._utils.linalg import select_rows
from .._utils.typing import Array, IntArray
from .folds import Folds
from .linear import LinearFit
from .regression import Regression, RegressionTask


@lru_cache(maxsize=1)
def _multipliers(length: int) -> Array:
    return np.random.default_rng(0).random(length)


def task_key(task: RegressionTask, folds: Folds, start: Array | None) -> Hashable:
    """Equal for two tasks only if they have the same data, so that a learner fits them alike.

    Each column is reduced to one random linear combination of its rows, as in Freivalds' check.
    Hashing its bytes would add about a third to a linear fit.
    """
    multipliers = _multipliers(len(task.rows))
    arrays = [task.features, np.where(task.rows, task.target, -1.0), task.weights]
    if folds.labels is not None:
        arrays.append(folds.labels)
    digests = tuple((multipliers @ values).tobytes() for values in arrays)
    return task.name, folds.description, None if start is None else start.tobytes(), digests


def _predictions(task: RegressionTask, models: list[LinearFit], folds: Folds) -> Array:
    values = np.empty(len(task.rows))
    for (_, held), model in zip(folds.pairs(task.rows), models, strict=True):
        if held is None:
            return model.predict(task.features)
        values[held] = model.predict(select_rows(held, task.features)[0])
    return values


class SharedFits:
    """Fitted probabilities under one choice of learners and seed, by their `task_key`.

    It keeps the smaller part of each: a linear fit's coefficients, or any other's predictions.
    A pickle of it is empty.
    """

    def __init__(self) -> None:
        self._fits: dict[Hashable, list[LinearFit] | Array] = {}
        self._variants: dict[Hashable, SharedFits] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedFits, ()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._fits

    def for_seed(self, seed: int) -> "SharedFits":
        """Those of the same learners under another seed."""
        return self._variants.setdefault(seed, SharedFits())

    def without(self, left_out: Mapping[str, IntArray]) -> "SharedFits":
        """Those of the same learners when each role lacks some columns."""
        key = tuple((role, columns.tobytes()) for role, columns in left_out.items())
        return self._variants.setdefault(key, SharedFits())

    def keep(self, key: Hashable, fit: Regression) -> None:
        self._fits.setdefault(key, fit.linear_models or fit.values)

    def recall(self, key: Hashable, task: RegressionTask, folds: Folds) -> Regression | None:
        kept = self._fits.get(key)
        if kept is None:
            return None
        if isinstance(kept, list):
            return Regression(task, tuple(kept), _predictions(task, kept, folds))
        return Regression(task, (), kept)
