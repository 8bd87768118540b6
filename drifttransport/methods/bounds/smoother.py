"""Regress a new target on an outcome model's columns, reusing as much of its fit as can be."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._utils.linalg import select_rows
from ..._utils.typing import Array, Mask
from ...nuisance.fitted import Nuisances
from ...nuisance.regression import Regression

#: From a target on the model's rows to its predictions on the rows asked for.
Smoother = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class _Leaves:
    """Each fold's training rows, the rows that it predicts, and its forest's leaf means."""

    folds: list[tuple[Mask, Mask, Smoother]]

    def __call__(self, target: Array) -> Array:
        values = np.empty(len(self.folds[0][1]))
        for training, held, means in self.folds:
            values[held] = means(target[training])
        return values


def _leaves(nuisances: Nuisances, fit: Regression, rows: slice) -> _Leaves:
    task = fit.task
    folds = []
    for (training, held), model in zip(nuisances.folds.pairs(task.rows), fit.models, strict=True):
        if held is None:
            held = np.ones_like(training)
        held = held[rows]
        if held.any():
            x, w = select_rows(training, task.features, task.weights)
            means = model.smoother(x, w, task.features[rows][held])  # type: ignore[attr-defined]
            folds.append((training[task.rows], held, means))
    return _Leaves(folds)


def _refit(nuisances: Nuisances, fit: Regression, rows: slice, target: Array) -> Array:
    lift = target.mean() - min(float(target.min()), 0.0)  # some learners need a positive target
    whole = np.zeros(len(nuisances.sample))
    whole[fit.task.rows] = target + lift
    task = replace(fit.task, target=whole, stand_in=None)
    return nuisances.outcomes.regress(task).values[rows] - lift


def smoother(nuisances: Nuisances, fit: Regression, rows: slice) -> Smoother:
    """Least squares keeps its Gram matrix and a forest its leaves; other learners are refitted."""
    if fit.linear_models:
        return partial(nuisances.leverage(fit).smooth, rows=rows)
    if all(hasattr(model, "smoother") for model in fit.models):
        make = partial(_leaves, nuisances, fit, rows)
        return nuisances.cached(make, "leaves", fit.task.name, rows.start)
    return partial(_refit, nuisances, fit, rows)
