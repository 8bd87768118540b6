"""Indirect comparisons, planned power, and a wide registry, each against simulated rows.

Run as ``python -m validation.planning``.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import drifttransport as dt
from benchmarks import wide
from drifttransport.simulation import monte_carlo

from .command import read_options

#: The outcome, whether it is anchored, and the scale.
COMPARISONS = {
    "means, anchored": ("amount", True, "difference"),
    "means, unanchored": ("amount", False, "difference"),
    "odds ratio, anchored": ("event", True, "odds_ratio"),
    "risk ratio, unanchored": ("event", False, "ratio"),
    "restricted means, anchored": ("time", True, "difference"),
}
PLANS: dict[str, dict[str, Any]] = {
    "cohort": {"sd": 1, "effect": 0.25, "max_drift": 0.05, "gamma": 1.2, "true_drift": 0.05},
    "cohort, typical limits": {"sd": 1, "effect": 0.3, "max_drift": 0.1, "true_bias": -0.05},
    "cohort, risk": {"risk": 0.3, "effect": -0.1, "max_drift": 0.02, "gamma": 1.1},
    "external": {"sd": 1, "effect": 0.25, "max_drift": 0.05, "true_drift": -0.15},
    "external, 2:1, risk": {"risk": 0.3, "effect": 0.12, "max_drift": 0.02, "allocation": 2 / 3},
    "external, single arm": {"sd": 1, "effect": 0.25, "max_drift": 0.1, "allocation": 1},
}
SIZES = {"n_trial": 300, "n_cohort": 1000}


def _people(rng: np.random.Generator, n: int, shift: float, treat: Any) -> pd.DataFrame:
    """Both studies' treatments act alike, so every true comparison is null."""
    age = rng.normal(shift, 1, n)
    male = rng.binomial(1, 0.4 + shift / 2, n)
    treat = rng.binomial(1, treat, n)
    signal = 0.5 * age + 0.3 * male + treat * (0.5 + 0.3 * age)
    onset = rng.exponential(size=n) * np.exp(signal / 2)
    end = rng.exponential(4, n)
    outcomes = {
        "amount": signal + rng.normal(size=n),
        "event": rng.binomial(1, expit(signal - 1)),
        "restricted": np.minimum(onset, 1.5),
        "time": np.minimum(onset, end),
        "ended": onset < end,
    }
    return pd.DataFrame({"age": age, "male": male, "treat": treat, **outcomes})


def _as_published(values: pd.Series, treat: pd.Series, effect: str) -> tuple[float, float]:
    """The unadjusted effect and its error or, with one arm, its mean and error."""
    means, errors = values.groupby(treat).agg(["mean", "sem"]).to_numpy().T
    if len(means) == 1:
        return means[0], errors[0]
    if effect == "difference":
        return means[1] - means[0], np.hypot(*errors)
    odds = means / (1 - means)
    return odds[1] / odds[0], np.hypot(*(errors / (means * (1 - means))))


def indirect(random_state: int, comparison: str) -> dict[str, float]:
    """Whether the strict interval with no drift covers. The other study is drawn afresh."""
    outcome, anchored, effect = COMPARISONS[comparison]
    rng = np.random.default_rng(random_state)
    ours, theirs = (_people(rng, 400, shift, 0.5 if anchored else 1) for shift in (0, 0.3))
    table = dt.Moments(
        n=400, means=theirs[["age", "male"]].mean(), sds={"age": theirs["age"].std()}
    )
    timed = outcome == "time"
    estimate, se = _as_published(
        theirs["restricted" if timed else outcome], theirs["treat"], effect
    )
    left = "Surv(time, ended)" if timed else outcome
    reading = {"horizon": 1.5, "survival": "rmst"} if timed else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dt.DriftTransportWarning)
        model = dt.DriftTransport.from_formula(
            f"{left} ~ treat | age + male", ours, target=table, **reading
        )
        found = model.indirect(
            estimate, std_error=se, anchored=anchored, effect=effect, max_drift=0
        )
    return {"covers": 100 * (found.pvalues["ATE"] > 0.05)}


def planned(plan: str) -> pd.Series:
    options = {**PLANS[plan], **SIZES, "external_controls": plan.startswith("external")}
    return dt.power(**options).to_frame().iloc[0]


def realised(random_state: int, plan: str) -> dict[str, float]:
    """Whether ``combine``'s interval on simulated rows shows the effect, and whether it covers."""
    given = PLANS[plan]
    rng = np.random.default_rng(random_state)
    external = plan.startswith("external")
    in_trial = np.arange(sum(SIZES.values())) < SIZES["n_trial"]
    share = np.where(in_trial, given.get("allocation", 0.5), 0 if external else 0.5)
    treat = rng.binomial(1, share)
    effect = given["effect"]
    drift = given.get("true_drift", 0)
    if external:
        mean = effect * treat + drift * ~in_trial
    else:
        mean = treat * (effect + np.where(in_trial, -drift, given.get("true_bias", 0)))
    y = rng.binomial(1, given["risk"] + mean) if "risk" in given else rng.normal(mean, given["sd"])
    data = pd.DataFrame({"y": y, "treat": treat, "in_trial": in_trial})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dt.DriftTransportWarning)
        population = "trial" if external else "cohort"
        model = dt.DriftTransport.from_formula(
            "y ~ treat | 1", data, "in_trial", population=population
        )
        low, high = model.combine(given.get("gamma"), given["max_drift"]).conf_int().iloc[0]
    return {
        "power": float(low > 0 if effect > 0 else high < 0),
        "coverage": float(low <= effect <= high),
    }


def registry(random_state: int) -> dict[str, float]:
    """A trial of 400 with 10 covariates, beside 10,000 rows with 60 more that confound."""
    data = wide.simulated(10_400, 70, n_trial=400, seed=random_state)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dt.DriftTransportWarning)
        model = wide.model(data, 10, cohort_only=wide.terms(10, 70))
        frame = model.combine(progress=False).estimates().set_index("estimator")
    covers = (frame["ci_lower"] <= 1.15) & (frame["ci_upper"] >= 1.15)
    return dict(100 * covers)


def main() -> None:
    options = read_options(__spec__.name, __doc__, ["indirect", "power", "registry"])

    def run(experiment: Any, n_reps: int, **grid: list[str]) -> pd.DataFrame:
        found = monte_carlo(
            experiment, grid, n_reps=round(n_reps * options.scale), n_jobs=options.n_jobs
        )
        print(f"\n{experiment.__name__} (simulated); failed: {found['error'].count()}")
        found = found.drop(columns=["rep", "error"])
        return found.groupby(list(grid), sort=False).mean() if grid else found.mean()

    if "indirect" in options.only:
        print(run(indirect, 600, comparison=list(COMPARISONS)).round(1), flush=True)
    if "power" in options.only:
        table = run(realised, 1500, plan=list(PLANS))
        expected = pd.DataFrame({plan: planned(plan)[["power", "coverage"]] for plan in PLANS}).T
        print((100 * table.join(expected.add_suffix(", planned"))).round(1), flush=True)
    if "registry" in options.only:
        print(run(registry, 200).round(1))


if __name__ == "__main__":
    main()
