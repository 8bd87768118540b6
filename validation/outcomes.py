"""Coverage for ratios, dropout, censoring, subgroups and several trials, on simulated data.

Both sources share one log-logistic time to event, whose risk by time 1 is logistic in the arm
and covariates, so every truth is a quadrature. Bounds are judged at their upper edge, which
some hidden confounder of strength Γ attains; δ is the trial's exact distance from that edge.
"""

import re
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import drifttransport as dt
from drifttransport.exceptions import quietly
from drifttransport.simulation import monte_carlo

from .command import read_options

GAMMA = 1.5
COHORT_ROWS = 1200
VISITS = 4
TRIALS = {"small": (150, 0.5), "medium": (250, -0.3), "large": (400, 0.3)}  # rows, shift in x
ONE_TRIAL = {"only": (600, 0.4)}
SCALES = {"difference": lambda mean: mean, "ratio": np.log, "odds_ratio": logit}
SETTINGS: dict[str, dict[str, Any]] = {
    "complete": {},
    "dropout": {"missing": "weight"},
    "km": {"horizon": 1, "censoring": "km"},
    "cox": {"horizon": 1, "censoring": "cox"},
    "cox, tied": {"horizon": 1, "censoring": "cox"},
    "cox, taken as km": {"horizon": 1, "censoring": "km"},
    "augmented": {"horizon": 1},
}
RowSelection = Iterator[dict[str, Any]]


def index(x: Any, flag: Any, treat: Any) -> Any:
    """The log odds of an event by time 1."""
    return -0.9 + 0.7 * x + 0.4 * flag + treat * (0.5 + 0.3 * x)


def propensity(x: Any, flag: Any) -> Any:
    return expit(0.4 * x - 0.3 * flag)


def simulate(
    setting: str, seed: int, trials: dict = ONE_TRIAL, cohort_rows: int = COHORT_ROWS
) -> pd.DataFrame:
    """``band`` affects nothing, so its subgroups have equal effects."""
    rng = np.random.default_rng(seed)
    sources = {**trials, "cohort": (cohort_rows, 0.0)}
    sizes, shifts = zip(*sources.values(), strict=True)
    study = np.repeat(list(sources), sizes)
    n = sum(sizes)
    in_trial = study != "cohort"
    x = rng.normal(np.repeat(shifts, sizes))
    flag = rng.random(n) < 0.4 + 0.1 * in_trial
    treat = rng.random(n) < np.where(in_trial, 0.5, propensity(x, flag))
    time = np.exp((rng.logistic(size=n) - index(x, flag, treat)) / 2)
    columns = {"treat": treat, "x": x, "flag": flag, "in_trial": in_trial, "study": study}
    data = pd.DataFrame(columns).assign(band=rng.choice(list("abc"), n, p=[0.5, 0.3, 0.2]))
    if setting in ("complete", "dropout"):
        seen = rng.random(n) < expit(1.6 - 0.6 * treat + (0.4 - treat) * x - 0.4 * flag)
        return data.assign(y=np.where(seen | (setting == "complete"), time <= 1, np.nan))
    rate = (0.25 + 0.25 * treat) * np.where(in_trial, 0.8, 1.2)
    if setting != "km":
        rate = rate * np.exp((treat - 0.4) * x + 0.3 * flag)
    lost = rng.exponential(1 / rate)
    if setting == "cox, tied":
        time = np.ceil(time * VISITS) / VISITS
        lost = np.ceil(lost * VISITS) / VISITS
    return data.assign(time=np.minimum(time, lost), event=time <= lost)


def build(setting: str, data: pd.DataFrame, terms: str = "x + flag", **options: Any) -> Any:
    formula = f"{'y' if 'y' in data else 'Surv(time, event)'} ~ treat | {terms}"
    options = {"random_state": 0, **SETTINGS[setting], **options}
    return dt.DriftTransport.from_formula(formula, data, "in_trial", **options)


