"""Differences, ratios and odds ratios: each is a difference of arms on its own scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.checks import check_choice
from ..data.design import Design
from ..data.sample import Sample
from ..exceptions import DataError
from ..source import ARMS, Source
from .estimate import ArmMeans, Estimate

_ROUNDING = 1e-8  # of the outcome's range; a separated logistic fit comes no closer to zero


class UndefinedRatio(DataError):
    """An arm's mean, or a bound on it, lies where the ratio has no meaning."""


def rounding_error(sample: Sample) -> float:
    """The size below which a mean of the outcome, or its error, is zero but for rounding."""
    low, high = sample.levels or (np.fmin.reduce(sample.outcome), np.fmax.reduce(sample.outcome))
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
        sample, name = design.sample, design.outcome.name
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
        for arm, name in enumerate(ARMS if self.is_ratio else ()):
            values = sample.outcome[sample.cell(source, arm) & sample.known]
            if len(values) and (
                not values.any() or (self.name == "odds_ratio" and (values == 1).all())
            ):
                raise UndefinedRatio(
                    f"effect={self.name!r} is undefined: the {source}'s {name} arm "
                    f"has {'only' if values.any() else 'no'} events. Use effect='difference'."
                )

    def link(self, mean: float, arm: int) -> tuple[float, float]:
        """A mean on the working scale, and the slope there."""
        if not self.is_ratio:
            return mean, 1.0
        odds = self.name == "odds_ratio"
        if not _ROUNDING * odds < mean < (1 - _ROUNDING if odds else np.inf):
            shown = f"{mean:.4g}" if abs(mean) > _ROUNDING else "0, as when it has no events"
            raise UndefinedRatio(
                f"effect={self.name!r} needs each arm's mean to be "
                f"{'strictly between 0 and 1' if odds else 'positive'}, but an estimate or bound "
                f"for the {ARMS[arm]} arm is {shown}. Use "
                "effect='difference', and give any max_drift in the outcome's units."
            )
        if odds:
            return float(np.log(mean / (1 - mean))), 1 / (mean * (1 - mean))
        return float(np.log(mean)), 1 / mean

    def of(self, arms: ArmMeans) -> Estimate:
        """Treated against control, on the working scale."""
        control, treated = arms
        least = rounding_error(control.sample)
        if self.is_ratio:  # an arm with no events has a mean of zero, but for rounding
            control, treated = (
                mean.mapped(*self.link(mean.value if abs(mean.value) > least else 0.0, arm))
                for arm, mean in enumerate(arms)
            )
            return treated.plus(control, -1)
        gap = treated.plus(control, -1)
        # Two rounding errors, as an estimate and its standard error, would give any p-value.
        return gap.mapped(0.0, 0.0) if abs(gap.value) < least and gap.point.se < least else gap

    def back_transform(self, value: Any) -> Any:
        """From the working scale to the one that is reported."""
        with np.errstate(over="ignore"):
            return np.exp(value) if self.is_ratio else value


DIFFERENCE = EffectScale()
