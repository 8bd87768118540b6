"""Sharp bounds on a cohort arm's mean, after Dorn, Guo and Kallus (2025).

For the upper bound they replace Y by Y plus an excess, (Γ - 1)(Y - Q)₊ + (1 - 1/Γ)(Q - Y)₊, where
Q is a conditional quantile of Y. So a bound is the AIPW mean plus an offset, the excess's mean
among the rows of the other arm. Written so, Γ = 1 is exactly AIPW whatever the learner.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr

from ..._utils.cache import Cached
from ..._utils.checks import check_choice
from ..._utils.linalg import in_order, quantile_position, select_rows
from ..._utils.parallel import Execution
from ..._utils.typing import Array, IntArray, Mask
from ...checks.models import few_df, nuisance_warnings, range_notes
from ...data.design import whiten
from ...estimation.aipw import SourceEstimates, add_residual_influence, arm_score
from ...estimation.estimate import ArmMeans, Estimate
from ...estimation.pooling import pool
from ...estimation.scales import EffectScale
from ...estimation.study import Study
from ...estimation.target import Target
from ...findings.base import Finding
from ...nuisance.augmentation import OutcomeFunction
from ...nuisance.fitted import Nuisances, prefit
from ...nuisance.regression import COHORT_MODELS, TRIAL_MODELS, NuisanceKey, Regression, regress
from ...report.estimates import COHORT_ONLY, TRIAL_ONLY
from ...source import Source
from .inference import Bounds, CombinedInference, Limits
from .quantile import BandQuantiles, QuantileLearner

_MOST_BEYOND = 5  # rows that may be predicted beyond the outcome's range by chance alone
_FAR = 7  # standard errors from a kink, beyond which it costs nothing


class BoundOffset:
    """How far one arm's mean can lie from its AIPW estimate, at any Γ and R².

    Any Q gives a valid bound, and the true quantile gives the sharp one. With
    ``quantile_features``, Q is a quantile regression; otherwise m plus the residuals' quantile.
    For an outcome with a floor or a ceiling, Q is whichever of a few quantiles inside its range
    gives the narrowest bound.
    """

    def __init__(self, target: Target, arm: int, quantile_features: Array | None) -> None:
        nuisances = target.nuisances
        self._fit = nuisances.outcome(Source.COHORT, arm)
        self._nuisances, self._target, self._features = nuisances, target, quantile_features
        self._leverage, score = nuisances.leverage(self._fit), arm_score(target, Source.COHORT, arm)
        self._others, chance = target.other_arm(arm)
        self._weights = score.weights * np.broadcast_to(chance, len(nuisances.sample))[score.rows]
        self._has_others = bool(self._others @ self._others)
        self._score = replace(score, weights=self._weights, slope=self._others)

    def bias(self, sign: int, gamma: float, offset: float) -> float:
        """How far an ``offset`` is expected to be too small, since Q and m fit their own rows."""
        absorbed, levels = self._leverage.optimism, self._nuisances.sample.levels
        if not absorbed @ self._weights:
            return 0.0
        if levels is None:  # the residuals understate the noise
            share = float(np.average(absorbed, weights=self._weights))
            share += self._bands.count / len(absorbed) if self._bands else 0
            return offset * float(1 / np.sqrt(max(1 - share, 0.1)) - 1)
        # The offset is concave in m, with one kink, so noise in m lowers it near there.
        low, high = levels
        risk, variance = self._risk
        gap = risk - (1 if sign > 0 else gamma) / (1 + gamma)
        near = np.flatnonzero(np.square(gap / _FAR) < variance)
        noise = np.sqrt(variance[near])
        z = np.abs(gap[near]) / noise
        loss = noise * (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z))
        return (gamma - 1 / gamma) * (high - low) * float(self._weights[near] @ loss)

    @cached_property
    def _risk(self) -> tuple[Array, Array]:
        """A binary outcome's fitted risk on the arm's rows, and that risk's variance."""
        low, high = self._nuisances.sample.levels or (0, 1)
        risk = (self._fit.fitted - low) / (high - low)
        return risk, self._leverage.optimism * risk * (1 - risk)

    def skew_allowance(self, sign: int, influence: Array) -> float:
        """How far to move a 95% limit outwards for a long tail, as a cost or a count has.

        A sample that lacks the tail has a low bound and a small error together. This is the
        Cornish–Fisher term, in full once the estimate's skewness passes Cochran's limit of 0.2.
        """
        if self._nuisances.sample.levels is not None or self._bands is None:
            return 0.0
        se = float(np.sqrt(influence @ influence))
        skewness = sign * float(influence**2 @ influence) / (se**3 or 1)
        return (2 * 1.645**2 + 1) / 6 * se * skewness * float(np.clip(10 * skewness - 1, 0, 1))

    def __call__(self, sign: int, gamma: float) -> Estimate | None:
        """The offset upwards (1) or downwards (-1); None if there is none."""
        if gamma == 1 or not self._has_others:
            return None
        levels = self._nuisances.sample.levels
        offset = (
            self._continuous(sign, gamma) if levels is None else self._binary(sign, gamma, levels)
        )
        return offset if offset.value > 0 else None  # only noise can make it negative

    def _binary(self, sign: int, gamma: float, levels: tuple[float, float]) -> Estimate:
        """For a binary outcome, Q is one of its values and the excess is linear in it."""
        rows, score, (low, high) = self._target.rows, self._score, levels[::sign]
        gap = self._fit.values[rows] - low
        beyond = np.greater if sign > 0 else np.less
        above = beyond(gap, (high - low) / (1 + gamma)).astype(float)  # Q is ``high``, else ``low``
        slope = above * (sign * (1 / gamma - gamma))
        slope += sign * (gamma - 1)
        weights = score.weights * slope.take(score.rows - rows.start)
        slope *= self._others
        above *= high - low
        gap -= above
        gap *= slope
        return replace(score, prediction=gap, slope=slope, weights=weights).estimate(df=False)

    @cached_property
    def _outcome(self) -> Array:
        """The arm's outcomes, from which Q is chosen. Imputing them can only widen the bounds."""
        return self._nuisances.observation.imputed(self._fit.task.name)[self._leverage.rows]

    @cached_property
    def _residual(self) -> Array:
        return self._outcome - self._fit.fitted

    @cached_property
    def _distribution(self) -> dict[int, tuple[Array, Array]]:
        """By sign, the training rows' signed residuals in order, and their cumulative weights."""
        task, rows = self._fit.task, self._leverage.rows
        training = self._nuisances.folds.training(task.rows)[rows]
        residual, weights = in_order(self._residual[training], task.weights[rows][training])
        return {1: (residual, weights.cumsum()), -1: (-residual[::-1], weights[::-1].cumsum())}

    @cached_property
    def _bands(self) -> BandQuantiles | None:
        """The default quantiles for an outcome with a floor or a ceiling; otherwise None.

        It has one if m plus a residual drawn at random would often leave its observed range.
        """
        task, rows = self._fit.task, self._leverage.rows
        outcome, fitted, beyond = self._outcome, self._fit.fitted, 0.0
        for sign, (residuals, mass) in self._distribution.items():
            room = (sign * outcome).max() - sign * fitted
            room = np.sort(room[room < residuals[-1]])  # the other rows cannot leave it
            inside = np.r_[0, mass][residuals.searchsorted(room, "right")] / mass[-1]
            beyond = max(beyond, (1 - inside).sum())
        if beyond <= _MOST_BEYOND or self._features is not None:
            return None
        training = self._nuisances.folds.training(task.rows)[rows]
        return BandQuantiles(1.0 * outcome, fitted, task.weights[rows], training)

    def _quantile(self, sign: int, level: float) -> Array | float:
        """Q - m for sign × Y, on the arm's rows."""
        if self._features is None:
            values, mass = self._distribution[sign]
            return float(values[quantile_position(mass, level)])
        target = self._on_sample(sign * self._residual)
        task = replace(self._fit.task, features=self._features, target=target, stand_in=None)
        fit = regress(task, QuantileLearner(level), self._nuisances.folds)
        return fit.values[self._leverage.rows]

    def _on_sample(self, values: Array | float) -> Array:
        whole = np.zeros(len(self._nuisances.sample))
        whole[self._leverage.rows] = values
        return whole

    def _excess(self, sign: int, gamma: float) -> OutcomeFunction:
        """The excess of sign × Y, as a function of Y."""

        def excess(gap: Array) -> Array:
            return np.maximum((gamma - 1) * gap, (1 / gamma - 1) * gap)

        level, outcome = gamma / (1 + gamma), sign * self._outcome
        best = sign * self._fit.fitted + self._quantile(sign, level)
        if self._bands is not None or self._features is not None:
            quantiles = [best.clip(outcome.min(), outcome.max()), outcome.max()]
            if self._bands is not None:
                quantiles.append(sign * self._bands(level if sign > 0 else 1 - level))
            best = min(quantiles, key=lambda q: float(self._linear_weights @ excess(outcome - q)))
        quantile = self._on_sample(best)
        return lambda y, rows: excess(sign * y - quantile[rows])

    @cached_property
    def _linear_weights(self) -> Array:
        return self._score.outcome_weights(1.0, self._fit)

    def _continuous(self, sign: int, gamma: float) -> Estimate:
        """The offset for any other outcome, whose excess is regressed by the outcome's learner."""
        nuisances, leverage = self._nuisances, self._leverage
        function = self._excess(sign, gamma)
        excess = nuisances.observation.augmented(self._fit.task.name, function)[leverage.rows]
        expected = smoother(nuisances, self._fit, self._target.rows)(excess)
        residual = excess - expected[leverage.rows - self._target.rows.start]
        predicted = self._target.total(self._others * expected)
        noise = leverage.adjust_residuals(excess, residual)
        influence = predicted.influence
        add_residual_influence(
            influence, nuisances, self._fit, self._linear_weights, noise, function
        )
        value = predicted.value + float(self._weights @ residual)
        return Estimate(value, influence, None, nuisances.sample)

    @cached_property
    def _unexplained(self) -> Estimate:
        """The other arm's share of the target, times this arm's residual SD among such rows."""
        share, total = self._target.total(self._others), self._weights.sum()
        nuisances, fit, weights = self._nuisances, self._fit, self._weights / (total or 1)

        def square(y: Array, rows: IntArray) -> Array:
            return (y - fit.values[rows]) ** 2

        # Adjusting the residuals adds back what the fit absorbed.
        squares = (
            nuisances.observation.augmented(fit.task.name, square)[fit.task.positions]
            - fit.residuals**2
        )
        squares += self._leverage.adjusted_residuals**2
        sd = float(np.sqrt(np.maximum(weights @ squares, 0)))
        weights = share.value * weights / (2 * sd or 1)
        influence = sd * share.influence
        add_residual_influence(influence, nuisances, fit, weights, squares - sd**2, square)
        return Estimate(share.value * sd, influence, None, share.sample)

    def under_r2(self, gamma: float, r2: float) -> Estimate:
        """The offset either way, if the confounder explains at most ``r2`` of the residuals.

        By Cauchy–Schwarz: the confounder's density ratio has variance at most (Γ - 1)²/Γ.
        """
        factor = (gamma - 1) * np.sqrt(r2 / gamma)
        return self._unexplained.mapped(factor * self._unexplained.value, factor)


