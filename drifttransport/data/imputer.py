"""Draw missing values with scikit-learn's chained-equations imputer."""

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.linear_model import LogisticRegression

from .._utils.linalg import gram
from .._utils.typing import Array

_DONORS, _ROUNDS = 5, 5  # as in R's mice


class _Draws(BaseEstimator):
    """One column's imputation model, which draws only values that were observed.

    A column of negative numbers holds a factor's codes, and is drawn from a multinomial model.
    Any other is drawn by predictive mean matching. Each fit is on a Bayesian bootstrap of its
    rows, so that the imputations vary as much as the model is uncertain.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng

    def __sklearn_clone__(self) -> "_Draws":
        return _Draws(self.rng)  # a copied generator would repeat its draws

    def _design(self, X: Array) -> Array:
        parts = [X[:, self.numeric_], *(X[:, [j]] == levels for j, levels in self.levels_.items())]
        return np.hstack(parts)

    def fit(self, X: Array, y: Array) -> "_Draws":
        self.numeric_ = X[0] >= 0
        self.levels_ = {j: np.unique(X[:, j]) for j in np.flatnonzero(~self.numeric_)}
        columns, weights = self._design(X), self.rng.exponential(size=len(y))
        self.centre_, self.spread_ = columns.mean(axis=0), columns.std(axis=0)
        self.spread_[np.ptp(columns, axis=0) == 0] = np.inf
        columns, self.values_, self.model_ = (columns - self.centre_) / self.spread_, y, None
        if y[0] < 0 and np.ptp(y):
            self.model_ = LogisticRegression(C=10, solver="newton-cg", tol=1e-3).fit(
                columns, y, weights
            )
            return self
        columns = np.column_stack([np.ones(len(y)), columns])
        ridge = 1e-6 * len(y) * np.eye(columns.shape[1])
        own, self.drawn_ = (
            np.linalg.solve(gram(columns, w) + ridge, (w * (y - y.mean())) @ columns)
            for w in (np.ones(len(y)), weights)
        )
        self.fitted_, self.weights_ = columns @ own, weights
        return self

    def predict(self, X: Array, *, return_std: bool = True) -> tuple[Array, Array]:
        """The draws, with an SD of zero so that the imputer adds no noise of its own."""
        columns, none = (self._design(X) - self.centre_) / self.spread_, np.zeros(len(X))
        if self.model_ is not None:
            chances = self.model_.predict_proba(columns).cumsum(axis=1)[:, :-1]
            return self.model_.classes_[(self.rng.random((len(X), 1)) > chances).sum(axis=1)], none
        order, wanted = self.fitted_.argsort(), self.drawn_[0] + columns @ self.drawn_[1:]
        count = min(_DONORS, len(order))
        start = (self.fitted_[order].searchsorted(wanted) - count).clip(
            0, max(len(order) - 2 * count, 0)
        )
        near = order[(start[:, None] + np.arange(min(2 * count, len(order))))]
        ranks = np.abs(self.fitted_[near] - wanted[:, None]).argsort(axis=1)
        rows = np.arange(len(X))
        donors = near[rows, ranks[rows, self.rng.integers(count, size=len(X))]]
        # Any row that ties with a donor is as near, as many are when the predictors are discrete.
        fitted, mass = self.fitted_[order], np.r_[0, self.weights_[order].cumsum()]
        low, high = (
            mass[fitted.searchsorted(self.fitted_[donors], side)] for side in ("left", "right")
        )
        return self.values_[order[mass[1:].searchsorted(self.rng.uniform(low, high))]], none


def draw_missing(matrix: Array, rng: np.random.Generator) -> Array:
    """One completed copy of a matrix, whose factors are coded below zero and numbers from zero."""
    rounds = _ROUNDS if np.isnan(matrix).any(axis=0).sum() > 1 else 1
    imputer = IterativeImputer(
        _Draws(rng),
        sample_posterior=True,
        max_iter=rounds,
        initial_strategy="most_frequent",
        skip_complete=True,
    )
    return np.asarray(imputer.fit_transform(matrix))
