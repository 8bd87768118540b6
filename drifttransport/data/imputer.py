"""Chained equations for the covariates of one source and arm.

Each model is fitted to a bootstrap sample of the rows that have the covariate, so the imputations
vary as much as the model is uncertain. A factor is drawn from a multinomial model. A number is its
predicted mean plus the residual of a donor with a similar one, moved to an observed value.

A symmetric covariate that enters the formula only as itself has the outcome among its predictors.
For any other, and for a time to an event, candidates are drawn without the outcome. One is kept in
proportion to the outcome's likelihood under the formula's terms, after Bartlett et al. (2015).

statsmodels' and scikit-learn's imputers cannot use the formula's terms in that way.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, softmax

from .._utils.typing import Array, IntArray, Mask
from .imputer_models import OutcomeEvidence, level_chances, linear_prediction

_FIRST_ROUNDS = 8
_ROUNDS_BETWEEN = 3
# Donors are grouped by their predicted mean. Candidates need more, to reach the tails.
_GROUP = 20
_GROUP_FOR_CANDIDATES = 200
# One candidate comes from between each pair of these quantiles of the donors' residuals.
_STRATA = np.r_[0, ndtr(np.linspace(-3, 3, 35)), 1]
_TIED = 0.1  # a value with this share of the rows, such as a floor, is copied as it is
_SKEWED = 0.75
_CANDIDATES_AT_ONCE = 100_000


@dataclass(frozen=True, eq=False)
class Covariate:
    """Each row's ``code``, -1 if it is missing, and for a number the rising ``values`` of those."""

    codes: IntArray
    values: Array | None

    @cached_property
    def observed(self) -> Mask:
        return self.codes >= 0

    @cached_property
    def shares(self) -> Array:
        return np.bincount(self.codes[self.observed]) / self.observed.sum()

    @cached_property
    def is_skewed(self) -> bool:
        """Whether it is so far from normal that its mean would not be linear in the outcome."""
        if self.values is None:
            return False
        gaps = self.values - self.shares @ self.values
        gaps /= np.abs(gaps).max()
        return bool(abs(self.shares @ gaps**3) > _SKEWED * (self.shares @ gaps**2) ** 1.5)

    def columns(self, codes: IntArray) -> Array:
        """As a predictor: itself, or an indicator of each level."""
        if self.values is not None:
            return self.values[codes, None]
        return 1.0 * (codes[:, None] == np.arange(len(self.shares)))


@dataclass(frozen=True, eq=False)
class Relation:
    """A term that is not just a covariate, and its ``columns`` given those covariates' codes."""

    covariates: tuple[str, ...]
    columns: Callable[[Mapping[str, IntArray]], Array]


