"""Overlap between the sources, and between the cohort's arms."""

from collections.abc import Iterator

import numpy as np

from ..._linalg import select_rows
from ...estimators.diagnostics import effective_size
from ...estimators.transport import sampling_odds
from ...exceptions import (
    Note,
    OverlapWarning,
)
from ...nuisance.fitted import Nuisances
from .sizes import FEW_CLUSTERS

POOR_EFFECTIVE_SHARE = 0.1
POOR_CLIPPED_SHARE = 0.05


def source_overlap(nuisances: Nuisances) -> Iterator[Note]:
    sample, score = nuisances.sample, nuisances.sampling_score
    weights = sample.weights[sample.trial] * sampling_odds(nuisances)
    size = effective_size(weights)
    if size < POOR_EFFECTIVE_SHARE * effective_size(sample.weights[sample.trial]):
        yield Note(
            f"Poor overlap: weighted to the cohort, the trial's {sample.n_trial:,} rows count "
            f"as {size:,.0f}. See diagnostics(), and consider restricting the cohort.",
            OverlapWarning,
        )
    if sample.clusters is not None:
        codes = sample.clusters[sample.trial]
        count, size = len(np.unique(codes)), effective_size(np.bincount(codes, weights) * 1.0)
        if size < FEW_CLUSTERS <= count:
            yield Note(
                f"Weighted to the cohort, the trial's {count:,} clusters count as {size:.0f}, so "
                "the trial-only standard error tends to be too small."
            )
    cohort = sample.weights[sample.cohort]
    raised = cohort.sum(where=score.values[sample.cohort] <= nuisances.clip) / cohort.sum()
    lowered = weights.sum(where=score.values[sample.trial] >= 1 - nuisances.clip) / weights.sum()
    if max(raised, lowered) <= POOR_CLIPPED_SHARE:
        return
    text = (
        f"up to {nuisances.clip:g} for {raised:.0%} of the cohort. There the trial's answer "
        "rests on its outcome models, and its standard error is too small."
        if raised > lowered
        else f"down to {1 - nuisances.clip:g} for {lowered:.0%} of the trial's weight, which "
        "inflates those rows and distorts the trial's answer and its standard error."
    )
    remedy = "See diagnostics(), and consider a lower clip or restricting the data."
    cohort_share = cohort.sum() / sample.weights.sum()
    share, source = min((cohort_share, "cohort"), (1 - cohort_share, "trial"))
    if share < 10 * nuisances.clip:
        remedy = f"The {source} is only {share:.2%} of the sample, so set clip={share / 50:.1g}."
    yield Note(f"Poor overlap: the sampling score is clipped {text} {remedy}", OverlapWarning)


def arm_overlap(nuisances: Nuisances) -> Iterator[Note]:
    sample, propensity = nuisances.sample, nuisances.cohort_propensity
    share = 0.0 if propensity.clipped is None else propensity.clipped[sample.cohort].mean()
    kept = 1.0
    for arm in (0, 1):
        weights, values = select_rows(sample.cell(False, arm), sample.weights, propensity.values)
        inverse = weights / (values if arm else 1 - values)
        kept = min(kept, effective_size(inverse) / effective_size(weights))
    if share > POOR_CLIPPED_SHARE or kept < POOR_EFFECTIVE_SHARE:
        yield Note(
            f"Poor overlap between the cohort's arms: {share:.0%} of its propensities are "
            f"clipped, and weighting keeps {kept:.0%} of the weaker arm's effective size. The "
            "cohort's errors may be too small; see diagnostics().",
            OverlapWarning,
        )
