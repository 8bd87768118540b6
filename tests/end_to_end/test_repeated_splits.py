"""``n_rep`` averages over splits, and counts their noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.tree import ExtraTreeRegressor
from support import build, text

import drifttransport as dt
from drifttransport.estimation.repeats import split_seeds

SEEDS = split_seeds(0, 3)
TREE = dt.Learners(outcome=ExtraTreeRegressor(max_depth=3, min_samples_leaf=15))
ESTIMATORS = {
    "known": lambda model: model.fit_known_drift(),
    "unconfounded": lambda model: model.fit_unconfounded((0, 0)),
}


def pooled(fits):
    values = np.array([fit.ate for fit in fits])
    within = np.mean([fit.ate_se**2 for fit in fits])
    return values.mean(), np.sqrt(within + (1 + 1 / len(fits)) * values.var(ddof=1))


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize(
    "options",
    [
        {"split": 2, "groups": "clinic"},
        {"split": "holdout"},
        {"learner": TREE},
        {"learner": TREE, "split": "none"},
    ],
)
def test_it_pools_the_models_of_its_seeds(data, name, options):
    data["clinic"] = data.index % 30 + 30 * data["in_trial"]
    estimate = ESTIMATORS[name]
    each = [estimate(build(data, random_state=seed, **options)) for seed in SEEDS]
    found = estimate(build(data, n_rep=3, **options))
    assert len({fit.ate for fit in each}) == 3
    assert (found.ate, found.ate_se) == pytest.approx(pooled(each))


def test_each_imputation_gets_a_split(data):
    frames = [data.assign(age=data["age"] + k * (data.index % 9 == 0)) for k in range(3)]
    each = [
        build(frame, split=2, random_state=seed).fit_known_drift()
        for frame, seed in zip(frames, SEEDS, strict=True)
    ]
    found = build(frames, split=2, n_rep=2).fit_known_drift()
    assert (found.ate, found.ate_se) == pytest.approx(pooled(each))
    assert "Imputations: 3" in text(found) and "Repeated splits: 3" in text(found)
    with pytest.raises(ValueError, match="Use more imputations, or n_rep=3"):
        build(frames, split=2, n_rep=4)


@pytest.mark.filterwarnings("ignore::drifttransport.DriftTransportWarning")
def test_every_method_takes_it_and_none_speaks_of_imputation(data):
    data["study"] = data.index % 2
    data["time"] = np.exp(data["y"] / 5)
    data["event"] = data.index % 4 > 0
    options = {"split": 2, "n_rep": 2}
    model = build(data, "y ~ treat | age + flag", **options)
    combined = model.combine()
    results = [combined, model.bounds(1.5, 1), model.sensitivity(), model.test_homogeneity()]
    results += [model.subgroups("flag"), model.by_trial("study"), model.diagnostics()]
    results += [model.fit(1.5, n_boot=10), model.fit_unconfounded(n_boot=10)]
    results += [model.with_outcome("Surv(time, event)", horizon=20).curves([15, 20], 1.5, 0.1)]
    for found in results:
        assert "Repeated splits: 2" in text(found)
        assert "mputation" not in text(found) and "Missing information" not in text(found)
    assert "2 random splits" in combined.describe() and "mputation" not in combined.describe()


def test_without_a_split_it_changes_no_estimate(data):
    assert text(build(data, n_rep=5).bounds(1.5)) == text(build(data).bounds(1.5))


@pytest.mark.parametrize("split", ["none", 2])
def test_cross_validation_averages_its_risks_and_chooses_once(data, split):
    def tuned(**options):
        return build(data, split=split, **options).fit(penalty="cv", n_boot=0)

    risks = [tuned(random_state=seed).cv_results["risk"] for seed in SEEDS]
    found = tuned(n_rep=3)
    table = found.cv_results
    assert not np.allclose(risks[0], risks[1])
    assert_allclose(table["risk"], np.mean(risks, axis=0))
    assert found.penalty == table["penalty"][table["risk"].idxmin()]


@pytest.mark.parametrize("n_rep", [0, 1.5, True, "5", 10**6])
def test_a_bad_count_is_refused(data, n_rep):
    with pytest.raises(ValueError, match="n_rep must be"):
        build(data, n_rep=n_rep)
    with pytest.raises(ValueError, match="n_rep must be"):
        build(data).test_homogeneity(n_rep=n_rep)
