"""Small simulated studies of every design, and the calls whose results the snapshots record."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import drifttransport as dt

FORMULA = "y ~ treat | age + flag"
BINARY = "event ~ treat | age + flag"
SURVIVAL = "Surv(time, ended) ~ treat | age + flag"
POPULATIONS = ["cohort", "treated", "untreated", "trial", "both"]
MOMENTS = dt.Moments(n=250, means={"age": 47, "flag": 0.55}, sds={"age": 13})


def people(n=600):
    """Both sources, with a continuous, a binary and a censored outcome."""
    rng = np.random.RandomState(0)  # whose stream is the same in every numpy
    age = rng.uniform(20, 70, n).round(1)
    flag = rng.randint(2, size=n)
    score = rng.normal(size=n)
    in_trial = rng.rand(n) < expit(0.02 * (45 - age) - 0.3 * flag)
    treat = rng.rand(n) < np.where(in_trial, 0.5, expit(0.03 * (age - 45)))
    effect = 2 + 0.04 * (age - 45) + 0.3 * ~in_trial
    risk = 0.02 * (age - 45) + 0.3 * flag - 0.6 * treat
    event_time = rng.exponential(5 * np.exp(-risk))
    censoring_time = rng.exponential(12, n)
    ended = event_time < censoring_time
    frame = {
        "y": 10 + 0.1 * age + flag + 0.5 * score + treat * effect + rng.normal(0, 1.5, n),
        "event": (rng.rand(n) < expit(risk)).astype(int),
        "rare": (rng.rand(n) < 0.03).astype(int),
        "time": np.minimum(event_time, censoring_time),
        "ended": ended.astype(int),
        "status": ended * rng.choice([1, 2], n, p=[0.7, 0.3]),
        "treat": treat.astype(int),
        "in_trial": in_trial.astype(int),
        "age": age,
        "flag": flag,
        "score": score,
        "site": rng.choice(["east", "north", "west"], n),
        "clinic": rng.randint(20, size=n) + 20 * in_trial,
        "w": rng.uniform(0.5, 2, n),
        "chance": rng.rand(n),
    }
    return pd.DataFrame(frame)


DATA = people()
TRIAL = DATA["in_trial"] == 1
TREATED = DATA["treat"] == 1


def blanked(data, rows, *columns):
    return data.assign(**{column: data[column].mask(rows) for column in columns})


def model_of(data, formula=FORMULA, **options):
    """A function that builds the model, so that its warnings or refusal can be recorded."""
    if "target" not in options:
        options["source"] = "in_trial"
    return partial(dt.DriftTransport.from_formula, formula, data, random_state=0, **options)


DESIGNS = {
    "full_cohort": partial(model_of, DATA),
    "covariates_only": partial(
        model_of, blanked(DATA, ~TRIAL, "y", "event", "time", "ended", "treat")
    ),
    "all_controls": partial(model_of, DATA[TRIAL | ~TREATED]),
    "single_arm": partial(model_of, DATA[TRIAL == TREATED]),
    "moments": partial(model_of, DATA[TRIAL], target=MOMENTS),
    "single_arm_moments": partial(model_of, DATA[TRIAL & TREATED], target=MOMENTS),
}

# Each call is an expression in `model`, and is its own heading in the snapshot.
EVERY_METHOD = [
    "model.combine()",
    "model.combine(1.5, 0.5, max_r2=0.2)",
    "model.combine(max_drift=0.5)",
    "model.combine(gamma=inf)",
    "model.indirect(1.2, std_error=0.3)",
    "model.combine(max_drift=inf)",
    "model.combine(inf, inf)",
    "model.combine(benchmark='flag', multiple=2)",
    "model.bounds(1.5)",
    "model.bounds(1.5, 0.5)",
    "model.fit(1.5, n_boot=0)",
    "model.fit(1.5, max_drift=0.5, cov_type='sandwich')",
    "model.fit_path([1, 2], n_boot=0)",
    "model.fit_known_drift()",
    "model.fit_known_drift(0.5)",
    "model.fit_unconfounded(cov_type='sandwich')",
    "model.fit_unconfounded((0, 0))",
    "model.sensitivity()",
    "model.subgroups('flag')",
    "model.subgroups('flag', gamma=1.5)",
    "model.subgroups('flag', max_drift=0.5)",
    "model.subgroups('flag', 1.5, 0.5)",
    "model.by_trial('site')",
    "model.by_trial('site', 1.5, 0.5)",
    "model.test_homogeneity()",
    "model.diagnostics()",
    "model.nuisance_frame().mean()",
    "model.curves()",
    "dt.compare({'both': model.combine(), 'trial': model.fit_known_drift()})",
    "dt.compare({'one': model.bounds(1.2, 0.5), 'two': model.bounds(2, 0.5)})",
]
MAIN_METHODS = [
    "model.combine()",
    "model.bounds(1.5, 0.1)",
    "model.fit(1.5, n_boot=0)",
    "model.fit_known_drift()",
    "model.fit_unconfounded((0, 0))",
    "model.subgroups('flag', 1.5, 0.1)",
    "model.test_homogeneity()",
    "model.diagnostics()",
    "model.nuisance_frame().mean()",
]
BRIEFLY = ["model.combine()", "model.fit_known_drift()", "model.nuisance_frame().mean()"]
CONFLICTS = [
    "model.combine()",
    "model.combine(1, 0)",
    "model.combine(1.1, 1.5)",
    "model.combine(1.1, 2)",
    "model.bounds(1, 0)",
    "model.bounds(1.1, 1.5)",
    "model.bounds(1.1, 2)",
    "model.fit(1.1, max_drift=0.1, n_boot=0)",
    "model.subgroups('flag', 1, 0)",
    "model.sensitivity()",
    "model.diagnostics()",
]
RATIOS = [
    "model.combine(effect='ratio')",
    "model.combine(effect='odds_ratio')",
    "model.bounds(1.5, 0.2, effect='ratio')",
    "model.fit(effect='ratio')",
    "model.fit_known_drift(effect='odds_ratio')",
    "model.sensitivity(effect='ratio')",
    "model.subgroups('flag', effect='ratio')",
]
CURVES = ["model.curves([1, 2, 3])", "model.curves([1.5, 3], 1.5, 0.05)"]
BOOTSTRAPS = [
    "model.fit(1.5, n_boot=5)",
    "model.fit_unconfounded(n_boot=5)",
    "model.test_homogeneity('score')",
    "model.bounds(1.5, quantile='regression')",
]


def designs():
    """Every design with every population."""
    return {
        f"{design}-{population}": (build(population=population), EVERY_METHOD)
        for design, build in DESIGNS.items()
        for population in POPULATIONS
    }


def conflicts():
    """The cohort's outcomes are shifted in one arm, so that the sources disagree."""
    shifted = DATA.assign(y=DATA["y"] - 2.5 * (~TRIAL & ~TREATED))
    controls = shifted[TRIAL | ~TREATED]
    return {
        "conflict-full_cohort": (model_of(shifted), CONFLICTS),
        "conflict-external_controls": (model_of(controls, population="trial"), CONFLICTS),
    }


