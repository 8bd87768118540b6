"""Whether each weighted group overlaps the population that it stands for."""

from typing import NamedTuple

import numpy as np

from .._utils.linalg import effective_size, select_rows, take_rows
from .._utils.typing import Array, Mask
from ..data.design import Design
from ..data.sample import Sample
from ..findings.base import Finding
from ..findings.overlap import ClipCutsWeights, ClipInflatesWeights, FewEffectiveRows, ThinCoverage
from ..nuisance.probability import Probability, auto_limits
from ..nuisance.regression import COHORT_PROPENSITY
from .eligibility import outside_trial_range
from .sides import Side

POOR_EFFECTIVE_SHARE = 0.1
POOR_CLIPPED_SHARE = 0.05
# Rows are thinly covered where they are this many times commoner than their counterparts, if they
# are at least this share of their group and have fewer counterparts than this.
_THIN_RATIO = 7
_THIN_SHARE = 0.1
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


def _others_share(side: Side, members: Mask) -> float:
    """The share of the others that some of them are."""
    (weights,) = select_rows(side.others, side.weights)
    return float(weights @ members / weights.sum())


def _cut_by_clip(side: Side) -> list[Finding]:
    """Whether a fixed clip cuts the weights for many more rows than the automatic one would."""
    probability = side.probability
    floor = side.floor(probability.limits)
    if floor <= side.auto_floor:
        return []
    others = side.modelled(side.others)
    cut = _others_share(side, others < floor)
    beyond = _others_share(side, others < side.auto_floor)
    if side.stake * (cut - beyond) <= POOR_CLIPPED_SHARE:
        return []
    share = 1 - probability.share if side.flipped else probability.share
    finding = ClipCutsWeights(
        model=str(probability.fit.task.name),
        clip=float(probability.clip),
        group=side.label,
        others=side.others_label,
        share=cut,
        group_share=share if side.auto_floor < 0.01 else None,
    )
    return [finding]


def least_size(side: Side) -> float:
    """The effective size below which a group is said to overlap poorly."""
    (weights,) = select_rows(side.rows, side.weights)
    return min(POOR_EFFECTIVE_SHARE * effective_size(weights), side.enough)


def _uncovered(side: Side, size: float) -> tuple[Mask, int] | None:
    """Which of the others have few counterparts, and how many; None if overlap is adequate."""
    own = side.chances(side.rows)
    others = side.chances(side.others)
    edge = 1 / (1 + _THIN_RATIO * (1 - side.share) / side.share)
    counterparts = int(np.count_nonzero(own < edge))
    if counterparts < _THIN_ROWS and side.stake * _others_share(side, others < edge) >= _THIN_SHARE:
        return others < edge, counterparts
    beyond = side.modelled(side.others) < side.auto_floor
    if side.stake * _others_share(side, beyond) > POOR_CLIPPED_SHARE:
        return beyond, int(np.count_nonzero(side.modelled(side.rows) < side.auto_floor))
    if size < least_size(side):
        edge = np.nextafter(np.quantile(others, _THIN_SHARE), 1)
        return others < edge, int(np.count_nonzero(own < edge))
    return None


def overlap(design: Design, side: Side) -> list[Finding]:
    """Warn if a group has too few rows like those that it is weighted to stand for."""
    findings = _cut_by_clip(side)
    size = side.effective_size()
    found = _uncovered(side, size)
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
        share=_others_share(side, members),
        columns=_culprits(design, role, uncovered, side.rows),
        counterparts=counterparts,
        rows=int(np.count_nonzero(side.rows)),
        effective_size=size,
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


def source_overlap(design: Design, side: Side) -> list[Finding]:
    """Whether the trial, which is the ``side``, can stand for the target's rows in the cohort."""
    score = side.probability
    findings = overlap(design, side)
    values = score.values
    if any(isinstance(finding, ThinCoverage) for finding in findings):
        # Where overlap is poor already, the model's low scores are no excuse for a range.
        values = np.full(len(design.sample), score.share)
    findings += outside_trial_range(design, values, side)
    return findings + _inflated_weights(design.sample, score)
