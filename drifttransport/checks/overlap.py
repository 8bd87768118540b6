"""Whether each weighted group overlaps the population that it stands for."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._utils.linalg import effective_size, select_rows, take_rows
from .._utils.typing import Array, Mask
from ..data.design import Design
from ..data.sample import Sample
from ..findings.base import Finding
from ..findings.overlap import (
    ClipCutsWeights,
    ClipInflatesWeights,
    FewEffectiveRows,
    OutsideTrialRange,
    ThinCoverage,
)
from ..nuisance.probability import Probability, auto_limits
from ..nuisance.regression import COHORT_PROPENSITY
from .eligibility import POOR_SUPPORT, outside_trial_range
from .sides import Side

POOR_EFFECTIVE_SHARE = 0.1
POOR_CLIPPED_SHARE = 0.05
# Rows are thinly covered where they are this many times commoner than their counterparts, if they
# are at least this share of their group and have fewer counterparts than this.
_THIN_RATIO = 7
THIN_SHARE = 0.1
_THIN_ROWS = 30
_MOST_ROWS = 20_000  # that are read to say how two groups differ


class ColumnMoments(NamedTuple):
    """Each column's weighted mean and variance."""

    mean: Array
    variance: Array


def moments(columns: Array, weights: Array) -> ColumnMoments:
    mean = np.average(columns, axis=0, weights=weights)
    return ColumnMoments(mean, np.average((columns - mean) ** 2, axis=0, weights=weights))


