import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import (
    GammaRegressor,
    LinearRegression,
    LogisticRegression,
    LogisticRegressionCV,
)
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier
from support import answers, build, estimates, logistic_model, tolerates

import drifttransport as dt
from drifttransport.estimation.bootstrap import Resampler
from drifttransport.nuisance.linear import expit, least_squares, logistic

EXACT_LOGIT = make_pipeline(StandardScaler(), logistic_model(1e-12, tol=1e-10, max_iter=1000))


@pytest.mark.parametrize("n", [60, 500, 40_000])
def test_fast_fits_equal_statsmodels(n):
    rng = np.random.default_rng(n)
    x, w = np.c_[np.ones(n), rng.normal(size=(n, 3))], rng.uniform(0.2, 3, n)
    y = x @ [1, 1, -1, 0] + rng.logistic(size=n)
    assert_allclose(least_squares(x, y, w).coefficients, sm.WLS(y, x, w).fit().params)
    glm = sm.GLM(y > 1, x, sm.families.Binomial(), var_weights=w).fit(tol=1e-13)
    for start in (None, np.array([5.0, -4, 4, 3])):
        fit = logistic(x, (y > 1) * 1.0, w, start)
        assert_allclose(fit.coefficients, glm.params, atol=1e-8)
        assert fit.separating_direction is None


def test_fast_fits_drop_the_later_of_two_aliased_columns():
    rng = np.random.default_rng(0)
    x, w = np.c_[np.ones(99), rng.normal(size=(99, 2))], np.ones(99)
    y, wide = (rng.random(99) < 0.5) * 1.0, np.c_[x[:, :2], 3 - x[:, 1], x[:, 2]]
    for fit in (least_squares, logistic):
        assert fit(wide, y, w).aliased == (2,)
        assert_allclose(fit(wide, y, w).predict(wide), fit(x, y, w).predict(x))


@pytest.mark.parametrize("split", ["none", "holdout", 3])
@pytest.mark.parametrize("weights", [None, "w"])
def test_scikit_learn_linear_models_equal_the_built_in_ones(data, split, weights):
    data["w"] = 1 + data.index % 3
    learner = dt.Learners(outcome=LinearRegression(), propensity=EXACT_LOGIT, sampling=EXACT_LOGIT)
    theirs = answers(build(data, learner=learner, split=split, weights=weights))
    assert_allclose(theirs, answers(build(data, split=split, weights=weights)), atol=1e-4)


def test_a_classifier_can_model_a_binary_outcome(data):
    data["y"] = (data["y"] > 16).astype(int)
    theirs = answers(build(data, learner=dt.Learners(outcome=EXACT_LOGIT), split="none"))
    assert_allclose(theirs, answers(build(data)), atol=1e-5)


def test_estimators_are_cloned_and_seeded(data):
    forest = RandomForestRegressor(5)
    learner = dt.Learners(outcome=make_pipeline(StandardScaler(), forest))
    first, again, other = (
        build(data, learner=learner, split="none", random_state=seed).fit_known_drift().ate
        for seed in (1, 1, 2)
    )
    assert first == again != other
    assert forest.random_state is None and not hasattr(forest, "estimators_")


def test_pipelines_can_pick_columns_by_name_and_searches_take_weights(data):
    data["w"] = 1 + data.index % 3
    by_name = make_pipeline(ColumnTransformer([("a", "passthrough", ["age"])]), LinearRegression())
    search = GridSearchCV(by_name, {"linearregression__fit_intercept": [True]}, cv=2)
    ours = build(data, learner=dt.Learners(outcome="age"), split=2, weights="w").fit_known_drift()
    theirs = build(
        data, learner=dt.Learners(outcome=search), split=2, weights="w"
    ).fit_known_drift()
    assert theirs.ate == pytest.approx(ours.ate)


