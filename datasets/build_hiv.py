"""Rebuild the packaged, simulated HIV trial and cohort; see hiv.md."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

OUT = Path(__file__).parents[1] / "drifttransport" / "datasets" / "data"
SEED = 175
GAMMA = 1.5
GROUPS = (
    # rows, in_trial, female, mean age, share non-White, median weight and baseline CD4
    (367, 1, 1, 34, 0.55, 67, 345),
    (1769, 1, 0, 35, 0.25, 76, 335),
    (429, 0, 1, 37, 0.75, 69, 300),
)


def true_effect(rows: pd.DataFrame) -> pd.Series:
    trial = 50 + 0.5 * (rows["age"] - 35) - 0.05 * (rows["cd4base"] - 350)
    drift = -20 - 10 * rows["race"] + 0.1 * (rows["cd4base"] - 350)
    return trial + (1 - rows["in_trial"]) * drift


def draw(group: tuple, rng: np.random.Generator) -> pd.DataFrame:
    n, in_trial, female, age, nonwhite, weight, cd4 = group
    rows = pd.DataFrame(
        {
            "age": rng.normal(age, 8, n).clip(18, 70).round().astype(int),
            "race": (rng.random(n) < nonwhite).astype(int),
            "weight": (weight * rng.lognormal(0, 0.18, n)).round(1),
            "cd4base": (cd4 * rng.lognormal(0, 0.3, n)).clip(100, 799).round().astype(int),
            "cd8base": (850 * rng.lognormal(0, 0.4, n)).round().astype(int),
            "in_trial": in_trial,
            "female": female,
        }
    )
    propensity = expit(-0.2 - 0.002 * (rows["cd4base"] - 300) + 0.01 * (rows["age"] - 37))
    treat = rng.random(n) < (0.75 if in_trial else propensity)
    # The likelihood ratio of good health between the cohort's arms is GAMMA or its inverse.
    share = 0.5 if in_trial else np.where(treat, GAMMA, 1) / (1 + GAMMA)
    healthy = rng.random(n) < share
    mean = 60 + 0.8 * rows["cd4base"] - 0.02 * (rows["cd8base"] - 850) + 100 * (healthy - 0.5)
    noise = rng.uniform(-1, 1, (2, n)).sum(axis=0) * 0.35 * mean
    outcome = mean + treat * true_effect(rows) + noise
    rows.insert(0, "treat", treat.astype(int))
    rows.insert(0, "cd4", outcome.round().astype(int))
    return rows


def build() -> tuple[pd.DataFrame, float]:
    rng = np.random.default_rng(SEED)
    data = pd.concat([draw(group, rng) for group in GROUPS], ignore_index=True)
    cohort = data[data["in_trial"] == 0]
    benchmark = float(true_effect(cohort).mean())
    return data, round(benchmark, 4)


def main() -> None:
    data, benchmark = build()
    data.to_csv(OUT / "hiv.csv", index=False, lineterminator="\n")
    (OUT / "hiv.json").write_text(json.dumps({"benchmark": benchmark, "gamma": GAMMA}) + "\n")


if __name__ == "__main__":
    main()
