"""Each source's augmented inverse-probability-weighted (AIPW) arm means in the target."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._utils.cache import Cached
from .._utils.typing import Array, IntArray
from ..data.design import Design
from ..nuisance.augmentation import OutcomeFunction, identity
from ..nuisance.fitted import Nuisances
from ..nuisance.leverage import Rows
from ..nuisance.regression import Regression
from ..source import CONTROL, TREATED, Source
from .estimate import ArmMeans, Estimate
from .few_events import few_events, with_allowance
from .pooling import pool, pool_together
from .scales import DIFFERENCE, EffectScale
from .target import Target


def add_residual_influence(
    total: Array,
    nuisances: Nuisances,
    fit: Regression,
    weights: Array,
    residuals: Array,
    function: OutcomeFunction = identity,
) -> None:
    """Add every row's influence on Σ weight × f(Y), over the rows that an outcome model fitted.

    ``residuals`` are those of f(Y), as `Nuisances.augmented` gives it. The influence includes that
    of any models of dropout, censoring and the event's hazard.
    """
    terms = weights * residuals
    name = fit.task.name
    if nuisances.observation.augmentations(name):
        terms += nuisances.leverage(fit).hazard_influence(weights, function)
    if not nuisances.observation.weights_outcomes or name.arm is None or name.shared:
        total[fit.task.positions] += terms
        return
    influence = np.zeros(len(total))
    influence[fit.task.positions] = terms
    sources = tuple(Source) if name.source is None else (name.source,)
    for source in sources:
        nuisances.observation.add_influence(influence, source, name.arm)
    total += influence


@dataclass(frozen=True, eq=False)
class AIPWScore:
    """The target's mean of a prediction, plus Σ weight × residual over some ``rows``.

    Attributes
    ----------
    parts : tuple
        The outcome model m, as pairs of a share and a regression.
    prediction, slope : ndarray
        m or a function of it, on the target's rows and zero for non-members; and its derivative.
    rows, weights, residual : ndarray
        The rows that m learned from, their `Target.weights` times their inverse-probability
        weights, and Y - m.
    carried : ndarray, optional
        On every row, the derivative in m of a further term, which `value` leaves out.
    """

    target: Target
    parts: tuple[tuple[float, Regression], ...]
    prediction: Array
    rows: IntArray
    weights: Array
    residual: Array
    slope: Array | float = 1.0
    carried: Array | None = None

    @property
    def value(self) -> float:
        predicted = self.target.weights[self.target.rows] @ self.prediction
        return float(predicted + self.weights @ self.residual)

    def gradient(self) -> list[tuple[Rows, Array]]:
        """The value's derivatives in m, by rows. They add up to the imbalance that is left."""
        rows = self.target.rows
        gradient: list[tuple[Rows, Array]] = [
            (rows, self.target.weights[rows] * self.slope),
            (self.rows, -self.weights),
        ]
        if self.carried is not None:
            gradient.append((slice(None), self.carried))
        return gradient

    def outcome_weights(self, share: float, fit: Regression) -> Array:
        """The value's derivative in each outcome that one of the ``parts`` learned from."""
        through = self.target.nuisances.leverage(fit).outcome_gradient(*self.gradient())
        if len(self.parts) == 1:
            return self.weights + through
        return self.weights[fit.task.rows[self.rows]] + share * through

    def estimate(self, *, df: bool = True) -> Estimate:
        """A row's influence is its adjusted residual times the value's derivative in its Y.

        Without ``df`` it has no `Estimate.df_weights`.
        """
        nuisances = self.target.nuisances
        predicted = self.target.total(self.prediction)
        influence = predicted.influence
        df_weights = self.target.df_weights.copy() if df else None
        for share, fit in self.parts:
            leverage = nuisances.leverage(fit)
            by_outcome = self.outcome_weights(share, fit)
            add_residual_influence(
                influence, nuisances, fit, by_outcome, leverage.adjusted_residuals
            )
            if df_weights is not None:
                df_weights[leverage.rows] += leverage.df_weights(by_outcome)
        value = predicted.value + float(self.weights @ self.residual)
        return Estimate(value, influence, df_weights, nuisances.sample)


def signed_inverse(treatment: Array, propensity: Array) -> Array:
    """A / e - (1 - A) / (1 - e)."""
    return 1 / (propensity + treatment - 1)


def _signed_treatment_weights(nuisances: Nuisances, source: Source) -> Array:
    rows = nuisances.sample.source(source)
    if source is Source.TRIAL:
        propensity = nuisances.weighting.trial_propensity(rows)
    else:
        propensity = nuisances.weighting.cohort_propensity[rows]
    return signed_inverse(nuisances.sample.treatment[rows], propensity)


def residual_weights(target: Target, source: Source) -> Array:
    """The inverse-probability weight of each of a source's residuals, negative for controls."""
    weights = _signed_treatment_weights(target.nuisances, source)
    weights *= target.nuisances.observation.observation_weights(source)
    weights *= target.transport_weights(source)
    return weights


def _weights_before_censoring(target: Target, source: Source, arm: int) -> Array:
    """Each of the sample's rows' weight in an arm's mean of a time to event, were none censored."""
    sample = target.nuisances.sample
    weights = target.weights * (sample.cell(source, arm) & ~sample.missing)
    own = weights[sample.source(source)]
    own *= np.abs(_signed_treatment_weights(target.nuisances, source))
    own *= target.transport_weights(source)
    return weights


