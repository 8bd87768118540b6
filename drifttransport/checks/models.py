"""What a reader of any result should know about the nuisances and rows behind it."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy.special import chdtrc

from .._utils.linalg import effective_size, totals, weighted_quantile
from .._utils.text import listing, plural
from .._utils.typing import Array, IntArray
from ..data.design import Design
from ..data.roles import trials_term
from ..data.sample import Sample
from ..estimation.estimate import PointEstimate
from ..estimation.scales import EffectScale
from ..estimation.study import Study
from ..estimation.target import Target
from ..exceptions import (
    AliasedColumnWarning,
    CalibrationWarning,
    DataError,
    OutOfRangeWarning,
    SeparationWarning,
    SmallSampleWarning,
)
from ..findings.base import Finding, Note
from ..nuisance.fitted import Nuisances
from ..nuisance.regression import COHORT_PROPENSITY, SAMPLING, NuisanceKey, Regression
from ..source import ARMS, Source
from .observation import observation_weight_notes
from .overlap import arm_overlap, cohort_overlap, source_overlap

FEW_ROWS, ROWS_PER_COLUMN, EVENTS_PER_COLUMN = 10, 2, 5
FEW_CLUSTERS, FEW_CLUSTERS_IN_ARM = 10, 5
FEW_DF = 2.5
# SDs of the clusters' chances of treatment. Between the two, their allocation matters only if it
# follows their outcomes, or if there are too few to tell: clustered errors allow for the rest.
_SLIGHT, _PLAIN = 0.03, 0.1
_LEVEL = 0.001
_FEWER = "drop covariates that bear little on the outcome"


def nuisance_warnings(
    study: Study,
    nuisances: Nuisances,
    names: Sequence[NuisanceKey],
    *,
    everywhere: bool = False,
    strict: bool = True,
) -> list[Finding]:
    """Notes on those of the named nuisances that are fitted.

    A probability is used on its own source's rows, or ``everywhere``. If ``strict``, complete
    separation raises.
    """
    if (
        SAMPLING in names and study.plan.population.arm is not None
    ):  # it is part of the trial's weights
        names = [*names, COHORT_PROPENSITY]
    fitted = tuple(name for name in dict.fromkeys(names) if name in nuisances.fitted)
    make = partial(_findings, study, nuisances, fitted, everywhere, strict)
    return list(nuisances.cached(make, "nuisance_warnings", fitted, everywhere, strict))


def _findings(
    study: Study, nuisances: Nuisances, names: Sequence[NuisanceKey], everywhere: bool, strict: bool
) -> list[Finding]:
    design, target = study.design, Target(nuisances)
    # With external controls the cohort has outcomes, but no propensity.
    cohort = any(name.source is Source.COHORT for name in names)
    findings = [
        n
        for name in names
        for n in linear_model(design, nuisances.fitted[name], study.spec.role(name), strict)
    ]
    findings += calibration(nuisances, names) + clipping(nuisances, names, everywhere)
    if SAMPLING in names:
        findings += (
            []
            if (not target.population.includes(Source.COHORT))
            else source_overlap(design, target)
        )
        findings += (
            cohort_overlap(design, nuisances)
            if target.population.includes(Source.TRIAL) and (cohort or not strict)
            else []
        )
    if design.sample.clusters is not None and any(
        n == SAMPLING or n.source is Source.TRIAL for n in names
    ):
        findings += unequal_allocation(design, nuisances)
    if COHORT_PROPENSITY in names:
        findings += arm_overlap(design, target)
    for source in {name.source: None for name in names if name.role == "outcome"}:
        if source is not None and design.sample.reweighted:
            findings += observation_weight_notes(design, nuisances, source)
    roles = (
        study.spec.role(NuisanceKey("outcome", source)) for source in (Source.COHORT, Source.TRIAL)
    )
    columns = [design.sample.features[role].shape[1] for role in roles]
    return findings + few_rows(design, cohort, columns) + few_clusters(design, cohort)


def linear_model(design: Design, fit: Regression, role: str, strict: bool) -> Iterator[Finding]:
    name, models = fit.task.name, fit.linear_models
    features = design.features[role]
    # One of several stacked trials, taken alone, has no use for the factor that tells them apart.
    stacked = features.term_columns.get(trials_term(design.names.trials), ())
    aliased = sorted({j for model in models for j in model.aliased if j not in stacked})
    if aliased:
        yield Note(
            f"The {name} model dropped {listing(features.names[j] for j in aliased)}: constant "
            "or collinear among the rows it was fitted on. Merging rare levels would help.",
            AliasedColumnWarning,
        )
    model = max(models, key=lambda model: model.separated, default=None)
    if model is None or model.separating_direction is None:
        return
    # Rows that are sure to have an outcome need no weight, and a few without are split by chance.
    if name.role == "response" and (fit.values[fit.task.rows] < 1e-4).sum() < len(features.names):
        return
    if np.ptp(1.0 * fit.task.target[fit.task.rows]) == 0:
        return  # no term is to blame for an arm with no events, which has its own warning
    sizes = np.abs(features.whitening.rotation @ model.separating_direction)[1:]
    culprits = [features.names[j + 1] for j in np.flatnonzero(sizes > 0.2 * sizes.max(initial=0))]
    text = (
        f"Separation in the {name} model: {listing(culprits) or 'the intercept'} predicts "
        f"{100 * model.separated:.3g}% of its rows perfectly. "
    )
    weighting = name.role in ("sampling", "propensity")
    text += (
        "Restrict the data to where the groups overlap. Removing the term only hides the gap, "
        "unless it has no bearing on the outcome."
        if weighting
        else "Coarsen the term, if its levels are rare."
    )
    if strict and weighting and all(m.separated == 1 for m in models):
        raise DataError(text)
    yield Note(text, SeparationWarning)


def clipped_counts(
    nuisances: Nuisances, names: Sequence[NuisanceKey], everywhere: bool = False
) -> dict[NuisanceKey, int]:
    """For each fitted probability, the clipped rows among those where it is used."""
    sample, counts = nuisances.sample, {}
    for name in names:
        if name.role == "outcome" or name not in nuisances.fitted:
            continue
        rows = (
            nuisances.sample.in_source(nuisances.weighting.weighted_source)
            if name == SAMPLING
            else nuisances.family(name).rows(name)
        )
        if name.role == "response":
            rows = rows & sample.known
        elif everywhere:
            rows = np.ones_like(rows)
        counts[name] = int(
            np.count_nonzero(nuisances.probability(name).clipped(slice(None)) & rows)
        )
    return counts


def clipping(nuisances: Nuisances, names: Sequence[NuisanceKey], everywhere: bool) -> list[Finding]:
    parts = []
    for name, count in clipped_counts(nuisances, names, everywhere).items():
        if not count:
            continue
        probability, rows = (
            nuisances.probability(name),
            nuisances.sample.in_source(nuisances.weighting.weighted_source),
        )
        parts.append("{} {:,} to [{:.2g}, {:.6g}]".format(name, count, *probability.limits))
        if name == SAMPLING:
            after, before = (
                effective_size(nuisances.sample.weights[rows] * (1 / score[rows].clip(1e-12) - 1))
                for score in (probability.values, probability.unclipped)
            )
            source = Source.TRIAL if rows[0] else Source.COHORT
            parts[-1] += (
                f" (the {source}'s effective size is {after:,.0f}, and {before:,.0f} before)"
            )
    return [Note(f"Rows clipped: {'; '.join(parts)}.")] if parts else []


def calibration(nuisances: Nuisances, names: Sequence[NuisanceKey]) -> list[Finding]:
    findings: list[Finding] = []
    for name in names:
        if name.role == "outcome" or (found := nuisances.probability(name)).failed_total is None:
            continue
        text = f"The {name}'s weights add up to {found.failed_total:.0%} of the rows they stand for"
        if found.recalibrated:
            text += ", so it was recalibrated. Class weights, resampling and overfitting do this."
        else:
            text += ", so its logistic model is wrong, and the answer leans on the outcome models. "
            text += "Add squares, splines or interactions to its terms."
        findings.append(Note(text, CalibrationWarning))
    return findings


def _untrusted(text: str, remedy: str) -> Finding:
    return Note(f"{text}, so its interval cannot be trusted. {remedy}", SmallSampleWarning)


def few_rows(design: Design, cohort_arms: bool, columns: Sequence[int] = (1, 1)) -> list[Finding]:
    """Warn of an arm with too few rows, or events, for its ``columns``: (cohort, trial)."""
    sample = design.sample
    findings: list[Finding] = []
    for source in tuple(Source)[: 1 + cohort_arms]:
        for arm, name in enumerate(ARMS):
            rows, kind = sample.cell(source, arm) & sample.known, f"{name} row"
            count, enough = (
                int(np.count_nonzero(rows)),
                max(FEW_ROWS, ROWS_PER_COLUMN * columns[source is Source.TRIAL]),
            )
            where = f"in {design.names.treatment!r}"
            if sample.levels is not None and count >= enough:
                high = int(np.count_nonzero(sample.outcome[rows] == sample.levels[1]))
                count, level = min((high, sample.levels[1]), (count - high, sample.levels[0]))
                enough = max(FEW_ROWS, EVENTS_PER_COLUMN * columns[source is Source.TRIAL])
                where = f"where {design.outcome.name!r} is {level:g}"
            if count < enough and sample.cell(source, arm).any():
                text = f"The {source} has only {plural(count, kind)} {where}"
                text += f", under {enough}"
                findings.append(_untrusted(text, f"Use more data, or {_FEWER}."))
    return findings


def few_clusters(design: Design, cohort_arms: bool) -> list[Finding]:
    sample, remedy = design.sample, "It needs more clusters."
    findings: list[Finding] = []
    if sample.clusters is None:
        return findings
    codes = {source: np.unique(sample.clusters[sample.source(source)]) for source in Source}
    for source, found in codes.items():
        if len(found) < FEW_CLUSTERS:
            count = plural(len(found), "cluster")
            text = f"The {source} has only {count} in {design.names.groups!r}"
            text += f", under {FEW_CLUSTERS}"
            findings.append(_untrusted(text, remedy))
        elif source is Source.TRIAL or cohort_arms:
            for arm, name in enumerate(ARMS):
                if 0 < (clusters := sample.clusters_in(source, arm)) < FEW_CLUSTERS_IN_ARM:
                    text = f"The {source}'s {name} rows lie in only {clusters} clusters"
                    findings.append(_untrusted(text, remedy))
    if shared := len(np.intersect1d(codes[Source.TRIAL], codes[Source.COHORT])):
        text = f"{plural(shared, 'cluster label')} in both sources: each is taken as one cluster."
        findings.append(Note(text))
    return findings


def _follows_outcomes(sample: Sample, codes: IntArray, gaps: Array) -> bool:
    """Whether clusters with more treated rows than expected may differ in their outcomes."""
    centred = np.zeros(len(sample))
    for rows in (sample.cell(Source.TRIAL, arm) & sample.known for arm in (0, 1)):
        centred[rows] = sample.outcome[rows] - sample.outcome[rows].mean()
    terms = gaps * totals(centred[sample.trial], codes) / np.bincount(codes)
    return len(terms) < FEW_CLUSTERS or abs(terms.sum()) > 3 * np.sqrt(len(terms) * terms.var())


def unequal_allocation(design: Design, nuisances: Nuisances) -> list[Finding]:
    """Warn if the trial's clusters differ in their treated shares by more than its propensity says.

    Pearson's statistic is referred to the scaled χ² that has its mean and variance.
    """
    sample = nuisances.sample
    assert sample.clusters is not None
    codes = np.unique(sample.clusters[sample.trial], return_inverse=True)[1]
    treatment, sizes = sample.treatment[sample.trial], np.bincount(codes)
    shares = totals(treatment, codes) / sizes
    if np.average(np.abs(shares - 0.5) > 0.45, weights=sizes) > 0.5:
        return []  # whole clusters were randomised
    chance = nuisances.weighting.trial_propensity(sample.trial)
    gaps = totals(treatment - chance - np.mean(treatment - chance), codes)
    binomial = chance * (1 - chance)
    variances = totals(binomial, codes)
    kurtosis = float(np.mean(totals(binomial * (1 - 6 * binomial), codes) / variances**2))
    scale, statistic = 1 + max(kurtosis, 0) / 2, np.sum(gaps**2 / variances)
    excess = np.sum((gaps**2 - variances) / sizes) / sizes.sum()
    if chdtrc((len(sizes) - 1) / scale, statistic / scale) >= _LEVEL or excess < _SLIGHT**2:
        return []
    if excess < _PLAIN**2 and not _follows_outcomes(sample, codes, gaps):
        return []
    low, high = weighted_quantile(shares, 1.0 * sizes, np.array([0.1, 0.9]))
    text = (
        f"Unequal allocation: the trial's clusters in {design.names.groups!r} treat from about "
        f"{low:.0%} to {high:.0%} of their rows, which neither chance nor the propensity explains "
        f"(p < {_LEVEL:g}). That can give a false effect. Name the column of stacked trials, or of "
        "sites with their own ratios, in trials=; or pass each row's trial_propensity."
    )
    return [Note(text, CalibrationWarning)]


def few_df(design: Design, estimator: str, measure: PointEstimate) -> list[Finding]:
    if measure.df >= FEW_DF:
        return []
    units = "rows" if design.sample.clusters is None else "clusters"
    text = (
        f"The {estimator.replace(' ', '-')} estimate rests on a few heavily weighted {units} "
        f"({measure.df:.1f} degrees of freedom)"
    )
    return [_untrusted(text, f"Restrict the data to where the groups overlap, or {_FEWER}.")]


def range_notes(
    design: Design, effect: EffectScale, what: str, values: Sequence[float]
) -> list[Finding]:
    outside = [value for value in values if abs(value) > 1]
    if effect.is_ratio or not (outside and design.outcome.is_risk):
        return []
    text = f"{what} ({outside[0]:.3g}) lies outside [-1, 1], which no risk difference can."
    return [Note(text, OutOfRangeWarning)]
