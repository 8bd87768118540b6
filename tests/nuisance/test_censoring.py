"""Dropout and censoring weights, against independent calculations. The data are simulated."""

import pickle
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight
from support import build, estimates, text, tolerates, whole_weights

import drifttransport as dt
from drifttransport.estimation.aipw import add_residual_influence, baseline
from drifttransport.estimation.target import Target
from drifttransport.nuisance.censoring import Censoring, RiskSets, fit_cox
from drifttransport.nuisance.fitted import Nuisances
from drifttransport.source import Source
from validation import outcomes
from validation.outcomes import simulate

SURV, PLAIN = "Surv(time, event) ~ treat | x + flag", "y ~ treat | x + flag"
TRIALS = {"north": (250, 0.4), "south": (250, 0.1)}


def sample(setting, seed=0):
    data, rng = simulate(setting, seed, TRIALS, 500), np.random.default_rng(seed)
    site = rng.integers(20, size=len(data)) + 20 * data["in_trial"]
    return data.assign(w=rng.integers(1, 4, len(data)), site=site)


def cells(data):
    return (rows for _, rows in data.groupby(["in_trial", "treat"]))


def splits():
    trees = {"n_estimators": 3, "min_samples_leaf": 30}
    forest = RandomForestClassifier(**trees)
    learner = dt.Learners(outcome=RandomForestRegressor(**trees), sampling=forest, response=forest)
    return {
        "plain": {},
        "folds and weights": {"split": 3, "weights": "w"},
        "holdout": {"split": "holdout"},
        "clusters": {"groups": "site"},
        "forests": {"split": 2, "learner": learner},
    }


def everything(model, options):
    """The estimates, errors and limits of every method, and the results that gave them."""
    results = [
        model.fit(1.5, max_drift=0.2, n_boot=2),
        model.fit_path([1, 2], pseudo_outcome="augmented", solver="pivot", n_boot=0),
        model.fit_known_drift(0.1),
        model.fit_unconfounded(n_boot=2),
        model.fit_unconfounded((0, 0)),
        model.subgroups("flag", 1.5),
        model.by_trial("study"),
    ]
    if not options:
        results += [model.sensitivity(), model.bounds(1.5, 0.2, effect="ratio")]
    if options.get("split") != "holdout" and "learner" not in options:
        results += [fit(cov_type="sandwich") for fit in (model.fit, model.fit_unconfounded)]
    frames = [result.estimates()[["estimate", "std_error", "ci_lower"]] for result in results]
    nuisances = model.nuisance_frame().drop(columns="completeness_weight", errors="ignore")
    frames += [model.diagnostics().arm_check, nuisances]
    numbers = np.concatenate([np.ravel(frame) for frame in frames], dtype=float)
    return np.r_[numbers, model.test_homogeneity().statistic], results


@pytest.mark.parametrize("split", splits())
@tolerates("OutsideBoundsWarning")
def test_with_nothing_lost_every_method_gives_the_plain_answer(split):
    data, options = sample("cox").assign(event=True), splits()[split]
    kind = "rmst" if split in ("plain", "holdout") else "risk"
    data["y"] = data["time"].clip(upper=1) if kind == "rmst" else data["time"] <= 1
    both = {"horizon": 1, "survival": kind, "missing": "weight"}
    expected = everything(build(data, PLAIN, **options), options)[0]
    found = everything(build(data, SURV, **both, **options), options)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("split", "kind", "censoring"),
    [
        ("plain", "risk", "km"),
        ("folds and weights", "rmst", "cox"),
        ("holdout", "risk", "cox"),
        ("clusters", "rmst", "km"),
        ("forests", "risk", "cox"),
        *zip(splits(), ("rmst", "risk", "rmst", "risk", "rmst"), ["augmented"] * 5, strict=True),
    ],
)
def test_every_method_runs_with_dropout_and_censoring(split, kind, censoring):
    data, options = sample("km"), splits()[split]
    data.loc[::9, "time"] = np.nan
    both = {"horizon": 1, "survival": kind, "censoring": censoring, "missing": "weight"}
    numbers, results = everything(build(data, SURV, **both, **options), options)
    assert np.isfinite(numbers[-1])
    truth = outcomes.contrast(kind, "difference")
    for result in results:
        assert result.nobs == len(data) and "missing and" in text(result)
    for result in results[3:5]:
        assert result.n_boot_failed == 0 and abs(result.ate - truth) < 4 * result.ate_se + 0.1
    assert text(pickle.loads(pickle.dumps(results[0]))) == text(results[0])


