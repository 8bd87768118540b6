"""Whether an estimate rests on enough rows, events and clusters."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..data.design import Design
from ..estimation.estimate import PointEstimate
from ..estimation.scales import EffectScale
from ..findings.base import Finding
from ..findings.precision import (
    FewClusters,
    FewDegreesOfFreedom,
    FewRows,
    ImpossibleRiskDifference,
    SharedClusters,
)
from ..source import CONTROL, TREATED, Source

FEW_ROWS = 10
ROWS_PER_COLUMN = 2
EVENTS_PER_COLUMN = 5
FEW_CLUSTERS = 10
FEW_CLUSTERS_IN_ARM = 5
FEW_DF = 2.5


def arm_size(design: Design, source: Source, arm: int, width: int) -> FewRows:
    """An arm's rows or, if those are enough, its events; beside the number that it needs."""
    sample = design.sample
    rows = sample.cell(source, arm) & sample.known
    count = int(np.count_nonzero(rows))
    enough = max(FEW_ROWS, ROWS_PER_COLUMN * width)
    column = design.names.treatment
    level = None
    if sample.levels is not None and count >= enough:
        low, high = sample.levels
        events = int(np.count_nonzero(rows & (sample.outcome == high)))
        count, level = min((events, high), (count - events, low))
        enough = max(FEW_ROWS, EVENTS_PER_COLUMN * width)
        column = design.outcome.name
    return FewRows(source=source, arm=arm, count=count, enough=enough, column=column, level=level)


def few_rows(
    design: Design, sources: Sequence[Source], widths: Mapping[Source, int] | None = None
) -> list[Finding]:
    """Arms with too few rows, or events, for the ``widths`` of their outcome models."""
    findings: list[Finding] = []
    for source in sources:
        width = 1 if widths is None else widths[source]
        for arm in (CONTROL, TREATED):
            size = arm_size(design, source, arm, width)
            if size.count < size.enough and design.sample.cell(source, arm).any():
                findings.append(size)
    return findings


def few_clusters(design: Design, *, cohort_arms: bool) -> list[Finding]:
    sample = design.sample
    if sample.clusters is None:
        return []
    groups = design.names.groups
    codes = {source: np.unique(sample.clusters[sample.source(source)]) for source in Source}
    findings: list[Finding] = []
    for source in Source:
        count = len(codes[source])
        if count < FEW_CLUSTERS:
            findings.append(
                FewClusters(source=source, count=count, enough=FEW_CLUSTERS, groups=groups)
            )
        elif source is Source.TRIAL or cohort_arms:
            findings += _few_clusters_in_arms(design, source)
    shared = len(np.intersect1d(codes[Source.TRIAL], codes[Source.COHORT]))
    if shared:
        findings.append(SharedClusters(shared))
    return findings


def _few_clusters_in_arms(design: Design, source: Source) -> list[Finding]:
    groups = design.names.groups
    enough = FEW_CLUSTERS_IN_ARM
    findings: list[Finding] = []
    for arm in (CONTROL, TREATED):
        count = int(design.sample.clusters_in(source, arm))
        if 0 < count < enough:
            findings.append(
                FewClusters(source=source, arm=arm, count=count, enough=enough, groups=groups)
            )
    return findings


def few_df(design: Design, estimator: str, measure: PointEstimate) -> list[Finding]:
    if measure.df >= FEW_DF:
        return []
    clustered = design.sample.clusters is not None
    return [FewDegreesOfFreedom(estimator=estimator, df=measure.df, clustered=clustered)]


def range_notes(
    design: Design, effect: EffectScale, what: str, values: Sequence[float]
) -> list[Finding]:
    """The first of the values that no risk difference can take."""
    if effect.is_ratio or not design.outcome.is_risk:
        return []
    outside = [value for value in values if abs(value) > 1]
    return [ImpossibleRiskDifference(what, outside[0])] if outside else []
