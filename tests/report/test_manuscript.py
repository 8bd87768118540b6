"""The frames, tables and figures that go into a paper. The data are simulated."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.tree import DecisionTreeRegressor
from statsmodels.iolib.summary2 import summary_col
from statsmodels.stats.weightstats import DescrStatsW
from support import FORMULA, build, scaled_weights, simulated, text, tolerates

import drifttransport as dt

COLUMNS = ["estimator", "gamma", "max_drift", "estimate", "std_error", "ci_lower", "ci_upper"]
TERMS = "age + flag + site"
METHODS = {
    "fit": lambda m: m.fit(1.5, max_drift=0.5, n_boot=10),
    "path": lambda m: m.fit_path([1, 2], max_drift=0.5, cov_type="sandwich"),
    "known": lambda m: m.fit_known_drift(0.5),
    "ratio": lambda m: m.fit_known_drift(effect="ratio"),
    "unconfounded": lambda m: m.fit_unconfounded(n_boot=10),
    "bounds": lambda m: m.bounds(1.5, 0.05, effect="ratio"),
    "sensitivity": lambda m: m.sensitivity(),
    "subgroups": lambda m: m.subgroups("pd.qcut(age, 2)", 1.5, 0.5),
    "trials": lambda m: m.by_trial("flag"),
}


@pytest.fixture(scope="module")
def model():
    return build(simulated())


@pytest.fixture(scope="module")
def results(model):
    with warnings.catch_warnings():  # trials told apart by a covariate do not overlap the cohort
        for category in (dt.AliasedColumnWarning, dt.OverlapWarning, dt.SeparationWarning):
            warnings.simplefilter("ignore", category)
        return {name: method(model) for name, method in METHODS.items()}


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def labels(figure):
    return [label.get_text() for label in figure.axes[0].get_yticklabels()]


@pytest.mark.parametrize("name", METHODS)
def test_the_frame_summary_and_plot_agree(results, name):
    result = results[name]
    frame, printed = result.estimates(), text(result, digits=5)
    assert list(frame.columns[-7:]) == COLUMNS
    for value in frame["estimate"]:
        assert f"{value:.5f}" in printed
    assert f"{frame['estimate'][0]:.5f}" not in text(result, digits=2)
    narrow = result.estimates(0.5).dropna(subset="ci_lower")
    assert (narrow["ci_lower"] > frame["ci_lower"][narrow.index]).all()
    drawn = np.concatenate([line.get_xdata() for line in result.plot_estimates().axes[0].lines])
    assert np.isin(frame[["estimate", "ci_lower", "ci_upper"]].stack().dropna(), drawn).all()


@pytest.mark.parametrize("name", METHODS)
def test_results_show_themselves_and_survive_a_pickle(results, name):
    result = results[name]
    copy = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(copy.estimates(), result.estimates())
    assert copy._repr_html_() == result.summary().as_html()
    assert repr(copy).startswith(f"<{type(result).__name__}: ") and "\n" not in repr(copy)


def test_the_frame_agrees_with_the_attributes(results):
    rows = {name: r.estimates().set_index("estimator") for name, r in results.items()}
    own = {"fit": "minimax", "known": "known drift", "ratio": "trial only"}
    for name, estimator in (own | {"unconfounded": "unconfounded"}).items():
        fit = results[name]
        expected = [fit.ate, fit.ate_se, *fit.conf_int().iloc[0]]
        assert rows[name].loc[estimator].tolist()[2:] == pytest.approx(expected)
    bounds, path = results["bounds"], results["path"]
    combined = rows["bounds"].loc["combined"].dropna().tolist()
    assert combined == [1.5, 0.05, bounds.estimate, *bounds.conf_int()]
    assert rows["bounds"]["estimate"]["anchored"] == bounds.anchored
    assert rows["path"]["std_error"]["minimax"].tolist() == path.ate_se.tolist()
    assert f"{bounds.estimate:.4f}" in repr(bounds) and FORMULA in repr(bounds.model)


def test_paths_give_the_papers_table(results, data):
    learner = dt.Learners(outcome=DecisionTreeRegressor(max_depth=2))
    paths = {
        "Linear": results["path"],
        "Tree": build(data, learner=learner, split=2).fit_path([1.5, 2], n_boot=3),
    }
    header, *lines = ([cell.data for cell in row] for row in dt.compare(paths).tables[0])
    assert header == ["Method", "Baseline", "Γ = 1", "Γ = 1.5", "Γ = 2"]
    for line, (name, path) in zip(lines, paths.items(), strict=True):
        cells = {g: f"{path.ate[g]:.3f} ({path.ate_se[g]:.3f})" for g in path.gammas}
        baseline = f"{path.baseline:.3f} ({path.baseline_se:.3f})"
        assert line == [name, baseline, *(cells.get(g, "") for g in (1, 1.5, 2))]


def test_a_comparison_keeps_its_groups_and_its_level(model, results):
    name = "A name that is long enough to be folded on an axis"
    both = dt.compare({"All": results["known"], name: model.subgroups("flag")}, alpha=0.1)
    frame = both.estimates()
    assert list(frame) == ["model", "subgroup", *COLUMNS]
    assert list(map(str, frame["subgroup"][2:])) == ["0", "1"]
    assert frame["ci_lower"][0] == results["known"].conf_int(0.1).iloc[0, 0]
    assert f"{frame['ci_lower'][0]:.3f}" in text(both)
    assert all(f"{name}, flag = {k}" in both.as_csv() for k in (0, 1))
    shown = [" ".join(label.split()) for label in labels(both.plot_estimates())]
    assert shown[0] == "All" and f"{name}, flag = 1" in shown
    assert str(pickle.loads(pickle.dumps(both))) == str(both) and "<table" in both._repr_html_()


def test_a_comparison_of_mixed_scales_names_them(model, results):
    mixed = dt.compare(results)
    assert len(mixed.estimates()) == sum(len(result.estimates()) for result in results.values())
    assert "ratio (Ratio of means: y)" in text(mixed) and "log scale" in text(mixed)
    panels = mixed.plot_estimates().axes
    assert [ax.get_xscale() for ax in panels] == ["linear", "log"]
    with pytest.raises(ValueError, match="cannot share an axis"):
        mixed.plot_estimates(ax=panels[0])
    for wrong in (
        {},
        [results["fit"]],
        {"d": model.diagnostics()},
        dict.fromkeys([1, "1"], results["fit"]),
    ):
        with pytest.raises(ValueError, match=r"mapping|no estimate|print alike"):
            dt.compare(wrong)


@tolerates("AliasedColumnWarning", "OverlapWarning", "SeparationWarning")
def test_users_text_stays_text(data):
    odd = r"<b>&_%$\x"
    data["site"] = data["site"].replace("east", odd)
    model = build(data.assign(**{odd: data["site"]}))
    grouped = model.subgroups(odd), model.by_trial(odd, 1.5)
    for result in (*grouped, dt.compare({odd: grouped[0], "=1+1": grouped[0]})):
        summary = result.summary()
        assert "<b>" not in summary.as_html() and "&lt;b&gt;&amp;" in summary.as_html()
        assert r"\&\_\%\$" in summary.as_latex() and r"\x" not in summary.as_latex()
        result.plot_estimates().canvas.draw()
    assert not any(line.lstrip('"').startswith("=") for line in summary.as_csv().splitlines())


def test_summary_col(results):
    fits = [results[name] for name in ("fit", "known", "unconfounded")]
    table = summary_col(fits, model_names=list("abc"), info_dict={"N": lambda r: r.nobs}).tables[0]
    assert table.loc["ATE"].tolist() == [f"{fit.ate:.4f}" for fit in fits]
    assert table.iloc[1].tolist() == [f"({fit.ate_se:.4f})" for fit in fits]
    assert table.loc["age", "c"] == f"{fits[2].params['age']:.4f}" and table.loc["age", "b"] == ""


@pytest.mark.parametrize("weighted", [False, True])
def test_a_linear_prediction_has_statsmodels_hc2_error(data, weighted):
    data["w"] = 1 + weighted * (data.index % 3)
    new = data.iloc[[5, 3, 9]]
    found = build(data, weights="w").fit_known_drift(1).get_prediction(new)
    control, treated = (
        smf.wls(f"y ~ {TERMS}", rows, weights=rows["w"]).fit(cov_type="HC2").get_prediction(new)
        for _, rows in data[data["in_trial"] == 1].groupby("treat")
    )
    mean = treated.predicted_mean - control.predicted_mean + 1
    se = np.hypot(treated.se_mean, control.se_mean)
    half = 1.6448536 * se
    frame = found.summary_frame(0.1)
    np.testing.assert_allclose(frame, np.column_stack([mean, se, mean - half, mean + half]), 1e-6)
    assert frame.index.equals(new.index)
    assert pickle.loads(pickle.dumps(found)).summary_frame(0.1).equals(frame)


def test_a_logistic_prediction_has_the_delta_methods_error():
    data = simulated(4000).assign(y=lambda d: 1 * (d["y"] > 16))
    found = build(data).fit_known_drift().get_prediction(data.head(4))
    errors = [
        smf.logit(f"y ~ {TERMS}", rows).fit(disp=0, cov_type="HC0").get_prediction(data.head(4)).se
        for _, rows in data[data["in_trial"] == 1].groupby("treat")
    ]
    np.testing.assert_allclose(found.se_mean, np.hypot(*errors), rtol=0.02)


@tolerates("MissingDataWarning")
def test_predictions_of_the_drift_use_its_covariance(results):
    new = pd.DataFrame({"age": [30, np.nan], "flag": 1, "site": "north"})
    for fit in (results["fit"], results["path"][2], results["unconfounded"]):
        found = fit.get_prediction(new, "drift")
        row = pd.Series({"Intercept": 1, "site[T.north]": 1, "age": 30, "flag": 1})
        test = fit.t_test(row.reindex(fit.params.index, fill_value=0).to_numpy())
        assert found.se_mean[0] == pytest.approx(test.sd.item()) and np.isnan(found.se_mean[1])
        assert found.predicted_mean[0] == pytest.approx(test.effect.item())


@tolerates("OutsideBoundsWarning")
def test_bootstrapped_predictions_agree_with_errors_found_otherwise(model, data):
    new = data.head(3)
    # With a drift as rich as the outcome models, the cohort's own regressions give its effect.
    errors = [
        smf.ols(f"y ~ {TERMS}", rows).fit(cov_type="HC2").get_prediction(new).se_mean
        for _, rows in data[data["in_trial"] == 0].groupby("treat")
    ]
    found = model.fit_unconfounded(cov_type="sandwich").get_prediction(new, n_boot=150)
    np.testing.assert_allclose(found.se_mean, np.hypot(*errors), rtol=0.2)
    trial = model.fit_known_drift().get_prediction(new).se_mean
    shrunk = model.fit_path([1, 2], penalty=1e6, n_boot=2)[2].get_prediction(new, n_boot=150)
    np.testing.assert_allclose(shrunk.se_mean, trial, rtol=0.2)
    assert (model.fit_unconfounded((0, 0)).get_prediction(new, n_boot=60).se_mean < trial).all()
    stump = build(
        data, learner=dt.Learners(outcome=DecisionTreeRegressor(min_samples_leaf=999)), split="none"
    )
    plain = np.hypot(*data[data["in_trial"] == 1].groupby("treat")["y"].sem())
    found = stump.fit_known_drift().get_prediction(new, n_boot=100)
    np.testing.assert_allclose(found.se_mean, plain, rtol=0.2)
    with pytest.raises(ValueError, match="n_boot=0"):
        model.fit(n_boot=0).get_prediction(new)


@pytest.mark.parametrize("weighted", [False, True])
def test_table_one_and_the_weights_by_hand(data, weighted):
    data = data.assign(w=1 + weighted * (data.index % 3), old=data["age"] > 60).iloc[::-1]
    terms = "np.log(age) + C(flag) + site + old"
    found = build(data, f"y ~ treat | {terms}", weights="w").diagnostics()
    data["w"], trial = scaled_weights(data), data["in_trial"] == 1
    family = sm.families.Binomial()
    score = smf.glm(f"in_trial ~ {terms}", data, family=family, freq_weights=data["w"]).fit()
    weights = ((1 / score.fittedvalues - 1) * data["w"] / data["w"].mean())[trial]
    pd.testing.assert_series_equal(found.weights, weights, check_names=False)
    columns = pd.get_dummies(data[["age", "flag", "site", "old"]], columns=["flag", "site"])
    columns = columns.rename(columns=lambda name: name.replace("_", "[") + "]" * ("_" in name))
    table, columns = found.table_one.loc[list(columns)], columns.astype(float)
    assert len(table) == len(found.table_one)
    groups = {
        "trial": DescrStatsW(columns[trial], data["w"][trial]),
        "weighted": DescrStatsW(columns[trial], weights),
        "cohort": DescrStatsW(columns[~trial], data["w"][~trial]),
    }
    pooled = np.sqrt((groups["trial"].var + groups["cohort"].var) / 2)
    for name, group in groups.items():
        np.testing.assert_allclose(table[f"{name}_mean"], group.mean)
        covariance = np.cov(group.data.T, aweights=group.weights)
        np.testing.assert_allclose(table[f"{name}_sd"], np.sqrt(covariance.diagonal()))
    for column, name in (("smd_before", "trial"), ("smd_after", "weighted")):
        expected = (groups[name].mean - groups["cohort"].mean) / pooled
        np.testing.assert_allclose(table[column], expected, atol=1e-7)


def test_table_one_lists_the_variables_however_they_are_written(data):
    scope = {"cut": pd.cut, "outside": data["age"].to_numpy() % 7}
    data["my flag"] = data["flag"]

    def rows(terms):
        return list(
            build(data, f"y ~ treat | {terms}", eval_env=scope).diagnostics().table_one.index
        )

    assert rows("cut(age, 3)") == rows("C(age > 40)") == rows("bs(age, df=4)") == ["age"]
    assert rows("factor(flag)") == rows("C(flag, Sum)") == ["flag[0]", "flag[1]"]
    assert rows("C(Q('my flag'))") == ["my flag[0]", "my flag[1]"]
    assert rows("age + outside") == ["age", "outside"] and rows("1") == []
    exog = data[["age", "flag"]]
    for given, names in ((exog, ["age", "flag"]), (exog.to_numpy(), ["x1", "x2"])):
        model = dt.DriftTransport(data["y"], data["treat"], given, data["in_trial"])
        means = model.diagnostics().table_one["cohort_mean"]
        assert list(means.index) == names
        np.testing.assert_allclose(means, exog[data["in_trial"] == 0].mean())


def test_reading_a_results_model_leaves_it_alone(model, results):
    before = dict(vars(model))
    summary_col([results["fit"], results["known"]])
    assert all(result.model is model for result in results.values()) and vars(model) == before
