"""The kind of study, decided once. Estimators, checks and wording only read it."""

from dataclasses import dataclass, replace

from .exceptions import DataError
from .source import ARMS, CONTROL, TREATED, Source

#: One arm of one source.
Cell = tuple[Source, int]


@dataclass(frozen=True)
class Population:
    """Whose effect is wanted.

    Attributes
    ----------
    name : str
        The value of ``population=``.
    label, short_name : str
        Its name in a sentence, and in a table.
    sources : tuple
        The sources that its members come from.
    arm : int or None
        The cohort's arm, if it is only that.
    """

    name: str
    label: str
    short_name: str
    sources: tuple[Source, ...]
    arm: int | None = None

    def includes(self, source: Source) -> bool:
        return source in self.sources

    @property
    def is_whole_cohort(self) -> bool:
        return self.sources == (Source.COHORT,) and self.arm is None

    @property
    def weighted_source(self) -> Source:
        """The source that is weighted to be like the other: the trial, unless it is the target."""
        return Source.TRIAL if self.includes(Source.COHORT) else Source.COHORT


POPULATIONS = {
    population.name: population
    for population in (
        Population("cohort", "the cohort", "Cohort", (Source.COHORT,)),
        Population(
            "treated", "the cohort's treated", "Cohort's treated", (Source.COHORT,), TREATED
        ),
        Population(
            "untreated", "the cohort's untreated", "Cohort's untreated", (Source.COHORT,), CONTROL
        ),
        Population("trial", "the trial", "Trial", (Source.TRIAL,)),
        Population("both", "both sources together", "Both sources", (Source.TRIAL, Source.COHORT)),
    )
}


@dataclass(frozen=True, kw_only=True)
class Contrast:
    """One estimate of the effect: its names, the source of each arm, and whether Γ applies."""

    name: str
    short_name: str
    control: Source
    treated: Source
    confounded: bool = False

    @property
    def sources(self) -> tuple[Source, ...]:
        return tuple(source for source in Source if source in (self.control, self.treated))

    @property
    def borrows_controls(self) -> bool:
        """Whether its arms come from different sources, so that δ limits the controls' mean."""
        return self.control is not self.treated

    def drift_share(self, trial_share: float) -> float:
        """The share of δ by which it can be off, given the trial's share of the population.

        That is the share of the population that lies outside its controls' source.
        """
        return 1 - trial_share if self.control is Source.TRIAL else trial_share


TRIAL_ALONE = Contrast(
    name="trial only", short_name="trial", control=Source.TRIAL, treated=Source.TRIAL
)
COHORT_ALONE = Contrast(
    name="cohort only",
    short_name="cohort",
    control=Source.COHORT,
    treated=Source.COHORT,
    confounded=True,
)
BORROWED = Contrast(
    name="external controls", short_name="external", control=Source.COHORT, treated=Source.TRIAL
)
INDIRECT = Contrast(
    name="indirect", short_name="indirect", control=Source.TRIAL, treated=Source.TRIAL
)


@dataclass(frozen=True)
class StudyKind:
    """The contrasts that a design gives, and whether its cohort is known only by summaries."""

    contrasts: tuple[Contrast, ...]
    summaries: bool = False


FULL_COHORT = StudyKind((TRIAL_ALONE, COHORT_ALONE))
#: An outcome that only the cohort has, whose answer then stands in the trial's place too.
COHORT_OUTCOME = StudyKind((COHORT_ALONE, COHORT_ALONE))
COVARIATES_ONLY = StudyKind((TRIAL_ALONE,))
EXTERNAL_CONTROLS = StudyKind((TRIAL_ALONE, BORROWED))
SINGLE_ARM = StudyKind((BORROWED,))
SUMMARIES = StudyKind((TRIAL_ALONE,), summaries=True)
SINGLE_ARM_WITH_SUMMARIES = StudyKind((), summaries=True)
PUBLISHED_COMPARATOR = StudyKind((INDIRECT,), summaries=True)


@dataclass(frozen=True, kw_only=True)
class Published:
    """Another study's ``effect`` or, unanchored, its arm's ``mean``, which is then the control.

    ``effect`` and ``se`` are on the working scale.
    """

    se: float
    effect: float = 0.0
    mean: float | None = None


