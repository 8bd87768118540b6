import csv
import io
import pickle
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary import Summary
from support import build, text, tolerates

import drifttransport as dt


def every_result(model):
    return [
        model.fit(1.5, n_boot=5),
        model.fit_path([1, 1.2, 1.5, 2, 3, 5, 100], n_boot=5),
        model.fit_known_drift(0.5),
        model.fit_unconfounded(n_boot=5),
        model.fit_unconfounded((0, 0)),
        model.bounds(2, 1e-3),
        model.sensitivity(),
        model.test_homogeneity(),
        model.diagnostics(),
    ]


@pytest.mark.parametrize("unit", [1, 1e-7, 1e4, -1e12])
@tolerates("OutsideBoundsWarning")
def test_every_summary_fits_80_columns_in_ascii(data, unit):
    long = "a_very_long_name_" * 6
    data = data.assign(y=unit * data["y"]).rename(columns={"age": long, "y": long + "y"})
    for results in every_result(build(data, f"{long}y ~ treat | {long} + site")):
        summary = results.summary()
        assert isinstance(summary, Summary) and str(summary).isascii()
        assert max(map(len, str(summary).splitlines())) <= 80
        assert "nan" not in text(results).split()


def test_one_view_shows_every_estimate(data):
    model = build(data)
    fit, bounds, path = (
        model.fit(1.5, n_boot=20),
        model.bounds(1.5),
        model.fit_path([1.5], n_boot=20),
    )
    for line in (
        f"Trial only (no drift) {model.fit_known_drift().ate:.4f}",
        f"Cohort only (Gamma = 1) {model.bounds(1).lower:.4f}",
        f"Minimax (Gamma = 1.5) {fit.ate:.4f} {fit.ate_se:.4f}",
        f"Anchored (Gamma = 1.5) {bounds.anchored:.4f}",
        f"Upper bound (Gamma = 1.5) {bounds.upper:.4f} {bounds.upper_se:.4f}",
        "Interval for the effect (Gamma = 1.5) {:.4f} {:.4f}".format(*bounds.conf_int()),
        "not intervals for the true effect",
        "treated / control: {} / {}".format(
            *data.query("in_trial == 1")["treat"].value_counts()[[1, 0]]
        ),
    ):
        assert line in text(fit)
    assert (
        f"Linear {path.baseline:.3f} ({path.baseline_se:.3f}) {fit.ate:.3f} ({fit.ate_se:.3f})"
        in text(path)
    )
    shown = (bounds.lower, bounds.upper, *bounds.conf_int(), bounds.anchored)
    assert " ".join(f"{value:.3f}" for value in shown) in text(path)
    assert "[0.05 0.95]" in text(fit, alpha=0.1)


def test_statsmodels_interface(data):
    fit = build(data).fit(n_boot=40)
    names = ["ATE", "Intercept", "site[T.north]", "site[T.west]", "age", "flag"]
    assert list(fit.params.index) == names and fit.nobs == 600
    assert type(fit.ate) is float and type(fit.ate_se) is float
    assert_allclose(fit.cov_params(), fit.draws.cov())
    assert_allclose(fit.pvalues, 2 * stats.norm.sf(abs(fit.params / fit.bse)))
    assert_allclose(fit.summary_frame()[["ci_lower", "ci_upper"]], fit.conf_int())
    test = fit.t_test("ATE = 2")
    assert test.tvalue[0] == pytest.approx((fit.ate - 2) / fit.ate_se)
    assert_allclose(test.conf_int()[0], fit.conf_int().loc["ATE"])
    assert_allclose(fit.t_test(np.eye(6)).pvalue, fit.pvalues)
    pair = fit.params[["age", "site[T.west]"]]
    statistic = pair @ np.linalg.solve(fit.cov_params().loc[pair.index, pair.index], pair)
    joint = fit.wald_test("age = 0, site[T.west] = 0")
    assert (joint.statistic, joint.pvalue) == pytest.approx(
        (statistic, stats.chi2.sf(statistic, 2))
    )
    assert "Wald" in str(joint) and "Constraints" in str(test)
    with pytest.raises(ValueError, match="Cannot read the hypothesis"):
        fit.t_test("agee = 0")


