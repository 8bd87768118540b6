"""Each group that is weighted to stand for the population, with the rows that it stands for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._utils.linalg import effective_size, select_rows
from .._utils.typing import Array, IntArray, Mask
from ..nuisance.fitted import Nuisances
from ..nuisance.probability import Probability, WeightCheck, WeightTotal, auto_limits
from ..nuisance.regression import COHORT_PROPENSITY, SAMPLING
from ..source import ARMS, CONTROL, TREATED, Source

_TINY = 1e-12


@dataclass(frozen=True, eq=False, kw_only=True)
class Side:
    """A ``source`` or one ``arm``, whose ``rows`` are weighted by the odds of some ``others``.

    p is the model's ``probability`` or, if ``flipped``, one minus that. The odds are
    ``scale``/p - ``shift``, which is (1 - p)/p unless a second model enters.

    Attributes
    ----------
    in_target : bool
        Whether its rows stand for themselves too.
    stake : float
        What a share of the others is multiplied by, to judge whether it matters.
    enough : float
        An effective size that is no cause for a warning, however many rows it took.
    """

    source: Source
    arm: int | None = None
    others_label: str
    rows: Mask
    others: Mask
    weights: Array
    probability: Probability
    flipped: bool = False
    scale: Array | None = None
    shift: Array | None = None
    in_target: bool = False
    stake: float = 1.0
    enough: float = np.inf

    @property
    def label(self) -> str:
        if self.arm is None:
            return f"the {self.source}"
        return f"the {self.source}'s {ARMS[self.arm]} arm"

    @cached_property
    def share(self) -> float:
        """The group's share of itself and the others."""
        own = self.weights @ self.rows
        return float(own / (own + self.weights @ self.others))

    def floor(self, limits: tuple[float, float]) -> float:
        """The least p that some limits on the model allow."""
        low, high = limits
        return 1 - high if self.flipped else low

    @property
    def auto_floor(self) -> float:
        return self.floor(auto_limits(self.probability.share))

    def modelled(self, rows: Mask) -> Array:
        """Unclipped p on some rows."""
        (values,) = select_rows(rows, self.probability.unclipped)
        return 1 - values if self.flipped else values

    def chances(self, rows: Mask, least: float = 0.0) -> Array:
        """On some rows, the chance of the group and not the others, with p at ``least`` this."""
        values = self.modelled(rows).clip(least + _TINY, 1 - _TINY)
        if self.scale is None or self.shift is None:
            return values
        scale, shift = select_rows(rows, self.scale, self.shift)
        return 1 / (1 + scale / values - shift)

    def effective_size(self) -> float:
        """Kish's, under the automatic clip or any that is milder."""
        least = min(self.floor(self.probability.limits), self.auto_floor)
        factors = 1 / self.chances(self.rows, least)
        if not self.in_target:
            factors -= 1
        return effective_size(self.weights[self.rows] * factors)

    def totals(self, clusters: IntArray | None) -> list[WeightTotal]:
        """What the group's weights add up to, as a share of the others."""
        rows = self.rows | self.others
        check = WeightCheck(
            self.rows[rows],
            self.weights[rows],
            None if clusters is None else clusters[rows],
            both=False,
        )
        chances = self.chances(rows)
        low, _ = auto_limits(self.share)
        return check.totals(chances, (low, 1.0), credible=True)


def _arm_chance(propensity: Array, arm: int) -> Array:
    return propensity if arm == TREATED else 1 - propensity


def _stake(nuisances: Nuisances, source: Source) -> float:
    """A source's share of the population."""
    if len(nuisances.spec.plan.population.sources) == 1:
        return 1.0
    return float(nuisances.sample.in_source(source).mean())


def trial_side(nuisances: Nuisances) -> Side:
    """The trial, against the population's rows in the cohort."""
    sample = nuisances.sample
    population = nuisances.spec.plan.population
    side = Side(
        source=Source.TRIAL,
        others_label=population.label if population.is_whole_cohort else "the cohort",
        rows=sample.in_trial,
        others=~sample.in_trial,
        weights=sample.weights,
        probability=nuisances.probability(SAMPLING),
        in_target=population.includes(Source.TRIAL),
        stake=_stake(nuisances, Source.COHORT),
    )
    if population.arm is None:
        return side
    others = sample.cell(Source.COHORT, population.arm)
    side = replace(side, others=others, others_label=population.label)
    if nuisances.weighting.calibrated_arm is not None:
        return side
    chance = _arm_chance(nuisances.weighting.shared_propensity(Source.COHORT), population.arm)
    return replace(side, scale=chance, shift=chance)


def cohort_side(nuisances: Nuisances) -> Side:
    """The cohort, against the trial's rows."""
    sample = nuisances.sample
    return Side(
        source=Source.COHORT,
        others_label="the trial",
        rows=~sample.in_trial,
        others=sample.in_trial,
        weights=sample.weights,
        probability=nuisances.probability(SAMPLING),
        flipped=nuisances.weighting.weighted_source is Source.TRIAL,
        in_target=nuisances.spec.plan.population.includes(Source.COHORT),
        stake=_stake(nuisances, Source.TRIAL),
        enough=sample.n_trial / 2,
    )


def _arm_side(nuisances: Nuisances, arm: int) -> Side:
    sample = nuisances.sample
    population = nuisances.spec.plan.population
    side = Side(
        source=Source.COHORT,
        arm=arm,
        others_label=f"its {ARMS[1 - arm]} rows",
        rows=sample.cell(Source.COHORT, arm),
        others=sample.cell(Source.COHORT, 1 - arm),
        weights=sample.weights,
        probability=nuisances.probability(COHORT_PROPENSITY),
        flipped=arm == CONTROL,
        in_target=population.arm is None and population.includes(Source.COHORT),
    )
    if population.includes(Source.TRIAL):
        in_cohort = (1 - nuisances.weighting.sampling_score).clip(_TINY)
        if side.in_target:
            side = replace(side, others=side.others | sample.in_trial, scale=1 / in_cohort)
            side = replace(side, others_label="the other rows", shift=np.ones(len(sample)))
        else:
            side = replace(side, others=sample.in_trial, scale=1 / in_cohort - 1)
            side = replace(side, others_label="the trial", shift=np.zeros(len(sample)))
    if side.in_target:
        return side
    return replace(side, enough=np.count_nonzero(side.others) / 2)


def arm_sides(nuisances: Nuisances) -> list[Side]:
    """Each of the cohort's arms that is not itself the population, against the rest of that."""
    targeted = nuisances.spec.plan.population.arm
    return [_arm_side(nuisances, arm) for arm in (TREATED, CONTROL) if arm != targeted]