def test_forest_is_the_papers_and_is_cross_fitted(data):
    model = build(data, learner="forest")
    for learner in model._study.spec.learners.values():
        params = learner.forest.estimator.get_params()
        assert [params[k] for k in ("n_estimators", "max_depth", "min_samples_leaf")] == [
            350,
            5,
            15,
        ]
    assert model._study.split == 5
    fit = build(data, learner="forest", split="none").fit_known_drift()
    assert fit.ate == pytest.approx(build(data).fit_known_drift().ate, abs=2 * fit.ate_se)


def test_each_nuisance_can_have_its_own_terms(data):
    learner = dt.Learners(outcome="I(age ** 2)", propensity="1", sampling="flag")
    found, trial = build(data, learner=learner).nuisance_frame(), data.query("in_trial == 1")
    outcome = smf.ols("y ~ I(age ** 2)", trial.query("treat == 1")).fit()
    assert_allclose(found["trial_treated"], outcome.predict(data))
    assert_allclose(found["trial_propensity"], trial["treat"].mean())
    assert_allclose(found["sampling_score"], data.groupby("flag")["in_trial"].transform("mean"))


def test_known_propensity_as_a_column_needs_no_cohort_values(data):
    design = (0.6 - 0.1 * data["flag"]).where(data["in_trial"] == 1)
    model = build(data.assign(p=design), trial_propensity="p")
    found = model.nuisance_frame()["trial_propensity"]
    assert_allclose(found[design.notna()], design.dropna())
    assert model.nobs == len(data) and np.isfinite(estimates(model)).all()
    constant = build(data.assign(p=design * 0 + 0.5), trial_propensity="p")
    assert_allclose(answers(constant), answers(build(data, trial_propensity=0.5)))


def test_cross_fitting_predicts_each_fold_from_the_others(data):
    rows = data.join(build(data, split=4).nuisance_frame())
    sizes = rows.groupby(["in_trial", "treat", "fold"]).size().unstack()
    assert (sizes.max(axis=1) - sizes.min(axis=1) <= 1).all()
    for fold, held in rows.groupby("fold"):
        training = rows[(rows["fold"] != fold) & (rows["in_trial"] == 0) & (rows["treat"] == 0)]
        expected = smf.ols("y ~ age + flag + site", training).fit().predict(held)
        assert_allclose(held["cohort_control"], expected)


def test_three_way_holdout_gives_each_fold_one_job(data):
    def fit(frame):
        return build(frame, split="holdout").fit(1.5, scale=False, n_boot=0)

    study = build(data, split="holdout")._study
    fold = np.empty(len(data))
    fold[study.design.positions] = study.nuisances(3).folds.labels
    assert_allclose(np.unique(fold, return_counts=True)[1], 200)
    base = fit(data)
    # Which folds' outcomes reach the trial's model, the drift and the effect?
    for label, source, reaches in [
        (0, 1, (True, True, True)),
        (1, 1, (False, False, False)),
        (1, 0, (False, True, True)),
        (2, 1, (False, False, True)),
        (2, 0, (False, False, False)),
    ]:
        nudge = (fold == label) & (data["in_trial"] == source) & (data["treat"] == 1)
        new = fit(data.assign(y=data["y"] + nudge))
        changed = [
            not np.allclose(new.predict(which=w), base.predict(which=w)) for w in ("trial", "drift")
        ]
        assert (*changed, not np.isclose(new.ate, base.ate)) == reaches


def test_copies_of_a_row_stay_in_one_fold(data):
    nuisances = build(data, split=5)._study.nuisances()
    draw = nuisances.take(Resampler.of(nuisances.sample, 0)(0))
    rows = set(zip(draw.sample.outcome, draw.folds.labels, strict=True))
    assert len(rows) == len(set(draw.sample.outcome)) < len(data)


