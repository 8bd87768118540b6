"""The nuisances of one sample under one split, each fitted on first use."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._utils.cache import Cached, replace_keeping_cache
from .._utils.linalg import select_rows
from .._utils.parallel import Execution
from .._utils.typing import Array, IntArray, Mask
from ..data.sample import Sample, role_source
from ..exceptions import DataError, SolverError
from ..plan import Plan
from ..source import ARMS, Source
from .augmentation import Augmentation, Mixture, OutcomeFunction
from .calibration import CalibrationLearner
from .censoring import Censoring
from .folds import Folds
from .hazards import FEW_EVENTS, Hazards
from .incidence import EarlierRisk, Past
from .leverage import Leverage
from .linear import LinearLearner
from .probability import Probability, auto_limits
from .protocols import Learner, Predictor
from .regression import (
    COHORT_PROPENSITY,
    SAMPLING,
    TRIAL_PROPENSITY,
    NuisanceKey,
    Regression,
    RegressionTask,
    regress,
)


@dataclass(frozen=True, eq=False)
class NuisanceSpec:
    """How the nuisances are fitted: a learner for each role, the model's options, and its plan."""

    learners: Mapping[str, Learner]
    clip: float | str
    censoring: str
    plan: Plan

    @property
    def calibrates(self) -> bool:
        return isinstance(self.learners["sampling"], CalibrationLearner)

    def has_own_terms(self, source: Source) -> bool:
        return f"{source} outcome" in self.learners

    def role(self, name: NuisanceKey) -> str:
        """The key of a nuisance's learner and features."""
        if name.source is None or name.shared or not self.has_own_terms(name.source):
            return name.role
        return f"{name.source} {name.role}"


