"""One simulated design with many dials, whose effects and bounds are known exactly."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtr, ndtri

import drifttransport as dt

_CORRELATION = 0.1  # of the noise within a cluster's arm; half of it is shared by both arms
_NODES = np.linspace(-6, 6, 241)
_DENSITY = np.exp(-(_NODES**2) / 2)
_MASS = np.outer(_DENSITY, _DENSITY)
_MASS /= _MASS.sum()


@dataclass(frozen=True)
class Cell:
    """Gaussian covariates, correct linear or logistic models, and no hidden confounding.

    The trial's first three covariates are shifted by ``shift``. ``treated`` is the cohort's
    treated share, and ``modifier`` the effect's slope in the first covariate. ``level`` adds a
    factor level held by 1.5% of the trial and 15% of the cohort, with an effect of its own.
    ``drift`` is added to the trial's treated, on the scale of the linear predictor.
    """

    trial: int = 400
    cohort: int = 2000
    covariates: int = 5
    shift: float = 0.3
    treated: float = 0.3
    binary: bool = False
    clusters: int = 0
    level: bool = False
    modifier: float = 0.5
    drift: float = 0.0

    def _mean(self, first: Any, rest: Any, arm: Any, drift: Any = 0.0) -> Any:
        index = -0.5 + 0.5 * first + 0.7 * rest + arm * (0.8 + self.modifier * first + drift)
        return expit(index) if self.binary else index

    @cached_property
    def _intercept(self) -> float:
        def excess(intercept: float) -> float:
            return np.sum(_MASS * expit(intercept + 0.5 * _NODES)) - self.treated

        return brentq(excess, -10, 10)

    def effect(self, drift: float = 0.0) -> float:
        """The cohort's effect or, with the design's drift, what the trial estimates."""
        first = _NODES[:, None]
        rest = _NODES
        effects = self._mean(first, rest, 1, drift) - self._mean(first, rest, 0)
        return float(np.sum(_MASS * effects)) + 0.15 * self.level

    def bound(self, gamma: float, side: int) -> float:
        """The cohort's upper (1) or lower (-1) bound."""
        first = _NODES[:, None]
        rest = _NODES
        reach = 0.0
        propensity = expit(self._intercept + 0.5 * first)
        for arm, others in ((0, propensity), (1, 1 - propensity)):
            excess = (gamma - 1 / gamma) * np.exp(-(ndtri(1 / (1 + gamma)) ** 2) / 2)
            excess /= np.sqrt(2 * np.pi)
            if self.binary:
                mean = self._mean(first, rest, arm)
                mean = mean if (side > 0) == bool(arm) else 1 - mean
                excess = np.minimum((gamma - 1) * mean, (1 - 1 / gamma) * (1 - mean))
            reach += np.sum(_MASS * others * excess)
        return self.effect() + side * reach

    def model(self, seed: int, **options: Any) -> dt.DriftTransport:
        rng = np.random.default_rng(seed)
        n = self.trial + self.cohort
        in_trial = np.arange(n) < self.trial
        x = rng.standard_normal((n, self.covariates))
        x[: self.trial, :3] += self.shift
        treat = rng.random(n) < np.where(in_trial, 0.5, expit(self._intercept + 0.5 * x[:, 0]))
        rest = x[:, 1:].sum(axis=1) / np.sqrt(self.covariates - 1)
        mean = self._mean(x[:, 0], rest, treat, self.drift * in_trial)
        noise = rng.standard_normal(n)
        if self.level:
            x = np.c_[x, rng.random(n) < np.where(in_trial, 0.015, 0.15)]
            mean += x[:, -1] * (1 + treat)
        if self.clusters:  # of unequal sizes
            sizes = rng.gamma(3, size=self.clusters)
            site = rng.choice(self.clusters, n, p=sizes / sizes.sum()) + self.clusters * in_trial
            shared = rng.standard_normal(2 * self.clusters)
            own = rng.standard_normal(4 * self.clusters)
            noise *= np.sqrt(1 - _CORRELATION)
            noise += np.sqrt(_CORRELATION / 2) * (shared[site] + own[2 * site + treat])
            options["groups"] = site
        y = 1.0 * (ndtr(noise) < mean) if self.binary else mean + noise
        return dt.DriftTransport(y, treat, x, in_trial, random_state=seed, **options)
