"""Standard errors and degrees of freedom, against dense formulas and textbook special cases."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from dense import Dense, difference, gradient
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from support import build, logistic_model, simulated, text, tolerates, whole_weights

import drifttransport as dt

TERMS = "I(age / 20) + flag"
FORMULA = f"y ~ treat | {TERMS}"
DESIGNS = {
    "plain": {},
    "weights": {"weights": "w"},
    "folds": {"split": 3},
    "holdout": {"split": "holdout"},
    "clusters": {"groups": "clinic"},
    "everything": {"weights": "w", "groups": "clinic", "split": 3},
}
designs = pytest.mark.parametrize("options", DESIGNS.values(), ids=DESIGNS)
outcomes = pytest.mark.parametrize("binary", [False, True], ids=["continuous", "binary"])


def rows(binary=False, n=260):
    n += 400 * binary  # enough events that no arm gets a score interval
    data, rng = simulated(n), np.random.default_rng(1)
    data["w"] = whole_weights(data)
    data["clinic"] = rng.integers(12, size=n) + 12 * data["in_trial"]
    if binary:
        data["y"] = 1 * (data["y"] + rng.normal(0, 4, n) > 16.5)
    return data


def row(results, estimator):
    return results.estimates().set_index("estimator").loc[estimator]


@designs
@outcomes
def test_each_source_alone(binary, options):
    data = rows(binary)
    model = build(data, FORMULA, **options)
    dense, bounds = Dense(data, model, TERMS, **options), model.bounds(1)
    arms = [dense.trial_mean(arm) for arm in (0, 1)]
    expected = [(value, dense.se(influence)) for value, influence, _ in arms]
    assert_allclose(model.fit_known_drift().arms, expected, rtol=1e-5)
    for name, means in (("trial only", arms), ("cohort only", map(dense.cohort_mean, (0, 1)))):
        value, influence, _ = difference(*means)
        found = row(bounds, name)
        assert_allclose(
            [found["estimate"], found["std_error"]], [value, dense.se(influence)], rtol=1e-5
        )


@designs
@outcomes
def test_the_bounds(binary, options):
    data = rows(binary)
    model = build(data, FORMULA, **options)
    dense, found = Dense(data, model, TERMS, **options), model.bounds(1.7)
    (lower, below), (upper, above) = (dense.bound(sign, 1.7) for sign in (-1, 1))
    assert_allclose([found.lower, found.upper], [lower, upper], rtol=1e-5)
    assert_allclose([found.lower_se, found.upper_se], [dense.se(below), dense.se(above)], rtol=1e-5)


def tied_inverse(dense, arm, ratio):
    pi = dense.rows["sampling_score"].to_numpy()
    omega = pi * dense.chance("trial", arm) + (1 - pi) * dense.chance("cohort", arm) * ratio
    return (1 - pi) * np.where(dense.trial, 1, ratio) / omega


@designs
def test_equation_two(options):
    data, ratios = rows(), (0.7, 1.4)
    model, drifts = build(data, FORMULA, **options), (0.3, 0.02 * data["age"].to_numpy())
    dense = Dense(data, model, TERMS, **options)
    value, influence, _ = difference(
        *(
            dense.score(
                dense.y - drift * ~dense.trial,
                dense.arm(arm),
                tied_inverse(dense, arm, ratios[arm]),
                lambda mean, drift=drift: mean + drift,
            )
            for arm, drift in enumerate(drifts)
        )
    )
    fit = model.fit_unconfounded((0.3, lambda f: 0.02 * f["age"]), variance_ratio=ratios)
    assert_allclose([fit.ate, fit.ate_se], [value, dense.se(influence)], rtol=1e-5)


@pytest.mark.parametrize("design", ["plain", "everything"])
def test_equation_two_pools_a_binary_outcomes_two_models(design):
    data, ratios, drifts, options = rows(True), (0.7, 1.4), (0.05, -0.1), DESIGNS[design]
    model, arms = build(data, FORMULA, **options), []
    dense = Dense(data, model, TERMS, **options)
    own, units = dense.v * ~dense.trial, dense.units
    for arm, drift in enumerate(drifts):
        cells = dense.arm(arm) & dense.trial, dense.arm(arm) & ~dense.trial
        share = dense.w @ cells[0] / (dense.w @ dense.arm(arm))
        weights = dense.v * dense.arm(arm) * tied_inverse(dense, arm, ratios[arm])

        def tied(y, cells=cells, share=share, drift=drift, weights=weights):
            trial, cohort = (dense.predict(y, cell) for cell in cells)
            mean = share * trial + (1 - share) * (cohort - drift)
            return (mean + drift) @ own + (y - mean - drift * ~dense.trial) @ weights, mean

        value, mean = tied(dense.y)
        influence = own * (mean - own @ mean) / np.sqrt(1 - np.bincount(units, own)[units])
        loadings = gradient(lambda y, tied=tied: tied(y)[0], dense.y, dense.arm(arm))
        influence += loadings * sum(dense.noise(dense.y, cell) for cell in cells)
        arms.append((value, influence))
    value, influence = difference(*arms)
    fit = model.fit_unconfounded(drifts, variance_ratio=ratios)
    assert_allclose([fit.ate, fit.ate_se], [value, dense.se(influence)], rtol=1e-5)


def test_the_loadings_are_the_products_own_derivatives():
    data = rows()
    model, direction = build(data, FORMULA, split=3), np.random.default_rng(0).normal(size=260)
    dense = Dense(data, model, TERMS, split=3)
    moved = build(data.assign(y=data["y"] + direction), FORMULA, split=3)
    change = moved.fit_known_drift().ate - model.fit_known_drift().ate
    assert change == pytest.approx(difference(*map(dense.trial_mean, (0, 1)))[2] @ direction)


def test_many_small_clusters_and_a_few_large_ones():
    data = rows(n=1600)
    data["clinic"] = np.where(data.index < 200, data.index % 2, data.index // 6)
    data["y"] += 3 * np.random.default_rng(0).normal(size=300)[data["clinic"]]
    model = build(data, FORMULA, groups="clinic")  # the clusters span both sources
    dense = Dense(data, model, TERMS, groups="clinic")
    influence = difference(*map(dense.trial_mean, (0, 1)))[1]
    assert model.fit_known_drift().ate_se == pytest.approx(dense.se(influence), rel=1e-8)


def test_a_known_drift_adds_its_spread_over_the_cohort():
    data = rows()
    model = build(data, FORMULA)
    dense, cohort = Dense(data, model, TERMS), data["in_trial"] == 0
    drift = 0.1 * (data["age"] - data["age"][cohort].mean()) * cohort
    influence = difference(*map(dense.trial_mean, (0, 1)))[1]
    influence += drift.to_numpy() / np.sqrt(cohort.sum() * (cohort.sum() - 1))
    fit = model.fit_known_drift(lambda frame: 0.1 * frame["age"])
    assert fit.ate_se == pytest.approx(dense.se(influence))


def test_without_covariates_the_error_is_neymans(data):
    bounds = build(data, "y ~ treat | 1").bounds(1)
    for name, source in (("trial only", 1), ("cohort only", 0)):
        fit = smf.ols("y ~ treat", data[data["in_trial"] == source]).fit(cov_type="HC2")
        arms = data[data["in_trial"] == source].groupby("treat")["y"]
        found = row(bounds, name)
        assert found["std_error"] == pytest.approx(fit.bse["treat"])
        assert found["std_error"] == pytest.approx(np.hypot(*arms.sem()))


def test_a_cluster_randomised_trial_is_a_t_test_of_its_clusters_means():
    rng, clinic = np.random.default_rng(0), np.arange(24).repeat(10)
    y = rng.normal(size=24)[clinic] + rng.normal(size=240)
    data = pd.DataFrame({"y": y, "treat": clinic % 2, "in_trial": clinic < 12, "clinic": clinic})
    fit = build(data, "y ~ treat | 1", groups="clinic").fit_known_drift()
    means = data[data["in_trial"]].groupby("clinic").mean()
    test = smf.ols("y ~ treat", means).fit()
    assert (fit.ate, fit.ate_se) == pytest.approx((test.params["treat"], test.bse["treat"]))
    assert fit.df == pytest.approx(11)


@pytest.mark.parametrize("design", ["plain", "weights", "clusters"])
def test_degrees_of_freedom_are_satterthwaites(design):
    data, options = rows(), DESIGNS[design]
    model = build(data, FORMULA, **options)
    dense, fit = Dense(data, model, TERMS, **options), model.fit_known_drift()
    _, influence, loadings = difference(*map(dense.trial_mean, (0, 1)))
    terms, projected = [], np.zeros(len(data))
    for cell in (dense.trial & dense.arm(arm) for arm in (0, 1)):
        x, w = dense.x[cell], dense.w[cell]
        projected[cell] = w * (x @ np.linalg.solve(x.T * w @ x, loadings[cell] @ x))
    loads = np.sqrt(np.abs(loadings * projected))
    for source, sizes in ((dense.trial, loads), (~dense.trial, dense.v)):
        squares = np.bincount(dense.units, source * sizes**2)
        if dense.clustered:  # one correlation explains the excess over independent rows
            products = np.bincount(dense.units, source * sizes) ** 2 - squares
            excess = dense.se(influence * source) ** 2 / np.sum((influence * source) ** 2) - 1
            squares += np.clip(excess * squares.sum() / products.sum(), 0, 1) * products
        df = squares.sum() ** 2 / (squares @ squares) - dense.clustered
        terms.append(dense.se(influence * source) ** 4 / df)
    assert fit.df == pytest.approx(dense.se(influence) ** 4 / sum(terms))
    assert_allclose(fit.conf_int(0.1).iloc[0], stats.t.interval(0.9, fit.df, fit.ate, fit.ate_se))
    test = fit.t_test("ATE = 2")
    assert test.pvalue == pytest.approx(2 * stats.t.sf(abs(fit.ate - 2) / fit.ate_se, fit.df))


@tolerates("OverlapWarning", "SmallSampleWarning")
def test_a_row_that_fits_itself_borrows_the_others_spread():
    data = rows()
    alone = data.query("in_trial == 1").groupby("treat").head(1).index
    data["rare"] = 1 * (data.index.isin(alone) | ((data["in_trial"] == 0) & (data.index < 60)))
    fit = build(data, "y ~ treat | rare", trial_propensity=0.5).fit_known_drift()
    for arm, name in enumerate(("control", "treated")):
        own, cohort = data.query(f"in_trial == 1 and treat == {arm}"), data.query("in_trial == 0")
        common, share = own["y"][own["rare"] == 0], cohort["rare"].mean()
        variance = ((1 - share) * common.sem()) ** 2 + share**2 * common.var()
        variance += (own.groupby("rare")["y"].mean().diff()[1] * cohort["rare"].sem()) ** 2
        assert fit.arms["std_error"][name] == pytest.approx(np.sqrt(variance))


@outcomes
@pytest.mark.parametrize("split", ["none", 3])
def test_scikit_learns_linear_models_get_the_same_errors(binary, split):
    spec = logistic_model(1e-12, tol=1e-10) if binary else LinearRegression()
    ours, theirs = (
        build(rows(binary), FORMULA, split=split, learner=learner).bounds(1.5).estimates()
        for learner in ("linear", dt.Learners(outcome=spec))
    )
    assert_allclose(theirs["std_error"], ours["std_error"], rtol=1e-4)


def test_a_flexible_learner_has_least_squares_loadings_and_its_own_residuals():
    data, learner = rows(), dt.Learners(outcome=KNeighborsRegressor(10))
    model = build(data, FORMULA, split=3, learner=learner)
    dense, cohort = Dense(data, model, TERMS, split=3), data["in_trial"] == 0
    mean = dense.rows["trial_treated"]
    noise = dense.trial_mean(1)[2] * (data["y"] - mean)
    expected = np.sqrt(noise @ noise + mean[cohort].sem() ** 2)
    assert model.fit_known_drift().arms["std_error"]["treated"] == pytest.approx(expected)


@tolerates("SmallSampleWarning")
def test_the_bounds_interval_allows_for_in_sample_residuals():
    """Fitting a mean takes 1/n of each residual's variance, and so shortens the reach."""
    data = rows(n=60)
    model, counts = (
        build(data, "y ~ treat | 1"),
        data.query("in_trial == 0")["treat"].value_counts(),
    )
    found, centre = model.bounds(30), model.bounds(1).arms["lower"]
    stretch = np.sqrt(counts / (counts - 1))[[0, 1]].to_numpy()
    wide = centre.to_numpy()[:, None] + found.arms.sub(centre, axis=0).to_numpy() * stretch[:, None]
    limits = found.conf_int(0.5 - 1e-9)  # far apart, each end has a one-sided limit: here itself
    assert_allclose(limits, [wide[1, 0] - wide[0, 1], wide[1, 1] - wide[0, 0]], atol=1e-6)