@dataclass(frozen=True)
class Plan:
    """A study's population and contrasts. ``absent`` holds the arms that it lacks by design."""

    population: Population
    kind: StudyKind
    absent: frozenset[Cell] = frozenset()
    published: Published | None = None

    @property
    def contrasts(self) -> tuple[Contrast, ...]:
        return self.kind.contrasts

    @property
    def first(self) -> Contrast:
        """The trial's answer: from its own arms or, if it has one arm, with external controls."""
        if not self.contrasts:
            raise DataError(
                "The trial has no control rows, so it gives no effect. To compare its arm with a "
                "published one, use indirect(anchored=False). diagnostics() has the weights."
            )
        return self.contrasts[0]

    @property
    def second(self) -> Contrast | None:
        """The answer that the cohort's outcomes give beside the trial's, if there is one."""
        return self.contrasts[1] if len(self.contrasts) > 1 else None

    @property
    def uses_gamma(self) -> bool:
        """Whether hidden confounding in the cohort bears on any contrast."""
        return any(contrast.confounded for contrast in self.contrasts)

    @property
    def borrows_controls(self) -> bool:
        return any(contrast.borrows_controls for contrast in self.contrasts)

    def can_drift(self, contrast: Contrast) -> bool:
        """Whether δ bears on a contrast: whether it is carried beyond its own controls' source."""
        return self.population.includes(contrast.control.other)

    @property
    def drifting(self) -> list[str]:
        """The names of the contrasts that δ bears on."""
        return [contrast.name for contrast in self.contrasts if self.can_drift(contrast)]

    @property
    def uses_drift(self) -> bool:
        return bool(self.drifting)

    def has(self, source: Source, arm: int) -> bool:
        return (source, arm) not in self.absent

    def arms(self, source: Source) -> list[int]:
        """The arms that a source has by design."""
        return [arm for arm in (CONTROL, TREATED) if self.has(source, arm)]

    def has_both_arms(self, source: Source) -> bool:
        return len(self.arms(source)) == 2

    def supplier(self, source: Source, arm: int) -> Source:
        """Where an arm's mean comes from: that source, unless the arm is borrowed."""
        if self.has(source, arm):
            return source
        if self.borrows_controls or self.kind == COHORT_OUTCOME:
            return source.other
        raise _no_rows(source, arm)

    def without(self, source: Source, arm: int) -> "Plan":
        """The plan for rows among which a source lacks this arm."""
        return replace(self, absent=self.absent | {(source, arm)})

    @property
    def published_mean(self) -> float | None:
        """The mean that stands in the control arm's place, in an unanchored comparison."""
        return None if self.published is None else self.published.mean

    @property
    def fitted_arms(self) -> list[int]:
        """The arms of a contrast whose means come from the rows."""
        return [CONTROL, TREATED] if self.published_mean is None else [TREATED]

    def comparing(self, published: Published) -> "Plan":
        """The plan that sets the trial's treatment against that of the study in the summaries."""
        population = replace(self.population, label="the other study", short_name="Other study")
        return replace(self, population=population, kind=PUBLISHED_COMPARATOR, published=published)

    def for_cohort_outcome(self) -> "Plan":
        """The plan for an outcome that the trial lacks, such as a negative control."""
        plan = replace(self, kind=COHORT_OUTCOME)
        return plan.without(Source.TRIAL, CONTROL).without(Source.TRIAL, TREATED)

    def require_cohort_rows(self, method: str) -> None:
        """Refuse a method that needs more of the cohort than its summaries."""
        if not self.kind.summaries:
            return
        if self.contrasts:
            remedy = (
                "Use combine(), indirect(), fit_known_drift(), sensitivity() and diagnostics()."
            )
        else:
            remedy = "Use indirect(anchored=False), and diagnostics() for the weights."
        raise DataError(f"{method}() needs the cohort's rows, not its summaries. {remedy}")

    def require_summaries(self) -> None:
        if not self.kind.summaries:
            raise DataError(
                "indirect() compares with a published study, so it needs that study's Table 1 as "
                "target=dt.Moments(...). With its rows, use combine()."
            )

    def require_second_contrast(self, method: str) -> None:
        """Refuse a method that sets two contrasts side by side, if the design rules one out."""
        self.require_cohort_rows(method)
        if self.absent and self.second is None:
            source = Source.COHORT if self.has_both_arms(Source.TRIAL) else Source.TRIAL
            raise DataError(
                f"{method}() needs both of the {source}'s arms. Use combine(), which does not."
            )

    def require_cohort_effect(self, method: str) -> None:
        """Refuse a method that tests the cohort's own effect, which external controls lack."""
        self.require_second_contrast(method)
        if self.borrows_controls:
            raise DataError(
                "External controls have no effect of their own to test. diagnostics().arm_check "
                "compares their mean with that of the trial's controls."
            )

    def require_drift(self) -> None:
        """Refuse a known drift where the trial's answer is not carried anywhere."""
        if self.can_drift(TRIAL_ALONE):
            return
        remedy = "Leave out drift=."
        if self.borrows_controls:
            remedy = "Leave out drift=; for a limit on the external controls' bias, use combine()."
        raise ValueError(
            "A drift moves the effect in the cohort, so it plays no part with population='trial'. "
            + remedy
        )

    def require_population_in_cohort(self) -> None:
        """Refuse to carry several trials to a population that includes them."""
        if self.population.includes(Source.TRIAL):
            raise ValueError(
                "by_trial() carries each trial to one population in the cohort, which "
                f"population={self.population.name!r} is not. Choose another population, or "
                "build a model for each trial."
            )

    def require_subgroups(self) -> None:
        if self.kind.summaries:
            raise DataError(
                "The cohort's summaries say nothing of its subgroups. Give each subgroup's own "
                "summaries as the target of its part of the trial."
            )

    def require_whole_cohort(self, method: str) -> None:
        """Refuse one of the paper's estimators for any other population."""
        if self.population.is_whole_cohort:
            return
        methods = "combine() or fit_known_drift()"
        if self.second is not None:
            methods = "combine(), bounds() or fit_known_drift()"
        raise ValueError(
            f"{method}() is the paper's estimator, which is defined for the whole cohort. For "
            f"population={self.population.name!r}, call {methods}."
        )


def _no_rows(source: Source, arm: int) -> DataError:
    return DataError(
        f"The {source} has no {ARMS[arm]} rows, so it gives no effect. "
        "diagnostics() has the weights, and the mean of the arm that it has."
    )
