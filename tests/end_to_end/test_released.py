"""The interface, the estimates and the checkpoints of the releases 3d1917d and 43173c7."""

import inspect
import re
from functools import partial
from operator import attrgetter

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from support import build, estimates, simulated, tolerates

import drifttransport as dt
from drifttransport import datasets, simulation

MODEL = (
    "trial=None, treated=None, learner='linear', trial_propensity=None, split='auto', clip=0.01, "
    "sieve=None, weights=None, groups=None, missing='drop'"
)
DRAWS = "n_boot=500, n_jobs=1, progress='auto'"
FIT = (
    "penalty=0.2, penalty_type='l2', bound=1.0, scale=True, pseudo_outcome='ipw', solver='auto', "
    + DRAWS
)
LIMITS = "alpha=0.05, *, method='normal'"
DATASET = "data, formula, source, description, benchmark=None, benchmark_se=None, groups=None"
STRENGTHS = "n, *, u_strength=1.0, bias_strength=1.5, random_state=None"
SIGNATURES = {
    "DriftTransport": "endog, treatment, exog, source, exog_drift=None, *, drift_intercept=True, "
    f"{MODEL}, random_state=None",
    "DriftTransport.from_formula": f"formula, data, source=None, *, target=None, {MODEL}, "
    "subset=None, eval_env=None, random_state=None",
    "DriftTransport.nuisance_frame": "",
    "DriftTransport.fit": f"gamma=1.0, *, {FIT}",
    "DriftTransport.fit_path": f"gammas, *, {FIT}",
    "DriftTransport.fit_known_drift": "drift=None",
    "DriftTransport.fit_unconfounded": f"arm_drifts=None, *, variance_ratio='constant', {DRAWS}",
    "DriftTransport.bounds": "gamma, max_drift=None, *, quantile='residual'",
    "DriftTransport.sensitivity": "*, alpha=0.05, max_gamma=10.0, max_drift=None, progress='auto'",
    "DriftTransport.test_homogeneity": "method='wald', *, trim=0.01",
    "DriftTransport.diagnostics": "",
    "Learners": "*, outcome='linear', propensity='linear', sampling='linear'",
    "Sieve": "*, smoothness=2, pieces='rule', degree=None, additive=False, bound=None",
    "EffectResults.cov_params": "",
    "EffectResults.conf_int": LIMITS,
    "EffectResults.t_test": "r_matrix",
    "EffectResults.wald_test": "r_matrix, *, scalar=True",
    "EffectResults.summary_frame": LIMITS,
    "EffectResults.predict": "newdata=None, which='cate', *, exog_drift=None",
    "EffectResults.plot_drift": "covariate, *, alpha=0.05, ax=None",
    "MinimaxResults.summary_frame": LIMITS,
    "MinimaxResults.summary": LIMITS,
    "KnownDriftResults.summary": "alpha=0.05",
    "UnconfoundedResults.summary": LIMITS,
    "PathResults.to_frame": LIMITS,
    "PathResults.summary": "alpha=0.05",
    "PathResults.plot": "*, alpha=0.05, benchmarks=True, ax=None",
    "BoundsResults.conf_int": "alpha=0.05",
    "BoundsResults.summary": "alpha=0.05",
    "SensitivityResults.summary": "",
    "SensitivityResults.plot": "*, ax=None",
    "HomogeneityResults.to_frame": "alpha=0.05",
    "HomogeneityResults.summary": "alpha=0.05",
    "DiagnosticsResults.summary": "",
    "DiagnosticsResults.plot": "which=None, *, ax=None",
    "datasets.Dataset": DATASET,
    "datasets.load_actg175": "path, sample=None",
    "datasets.load_hiv": "sample='women'",
    "datasets.load_star": "",
    "datasets.load_wihs": "path",
    "simulation.SimulatedData": f"{DATASET}, drift=None, drift_params=None, arm_drifts=None, "
    "gamma=None, effects=None",
    "simulation.bounded": "n, *, gamma=2.0, bias_strength=1.5, random_state=None",
    "simulation.data_guided": "model, *, gamma=1.5, bias='up', random_state=None",
    "simulation.linear": STRENGTHS,
    "simulation.nonlinear": STRENGTHS,
    "simulation.quadratic": STRENGTHS,
    "simulation.small_drift": "n, *, u_strength=1.0, random_state=None",
    "simulation.monte_carlo": "experiment, grid=None, *, n_reps=100, path=None, random_state=0, "
    "n_jobs=1, progress='auto'",
}
JOBS, SCALE = "n_jobs=1, progress='auto'", "effect='difference'"
SECOND = "control=None, horizon=None, survival='risk', censoring='km'"
GROUPS = f"gamma=None, max_drift=None, *, {SCALE}, {JOBS}"
ADDED_IN_43173C7 = {
    "DriftTransport": f"*, event=None, {SECOND}",
    "DriftTransport.from_formula": f"*, {SECOND}",
    "DriftTransport.fit": "*, max_drift=None, cov_type='auto'",
    "DriftTransport.fit_path": "*, max_drift=None, cov_type='auto'",
    "DriftTransport.fit_known_drift": f"*, {SCALE}, {JOBS}",
    "DriftTransport.fit_unconfounded": "*, cov_type='auto'",
    "DriftTransport.bounds": f"*, {SCALE}, {JOBS}",
    "DriftTransport.sensitivity": f"*, {SCALE}, n_jobs=1",
    "DriftTransport.subgroups": f"by, {GROUPS}, eval_env=None",
    "DriftTransport.by_trial": f"column, {GROUPS}",
    "Learners": "*, response='linear'",
    "Results.estimates": "alpha=0.05",
    "Results.plot_estimates": "*, alpha=0.05, ax=None",
    "EffectResults.get_prediction": "newdata=None, which='cate', *, exog_drift=None, "
    f"n_boot=None, {JOBS}",
    "PredictionResults.conf_int": "alpha=0.05",
    "PredictionResults.summary_frame": "alpha=0.05",
    "GroupResults.summary": "alpha=0.05, *, digits=4",
    "GroupResults.plot": "*, alpha=0.05, ax=None",
    "compare": "results, *, alpha=0.05, digits=3",
    "Comparison.estimates": "alpha=None",
    "Comparison.plot_estimates": "*, alpha=None, ax=None",
}
NEW_DEFAULTS = {"clip": "auto", "n_boot": None, "censoring": "augmented"}