@dataclass(frozen=True, eq=False)
class Nuisances(Cached):
    """Predictions for every row of the sample.

    ``starts`` holds coefficients from which logistic fits begin, as in a bootstrap draw.
    ``original`` lends its models of censoring and events to nuisances of the same rows that have
    fewer terms, or an earlier ``horizon``. Successive horizons share their ``pasts``.
    """

    sample: Sample
    spec: NuisanceSpec
    folds: Folds
    starts: Mapping[NuisanceKey, Array] | None = None
    fitted: dict[NuisanceKey, Regression] = field(default_factory=dict)
    original: "Nuisances | None" = None
    horizon: float = np.inf
    pasts: dict[Augmentation, Past] = field(default_factory=dict)

    @property
    def augments(self) -> bool:
        """Whether a censored row has an augmented outcome, rather than a weight of zero."""
        return self.sample.follow_up is not None and self.spec.censoring == "augmented"

    @property
    def weights_outcomes(self) -> bool:
        """Whether there may be `observation_weights`."""
        return self.sample.dropout or (self.sample.reweighted and not self.augments)

    @property
    def has_outcome(self) -> Mask:
        """The rows whose outcome is known or augmented."""
        return ~self.sample.missing if self.augments else self.sample.known

    def augmentations(self, name: NuisanceKey) -> list[Augmentation]:
        """Those of the arms that an outcome model learns from, where any row is censored."""
        if not self.augments or name.role != "outcome" or name.arm is None or name.shared:
            return []
        found = (
            self.cached(partial(_augment, self, source, name.arm), "augment", source, name.arm)
            for source in (Source if name.source is None else (name.source,))
        )
        return [augmentation for augmentation in found if augmentation is not None]

    def augmented(self, name: NuisanceKey, function: OutcomeFunction) -> Array:
        """A function of Y, allowing for censoring, on an outcome model's rows; elsewhere zero."""
        rows = self.cached(
            lambda: np.flatnonzero(self.rows(name) & self.sample.known), "known", name
        )
        values = np.zeros(len(self.sample))
        values[rows] = function(self.sample.outcome[rows], rows)
        for augmentation in self.augmentations(name):
            values[augmentation.rows] = augmentation.augmented(function)
        return values

    def mixtures(self, name: NuisanceKey) -> Iterator[Mixture]:
        """The outcomes and masses behind `augmented`, for one arm of one source."""
        if found := self.augmentations(name):
            return found[0].mixtures()
        rows = np.flatnonzero(self.rows(name))
        return iter([Mixture(rows, self.sample.outcome[None, rows], np.ones((1, len(rows))))])

    def outcomes(self, name: NuisanceKey) -> Array:
        """Y, augmented on an outcome model's rows. It serves only for what is linear in Y."""
        values = self.sample.outcome
        for found in self.augmentations(name):
            values = values.copy()
            values[found.rows] = found.outcomes
        return values

    def imputed(self, name: NuisanceKey) -> Array:
        """Y, with a draw for each of an outcome model's censored rows.

        It is right only if the event's model is, so it serves where an error costs no validity.
        """
        values = self.sample.outcome.copy()
        for found in self.augmentations(name):
            values[found.rows] = found.imputed
        return values

    def rows(self, name: NuisanceKey) -> Mask:
        """The rows that a nuisance learns from."""
        sample = self.sample
        if name.source is None and name.arm is not None:
            return (sample.treatment == name.arm) & self.has_outcome
        if name.source is None:
            return np.ones(len(sample), dtype=bool)
        if name.arm is None:
            return (
                sample.in_trial
                if name.source is Source.TRIAL
                else ~(sample.in_trial | np.isnan(sample.treatment))
            )
        if name.shared:
            return sample.in_source(name.source)
        cell = sample.cell(name.source, name.arm)
        return cell & self.has_outcome if name.role == "outcome" else cell

    def needs(self, name: NuisanceKey) -> bool:
        """Whether this nuisance has to be fitted: not if it is known, or has no rows to explain."""
        if name.role == "response":
            return self.sample.dropout and bool(self.sample.missing[self.rows(name)].any())
        if (
            name.role == "propensity"
            and name.source is not None
            and len(self.spec.plan.arms(name.source)) < 2
        ):
            return False
        known = name == TRIAL_PROPENSITY and self.sample.known_propensity is not None
        return not known and (name.source, name.arm) not in self.spec.plan.absent

    def task(self, name: NuisanceKey) -> RegressionTask:
        sample, features = self.sample, self.sample.features[self.spec.role(name)]
        if name.role == "outcome" and name.shared:
            own, rows = self.regression(name._replace(shared=False)), self.rows(name)
            levels = (0, 1) if own.linear_models and sample.levels == (0, 1) else None
            return RegressionTask(name, features, own.values, sample.weights, rows, levels)
        if name.role == "outcome" and self.original and self.horizon < np.inf and self.augments:
            task = self.original.regression(name).task  # the rows and weights are the same
            return replace_keeping_cache(task, target=self.outcomes(name), stand_in=None)
        if name.role == "outcome":
            assert name.source is not None
            weights = outcome_weights(self, name.source)
            return RegressionTask(
                name, features, self.outcomes(name), weights, self.rows(name), sample.levels
            )
        target: Array | Mask = self.weighted_source if name == SAMPLING else sample.treatment
        if name.role == "response":
            target = ~sample.missing
        return RegressionTask(name, features, target, sample.weights, self.rows(name), (0, 1))

    def regress(self, task: RegressionTask) -> Regression:
        """Fit a task with its role's learner, under the split."""
        start = (self.starts or {}).get(task.name)
        # Calibration balances exactly only on the rows that it is fitted to.
        folds = Folds() if task.name == SAMPLING and self.spec.calibrates else self.folds
        return regress(task, self.spec.learners[self.spec.role(task.name)], folds, start)

    def regression(self, name: NuisanceKey) -> Regression:
        if name not in self.fitted:
            self.fitted[name] = self.fit(name)
        return self.fitted[name]

    def fit(self, name: NuisanceKey) -> Regression:
        """Fit a nuisance afresh; to imputed outcomes, if its learner cannot fit augmented ones."""
        task = self.task(name)
        if name.role == "outcome" and name.shared:
            if self.regression(name._replace(shared=False)).task.features.shape[1] > 1:
                with suppress(ValueError):  # a classifier cannot fit another model's predictions
                    return self.regress(task)
            return regress(task, LinearLearner(), self.folds)
        if name.role != "outcome" or self.horizon == np.inf:
            return self._regress_augmented(task)
        # A curve starts with too few events for any model, and one that predicts every row
        # perfectly leaves no residuals to show its error. The weights alone adjust those times.
        events = np.count_nonzero((self.sample.outcome == 1) & task.rows)
        if events >= max(FEW_EVENTS, 3 * task.features.shape[1]):
            fit = self._regress_augmented(task)
            if all(model.separated < 1 for model in fit.linear_models):
                return fit
        task = replace(task, features=task.features[:, :1], stand_in=self.imputed(name))
        return regress(task, LinearLearner(), self.folds)

    def _regress_augmented(self, task: RegressionTask) -> Regression:
        name = task.name
        if not self.augmentations(name):
            return self.regress(task)
        with suppress(ValueError, SolverError), np.errstate(all="ignore"):
            fit = self.regress(task)
            # With targets outside [0, 1], a logistic fit may run off without bound.
            if fit.slopes[task.positions].min() > 1e-10:
                return fit
        return self.regress(replace(task, stand_in=self.imputed(name)))

    def probability(self, name: NuisanceKey) -> Probability:
        fit, clusters = self.regression(name), self.sample.clusters
        one_sided = name.role == "response" or (
            name == SAMPLING and self.spec.plan.population.weighted_source is Source.COHORT
        )
        exact = name == SAMPLING and self.spec.calibrates and self.spec.clip == "auto"
        make = partial(
            Probability, fit, self.folds, clusters, 1e-12 if exact else self.spec.clip, one_sided
        )
        return self.cached(make, name)

    def leverage(self, fit: Regression) -> Leverage:
        name = fit.task.name
        learner = (
            LinearLearner()
            if name.shared and fit.linear_models
            else self.spec.learners[self.spec.role(name)]
        )
        learner = LinearLearner() if fit.task.features.shape[1] == 1 else learner
        clusters, augmentations = self.sample.clusters, self.augmentations(name)
        make = partial(Leverage, fit, learner, self.folds, clusters, augmentations)
        return self.cached(make, "leverage", name) if self.fitted.get(name) is fit else make()

    @property
    def weighted_source(self) -> Mask:
        """The source whose chance the sampling model gives: the trial, unless it is the target."""
        return (
            ~self.sample.in_trial
            if self.spec.plan.population.weighted_source is Source.COHORT
            else self.sample.in_trial
        )

    @property
    def sampling_score(self) -> Array:
        """π(x) = P(G = 1 | x)."""
        values = self.probability(SAMPLING).values
        return 1 - values if self.spec.plan.population.weighted_source is Source.COHORT else values

    def other_source_odds(self, source: Source) -> Array:
        """On one source's rows, the odds of being in the other, given the covariates."""
        chance = self.probability(SAMPLING)
        values = chance.values[self.sample.source(source)]
        if source is self.spec.plan.population.weighted_source:
            return 1 / values - 1
        return 1 / (1 - np.minimum(values, auto_limits(chance.share)[1])) - 1

    @property
    def cohort_propensity(self) -> Array:
        """e₀(x) = P(A = 1 | x, G = 0)."""
        if len(arms := self.spec.plan.arms(Source.COHORT)) < 2:
            return np.full(len(self.sample), float(arms[0]))
        return self.probability(COHORT_PROPENSITY).values

    def trial_propensity(self, rows: slice = slice(None)) -> Array:
        """e₁(x) = P(A = 1 | x, G = 1): the design's where known, otherwise estimated."""
        known = (
            np.ones(len(self.sample))
            if not self.spec.plan.has_both_arms(Source.TRIAL)
            else self.sample.known_propensity
        )
        if known is not None and not np.isnan(known[rows]).any():
            return known[rows]
        fitted = self.probability(TRIAL_PROPENSITY).values
        return (fitted if known is None else np.where(np.isnan(known), fitted, known))[rows]

    def outcome(self, source: Source, arm: int) -> Regression:
        """μₐ(x) in the trial, or mₐ(x) in the cohort."""
        return self.regression(NuisanceKey("outcome", source, arm))

    def shared_outcome(self, source: Source, arm: int) -> Regression:
        """`outcome`, regressed on the shared terms over its source if it has terms of its own."""
        return self.regression(NuisanceKey("outcome", source, arm, self.spec.has_own_terms(source)))

    def shared_propensity(self, source: Source) -> Array:
        """A source's propensity as a function of the shared terms, so that any row has one."""
        if self.spec.has_own_terms(source) and len(self.spec.plan.arms(source)) == 2:
            return self.probability(NuisanceKey("propensity", source, shared=True)).values
        return self.trial_propensity() if source is Source.TRIAL else self.cohort_propensity

    def contrast(self, source: Source, rows: slice = slice(None)) -> Array:
        """Δ(x) = μ₁ - μ₀ in the trial, or m₁ - m₀ in the cohort.

        On exactly that source's rows it uses the source's own terms too.
        """
        model = self.outcome if rows == self.sample.source(source) else self.shared_outcome
        return model(source, 1).values[rows] - model(source, 0).values[rows]

    def own_contrast(self, source: Source) -> Array:
        """On a source's rows, what its own terms add to the `contrast`."""
        rows = self.sample.source(source)
        return self.contrast(source, rows) - self.contrast(source)[rows]

    def residuals(self, source: Source) -> Array:
        """`outcomes` minus its own arm's regression, on one source's rows; zero if it has none."""
        rows = self.sample.source(source)
        residuals = np.zeros(len(self.sample.outcome[rows]))
        for fit in (self.outcome(source, arm) for arm in self.spec.plan.arms(source)):
            np.subtract(
                fit.task.target[rows], fit.values[rows], residuals, where=fit.task.rows[rows]
            )
        return residuals

    def squared_residuals(self, name: NuisanceKey, mean: Array) -> Array:
        """(Y - mean)², `augmented`."""
        return self.augmented(name, lambda y, rows: (y - mean[rows]) ** 2)

    def trial_effect(self, features: Array) -> Array:
        """Δ(x) on new rows."""
        return self.shared_outcome(Source.TRIAL, 1).predict(features) - self.shared_outcome(
            Source.TRIAL, 0
        ).predict(features)

    def coefficients(self) -> dict[NuisanceKey, Array]:
        """Those of the linear fits so far, where another fit could start from them."""
        return {
            name: model.coefficients
            for name, fit in self.fitted.items()
            if fit.task.features.shape == self.sample.features[self.spec.role(name)].shape
            for model in fit.linear_models[:1]
            if model.separating_direction is None and not model.aliased
        }

    def template(self) -> "Nuisances":
        """An unfitted copy, light enough to send to workers, with these fits as starting values."""
        return Nuisances(self.sample, self.spec, self.folds, self.coefficients())

    def take(self, rows: IntArray) -> "Nuisances":
        """Unfitted nuisances for a bootstrap draw."""
        return Nuisances(self.sample.take(rows), self.spec, self.folds.take(rows), self.starts)