#: From a target on the model's rows to its predictions on the rows asked for.
Smoother = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class _Leaves:
    """Each fold's training rows, the rows that it predicts, and its forest's leaf means."""

    folds: list[tuple[Mask, Mask, Smoother]]

    def __call__(self, target: Array) -> Array:
        values = np.empty(len(self.folds[0][1]))
        for training, held, means in self.folds:
            values[held] = means(target[training])
        return values


def _leaves(nuisances: Nuisances, fit: Regression, rows: slice) -> _Leaves:
    task, found = fit.task, []
    for (training, held), model in zip(nuisances.folds.pairs(task.rows), fit.models, strict=True):
        held = (np.ones_like(training) if held is None else held)[rows]
        if held.any():
            x, w = select_rows(training, task.features, task.weights)
            means = model.smoother(x, w, task.features[rows][held])  # type: ignore[attr-defined]
            found.append((training[task.rows], held, means))
    return _Leaves(found)


def _refit(nuisances: Nuisances, fit: Regression, rows: slice, target: Array) -> Array:
    # Some learners need a positive target.
    lift, whole = target.mean() - min(target.min(), 0), np.zeros(len(nuisances.sample))
    whole[fit.task.rows] = target + lift
    task = replace(fit.task, target=whole, stand_in=None)
    return nuisances.outcomes.regress(task).values[rows] - lift


