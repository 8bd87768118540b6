"""A design with its learners and split, and the rows of it that a method can use."""

import operator
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._utils.cache import Cached
from .._utils.text import plural
from .._utils.typing import IntArray
from ..data.arrays import ArrayNames
from ..data.basis import DriftBasis, drift_bases
from ..data.design import Design
from ..data.rows import heavy_loss
from ..data.sieve import Sieve
from ..exceptions import DataError, Note, announce
from ..nuisance.fitted import Nuisances, NuisanceSpec
from ..nuisance.folds import DEFAULT_FOLDS, Folds
from ..nuisance.regression import COHORT_MODELS, SAMPLING, TRIAL_MODELS, NuisanceKey
from ..source import ARMS, Source
from .aipw import SourceEstimates
from .pooling import PooledEstimate
from .target import Target


@dataclass(frozen=True, eq=False)
class Study(Cached):
    """A design with the learners and split that are fitted to it. It caches their fits.

    ``seeded`` says whether the user chose the seed, and ``array_names`` is given for a model built
    from arrays. ``announced`` holds the warnings that were issued when the model was built.

    With multiple imputation, ``imputations`` holds a study for each completed frame. `sources`
    then pools them, and the design and nuisances are the first one's.
    """

    design: Design
    sieve: Sieve | None
    bases: list[DriftBasis]
    spec: NuisanceSpec
    learner_label: str
    split: str | int
    seed: int
    seeded: bool
    array_names: ArrayNames | None
    announced: tuple[Note, ...] = ()
    imputations: tuple["Study", ...] = ()

    def __post_init__(self) -> None:
        assert self.each[0].design is self.design and self.each[0].spec is self.spec

    @classmethod
    def pooling(cls, parts: Sequence["Study"]) -> "Study":
        return parts[0] if len(parts) == 1 else replace(parts[0], imputations=tuple(parts))

    @property
    def each(self) -> tuple["Study", ...]:
        """The study of each imputation; without imputation, itself."""
        return self.imputations or (self,)

    def mapped(self, change: Callable[["Study"], "Study"]) -> "Study":
        """The study with each imputation changed; itself, with its fits, if none is."""
        parts = [change(part) for part in self.each]
        return self if all(map(operator.is_, parts, self.each)) else Study.pooling(parts)

    def nuisances(self, parts: int = 2, split: str | int | None = None) -> Nuisances:
        """``parts`` is two or, where a drift is estimated, three; it matters in a holdout."""
        if self.imputations:
            return self.imputations[0].nuisances(parts, split)
        chosen, sample = split or self.split, self.design.sample
        return self.cached(
            lambda: Nuisances(sample, self.spec, Folds.of(sample, chosen, parts, self.seed)),
            "nuisances",
            chosen,
            parts if chosen == "holdout" else 0,
        )

    @property
    def out_of_sample(self) -> Nuisances:
        """The model's split, or cross-fitting if it has none."""
        return self.nuisances(split=DEFAULT_FOLDS if self.split == "none" else None)

    @cached_property
    def target(self) -> Target:
        return Target(self.nuisances())

    @cached_property
    def sources(self) -> SourceEstimates:
        if self.imputations:
            return SourceEstimates.pooling([part.sources for part in self.imputations])
        return SourceEstimates(self.design, self.target)

    @property
    def width(self) -> int:
        """The most columns that a nuisance or the drift has."""
        widths = (matrix.shape[1] for matrix in self.design.sample.features.values())
        return max(len(self.bases[0].names), *widths)

    def take(self, rows: IntArray) -> "Study":
        return self.mapped(lambda part: replace(part, design=part.design.take(rows)))

    def announce(self, notes: Iterable[Note]) -> None:
        """Issue a method's warnings, and any about these rows that are new."""
        announce([*self.design.notes, *notes], self.announced)