def arm_score(target: Target, source: Source, arm: int) -> AIPWScore:
    """One arm's AIPW score, from one source."""
    nuisances = target.nuisances
    fit = nuisances.outcome(source, arm)
    rows = fit.task.positions
    start = nuisances.sample.source(source).start

    def make() -> Array:
        return np.abs(residual_weights(target, source)[rows - start]) * target.weights[rows]

    if target.before_horizon and not nuisances.observation.augments:
        weights = make()  # those for censoring change with the time
    else:
        weights = target.cached(make, "weights", source, arm)
    return AIPWScore(
        target=target,
        parts=((1.0, fit),),
        prediction=target.within(fit.values[target.rows]),
        rows=rows,
        weights=weights,
        residual=fit.residuals,
        slope=target.within(1.0),
    )


def _through_shared_terms(score: AIPWScore, arm: int) -> Estimate:
    """A trial arm's mean, when its outcome model has terms that the cohort lacks.

    The target gets that model's regression on the shared terms, and what this leaves is weighted
    like a residual (Zeng et al., arXiv 2302.00092).
    """
    target = score.target
    sample = target.nuisances.sample
    fit = target.nuisances.outcomes.shared_arm(Source.TRIAL, arm)
    weights = target.weights[sample.trial] * target.transport_weights(Source.TRIAL)
    outer = replace(
        score,
        parts=((1.0, fit),),
        prediction=target.within(fit.values[target.rows]),
        rows=fit.task.positions,
        weights=weights,
        residual=fit.residuals,
    )
    carried = np.zeros(len(sample))
    carried[sample.trial] = outer.outcome_weights(1.0, fit)
    inner = replace(score, prediction=0 * score.prediction, slope=0.0, carried=carried)
    return inner.estimate().plus(outer.estimate(df=False))


def baseline(target: Target) -> float:
    """The trial's effect in the target with no drift, τ̂(0), without its influence."""
    nuisances = target.nuisances
    outcomes = nuisances.outcomes
    weights = target.weights
    correction = residual_weights(target, Source.TRIAL) * outcomes.residuals(Source.TRIAL)
    if nuisances.spec.has_own_terms(Source.TRIAL):
        correction += target.transport_weights(Source.TRIAL) * outcomes.own_contrast(Source.TRIAL)
    predicted = weights[target.rows] @ outcomes.contrast(Source.TRIAL, target.rows)
    return float(weights[nuisances.sample.trial] @ correction + predicted)


@dataclass(frozen=True, eq=False)
class SourceEstimates(Cached):
    """What each source alone says of a target, worked out on first use.

    The trial's estimates assume no drift, and the cohort's no hidden confounding.
    """

    design: Design
    target: Target
    imputations: Sequence["SourceEstimates"] = ()

    @classmethod
    def pooling(cls, parts: Sequence["SourceEstimates"]) -> "SourceEstimates":
        """From those of each imputation."""
        first = parts[0]
        if len(parts) == 1:
            return first
        return cls(first.design, first.target, parts)

    def check(self, effect: EffectScale) -> None:
        """Refuse a scale that makes no sense for the outcome."""
        effect.check(self.design)

    def arm_mean(self, source: Source, arm: int) -> Estimate:
        """One arm's mean from one source; with external controls, from the source that has it."""
        published = self.target.plan.published_mean
        if published is not None and arm == CONTROL and not self.imputations:
            sample = self.design.sample  # `Study.first_estimate` adds its error
            return Estimate(published, np.zeros(len(sample)), None, sample)
        if arm in self.target.plan.fitted_arms:
            source = self.target.plan.supplier(source, arm)

        def make() -> Estimate:
            if self.imputations:
                return pool(part.arm_mean(source, arm) for part in self.imputations)
            return self._arm_mean(source, arm)

        return self.cached(make, "arm", source, arm)

    def _arm_mean(self, source: Source, arm: int) -> Estimate:
        target = self.target
        score = arm_score(target, source, arm)
        carries_own_terms = (
            source is Source.TRIAL
            and target.nuisances.spec.has_own_terms(source)
            and target.population.includes(Source.COHORT)
        )
        mean = _through_shared_terms(score, arm) if carries_own_terms else score.estimate()
        used = score.weights > 0
        rows = score.rows[used]
        events = few_events(self.design, rows, mean.value)
        if events is None:
            return mean
        if not self.design.outcome.is_timed:
            return with_allowance(mean, self.design, rows, score.weights[used], events)
        weights = _weights_before_censoring(target, source, arm)
        rows = np.flatnonzero(weights)
        return with_allowance(mean, self.design, rows, weights[rows], events)

    def arms(self, source: Source) -> ArmMeans:
        def pooled() -> ArmMeans:
            return ArmMeans(*pool_together(part.arms(source) for part in self.imputations))

        if self.imputations:
            return self.cached(pooled, "arms", source)
        return ArmMeans(self.arm_mean(source, CONTROL), self.arm_mean(source, TREATED))

    def effect(self, source: Source, effect: EffectScale = DIFFERENCE) -> Estimate:
        self.check(effect)
        return self.cached(lambda: effect.of(self.arms(source)), "effect", source, effect)
