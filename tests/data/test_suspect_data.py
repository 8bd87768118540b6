"""Data errors that a colleague would spot warn; unusual but sound data do not."""

import numpy as np
import pandas as pd
import pytest
from conftest import external
from support import build, simulated, tolerates

import drifttransport as dt
from drifttransport.data.design import Whitening
from drifttransport.data.rows import heavy_loss
from drifttransport.source import Source

N = 600


def alarms(data, formula="y ~ treat | x", **options):
    notes = build(data, formula, **options)._study.design.findings
    return [note.text for note in notes if note.category is dt.DataWarning]


def rng(seed=0):
    return np.random.default_rng(seed)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (rng().normal(size=N), [-999]),
        (rng().normal(size=N), [-99] * 4),
        (rng().normal(70, 15, N).astype("float32"), [999.9] * 2),
        (rng().integers(18, 90, N), [998, 999]),
        (rng().integers(18, 70, N), [99] * 9),
        (rng().integers(18, 90, N), [-1] * 5),
        (rng().integers(1, 6, N), [9] * 5),
        (rng().integers(2, size=N), [9] * 5),
        (rng().lognormal(9, 1, N), [-9, -8, -9]),
        (rng().lognormal(9, 1, N), [9_999_999]),
    ],
)
@pytest.mark.parametrize("name", ["x", "y"])
@tolerates("DataWarning")
def test_a_code_for_missing_warns(data, name, values, codes):
    data = data.assign(**{"x": data["age"], name: values})
    assert not alarms(data)
    data.loc[: len(codes) - 1, name] = np.array(codes, values.dtype)
    (text,) = alarms(data)
    assert f"{name!r} has " in text and str(codes[0]) in text and f"in {len(codes)} row" in text
    assert not alarms(data, subset=data.index >= len(codes))


def test_a_code_that_the_formula_handles_is_quiet(data):
    data["x"] = (data["age"] // 20).mask(data.index < 30, -99)
    with pytest.warns(dt.DataWarning, match="-99"):
        build(data, "y ~ treat | I(x > 2)")
    assert not alarms(data, "y ~ treat | C(x)")
    assert not alarms(data, "y ~ treat | x + I(x == -99)")


@pytest.mark.parametrize(
    ("values", "recode"),
    [
        (rng().integers(2, size=N), lambda x: 2 - x),
        (rng().integers(2, size=N), lambda x: 100 * x),
        (1 * (rng().random(N) < 0.02), lambda x: 1 + x),
        (rng().integers(5, size=N), lambda x: x + 1),
        (rng().normal(75, 15, N), lambda x: 2.2 * x),
        (rng().normal(37, 0.6, N), lambda x: 32 + 1.8 * x),
        (rng().normal(50, 10, N), lambda x: (x - 50) / 10),
        (rng().normal(50, 10, N), lambda x: 2020 - x),
        (rng().normal(size=N), lambda x: 100 * x),
        (rng().lognormal(7, 2, N) * rng(1).integers(2, size=N), lambda x: x / 1000),
        (rng().lognormal(7, 1, N), np.log),
    ],
)
@pytest.mark.parametrize("name", ["x", "y"])
@tolerates("DataWarning")
def test_other_coding_or_units_warn(data, name, values, recode):
    data = data.assign(**{"x": data["age"], name: values})
    assert not alarms(data)
    (text,) = alarms(data.assign(**{name: np.where(data["in_trial"], values, recode(values))}))
    assert repr(name) in text and "in the trial but" in text


@tolerates("DataWarning")
def test_labels_that_differ_by_source_inside_an_expression(data):
    words = np.array([["Alive", "Died"], ["alive2", "dead"]])
    data["status"] = words[data["in_trial"], data["flag"]]
    assert "'status' is coded" in alarms(data, "I(status == 'dead') ~ treat | age")[0]


@pytest.mark.parametrize("seed", range(15))
def test_skewed_costs_counts_and_earnings_are_quiet(seed):
    data, r = simulated(N, seed), rng(seed)
    cohort = 1 - data["in_trial"]
    columns = {
        "cost": r.lognormal(5 + cohort, 2).round(),
        "capped": np.minimum(r.lognormal(8, 1, N).round(), 9999),
        "visits": r.negative_binomial(0.3, 0.1 / (1 + 2 * cohort)),
        "events": r.poisson(0.3 + 2 * cohort),
        "earnings": np.where(
            cohort,
            r.gamma(2.5, 8000, N) * (r.random(N) > 0.1),
            r.gamma(0.9, 4000, N) * (r.random(N) > 0.6),
        ),
        "grade": r.integers(0, 2 + 3 * cohort),
        "change": r.integers(-9, 10, N),
        "sign": r.choice([-1, 0, 1], N),
        "years": np.where(cohort, r.integers(18, 100, N), r.integers(18, 41, N)),
    }
    assert not alarms(data.assign(**columns), "y ~ treat | " + " + ".join(columns))


def test_the_packaged_data_are_quiet():
    for dataset in (dt.datasets.load_star(), dt.datasets.load_hiv()):
        assert not alarms(dataset.data, dataset.formula, source=dataset.source)


@pytest.mark.parametrize(
    ("file", "split"),
    [
        ("ACTG175.txt", "gender"),
        ("wsc.csv", "mathSel"),
        ("ist.csv", "country"),
        ("star_cc0.csv", "gk_area"),
        ("pipeline_economics.csv", "site"),
    ],
)
def test_real_studies_are_quiet(file, split):
    data = pd.read_csv(external(file), sep=" " if file.endswith("txt") else ",").dropna(
        subset=split
    )
    names = [name for name in data.select_dtypes("number") if name != split and "id" not in name]
    data = data.assign(treat_=rng().integers(2, size=len(data)), y_=rng().normal(size=len(data)))
    for level in data[split].value_counts().index[:2]:
        for name in names:
            rows = data.dropna(subset=name).assign(
                in_trial=lambda d, level=level: d[split] == level
            )
            if rows.groupby("in_trial")[name].nunique().reindex([False, True]).gt(1).all():
                assert not alarms(rows, f"y_ ~ treat_ | Q({name!r})")


@tolerates("DataWarning")
def test_losing_over_a_tenth_of_a_source_warns(data):
    cohort = data.index[data["in_trial"] == 0]
    for lost, expected in ((len(cohort) // 10, 0), (len(cohort) // 10 + 1, 1)):
        found = alarms(data.assign(x=data["age"].mask(data.index.isin(cohort[:lost]))))
        assert len(found) == expected
    assert f"of the cohort ({lost} of {len(cohort)} rows) is dropped for a missing 'x'" in found[0]
    assert heavy_loss(Source.TRIAL, 97, 100)[0].text.startswith("97.0% of the trial")


def test_a_design_too_large_for_the_memory_says_its_size(monkeypatch):
    data = simulated(20_000)

    def exhausted(*args, **options):
        raise MemoryError

    monkeypatch.setattr(Whitening, "rough", exhausted)
    with pytest.raises(dt.DataError, match=r"out of memory.*5 columns on 20,000 rows.*Use fewer"):
        build(data)
