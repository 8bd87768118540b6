"""No cast changes a term's value, or merges two labels."""

import pickle
import sys

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import build, simulated, tolerates

import drifttransport as dt
from drifttransport.formula.frames import widen

LONG = 2**60
FLOATS = ["float16", "float32", "float64", "Float32", "Float64", "float64[pyarrow]", "object"]
INTEGERS = ["int8", "uint8", "int32", "int64", "uint64", "Int16", "int32[pyarrow]", "float64"]
ON_FLOATS = [
    "x",
    "I(x >= 6.7)",
    "I(x > 6.9)",
    "I((x == 7.1) | (x == 7))",
    "C(x)",
    "I(x * 10 < 68)",
    "center(x)",
]
ON_INTEGERS = ["x", "C(x)", "I(x // 3)", "I(x * 2 == 18)", "I(x.astype(str).str.len())", "I(x / 7)"]


def design(data, terms, **options):
    return build(data, f"y ~ treat | {terms}", **options)._study.design


def matrix(found):
    return found.columns["drift"][found.positions.argsort()]


def plain(term, data):
    """Patsy's matrix. It cannot read pandas' own dtypes, so those reach it after the code ran."""

    def numpy(values):
        return np.array(values.tolist())

    code = f"C(numpy({term[2:-1]}))" if term[0] == "C" else f"numpy({term})"
    return np.asarray(patsy.dmatrix(code.replace("center(x)", "center(numpy(x))"), data))


@pytest.mark.parametrize("dtype", dict.fromkeys(FLOATS + INTEGERS))
def test_terms_equal_plain_patsys(dtype):
    if "arrow" in dtype:
        pytest.importorskip("pyarrow")
    rng, data = np.random.default_rng(0), simulated(300)
    for dtypes, terms, values in (
        (FLOATS, ON_FLOATS, rng.integers(65, 73, len(data)) / 10),
        (INTEGERS, ON_INTEGERS, rng.integers(6, 14, len(data))),
    ):
        for term in terms if dtype in dtypes else ():
            data["x"] = pd.Series(values).astype(dtype)
            found, expected = design(data, term), plain(term, data)
            tolerance = 1e-2 if term == "center(x)" else 0  # its mean has the column's precision
            assert_allclose(matrix(found), expected, 1e-12, tolerance, err_msg=term)
            again = found.features["drift"].transform(data.iloc[:7])
            assert_array_equal(again, matrix(found)[:7], err_msg=term)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int64", "Int32"])
@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("I(age ** 2)", lambda x: x**2),
        ("I(30 - age)", lambda x: 30 - x),
        ("I(age ** 12)", lambda x: x**12),
        ("np.log(age ** 12)", lambda x: 12 * np.log(x)),
        ("I((age ** 12 > 1e20) & (age & 1 == 1))", lambda x: (x**12 > 1e20) & (x % 2 == 1)),
        ("I(age ** -1)", lambda x: 1 / x),
        ("np.log(age)", np.log),
    ],
)
def test_integers_do_not_overflow(data, dtype, term, value):
    found = matrix(design(data.astype({"age": dtype}), term, eval_env={"np": np}))
    assert_allclose(found[:, 1], value(data["age"].to_numpy(float)), 1e-12)


def test_new_data_do_not_overflow(data):
    features = design(data, "I(age ** 3)").features["drift"]
    assert features.transform(pd.DataFrame({"age": [10**7]}))[0, 1] == 1e21


def tables(columns):
    """The same columns in each kind of table that can hold integers beside a gap."""
    yield columns
    yield pd.DataFrame({name: pd.array(values) for name, values in columns.items()})
    yield pd.DataFrame(columns, dtype=object)
    yield pytest.importorskip("pyarrow").table(columns)
    yield pytest.importorskip("polars").DataFrame(columns)


def test_long_identifiers_stay_apart(data):
    columns = data.to_dict("list")
    for name, codes in {"key": data.index % 40, "treat": data.treat, "g": data.in_trial}.items():
        columns[name] = [None, *(LONG + int(code) for code in codes[1:])]
    options = {"source": "g", "trial": LONG + 1, "treated": LONG + 1}
    for table in tables(columns):
        for groups in ("key", columns["key"], table["key"]):
            found = design(table, "I(key % 2) + C(key % 3)", groups=groups, **options)
            rows = found.positions
            assert_array_equal(found.sample.clusters, pd.factorize(rows % 40)[0])
            assert_array_equal(found.sample.treatment, data["treat"][rows])
            assert_array_equal(found.sample.in_trial, data["in_trial"][rows])
            assert_array_equal(found.columns["drift"][:, -1], rows % 2)


