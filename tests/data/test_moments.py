"""A cohort known by its summaries, and calibration weights. Data are simulated unless read."""

import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import external
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor
from support import FORMULA, build, simulated, text, tolerates

import drifttransport as dt

MEANS = {"age": 48, "flag": 0.4, "site": {"east": 0.5, "north": 0.2}}
CALIBRATED = dt.Learners(sampling="calibration")


def matched(trial, formula=FORMULA, n=300, means=MEANS, sds=None, **options):
    return build(trial, formula, None, target=dt.Moments(n=n, means=means, sds=sds), **options)


@pytest.fixture
def trial(data):
    return data.query("in_trial == 1")


def test_the_reference_values():
    data = pd.read_csv(external("maic_trial.csv")).assign(treat=1)
    means = {"age": 50.0633333, "male": 0.49, "smoker": 58 / 300, "ecog0": 0.35}
    formula = "response ~ treat | age + male + smoker + ecog0"
    model = matched(data, formula, means=means, sds={"age": 3.2353589})
    found = model.diagnostics()
    assert found.effective_sizes["effective"].tolist() == pytest.approx([157.07, 300], abs=0.005)
    assert found.weights.max() / found.weights.mean() == pytest.approx(6.306, abs=5e-4)
    assert found.arm_check.loc["treated", "trial"] == pytest.approx(0.7163, abs=5e-5)
    with pytest.raises(dt.DataError, match="no control rows"):
        model.combine()


def test_the_weights_match_the_summaries_and_are_log_linear(trial):
    found = matched(trial, sds={"age": 12}).diagnostics()
    weights, table = found.weights / found.weights.sum(), found.table_one
    assert_allclose(
        table["weighted_mean"][["age", "flag", "site[east]", "site[west]"]], [48, 0.4, 0.5, 0.3]
    )
    assert (
        weights @ (trial["age"] - 48) ** 2 == pytest.approx(144)
        and table.loc["age", "cohort_sd"] == 12
    )
    columns = np.c_[
        pd.get_dummies(trial["site"]), trial[["age", "flag"]], trial["age"] ** 2
    ].astype(float)
    assert np.linalg.lstsq(columns, np.log(weights), rcond=None)[1] < 1e-12
    assert "Published" in text(found) and len(found.scores) == len(trial) == found.nobs


def test_a_cohorts_own_summaries_give_what_its_rows_give_under_calibration(data, trial):
    cohort = data.query("in_trial == 0")
    means = {**cohort[["age", "flag"]].mean(), "site": cohort["site"].value_counts(normalize=True)}
    ours, rows = matched(trial, n=len(cohort), means=means), build(data, learner=CALIBRATED)
    weights = [m.diagnostics().weights for m in (ours, rows)]
    assert_allclose(*(w / w.sum() for w in weights), rtol=1e-6)
    assert ours.fit_known_drift().ate == pytest.approx(rows.fit_known_drift().ate)
    assert ours.fit_known_drift().ate_se == pytest.approx(rows.fit_known_drift().ate_se, rel=0.01)


def test_the_summaries_add_the_effects_variance_over_n(trial):
    few, many = (matched(trial, n=n).fit_known_drift() for n in (20, 10**9))
    weights = few.model.diagnostics().weights
    effects = few.predict()
    variance = np.average((effects - np.average(effects, weights=weights)) ** 2, weights=weights)
    assert few.ate_se**2 - many.ate_se**2 == pytest.approx(variance / 20, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["y", "I(y > 16)"])
def test_the_error_is_the_spread_between_samples(outcome):
    fits = []
    for seed in range(120):
        data = simulated(700, seed).eval("y = y + 0.1 * treat * (age - 45)")
        cohort = data.query("in_trial == 0").head(40)
        summaries = {"means": cohort[["age"]].mean(), "sds": cohort[["age"]].std(ddof=0), "n": 40}
        fits.append(
            matched(
                data.query("in_trial == 1"), f"{outcome} ~ treat | age", **summaries
            ).fit_known_drift()
        )
    assert np.mean([f.ate_se for f in fits]) == pytest.approx(
        np.std([f.ate for f in fits]), rel=0.15
    )


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "groups": "clinic", "strata": "flag"},
        {"learner": dt.Learners(outcome=RandomForestRegressor(10, min_samples_leaf=9))},
        {
            "formula": "Surv(time, event) ~ treat | age + flag + site",
            "horizon": 30,
            "survival": "rmst",
        },
        {"formula": "gappy ~ treat | age + flag + site", "missing": "weight"},
        {"formula": "gappy ~ treat | I(age / 10) + flag + C(site)"},
    ],
)
def test_other_options_give_about_the_same_answer(trial, options):
    lost = np.random.default_rng(0).uniform(0, 200, len(trial))
    trial = trial.assign(
        w=1 + trial.index % 2, clinic=trial.index % 25, gappy=trial["y"].mask(lost < 15)
    )
    trial = trial.assign(time=np.minimum(trial["y"], lost), event=trial["y"] < lost)
    model, plain = matched(trial, sds={"age": 13}, **options), matched(trial).fit_known_drift()
    found = pickle.loads(pickle.dumps(model.combine()))
    assert found.ate == pytest.approx(plain.ate, abs=plain.ate_se) and "summaries" in text(found)
    assert model.diagnostics().table_one.loc["age", "weighted_mean"] == pytest.approx(48)
    assert "summaries" in found.describe() and model.sensitivity().tipping_drift == abs(found.ate)


