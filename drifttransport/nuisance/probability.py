"""Probabilities that become weights: checked, recalibrated if need be, and clipped."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from .._utils.linalg import select_rows, totals
from .._utils.typing import Array, IntArray, Mask
from ..exceptions import DataError
from .folds import Folds
from .linear import logistic
from .regression import Regression

# Weights fail their check if their total is off by this share, and by this many standard errors.
_TOLERANCE = 0.2
_ERRORS = 4


def auto_limits(share: float) -> tuple[float, float]:
    """Where to clip a probability whose mean is ``share``: 0.01 from each end, or less if rare."""

    def margin(side: float) -> float:
        return min(0.01, max(side / 50, side**2))

    return margin(share), 1 - margin(1 - share)


class WeightTotal(NamedTuple):
    """Weights' total as a ``ratio`` to what it should be, and its unexcused ``error``."""

    ratio: float
    error: float
    limit: float


def failed_total(found: list[WeightTotal]) -> float | None:
    """The first of the ratios that is plainly not one."""
    return next((total.ratio for total in found if total.error > total.limit), None)


@dataclass(frozen=True, eq=False)
class WeightCheck:
    """Checks that inverse-probability weights add up to the rows that they stand for.

    Weighted by (1 - p)/p, the rows with ``events`` should total as much as the other rows. If
    ``both`` groups are weighted, as with a propensity score, the reverse should hold too.
    """

    events: Mask
    weights: Array
    clusters: IntArray | None
    both: bool

    def sides(self, values: Array) -> list[tuple[Mask, Array]]:
        if self.both:
            return [(self.events, values), (~self.events, 1 - values)]
        return [(self.events, values)]

    def ratio(self, events: Mask, values: Array) -> float:
        return float((self.weights * events) @ (1 / values - 1) / (self.weights @ ~events))

    def totals(
        self, values: Array, limits: tuple[float, float], *, credible: bool
    ) -> list[WeightTotal]:
        """Each weighted group's total.

        Rows whose probability is below the limits have no counterparts, so they excuse a low
        total if the probabilities are ``credible``: logistic, or predicted out of sample.
        """
        sides = self.sides(values.clip(*limits))
        floors = (limits[0], 1 - limits[1])
        found = []
        for (events, p), floor in zip(sides, floors, strict=False):
            others = self.weights * ~events
            if not others.any():
                continue
            ratio = self.ratio(events, p)
            others = others / others.sum()
            lowest = p <= floor * (1 + 1e-9)
            if credible:
                excused = float(others @ lowest)
                variance = float(others**2 @ (1 / p))
            else:
                excused = 0.0
                variance = float(others**2 @ (~lowest / p))
            if self.clusters is not None:
                terms = self.weights * events * (1 / p - 1) / (self.weights @ ~events)
                clustered = np.sum(totals(terms - ratio * others, self.clusters) ** 2)
                variance = max(variance, float(clustered))
            error = max(ratio - 1, 1 - excused - ratio, 0.0)
            found.append(WeightTotal(ratio, error, max(_TOLERANCE, _ERRORS * np.sqrt(variance))))
        return found

    def recalibration(self, values: Array, steepest: float) -> tuple[float, float]:
        """An intercept and slope for the log odds: Platt's slope, and weights that add up."""
        index = logit(values)
        features = np.column_stack([np.ones(len(index)), index - index.mean()])
        slope = logistic(features, self.events * 1.0, self.weights).coefficients[1]
        slope = float(np.clip(slope, 0, steepest))
        sides = self.sides(expit(slope * index))
        logs = [np.log(self.ratio(events, p)) for events, p in sides]
        intercept = (logs[0] - logs[1]) / 2 if self.both else logs[0]
        return intercept, slope


@dataclass(frozen=True, eq=False)
class Probability:
    """A fitted probability, as the estimators use it.

    A flexible learner's is recalibrated if its weights do not add up. Recalibrating the built-in
    logistic regression would change nothing, so that is only checked. A ``one_sided``
    probability is not clipped from above, since only its inverse is used.
    """

    fit: Regression
    folds: Folds
    clusters: IntArray | None
    clip: float | str
    one_sided: bool = False

    @cached_property
    def share(self) -> float:
        """The marginal probability."""
        task = self.fit.task
        target, weights = select_rows(task.rows, task.target, task.weights)
        return float(weights @ target / weights.sum())

    @cached_property
    def limits(self) -> tuple[float, float]:
        if isinstance(self.clip, str):
            low, high = auto_limits(self.share)
        else:
            low = self.clip
            high = 1 - self.clip
        if self.one_sided:
            return low, 1.0
        return low, high

    def _check(self) -> tuple[WeightCheck, Array]:
        task = self.fit.task
        rows = task.rows
        if self.folds.holdout:
            rows = rows & ~self.folds.training(rows)
        target, weights, values = select_rows(rows, task.target, task.weights, self.fit.values)
        clusters = None if self.clusters is None else self.clusters[rows]
        check = WeightCheck(target == 1, weights, clusters, both=task.name.role == "propensity")
        return check, values

    @cached_property
    def totals(self) -> list[WeightTotal]:
        """What the learner's own weights add up to."""
        check, values = self._check()
        credible = bool(self.fit.linear_models) or self.folds.labels is not None
        return check.totals(values, auto_limits(self.share), credible=credible)

    @property
    def failed_total(self) -> float | None:
        return failed_total(self.totals)

    @property
    def recalibrated(self) -> bool:
        return not self.fit.linear_models and self.failed_total is not None

    @cached_property
    def unclipped(self) -> Array:
        if not self.recalibrated:
            return self.fit.values
        check, values = self._check()
        limits = auto_limits(self.share)
        # In-sample predictions look better than they are, so they are never made steeper.
        steepest = 1 if self.folds.labels is None else 3
        intercept, slope = check.recalibration(values.clip(*limits), steepest)
        return expit(intercept + slope * logit(self.fit.values.clip(*limits)))

    @cached_property
    def values(self) -> Array:
        values = self.unclipped
        low, high = self.limits
        least = values.min()
        most = values.max()
        name = self.fit.task.name
        degenerate = least <= 0 or (most >= 1 and not self.one_sided)
        if low < 1e-15 and degenerate:
            raise DataError(f"The {name} reaches 0 or 1. Set clip above zero.")
        if least < low or most > high:
            return values.clip(low, high)
        return values

    def clipped(self, rows: slice | Mask) -> Mask:
        return self.values[rows] != self.unclipped[rows]
