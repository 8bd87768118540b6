"""An ordinary frame gives the same answer as a clean one."""

import decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, answers, build, converted, simulated, text

import drifttransport as dt

CLEAN = answers(build(simulated()))
LABELS = {"treated": "drug", "trial": "rct"}


def labelled(data):
    arms, sources = {0: "placebo", 1: "drug"}, {0: "registry", 1: "rct"}
    return data.assign(treat=data["treat"].map(arms), in_trial=data["in_trial"].map(sources))


def with_empty_rows(data):
    return data.reindex([-1, *data.index[:9], -2, *data.index[9:], -3])


def cast(kind, *names):
    return lambda data: data.astype(dict.fromkeys(names, kind))


BINARY = ("treat", "in_trial", "flag")
FRAMES = {
    "nullable": lambda d: d.convert_dtypes(),
    "nullable with empty rows": lambda d: converted(with_empty_rows(d).convert_dtypes),
    "arrow": lambda d: converted(with_empty_rows(d).convert_dtypes, dtype_backend="pyarrow"),
    "string": cast("string", "site"),
    "object": cast(object, "y", "age", "site", *BINARY),
    "categorical": cast("category", "site", *BINARY),
    "categorical outcome": cast("category", "y"),
    "bool": cast(bool, *BINARY),
    "nullable bool": lambda d: with_empty_rows(cast("boolean", *BINARY)(d)),
    "object bool": lambda d: with_empty_rows(cast(bool, *BINARY)(d)),
    "small integers": cast("int8", "age", *BINARY),
    "sparse": cast("Sparse[int]", "flag"),
    "two numbers as text": cast(str, "flag"),
    "decimal": lambda d: d.assign(y=d["y"].map(decimal.Decimal)),
    "bytes": lambda d: d.assign(site=d["site"].map(str.encode)),
    "dict": lambda d: {name: d[name].to_numpy() for name in d},
    "dict of lists": lambda d: d.to_dict("list"),
    "records": lambda d: d.to_records(index=False),
    "repeated index": lambda d: d.set_axis(d.index % 7),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "multi-level index": lambda d: d.set_index([d["site"], d.index % 2]),
    "empty rows": with_empty_rows,
    "unused columns": lambda d: d.assign(a=np.nan, b=np.inf, c=[[1]] * len(d)).rename(
        columns={"a": 5}
    ),
    "unused levels": lambda d: d.assign(
        site=pd.Categorical(d["site"], ["a", "east", "north", "west"])
    ),
    "huge offset": lambda d: d.assign(age=d["age"] + 1.7e12),
    "huge units": lambda d: d.assign(age=d["age"] * 1e15, flag=d["flag"] * 1e-15),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", FRAMES)
def test_same_answer(data, kind):
    frame = FRAMES[kind](data)
    model = build(frame)
    assert_allclose(answers(model), CLEAN, rtol=1e-8)
    fit = model.fit(n_boot=0)
    assert fit.predict().sum() == pytest.approx(build(data).fit(n_boot=0).predict().sum())


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.filterwarnings("ignore::drifttransport.MissingDataWarning")
def test_same_predictions(data, kind):
    if "huge" in kind:
        fit = build(FRAMES[kind](data)).fit(n_boot=0)
    else:
        fit = build(data.astype({"flag": str}) if "text" in kind else data).fit(n_boot=0)
    expected = build(data).fit(n_boot=0).predict(data).sum()
    assert fit.predict(FRAMES[kind](data)).sum() == pytest.approx(expected)


def test_polars_and_arrow_tables(data):
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    frame = pl.from_pandas(with_empty_rows(data))
    for variant in (
        frame,
        frame.lazy(),
        frame.with_columns(pl.col("site").cast(pl.Categorical), pl.col("treat").cast(pl.Boolean)),
        frame.with_columns(pl.col("site").cast(pl.Enum(["east", "north", "west", "unused"]))),
        frame.with_columns(pl.col("age").cast(pl.Int32)),
        pa.Table.from_pandas(data),
    ):
        assert_allclose(answers(build(variant)), CLEAN)


def test_stata_file(data, tmp_path):
    labels = {"treat": {0: "placebo", 1: "drug"}, "in_trial": {0: "registry", 1: "rct"}}
    blank = pd.concat([data, data.head(1).assign(site="")]).astype({"age": "int8"})
    blank.to_stata(tmp_path / "d.dta", value_labels=labels, write_index=False)
    frame = pd.read_stata(tmp_path / "d.dta")
    assert_allclose(answers(build(frame, **LABELS)), CLEAN)
    square = "y ~ treat | I(age ** 2)"  # would overflow Stata's byte
    assert_allclose(answers(build(frame.iloc[:-1], square, **LABELS)), answers(build(data, square)))


def test_sas_file(data, tmp_path):
    write = pytest.importorskip("pyreadstat").write_xport
    for frame, options in ((data, {}), (labelled(data), LABELS)):
        write(frame, str(tmp_path / "d.xpt"), file_format_version=5)
        read = pd.read_sas(tmp_path / "d.xpt", encoding=None)
        assert isinstance(read["site"][0], bytes)
        assert_allclose(answers(build(read, **options)), CLEAN)
    assert_allclose(answers(build(read, treated=b"drug", trial=b"rct")), CLEAN)


def test_spss_file(data, tmp_path):
    labels = {"treat": {0: "placebo", 1: "drug"}, "in_trial": {0: "registry", 1: "rct"}}
    write = pytest.importorskip("pyreadstat").write_sav
    write(data, str(tmp_path / "d.sav"), variable_value_labels=labels)
    assert_allclose(answers(build(pd.read_spss(tmp_path / "d.sav"), **LABELS)), CLEAN)


def test_awkward_names(data):
    names = {
        "y": "CD4 count",
        "treat": "a|b ~ c",
        "age": "âge",
        "site": "it's (x",
        "in_trial": "in it",
    }
    formula = 'Q("CD4 count") ~ Q("a|b ~ c") | âge + flag + Q("it\'s (x")'
    assert_allclose(answers(build(data.rename(columns=names), formula, "in it")), CLEAN)


def test_two_frames(data):
    trial, cohort = (
        part.drop(columns="in_trial") for _, part in list(data.groupby("in_trial"))[::-1]
    )
    cohort = cohort.astype({"site": "category", "flag": bool}).reset_index(drop=True)
    model = dt.DriftTransport.from_formula(FORMULA, trial, target=cohort, random_state=0)
    assert_allclose(answers(model), CLEAN)
    assert model.fit(n_boot=5).ate_se == pytest.approx(build(data).fit(n_boot=5).ate_se)


def test_integer_categories_stay_categories_across_two_frames(data):
    data["site"] = data["site"].map({"east": 1, "north": 2, "west": 7})
    trial, cohort = (
        data.query("in_trial == 1").astype({"site": "category"}),
        data.query("in_trial == 0"),
    )
    assert_allclose(answers(dt.DriftTransport.from_formula(FORMULA, trial, target=cohort)), CLEAN)


def test_subset_as_a_mask_or_labels(data):
    keep = data["age"] > 30
    expected = answers(build(data[keep]))
    for subset in (
        keep,
        keep.to_numpy(),
        list(data.index[keep]),
        keep.astype("boolean"),
    ):
        model = build(data.assign(treat=data["treat"].where(keep, 7)), subset=subset)
        assert_allclose(answers(model), expected)
    assert "Dropped, trial / cohort: 0 / 0" in text(model.fit_known_drift())


def test_the_users_frame_and_the_model_never_change_each_other(data):
    def vandal(values):
        values *= 1.5
        return values

    def drift(frame):
        frame["y"] = 0
        return frame["age"] / 100

    data = data.astype({"age": float})
    before = data.copy()
    build(data, "y ~ treat | vandal(age)")
    model = build(data)
    ate = model.fit_known_drift(drift).ate
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, ["y", "age"]] = 0.0
    assert_allclose(answers(model), CLEAN)
    assert model.fit_known_drift(drift).ate == ate