@cache
def truths() -> dict[str, np.ndarray]:
    """The control and treated arms' means in the cohort, and those at the bounds' upper edge."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(200)
    x = np.tile(nodes, 2)
    flag = np.repeat([0, 1], 200)
    arm = np.array([[0], [1]])
    weights = np.kron([0.6, 0.4], weights / weights.sum())
    odds = np.exp(index(x, flag, arm))
    risk = odds / (1 + odds)
    own = np.abs(propensity(x, flag) + arm - 1)
    least = np.maximum(risk[0] / GAMMA, 1 - GAMMA * (1 - risk[0]))
    most = np.minimum(risk[1] * GAMMA, 1 - (1 - risk[1]) / GAMMA)
    means = {
        "risk": risk,
        "edge": own * risk + (1 - own) * np.array([least, most]),
        "rmst": np.arctan(np.sqrt(odds)) / np.sqrt(odds),
        "tied rmst": np.mean([1 / (1 + odds * (k / VISITS) ** 2) for k in range(VISITS)], axis=0),
    }
    return {name: values @ weights for name, values in means.items()}


def contrast(name: str, effect: str) -> float:
    """A true effect, on the scale of its error."""
    return float(np.diff(SCALES[effect](truths()[name]))[0])


def judged(name: str, row: Any, truth: float, effect: str = "difference") -> dict[str, Any]:
    """A row of ``estimates()`` against the truth."""
    values = np.array([row.estimate, row.ci_lower, row.ci_upper])
    value, low, high = values if effect == "difference" else np.log(values)
    covered = bool(low <= truth <= high)
    miss = np.nan if row.estimator == "combined" else value - truth  # it does not aim at an edge
    return {"estimator": name, "miss": miss, "se": row.std_error, "covered": covered}


def _arms(kind: str, model: Any, truth: np.ndarray) -> RowSelection:
    for (name, value, se), mean in zip(
        model.fit_known_drift().arms.itertuples(), truth, strict=True
    ):
        miss = value - mean
        yield {
            "estimator": f"{kind}: {name}",
            "miss": miss,
            "se": se,
            "covered": abs(miss) < 1.96 * se,
        }


def effects(random_state: int, setting: str) -> list[dict[str, Any]]:
    data = simulate(setting, random_state)
    with quietly():
        model = build(setting, data)
        rows = list(_arms("risk", model, truths()["risk"]))
        for effect in SCALES:
            own = contrast("risk", effect)
            edge = contrast("edge", effect)
            wanted = {"trial only": own, "cohort only": own, "upper bound": edge, "combined": edge}
            rows += [
                judged(f"{effect}: {row.estimator}", row, wanted[row.estimator], effect)
                for row in model.bounds(GAMMA, edge - own, effect=effect).estimates().itertuples()
                if row.estimator in wanted
            ]
        if "time" in data:
            model = build(setting, data, survival="rmst")
            name = "tied rmst" if setting == "cox, tied" else "rmst"
            rows += _arms("rmst", model, truths()[name])
            rows += [
                judged(f"rmst: {row.estimator}", row, contrast(name, "difference"))
                for row in model.bounds(1).estimates().itertuples()
                if row.estimator.endswith("only")
            ]
    return rows


def _groups(fit: Callable[..., Any], by: str) -> RowSelection:
    for effect in ("difference", "ratio"):
        found = fit(by, effect=effect)
        for row in found.estimates().itertuples(index=False):
            yield judged(f"{effect}: {row[0]}", row, contrast("risk", effect), effect)
        yield {"estimator": f"{effect}: test accepts", "covered": found.pvalue > 0.05}


def subgroups(random_state: int, setting: str) -> list[dict[str, Any]]:
    with quietly():
        model = build(setting, simulate(setting, random_state), "x + flag + band")
        return list(_groups(model.subgroups, "band"))


def trials(random_state: int, setting: str) -> list[dict[str, Any]]:
    with quietly():
        model = build(setting, simulate(setting, random_state, TRIALS))
        return list(_groups(model.by_trial, "study"))


def sites(random_state: int, setting: str) -> list[dict[str, Any]]:
    """Six subgroups that cut across 15 clusters a source, each with effects of its own."""
    data = simulate("complete", random_state)
    rng = np.random.default_rng([random_state, 1])
    site = rng.integers(15, size=len(data)) + 15 * data["in_trial"]
    band = data.index % 6
    effect = 1 + rng.normal(0, 0.5, 30)[site] + rng.normal(0, 0.5, (30, 6))[site, band]
    y = data["x"] + data["treat"] * effect + rng.normal(size=len(data))
    with quietly():
        model = build(setting, data.assign(y=y, site=site, band=band), "x + C(band)", groups="site")
        found = model.subgroups("band")
    rows = [judged("each subgroup", row, 1) for row in found.estimates().itertuples()]
    return [*rows, {"estimator": "test accepts", "covered": found.pvalue > 0.05}]


def many_trials(random_state: int, setting: str) -> list[dict[str, Any]]:
    """Eight trials of a hundred rows, where estimated precisions could bias the pooled effect."""
    data = simulate(setting, random_state, {f"t{k}": (100, 0.1 * k - 0.2) for k in range(8)})
    with quietly():
        rows = list(_groups(build(setting, data).by_trial, "study"))
    return [{**row, "estimator": re.sub(r"t\d", "each", row["estimator"])} for row in rows]


def minimax(random_state: int, setting: str, n_boot: int = 0) -> list[dict[str, Any]]:
    """Sampling errors: by the bootstrap or, with no draws, the sandwich. ``miss`` is uncentred."""
    options = {"n_boot": n_boot} if n_boot else {"cov_type": "sandwich"}
    with quietly():
        model = build(setting, simulate(setting, random_state))
        fits = {"minimax": model.fit(GAMMA, solver="pivot", **options)}
        if not n_boot:
            fits["unconfounded"] = model.fit_unconfounded(**options)
    return [{"estimator": name, "miss": fit.ate, "se": fit.ate_se} for name, fit in fits.items()]


def coverage(results: pd.DataFrame) -> pd.DataFrame:
    """Where no truth is given, an estimator is judged against its own mean."""
    keys = ["setting", "estimator"]
    if "covered" not in results:
        miss = results["miss"] - results.groupby(keys)["miss"].transform("mean")
        results = results.assign(miss=miss, covered=miss.abs() < 1.96 * results["se"])
    groups = results.astype({"covered": float}).groupby(keys, sort=False)
    spread = groups["miss"].std()
    columns = {
        "reps": groups.size(),
        "bias/SD": groups["miss"].mean() / spread,
        "SE/SD": groups["se"].mean() / spread,
        "coverage": groups["covered"].mean(),
    }
    return pd.DataFrame(columns)


CHECKS: dict[str, tuple[Callable[..., Any], int, dict[str, list]]] = {
    "effects": (effects, 1000, {"setting": ["complete", "dropout", "km", "cox", "cox, tied"]}),
    "wrong-censoring": (effects, 300, {"setting": ["cox, taken as km"]}),
    "subgroups": (subgroups, 1000, {"setting": ["dropout", "cox"]}),
    "trials": (trials, 1000, {"setting": ["dropout", "cox"]}),
    "sites": (sites, 1000, {"setting": ["complete"]}),
    "many-trials": (many_trials, 500, {"setting": ["complete"]}),
    "sandwich": (minimax, 1000, {"setting": ["dropout", "cox"]}),
    "bootstrap": (minimax, 300, {"setting": ["dropout", "cox"], "n_boot": [40]}),
}


def main() -> None:
    options = read_options("validation.outcomes", __doc__, CHECKS)
    for name in options.only:
        experiment, n_reps, grid = CHECKS[name]
        n_reps = round(options.scale * n_reps)
        path = options.out / f"outcomes-{name}.jsonl"
        results = monte_carlo(experiment, grid, n_reps=n_reps, path=path, n_jobs=options.n_jobs)
        table = coverage(results).to_string(float_format="%.3f")
        print(f"\n{name} (simulated)\n{table}", flush=True)


if __name__ == "__main__":
    from . import outcomes  # workers cannot find a cached function in __main__

    outcomes.main()