@pytest.mark.parametrize("setting", ["cox", "cox, tied"])
@pytest.mark.parametrize("censoring", ["augmented", "km", "cox"])
def test_without_covariates_the_arms_are_kaplan_and_meiers(setting, censoring):
    data, horizon = simulate(setting, 1), 1
    options = {"horizon": horizon, "censoring": censoring}
    formula = "Surv(time, event) ~ treat | 1"
    risk, rmst = (
        build(data, formula, survival=kind, **options).diagnostics().arm_check
        for kind in ("risk", "rmst")
    )
    for rows in cells(data):
        source = "trial" if rows["in_trial"].iloc[0] else "cohort"
        arm = "treated" if rows["treat"].iloc[0] else "control"
        curve = SurvfuncRight(rows["time"], rows["event"])
        kept = curve.surv_times <= horizon
        times, survival = curve.surv_times[kept], curve.surv_prob[kept]
        assert risk.loc[arm, source] == pytest.approx(1 - survival[-1], rel=1e-8)
        greenwood = curve.surv_prob_se[kept][-1]
        assert risk.loc[arm, f"{source}_se"] == pytest.approx(greenwood, rel=0.005)
        areas = np.diff(np.r_[0, times, horizon]) * np.r_[1, survival]
        assert rmst.loc[arm, source] == pytest.approx(areas.sum(), rel=1e-8)
        at_risk, events = curve.n_risk[kept], curve.n_events[kept]
        variance = areas[::-1].cumsum()[::-1][1:] ** 2 @ (events / at_risk / (at_risk - events))
        assert rmst.loc[arm, f"{source}_se"] == pytest.approx(np.sqrt(variance), rel=0.005)


def test_cox_weights_without_ties_are_close_to_phregs():
    """The full and the partial likelihood differ by a term in 1/n."""
    data = simulate("cox", 2, {"only": (1200, 0.4)})
    weights = build(data, SURV, horizon=1, censoring="cox").nuisance_frame()["completeness_weight"]
    for rows in cells(data):
        time, lost = rows["time"].clip(upper=1), ~rows["event"] & (rows["time"] < 1)
        columns = rows[["x", "flag"]].to_numpy(float)
        risk = np.exp(columns @ PHReg(time, columns, status=lost * 1.0).fit().params)
        steps = pd.Series({t: 1 / risk[time >= t].sum() for t in time[lost]})
        hazard = np.array([steps[steps.index < t].sum() for t in time]) * risk
        np.testing.assert_allclose(np.log(weights[rows.index][~lost]), hazard[~lost], rtol=0.015)
        assert (weights[rows.index][lost] == 0).all()


def test_cox_weights_with_ties_are_those_of_a_cloglog_model_of_the_visits():
    data = sample("cox, tied")
    model = build(data, SURV, horizon=1, censoring="cox", weights="w")
    weights = model.nuisance_frame()["completeness_weight"]
    for rows in cells(data):
        visits = pd.concat(
            rows.assign(visit=t, lost=1 * (rows["time"] == t))[
                (rows["time"] > t) | ((rows["time"] == t) & ~rows["event"])
            ]
            for t in (0.25, 0.5, 0.75)
        ).reset_index()
        family = sm.families.Binomial(sm.families.links.CLogLog())
        fit = smf.glm("lost ~ C(visit) + x + flag", visits, family=family, freq_weights=visits["w"])
        visits["kept"] = (1 - visits["lost"]) / (1 - fit.fit(tol=1e-12).fittedvalues)
        expected = visits.groupby("index")["kept"].prod().reindex(rows.index, fill_value=1)
        np.testing.assert_allclose(weights[rows.index], expected, rtol=1e-5)


