"""combine(), against limits worked out by hand. The data are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from statsmodels.iolib.summary2 import summary_col
from support import build, simulated, text, tolerates

import drifttransport as dt
from drifttransport._utils.parallel import Execution
from drifttransport.estimation.scales import EffectScale
from drifttransport.methods.sensitivity.benchmarks import term_drifts

TERMS = "y ~ treat | both + instrument + modifier"


def sources(n=6000, seed=0, effect=1.0, drift=0.0, modified=1.0):
    """One confounder, one term that predicts only treatment, and one effect modifier."""
    rng, in_trial = np.random.default_rng(seed), np.arange(n) < n / 3
    both, instrument, modifier = rng.normal(size=(3, n)) + np.outer([0, 0, 0.6], ~in_trial)
    treat = rng.binomial(1, np.where(in_trial, 0.5, expit(0.4 * both + 0.9 * instrument)))
    gain = effect + modified * (modifier - 0.6) + drift * ~in_trial
    y = 0.7 * both + treat * gain + rng.normal(size=n)
    columns = {"both": both, "instrument": instrument, "modifier": modifier}
    return pd.DataFrame({"y": y, "treat": treat, **columns, "in_trial": in_trial})


@pytest.fixture(scope="module")
def model():
    return build(sources(), TERMS)


def by_hand(data, kept):
    """Γ and R² of the terms that are not ``kept``, from statsmodels."""
    cohort, formulas = data[~data["in_trial"]], ("both + instrument + modifier", kept)
    odds = [
        smf.logit(f"treat ~ {f}", cohort).fit(disp=0).predict().clip(0.01, 0.99) for f in formulas
    ]
    gaps = np.abs(np.log(1 / odds[0] - 1) - np.log(1 / odds[1] - 1))
    shares = []
    for _, arm in cohort.groupby("treat"):
        full, reduced = (smf.ols(f"y ~ {f}", arm).fit() for f in formulas)
        gone = full.params.index.difference(reduced.params.index)
        robust = full.get_robustcov_results("HC2").cov_params()
        robust = pd.DataFrame(robust, full.params.index, full.params.index).loc[gone, gone]
        noise = np.trace(np.linalg.solve(full.normalized_cov_params.loc[gone, gone], robust))
        shares.append((reduced.ssr - noise) / full.ssr - 1)
    return np.exp(np.quantile(gaps, 0.95, method="inverted_cdf")), min(max(shares), 1)


def test_the_strongest_term_is_not_the_one_that_predicts_only_treatment(model):
    found, table = model.combine(), model.sensitivity().benchmarks
    assert found.benchmark == "both" and table.index[0] == "instrument"
    expected = by_hand(sources(), "instrument + modifier")
    assert_allclose([found.gamma, found.max_r2], expected, rtol=1e-5)
    assert_allclose(table.loc["both", ["gamma", "r2"]], expected, rtol=1e-5)
    assert "if nothing hidden is stronger than 'both'" in text(found)


def test_terms_taken_together_and_a_multiple(model):
    gamma, r2 = by_hand(sources(), "modifier")
    found = model.combine(max_drift=0.1, benchmark=["both", "instrument"], multiple=1.5)
    expected = [gamma ** np.sqrt(1.5), 1.5 * r2, 0.15]
    assert_allclose([found.gamma, found.max_r2, found.max_drift], expected, rtol=1e-5)
    assert "more than 1.5 times as strong as 'both' and 'instrument' together" in text(found)


def test_weak_covariates_leave_the_conventional_limits():
    data = sources(modified=0)
    found = build(data, "y ~ treat | modifier").combine()
    assert (found.gamma, found.max_r2, found.benchmark) == (1.5, 0.1, "conventional")
    assert found.max_drift == pytest.approx(0.1 * data["y"][data["in_trial"]].std(ddof=0))
    assert build(data, "y ~ treat | 1").combine().max_drift == pytest.approx(found.max_drift)


def test_the_drift_is_a_modifiers_shift_less_its_noise(model):
    table = model.sensitivity().drift_benchmarks
    shift = (
        model.fit_known_drift().ate
        - build(sources(), "y ~ treat | both + instrument").fit_known_drift().ate
    )
    row = table.loc["modifier"]
    assert row["shift"] == pytest.approx(shift) and shift == pytest.approx(0.6, abs=0.1)
    assert model.combine().max_drift == pytest.approx(np.sqrt(shift**2 - row["std_error"] ** 2))


@pytest.mark.parametrize("effect", ["difference", "ratio"])
@pytest.mark.slow
def test_a_shifts_error_is_its_spread_between_samples(effect):

    studies = (build(sources(900, seed).eval("y = y + 4"), TERMS)._study for seed in range(100))
    rows = pd.DataFrame(
        term_drifts(s, EffectScale(effect), Execution()).loc["modifier"] for s in studies
    )
    assert rows["std_error"].mean() == pytest.approx(rows["shift"].std(), rel=0.18)


def test_the_answer_is_that_of_the_bounds_and_the_next_row_is_a_multiple_of_two(model):
    found = model.combine()
    bounds = model.bounds(found.gamma, found.max_drift, max_r2=found.max_r2)
    certain = model.combine(strict=True)
    assert_allclose(
        [certain.ate, *certain.conf_int(0.1).iloc[0]], [bounds.estimate, *bounds.conf_int(0.1)]
    )
    twice = model.combine(multiple=2).estimates().iloc[0, 1:]
    pd.testing.assert_series_equal(found.estimates().iloc[1, 1:], twice, check_names=False)
    assert model.combine(2).max_r2 is None and model.combine(max_r2=0.3).max_r2 == 0.3


def test_infinite_limits_leave_one_source(model):
    trial, cohort = model.combine(np.inf, 0), model.combine(1.5, np.inf)
    assert_allclose(trial.conf_int(), model.fit_known_drift().conf_int())
    assert_allclose(cohort.conf_int().iloc[0], model.bounds(1.5).conf_int())
    assert (trial.gamma, cohort.max_drift) == (np.inf, np.inf)
    with pytest.raises(ValueError, match="only max_drift limits"):
        model.combine(np.inf, np.inf)


@pytest.mark.parametrize("lacking", ["outcomes", "treated"])
def test_a_cohort_without_both_arms_gets_the_trials_answer_widened(lacking):
    data = sources()
    data.loc[~data["in_trial"], "y" if lacking == "outcomes" else "treat"] = (
        np.nan if lacking == "outcomes" else 0
    )
    model = build(data, TERMS)
    trial, found = model.fit_known_drift(), model.combine(2, 3)
    half = 3 + 1.6449 * trial.ate_se  # far from a point, each end needs only one side
    assert_allclose(found.conf_int().iloc[0], trial.ate + np.array([-half, half]), atol=1e-3)
    assert found.ate == trial.ate and "play no part" in text(found)
    assert 0.5 < model.combine().max_drift < 0.7


@pytest.mark.parametrize("limits", [(1.3, 0.1), (1, 0), (np.inf, 0.1), (1.1, np.inf)])
@pytest.mark.parametrize("effect", ["difference", "ratio"])
def test_the_p_value_inverts_the_interval(limits, effect):
    data = sources(1200, effect=0.3).eval("y = y + 10")
    gamma, drift = limits[0], limits[1] / (10 if effect == "ratio" else 1)
    found = build(data, TERMS).combine(gamma, drift, effect=effect)
    pvalue = found.pvalues["ATE"]
    assert 0 < pvalue < 1
    assert found.conf_int(pvalue).iloc[0, 0] == pytest.approx(1.0 * (effect == "ratio"), abs=1e-6)


@tolerates("ConflictWarning", "RefutedWarning")
def test_refuted_limits_lead_with_what_would_fit():
    model = build(sources(drift=1), TERMS)
    with pytest.warns(dt.RefutedWarning):
        found = model.combine(1.1, 0.1)
    assert found.refuted and np.isnan([found.ate, *found.pvalues, *found.conf_int().iloc[0]]).all()
    for result in (found, model.bounds(1.1, 0.1)):
        assert text(result).startswith("The data refute") and "The data refute" in repr(result)
    gamma, drift = (
        float(part.split()[0].rstrip(",")) for part in found.summary().answer.split("= ")[3:]
    )
    assert (
        model.combine(gamma, 0.1).conflict_pvalue
        >= 0.05
        > model.combine(gamma - 0.02, 0.1).conflict_pvalue
    )
    assert (
        model.combine(1.1, drift).conflict_pvalue
        >= 0.05
        > model.combine(1.1, drift - 0.01).conflict_pvalue
    )
    assert "refuted these assumptions" in found.describe()


def test_the_paragraph_does_not_read_no_effect_into_an_interval_that_includes_it(model):
    clear, unclear = model.combine(), build(sources(effect=0), TERMS).combine()
    low, high = clear.conf_int(0.1).iloc[0]
    assert f"{clear.ate:.2f} (90% CI {low:.2f} to {high:.2f})" in clear.describe(0.1, digits=2)
    assert "wholly above 0" in clear.describe() and "This interval includes" not in clear.describe()
    assert "nor do they show that there is none" in unclear.describe()


LEADS = {
    "combine": (lambda m: m.combine(), "ate"),
    "ratio": (lambda m: m.combine(effect="ratio"), "ate"),
    "fit": (lambda m: m.fit(2, max_drift=0.5, n_boot=3), "ate"),
    "path": (lambda m: m.fit_path([2, 3], max_drift=0.5, n_boot=0), "ate"),
    "known": (lambda m: m.fit_known_drift(1), "ate"),
    "unconfounded": (lambda m: m.fit_unconfounded((0, 0)), "ate"),
    "bounds": (lambda m: m.bounds(2), "lower"),
    "bounds with drift": (lambda m: m.bounds(2, 0.5), "estimate"),
}


@pytest.mark.parametrize("name", LEADS)
def test_the_summary_leads_with_the_number_in_the_attributes_and_the_repr(data, name):
    call, attribute = LEADS[name]
    result = call(build(data))
    shown = f"{np.ravel(getattr(result, attribute))[0]:.4f}"
    assert result.summary(digits=4).answer.split(": ")[1].startswith(shown) and shown in repr(
        result
    )
    if name.startswith("bounds"):
        assert f"{result.lower:.4f}" in text(result) and f"{result.upper:.4f}" in text(result)
    elif name != "path":
        assert summary_col([result]).tables[0].iloc[0, 0] == shown


@pytest.mark.parametrize("method", ["fit", "fit_path", "fit_unconfounded"])
def test_the_papers_estimators_say_where_ratios_are(model, method):
    with pytest.raises(ValueError, match=r"differences only.*combine\(\)"):
        getattr(model, method)(*[[1]] * (method == "fit_path"), effect="ratio")


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"benchmark": "bothh"}, "Did you mean 'both'"),
        ({"benchmark": []}, "benchmark must be"),
        ({"benchmark": "both", "gamma": 2}, "one or the other"),
        ({"multiple": 0}, "multiple"),
        ({"gamma": 0.5}, "gamma"),
        ({"max_drift": -np.inf}, "max_drift"),
    ],
)
def test_bad_limits(model, options, match):
    with pytest.raises(ValueError, match=match):
        model.combine(**options)


FOREST = dt.Learners(outcome=RandomForestRegressor(10, min_samples_leaf=20))


@pytest.mark.parametrize("effect", ["difference", "ratio", "odds_ratio"])
@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "groups": "clinic"},
        {"split": "holdout"},
        {"learner": FOREST, "split": 2, "weights": "w"},
        {"learner": dt.Learners(outcome=Ridge()), "groups": "clinic"},
        {"missing": "weight", "formula": "gappy ~ treat | age + flag + site"},
        {"horizon": 1, "formula": "Surv(time, event) ~ treat | age + flag + site"},
    ],
)
def test_options_together_give_about_the_plain_answer(options, effect):
    data, rng = simulated(3000), np.random.default_rng(1)
    data = data.assign(y=1 * (data["y"] > 16), w=1 + data.index % 2)
    time, lost = np.where(data["y"], rng.random(3000), 2), rng.exponential(5, 3000)
    data = data.assign(time=np.minimum(time, lost), event=time < lost)
    data = data.assign(
        gappy=data["y"].mask(lost < 0.5), clinic=data.index % 40 + 40 * data["in_trial"]
    )
    found, plain = (build(data, **own).combine(effect=effect) for own in (options, {}))
    low, high = found.conf_int().iloc[0]
    assert low < plain.ate < high and high - low < 2.2 * np.ptp(plain.conf_int().to_numpy())
    assert text(pickle.loads(pickle.dumps(found))) == text(found)
