"""Augmented censoring, against independent calculations and known truths, on simulated data."""

import pickle
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight
from support import build, text, tolerates

import drifttransport as dt
from drifttransport.nuisance.augmentation import Augmentation
from drifttransport.nuisance.hazards import Hazards
from drifttransport.nuisance.regression import NuisanceKey
from drifttransport.source import Source
from validation import censoring
from validation.censoring import DESIGNS, simulate, truth

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
VISITS, ENTRY, REGION = "time lost, at visits", "staggered entry", "region never followed"


def arms(data):
    for (in_trial, treat), rows in data.groupby(["in_trial", "treat"]):
        yield ("treated" if treat else "control", "trial" if in_trial else "cohort"), rows


def complete(design, seed, rows):
    """A design's data, and the same rows with none censored."""
    data, rng = simulate(design, seed, rows), np.random.default_rng(seed)
    censoring._covariates(rng, data["in_trial"]), rng.random(rows)
    time, cause = censoring._times(design, data, data["treat"], rng.exponential(size=(2, rows)))
    assert (time >= data["time"]).all() and (time == data["time"])[data["event"] > 0].all()
    return data, data.assign(time=time, event=cause)


@pytest.mark.parametrize("design", ["competing risks", VISITS, "loss follows prognosis"])
@pytest.mark.parametrize("method", ["augmented", "km"])
def test_without_covariates_it_is_aalen_and_johansens(design, method):
    data = simulate(design, 0, 3000).assign(w=lambda d: 1 + d.index % 3)
    options = {"terms": "1", "cause": 1, "censoring": method}
    risk, weighted, lost = (
        censoring.build(design, data, **options | more).diagnostics().arm_check
        for more in (
            {"survival": "risk"},
            {"survival": "risk", "weights": "w"},
            {"survival": "rmst"},
        )
    )
    for (arm, source), rows in arms(data):
        curve = CumIncidenceRight(rows["time"], rows["event"])
        kept = curve.times <= 3
        assert risk.loc[arm, source] == pytest.approx(curve.cinc[0][kept][-1], rel=1e-8)
        assert risk.loc[arm, f"{source}_se"] == pytest.approx(curve.cinc_se[0][kept][-1], rel=0.01)
        area = np.diff(np.r_[curve.times[kept], 3]) @ curve.cinc[0][kept]
        assert lost.loc[arm, source] == pytest.approx(area, rel=1e-8)
        curve = CumIncidenceRight(rows["time"], rows["event"], freq_weights=rows["w"])
        assert weighted.loc[arm, source] == pytest.approx(curve.cinc[0][kept][-1], rel=1e-8)


@tolerates("OverlapWarning", "SmallSampleWarning")
def test_it_is_kaplan_and_meiers_however_few_are_left():
    data = simulate("loss follows a confounder", 1, 6000).query("region == 1")
    found = censoring.build(ENTRY, data, terms="1", horizon=7).diagnostics().arm_check
    for key, rows in arms(data):
        curve = SurvfuncRight(rows["time"], rows["event"])
        assert found.loc[key] == pytest.approx(1 - curve.surv_prob[curve.surv_times <= 7][-1])


def fitted(design, weights=None, rows=1500, terms=("x", "entry")):
    """One arm's augmentation of the time lost to the first cause."""
    data = simulate(design, 2, rows).query("treat")
    time = data["time"].clip(upper=3).to_numpy()
    ending = (data["event"] * (data["time"] <= 3)).to_numpy()
    lost = (ending == 0) & (time < 3)
    outcome = np.where(lost, np.nan, (3 - time) * (ending == 1))
    features = np.column_stack([np.ones(len(time)), data[list(terms)]])
    weights = np.ones(len(time)) if weights is None else weights
    hazards = Hazards.fit(np.arange(len(time)), time, ending, lost, weights, features)
    return Augmentation(hazards, outcome, np.inf), time, ending, outcome


def test_a_function_of_the_outcome_is_augmented_by_the_martingale_formula():
    """Q(0) plus each visit's surprise over the chance of being uncensored, row by row."""
    found, time, ending, outcome = fitted(VISITS)
    hazards, visits = found.hazards, np.arange(1, 7) / 2
    for i in range(60):
        first, second = (1 - np.exp(-m.steps * m.risk[i]) for m in hazards.causes)
        uncensored = np.exp(-np.r_[0, hazards.censoring.steps.cumsum()] * hazards.censoring.risk[i])
        ahead = np.zeros(7)
        for k in reversed(range(6)):
            rest = (1 - first[k]) * (1 - second[k]) * ahead[k + 1]
            ahead[k] = first[k] * (3 - visits[k]) ** 2 + rest
        expected = ahead[0]
        for k in np.flatnonzero(visits <= time[i]):
            now = outcome[i] ** 2 if ending[i] and visits[k] == time[i] else ahead[k + 1]
            expected += (now - ahead[k]) / max(uncensored[k], 0.05)
        assert found.augmented(lambda y, rows: y**2)[i] == pytest.approx(expected, abs=1e-10)
    ((_, values, masses),) = found.mixtures()
    np.testing.assert_allclose(masses.sum(axis=0), 1)
    np.testing.assert_allclose((masses * values).sum(axis=0), found.outcomes, atol=1e-12)


