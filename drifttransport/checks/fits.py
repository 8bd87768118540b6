"""Checks of each fitted model: aliased columns, separation, clipping and calibration."""

from collections.abc import Sequence

import numpy as np

from .._utils.linalg import effective_size
from .._utils.typing import Array
from ..data.design import Design
from ..data.roles import trials_term
from ..exceptions import DataError
from ..findings.base import Finding
from ..findings.models import (
    AliasedInModel,
    ClippedProbability,
    ClippedSize,
    Miscalibrated,
    RowsClipped,
    Separation,
)
from ..nuisance.fitted import Nuisances
from ..nuisance.probability import WeightTotal, failed_total
from ..nuisance.regression import COHORT_PROPENSITY, SAMPLING, NuisanceKey, Regression
from .sides import Side

_TO_TARGET = (SAMPLING, COHORT_PROPENSITY)
_CERTAIN = 1e-4  # a chance below which a row counts as predicted perfectly


def aliasing(design: Design, fit: Regression, role: str) -> list[Finding]:
    """The columns that a linear model could not estimate on its own rows."""
    features = design.features[role]
    aliased: set[int] = set()
    for model in fit.linear_models:
        aliased.update(model.aliased)
    # One of several stacked trials, taken alone, has no use for the factor that tells them apart.
    aliased.difference_update(features.term_columns.get(trials_term(design.names.trials), ()))
    if not aliased:
        return []
    columns = tuple(features.names[j] for j in sorted(aliased))
    return [AliasedInModel(model=str(fit.task.name), columns=columns)]


def separation(design: Design, fit: Regression, role: str, *, strict: bool) -> list[Finding]:
    """The columns that separate a logistic model. If ``strict``, impossible weights raise."""
    task = fit.task
    features = design.features[role]
    worst = max(fit.linear_models, key=lambda model: model.separated, default=None)
    if worst is None or worst.separating_direction is None:
        return []
    # Rows that are sure to have an outcome need no weight, and a few without are split by chance.
    certain = np.count_nonzero(fit.values[task.rows] < _CERTAIN)
    if task.name.role == "response" and certain < len(features.names):
        return []
    if np.ptp(1.0 * task.target[task.rows]) == 0:
        return []  # no term is to blame for an arm with no events, which has its own warning
    sizes = np.abs(features.whitening.rotation @ worst.separating_direction)[1:]
    large = np.flatnonzero(sizes > 0.2 * sizes.max(initial=0))
    finding = Separation(
        model=str(task.name),
        columns=tuple(features.names[j + 1] for j in large),
        share=worst.separated,
        weighting=task.name.role in ("sampling", "propensity"),
    )
    complete = all(model.separated == 1 for model in fit.linear_models)
    if strict and finding.weighting and complete:
        raise DataError(finding.text)
    return [finding]


def clipped_counts(
    nuisances: Nuisances, names: Sequence[NuisanceKey], *, everywhere: bool = False
) -> dict[NuisanceKey, int]:
    """For each fitted probability, the clipped rows among those where it is used."""
    sample = nuisances.sample
    counts = {}
    for name in names:
        if name.role == "outcome" or name not in nuisances.fitted:
            continue
        if name.role == "response":
            used = nuisances.observation.rows(name) & sample.known
        elif everywhere:
            used = np.ones(len(sample), dtype=bool)
        elif name == SAMPLING:
            used = sample.in_source(nuisances.weighting.weighted_source)
        else:
            used = nuisances.weighting.rows(name)
        clipped = nuisances.probability(name).clipped(slice(None))
        counts[name] = int(np.count_nonzero(clipped & used))
    return counts


def _clipped_size(nuisances: Nuisances) -> ClippedSize:
    source = nuisances.weighting.weighted_source
    rows = nuisances.sample.source(source)
    weights = nuisances.sample.weights[rows]
    score = nuisances.probability(SAMPLING)

    def size(values: Array) -> float:
        return effective_size(weights * (1 / values[rows].clip(1e-12) - 1))

    return ClippedSize(source=source, after=size(score.values), before=size(score.unclipped))


def clipping(
    nuisances: Nuisances, names: Sequence[NuisanceKey], *, everywhere: bool
) -> list[Finding]:
    clipped = []
    for name, count in clipped_counts(nuisances, names, everywhere=everywhere).items():
        if count:
            limits = nuisances.probability(name).limits
            size = _clipped_size(nuisances) if name == SAMPLING else None
            clipped.append(
                ClippedProbability(model=str(name), rows=count, limits=limits, size=size)
            )
    return [RowsClipped(tuple(clipped))] if clipped else []


def weight_totals(
    nuisances: Nuisances, name: NuisanceKey, sides: Sequence[Side] | None
) -> list[WeightTotal]:
    """What a model's weights add up to; with ``sides``, only those that reach the population."""
    probability = nuisances.probability(name)
    if sides is None or name not in _TO_TARGET or probability.recalibrated:
        return probability.totals
    own = [side for side in sides if side.probability is probability]
    return [total for side in own for total in side.totals(nuisances.sample.clusters)]


def calibration(
    nuisances: Nuisances, names: Sequence[NuisanceKey], sides: Sequence[Side] | None
) -> list[Finding]:
    """The probabilities whose inverse weights do not add up to the rows that they stand for."""
    findings: list[Finding] = []
    for name in names:
        if name.role == "outcome":
            continue
        probability = nuisances.probability(name)
        total = failed_total(weight_totals(nuisances, name, sides))
        if total is not None:
            findings.append(
                Miscalibrated(model=str(name), total=total, recalibrated=probability.recalibrated)
            )
    return findings


def spares_the_target(name: NuisanceKey, sides: Sequence[Side] | None) -> bool:
    """Whether a weighting model leaves every row of the population some chance of a counterpart."""
    if sides is None or name not in _TO_TARGET:
        return False
    own = [side for side in sides if side.probability.fit.task.name == name]
    return bool(own) and all(side.modelled(side.others).min() > _CERTAIN for side in own)
