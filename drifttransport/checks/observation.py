"""Checks of how dropout and censoring were allowed for."""

from collections.abc import Iterator

import numpy as np

from .._utils.typing import Array, Mask
from ..data.design import Design
from ..data.sample import Sample
from ..estimation.estimate import critical_value, unit_totals
from ..estimation.target import Target
from ..findings.base import Finding
from ..findings.observation import (
    CensoringImbalance,
    ExtremeWeights,
    NotFollowed,
    OutcomesWeighted,
    Region,
)
from ..nuisance.augmentation import Augmentation
from ..nuisance.censoring import Censoring
from ..nuisance.fitted import Nuisances
from ..nuisance.hazards import Hazards
from ..nuisance.regression import NuisanceKey
from ..source import CONTROL, TREATED, Source

EXTREME_WEIGHT = 10
_CHANCE = 0.002  # of a false alarm in one arm
_IMBALANCE = 0.02  # in SDs: any less is harmless, however sure
_SHARE = 0.1  # of the target
_MOST_NAMED = 3


def observation_findings(design: Design, nuisances: Nuisances, source: Source) -> list[Finding]:
    """How a source's known outcomes stand for the rest, and where they cannot."""
    sample = nuisances.sample
    rows = sample.source(source)
    if not sample.reweighted or sample.known[rows].all():
        return []
    arms = []
    for arm in (CONTROL, TREATED):
        arms += nuisances.observation.augmentations(NuisanceKey("outcome", source, arm))
    missing = int(sample.missing[rows].sum())
    weighted = OutcomesWeighted(
        source=source,
        missing=missing,
        censored=int((~sample.known[rows]).sum()) - missing,
        augmented=bool(arms),
        largest=float(np.max(nuisances.observation.observation_weights(source))),
        kaplan_meier=max((float(np.exp(arm.hazards.marginal[-1])) for arm in arms), default=0),
    )
    return [
        _judged(weighted),
        *_unfollowed(design, nuisances, source, arms),
        *_unbalanced(design, nuisances, source),
    ]


def _judged(weighted: OutcomesWeighted) -> Finding:
    """The finding itself or, if a weight is extreme, a warning that holds it."""
    if max(weighted.largest, weighted.kaplan_meier) <= EXTREME_WEIGHT:
        return weighted
    if weighted.censored and (weighted.kaplan_meier > weighted.largest or not weighted.augmented):
        return ExtremeWeights(weighted, "censoring")
    return ExtremeWeights(weighted, "dropout")


def _named_columns(design: Design, role: str) -> Iterator[tuple[str, Array]]:
    """A model's columns, and one for the reference level of each factor."""
    features = design.features[role]
    columns = design.columns[role]
    yield from zip(map(repr, features.names[1:]), columns.T[1:], strict=True)
    for term, own in features.term_columns.items():
        if len(own) > 1 and term in features.terms.categorical:
            yield f"the reference level of {term!r}", 1 - columns[:, own].sum(axis=1)


def _imbalances(
    sample: Sample, rows: Mask, model: Censoring, columns: dict[str, Array]
) -> Iterator[tuple[str, float]]:
    """The columns whose weighted mean over one arm's known outcomes is off, and by how many SDs."""
    weights = model.weights / model.weights.sum()
    weighted = weights * sample.known[rows] / np.maximum(model.probability, 1e-100)
    influence = np.zeros(len(rows))
    for name, everywhere in columns.items():
        column = everywhere[rows]
        if not np.ptp(column) > 0:
            continue
        column -= weights @ column
        column /= np.sqrt(weights @ column**2)
        gap = weighted @ column / weighted.sum()
        terms = weighted * (column - gap) / weighted.sum()
        influence[rows] = terms + model.correction(terms) - weights * column
        error = np.linalg.norm(unit_totals(influence, sample))
        if abs(gap) > max(_IMBALANCE, critical_value(_CHANCE / len(columns)) * error):
            yield name, float(abs(gap))


def _unbalanced(design: Design, nuisances: Nuisances, source: Source) -> list[Finding]:
    """Censoring weights should give the known outcomes the covariates of their whole arm."""
    columns = dict(_named_columns(design, "covariates"))
    columns.update(_named_columns(design, nuisances.spec.role(NuisanceKey("outcome", source))))
    gaps: dict[str, float] = {}
    for arm in (CONTROL, TREATED):
        found = nuisances.observation.censoring_model(source, arm)
        if found is None:
            continue
        rows, model = found
        for name, gap in _imbalances(nuisances.sample, rows, model, columns):
            gaps[name] = max(gap, gaps.get(name, 0))
    if not gaps:
        return []
    worst = sorted(gaps, key=lambda name: -gaps[name])[:_MOST_NAMED]
    return [CensoringImbalance(source=source, columns=tuple(worst), gap=max(gaps.values()))]


def _unfollowed_regions(
    design: Design, target: Target, role: str, hazards: Hazards
) -> Iterator[Region]:
    """The ends of each column at which one arm has many censored rows, and none that lasts."""
    lost = hazards.censoring.sets.censored
    followed = hazards.time > hazards.time[lost].max()
    least = np.log(_CHANCE / design.columns[role].shape[1])
    least /= np.log(lost.sum() / (lost | followed).sum())  # more than chance would put beyond
    for name, column in _named_columns(design, role):
        own = column[hazards.rows]
        for sign in (1, -1):
            edge = (sign * own[followed]).max()
            beyond = sign * own > edge
            if lost[beyond].sum() < max(least, beyond.sum() / 4):
                continue
            yield Region(
                column=name,
                above=sign > 0,
                edge=float(sign * edge),
                binary=bool(np.isin(own, (0, 1)).all()),
                share=float(target.mean(1.0 * (sign * column[target.rows] > edge)).value),
            )


def _unfollowed(
    design: Design, nuisances: Nuisances, source: Source, arms: list[Augmentation]
) -> list[Finding]:
    """The largest parts of the target that either arm does not follow to the horizon."""
    target = Target(nuisances)
    role = nuisances.spec.role(NuisanceKey("outcome", source))
    largest: dict[tuple[str, bool], Region] = {}
    for arm in arms:
        for region in _unfollowed_regions(design, target, role, arm.hazards):
            end = (region.column, region.above)
            least = largest[end].share if end in largest else _SHARE
            if region.share >= least:
                largest[end] = region
    if not largest:
        return []
    regions = sorted(largest.values(), key=lambda each: (each.share, str(each)), reverse=True)
    return [NotFollowed(source=source, target=target.label, regions=tuple(regions[:_MOST_NAMED]))]