def check_arms(study: Study, source: Source) -> None:
    names, sample = study.design.names, study.design.sample
    for arm in study.spec.arms(source):
        name, rows = ARMS[arm], sample.cell(source, arm)
        count = int((rows & sample.known).sum())
        if count < 2:
            raise DataError(
                f"The {source} has {plural(count, f'{name} row')}"
                f"{' with an outcome' * (count < int(rows.sum()))} in column "
                f"{names.treatment!r} (treated is {names.treated}); each arm needs "
                "more. Check treated=, any subset, and the rows dropped as missing."
                + (
                    ""
                    if source is Source.TRIAL
                    else " combine() and fit_known_drift() need no cohort arms."
                )
                + " A single-arm trial needs population='trial', and a cohort that is all controls."
                * (source is Source.TRIAL and not arm and not rows.any())
            )
        if sample.clusters_in(source, arm) < 2:
            raise DataError(
                f"The {source}'s {name} rows are all one cluster of {names.groups!r}, so "
                "the effect cannot be told from that cluster's own. Each arm needs several."
            )


def observed_arms(study: Study) -> list[int]:
    """The cohort's arms that have outcomes."""
    sample = study.design.sample
    return [arm for arm in (0, 1) if (sample.cell(Source.COHORT, arm) & sample.known).sum() > 1]


def has_two_estimates(study: Study) -> bool:
    """Whether the cohort gives an estimate of its own, beside the trial's."""
    spec = study.spec
    return not spec.single_arm and (spec.external_controls or len(observed_arms(study)) == 2)


def missing_information(study: Study) -> list[float]:
    """The fraction of missing information in each source's estimate of the difference."""
    found = []
    with suppress(DataError):
        for source in tuple(Source)[: 1 + (has_two_estimates(study) and observed(study) is study)]:
            if isinstance(estimate := study.sources.effect(source), PooledEstimate):
                found.append(estimate.missing_information)
    return found


def trial_nuisances(study: Study) -> tuple[NuisanceKey, ...]:
    """Those behind the trial's answer, which for a single arm include the external controls'."""
    if study.spec.population == "trial" and not study.spec.single_arm:
        return tuple(name for name in TRIAL_MODELS if name != SAMPLING)
    return TRIAL_MODELS + COHORT_MODELS * (study.spec.single_arm and study.spec.external_controls)


def for_population(study: Study) -> Study:
    """Note the arms that the design lacks, and drop the cohort rows that its target cannot use."""
    sample = study.design.sample
    if study.spec.population in ("cohort", "both") and not sample.summary_size:
        return study
    target = study.target
    sizes = {(source, arm): sample.cell(source, arm).sum() for source in Source for arm in (0, 1)}
    absent = {cell for cell, size in sizes.items() if not size}
    if target.arm is not None:
        if sizes[Source.COHORT, target.arm] < 2:
            raise DataError(
                f"population={target.population!r} needs such rows in the cohort, but column "
                f"{study.design.names.treatment!r} marks {sizes[Source.COHORT, target.arm]} there."
            )
        study, allowed = (
            _observed(study, outcomes=False) or study,
            {(Source.COHORT, 1 - target.arm)},
        )
        if study.spec.has_own_terms(Source.COHORT):
            text = (
                f"The trial's estimates miss how the cohort_only= terms set {target.label} apart, "
                "so that counts as drift, in the arms' means too."
            )
            notes = (*study.design.notes, Note(text))
            study = replace(study, design=replace(study.design, notes=notes))
    elif target.population == "trial" and (Source.COHORT, 1) in absent and observed_arms(study):
        study, allowed = observed(study), {(Source.COHORT, 1), (Source.TRIAL, 0)}
    elif sample.summary_size:
        allowed = {(Source.TRIAL, 0)}
    else:
        return study
    return replace(study, spec=replace(study.spec, absent=frozenset(absent & allowed)))


def observed(study: Study) -> Study:
    """The study without the cohort's rows that lack a treatment or, unless weighted, an outcome."""
    if study.imputations:
        return study.cached(partial(study.mapped, observed), "observed")
    return study.cached(partial(_observed, study), "observed") or study


