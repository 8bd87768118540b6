"""scikit-learn as it is used: composites, weights, seeds and column names."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import ensemble, linear_model
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.feature_selection import SelectKBest, mutual_info_regression
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV, ShuffleSplit
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler, TargetEncoder
from sklearn.svm import SVC, SVR
from sklearn.tree import DecisionTreeRegressor
from support import build, logistic_model, scaled_weights, simulated, tolerates

import drifttransport as dt
from drifttransport._utils.parallel import Execution
from drifttransport.methods.sensitivity.benchmarks import gamma_benchmarks
from drifttransport.nuisance.learners import LearnerChoice

TREES = {"max_depth": 2, "min_samples_leaf": 20}
LIGHT = {"n_estimators": 5, "learning_rate": 0.4, "verbose": -1, "n_jobs": 1}


def scaled(estimator):
    return make_pipeline(StandardScaler(), estimator)


def picking(*choices, last=None, **options):
    last = LinearRegression() if last is None else last
    return make_pipeline(make_column_transformer(*choices, **options), last)


def members(first, second):
    return [("first", scaled(first)), ("second", second)]


def fitted(data, spec, formula="y ~ treat | age + flag + site", role="outcome", **options):
    """A learner's predictions, fitted on all the trial's rows, and the rows of data they match."""
    study = build(data, formula, learner=dt.Learners(**{role: spec}), **options)._study
    sample, features = study.design.sample, study.design.sample.features[role]
    target = sample.outcome if role == "outcome" else sample.treatment
    fit = study.spec.learners[role].fit(
        features, target, sample.weights, binary=role != "outcome", start=None
    )
    return fit.predict(features)[study.design.positions.argsort()]


def design(data):
    return pd.get_dummies(data[["site", "age", "flag"]], drop_first=True, dtype=float).iloc[
        :, [2, 3, 0, 1]
    ]


ROSTER = {
    "penalised": (linear_model.RidgeCV(), scaled(LogisticRegression())),
    "trees": (
        ensemble.ExtraTreesRegressor(3, **TREES),
        ensemble.RandomForestClassifier(3, **TREES),
    ),
    "boosting": (
        ensemble.HistGradientBoostingRegressor(max_iter=3, learning_rate=0.5),
        ensemble.GradientBoostingClassifier(n_estimators=3, **TREES),
    ),
    "lightgbm": (LGBMRegressor(**LIGHT), LGBMClassifier(**LIGHT)),
    "kernels": (scaled(SVR()), CalibratedClassifierCV(scaled(SVC()), cv=2)),
    "stacks": (
        ensemble.StackingRegressor(members(Ridge(), LinearRegression()), cv=2),
        ensemble.StackingClassifier(members(LogisticRegression(), GaussianNB()), cv=2),
    ),
    "votes": (
        TransformedTargetRegressor(
            ensemble.VotingRegressor(members(Ridge(), Ridge())), transformer=StandardScaler()
        ),
        ensemble.VotingClassifier(members(LogisticRegression(), GaussianNB()), voting="soft"),
    ),
    "searches": (
        GridSearchCV(scaled(Ridge()), {"ridge__alpha": [1]}, cv=2),
        RandomizedSearchCV(GaussianNB(), {"var_smoothing": [1e-9]}, n_iter=1, cv=2),
    ),
    "by name": (
        picking((OneHotEncoder(), ["site"]), remainder="passthrough"),
        picking((OneHotEncoder(), ["site"]), (StandardScaler(), ["age"]), last=GaussianNB()),
    ),
}


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("name", ROSTER)
@tolerates("OutsideBoundsWarning", "OverlapWarning")
def test_common_learners_run_through_every_method(name, weights):
    data = simulated().assign(w=lambda d: 1 + d.index % 3)
    outcome, classifier = ROSTER[name]
    learner = dt.Learners(outcome=outcome, propensity=classifier, sampling=classifier)
    ours, linear = (
        build(data, learner=choice, weights=weights, split="none") for choice in (learner, "linear")
    )
    for method in (
        lambda m: m.fit_known_drift().ate,
        lambda m: m.fit(1.5, pseudo_outcome="augmented", n_boot=0).ate,
        lambda m: m.fit_unconfounded((0, 0)).ate,
        lambda m: m.bounds(1.5).upper,
    ):
        assert method(ours) == pytest.approx(method(linear), abs=0.4)
    assert np.isfinite(ours.fit(n_boot=0).predict(data.head())).all()
    assert ours.diagnostics().summary().tables
    if weights:  # these refit many times
        assert ours.fit_path([1, 2], n_boot=2)[2].n_boot_failed == 0
        assert len(gamma_benchmarks(ours._study, Execution())) == 3
    else:
        assert 0 < ours.test_homogeneity().pvalue < 1


def test_benchmarks_leave_a_named_factor_out(data):
    exact = logistic_model(1e-9, solver="newton-cg", tol=1e-8)
    spec = picking((OneHotEncoder(drop="first"), ["site"]), remainder="passthrough", last=exact)
    ours = build(data, learner=dt.Learners(propensity=spec), split="none").sensitivity()
    assert_allclose(ours.benchmarks, build(data).sensitivity().benchmarks, rtol=1e-4)


class Duck:
    """A classifier that inherits nothing, and lists its classes backwards."""

    def get_params(self, deep=True):
        return {}

    def fit(self, x, y):
        self.model, self.classes_ = GaussianNB().fit(x, y), np.array([1, 0])
        return self

    def predict(self, x):
        return self.model.predict(x)

    def predict_proba(self, x):
        return self.model.predict_proba(x)[:, ::-1]


class MixinLast(Duck, BaseEstimator, ClassifierMixin):
    pass


@pytest.mark.parametrize("role", ["outcome", "propensity"])
@pytest.mark.parametrize("kind", [Duck, MixinLast])
def test_any_classifier_is_read_through_its_probabilities(data, kind, role):
    data["y"] = 1 * (data["y"] > 16)
    x, target = design(data), data["y" if role == "outcome" else "treat"]
    expected = GaussianNB().fit(x, target).predict_proba(x)[:, 1]
    assert_allclose(fitted(data, kind(), role=role), expected)


@pytest.mark.parametrize(
    "spec",
    [SVC(), ensemble.VotingClassifier([("a", GaussianNB())]), GridSearchCV(SVC(), {"C": [1]})],
)
def test_hard_labels_are_refused(data, spec):
    with pytest.raises(ValueError, match="no predict_proba"):
        fitted(data.assign(y=1 * (data["y"] > 16)), spec)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "spec",
    [
        ensemble.VotingRegressor(members(LinearRegression(), LinearRegression())),
        TransformedTargetRegressor(scaled(LinearRegression()), transformer=StandardScaler()),
        make_pipeline(make_pipeline(StandardScaler()), scaled(LinearRegression())),
        GridSearchCV(Pipeline([("m", Ridge())]), {"m": [scaled(LinearRegression())]}, cv=2),
    ],
)
def test_weights_reach_the_models_inside_a_composite(data, spec, routing):
    data["w"] = 1 + 9 * (data["y"] > 16)
    expected = (
        LinearRegression().fit(design(data), data["y"], scaled_weights(data)).predict(design(data))
    )
    with sklearn.config_context(enable_metadata_routing=routing):
        assert_allclose(fitted(data, spec, weights="w"), expected)


@pytest.mark.parametrize("weighted", [True, False])
def test_a_transformer_gets_weights_unless_it_declines_them(data, weighted):
    x, data["w"] = design(data), 1 + 9 * data["flag"]
    w = scaled_weights(data)
    z = StandardScaler().fit(x, sample_weight=w if weighted else None).transform(x)
    with sklearn.config_context(enable_metadata_routing=True):
        spec = make_pipeline(StandardScaler().set_fit_request(sample_weight=weighted), Ridge(500))
    assert_allclose(fitted(data, spec, weights="w"), Ridge(500).fit(z, data["y"], w).predict(z))


def columns_of(member, **options):
    return make_column_transformer((member, slice(None)), **options)


@pytest.mark.parametrize(
    "holder",
    [
        columns_of(StandardScaler()),
        columns_of(StandardScaler()).set_output(transform="pandas"),
        make_column_transformer((StandardScaler(), ["age"]), remainder=StandardScaler()),
        columns_of(make_pipeline(FunctionTransformer(), StandardScaler())),
        make_union(StandardScaler(), "drop"),
        make_union(columns_of(make_union(StandardScaler()))),
    ],
)
def test_weights_reach_the_members_of_a_column_transformer_or_union(data, holder):
    x, data["w"] = design(data), 1 + 9 * data["flag"]
    w = scaled_weights(data)
    z = StandardScaler().fit(x, sample_weight=w).transform(x)
    expected = Ridge(500).fit(z, data["y"], w).predict(z)
    spec = make_pipeline(holder, Ridge(500))
    assert_allclose(fitted(data, spec, weights="w"), expected)
    assert_allclose(fitted(data, GridSearchCV(spec, {}, cv=2), weights="w"), expected)


def test_a_search_scores_a_pipeline_as_it_does_the_bare_model(data):
    data["y"] += 8 * (1 - data["flag"]) * np.sin(data["age"] / 2)  # depth helps the light rows
    data["w"], tree = 1 + 50 * data["flag"], DecisionTreeRegressor()
    bare = GridSearchCV(tree, {"max_depth": [2, 12]}, cv=3)
    piped = GridSearchCV(Pipeline([("tree", tree)]), {"tree__max_depth": [2, 12]}, cv=3)
    assert_array_equal(fitted(data, piped, weights="w"), fitted(data, bare, weights="w"))


@pytest.mark.parametrize(
    "spec",
    [
        ensemble.StackingRegressor(members(KNeighborsRegressor(), Ridge())),
        TransformedTargetRegressor(KNeighborsRegressor()),
        GridSearchCV(Pipeline([("m", Ridge())]), {"m": [Ridge(), KNeighborsRegressor()]}),
    ],
)
def test_the_part_that_takes_no_weights_is_named(data, spec):
    with pytest.raises(ValueError, match="holds KNeighborsRegressor, which takes no sample_weight"):
        build(data, learner=dt.Learners(outcome=spec), weights="age")


def test_weights_that_appear_at_fit_time_are_not_dropped(data):
    study = build(data, learner=dt.Learners(outcome=KNeighborsRegressor()))._study
    x, y = study.design.sample.features["outcome"], study.design.sample.outcome
    with pytest.raises(ValueError, match="takes no sample_weight"):
        study.spec.learners["outcome"].fit(x, y, x[:, 3], binary=False, start=None)


@pytest.mark.parametrize(
    "spec",
    [
        linear_model.RidgeCV(np.geomspace(1, 300, 15), cv=ShuffleSplit(1)),
        ensemble.StackingRegressor([("a", Ridge())], cv=KFold(2, shuffle=True)),
        GridSearchCV(Pipeline([("m", Ridge())]), {"m": [ensemble.ExtraTreesRegressor(1, **TREES)]}),
        make_pipeline(SelectKBest(mutual_info_regression, k=2), Ridge()),
        picking((TargetEncoder(), ["site"])),
    ],
)
def test_the_seed_reaches_every_source_of_chance(data, spec):
    before, state = repr(spec), np.random.get_state()[1:3]  # noqa: NPY002
    assert_array_equal(fitted(data, spec), fitted(data, spec))
    assert repr(spec) == before
    np.testing.assert_equal(np.random.get_state()[1:3], state)  # noqa: NPY002


def test_positions_and_design_names_follow_patsy(data):
    x = design(data).iloc[:, [0, 2]]
    expected = LinearRegression().fit(x, data["y"]).predict(x)
    for spec in (
        picking(("passthrough", [0, 2])),
        picking(("passthrough", ["site[T.north]", "age"])),
        make_pipeline(FunctionTransformer(lambda x: x[:, [0, 2]]), LinearRegression()),
    ):
        assert_allclose(fitted(data, spec), expected)


@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ("age + site", "site"),
        ("age + C(site, Sum)", "site"),
        ("age * site", "site"),
        ("age + I(site == 'west') + site", "site"),
        ("north + age + site", "site"),  # one of the factor's columns is dropped as aliased
        ("age + C(dose)", "dose"),
        ("age + ill", "ill"),
        ("age + Q('a b')", "a b"),
        ("standardize(age) + site", "age"),
        ("cr(age, df=4, constraints='center') + site", "age"),
    ],
)
@tolerates("AliasedColumnWarning")
def test_a_named_variable_arrives_with_its_own_values(data, terms, name):
    data = data.assign(north=3.0 * (data["site"] == "north"), dose=data.index % 3 * 5)
    data["ill"], data["a b"] = data["flag"] == 1, np.sqrt(data["age"])
    spec = picking((OneHotEncoder(), [name]))
    study = build(data, f"y ~ treat | {terms}", learner=dt.Learners(outcome=spec))._study
    table = study.spec.learners["outcome"].layout.table(study.design.sample.features["outcome"])
    expected = data[name].iloc[study.design.positions]
    assert list(table[name]) == (pytest.approx(list(expected)) if name == "age" else list(expected))


@pytest.mark.parametrize("declared", ["statically", "in code", "in a search"])
def test_a_named_factor_takes_the_place_of_its_dummies(data, declared):
    def encode(frame):
        assert len(frame["site"]) and list(frame) == ["site", "age", "flag"]
        return frame[["age", "flag"]].join(pd.get_dummies(frame["site"], drop_first=True))

    spec = make_pipeline(FunctionTransformer(encode), Ridge(50))
    if declared == "statically":
        choice = OneHotEncoder(drop="first"), ["site"]
        spec = picking(choice, remainder="passthrough", last=Ridge(50))
    elif declared == "in a search":
        spec = GridSearchCV(spec, {}, cv=2)
    expected = Ridge(50).fit(design(data), data["y"]).predict(design(data))
    assert_allclose(fitted(data, spec), expected)


def test_an_estimators_own_options_can_name_columns(data):
    by_name, by_position = (
        fitted(data, ensemble.HistGradientBoostingRegressor(max_iter=3, monotonic_cst=signs))
        for signs in ({"age": -1}, [0, 0, -1, 0])
    )
    assert_array_equal(by_name, by_position)


def test_lightgbm_accepts_patsys_names(data):
    choice = "passthrough", ["site[T.north]"]
    spec = picking(choice, remainder="passthrough", last=LGBMRegressor(**LIGHT))
    expected = LGBMRegressor(**LIGHT).fit(design(data), data["y"]).predict(design(data))
    assert_allclose(fitted(data, spec.set_output(transform="pandas")), expected)
    model = build(data, learner=dt.Learners(outcome=spec), split="none")
    fit = model.fit_known_drift()
    assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(data), fit.predict(data))


@pytest.mark.parametrize(
    "spec", [linear_model.PoissonRegressor(), LGBMRegressor(objective="poisson", **LIGHT)]
)
def test_a_librarys_refusal_of_the_data_is_a_data_error(data, spec):
    with pytest.raises(dt.DataError, match="target ran from -"):
        fitted(data.assign(y=data["y"] - 15), spec)


def test_a_bug_or_a_bad_setting_is_not_a_data_error(data):
    class Buggy(LinearRegression):
        def fit(self, x, y):
            if len(np.unique(y)) < len(y):  # only in a bootstrap draw
                np.vstack([x, y])
            return super().fit(x, y)

    for spec, message in ((Buggy(), "dimension"), (Ridge(alpha=-1), "alpha")):
        with pytest.raises(ValueError, match=message) as caught:
            build(data, learner=dt.Learners(outcome=spec), split="none").fit(n_boot=3)
        assert not isinstance(caught.value, dt.DataError)


@pytest.mark.parametrize(("dropout", "label"), [(False, "linear"), (True, "custom")])
def test_the_responses_learner_counts_only_with_dropout(dropout, label):
    choice = LearnerChoice.of(dt.Learners(response=GaussianNB()), dropout=dropout)
    assert (choice.label, "response" in choice.specs) == (label, dropout)