@pytest.mark.parametrize(("name", "arguments"), [*SIGNATURES.items(), *ADDED_IN_43173C7.items()])
def test_arguments_keep_their_names_places_and_defaults(name, arguments):
    then = inspect.signature(eval(f"lambda {arguments}: None")).parameters
    now = dict(inspect.signature(attrgetter(name)(dt)).parameters)
    now.pop("self", None)
    for place, old in enumerate(then.values()):
        assert old.default is old.empty or (
            now[old.name].default == NEW_DEFAULTS.get(old.name, old.default)
        )
        if old.kind is not old.KEYWORD_ONLY:
            assert list(now)[place] == old.name and now[old.name].kind is old.kind
    required = {name for name, new in now.items() if new.default is new.empty}
    assert required <= set(re.findall(r"\w+", SIGNATURES.get(name, arguments)))


@pytest.mark.parametrize(
    ("base", "names"),
    [
        (ValueError, "DataError FormulaError"),
        (RuntimeError, "SolverError BootstrapError"),
        (UserWarning, "DriftTransportWarning"),
        (
            dt.DriftTransportWarning,
            "AliasedColumnWarning BootstrapWarning MissingDataWarning OutOfRangeWarning "
            "OutsideBoundsWarning OverlapWarning RefutedWarning SeparationWarning "
            "SlowBootstrapWarning SmallSampleWarning",
        ),
    ],
)
def test_errors_and_warnings_keep_their_bases(base, names):
    for name in names.split():
        assert issubclass(getattr(dt, name), base)
        assert getattr(dt, name) is getattr(dt.exceptions, name)


@pytest.fixture(scope="module")
def model():
    options = {"trial": 1, "treated": 1, "learner": dt.Learners(outcome="age"), "clip": 0.01}
    return build(simulated(), "y ~ treat | age + flag", split="none", missing="raise", **options)


def check(result, kind, types):
    assert isinstance(result, kind) and result.nobs == result.model.nobs == 600
    for expected, names in types.items():
        for name in names.split():
            assert isinstance(getattr(result, name), expected), name
    summary = result.summary()
    for form in (summary.as_text, summary.as_html, summary.as_latex, summary.as_csv):
        assert "280" in form()  # the trial's rows


def has(frame, columns):
    return set(columns.split(", ")) <= set(frame.columns)


def check_effect(fit):
    series = "drift_params params bse tvalues pvalues"
    types = {float: "ate ate_se", pd.Series: series, pd.DataFrame: "draws", int: "n_boot_failed"}
    check(fit, dt.EffectResults, types)
    assert fit.cov_params().loc["ATE", "ATE"] == pytest.approx(fit.ate_se**2)
    frame = fit.summary_frame(0.1, method="normal")
    assert list(frame.columns) == ["coef", "std err", "z", "P>|z|", "ci_lower", "ci_upper"]
    assert_allclose(frame[["ci_lower", "ci_upper"]], fit.conf_int(0.1)[[0, 1]])
    assert fit.t_test("ATE = 2").pvalue == pytest.approx(fit.wald_test("ATE = 2").pvalue)
    new = pd.DataFrame({"age": [30, 60], "flag": [0, 1]})
    assert_allclose(fit.predict(new), fit.predict(new, "drift") + fit.predict(new, which="trial"))