def _responding(nuisances: Nuisances, source: Source, arm: int) -> Array | float:
    """P(the outcome is not missing | x) on every row, by one arm's model."""
    name = NuisanceKey("response", source, arm)
    return nuisances.probability(name).values if nuisances.needs(name) else 1.0


def _censored_arm(nuisances: Nuisances, source: Source, arm: int) -> tuple[Mask, Array] | None:
    """One arm's rows that have a follow-up, and their weights; None if none is censored."""
    sample = nuisances.sample
    if sample.follow_up is None:
        return None
    rows = sample.cell(source, arm) & ~sample.missing
    time, censored = sample.follow_up[rows], ~sample.known[rows]
    if not censored.any():
        return None
    if time[~censored].max(initial=0) <= time[censored].max():
        raise DataError(
            f"No {ARMS[arm]} row of the {source} is followed to the horizon. "
            "Choose an earlier horizon."
        )
    return rows, (sample.weights / _responding(nuisances, source, arm))[rows]


def hazard_features(nuisances: Nuisances, source: Source, arm: int) -> Array:
    """The columns that one arm's hazards may depend on: those of its outcome model."""
    return nuisances.sample.features[nuisances.spec.role(NuisanceKey("outcome", source, arm))]


def _every_column(sample: Sample, first: Array, rows: Mask, source: Source) -> Array:
    """On some rows, a design's columns and then those of their source's other learners.

    Censoring may follow a confounder that only the weights' models hold.
    """
    usable = [m for role, m in sample.features.items() if role_source(role) != str(source.other)]
    first, *others = select_rows(rows, *{id(m): m for m in (first, *usable)}.values())
    return np.hstack([first, *(own[:, 1:] for own in others)]) if others else first


