import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from conftest import external
from numpy.testing import assert_allclose
from support import tolerates

from validation.scoreboard import cohorts, design, real_biases, scores, studies
from validation.scoreboard.__main__ import main


def simulated(n=4000, seed=0, self_selected=False):
    """Two sites whose effects are 1 + x and 2 + x, with a strong hidden u."""
    rng = np.random.default_rng(seed)
    site, x = np.zeros(n, int) if self_selected else np.arange(n) % 2, rng.normal(size=n)
    u, treat = 1.0 * (rng.random(n) < 0.3), 1.0 * (rng.random(n) < 0.4)
    y = 5 + x + 2 * u + treat * (1 + site + x) + rng.normal(size=n)
    rows = pd.DataFrame({"y": y, "treat": treat, "u": u, "x": x, "site": site})
    return studies.Study("Simulated", rows, ["x"], sorted(set(site)), 0, self_selected)


@pytest.mark.parametrize("factor", [0.5, 1, 1.7])
def test_thinning_moves_the_odds_and_keeps_the_population(factor):
    rows = simulated().rows
    keep = design.keep_probabilities(rows, factor)
    before, after = (
        rows.assign(w=w).groupby(["u", "treat"])["w"].sum().unstack() for w in (1, keep)
    )
    assert_allclose((after[1] / after[0]) / (before[1] / before[0]), [1 / factor, factor])
    assert_allclose(after.sum(axis=1) / keep.sum(), before.sum(axis=1) / len(rows))
    assert keep.max() == 1


def test_the_benchmark_is_the_interacted_regression():
    rows = simulated(300).rows.assign(constant=1.0)
    fit = smf.ols("y ~ treat * center(x)", rows).fit(cov_type="HC2")
    spread = fit.params["treat:center(x)"] ** 2 * rows["x"].var() / 300
    expected = fit.params["treat"], fit.bse["treat"] ** 2 + spread
    assert_allclose(design.effect(rows, rows, ["x", "constant"]), expected)


def test_the_drift_is_the_gap_between_sites():
    study = simulated(40_000)
    found, variance = design.drift(study, 1)
    assert abs(found - 1 / study.rows.query("site == 1")["y"].std()) < 3 * variance**0.5 < 0.06


@pytest.mark.parametrize("self_selected", [False, True])
def test_the_trial_cohort_and_benchmark_share_no_rows(self_selected, monkeypatch):
    study, used = simulated(self_selected=self_selected), []
    monkeypatch.setattr(design, "effect", lambda rows, *_: used.append(rows) or (0, 0))
    draw = design.draw(study, 0, 2, 400, np.random.default_rng(0))
    assert pd.concat([draw.trial, draw.cohort, *used]).index.is_unique
    assert list(draw.cohort) == ["y", "treat", "x"] and len(draw.trial) == 400
    cohort = study.rows.loc[draw.cohort.index]
    assert set(cohort["site"]) == set(used[0]["site"]) == {0}
    assert set(study.rows["site"][draw.trial.index]) == {0 if self_selected else 1}
    assert cohort["u"].corr(cohort["treat"]) > (0.999 if self_selected else 0.2)


def test_errors_weight_studies_equally():
    rows = [("B", "1", 0.5), ("B", "1", 0.1), ("B", "2", 0.3), ("B", "2", np.nan), ("A", "1", -0.2)]
    frame = pd.DataFrame(rows, columns=["study", "site", "error"])
    found = scores.errors(frame.assign(estimator="combine()", variance=0.01))
    assert_allclose(found.loc["combine()", ["all", "B", "A"]] ** 2, [0.065, 0.1, 0.03])


def test_coverage_weights_experiments_equally():
    rows = [("A", 1, 1), ("A", 2, 1), ("A", 2, 0), ("B", 3, 0)]
    frame = pd.DataFrame(rows, columns=["experiment", "cohort", "covers"])
    frame = frame.assign(estimator="one", study="s", site="1", length=1, error=4)
    assert real_biases.averaged(frame, ["estimator"]).iloc[0].tolist() == [37.5, 1, 2]


def test_without_drift_the_trial_covers_and_a_biased_cohort_spoils_pooling():
    site = real_biases.SiteError("s", "1", 0, 0, 0.1, 0, 0.01, 0.2)
    cohort = cohorts.CohortError("e", "f", "y", 0.26, 0.02, 0.13, 0.26)
    found = real_biases.averaged(
        pd.DataFrame(real_biases.with_cohorts(site, [cohort])), ["estimator"]
    )
    default, strict, twice, trial, pooling = found["covers"]
    assert min(default, twice, trial) >= 70 and max(strict, pooling) <= 10
    assert found.loc["Trial only", "length"] == pytest.approx(0.392, 1e-3)


def test_a_real_cohorts_error_is_the_published_one():
    folder = external("self_selection").parent
    known = pd.read_csv(folder / "self_selection" / "biases.csv").set_index(["study", "outcome"])
    found = cohorts.cohort_error(folder, "vitamin_a", "died", draws=60)
    expected = known.loc[("vitamin_a", "died"), ["bias", "bias_se"]]
    assert_allclose([found.bias, found.se], expected, atol=0.012)


def test_a_failed_draw_is_kept_with_its_reason():
    draw = design.draw(simulated(), 0, 1, 400, np.random.default_rng(0))
    broken = design.Draw(draw.trial.query("treat == 1"), draw.cohort, 0, 1, 1)
    found = pd.DataFrame(scores.score_draw(broken))
    assert len(found) == len(scores.ESTIMATORS)
    assert found["error"].isna().all() and found["failure"].str.len().all()


@tolerates("ConflictWarning", "RefutedWarning")
def test_scores_see_the_drift_and_the_confounding():
    """The first site's trial overstates its effect by 1; the last draw's cohort does too."""
    study = simulated(20_000)
    sd = study.rows.query("site == 0")["y"].std()
    found = scores.score_pair(study, 0, 4).query("draw == 1").set_index("estimator")
    # Odds of 2/3 become 4/3 and 1/3, so u is 1 in 24/48.5 of the treated and 0.9/4.575 of the rest.
    bias = 2 * (24 / 48.5 - 0.9 / 4.575)
    assert found.loc["Trial only", "error"] * sd == pytest.approx(1, abs=0.45)
    assert found.loc["Cohort only", "error"] * sd == pytest.approx(bias, abs=0.2)
    assert found["error"].notna().all()


def test_the_command_names_the_source_of_a_missing_file(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["--data", str(tmp_path)])
    assert "ist.csv: Sandercock" in capsys.readouterr().err


def test_the_real_studies_give_23_pairs():
    (folder,) = {external(name).parent for name in studies.SOURCES}
    loaded = [load(folder) for load in studies.LOADERS]
    assert [len(study.targets) for study in loaded] == [4, 4, 5, 6, 3, 1]
    assert all(set(s.rows["u"]) == set(s.rows["treat"]) == {0, 1} for s in loaded)
    rows = loaded[-1].rows
    assert (rows["u"] == rows["treat"]).sum() == 1105
    assert design.effect(rows, rows, loaded[-1].covariates)[0] == pytest.approx(0.78, abs=0.05)
