"""The population whose effect is wanted."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._utils.cache import Cached, T
from .._utils.linalg import totals
from .._utils.typing import Array, Mask
from ..exceptions import DataError
from ..nuisance.fitted import Nuisances
from ..nuisance.linear import least_squares
from ..plan import Plan, Population
from ..source import Source
from .estimate import Estimate

# So small that it sets the degrees of freedom only for a source that contributes no residuals.
_PREDICTION_DF_WEIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class Target(Cached):
    """The model's population or, if given, ``another``; or its subgroup among the ``members``.

    A subgroup must be a function of the covariates, since both sources' rows are cut down to it.
    The treated are no such function, so they are a population of their own. What a target keeps
    depends on no outcome, so the times of a curve, which are ``before_horizon``, share it.
    """

    nuisances: Nuisances
    members: Mask | None = None
    another: Population | None = None
    before_horizon: bool = False

    def over_time(self, make: Callable[[], T], *key: Hashable) -> T:
        """What needs no outcome: kept for a curve's times, and otherwise not worth its memory."""
        return self.cached(make, *key) if self.before_horizon else make()

    def with_nuisances(self, nuisances: Nuisances) -> "Target":
        """The same rows under other models. It keeps the weights that involve none."""
        target = replace(self, nuisances=nuisances)
        for name in ("membership", "weights", "hc2_weights", "df_weights"):
            vars(target)[name] = getattr(self, name)
        return target

    @property
    def plan(self) -> Plan:
        return self.nuisances.spec.plan

    @property
    def population(self) -> Population:
        return self.another or self.plan.population

    @property
    def label(self) -> str:
        return self.population.label

    @property
    def rows(self) -> slice:
        """The sample's rows on which predictions are needed."""
        if self.population.includes(Source.TRIAL):
            return slice(0, None)
        return self.nuisances.sample.cohort

    @cached_property
    def membership(self) -> Array:
        """On `rows`, one for those in the population and zero for the rest."""
        sample = self.nuisances.sample
        if self.population.arm is not None:
            return 1.0 * (sample.treatment[self.rows] == self.population.arm)
        if not self.population.includes(Source.COHORT):
            return 1.0 * sample.in_trial
        return np.broadcast_to(1.0, sample.weights[self.rows].shape)

    def within(self, values: Any) -> Any:
        """Values on `rows`, or one for them all, times `membership`."""
        everyone = self.population.arm is None and self.population.includes(Source.COHORT)
        return values if everyone else self.membership * values

    @cached_property
    def weights(self) -> Array:
        """Every row's sampling weight, scaled to sum to one over the target.

        It is zero outside the subgroup and, in a holdout, outside the fold for the effect.
        """
        sample = self.nuisances.sample
        weights = self.nuisances.folds.effect_weights(sample.weights)
        if not (weights[sample.cohort].any() and weights[sample.trial].any()):
            raise DataError("A source has no rows in the effect's fold. Use split='none'.")
        if self.members is not None:
            weights = weights * self.members
        return weights / (weights[self.rows] * self.membership).sum()

    def transport_weights(self, source: Source) -> Array | float:
        """h(x) / P(source | x) on one source's rows, which makes them stand for the target.

        h(x) is the chance of being in the target given the covariates, over both sources. It is
        π(x) if the trial is part of it, plus 1 - π(x) times the chance among the cohort's rows.
        """
        population = self.population
        if population.sources == (source,):
            return self._chance_in_cohort(source) if source is Source.COHORT else 1.0
        chance = self._chance_in_cohort(source)
        odds = self.nuisances.weighting.other_source_odds(source)
        if source is Source.COHORT:
            return chance + odds
        if population.includes(Source.TRIAL):
            return 1.0 + chance * odds
        return chance * odds

    def _chance_in_cohort(self, source: Source) -> Array | float:
        """On one source's rows, the chance that a cohort row like each is in the population."""
        arm = self.population.arm
        if arm is None:
            return float(self.population.includes(Source.COHORT))
        if source is Source.TRIAL and self.nuisances.weighting.calibrated_arm is not None:
            return 1.0  # the odds are those of that arm already
        if source is Source.TRIAL:
            propensity = self.nuisances.weighting.shared_propensity(Source.COHORT)
        else:
            propensity = self.nuisances.weighting.cohort_propensity
        return np.abs(propensity[self.nuisances.sample.source(source)] + arm - 1)

    def other_arm(self, arm: int) -> tuple[Array, Array | float]:
        """The part of the target that would not take an ``arm``, if treated as the cohort is.

        Returns each of `rows`' share in it, and its h(x) over the whole target's. A trial row's
        share is its chance by the cohort's propensity, whose errors the cohort's rows correct.
        """
        return self.over_time(partial(self._other_arm, arm), "other arm", arm)

    def _other_arm(self, arm: int) -> tuple[Array, Array | float]:
        nuisances = self.nuisances
        sample = nuisances.sample
        shares: Array = self.membership * (sample.treatment[self.rows] != arm)
        if self.population.arm is not None:
            return shares, float(self.population.arm != arm)
        chance: Array = np.abs(nuisances.weighting.cohort_propensity - arm)
        if self.population.includes(Source.TRIAL):
            errors = (sample.treatment[sample.cohort] != arm) - chance[sample.cohort]
            shares[sample.trial] = chance[sample.trial]
            shares[sample.cohort] += nuisances.weighting.other_source_odds(Source.COHORT) * errors
        return shares, chance

    @property
    def trial_share(self) -> float:
        """The share of the target that is the trial's rows."""
        if len(self.population.sources) == 1:
            return float(self.population.includes(Source.TRIAL))
        return float(self.weights[self.nuisances.sample.trial].sum())

    @property
    def drift_shares(self) -> tuple[float, float]:
        """The shares of δ by which the plan's first contrast, and its second, can be off."""
        first = self.plan.first.drift_share(self.trial_share)
        if self.plan.second is None:
            return first, 0.0
        return first, self.plan.second.drift_share(self.trial_share)

    @cached_property
    def hc2_weights(self) -> Array:
        """The weights of `rows`, over √(1 - leverage) of each row or cluster on their mean."""
        clusters = self.nuisances.sample.clusters
        weights = self.weights[self.rows]
        leverage: Array = weights * self.membership
        if clusters is not None:
            leverage = totals(leverage, clusters[self.rows])[clusters[self.rows]]
        return weights / np.sqrt(np.maximum(1 - leverage, 1e-8))

    @cached_property
    def df_weights(self) -> Array:
        """Those of a `total`."""
        sample = self.nuisances.sample
        weights = self.weights[self.rows]
        found = np.zeros(len(sample))
        own = weights if sample.summary_size is None else 1 / len(weights)
        found[self.rows] = _PREDICTION_DF_WEIGHT * self.membership * own
        return found

    def total(self, values: Array) -> Estimate:
        """Σ weight × value over `rows`, where the values already allow for `membership`."""
        sample = self.nuisances.sample
        rows = self.rows
        weights = self.weights[rows]
        influence = np.zeros(len(sample))
        value = float(weights @ values)
        np.subtract(values, self.within(value), out=influence[rows])
        if len(self.population.sources) == 2:  # each source's size is given, so centre within it
            for own in (sample.trial, sample.cohort):
                influence[own] -= weights[own] @ influence[own] / (weights[own].sum() or 1)
        if sample.summary_size is None:
            influence[rows] *= self.hc2_weights
        else:
            # What is linear in the matched columns varies with the summaries, as β'Σβ/n.
            matched = sample.features["sampling"][rows]
            linear = least_squares(matched, influence[rows], weights).predict(matched)
            influence[rows] = weights * (influence[rows] - linear)
            if self.plan.published is None:  # otherwise the target is that very sample
                influence[rows] += np.sqrt(weights / sample.summary_size) * linear
        return Estimate(value, influence, self.df_weights, sample)

    def mean(self, values: Array) -> Estimate:
        """The target's mean of a function of x, given on `rows`."""
        return self.total(self.within(1.0 * values))
