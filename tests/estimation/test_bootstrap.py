import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import build, scaled_weights, simulated, text

import drifttransport as dt
from drifttransport._utils.parallel import Execution
from drifttransport.estimation import bootstrap
from drifttransport.estimation.bootstrap import Resampler
from drifttransport.source import Source

pytestmark = pytest.mark.filterwarnings("ignore::drifttransport.OutsideBoundsWarning")


@pytest.mark.parametrize("groups", [None, "clinic"])
def test_a_draw_equals_a_fresh_fit_on_its_rows(data, groups, monkeypatch):
    data = data.assign(w=1 + data.index % 3, clinic=data.index % 25 + 25 * data["in_trial"])
    model = build(data, weights="w", groups=groups)
    design = model._study.design
    drawn = data.iloc[design.positions[Resampler.of(design.sample, 0)(2)]]
    # A draw keeps the scale that each source's weights have in the whole sample.
    monkeypatch.setattr("drifttransport.data.build.scaled_weights", lambda w, rows, _: w[rows])
    fresh = build(drawn, weights=scaled_weights(data)[drawn.index])
    for method, options in (("fit", {"gamma": 2, "scale": False}), ("fit_unconfounded", {})):
        draws = getattr(model, method)(n_boot=3, **options).draws
        assert_allclose(
            draws.iloc[2], getattr(fresh, method)(n_boot=0, **options).params, atol=1e-7
        )
    if groups is None:
        assert drawn["in_trial"].sum() == data["in_trial"].sum() and len(drawn) == len(data)
    else:
        copies = drawn.groupby("clinic").size() / data.groupby("clinic").size()
        assert (copies.dropna() % 1 == 0).all() and copies[:25].sum() == copies[25:].sum() == 24


@pytest.mark.parametrize("options", [{}, {"split": 3}, {"sieve": dt.Sieve(additive=True)}])
def test_numbers_do_not_depend_on_n_jobs(data, options):
    serial, parallel = (
        build(data, **options).fit(2, penalty=0, n_boot=12, n_jobs=n_jobs).draws
        for n_jobs in (1, 2)
    )
    assert_array_equal(serial, parallel)


def test_the_seed_decides_the_draws(data):
    errors = [build(data, random_state=seed).fit(n_boot=10).ate_se for seed in (1, 1, 2)]
    assert errors[0] == errors[1] != errors[2]
    for state in (None, np.random.default_rng(0), np.random.RandomState(0)):
        model = build(data, random_state=state)
        assert model.fit(n_boot=5).ate_se == model.fit(n_boot=5).ate_se


def test_bootstrap_and_influence_errors_agree_for_the_baseline(data):
    model = build(data)
    expected = model.fit_known_drift().ate_se
    assert model.fit_path([1], n_boot=400).baseline_se == pytest.approx(expected, rel=0.12)