def _observed(study: Study, outcomes: bool = True) -> Study | None:
    design, sample, names = study.design, study.design.sample, study.design.names
    gaps = {names.treatment: np.isnan(sample.treatment)}
    if outcomes and not sample.dropout:
        gaps[design.outcome.name] = sample.missing
    rows = np.flatnonzero(~np.logical_or.reduce(list(gaps.values())))
    if not (lost := len(sample) - len(rows)):
        return None
    lacking = [name for name, gap in gaps.items() if gap.any()]
    text = (
        f"Dropped {plural(lost, 'cohort row')} with no {'outcome or ' * (len(gaps) > 1)}treatment"
    )
    if study.spec.population == "trial":
        text += "."
    else:
        text += ", so the effect is that among the other cohort rows."
        text += " fit_known_drift() keeps them." * (study.target.arm is None)
    if design.outcome.name in lacking:
        text += " missing='weight' keeps those that lack only the outcome."
    notes = Note(text), *heavy_loss("cohort", lost, len(sample) - sample.n_trial, lacking)
    dropped = {**design.dropped, "cohort": design.dropped["cohort"] + lost}
    return replace(
        study, design=replace(design.take(rows), dropped=dropped, notes=design.notes + notes)
    )


def with_cohort_arms(study: Study, method: str) -> Study:
    """The `observed` rows, checked for a ``method`` that needs both of the cohort's arms."""
    if study.imputations:
        change = partial(with_cohort_arms, method=method)
        return study.cached(partial(study.mapped, change), "complete")
    return study.cached(partial(_with_cohort_arms, study, method), "complete") or study


def _with_cohort_arms(study: Study, method: str) -> Study | None:
    design, sample = study.design, study.design.sample
    if sample.summary_size:
        raise DataError(
            f"{method}() needs the cohort's rows, not its summaries. Use combine(), "
            "fit_known_drift(), sensitivity() and diagnostics()."
        )
    if study.spec.absent and not has_two_estimates(study):
        source = "trial" if study.spec.single_arm else "cohort"
        raise DataError(
            f"{method}() needs both of the {source}'s arms. Use combine(), which does not."
        )
    lacking = [
        f"{role} {name!r}"
        for role, name, values in (
            ("outcome", design.outcome.name, sample.outcome),
            ("treatment", design.names.treatment, sample.treatment),
        )
        if np.isnan(values[sample.cohort]).all()
    ]
    if lacking:
        raise DataError(
            f"{method}() needs the cohort's {' and '.join(lacking)}, which no cohort row has. "
            "With covariates only, use combine(), fit_known_drift() and diagnostics()."
        )
    kept = observed(study)
    check_arms(kept, Source.COHORT)
    outcome = kept.design.sample.outcome[kept.design.sample.cohort]
    if np.nanmin(outcome) == np.nanmax(outcome):
        raise DataError(
            f"The outcome {design.outcome.name!r} is constant in the cohort. If that is "
            "a placeholder, set it to NaN and use fit_known_drift()."
        )
    # A sieve is sized and placed on the rows that it is fitted to.
    return (
        None
        if kept is study
        else replace(kept, bases=drift_bases(kept.design, study.sieve, study.bases[0]))
    )


def for_the_paper(study: Study, method: str) -> Study:
    """`with_cohort_arms`, for one of the paper's estimators, which are defined for the cohort."""
    if study.spec.population != "cohort":
        raise ValueError(
            f"{method}() is the paper's estimator, which is defined for the whole cohort. For "
            f"population={study.spec.population!r}, call combine(), bounds() or fit_known_drift()."
        )
    return with_cohort_arms(study, method)


def check_shared_terms(study: Study, method: str) -> None:
    """Refuse a ``method`` that fits one outcome model to the rows of both sources."""
    if any(study.spec.has_own_terms(source) for source in Source):
        raise ValueError(
            f"{method}() needs the same covariates in both sources, so it cannot use cohort_only=, "
            "trial_only= or trials=. For an unconfounded cohort, combine(gamma=1) can."
        )
