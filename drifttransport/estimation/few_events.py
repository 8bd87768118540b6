"""Wilson's score interval for an arm's mean, where few events make its own variance too small."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._utils.linalg import effective_size
from .._utils.typing import Array, IntArray
from ..data.design import Design
from ..data.outcome import OutcomeKind
from ..data.sample import Sample
from .allowance import Allowance
from .estimate import Estimate, critical_value
from .scales import rounding_error

#: The score interval applies in full up to FEW events, and fades out by PLENTY.
FEW, PLENTY = 10, 20
_Z = float(critical_value(0.05))


def possible_means(design: Design) -> tuple[float, float] | None:
    """The least and greatest possible mean, if the outcome is made of events."""
    if design.outcome.is_timed:
        return design.outcome.floor, design.outcome.ceiling
    return design.sample.levels


class Events(NamedTuple):
    """An arm's events, or its rows without one if those are fewer.

    Its mean is read as a risk, on a scale that runs from ``low`` to ``high``.
    """

    number: float
    low: float
    high: float


def _count(design: Design, outcome: Array, mean: float, low: float, high: float) -> float:
    if design.outcome.kind is OutcomeKind.RMST:
        return int(np.count_nonzero(outcome < high))
    events = int(np.count_nonzero(outcome > low))
    if design.outcome.kind is OutcomeKind.TIME_LOST:
        return events
    spared = int(np.count_nonzero(outcome == low))
    if design.outcome.is_timed:  # censoring may leave few at the horizon, though many are spared
        return min(events, max(spared, (events + spared) * (1 - mean)))
    return min(events, spared)


def _event_size(amounts: Array) -> float:
    """The variance of a sum of rare amounts over its mean, which is one for a yes/no outcome."""
    total = np.nansum(amounts)
    return float(np.nansum(amounts**2) / total) if total else 0.0


def _amounts_as_events(design: Design, outcome: Array) -> Events | None:
    """For a count, cost or score: the rows off its floor or ceiling, if most rows are on it."""
    for limit, direction in ((design.outcome.floor, 1), (design.outcome.ceiling, -1)):
        number = int(np.count_nonzero(outcome != limit))
        if number < min(PLENTY, len(outcome) / 2):
            in_sample = _event_size(np.abs(design.sample.outcome - limit))
            in_arm = _event_size(np.abs(outcome - limit))
            low, high = sorted([limit, limit + direction * max(in_sample, in_arm)])
            return Events(number, low, high) if low < high else None
    return None


def few_events(design: Design, rows: IntArray, mean: float) -> Events | None:
    """The events among an arm's ``rows``, if they are few."""
    if not len(rows):
        return None
    outcome = design.sample.outcome[rows]
    limits = possible_means(design)
    if limits is None:
        return _amounts_as_events(design, outcome)
    number = _count(design, outcome, mean, *limits)
    return Events(number, *limits) if number < PLENTY else None


def _censoring_cost(sample: Sample, rows: IntArray, *, at_horizon: bool) -> float:
    """One over the chance of being uncensored: at the horizon, or averaged up to it."""
    if sample.follow_up is None or sample.known[rows].all():
        return 1.0
    censored = ~sample.known[rows]
    order = np.lexsort([censored, sample.follow_up[rows]])
    times = sample.follow_up[rows][order]
    remaining = np.cumprod(1 - censored[order] / np.arange(len(rows), 0, -1))
    costs = 1 / np.r_[1, remaining[:-1]]
    if at_horizon or not times[-1]:
        return float(costs[-1])
    return float(costs @ np.diff(times, prepend=0) / times[-1])


def score_distances(share: float, variance: float, size: float) -> tuple[float, float]:
    """How far below and above a ``share`` its 95% score limits lie.

    A limit u solves (u - share)² = z² (variance + (u (1 - u) - share (1 - share)) / size). With a
    binomial variance, those are Wilson's limits.
    """
    pull = _Z**2 / size
    centre = pull * (0.5 - share)
    half = np.sqrt(centre**2 + (1 + pull) * _Z**2 * variance)
    return (half - centre) / (1 + pull), (half + centre) / (1 + pull)


def with_allowance(
    mean: Estimate, design: Design, rows: IntArray, weights: Array, events: Events
) -> Estimate:
    """An arm's ``mean`` with the `Allowance` for its `few_events`.

    ``weights`` are those of its ``rows`` in the mean, apart from any for censoring. A restricted
    mean is treated as a risk, as if each further event could cost the whole horizon.
    """
    count, low, high = events
    span = high - low
    sample = design.sample
    for limit in (low, high):  # a logistic fit to no events only approaches zero
        if abs(mean.value - limit) < rounding_error(sample):
            mean = replace(mean, value=limit)
    unclipped = (mean.value - low) / span
    share = float(np.clip(unclipped, 0, 1))
    few_spared = design.outcome.is_risk and share > 0.5
    size = effective_size(weights) / _censoring_cost(sample, rows, at_horizon=few_spared)

    own = mean.wald_variance / span**2
    variance = own
    if sample.levels is not None:  # a model can fit a few events exactly, and leave no residuals
        variance = max(own, share * (1 - share) / size)
    down, up = score_distances(share, variance, size)
    up += max(share - unclipped, 0)
    down += max(unclipped - share, 0)

    factor = span**2 * min((PLENTY - count) / (PLENTY - FEW), 1)
    allowance = Allowance(
        rows=(int(design.positions[rows[0]]), len(rows)),
        size=size,
        above=factor * ((up / _Z) ** 2 - own),
        below=factor * ((down / _Z) ** 2 - own),
        unskewed=factor * (variance - own),
    )
    return replace(mean, allowances=(allowance,))
