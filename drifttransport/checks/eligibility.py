"""Limits of the trial's range, which a sampling model that is linear in a covariate cannot see."""

import numpy as np
import pandas as pd

from .._utils.linalg import effective_size
from .._utils.typing import Array, IntArray
from ..data.design import Design
from ..data.sample import Sample
from ..findings.overlap import OutsideTrialRange, TrialRange
from ..formula.columns import as_numbers
from ..formula.scope import Scope
from .sides import Side

POOR_SUPPORT = 0.1
# A trial's range ends where the sampling model expects this many of its rows beyond. One row in
# 200 may stray past each end, if the model expects 20 more for each.
_EXPECTED = 8
_STRAY_ONE_IN = 200
_EXPECTED_PER_STRAY = 20
_SCREENED = 20_000  # the cohort's rows that are read
_NEGLIGIBLE = 0.002  # a share of them


def _upper_limit(trial: Array, cohort: Array, expected: Array) -> float:
    """Where the trial's values stop short of the cohort's; infinite if chance explains that.

    ``expected`` is the number of trial rows that each cohort row leads one to expect.
    """
    strays = min(len(trial) // _STRAY_ONE_IN, 20)
    for rows in (trial[: _SCREENED // 4], trial):  # the first rows alone usually settle it
        tops = np.sort(np.partition(rows, -strays - 1)[-strays - 1 :])
        beyond = cohort > tops[0]
        if np.count_nonzero(beyond) < _NEGLIGIBLE * len(beyond) or expected @ beyond < _EXPECTED:
            return np.inf
    low, high = np.quantile(np.unique(trial), [0.1, 0.9])
    spread = high - low or abs(high) or 1
    step = 10 ** np.floor(np.log10(spread / 50))
    for top in np.unique(tops):
        needed = _EXPECTED + _EXPECTED_PER_STRAY * np.count_nonzero(tops > top)
        # Rounded outwards, which also keeps a tie from being decided by rounding error.
        limit = float(f"{np.ceil(top / step - 1e-9) * step:.12g}") + 0
        if expected @ (cohort > limit + 1e-4 * step) >= needed:
            return limit
    return np.inf


def _independent_share(sample: Sample, trial: Array) -> float:
    """The share of the trial's values that are independent: a cluster's own trait is seen once."""
    if sample.clusters is None:
        return 1.0
    clusters = sample.clusters[sample.trial]
    _, first, codes = np.unique(clusters, return_index=True, return_inverse=True)
    if (trial == trial[first][codes]).all():
        return len(first) / len(trial)
    return 1.0


def _numbers(column: pd.Series, positions: IntArray) -> Array:
    if column.dtype == np.float64:
        return column.to_numpy()[positions]
    return as_numbers(str(column.name), column.take(positions))


def outside_trial_range(design: Design, score: Array, side: Side) -> OutsideTrialRange:
    """The share of the ``side``'s others that the trial's ranges leave out, which may be none."""
    sample = design.sample
    scope = Scope(design.frame, {})
    step = 1 + (len(sample) - sample.n_trial) // _SCREENED
    screened = slice(sample.n_trial, None, step)
    weights = (sample.weights * side.others)[sample.cohort]
    trial_weights = sample.weights[sample.trial]
    expected = sample.weights[screened] * score[screened] / (1 - score[screened]).clip(1e-12) * step
    expected *= side.probability.fit.task.rows[screened]
    expected *= effective_size(trial_weights) / trial_weights.sum()
    outside = np.zeros(len(weights), dtype=bool)
    ranges = []
    for name in design.features["covariates"].terms.columns:
        column = design.frame[name]
        if column.dtype not in (np.float64, np.int64):
            column = scope.column(name)
        if column.dtype.kind not in "fiu":
            continue
        trial = _numbers(column, design.positions[sample.trial])
        cohort = _numbers(column, design.positions[screened])
        independent = _independent_share(sample, trial) * expected
        low = -_upper_limit(-trial, -cohort, independent) + 0  # adding zero turns -0.0 into 0.0
        high = _upper_limit(trial, cohort, independent)
        if np.isinf(low) and np.isinf(high):
            continue
        cohort = _numbers(column, design.positions[sample.cohort])
        beyond = (cohort < low) | (cohort > high)
        outside |= beyond
        share = float(np.average(beyond, weights=weights))
        if share > 0:
            ranges.append(TrialRange(column=name, low=low, high=high, share=share))
    share = float(np.average(outside, weights=weights))
    return OutsideTrialRange(target=side.others_label, share=share, ranges=tuple(ranges))