def test_leaving_a_covariate_out_drops_its_sd_too(trial):
    model = matched(trial, "y ~ treat | age + flag", sds={"age": 10})
    without = matched(trial, "y ~ treat | flag").fit_known_drift()
    shift = model.sensitivity().drift_benchmarks.loc["age", "shift"]
    assert shift == pytest.approx(abs(model.fit_known_drift().ate - without.ate))
    assert "does not use the summaries of 'age', 'site'" in text(without)


@pytest.mark.parametrize(
    ("formula", "changes", "sds", "match"),
    [
        (FORMULA, {"flag": 40}, None, "'flag' is 40.*percentage"),
        (FORMULA, {"site": {"east": 50, "north": 20, "west": 30}}, None, "'site'.*percentages"),
        (FORMULA, {"site": {"east": 0.5}}, None, "'site' add up to 0.5"),
        (FORMULA, {"site": {"east": 0.5, "south": 0.5}}, None, "'south' in 'site'"),
        (FORMULA, {"site": 0.5}, None, "'site'.*mapping from level to share"),
        (FORMULA, {"age": 75}, None, "'age' is 75.*20 to 69"),
        (FORMULA, {}, {"age": 40}, "match the target in 'age'"),
        (FORMULA + " + I(age**2)", {}, None, r"no summary of the term 'I\(age \*\* 2\)'"),
        (FORMULA + " + age:flag", {}, None, "no summary of the term 'age:flag'"),
        (FORMULA + " + I(age > 60)", {"I(age > 60)": 0.95}, None, "match the target in.*age"),
    ],
)
def test_a_target_that_cannot_be_matched_names_the_covariate(trial, formula, changes, sds, match):
    with pytest.raises(dt.DataError, match=match):
        matched(trial, formula, means=MEANS | changes, sds=sds)


def test_what_needs_rows_says_so(trial):
    model = matched(trial)
    for call in (lambda: model.bounds(2), model.fit, lambda: model.subgroups("flag")):
        with pytest.raises(dt.DataError, match="summaries"):
            call()
    numbers = trial[["age", "flag"]]
    for frame in (numbers.mean().to_frame().T, numbers.describe()):
        with pytest.raises(dt.DataError, match=r"dt\.Moments"):
            build(trial, "y ~ treat | age + flag", None, target=frame)


@pytest.mark.parametrize("options", [{}, {"population": "trial"}, {"split": 3, "weights": "age"}])
def test_calibration_balances_a_cohort_of_rows_exactly(data, options):
    model = build(data, learner=CALIBRATED, **options)
    assert model.diagnostics().balance["after"].abs().max() < 1e-7
    plain = build(data, **options).combine()
    assert model.combine().ate == pytest.approx(plain.ate, abs=0.1)
    assert "calibration" in text(model.combine())


def test_calibration_names_a_covariate_that_it_cannot_reach(data):
    data["age"] += 60 * (1 - data["in_trial"])
    with pytest.raises(dt.DataError, match="match the target in 'age'"):
        build(data, learner=CALIBRATED).fit_known_drift()


def test_a_row_of_means_with_a_share_treated_is_pointed_to_moments(data):
    trial, cohort = (data.query(f"in_trial == {source}") for source in (1, 0))
    with pytest.raises(dt.DataError, match="Moments"):
        build(trial, "y ~ treat | age", None, target=cohort.mean(numeric_only=True).to_frame().T)


def test_table_one_shows_no_summary_that_was_not_given(data):
    means = {"I(age > 50)": 0.4, "flag": 0.5}
    trial, formula = data.query("in_trial == 1"), "y ~ treat | I(age > 50) + flag"
    table = build(trial, formula, None, target=dt.Moments(200, means)).diagnostics().table_one
    assert table["cohort_mean"].to_dict() == pytest.approx(means)


@tolerates("AliasedColumnWarning")
def test_shares_that_disagree_by_rounding_are_reconciled_and_by_more_are_named(data):
    trial = data.query("in_trial == 1")
    trial = trial.join(pd.get_dummies(trial["site"]).astype(int))

    def effect(terms, **means):
        table = dt.Moments(n=200, means={"age": 47, **means})
        return build(trial, f"y ~ treat | age + {terms}", None, target=table).fit_known_drift().ate

    shares = {"east": 0.42, "north": 0.45, "west": 0.14}
    as_columns = effect("east + north + west", **shares)
    assert as_columns == pytest.approx(effect("site", site=shares), abs=0.002)
    with pytest.raises(dt.DataError, match="summaries of 'east', 'north', 'west' contradict"):
        effect("east + north + west", **shares | {"west": 0.3})
    assert effect("east + north", east=0.42, north=0.45) == pytest.approx(as_columns, abs=0.01)
    with pytest.raises(dt.DataError, match="means= has the outcome, 'y'"):
        effect("east", east=0.4, y=15)
