"""Coverage in other populations, with external controls, and for a target known by summaries."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

import drifttransport as dt
from drifttransport.report.canvas import BLUE, GREY, ORANGE, SKY

from ..coverage import Row, Run
from ..scoreboard.design import effect
from .hidden import HORIZON
from .limits import design_with, drift_limit, holds, percent, quietly

FORMULA = "y ~ treat | x1 + x2"
POPULATIONS = ["treated", "untreated", "trial", "both"]
DESIGNS: dict[str, Row] = {
    "Gaussian": {"r2": 0.1},
    "Binary, Γ alone": {"outcome": "binary", "gamma": 1.5},
    "Weights, 30 clusters": {"r2": 0.1, "weights": True, "clusters": 30},
}
STYLES = {
    "Trial with external controls": ("D-", BLUE),
    "Single arm with external controls": ("s-", SKY),
    "Trial alone": ("o-", "black"),
    "Plain pooling": ("^-", ORANGE),
}


@quietly
def population_edge(population: str, design: str, sampling: str, random_state: int) -> Row:
    """The cohort's estimate is too low by all that the limits allow, and so is the trial's.

    In the trial's own population only the cohort's can be, by its confounding and its drift.
    """
    dials = DESIGNS[design]
    limit = drift_limit(DESIGNS[design])
    drift = limit if population == "trial" else -limit
    hidden = design_with(**dials, population=population, drift=drift)
    learner = dt.Learners(sampling="calibration") if sampling == "calibration" else "linear"
    model = hidden.model(random_state, learner=learner)
    both = model.bounds(hidden.gamma, limit, max_r2=hidden.r2)
    widened = model.combine(np.inf, limit)
    cohort = both.estimates().set_index("estimator").loc["upper bound", ["ci_lower", "ci_upper"]]
    return {
        "combined": holds(both.conf_int(), hidden.effect),
        "trial ± δ": holds(widened.conf_int(), hidden.effect),
        "bounds": holds(cohort, hidden.bound(1)),  # they allow for no drift
    }


@quietly
def external_controls(outcome: str, multiple: float, random_state: int) -> list[Row]:
    """The external controls' mean is off by a multiple of δ, at equal covariates."""
    hidden = design_with(outcome=outcome, trial=200, gamma=1, population="trial")
    limit = drift_limit({"outcome": outcome})
    data = hidden.data(random_state)
    trial = data[data["in_trial"]]
    controls = data[~data["in_trial"] & (data["treat"] == 0)]
    if outcome == "binary":  # a share of the controls without the event are given it
        chance = multiple * limit / (1 - hidden.control_mean)
        added = np.random.default_rng([random_state, 1]).random(len(controls)) < chance
        controls = controls.assign(y=np.maximum(controls["y"], added))
    else:
        controls = controls.assign(y=controls["y"] + multiple * limit)

    def combined(rows: pd.DataFrame) -> dt.CombinedResults:
        model = dt.DriftTransport.from_formula(FORMULA, rows, target=controls, population="trial")
        return model.combine(max_drift=limit)

    both = combined(trial)
    single = combined(trial[trial["treat"] == 1])
    alone = both.estimates().set_index("estimator").loc["trial only", ["ci_lower", "ci_upper"]]
    pooled, variance = effect(pd.concat([trial, controls]), trial, ["x1", "x2"])
    pooling = pooled + ndtri([0.025, 0.975]) * np.sqrt(variance)
    intervals = both.conf_int(), single.conf_int(), alone, pooling
    return [
        {"estimator": name, "covered": holds(ends, hidden.effect), "length": np.ptp(np.ravel(ends))}
        for name, ends in zip(STYLES, intervals, strict=True)
    ]


@quietly
def summaries(outcome: str, n: int, random_state: int) -> Row:
    """The target is known by the means and SDs of a fresh sample of ``n``."""
    hidden = design_with(outcome=outcome, cohort=n, gamma=1)
    data = hidden.data(random_state)
    formula = FORMULA
    options = {}
    trial = data[data["in_trial"]]
    cohort = data.loc[~data["in_trial"], ["x1", "x2"]]
    if outcome == "restricted mean":
        time = trial["y"].mask(trial["y"] >= HORIZON, np.inf)
        censored = np.random.default_rng([random_state, 1]).exponential(3, len(trial))
        trial = trial.assign(y=np.minimum(time, censored), event=time < censored)
        formula = formula.replace("y", "Surv(y, event)")
        options = {"horizon": HORIZON, "survival": "rmst"}
    target = dt.Moments(n=n, means=cohort.mean().to_dict(), sds=cohort.std().to_dict())
    model = dt.DriftTransport.from_formula(formula, trial, target=target, **options)
    limit = drift_limit({"outcome": outcome})
    return {
        "no drift": holds(model.fit_known_drift().conf_int(), hidden.effect),
        "drift of δ": holds(model.combine(max_drift=limit).conf_int(), hidden.effect + limit),
    }


def controls_figure(table: pd.DataFrame) -> Figure:
    page = Figure(figsize=(9, 3.8), layout="constrained")
    axes = page.subplots(1, 2)
    titles = {"covered": "Coverage, %", "length": "Mean length, in residual SDs"}
    for ax, (column, title) in zip(axes, titles.items(), strict=True):
        for name, (line, colour) in STYLES.items():
            ax.plot(
                table[column][name], line, color=colour, markersize=4, label=name, clip_on=False
            )
        ax.axvspan(0, 1, color=GREY, alpha=0.1, linewidth=0)
        ax.set(xlabel="True drift, as a multiple of δ", xlim=(0, None), ylim=(0, None))
        ax.set_title(title, loc="left")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].axhline(95, color=GREY, linestyle=":", linewidth=1)
    handles = axes[0].get_legend_handles_labels()
    page.legend(*handles, loc="outside lower center", ncols=4, frameon=False)
    return page


def _edges(run: Run, **grid: list[str]) -> pd.DataFrame:
    samples = dict.fromkeys(DESIGNS, 500) | {"Gaussian": 2000}
    return pd.concat([run(population_edge, n, design=[d], **grid) for d, n in samples.items()])


def populations(run: Run) -> pd.DataFrame:
    grid = {"population": POPULATIONS, "sampling": ["logistic"]}
    return percent(_edges(run, **grid), ["population", "design"])


def calibration(run: Run) -> pd.DataFrame:
    grid = {"population": ["cohort"], "sampling": ["calibration"]}
    return percent(_edges(run, **grid), ["design"])


def controls(run: Run) -> pd.DataFrame:
    results = pd.concat(
        [
            run(external_controls, 400, outcome=["Gaussian"], multiple=[0, 1, 2, 3, 4]),
            run(external_controls, 400, outcome=["binary"], multiple=[1]),
        ]
    )
    results["covered"] = 100 * results["covered"].astype(float)
    groups = results.groupby(["outcome", "multiple", "estimator"], sort=False)
    table = groups[["covered", "length"]].mean().unstack()
    images = Path("docs/images")
    if images.is_dir():
        controls_figure(table.loc["Gaussian"]).savefig(images / "external-controls.png", dpi=110)
    return table.stack()


def moments(run: Run) -> pd.DataFrame:
    results = run(summaries, 500, outcome=["Gaussian", "binary", "restricted mean"], n=[50, 500])
    return percent(results, ["outcome", "n"])
