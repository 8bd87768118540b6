"""`with_outcome` equals a fresh model and shares its weights."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from support import build, simulated

import drifttransport as dt
from drifttransport.nuisance.weighting import WeightingModels

quietly = pytest.mark.filterwarnings("ignore::drifttransport.DriftTransportWarning")
RIGHT = "treat | age + flag"
TREE = {"max_depth": 2, "min_samples_leaf": 40, "max_features": 1}
TREES = dt.Learners(
    outcome=DecisionTreeRegressor(**TREE),
    propensity=DecisionTreeClassifier(**TREE),
    sampling=DecisionTreeClassifier(**TREE),
)


@pytest.fixture
def data():
    data = simulated()
    rng = np.random.default_rng(1)
    n = len(data)
    data["z"] = data["age"] / 20 + rng.normal(size=n)
    data["patchy"] = data["z"].mask(rng.random(n) < 0.08)
    data["time"] = rng.exponential(3, n)
    data["status"] = rng.choice(3, n, p=[0.3, 0.5, 0.2])
    data["w"] = rng.uniform(1, 3, n)
    data["clinic"] = data.index % 20 + 20 * data["in_trial"]
    return data


def controls_only(data):
    return data[(data["in_trial"] == 1) | (data["treat"] == 0)]


def with_gaps(*names):
    def change(data):
        return data.assign(**{name: data[name].mask(data.index % 13 == 5) for name in names})

    return change


def completed(data):
    return [data, data.assign(age=data["age"] + (data.index % 9 == 0))]


def same(data):
    return data


DESIGNS = {
    "plain": (same, {}),
    "survey": (same, {"weights": "w", "groups": "clinic"}),
    "trees": (same, {"learner": TREES, "split": 2}),
    "repeated": (same, {"learner": TREES, "split": 2, "n_rep": 2}),
    "calibrated": (same, {"learner": dt.Learners(sampling="calibration"), "split": 2}),
    "treated": (same, {"population": "treated", "cohort_only": "site"}),
    "both": (same, {"population": "both", "trial_propensity": 0.5}),
    "external controls": (controls_only, {"population": "trial"}),
    "dropped": (with_gaps("y"), {}),
    "weighted": (with_gaps("y"), {"missing": "weight"}),
    "imputed": (with_gaps("age"), {"missing": "impute", "n_imputations": 2}),
    "completed": (completed, {}),
    "subset": (same, {"subset": lambda d: d["age"] < 65}),
}
OUTCOMES = {
    "I(z > 2)": {},
    "patchy": {},
    "Surv(time, status)": {"horizon": 2, "cause": 1},
}


def assert_same(found, expected):
    assert repr(found) == repr(expected)
    ours = found.combine()
    theirs = expected.combine()
    assert_frame_equal(ours.estimates(), theirs.estimates(), check_exact=True)
    assert str(ours.summary()) == str(theirs.summary())


@quietly
@pytest.mark.parametrize("design", DESIGNS)
def test_it_equals_a_fresh_model(data, design):
    change, options = DESIGNS[design]
    data = change(data)
    model = build(data, f"y ~ {RIGHT}", **options)
    model.combine()
    for outcome, reading in OUTCOMES.items():
        fresh = build(data, f"{outcome} ~ {RIGHT}", **options, **reading)
        assert_same(model.with_outcome(outcome, **reading), fresh)


def test_it_equals_a_fresh_model_from_two_frames_summaries_or_arrays(data):
    trial = data[data["in_trial"] == 1]
    summaries = dt.Moments(n=300, means={"age": 46, "flag": 0.5})
    for target in (data[data["in_trial"] == 0], summaries):
        model = build(trial, f"y ~ {RIGHT}", None, target=target)
        assert_same(model.with_outcome("z"), build(trial, f"z ~ {RIGHT}", None, target=target))
    rest = data["treat"], data[["age"]], data["in_trial"]
    z = data["z"]
    found = dt.DriftTransport(data["y"], *rest, random_state=0).with_outcome("z")
    assert_same(found, dt.DriftTransport(z, *rest, random_state=0))


@pytest.fixture
def fits(monkeypatch):
    """The names of the weighting models that get fitted."""
    names = []
    regress = WeightingModels.regress

    def counted(self, task):
        names.append(task.name)
        return regress(self, task)

    monkeypatch.setattr(WeightingModels, "regress", counted)
    return names


@quietly
@pytest.mark.parametrize("design", ["plain", "repeated", "weighted", "calibrated", "completed"])
@pytest.mark.parametrize("first", ["model", "sibling"])
def test_no_weighting_model_is_fitted_twice(data, fits, design, first):
    change, options = DESIGNS[design]
    model = build(change(data), f"y ~ {RIGHT}", **options)
    (model if first == "model" else model.with_outcome("z")).combine()
    assert len(fits) >= 3
    fits.clear()
    model.with_outcome("I(z > 2)").combine()
    model.with_outcome("z").with_outcome("Surv(time, status > 0)", horizon=2).combine()
    assert not fits


def test_other_rows_are_refitted_and_bootstrap_draws_are_not_kept(data, fits):
    model = build(data, f"y ~ {RIGHT}")
    model.fit_unconfounded(n_boot=20)
    assert len(model._recipe.shared._fits) == 3
    fits.clear()
    model.with_outcome("patchy").bounds(1.5)
    assert len(fits) == 3


@quietly
def test_fits_from_workers_are_shared(data, fits):
    model = build(data, f"y ~ {RIGHT}", learner=TREES, split=2)
    model.bounds(1.5, n_jobs=2)
    model.with_outcome("z").bounds(1.5)
    assert not fits


@pytest.mark.parametrize("pickled", [False, True])
def test_later_changes_do_not_reach_it(data, pickled):
    cut, ages, weights = 40, [20, 65], data["w"].to_numpy().copy()
    noise = np.random.default_rng(0).normal(size=len(data))
    learner = dt.Learners(outcome=DecisionTreeRegressor(**TREE))
    options = {"weights": weights, "subset": lambda d: d["age"].between(*ages), "learner": learner}
    right = "treat | I(age > cut) + noise"
    model = build(data, f"y ~ {right}", **options)
    fresh = build(data, f"z ~ {right}", **options)

    data.loc[:, ["z", "age"]] = 0
    data["later"] = data["y"]
    cut, ages[1], weights[:99], noise[:99] = cut + 9, 30, 9, 9
    learner.outcome.set_params(max_depth=1)
    if pickled:
        model = pickle.loads(pickle.dumps(model))
    assert_same(model.with_outcome("z"), fresh)
    with pytest.raises(dt.FormulaError, match="'later', which is neither a column"):
        model.with_outcome("later")
    with pytest.raises(dt.FormulaError, match="'cut' has changed"):
        model.with_outcome("I(z > cut / 20)")


def test_an_outcome_reads_the_callers_names_as_they_are_now(data):
    def halved(values):
        return values / 2

    cut = 15
    model = build(data, "I(y > cut) ~ treat | np.log(halved(age))")
    cut = 1  # noqa: F841
    outcome = "I(np.abs(halved(z)) > cut)"
    assert_same(
        model.with_outcome(outcome), build(data, f"{outcome} ~ treat | np.log(halved(age))")
    )


def test_an_unseeded_model_keeps_its_folds_and_a_random_subset(data):
    rng = np.random.default_rng(0)
    model = build(data, split=2, random_state=None, subset=lambda d: rng.random(len(d)) < 0.9)
    assert_same(model.with_outcome("y"), model)


def test_a_pickle_holds_the_data_once(data):
    padding = pd.DataFrame(np.random.default_rng(0).random((len(data), 100))).add_prefix("v")
    wide = data.join(padding)
    for model in (build(wide), build(wide).with_outcome("z")):
        assert len(pickle.dumps(model)) < 1.5 * wide.memory_usage().sum()


def test_a_time_to_an_event_keeps_the_models_reading(data):
    reading = {"horizon": 2, "survival": "rmst", "censoring": "cox"}
    model = build(data, f"Surv(time, status) ~ {RIGHT}", cause=1, **reading)
    for outcome, given, options in [
        ("Surv(time, status)", {"horizon": 3}, reading | {"horizon": 3, "cause": 1}),
        ("Surv(time, status > 0)", {}, reading),
        ("z", {}, {}),
    ]:
        fresh = build(data, f"{outcome} ~ {RIGHT}", **options)
        assert_same(model.with_outcome(outcome, **given), fresh)


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ("age", {}, "also among the covariates"),
        ("z ~ treat", {}, "out of place"),
        ([1.0, 2.0], {}, "must be a string"),
        ("z", {"horizon": 2}, "are for a time to event"),
        ("Surv(time, status > 0)", {}, "needs horizon="),
    ],
)
def test_a_bad_outcome_is_refused(data, outcome, options, message):
    with pytest.raises(ValueError, match=message):
        build(data).with_outcome(outcome, **options)