def test_minimax_results(model):
    fit = model.fit(1.5, penalty="cv", penalty_type="l2", bound=1.0, n_boot=5, progress=False)
    check_effect(fit)
    types = {float: "gamma penalty baseline worst_case_risk", bool: "box_active outside_bounds"}
    types |= {type(None): "sieve_pieces", pd.Series: "worst_case_weights"}
    check(fit, dt.MinimaxResults, types | {dt.BoundsResults: "bounds"})
    assert list(fit.cv_results.columns) == ["penalty", "risk"]
    assert_allclose(fit.conf_int(0.5, method="percentile"), fit.draws.quantile([0.25, 0.75]).T)


def test_known_drift_and_unconfounded_results(model):
    known, estimated = model.fit_known_drift({"age": 0.01}), model.fit_unconfounded(n_boot=5)
    check(known, dt.KnownDriftResults, {float: "baseline baseline_se"})
    types = {float: "cohort_ate cohort_se efficiency_gain efficiency_gain_bound"}
    check(estimated, dt.UnconfoundedResults, types)
    for fit in (known, estimated, model.fit_unconfounded((0, 1), variance_ratio=(1, 1))):
        check_effect(fit)
    arms = ["control", "treated"]
    assert list(estimated.variance_ratios.index) == list(estimated.arm_drift_params) == arms


def test_path_results(model):
    path = model.fit_path([1, 2], n_boot=3)
    check(path, dt.PathResults, {float: "baseline baseline_se", pd.Series: "ate ate_se"})
    assert path.gammas == [fit.gamma for fit in path] == [1, 2] and len(path) == 2
    assert path[2].ate == path.ate[2]
    assert ", ".join(path.to_frame(0.1, method="percentile")) == (
        "gamma, ate, ate_se, ci_lower, ci_upper, baseline, baseline_se, anchored, lower, upper, "
        "bounds_ci_lower, bounds_ci_upper, outside_bounds, penalty, box_active"
    )


def test_bounds_and_sensitivity_results(model):
    bounds, found = model.bounds(1.5, 1, quantile="regression"), model.sensitivity(max_gamma=4)
    floats = "gamma max_drift lower upper lower_se upper_se trial anchored least_drift"
    check(bounds, dt.BoundsResults, {float: floats, bool: "refuted"})
    low, high = bounds.conf_int(0.1)
    assert low < bounds.lower < bounds.upper < high
    floats = "compatible_gamma compatible_gamma_lower tipping_gamma tipping_gamma_ci"
    check(found, dt.SensitivityResults, {float: floats})
    assert has(found.benchmarks, "50%, 90%, 95%, max")
    assert has(found.frontier, "gamma, max_drift, ci_lower, ci_upper, status")


def test_homogeneity_and_diagnostics_results(model):
    test, found = model.test_homogeneity("score", trim=0.02), model.diagnostics()
    types = {float: "statistic pvalue theta theta_se", int: "df n n_retained n_trimmed"}
    check(test, dt.HomogeneityResults, types | {str: "method"})
    assert has(test.to_frame(0.1), "n, retained, trimmed, theta, se, statistic, pvalue, reject")
    check(found, dt.DiagnosticsResults, {pd.Series: "clipped outside_support"})
    assert has(found.scores, "in_trial, treatment, weight, sampling_score, cohort_propensity")
    assert has(found.overlap, "min, 5%, 50%, 95%, max")
    assert has(found.balance, "before, after, arms_before, arms_after")
    assert has(found.effective_sizes, "rows, effective")
    assert list(found.clipped.index) == ["sampling score", "trial propensity", "cohort propensity"]
    assert ", ".join(model.nuisance_frame()) == (
        "sampling_score, trial_propensity, trial_control, trial_treated, cohort_propensity, "
        "cohort_control, cohort_treated"
    )


def test_plots_draw_on_the_axes_given(model):
    path, found = model.fit_path([1, 2], n_boot=3), model.diagnostics()
    plots = [partial(found.plot, which) for which in ("overlap", "propensity", "balance")]
    plots += [partial(path.plot, alpha=0.1, benchmarks=False), model.sensitivity().plot]
    figure, axes = pyplot.subplots(6)
    for plot, ax in zip([*plots, partial(path[2].plot_drift, "age")], axes, strict=True):
        assert plot(ax=ax) is figure and ax.has_data()
    pyplot.close(figure)


