"""A column of any type gives the same design from pandas, Arrow-backed pandas, polars and Arrow."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import build

import drifttransport as dt

pa = pytest.importorskip("pyarrow")
pl = pytest.importorskip("polars")

N = 80
RNG = np.random.default_rng(0)
CODES = RNG.permutation(np.arange(N) % 3)
WHOLE = RNG.integers(1, 120, N)
REST = {"y": RNG.normal(size=N), "treat": np.arange(N) % 2, "in_trial": np.arange(N) < N // 2}
LABELS = np.array(["mid", "low", "high"])[CODES]
DAYS = [datetime.date(2020, 1, 1) + datetime.timedelta(3 * int(k)) for k in WHOLE]
HOURS = WHOLE % 24
CLOCK = pd.to_datetime(DAYS) + pd.to_timedelta(HOURS, "h")


def dummies(*levels):
    return np.column_stack([level == LABELS for level in levels])


def cases():
    """By name: the values, their Arrow type, and each term with the columns that it should give."""
    numbers = {
        "x": WHOLE,
        "I(x ** 2)": WHOLE**2,
        "I(x - 200)": WHOLE - 200,
        "np.log(x)": np.log(WHOLE),
        "I(x > 50)": WHOLE > 50,
    }
    found = {}
    for bits in (8, 16, 32, 64):
        for kind in (f"int{bits}", f"uint{bits}"):
            found[kind] = (WHOLE.tolist(), pa.type_for_alias(kind), numbers)
    for kind in ("float32", "float64"):
        found[kind] = (WHOLE.tolist(), pa.type_for_alias(kind), numbers)
    tenths = {"x": WHOLE / 10, f"I(x > {WHOLE[0] / 10})": WHOLE[0] < WHOLE}
    found["decimal"] = ([decimal.Decimal(int(k)) / 10 for k in WHOLE], pa.decimal128(5, 1), tenths)
    found["single tenths"] = ((WHOLE / 10).tolist(), pa.float32(), tenths)
    found["long"] = ((2**60 + WHOLE).tolist(), pa.int64(), {"I(x % 1000)": (2**60 + WHOLE) % 1000})
    found["bool"] = ((CODES == 0).tolist(), pa.bool_(), {"x": CODES == 0, "I(~x)": CODES != 0})

    text = {
        "x": dummies("low", "mid"),
        "C(x, Treatment('mid'))": dummies("high", "low"),
        "I(x == 'low')": dummies("low"),
        "I(x.str.len())": np.char.str_len(LABELS),
    }
    for kind in ("string", "large_string", "binary"):
        found[kind] = (LABELS.tolist(), pa.type_for_alias(kind), text)
    found["dictionary"] = (LABELS.tolist(), pa.dictionary(pa.int8(), pa.string()), text)

    days = {
        "I(x.dt.month)": CLOCK.month,
        "I((x - x.min()).dt.days)": 3 * (WHOLE - WHOLE.min()),
        "I(x > '2020-06-01')": CLOCK.normalize() > "2020-06-01",
        "I(x > datetime.date(2020, 6, 1))": CLOCK.normalize() > "2020-06-01",
    }
    for kind in ("date32", "date64"):
        found[kind] = (DAYS, pa.type_for_alias(kind), days)
    clock = {"I(x.dt.hour)": HOURS, "I(x.dt.day)": CLOCK.day}
    for unit in ("s", "ms", "us", "ns"):
        found[f"timestamp[{unit}]"] = (list(CLOCK.to_pydatetime()), pa.timestamp(unit), clock)
        spans = [datetime.timedelta(hours=int(k)) for k in WHOLE]
        found[f"duration[{unit}]"] = (spans, pa.duration(unit), {"I(x.dt.days)": WHOLE // 24})
    for zone in ("UTC", "America/Los_Angeles", "Asia/Kolkata"):
        zoned = CLOCK.tz_localize("UTC").tz_convert(zone)
        terms = {"I(x.dt.hour)": zoned.hour, "I(x > '2020-06-01')": zoned > "2020-06-01"}
        found[zone] = (list(zoned.to_pydatetime()), pa.timestamp("us", zone), terms)
    times = [datetime.time(int(hour)) for hour in HOURS]
    found["time"] = (times, pa.time64("us"), {"I(x < datetime.time(8))": HOURS < 8})
    return found


CASES = cases()


def libraries(table):
    return {
        "pandas": table.to_pandas(integer_object_nulls=True),
        "Arrow-backed pandas": table.to_pandas(types_mapper=pd.ArrowDtype),
        "polars": pl.from_arrow(table),
        "pyarrow": table,
        "dict of Arrow columns": {name: table[name] for name in table.column_names},
        "dict of polars columns": pl.from_arrow(table).to_dict(),
    }


def table_of(values, kind, gaps=()):
    values = [None if i in gaps else value for i, value in enumerate(values)]
    if pa.types.is_dictionary(kind):
        return pa.table({**REST, "x": pa.array(pd.Categorical(values))})
    return pa.table({**REST, "x": pa.array(values, kind)})


@pytest.mark.parametrize("name", CASES)
def test_every_library_gives_the_design_that_the_values_mean(name):
    values, kind, terms = CASES[name]
    first_term = dict([next(iter(terms.items()))])
    for missing, tried in (([], first_term), ([5, 66], terms)):
        kept = np.delete(np.arange(N), missing)
        for library, frame in libraries(table_of(values, kind, missing)).items():
            for term, expected in tried.items():
                design = build(frame, f"y ~ treat | {term}")._study.design
                expected = np.asarray(expected, float).reshape(N, -1)[kept]
                found = design.columns["covariates"][:, 1:]
                assert_allclose(found, expected, rtol=1e-6, err_msg=f"{library}: {term}")


@pytest.mark.parametrize("name", ["timestamp[us]", "duration[s]", "Asia/Kolkata"])
def test_every_library_refuses_a_bare_date(name):
    for frame in libraries(table_of(*CASES[name][:2])).values():
        with pytest.raises(dt.DataError, match="'x' holds dates or durations"):
            build(frame, "y ~ treat | x")


def test_every_library_keeps_the_order_of_ordered_levels():
    levels = ["low", "mid", "high"]
    frame = pd.DataFrame({**REST, "x": pd.Categorical(LABELS, levels, ordered=True)})
    frames = libraries(pa.Table.from_pandas(frame).replace_schema_metadata())
    frames["polars"] = frames["polars"].with_columns(pl.col("x").cast(str).cast(pl.Enum(levels)))
    frames["dict of polars columns"] = frames["polars"].to_dict()
    terms = {"x": dummies("mid", "high"), "I(x > 'low')": dummies("mid") | dummies("high")}
    for library, frame in frames.items():
        for term, expected in terms.items():
            found = build(frame, f"y ~ treat | {term}")._study.design.columns["covariates"]
            assert_allclose(found[:, 1:], expected, err_msg=f"{library}: {term}")


@pytest.mark.parametrize("name", CASES)
def test_a_trial_and_a_cohort_from_different_libraries_stack(name):
    values, kind, terms = CASES[name]
    table = table_of(values, kind)
    trial = libraries(table.slice(0, N // 2))["pandas"]
    term, expected = next(iter(terms.items()))
    for library, cohort in libraries(table.slice(N // 2)).items():
        design = build(trial, f"y ~ treat | {term}", None, target=cohort)._study.design
        found = design.columns["covariates"][:, 1:]
        assert_allclose(found, np.reshape(expected, (N, -1)), rtol=1e-6, err_msg=library)
