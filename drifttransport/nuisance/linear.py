"""Weighted least squares and logistic regression on whitened columns.

These replace statsmodels' WLS and GLM inside the bootstrap, where its set-up cost would
dominate. They are tested against statsmodels and timed against it in the benchmarks.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dposv

from .._utils.linalg import BLOCK, TALL, block_gram, blocks, gram, independent_columns
from .._utils.typing import Array, IntArray
from ..exceptions import SolverError

_ALIASED = 1e-11  # a column's residual variance, where its variance over all rows is one
_CONVERGED = 1e-11  # the Newton decrement per unit of weight
_MAX_STEPS = 100


def expit(index: Array, out: Array | None = None) -> Array:
    """SciPy's function, several times quicker where NumPy's exponential is vectorised."""
    out = np.negative(index, out=out)
    with np.errstate(over="ignore"):
        np.exp(out, out=out)
    out += 1
    return np.reciprocal(out, out=out)


@dataclass(frozen=True, eq=False)
class LinearFit:
    """Coefficients of the whitened columns.

    Where the user's columns numbered in ``aliased`` were dropped, the coefficients lie in the
    ``span`` of the others. Under separation, a logistic fit was still moving in its
    ``separating_direction`` when its likelihood stopped rising, and ``separated`` is the share of
    rows that it predicts perfectly. ``information`` is that of its last step, if it was kept.
    """

    coefficients: Array
    logistic: bool
    aliased: tuple[int, ...] = ()
    separating_direction: Array | None = None
    separated: float = 0.0
    span: Array | None = None
    information: Array | None = None

    def predict(self, features: Array) -> Array:
        values: Array = features @ self.coefficients
        return expit(values, out=values) if self.logistic else values


@dataclass(frozen=True, eq=False)
class LinearLearner:
    """Least squares, or logistic regression for a binary target.

    ``rotation`` is the triangular map that whitened the user's columns.
    """

    rotation: Array | None = None

    def fit(
        self, features: Array, target: Array, weights: Array, *, binary: bool, start: Array | None
    ) -> LinearFit:
        if binary:
            return logistic(features, target, weights, start, self.rotation)
        return least_squares(features, target, weights, self.rotation)

    def without(self, positions: IntArray) -> tuple["LinearLearner", Array]:
        """The learner without some of the user's columns, and the map to its whitened ones."""
        assert self.rotation is not None
        columns = solve_triangular(self.rotation, np.eye(len(self.rotation)))
        span, factor = np.linalg.qr(np.delete(columns, positions, axis=1))
        return LinearLearner(solve_triangular(factor, np.eye(len(factor)))), span


def _solve_if_regular(matrix: Array, vector: Array) -> Array | None:
    factor, solution, failed = dposv(matrix, vector)
    if failed:
        return None
    regular = factor.diagonal().min() ** 2 > _ALIASED * matrix[0, 0]
    return solution if regular else None


def _estimable(
    features: Array, weights: Array, rotation: Array | None
) -> tuple[tuple[int, ...], Array]:
    """The aliased columns, left to right, and an orthonormal basis for the others' coefficients.

    Whitening mixes each column into the later ones, so dropping a whitened column would not
    drop the user's.
    """
    width = features.shape[1]
    values, vectors = np.linalg.eigh(gram(features, weights) / weights.sum())
    values[values < 1e-14 * values[-1]] = 0
    kept = independent_columns(np.sqrt(values)[:, None] * vectors.T, np.sqrt(_ALIASED))
    columns = np.eye(width) if rotation is None else solve_triangular(rotation, np.eye(width))
    aliased = np.delete(np.arange(width), kept)
    span, _ = np.linalg.qr(columns[:, kept])
    return tuple(aliased.tolist()), span


