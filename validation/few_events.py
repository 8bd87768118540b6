"""Coverage of 95% intervals as events grow few, down to none. All simulated.

Run as ``python -m validation.few_events``.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import drifttransport as dt
from drifttransport.simulation import monte_carlo

from .command import read_options

ARM = 150  # rows in each of the trial's arms, on average
COHORT = 600
GAMMA = 2.0
#: The events expected among ARM controls, and among ARM treated.
EVENTS = ["0.5 1", "4 0", "2 6", "5 15", "10 30", "149 145"]
_TERMS = "treat | x + u + v"

Risks = tuple[float, float]
#: An interval, and the truth that it should cover.
Answer = tuple[float, float, float]


def study(rng: np.random.Generator, risks: Risks, scale: int = 1) -> pd.DataFrame:
    """Each arm's mean is its risk, in the cohort and in any subgroup by ``u`` or ``v``.

    The rarer outcome is three times as likely at one end of ``x`` as at the other. The cohort's x
    is uniform, and the trial has more of the low values. ``draw`` decides who has the event.
    """
    in_trial = np.arange(scale * (2 * ARM + COHORT)) < scale * 2 * ARM
    count = len(in_trial)
    x = rng.random(count) ** np.where(in_trial, 1.4, 1)
    treat = rng.binomial(1, np.where(in_trial, 0.5, 0.3 + 0.4 * x))
    mean = np.array(risks)[treat]
    risk = mean + np.minimum(mean, 1 - mean) * (x - 0.5)
    columns = {"x": x, "u": rng.normal(size=count), "v": rng.normal(size=count), "treat": treat}
    data = pd.DataFrame(columns).assign(in_trial=in_trial, risk=risk, draw=rng.random(count))
    return data.assign(y=1 * (data["draw"] < risk))


def _model(data: pd.DataFrame, left: str = "y", **options: Any) -> dt.DriftTransport:
    return dt.DriftTransport.from_formula(f"{left} ~ {_TERMS}", data, "in_trial", **options)


def _first(results: Any) -> tuple[float, float]:
    row = results.estimates().iloc[0]
    return row["ci_lower"], row["ci_upper"]


def _difference(risks: Risks) -> float:
    return risks[1] - risks[0]


def adjusted(rng: np.random.Generator, risks: Risks, **options: Any) -> Answer:
    model = _model(study(rng, risks), **options)
    return *_first(model.fit_known_drift()), _difference(risks)


def ratio(rng: np.random.Generator, risks: Risks) -> Answer:
    model = _model(study(rng, risks))
    return *_first(model.fit_known_drift(effect="ratio")), risks[1] / risks[0]


def weighted(rng: np.random.Generator, risks: Risks) -> Answer:
    data = study(rng, risks)
    model = _model(data, weights=rng.lognormal(0, 0.7, len(data)))
    return *_first(model.fit_known_drift()), _difference(risks)


def clustered(rng: np.random.Generator, risks: Risks) -> Answer:
    """Twenty clusters a source are randomised whole. Their risks have a CV of up to 0.5."""
    data = study(rng, risks)
    site = rng.integers(20, size=len(data)) + 20 * data["in_trial"].to_numpy()
    treat = site % 2
    mean = np.array(risks)[treat]
    risk = mean + np.minimum(mean, 1 - mean) * rng.uniform(-0.87, 0.87, 40)[site]
    data = data.assign(treat=treat, y=1 * (data["draw"] < risk))
    return *_first(_model(data, groups=site).fit_known_drift()), _difference(risks)


def timed(rng: np.random.Generator, risks: Risks, scale: int = 1) -> pd.DataFrame:
    """Events are spread evenly up to the horizon of 1, by when about 40% of rows are censored."""
    data = study(rng, risks, scale)
    onset = np.where(data["y"], rng.random(len(data)), 2)
    lost = np.minimum(rng.exponential(2, len(data)), 1.5)
    return data.assign(time=np.minimum(onset, lost), event=onset < lost)


def censored(rng: np.random.Generator, risks: Risks, **options: Any) -> Answer:
    model = _model(timed(rng, risks), "Surv(time, event)", horizon=1, **options)
    factor = -0.5 if options.get("survival") == "rmst" else 1
    return *_first(model.fit_known_drift()), factor * _difference(risks)


def early(rng: np.random.Generator, risks: Risks) -> Answer:
    """The trial's difference on a curve, at a fifth of the horizon."""
    model = _model(timed(rng, risks), "Surv(time, event)", horizon=1)
    frame = model.curves([0.2], gamma=np.inf, max_drift=0).estimates()
    row = frame.set_index("estimator").loc["trial only"]
    return row["ci_lower"], row["ci_upper"], 0.2 * _difference(risks)


