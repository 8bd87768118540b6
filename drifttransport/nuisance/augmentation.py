"""Censoring in one arm of one source, allowed for by weights and a model of the event's hazard.

Let W(u) be a row's censoring weight at time u: one over its chance of being uncensored so far,
and zero once it is censored. With Q(u) = E[f(Y) | T > u, x] from the event's model,

    f* = W(end) f(Y) - ∫ Q dW

has the mean of f(Y) given x if either model is right. It is a signed mixture of f at the row's own
outcome and at a few others. W is exact; Q is held constant over short spans of censoring times.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._utils.linalg import blocks
from .._utils.typing import Array, IntArray
from .hazards import Hazards, Steps

#: f(y, rows): a function of the outcome, which may differ by row. The last axis of ``y`` runs
#: over ``rows``, positions in the sample, or has length one.
OutcomeFunction = Callable[[Array, IntArray], Array]
#: For each cause, a sum's derivatives in the log hazard of each time, and in that of each row.
Gradients = list[tuple[Array, Array]]


def identity(values: Array, rows: IntArray) -> Array:
    return values


class Mixture(NamedTuple):
    """For the sample's ``rows``, in columns: outcomes, and signed masses that add up to one."""

    rows: IntArray
    values: Array
    masses: Array


class Augmentation:
    """The augmented outcomes at one horizon, which may be earlier than that of the ``hazards``."""

    def __init__(self, hazards: Hazards, outcome: Array, horizon: float) -> None:
        self.hazards = hazards
        self.rows = hazards.rows
        self.spans = hazards.spans(horizon)
        self.outcome = outcome
        self.horizon = horizon

    @cached_property
    def has_competing_events(self) -> bool:
        """For a risk, whether any of the hazards' events leaves its row spared."""
        return not self.outcome[self.hazards.events.row].all()

    @cached_property
    def cuts(self) -> Array:
        return self.hazards.cuts(self.outcome, self.spans.nodes, self.horizon)

    @cached_property
    def _steps(self) -> Steps:
        return self.hazards.steps(self.outcome, self.cuts, self.spans.nodes[0], self.horizon)

    @cached_property
    def _values(self) -> Array:
        """The outcome of an event at each step, and then of none."""
        return np.r_[self._steps.values, self.outcome[self.hazards.last]][:, None]

    @cached_property
    def _entries(self) -> tuple[IntArray, IntArray]:
        """The steps from which censored rows are carried on, and the edges of their spans.

        A span's rows enter at the first step after its mean time.
        """
        cuts_before = self.cuts.searchsorted(self.spans.nodes)
        places = self._steps.piece.searchsorted(cuts_before + 1)
        entries, kept = np.unique(places, return_index=True)
        return entries, self.spans.edges[np.r_[kept, -1]]

    def _step_hazards(self, block: slice | IntArray) -> Array:
        hazards = self.hazards.risks[:, block][self._steps.cause]
        hazards *= self._steps.hazard[:, None]
        return hazards

    def _carried(self, block: slice, passing: Array) -> tuple[Array, Array]:
        """The mass of -dW that reaches each step, and then the end; and the rows' last W."""
        entries, edges = self._entries
        weights = self.hazards.weights(edges, self.spans.most, block)
        carried = np.zeros((len(passing) + 1, weights.shape[1]))
        carried[entries] = weights[:-1] - weights[1:]
        for step, chance in enumerate(passing):
            carried[step + 1] += carried[step] * chance
        return carried, weights[-1]

    def _masses(self, block: slice) -> tuple[Array, Array]:
        passing = np.exp(-self._step_hazards(block))
        masses, own = self._carried(block, passing)
        masses[:-1] *= 1 - passing
        return masses, own

    def _own(self, block: slice) -> Array:
        """The rows' outcomes; for a censored row, whose last W is zero, any possible one."""
        return np.where(np.isnan(self.outcome[block]), self._values[-1], self.outcome[block])

    def mixtures(self) -> Iterator[Mixture]:
        """Every row's mixture, a block of rows at a time."""
        distinct, which = np.unique(self._values, return_inverse=True)
        merge = 1.0 * (which.ravel() == np.arange(len(distinct))[:, None])
        for block in blocks(len(self.rows)):
            masses, last = self._masses(block)
            own = self._own(block)
            values = np.vstack([distinct[:, None].repeat(len(own), axis=1), own])
            masses = np.vstack([merge @ masses, np.zeros(len(own))])
            own_place = (values == own).argmax(axis=0)
            masses[own_place, np.arange(len(own))] += last
            yield Mixture(self.rows[block], values, masses)

    def augmented(self, function: OutcomeFunction) -> Array:
        """f* for each row."""
        found = np.empty(len(self.rows))
        for block in blocks(len(found)):
            masses, last = self._masses(block)
            rows = self.rows[block]
            masses *= function(self._values, rows)
            found[block] = masses.sum(axis=0) + last * function(self._own(block), rows)
        return found

    @cached_property
    def outcomes(self) -> Array:
        """Y* for each row. It may be no possible outcome."""
        return self.augmented(identity)

    @property
    def own_weights(self) -> Array:
        """Each row's last W: the mass on its own outcome."""
        return np.concatenate([self._masses(block)[1] for block in blocks(len(self.rows))])

    def influence(self, weights: Array, function: OutcomeFunction = identity) -> Array:
        """Each row's influence, through the events' models, on Σ weight × f*, by column.

        The censoring model's is left out. It vanishes if the events' models are right, and
        otherwise leaving it out errs on the wide side.
        """
        influence = np.zeros(weights.shape)
        for j, gradients in enumerate(self._gradients(weights, function)):
            for model, (by_time, by_index) in zip(self.hazards.causes, gradients, strict=True):
                direction = model.solve(by_time, by_index @ model.columns)
                influence[:, j] += model.row_scores(*direction)
        return influence

    def _gradients(self, weights: Array, function: OutcomeFunction) -> Iterator[Gradients]:
        """The `Gradients` of Σ weight × f*, for each column of ``weights``."""
        steps = self._steps
        events = self.hazards.events
        causes = range(len(self.hazards.causes))
        by_step = np.zeros((len(steps.hazard), weights.shape[1]))
        by_index = np.zeros((len(causes), len(self.rows)))
        for block in blocks(len(self.rows)):
            slopes = self._step_hazards(block)
            passing = np.exp(-slopes)
            values = function(self._values, self.rows[block])
            slopes *= self._carried(block, passing)[0][:-1]
            expected = values[-1]
            for step in reversed(range(len(passing))):
                gap = passing[step] * (values[step] - expected)
                slopes[step] *= gap  # now the derivative of f* in the step's log hazard
                expected = values[step] - gap
            by_step += slopes @ weights[block]
            by_index[:, block] = (steps.cause == np.array(causes)[:, None]) @ slopes
        shares = events.hazard[steps.events] / steps.hazard[steps.step]
        for own, column in zip(by_step.T, weights.T, strict=True):
            by_time = np.zeros(len(events.time))
            by_time[steps.events] = own[steps.step] * shares
            yield [(by_time[events.cause == k], column * by_index[k]) for k in causes]

    @cached_property
    def imputed(self) -> Array:
        """The outcomes, with each censored one drawn from the events' models.

        The draws are an evenly spread sequence, taken in an order that the data alone fix.
        """
        hazards = self.hazards
        found = self.outcome.copy()
        lost = np.flatnonzero(np.isnan(found))
        keys = [model.risk[lost] for model in hazards.causes]
        keys.append(hazards.time[lost])
        lost = lost[np.lexsort(keys)]
        uniform = (0.5 + np.arange(len(lost)) * (np.sqrt(5) - 1) / 2) % 1
        draws = -np.log(uniform)
        entries, edges = self._entries
        steps = np.arange(len(self._steps.hazard))[:, None]
        span = edges.searchsorted(hazards.censoring.sets.before[lost], "right") - 1
        for block in blocks(len(lost)):
            faced = self._step_hazards(lost[block]) * (steps >= entries[span[block]])
            steps_passed = (faced.cumsum(axis=0) < draws[block]).sum(axis=0)
            found[lost[block]] = self._values[steps_passed, 0]
        return found
