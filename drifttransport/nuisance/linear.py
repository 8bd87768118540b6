"""Weighted least squares and logistic regression on whitened columns.

These replace statsmodels' WLS and GLM inside the bootstrap, where its set-up cost would
dominate. They are tested against statsmodels and timed against it in the benchmarks.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.special import expit

from .._linalg import BLOCK, blocks, gram, independent_columns
from .._typing import Array, IntArray
from ..exceptions import SolverError
from .protocols import Predictor

_ALIASED = 1e-11  # a column's residual variance, where its variance over all rows is one
_CONVERGED = 1e-11  # the Newton decrement per unit of weight
_MAX_STEPS = 100


@dataclass(frozen=True, eq=False)
class LinearFit:
    """Coefficients, zero for ``aliased`` columns.

    ``escape`` is the direction in which a separated logistic fit was still moving when its
    likelihood stopped rising; ``separated`` is the share of rows it predicts perfectly.
    """

    coefficients: Array
    logistic: bool
    aliased: tuple[int, ...] = ()
    escape: Array | None = None
    separated: float = 0.0

    def predict(self, features: Array) -> Array:
        values: Array = features @ self.coefficients
        return expit(values, out=values) if self.logistic else values


class LinearLearner:
    """Least squares, or logistic regression for a binary target."""

    def fit(
        self, features: Array, target: Array, weights: Array, binary: bool, start: Array | None
    ) -> Predictor:
        if binary:
            return logistic(features, target, weights, start)
        return least_squares(features, target, weights)


def _solve_if_regular(matrix: Array, vector: Array) -> Array | None:
    factor, solution, failed = dposv(matrix, vector)
    regular = not failed and factor.diagonal().min() ** 2 > _ALIASED * matrix[0, 0]
    return solution if regular else None


def _estimable(features: Array, weights: Array) -> IntArray:
    values, vectors = np.linalg.eigh(gram(features, weights) / weights.sum())
    values[values < 1e-14 * values[-1]] = 0
    return independent_columns(np.sqrt(values)[:, None] * vectors.T, np.sqrt(_ALIASED))


def _padded(values: Array, kept: IntArray, width: int) -> Array:
    full = np.zeros(width)
    full[kept] = values
    return full


def _others(kept: IntArray, width: int) -> tuple[int, ...]:
    return tuple(sorted(set(range(width)) - set(kept.tolist())))


def least_squares(features: Array, target: Array, weights: Array) -> LinearFit:
    """Regress on columns whose first is the intercept, dropping aliased ones."""
    origin = target[0]  # keeps the digits of an outcome with a huge offset
    matrix, vector = gram(features, weights), (weights * (target - origin)) @ features
    coefficients = _solve_if_regular(matrix, vector)
    aliased: tuple[int, ...] = ()
    if coefficients is None:
        kept, width = _estimable(features, weights), len(vector)
        solution = np.linalg.solve(matrix[np.ix_(kept, kept)], vector[kept])
        coefficients, aliased = _padded(solution, kept, width), _others(kept, width)
    coefficients[0] += origin / features[0, 0]
    return LinearFit(coefficients, False, aliased)


def _derivatives(
    features: Array, target: Array, weights: Array, index: Array
) -> tuple[Array, Array]:
    """The information matrix and score at the linear predictor ``index``."""
    if len(index) > BLOCK:
        parts = [
            _derivatives(features[b], target[b], weights[b], index[b]) for b in blocks(len(index))
        ]
        return np.sum([p[0] for p in parts], axis=0), np.sum([p[1] for p in parts], axis=0)
    fitted = expit(index)
    weighted = features.T * weights
    return (weighted * (fitted - fitted * fitted)) @ features, weighted @ (target - fitted)


def _loss(target: Array, weights: Array, index: Array) -> float:
    return float(weights @ (np.logaddexp(0, index) - target * index))


def logistic(
    features: Array, target: Array, weights: Array, start: Array | None = None
) -> LinearFit:
    """Maximise the likelihood by Newton's method; under separation, approach its limit."""
    width = features.shape[1]
    if start is None and len(target) > 4 * BLOCK:  # a thinned fit saves most passes
        thin = slice(None, None, min(len(target) // BLOCK, 31))
        pilot = logistic(np.asfortranarray(features[thin]), target[thin], weights[thin])
        start = None if pilot.aliased or pilot.escape is not None else pilot.coefficients
    fit = _newton(features, target, weights, start, check_rank=True)
    if fit is not None:
        return fit
    kept = _estimable(features, weights)
    fit = _newton(np.asfortranarray(features[:, kept]), target, weights, None, check_rank=False)
    if fit is None:
        raise SolverError(
            f"A logistic model did not converge in {_MAX_STEPS} steps. Look for extreme "
            "covariate values, or use fewer terms."
        )
    escape = None if fit.escape is None else _padded(fit.escape, kept, width)
    coefficients = _padded(fit.coefficients, kept, width)
    return LinearFit(coefficients, True, _others(kept, width), escape, fit.separated)


def _newton(
    features: Array, target: Array, weights: Array, start: Array | None, check_rank: bool
) -> LinearFit | None:
    coefficients = np.zeros(features.shape[1]) if start is None else start
    index, change = features @ coefficients, np.empty(len(target))
    tolerance = _CONVERGED * weights.sum()
    for iteration in range(_MAX_STEPS):
        information, score = _derivatives(features, target, weights, index)
        step = _solve_if_regular(information, score)
        if step is None:
            if check_rank and iteration == 0:
                return None
            step = np.linalg.lstsq(information, score, rcond=1e-14)[0]
        np.matmul(features, step, out=change)
        largest = max(change.max(), -change.min())
        converged = step @ score <= tolerance
        if largest > 1 and not converged:  # shorter steps always descend
            before = _loss(target, weights, index)
            while largest > 1 and _loss(target, weights, index + change) > before:
                step, change, largest = step / 2, change / 2, largest / 2
        coefficients = coefficients + step
        index += change
        if converged:
            if largest < 0.1:
                return LinearFit(coefficients, True)
            perfect = np.abs(target - expit(index)) < 1e-4
            return LinearFit(coefficients, True, (), step, float(perfect.mean()))
    return None