@pytest.mark.parametrize("design", ["holdout", "everything"])
@tolerates("OutsideBoundsWarning")
def test_each_estimate_has_one_error_wherever_it_is_printed(design):
    model = build(rows(), FORMULA, **DESIGNS[design])
    known, bounds, fit = model.fit_known_drift(), model.bounds(2, 1), model.fit(2, n_boot=4)
    path, unconfounded = model.fit_path([1, 2], n_boot=4), model.fit_unconfounded(n_boot=4)
    results = [known, bounds, fit, path, unconfounded, model.sensitivity(), fit.bounds]
    results += [model.fit_known_drift(1), model.fit_unconfounded((0, 0))]
    frame = pd.concat([result.estimates() for result in results])
    frame = frame[~frame["estimator"].isin(["unconfounded", "anchored", "combined"])]
    spread = frame.fillna(0).groupby(["estimator", "gamma"]).std().fillna(0)
    assert len(frame) > 2 * len(spread) and (spread < 1e-7).all(axis=None)
    errors = [
        known.baseline_se,
        known.bse["ATE"],
        path.baseline_se,
        *path.to_frame()["baseline_se"],
    ]
    assert_allclose([*errors, row(fit, "trial only")["std_error"]], known.ate_se)
    assert unconfounded.cohort_se == row(bounds, "cohort only")["std_error"]
    assert model.bounds(1).lower_se == model.bounds(1).upper_se == unconfounded.cohort_se
    assert path.baseline == fit.baseline == pytest.approx(known.ate)
    for result in (known, bounds, fit, path, results[5]):
        assert f"{known.ate_se:.5f}" in text(result, digits=5)