def test_the_cox_coefficients_are_phregs():
    rows = simulate("cox", 3).query("treat and not in_trial")
    sets = RiskSets.of(
        rows["time"].clip(upper=1).to_numpy(),
        (~rows["event"] & (rows["time"] < 1)).to_numpy(),
        np.ones(len(rows)),
    )
    columns = rows[["x", "flag"]].to_numpy(float)
    expected = sm.PHReg(sets.order, columns, status=1.0 * sets.censored).fit().params
    np.testing.assert_allclose(fit_cox(sets, columns).coefficients, expected, rtol=0.01)


@pytest.mark.parametrize("setting", ["dropout", "km", "cox", "cox, tied", "augmented"])
@tolerates("OverlapWarning")
def test_integer_weights_are_repeated_rows(setting):
    data = sample(setting)
    data["w"] = whole_weights(data)
    repeated = data.loc[data.index.repeat(data["w"])].reset_index(drop=True)
    found = estimates(outcomes.build(setting, data, weights="w"))
    np.testing.assert_allclose(found, estimates(outcomes.build(setting, repeated)), rtol=1e-5)


def test_dropout_weights_by_hand():
    data = sample("dropout").assign(
        treat=lambda d: 1 * d["treat"], seen=lambda d: 1 * d["y"].notna()
    )
    data["y"] += data["x"] ** 2
    model = build(data, PLAIN, missing="weight")
    trial, cohort = data["in_trial"], ~data["in_trial"]
    score = smf.logit("I(1 * in_trial) ~ x + flag", data).fit(disp=0).predict(data)
    check, weights = model.diagnostics().arm_check, model.nuisance_frame()["completeness_weight"]
    for rows in cells(data):
        in_trial, arm = rows[["in_trial", "treat"]].iloc[0]
        q = rows["seen"] / smf.logit("seen ~ x + flag", rows).fit(disp=0).predict(rows)
        np.testing.assert_allclose(weights[rows.index], q, rtol=1e-6)
        source, seen = data[trial if in_trial else cohort], rows.dropna()
        treated = smf.logit("treat ~ x + flag", source).fit(disp=0).predict(seen)
        mean = smf.wls("y ~ x + flag", seen, weights=q[seen.index]).fit().predict(data)
        odds = 1 / score - 1 if in_trial else 1
        terms = q * odds * (seen["y"] - mean) / (treated if arm else 1 - treated)
        found = check.iloc[arm]["trial" if in_trial else "cohort"]
        assert found == pytest.approx(mean[cohort].mean() + terms.sum() / cohort.sum(), rel=1e-6)


def test_the_minimax_loss_is_weighted_for_dropout():
    """With an intercept alone at Γ = 1, the drift is a weighted mean of the pseudo-outcomes."""
    data = sample("dropout")
    model = build(data, PLAIN + " | 1", missing="weight")
    rows = model.nuisance_frame().join(data).query("not in_trial").dropna(subset="y")
    pseudo = rows["y"] / (rows["cohort_propensity"] + rows["treat"] - 1)
    gap = pseudo - rows["trial_treated"] + rows["trial_control"]
    found = model.fit(1, penalty=0, bound=None, n_boot=0).drift_params.iloc[0]
    assert found == pytest.approx(np.average(gap, weights=rows["completeness_weight"]), rel=1e-5)