def outcomes():
    timed = partial(model_of, DATA, SURVIVAL, horizon=3)
    competing = model_of(DATA, "Surv(time, status) ~ treat | age + flag", horizon=3, cause=1)
    studies = {
        "binary": (model_of(DATA, BINARY), MAIN_METHODS + RATIOS),
        "binary-external_controls": (DESIGNS["all_controls"](BINARY, population="trial"), RATIOS),
        "few_events": (model_of(DATA, "rare ~ treat | age + flag"), MAIN_METHODS + RATIOS[:1]),
        "survival-risk": (timed(), MAIN_METHODS + CURVES + RATIOS[:1]),
        "survival-rmst": (timed(survival="rmst"), BRIEFLY + CURVES[:1]),
        "survival-km": (timed(censoring="km"), BRIEFLY + CURVES[:1]),
        "survival-cox": (timed(censoring="cox"), BRIEFLY),
        "survival-competing": (competing, BRIEFLY + CURVES[:1]),
        "survival-few_events": (timed(horizon=0.15), BRIEFLY),
        "survival-late_horizon": (timed(horizon=12), BRIEFLY),
        "survival-covariates_only": (DESIGNS["covariates_only"](SURVIVAL, horizon=3), CURVES),
        "survival-moments": (DESIGNS["moments"](SURVIVAL, horizon=3), CURVES),
    }
    for design in ("all_controls", "single_arm"):
        build = DESIGNS[design](SURVIVAL, horizon=3, population="trial")
        studies[f"survival-{design}"] = (build, BRIEFLY + CURVES)
    return studies


