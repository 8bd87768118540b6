"""A single arm with external controls, across the countries of the International Stroke Trial.

Each country's aspirin arm is the trial, and the other countries' controls are the cohort. The
default interval should hold the whole trial's effect. Run as
``python -m validation.countries path/to/ist.csv``.
"""

import sys
import warnings

import pandas as pd

import drifttransport as dt

COVARIATES = "age + female + sbp + delay_h + n_deficits + I(conscious == 'alert')"
OUTCOMES = ("dead_or_dependent_6m", "dead_6m", "dead_14d")
LEAST_PATIENTS = 300


def intervals(rows: pd.DataFrame, outcome: str, effect: str) -> pd.DataFrame:
    """For each country: whether each interval holds the effect, and its length."""
    rows = rows.dropna(subset=outcome)
    control, treated = rows.groupby("aspirin")[outcome].mean()
    truth = treated / control if effect == "ratio" else treated - control
    sizes = rows["country"].value_counts()
    found = []
    for country in sizes.index[sizes >= LEAST_PATIENTS]:
        here = rows["country"] == country
        data = rows.assign(here=here)[here == (rows["aspirin"] == 1)]
        model = dt.DriftTransport.from_formula(
            f"{outcome} ~ aspirin | {COVARIATES}", data, "here", population="trial"
        )
        default = model.combine(effect=effect)
        certain = model.combine(max_drift=default.max_drift, effect=effect)
        for name, result in (("default", default), ("certain", certain)):
            low, high = result.conf_int().iloc[0]
            found.append((outcome, effect, name, low <= truth <= high, high - low))
    return pd.DataFrame(found, columns=["outcome", "effect", "δ", "holds", "length"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", dt.DriftTransportWarning)
    data = pd.read_csv(sys.argv[1])
    results = [intervals(data, y, effect) for y in OUTCOMES for effect in ("difference", "ratio")]
    groups = pd.concat(results).groupby(["outcome", "effect", "δ"], sort=False)
    table = groups.agg(holds=("holds", "sum"), of=("holds", "size"), length=("length", "median"))
    print(table.round(3))
