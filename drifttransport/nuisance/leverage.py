"""How a regression's predictions depend on the outcomes that it was fitted to."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._utils.linalg import blocks, gram, inverse_root, leverages, standardised, totals
from .._utils.typing import Array, IntArray, Mask
from ..exceptions import DataError, SolverError
from .augmentation import Augmentation, OutcomeFunction, identity
from .folds import Folds
from .linear import LinearFit, LinearLearner
from .protocols import Learner, Predictor
from .regression import Regression, regress

Rows = slice | IntArray

_EXACT = 1 - 1e-8  # a leverage from which a residual says nothing of the noise
_SERIES_BELOW = 0.02  # a cluster's leverage below which three terms of a series suffice
_COLUMNS_PER_PASS = 32  # a Gram matrix costs about one pass over the rows for this many columns


class _Fold(NamedTuple):
    """A fold's training weights, the rows it predicts, and R with RR' = (X'WX)⁻¹."""

    weights: Array
    held: Mask | None
    root: Array


class _Hat(NamedTuple):
    """The model of all the rows, its root, each row's variance and the hat matrix's diagonal."""

    model: Predictor
    root: Array
    variance: Array | float
    leverage: Array


def _linearised(fit: Regression, learner: Learner, folds: Folds) -> tuple[Regression, Learner]:
    """Prepare a flexible fit to be treated as least squares on its standardised columns.

    If its predictions are those of the built-in linear model, that model takes its place.
    """
    task = fit.task
    too_wide = 2 * task.features.shape[1] > folds.training(task.rows).sum()
    features = task.features[:, :1] if too_wide else task.features
    task = replace(task, features=standardised(features))
    with suppress(DataError, SolverError):
        linear = regress(task, LinearLearner(), folds)
        difference = np.abs(linear.values - fit.values).max()
        if difference < 1e-3 * task.target[task.rows].std():
            return linear, LinearLearner()
    return replace(fit, task=task), learner


class Leverage:
    """A regression's derivatives: exact for least squares, and first-order for a logistic fit.

    Any other learner is treated as least squares on the same columns, which allows for the noise in
    the trend that it extrapolates; or as a constant, if it has over half as many columns as rows.
    Vectors cover ``rows``, those that the model learned from, unless said to cover the sample.
    """

    def __init__(
        self,
        fit: Regression,
        learner: Learner,
        folds: Folds,
        clusters: IntArray | None,
        augmentations: Sequence[Augmentation] = (),
    ) -> None:
        if not fit.linear_models:
            fit, learner = _linearised(fit, learner, folds)
        task = fit.task
        self._fit = fit
        self._learner = learner
        self.rows = task.positions
        self._augmentations = augmentations
        self._linear = bool(fit.linear_models)
        self._split = folds.labels is not None
        self._logistic = self._linear and task.levels is not None
        self._features = task.features
        self._x, self._weights = task.design
        self._clusters = None if clusters is None else clusters[self.rows]
        self._columns_asked = 0
        self._folds = []
        for (training, held), model in zip(folds.pairs(task.rows), fit.models, strict=True):
            weights = self._weights * training[self.rows] if self._split else self._weights
            self._folds.append(_Fold(weights, held, self._root(model, weights)))

    def _variance(self, model: object) -> Array | float:
        if not (self._logistic and isinstance(model, LinearFit)):
            return 1.0
        if not self._split:
            return self._slopes
        risk = model.predict(self._x)
        return np.maximum(risk * (1 - risk), 1e-14)

    @cached_property
    def _slopes(self) -> Array:
        return np.maximum(self._fit.slopes[self.rows], 1e-14)

    def _root(self, model: object, weights: Array) -> Array:
        information = None
        if isinstance(model, LinearFit) and not (self._logistic or self._split):
            information = model.information
        if information is None:
            information = gram(self._x, weights * self._variance(model))
        # Along a separated direction a logistic fit no longer depends on the outcomes.
        floor = (1e-7 if self._logistic else 1e-12) * weights.sum()
        span = model.span if isinstance(model, LinearFit) else None
        if span is None:
            return inverse_root(information, floor)
        return np.dot(span, inverse_root(span.T @ information @ span, floor))

    def _in_index(self, gradient: Array, rows: Rows, held: Mask | None) -> Array:
        """A gradient in the predictions of ``rows``, as one in a fold's linear predictor."""
        if self._logistic:
            slopes = self._slopes if rows is self.rows else self._fit.slopes[rows]
            gradient = gradient * slopes
        return gradient if held is None else gradient * held[rows]

    def outcome_gradient(self, *terms: tuple[Rows, Array]) -> Array:
        """The derivative of Σ gradient × prediction in each row's outcome.

        Each term pairs some rows of the sample with their gradient.
        """
        found = []
        for weights, held, root in self._folds:
            total = np.zeros(len(root))
            for rows, gradient in terms:
                features = self._x if rows is self.rows else self._features[rows]
                total += self._in_index(gradient, rows, held) @ features
            by_outcome = self._x @ (root @ (total @ root))
            by_outcome *= weights
            found.append(by_outcome)
        return sum(found[1:], found[0])

    def add_influence(self, total: Array, gradient: Array, rows: slice, basis: Array) -> None:
        """Add each row's influence on Σ gradient × prediction × b to ``total``, by column b.

        ``gradient`` and ``basis`` cover ``rows`` of the sample, and ``total`` all of it.
        """
        by_outcome: Array | None = None
        for weights, held, root in self._folds:
            own = self._in_index(gradient, rows, held)
            slopes = gram(basis, own, self._features[rows]) @ root @ root.T
            for block in blocks(len(weights)):
                residuals = weights[block] * self.adjusted_residuals[block]
                total.T[:, self.rows[block]] += slopes @ self._x[block].T * residuals
            if not self._augmentations:
                continue
            if by_outcome is None:
                by_outcome = self._x @ slopes.T * weights[:, None]
            else:
                by_outcome += self._x @ slopes.T * weights[:, None]
        if by_outcome is not None:
            total[self.rows] += self.hazard_influence(by_outcome)

    def hazard_influence(
        self, weights: Array, function: OutcomeFunction = identity
    ) -> Array | float:
        """Each row's influence, through the models of the events, on Σ weight × augmented f(Y).

        A matrix of ``weights`` gives one sum for each column.
        """
        if not self._augmentations:
            return 0.0
        columns = weights.reshape(len(weights), -1)
        influence = np.zeros(columns.shape)
        for found in self._augmentations:
            own: Rows = slice(None)
            if len(found.rows) != len(columns):
                own = self.rows.searchsorted(found.rows)
            influence[own] = found.influence(columns[own], function)
        return influence.reshape(weights.shape)

    def coefficient_weights(self) -> Array:
        """The derivative of the mean of the folds' coefficients in each row's outcome."""
        by_fold = [(self._x * weights[:, None]) @ root @ root.T for weights, _, root in self._folds]
        return np.mean(by_fold, axis=0)

    def smooth(self, target: Array, rows: slice) -> Array:
        """Least squares' predictions of a new target, on ``rows`` of the sample."""
        features = self._features[rows]
        values = np.empty(0)
        for weights, held, root in self._folds:
            coefficients = root @ ((weights * target) @ self._x @ root)
            if held is None or not len(values):
                values = features @ coefficients
            else:
                values = np.where(held[rows], features @ coefficients, values)
        return values

    def _whole_fit(self) -> tuple[Predictor, Array]:
        """The model of all the rows, and its root."""
        if not self._split:
            return self._fit.models[0], self._folds[0].root
        task = self._fit.task
        x, y, w = task.data(task.rows)
        model = self._learner.fit(x, y, w, binary=self._logistic, start=None)
        return model, self._root(model, self._weights)

    @cached_property
    def _hat(self) -> _Hat:
        model, root = self._whole_fit()
        variance = self._variance(model)
        leverage = leverages(self._x, self._weights * variance, root)
        return _Hat(model, root, variance, leverage)

    def _project(self, values: Array) -> Array:
        """X(X'WX)⁻¹X' times a vector."""
        root = self._hat.root
        return self._x @ (root @ (values @ self._x @ root))

    def newton_step(self, target: Array) -> Array:
        """The change in a linear model's coefficients for a nearby target, to first order."""
        root = self._hat.root
        score = (self._weights * (target - self._fit.fitted)) @ self._x
        return root @ (score @ root)

    def _directions(self, root: Array, positions: IntArray) -> Array:
        """Orthonormal Q, such that the columns of X·root·Q span what some user's columns add."""
        rotation = self._learner.rotation if isinstance(self._learner, LinearLearner) else None
        if rotation is None:
            rotation = np.eye(len(root))
        constraint = rotation[positions[positions < len(root)]]
        constraint = constraint / np.linalg.norm(constraint, axis=1, keepdims=True)
        vectors, values, _ = np.linalg.svd((constraint @ root).T, full_matrices=False)
        return vectors[:, values > 1e-9 * np.abs(root).max(initial=0)]  # not the aliased ones

    def without(self, fit: Regression, positions: IntArray) -> "Leverage":
        """That of a ``fit`` of the same task that lacks some of the user's columns, with no split.

        It is exact for least squares. A logistic model keeps each row's variance from this one.
        """
        hat = self._hat
        closed = self._directions(hat.root, positions)
        turned = hat.root @ closed
        lost = self._x @ turned
        leverage = hat.leverage - np.einsum("ij,ij->i", lost, lost) * self._weights * hat.variance
        root = hat.root - turned @ closed.T
        reduced = copy(self)
        for name in ("adjusted_residuals", "_hc2_factor", "_half_hat", "_large_clusters"):
            vars(reduced).pop(name, None)
        reduced._fit = fit
        reduced._folds = [self._folds[0]._replace(root=root)]
        reduced._hat = _Hat(fit.models[0], root, hat.variance, leverage)
        return reduced

    def _score_squares(self, columns: Array) -> Array:
        """The middle of the sandwich covariance, for some combinations of X's columns."""
        scores = self._weights * np.sqrt(self._hat.variance) * self.adjusted_residuals
        if self._clusters is None:
            return gram(columns, scores**2)
        sums = totals(columns * scores[:, None], self._clusters)
        return sums.T @ sums

    @cached_property
    def _all_score_squares(self) -> Array:
        return self._score_squares(self._x)

    def chance_rise(self, positions: IntArray) -> float:
        """How far the residual sum of squares would rise without some columns that were noise.

        Out of sample such columns do not help, so it is zero.
        """
        if self._split or not len(positions):
            return 0.0
        turned = self._hat.root @ self._directions(self._hat.root, positions)
        self._columns_asked += len(positions)
        if self._columns_asked * _COLUMNS_PER_PASS < len(turned):
            return float(np.trace(self._score_squares(self._x @ turned)))
        return float(np.sum(turned * (self._all_score_squares @ turned)))

    def df_weights(self, linear_weights: Array) -> Array:
        """How much each row counts towards the degrees of freedom, given its outcome's weight l.

        Bell and McCaffrey's count holds for an l in the span of the design. The rest of l moves the
        estimate and its error together, which costs no degrees of freedom. So this is the geometric
        mean of l and its projection on the design.
        """
        df_weights = self._project(self._hat.variance * linear_weights)
        df_weights *= self._weights
        df_weights *= linear_weights
        np.abs(df_weights, out=df_weights)
        return np.sqrt(df_weights, out=df_weights)

    @property
    def optimism(self) -> Array:
        """The share of each row's noise variance that its own fitted value has absorbed."""
        return np.zeros(len(self.rows)) if self._split else self._hat.leverage

    @cached_property
    def adjusted_residuals(self) -> Array:
        """Residuals scaled up to the size of the true errors: HC2, or CR2 within clusters.

        A flexible learner's out-of-fold residuals are left as they are.
        """
        task = self._fit.task
        residual = self._fit.residuals
        if self._split and not self._linear:
            return residual
        if self._split:
            residual = task.target[self.rows] - task.in_units(
                self._hat.model.predict(self._x), bounded=True
            )
        return self._adjusted(residual)

    def adjust_residuals(self, target: Array, residual: Array) -> Array:
        """`adjusted_residuals` for another outcome, given its residuals under the split."""
        if self._split and not self._linear:
            return residual
        if self._split:
            residual = target - self._hat.variance * self._project(self._weights * target)
        return self._adjusted(residual)

    def _adjusted(self, residual: Array) -> Array:
        alone = self._hat.leverage > _EXACT
        if self._clusters is None:
            noise = residual * self._hc2_factor
        else:
            factor = np.sqrt(self._weights / self._hat.variance)
            noise = self._within_clusters(factor * residual, self._clusters) / factor
        if alone.any():  # a row that fits itself exactly borrows the others' spread
            noise[alone] = np.sqrt(np.mean(noise[~alone] ** 2))
        return noise

    @cached_property
    def _hc2_factor(self) -> Array:
        return 1 / np.sqrt(1 - np.minimum(self._hat.leverage, _EXACT))

    @cached_property
    def _half_hat(self) -> Array:
        """Z, with ZZ' the hat matrix."""
        return self._x @ self._hat.root * np.sqrt(self._weights * self._hat.variance)[:, None]

    @cached_property
    def _large_clusters(self) -> list[tuple[IntArray, Array, Array]]:
        """For each cluster of much leverage: its rows, and V, d with (I - H)^-½ = I + V d V'."""
        z = self._half_hat
        leverage = self._hat.leverage
        found: list[tuple[IntArray, Array, Array]] = []
        for code in np.flatnonzero(totals(leverage, self._clusters) >= _SERIES_BELOW):
            members = np.flatnonzero(self._clusters == code)
            vectors, values, _ = np.linalg.svd(z[members], full_matrices=False)
            left = np.where(values**2 > _EXACT, np.inf, 1 - values**2)
            found.append((members, vectors, 1 / np.sqrt(left) - 1))
        return found

    def _within_clusters(self, residual: Array, clusters: IntArray) -> Array:
        """(I - H)^-½ times the residuals, where H is each cluster's block of the hat matrix."""
        z = self._half_hat
        noise = residual.copy()
        term = residual
        for coefficient in (1 / 2, 3 / 8, 5 / 16):
            term = np.einsum("ij,ij->i", z, totals(z * term[:, None], clusters)[clusters])
            noise += coefficient * term
        for members, vectors, stretch in self._large_clusters:
            own = residual[members]
            noise[members] = own + vectors @ (stretch * (own @ vectors))
        return noise
