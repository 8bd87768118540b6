import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import build

import drifttransport as dt


def teardown_function():
    plt.close("all")


def test_each_plot_draws_on_given_axes_and_returns_the_figure(data):
    model = build(
        data.rename(columns={"y": r"$\bad$"}), r"Q('$\\bad$') ~ treat | age + flag + site"
    )
    fit, checks = model.fit(n_boot=5), model.diagnostics()
    for draw in (
        model.fit_path([1, 2, 4], n_boot=5).plot,
        model.fit_path([2], n_boot=0).plot,
        model.sensitivity().plot,
        checks.plot,
        lambda **k: checks.plot("balance", **k),
        lambda **k: checks.plot("propensity", **k),
        lambda **k: fit.plot_drift("site", **k),
        lambda **k: model.fit_known_drift(lambda f: f["age"]).plot_drift("age", **k),
    ):
        figure, ax = plt.subplots()
        assert draw(ax=ax) is figure and ax.has_data()
        own = draw()
        assert own is not figure
        own.canvas.draw()


def test_the_path_plot_shows_the_paths_numbers(data):
    path = build(data).fit_path([4, 1, 2], n_boot=0)
    ax, frame = path.plot().axes[0], path.to_frame().sort_values("gamma")
    anchored = next(line for line in ax.lines if line.get_label() == "Anchored")
    assert_allclose(anchored.get_xydata(), frame[["gamma", "anchored"]])
    assert "age" in [label.get_text() for label in ax.texts]


def test_the_drift_plot_has_the_fitted_slope(data):
    fit = build(data).fit(n_boot=5)
    x, y = fit.plot_drift("age").axes[0].lines[0].get_data()
    assert np.polyfit(x, y, 1)[0] == pytest.approx(fit.drift_params["age"])
    with pytest.raises(dt.DataError, match="Did you mean 'age'"):
        fit.plot_drift("agee")
