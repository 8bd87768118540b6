"""Multiple imputation, and its pooling. The data are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from sklearn.ensemble import RandomForestRegressor
from statsmodels.imputation.bayes_mi import MI
from support import build, converted, simulated, text, tolerates

import drifttransport as dt
from drifttransport.estimation.pooling import barnard_rubin


def gappy(n=600, seed=0, columns=("age", "site")):
    data, rng = simulated(n, seed), np.random.default_rng(seed)
    return data.assign(**{name: data[name].mask(rng.random(n) < 0.2) for name in columns})


def imputed(data, count=3, **options):
    return build(data, missing="impute", n_imputations=count, **options)


def frames_of(model):
    return [study.design.frame for study in model._study.each]


@pytest.fixture(scope="module")
def frames():
    return frames_of(imputed(gappy(), 5))


def by_rubin(values, errors):
    values, count = np.asarray(values), len(values)
    between = (1 + 1 / count) * values.var(axis=0, ddof=1)
    return values.mean(axis=0), np.sqrt(np.mean(np.square(errors), axis=0) + between)


@pytest.mark.parametrize(
    "call",
    [
        lambda m: m.fit_known_drift({"age": 0.01}),
        lambda m: m.fit(1.5, cov_type="sandwich"),
        lambda m: m.fit(1.5, n_boot=4),
        lambda m: m.fit_unconfounded(cov_type="sandwich"),
    ],
)
def test_a_fit_is_pooled_as_statsmodels_pools_it(frames, call):
    class Given:
        """Hands statsmodels' MI one completed frame after another."""

        data, rest = None, iter(frames)

        def update(self):
            self.data = next(self.rest)

    class Model:
        def __init__(self, frame):
            self.frame = frame

        def fit(self):
            return call(build(self.frame))

    expected = MI(Given(), Model, lambda frame: [frame], burn=0, nrep=5, skip=0).fit()
    found = call(build(frames))
    assert_allclose(found.params, expected.params)
    assert_allclose(found.cov_params(), expected.cov_params(), atol=1e-12)
    assert found.drift_params.equals(call(imputed(gappy(), 5)).drift_params)
    each = [call(build(frame)).get_prediction(frames[0].head(3), n_boot=3) for frame in frames]
    pooled = found.get_prediction(frames[0].head(3), n_boot=3)
    assert_allclose(
        [pooled.predicted_mean, pooled.se_mean],
        by_rubin([p.predicted_mean for p in each], [p.se_mean for p in each]),
    )


def test_the_degrees_of_freedom_and_missing_information_are_barnard_and_rubins(frames):
    each, found = [build(f).fit_known_drift() for f in frames], build(frames).fit_known_drift()
    share = 1.2 * np.var([f.ate for f in each], ddof=1) / found.ate_se**2
    complete = np.mean([f.df for f in each])
    old, observed = 4 / share**2, (complete + 1) / (complete + 3) * complete * (1 - share)
    assert found.df == pytest.approx(old * observed / (old + observed))
    rise = share / (1 - share)
    assert f"Missing information, trial: {(rise + 2 / (found.df + 3)) / (rise + 1):.1%}" in text(
        found
    )
    assert barnard_rubin(0.5, 5, np.inf) == 16


def test_the_bounds_and_their_covariance_are_pooled_before_any_interval(frames):
    each, found = (
        [build(f).bounds(1.5, max_r2=0.3) for f in frames],
        build(frames).bounds(1.5, max_r2=0.3),
    )
    assert_allclose(
        (found.upper, found.upper_se), by_rubin([b.upper for b in each], [b.upper_se for b in each])
    )
    pairs = np.array([b._answer.bounds.pairs[2].shared for b in each])
    between = 1.2 * np.cov([b.trial for b in each], [b.upper for b in each])[0, 1]
    assert found._answer.bounds.pairs[2].shared == pytest.approx(pairs.mean() + between)


@tolerates("AliasedColumnWarning", "OverlapWarning", "SeparationWarning")
def test_identical_frames_give_the_one_frames_answer(data):
    one, several = build(data), build([data, data])
    for call in (
        lambda m: m.combine(),
        lambda m: m.subgroups("site", 1.5, 0.3, effect="ratio"),
        lambda m: m.by_trial("flag", 1.5),
    ):
        columns = ["estimate", "ci_lower", "ci_upper"]
        assert_allclose(call(several).estimates()[columns], call(one).estimates()[columns], 2e-3)
    for method in ("wald", "score"):
        assert several.test_homogeneity(method).pvalue == pytest.approx(
            one.test_homogeneity(method).pvalue
        )
    pd.testing.assert_frame_equal(several.diagnostics().scores, one.diagnostics().scores)


def test_the_wald_tests_are_pooled_by_d2(frames):
    squares = np.array([build(frame).test_homogeneity().statistic for frame in frames])
    rise = 1.2 * np.sqrt(squares).var(ddof=1)
    expected = stats.f.sf(
        (squares.mean() / 5 - 1.5 * rise) / (1 + rise), 5, 5**-0.6 * 4 * (1 + 1 / rise) ** 2
    )
    assert build(frames).test_homogeneity().pvalue == pytest.approx(expected)


