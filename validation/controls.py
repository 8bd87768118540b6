"""Negative controls: on real estimates whose truth is zero, on the Illinois study, and simulated.

Run as ``python -m validation.controls``. The real data are read from DRIFTTRANSPORT_DATA.
"""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import drifttransport as dt
from drifttransport.estimation.estimate import PointEstimate
from drifttransport.methods.bounds.answer import Answer
from drifttransport.methods.bounds.summaries import from_one_estimate
from drifttransport.methods.controls.evidence import ControlEvidence
from drifttransport.simulation import monte_carlo

from .command import read_options
from .scoreboard.cohorts import CONTROLS, FILES, SelfSelection

ALLOWANCE = np.log(1.5)
#: How strongly the hidden confounder acts on each control, beside its action on the outcome.
KINDS = {"share the confounder": 1.0, "pure noise": 0.0, "more confounded": 3.0}


def left_out(estimates: pd.DataFrame) -> pd.DataFrame:
    """Each real estimate in turn stands for the outcome's, and its study's others are controls."""
    rows = []
    for study, own in estimates.groupby("study", sort=False):
        values, errors = own[["log_ratio", "std_error"]].to_numpy().T
        for j, point in enumerate(map(PointEstimate, values, errors)):
            others = [np.delete(column, j) / ALLOWANCE for column in (values, errors)]
            evidence = ControlEvidence.of(*others, np.eye(len(own) - 1))
            within = from_one_estimate(point, ALLOWANCE)
            intervals = {
                "plain": point.interval(0.05),
                "strict": within.working_interval(0.05),
                "default": Answer(within, strict=False).working_interval(0.05),
                "with controls": Answer(within, strict=False, evidence=evidence).working_interval(
                    0.05
                ),
            }
            rows += [
                (study, name, 100 * (a <= 0 <= b), b - a) for name, (a, b) in intervals.items()
            ]
    groups = pd.DataFrame(rows, columns=["study", "interval", "covers", "length"])
    table = groups.groupby(["study", "interval"], sort=False).agg(
        {"covers": "mean", "length": "median"}
    )
    wide = table.unstack()
    return wide.reindex(groups["study"].unique()).reindex(columns=list(intervals), level=1)


def illinois(folder: Path) -> pd.DataFrame:
    """The cohort's interval for each outcome, with and without its file's earlier measure."""
    rows = []
    for file, control in CONTROLS.items():
        for outcome in FILES[file][1].split():
            study = SelfSelection.read(folder, file, outcome)
            model = study.model()
            plain = model.combine(max_drift=np.inf)
            found = model.combine(max_drift=np.inf, negative_controls=[control])
            ends = np.r_[plain.conf_int().iloc[0], found.conf_int().iloc[0]]
            figures = np.r_[study.truth(), ends] / study.sd
            rows.append((outcome, control, *figures, found.strength))
    columns = ["outcome", "control", "truth", "low", "high", "low with", "high with", "strength"]
    return pd.DataFrame(rows, columns=columns)


def study(rng: np.random.Generator, bias: float, loading: float, count: int) -> pd.DataFrame:
    """A trial of 400 and a cohort of 5,000, with no effect or drift.

    The cohort's estimate is off by ``bias`` SDs. Each control's own bias is normal, with
    ``loading`` times that as its SD.
    """
    in_trial = np.arange(5400) < 400
    x = rng.normal(size=5400)
    treat = rng.binomial(1, 0.5, 5400)
    selected = treat * ~in_trial
    data = pd.DataFrame({"x": x, "treat": treat, "in_trial": in_trial})
    data["y"] = 0.1 * x + bias * selected + rng.normal(size=5400)
    biases = loading * bias * rng.normal(size=count)
    controls = np.outer(selected, biases) + 0.1 * x[:, None] + rng.normal(size=(5400, count))
    return data.join(pd.DataFrame(controls).add_prefix("c"))


def simulated(random_state: int, kind: str, bias: float) -> list[dict[str, Any]]:
    data = study(np.random.default_rng(random_state), bias, KINDS[kind], 30)
    model = dt.DriftTransport.from_formula("y ~ treat | x", data, "in_trial")
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dt.DriftTransportWarning)
        for count in (0, 1, 5, 30):
            found = model.combine(negative_controls=[f"c{j}" for j in range(count)])
            low, high = found.conf_int().iloc[0]
            rows.append(
                {"controls": count, "covers": 100 * (low <= 0 <= high), "length": high - low}
            )
    return rows


def main() -> None:
    options = read_options(__spec__.name, __doc__, ["real", "simulated"])
    if "real" in options.only:
        warnings.simplefilter("ignore", dt.DriftTransportWarning)
        folder = Path(os.environ.get("DRIFTTRANSPORT_DATA", "../shared/data"))
        print(left_out(pd.read_csv(folder / "negative_controls.csv")).round(2).to_string())
        print(f"Illinois, in outcome SDs\n{illinois(folder).round(2).to_string()}", flush=True)
    if "simulated" in options.only:
        grid = {"kind": list(KINDS), "bias": [0.05, 0.3]}
        results = monte_carlo(
            simulated, grid, n_reps=round(200 * options.scale), n_jobs=options.n_jobs
        )
        table = results.groupby(["bias", "kind", "controls"], sort=False)[
            ["covers", "length"]
        ].mean()
        print(f"Simulated\n{table.unstack().round(2).to_string()}")
        print(f"Failed: {results['error'].count()}")


if __name__ == "__main__":
    main()