def _thinned_moments(design: Design, role: str, members: Mask) -> ColumnMoments:
    rows = np.flatnonzero(members)
    rows = rows[:: 1 + len(rows) // _MOST_ROWS]
    return moments(take_rows(design.columns[role][:, 1:], rows), design.sample.weights[rows])


def _culprits(design: Design, role: str, uncovered: Mask, group: Mask) -> tuple[str, ...]:
    """The columns on which the thinly covered rows differ most from the group."""
    first = _thinned_moments(design, role, uncovered)
    second = _thinned_moments(design, role, group)
    spread = np.sqrt((first.variance + second.variance) / 2 + 1e-300)
    gaps = np.abs(first.mean - second.mean) / spread
    names = design.features[role].names[1:]
    return tuple(names[j] for j in np.argsort(-gaps) if gaps[j] >= 0.6 * gaps.max())


@dataclass(frozen=True, eq=False)
class Coverage:
    """The measures of how well a ``side`` covers its others. Shares are of the population."""

    side: Side

    def others_share(self, members: Mask) -> float:
        """The share of the others that some of them are."""
        (weights,) = select_rows(self.side.others, self.side.weights)
        return float(weights @ members / weights.sum())

    @cached_property
    def size(self) -> float:
        return self.side.effective_size()

    @property
    def least_size(self) -> float:
        """The effective size below which a group is said to overlap poorly."""
        (weights,) = select_rows(self.side.rows, self.side.weights)
        return min(POOR_EFFECTIVE_SHARE * effective_size(weights), self.side.enough)

    def _rarer_than(self, edge: float) -> tuple[Mask, int]:
        """The others whose chance of the group is below an edge, and its rows like them."""
        side = self.side
        counterparts = int(np.count_nonzero(side.chances(side.rows) < edge))
        return side.chances(side.others) < edge, counterparts

    @cached_property
    def _thin(self) -> tuple[Mask, int]:
        share = self.side.share
        return self._rarer_than(1 / (1 + _THIN_RATIO * (1 - share) / share))

    @property
    def thin_share(self) -> float:
        """That which has few counterparts."""
        members, counterparts = self._thin
        if counterparts >= _THIN_ROWS:
            return 0.0
        return self.side.stake * self.others_share(members)

    def below(self, floor: float) -> Mask:
        """The others whose modelled probability is below a floor."""
        return self.side.modelled(self.side.others) < floor

    @cached_property
    def extreme_share(self) -> float:
        """That which the automatic clip would cut."""
        return self.side.stake * self.others_share(self.below(self.side.auto_floor))

    @property
    def cut_share(self) -> float:
        """That which a fixed clip cuts besides."""
        side = self.side
        floor = side.floor(side.probability.limits)
        if floor <= side.auto_floor:
            return 0.0
        return side.stake * self.others_share(self.below(floor)) - self.extreme_share

    @cached_property
    def uncovered(self) -> tuple[Mask, int] | None:
        """Which of the others have few counterparts, and how many; None if overlap is adequate."""
        side = self.side
        if self.thin_share >= THIN_SHARE:
            return self._thin
        if self.extreme_share > POOR_CLIPPED_SHARE:
            counterparts = int(np.count_nonzero(side.modelled(side.rows) < side.auto_floor))
            return self.below(side.auto_floor), counterparts
        if self.size < self.least_size:
            edge = np.quantile(side.chances(side.others), THIN_SHARE)
            return self._rarer_than(np.nextafter(edge, 1))
        return None


def _cut_by_clip(coverage: Coverage) -> list[Finding]:
    """Whether a fixed clip cuts the weights for many more rows than the automatic one would."""
    if coverage.cut_share <= POOR_CLIPPED_SHARE:
        return []
    side = coverage.side
    probability = side.probability
    share = 1 - probability.share if side.flipped else probability.share
    finding = ClipCutsWeights(
        model=str(probability.fit.task.name),
        clip=float(probability.clip),
        group=side.label,
        others=side.others_label,
        share=coverage.others_share(coverage.below(side.floor(probability.limits))),
        group_share=share if side.auto_floor < 0.01 else None,
    )
    return [finding]


def overlap(design: Design, coverage: Coverage) -> list[Finding]:
    """Warn if a group has too few rows like those that it is weighted to stand for."""
    side = coverage.side
    findings = _cut_by_clip(coverage)
    found = coverage.uncovered
    role = "covariates"
    if side.probability.fit.task.name == COHORT_PROPENSITY and design.names.cohort_only:
        role = "cohort propensity"
    if found is None or design.columns[role].shape[1] < 2:
        return findings
    members, counterparts = found
    uncovered = side.others.copy()
    uncovered[side.others] = members
    is_comparison_arm = side.arm is not None and not side.in_target
    kind = FewEffectiveRows if is_comparison_arm else ThinCoverage
    thin_coverage = kind(
        group=side.label,
        others=side.others_label,
        share=coverage.others_share(members),
        columns=_culprits(design, role, uncovered, side.rows),
        counterparts=counterparts,
        rows=int(np.count_nonzero(side.rows)),
        effective_size=coverage.size,
    )
    return [*findings, thin_coverage]


def _inflated_weights(sample: Sample, score: Probability) -> list[Finding]:
    """Whether a fixed clip raises the trial's weights, as it does beside a tiny cohort."""
    _, ceiling = score.limits
    _, auto_ceiling = auto_limits(score.share)
    if auto_ceiling <= max(ceiling, 0.99):
        return []
    weights = sample.weights[sample.trial] * (1 / score.values[sample.trial] - 1)
    raised = weights.sum(where=score.unclipped[sample.trial] > ceiling) / weights.sum()
    if raised <= POOR_CLIPPED_SHARE:
        return []
    return [ClipInflatesWeights(clip=float(score.clip), cohort_share=1 - score.share, share=raised)]


def beyond_the_trial(design: Design, coverage: Coverage) -> OutsideTrialRange:
    """The part of the population beyond the ranges of the trial, whose ``coverage`` is given."""
    score = coverage.side.probability
    values = score.values
    if coverage.uncovered is not None:
        # Where overlap is poor already, the model's low scores are no excuse for a range.
        values = np.full(len(design.sample), score.share)
    return outside_trial_range(design, values, coverage.side)


def source_overlap(design: Design, coverage: Coverage) -> list[Finding]:
    """Whether the trial, whose ``coverage`` is given, can stand for the target's cohort rows."""
    findings = overlap(design, coverage)
    beyond = beyond_the_trial(design, coverage)
    if coverage.side.stake * beyond.share >= POOR_SUPPORT:
        findings.append(beyond)
    return findings + _inflated_weights(design.sample, coverage.side.probability)
