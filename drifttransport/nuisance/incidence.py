"""The augmented risk at one time after another, each carried on from the one before.

`Augmentation` walks through every span of censoring times. From one time to a later one, all but
the last two spans are the same, so what they contribute is kept. With g the risk and P the chance
of no event between two spans' mean times, a mass c of -dW adds c g to Y*, and c P goes on.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._utils.linalg import totals
from .._utils.typing import Array
from .augmentation import Augmentation, Gradients, OutcomeFunction, identity

_OUTCOMES = np.array([[0.0], [1.0]])


class _Slopes(NamedTuple):
    """Y*'s derivatives in each cause's log hazard over some times, by cause and row.

    They are ``gained`` - ``lost`` × R, where R is the risk that lies ahead.
    """

    gained: Array
    lost: Array

    def then(self, risk: Array, passing: Array) -> "_Slopes":
        """The same derivatives, for the R that lies beyond a further interval."""
        return _Slopes(self.gained - self.lost * risk, self.lost * passing)


class _Interval(NamedTuple):
    """For a unit of mass: g, P and the slopes; and each cause's baseline hazard."""

    risk: Array
    passing: Array
    slopes: _Slopes
    hazards: Array


class Past(NamedTuple):
    """The first few intervals, under a limit ``most`` on log W.

    They gave ``total`` to Y*, and leave the mass ``carried``. Each has its ``slopes`` and baseline
    ``hazards``, and ``summed`` is the sum of those slopes.
    """

    most: float
    total: Array
    carried: Array
    summed: _Slopes
    slopes: tuple[_Slopes, ...] = ()
    hazards: tuple[Array, ...] = ()


class EarlierRisk(Augmentation):
    """The augmented risk by a ``horizon`` before that of the ``whole`` follow-up's.

    The ``past`` of another horizon is carried on, if it is part of this one's.
    """

    def __init__(
        self, whole: Augmentation, outcome: Array, horizon: float, past: Past | None
    ) -> None:
        super().__init__(whole.hazards, outcome, horizon)
        self._whole, self._ends = whole, np.r_[self.spans.nodes, horizon]
        settled = max(len(self.spans.nodes) - 2, 0)
        if past is None or past.most != self.spans.most or len(past.slopes) > settled:
            none = np.zeros((len(self.hazards.causes), len(self.rows)))
            past = Past(self.spans.most, none.sum(axis=0), none.sum(axis=0), _Slopes(none, none))
        while len(past.slopes) < settled:
            past = self._extended(past)
        self.past = past

    def _interval(self, span: int) -> _Interval:
        """From a span's mean time to the next one's, or to the horizon."""
        models, whole = self.hazards.causes, self._whole
        steps = self.hazards.steps(whole.outcome, whole.cuts, *self._ends[span : span + 2])
        risk, passing = np.zeros(len(self.rows)), np.ones(len(self.rows))
        gained, faced = (np.zeros((len(models), len(self.rows))) for _ in range(2))
        for cause, baseline, value in zip(steps.cause, steps.hazard, steps.values, strict=True):
            hazard = baseline * models[cause].risk
            left = passing * np.exp(-hazard)
            if value:
                risk += (ended := passing - left)
                gained -= faced * ended
                gained[cause] += left * hazard
            faced[cause] += hazard
            passing = left
        faced *= passing
        hazards = totals(steps.hazard, steps.cause, len(models))
        return _Interval(risk, passing, _Slopes(gained, faced), hazards)

    def _extended(self, past: Past) -> Past:
        span = len(past.slopes)
        risk, passing, slopes, hazards = self._interval(span)
        before, after = self.hazards.weights(self.spans.edges[span : span + 2], past.most)
        mass = past.carried + before - after
        own, summed = _Slopes(*(mass * part for part in slopes)), past.summed.then(risk, passing)
        return Past(
            past.most,
            past.total + mass * risk,
            mass * passing,
            _Slopes(summed.gained + own.gained, summed.lost + own.lost),
            (*(earlier.then(risk, passing) for earlier in past.slopes), own),
            (*past.hazards, hazards),
        )

    @cached_property
    def _rest(self) -> tuple[Array, Array, list[Array], Array]:
        """Y*; the risk ahead of the past; the later intervals' derivatives; and all hazards."""
        past, done = self.past, len(self.past.slopes)
        intervals = [self._interval(span) for span in range(done, len(self.spans.nodes))]
        weights = self.hazards.weights(self.spans.edges[done:], past.most)
        masses, carried = weights[:-1] - weights[1:], past.carried
        for mass, interval in zip(masses, intervals, strict=True):
            mass += carried
            carried = mass * interval.passing
        ahead = self.outcome[self.hazards.last]
        outcomes, slopes = past.total + weights[-1] * (self.outcome == 1) + carried * ahead, []
        for mass, (risk, passing, own, _) in zip(masses[::-1], intervals[::-1], strict=True):
            outcomes += mass * risk
            slopes.append(mass * (own.gained - own.lost * ahead))
            ahead = risk + passing * ahead
        hazards = np.array([*past.hazards, *(interval.hazards for interval in intervals)])
        return outcomes, ahead, slopes[::-1], hazards

    def augmented(self, function: OutcomeFunction) -> Array:
        """Any function of a yes/no outcome is linear in it."""
        low, high = function(_OUTCOMES, self.rows)
        return self._rest[0] if function is identity else low + (high - low) * self._rest[0]

    @cached_property
    def _by_index(self) -> Array:
        (gained, lost), (_, ahead, slopes, _) = self.past.summed, self._rest
        return sum(slopes, gained - lost * ahead)

    def _gradients(self, weights: Array, function: OutcomeFunction) -> Iterator[Gradients]:
        (low, high), (_, ahead, slopes, hazards) = function(_OUTCOMES, self.rows), self._rest
        for column in weights.T * (high - low):
            beyond = column * ahead
            earlier = [gained @ column - lost @ beyond for gained, lost in self.past.slopes]
            sums = np.array([*earlier, *(own @ column for own in slopes)])
            sums /= np.where(hazards > 0, hazards, 1)
            found = []
            for k, model in enumerate(self.hazards.causes):
                ends = self.hazards.event_times[k].searchsorted(self._ends, "right")
                counts = np.diff(ends, prepend=0, append=len(model.steps))
                by_time = np.r_[0, sums[:, k], 0].repeat(counts) * model.steps
                found.append((by_time, column * self._by_index[k]))
            yield found