def subgroup(rng: np.random.Generator, risks: Risks) -> Answer:
    """Half of a study twice the size. The other half has a risk of 0.3 in both arms."""
    data = study(rng, risks, scale=2)
    data["u"] = 1 * (data["u"] > 0)
    data["y"] = np.where(data["u"], data["draw"] < 0.3, data["y"])
    return *_first(_model(data).subgroups("u")), _difference(risks)


def external(rng: np.random.Generator, risks: Risks, *, single_arm: bool) -> Answer:
    """External controls that fare as the trial's do. The target is the trial."""
    data = study(rng, risks)
    treated = data["treat"] == 1
    in_trial = data["in_trial"] & (treated | (not single_arm))
    model = _model(data[in_trial | (~data["in_trial"] & ~treated)], population="trial")
    control, treated_risk = (risk + min(risk, 1 - risk) * (1 / 2.4 - 0.5) for risk in risks)
    return *_first(model.combine(max_drift=0)), treated_risk - control


def confounded(rng: np.random.Generator, risks: Risks, *, max_drift: float | None) -> Answer:
    """The truth is on the cohort's upper bound. With δ, the trial estimates it exactly."""
    x = (np.arange(1000) + 0.5) / 1000
    treated_share = 0.3 + 0.4 * x

    def in_everyone(arm: int, x: Any, others: Any) -> Any:
        risk = risks[arm] + min(risks[arm], 1 - risks[arm]) * (x - 0.5)
        if arm:
            extreme = np.minimum(GAMMA * risk, 1 - (1 - risk) / GAMMA)
        else:
            extreme = np.maximum(risk / GAMMA, 1 - GAMMA * (1 - risk))
        return risk + others * (extreme - risk)

    truth = np.mean(in_everyone(1, x, 1 - treated_share) - in_everyone(0, x, treated_share))
    data = study(rng, risks)
    chance = 0.3 + 0.4 * data["x"]
    control = in_everyone(0, data["x"], chance)
    risk = np.where(data["treat"], in_everyone(1, data["x"], 1 - chance), control)
    data["y"] = np.where(data["in_trial"], data["draw"] < risk, data["y"])
    return *_first(_model(data).bounds(GAMMA, max_drift)), float(truth)


DESIGNS: dict[str, Callable[[np.random.Generator, Risks], Answer]] = {
    "three covariates": adjusted,
    "5 folds": partial(adjusted, split=5, random_state=0),
    "weights": weighted,
    "20 clusters": clustered,
    "censored": censored,
    "censored, km": partial(censored, censoring="km"),
    "restricted mean": partial(censored, survival="rmst"),
    "early on a curve": early,
    "subgroup": subgroup,
    "single arm": partial(external, single_arm=True),
    "external controls": partial(external, single_arm=False),
    "bounds": partial(confounded, max_drift=None),
    "combined": partial(confounded, max_drift=0),
    "risk ratio": ratio,
}


def covers(random_state: int, design: str, events: str) -> dict[str, float]:
    """Whether one sample's interval covers, and its width in events; NaN if it is refused."""
    control, treated = (float(count) / ARM for count in events.split())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dt.DriftTransportWarning)
        try:
            low, high, truth = DESIGNS[design](
                np.random.default_rng(random_state), (control, treated)
            )
        except dt.DataError:
            return {"covers": np.nan, "width": np.nan}
    return {"covers": float(low <= truth <= high), "width": ARM * (high - low)}


def main() -> None:
    options = read_options(__spec__.name, __doc__, DESIGNS)
    grid = {"design": list(options.only), "events": EVENTS}
    results = monte_carlo(covers, grid, n_reps=round(500 * options.scale), n_jobs=options.n_jobs)
    by = results.groupby(["design", "events"], sort=False)["covers"]
    print("Percent covering, of those answered")
    print((100 * by.mean()).unstack(sort=False).round(1).to_string())
    print("Percent refused")
    print((100 - 100 * by.count() / by.size()).unstack(sort=False).round(1).to_string())


if __name__ == "__main__":
    main()
