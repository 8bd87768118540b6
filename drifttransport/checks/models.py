"""The checks that bear on a method's fitted models, run together."""

from collections.abc import Sequence

from ..estimation.study import Study
from ..estimation.target import Target
from ..findings.base import Finding
from ..nuisance.fitted import Nuisances
from ..nuisance.regression import COHORT_PROPENSITY, SAMPLING, NuisanceKey
from ..source import Source
from . import precision
from .allocation import unequal_allocation
from .fits import aliasing, calibration, clipping, separation
from .observation import observation_findings
from .overlap import arm_overlap, cohort_overlap, source_overlap
from .precision import few_clusters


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
    findings: list[Finding] = []
    for name in names:
        fit = nuisances.fitted[name]
        role = study.spec.role(name)
        findings += aliasing(design, fit, role)
        findings += separation(design, fit, role, strict=strict)
    findings += calibration(nuisances, names)
    findings += clipping(nuisances, names, everywhere=everywhere)
    findings += _weighting(study, nuisances, names, weights_cohort=uses_cohort or not strict)
    for source in dict.fromkeys(name.source for name in names if name.role == "outcome"):
        if source is not None:
            findings += observation_findings(design, nuisances, source)
    widths = {}
    for source in Source:
        role = study.spec.role(NuisanceKey("outcome", source))
        widths[source] = design.sample.features[role].shape[1]
    findings += precision.few_rows(
        design, tuple(Source) if uses_cohort else (Source.TRIAL,), widths
    )
    findings += few_clusters(design, cohort_arms=uses_cohort)
    return findings


def _weighting(
    study: Study, nuisances: Nuisances, names: Sequence[NuisanceKey], *, weights_cohort: bool
) -> list[Finding]:
    """Findings on overlap and on the trial's allocation."""
    design = study.design
    target = Target(nuisances)
    findings: list[Finding] = []
    if SAMPLING in names:
        if target.population.includes(Source.COHORT):
            findings += source_overlap(design, target)
        if target.population.includes(Source.TRIAL) and weights_cohort:
            findings += cohort_overlap(design, nuisances)
    if any(name == SAMPLING or name.source is Source.TRIAL for name in names):
        findings += unequal_allocation(design, nuisances)
    if COHORT_PROPENSITY in names:
        findings += arm_overlap(design, target)
    return findings