def test_a_fit_without_draws_says_it_has_no_errors(data):
    fit = build(data).fit(n_boot=0)
    assert np.isnan(fit.ate_se) and "no standard error" in text(fit)
    with pytest.warns(dt.BootstrapWarning):
        assert fit.conf_int().isna().all(axis=None)
    with pytest.raises(ValueError, match="n_boot"):
        fit.t_test("ATE = 0")


def test_trial_prediction_equals_statsmodels(data):
    fit = smf.ols("y ~ treat * (age + flag + site)", data.query("in_trial == 1")).fit()
    expected = fit.predict(data.assign(treat=1)) - fit.predict(data.assign(treat=0))
    assert_allclose(build(data).fit_known_drift().predict(data, which="trial"), expected)


def test_binary_outcomes_are_risk_differences(data):
    data["y"] = data["y"] > 16
    model = build(data)
    logit = smf.logit("I(y * 1) ~ age + flag + site", data.query("in_trial == 1 and treat == 0"))
    assert_allclose(model.nuisance_frame()["trial_control"], logit.fit(disp=0).predict(data))
    assert "Risk difference" in text(model.fit(n_boot=0))
    with pytest.warns(dt.OutOfRangeWarning):
        assert "outside [-1, 1]" in text(model.fit_known_drift(1.0))


class Reader(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@tolerates("AliasedColumnWarning", "OutsideBoundsWarning")
def test_users_text_stays_text(data):
    name, label = '=1+1, "x" <b>&\\input{y}_$%', "@<script>#~^"
    arms = data["treat"].map({0: "no", 1: label})
    exog = (
        data[["age", "flag"]]
        .assign(**{name + "2": data["age"]})
        .rename(columns={"age": "-" + name})
    )
    model = dt.DriftTransport(data["y"].rename(name), arms, exog, data["in_trial"], treated=label)
    for results in every_result(model):
        summary = results.summary()
        page = Reader(summary.as_html() + summary.tables[0].as_html())
        assert page.tags <= {"table", "caption", "tr", "th", "td", "p", "br"}
        assert name in page.text and label in page.text
        latex = summary.as_latex().replace(r"\allowbreak{}", "")
        assert r"\textless{}b\textgreater{}\&\textbackslash{}input\{y\}\_\$\%" in latex
        assert r"\input" not in latex and r"\#\textasciitilde{}\textasciicircum{}" in latex
        cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
        assert "'" + name in cells
        assert not any(cell.startswith(("=", "@", "+", "-=")) for cell in cells)


@tolerates("OutsideBoundsWarning")
def test_models_and_results_survive_pickling_into_a_new_process(data, tmp_path):
    def decades(values):
        return np.round(values / 10)

    formula = "y ~ treat | bs(age, df=4) + site | center(decades(age)) + np.log(age) + C(flag)"
    model = build(data, formula)
    fits = [model.fit(n_boot=3), model.fit_known_drift(lambda f: f["age"] / 9)]
    fits += [
        model.fit_unconfounded((0, lambda f: f["flag"])),
        build(data, sieve=dt.Sieve()).fit(n_boot=0),
    ]
    (tmp_path / "in").write_bytes(pickle.dumps((fits, data.head(7))))
    script = (
        "import pickle; fits, new = pickle.load(open('in', 'rb'));"
        "found = [f.predict(new) for f in fits] + [fits[0].model.fit(n_boot=3).bse];"
        "pickle.dump(found, open('out', 'wb'))"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], cwd=tmp_path, check=True)
    expected = [fit.predict(data.head(7)) for fit in fits] + [fits[0].bse]
    for found, wanted in zip(pickle.loads((tmp_path / "out").read_bytes()), expected, strict=True):
        assert_allclose(found, wanted)
    for results in every_result(model):
        assert text(pickle.loads(pickle.dumps(results))) == text(results)
