"""Survey designs: the units of weights, columns absent from a source, and strata."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestClassifier
from support import answers, build, text, tolerates

import drifttransport as dt
from drifttransport.estimation.bootstrap import Resampler
from validation.surveys import exact_effects, stratified

DESIGN = {"weights": "w", "groups": "psu", "strata": "stratum"}
FORMULA = "y ~ treat | x"

# R 4.2.2, survey 4.1-1, on the cohort of exact_effects(), where the effect is 2 + x:
#   design <- svydesign(~psu, strata=~stratum, weights=~w, nest=TRUE, data=cohort)
#   svymean(~I(2 + x), design); degf(design)
# and the same with weights=~even, with ids=~1, and on subset(design, kept).
SURVEY = {
    "even": (2.2266287270, 0.0566187219, 20),
    "uneven": (2.2279579178, 0.0590777453, 20),
    "rows": (2.2279579178, 0.0332586234, 685),
    "domain": (2.3474195430, 0.0575566604, 16),
}


@pytest.mark.parametrize(
    ("case", "options", "tolerance"),
    [
        ("even", {"weights": "even"}, 1e-6),
        # Where clusters weigh unequally, the correction for leverage adds a little.
        ("uneven", {}, 0.003),
        ("rows", {"groups": None}, 0.001),
        ("domain", {"subset": lambda d: d["kept"]}, 0.003),
    ],
)
def test_errors_equal_those_of_rs_survey_package(case, options, tolerance):
    fit = build(exact_effects(), FORMULA, **DESIGN | options).fit_known_drift()
    mean, se, _ = SURVEY[case]
    assert fit.ate == pytest.approx(mean, rel=1e-7)
    assert fit.ate_se == pytest.approx(se, rel=tolerance)


def test_degrees_of_freedom_are_clusters_minus_strata():
    data = exact_effects()
    model = build(data, FORMULA, **DESIGN | {"weights": "even"})
    # The clusters weigh the same, but the weights within them vary.
    assert model.fit_known_drift().df == pytest.approx(SURVEY["even"][2], abs=0.5)
    noisy = build(stratified(np.random.default_rng(0)), FORMULA, **DESIGN)
    for options in ({"n_boot": 5}, {"cov_type": "sandwich"}):
        fit = noisy.fit_unconfounded(**options)
        margin = np.ptp(fit.conf_int().loc["ATE"].to_numpy()) / 2
        assert margin / fit.ate_se == pytest.approx(2.085963)  # t on 35 - 15
    assert "Strata (stratum): 1 / 15" in text(fit) and "Clusters (psu): 400 / 35" in text(fit)


@pytest.mark.parametrize(
    ("case", "options"),
    [("uneven", {}), ("rows", {"groups": None}), ("domain", {"subset": lambda d: d["kept"]})],
)
def test_the_bootstrap_has_the_designs_variance(case, options):
    design = build(exact_effects(), FORMULA, **DESIGN | options)._study.design
    sample, draw = design.sample, Resampler.of(design.sample, 0)
    x, weights = design.columns["covariates"][:, 1], sample.weights * ~sample.in_trial
    means = [np.average(x[rows], weights=weights[rows]) for rows in map(draw, range(4000))]
    assert np.std(means) == pytest.approx(SURVEY[case][1], rel=0.05)
    assert np.mean(means) + 2 == pytest.approx(SURVEY[case][0], abs=0.1 * SURVEY[case][1])


def test_stratified_intervals_cover():
    rng = np.random.default_rng(0)
    fits = [build(stratified(rng), FORMULA, **DESIGN).fit_known_drift() for _ in range(100)]
    errors = np.sqrt(np.mean([fit.ate_se**2 for fit in fits]))
    assert errors / np.std([fit.ate for fit in fits]) == pytest.approx(1, abs=0.15)


def test_a_design_may_be_absent_from_one_source():
    data = stratified(np.random.default_rng(0))
    trial, cohort = (data[data["in_trial"] == k] for k in (1, 0))
    model = build(trial[["y", "treat", "x"]], FORMULA, None, target=cohort, **DESIGN)
    filled = trial.assign(w=7.0, psu=np.arange(len(trial)), stratum=99)
    assert_allclose(answers(model), answers(build(pd.concat([filled, cohort]), FORMULA, **DESIGN)))
    assert "'psu' has no values in the trial, so its rows are independent" in text(model.bounds(1))
    data.loc[cohort.index[:3], "stratum"] = np.nan
    assert "Dropped 3 rows with a missing 'stratum'" in text(
        build(data, FORMULA, **DESIGN).bounds(1)
    )
    with pytest.raises(dt.DataError, match="'w' has no values"):
        build(data.assign(w=np.nan), FORMULA, **DESIGN)


def test_a_stratum_with_one_cluster_is_refused_unless_a_subset_made_it():
    data = stratified(np.random.default_rng(0))
    kept = ~((data["stratum"] == 4) & (data["psu"] > 0))
    with pytest.raises(dt.DataError, match=r"'stratum' has strata with one cluster.*4.*subset="):
        build(data[kept], FORMULA, **DESIGN)
    assert build(data, FORMULA, subset=kept, **DESIGN).fit_known_drift().ate_se > 0


def everything(model):
    """Every number of every method."""
    results = [
        model.fit_known_drift(),
        model.fit_path([1, 2], n_boot=3),
        model.fit_unconfounded(n_boot=3),
        model.bounds(2, 0.5, quantile="regression"),
        model.combine(),
        model.subgroups("flag", 1.5),
        model.by_trial("study"),
    ]
    frames = [result.estimates() for result in results]
    found, checks = model.sensitivity(), model.diagnostics()
    frames += [found.benchmarks, found.drift_benchmarks, model.nuisance_frame()]
    frames += [checks.table_one, checks.balance, checks.effective_sizes, checks.arm_check]
    frames += [model.test_homogeneity(method).to_frame() for method in ("wald", "score")]
    return np.concatenate([frame.select_dtypes("number").to_numpy().ravel() for frame in frames])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"groups": "clinic", "strata": "site", "split": 3},
        {"split": "holdout", "missing": "weight"},
        {"formula": "Surv(y, event) ~ treat | age + flag", "horizon": 16},
        {
            "learner": dt.Learners(sampling=RandomForestClassifier(3, min_samples_leaf=30)),
            "split": 2,
        },
    ],
)
@tolerates("CalibrationWarning", "OutsideBoundsWarning", "OverlapWarning")
def test_the_units_of_one_sources_weights_change_nothing(data, options):
    rng = np.random.default_rng(1)
    weights = rng.lognormal(0, 0.5, len(data))
    data = data.assign(study=data.index % 2, clinic=data.index % 20, event=data.index % 7 > 0)
    data.loc[::15, "y"] = np.nan
    first, second = (
        everything(build(data, weights=weights * np.where(data["in_trial"], *units), **options))
        for units in ((1, 1), (0.003, 30_000))
    )
    assert_allclose(first, second, rtol=1e-5, atol=1e-7)