def _pick(chances: Array, rng: np.random.Generator) -> IntArray:
    """One column for each row of probabilities."""
    return (rng.random((len(chances), 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)


def _nearby_codes(wanted: Array, values: Array, rng: np.random.Generator) -> IntArray:
    """Round at random to an observed value, in a way that keeps the mean."""
    place = np.interp(wanted, values, np.arange(len(values)))
    return np.floor(place + rng.random(place.shape) * (1 - 1e-9)).astype(int)


class Chain:
    """The current values of every covariate, and their standardised columns as predictors.

    ``others`` holds predictors that are never imputed, such as the sampling weights.
    """

    def __init__(
        self,
        covariates: Mapping[str, Covariate],
        relations: list[Relation],
        outcome: OutcomeEvidence,
        others: Array,
        rng: np.random.Generator,
    ) -> None:
        self._covariates = covariates
        self._relations = relations
        self._outcome = outcome
        self._rng = rng
        self._codes = {}
        for name, covariate in covariates.items():
            codes = covariate.codes.copy()
            gaps = ~covariate.observed
            codes[gaps] = rng.choice(codes[~gaps], gaps.sum())
            self._codes[name] = codes
        blocks = [np.ones((len(others), 1)), others, 1.0 * outcome.known[:, None], outcome.columns]
        blocks += [covariate.columns(self._codes[name]) for name, covariate in covariates.items()]
        blocks += [relation.columns(self._codes) for relation in relations]
        ends = np.cumsum([block.shape[1] for block in blocks])
        _, _, _, self._outcome_columns, *rest = np.split(np.arange(ends[-1]), ends[:-1])
        self._places = dict(zip([*covariates, *relations], rest, strict=True))
        design = np.hstack(blocks)
        self._centre = np.r_[0, design[:, 1:].mean(axis=0)]
        self._spread = np.where(np.ptp(design, axis=0) > 0, design.std(axis=0), np.inf)
        self._spread[0] = 1
        self._design = np.asfortranarray((design - self._centre) / self._spread)

    def imputations(self, count: int) -> Iterator[dict[str, IntArray]]:
        """The codes of each incomplete covariate's gaps, ``count`` times."""
        incomplete = [name for name, own in self._covariates.items() if not own.observed.all()]
        for imputation in range(count):
            rounds = _ROUNDS_BETWEEN if imputation else _FIRST_ROUNDS
            for _ in range(rounds if len(incomplete) > 1 else 1):
                for name in incomplete:
                    self._update(name)
            yield {name: self._codes[name][~self._covariates[name].observed] for name in incomplete}

    def _involving(self, name: str) -> list[Relation]:
        return [relation for relation in self._relations if name in relation.covariates]

    def _own_places(self, name: str) -> IntArray:
        return np.concatenate([self._places[key] for key in (name, *self._involving(name))])

    def _own_columns(self, name: str, rows: IntArray, codes: IntArray) -> Array:
        """The columns at `_own_places`, if these rows had these codes."""
        blocks = [self._covariates[name].columns(codes)]
        for relation in self._involving(name):
            given = {other: self._codes[other][rows] for other in relation.covariates}
            blocks.append(relation.columns(given | {name: codes}))
        places = self._own_places(name)
        return (np.hstack(blocks) - self._centre[places]) / self._spread[places]

    def _update(self, name: str) -> None:
        observed = self._covariates[name].observed
        known = self._outcome.known
        if (observed & known).sum() < 5:
            known = np.zeros_like(known)
        without_outcome = np.flatnonzero(~observed & ~known)
        with_outcome = np.flatnonzero(~observed & known)
        if len(without_outcome):
            donors = self._resampled(observed)
            self._draw(name, without_outcome, donors, self._outcome_columns)
        if len(with_outcome):
            donors = self._resampled(observed & known)
            if self._involving(name) or self._outcome.timed or self._covariates[name].is_skewed:
                self._draw_by_likelihood(name, with_outcome, donors)
            else:
                self._draw(name, with_outcome, donors, self._outcome_columns[:0])

    def _resampled(self, rows: Mask) -> IntArray:
        positions = np.flatnonzero(rows)
        return positions[self._rng.integers(len(positions), size=len(positions))]

    def _set(self, name: str, rows: IntArray, codes: IntArray) -> None:
        self._codes[name][rows] = codes
        self._design[np.ix_(rows, self._own_places(name))] = self._own_columns(name, rows, codes)

    def _predictors(self, *unused: IntArray) -> IntArray:
        return np.setdiff1d(np.arange(self._design.shape[1]), np.concatenate(unused))

    def _draw(self, name: str, gaps: IntArray, donors: IntArray, unused: IntArray) -> None:
        predictors = self._predictors(self._own_places(name), unused)
        codes, chances = self._candidates(name, gaps, donors, predictors, np.array([0.0, 1.0]))
        self._set(name, gaps, codes[np.arange(len(gaps)), _pick(chances, self._rng)])

    def _draw_by_likelihood(self, name: str, gaps: IntArray, donors: IntArray) -> None:
        own = self._own_places(name)
        predictors = self._predictors(own, self._outcome_columns)
        codes, chances = self._candidates(name, gaps, donors, predictors, _STRATA)
        models = self._outcome.fit(self._design, self._predictors(self._outcome_columns), donors)
        width = codes.shape[1]
        for part in np.array_split(np.arange(len(gaps)), 1 + codes.size // _CANDIDATES_AT_ONCE):
            rows = gaps[part]
            columns = self._own_columns(name, rows.repeat(width), codes[part].ravel())
            logs = np.log(chances[part] + 1e-300)
            for coefficients, log_likelihood in models:
                rest = self._design[np.ix_(rows, predictors)] @ coefficients[predictors]
                index = rest[:, None] + (columns @ coefficients[own]).reshape(-1, width)
                logs += log_likelihood(rows, index)
            self._set(name, rows, codes[part, _pick(softmax(logs, axis=1), self._rng)])

    def _candidates(
        self, name: str, gaps: IntArray, donors: IntArray, predictors: IntArray, strata: Array
    ) -> tuple[IntArray, Array]:
        """For each gap, a row of possible codes and a row of their chances."""
        covariate = self._covariates[name]
        if covariate.values is None:
            design = self._design[:, predictors[1:]]
            levels, chances = level_chances(design[donors], covariate.codes[donors], design[gaps])
            return np.broadcast_to(levels, chances.shape), chances
        values = covariate.values[covariate.codes]
        predicted = linear_prediction(self._design, predictors, values, donors)
        chosen = self._donors(predicted, values - predicted, gaps, donors, strata)
        codes = covariate.codes[chosen]
        moved = values[chosen] + predicted[gaps, None] - predicted[chosen]
        moved_codes = _nearby_codes(moved, covariate.values, self._rng)
        codes = np.where(covariate.shares[codes] >= _TIED, codes, moved_codes)
        return codes, np.broadcast_to(np.diff(strata), codes.shape)

    def _donors(
        self, predicted: Array, residuals: Array, gaps: IntArray, donors: IntArray, strata: Array
    ) -> IntArray:
        """For each gap, a donor with a similar mean from each stratum of such donors' residuals."""
        rng = self._rng
        stratified = len(strata) > 2
        donors = donors[np.argsort(predicted[donors])]
        means = predicted[donors]
        count = max(len(donors) // (_GROUP_FOR_CANDIDATES if stratified else _GROUP), 1)
        groups = np.arange(len(donors)) * count // len(donors)
        if stratified:
            donors = donors[np.lexsort((residuals[donors], groups))]
        # Every donor that ties with a gap is as near, as many do if the predictors are discrete.
        first = means.searchsorted(predicted[gaps], "left")
        last = means.searchsorted(predicted[gaps], "right")
        place = (first + rng.random(len(gaps)) * (last - first)).astype(int)
        group = groups[place.clip(max=len(donors) - 1)]
        edges = groups.searchsorted(np.arange(count + 1))
        quantiles = rng.uniform(strata[:-1], strata[1:], (len(gaps), len(strata) - 1))
        ranks = (quantiles * np.diff(edges)[group, None]).astype(int)
        return donors[(edges[group, None] + ranks).clip(max=len(donors) - 1)]
