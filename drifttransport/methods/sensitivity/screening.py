"""The most that each term's benchmark could be, from one step away from the full fits.

Only a term whose most could lead is worked out exactly. One step is exact for least squares. For a
logistic model its error grows with the term's strength, and so does the margin that is allowed.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from ..._utils.linalg import take_rows
from ..._utils.parallel import Execution
from ..._utils.typing import Array, IntArray
from ...estimation.aipw import arm_score
from ...estimation.scales import EffectScale, UndefinedRatio
from ...estimation.study import Study
from ...nuisance.linear import expit
from ...nuisance.reduced import Reduction, Step
from ...nuisance.regression import COHORT_PROPENSITY, NuisanceKey
from ...source import CONTROL, TREATED, Source
from .benchmarks import (
    cohort_models,
    crossing,
    crossing_models,
    reduced_target,
    residual_squares,
    tie_to_treatment,
)
from .leave_out import Measure, Reduced, by_term, is_quick, positions_of, reduction

T = TypeVar("T")

_ROWS = 10_000  # from which a term's Γ is screened, unless they miss what it does
_MARGIN = 1.2
_UNKNOWN = 1e6, 1.0  # the Γ and R² of a term that cannot be screened


class _Propensity:
    """The cohort's propensity on some of its rows."""

    def __init__(self, study: Study, source: Reduction, rows: IntArray) -> None:
        sample = study.design.sample
        task = source.fit.task
        self._limits = study.nuisances().probability(COHORT_PROPENSITY).limits
        self._features = take_rows(task.features, rows)
        self._index = self._features @ source.model.coefficients
        self._full = expit(self._index).clip(*self._limits)
        self._weights = sample.weights[rows]
        self._treatment = sample.treatment[rows]
        self._information = self._weights * source.fit.slope(source.fit.values[rows])
        self._information *= len(task.positions) / len(rows)

    def gamma(self, step: Step) -> tuple[float, float]:
        """Γ after one step, and Wald's statistic as these rows show it."""
        change = self._features @ step.change
        reduced = expit(self._index + change).clip(*self._limits)
        _, gamma = tie_to_treatment(self._full, reduced, self._weights, self._treatment)
        return gamma, float(self._information @ change**2)


def _most_r2(study: Study, positions: Mapping[str, IntArray]) -> float:
    """The larger arm's share, with the noise left in."""
    shares = []
    for arm in (CONTROL, TREATED):
        name = NuisanceKey("outcome", Source.COHORT, arm)
        source = reduction(study, name)
        columns = positions[study.spec.role(name)]
        step = source.step(columns) if source and len(columns) else None
        squares = residual_squares(study.nuisances(), arm)
        if not len(columns):
            shares.append(0.0)
        elif source is None or step is None or not squares > 0:
            shares.append(1.0)
        elif source.model.logistic:
            shares.append(source.most_rise(step) * (_MARGIN + source.strength(step)) / squares)
        else:
            shares.append(step.rise * (1 + 1e-6) / squares)
    return min(max(shares), 1.0)


def _most_in_part(study: Study, terms: Sequence[str]) -> list[tuple[float, float]]:
    cohort_models(study)
    source = reduction(study, COHORT_PROPENSITY)
    if source is None:
        return [_UNKNOWN] * len(terms)
    rows = source.fit.task.positions
    some = rows
    if len(rows) > _ROWS:
        some = np.sort(np.random.default_rng(0).choice(rows, _ROWS, replace=False))
    thinned = _Propensity(study, source, some)
    whole = None
    found = []
    for term in terms:
        positions = positions_of(study, [term])
        r2 = _most_r2(study, positions)
        columns = positions[study.spec.role(COHORT_PROPENSITY)]
        step = source.step(columns) if len(columns) else None
        if step is None:
            found.append((_UNKNOWN[0] if len(columns) else 1.0, r2))
            continue
        gamma, seen = thinned.gamma(step)
        if seen < 0.7 * step.rise and len(some) < len(rows):  # a rare covariate
            whole = whole or _Propensity(study, source, rows)
            gamma, _ = whole.gamma(step)
        power = _MARGIN + source.strength(step)
        found.append((float(np.exp(min(power * np.log(gamma), np.log(_UNKNOWN[0])))), r2))
    return found


def most_confounding(study: Study, terms: Sequence[str]) -> list[tuple[float, float]]:
    """For each term, a Γ and an R² that its benchmark does not exceed."""
    if not (terms and is_quick(study)):
        return [_UNKNOWN] * len(terms)

    def make() -> list[tuple[float, float]]:
        each = [_most_in_part(part, terms) for part in study.each]
        return [(gamma, r2) for gamma, r2 in np.mean(each, axis=0).tolist()]

    return study.cached(make, "most confounding")


def _moved_arms(study: Study, reduced: Reduced) -> Array:
    """Each arm's mean, its mean one step towards leaving a term out, and that term's strength."""
    full, source = crossing(study)
    target = reduced_target(study, reduced)
    means = [arm.value for arm in full.arms(source)]
    means *= 2
    for arm in study.plan.fitted_arms:
        means[2 + arm] = arm_score(target, study.plan.supplier(source, arm), arm).value
    strengths = [0.0]
    for name in crossing_models(study):
        own = reduction(study, name)
        if own is not None and len(reduced.columns(name)):
            strengths.append(own.strength(own.step(reduced.columns(name))))
    return np.array([*means, max(strengths)])


_MOVED_ARMS = Measure(_moved_arms, crossing_models, rough=True)


def _most_shift(moved: Array, effect: EffectScale) -> float:
    *means, strength = moved
    try:
        linked = np.array([effect.link(mean, k % 2)[0] for k, mean in enumerate(means)])
    except UndefinedRatio:
        return np.inf
    control, treated = linked[2:] - linked[:2]
    return float(_MARGIN * abs(treated - control) + strength * (abs(control) + abs(treated)) / 4)


def most_drifts(
    study: Study, terms: Sequence[str], effect: EffectScale, execution: Execution
) -> Array:
    """For each term, a δ that its benchmark does not exceed."""
    if not is_quick(study) or study.spec.has_own_terms(Source.TRIAL):
        return np.full(len(terms), np.inf)
    found = by_term(study, terms, _MOVED_ARMS, execution)
    return np.array([_most_shift(np.mean(found[term], axis=0), effect) for term in terms])


def contenders(
    terms: Sequence[T], most: Array, least: float, reach: Callable[[T], float]
) -> list[T]:
    """The terms that could beat ``least`` and each other. ``reach`` gives one's exact size.

    Terms that could not be screened all tie, and then none is worked out ahead of the rest.
    """
    if len(terms) and max(least, float(np.median(most))) < most.max():
        least = max(least, reach(terms[int(most.argmax())]))
    return [term for term, own in zip(terms, most, strict=True) if own >= least * (1 - 1e-9)]