def _lent(nuisances: Nuisances, whole: Augmentation) -> Augmentation | None:
    """The original's augmentation, at this horizon."""
    if nuisances.horizon == whole.horizon:
        return whole
    if nuisances.horizon <= whole.hazards.censoring_times[0]:
        return None
    outcome, past = nuisances.sample.outcome[whole.rows], nuisances.pasts.get(whole)
    found = EarlierRisk(whole, outcome, nuisances.horizon, past)
    nuisances.pasts[whole] = found.past
    return found


def _augment(nuisances: Nuisances, source: Source, arm: int) -> Augmentation | None:
    sample = nuisances.sample
    if nuisances.original is not None:
        lent = nuisances.original.augmentations(NuisanceKey("outcome", source, arm))
        return _lent(nuisances, lent[0]) if lent else None
    if (found := _censored_arm(nuisances, source, arm)) is None:
        return None
    assert sample.follow_up is not None and sample.ending is not None
    rows, weights = found
    features = _every_column(sample, hazard_features(nuisances, source, arm), rows, source)
    times = sample.follow_up[rows], sample.ending[rows], ~sample.known[rows]
    hazards = Hazards.fit(np.flatnonzero(rows), *times, weights, features)
    return Augmentation(hazards, sample.outcome[rows], np.inf)