def test_long_labels_as_a_subset_and_beyond_64_bits(data):
    data.index = (LONG + data.index).astype("uint64")
    found = design(data, "age", subset=[LONG + j for j in range(0, 600, 2)])
    assert_array_equal(np.sort(found.positions), range(0, 600, 2))
    found = design(data, "age", groups=[10**25 + j % 40 for j in range(600)])
    assert found.sample.clusters.max() == 39


@pytest.mark.parametrize("other", ["float64", "Float64", "object"])
def test_two_frames_with_different_dtypes(data, other):
    data = data.assign(x=(65 + data["age"] % 7) / 10, key=LONG + data.index % 40)
    trial = data.query("in_trial == 1").astype({"x": "float32"})
    cohort = data.query("in_trial == 0").astype({"x": other, "key": "uint64"})
    for term in ("I(x >= 6.7)", "I(x > 6.9)", "C(x)"):
        found = design(trial, term, source=None, target=cohort, groups="key")
        assert_array_equal(found.columns["drift"], design(data, term).columns["drift"])
        assert found.sample.clusters.max() == 39


def test_narrow_floats_as_labels_and_in_new_data(data):
    data = data.assign(x=(65 + data["age"] % 7) / 10, treat=data["treat"] * 0.1 + 0.2)
    narrow = data.astype({"x": "float32", "treat": "float32"})
    for treated in (0.3, np.float32(0.3), float(np.float32(0.3))):
        found = design(narrow, "I(x >= 6.7) + C(x > 7)", treated=treated)
        assert_array_equal(found.sample.treatment, data["treat"][found.positions] > 0.25)
    for term in ("I(x >= 6.7)", "C(x)", "bs(x, df=3)"):
        for fitted, new in ((narrow, data), (data, narrow)):
            found = design(fitted, term, treated=fitted["treat"].max())
            assert_allclose(found.features["drift"].transform(new), matrix(found), atol=1e-5)


def test_widening_gives_the_printed_decimal_and_merges_nothing():
    rng = np.random.default_rng(0)
    decimals = np.array(
        [float(f"{m}e{e}") for m, e in rng.integers([-99999, -9], [99999, 9], (999, 2))]
    )
    assert_array_equal(widen(decimals.astype("float32")), decimals)
    values = np.r_[rng.normal(size=999), 0, np.nan, np.inf].astype("float32")
    assert_array_equal(widen(values).astype("float32"), values)


def test_labels_keep_their_type_and_categories_their_codes(data):
    mixed = data.assign(site=data["site"].map({"east": 1, "north": "n", "west": "w"}))
    coded = data.assign(site=data["site"].map(str.encode))
    for frame, term in ((mixed, "I(site == 1)"), (coded, "I(site == b'east')")):
        assert_array_equal(matrix(design(frame, term))[:, 1], data["site"] == "east")
    data["site"] = pd.Categorical(data["site"], ["east", "mid", "north", "west"], ordered=True)
    for term in ("site.cat.codes", "I(site > 'mid')"):
        assert_array_equal(matrix(design(data, term)), patsy.dmatrix(term, data))
    with pytest.raises(dt.DataError, match="both as a number and as text"):
        design(data, "age", groups=[j % 9 if j % 2 else str(j % 9) for j in range(600)])


CENTRE = [30, 50]


@tolerates("AliasedColumnWarning")
def test_what_was_learned_outlives_the_callers_objects_and_a_pickle(data, monkeypatch):
    knots, cut = [35, 50], [40]

    def old(age):
        return age > cut[0]

    names = {"knots": knots, "old": old, "module": sys.modules[__name__]}
    terms = (
        "bs(age, knots=knots) + old(age) + cr(age, knots=module.CENTRE):flag + poly(age, 1):site"
    )
    fit = build(data, f"y ~ treat | {terms}", eval_env=names).fit_known_drift()
    before = fit.predict(data)
    knots[0] = cut[0] = 25
    monkeypatch.setattr(names["module"], "CENTRE", [25, 60])
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(each.predict(data), before)


@pytest.mark.parametrize("term", ["bs(age, df=4)", "bs(np.log(age), df=4):flag"])
def test_a_row_outside_a_spline_is_nan_alone(data, term):
    fit = build(data, f"y ~ treat | {term}", eval_env={"np": np}).fit(n_boot=0)
    new = pd.DataFrame({"age": [30, 99, 69, 19.9], "flag": 1})
    with pytest.warns(dt.MissingDataWarning, match="2 rows"):
        found = fit.predict(new)
    assert_allclose(found, fit.predict(new.iloc[[0, 2]]).reindex(new.index))
