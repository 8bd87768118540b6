"""Linear nuisances without some columns, found from the full fits.

With V the inverse information, leaving out the columns J moves the coefficients by
-V[:, J] V[J, J]⁻¹ β[J]. That is exact for least squares, and one Newton step for a logistic model.
Further steps keep V, so none costs more than a pass over the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._utils.linalg import gram, inverse_root
from .._utils.typing import Array, IntArray
from .linear import LinearFit, LinearLearner, expit
from .regression import Regression

_CONVERGED = 1e-14  # the Newton decrement per unit of weight
_MOST_STEPS = 30


@dataclass(frozen=True, eq=False, kw_only=True)
class RestrictedLearner(LinearLearner):
    """Takes all the columns, but gives the user's at some ``positions`` no coefficient."""

    positions: IntArray

    @cached_property
    def reduction(self) -> tuple[LinearLearner, Array]:
        return LinearLearner(self.rotation).without(self.positions)

    def fit(
        self, features: Array, target: Array, weights: Array, *, binary: bool, start: Array | None
    ) -> LinearFit:
        learner, span = self.reduction
        start = None if start is None else start @ span
        fit = learner.fit((span.T @ features.T).T, target, weights, binary=binary, start=start)
        direction = fit.separating_direction
        return replace(
            fit,
            coefficients=span @ fit.coefficients,
            separating_direction=None if direction is None else span @ direction,
            span=span if fit.span is None else span @ fit.span,
            information=None,
        )


class Step(NamedTuple):
    """The first step's ``change`` in the coefficients, and the ``rise`` in the sum of squares.

    For a logistic model that is Wald's statistic. ``directions`` are those that are closed.
    """

    change: Array
    rise: float
    directions: Array


class Reduction:
    """A linear regression of all its rows, from which those with fewer columns follow."""

    def __init__(self, fit: Regression, rotation: Array) -> None:
        self.fit = fit
        (self.model,) = fit.linear_models
        self._constraints = rotation / np.linalg.norm(rotation, axis=1, keepdims=True)
        features, weights = fit.task.design
        self._weight = weights.sum()
        information = self.model.information
        if information is None:
            information = gram(features, weights * fit.slopes[fit.task.positions])
        self._total = information[0, 0] / features[0, 0] ** 2
        floor = (1e-7 if self.model.logistic else 1e-10) * self._weight
        values, vectors = np.linalg.eigh(information)
        self._flat = vectors[:, values <= floor]
        span = self.model.span
        if span is None:
            self._root = vectors[:, values > floor] / np.sqrt(values[values > floor])
        else:  # an aliased column keeps no coefficient
            self._root = np.dot(span, inverse_root(span.T @ information @ span, floor))

    def step(self, positions: IntArray) -> Step | None:
        """None if the columns are aliased or separate the rows, so that only a refit will do."""
        constraints = self._constraints[positions]
        if np.abs(constraints @ self._flat).max(initial=0) > 1e-4 or not self._root.size:
            return None
        directions, factor = np.linalg.qr((constraints @ self._root).T)
        move = np.linalg.solve(factor.T, -constraints @ self.model.coefficients)
        return Step(self._root @ (directions @ move), float(move @ move), directions)

    def strength(self, step: Step | None) -> float:
        """The SD of the change in a logistic model's log odds, with which a step's error grows."""
        if step is None or not self.model.logistic:
            return 0.0
        return float(np.sqrt(step.rise / self._total))

    def most_rise(self, step: Step) -> float:
        """About the most that a logistic model's residual sum of squares can rise.

        It rises by Σ w (Δp² - 2 Δp (y - p)). The first part is at most a quarter of Wald's
        statistic, and the second is found to first order.
        """
        low, high = self.fit.task.levels or (0, 1)
        return (high - low) ** 2 * (step.rise / 4 + 2 * abs(float(self._misfit @ step.change)))

    @cached_property
    def _misfit(self) -> Array:
        features, target, weights = self._data
        risk = self.model.predict(features)
        return (weights * (target - risk) * risk * (1 - risk)) @ features

    def fits(
        self, left_out: Sequence[IntArray], rows: slice, *, converge: bool = True
    ) -> list[Regression | None]:
        """The regression without each set of columns; None where it needs a refit.

        Only the values on ``rows`` of the sample are worked out. The rest are the full model's.
        """
        steps = {k: step for k, step in enumerate(map(self.step, left_out)) if step is not None}
        coefficients: dict[int, Array] = {
            k: self.model.coefficients + step.change for k, step in steps.items()
        }
        if converge and self.model.logistic and steps:
            coefficients = self._converged(coefficients, steps)
        found: list[Regression | None] = [None] * len(left_out)
        if not coefficients:
            return found
        task = self.fit.task
        each_values = np.array(list(coefficients.values())) @ task.features[rows].T
        if self.model.logistic:
            expit(each_values, out=each_values)
        for (k, own), values in zip(coefficients.items(), each_values, strict=True):
            model = LinearFit(own, self.model.logistic)
            whole = task.in_units(values, bounded=True)
            if len(whole) < len(task.rows):
                whole = self.fit.values.copy()
                whole[rows] = task.in_units(values, bounded=True)
            found[k] = Regression(task, (model,), whole)
        return found

    @cached_property
    def _data(self) -> list[Array]:
        return self.fit.task.data(self.fit.task.rows)

    def _converged(self, starts: dict[int, Array], steps: dict[int, Step]) -> dict[int, Array]:
        """Those coefficients that reach the maximum, with Barzilai and Borwein's step lengths."""
        features, target, weights = self._data
        moving = dict(starts)
        last: dict[int, tuple[Array, float]] = {}
        found = {}
        for _ in range(_MOST_STEPS):
            residuals = np.array(list(moving.values())) @ features.T
            np.subtract(target, expit(residuals, out=residuals), out=residuals)
            residuals *= weights
            for k, score in zip(list(moving), residuals @ features @ self._root, strict=True):
                closed = steps[k].directions
                score = score - closed @ (score @ closed)
                length = 1.0
                if k in last:
                    before, length = last[k]
                    length *= float(before @ before) / max(float(before @ (before - score)), 1e-300)
                    length = float(np.clip(length, 0.05, 3))
                last[k] = score, length
                moving[k] = moving[k] + self._root @ (length * score)
                if score @ score <= _CONVERGED * self._weight:
                    found[k] = moving.pop(k)
            if not moving:
                break
        return found