def test_nuisances_are_fitted_once_per_model(data):
    class Counting(LinearRegression):
        fits = 0

        def fit(self, x, y):
            Counting.fits += 1
            return super().fit(x, y)

    model = build(data, learner=dt.Learners(outcome=Counting()), split="none")
    model.fit_known_drift(), model.fit(2, n_boot=0), model.fit_path([1, 3], n_boot=0)
    assert Counting.fits == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learner": dt.Learners(propensity=LinearRegression())}, "no predict_proba"),
        ({"learner": dt.Learners(outcome=LogisticRegression())}, "not binary"),
        ({"learner": dt.Learners(outcome=LinearRegression)}, "an instance"),
        (
            {"learner": dt.Learners(outcome=KNeighborsRegressor()), "weights": "age"},
            "sample_weight",
        ),
        ({"learner": LinearRegression()}, "dt.Learners"),
    ],
)
def test_unsuitable_learners_are_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        build(data, **options)


@pytest.mark.filterwarnings("ignore::FutureWarning:sklearn")
def test_less_plain_learners_run_through_the_bounds_and_benchmarks(data):
    picked = ColumnTransformer([("scaled", StandardScaler(), ["age", "flag"])])
    learner = dt.Learners(
        outcome=make_pipeline(StandardScaler(), GammaRegressor(alpha=0)),
        propensity=make_pipeline(picked, LogisticRegression()),
        sampling=LogisticRegressionCV(Cs=2, cv=2),
    )
    model = build(data, learner=learner, split="none", weights=np.ones(len(data)))
    assert model.bounds(2).upper == pytest.approx(build(data).bounds(2).upper, abs=0.05)
    assert model.sensitivity().benchmarks.index[0] == "age"
    # Less these drifts the counts are negative, so the two sources' own fits are pooled.
    expected = build(data).fit_unconfounded((100, 100)).ate
    assert model.fit_unconfounded((100, 100)).ate == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("effect", ["ratio", "odds_ratio"])
@tolerates("SmallSampleWarning")
def test_an_arm_with_no_events_has_no_ratio(data, effect):
    data["y"] = 1 * (data["y"] > 16) * ((data["treat"] == 1) | (data["in_trial"] == 0))
    with pytest.raises(dt.DataError, match="control arm is 0"):
        build(data).fit_known_drift(effect=effect)
    with pytest.warns(dt.SmallSampleWarning, match="has 0 events in its control arm") as caught:
        assert build(data).fit_known_drift().ate > 0.3
    assert dt.SeparationWarning not in [warning.category for warning in caught]


@tolerates("OverlapWarning")
def test_a_learner_that_memorises_the_sources_is_recalibrated(data):
    data["age"] = data["age"] + np.random.default_rng(0).random(len(data))
    model = build(data, learner=dt.Learners(sampling=DecisionTreeClassifier()), split="none")
    with pytest.warns(dt.CalibrationWarning, match="add up to 1% .* recalibrated"):
        weights = model.diagnostics().weights
    assert weights.sum() == pytest.approx((data["in_trial"] == 0).sum())


def test_a_separated_logistic_fit_does_not_depend_on_its_start():
    features = np.column_stack([np.ones(40), np.random.default_rng(0).normal(size=(40, 2))])
    target, weights = 1.0 * (features[:, 1] > 0), np.ones(40)
    cold, warm = (logistic(features, target, weights, s) for s in (None, np.array([0, 9.0, 2])))
    assert cold.separated == 1 and np.array_equal(cold.coefficients, warm.coefficients)


def test_a_logistic_fit_recovers_from_any_start():
    rng = np.random.default_rng(0)
    weights = np.ones(30)
    features = np.column_stack([weights, rng.normal(size=30), rng.random(30) < 0.3])
    target = 1.0 * (features[:, 1] + rng.logistic(size=30) > 0)
    expected = sm.Logit(target, features).fit(disp=False).params
    for start in rng.normal(size=(300, 3)) * rng.choice([3, 30, 300], (300, 1)):
        assert_allclose(logistic(features, target, weights, start).coefficients, expected, 1e-6)


def test_the_logistic_function_is_scipys():
    index = np.r_[-np.inf, np.linspace(-800, 800, 3201), np.inf]
    with np.errstate(over="raise"):
        assert_allclose(expit(index), special.expit(index), rtol=1e-14, atol=1e-300)
