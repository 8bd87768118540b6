"""A row or cluster that carries much of an estimate's variance is named."""

import numpy as np
import pandas as pd
import pytest
from support import build, simulated, text

import drifttransport as dt
from drifttransport.findings.base import merged
from drifttransport.findings.influence import InfluentialUnit


def named(result):
    return [found for found in result._findings if isinstance(found, InfluentialUnit)]


@pytest.fixture
def labelled():
    data = simulated()
    return data.set_axis([f"P{7000 + j}" for j in range(len(data))])


@pytest.mark.filterwarnings("ignore::drifttransport.DataWarning")
def test_a_rows_share_is_that_of_welchs_variance(labelled):
    trial = labelled[labelled["in_trial"] == 1].copy()
    row = trial.index[40]
    trial.loc[row, "y"] += 50
    model = build(trial, "y ~ treat | 1", None, target=labelled[["age"]], trial_propensity=0.5)
    with pytest.warns(dt.SmallSampleWarning, match=f"Trial row '{row}' carries"):
        result = model.fit_known_drift()
    arms = trial.groupby("treat")["y"]
    sizes = arms.transform("size")
    squares = (trial["y"] - arms.transform("mean")) ** 2 / (sizes * (sizes - 1))
    (found,) = named(result)
    assert found.share == pytest.approx(squares[row] / squares.sum())
    assert row in text(result)


@pytest.mark.filterwarnings("ignore::drifttransport.DataWarning")
def test_two_rows_make_one_warning_and_can_be_said_without_their_labels(labelled):
    rows = labelled.index[labelled["in_trial"] == 0][[100, 200]]
    labelled.loc[rows, "y"] += 60
    labelled.iloc[:5, labelled.columns.get_loc("age")] = np.nan  # labels survive dropped rows
    with pytest.warns(dt.SmallSampleWarning, match="carry") as caught:
        result = build(labelled, "y ~ treat | age").combine(3, 3)
    (message,) = [str(each.message) for each in caught if "carry" in str(each.message)]
    assert all(row in message for row in rows)
    (both,) = merged(named(result))
    assert "P7" not in both.anonymous.text
    assert both.anonymous.category is dt.SmallSampleWarning
    assert not named(build(labelled.drop(rows), "y ~ treat | age").combine(3, 3))


def test_a_cluster_is_named_by_its_own_label(labelled):
    labelled["clinic"] = [f"C{j % 50}" for j in range(len(labelled))]
    odd = (labelled["clinic"] == "C7") & (labelled["treat"] == 1)
    labelled.loc[odd, "y"] += 14
    with pytest.warns(dt.SmallSampleWarning, match="cluster 'C7' in 'clinic' carries"):
        result = build(labelled, groups="clinic").fit_known_drift()
    assert "C7" not in named(result)[0].anonymous.text
    numbered = labelled.rename(columns={"clinic": 3})
    for groups in (labelled["clinic"].to_numpy(), 3):
        with pytest.warns(dt.SmallSampleWarning, match="cluster 'C7'"):
            build(numbered, groups=groups).fit_known_drift()
        assert list(numbered)[-1] == 3


def test_small_trials_of_ordinary_outcomes_name_no_row():
    rng = np.random.default_rng(0)
    cohort = pd.DataFrame({"x": rng.normal(size=200)})
    for _ in range(30):
        trial = pd.DataFrame({"x": rng.normal(size=30), "y": rng.normal(size=30)})
        trial["treat"] = np.arange(30) % 2
        model = build(trial, "y ~ treat | 1", None, target=cohort)
        assert not named(model.fit_known_drift())
