"""Compare our treatment with that of a published study, in that study's patients."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.checks import check_flag, check_number
from .._utils.parallel import Execution
from .._utils.text import call_arguments, number
from ..data.outcome import Outcome
from ..estimation.estimate import critical_value
from ..estimation.scales import EffectScale
from ..estimation.study import Study
from ..exceptions import DataError
from ..plan import Published
from ..report.summary import Table
from ..source import CONTROL, TREATED, Source
from .combined.estimator import combine
from .combined.limits import Request
from .combined.results import CombinedResults
from .combined.wording import drift_size
from .sensitivity.thresholds import tipping_drift

_Z = float(critical_value(0.05))
_LOPSIDED = 0.08  # the share of its length by which an interval's two sides differ


@dataclass(eq=False, repr=False)
class IndirectResults(CombinedResults):
    """Our treatment against a published study's, in that study's patients.

    It has the members of `CombinedResults`. The row ``"indirect"`` of `estimates` assumes no
    drift, and is the usual matching-adjusted comparison.

    Attributes
    ----------
    tipping_drift, tipping_drift_ci : float
        The least δ at which the estimate, and its strict 95% interval, can reach no difference
        between the treatments. For a ratio, δ is on the log scale.
    """

    _title = "Indirect Comparison"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._point = self._study.first_estimate(self._effect)
        self.tipping_drift = abs(self._point.value)
        self.tipping_drift_ci = tipping_drift(self._point, 0.05)

    @property
    def _call(self) -> str:
        published = self._study.plan.published
        assert published is not None
        estimate = published.mean
        se = published.se
        if estimate is None:
            estimate = float(self._effect.back_transform(published.effect))
        else:
            se /= self._effect.link(estimate, CONTROL)[1]
        options = {"std_error": se, "anchored": published.mean is None, "effect": self.effect}
        options |= {"max_drift": self.max_drift, "strict": self.strict}
        return f"indirect({estimate:g}, {call_arguments(options)})"

    def _more_sentences(self, alpha: float) -> list[str]:
        tipping = tipping_drift(self._point, alpha)
        if not tipping:
            return ["Even with no drift, the data do not show which treatment has the larger mean."]
        size = drift_size(tipping, self._effect)
        return [f"A drift of {size} would take even the strict interval to no difference."]

    def _more_tables(self, digits: int) -> list[Table]:
        """The two figures that are compared."""
        published = self._study.plan.published
        assert published is not None
        sources = self._study.sources
        if published.mean is None:
            ours = sources.effect(Source.TRIAL, self._effect).point
            values = self._effect.back_transform(np.array([ours.value, published.effect]))
            errors = ours.se, published.se
            title = "Effect against the common comparator"
        else:
            ours = sources.arm_mean(Source.TRIAL, TREATED).point
            _, slope = self._effect.link(published.mean, CONTROL)
            values = np.array([ours.value, published.mean])
            errors = ours.se, published.se / slope
            title = "Mean outcome"
        names = "Our treatment, in the other study", "Its treatment, as published"
        rows = [
            [name, number(value, digits), number(se, digits)]
            for name, value, se in zip(names, values, errors, strict=True)
        ]
        on_logs = self._effect.is_ratio and published.mean is None
        return [Table(rows, [title, "estimate", "std err (log)" if on_logs else "std err"])]


def _read_interval(estimate: float, ci: Any) -> tuple[float, float]:
    if isinstance(ci, str) or np.shape(ci) != (2,):
        raise ValueError(f"ci must be the published 95% interval, as (lower, upper); got {ci!r}.")
    low, high = (check_number("each end of ci", end) for end in ci)
    if not (low <= estimate <= high and low < high):
        raise ValueError(
            f"The estimate {estimate:g} lies outside its own interval, {low:g} to {high:g}. Give "
            "ci as (lower, upper), on the estimate's scale."
        )
    return low, high


def _lopsidedness(low: float, value: float, high: float) -> float:
    return abs(high + low - 2 * value) / (high - low)


def _check_shape(estimate: float, low: float, high: float, effect: EffectScale) -> None:
    """A difference's interval is symmetric about it, and a ratio's is on the log scale."""
    if low <= 0:
        return
    as_difference = _lopsidedness(low, estimate, high)
    as_ratio = _lopsidedness(*np.log([low, estimate, high]))
    own, other = (as_ratio, as_difference) if effect.is_ratio else (as_difference, as_ratio)
    if own > _LOPSIDED and other < own / 4:
        seems = "a difference" if effect.is_ratio else "a ratio"
        raise ValueError(
            f"The interval {low:g} to {high:g} has the shape of one for {seems}, but "
            f"effect={effect.name!r}. Give the figure's own scale in effect=. If it is on that "
            "scale already, give std_error in place of ci."
        )


def _check_effect(outcome: Outcome, effect: EffectScale, figures: list[float]) -> None:
    """``figures`` are the estimate, and any ends of its interval."""
    if effect.is_ratio and min(figures) <= 0:
        raise ValueError(
            f"A ratio and its interval are above 0, but {min(figures):g} is not. If that is its "
            "logarithm, give the exponential; if a difference, pass effect='difference'."
        )
    span = outcome.ceiling - outcome.floor
    largest = max(map(abs, figures if outcome.is_risk else figures[:1]))
    if not effect.is_ratio and largest > span:
        raise ValueError(
            f"A difference of {largest:g} is more than the whole range of {outcome.name!r}, "
            f"{span:g}. Check its units: divide a percentage by 100, and name a ratio in effect=."
        )


def _check_mean(outcome: Outcome, figures: list[float]) -> None:
    is_bounded = outcome.is_risk or outcome.is_timed
    room = 0 if is_bounded else (outcome.ceiling - outcome.floor) / 2
    if not outcome.floor - room <= figures[0] <= outcome.ceiling + room:
        raise ValueError(
            f"With anchored=False, the estimate is the other arm's mean of {outcome.name!r}, which "
            f"runs from {outcome.floor:g} to {outcome.ceiling:g}; got {figures[0]:g}. Check its "
            "units, and divide a percentage by 100."
        )


def _published(
    outcome: Outcome, effect: EffectScale, estimate: Any, std_error: Any, ci: Any, *, anchored: bool
) -> Published:
    estimate = check_number("estimate", estimate)
    if (std_error is None) == (ci is None):
        raise ValueError("Give the published std_error or its 95% ci, but not both.")
    ends = [] if ci is None else list(_read_interval(estimate, ci))
    se = check_number("std_error", std_error, 0, strict=True) if ci is None else None
    if anchored:
        _check_effect(outcome, effect, [estimate, *ends])
        if ends:
            _check_shape(estimate, ends[0], ends[1], effect)
        value, *ends = np.log([estimate, *ends]).tolist() if effect.is_ratio else [estimate, *ends]
        return Published(effect=value, se=se or (ends[1] - ends[0]) / (2 * _Z))
    _check_mean(outcome, [estimate, *ends])
    se = se or (ends[1] - ends[0]) / (2 * _Z)
    if outcome.is_risk and se > 0.5:
        raise ValueError(f"No risk has a standard error of {se:g}. Divide a percentage by 100.")
    _, slope = effect.link(estimate, CONTROL)
    return Published(mean=estimate, se=se * slope)


def indirect(
    model: Any,
    study: Study,
    figure: tuple[Any, Any, Any],
    request: Request,
    effect: EffectScale,
    *,
    anchored: bool,
) -> IndirectResults:
    """``figure`` holds the published estimate, and its standard error or its interval."""
    anchored = check_flag("anchored", anchored)
    study.plan.require_summaries()
    if anchored and not study.plan.has_both_arms(Source.TRIAL):
        raise DataError(
            "A single-arm trial has no comparator to anchor on. Pass anchored=False, with the "
            "other arm's mean or risk as the estimate."
        )
    effect.check(study.design)
    published = _published(study.design.outcome, effect, *figure, anchored=anchored)
    plan = study.plan.comparing(published)
    compared = study.mapped(lambda part: replace(part, spec=replace(part.spec, plan=plan)))
    return combine(model, compared, request, effect, "residual", Execution(), None, IndirectResults)