def least_squares(
    features: Array, target: Array, weights: Array, rotation: Array | None = None
) -> LinearFit:
    """Regress on columns whose first is the intercept, dropping aliased ones."""
    origin = target[0]  # keeps the digits of an outcome with a huge offset
    matrix = gram(features, weights)
    vector = (weights * (target - origin)) @ features
    coefficients = _solve_if_regular(matrix, vector)
    aliased: tuple[int, ...] = ()
    span = None
    if coefficients is None:
        aliased, span = _estimable(features, weights, rotation)
        coefficients = span @ np.linalg.solve(span.T @ matrix @ span, vector @ span)
    coefficients[0] += origin / features[0, 0]
    return LinearFit(coefficients, logistic=False, aliased=aliased, span=span, information=matrix)


def _derivatives(
    features: Array, target: Array, weights: Array, index: Array
) -> tuple[Array, Array]:
    """The information matrix and score at the linear predictor ``index``."""
    if len(index) > BLOCK:
        parts = [
            _derivatives(features[b], target[b], weights[b], index[b]) for b in blocks(len(index))
        ]
        informations, scores = zip(*parts, strict=True)
        return np.sum(informations, axis=0), np.sum(scores, axis=0)
    fitted = expit(index)
    information = block_gram(features, weights * (fitted - fitted * fitted))
    score = (weights * (target - fitted)) @ features
    return information, score


def _loss(target: Array, weights: Array, index: Array) -> float:
    return float(weights @ (np.logaddexp(0, index) - target * index))


def logistic(
    features: Array,
    target: Array,
    weights: Array,
    start: Array | None = None,
    rotation: Array | None = None,
) -> LinearFit:
    """Maximise the likelihood by Newton's method; under separation, approach its limit."""
    if start is None and len(target) > TALL:  # a thinned fit saves most passes
        thin = slice(None, None, min(len(target) // BLOCK, 31))
        pilot = logistic(np.asfortranarray(features[thin]), target[thin], weights[thin])
        if not pilot.aliased and pilot.separating_direction is None:
            start = pilot.coefficients
    fit = _newton(features, target, weights, start, check_rank=True)
    if start is not None and (fit is None or fit.separating_direction is not None):
        # With no maximum, or from far off, where the search stops would depend on its start.
        fit = _newton(features, target, weights, None, check_rank=True)
    if fit is not None:
        return fit
    aliased, span = _estimable(features, weights, rotation)
    fit = _newton(np.asfortranarray(features @ span), target, weights, None, check_rank=False)
    if fit is None:
        raise SolverError(
            f"A logistic model did not converge in {_MAX_STEPS} steps. Look for extreme "
            "covariate values, or drop terms that bear little on the outcome."
        )
    separating_direction = None
    if fit.separating_direction is not None:
        separating_direction = span @ fit.separating_direction
    return replace(
        fit,
        coefficients=span @ fit.coefficients,
        aliased=aliased,
        separating_direction=separating_direction,
        span=span,
        information=None,
    )


def _newton(
    features: Array, target: Array, weights: Array, start: Array | None, *, check_rank: bool
) -> LinearFit | None:
    coefficients = np.zeros(features.shape[1]) if start is None else start
    index = features @ coefficients
    change = np.empty(len(target))
    tolerance = _CONVERGED * weights.sum()
    for iteration in range(_MAX_STEPS):
        information, score = _derivatives(features, target, weights, index)
        step = _solve_if_regular(information, score)
        if step is None:
            if check_rank and (iteration == 0 or start is not None):
                return None
            step = np.linalg.lstsq(information, score, rcond=1e-14)[0]
        np.matmul(features, step, out=change)
        largest = max(change.max(), -change.min())
        converged = step @ score <= tolerance
        if largest > 1 and not converged:  # shorter steps always descend
            before = _loss(target, weights, index)
            while largest > 1 and _loss(target, weights, index + change) > before:
                step = step / 2
                change = change / 2
                largest = largest / 2
        coefficients = coefficients + step
        index += change
        if converged:
            if largest < 0.1:
                return LinearFit(coefficients, logistic=True, information=information)
            perfect = np.abs(target - expit(index)) < 1e-4
            return LinearFit(
                coefficients,
                logistic=True,
                separating_direction=step,
                separated=float(perfect.mean()),
            )
    return None