@pytest.mark.parametrize("setting", ["cox", "cox, tied"])
@pytest.mark.parametrize("covariates", [False, True])
def test_the_censoring_models_influence_is_the_derivative_in_a_rows_weight(setting, covariates):
    rows = sample(setting).query("treat and in_trial")
    time, weights = rows["time"].clip(upper=1).to_numpy(), rows["w"].to_numpy(float)
    lost = ~rows["event"].to_numpy() & (time < 1)
    features = sm.add_constant(rows[["x", "flag"]].to_numpy(float)) if covariates else None
    values = ~lost * (time + rows["x"].to_numpy())

    def total(row, factor):
        moved = weights * np.where(np.arange(len(time)) == row, factor, 1)
        return np.sum(values / Censoring(time, lost, moved, features).probability)

    model = Censoring(time, lost, weights, features)
    slopes = [(total(row, 1.001) - total(row, 0.999)) / 0.002 for row in range(25)]
    found = model.correction(values / model.probability)[:25]
    np.testing.assert_allclose(found, slopes, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("setting", ["dropout", "km", "cox, tied"])
def test_the_effects_influence_is_its_derivative_in_a_rows_weight(setting):
    """Constant probabilities have no influence; the leverage correction is under 2% here."""
    data = simulate(setting, 4, {"only": (4000, 0.2)}, 500)
    if setting == "cox, tied":
        data.loc[(data["x"] > 0) & (data.index % 3 == 0), "time"] = np.nan
    learner = dt.Learners(outcome="x", propensity="1", sampling="1")
    options = {"missing": "weight"} | ({} if setting == "dropout" else {"survival": "rmst"})
    data = data.assign(y=data["y"] + data["flag"]) if setting == "dropout" else data
    study = outcomes.build(setting, data, learner=learner, **options)._study
    nuisances = study.nuisances()

    def effect(row, factor):
        weights = nuisances.sample.weights.copy()
        weights[row] *= factor
        moved = replace(nuisances.sample, weights=weights)
        return baseline(Target(Nuisances.of(moved, nuisances.spec, nuisances.folds)))

    slopes = np.array([(effect(row, 1.01) - effect(row, 0.99)) / 0.02 for row in range(20)])
    influence = study.sources.effect(Source.TRIAL).influence[:20]
    assert not nuisances.sample.known[:20].all()
    np.testing.assert_allclose(influence, slopes, rtol=0.02, atol=0.002 * slopes.std())


@pytest.mark.parametrize("kind", ["one", "few", "ordered", "rare column", "at zero"])
def test_awkward_censoring_leaks_no_warning_and_keeps_its_error(kind):
    data = simulate("complete", 5).assign(rare=lambda d: d.index % 97 == 0)
    data["time"], data["event"] = np.where(data.pop("y"), 0.9, 2), True
    expected = build(data, SURV + " + rare", horizon=1).fit_known_drift()
    lost = {
        "one": data.index == 1,
        "few": data.index % 100 == 1,
        "ordered": data["x"] > 1.8,
        "rare column": (data.index % 7 == 1) & ~data["rare"],
        "at zero": data.index % 5 == 1,
    }[kind]
    data.loc[lost, "event"] = False
    data.loc[lost, "time"] = 0 if kind == "at zero" else 0.8 / (1 + data["x"][lost] ** 2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", dt.DriftTransportWarning)
        model = build(data, SURV + " + rare", horizon=1, censoring="cox")
        found, resampled = model.fit_known_drift(), model.fit(1, n_boot=5)
    assert 0.9 < found.ate_se / expected.ate_se < 1.3 and resampled.n_boot_failed == 0
    assert abs(found.ate - expected.ate) < expected.ate_se


@tolerates("SmallSampleWarning")
def test_a_horizon_past_an_arms_follow_up_names_one_that_works():
    data = sample("km")
    latest = float(data.groupby(["in_trial", "treat"])["time"].max().min())
    with pytest.raises(dt.DataError, match=f"latest that works is horizon={latest!r}"):
        build(data, SURV, horizon=latest * 1.01)
    assert np.isfinite(build(data, SURV, horizon=latest).bounds(1.2).conf_int()).all()


@tolerates("OverlapWarning", "SmallSampleWarning")
def test_extreme_censoring_weights_are_warned_of():
    data = sample("km")
    lost = (data.index % 15 > 0) & (data["time"] > 0.5)
    data.loc[lost, ["time", "event"]] = 0.5, False
    with pytest.warns(dt.OverlapWarning, match="Extreme censoring weights.*earlier horizon"):
        build(data, SURV, horizon=1).fit_known_drift()
    assert "Extreme" in text(build(data, SURV, horizon=1).diagnostics())
    assert "Extreme" not in text(build(data, SURV, horizon=0.5).fit_known_drift())


def test_refusals():
    data = sample("km")
    for changes, options, message in (
        ({"time": data["time"] - 0.1}, {"horizon": 1}, "'time' is negative"),
        ({"event": data.index % 3}, {"horizon": 1}, "competing risks.*cause=.*any kind"),
        ({}, {}, "needs horizon="),
        ({}, {"horizon": 1, "censoring": "weibull"}, "censoring"),
    ):
        with pytest.raises(ValueError, match=message):
            build(data.assign(**changes), SURV, **options)


def test_equation_2_allows_for_dropout_in_each_source():
    """A tied model's terms are corrected as each source's own model's would be."""
    data = sample("dropout").eval("y = y + x")  # no longer binary, so one model learns from both
    fit = build(data, PLAIN, missing="weight").fit_unconfounded((0, 0))._fit
    nuisances, ((_, tied),) = fit.nuisances, fit.efficient.outcomes[1].parts
    terms = np.random.default_rng(0).normal(1, 1, len(data))
    fits = tied, nuisances.outcome(Source.TRIAL, 1), nuisances.outcome(Source.COHORT, 1)
    both, *each = totals = np.zeros((3, len(data)))
    for total, own in zip(totals, fits, strict=True):
        add_residual_influence(total, nuisances, own, terms[own.task.rows], 1)
    assert both == pytest.approx(sum(each))
    assert all(own[~nuisances.sample.known].any() for own in each)


@tolerates("DataWarning")
def test_the_default_drops_and_names_the_option():
    data = sample("dropout")
    dropped, kept = (build(data, PLAIN, missing=how).bounds(1.2) for how in ("drop", "weight"))
    assert (dropped.nobs, kept.nobs) == (data["y"].count(), len(data))
    assert "missing='weight'" in text(dropped)


@tolerates("SmallSampleWarning")
def test_outcomes_that_are_seldom_seen_are_warned_of():
    data = sample("complete")
    data.loc[(data["x"] > 0) & (data.index % 25 > 0), "y"] = np.nan
    with pytest.warns(dt.OverlapWarning, match="Extreme dropout weights"):
        build(data, PLAIN, missing="weight").bounds(1.2)


@tolerates("SeparationWarning")
def test_a_lone_missing_outcome_is_no_separation_but_a_missing_region_is():
    data = sample("complete")
    lone = data["y"].mask(data.index == data["x"][data["in_trial"]].idxmax())
    assert "Separation" not in text(build(data.assign(y=lone), PLAIN, missing="weight").bounds(1))
    region = data.assign(y=data["y"].mask(data["x"] > 1))
    assert "Separation" in text(build(region, PLAIN, missing="weight").bounds(1))


@pytest.mark.slow
def test_the_long_check_runs_on_several_workers(tmp_path):
    options = ["--only", "wrong-censoring", "--scale", "0.01", "--n-jobs", "2", "--out", tmp_path]
    command = [sys.executable, "-m", "validation.outcomes", *options]
    assert b"rmst: cohort only" in subprocess.check_output(command, cwd=Path(__file__).parents[2])
