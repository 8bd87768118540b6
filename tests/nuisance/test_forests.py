import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.ensemble import ExtraTreesRegressor, RandomForestClassifier, RandomForestRegressor
from sklearn.pipeline import make_pipeline
from support import build, text

import drifttransport as dt
from drifttransport.nuisance import forests as forest_module

PAPER = {"n_estimators": 350, "max_depth": 5, "min_samples_leaf": 15}


def learner(data, spec, role="outcome", seed=0):
    """A model's learner, without the change of units around a named forest."""
    model = build(data, learner=dt.Learners(**{role: spec}), random_state=seed)
    found = model._study.spec.learners[role]
    return getattr(found, "forest", found)


def rows(n, seed=0):
    """Simulated features with an intercept, a target and weights."""
    rng = np.random.default_rng(seed)
    x = np.c_[np.ones(n), rng.normal(size=(n, 4))]
    return x, x[:, 1] + (x[:, 2] > 0) + rng.normal(size=n), rng.uniform(0.5, 3, n)


@pytest.mark.parametrize("role", ["outcome", "sampling"])
def test_the_named_forest_is_exactly_scikit_learns(data, role):
    x, y, w = rows(150)
    ours = learner(data, "forest", role)
    settings = {**PAPER, "random_state": ours.estimator.random_state}
    if role == "outcome":
        w = np.ones(150)
        expected = RandomForestRegressor(**settings).fit(x[:, 1:], y).predict(x[:, 1:])
    else:
        y = 1.0 * (y > 0)
        forest = RandomForestClassifier(**settings).fit(x[:, 1:], y, sample_weight=w / w.mean())
        expected = forest.predict_proba(x[:, 1:])[:, 1]
    assert_array_equal(ours.fit(x, y, w, binary=role != "outcome", start=None).predict(x), expected)


@pytest.mark.parametrize("name", ["random", "extra", "lightgbm"])
def test_a_smoother_gives_weighted_leaf_means(data, name, monkeypatch):
    monkeypatch.setattr(forest_module, "_BLOCK", 1300)
    monkeypatch.setattr(forest_module, "_ROWS", 250)
    (x, y, w), new, target = rows(600), rows(7, 1)[0], rows(600, 2)[1]
    spec = {"random": RandomForestRegressor(5), "extra": ExtraTreesRegressor(5, max_depth=3)}
    fit = learner(data, spec.get(name, "lightgbm-forest")).fit(x, y, w, binary=False, start=None)
    if name == "lightgbm":
        trained, found = (fit.booster.predict(m[:, 1:], pred_leaf=True) for m in (x, new))
    else:
        trained, found = (fit.predictor.estimator.apply(m[:, 1:]) for m in (x, new))
    expected = [
        np.mean([np.average(target, weights=w * same) for same in (trained == row).T])
        for row in found
    ]
    smooth = pickle.loads(pickle.dumps(fit.smoother(x, w, new)))
    assert_allclose(smooth(target), expected, atol=1e-12)


def test_only_bare_forests_have_a_smoother(data):
    x, y, w = rows(100)
    piped = learner(data, make_pipeline(RandomForestRegressor(2)))
    assert not hasattr(piped.fit(x, y, w, binary=False, start=None), "smoother")


def test_lightgbm_forest_is_about_as_accurate_as_scikit_learns(data):
    (x, y, _), new = rows(400), rows(2000, 1)[0]
    truth = new[:, 1] + (new[:, 2] > 0)
    ours, theirs = (
        np.mean(
            (
                learner(data, name).fit(x, y, np.ones(400), binary=False, start=None).predict(new)
                - truth
            )
            ** 2
        )
        for name in ("lightgbm-forest", "forest")
    )
    assert ours == pytest.approx(theirs, rel=0.15)


def test_lightgbm_forest_gives_a_rare_class_its_share(data):
    x = rows(8000)[0]
    truth = expit(x[:, 1] - 4.3)
    y = 1.0 * (np.random.default_rng(1).random(8000) < truth)
    found = learner(data, "lightgbm-forest", "sampling").fit(
        x, y, np.ones(8000), binary=True, start=None
    )
    found, high = found.predict(x), x[:, 1] > 1
    assert found.mean() == pytest.approx(y.mean(), rel=0.02)
    assert found[high].mean() == pytest.approx(truth[high].mean(), rel=0.25)


@pytest.mark.parametrize("width", [4, 6, 12])
def test_lightgbm_forest_offers_every_column_equally_often(data, width):
    rng, roots = np.random.default_rng(0), []
    x, forest = rng.normal(size=(100, width + 1)), learner(data, "lightgbm-forest", "sampling")
    for j in range(width):  # a column that decides the target is the root whenever it is offered
        fit = forest.fit(x, 1.0 * (x[:, j + 1] > 0), np.ones(100), binary=True, start=None)
        trees = fit.booster.dump_model()["tree_info"]
        roots.append(np.mean([tree["tree_structure"]["split_feature"] == j for tree in trees]))
    assert np.ptp(roots) < 0.15 and max(roots) < 0.9


def test_lightgbm_forest_honours_weights(data):
    x, y, _ = rows(1000)
    y = 1.0 * (y > np.median(y))
    x[:, 1:] = rows(1000, 1)[0][:, 1:]
    fit = learner(data, "lightgbm-forest").fit(x, y, 1 + 2 * y, binary=True, start=None)
    assert np.average(fit.predict(x), weights=1 + 2 * y) == pytest.approx(0.75, abs=0.02)


def test_lightgbm_forests_leaves_hold_fifteen_rows_or_their_weight(data):
    x, y, _ = rows(400)

    def smallest_leaf(weights):
        fit = learner(data, "lightgbm-forest").fit(x, y, weights, binary=False, start=None)
        leaves = fit.booster.predict(x[:, 1:], pred_leaf=True)
        return min(np.bincount(tree).min() for tree in leaves.T)

    assert smallest_leaf(np.ones(400)) >= 15 > smallest_leaf(np.exp(2 * x[:, 1]))


@pytest.mark.parametrize(("n", "varies"), [(2, 1), (20, 1), (45, 1), (200, 0)])
def test_lightgbm_forest_keeps_the_level_when_trees_cannot_split(data, n, varies):
    x, y, w = rows(n)
    fit = learner(data, "lightgbm-forest").fit(x * varies, 1e9 + y, w, binary=False, start=None)
    found = np.average(fit.predict(x) - 1e9, weights=w)
    assert found == pytest.approx(np.average(y, weights=w), abs=0.1 if varies else 1e-6)


def test_lightgbm_forest_is_seeded_and_pickles(data):
    x, y, w = rows(200)
    first, again, other = (
        learner(data, "lightgbm-forest", seed=seed).fit(x, y, w, binary=False, start=None)
        for seed in (1, 1, 2)
    )
    assert_array_equal(first.predict(x), pickle.loads(pickle.dumps(again)).predict(x))
    assert not np.allclose(first.predict(x), other.predict(x))


def test_lightgbm_forest_is_named_in_the_summary(data, capfd):
    fit = build(data, learner="lightgbm-forest", split=2).fit_known_drift()
    assert "lightgbm-forest" in text(fit) and capfd.readouterr() == ("", "")
    assert fit.ate == pytest.approx(build(data).fit_known_drift().ate, abs=2 * fit.ate_se)


def test_without_lightgbm_the_error_names_the_extra(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(ImportError, match="pip install lightgbm"):
        build(data, learner="lightgbm-forest")