@pytest.mark.parametrize("column", ["x", "kind"])
@tolerates("DataWarning")
def test_imputing_removes_the_bias_of_dropping_rows(column):
    """The covariate goes missing with the outcome, in the treated arm; the effect is 2."""
    rng, n = np.random.default_rng(0), 12_000
    x, kind, treat = rng.normal(size=n), rng.choice(["b", "a", "c"], n), rng.integers(2, size=n)
    y = x + 1.5 * (kind == "b") + 2 * treat + rng.normal(size=n)
    data = pd.DataFrame(
        {"y": y, "treat": treat, "x": x, "kind": kind, "in_trial": np.arange(n) < n / 2}
    )
    data[column] = data[column].mask(rng.random(n) < treat * expit(y - 3.5))
    formula = "y ~ treat | x + kind"
    dropped, kept = build(data, formula).bounds(1), imputed(data, 5, formula=formula).bounds(1)
    assert abs(kept.lower - 2) < 3 * kept.lower_se < 2 - dropped.lower
    assert abs(kept.trial - 2) < 3 * kept.lower_se and kept.nobs == n


def test_only_gaps_change_and_they_take_observed_values_of_their_own_type():
    data = converted(
        gappy(columns=("age", "site", "flag")).astype,
        {"age": "Int64", "site": "category", "flag": "boolean"},
    )
    data["day"] = (pd.Timestamp("2020-01-01") + pd.to_timedelta(data.index % 50, "D")).where(
        data.index % 7 > 0
    )
    before = data.copy()
    model = imputed(data, formula="y ~ treat | np.log(age) + site + flag + I(day.dt.day)")
    first, second, _ = frames_of(model)
    assert data.equals(before) and first.dtypes.equals(data.dtypes) and not first.equals(second)
    assert first.notna().all(axis=None) and first.where(data.notna()).astype(data.dtypes).equals(
        data
    )
    assert first["age"].isin(data["age"].dropna()).all()
    counts = data["age"].isna().groupby(data["in_trial"]).sum()
    assert f"'age' (trial {counts[1]}, cohort {counts[0]})" in text(model.combine(2, 1))
    assert frames_of(imputed(data, formula=model.formula))[0].equals(first)


def test_discrete_predictors_do_not_share_a_handful_of_donors():
    data = simulated(3000).assign(
        y=lambda d: 1 * (d["y"] > 16), z=lambda d: np.random.default_rng(1).normal(size=3000)
    )
    gaps = data.index % 2 == 0
    filled = frames_of(imputed(data.assign(z=data["z"].mask(gaps)), formula="y ~ treat | z"))[0]
    assert filled["z"][gaps].nunique() > 500


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "groups": "clinic", "population": "treated"},
        {"formula": "Surv(time, event) ~ treat | age + site", "horizon": 16, "cohort_only": "flag"},
        {"formula": "lost ~ treat | age + site", "trial_only": "flag"},
        {"learner": dt.Learners(outcome=RandomForestRegressor(4, min_samples_leaf=20)), "split": 2},
    ],
)
@tolerates("SmallSampleWarning")
def test_every_method_works(options):
    data, rng = gappy(900, columns=("age", "site", "flag")), np.random.default_rng(0)
    end = rng.uniform(0, 90, 900)
    data = data.assign(
        w=1 + data.index % 2, clinic=data.index % 30 + 30 * data["in_trial"], study=data.index % 2
    )
    data = data.assign(
        time=np.minimum(data["y"], end), event=data["y"] < end, lost=data["y"].mask(end < 9)
    )
    model = imputed(data, 2, **options)
    results = [model.combine(effect="ratio"), model.sensitivity(max_gamma=2), model.diagnostics()]
    results += [model.subgroups("site", 1.5, 1), model.by_trial("study"), model.test_homogeneity()]
    results += [model.curves([14, 16], 1.5, 0.1)] if "horizon" in options else []
    results += [] if "population" in options else [model.fit_path([1, 2], n_boot=3)]
    for result in results:
        assert "Imputations: 2" in text(pickle.loads(pickle.dumps(result))) and result.nobs == 900
    assert len(model.nuisance_frame()) == 900


def test_a_target_of_rows_or_summaries():
    data = gappy()
    trial, cohort = (data[data["in_trial"] == source] for source in (1, 0))
    stacked = imputed(pd.concat([trial, cohort])).fit_known_drift()
    assert imputed(trial, source=None, target=cohort).fit_known_drift().ate == stacked.ate
    target = dt.Moments(n=200, means={"age": 47})
    model = imputed(trial, formula="y ~ treat | age", source=None, target=target)
    assert model.diagnostics().table_one.loc["age", "weighted_mean"] == pytest.approx(47)
    assert model.combine().nobs == len(trial)
    own = [frame.query("in_trial == 0") for frame in frames_of(stacked.model)]
    assert "'age' (cohort" in text(build(trial.dropna(), source=None, target=own).combine())


def test_what_cannot_be_pooled_says_why(frames):
    model = build(frames)
    for call, match in (
        (lambda: model.fit(penalty="cv"), "Tune on one"),
        (lambda: model.fit(n_boot=0).worst_case_weights, "own worst case"),
        (lambda: model.fit(n_boot=3).conf_int(method="percentile"), "not percentiles"),
        (
            lambda: build(frames, "y ~ treat | center(age)").fit(n_boot=0),
            "differ between imputations",
        ),
        (lambda: model.subgroups("pd.qcut(age, 7)"), "fixed values"),
        (lambda: build([frames[0], simulated(seed=1)]), "not imputations"),
        (lambda: imputed(frames), "imputed already"),
        (lambda: imputed(gappy(), 10**6), "at most 1,000"),
    ):
        with pytest.raises(ValueError, match=match):
            call()
