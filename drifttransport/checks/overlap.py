"""Overlap between the sources, and between the cohort's arms."""

from dataclasses import dataclass

import numpy as np

from .._utils.linalg import effective_size, select_rows, take_rows
from .._utils.text import listing, plural
from .._utils.typing import Array, Mask
from ..data.design import Design
from ..estimation.target import Target
from ..exceptions import OverlapWarning
from ..findings.base import Finding, Note
from ..formula.columns import as_numbers
from ..formula.scope import Scope
from ..nuisance.fitted import Nuisances
from ..nuisance.probability import Probability, auto_limits
from ..nuisance.regression import COHORT_PROPENSITY, SAMPLING
from ..source import Source

POOR_EFFECTIVE_SHARE = 0.1
POOR_CLIPPED_SHARE = 0.05
# Rows are thinly covered where they are this many times commoner than their counterparts, if they
# are at least this share of their group and have fewer counterparts than this.
_THIN_RATIO, _THIN_SHARE, _THIN_ROWS = 7, 0.1, 30
POOR_SUPPORT = 0.1
OUTSIDE_RANGE = "of the cohort lies outside the trial's range"
# A trial's range ends where the sampling model expects this many of its rows beyond. One row in
# 200 may stray past each end, if the model expects 20 more for each.
_EXPECTED, _STRAY_ONE_IN, _EXPECTED_PER_STRAY = 8, 200, 20
_SCREENED, _NEGLIGIBLE = 20_000, 0.002  # the cohort's rows that are read, and a share of them


def moments(columns: Array, weights: Array) -> tuple[Array, Array]:
    mean = np.average(columns, axis=0, weights=weights)
    return mean, np.average((columns - mean) ** 2, axis=0, weights=weights)


@dataclass(frozen=True, eq=False)
class _Side:
    """One group, weighted by (1 - p)/p to stand for the others; p is its probability."""

    label: str
    others_label: str
    rows: Mask
    others: Mask
    probability: Probability
    flipped: bool = False

    def split(self, weights: Array) -> tuple[Array, Array, Array, Array]:
        """Unclipped p and the sampling weights, for the group and then for the others."""
        values = self.probability.unclipped
        own, own_weights = select_rows(self.rows, values, weights)
        others, other_weights = select_rows(self.others, values, weights)
        if self.flipped:
            own, others = 1 - own, 1 - others
        return own, own_weights, others, other_weights / other_weights.sum()

    def floor(self, limits: tuple[float, float]) -> float:
        return 1 - limits[1] if self.flipped else limits[0]


