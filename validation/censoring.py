"""Bias and coverage where censoring follows the covariates, on simulated data.

A third of the rows are the trial's. Hazards are constant unless the event model is meant to be
wrong, and every truth is a mean over two million of the cohort's potential outcomes.
"""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import drifttransport as dt
from drifttransport.exceptions import quietly
from drifttransport.simulation import monte_carlo

from .command import read_options
from .outcomes import coverage, judged

HORIZON = 3
GAMMA = 1.5
DESIGNS: dict[str, dict[str, Any]] = {
    "staggered entry": {"terms": "x + entry"},
    "region never followed": {"terms": "x + region", "survival": "rmst"},
    "loss follows a confounder": {"terms": "region"},
    "region recruited longer": {"terms": "x + region"},
    "loss follows prognosis": {"terms": "x"},
    "wrong event model": {"terms": "x"},
    "competing risks": {"terms": "x + entry", "cause": 1},
    "time lost, at visits": {"terms": "x", "cause": 1, "survival": "rmst"},
}


def _covariates(rng: np.random.Generator, in_trial: np.ndarray) -> pd.DataFrame:
    n = len(in_trial)
    region = 1 * (rng.random(n) < np.where(in_trial, 0.3, 0.6))
    columns = {"x": rng.normal(size=n), "entry": rng.uniform(0, 3, n), "region": region}
    return pd.DataFrame({"in_trial": in_trial, **columns})


def _times(design: str, data: pd.DataFrame, treat: Any, draws: np.ndarray) -> tuple[Any, Any]:
    """Each row's time and cause, from two standard exponential draws."""
    x = data["x"].to_numpy()
    time = draws[0] / (0.2 * np.exp(0.5 * x - 0.5 * treat))
    if design == "loss follows a confounder":
        time = draws[0] / 0.15
    if design == "wrong event model":  # hazards cross, and are not log-linear
        time = (draws[0] / (0.12 * np.exp(0.5 * np.abs(x) - 0.5 * treat))) ** np.where(
            x > 0, 0.6, 1.5
        )
    other = draws[1] / (0.15 * np.exp(-0.3 * x)) if "cause" in DESIGNS[design] else np.inf
    first = np.minimum(time, other)
    return np.ceil(2 * first) / 2 if "visits" in design else first, np.where(time < other, 1, 2)


