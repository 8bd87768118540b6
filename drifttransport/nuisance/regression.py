"""One nuisance regression: its key, its data, and its fit under a split."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._utils.linalg import WIDE, select_rows
from .._utils.typing import Array, IntArray, Mask
from ..exceptions import DataError
from ..source import ARMS, Source
from .folds import Folds
from .linear import LinearFit, LinearLearner
from .protocols import Learner, Predictor


class NuisanceKey(NamedTuple):
    """Names a nuisance: its learner's role, and the source and arm fitted (None for both).

    For a source with terms of its own, a ``shared`` one is a function of the shared terms alone.
    """

    role: str
    source: Source | None = None
    arm: int | None = None
    shared: bool = False

    @property
    def sources(self) -> tuple[Source, ...]:
        return tuple(Source) if self.source is None else (self.source,)

    def __str__(self) -> str:
        if self.role == "sampling":
            return "sampling score"
        words = ["tied" if self.source is None else str(self.source)]
        if self.arm is not None:
            words.append(ARMS[self.arm])
        words.append(self.role)
        if self.shared:
            words.append("(shared covariates)")
        return " ".join(words)


def _of_source(source: Source) -> tuple[NuisanceKey, ...]:
    responses = [NuisanceKey("response", source, arm) for arm in (0, 1)]
    outcomes = [NuisanceKey("outcome", source, arm) for arm in (0, 1)]
    return NuisanceKey("propensity", source), *responses, *outcomes


SAMPLING = NuisanceKey("sampling")
TRIAL_PROPENSITY = NuisanceKey("propensity", Source.TRIAL)
COHORT_PROPENSITY = NuisanceKey("propensity", Source.COHORT)
TRIAL_MODELS = (SAMPLING, *_of_source(Source.TRIAL))
COHORT_MODELS = _of_source(Source.COHORT)

Levels = tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class RegressionTask:
    """A ``target`` to learn on ``rows``. The arrays cover the whole sample.

    ``levels`` holds the two values of a binary target, though an augmented one takes others too.
    A learner that cannot fit such a target is given a ``stand_in`` of possible outcomes.
    """

    name: NuisanceKey
    features: Array
    target: Array | Mask
    weights: Array
    rows: Mask
    levels: Levels = None
    stand_in: Array | None = None

    @cached_property
    def positions(self) -> IntArray:
        return np.flatnonzero(self.rows)

    @cached_property
    def design(self) -> list[Array]:
        """The features and weights of its own rows."""
        return select_rows(self.rows, self.features, self.weights)

    def data(self, rows: Mask) -> list[Array]:
        """Features, target and weights, with a binary target as 0 and 1."""
        target = self.target if self.stand_in is None else self.stand_in
        # Keeping a copy of the rows costs memory, and taking a wide one again costs time.
        if rows is self.rows and ("design" in vars(self) or self.features.shape[1] >= WIDE):
            x, w = self.design
            y = target[self.positions]
        else:
            x, y, w = select_rows(rows, self.features, target, self.weights)
        if self.levels is not None and self.levels != (0, 1):
            y = y == self.levels[1]
        return [x, y.astype(float, copy=False), w]

    def in_units(self, values: Array, *, bounded: bool = False) -> Array:
        """Predictions in the target's units; ``bounded`` ones are known to lie in [0, 1]."""
        if self.levels is None or (bounded and self.levels == (0, 1)):
            return values
        low, high = self.levels
        return low + (high - low) * values.clip(0, 1)


@dataclass(frozen=True, eq=False)
class Regression:
    """A task's model for each fold, and its values on the sample (out of fold, if split)."""

    task: RegressionTask
    models: tuple[Predictor, ...]
    values: Array

    @property
    def linear_models(self) -> list[LinearFit]:
        return [model for model in self.models if isinstance(model, LinearFit)]

    def slope(self, values: Array) -> Array:
        """The derivative of a linear model's mean, as a share of its range, in its index."""
        if self.task.levels is None or not self.linear_models:
            return np.ones(len(values))
        low, high = self.task.levels
        slopes = high - values
        slopes *= values - low if low else values
        return slopes if high - low == 1 else slopes / (high - low) ** 2

    @property
    def fitted(self) -> Array:
        """The `values` on the task's own rows."""
        return self.values[self.task.positions]

    @cached_property
    def residuals(self) -> Array:
        return self.task.target[self.task.positions] - self.fitted

    @cached_property
    def slopes(self) -> Array:
        """The `slope` at each row of the sample."""
        return self.slope(self.values)

    def predict(self, features: Array) -> Array:
        """Average the folds' models."""
        return self.task.in_units(np.mean([m.predict(features) for m in self.models], axis=0))


def regress(
    task: RegressionTask, learner: Learner, folds: Folds, start: Array | None = None
) -> Regression:
    """Fit the task under the split, and predict every row."""
    models: list[Predictor] = []
    values: Array = np.empty(0)
    for training, held in folds.pairs(task.rows):
        x, y, w = task.data(training)
        if len(y) < 2:
            raise _too_few(task, len(y))
        if task.name.role in ("sampling", "propensity") and y.min() == y.max():
            raise DataError(
                f"Only one arm or source is left to fit the {task.name} on. Use fewer folds, "
                "or more data."
            )
        model = learner.fit(x, y, w, binary=task.levels is not None, start=start)
        if isinstance(model, LinearFit) and len(y) <= x.shape[1] - len(model.aliased):
            raise _too_few(task, len(y))
        if held is None:
            values = model.predict(task.features)
        else:
            if not models:
                values = np.empty(len(task.rows))
            values[held] = model.predict(select_rows(held, task.features)[0])
        models.append(model)
    values = task.in_units(values, bounded=isinstance(learner, LinearLearner))
    return Regression(task, tuple(models), values)


def _too_few(task: RegressionTask, rows: int) -> DataError:
    return DataError(
        f"The {task.name} model has {rows} rows to fit {task.features.shape[1]} columns on, which "
        "is too few. Use fewer folds or more data, or drop covariates that bear little on the "
        "outcome."
    )
