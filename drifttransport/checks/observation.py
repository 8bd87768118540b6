"""Notes on how dropout and censoring were allowed for."""

from collections.abc import Iterator

import numpy as np

from .._utils.typing import Array
from ..data.design import Design
from ..estimation.estimate import critical_value, unit_totals
from ..estimation.target import Target
from ..exceptions import CalibrationWarning, OverlapWarning
from ..findings.base import Finding, Note
from ..nuisance.augmentation import Augmentation
from ..nuisance.fitted import Nuisances
from ..nuisance.regression import NuisanceKey
from ..source import Source

EXTREME_WEIGHT = 10
_CHANCE = 0.002  # of a false alarm in one arm
_IMBALANCE = 0.02  # in SDs: any less is harmless, however sure
_SHARE = 0.1  # of the target


def observation_weight_notes(design: Design, nuisances: Nuisances, source: Source) -> list[Finding]:
    sample = nuisances.sample
    rows, largest = (
        sample.source(source),
        float(np.max(nuisances.observation.observation_weights(source))),
    )
    if sample.known[rows].all() or not sample.reweighted:
        return []
    missing = int(sample.missing[rows].sum())
    counts = {"missing": missing, "censored": int((~sample.known[rows]).sum()) - missing}
    lost = " and ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)
    arms = [
        a
        for arm in (0, 1)
        for a in nuisances.observation.augmentations(NuisanceKey("outcome", source, arm))
    ]
    censoring = max((float(np.exp(a.hazards.marginal[-1])) for a in arms), default=0)
    kind = "censoring" if counts["censored"] and (censoring > largest or not arms) else "dropout"
    text = f"The {source}'s outcomes are {'augmented and ' * bool(arms)}weighted for {lost}"
    what = "an arm's Kaplan-Meier weight" if censoring > largest else "the largest weight"
    text += f"; {what} reaches {max(largest, censoring):.3g}"
    note = Note(f"{text}.")
    if max(largest, censoring) > EXTREME_WEIGHT:
        remedy = {
            "censoring": "Choose an earlier horizon",
            "dropout": "Restrict the data to covariate values at which outcomes are seen",
        }[kind]
        text = f"Extreme {kind} weights. {text}, so its interval cannot be trusted. {remedy}."
        note = Note(text, OverlapWarning)
    return [
        note,
        *_unfollowed(design, nuisances, source, arms),
        *_unbalanced(design, nuisances, source),
    ]


def _unbalanced(design: Design, nuisances: Nuisances, source: Source) -> Iterator[Finding]:
    """Censoring weights should give the known outcomes the covariates of their whole arm."""
    roles = "covariates", nuisances.spec.role(NuisanceKey("outcome", source, 0))
    columns = {name: column for role in roles for name, column in _named_columns(design, role)}
    gaps: dict[str, float] = {}
    for rows, model in filter(
        None, (nuisances.observation.censoring_model(source, arm) for arm in (0, 1))
    ):
        weights, influence = model.weights / model.weights.sum(), np.zeros(len(rows))
        weighted = weights * nuisances.sample.known[rows] / np.maximum(model.probability, 1e-100)
        for name, column in columns.items():
            if not np.ptp(column := column[rows]) > 0:
                continue
            column -= weights @ column
            column /= np.sqrt(weights @ column**2)
            gap = weighted @ column / weighted.sum()
            terms = weighted * (column - gap) / weighted.sum()
            influence[rows] = terms + model.correction(terms) - weights * column
            error = np.linalg.norm(unit_totals(influence, nuisances.sample))
            if abs(gap) > max(_IMBALANCE, critical_value(_CHANCE / len(columns)) * error):
                gaps[name] = max(abs(gap), gaps.get(name, 0))
    if gaps:
        yield Note(
            f"The {source}'s censoring weights fail to balance "
            f"{', '.join(sorted(gaps, key=lambda name: -gaps[name])[:3])} (off by up to "
            f"{max(gaps.values()):.2f} SD), so the estimates may be biased. Use "
            "censoring='augmented'.",
            CalibrationWarning,
        )


def _named_columns(design: Design, role: str) -> Iterator[tuple[str, Array]]:
    """A model's columns, and one for the reference level of each factor."""
    features, columns = design.features[role], design.columns[role]
    yield from zip(map(repr, features.names[1:]), columns.T[1:], strict=True)
    for term, own in features.term_columns.items():
        if len(own) > 1 and term in features.terms.categorical:
            yield f"the reference level of {term!r}", 1 - columns[:, own].sum(axis=1)


def _unfollowed(
    design: Design, nuisances: Nuisances, source: Source, arms: list[Augmentation]
) -> Iterator[Finding]:
    """Name the covariate values at which an arm has many censored rows, and none that lasts."""
    target, role = Target(nuisances), nuisances.spec.role(NuisanceKey("outcome", source))
    parts: dict[tuple[str, str], tuple[float, str]] = {}
    for hazards in (arm.hazards for arm in arms):
        lost = hazards.censoring.sets.censored
        followed = hazards.time > hazards.time[lost].max()
        least = np.log(_CHANCE / design.columns[role].shape[1])
        least /= np.log(lost.sum() / (lost | followed).sum())  # more than chance would put beyond
        for name, column in _named_columns(design, role):
            own = column[hazards.rows]
            for sign, side in ((1, "above"), (-1, "below")):
                edge = (sign * own[followed]).max()
                beyond = sign * own > edge
                if lost[beyond].sum() < max(least, beyond.sum() / 4):
                    continue
                share = float(target.mean(sign * column[target.rows] > edge).value)
                where = f"is {side} {sign * edge:.3g}"
                if np.isin(own, (0, 1)).all():
                    where = "holds" if sign > 0 else "does not hold"
                if share >= max(_SHARE, parts.get((name, side), (0.0, ""))[0]):
                    parts[name, side] = share, f"{name} {where} ({share:.0%} of {target.label})"
    if parts:
        places = "; or ".join(text for _, text in sorted(parts.values(), reverse=True)[:3])
        yield Note(
            f"Censoring leaves an arm of the {source} with no row followed to the horizon where "
            f"{places}. The answer there is the event model's, which takes hazards to be "
            "proportional. Compare an earlier horizon.",
            OverlapWarning,
        )