def simulate(design: str, seed: int, rows: int = 1000) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    data = _covariates(rng, np.arange(rows) < rows // 3)
    x = data["x"]
    region = data["region"]
    chance = 0.25 + 0.5 * region if "region" in DESIGNS[design]["terms"] else expit(0.4 * x)
    treat = rng.random(rows) < np.where(data["in_trial"], 0.5, chance)
    time, cause = _times(design, data, treat, rng.exponential(size=(2, rows)))
    lost = {
        "staggered entry": 4 - data["entry"],
        "competing risks": 4 - data["entry"],
        "region never followed": rng.uniform(np.where(region, 1, 2.7), np.where(region, 2, 3.6)),
        "loss follows a confounder": rng.exponential(1 / np.where(region, 0.5, 0.1)),
        "region recruited longer": rng.uniform(np.where(region, 1, 2.7), 3.6),
    }.get(design, rng.exponential(1 / (0.15 * np.exp(0.6 * x))))
    lost = np.ceil(2 * lost) / 2 if "visits" in design else lost
    return data.assign(treat=treat, time=np.minimum(time, lost), event=cause * (time <= lost))


def build(design: str, data: pd.DataFrame, **options: Any) -> Any:
    options = {"horizon": HORIZON, "random_state": 0, **DESIGNS[design], **options}
    formula = f"Surv(time, event) ~ treat | {options.pop('terms')}"
    return dt.DriftTransport.from_formula(formula, data, "in_trial", **options)


def outcome(design: str, time: Any, cause: Any, horizon: float = HORIZON, kind: str = "") -> Any:
    if (kind or DESIGNS[design].get("survival")) != "rmst":
        return 1.0 * ((time <= horizon) & (cause == 1))
    kept = np.minimum(time, horizon)
    return (horizon - kept) * (cause == 1) if "cause" in DESIGNS[design] else kept


@cache
def true_arms(design: str, horizon: float = HORIZON, kind: str = "") -> list[float]:
    rng = np.random.default_rng(0)
    rows = 2_000_000
    data = _covariates(rng, np.zeros(rows, dtype=bool))
    draws = rng.exponential(size=(2, rows))
    return [outcome(design, *_times(design, data, a, draws), horizon, kind).mean() for a in (0, 1)]


def truth(design: str, horizon: float = HORIZON, kind: str = "") -> float:
    return float(np.diff(true_arms(design, horizon, kind))[0])


def effects(random_state: int, setting: str, rows: int = 1000) -> list[dict[str, Any]]:
    with quietly():
        frame = build(setting, simulate(setting, random_state, rows)).bounds(1).estimates()
    own = frame[frame["estimator"].str.endswith("only")]
    return [judged(row.estimator, row, truth(setting)) for row in own.itertuples()]


def errors(random_state: int, setting: str) -> list[dict[str, Any]]:
    """The other methods' errors, each against its estimate's own mean."""
    with quietly():
        model = build(setting, simulate(setting, random_state))
        fits = {
            "minimax": model.fit(GAMMA, solver="pivot", cov_type="sandwich"),
            "unconfounded": model.fit_unconfounded(cov_type="sandwich"),
        }
        found = {name: (fit.ate, fit.ate_se) for name, fit in fits.items()}
        for name, r2 in (("upper bound", None), ("upper bound, R² 0.1", 0.1)):
            frame = model.bounds(GAMMA, max_r2=r2).estimates().set_index("estimator")
            found[name] = tuple(frame.loc["upper bound", ["estimate", "std_error"]])
    return [{"estimator": name, "miss": value, "se": se} for name, (value, se) in found.items()]


def agreement(random_state: int, setting: str) -> list[dict[str, Any]]:
    """How often true nulls are accepted: of equal effects by source, and by subgroup."""
    with quietly():
        data = simulate(setting, random_state)
        data["half"] = data.index % 2
        model = build(setting, data, terms=DESIGNS[setting]["terms"] + " + half")
        halves = model.subgroups("half")
        tests = {"sources agree": model.test_homogeneity(), "subgroups agree": halves}
    rows = [judged("each subgroup", row, truth(setting)) for row in halves.estimates().itertuples()]
    return rows + [{"estimator": name, "covered": t.pvalue > 0.05} for name, t in tests.items()]


def curves(random_state: int, setting: str) -> list[dict[str, Any]]:
    """Pointwise coverage over ten times, and that of the trial's band at all of them at once."""
    with quietly():
        model = build(setting, simulate(setting, random_state))
        found = model.curves(np.linspace(0, HORIZON, 11)[1:], 1, 0, progress=False)

    def missed(row: Any, value: float) -> bool:
        return row.ci_lower > value or row.ci_upper < value

    shares = {}
    for name, rows in found.estimates().dropna(subset="ci_lower").groupby("estimator"):
        shares[name] = [missed(r, truth(setting, r.time, "risk")) for r in rows.itertuples()]
    shares["arms"] = [
        missed(r, true_arms(setting, r.time, "risk")[r.arm == "treated"])
        for r in found.arms.itertuples()
    ]
    band = found.estimates(simultaneous=True).query("estimator == 'trial only'").itertuples()
    shares["band"] = [any(missed(r, truth(setting, r.time, "risk")) for r in band)]
    blank = {"miss": np.nan, "se": np.nan}
    return [{"estimator": k, "covered": 1 - np.mean(v), **blank} for k, v in shares.items()]


HARDEST = ["staggered entry", "region never followed", "wrong event model"]
CHECKS: dict[str, tuple[Any, int, dict[str, list]]] = {
    "effects": (effects, 1000, {"setting": list(DESIGNS)}),
    "large": (effects, 10, {"setting": list(DESIGNS), "rows": [50_000]}),
    "errors": (errors, 400, {"setting": HARDEST}),
    "agreement": (agreement, 200, {"setting": HARDEST}),
    "curves": (curves, 200, {"setting": ["staggered entry", "loss follows prognosis"]}),
}


def main() -> None:
    options = read_options("validation.censoring", __doc__, CHECKS)
    for name in options.only:
        experiment, n_reps, grid = CHECKS[name]
        n_reps = round(options.scale * n_reps)
        path = options.out / f"censoring-{name}.jsonl"
        results = monte_carlo(experiment, grid, n_reps=n_reps, path=path, n_jobs=options.n_jobs)
        table = coverage(results)
        table.insert(1, "mean miss", results.groupby(["setting", "estimator"])["miss"].mean())
        print(f"\n{name} (simulated)\n{table.to_string(float_format='%.3f')}", flush=True)


if __name__ == "__main__":
    from . import censoring  # workers cannot find a cached function in __main__

    censoring.main()