def _culprits(design: Design, thin: Mask, group: Mask, role: str) -> str:
    """The columns on which the thinly covered rows differ most from the group."""
    columns, found = design.columns[role][:, 1:], []
    for rows in (np.flatnonzero(thin), np.flatnonzero(group)):
        rows = rows[:: 1 + len(rows) // 20_000]
        found.append(moments(take_rows(columns, rows), design.sample.weights[rows]))
    gaps = np.abs(found[0][0] - found[1][0]) / np.sqrt((found[0][1] + found[1][1]) / 2 + 1e-300)
    names = design.features[role].names[1:]
    return listing(names[j] for j in np.argsort(-gaps) if gaps[j] >= 0.6 * gaps.max())


def _overlap(design: Design, side: _Side, offset: float, enough: float = np.inf) -> list[Finding]:
    """Warn if a group has too few rows like those that it is weighted to stand for.

    ``offset`` is 1 if its rows stand for themselves too, as a cohort's arm does, and otherwise 0.
    An effective size of ``enough`` is no cause for a warning, however many rows it took.
    """
    probability = side.probability
    own, weights, others, shares = side.split(design.sample.weights)
    floor, auto = side.floor(probability.limits), side.floor(auto_limits(probability.share))
    share = 1 - probability.share if side.flipped else probability.share
    findings: list[Finding] = []
    beyond, cut = shares @ (others < auto), shares @ (others < floor)
    if cut - beyond > POOR_CLIPPED_SHARE:
        text = f"A small share: {side.label} is only {share:.2%} of the rows, so " * (auto < 0.01)
        text += (
            f"clip={probability.clip:g} cuts the {probability.fit.task.name} for {cut:.0%} of "
            f"{side.others_label}, and the weights no longer stand for them. Use clip='auto'."
        )
        findings.append(Note(text, OverlapWarning))
    size = effective_size(
        weights * (1 / own.clip(min(floor, auto) + 1e-12, 1 - 1e-12) - 1 + offset)
    )
    edge = auto if beyond > POOR_CLIPPED_SHARE else None
    thin = 1 / (1 + _THIN_RATIO * (1 - share) / share)
    if shares @ (others < thin) >= _THIN_SHARE and np.count_nonzero(own < thin) < _THIN_ROWS:
        edge = thin
    if edge is None and size < min(POOR_EFFECTIVE_SHARE * effective_size(weights), enough):
        edge = np.nextafter(np.quantile(others, _THIN_SHARE), 1)
    own_terms = probability.fit.task.name == COHORT_PROPENSITY and design.names.cohort_only
    role = "cohort propensity" if own_terms else "covariates"
    if edge is None or design.columns[role].shape[1] < 2:
        return findings
    uncovered = side.others.copy()
    uncovered[side.others] = others < edge
    culprits = _culprits(design, uncovered, side.rows, role)
    text = (
        f"Poor overlap: {side.label} can hardly speak for {shares @ (others < edge):.0%} of "
        f"{side.others_label}, who differ most in {culprits}. It "
        f"has {plural(int((own < edge).sum()), 'row')} like them, and its {len(own):,} count as "
        f"{size:,.0f} when weighted. There the answer is the outcome models' extrapolation, and "
        "its interval cannot be trusted unless they are right. See diagnostics()."
    )
    return [*findings, Note(text, OverlapWarning)]


def _upper_limit(trial: Array, cohort: Array, expected: Array) -> float:
    """Where the trial's values stop short of the cohort's; infinite if chance explains that.

    ``expected`` is the number of trial rows that each cohort row leads one to expect.
    """
    strays = min(len(trial) // _STRAY_ONE_IN, 20)
    for rows in (trial[:_SCREENED], trial):  # the first rows alone usually settle it
        tops = np.sort(np.partition(rows, -strays - 1)[-strays - 1 :])
        if np.mean(cohort > tops[0]) < _NEGLIGIBLE or expected @ (cohort > tops[0]) < _EXPECTED:
            return np.inf
    low, high = np.quantile(np.unique(trial), [0.1, 0.9])
    step = 10 ** np.floor(np.log10((high - low or abs(high) or 1) / 50))
    for top in np.unique(tops):
        needed = _EXPECTED + _EXPECTED_PER_STRAY * np.count_nonzero(tops > top)
        # Rounded outwards, which also keeps a tie from being decided by rounding error.
        limit = float(f"{np.ceil(top / step - 1e-9) * step:.12g}") + 0
        if expected @ (cohort > limit + 1e-4 * step) >= needed:
            return limit
    return np.inf


def _support(design: Design, score: Array) -> str:
    """Name the covariates whose range in the trial leaves out much of the cohort, if any do.

    A sampling model that is linear in a covariate cannot see a limit of eligibility.
    """
    sample, scope = design.sample, Scope(design.frame, {})
    rows = slice(sample.n_trial, None, 1 + (len(sample) - sample.n_trial) // _SCREENED)
    weights, trial_weights = sample.weights[sample.cohort], sample.weights[sample.trial]
    expected = sample.weights[rows] * score[rows] / (1 - score[rows]).clip(1e-12) * rows.step
    expected *= effective_size(trial_weights) / trial_weights.sum()
    outside, shares, conditions = np.zeros(len(weights), dtype=bool), {}, []
    for name in design.features["covariates"].terms.columns:
        if (column := scope.column(name)).dtype.kind not in "fiu":
            continue
        trial, cohort = (
            as_numbers(name, column.take(design.positions[r])) for r in (sample.trial, rows)
        )
        units = 1.0
        if sample.clusters is not None:  # a cluster's own trait is seen once, not in each row
            _, first, codes = np.unique(sample.clusters[sample.trial], True, True)
            units = len(first) / len(trial) if (trial == trial[first][codes]).all() else 1.0
        low, high = (s * _upper_limit(s * trial, s * cohort, units * expected) + 0 for s in (-1, 1))
        if np.isinf([low, high]).all():
            continue
        cohort = as_numbers(name, column.take(design.positions[sample.cohort]))
        beyond = (cohort < low) | (cohort > high)
        outside |= beyond
        shares[name] = np.average(beyond, weights=weights)
        test = f"le({high:.12g})" if low == -np.inf else f"between({low:.12g}, {high:.12g})"
        conditions.append(f"d[{name!r}]." + (f"ge({low:.12g})" if high == np.inf else test))
    if (share := np.average(outside, weights=weights)) < POOR_SUPPORT:
        return ""
    names = (repr(name) + f" ({own:.0%})" * (len(shares) > 1) for name, own in shares.items())
    return (
        f"{share:.0%} {OUTSIDE_RANGE} of {' or '.join(names)}, where the effect is extrapolated. "
        "For the effect within that range, add to any subset that you have: "
        f"subset=lambda d: {' & '.join(conditions)}"
    )


def cohort_overlap(design: Design, nuisances: Nuisances) -> list[Finding]:
    """Whether the cohort can stand for the trial's rows."""
    trial, flipped = design.sample.in_trial, nuisances.spec.plan.population.includes(Source.COHORT)
    side = _Side("the cohort", "the trial", ~trial, trial, nuisances.probability(SAMPLING), flipped)
    return _overlap(design, side, 0, enough=design.sample.n_trial / 2)


def source_overlap(design: Design, target: Target) -> list[Finding]:
    """Whether the trial can stand for the target's rows in the cohort."""
    sample, score = design.sample, target.nuisances.probability(SAMPLING)
    others = (
        ~sample.in_trial
        if target.population.arm is None
        else sample.cell(Source.COHORT, target.population.arm)
    )
    label = "the cohort" if target.population.arm is None else target.label
    findings = _overlap(design, _Side("the trial", label, sample.in_trial, others, score), 0)
    poor = bool(findings) and findings[-1].text.startswith("Poor overlap")
    # Where overlap is poor already, the model's low scores are no excuse for a range.
    if text := _support(design, np.full(len(sample), score.share) if poor else score.values):
        text = f"{findings.pop().text} {text}" if poor else f"Poor overlap: {text}"
        findings.append(Note(text, OverlapWarning))
    if auto_limits(score.share)[1] <= max(score.limits[1], 0.99):
        return findings
    weights = sample.weights[sample.trial] * (1 / score.values[sample.trial] - 1)
    raised = weights.sum(where=score.unclipped[sample.trial] > score.limits[1]) / weights.sum()
    if raised > POOR_CLIPPED_SHARE:
        text = (
            f"A small share: the cohort is only {1 - score.share:.2%} of the rows, so clip="
            f"{score.clip:g} inflates {raised:.0%} of the trial's weight. Use clip='auto'."
        )
        findings.append(Note(text, OverlapWarning))
    return findings


def arm_overlap(design: Design, target: Target) -> list[Finding]:
    """Whether each of the cohort's arms can stand for the other's rows, if those are targeted."""
    propensity = target.nuisances.probability(COHORT_PROPENSITY)
    control, treated = (design.sample.cell(Source.COHORT, arm) for arm in (0, 1))
    sides = (
        _Side("the cohort's treated arm", "its control rows", treated, control, propensity),
        _Side("the cohort's control arm", "its treated rows", control, treated, propensity, True),
    )
    return [
        note
        for arm, side in enumerate(sides)
        if target.population.arm in (None, arm)
        for note in _overlap(design, side, 1)
    ]
