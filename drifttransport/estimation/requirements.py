"""What a method needs of a study: enough rows in each arm, and the cohort's outcomes."""

from dataclasses import replace

import numpy as np

from .._utils.text import plural
from ..data.basis import drift_bases
from ..data.design import Design
from ..data.outcome import OutcomeKind
from ..exceptions import DataError
from ..source import ARMS, CONTROL, TREATED, Source
from .planning import drop_unobserved
from .study import Study


def check_arms(study: Study, source: Source) -> None:
    """Refuse a source that has fewer than two outcomes, or clusters, in an arm."""
    design = study.design
    sample = design.sample
    for arm in study.plan.arms(source):
        if (sample.cell(source, arm) & sample.known).sum() < 2:
            raise _too_few_rows(design, source, arm)
        if sample.clusters_in(source, arm) < 2:
            raise DataError(
                f"The {source}'s {ARMS[arm]} rows are all one cluster of {design.names.groups!r}, "
                "so the effect cannot be told from that cluster's own. Each arm needs several."
            )


def _too_few_rows(design: Design, source: Source, arm: int) -> DataError:
    rows = design.sample.cell(source, arm)
    count = int((rows & design.sample.known).sum())
    found = plural(count, f"{ARMS[arm]} row")
    if count < rows.sum():
        found += " with an outcome"
    text = (
        f"The {source} has {found} in column {design.names.treatment!r} (treated is "
        f"{design.names.treated}); each arm needs more. Check treated=, any subset, and the rows "
        "dropped as missing."
    )
    if source is Source.COHORT:
        text += " combine() and fit_known_drift() need no cohort arms."
    elif arm == CONTROL and not rows.any():
        text += " A single-arm trial needs population='trial', and a cohort that is all controls."
    return DataError(text)


def observed(study: Study) -> Study:
    """The study without the cohort's rows that lack a treatment or, unless weighted, an outcome."""

    def make() -> Study:
        if study.imputations:
            return study.mapped(observed)
        design = drop_unobserved(study.design, study.plan.population)
        return study if design is study.design else replace(study, design=design)

    return study.variant(make, "observed")


def with_cohort_arms(study: Study, method: str) -> Study:
    """The `observed` rows, checked for a ``method`` that needs the cohort's outcomes."""

    def make() -> Study:
        if study.imputations:
            return study.mapped(lambda part: with_cohort_arms(part, method))
        study.plan.require_second_contrast(method)
        _check_cohort_has_values(study.design, method)
        kept = observed(study)
        check_arms(kept, Source.COHORT)
        _check_cohort_outcome_varies(kept.design)
        if kept is study:
            return study
        # A sieve is sized and placed on the rows that it is fitted to.
        return replace(kept, bases=drift_bases(kept.design, study.sieve, study.bases[0]))

    return study.variant(make, "complete")


def _check_cohort_has_values(design: Design, method: str) -> None:
    sample = design.sample
    lacking = []
    if np.isnan(sample.outcome[sample.cohort]).all():
        lacking.append(f"outcome {design.outcome.name!r}")
    if np.isnan(sample.treatment[sample.cohort]).all():
        lacking.append(f"treatment {design.names.treatment!r}")
    if lacking:
        raise DataError(
            f"{method}() needs the cohort's {' and '.join(lacking)}, which no cohort row has. "
            "With covariates only, use combine(), fit_known_drift() and diagnostics()."
        )


def _could_be_chance(design: Design, value: float) -> bool:
    """Whether a cohort with no events, or only events, is in line with an arm of the trial."""
    sample = design.sample
    if not (design.outcome.is_timed or design.outcome.levels is not None):
        return False
    in_cohort = sample.known[sample.cohort].sum()
    for arm in (CONTROL, TREATED):
        own = sample.outcome[sample.cell(Source.TRIAL, arm) & sample.known]
        share = len(own) / (len(own) + in_cohort)
        if len(own) and share ** np.count_nonzero(own != value) > 0.001:
            return True
    return False


def _check_cohort_outcome_varies(design: Design) -> None:
    values = design.sample.outcome[design.sample.cohort]
    least = float(np.nanmin(values))
    if least == np.nanmax(values) and not _could_be_chance(design, least):
        raise DataError(
            f"The outcome {design.outcome.name!r} is constant in the cohort. If that is "
            "a placeholder, set it to NaN and use fit_known_drift()."
        )


def for_the_paper(study: Study, method: str) -> Study:
    """`with_cohort_arms`, for one of the paper's estimators, which are defined for the cohort."""
    study.plan.require_whole_cohort(method)
    return with_cohort_arms(study, method)


def check_shared_terms(study: Study, method: str) -> None:
    """Refuse a ``method`` that fits one outcome model to the rows of both sources."""
    if any(study.spec.has_own_terms(source) for source in Source):
        raise ValueError(
            f"{method}() needs the same covariates in both sources, so it cannot use cohort_only=, "
            "trial_only= or trials=. For an unconfounded cohort, combine(gamma=1) can."
        )


def has_outcome(study: Study) -> bool:
    return study.design.outcome.kind is not OutcomeKind.NONE


def check_has_outcome(study: Study, method: str) -> None:
    if not has_outcome(study):
        raise DataError(
            f"{method}() needs an outcome, and this model has none. diagnostics() needs none; "
            "with_outcome() adds one that is in the data."
        )
