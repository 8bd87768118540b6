"""One arm's hazards of censoring and of each kind of event, and their times gathered into a few."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._utils.linalg import totals
from .._utils.typing import Array, IntArray, Mask
from ..data.sample import COMPETING, EVENT
from .censoring import Cox, RiskSets, fit_cox, hazard_columns, kaplan_meier

FEW_EVENTS = 10
EVENTS_PER_COLUMN = 10
_LEAST_CHANCE = 0.05  # of being uncensored, unless the whole arm's is less
_SPANS = 16
_SEPARATED = 15  # a range of log hazard ratios that says that the likelihood has no maximum


def _fit_hazard(sets: RiskSets, columns: Array) -> Cox:
    """A Cox model, shrunk towards Kaplan–Meier if it has few events for its columns."""
    events = int(sets.censored.sum())
    unit = sets.weights.mean()
    if events < FEW_EVENTS:
        return fit_cox(sets, columns[:, :0])
    shortfall = EVENTS_PER_COLUMN * columns.shape[1] - events
    ridge = unit * max(shortfall, 0) / (2 * EVENTS_PER_COLUMN)
    return fit_cox(sets, columns, float(ridge))


def _mean_times(times: Array, mass: Array, first: IntArray) -> Array:
    means = np.add.reduceat(mass * times, first) / np.add.reduceat(mass, first)
    return means.clip(times[first], np.maximum.reduceat(times, first))


def _spans(times: Array, mass: Array) -> IntArray:
    """Cut sorted times into spans, short in time and in mass, and give their first positions."""
    if len(times) <= _SPANS:
        return np.arange(len(times))
    place = (mass.cumsum() - mass / 2) / mass.sum()  # in mass, and then also in time
    place += (times - times[0]) / np.ptp(times)
    span = (place * _SPANS / 2).astype(int)
    return np.flatnonzero(np.diff(span, prepend=-1))


class Spans(NamedTuple):
    """The censoring times before a horizon, in spans.

    ``edges`` counts the times before each span, and then all of them. ``nodes`` are the spans'
    mean times, and ``most`` is the log of the largest weight allowed.
    """

    edges: IntArray
    nodes: Array
    most: float


class Steps(NamedTuple):
    """Event times gathered into steps, each with one cause, baseline hazard and mean outcome.

    ``piece`` counts the cuts before each step. ``events`` are positions in `Hazards.events`, and
    ``step`` says which step holds each.
    """

    cause: IntArray
    hazard: Array
    values: Array
    piece: IntArray
    events: IntArray
    step: IntArray


class Events(NamedTuple):
    """Each cause's distinct times in turn, with one row that ended then, and the weight of all."""

    time: Array
    cause: IntArray
    hazard: Array
    row: IntArray
    mass: Array

    def between(self, start: float, end: float) -> tuple[IntArray, "Events"]:
        """The positions of those after ``start`` and up to ``end``, and their table."""
        used = np.flatnonzero((self.time > start) & (self.time <= end))
        columns: list[Any] = [own[used] for own in self]
        return used, Events(*columns)


