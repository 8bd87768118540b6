"""Whether single rows or clusters carry much of an estimate's variance."""

import numpy as np
from scipy.special import betaincinv

from .._utils.text import listing
from .._utils.typing import Array
from ..data.design import Design
from ..data.sample import Sample
from ..estimation.estimate import Estimate, unit_totals
from ..findings.base import Finding
from ..findings.influence import InfluentialUnit
from ..plan import Contrast
from ..source import Source

NAMED_SHARE = 0.25
DECISIVE_SHARE = 0.5
_LEVEL = 0.001


def variance_shares(estimate: Estimate) -> Array:
    """Each row's or cluster's share of the variance; with imputation, in the first frame."""
    sample = estimate.sample
    squares = unit_totals(estimate.influence, sample) ** 2
    total = squares.sum()
    units = sample.nobs if sample.clusters is None else sample.clusters[: sample.nobs].max() + 1
    return squares[:units] / total if total > 0 else np.zeros(units)


def chance_share(sample: Sample, contrast: Contrast) -> float:
    """The share that chance hardly gives any unit of an arm, if all are alike and normal.

    It is the critical value of Cochran's C, for the arm that has the fewest.
    """
    counts = []
    for arm, source in enumerate((contrast.control, contrast.treated)):
        counts.append(min(sample.clusters_in(source, arm), int(sample.cell(source, arm).sum())))
    count = max(min(counts), 2)
    return float(betaincinv(0.5, (count - 1) / 2, 1 - _LEVEL / count))


def _named(design: Design, unit: int) -> tuple[Source, str, str | None]:
    """A unit's source and label, and the column of that label if it is a cluster."""
    sample = design.sample
    row = unit if sample.clusters is None else int(np.argmax(sample.clusters == unit))
    source = Source.TRIAL if row < sample.n_trial else Source.COHORT
    position = design.positions[row : row + 1]
    names = design.names
    if names.groups is not None:
        cluster = design.frame[names.groups_column].iloc[position]
        if cluster.notna().all():  # a source may have no clusters
            return source, listing(cluster.tolist()), names.groups
    return source, listing(design.frame.index[position].tolist()), None


def influential_units(design: Design, contrast: Contrast, estimate: Estimate) -> list[Finding]:
    """The units whose share of the variance is large, and more than their number explains."""
    shares = variance_shares(estimate)
    if not shares.max() > NAMED_SHARE:
        return []
    least = max(NAMED_SHARE, chance_share(design.sample, contrast))
    units = sorted(np.flatnonzero(shares > least), key=lambda unit: -shares[unit])
    findings: list[Finding] = []
    for unit in units:
        source, label, groups = _named(design, int(unit))
        finding = InfluentialUnit(
            estimator=contrast.name,
            source=source,
            label=label,
            groups=groups,
            share=float(shares[unit]),
            decisive=bool(shares[units].sum() > DECISIVE_SHARE),
        )
        findings.append(finding)
    return findings