def test_the_array_constructor(model):
    data = simulated()
    arrays = [data[name].to_numpy() for name in ("y", "treat", ["age", "flag"], "in_trial")]
    plain = dt.DriftTransport(*arrays, data[["age"]].to_numpy(), drift_intercept=False)
    expected = build(data, "y ~ treat | age + flag | 0 + age").fit(2, n_boot=0).predict()
    found = plain.fit(2, n_boot=0).predict(arrays[2], exog_drift=arrays[2][:, :1])
    assert_allclose(found, expected)
    assert plain.formula is None and model.formula == "y ~ treat | age + flag"
    assert model.drift_names == ["Intercept", "age", "flag"]


@tolerates("AliasedColumnWarning", "OverlapWarning", "SeparationWarning")
def test_groups_predictions_and_comparisons(model):
    fit, trials = model.fit(1.5, max_drift=1, cov_type="sandwich"), model.by_trial("flag", 1.5, 1)
    types = {float: "statistic pvalue spread spread_upper", int: "df", str: "effect effect_label"}
    check(trials, dt.GroupResults, types | {pd.DataFrame: "drift_benchmarks"})
    groups = model.subgroups("flag", effect="ratio")
    assert list(groups.estimates(0.1)["subgroup"]) == [0, 1] and groups.spread is None
    columns = "estimator, gamma, max_drift, estimate, std_error, ci_lower, ci_upper"
    assert ", ".join(fit.estimates()) == columns
    found = fit.get_prediction(simulated().head(2))
    assert_allclose(found.conf_int().mean(axis=1), found.predicted_mean)
    assert has(dt.compare({"fit": fit, "bounds": model.bounds(1.5, 1)}).estimates(), columns)


def test_data_and_designs(model):
    designs = ("bounded", "linear", "nonlinear", "quadratic", "small_drift")
    samples = [getattr(simulation, name)(300, random_state=0) for name in designs]
    samples.append(simulation.data_guided(model, gamma=1.5, bias="up", random_state=0))
    for sample in samples:
        assert isinstance(sample, simulation.SimulatedData) and np.isfinite(sample.benchmark)
        assert len(sample.drift) == len(sample.effects) == len(sample.data)
    for sample in (*samples, datasets.load_star(), datasets.load_hiv("women")):
        assert isinstance(sample, datasets.Dataset) and sample.description
        built = build(sample.data, sample.formula, sample.source, groups=sample.groups)
        assert built.nobs == len(sample.data)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [2.1484283, 2.5593355, 2.5332415, 2.6140485, 2.3990303, 2.1362579, 3.0986473]),
        (  # the release was given these weights scaled to average one in each source
            {"weights": "w", "groups": "clinic", "split": 3},
            [2.1902524, 2.3401739, 2.5089193, 2.5440722, 2.3495235, 2.0784415, 3.0915892],
        ),
        (
            {"split": "holdout"},
            [2.2660255, 2.109902, 2.4392551, 2.7525838, 2.4094126, 2.1735642, 3.1833403],
        ),
        (
            {"formula": "I(1 * (y > 16)) ~ treat | age + flag + site"},
            [0.3369385, 0.3693003, 0.3595536, 0.3580056, 0.3468533, 0.2870606, 0.4425751],
        ),
    ],
)
def test_estimates_are_those_that_the_release_printed(data, options, expected):
    data["w"], data["clinic"] = 1 + data.index % 3, data.index % 20 + 20 * data["in_trial"]
    assert_allclose(estimates(build(data, **options)), expected, atol=1e-6)


def test_a_seed_gives_the_releases_draws(data):
    """The release took the scaling as given, which made its errors too small."""
    found = build(data, "y ~ treat | age + flag").fit(1.5, n_boot=5, scale="fixed").bse
    assert_allclose(found, [0.1677664, 0.2734812, 0.0050041, 0.4446767], atol=1e-6)


def seeded(random_state, n, shift):
    return {"seed": random_state, "total": n + shift}


CHECKPOINT = r"""
{"format": "drifttransport-monte-carlo", "version": 1, "run": {"experiment": "seeded[[], {\"shift\": 0.5}]", "random_state": 3}}
{"key": "[{\"n\": 5}, 0]", "rows": [{"seed": 662177018, "total": 5.5}]}
{"key": "[{\"n\": 8}, 0]", "rows": [{"seed": 893180251, "total": 8.5}]}
""".lstrip()  # noqa: E501


def test_a_checkpoint_is_finished_as_the_release_finished_it(tmp_path):
    path = tmp_path / "run.jsonl"
    path.write_bytes(CHECKPOINT[:-20].encode())
    experiment = partial(seeded, shift=0.5)
    frame = simulation.monte_carlo(experiment, {"n": [5, 8]}, n_reps=1, path=path, random_state=3)
    assert list(frame["total"]) == [5.5, 8.5] and path.read_text() == CHECKPOINT