def options():
    no_outcome = blanked(DATA, DATA["chance"] < 0.15, "y")
    gaps = blanked(no_outcome, DATA["chance"] > 0.9, "age")
    three_arms = np.where(DATA["chance"] < 0.2, "other", np.where(TREATED, "new", "usual"))
    survey = DATA.assign(stratum=DATA["clinic"] % 2)
    own_terms = blanked(DATA.assign(lab=DATA["score"]), TRIAL, "score")
    own_terms = blanked(own_terms, ~TRIAL, "lab")
    return {
        "bootstrap": (model_of(DATA), BOOTSTRAPS),
        "cross_fitted": (model_of(DATA, split=3), BRIEFLY),
        "missing-drop": (model_of(gaps), BRIEFLY),
        "missing-raise": (model_of(gaps, missing="raise"), BRIEFLY),
        "missing-weight": (model_of(no_outcome, missing="weight"), MAIN_METHODS),
        "missing-impute": (model_of(gaps, missing="impute", n_imputations=3), MAIN_METHODS),
        "survey": (model_of(survey, weights="w", groups="clinic", strata="stratum"), MAIN_METHODS),
        "few_clusters": (
            model_of(DATA.assign(clinic=DATA["clinic"] // 5), groups="clinic"),
            BRIEFLY,
        ),
        "own_terms": (model_of(own_terms, cohort_only="score", trial_only="lab"), MAIN_METHODS),
        "trials": (model_of(DATA, trials="site"), [*BRIEFLY, "model.by_trial()"]),
        "three_arms": (
            model_of(DATA.assign(treat=three_arms), treated="new", control="usual"),
            BRIEFLY,
        ),
        "contradicted_allocation": (model_of(DATA, trial_propensity=0.8), BRIEFLY),
    }


def awkward_data():
    age = DATA["age"]
    checked = [*BRIEFLY, "model.diagnostics()"]
    older_cohort = DATA.assign(age=age + 25 * ~TRIAL)
    only_treated = ((TRIAL | TREATED) & (DATA["chance"] < 0.1)).astype(int)
    separated = model_of(DATA.assign(marker=only_treated), f"{FORMULA} + marker")
    by_indication = DATA.assign(treat=DATA["treat"].where(TRIAL, (age > 45).astype(int)))
    return {
        "poor_overlap": (model_of(older_cohort), MAIN_METHODS),
        "poor_overlap-external_controls": (
            model_of(older_cohort[TRIAL | ~TREATED], population="trial"),
            checked,
        ),
        "eligibility": (model_of(DATA[~TRIAL | (age < 55)]), checked),
        "separation-marker": (separated, checked),
        "separation-indication": (model_of(by_indication), checked),
        "aliased": (model_of(DATA.assign(months=12 * age), f"{FORMULA} + months"), BRIEFLY),
        "small": (model_of(DATA[:50]), checked),
        "suspect-code": (model_of(DATA.assign(age=age.mask(DATA["chance"] < 0.03, -999))), BRIEFLY),
        "suspect-units": (
            model_of(DATA.assign(y=DATA["y"].where(TRIAL, 100 * DATA["y"]))),
            BRIEFLY,
        ),
        "suspect-coding": (model_of(DATA.assign(flag=DATA["flag"] + ~TRIAL)), BRIEFLY),
        "suspect-swapped_arms": (
            model_of(DATA.assign(treat=DATA["treat"].where(TRIAL, 1 - DATA["treat"]))),
            BRIEFLY,
        ),
    }


STUDIES = designs() | conflicts() | outcomes() | options() | awkward_data()
