"""The short cuts for tall matrices, against the exact routes. The data are simulated."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from support import build

from benchmarks import wide
from drifttransport._utils import linalg
from drifttransport.data import design
from drifttransport.data.design import Whitening, keep_columns
from drifttransport.methods.bounds.estimator import BoundsEstimator
from drifttransport.nuisance import leverage

ROWS = linalg.TALL + 1000
UNSEEN = [1, 2, 3]  # rows that thinning passes over


def in_unseen_rows(values):
    column = np.zeros(ROWS)
    column[UNSEEN] = values
    return column


LAST_COLUMNS = {
    "unrelated": lambda x, noise: noise,
    "other units": lambda x, noise: 1e9 + 1e3 * noise,
    "a cube": lambda x, noise: (x + 6) ** 3,
    "nearly a copy": lambda x, noise: x + 1e-6 * noise,
    "a copy": lambda x, noise: 2 * x + 1,
    "constant": lambda x, noise: 0 * x + 7,
    "rare": lambda x, noise: in_unseen_rows(1),
    "a copy but for a few rows": lambda x, noise: x + 1e-6 * noise + in_unseen_rows(1),
    "outliers": lambda x, noise: noise + in_unseen_rows(1e7),
}


@pytest.mark.parametrize("kind", LAST_COLUMNS)
def test_a_rough_whitening_keeps_the_columns_and_conditions_them(kind):
    x, other, noise = np.random.default_rng(0).normal(size=(3, ROWS))
    matrix = np.array([np.ones(ROWS), x, other, LAST_COLUMNS[kind](x, noise)]).T
    rough = Whitening.rough(matrix, intercept=True)
    exact = Whitening.of(matrix, intercept=True)
    assert_array_equal(rough.kept, exact.kept)
    assert len(rough.kept) == (3 if kind in ("a copy", "constant") else 4)
    kept = keep_columns(matrix, rough.kept)
    white = rough(kept)
    assert np.linalg.cond(white) < 1.5
    span = exact(kept)
    assert_allclose(span @ (span.T @ white) / ROWS, white, atol=1e-6)
    only_scales = not np.triu(rough.rotation, 1).any()
    assert only_scales == (kind in ("unrelated", "other units"))


def test_leverages_in_single_precision_are_those_of_statsmodels():
    rng = np.random.default_rng(0)
    matrix = sm.add_constant(rng.normal(size=(ROWS, 20)) + rng.normal(size=(ROWS, 1)))
    matrix[:, -1] = in_unseen_rows([1, 1e-3, 0])
    weights = rng.lognormal(size=ROWS)
    root = linalg.inverse_root(linalg.gram(matrix, weights), 0)
    found = linalg.leverages(matrix, weights, root)
    fit = sm.OLS(weights, matrix * np.sqrt(weights)[:, None]).fit()
    expected = fit.get_influence().hat_matrix_diag
    assert expected.max() > 0.9999
    assert_allclose(found, expected, rtol=1e-4)
    assert_allclose(1 - found, 1 - expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("left", "more", "options"),
    [
        ("y", "", {}),
        ("I(y > 1)", " + I((x10 + 6)**2)", {"weights": "w", "groups": "site"}),
    ],
)
def test_a_large_registry_gives_the_answer_of_the_exact_routes(monkeypatch, left, more, options):
    data = wide.simulated(2 * ROWS + 10_000, 36, n_trial=2000)
    data = data.assign(w=1 + data.index % 3, site=data.index // 10)

    def answer():
        formula = f"{left} ~ treat | {wide.terms(0, 4)}"
        model = build(data, formula, cohort_only=wide.terms(4, 36) + more, **options)
        results = model.combine(progress=False)
        return results.estimates().select_dtypes(float).to_numpy()

    quick = answer()
    monkeypatch.setattr(design, "TALL", np.inf)
    monkeypatch.setattr(linalg, "TALL", np.inf)
    monkeypatch.setattr(leverage, "_COLUMNS_PER_PASS", np.inf)
    assert_allclose(quick, answer(), rtol=1e-7)


@pytest.mark.parametrize("left", ["y", "I(y > 1)"])
def test_the_quick_widths_are_those_of_the_bounds(left):
    data = wide.simulated(ROWS, 2)
    model = build(data, f"{left} ~ treat | x0 + x1")
    limits = [(1.0, None), (2.0, None), (2.0, 0.001), (2.0, 1.0)]
    quick = BoundsEstimator(model._study.sources, "residual").widths(limits)
    each = [model.bounds(gamma, max_r2=r2) for gamma, r2 in limits]
    assert_allclose(quick, [bounds.upper - bounds.lower for bounds in each], atol=1e-12)
    assert quick[2] < quick[3] / 2