def _fit_censoring(nuisances: Nuisances, source: Source, arm: int) -> tuple[Mask, Censoring] | None:
    sample = nuisances.sample
    if nuisances.augments or (found := _censored_arm(nuisances, source, arm)) is None:
        return None
    assert sample.follow_up is not None
    (rows, weights), cox = found, nuisances.spec.censoring == "cox"
    features = hazard_features(nuisances, source, arm)[rows] if cox else None
    return rows, Censoring(sample.follow_up[rows], ~sample.known[rows], weights, features)


def censoring_model(
    nuisances: Nuisances, source: Source, arm: int
) -> tuple[Mask, Censoring] | None:
    """The rows and model of one arm's censoring, if its outcomes are weighted for any."""
    return nuisances.cached(
        partial(_fit_censoring, nuisances, source, arm), "censoring", source, arm
    )


def observation_weights(nuisances: Nuisances, source: Source) -> Array | float:
    """On one source's rows, q = R / P(R = 1 | x, arm), where R says that the outcome is known.

    These weights let the known outcomes stand for those lost to dropout, and for censored ones
    unless those are augmented.
    """
    sample = nuisances.sample
    if not nuisances.weights_outcomes or nuisances.has_outcome[sample.source(source)].all():
        return 1.0

    def make() -> Array:
        factor = nuisances.has_outcome * 1.0
        for arm in (0, 1):
            responding = _responding(nuisances, source, arm)
            factor = np.where(sample.cell(source, arm), factor / responding, factor)
            if found := censoring_model(nuisances, source, arm):
                factor[found[0]] /= np.maximum(found[1].probability, 1e-100)
        return factor[sample.source(source)]

    return nuisances.cached(make, "completeness", source)


