"""How often the checks on curvature and on influential rows speak, on simulated data.

Run with ``python -m validation.checks [draws]``. No design has an effect, drift or hidden
confounding, so the cohort's own interval should hold zero.
"""

import sys
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import drifttransport as dt
from drifttransport.findings.curvature import Curvature
from drifttransport.findings.influence import InfluentialUnit

SHAPES = {
    "line": lambda x: x,
    "U": lambda x: x**2 - 1,
    "V": lambda x: 2 * np.abs(x) - 1.6,
    "step": lambda x: 3.0 * (x > 1) - 0.5,
}


@dataclass(frozen=True, kw_only=True)
class Design:
    """The first of five covariates acts on the ``outcome`` and ``treatment`` in these shapes."""

    n_trial: int = 400
    n_cohort: int = 4000
    outcome: str = "line"
    treatment: str = "line"
    noise: str = "normal"
    clusters: int = 0
    most_draws: int = 10**6
    options: dict[str, Any] = field(default_factory=dict)


DESIGNS = {
    "Linear": Design(),
    "Linear, trial of 40": Design(n_trial=40, n_cohort=400),
    "Linear, gamma outcome": Design(noise="gamma"),
    "Linear, lognormal outcome": Design(noise="lognormal"),
    "Linear, lognormal outcome, trial of 60": Design(n_trial=60, noise="lognormal"),
    "Linear, risk of 10%": Design(noise="binary"),
    "Linear, 20 clusters a source": Design(clusters=20, options={"groups": "site"}),
    "Linear, a million rows": Design(n_cohort=1_000_000, most_draws=10),
    "U in the outcome alone": Design(outcome="U"),
    "U in the treatment alone": Design(treatment="U"),
    "U in both": Design(outcome="U", treatment="U"),
    "V in both": Design(outcome="V", treatment="V"),
    "Step in both": Design(outcome="step", treatment="step"),
    "U in both, risk of 10%": Design(outcome="U", treatment="U", noise="binary"),
    "U in both, 20 clusters a source": Design(
        outcome="U", treatment="U", clusters=20, options={"groups": "site"}
    ),
}


def simulate(design: Design, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    n = design.n_trial + design.n_cohort
    in_trial = np.arange(n) < design.n_trial
    x = rng.normal(size=(n, 5))
    x[in_trial, 0] += 0.3
    chance = expit(-0.5 + 0.35 * SHAPES[design.treatment](x[:, 0]) + 0.3 * x[:, 1])
    mean = 0.4 * SHAPES[design.outcome](x[:, 0]) + 0.3 * x[:, 1] + 0.2 * x[:, 2]
    data = pd.DataFrame(x, columns=list("abcde"))
    data["in_trial"] = in_trial
    data["treat"] = rng.binomial(1, np.where(in_trial, 0.5, chance))
    if design.clusters:
        data["site"] = rng.integers(design.clusters, size=n) + design.clusters * in_trial
        mean += rng.normal(0, 0.3, 2 * design.clusters)[data["site"]]
    if design.noise == "binary":
        data["y"] = rng.binomial(1, expit(mean - 2.3))
    elif design.noise == "gamma":
        data["y"] = mean + rng.gamma(2, 1, n)
    elif design.noise == "lognormal":
        data["y"] = mean + rng.lognormal(0, 1, n)
    else:
        data["y"] = mean + rng.normal(size=n)
    return data


def draw(design: Design, seed: int) -> dict[str, bool]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dt.DriftTransportWarning)
        model = dt.DriftTransport.from_formula(
            "y ~ treat | a + b + c + d + e", simulate(design, seed), "in_trial", **design.options
        )
        result = model.bounds(1)
    low, high = result.conf_int()
    curved = any(isinstance(found, Curvature) for found in result._findings)
    named = [found for found in result._findings if isinstance(found, InfluentialUnit)]
    return {
        "curvature": curved,
        "silent miss": not (curved or low <= 0 <= high),
        "row in a note": any(not found.decisive for found in named),
        "row in a warning": any(found.decisive for found in named),
    }


def main(draws: int = 200) -> None:
    rates = {}
    for name, design in DESIGNS.items():
        found = [draw(design, seed) for seed in range(min(draws, design.most_draws))]
        rates[name] = pd.DataFrame(found).mean()
    print(pd.DataFrame(rates).T.to_string(float_format="{:.1%}".format))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
