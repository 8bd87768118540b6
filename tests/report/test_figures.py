"""The drawing functions, on made-up frames."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose

from drifttransport.methods.diagnostics.plot import draw_diagnostics
from drifttransport.methods.effect.plot import draw_drift
from drifttransport.methods.minimax.plot import draw_gamma_path
from drifttransport.methods.sensitivity.plot import draw_drift_limits, draw_sign_map
from drifttransport.report.canvas import GREY, ORANGE, SKY
from drifttransport.report.forest_plot import draw_estimates

NAN = np.nan
COLUMNS = ["estimator", "gamma", "max_drift", "estimate", "std_error", "ci_lower", "ci_upper"]
MARKS = {"black": 1.3, r"$\bad$": 1.31, "free_lunch": 1.8, "far": 1e3}
DRIFT_MARKS = {"girl": 2.0, "birth": 2.1, "black": 6.0}


def teardown_function():
    plt.close("all")


def tidy(gammas=(1, 1.2, 1.5, 2, 3), combined=True):
    rows = []
    for gamma in gammas:
        half = 25 * np.log(gamma)
        low, high = 13 - half, 21 + half
        if combined:
            answer = (NAN,) * 4 if gamma == 1 else (8, NAN, max(low, -5), 18)
            rows.append(("combined", gamma, 3, *answer))
        rows += [
            ("lower bound", gamma, NAN, 17 - half, 2, low, high),
            ("upper bound", gamma, NAN, 17 + half, 2, low, high),
            ("anchored", gamma, NAN, max(6, 17 - half), NAN, NAN, NAN),
            ("minimax", gamma, NAN, 15 * gamma, 2, 15 * gamma - 4, 15 * gamma + 5),
        ]
    rows += [("trial only", NAN, 0, 6, 4, -2, 14), ("cohort only", 1, NAN, 17, 2, 13, 21)]
    return pd.DataFrame(rows, columns=COLUMNS)


def as_ratios(frame):
    columns = frame.columns.intersection(["estimate", "ci_lower", "ci_upper"])
    return frame.assign(**np.exp(frame[columns] / 30))


def grouped():
    parts = {name: tidy([1.5]).iloc[[0, 1, 2, 5]] for name in ("women", r"$\bad$")}
    return pd.concat(parts, names=["subgroup"]).reset_index(0)


def frontier(sign=1):
    rows = []
    for gamma, drift in itertools.product(np.geomspace(1, 5, 31), np.linspace(0, 12, 31)):
        half = 12 * np.log(gamma)
        low, high = max(13 - half, 4 - drift), min(21 + half, 8 + drift)
        status = ("positive" if sign > 0 else "negative") if low > 0 else "sign unknown"
        row = (NAN, NAN, "refuted") if low > high else (*sorted([sign * low, sign * high]), status)
        rows.append((gamma, drift, *row))
    return pd.DataFrame(rows, columns=["gamma", "max_drift", "ci_lower", "ci_upper", "status"])


def profile(index):
    return pd.DataFrame({"drift": np.linspace(-1, 3, len(index)), "se": 0.5}, index).rename_axis(
        "x"
    )


def checks(panel, ax):
    score = np.random.default_rng(0).beta(4, 4, 400)
    scores = pd.DataFrame({"sampling_score": score, "cohort_propensity": 1 - score, "weight": 1.0})
    scores = scores.assign(in_trial=scores.index % 2 == 0, treatment=scores.index % 3 == 0)
    stages = ["before", "after", "arms_before", "arms_after"]
    balance = pd.DataFrame(np.outer([1, -0.5, 0.3], [0.5, 0.05, 0.3, 0]), list(MARKS)[:3], stages)
    return draw_diagnostics(scores, balance, [panel], ax)


LABEL = "Average effect on score"
FIGURES = {
    "forest": lambda ax: draw_estimates(tidy([1, 1.5]), LABEL, 0.05, ax),
    "groups": lambda ax: draw_estimates(as_ratios(grouped()), "Risk ratio", 0.1, ax, ratio=True),
    "path": lambda ax: draw_gamma_path(tidy(), [3], MARKS, LABEL, 0.05, ax),
    "wide": lambda ax: draw_gamma_path(tidy([1, 2, 4, 8], False), [], MARKS, LABEL, 0.05, ax),
    "single": lambda ax: draw_gamma_path(tidy([2]), [], {}, LABEL, 0.05, ax),
    "map": lambda ax: draw_sign_map(frontier(), MARKS, DRIFT_MARKS, "score", ax=ax),
    "ratios": lambda ax: draw_sign_map(
        as_ratios(frontier(-1)), {}, {}, "log ratio", ratio=True, ax=ax
    ),
    "limits": lambda ax: draw_drift_limits(
        as_ratios(frontier().tail(31)), DRIFT_MARKS, "Risk ratio", 0.05, ratio=True, ax=ax
    ),
    "curve": lambda ax: draw_drift(profile(np.linspace(0, 1, 9)), "score", 0.05, ax=ax),
    "levels": lambda ax: draw_drift(profile(["inner city"] * 7), "score", 0.05, ax=ax),
    "overlap": lambda ax: checks("overlap", ax),
    "balance": lambda ax: checks("balance", ax),
}


def inside(inner, outer):
    return outer.contains(*inner.min) and outer.contains(*inner.max)


def segments(ax):
    return [line.get_xydata().round(12).tolist() for line in ax.lines]


@pytest.mark.parametrize("name", FIGURES)
def test_the_legend_stays_inside_a_callers_small_axes(name):
    figure, ax = plt.subplots(figsize=(3.6, 2.8))
    assert FIGURES[name](ax) is figure and plt.get_fignums() == [figure.number]
    figure.canvas.draw()
    assert inside(ax.get_legend().get_window_extent(), ax.bbox)


@pytest.mark.parametrize("name", ["forest", "path", "map"])
def test_our_own_figure_holds_all_its_text(name):
    figure = FIGURES[name](None)
    figure.canvas.draw()
    ax = figure.axes[0]
    boxes = [part.get_window_extent() for part in (*ax.texts, ax.get_legend(), ax.xaxis.label)]
    assert all(inside(box, figure.bbox) for box in boxes if box.width > 1)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_the_forest_draws_the_frame():
    ax = draw_estimates(tidy([1, np.e]), LABEL, 0.05).axes[0]
    labels = [text.get_text() for text in ax.get_yticklabels()]
    assert labels[4:6] == ["Combined (Γ = 2.72, δ = 3)", "Bounds (Γ = 2.72)"] and len(labels) == 10
    for drawn in ([[-5, 4], [18, 4]], [[8, 4]], [[-12, 5], [46, 5]], [[-8, 5], [42, 5]]):
        assert drawn in segments(ax)
    texts = {text.get_text() for text in ax.texts}
    assert {"refuted by the data", "8.0 [−5.0, 18.0]", "−8.0 to 42.0 [−12.0, 46.0]"} <= texts


def test_ratios_get_a_log_axis_and_endless_limits_an_arrow():
    frame = as_ratios(grouped())
    frame.iloc[0, -2:] = 0, np.inf
    ax = draw_estimates(frame, "Risk ratio", 0.05, ratio=True).axes[0]
    assert ax.get_xscale() == "log" and list(ax.lines[0].get_xdata()) == [1, 1]
    assert ax.get_yticklabels()[0].get_text() == "women"
    assert [[x, 1] for x in np.round(ax.get_xlim(), 12)] in segments(ax)
    assert {"<", ">"} <= {line.get_marker() for line in ax.lines}


@pytest.mark.parametrize(("combined", "limits"), [(True, (-5, 18)), (False, (-12, 46))])
def test_the_paths_heaviest_lines_are_the_valid_interval(combined, limits):
    ax = draw_gamma_path(tidy([np.e, 2], combined), [2], MARKS, LABEL, 0.05).axes[0]
    heaviest = sorted(ax.lines, key=lambda line: line.get_linewidth())[-2:]
    assert_allclose([line.get_ydata()[-1] for line in heaviest], limits)
    assert [[0.025, -2], [0.025, 14]] in segments(ax)
    assert [line.get_xydata().tolist() for line in ax.lines if line.get_marker() == "x"] == [
        [[2, 30]]
    ]


def test_a_wide_grid_gets_a_log_axis_and_benchmarks_their_bare_names():
    narrow, wide = FIGURES["path"](None).axes[0], FIGURES["wide"](None).axes[0]
    assert (narrow.get_xscale(), wide.get_xscale()) == ("linear", "log")
    named = {text.get_text(): text.xy[0] for text in wide.texts}
    assert named == {"black": 1.3, r"\$\bad\$": 1.31, "free_lunch": 1.8}


@pytest.mark.parametrize(("sign", "ratio"), [(1, False), (-1, False), (1, True)])
def test_the_sign_map_colours_each_point_by_its_status(sign, ratio):
    frame = as_ratios(frontier(sign)) if ratio else frontier(sign)
    figure = draw_sign_map(frame, {}, {}, "score", ratio=ratio)
    figure.canvas.draw()
    image, ax = np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3] / 255, figure.axes[0]

    def colour(gamma, drift):
        x, y = ax.transData.transform((gamma, drift)).astype(int)
        return np.median(image[y - 2 : y + 3, x - 2 : x + 3], axis=(0, 1))

    # The sign is lost at Γ = exp(13 / 12) = 2.955 and δ = 4, between grid points.
    known = SKY if sign > 0 else ORANGE
    for point, expected in {
        (1.1, 1): GREY,
        (2.9, 9): known,
        (3.01, 9): "#F4F4F4",
        (4, 3.85): known,
        (4, 4.15): "#F4F4F4",
    }.items():
        assert_allclose(colour(*point), to_rgb(expected), atol=0.02)


@pytest.mark.parametrize("status", ["refuted", "positive", "sign unknown"])
def test_a_sign_map_of_one_region(status):
    limits = {"refuted": NAN, "positive": 1, "sign unknown": -1}[status]
    frame = frontier().assign(status=status, ci_lower=limits, ci_upper=limits + 2)
    assert len(draw_sign_map(frame, {}, {}, "y").axes[0].get_legend().get_texts()) == 1


@pytest.mark.parametrize(("backend", "left_open"), [("inline", 0), ("agg", 1)])
def test_a_notebook_that_has_shown_a_figure_does_not_show_it_again(backend, left_open, monkeypatch):
    figure = FIGURES["curve"](None)
    assert plt.get_fignums() == [figure.number]
    monkeypatch.setattr("matplotlib.get_backend", lambda: backend)
    shown = figure._repr_mimebundle_(include=None, exclude=None)
    assert len(plt.get_fignums()) == left_open
    assert shown.get("image/png", b"").startswith(b"\x89PNG") == (not left_open)
