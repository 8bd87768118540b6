"""The imputer's regressions: of a covariate, and of the outcome on the formula's terms.

Each takes standardised columns, of which the first is the intercept.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.linalg import gram, totals
from .._utils.typing import Array, IntArray, Mask
from .sample import COMPETING, EVENT

#: Gives the outcome's log likelihood on some rows, for a row of linear predictors each.
LogLikelihood = Callable[[IntArray, Array], Array]

_RIDGE = 0.1  # on standardised columns; it settles those that are collinear
_COX_STEPS = 20


def _least_squares(design: Array, predictors: IntArray, target: Array, rows: IntArray) -> Array:
    """Coefficients for every column, from ``rows`` that may repeat. The unused get zero."""
    counts = np.bincount(rows, minlength=len(design)).astype(float)
    centre = target[rows].mean()
    matrix = gram(design, counts)[np.ix_(predictors, predictors)]
    matrix += np.diag(_RIDGE * (predictors > 0))
    vector = (counts * (target - centre)) @ design
    coefficients = np.zeros(design.shape[1])
    coefficients[predictors] = np.linalg.solve(matrix, vector[predictors])
    coefficients[0] += centre
    return coefficients


def linear_prediction(design: Array, predictors: IntArray, target: Array, rows: IntArray) -> Array:
    return design @ _least_squares(design, predictors, target, rows)


def _logistic(columns: Array, codes: Any) -> Any:
    """The weights weaken the default penalty tenfold, whose own option differs between versions."""
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(solver="newton-cg", tol=1e-3)
    return model.fit(columns, codes, sample_weight=np.full(len(codes), 10.0))


def level_chances(columns: Array, codes: IntArray, new: Array) -> tuple[IntArray, Array]:
    """The levels among some codes, and each one's chance on ``new`` rows."""
    if not np.ptp(codes):
        return codes[:1], np.ones((len(new), 1))
    model = _logistic(columns, codes)
    return model.classes_, model.predict_proba(new)


def _coefficients(model: Any, predictors: IntArray, width: int) -> Array:
    coefficients = np.zeros(width)
    coefficients[predictors] = np.r_[model.intercept_, np.ravel(model.coef_)]
    return coefficients


def _continuous(
    outcome: Array, design: Array, predictors: IntArray, rows: IntArray
) -> tuple[Array, LogLikelihood]:
    """A linear model whose errors have the residuals' shape, and a spread linear in the mean."""
    from scipy.ndimage import gaussian_filter1d

    coefficients = _least_squares(design, predictors, outcome, rows)
    fitted = design[rows] @ coefficients
    residuals = outcome[rows] - fitted
    typical = max(np.abs(residuals).mean(), 1e-6 * outcome[rows].std())
    centre = fitted.mean()
    slope = (fitted - centre) @ np.abs(residuals) / max(np.sum((fitted - centre) ** 2), 1e-300)

    def spread(mean: Array) -> Array:
        return np.maximum(typical + slope * (mean - centre), typical / 4)

    edges = np.linspace(-12, 12, 481)
    middles = (edges[1:] + edges[:-1]) / 2
    counts, _ = np.histogram(residuals / spread(fitted), edges)
    bandwidth = len(rows) ** -0.2 / (edges[1] - edges[0])
    density = gaussian_filter1d(counts / len(rows) / (edges[1] - edges[0]), bandwidth)

    def log_likelihood(own: IntArray, index: Array) -> Array:
        scale = spread(index)
        errors = (outcome[own, None] - index) / scale
        outlying = 1 / len(rows) / (1 + errors**2) ** 2  # so that no error is impossible
        return np.log((np.interp(errors, middles, density, 0, 0) + outlying) / scale)

    return coefficients, log_likelihood


def _binary(
    event: Array, design: Array, predictors: IntArray, rows: IntArray
) -> tuple[Array, LogLikelihood]:
    model = _logistic(design[np.ix_(rows, predictors[1:])], event[rows])

    def log_likelihood(own: IntArray, index: Array) -> Array:
        return event[own, None] * index - np.logaddexp(0, index)

    return _coefficients(model, predictors, design.shape[1]), log_likelihood


