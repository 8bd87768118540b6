"""Overlap between the sources, and between the cohort's arms."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._utils.linalg import effective_size, select_rows, take_rows
from .._utils.typing import Array, Mask
from ..data.design import Design
from ..data.sample import Sample
from ..estimation.target import Target
from ..findings.base import Finding
from ..findings.overlap import ClipCutsWeights, ClipInflatesWeights, ThinCoverage
from ..nuisance.fitted import Nuisances
from ..nuisance.probability import Probability, auto_limits
from ..nuisance.regression import COHORT_PROPENSITY, SAMPLING
from ..source import ARMS, CONTROL, TREATED, Source
from .eligibility import outside_trial_range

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


@dataclass(frozen=True, eq=False, kw_only=True)
class _Side:
    """One group, weighted by (1 - p)/p to stand for the others.

    p is its probability: that of the model or, if ``flipped``, one minus that. ``offset`` is 1 if
    its rows stand for themselves too, as a cohort's arm does. An effective size of ``enough`` is
    no cause for a warning, however many rows it took.
    """

    label: str
    others_label: str
    rows: Mask
    others: Mask
    probability: Probability
    flipped: bool = False
    offset: float = 0
    enough: float = np.inf

    @property
    def share(self) -> float:
        """The group's share of the model's rows."""
        return 1 - self.probability.share if self.flipped else self.probability.share

    def chances(self, rows: Mask, weights: Array) -> tuple[Array, Array]:
        """Unclipped p on some rows, and their sampling weights."""
        values, weights = select_rows(rows, self.probability.unclipped, weights)
        if self.flipped:
            values = 1 - values
        return values, weights

    def floor(self, limits: tuple[float, float]) -> float:
        """The least p that the model's limits allow."""
        low, high = limits
        return 1 - high if self.flipped else low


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


def _overlap(design: Design, side: _Side) -> list[Finding]:
    """Warn if a group has too few rows like those that it is weighted to stand for."""
    probability = side.probability
    own, weights = side.chances(side.rows, design.sample.weights)
    others, shares = side.chances(side.others, design.sample.weights)
    shares = shares / shares.sum()
    floor = side.floor(probability.limits)
    auto = side.floor(auto_limits(probability.share))
    beyond = shares @ (others < auto)
    cut = shares @ (others < floor)
    findings: list[Finding] = []
    if cut - beyond > POOR_CLIPPED_SHARE:
        finding = ClipCutsWeights(
            model=str(probability.fit.task.name),
            clip=float(probability.clip),
            group=side.label,
            others=side.others_label,
            share=cut,
            group_share=side.share if auto < 0.01 else None,
        )
        findings.append(finding)

    clipped = own.clip(min(floor, auto) + 1e-12, 1 - 1e-12)
    size = effective_size(weights * (1 / clipped - 1 + side.offset))
    # The others count as uncovered where p is below an edge.
    thin = 1 / (1 + _THIN_RATIO * (1 - side.share) / side.share)
    if shares @ (others < thin) >= _THIN_SHARE and np.count_nonzero(own < thin) < _THIN_ROWS:
        edge = thin
    elif beyond > POOR_CLIPPED_SHARE:
        edge = auto
    elif size < min(POOR_EFFECTIVE_SHARE * effective_size(weights), side.enough):
        edge = np.nextafter(np.quantile(others, _THIN_SHARE), 1)
    else:
        return findings

    role = "covariates"
    if probability.fit.task.name == COHORT_PROPENSITY and design.names.cohort_only:
        role = "cohort propensity"
    if design.columns[role].shape[1] < 2:
        return findings
    uncovered = side.others.copy()
    uncovered[side.others] = others < edge
    thin_coverage = ThinCoverage(
        group=side.label,
        others=side.others_label,
        share=shares @ (others < edge),
        columns=_culprits(design, role, uncovered, side.rows),
        counterparts=int((own < edge).sum()),
        rows=len(own),
        effective_size=size,
    )
    return [*findings, thin_coverage]


def cohort_overlap(design: Design, nuisances: Nuisances) -> list[Finding]:
    """Whether the cohort can stand for the trial's rows."""
    sample = design.sample
    side = _Side(
        label="the cohort",
        others_label="the trial",
        rows=~sample.in_trial,
        others=sample.in_trial,
        probability=nuisances.probability(SAMPLING),
        flipped=nuisances.weighting.weighted_source is Source.TRIAL,
        enough=sample.n_trial / 2,
    )
    return _overlap(design, side)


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


def source_overlap(design: Design, target: Target) -> list[Finding]:
    """Whether the trial can stand for the target's rows in the cohort."""
    sample = design.sample
    score = target.nuisances.probability(SAMPLING)
    if target.population.arm is None:
        others = ~sample.in_trial
        label = "the cohort"
    else:
        others = sample.cell(Source.COHORT, target.population.arm)
        label = target.label
    side = _Side(
        label="the trial",
        others_label=label,
        rows=sample.in_trial,
        others=others,
        probability=score,
    )
    findings = _overlap(design, side)
    values = score.values
    if any(isinstance(finding, ThinCoverage) for finding in findings):
        # Where overlap is poor already, the model's low scores are no excuse for a range.
        values = np.full(len(sample), score.share)
    findings += outside_trial_range(design, values)
    return findings + _inflated_weights(sample, score)


def arm_overlap(design: Design, target: Target) -> list[Finding]:
    """Whether each of the cohort's arms can stand for the other's rows, if those are targeted."""
    findings = []
    for arm, other in ((TREATED, CONTROL), (CONTROL, TREATED)):
        if target.population.arm == arm:
            continue
        side = _Side(
            label=f"the cohort's {ARMS[arm]} arm",
            others_label=f"its {ARMS[other]} rows",
            rows=design.sample.cell(Source.COHORT, arm),
            others=design.sample.cell(Source.COHORT, other),
            probability=target.nuisances.probability(COHORT_PROPENSITY),
            flipped=arm == CONTROL,
            offset=1,
        )
        findings += _overlap(design, side)
    return findings
