"""What a reader of any result should know about the nuisances and rows behind it."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._checks import listing, plural
from .._linalg import select_rows
from ..design.build import Design
from ..estimators.diagnostics import effective_size
from ..estimators.transport import sampling_odds
from ..exceptions import (
    AliasedColumnWarning,
    DataError,
    Note,
    OutOfRangeWarning,
    OverlapWarning,
    SeparationWarning,
    SmallSampleWarning,
)
from ..nuisance.fitted import ARMS, Nuisances, Regression
from ..nuisance.linear import LinearFit

TRIAL = ("sampling score", "trial propensity", "trial control outcome", "trial treated outcome")
COHORT = ("cohort propensity", "cohort control outcome", "cohort treated outcome")

FEW_CLUSTERS = 20
POOR_EFFECTIVE_SHARE = 0.1
POOR_CLIPPED_SHARE = 0.05


def review(
    design: Design, nuisances: Nuisances, names: Sequence[str], strict: bool = True
) -> list[Note]:
    """Notes on the named nuisances that are fitted. If strict, complete separation raises."""
    fits = {name: nuisances.fitted[name] for name in names if name in nuisances.fitted}
    notes: list[Note] = []
    for name, fit in fits.items():
        notes += _linear_model(design, name, fit, strict)
    clipped = {name: fit.n_clipped for name, fit in fits.items()}
    if any(clipped.values()):
        counts = ", ".join(f"{name} {count:,}" for name, count in clipped.items() if count)
        notes.append(
            Note(f"Rows clipped to [{nuisances.clip:g}, {1 - nuisances.clip:g}]: {counts}.")
        )
    if "sampling score" in fits:
        notes += _source_overlap(nuisances)
    if "cohort propensity" in fits:
        notes += _arm_overlap(nuisances)
    return notes + list(_sizes(design, "cohort propensity" in fits))


def _linear_model(design: Design, name: str, fit: Regression, strict: bool) -> Iterator[Note]:
    models = [model for model in fit.models if isinstance(model, LinearFit)]
    features = design.features[fit.role]
    aliased = sorted({j for model in models for j in model.aliased})
    if aliased:
        yield Note(
            f"The {name} model dropped {listing(features.names[j] for j in aliased)}: constant "
            "or collinear among the rows it was fitted on. Merging rare levels would help.",
            AliasedColumnWarning,
        )
    model = max(models, key=lambda model: model.separated, default=None)
    if model is None or model.escape is None:
        return
    pull = np.abs(features.whitening.rotation @ model.escape)[1:]
    culprits = [features.names[j + 1] for j in np.flatnonzero(pull > 0.2 * pull.max(initial=0))]
    text = (
        f"Separation in the {name} model: {listing(culprits) or 'the intercept'} predicts "
        f"{100 * model.separated:.3g}% of its rows perfectly. Remove or coarsen the term, or "
        "restrict the data to where the groups overlap."
    )
    if strict and fit.role != "outcome" and all(m.separated == 1 for m in models):
        raise DataError(text)
    yield Note(text, SeparationWarning)


def _source_overlap(nuisances: Nuisances) -> Iterator[Note]:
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


def _arm_overlap(nuisances: Nuisances) -> Iterator[Note]:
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


def _sizes(design: Design, cohort_arms: bool) -> Iterator[Note]:
    sample = design.sample
    enough = max(10, 3 * sample.features["outcome"].shape[1])
    for trial in (True, False) if cohort_arms else (True,):
        for arm, name in enumerate(ARMS):
            count = int(np.count_nonzero(sample.cell(trial, arm)))
            if count < enough:
                yield Note(
                    f"The {'trial' if trial else 'cohort'} has only {count} {name} rows in "
                    f"{design.labels['treatment']!r}; below {enough}, errors are unreliable. "
                    "Use fewer covariates or more data.",
                    SmallSampleWarning,
                )
            if (clusters := sample.clusters_in(trial, arm)) < FEW_CLUSTERS // 2:
                yield Note(
                    f"The {'trial' if trial else 'cohort'}'s {name} rows lie in only {clusters} "
                    f"clusters; below {FEW_CLUSTERS // 2}, intervals run too narrow.",
                    SmallSampleWarning,
                )
    if sample.clusters is None:
        return
    found = {"trial": sample.clusters[sample.trial], "cohort": sample.clusters[sample.cohort]}
    for source, codes in found.items():
        count = len(np.unique(codes))
        if count < FEW_CLUSTERS:
            yield Note(
                f"The {source} has only {plural(count, 'cluster')} in "
                f"{design.labels['groups']!r}; below {FEW_CLUSTERS}, intervals run too narrow.",
                SmallSampleWarning,
            )
    shared = len(np.intersect1d(found["trial"], found["cohort"]))
    if shared:
        yield Note(
            f"{plural(shared, 'cluster label')} in both sources: each is taken as one cluster, "
            "and the bootstrap draws clusters from both sources together."
        )


def is_risk_difference(design: Design) -> bool:
    return design.sample.levels == (0, 1)


def range_notes(design: Design, what: str, values: Sequence[float]) -> list[Note]:
    outside = [value for value in values if abs(value) > 1]
    if not (outside and is_risk_difference(design)):
        return []
    text = f"{what} ({outside[0]:.3g}) lies outside [-1, 1], which no risk difference can."
    return [Note(text, OutOfRangeWarning)]
