"""Every named learner gives the same answer in any units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from support import build

import drifttransport as dt
from drifttransport.nuisance import forests
from drifttransport.nuisance.learners import CALIBRATION, FORESTS
from drifttransport.nuisance.scikit import forests as scikit_forests

FORMULA = "y ~ treat | hormone + visits + cost"
LEARNERS = {name: name for name in ("linear", *FORESTS)}
LEARNERS[CALIBRATION] = dt.Learners(sampling=CALIBRATION)
# A column's new values are scale × (value + origin).
UNITS = [
    {"hormone": (1e-9, 0), "visits": (1, 1.7e9), "cost": (1e40, 0), "y": (1e-10, 0)},
    {"hormone": (1e-40, 300), "visits": (1 / 7, -4), "cost": (1e-3, -1), "y": (1e40, 1e4)},
]


@pytest.fixture(autouse=True)
def _few_trees(monkeypatch):
    for module in (forests, scikit_forests):
        monkeypatch.setattr(module, "TREES", 8)


def confounded(n=900):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"hormone": rng.normal(size=n), "visits": rng.poisson(4, n)})
    data["cost"] = rng.lognormal(size=n)
    data["in_trial"] = data.index < n // 3
    data["treat"] = rng.binomial(1, np.where(data["in_trial"], 0.5, expit(data["hormone"])))
    data["y"] = 2 * data["hormone"] + data["visits"] / 2 + data["treat"] + rng.normal(size=n)
    return data


def answer(data, learner):
    frame = build(data, FORMULA, learner=learner, split=2).bounds(1.5).estimates()
    return frame[["estimate", "std_error"]].to_numpy()


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.filterwarnings("ignore::drifttransport.DriftTransportWarning")
def test_units_do_not_change_the_answer(name, binary):
    data = confounded()
    if binary:
        data["y"] = 1.0 * (data["y"] > 2)
    expected = answer(data, LEARNERS[name])
    for units in UNITS:
        columns = {key: scale * (data[key] + origin) for key, (scale, origin) in units.items()}
        found = answer(data.assign(**columns), LEARNERS[name])
        assert_allclose(found / units["y"][0], expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", FORESTS)
def test_one_wild_value_does_not_hide_a_column_from_a_forest(name):
    data = confounded()
    learner = build(data, FORMULA, learner=name)._study.spec.learners["outcome"]
    x = np.c_[np.ones(len(data)), data["hormone"]]
    y = 5 + 3.0 * (x[:, 1] > 0)
    x[x[:, 1].argmax(), 1] = 1e60
    fit = learner.fit(x, y, np.ones(len(y)), binary=False, start=None)
    assert_allclose(fit.predict(np.array([[1, -1.0], [1, 1.0]])), [5, 8], atol=1e-6)