def outcome_weights(nuisances: Nuisances, *sources: Source) -> Array:
    """The sampling weights, times `observation_weights` in these sources."""
    weights = nuisances.sample.weights
    for source in sources:
        if np.ndim(factor := observation_weights(nuisances, source)):
            weights = weights.copy()
            weights[nuisances.sample.source(source)] *= factor
    return weights


def pooled_sd(nuisances: Nuisances, *sources: Source) -> float:
    """The outcome's SD over these sources, allowing for dropout and censoring."""
    names = [
        NuisanceKey("outcome", source, arm)
        for source in sources
        for arm in nuisances.spec.plan.arms(source)
    ]
    rows = np.logical_or.reduce([nuisances.rows(name) for name in names])
    weights = outcome_weights(nuisances, *sources) * rows

    def mean(function: OutcomeFunction) -> float:
        total = sum(weights @ nuisances.augmented(name, function) for name in names)
        return float(total / weights.sum())

    centre = mean(lambda y, rows: y)
    return float(np.sqrt(max(mean(lambda y, rows: (y - centre) ** 2), 0)))


def add_observation_influence(
    nuisances: Nuisances, influence: Array, source: Source, arm: int
) -> None:
    """Add, in place, the influence of estimating one arm's `observation_weights`.

    On that arm's rows, ``influence`` must hold terms that are proportional to those weights. A
    flexible model of dropout is taken as known, which errs on the wide side.
    """
    if found := censoring_model(nuisances, source, arm):
        influence[found[0]] += found[1].correction(influence[found[0]])
    name = NuisanceKey("response", source, arm)
    if nuisances.needs(name) and nuisances.regression(name).linear_models:
        chance, leverage = (
            nuisances.probability(name),
            nuisances.leverage(nuisances.regression(name)),
        )
        gradient = (
            -influence * (nuisances.rows(name) & ~chance.clipped(slice(None))) / chance.values
        )
        influence[leverage.rows] += (
            leverage.outcome_gradient((slice(None), gradient)) * leverage.adjusted_residuals
        )


def _fit(
    nuisances: Nuisances, name: NuisanceKey
) -> tuple[Array | None, int, tuple[Predictor, ...], Array]:
    fit = nuisances.fit(name)
    return fit.task.stand_in, fit.task.features.shape[1], fit.models, fit.values


def prefit(nuisances: Nuisances, names: Sequence[NuisanceKey], execution: Execution) -> None:
    """Fit the named flexible nuisances side by side, under a progress bar."""
    learners = nuisances.spec.learners
    names = [
        name
        for name in names
        if name not in nuisances.fitted
        and nuisances.needs(name)
        and not isinstance(learners[nuisances.spec.role(name)], LinearLearner)
    ]
    if not names:
        return
    with execution.bar(len(names), "nuisances", "model") as bar:
        for first in (True, False):  # the outcome models are weighted by the response models
            stage = [name for name in names if (name.role == "response") == first]
            known = {n: fit for n, fit in nuisances.fitted.items() if n.role == "response"}
            payload = replace(nuisances, fitted=known)
            for name, found in zip(stage, execution.map(_fit, payload, stage), strict=True):
                task = nuisances.task(name)
                task = replace(task, stand_in=found[0], features=task.features[:, : found[1]])
                nuisances.fitted[name] = Regression(task, *found[2:])
                bar.update()


def add_observation_influences(total: Array, nuisances: Nuisances) -> None:
    """`add_observation_influence` for every column of a matrix, in every arm."""
    if nuisances.weights_outcomes:
        for column, source, arm in itertools.product(total.T, Source, (0, 1)):
            add_observation_influence(nuisances, column, source, arm)
