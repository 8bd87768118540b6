"""Nuisance predictions for every row, each fitted on first use."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._linalg import select_rows
from .._typing import Array, IntArray, Mask
from ..exceptions import DataError
from ..sample import Sample
from .linear import LinearFit, LinearLearner
from .protocols import Learner, Predictor
from .splitting import Folds

ARMS = ("control", "treated")


@dataclass(frozen=True, eq=False)
class Regression:
    """One nuisance: its values on the sample (out of fold, if split), and its models.

    ``levels`` holds the two values of a binary target, and ``clipped`` marks the rows whose
    probability was clipped.
    """

    role: str
    values: Array
    models: tuple[Predictor, ...]
    levels: tuple[float, float] | None = None
    clipped: Mask | None = None

    @property
    def n_clipped(self) -> int:
        return 0 if self.clipped is None else int(np.count_nonzero(self.clipped))

    def predict(self, features: Array) -> Array:
        """Average the folds' models."""
        values = np.mean([model.predict(features) for model in self.models], axis=0)
        return _in_units(values, self.levels)


def _in_units(values: Array, levels: tuple[float, float] | None) -> Array:
    return values if levels is None else levels[0] + (levels[1] - levels[0]) * values.clip(0, 1)


@dataclass(frozen=True, eq=False)
class Nuisances:
    """The nuisances of one sample under one split.

    ``starts`` holds coefficients from which the logistic fits of a bootstrap draw begin.
    """

    sample: Sample
    learners: Mapping[str, Learner]
    folds: Folds
    clip: float
    starts: Mapping[str, Array] = field(default_factory=dict)
    fitted: dict[str, Regression] = field(default_factory=dict)

    @property
    def sampling_score(self) -> Regression:
        """π(x) = P(G = 1 | x)."""
        in_trial = self.sample.in_trial
        return self._probability("sampling score", "sampling", in_trial, np.ones_like(in_trial))

    @property
    def cohort_propensity(self) -> Regression:
        """e₀(x) = P(A = 1 | x, G = 0)."""
        treatment = self.sample.treatment
        rows = ~(self.sample.in_trial | np.isnan(treatment))
        return self._probability("cohort propensity", "propensity", treatment, rows)

    def trial_propensity(self, rows: slice = slice(None)) -> Array:
        """e₁(x) = P(A = 1 | x, G = 1): the design's where known, otherwise estimated."""
        sample, known = self.sample, self.sample.known_propensity
        if known is not None and not np.isnan(known[rows]).any():
            return known[rows]
        fit = self._probability("trial propensity", "propensity", sample.treatment, sample.in_trial)
        return (fit.values if known is None else np.where(np.isnan(known), fit.values, known))[rows]

    def outcome(self, trial: bool, arm: int) -> Regression:
        """μₐ(x) in the trial, or mₐ(x) in the cohort."""
        name, sample = f"{'trial' if trial else 'cohort'} {ARMS[arm]} outcome", self.sample
        if name not in self.fitted:
            rows = sample.cell(trial, arm)
            self.fitted[name] = self.regress(name, "outcome", sample.outcome, rows, sample.levels)
        return self.fitted[name]

    def contrast(self, trial: bool, rows: slice = slice(None)) -> Array:
        """Δ(x) = μ₁ - μ₀ in the trial, or m₁ - m₀ in the cohort."""
        return self.outcome(trial, 1).values[rows] - self.outcome(trial, 0).values[rows]

    def residuals(self, trial: bool) -> Array:
        """Y minus its own arm's regression, on the rows of one source."""
        rows = self.sample.trial if trial else self.sample.cohort
        control, treated = (self.outcome(trial, arm).values[rows] for arm in (0, 1))
        fitted = np.where(self.sample.treatment[rows] == 1, treated, control)
        return self.sample.outcome[rows] - fitted

    @cached_property
    def effect_weights(self) -> Array:
        """Weights, zero outside the effect's fold, that sum to one over the cohort."""
        weights = self.folds.effect_weights(self.sample.weights)
        total = weights[self.sample.cohort].sum()
        if not (total > 0 and weights[self.sample.trial].any()):
            raise DataError("A source has no rows in the effect's fold. Use split='none'.")
        return weights / total

    def _probability(self, name: str, role: str, target: Array | Mask, rows: Mask) -> Regression:
        if name not in self.fitted:
            fit = self.regress(name, role, target.astype(float, copy=False), rows, (0, 1))
            values, low, high = fit.values, self.clip, 1 - self.clip
            clipped = (values < low) | (values > high)
            if clipped.any():
                values.clip(low, high, out=values)
            if self.clip < 1e-15 and (values.min() <= 0 or values.max() >= 1):
                raise DataError(f"The {name} reaches 0 or 1. Set clip above zero.")
            self.fitted[name] = Regression(role, values, fit.models, (0, 1), clipped)
        return self.fitted[name]

    def regress(
        self,
        name: str,
        role: str,
        target: Array,
        rows: Mask,
        levels: tuple[float, float] | None = None,
        learner: Learner | None = None,
        features: Array | None = None,
    ) -> Regression:
        """Fit ``target`` on ``rows`` under the split, and predict every row.

        ``learner`` and ``features`` default to the role's.
        """
        learner = learner or self.learners[role]
        features = self.sample.features[role] if features is None else features
        rescale = levels not in (None, (0, 1))
        if levels is not None and rescale:
            target = (target - levels[0]) / (levels[1] - levels[0])
        linear = isinstance(learner, LinearLearner)
        models: list[Predictor] = []
        values: Array = np.empty(0)
        for training, held in self.folds.pairs(rows):
            x, y, w = select_rows(training, features, target, self.sample.weights)
            if len(y) < 2:
                raise _too_few(name, len(y), features.shape[1])
            if role != "outcome" and y.min() == y.max():
                raise DataError(
                    f"Only one arm or source is left to fit the {name} on. Use fewer folds, "
                    "or more data."
                )
            model = learner.fit(x, y, w, levels is not None, self.starts.get(name))
            if isinstance(model, LinearFit) and len(y) <= x.shape[1] - len(model.aliased):
                raise _too_few(name, len(y), features.shape[1])
            if held is None:
                values = model.predict(features)
            else:
                values = values if models else np.empty(len(target))
                values[held] = model.predict(select_rows(held, features)[0])
            models.append(model)
        if rescale or not linear:
            values = _in_units(values, levels)
        return Regression(role, values, tuple(models), levels)

    def template(self) -> "Nuisances":
        """An unfitted copy, light enough to send to workers, that remembers where to start."""
        starts = {}
        for name, fit in self.fitted.items():
            model = fit.models[0]
            if isinstance(model, LinearFit) and model.escape is None and not model.aliased:
                starts[name] = model.coefficients
        return replace(self, starts=starts, fitted={})

    def take(self, rows: IntArray) -> "Nuisances":
        """Unfitted nuisances for a bootstrap draw."""
        sample, folds = self.sample.take(rows), self.folds.take(rows)
        return Nuisances(sample, self.learners, folds, self.clip, self.starts)


def _too_few(name: str, rows: int, columns: int) -> DataError:
    return DataError(
        f"The {name} model has {rows} rows to fit {columns} columns on, which is too few. "
        "Use fewer covariates, fewer folds or more data."
    )
