"""The checks that bear on a method's fitted models, run together."""

from collections.abc import Sequence

from ..data.design import Design
from ..estimation.study import Study
from ..findings.base import Finding
from ..findings.overlap import ThinCoverage
from ..nuisance.fitted import Nuisances
from ..nuisance.regression import COHORT_PROPENSITY, SAMPLING, NuisanceKey
from ..plan import Population
from ..source import Source
from .allocation import unequal_allocation
from .fits import aliasing, calibration, clipping, separation, spares_the_target
from .observation import observation_findings
from .overlap import Coverage, overlap, source_overlap
from .precision import few_clusters, few_rows
from .sides import Side, arm_sides, cohort_side, trial_side


def nuisance_warnings(
    study: Study,
    nuisances: Nuisances,
    names: Sequence[NuisanceKey],
    *,
    everywhere: bool = False,
    strict: bool = True,
) -> list[Finding]:
    """Findings on those of the named nuisances that are fitted.

    A probability is used on its own source's rows, or ``everywhere``. If ``strict``, complete
    separation raises.
    """
    if SAMPLING in names and study.plan.population.arm is not None:
        names = [*names, COHORT_PROPENSITY]  # it is part of the trial's weights
    fitted = tuple(name for name in dict.fromkeys(names) if name in nuisances.fitted)

    def make() -> list[Finding]:
        return _findings(study, nuisances, fitted, everywhere=everywhere, strict=strict)

    return list(nuisances.cached(make, "model findings", fitted, everywhere, strict))


def weighted_sides(
    nuisances: Nuisances, names: Sequence[NuisanceKey], *, weights_cohort: bool
) -> list[Side]:
    """The groups that the named models weight to the population: sources first, and then arms."""
    population = nuisances.spec.plan.population
    sides = []
    if SAMPLING in names and population.includes(Source.COHORT):
        sides.append(trial_side(nuisances))
    if SAMPLING in names and population.includes(Source.TRIAL) and weights_cohort:
        sides.append(cohort_side(nuisances))
    if COHORT_PROPENSITY in names:
        sides += arm_sides(nuisances)
    return sides


def _overlap(design: Design, sides: Sequence[Side]) -> list[Finding]:
    findings: list[Finding] = []
    cohort_is_thin = False
    for side in sides:
        coverage = Coverage(side)
        if side.source is Source.TRIAL:
            findings += source_overlap(design, coverage)
        elif side.arm is None:
            found = overlap(design, coverage)
            cohort_is_thin = any(isinstance(finding, ThinCoverage) for finding in found)
            findings += found
        elif side.in_target or not cohort_is_thin:  # otherwise its arms would say the same again
            findings += overlap(design, coverage)
    return findings


def sides_that_matter(population: Population, sides: list[Side]) -> list[Side] | None:
    """The sides on which to judge a model, or None if all of its rows matter.

    A model's fault on rows outside the population does no harm.
    """
    if population.arm is None and population.includes(Source.COHORT):
        return None
    return sides


def outcome_widths(study: Study) -> dict[Source, int]:
    """The number of columns in each source's outcome models."""
    features = study.design.sample.features
    roles = {source: study.spec.role(NuisanceKey("outcome", source)) for source in Source}
    return {source: features[role].shape[1] for source, role in roles.items()}


def sample_sizes(study: Study, sources: Sequence[Source]) -> list[Finding]:
    """Whether these sources' arms have too few rows, events or clusters."""
    counted = [source for source in sources if study.plan.arms(source)]
    findings = few_rows(study.design, counted, outcome_widths(study))
    return findings + few_clusters(study.design, cohort_arms=Source.COHORT in sources)


def _findings(
    study: Study,
    nuisances: Nuisances,
    names: Sequence[NuisanceKey],
    *,
    everywhere: bool,
    strict: bool,
) -> list[Finding]:
    design = study.design
    # With external controls the cohort has outcomes, but no propensity.
    uses_cohort = any(name.source is Source.COHORT for name in names)
    sides = weighted_sides(nuisances, names, weights_cohort=uses_cohort or not strict)
    judged_on = None if everywhere else sides_that_matter(study.plan.population, sides)
    findings: list[Finding] = []
    for name in names:
        fit = nuisances.fitted[name]
        role = study.spec.role(name)
        findings += aliasing(design, fit, role)
        if not spares_the_target(name, judged_on):
            findings += separation(design, fit, role, strict=strict)
    findings += calibration(nuisances, names, judged_on)
    findings += clipping(nuisances, names, everywhere=everywhere)
    findings += _overlap(design, sides)
    uses_trial = any(name == SAMPLING or name.source is Source.TRIAL for name in names)
    if uses_trial and study.plan.arms(Source.TRIAL):
        findings += unequal_allocation(design, nuisances)
    for source in dict.fromkeys(name.source for name in names if name.role == "outcome"):
        if source is not None:
            findings += observation_findings(design, nuisances, source)
    return findings + sample_sizes(study, tuple(Source) if uses_cohort else (Source.TRIAL,))
