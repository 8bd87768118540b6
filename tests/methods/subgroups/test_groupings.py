import numpy as np
import pandas as pd
import pytest
from support import build, tolerates

import drifttransport as dt
from drifttransport.methods.subgroups.groupings import subgroup_codes, trial_codes


@pytest.fixture
def design(data):
    x = np.random.default_rng(1).normal(size=len(data))
    data = data.assign(
        x=x,
        band=pd.cut(x, [-9, 0, 1, 9], labels=["low", "mid", "high"]),
        extreme=np.abs(x) > 1,
        coast=data["site"] != "north",
        everyone="all",
        coin=data.index % 2,
        holes=data["flag"].mask(data.index == 5),
        study=np.where(data["in_trial"] == 1, 30 - 10 * (data.index % 3), np.nan),
    )
    data.loc[3, "x"] = np.nan
    return build(
        data.sample(frac=1, random_state=0), "y ~ treat | age + flag + site + x"
    )._study.design


@pytest.mark.parametrize(
    ("by", "values", "levels"),
    [
        ("site", "site", ["east", "north", "west"]),
        ("C(site)", "site", ["east", "north", "west"]),
        ("flag", "flag", [0, 1]),
        ("I(age > cut)", "age > 50", [False, True]),
        ("age > 50", "age > 50", [False, True]),
        ("band", "band", ["low", "mid", "high"]),
        ("extreme", "extreme", [False, True]),
        ("coast", "coast", [False, True]),
        ("everyone", "everyone", ["all"]),
    ],
)
def test_subgroups_label_each_row(design, by, values, levels):
    codes, found, name = subgroup_codes(design, by, {"cut": 50})
    assert (found, name) == (levels, by)
    assert [found[code] for code in codes] == list(design.frame.eval(values).iloc[design.positions])


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("coin", "not a function of the covariates.*Add 'coin'"),
        ("treat", "not a function"),
        ("I(y > 15)", "Add 'y'"),
        ("holes", "no subgroup for 1 row"),
        ("age", "50 values.*bands"),
        ("site + flag", "one column or expression"),
        ("sight", "Did you mean 'site'"),
    ],
)
def test_subgroups_that_are_refused(design, by, message):
    with pytest.raises(ValueError, match=message):
        subgroup_codes(design, by, {})


def test_trials_are_read_on_the_trials_rows(design):
    codes, labels, name = trial_codes(design, "study")
    assert (labels, name) == ([10, 20, 30], "study")
    rows = design.positions[design.sample.trial]
    assert [labels[code] for code in codes] == list(design.frame["study"].iloc[rows])
    with pytest.raises(dt.DataError, match="too many"):
        trial_codes(design, "x")
    design.frame.loc[design.frame.index[rows[0]], "study"] = np.nan
    with pytest.raises(dt.DataError, match="no trial for 1 row"):
        trial_codes(design, "study")


@tolerates("AliasedColumnWarning", "OverlapWarning", "SeparationWarning")
def test_the_pooled_trials_lead_the_summary_the_repr_and_ate(data):
    model = build(data)
    for found in (model.by_trial("flag"), model.by_trial("flag", 1.5, 0.5)):
        assert found.ate == found.estimates().query("trial == 'pooled'")["estimate"].iloc[0]
        for shown in (repr(found), str(found.summary())):
            assert shown.split(": ")[1].startswith(f"{found.ate:.4f}")
