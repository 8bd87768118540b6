"""Risk over time. The data are simulated, but for the breast cancer pair."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestClassifier
from statsmodels.duration.survfunc import CumIncidenceRight
from support import build, text, tolerates

import drifttransport as dt
from drifttransport.methods.curves import estimator
from drifttransport.source import Source
from validation import censoring
from validation.censoring import simulate, truth

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
DESIGN = "loss follows prognosis"


def model(data=None, design=DESIGN, **options):
    return censoring.build(design, simulate(design, 0) if data is None else data, **options)


@pytest.mark.parametrize("design", ["competing risks", "time lost, at visits"])
def test_without_covariates_the_curves_are_aalen_and_johansens(design):
    data = simulate(design, 1)
    found = model(data, design, terms="1").curves()
    assert len(found.times) == (6 if "visits" in design else 50)
    for (source, arm), own in found.arms.groupby(["source", "arm"]):
        rows = data[
            (data["in_trial"] == (source == "trial")) & (data["treat"] == (arm == "treated"))
        ]
        curve = CumIncidenceRight(rows["time"], rows["event"])
        expected = np.r_[0, curve.cinc[0]][curve.times.searchsorted(own["time"], "right")]
        np.testing.assert_allclose(own["estimate"], expected, atol=1e-7)
        assert list(own["at_risk"]) == [(rows["time"] >= time).sum() for time in own["time"]]


@pytest.mark.parametrize("survival", ["risk", "rmst"])
@tolerates("OverlapWarning")
def test_the_last_time_is_what_combine_gives(survival):
    found, expected = model(survival=survival).curves([1, 3]), model().combine()
    assert (found.gamma, found.max_drift) == pytest.approx((expected.gamma, expected.max_drift))
    last = found.estimates().query("time == 3").drop(columns="time").reset_index(drop=True)
    pd.testing.assert_frame_equal(last, expected.estimates().drop([1, 4]).reset_index(drop=True))


@pytest.mark.parametrize(
    ("method", "tolerance"), [("km", 1e-6), ("cox", 1e-6), ("augmented", 0.004)]
)
@tolerates("CalibrationWarning", "OverlapWarning")
def test_an_earlier_time_is_a_model_with_that_horizon(method, tolerance):
    found = model(censoring=method).curves(2, 1.3, 0.05).estimates().set_index("estimator")
    expected = (
        model(censoring=method, horizon=2).bounds(1.3, 0.05).estimates().set_index("estimator")
    )
    columns = ["estimate", "ci_lower", "ci_upper"]
    np.testing.assert_allclose(found[columns], expected.loc[found.index, columns], atol=tolerance)


def steep(seed, rows=120):
    """So few rows, with so strong a covariate, that some times' outcome models are separated."""
    rng = np.random.default_rng(seed)
    x, z, treat = rng.normal(size=rows), *(rng.random((2, rows)) < 0.5)
    time, lost = rng.exponential(1 / (0.6 * np.exp(2 * x))), rng.exponential(5, rows)
    columns = {
        "time": np.minimum(time, lost),
        "event": time <= lost,
        "in_trial": np.arange(rows) % 2,
    }
    return model(
        pd.DataFrame({"x": x, "z": z, "treat": treat, **columns}), terms="x + z", horizon=2
    )


def test_a_time_does_not_depend_on_the_others_asked_for():
    times = np.linspace(0.2, 1.8, 9)
    for seed in range(12):
        study = steep(seed)._study
        for time, sources in zip(times, estimator._sources_by_time(study, times), strict=True):
            (alone,) = estimator._sources_by_time(study, np.array([time]))
            np.testing.assert_allclose(
                *(s.effect(Source.TRIAL).point for s in (sources, alone)), 1e-6, 1e-8
            )


def test_a_separated_time_rests_on_the_weights_alone():
    replaced, times = 0, np.linspace(0.2, 1.8, 9)
    for seed in range(12):
        for sources in estimator._sources_by_time(steep(seed)._study, times):
            fit = (nuisances := sources.target.nuisances).outcome(Source.TRIAL, 1)
            assert fit.models[0].separated < 1 or np.ptp(fit.values) == 0
            events = (nuisances.sample.outcome[fit.task.rows] == 1).sum()
            replaced += events >= 10 and np.ptp(fit.values) == 0
    assert replaced


