"""Differences, ratios and odds ratios: each is a difference of arms on its own scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.checks import check_choice
from ..data.design import Design
from ..data.sample import Sample
from ..exceptions import DataError
from ..source import ARMS, CONTROL, TREATED, Source
from .allowance import Allowance
from .estimate import ArmMeans, Estimate

_ROUNDING = 1e-8  # of the outcome's range; a separated logistic fit comes no closer to zero


class UndefinedRatio(DataError):
    """An arm's mean, or a bound on it, lies where the ratio has no meaning."""


def rounding_error(sample: Sample) -> float:
    """The size below which a mean of the outcome, or its error, is zero but for rounding."""
    if sample.levels is None:
        low, high = np.fmin.reduce(sample.outcome), np.fmax.reduce(sample.outcome)
    else:
        low, high = sample.levels
    return _ROUNDING * float(high - low)


@dataclass(frozen=True)
class EffectScale:
    """How two arms are compared: as a difference of their means, logs or logits.

    That is the *working scale*, on which errors, intervals and δ are computed.
    """

    name: str = "difference"

    @classmethod
    def named(cls, name: Any) -> "EffectScale":
        return cls(check_choice("effect", name, ("difference", "ratio", "odds_ratio")))

    @property
    def is_ratio(self) -> bool:
        return self.name != "difference"

    def check(self, design: Design) -> None:
        """Refuse a ratio of two codes' means, or an odds ratio of what is no proportion."""
        if not self.is_ratio:
            return
        sample = design.sample
        name = design.outcome.name
        low, high = np.nanmin(sample.outcome), np.nanmax(sample.outcome)
        if sample.levels is not None and low != 0 and low % 1 == high % 1 == 0 and high < 10:
            raise DataError(
                f"effect={self.name!r} needs a yes/no outcome of 0 and 1, but {name!r} is coded "
                f"{low:g} and {high:g}. Write I({name} == {low:g}) or I({name} == {high:g}), "
                "whichever is the event."
            )
        if self.name == "odds_ratio" and (low < 0 or high > 1):
            raise DataError(
                f"An odds ratio needs an outcome of 0 and 1, but {name!r} runs from {low:g} to "
                f"{high:g}. Recode it or, for an amount, use effect='ratio'."
            )

    def check_events(self, sample: Sample, source: Source) -> None:
        """Refuse a ratio that would rest on an arm without events."""
        if not self.is_ratio:
            return
        for arm, name in enumerate(ARMS):
            values = sample.outcome[sample.cell(source, arm) & sample.known]
            if len(values) == 0:
                continue
            if not values.any():
                fault = "no events"
            elif self.name == "odds_ratio" and (values == 1).all():
                fault = "only events"
            else:
                continue
            raise UndefinedRatio(
                f"effect={self.name!r} is undefined: the {source}'s {name} arm has {fault}. "
                "Use effect='difference'."
            )

    def link(self, mean: float, arm: int) -> tuple[float, float]:
        """A mean on the working scale, and the slope there."""
        if not self.is_ratio:
            return mean, 1.0
        if self.name == "odds_ratio":
            if not _ROUNDING < mean < 1 - _ROUNDING:
                raise self._undefined(mean, arm, "strictly between 0 and 1")
            return float(np.log(mean / (1 - mean))), 1 / (mean * (1 - mean))
        if not 0 < mean < np.inf:
            raise self._undefined(mean, arm, "positive")
        return float(np.log(mean)), 1 / mean

    def _undefined(self, mean: float, arm: int, needed: str) -> UndefinedRatio:
        shown = f"{mean:.4g}" if abs(mean) > _ROUNDING else "0, as when it has no events"
        return UndefinedRatio(
            f"effect={self.name!r} needs each arm's mean to be {needed}, but an estimate or bound "
            f"for the {ARMS[arm]} arm is {shown}. Use effect='difference', and give any max_drift "
            "in the outcome's units."
        )

    def _linked(self, mean: Estimate, arm: int) -> Estimate:
        """An arm's mean on the working scale."""
        value = mean.value
        if abs(value) <= rounding_error(mean.sample):  # as when the arm has no events
            value = 0.0
        return mean.with_allowances(self._on_working_scale).mapped(*self.link(value, arm))

    def _on_working_scale(self, allowance: Allowance) -> Allowance:
        """On the logit scale, or the log of a small risk, Wald's interval contains Wilson's."""
        if self.name == "odds_ratio" or allowance.is_near_floor:
            return allowance.without_skew()
        return allowance

    def of(self, arms: ArmMeans) -> Estimate:
        """Treated against control, on the working scale."""
        if self.is_ratio:
            control = self._linked(arms.control, CONTROL)
            treated = self._linked(arms.treated, TREATED)
            return treated.plus(control, -1)
        gap = arms.treated.plus(arms.control, -1)
        least = rounding_error(gap.sample)
        # Two rounding errors, as an estimate and its standard error, would give any p-value.
        if abs(gap.value) < least and gap.point.se < least:
            return gap.mapped(0.0, 0.0)
        return gap

    def back_transform(self, value: Any) -> Any:
        """From the working scale to the one that is reported."""
        with np.errstate(over="ignore"):
            return np.exp(value) if self.is_ratio else value


DIFFERENCE = EffectScale()