def test_the_event_models_influence_is_the_derivative_in_a_rows_weight():
    found, time, _, outcome = fitted(VISITS)
    factors = np.random.default_rng(0).normal(1, 1, len(time))

    def function(y, rows):
        return np.abs(y - factors[rows])

    def total(row, change):
        causes = fitted(VISITS, 1 + change * (np.arange(len(time)) == row))[0].hazards.causes
        moved = Augmentation(replace(found.hazards, causes=causes), outcome, np.inf)
        return factors @ moved.augmented(function)

    slopes = [(total(row, 0.01) - total(row, -0.01)) / 0.02 for row in range(12)]
    influence = found.influence(factors[:, None], function)[:12, 0]
    np.testing.assert_allclose(influence, slopes, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("design", DESIGNS)
def test_it_finds_the_true_effect(design):
    for row in censoring.effects(0, design, 40_000):
        assert abs(row["miss"]) < 3.2 * row["se"] < 0.09


@pytest.mark.slow
def test_errors_carry_the_event_models_where_it_extrapolates():
    found = pd.DataFrame([censoring.effects(seed, ENTRY)[1] for seed in range(100)])
    assert 0.85 < found["se"].mean() / found["miss"].std() < 1.15


@pytest.mark.parametrize("survival", ["risk", "rmst"])
@tolerates("OverlapWarning")
def test_what_is_not_linear_in_the_outcome_matches_the_uncensored_answer(survival):
    def measures(data):
        model = censoring.build(REGION, data, survival=survival)
        bounds, limited = model.bounds(3), model.bounds(3, max_r2=0.05)
        fits = (model.fit(3, pseudo_outcome=kind, n_boot=0) for kind in ("ipw", "augmented"))
        return [
            bounds.upper - bounds.lower,
            limited.upper - limited.lower,
            model._study.nuisances().observation.pooled_sd(Source.TRIAL),
            model.sensitivity().benchmarks.loc["x", "r2"] + 1,
            *(fit.worst_case_risk for fit in fits),
        ]

    np.testing.assert_allclose(*map(measures, complete(REGION, 3, 30_000)), rtol=0.04)


@pytest.mark.parametrize(
    ("survival", "terms", "kind"),
    [
        ("risk", "x", "ipw"),
        ("rmst", "x", "augmented"),
        ("risk", "region", "augmented"),
        ("rmst", "region", "ipw"),
        ("rmst", "1", "augmented"),
    ],
)
@tolerates("OverlapWarning")
def test_the_minimax_drift_minimises_the_augmented_loss(survival, terms, kind):
    data, gamma = simulate("loss follows prognosis", 4), 4
    model = censoring.build(ENTRY, data, terms=terms, survival=survival)
    options = {"penalty": 0, "bound": None, "scale": False, "pseudo_outcome": kind, "n_boot": 0}
    fit, frame = model.fit(gamma, **options), model.nuisance_frame().join(data)
    nuisances, cohort = model._study.nuisances(), ~data["in_trial"].to_numpy()
    treat, e = 1 * frame["treat"].to_numpy(), frame["cohort_propensity"].to_numpy()
    means = frame[["cohort_control", "cohort_treated"]].to_numpy() * (kind == "augmented")
    gap = means[:, 1] - means[:, 0] - (frame["trial_treated"] - frame["trial_control"]).to_numpy()
    basis = np.column_stack([np.ones(len(data)), *([data[terms]] if terms != "1" else [])])

    def risk(drift):
        def loss(y, i):
            ends = [1 + (1 / e[i] - 1) * factor for factor in (gamma, 1 / gamma)]
            own = [(y - means[i, treat[i]]) * (treat[i] * w - 1) / (1 - 1 / w) for w in ends]
            return np.maximum(*((value + gap[i] - basis[i] @ drift) ** 2 for value in own))

        names = (NuisanceKey("outcome", Source.COHORT, arm) for arm in (0, 1))
        return sum(nuisances.observation.augmented(name, loss) for name in names)[cohort].mean()

    best = minimize(risk, np.zeros(basis.shape[1]), method="Nelder-Mead", tol=1e-8)
    assert fit.worst_case_risk == pytest.approx(risk(fit.drift_params.to_numpy()), rel=1e-10)
    assert fit.worst_case_risk == pytest.approx(best.fun, rel=1e-6)
    np.testing.assert_allclose(fit.drift_params, best.x, atol=0.005)
    whole = model.fit(gamma, solver="cvxpy", **options)
    np.testing.assert_allclose(whole.drift_params, fit.drift_params, atol=1e-5)


@pytest.mark.slow
@tolerates("OverlapWarning")
def test_the_minimax_fit_is_tuned_and_drawn_as_its_sandwich_says():
    model = censoring.build(ENTRY, simulate(ENTRY, 5))
    drawn = model.fit(2, n_boot=100, solver="pivot")
    assert drawn.n_boot_failed == 0
    assert model.fit(2, cov_type="sandwich").ate_se == pytest.approx(drawn.ate_se, rel=0.2)
    assert np.isfinite(model.fit(2, penalty="cv", penalty_type="l1", n_boot=0).ate)


@pytest.mark.parametrize(
    ("learner", "survival"),
    [
        (LogisticRegression(), "risk"),
        (RandomForestClassifier(5, min_samples_leaf=50), "risk"),
        (PoissonRegressor(alpha=0), "rmst"),
    ],
)
@tolerates("OverlapWarning")
def test_a_learner_that_needs_possible_outcomes_gets_them(learner, survival):
    options = {"learner": dt.Learners(outcome=learner), "survival": survival, "cause": 1}
    model = censoring.build("competing risks", simulate("competing risks", 6, 6000), **options)
    found = model.bounds(1.5).estimates().set_index("estimator").loc["cohort only"]
    assert abs(found.estimate - truth("competing risks", kind=survival)) < 3 * found.std_error


@pytest.mark.parametrize("seed", range(12))
def test_small_samples_with_rare_levels_give_an_answer(seed):
    data = simulate(ENTRY, seed, 240).assign(rare=lambda d: d.index % 23 == 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", dt.DriftTransportWarning)
        found = censoring.build(ENTRY, data, terms="x + entry + rare", horizon=2).bounds(1.5)
    own = found.estimates().set_index("estimator").loc["cohort only"]
    assert abs(own.estimate - truth(ENTRY, 2)) < 4 * own.std_error < 0.8
    assert text(pickle.loads(pickle.dumps(found))) == text(found)


def test_few_events_get_simpler_models():
    sizes = [
        [np.abs(m.coefficients).sum() for m in fitted(VISITS, rows=rows)[0].hazards.causes[:1]]
        for rows in (40, 1500)
    ]
    assert sizes[0] == [0] and sizes[1][0] > 0.3
    assert fitted(VISITS, rows=150)[0].hazards.causes[0].ridge > 0


def said(design, **options):
    data = options.pop("data", None)
    data = simulate(design, 7, 9000) if data is None else data
    return text(censoring.build(design, data, **options).bounds(1))


@tolerates("OverlapWarning")
def test_it_says_where_no_row_is_followed_to_the_horizon():
    assert re.search(r"where 'entry' is above 0.9[5-9]\d? \(6[6-8]% of the cohort", said(ENTRY))
    assert "where 'region' holds (6" in said(REGION)
    data = simulate(REGION, 7, 9000)
    data["region"] = np.where(data["region"], "a", np.where(data.index % 2, "b", "c"))
    assert "the reference level of 'region' holds" in said(REGION, data=data)
    for design in ("region recruited longer", "loss follows prognosis", "wrong event model"):
        assert "WARNING" not in said(design)
    assert "followed" not in said(ENTRY, horizon=1)


@pytest.mark.parametrize(
    ("design", "method", "name"),
    [
        (ENTRY, "km", "entry"),
        (ENTRY, "cox", "entry"),
        ("loss follows a confounder", "km", "region"),
        ("region recruited longer", "cox", "region"),
        ("loss follows a confounder", "cox", None),
    ],
)
@tolerates("CalibrationWarning", "CurvatureWarning", "OverlapWarning")
def test_weights_that_fail_to_balance_a_covariate_are_warned_of(design, method, name):
    found = said(design, censoring=method)
    assert f"fail to balance '{name}'" in found if name else "balance" not in found


def test_an_event_column_is_never_guessed():
    data = simulate("competing risks", 8)
    names = data["event"].map({0: "alive", 1: "relapse", 2: "death"})

    def effect(event, left="Surv(time, event)", **options):
        formula = f"{left} ~ treat | x"
        return build(data.assign(event=event), formula, horizon=3, **options).fit_known_drift().ate

    codes, either = data["event"], effect(data["event"] > 0)
    assert effect(names, cause="relapse", censored="alive") == effect(codes, cause=1) != either
    assert effect(codes, "Surv(time, event != 0)") == either == effect(1 + (codes > 0), censored=1)
    assert effect(names.astype("category"), cause="death", censored="alive") == effect(
        codes, cause=2
    )
    for event, options, message in (
        (codes, {}, "competing risks.*cause=.*first event of any kind"),
        (names, {"cause": "relapse"}, "censored="),
        (1 + (codes > 0), {"cause": 2}, "but not 0.*censored="),
        (codes, {"cause": 3}, "cause= must be one of 1.*2"),
        (codes, {"cause": 0}, "cause= must be one of"),
        (codes, {"cause": [1, 2]}, "one value"),
        (names, {"cause": "relapse", "censored": "lost"}, "but not 'lost'"),
    ):
        with pytest.raises(ValueError, match=message):
            effect(event, **options)
    with pytest.raises(ValueError, match="cause= and censored= are for a time"):
        build(data, "time ~ treat | x", cause=1)


@pytest.mark.parametrize("method", ["augmented", "km", "cox"])
@tolerates("CalibrationWarning", "SeparationWarning", "SmallSampleWarning")
def test_a_horizon_may_follow_an_arms_last_event(method):
    data = simulate("loss follows prognosis", 9, 3000)
    quick = data["treat"] & (data["time"] > 1)
    data.loc[quick, ["time", "event"]] = 1.5, 1
    options = {"survival": "rmst", "censoring": method, "terms": "1"}
    found = censoring.build(ENTRY, data, **options).fit_known_drift().arms["estimate"]
    rows = data.query("treat and in_trial")
    with np.errstate(all="ignore"):
        curve = SurvfuncRight(rows["time"], rows["event"])
    area = np.diff(np.r_[0, curve.surv_times]) @ np.r_[1, curve.surv_prob[:-1]]
    assert found["treated"] == pytest.approx(area)
    risks = censoring.build(ENTRY, data, censoring=method).fit_known_drift().arms["estimate"]
    assert risks["treated"] == pytest.approx(1)


@tolerates("OverlapWarning")
def test_times_that_differ_only_by_rounding_are_tied():
    data = simulate(VISITS, 10)
    start = np.round(60 + 10 * data["x"], 1)
    inexact = data.assign(time=np.round(start + data["time"], 1) - start)
    assert (inexact["time"] != data["time"]).any()
    exact, found = (censoring.build(VISITS, d, survival="risk").bounds(2) for d in (data, inexact))
    pd.testing.assert_frame_equal(found.estimates(), exact.estimates(), rtol=1e-9)


@pytest.mark.parametrize("missing", ["drop", "weight"])
@tolerates("DataWarning", "OverlapWarning")
def test_gaps_that_follow_the_event_are_refused_or_warned_of(missing):
    data = simulate(ENTRY, 11)
    lost = data["event"] == 0
    for changes, message in (
        ({"time": data["time"].mask(lost)}, "left in the trial.*'time' is missing for 100%"),
        ({"time": data["time"].mask(lost & ~data["in_trial"])}, "left in the cohort"),
        ({"event": data["event"].mask(lost)}, "If a blank means censored"),
    ):
        with pytest.raises(dt.DataError, match=message):
            censoring.build(ENTRY, data.assign(**changes), missing=missing)
    for gaps, warned in ((~lost & (data.index % 4 == 0), True), (data.index % 12 == 0, False)):
        found = said(ENTRY, data=data.assign(time=data["time"].mask(gaps)), missing=missing)
        assert ("Neither dropping nor weighting" in found) == warned


def test_the_hazards_hold_a_covariate_that_only_the_weights_models_have():
    design = "loss follows a confounder"
    model = censoring.build(design, simulate(design, 12, 30_000), learner=dt.Learners(outcome="1"))
    found = model.bounds(1).estimates().set_index("estimator").loc["cohort only"]
    assert abs(found.estimate) < 3 * found.std_error < 0.04


@tolerates("DataWarning", "OverlapWarning")
def test_the_summary_lists_the_competing_values():
    data = simulate("competing risks", 8)
    data.loc[:2, "event"] = 99
    count = (data["event"] == 2).sum()
    assert f"has 2 in {count} rows, 99 in 3 rows." in said("competing risks", data=data)


def test_the_frame_shows_the_weight_of_each_rows_own_outcome():
    data = simulate("loss follows a confounder", 1, 3000)
    found, expected = (
        censoring.build("loss follows a confounder", data, censoring=method).nuisance_frame()
        for method in ("augmented", "cox")
    )
    np.testing.assert_allclose(found["completeness_weight"], expected["completeness_weight"])


@tolerates("CalibrationWarning")
def test_weights_must_balance_a_covariate_of_the_cohort_alone():
    data = simulate(ENTRY, 7, 3000).assign(entry=lambda d: d["entry"].mask(d["in_trial"]))
    found = said(ENTRY, data=data, terms="x", cohort_only="entry", censoring="km")
    assert "cohort's censoring weights fail to balance 'entry'" in found
