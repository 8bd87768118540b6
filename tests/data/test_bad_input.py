"""An ambiguous frame gives an error or warning that names the column, values and remedy."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import answers, build, simulated, text, tolerates

import drifttransport as dt


def put(name, value, rows=slice(0, 2)):
    def change(data):
        column = data[name].astype(object if isinstance(value, str) else float)
        column.loc[rows(data) if callable(rows) else rows] = value
        return data.assign(**{name: column})

    return change


def cell(source, arm=None):
    return lambda d: (d["in_trial"] == source) & ((d["treat"] == arm) | (arm is None))


def commas(name):
    return lambda d: d.assign(**{name: (d[name] + 0.5).astype(str).str.replace(".", ",")})


CASES = {
    "decimal commas": (commas("age"), r"'age' holds text.*'\d+,5'.*to_numeric"),
    "decimal commas in the outcome": (commas("y"), r"'y' holds text.*,.*to_numeric"),
    "categorical text numbers": (
        lambda d: commas("age")(d).astype({"age": "category"}),
        "'age' holds",
    ),
    "units": (lambda d: d.assign(age=d["age"].astype(str) + " yr"), r"'age' holds text.*'\d+ yr'"),
    "dot": (put("age", "."), r"'age' holds text where numbers are expected: '\.'"),
    "dot in a dummy": (put("flag", "."), r"'flag' holds text.*'\.'"),
    "dot among labels": (put("site", "."), r"'site' has the label '\.'.*NaN"),
    "limit": (put("age", "<50"), "'age' holds text.*'<50'"),
    "case": (put("site", "East"), "'site'.*case or spaces.*'East'.*Merge"),
    "spaces": (put("site", "west "), "'site'.*case or spaces.*'west '"),
    "coded 1/2": (lambda d: d.assign(treat=d["treat"] + 1), "'treat'.*[12], [12].*treated="),
    "source coded 1/2": (lambda d: d.assign(in_trial=d["in_trial"] + 1), "'in_trial'.*trial="),
    "three arms": (put("treat", 2), "'treat' must have two levels but has 3.*subset="),
    "infinite covariate": (put("age", np.inf), "'age' is not finite in 3 rows: inf"),
    "infinite outcome": (put("y", -np.inf), "'y' is not finite in 3 rows: -inf"),
    "empty trial arm": (put("treat", 1, cell(1)), "trial has 0 control rows in column 'treat'"),
    "empty cohort arm": (put("treat", 0, cell(0)), "cohort has 0 treated rows in column 'treat'"),
    "tiny arm": (
        lambda d: d[~cell(1, 1)(d) | (cell(1, 1)(d).cumsum() <= 3)],
        "trial treated.*3 rows",
    ),
    "no cohort": (put("in_trial", 1, slice(None)), "'in_trial' marks no row as the cohort's"),
    "no rows": (lambda d: d.iloc[:0], "marks no row"),
    "constant outcome": (put("y", 3, slice(None)), r"'y' is constant \(3\)"),
    "constant cohort outcome": (put("y", 0, cell(0)), "'y' is constant in the cohort"),
    "unseen level": (
        put("site", "south", lambda d: cell(0)(d) & (d["age"] > 65)),
        "'site'.*lacks: 'south'",
    ),
    "unseen dummy": (put("flag", 0, cell(1)), "'flag' is always 0 in the trial"),
    "covariate lacking": (put("age", np.nan, cell(0)), "'age' has no values in the cohort"),
    "dates": (lambda d: d.assign(age=pd.to_datetime(d["age"], unit="D")), "'age' holds dates"),
    "lists": (lambda d: d.assign(age=[[1]] * len(d)), r"'age' holds values such as \[1\]"),
    "repeated name": (lambda d: pd.concat([d, d["age"]], axis=1), "several columns named 'age'"),
    "source in the index": (lambda d: d.set_index("in_trial"), "reset_index"),
    "identifier": (
        lambda d: d.assign(site=[f"p{i}" for i in d.index]),
        "'site' has 600 levels.*groups=",
    ),
    "sources separated": (
        lambda d: d.assign(age=d["age"] + 99 * d["in_trial"]),
        "Separation.*'age'",
    ),
    "arms separated": (lambda d: d.assign(age=d["age"] + 99 * d["treat"]), "Separation.*'age'"),
    "not a table": (lambda d: d.to_numpy(), "must be a pandas or polars frame"),
    "ragged dict": (lambda d: {"y": [1, 2], "age": [1]}, "equally long"),
}


@pytest.mark.parametrize("case", CASES)
def test_named_error(data, case):
    change, message = CASES[case]
    with pytest.raises(dt.DataError, match=message):
        build(change(data)).fit(n_boot=0)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("np.log(flag)", r"'np.log\(flag\)' is not finite.*-inf"),
        ("np.sqrt(age - 30)", "not finite.*nan"),
        ("pd.cut(age, [30, 50, 80])", "gives no level"),
    ],
)
def test_a_transformation_cannot_lose_rows(data, term, message):
    with pytest.raises(dt.DataError, match=message):
        build(data, f"y ~ treat | {term}")


def test_text_numbers_inside_an_expression_and_the_way_out(data):
    with pytest.raises(dt.DataError, match="'age' holds text"):
        build(commas("age")(data), "y ~ treat | np.log(age)")
    coded = data.assign(site=data["site"].map({"east": "1", "north": "2", "west": "3"}))
    with pytest.raises(dt.DataError, match=r"write C\(site\)"):
        build(coded)
    assert_allclose(answers(build(coded, "y ~ treat | age + flag + C(site)")), answers(build(data)))
    assert_allclose(answers(build(coded.astype({"site": "category"}))), answers(build(data)))


def test_treatment_labels_that_differ_by_case(data):
    data["treat"] = np.where(data["treat"], "drug", "Drug ")
    with pytest.raises(dt.DataError, match=r"'treat'.*case or spaces"):
        build(data, treated="drug")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": "in_trail"}, "Did you mean 'in_trial'"),
        ({"source": None}, "source=.*target="),
        ({"target": {"age": [1]}}, "not both"),
        ({"weights": "agge"}, "Did you mean 'age'"),
        ({"weights": np.r_[-1, np.ones(599)]}, "negative weights: -1"),
        ({"weights": np.ones(5)}, "one value for each"),
        ({"weights": pd.Series(1.0, range(599, -1, -1))}, "index of .* does not match"),
        ({"source": None, "target": {"age": [1]}, "subset": [0]}, "for stacked data"),
        ({"weights": "site"}, "'site' holds text"),
        ({"treated": "yes"}, "treated='yes' does not occur"),
        ({"trial_propensity": 1}, "trial_propensity must"),
        ({"trial_propensity": "age"}, "'age' has .* strictly between"),
        ({"clip": 0.5}, "clip must"),
        ({"split": 1}, "split"),
        ({"split": "kfold"}, "split"),
        ({"learner": "forrest"}, "learner must"),
        ({"missing": "none"}, "missing must"),
        ({"sieve": "spline"}, "sieve must"),
        ({"subset": "age > 3"}, "subset must"),
        ({"subset": [9999]}, "not in the index: 9999"),
        ({"random_state": -1}, "random_state must"),
        ({"eval_env": "here"}, "eval_env must"),
    ],
)
def test_model_options_out_of_range(data, options, message):
    with pytest.raises(ValueError, match=message):
        build(data, **options)


@pytest.mark.parametrize(
    ("method", "option", "values"),
    [
        ("fit", "gamma", [0.9, np.nan, np.inf, "2", [1, 2], True]),
        ("fit", "penalty", [-1, "auto", None]),
        ("fit", "penalty_type", ["ridge"]),
        ("fit", "bound", [0, -1]),
        ("fit", "scale", ["no"]),
        ("fit", "pseudo_outcome", ["dr"]),
        ("fit", "solver", ["adam"]),
        ("fit", "n_boot", [-1, 1, 2.5]),
        ("fit", "n_jobs", [0, 1.5]),
        ("fit", "progress", ["yes"]),
        ("fit_path", "gammas", [[], 2, [1, 1]]),
        (
            "fit_known_drift",
            "drift",
            [np.nan, "age", [1, 2], {"agee": 1}, lambda f: [1], lambda f: np.nan],
        ),
        ("fit_unconfounded", "arm_drifts", [0, (1, 2, 3)]),
        ("fit_unconfounded", "variance_ratio", ["forest", (0, 1)]),
        ("bounds", "gamma", [0.5]),
        ("sensitivity", "alpha", [0, 1, 95]),
        ("sensitivity", "max_gamma", [1]),
        ("sensitivity", "max_drift", [-1]),
        ("test_homogeneity", "method", ["lr"]),
        ("test_homogeneity", "trim", [-0.1, 0.3]),
    ],
)
def test_method_options_out_of_range(data, method, option, values):
    for value in values:
        with pytest.raises(ValueError, match=option):
            getattr(build(data), method)(**{option: value})


@pytest.mark.parametrize(
    "options", [{"smoothness": 0}, {"pieces": "auto"}, {"bound": 0}, {"degree": -1}]
)
def test_sieve_options_out_of_range(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        dt.Sieve(**options)


def test_aliased_columns_are_dropped_and_named(data):
    data = data.assign(months=12 * data["age"] + 1e9 / 7, one=5.0, off=1 - data["flag"])
    with pytest.warns(dt.AliasedColumnWarning, match="'months', 'one', 'off'"):
        model = build(data, "y ~ treat | age + flag + months + one + off + site")
    assert_allclose(answers(model), answers(build(data)))
    assert "'months', 'one', 'off'" in text(model.fit_known_drift())


def test_partial_separation_warns_by_name(data):
    data["rare"] = cell(1)(data) & (data["age"] > 62)
    with pytest.warns(dt.SeparationWarning, match=r"sampling score.*'rare\[T.True\]'"):
        assert np.isfinite(build(data, "y ~ treat | age + rare").fit_known_drift().ate)


def test_a_small_arm_warns(data):
    small = data[~cell(1, 1)(data) | (cell(1, 1)(data).cumsum() <= 8)]
    with pytest.warns(dt.SmallSampleWarning, match="only 8 treated rows in 'treat'"):
        build(small, "y ~ treat | age").fit_known_drift()


@pytest.mark.parametrize("split", ["none", "holdout", 5])
@pytest.mark.parametrize("binary", [False, True])
@tolerates(
    "AliasedColumnWarning",
    "OutsideBoundsWarning",
    "OverlapWarning",
    "SeparationWarning",
    "SmallSampleWarning",
)
def test_a_rare_level_does_not_end_folds_or_draws(data, split, binary):
    data["y"] = (data["y"] > 16) * 1 if binary else data["y"]
    data.loc[data.groupby("in_trial").head(1).index, "site"] = "rare"
    model = build(data, split=split)
    for fit in (model.fit(2, penalty=0, n_boot=15), model.fit_unconfounded(n_boot=15)):
        assert np.isfinite(fit.ate_se) and fit.n_boot_failed == 0
    assert np.isfinite([model.test_homogeneity().pvalue, *model.bounds(2).conf_int()]).all()
    assert re.search("models? dropped 'site", text(fit))


@pytest.mark.parametrize(
    "terms",
    [
        "C(key)",
        "C(a):C(b):C(c)",
        "C(a) * C(b) + C(a) * C(c)",
        "bs(age, df=1000000)",
        "te(cr(key, df=50), cr(a, df=50))",
        "(" + " + ".join(f"I(age + {j})" for j in range(40)) + ") ** 12",
        " * ".join(f"I(age + {j})" for j in range(30)),
    ],
)
def test_oversized_designs_are_refused_before_the_memory_is_taken(terms):
    data = simulated(20_000)
    data = data.assign(key=data.index, a=data.index % 51, b=data.index % 37, c=data.index % 41)
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"limit|like an identifier"):
        build(data, f"y ~ treat | {terms}")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6  # the smallest of these matrices would take 400 MB


def test_bad_new_data(data):
    fit = build(data).fit(n_boot=0)
    for frame, message in (
        (data.assign(site="south"), "'site' of newdata.*'south'"),
        (data.drop(columns="age"), "no column 'age' in newdata"),
        (commas("age")(data), "'age' holds text"),
        (data.assign(age=np.inf), "'age' is not finite"),
    ):
        with pytest.raises(dt.DataError, match=message):
            fit.predict(frame)
    with pytest.warns(dt.MissingDataWarning, match="3 rows"):
        assert fit.predict(put("age", np.nan)(data)).isna().sum() == 3
    with pytest.raises(dt.FormulaError, match="depends on other rows"):
        build(data, "y ~ treat | I(age - age.mean())").fit(n_boot=0).predict(data.head())


@pytest.mark.parametrize(
    "formula",
    [
        "I(site == 'east') ~ treat | age",
        "y ~ I(site == 'east') | age",
        "y ~ treat | I(site == 'east')",
    ],
)
def test_labels_are_checked_inside_expressions(data, formula):
    with pytest.raises(dt.DataError, match=r"'site'.*case or spaces"):
        build(put("site", "East ")(data), formula)


def test_a_threshold_from_other_rows_is_not_predicted_silently(data):
    fit = build(data, "y ~ treat | I(age > age.median())").fit(n_boot=0)
    with pytest.raises(dt.FormulaError, match="depends on other rows"):
        fit.predict(data.query("age > 50"))