def test_clusters_in_both_sources_are_counted_once():
    data = rows(n=600).assign(clinic=lambda frame: frame.index % 12)
    data["y"] += 0.25 * data["age"] * data["treat"]  # each source now gives half of the variance
    assert build(data, FORMULA, groups="clinic").fit_known_drift().df == 11


@pytest.mark.parametrize("binary", [False, True])
@tolerates("SmallSampleWarning")
def test_intervals_allow_for_the_shortfall_of_in_sample_bounds(binary):
    """Without covariates an arm's leverage is 1/n, and a risk's error is binomial."""
    data, gamma = simulated(400), 2
    cohort = data["in_trial"] == 0
    if binary:  # which puts the treated arm's risk near the kink
        data["y"] = 1 * (data["y"] > data["y"][cohort & (data["treat"] == 1)].quantile(0.65))
    model, short = build(data, "y ~ treat | 1"), 0
    bounds = model.bounds(gamma)

    def sharp(risk):
        return min(gamma * risk, 1 - (1 - risk) / gamma)

    for arm, y in data[cohort].groupby("treat")["y"]:
        if binary:
            risk = y.mean() if arm else 1 - y.mean()
            noisy = stats.norm(risk, np.sqrt(risk * (1 - risk) / len(y)))
            short += (1 - len(y) / cohort.sum()) * (sharp(risk) - noisy.expect(sharp))
        else:
            reach = abs(bounds.arms.iloc[arm, arm] - y.mean())
            short += reach * (np.sqrt(len(y) / (len(y) - 1)) - 1)
    # At a level of one half, an Imbens-Manski interval for wide bounds adds no margin.
    assert bounds.conf_int(0.5)[1] - bounds.upper == pytest.approx(short, rel=0.01)
