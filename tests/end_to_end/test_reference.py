"""Against numbers from other software."""

import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import aipw_error, build, text, tolerates

import drifttransport as dt
from benchmarks.peers import aipsw

COVARIATES = "age + race + wtkg + cd40 + cd80"
ACTG = f"cd420 ~ treat | {COVARIATES}"


@pytest.mark.parametrize("solver", ["auto", "cvxpy"])
@tolerates("OverlapWarning")
def test_actg_reference_values(actg, solver):
    path = build(actg, ACTG, "gender").fit_path([1, 1.2, 1.5, 2, 5], solver=solver, n_boot=0)
    assert path.baseline == pytest.approx(45.7876, abs=1e-3)
    assert_allclose(path.ate, [48.8289, 28.9436, -0.8625, -50.5538, -348.7017], atol=1e-3, rtol=0)


@tolerates("OverlapWarning")
def test_published_estimate_does_not_mirror_on_actg(actg):
    mirrored = build(actg.assign(cd420=-actg["cd420"]), ACTG, "gender").fit(2, n_boot=0)
    assert -mirrored.ate == pytest.approx(359, abs=1)


@tolerates("OverlapWarning")
def test_baseline_equals_zepid_on_actg(actg):
    ours = build(actg, ACTG, "gender", clip=0).fit_known_drift().ate
    assert ours == pytest.approx(aipsw(actg, "cd420", "treat", "gender", COVARIATES), abs=1e-7)


@pytest.mark.parametrize("binary", [False, True])
def test_baseline_equals_zepid(data, binary):
    data = data.assign(y=(data["y"] > 16).astype(int)) if binary else data
    theirs = aipsw(data, "y", "treat", "in_trial", "age + flag + site")
    assert build(data).fit_known_drift().ate == pytest.approx(theirs, abs=1e-7)


def test_equation_one_and_its_error_from_statsmodels_fits(data):
    trial, terms = data[data["in_trial"] == 1], "age + flag + site"
    pi = smf.logit(f"in_trial ~ {terms}", data).fit(disp=0).predict(data).clip(0.4, 0.6)
    fits = [smf.ols(f"y ~ {terms}", arm).fit() for _, arm in trial.groupby("treat")]
    mu0, mu1 = (fit.predict(data) for fit in fits)
    g, a, y, odds = data["in_trial"], data["treat"], data["y"], (1 - pi) / pi
    effect = mu1 - mu0 + 0.01 * data["age"]
    score = g * odds * (a * (y - mu1) / 0.55 - (1 - a) * (y - mu0) / 0.45) + (1 - g) * effect
    error = aipw_error(data, terms, zip(fits, (odds / 0.45, odds / 0.55), strict=True), effect)
    with pytest.warns(dt.OverlapWarning, match="clip=0.4 cuts the sampling score"):
        fit = build(data, trial_propensity=0.55, clip=0.4).fit_known_drift({"age": 0.01})
    assert (fit.ate, fit.ate_se) == pytest.approx((score.sum() / (1 - g).sum(), error))
    assert f"sampling score {pi[g == 1].isin([0.4, 0.6]).sum()} " in text(fit)
