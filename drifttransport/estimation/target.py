"""The population whose effect is wanted."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._utils.cache import Cached, T
from .._utils.linalg import totals
from .._utils.typing import Array, Mask
from ..exceptions import DataError
from ..nuisance.fitted import Nuisances
from ..nuisance.linear import least_squares
from ..source import Source
from .estimate import Estimate

# So small that it sets the degrees of freedom only for a source that contributes no residuals.
_PREDICTION_DF_WEIGHT = 1e-3


POPULATIONS = {
    "cohort": "the cohort",
    "treated": "the cohort's treated",
    "untreated": "the cohort's untreated",
    "trial": "the trial",
    "both": "both sources together",
}
_ARM = {"untreated": 0, "treated": 1}


@dataclass(frozen=True, eq=False)
class Target(Cached):
    """The model's population or, if given, ``another``; or its subgroup among the ``members``.

    A subgroup must be a function of the covariates, since both sources' rows are cut down to it.
    The treated are no such function, so they are a population of their own. What a target keeps
    depends on no outcome, so the times of a curve share it.
    """

    nuisances: Nuisances
    members: Mask | None = None
    another: str | None = None

    def over_time(self, make: Callable[[], T], *key: Hashable) -> T:
        """What needs no outcome: kept for a curve's times, and otherwise not worth its memory."""
        return self.cached(make, *key) if self.nuisances.horizon < np.inf else make()

    @property
    def population(self) -> str:
        return self.another or self.nuisances.spec.population

    @property
    def label(self) -> str:
        return POPULATIONS[self.population]

    @property
    def arm(self) -> int | None:
        """The cohort's arm that is the target, if one is."""
        return _ARM.get(self.population)

    @property
    def has_trial(self) -> bool:
        return self.population in ("trial", "both")

    @property
    def rows(self) -> slice:
        """The sample's rows on which predictions are needed."""
        return slice(0, None) if self.has_trial else self.nuisances.sample.cohort

    @cached_property
    def membership(self) -> Array:
        """On `rows`, one for those in the population and zero for the rest."""
        sample = self.nuisances.sample
        if self.arm is not None:
            return 1.0 * (sample.treatment[self.rows] == self.arm)
        if self.population == "trial":
            return 1.0 * sample.in_trial
        return np.broadcast_to(1.0, sample.weights[self.rows].shape)

    def within(self, values: Any) -> Any:
        """Values on `rows`, or one for them all, times `membership`."""
        return values if self.population in ("cohort", "both") else self.membership * values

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
        nuisances, rows = self.nuisances, self.nuisances.sample.source(source)
        chance: Array | float = float(self.population != "trial")
        if self.arm is not None:
            propensity = (
                nuisances.shared_propensity(Source.COHORT)
                if source is Source.TRIAL
                else nuisances.cohort_propensity
            )
            chance = np.abs(propensity[rows] + self.arm - 1)
        if not (self.population != "trial" if source is Source.TRIAL else self.has_trial):
            return 1.0 if source is Source.TRIAL else chance
        odds = nuisances.other_source_odds(source)
        return self.has_trial + chance * odds if source is Source.TRIAL else chance + odds

    def other_arm(self, arm: int) -> tuple[Array, Array | float]:
        """The part of the target that would not take an ``arm``, if treated as the cohort is.

        Returns each of `rows`' share in it, and its h(x) over the whole target's. A trial row's
        share is its chance by the cohort's propensity, whose errors the cohort's rows correct.
        """
        return self.over_time(partial(self._other_arm, arm), "other arm", arm)

    def _other_arm(self, arm: int) -> tuple[Array, Array | float]:
        nuisances, sample = self.nuisances, self.nuisances.sample
        shares: Array = self.membership * (sample.treatment[self.rows] != arm)
        if self.arm is not None:
            return shares, float(self.arm != arm)
        chance: Array = np.abs(nuisances.cohort_propensity - arm)
        if self.has_trial:
            errors = (sample.treatment[sample.cohort] != arm) - chance[sample.cohort]
            shares[sample.trial] = chance[sample.trial]
            shares[sample.cohort] += nuisances.other_source_odds(Source.COHORT) * errors
        return shares, chance

    @property
    def drift_shares(self) -> tuple[float, float]:
        """The shares of δ by which the trial's estimate, and the cohort's, can be off."""
        if not self.has_trial or self.nuisances.spec.single_arm:
            return 1.0, 0.0
        share = float(self.weights[self.nuisances.sample.trial].sum())
        return (0.0, 1.0) if self.population == "trial" else (1 - share, share)

    @cached_property
    def hc2_weights(self) -> Array:
        """The weights of `rows`, over √(1 - leverage) of each row or cluster on their mean."""
        clusters, weights = self.nuisances.sample.clusters, self.weights[self.rows]
        leverage: Array = weights * self.membership
        if clusters is not None:
            leverage = totals(leverage, clusters[self.rows])[clusters[self.rows]]
        return weights / np.sqrt(np.maximum(1 - leverage, 1e-8))

    @cached_property
    def df_weights(self) -> Array:
        """Those of a `total`."""
        sample, weights = self.nuisances.sample, self.weights[self.rows]
        found = np.zeros(len(sample))
        own = weights if sample.summary_size is None else 1 / len(weights)
        found[self.rows] = _PREDICTION_DF_WEIGHT * self.membership * own
        return found

    def total(self, values: Array) -> Estimate:
        """Σ weight × value over `rows`, where the values already allow for `membership`."""
        sample, rows = self.nuisances.sample, self.rows
        influence, weights = np.zeros(len(sample)), self.weights[rows]
        value = float(weights @ values)
        np.subtract(values, self.within(value), out=influence[rows])
        if self.population == "both":  # each source's size is given, so centre within it
            for own in (sample.trial, sample.cohort):
                influence[own] -= weights[own] @ influence[own] / (weights[own].sum() or 1)
        if sample.summary_size is None:
            influence[rows] *= self.hc2_weights
        else:
            # What is linear in the matched columns varies with the summaries, as β'Σβ/n.
            matched = sample.features["sampling"][rows]
            linear = least_squares(matched, influence[rows], weights).predict(matched)
            influence[rows] = weights * (influence[rows] - linear)
            influence[rows] += np.sqrt(weights / sample.summary_size) * linear
        return Estimate(value, influence, self.df_weights, sample)

    def mean(self, values: Array) -> Estimate:
        """The target's mean of a function of x, given on `rows`."""
        return self.total(self.within(1.0 * values))
