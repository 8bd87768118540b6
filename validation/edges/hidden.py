"""A simulated design with a hidden confounder and a drift, each exactly as strong as its limit.

The two covariates take values on a grid, so every true effect is a finite sum.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_ndtr, ndtr

import drifttransport as dt

HORIZON = 1.5
_AXIS = np.linspace(-2.5, 2.5, 26)
_X1, _X2 = map(np.ravel, np.meshgrid(_AXIS, _AXIS))
_EDGES = np.linspace(-7, 7, 1401)  # of the normal score from which an outcome is made
_SCORES = (_EDGES[1:] + _EDGES[:-1]) / 2
_BELOW = ndtr(_EDGES)
_CORRELATION = 0.1  # of the scores within a cluster's arm; half of it is shared by both arms


@dataclass(frozen=True)
class Hidden:
    """The cohort's true effect is on its upper bound, and the trial's is ``drift`` above that.

    With ``r2``, a binary confounder multiplies the odds of treatment by Γ or 1/Γ, and explains
    that share of the residual variance; the outcome must then be Gaussian or binary. Without, the
    confounder is the worst that Γ allows. Both limits are met exactly in ``population``.
    ``selection`` is the slope of the cohort's log odds of treatment in the first covariate.
    """

    outcome: str = "Gaussian"
    trial: int = 300
    cohort: int = 1000
    gamma: float = 2.0
    r2: float | None = None
    drift: float = 0.0
    population: str = "cohort"
    shift: float = 0.3
    selection: float = 0.5
    weights: bool = False
    clusters: int = 0

    def _risk(self, x1: Any, x2: Any, arm: Any) -> Any:
        level, slope = (-2.2, 0.1) if self.outcome == "rare" else (-0.4, 0.12)
        return expit(level + slope * (x1 + x2) + arm * (0.4 + 0.05 * x1))

    def _outcome(self, x1: Any, x2: Any, arm: Any, score: Any) -> Any:
        """An outcome, which rises with its standard normal ``score``."""
        index = 0.5 * x1 + 0.7 * x2 + arm * (0.8 + 0.5 * x1)
        if self.outcome == "Gaussian":
            return index + score
        if self._is_binary:
            return 1.0 * (ndtr(-score) < self._risk(x1, x2, arm))
        if self.outcome == "cost":  # lognormal, but zero in three rows of ten
            return np.exp(0.4 * index + score) * (ndtr(score) > 0.3)
        time = -np.exp(0.4 * index) * log_ndtr(-score)  # exponential
        return {"count": np.floor(time), "restricted mean": np.minimum(time, HORIZON)}[self.outcome]

    @property
    def _is_binary(self) -> bool:
        return self.outcome in ("binary", "rare")

    @cached_property
    def _treated(self) -> np.ndarray:
        return expit(-0.6 + self.selection * _X1)

    def _density(self, *, in_trial: bool) -> np.ndarray:
        mass = np.exp(-(_X1**2 + _X2**2) / 2 + in_trial * self.shift * (_X1 + _X2))
        return mass / mass.sum()

    @cached_property
    def _trial_share(self) -> float:
        return {"trial": 1, "both": self.trial / (self.trial + self.cohort)}.get(self.population, 0)

    @cached_property
    def _members(self) -> np.ndarray:
        """The population's mass at each point, by the arm that the cohort would give it."""
        share = self._trial_share
        mass = share * self._density(in_trial=True) + (1 - share) * self._density(in_trial=False)
        kept = {"treated": [[0], [1]], "untreated": [[1], [0]]}.get(self.population, 1)
        mass = mass * np.array([1 - self._treated, self._treated]) * kept
        return mass / mass.sum()

    def _means(self, side: int = 0) -> np.ndarray:
        """By arm and point, the observed mean or, for a ``side``, the most extreme Γ allows."""
        gamma = self.gamma**side
        below = (np.maximum if side > 0 else np.minimum)(_BELOW / gamma, 1 - gamma * (1 - _BELOW))
        values = (self._outcome(_X1[:, None], _X2[:, None], arm, _SCORES) for arm in (0, 1))
        return np.array([arm @ np.diff(below) for arm in values])

    @cached_property
    def _confounder_effects(self) -> np.ndarray:
        """By arm, what the binary confounder takes off the outcome to explain ``r2``."""
        variances = np.ones(2)
        if self._is_binary:
            risks = self._means()
            others = self._members[::-1] + 1e-300
            variances = np.average(risks * (1 - risks), axis=1, weights=others)
        return np.sqrt((self.r2 or 0) * variances / self.gamma) * (1 + self.gamma)

    def _unseen(self, side: int) -> np.ndarray:
        """By arm and point, that arm's mean among those who took the other."""
        if self.r2 is None:
            return np.array([self._means(-side)[0], self._means(side)[1]])
        gap = self._confounder_effects * (self.gamma - 1) / (self.gamma + 1)
        return self._means() + side * (gap * [-1, 1])[:, None]

    def bound(self, side: int) -> float:
        """The upper (1) or lower (-1) bound on the cohort's effect, over the population."""
        return self._bounds[side > 0]

    @cached_property
    def _bounds(self) -> list[float]:
        seen = self._means()
        unseen = map(self._unseen, (-1, 1))
        return [float(np.sum(self._members * [u[1] - seen[0], seen[1] - u[0]])) for u in unseen]

    @cached_property
    def effect(self) -> float:
        """The population's true effect."""
        return self.bound(1) + self._trial_share * self.drift

    @cached_property
    def control_mean(self) -> float:
        """The mean of the controls' outcomes, at the population's covariates."""
        return float(self._members.sum(axis=0) @ self._means()[0])

    @cached_property
    def _trial_shift(self) -> float:
        """What is added to the mean of the trial's treated."""
        seen = self._means()
        return self.bound(1) + self.drift - self._members.sum(axis=0) @ (seen[1] - seen[0])

    def _source(self, rng: np.random.Generator, *, in_trial: bool) -> pd.DataFrame:
        size = self.trial if in_trial else self.cohort
        n = size * (4 if self.weights else 1)
        point = rng.choice(len(_X1), n, p=self._density(in_trial=in_trial))
        x1 = _X1[point]
        x2 = _X2[point]
        score = rng.standard_normal(n)
        treat = 1 * (rng.random(n) < (0.5 if in_trial else self._treated[point]))
        columns = {"x1": x1, "x2": x2, "treat": treat, "in_trial": in_trial}
        if self.clusters:  # of unequal sizes
            count = self.clusters
            site = rng.choice(count, n, p=rng.dirichlet(np.full(count, 3)))
            shared = rng.standard_normal(count)
            own = rng.standard_normal((count, 2))
            score *= np.sqrt(1 - _CORRELATION)
            score += np.sqrt(_CORRELATION / 2) * (shared[site] + own[site, treat])
            columns["site"] = site + count * in_trial
        added = treat * self._trial_shift * in_trial
        if self.r2 and not in_trial:
            chance = self.gamma**treat / (1 + self.gamma)  # of the confounder, given the arm
            added = self._confounder_effects[treat] * (chance - (rng.random(n) < chance))
            score *= 1 if self._is_binary else np.sqrt(1 - self.r2)
        if self._is_binary:
            risk = self._risk(x1, x2, treat) + added
            assert 0 <= risk.min() <= risk.max() <= 1, "The confounder or drift is too strong."
            columns["y"] = 1.0 * (ndtr(-score) < risk)
        else:
            columns["y"] = self._outcome(x1, x2, treat, score) + added
        if not self.weights:
            return pd.DataFrame(columns)
        chance = 0.2 + 0.6 * expit(x1 + 0.5 * score)  # of being sampled
        return pd.DataFrame(columns).assign(w=1 / chance)[rng.random(n) < chance][:size]

    def data(self, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        trial = self._source(rng, in_trial=True)
        cohort = self._source(rng, in_trial=False)
        return pd.concat([trial, cohort], ignore_index=True)

    def model(self, seed: int, **options: Any) -> dt.DriftTransport:
        if self.weights:
            options["weights"] = "w"
        if self.clusters:
            options["groups"] = "site"
        options["population"] = self.population
        return dt.DriftTransport.from_formula(
            "y ~ treat | x1 + x2", self.data(seed), "in_trial", random_state=seed, **options
        )
