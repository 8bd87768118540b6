"""A covariate's benchmarks cover a hidden twin of it. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from support import build, tolerates

from drifttransport._utils.parallel import Execution
from drifttransport.estimation.scales import DIFFERENCE
from drifttransport.methods.sensitivity.benchmarks import gamma_benchmarks, term_drifts
from drifttransport.source import Source
from validation.twins import KINDS, confounded, drifting, holds

poor_overlap = tolerates(
    "OverlapWarning", "CalibrationWarning", "SmallSampleWarning", "SeparationWarning"
)


@poor_overlap
@pytest.mark.parametrize("modifies", [False, True])
@pytest.mark.parametrize("treated", [0.35, 0.03])
@pytest.mark.parametrize("kind", KINDS)
def test_a_confounders_limits_cover_its_twin(kind, treated, modifies):
    model, truth = confounded(kind, np.random.default_rng(0), 30_000, treated, modifies=modifies)
    own = model.combine(benchmark="x", max_drift=np.inf)
    bounds = model.bounds(own.gamma, max_r2=own.max_r2)
    assert bounds.lower < truth < bounds.upper
    low, high = model.bounds(1).conf_int()
    assert not low < truth < high


@poor_overlap
@pytest.mark.parametrize("kind", KINDS)
def test_a_modifiers_drift_is_its_twins_but_for_its_own_noise(kind):
    ratios = []
    for seed in range(4):
        model, truth = drifting(kind, np.random.default_rng(seed), 10_000)
        row = term_drifts(model._study, DIFFERENCE, Execution()).loc["x"]
        assert holds(model.combine(max_drift=row["max_drift"] + 2 * row["std_error"]), truth)
        ratios.append(row["max_drift"] / abs(model.fit_known_drift().ate - truth))
    assert np.mean(ratios) == pytest.approx(1, abs=0.25)


def registry(n, seed, rare_effect=1.0):
    rng = np.random.default_rng(seed)
    in_trial = np.arange(n) < 300
    age = rng.normal(size=n)
    rare = rng.binomial(1, 0.04, n)
    treat = rng.binomial(1, np.where(in_trial, 0.5, expit(-1 + 0.3 * age + 2 * rare)))
    y = rng.normal(age + rare_effect * rare * treat)
    return pd.DataFrame({"y": y, "treat": treat, "age": age, "rare": rare, "in_trial": in_trial})


def test_a_rare_covariates_gamma_and_r2_match_statsmodels():
    data = registry(5000, 0)
    row = gamma_benchmarks(build(data, "y ~ treat | age + rare")._study, Execution()).loc["rare"]
    cohort = data[~data["in_trial"]]
    full, reduced = (
        smf.logit(f"treat ~ {terms}", cohort).fit(disp=0).fittedvalues
        for terms in ("age + rare", "age")
    )
    variances = []
    for arm, sign in enumerate((1, -1)):
        own = cohort["treat"] == arm
        ratios = np.exp(sign * (full - reduced)[own])
        variances.append(np.average((ratios - 1) ** 2, weights=np.exp(sign * reduced[own])))
    assert (row["gamma"] - 1) ** 2 / row["gamma"] == pytest.approx(max(variances), rel=1e-5)
    assert row["gamma"] > 1.3 * row["95%"]

    treated = cohort[cohort["treat"] == 1]
    fit = smf.ols("y ~ age + rare", treated).fit()
    rise = smf.ols("y ~ age", treated).fit().ssr - fit.ssr
    noise = fit.HC2_se["rare"] ** 2
    noise /= fit.normalized_cov_params.loc["rare", "rare"]
    assert row["r2"] == pytest.approx((rise - noise) / fit.ssr, rel=1e-6)


@pytest.mark.parametrize("kind", ["weights", "clusters", "binary"])
def test_the_noise_taken_from_r2_is_what_a_useless_term_adds(kind):
    rises = []
    noises = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        data = registry(1500, seed, rare_effect=0).assign(unit=np.arange(1500) // 10)
        data["noise"] = rng.choice(list("abcde"), 150).repeat(10)
        data["w"] = rng.lognormal(0, 0.7, 1500)
        options = {"weights": {"weights": "w"}, "clusters": {"groups": "unit"}, "binary": {}}[kind]
        if kind == "clusters":
            data["y"] += rng.normal(size=150).repeat(10)
        if kind == "binary":
            data["y"] = 1 * (data["y"] > 0.8)
        full, reduced = (
            build(data, f"y ~ treat | {terms}", **options)._study
            for terms in ("age + noise", "age")
        )
        fit, others = (study.nuisances().outcome(Source.COHORT, 0) for study in (full, reduced))
        rises.append(fit.task.design[1] @ (others.residuals**2 - fit.residuals**2))
        columns = full.design.features["outcome"].term_columns["noise"]
        noises.append(full.nuisances().leverage(fit).chance_rise(columns))
    assert np.mean(noises) == pytest.approx(np.mean(rises), rel=0.25)
