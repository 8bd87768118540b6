from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import build, simulated

import drifttransport as dt
from drifttransport import simulation
from drifttransport.simulation import study
from drifttransport.simulation.__main__ import main
from drifttransport.simulation.designs import extreme_ranks


@pytest.mark.parametrize("design", study.DESIGNS)
def test_stated_truth_is_the_mean_of_the_potential_outcomes(design):
    sample = getattr(simulation, design)(400_000, random_state=0)
    effects = sample.effects[sample.data["in_trial"] == 0]
    assert sample.benchmark == pytest.approx(effects.mean(), abs=3.5 * effects.sem())
    terms = sample.formula.rsplit("|", 1)[1]
    fit = smf.ols(f"drift ~ {terms}", sample.data.assign(drift=sample.drift).head(99)).fit()
    assert_allclose(fit.params, sample.drift_params, atol=1e-9)
    assert sample.description.startswith("Simulated")


def test_linear_design_has_the_papers_constants():
    sample = simulation.linear(400_000, u_strength=0, random_state=0)
    data, terms = sample.data, "x1 + x2 + x3 + x4 + x5 + x6"
    theta = np.array([0.5, 0.4, 0.3, 0.2, 0.1, 0.05])
    assert_allclose(data["x1"].agg(["mean", "var"]), [0.2, 0.5], atol=0.005)
    assert_allclose(sample.drift_params, [1.35, -0.45, 1.35, 1.35, -0.9, 0.225])
    trial = smf.ols(f"y ~ {terms}", data.query("in_trial == 1 and treat == 1")).fit()
    assert_allclose([*trial.params, trial.scale], [3, *theta, 0.5], atol=0.015)
    selection = smf.logit(f"in_trial ~ {terms}", data).fit(disp=0)
    assert_allclose(selection.params, [-1, *(-0.2 * theta)], atol=0.02)


def test_extreme_ranks_attain_gamma():
    rng = np.random.default_rng(0)
    treated = rng.random(400_000) < 0.3
    ranks = extreme_ranks(treated, 3, rng)[1]
    seen, unseen = (
        np.histogram(ranks[rows], 4, (0, 1), density=True)[0] for rows in (treated, ~treated)
    )
    assert_allclose(seen, 1, atol=0.02)
    assert_allclose(unseen, [1 / 3, 1 / 3, 1 / 3, 3], atol=0.02)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("bias", ["up", "down"])
def test_data_guided_keeps_covariates_and_puts_the_truth_on_a_bound(binary, bias):
    data = simulated(60_000)
    data["y"] = (data["y"] > 16) * 1 if binary else data["y"]
    sample = simulation.data_guided(build(data), gamma=2, bias=bias, random_state=0)
    pd.testing.assert_frame_equal(sample.data.sort_index()[list(data)], data)
    effects = sample.effects[sample.data[sample.source] == 0]
    assert sample.benchmark == pytest.approx(effects.mean(), abs=3.5 * effects.sem())
    bounds = build(sample.data, sample.formula, sample.source).bounds(2)
    edge = bounds.lower if bias == "up" else bounds.upper
    assert edge == pytest.approx(sample.benchmark, abs=3.5 * bounds.upper_se)


def draw(n, random_state, shift=0):
    return {"mean": shift + np.random.default_rng(random_state).normal(size=n).mean()}


def test_runner_is_tidy_and_the_same_in_parallel():
    frame = simulation.monte_carlo(draw, {"n": np.array([5, 9])}, n_reps=4)
    assert list(frame) == ["n", "rep", "mean", "error"] and frame["mean"].nunique() == 8
    parallel = simulation.monte_carlo(draw, {"n": [5, 9]}, n_reps=4, n_jobs=2)
    pd.testing.assert_frame_equal(parallel, frame)


def test_runner_resumes_after_an_interruption(tmp_path):
    calls, path = [], tmp_path / "run.jsonl"

    def experiment(n, random_state):
        calls.append(n)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return draw(n, random_state)

    run = partial(simulation.monte_carlo, grid={"n": [5, 9]}, n_reps=4)
    with pytest.raises(KeyboardInterrupt):
        run(experiment, path=path)
    path.write_bytes(path.read_bytes() + b'{"key": "[{\\"n')  # a write cut short
    pd.testing.assert_frame_equal(run(experiment, path=path), run(draw))
    assert len(calls) == 9
    run(experiment, path=path, n_reps=5)
    assert len(calls) == 11


def test_a_version_1_checkpoint_opens(tmp_path):
    (tmp_path / "f").write_text(
        '{"format": "drifttransport-monte-carlo", "version": 1, '
        '"run": {"experiment": "draw", "random_state": 0}}\n'
        '{"key": "[{\\"n\\": 5}, 0]", "rows": [{"mean": 42.0}]}\n'
    )
    frame = simulation.monte_carlo(draw, {"n": [5]}, n_reps=2, path=tmp_path / "f")
    assert frame["mean"][0] == 42 and abs(frame["mean"][1]) < 3


def test_another_runs_file_is_refused_and_left_alone(tmp_path):
    run = partial(simulation.monte_carlo, grid={"n": [5]}, n_reps=1, path=tmp_path / "f")
    run(partial(draw, shift=1))
    for change in (
        {"experiment": partial(draw, shift=2)},
        {"experiment": partial(draw, shift=1), "random_state": 1},
    ):
        with pytest.raises(dt.DataError, match="new path"):
            run(**change)
    (tmp_path / "f").write_text("my,own\nta")
    with pytest.raises(dt.DataError, match="Line 1"):
        run(draw)
    assert (tmp_path / "f").read_text() == "my,own\nta"


def test_failed_replications_are_kept_and_announced():
    with pytest.warns(dt.DriftTransportWarning, match="2 of 4 replications failed"):
        frame = simulation.monte_carlo(draw, {"n": [5, -1]}, n_reps=2)
    assert list(frame["error"].notna()) == [False, False, True, True]


def test_study_command_writes_ratios_and_heatmaps(tmp_path, capsys):
    main(["--out", str(tmp_path), "--sizes", "600", "--reps", "1", "--n-jobs", "1"])
    ratios = pd.read_csv(tmp_path / "linear-ratios.csv")
    assert len(ratios) == 6 * 2 * 10 * 7 and len(list(tmp_path.glob("*.png"))) == 2
    assert "U, confounded" in capsys.readouterr().out


def test_study_errors_equal_a_direct_fit():
    rows = pd.DataFrame(study.replicate("linear", 600, 1.0, scale=False, random_state=3))
    row = rows.query("split == 'none' and estimator == 'published' and penalty == 1 and gamma == 2")
    sample = simulation.linear(600, random_state=3)
    fit = build(sample.data, sample.formula).fit(2, penalty=1, bound=5, scale=False, n_boot=0)
    found = row[["ate", "ate_baseline"]].iloc[0] + sample.benchmark
    assert_allclose(found, [fit.ate, fit.baseline])