@pytest.mark.parametrize("seed", range(12))
def test_invariance_to_row_order_units_and_labels(seed):
    rng, data = np.random.default_rng(seed), simulated(300, seed)
    unit, size = 10.0 ** rng.uniform(-6, 6, 2)
    codes = rng.choice(100, 4, replace=False)
    changed = data.sample(frac=1, random_state=seed).assign(
        y=lambda d: unit * (d["y"] + rng.normal(0, 1e3)),
        age=lambda d: size * (d["age"] + rng.normal(0, 1e5)),
        treat=lambda d: codes[d["treat"]],
        in_trial=lambda d: [f"source {code}" for code in codes[2 + d["in_trial"]]],
        site=lambda d: f"{codes[0]} street " + d["site"],
    )
    model = build(changed, treated=codes[1], trial=f"source {codes[3]}")
    assert_allclose(answers(model) / unit, answers(build(data)), rtol=1e-7)


def test_swapping_the_arms_negates_the_effect(data):
    swapped = answers(build(data, treated=0))
    assert_allclose(-swapped[:5], CLEAN[:5])
    assert_allclose(-swapped[[6, 5]], CLEAN[5:7])


def test_only_the_penalised_fit_depends_on_the_reference_level(data):
    other = build(data.assign(site=data["site"].replace("east", "zeta")))
    assert_allclose(np.delete(answers(other), [1, 2]), np.delete(CLEAN, [1, 2]))
    free = [m.fit(1.5, penalty=0, bound=None, n_boot=0).ate for m in (other, build(data))]
    assert free[0] == pytest.approx(free[1])
    assert "depends on the reference level of 'site'" in text(other.fit(n_boot=0))
