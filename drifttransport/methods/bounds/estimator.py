"""The cohort's sharp bounds on the effect, from those on each arm's mean."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._utils.cache import Cached
from ..._utils.checks import check_choice
from ..._utils.parallel import Execution
from ..._utils.typing import Array
from ...checks.precision import range_notes
from ...data.design import whiten
from ...estimation.aipw import SourceEstimates
from ...estimation.estimate import ArmMeans, Estimate
from ...estimation.pooling import pool_together
from ...estimation.scales import EffectScale
from ...estimation.study import Study
from ...findings.base import Finding
from ...nuisance.regression import NuisanceKey
from ...source import CONTROL, TREATED, Source
from ..opening import Opening, open_study
from .inference import CombinedInference
from .joint import Bounds, Limits, joint_covariance
from .offsets import BoundOffset, r2_factor

#: The lower (-1) and upper (1) bound on each arm's mean.
_ARM_BOUNDS = [(arm, sign) for arm in (CONTROL, TREATED) for sign in (-1, 1)]
_ArmBounds = dict[tuple[int, int], tuple[Estimate, float]]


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
    def _each(self) -> Iterator["BoundsEstimator"]:
        """That of each imputation; without imputation, itself."""
        if not self.sources.imputations:
            yield self
        for part in self.sources.imputations:
            if part.design.sample.sketch_seed is None:
                yield BoundsEstimator.of(part, self.quantile)
            else:  # keeping it in the part's cache would delay freeing that
                yield BoundsEstimator(part, self.quantile)

    @cached_property
    def _offsets(self) -> list[BoundOffset]:
        target = self.sources.target
        features = None
        if self.quantile == "regression":
            role = target.nuisances.spec.role(NuisanceKey("outcome", Source.COHORT))
            features = whiten(self.sources.design.columns[role])
        return [BoundOffset(target, arm, features) for arm in (CONTROL, TREATED)]

    def _offset(
        self, arm: int, sign: int, gamma: float, r2: float | None
    ) -> tuple[Estimate | None, float]:
        """The nearer of an arm's offsets under Γ alone and under R², and its small-sample bias."""
        if gamma == 1 or not self.sources.target.plan.uses_gamma:
            return None, 0.0
        offsets = self._offsets[arm]
        offset = offsets(sign, gamma)
        if offset is None:
            return None, 0.0
        bias = offsets.bias(sign, gamma, offset.value)
        if r2 is None:
            return offset, bias
        limited = offsets.under_r2(gamma, r2)
        nearer = min(offset, limited, key=lambda estimate: estimate.value)
        return nearer, min(offset.value + bias, limited.value) - nearer.value

    def _width(self, gamma: float, r2: float | None) -> float:
        if gamma == 1 or not self.sources.target.plan.uses_gamma:
            return 0.0
        return sum(self._offsets[arm].size(sign, gamma, r2) for arm, sign in _ARM_BOUNDS)

    def widths(self, limits: Sequence[tuple[float, float | None]]) -> Array:
        """The width of the bounds on the difference, under each pair of Γ and R²."""
        known: dict[tuple[float, float | None], float] = self.cached(dict, "widths")
        new = [pair for pair in limits if pair not in known]
        if new:
            each = [[part._width(*pair) for pair in new] for part in self._each]
            known.update(zip(new, np.mean(each, axis=0), strict=True))
        return np.array([known[pair] for pair in limits])

    @cached_property
    def _unexplained(self) -> float:
        each = [[offsets.unexplained for offsets in part._offsets] for part in self._each]
        return float(np.mean(each, axis=0).sum())

    def most_widths(self, limits: Sequence[tuple[float, float | None]]) -> Array:
        """What `widths` cannot exceed, from the limit on R² alone; it costs far less."""
        return 2 * self._unexplained * np.array([r2_factor(g, r2 or 0) for g, r2 in limits])

    def _arm_bounds(self, gamma: float, r2: float | None) -> _ArmBounds:
        """Every `_arm_bound`, pooled over any imputations."""
        biases = []

        def ends(part: BoundsEstimator) -> list[Estimate]:
            found = [part._arm_bound(arm, sign, gamma, r2) for arm, sign in _ARM_BOUNDS]
            biases.append([bias for _, bias in found])
            return [end for end, _ in found]

        pooled = pool_together(map(ends, self._each))
        pairs = zip(pooled, np.mean(biases, axis=0).tolist(), strict=True)
        return dict(zip(_ARM_BOUNDS, pairs, strict=True))

    def _arm_bound(
        self, arm: int, sign: int, gamma: float, r2: float | None
    ) -> tuple[Estimate, float]:
        """The upper (1) or lower (-1) bound on one arm's mean, and its small-sample bias."""
        mean = self.sources.arm_mean(Source.COHORT, arm)
        if mean.allowances and self.sources.target.plan.uses_gamma:
            stretch = partial(self._offsets[arm].stretched, sign=sign, gamma=gamma)
            mean = mean.with_allowances(stretch)
        offset, bias = self._offset(arm, sign, gamma, r2)
        if offset is None:
            return mean, bias
        end = mean.plus(offset, sign)
        return end, bias + self._offsets[arm].skew_allowance(sign, end.influence)

    @staticmethod
    def _end(
        sign: int, arm_bounds: _ArmBounds, effect: EffectScale
    ) -> tuple[Estimate, float, tuple[float, float]]:
        """A bound on the effect, its small-sample bias, and the arms' means that attain it."""
        control, control_bias = arm_bounds[CONTROL, -sign]
        treated, treated_bias = arm_bounds[TREATED, sign]
        end = effect.of(ArmMeans(control, treated))
        _, control_slope = effect.link(control.value, CONTROL)
        _, treated_slope = effect.link(treated.value, TREATED)
        bias = control_bias * control_slope + treated_bias * treated_slope
        return end, bias, (control.value, treated.value)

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
            make = partial(self.at, gamma, effect, r2, sources.effect(Source.TRIAL, effect))
            return self.cached(make, gamma, effect, r2)
        arm_bounds = self._arm_bounds(gamma, r2)
        lower, lower_bias, (highest_control, lowest_treated) = self._end(-1, arm_bounds, effect)
        upper, upper_bias, (lowest_control, highest_treated) = self._end(1, arm_bounds, effect)
        cohort = sources.effect(Source.COHORT, effect)
        return Bounds(
            gamma=gamma,
            max_r2=r2,
            trial=trial.point,
            cohort=cohort.point,
            lower=lower.point,
            upper=upper.point,
            pairs=tuple(joint_covariance(trial, other) for other in (cohort, lower, upper)),
            bias_correction=(lower_bias, upper_bias),
            arms=np.array([[lowest_control, highest_control], [lowest_treated, highest_treated]]),
            drift_shares=sources.target.drift_shares,
        )

    def infer(
        self, limits: Limits, effect: EffectScale, trial: Estimate | None = None
    ) -> CombinedInference:
        """What both sources say under the ``limits``."""
        bounds_at = partial(self.at, effect=effect, r2=limits.max_r2, trial=trial)
        return CombinedInference(
            bounds=bounds_at(limits.gamma),
            effect=effect,
            max_drift=limits.max_drift,
            bounds_at=bounds_at,
            uses_gamma=self.sources.target.plan.uses_gamma,
        )


def bounds_under(
    opening: Opening, limits: Limits, quantile: str
) -> tuple[CombinedInference, list[Finding]]:
    """What can be said under the ``limits``, and the findings on the fits behind it."""
    study = opening.study
    answer = BoundsEstimator.of(study.sources, quantile).infer(limits, opening.effect)
    ends = answer.bounds.limits(limits.max_drift)
    return answer, opening.findings + range_notes(study.design, opening.effect, "A bound", ends)


def fit_bounds(
    study: Study, limits: Limits, effect: EffectScale, quantile: str, execution: Execution
) -> tuple[CombinedInference, list[Finding]]:
    """`bounds_under`, for a study that has not been opened."""
    opening = open_study(study, "bounds", effect, execution, with_cohort=True)
    return bounds_under(opening, limits, quantile)