@dataclass(frozen=True, eq=False)
class Hazards:
    """Cox models of censoring and of each kind of event, on the sample's ``rows``.

    Whatever ends the ``last`` row's follow-up is left out of the ``causes``, since it is certain
    for a row that gets that far.
    """

    rows: IntArray
    time: Array
    censoring: Cox
    causes: list[Cox]
    last: int

    @classmethod
    def fit(
        cls,
        rows: IntArray,
        time: Array,
        ending: IntArray,
        censored: Mask,
        weights: Array,
        features: Array,
    ) -> "Hazards":
        columns = hazard_columns(features)
        causes = []
        # At a tie the event comes first, then a competing one, then censoring.
        order = 3.0 * np.unique(time, return_inverse=True)[1] + (ending - 1) % 3
        for code in (EVENT, COMPETING):
            ended = (ending == code) & (order < order.max())
            if not ended.any():
                continue
            sets = RiskSets.of(order, ended, weights)
            model = _fit_hazard(sets, columns)
            if np.ptp(np.log(model.risk)) > _SEPARATED:  # or some rows would be called immune
                model = fit_cox(sets, columns, ridge=weights.mean() * columns.shape[1] / 4)
            causes.append(model)
        censoring = _fit_hazard(RiskSets.of(time, censored, weights), columns)
        return cls(rows, time, censoring, causes, last=int(order.argmax()))

    @cached_property
    def marginal(self) -> Array:
        """Kaplan and Meier's cumulative hazard of censoring, before each time and after all."""
        return np.r_[0, kaplan_meier(self.censoring.sets).cumsum()]

    @cached_property
    def censoring_times(self) -> Array:
        return self.time[self.censoring.sets.examples]

    @cached_property
    def _first(self) -> IntArray:
        return _spans(self.censoring_times, self.censoring.sets.lost)

    def spans(self, horizon: float) -> Spans:
        count = int(self.censoring_times.searchsorted(horizon))
        first = self._first[self._first < count]
        nodes = _mean_times(self.censoring_times[:count], self.censoring.sets.lost[:count], first)
        most = max(-np.log(_LEAST_CHANCE), self.marginal[count])
        return Spans(edges=np.append(first, count), nodes=nodes, most=most)

    def weights(self, edges: IntArray, most: float, block: slice = slice(None)) -> Array:
        """W at each of the ``edges``: one over a row's chance of being uncensored, or else zero."""
        before, risk, kept = self._followed
        weights = np.minimum(self.censoring.baseline[edges, None], before[block])
        weights *= risk[block]
        np.minimum(weights, most, out=weights)
        np.exp(weights, out=weights)
        weights *= edges[:, None] <= kept[block]
        return weights

    @cached_property
    def _followed(self) -> tuple[Array, Array, IntArray]:
        """Each row's baseline hazard of censoring in all, its relative risk, and its last edge."""
        sets = self.censoring.sets
        kept = np.where(sets.censored, sets.before, len(sets.lost))
        return self.censoring.baseline[sets.before], self.censoring.risk, kept

    @cached_property
    def risks(self) -> Array:
        """The relative risks, by cause and row."""
        return np.array([model.risk for model in self.causes]).reshape(-1, len(self.rows))

    @cached_property
    def event_times(self) -> list[Array]:
        return [self.time[model.sets.examples] for model in self.causes]

    def between(self, ends: Array) -> tuple[IntArray, Array]:
        """By cause: the times before, between and after some ``ends``, and the hazards between."""
        counts = np.empty((len(ends) + 1, len(self.causes)), dtype=int)
        hazards = np.empty((len(ends) - 1, len(self.causes)))
        for k, (times, model) in enumerate(zip(self.event_times, self.causes, strict=True)):
            places = times.searchsorted(ends, "right")
            counts[:, k] = np.diff(places, prepend=0, append=len(times))
            hazards[:, k] = np.diff(model.baseline[places])
        return counts, hazards

    @cached_property
    def events(self) -> Events:
        parts = [(model.sets.examples, model.steps, model.sets.lost) for model in self.causes]
        row, hazard, mass = np.hstack([np.empty((3, 0)), *parts])
        row = row.astype(int)
        counts = [len(model.steps) for model in self.causes]
        cause = np.repeat(np.arange(len(counts)), counts)
        return Events(time=self.time[row], cause=cause, hazard=hazard, row=row, mass=mass)

    def cuts(self, outcome: Array, nodes: Array, horizon: float) -> Array:
        """The times that no step may straddle: the ``nodes``, and more if events are not alike."""
        used, events = self.events.between(nodes[0], horizon)
        if not len(used):
            return nodes
        if np.ptp(outcome[events.row]) == 0 and np.ptp(events.cause) == 0:
            return nodes
        distinct, which = np.unique(events.time, return_inverse=True)
        first = _spans(distinct, totals(events.mass, which))
        return np.union1d(nodes, distinct[first[1:] - 1])

    def steps(self, outcome: Array, cuts: Array, start: float, end: float) -> Steps:
        """Gather the events after ``start`` and up to ``end``, between the ``cuts``."""
        used, events = self.events.between(start, end)
        time, cause, hazard, row, mass = events
        value = outcome[row]
        piece = np.asarray(cuts.searchsorted(time))
        # Within a piece, competing events stay on their own side of the others' mean time.
        own = totals(mass * (cause == 0), piece)
        middle = totals(mass * (cause == 0) * time, piece) / np.maximum(own, 1e-300)
        late = time >= middle[piece] * (1 - 1e-12)
        side = np.where(cause == 0, 1, 2 * late)
        keys, one, step = np.unique(3 * piece + side, return_index=True, return_inverse=True)
        origin = value[one]
        means = origin + totals(mass * (value - origin[step]), step) / totals(mass, step)
        return Steps(
            cause=cause[one],
            hazard=totals(hazard, step),
            values=means,
            piece=keys // 3,
            events=used,
            step=step,
        )
