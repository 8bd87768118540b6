"""The test of a benchmark: a covariate's limits should cover its hidden twin. All simulated.

Run as ``python -m validation.twins``.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import drifttransport as dt

KINDS = ("normal", "rare", "skewed", "categorical")
FORMULA = "y ~ treat | x"


def covariate(kind: str, rng: np.random.Generator, shifted: np.ndarray) -> tuple[np.ndarray, ...]:
    """A covariate, and the score by which it acts. It runs higher in the ``shifted`` rows."""
    n = len(shifted)
    if kind == "normal":
        values = rng.normal(0.5 * shifted)
        return values, values
    if kind == "rare":
        values = rng.binomial(1, np.where(shifted, 0.16, 0.04))
        return values, 3.0 * values
    if kind == "skewed":
        values = rng.lognormal(0.5 * shifted)
        return values, (values - 1.65) / 2.16
    cuts = np.where(shifted[:, None], [0.4, 0.8, 0.88], [0.6, 0.87, 0.97])
    level = (rng.random(n)[:, None] > cuts).sum(axis=1)
    return np.array(list("abcd"))[level], np.array([0, 0.3, -0.5, 3])[level]


def confounded(
    kind: str, rng: np.random.Generator, n: int, treated: float, *, modifies: bool
) -> tuple[dt.DriftTransport, float]:
    """A cohort of n confounded by x and its twin, and the true effect. Nothing drifts.

    About ``treated`` of the cohort are. If the twins ``modify``, they act only in the treated.
    """
    in_trial = np.arange(n + 300) < 300
    nowhere = np.zeros(len(in_trial), dtype=bool)
    x, score = covariate(kind, rng, nowhere)
    score = score + covariate(kind, rng, nowhere)[1]
    chance = expit(np.log(treated / (1 - treated)) + rng.uniform(0.5, 0.9) * score)
    treat = rng.binomial(1, np.where(in_trial, 0.5, chance))
    gain = rng.choice([-1, 1]) * rng.uniform(0.4, 0.8) * score
    y = rng.normal(treat * gain if modifies else gain)
    data = pd.DataFrame({"y": y, "treat": treat, "x": x, "in_trial": in_trial})
    truth = gain[~in_trial].mean() if modifies else 0.0
    return dt.DriftTransport.from_formula(FORMULA, data, "in_trial"), float(truth)


def drifting(kind: str, rng: np.random.Generator, n: int) -> tuple[dt.DriftTransport, float]:
    """A trial of n whose effect x and its twin modify, a cohort of covariates, and its effect."""
    in_trial = np.arange(6 * n) < n
    x, score = covariate(kind, rng, ~in_trial)
    gain = rng.choice([-1, 1]) * rng.uniform(0.5, 1) * (score + covariate(kind, rng, ~in_trial)[1])
    treat = rng.binomial(1, 0.5, len(x))
    data = pd.DataFrame({"y": rng.normal(treat * gain), "treat": treat, "x": x})
    model = dt.DriftTransport.from_formula(FORMULA, data[in_trial], target=data[["x"]][~in_trial])
    return model, float(gain[~in_trial].mean())


def holds(result: dt.CombinedResults, truth: float) -> bool:
    low, high = result.conf_int().iloc[0]
    return bool(low <= truth <= high)


def confounding_coverage(draws: int) -> pd.DataFrame:
    """Of the cohort's interval alone, with x's Γ and R² taken as certain."""
    rows = []
    for kind, treated, modifies in itertools.product(KINDS, (0.35, 0.03), (False, True)):
        for seed in range(draws):
            rng = np.random.default_rng(seed)
            model, truth = confounded(kind, rng, 10_000, treated, modifies=modifies)
            own = model.combine(benchmark="x", max_drift=np.inf)
            certain = model.combine(own.gamma, np.inf, max_r2=own.max_r2)
            rows.append((kind, treated, modifies, holds(certain, truth)))
    frame = pd.DataFrame(rows, columns=["kind", "treated", "modifies", "covers"])
    return frame.pivot_table("covers", "kind", ["treated", "modifies"])


def drift_coverage(draws: int) -> pd.DataFrame:
    """Of the trial's interval, by default and with the default δ taken as certain."""
    rows = []
    for kind, n, seed in itertools.product(KINDS, (400, 4000), range(draws)):
        model, truth = drifting(kind, np.random.default_rng(seed), n)
        default = model.combine()
        certain = model.combine(max_drift=default.max_drift)
        rows.append((kind, n, holds(default, truth), holds(certain, truth)))
    frame = pd.DataFrame(rows, columns=["kind", "trial", "default", "certain"])
    return frame.pivot_table(["default", "certain"], "kind", "trial")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dt.DriftTransportWarning)
    print(f"Γ and R² (simulated)\n{confounding_coverage(50)}\n")
    print(f"δ (simulated)\n{drift_coverage(200)}")
