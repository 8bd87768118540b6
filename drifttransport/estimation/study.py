"""A design with its plan, learners and split."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from .._utils.cache import Cached
from .._utils.rebuilt import Rebuilt, map_each
from .._utils.typing import IntArray
from ..data.arrays import ArrayNames
from ..data.basis import DriftBasis
from ..data.design import Design
from ..data.sieve import Sieve
from ..exceptions import DataError
from ..findings.base import Finding, announce
from ..nuisance.fitted import Nuisances
from ..nuisance.folds import DEFAULT_FOLDS, Folds
from ..nuisance.models import NuisanceSpec
from ..nuisance.regression import COHORT_MODELS, SAMPLING, TRIAL_MODELS, NuisanceKey
from ..plan import Plan
from ..source import Source
from .aipw import SourceEstimates
from .estimate import PointEstimate
from .planning import drop_unobserved
from .pooling import PooledEstimate
from .scales import EffectScale
from .target import Target


@dataclass(frozen=True, eq=False, kw_only=True)
class Study(Cached):
    """A design with the learners and split that are fitted to it. It caches their fits.

    ``seeded`` says whether the user chose the seed, and ``array_names`` is given for a model built
    from arrays. ``announced`` holds the warnings that were issued when the model was built.

    With multiple imputation, ``imputations`` holds a study for each completed frame. `sources`
    then pools them, and the design and nuisances are the first one's. With repeated
    cross-fitting each of them has its own split, and ``n_rep`` counts them. With ``repeats_only``
    they are all of the same data.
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
    announced: tuple[Finding, ...] = ()
    imputations: Sequence["Study"] = ()
    n_rep: int = 1
    repeats_only: bool = False

    def __post_init__(self) -> None:
        assert self.each[0].design is self.design and self.each[0].spec is self.spec

    @classmethod
    def pooling(cls, parts: Sequence["Study"]) -> "Study":
        return parts[0] if len(parts) == 1 else replace(parts[0], imputations=parts)

    @property
    def plan(self) -> Plan:
        return self.spec.plan

    @property
    def imputed(self) -> bool:
        return bool(self.imputations) and not self.repeats_only

    @property
    def each(self) -> Sequence["Study"]:
        """The study of each imputation; without imputation, itself."""
        return self.imputations or (self,)

    def mapped(self, change: Callable[["Study"], "Study"]) -> "Study":
        """The study with each imputation changed; itself, with its fits, if none is."""
        parts = map_each(change, self.each)
        if not isinstance(parts, Rebuilt) and all(map(operator.is_, parts, self.each)):
            return self
        return Study.pooling(parts)

    def variant(self, make: Callable[[], "Study"], name: str) -> "Study":
        """A study that is made from this one once, and kept with its fits."""

        def unless_itself() -> "Study | None":  # keeping itself would delay freeing its memory
            made = make()
            return None if made is self else made

        return self.cached(unless_itself, name) or self

    def without_arm(self, source: Source, arm: int) -> "Study":
        """The study of rows among which a source lacks this arm."""
        plan = self.plan.without(source, arm)
        return self.mapped(lambda part: replace(part, spec=replace(part.spec, plan=plan)))

    def nuisances(self, parts: int = 2, split: str | int | None = None) -> Nuisances:
        """``parts`` is two or, where a drift is estimated, three; it matters in a holdout."""
        if self.imputations:
            return self.imputations[0].nuisances(parts, split)
        chosen = split or self.split
        sample = self.design.sample
        return self.cached(
            lambda: Nuisances.of(sample, self.spec, Folds.of(sample, chosen, parts, self.seed)),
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
            return SourceEstimates.pooling(
                map_each(operator.attrgetter("sources"), self.imputations)
            )
        return SourceEstimates(self.design, self.target)

    def first_estimate(self, effect: EffectScale) -> PointEstimate:
        """The plan's first contrast, if nothing drifts, less any published effect."""
        own = self.sources.effect(Source.TRIAL, effect).point
        published = self.plan.published
        if published is None:
            return own
        se = math.hypot(own.se, published.se)
        df = own.df * (se / own.se) ** 4 if own.se else math.inf  # Welch's
        return PointEstimate(own.value - published.effect, se, df)

    @property
    def width(self) -> int:
        """The most columns that a nuisance or the drift has."""
        widths = (matrix.shape[1] for matrix in self.design.sample.features.values())
        return max(len(self.bases[0].names), *widths)

    def take(self, rows: IntArray) -> "Study":
        """Some rows of the first imputation, as a study of their own."""
        first = self.each[0]
        return replace(first, design=first.design.take(rows))

    def announce(self, findings: Iterable[Finding]) -> None:
        """Issue a method's warnings, and any about these rows that are new."""
        announce([*self.design.findings, *findings], self.announced)


def missing_information(study: Study) -> dict[Source, float]:
    """The fraction of missing information in each source's estimate of the difference."""
    sources = [Source.TRIAL]
    design = study.design
    if study.plan.second is not None and drop_unobserved(design, study.plan.population) is design:
        sources.append(Source.COHORT)
    found = {}
    with suppress(DataError):
        for source in sources:
            estimate = study.sources.effect(source)
            if isinstance(estimate, PooledEstimate):
                found[source] = estimate.missing_information
    return found


def trial_nuisances(plan: Plan) -> tuple[NuisanceKey, ...]:
    """Those behind the trial's answer, which for a single arm include the external controls'."""
    if Source.COHORT in plan.first.sources:
        return TRIAL_MODELS + COHORT_MODELS
    if plan.can_drift(plan.first):
        return TRIAL_MODELS
    return tuple(name for name in TRIAL_MODELS if name != SAMPLING)
