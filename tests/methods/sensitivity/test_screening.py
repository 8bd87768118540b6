"""Benchmarks from the full fits, against refitting every model. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from support import build, text, tolerates

import drifttransport as dt
from benchmarks import wide
from drifttransport._utils.parallel import Execution
from drifttransport.estimation.scales import EffectScale
from drifttransport.methods.sensitivity import benchmarks, leave_out, screening

pytestmark = tolerates("OverlapWarning", "SmallSampleWarning", "SeparationWarning")

TERMS = "x0 + x1 + x2 + x3 + I(x3**2) + x1:x2 + rare + grade"
OPTIONS = {
    "plain": {},
    "weights": {"weights": "w"},
    "clusters": {"groups": "site"},
    "binary": {"left": "I(y > 1)", "effect": "ratio"},
    "binary, weights, clusters": {"left": "I(y > 1)", "weights": "w", "groups": "site"},
    "censored": {"left": "Surv(time, event)", "horizon": 1},
    "dropout": {"left": "lost", "missing": "weight"},
    "treated, own terms": {"population": "treated", "cohort_only": "x4"},
    "external controls": {"population": "trial", "subset": lambda d: d.in_trial | (d.treat == 0)},
    "trials": {"trials": "study"},
}


def correlated(seed, n=2400, width=5):
    rng = np.random.default_rng(seed)
    in_trial = np.arange(n) < n / 3
    x = rng.normal(size=(n, width)) + 0.8 * rng.normal(size=(n, 1))
    x[:, :4] += np.outer(~in_trial, rng.uniform(-0.5, 0.5, 4))
    data = pd.DataFrame(x).add_prefix("x")
    data["rare"] = rng.binomial(1, 0.03, n)
    data["grade"] = rng.choice(list("abc"), n)
    scores = np.column_stack([x[:, :4], 3 * data["rare"], 2 * (data["grade"] == "b")])
    choice, level, gain = (scores @ rng.normal(0, 0.45, (6, 3))).T
    treat = rng.binomial(1, np.where(in_trial, 0.5, expit(choice)))
    y = level + treat * (0.5 + gain) + rng.normal(size=n)
    onset = rng.exponential(size=n) * np.exp(-y / 2)
    end = rng.exponential(3, n)
    data = data.assign(y=y, treat=treat, in_trial=in_trial, lost=np.where(end < 0.5, np.nan, y))
    data = data.assign(time=np.minimum(onset, end), event=onset < end, study=data.index % 2)
    return data.assign(w=rng.lognormal(0, 0.4, n), site=data.index // 30)


def model_of(data, terms=TERMS, left="y", effect=None, **options):
    return build(data, f"{left} ~ treat | {terms}", **options)


def refit_everything(monkeypatch):
    for module in (leave_out, screening):
        monkeypatch.setattr(module, "reduction", lambda study, name: None)
        monkeypatch.setattr(module, "is_quick", lambda study: False)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", OPTIONS)
def test_the_chosen_limits_are_those_of_refitting_everything(name, seed, monkeypatch):
    options = OPTIONS[name]
    effect = options.get("effect", "difference")
    monkeypatch.setattr(screening, "_ROWS", 500)
    found = model_of(correlated(seed), **options).combine(effect=effect)
    refit_everything(monkeypatch)
    expected = model_of(correlated(seed), **options).combine(effect=effect)
    assert found.benchmark == expected.benchmark
    assert found._chosen.drift_benchmark == expected._chosen.drift_benchmark
    pd.testing.assert_frame_equal(found.estimates(), expected.estimates(), rtol=1e-5)


@pytest.mark.parametrize("left", ["y", "I(y > 1)"])
@pytest.mark.parametrize("seed", range(2, 6))
def test_no_term_passes_the_most_that_its_screen_allows(seed, left):
    study = model_of(correlated(seed), left=left)._study
    effect = EffectScale()
    terms = benchmarks.cohort_terms(study)
    exact = benchmarks.gamma_benchmarks(study, Execution()).loc[terms, ["gamma", "r2"]]
    assert (exact.to_numpy() <= screening.most_confounding(study, terms)).all()
    drifts = benchmarks.term_drifts(study, effect, Execution())["max_drift"][terms]
    assert (drifts <= screening.most_drifts(study, terms, effect, Execution())).all()


def test_a_wide_table_is_within_one_percent_of_refitting(monkeypatch):
    def tables():
        model = model_of(correlated(0, 9000, 32), wide.terms(0, 32), "I(y > 1)", weights="w")
        found = model.sensitivity()
        assert "x31" in found.benchmarks.index and "and 24 weaker terms" in text(found)
        terms = found.drift_benchmarks.dropna().sort_index()
        return found.benchmarks.sort_index(), terms[["shift", "std_error"]]

    found = tables()
    refit_everything(monkeypatch)
    for ours, theirs in zip(found, tables(), strict=True):
        assert_allclose(ours, theirs, rtol=0.01, atol=1e-8)


@tolerates("AliasedColumnWarning")
def test_a_term_that_separates_or_is_aliased_in_one_arm_is_refitted(monkeypatch):
    data = correlated(0).assign(sick=lambda d: 1 * ((d["y"] > 1) & (d["rare"] == 0)))
    data["twin"] = data["x0"].where(data["treat"] == 1, data["x4"])
    found = model_of(data, "x0 + twin + rare + x1", "sick").sensitivity()
    refit_everything(monkeypatch)
    expected = model_of(data, "x0 + twin + rare + x1", "sick").sensitivity()
    assert_allclose(found.benchmarks, expected.benchmarks, rtol=1e-4)
    assert_allclose(found.drift_benchmarks["shift"], expected.drift_benchmarks["shift"], atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_hundred_covariates_of_pure_noise_do_not_widen_the_limits(seed):
    data = wide.simulated(5000, 3, n_trial=1000, seed=seed)
    noise = pd.DataFrame(np.random.default_rng(seed + 9).normal(size=(5000, 100)))
    noisy = data.join(noise.rename(columns=lambda j: f"x{j + 3}"))
    plain, found = wide.model(data, 3).combine(), wide.model(noisy, 103).combine()
    assert found.benchmark == plain.benchmark
    assert found._chosen.drift_benchmark in ("x0", "conventional")
    assert found.max_drift < 1.2 * plain.max_drift


def test_a_flexible_learner_says_how_long_its_refits_will_take(data, monkeypatch, capsys):
    monkeypatch.setattr(leave_out, "_LONG_SECONDS", 0)
    model = build(data, learner=dt.Learners(outcome=LinearRegression()), split=2)
    model.combine(benchmark="age", max_drift=1)
    model.combine(gamma=2, max_drift=1)
    assert capsys.readouterr().err == ""
    model.combine(max_drift=1)
    said = capsys.readouterr().err
    assert all(part in said for part in ("3 terms", "minutes", "benchmark=", "gamma=", "n_jobs"))


def test_a_summary_shortens_a_long_list_of_terms_and_the_description_keeps_it():
    data = wide.simulated(3000, 60, n_trial=400)
    results = wide.model(data, 2, cohort_only=wide.terms(2, 60)).combine(2, 0.1)
    assert "own terms: x2 + x3" in text(results)
    assert "..." in text(results)
    assert "x59" not in text(results)
    assert "x58 and x59" in results.describe()
