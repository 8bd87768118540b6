"""Simulated designs that the checks need beyond ``drifttransport.simulation``."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

from drifttransport.simulation import SimulatedData, bounded, linear


def unconfounded(n: int, seed: int, drift: float = 1.5) -> SimulatedData:
    return linear(n, u_strength=0, bias_strength=drift, random_state=seed)


def surveyed(n: int, seed: int, drift: float = 1.5) -> SimulatedData:
    """Rows kept with a known probability that depends on a covariate and the outcome."""
    sample = unconfounded(2 * n, seed, drift)
    data = sample.data
    chance = 0.2 + 0.6 * expit(data["x1"] + 0.5 * (data["y"] - 3))
    kept = np.random.default_rng([seed, 1]).random(len(data)) < chance
    return replace(sample, data=data.assign(w=1 / chance)[kept])


def clustered(n: int, seed: int, drift: float = 1.5, clusters: int = 40) -> SimulatedData:
    """``clusters`` sites per source, each with its own level and its own treatment effect."""
    sample = unconfounded(n, seed, drift)
    rng = np.random.default_rng([seed, 1])
    data = sample.data
    site = rng.integers(clusters, size=n) + clusters * data["in_trial"].to_numpy()
    level, effect = rng.normal(0, 0.6, (2, 2 * clusters))
    y = data["y"] + level[site] + effect[site] * data["treat"]
    return replace(sample, data=data.assign(site=site, y=y), groups="site")


def binary(n: int, seed: int) -> SimulatedData:
    """A logistic outcome with no drift or confounding; the truth is by quadrature."""
    rng = np.random.default_rng(seed)
    in_trial = rng.random(n) < 0.4
    x = rng.standard_normal(n) + 0.5 * in_trial
    treat = rng.random(n) < np.where(in_trial, 0.5, expit(0.5 * x))
    y = rng.random(n) < expit(-0.5 + 0.8 * x + treat * (0.8 + 0.4 * x))
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    truth = np.average(expit(0.3 + 1.2 * nodes) - expit(-0.5 + 0.8 * nodes), weights=weights)
    data = pd.DataFrame({"y": y, "treat": treat, "x": x, "in_trial": in_trial})
    return SimulatedData(
        data,
        "y ~ treat | x",
        "in_trial",
        "Simulated binary outcome.",
        truth,
        drift_params=pd.Series(dtype=float),
        arm_drifts=({}, {}),
    )


def curved(n: int, seed: int) -> SimulatedData:
    """The effect and the log odds of the trial are quadratic in x; the truth is 1 + 0.8²."""
    rng = np.random.default_rng(seed)
    in_trial = rng.random(n) < 0.5
    x = rng.standard_normal(n) * np.where(in_trial, 1.2, 0.8)
    treat = rng.random(n) < 0.5
    y = x + treat * (1 + x**2) + rng.standard_normal(n)
    data = pd.DataFrame({"y": y, "treat": treat, "x": x, "in_trial": in_trial})
    return SimulatedData(data, "y ~ treat | x", "in_trial", "Simulated curved effect.", 1.64)


def wavy(n: int, seed: int) -> SimulatedData:
    """No confounding, and the smooth drift 1.5 sin 3x₁."""
    sample = bounded(n, gamma=1, bias_strength=0, random_state=seed)
    data = sample.data
    drift = 1.5 * np.sin(3 * data["x1"])
    y = data["y"] + (1 - data["in_trial"]) * data["treat"] * drift
    formula = sample.formula.rsplit("|", 1)[0] + "| x1"
    return replace(sample, data=data.assign(y=y), formula=formula, drift=drift, benchmark=None)


def tailed(n: int, seed: int, *, heavy: bool) -> SimulatedData:
    """A lognormal covariate, a quarter of the cohort treated, and a t₅ or a gamma outcome."""
    rng = np.random.default_rng(seed)
    in_trial = rng.random(n) < 0.5
    x = rng.standard_normal(n) + 0.3 * in_trial
    skewed = rng.lognormal(0, 0.6, n)
    treat = rng.random(n) < np.where(in_trial, 0.5, expit(-1.2 + 0.5 * x))
    mean = 3 + 0.3 * x + 0.5 * skewed + treat * (0.8 + 0.3 * skewed)
    y = mean + rng.standard_t(5, n) if heavy else mean * rng.gamma(4, 1 / 4, n)
    data = pd.DataFrame({"y": y, "treat": treat, "x": x, "skewed": skewed, "in_trial": in_trial})
    truth = 0.8 + 0.3 * np.exp(0.6**2 / 2)
    return SimulatedData(data, "y ~ treat | x + skewed", "in_trial", "Simulated tails.", truth)