@tolerates("OverlapWarning")
def test_curves_find_the_truth_where_late_entrants_are_never_followed():
    design = "staggered entry"
    found = model(simulate(design, 2, 30_000), design).curves([0.5, 1.5, 2.5], 1, 0).estimates()
    for row in found.query("estimator != 'combined'").itertuples():
        assert abs(row.estimate - truth(design, row.time)) < 3 * row.std_error < 0.04


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w", "groups": "site", "split": 3, "missing": "weight"},
        {"split": "holdout", "censoring": "cox"},
        {
            "learner": dt.Learners(outcome=RandomForestClassifier(3, min_samples_leaf=20)),
            "split": 2,
        },
    ],
)
@tolerates("SmallSampleWarning")
def test_curves_rise_and_stay_inside_their_limits(options):
    data = simulate(DESIGN, 3, 450).assign(w=lambda d: 1 + d.index % 4, site=lambda d: d.index // 5)
    data["time"] = data["time"].mask(data.index % 17 == 0)
    found = model(data, terms="x + entry + region", **options).curves(np.linspace(0, 3, 16))
    for _, own in found.arms.groupby(["source", "arm"]):
        values = own[["ci_lower", "estimate", "ci_upper"]].to_numpy()
        assert (np.diff(values, axis=0) >= 0).all() and (np.diff(values, axis=1) >= 0).all()
        assert values.min() >= 0 and 0 < values[0, 2] <= values.max() <= 1
    risks = found.arms.query("source == 'trial'").pivot(
        index="time", columns="arm", values="estimate"
    )
    effects = found.estimates().query("estimator == 'trial only'")
    np.testing.assert_allclose(effects["estimate"], risks["treated"] - risks["control"])
    assert effects["ci_lower"].iloc[0] < 0 < effects["ci_upper"].iloc[0]
    assert effects["ci_lower"].notna().all()
    assert text(pickle.loads(pickle.dumps(found))) == text(found)


def test_the_simultaneous_band_is_the_multiplier_bootstraps():
    fitted, times = model(simulate(DESIGN, 4, 9000)), np.linspace(0.5, 3, 8)
    found = (
        fitted.curves(times, 1, 0).estimates(simultaneous=True).query("estimator == 'trial only'")
    )
    influence = np.array(
        [s.effect(Source.TRIAL).influence for s in estimator._sources_by_time(fitted._study, times)]
    )
    draws = influence @ np.random.default_rng(1).normal(size=(9000, 2000))
    largest = np.abs(draws.T / np.linalg.norm(influence, axis=1)).max(axis=1)
    factors = (found["ci_upper"] - found["estimate"]) / found["std_error"]
    np.testing.assert_allclose(factors, np.quantile(largest, 0.95), rtol=0.04)
    assert factors.min() > 2.3


@pytest.mark.parametrize("kind", ["no outcomes", "controls"])
@tolerates("OverlapWarning")
def test_a_cohort_without_both_arms_leaves_the_trials_curves(kind):
    data = simulate(DESIGN, 5)
    if kind == "controls":
        data = data.query("in_trial or not treat")
    else:
        data = data.assign(time=data["time"].where(data["in_trial"]))
    found = model(data).curves([1, 3], max_drift=0.02)
    assert found.arms.groupby(["source", "arm"]).ngroups == 2 + (kind == "controls")
    last, expected = found.estimates().iloc[-2], model(data).combine(max_drift=0.02)
    assert (last.ci_lower, last.ci_upper) == pytest.approx(tuple(expected.conf_int().iloc[0]))
    assert len(found.plot().axes) == 2 + (kind == "controls")


def test_refuted_limits_leave_no_interval():
    data = simulate(DESIGN, 6, 6000)
    data["treat"] ^= data["in_trial"]
    with pytest.warns(dt.RefutedWarning, match="at 2 of the times, first at 2"):
        found = model(data).curves([2, 3], 1, 0)
    assert found.estimates().query("estimator == 'combined'")["ci_lower"].isna().all()


@tolerates("OverlapWarning")
def test_the_figure_has_steps_bands_and_the_numbers_at_risk():
    data = simulate(DESIGN, 0)
    found = model(data).curves()
    trial, _, effect = found.plot(simultaneous=True).axes
    assert [line.get_drawstyle() for line in trial.lines] == ["steps-post"] * 2
    own = found.arms.query("source == 'trial' and arm == 'treated'")
    np.testing.assert_allclose(trial.lines[1].get_ydata()[1:-1], own["estimate"])
    rows = data.query("in_trial and treat")
    counts = [str((rows["time"] >= tick).sum()) for tick in trial.get_xticks()]
    assert [label.get_text() for label in trial.texts][-len(counts) :] == counts
    assert len(trial.collections) == 2 and len(effect.get_legend().get_texts()) == 4
    figure, ax = plt.subplots()
    assert found.plot("cohort", ax=ax) is figure
    with pytest.raises(ValueError, match="one panel"):
        found.plot(ax=ax)


def test_curves_that_are_refused():
    for times in ([], [4], [-1], ["1"], [np.nan]):
        with pytest.raises(ValueError, match="times"):
            model().curves(times)
    with pytest.raises(ValueError, match="for a time to event"):
        build(simulate(DESIGN, 0), "time ~ treat | x").curves()


@pytest.mark.parametrize(
    ("population", "kept"),
    [
        ("treated", "x == x"),
        ("both", "x == x"),
        ("trial", "x == x"),
        ("trial", "in_trial or not treat"),
        ("trial", "in_trial == treat"),
    ],
)
def test_other_populations_end_at_what_combine_gives(population, kept):
    fitted = model(simulate(DESIGN, 7, 1500).query(kept), population=population)
    found, expected = fitted.curves([1, 3]), fitted.combine().estimates()
    expected = expected.query("estimator not in ('twice the strength', 'within the limits')")
    expected = expected.reset_index(drop=True)
    last = found.estimates().query("time == 3").drop(columns="time").reset_index(drop=True)
    pd.testing.assert_frame_equal(last, expected)
    assert fitted._study.target.label in text(found) and found.plot(simultaneous=True).axes


def test_the_trials_curve_widened_is_centred_on_the_trials_curve():
    data = simulate(DESIGN, 0, 600).query("in_trial or not treat")
    found = model(data).curves().estimates().pivot(index="time", columns="estimator")["estimate"]
    np.testing.assert_allclose(found["combined"], found["trial only"], atol=1e-8)