def smoother(nuisances: Nuisances, fit: Regression, rows: slice) -> Smoother:
    """Least squares keeps its Gram matrix and a forest its leaves; other learners are refitted."""
    if fit.linear_models:
        return partial(nuisances.leverage(fit).smooth, rows=rows)
    if all(hasattr(model, "smoother") for model in fit.models):
        return nuisances.cached(
            partial(_leaves, nuisances, fit, rows), "leaves", fit.task.name, rows.start
        )
    return partial(_refit, nuisances, fit, rows)


@dataclass(frozen=True, eq=False)
class BoundsEstimator(Cached):
    """The cohort's bounds on the effect in one target, at any Γ."""

    sources: SourceEstimates
    quantile: str

    @classmethod
    def of(cls, sources: SourceEstimates, quantile: str = "residual") -> "BoundsEstimator":
        check_choice("quantile", quantile, ("residual", "regression"))
        return sources.cached(partial(cls, sources, quantile), "bounds", quantile)

    @property
    def _each(self) -> list["BoundsEstimator"]:
        return [BoundsEstimator.of(part, self.quantile) for part in self.sources.imputations]

    @cached_property
    def _offsets(self) -> list[BoundOffset]:
        role = self.sources.target.nuisances.spec.role(NuisanceKey("outcome", Source.COHORT))
        columns = self.sources.design.columns[role]
        features = whiten(columns) if self.quantile == "regression" else None
        return [BoundOffset(self.sources.target, arm, features) for arm in (0, 1)]

    def _offset(
        self, arm: int, sign: int, gamma: float, r2: float | None
    ) -> tuple[Estimate | None, float]:
        """The nearer of an arm's offsets under Γ alone and under R², and its small-sample bias."""
        if gamma == 1 or self.sources.target.plan.borrows_controls:
            return None, 0.0
        offsets = self._offsets[arm]
        if (offset := offsets(sign, gamma)) is None:
            return None, 0.0
        bias = offsets.bias(sign, gamma, offset.value)
        if r2 is None:
            return offset, bias
        limited = offsets.under_r2(gamma, r2)
        nearer = min(offset, limited, key=lambda estimate: estimate.value)
        return nearer, min(offset.value + bias, limited.value) - nearer.value

    def width(self, gamma: float, r2: float | None) -> float:
        """The width of the bounds on the difference."""
        if self.sources.imputations:
            return float(np.mean([part.width(gamma, r2) for part in self._each]))
        offsets = (self._offset(arm, sign, gamma, r2)[0] for arm in (0, 1) for sign in (-1, 1))
        return sum(offset.value for offset in offsets if offset is not None)

    def most_width(self, gamma: float, r2: float) -> float:
        """What `width` cannot exceed, from the limit on R² alone; it costs far less."""
        if self.sources.imputations:
            return float(np.mean([part.most_width(gamma, r2) for part in self._each]))
        return 2 * sum(offsets.under_r2(gamma, r2).value for offsets in self._offsets)

    def _arm_bound(
        self, arm: int, sign: int, gamma: float, r2: float | None
    ) -> tuple[Estimate, float]:
        """The upper (1) or lower (-1) bound on one arm's mean, and its small-sample bias."""
        if self.sources.imputations:
            ends, biases = zip(
                *(p._arm_bound(arm, sign, gamma, r2) for p in self._each), strict=True
            )
            return pool(ends), float(np.mean(biases))
        mean, (offset, bias) = (
            self.sources.arms(Source.COHORT)[arm],
            self._offset(arm, sign, gamma, r2),
        )
        if offset is None:
            return mean, bias
        end = mean.plus(offset, sign)
        return end, bias + self._offsets[arm].skew_allowance(sign, end.influence)

    def at(
        self,
        gamma: float,
        effect: EffectScale,
        r2: float | None = None,
        trial: Estimate | None = None,
    ) -> Bounds:
        """The bounds beside the trial's answer, or beside another ``trial`` estimate."""
        sources = self.sources
        if trial is None:
            return self.cached(
                lambda: self.at(gamma, effect, r2, sources.effect(Source.TRIAL, effect)),
                gamma,
                effect,
                r2,
            )
        ends, biases, arm_bounds = [], [0.0, 0.0], np.empty((2, 2))
        for side, sign in enumerate((-1, 1)):  # the arms' bounds are attained together
            found = self._arm_bound(0, -sign, gamma, r2), self._arm_bound(1, sign, gamma, r2)
            ends.append(effect.of(arms := ArmMeans(found[0][0], found[1][0])))
            for arm, (end, bias) in enumerate(found):
                biases[side] += bias * effect.link(end.value, arm)[1]
            arm_bounds[0, 1 - side], arm_bounds[1, side] = arms[0].value, arms[1].value
        cohort = sources.effect(Source.COHORT, effect)
        shares = sources.target.drift_shares
        return Bounds.of(
            gamma, r2, trial, [cohort, *ends], (biases[0], biases[1]), arm_bounds, shares
        )

    def infer(
        self, limits: Limits, effect: EffectScale, trial: Estimate | None = None
    ) -> CombinedInference:
        """What both sources say under the ``limits``."""
        bounds_at = partial(self.at, effect=effect, r2=limits.max_r2, trial=trial)
        return CombinedInference(bounds_at(limits.gamma), effect, limits.max_drift, bounds_at)


def precision_notes(study: Study, bounds: Bounds) -> list[Finding]:
    pairs = (TRIAL_ONLY, bounds.trial), (COHORT_ONLY, bounds.cohort)
    return [note for pair in pairs for note in few_df(study.design, *pair)]


def fit_bounds(
    study: Study, limits: Limits, effect: EffectScale, quantile: str, execution: Execution
) -> tuple[CombinedInference, list[Finding]]:
    """What can be said under the ``limits``, and the findings on the fits behind it."""
    prefit(study.nuisances(), TRIAL_MODELS + COHORT_MODELS, execution)
    answer = BoundsEstimator.of(study.sources, quantile).infer(limits, effect)
    findings = nuisance_warnings(study, study.nuisances(), TRIAL_MODELS + COHORT_MODELS)
    findings += precision_notes(study, answer.bounds)
    findings += range_notes(study.design, effect, "A bound", answer.bounds.limits(limits.max_drift))
    return answer, findings
