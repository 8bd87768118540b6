"""Imputing against dropping rows, when covariates are missing completely at random. Simulated.

Run as ``python -m validation.imputation``.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import drifttransport as dt
from drifttransport.simulation import monte_carlo

from .command import read_options


class Design(NamedTuple):
    """A formula, and the part of the outcome that its terms explain."""

    formula: str
    signal: Callable[[pd.DataFrame], Any]


DESIGNS = {
    "linear": Design("y ~ treat | x + z", lambda d: d.x + d.z),
    "change score": Design("y - x ~ treat | x + z", lambda d: 2 * d.x),
    "log change": Design("np.log(cost / s) ~ treat | np.log(s) + z", lambda d: 2 * np.log(d.s)),
    "square": Design("y ~ treat | x + I(x**2) + z", lambda d: d.x**2 + d.z),
    "spline": Design("y ~ treat | cr(x, df=4) + z", lambda d: 2 * np.sin(d.x) + d.z),
    "interaction": Design("y ~ treat | x * z", lambda d: d.x * d.z + d.x),
    "factor by number": Design("y ~ treat | x * g", lambda d: d.x * (2 * (d.g == "b") - 1)),
    "skewed": Design("y ~ treat | s + z", lambda d: d.s + d.z),
    "yes/no, square": Design("I(y > 1) ~ treat | x + I(x**2) + z", lambda d: d.x**2),
    "time to event": Design("Surv(time, event) ~ treat | x * z", lambda d: d.x * d.z / 2 + d.x),
}
INCOMPLETE = ["x", "z", "s", "g"]


def study(rng: np.random.Generator, design: str, n: int) -> pd.DataFrame:
    """The signal confounds the cohort and modifies the effect, and the sources differ in it."""
    in_trial = np.arange(n) < n / 3
    x = rng.normal(0.3 * ~in_trial)
    z = 0.4 * x + rng.normal(size=n)
    columns = {"x": x, "z": z, "s": np.exp(0.6 * x), "g": rng.choice(list("abc"), n)}
    data = pd.DataFrame(columns).assign(in_trial=in_trial)
    signal = DESIGNS[design].signal(data)
    treat = rng.binomial(1, np.where(in_trial, 0.5, expit(np.tanh(signal - signal.mean()))))
    y = signal + treat * (1 + signal / 2) + rng.normal(size=n)
    onset = rng.exponential(size=n) * np.exp(treat / 2 - signal)
    end = rng.exponential(3, n)
    outcomes = {"y": y, "cost": np.exp(y / 2), "time": np.minimum(onset, end), "event": onset < end}
    return data.assign(treat=treat, **outcomes)


def errors(
    random_state: int, design: str, n: int = 1800, n_imputations: int = 10
) -> list[dict[str, Any]]:
    """Each source's move from the complete data's estimate, and its error, in that one's errors."""
    rng = np.random.default_rng(random_state)
    data = study(rng, design, n)
    gappy = data.assign(**{name: data[name].mask(rng.random(n) < 0.2) for name in INCOMPLETE})
    formula = DESIGNS[design].formula
    horizon = 1 if formula.startswith("Surv") else None

    def estimates(frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dt.DriftTransportWarning)
            model = dt.DriftTransport.from_formula(
                formula, frame, "in_trial", horizon=horizon, random_state=random_state, **options
            )
            return model.bounds(1).estimates().set_index("estimator")

    whole = estimates(data)
    others = {
        "dropped": estimates(gappy),
        "imputed": estimates(gappy, missing="impute", n_imputations=n_imputations),
    }
    rows = []
    for name in ("trial only", "cohort only"):
        value, se = whole.loc[name, ["estimate", "std_error"]]
        row = {"estimator": name}
        for way, found in others.items():
            row[way] = (found.loc[name, "estimate"] - value) / se
            row[f"{way}_se"] = found.loc[name, "std_error"] / se
        rows.append(row)
    return rows


def main() -> None:
    options = read_options(__spec__.name, __doc__, DESIGNS)
    grid = {"design": list(options.only)}
    results = monte_carlo(errors, grid, n_reps=round(100 * options.scale), n_jobs=options.n_jobs)
    table = results.groupby(["design", "estimator"], sort=False).agg(
        bias=("imputed", "mean"),
        bias_dropped=("dropped", "mean"),
        move=("imputed", "std"),
        move_dropped=("dropped", "std"),
        se=("imputed_se", "mean"),
        se_dropped=("dropped_se", "mean"),
    )
    print(f"In standard errors of the complete data (simulated)\n{table.round(2).to_string()}")
    print(f"Failed: {results['error'].count()}")


if __name__ == "__main__":
    main()