def _hazard(
    event: Array, time: Array, design: Array, predictors: IntArray, rows: IntArray
) -> tuple[Array, LogLikelihood]:
    """Cox's model with Breslow's baseline. Any ``time`` that keeps the events' order will do."""
    times, codes = np.unique(time[rows], return_inverse=True)
    columns = design[np.ix_(rows, predictors[1:])]
    events = totals(event[rows], codes)
    ridge = _RIDGE * np.eye(columns.shape[1])
    slopes = np.zeros(len(ridge))
    for _ in range(_COX_STEPS):
        risks = np.exp((columns @ slopes).clip(-30, 30))
        at_risk = totals(risks, codes)[::-1].cumsum()[::-1]
        baseline = np.cumsum(events / at_risk)
        means = (
            totals(columns * risks[:, None], codes)[::-1].cumsum(axis=0)[::-1] / at_risk[:, None]
        )
        expected = risks * baseline[codes]
        score = (event[rows] - expected) @ columns - ridge @ slopes
        step = np.linalg.solve(gram(columns, expected) - gram(means, events) + ridge, score)
        if step @ score < 0.01:
            break
        slopes += step / max(np.std(columns @ step), 1)
    coefficients = np.zeros(design.shape[1])
    coefficients[predictors[1:]] = slopes

    def log_likelihood(own: IntArray, index: Array) -> Array:
        hazard = np.interp(time[own], times, baseline)
        return event[own, None] * index - hazard[:, None] * np.exp(index.clip(max=30))

    return coefficients, log_likelihood


def _nelson_aalen(time: Array, event: Mask) -> Array:
    """The cumulative hazard at each row's own time."""
    _, codes, counts = np.unique(time, return_inverse=True, return_counts=True)
    return np.cumsum(np.bincount(codes, event) / counts[::-1].cumsum()[::-1])[codes]


@dataclass(frozen=True, eq=False)
class OutcomeEvidence:
    """What the outcome says of the covariates: some ``columns``, which are zero unless ``known``.

    If it is ``timed``, they are pairs of an event and its cumulative hazard.
    """

    columns: Array
    known: Mask
    timed: bool = False

    @classmethod
    def of_values(cls, columns: Array) -> "OutcomeEvidence":
        known = ~np.isnan(columns.sum(axis=1))
        return cls(np.where(known[:, None], columns, 0), known)

    @classmethod
    def of_times(cls, follow_up: Array, ending: IntArray) -> "OutcomeEvidence":
        known = ~np.isnan(follow_up)
        columns = np.zeros((len(known), 4))
        for k, code in enumerate((EVENT, COMPETING)):
            ended = ending[known] == code
            columns[known, 2 * k] = ended
            columns[known, 2 * k + 1] = _nelson_aalen(follow_up[known], ended)
        return cls(columns, known, timed=True)

    def without_levels(self, levels: Array, covariates: Array) -> "OutcomeEvidence":
        """Less each trial's own level, so that it is not read as a covariate that it lacks."""
        if self.timed or not self.known.any():
            return self
        design = np.hstack([levels, covariates - covariates.mean(axis=0)])
        effects = np.linalg.lstsq(design[self.known], self.columns[self.known], rcond=None)[0]
        shifts = levels @ effects[: levels.shape[1]]
        return replace(self, columns=(self.columns - shifts) * self.known[:, None])

    def fit(
        self, design: Array, predictors: IntArray, rows: IntArray
    ) -> list[tuple[Array, LogLikelihood]]:
        """The coefficients and likelihood of each model that some ``rows`` can give."""
        if self.timed:
            pairs = zip(self.columns.T[::2], self.columns.T[1::2], strict=True)
            return [
                _hazard(*pair, design, predictors, rows) for pair in pairs if pair[0][rows].any()
            ]
        models = []
        for values in self.columns.T:
            distinct = np.unique(values[rows])
            if len(distinct) == 2:
                models.append(_binary(1.0 * (values == distinct[1]), design, predictors, rows))
            elif len(distinct) > 2:
                models.append(_continuous(values, design, predictors, rows))
        return models