def test_normal_and_percentile_intervals(data):
    fit = build(data).fit(n_boot=50)
    assert_allclose(fit.conf_int(0.1, method="percentile"), fit.draws.quantile([0.05, 0.95]).T)
    assert_allclose(fit.conf_int()[1], fit.params + 1.959964 * fit.draws.std(), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::drifttransport.SmallSampleWarning")
def test_failed_draws_are_counted_and_shown(data):
    few = data[
        (data["in_trial"] + data["treat"] != 2)
        | (data.groupby(["in_trial", "treat"]).cumcount() < 3)
    ]
    with pytest.warns(dt.BootstrapWarning, match="draws failed"):
        fit = build(few, "y ~ treat | 1", clip=0).fit(n_boot=60)
    assert fit.n_boot_failed > 0 and len(fit.draws) == 60 - fit.n_boot_failed
    assert f"60 ({fit.n_boot_failed} failed)" in text(fit)


def test_mostly_failed_draws_raise(data):
    sample = build(data)._study.design.sample
    with pytest.raises(dt.BootstrapError, match="10 of 10"):
        bootstrap.bootstrap(lambda rows: np.array([np.nan]), sample, 10, 0, Execution())


def test_a_slow_bootstrap_says_so_after_its_first_draw(data, monkeypatch):
    monkeypatch.setattr(bootstrap, "SLOW_SECONDS", 0)
    calls, sample = [], build(data)._study.design.sample
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(dt.SlowBootstrapWarning, match="n_boot=50 and n_jobs=1"):
            bootstrap.bootstrap(
                lambda rows: calls.append(1) or rows[:1], sample, 50, 0, Execution()
            )
    assert len(calls) == 1


def test_progress_can_be_forced_or_silenced(data, capsys):
    build(data).fit(n_boot=5, progress=False)
    assert capsys.readouterr().err == ""
    build(data).fit(n_boot=5, progress=True)
    assert "bootstrap" in capsys.readouterr().err


def test_memory_does_not_grow_with_draws_times_rows():
    model, peaks = build(simulated(10_000)), []
    model.fit(n_boot=2)
    for n_boot in (5, 100):
        tracemalloc.start()
        model.fit(n_boot=n_boot)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_a_holdout_draw_shares_each_arm_evenly_among_the_folds(data):
    nuisances = build(data, split="holdout")._study.nuisances(3)
    resampler, treated = Resampler.of(nuisances.sample, 0, nuisances.folds.labels), set()
    for number in range(10):
        draw = nuisances.take(resampler(number))
        assert (len(draw.sample), draw.sample.n_trial) == (len(data), data["in_trial"].sum())
        for trial in Source:
            assert np.ptp(np.bincount(draw.folds.labels[draw.sample.cell(trial, 1)])) <= 1
        treated.add(draw.sample.treatment.sum())
    assert len(treated) > 3  # the arms' sizes still vary


def test_a_bug_in_a_draw_is_raised_and_a_data_failure_counted(data):
    def run(error):
        def statistic(rows):
            if rows.sum() % 4 == 0:
                raise error
            return rows[:1]

        return bootstrap.bootstrap(statistic, build(data)._study.design.sample, 20, 0, Execution())

    for error in (dt.DataError("few"), dt.SolverError("few"), np.linalg.LinAlgError("few")):
        assert list(run(error).failures) == ["few"]
    with pytest.raises(ValueError, match="shapes differ"):
        run(ValueError("shapes differ"))


def test_half_of_the_draws_must_succeed(data):
    sample = build(data)._study.design.sample

    def run(failures):
        values = iter([0.0] * (12 - failures) + [np.nan] * failures)
        return bootstrap.bootstrap(lambda _: np.array([next(values)]), sample, 12, 0, Execution())

    assert run(6).n_failed == 6
    with pytest.raises(dt.BootstrapError, match="7 of 12"):
        run(7)


def test_a_slow_bootstrap_gives_its_length_in_minutes(data, monkeypatch):
    monkeypatch.setattr(bootstrap, "_timed_first_draw", lambda job: ([np.zeros(1)], 42.0))
    with pytest.warns(dt.SlowBootstrapWarning, match="about 7 min"):
        bootstrap.bootstrap(
            lambda _: np.zeros(1), build(data)._study.design.sample, 10, 0, Execution()
        )


@pytest.mark.parametrize(("first", "strata"), [(10, (10, 10)), (9, (19,))])
def test_clusters_are_drawn_by_source_unless_one_is_in_both(data, first, strata):
    data["clinic"] = data.index % 10 + first * data["in_trial"]
    sample = build(data, groups="clinic")._study.design.sample
    assert bootstrap.Resampler.of(sample, 0).strata == strata


def test_a_bootstraps_warning_points_at_the_caller(data, monkeypatch):
    monkeypatch.setattr(bootstrap, "SLOW_SECONDS", 0)
    with pytest.warns(dt.SlowBootstrapWarning) as caught:
        build(data).fit(n_boot=2)
    assert {warning.filename for warning in caught} == {__file__}
