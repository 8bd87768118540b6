"""A small simulated frame, and shorthand for fitting it."""

import numpy as np
import pandas as pd
from scipy.special import expit

import drifttransport as dt

FORMULA = "y ~ treat | age + flag + site"


def simulated(n=600, seed=0):
    rng = np.random.default_rng(seed)
    age, flag = rng.integers(20, 70, n), rng.integers(2, size=n)
    site = rng.choice(["east", "north", "west"], n)
    in_trial = (rng.random(n) < expit(0.02 * (45 - age) - 0.3 * flag)).astype(int)
    treat = (rng.random(n) < np.where(in_trial, 0.5, expit(0.03 * (age - 45)))).astype(int)
    effect = 2 + 0.04 * (age - 45) + (1 - in_trial) * 0.5
    y = 10 + 0.1 * age + flag + (site == "west") + treat * effect + rng.normal(0, 1.5, n)
    columns = {"y": y, "treat": treat, "age": age, "flag": flag, "site": site}
    return pd.DataFrame({**columns, "in_trial": in_trial})


def build(data, formula=FORMULA, source="in_trial", **options):
    options = {"random_state": 0, "eval_env": 1, **options}
    return dt.DriftTransport.from_formula(formula, data, source, **options)


def estimates(model):
    """The point estimate of every estimator that no random fold affects."""
    bounds = model.bounds(1.5)
    return np.array(
        [
            model.fit_known_drift().ate,
            model.fit(1.5, n_boot=0).ate,
            model.fit(1.5, pseudo_outcome="augmented", n_boot=0).ate,
            model.fit_unconfounded(n_boot=0).ate,
            model.fit_unconfounded((0, 0)).ate,
            bounds.lower,
            bounds.upper,
        ]
    )


def answers(model):
    """The estimates, and two of their errors."""
    return np.r_[estimates(model), model.fit_known_drift().ate_se, model.bounds(1.5).upper_se]


def text(results, **options):
    """A summary on one line, so that wrapping does not matter."""
    return " ".join(str(results.summary(**options)).split())
