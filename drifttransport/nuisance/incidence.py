"""The augmented risk at one time after another, each carried on from the one before.

`Augmentation` walks through every span of censoring times. From one time to a later one, all but
the last two spans stay the same, so what they contribute is kept. An *interval* runs from one
span's mean time to the next, or to the horizon. Of the mass of -dW that starts it, some has the
event, some a competing one, and the rest goes on. Y* is one minus all that is spared the event.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._utils.linalg import totals
from .._utils.typing import Array
from .augmentation import Augmentation, Gradients, OutcomeFunction, identity

_OUTCOMES = np.array([[0.0], [1.0]])


class _Interval(NamedTuple):
    """Each row's chances of no event and of a competing one.

    ``slopes`` holds the latter's derivative in each cause's baseline hazard, if any event competes.
    """

    passing: Array
    competing: Array | float = 0.0
    slopes: Array | None = None


class Past(NamedTuple):
    """The first few intervals, under a limit ``most`` on log W.

    Attributes
    ----------
    weight : ndarray
        Each row's W after their spans.
    kept : ndarray
        By interval and row, the mass that started the interval and has had no event since.
    competing, slopes : ndarray
        The mass that has had a competing event, and its derivatives by interval, cause and row.
    """

    most: float
    weight: Array | float
    kept: Array
    competing: Array | float = 0.0
    slopes: tuple[Array, ...] = ()

    @property
    def carried(self) -> Array | float:
        """The mass that goes on to the next interval."""
        return self.kept[-1] if len(self.kept) else 0.0


class EarlierRisk(Augmentation):
    """The augmented risk by a ``horizon`` before that of the ``whole`` follow-up.

    The ``past`` of another horizon is carried on, if it is part of this one's.
    """

    def __init__(
        self, whole: Augmentation, outcome: Array, horizon: float, past: Past | None
    ) -> None:
        super().__init__(whole.hazards, outcome, horizon)
        self._whole = whole
        self._ends = np.append(self.spans.nodes, horizon)
        self._counts, self._baselines = self.hazards.between(self._ends)
        settled = max(len(self.spans.nodes) - 2, 0)
        if past is None or past.most != self.spans.most or len(past.kept) > settled:
            past = Past(self.spans.most, weight=1.0, kept=np.empty((0, len(self.rows))))
        while len(past.kept) < settled:
            past = self._extended(past)
        self.past = past

    def _interval(self, span: int) -> _Interval:
        risks = self.hazards.risks
        whole = self._whole
        if not whole.has_competing_events:
            return _Interval(np.exp(np.dot(-self._baselines[span], risks)))
        start, end = self._ends[span : span + 2]
        steps = self.hazards.steps(whole.outcome, whole.cuts, start, end)
        passing = np.ones(len(self.rows))
        competing = np.zeros(len(self.rows))
        slopes = np.zeros(risks.shape)
        faced = np.zeros((len(risks), 1))
        shares = steps.hazard / totals(steps.hazard, steps.cause)[steps.cause]
        by_step = zip(steps.cause, steps.hazard, steps.values, shares, strict=True)
        for cause, hazard, value, share in by_step:
            left = passing * np.exp(-hazard * risks[cause])
            if not value:
                ended = passing - left
                competing += ended
                slopes -= faced * ended
                slopes[cause] += share * left
            faced[cause] += share
            passing = left
        return _Interval(passing, competing, slopes * risks)

    def _extended(self, past: Past) -> Past:
        span = len(past.kept)
        risks = self.hazards.risks
        passing, competing, own = self._interval(span)
        (weight,) = self.hazards.weights(self.spans.edges[span + 1 : span + 2], past.most)
        mass = past.carried + past.weight - weight
        kept = np.empty((span + 1, len(weight)))
        np.multiply(past.kept, passing, out=kept[:-1])
        kept[-1] = mass * passing
        if own is None:
            return Past(past.most, weight, kept)
        lost = risks * competing
        slopes = [slope - lost * part for slope, part in zip(past.slopes, past.kept, strict=True)]
        slopes.append(mass * own)
        return Past(
            most=past.most,
            weight=weight,
            kept=kept,
            competing=past.competing + mass * competing,
            slopes=tuple(slopes),
        )

    @cached_property
    def _rest(self) -> tuple[Array, Array, Array]:
        """Y*; its derivatives for a unit of `Past.kept`; and those of the intervals that remain.

        The derivatives are in each cause's baseline hazard, by row.
        """
        past = self.past
        risks = self.hazards.risks
        done = len(self.past.kept)
        intervals = [self._interval(span) for span in range(done, len(self.spans.nodes))]
        weights = self.hazards.weights(self.spans.edges[done + 1 :], past.most)
        masses = []
        carried = past.carried
        before = past.weight
        for weight, interval in zip(weights, intervals, strict=True):
            masses.append(carried + before - weight)
            carried = masses[-1] * interval.passing
            before = weight
        ahead = 1 - self.outcome[self.hazards.last]  # the chance of being spared from here on
        spared = before * (self.outcome == 0)
        slopes = np.empty((len(masses), *risks.shape))
        spared += carried * ahead
        for i in reversed(range(len(intervals))):
            passing, competing, own = intervals[i]
            ahead = ahead * passing
            np.multiply(risks, masses[i] * ahead, out=slopes[i])
            if own is not None:
                ahead += competing
                spared += masses[i] * competing
                slopes[i] -= masses[i] * own
        return 1 - past.competing - spared, risks * ahead, slopes

    def augmented(self, function: OutcomeFunction) -> Array:
        """Any function of a yes/no outcome is linear in it."""
        low, high = function(_OUTCOMES, self.rows)
        risk = self._rest[0]
        if function is identity:
            return risk
        return low + (high - low) * risk

    @cached_property
    def _by_index(self) -> Array:
        """Y*'s derivative in each row's log hazard of each cause."""
        _, by_kept, slopes = self._rest
        past = self.past
        done = len(self.past.kept)
        found = self._baselines[:done].T @ past.kept
        found *= by_kept
        for baselines, own in zip(self._baselines[done:], slopes, strict=True):
            found += baselines[:, None] * own
        for baselines, own in zip(self._baselines, past.slopes, strict=False):
            found -= baselines[:, None] * own
        return found

    def _gradients(self, weights: Array, function: OutcomeFunction) -> Iterator[Gradients]:
        low, high = function(_OUTCOMES, self.rows)
        _, by_kept, slopes = self._rest
        past = self.past
        done = len(self.past.kept)
        columns = weights.T if function is identity else weights.T * (high - low)
        for column in columns:
            sums = np.zeros((len(self._ends) + 1, len(by_kept)))  # none before or after
            sums[1 : done + 1] = past.kept @ (by_kept * column).T
            sums[done + 1 : -1] = slopes @ column
            for span, own in enumerate(past.slopes, 1):
                sums[span] -= own @ column
            parts = zip(self.hazards.causes, sums.T, self._counts.T, self._by_index, strict=True)
            yield [
                (by_interval.repeat(counts) * model.steps, column * by_index)
                for model, by_interval, counts, by_index in parts
            ]
