"""Every check as a row: its value, its threshold, and whether it passed."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...checks.curvature import MATTERS, can_test_curves, curvature
from ...checks.eligibility import POOR_SUPPORT
from ...checks.fits import weight_totals
from ...checks.influence import DECISIVE_SHARE, chance_share, variance_shares
from ...checks.models import outcome_widths, sides_that_matter, weighted_sides
from ...checks.overlap import POOR_CLIPPED_SHARE, THIN_SHARE, Coverage, beyond_the_trial
from ...checks.precision import FEW_CLUSTERS, FEW_DF, arm_size
from ...estimation.scales import DIFFERENCE
from ...exceptions import DataError
from ...source import Source
from ..opening import Opening
from .arm_check import ARM_LEVEL
from .tables import Diagnosis

POOR_BALANCE = 0.25
AT_LEAST = "at least"
AT_MOST = "at most"


class Check(NamedTuple):
    check: str
    value: float
    rule: str
    threshold: float

    @property
    def passed(self) -> bool:
        if self.rule == AT_LEAST:
            return bool(self.value >= self.threshold)
        return bool(self.value <= self.threshold)


def _overlap(diagnosis: Diagnosis) -> Iterator[Check]:
    study = diagnosis.study
    nuisances = study.nuisances()
    names = [name for name in diagnosis.models if name in nuisances.fitted]
    sides = weighted_sides(nuisances, names, weights_cohort=True)
    for side in sides:
        coverage = Coverage(side)
        group = side.label.removeprefix("the ").capitalize()
        yield Check(f"{group}: effective size", coverage.size, AT_LEAST, coverage.least_size)
        thin = f"{group}: share with few counterparts"
        yield Check(thin, coverage.thin_share, AT_MOST, THIN_SHARE)
        clipped = max(coverage.extreme_share, coverage.cut_share)
        yield Check(f"{group}: share beyond the clip", clipped, AT_MOST, POOR_CLIPPED_SHARE)
        if side.source is Source.TRIAL and not study.design.sample.summary_size:
            share = side.stake * beyond_the_trial(study.design, coverage).share
            yield Check("Share outside the trial's range", share, AT_MOST, POOR_SUPPORT)
    judged_on = sides_that_matter(study.plan.population, sides)
    for name in names:
        totals = weight_totals(nuisances, name, judged_on)
        if totals:
            worst = max(totals, key=lambda total: total.error / total.limit)
            label = f"{str(name).capitalize()}: error in the weights' total"
            yield Check(label, worst.error, AT_MOST, worst.limit)


def _balance(balance: pd.DataFrame) -> Iterator[Check]:
    for column, groups in (("after", "Sources"), ("arms_after", "Cohort's arms")):
        if column in balance and balance[column].notna().any():
            label = f"{groups}: largest standardised difference"
            yield Check(label, balance[column].abs().max(), AT_MOST, POOR_BALANCE)


def _sizes(diagnosis: Diagnosis) -> Iterator[Check]:
    study = diagnosis.study
    sample = study.design.sample
    widths = outcome_widths(study)
    for source in Source:
        arms = [
            arm
            for arm in study.plan.arms(source)
            if (sample.cell(source, arm) & sample.known).any()
        ]
        sizes = [arm_size(study.design, source, arm, widths[source]) for arm in arms]
        if sizes:
            least = min(sizes, key=lambda size: size.count / size.enough)
            counted = "rows" if least.level is None else "rows at the rarer outcome"
            label = f"{source.value.capitalize()}: an arm's {counted}"
            yield Check(label, least.count, AT_LEAST, least.enough)
        if sample.clusters is not None and not (source is Source.COHORT and sample.summary_size):
            count = len(np.unique(sample.clusters[sample.source(source)]))
            yield Check(f"{source.value.capitalize()}: clusters", count, AT_LEAST, FEW_CLUSTERS)


def _estimates(opening: Opening) -> Iterator[Check]:
    study = opening.study
    for source, contrast in zip(opening.sources, study.plan.contrasts, strict=False):
        name = contrast.name.capitalize()
        estimate = study.sources.effect(source)
        yield Check(f"{name}: degrees of freedom", estimate.point.df, AT_LEAST, FEW_DF)
        most = max(DECISIVE_SHARE, chance_share(study.design.sample, contrast))
        share = float(variance_shares(estimate).max())
        yield Check(f"{name}: one unit's share of the variance", share, AT_MOST, most)
        if not can_test_curves(study, contrast):
            continue
        curved = curvature(study, source, contrast, DIFFERENCE)
        move = 0.0 if curved is None else abs(curved.move) / curved.margin
        yield Check(f"{name}: a curve's move, over the margin", move, AT_MOST, MATTERS)


def checklist(
    diagnosis: Diagnosis, balance: pd.DataFrame, arm_check: pd.DataFrame, opening: Opening | None
) -> pd.DataFrame:
    """Those that need no outcome come first. Without an ``opening`` there are no others."""
    checks = [*_overlap(diagnosis), *_balance(balance), *_sizes(diagnosis)]
    for arm, pvalue in arm_check["pvalue"].dropna().items():
        label = f"{arm.capitalize()} means agree, p-value"
        checks.append(Check(label, pvalue, AT_LEAST, ARM_LEVEL))
    if opening is not None:
        with suppress(DataError):
            checks += list(_estimates(opening))
    frame = pd.DataFrame(checks).astype({"value": float, "threshold": float}).set_index("check")
    return frame.assign(passed=[check.passed for check in checks])
