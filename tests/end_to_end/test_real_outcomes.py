"""Censoring, dropout, several arms and several countries, on two public trials."""

import numpy as np
import pandas as pd
import pytest
from conftest import external
from statsmodels.duration.survfunc import SurvfuncRight
from support import build, text, tolerates

TERMS = "age + race + wtkg + cd40"


def test_actg_risks_are_kaplan_and_meiers(actg):
    model = build(actg, "Surv(days, cens) ~ arms | 1", "gender", treated=1, control=0, horizon=730)
    for arm, risk in enumerate(model.fit_known_drift().arms["estimate"]):
        men = actg[(actg["gender"] == 1) & (actg["arms"] == arm)]
        curve = SurvfuncRight(men["days"], men["cens"])
        assert risk == pytest.approx(1 - curve.surv_prob[curve.surv_times <= 730][-1])


@pytest.mark.parametrize("censoring", ["km", "cox"])
@tolerates("CalibrationWarning", "SmallSampleWarning")
def test_actg_men_carry_to_the_randomised_women(actg, censoring):
    options = {"horizon": 730, "censoring": censoring}
    model = build(actg, f"Surv(days, cens) ~ treat | {TERMS}", "gender", **options)
    rows = model.bounds(1, effect="ratio").estimates().set_index("estimator")
    assert rows["estimate"]["trial only"] == pytest.approx(0.62, abs=0.01)
    assert rows["estimate"]["cohort only"] == pytest.approx(0.40, abs=0.01)
    assert (model.diagnostics().arm_check["pvalue"] > 0.05).all()


def test_actg_dropout_keeps_every_row(actg):
    found = build(actg, f"cd496 ~ treat | {TERMS}", "gender", missing="weight").bounds(1)
    assert found.nobs == 2139 and "647 missing" in text(found) and "150 missing" in text(found)
    assert found.trial == pytest.approx(60.9, abs=0.05)


def test_ist_countries_carry_to_the_uk():
    ist = pd.read_csv(external("ist.csv"))
    ist = ist[ist.groupby("country")["age"].transform("size") >= 500].assign(
        abroad=lambda d: d["country"] != "UK", alert=lambda d: d["conscious"] == "alert"
    )
    formula = "dead_or_dependent_6m ~ aspirin | age + female + sbp + alert"
    model = build(ist, formula, "abroad", missing="weight")
    found = model.by_trial("country", effect="ratio")
    pooled = found.estimates().iloc[-1]
    uk = ist[~ist["abroad"]].groupby("aspirin")["dead_or_dependent_6m"].agg(["mean", "sem"])
    gap = np.log(uk["mean"][1] / uk["mean"][0] / pooled["estimate"])
    assert abs(gap) < 1.96 * np.linalg.norm([pooled["std_error"], *(uk["sem"] / uk["mean"])])
    assert found.df == 7 and found.pvalue > 0.05 and found.spread < 0.02 < found.spread_upper
    subgroups = model.subgroups("alert", 1.2, 0.1, effect="odds_ratio").estimates()
    assert np.isfinite(subgroups["estimate"]).all()
