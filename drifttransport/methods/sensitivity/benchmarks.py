"""Benchmarks for Γ, R² and δ, from what the measured covariates and the trial's sites do."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._utils.linalg import weighted_quantile
from ..._utils.parallel import Execution
from ..._utils.text import suggestion
from ..._utils.typing import Array
from ...data.sample import role_source
from ...estimation.aipw import AIPWScore, SourceEstimates
from ...estimation.estimate import covariance
from ...estimation.pooling import rubin
from ...estimation.scales import EffectScale, UndefinedRatio
from ...estimation.study import Study
from ...exceptions import DataError
from ...nuisance.fitted import Nuisances
from ...nuisance.regression import NuisanceKey
from ...plan import POPULATIONS
from ...source import CONTROL, TREATED, Source
from .leave_out import by_term, terms_of, without
from .sites import between_sites

LEVELS = {"50%": 0.5, "90%": 0.9, "95%": 0.95, "max": 1.0}
SD_SHARES = (0.05, 0.1, 0.2)

# The kinds of benchmark for δ.
TERM = "term left out"
SITES = "SD between clusters"
TRIALS = "SD between trials"
SHARE = "share of SD"


def _cohort_terms(study: Study) -> list[str]:
    names = [NuisanceKey(role, Source.COHORT) for role in ("propensity", "outcome")]
    return terms_of(study.design, map(study.spec.role, names))


def _strength(study: Study, reduced: Nuisances) -> Array:
    """Quantiles of the odds ratio between the cohort's two propensities, and then R².

    Odds ratios below one are inverted, as Γ bounds both directions. R² is the rise in the
    cohort's residual sum of squares, as a share of the full model's.
    """
    full = study.nuisances()
    cohort = full.sample.cohort
    full_odds = 1 / full.weighting.cohort_propensity[cohort] - 1
    reduced_odds = 1 / reduced.weighting.cohort_propensity[cohort] - 1
    ratios = np.maximum(full_odds / reduced_odds, reduced_odds / full_odds)
    levels = np.array(list(LEVELS.values()))
    quantiles = weighted_quantile(ratios, full.sample.weights[cohort], levels)

    weights = full.observation.outcome_weights(Source.COHORT)[cohort]
    rise = weights @ reduced.outcomes.residuals(Source.COHORT) ** 2
    rise -= weights @ full.outcomes.residuals(Source.COHORT) ** 2
    squares = 0.0
    for arm in (CONTROL, TREATED):
        fit = full.outcome(Source.COHORT, arm)
        squared = full.observation.squared_residuals(fit.task.name, fit.values)
        squares += float(weights @ squared[cohort])
    r2 = np.clip(rise / squares, 0, 1) if squares > 0 else 0.0
    return np.append(quantiles, r2)


def confounding_frame(strengths: Mapping[str, Array]) -> pd.DataFrame:
    frame = pd.DataFrame.from_dict(strengths, orient="index", columns=[*LEVELS, "r2"], dtype=float)
    return frame.sort_values("95%", ascending=False)


def gamma_benchmarks(study: Study, execution: Execution) -> pd.DataFrame:
    """Each term's tie to the cohort's treatment, as values of Γ, and to its outcome, as R²."""
    found = by_term(study, _cohort_terms(study), _strength, execution)
    return confounding_frame({term: np.mean(values, axis=0) for term, values in found.items()})


def joint_benchmark(study: Study, terms: Sequence[str]) -> tuple[float, float]:
    """Γ and R² for some terms taken together."""
    known = _cohort_terms(study)
    for term in terms:
        if term not in known:
            raise DataError(
                f"benchmark={term!r} is no term of the cohort's models. {suggestion(term, known)}"
            )
    values = np.mean([_strength(part, without(part, terms)) for part in study.each], axis=0)
    found = confounding_frame({"": values}).iloc[0]
    return float(found["95%"]), float(found["r2"])


def _crossing(study: Study) -> tuple[SourceEstimates, Source]:
    """The estimates that cross between the sources, and which source's to ask them for.

    They are the external controls' in the trial if there are any, or the trial's in the cohort.
    """
    if study.plan.borrows_controls:
        return study.sources, Source.COHORT
    if not study.plan.population.includes(Source.TRIAL):
        return study.sources, Source.TRIAL

    def in_the_cohort() -> SourceEstimates:
        return SourceEstimates(study.design, replace(study.target, another=POPULATIONS["cohort"]))

    return study.cached(in_the_cohort, "across"), Source.TRIAL


def _paired_arms(study: Study, reduced: Nuisances) -> tuple[Array, Array]:
    """The `_crossing` arm means with every term and then without one, and their covariance."""
    full, source = _crossing(study)
    others = SourceEstimates(study.design, replace(full.target, nuisances=reduced))
    arms = [*full.arms(source), *others.arms(source)]
    return np.array([arm.value for arm in arms]), covariance(arms)


def _selected_arms(study: Study) -> tuple[Array, Array]:
    """`_paired_arms` for one arm of the cohort, as the target, and the cohort's own terms.

    The trial lacks those terms, so it misses how they set that arm apart from rows that are alike
    in the shared ones. The cohort's outcome models show how much that is.
    """
    nuisances = study.nuisances()
    cohort = nuisances.sample.cohort
    propensity = nuisances.weighting.shared_propensity(Source.COHORT)
    apart = nuisances.sample.treatment[cohort] - propensity[cohort]
    if study.plan.population.arm == CONTROL:
        apart = -apart
    arms = list(study.sources.arms(Source.TRIAL))
    for arm in (CONTROL, TREATED):
        own = nuisances.outcome(Source.COHORT, arm)
        shared = nuisances.outcomes.shared_arm(Source.COHORT, arm)
        zeros = np.zeros(len(own.task.positions))
        score = AIPWScore(
            target=study.target,
            parts=((1.0, own),),
            prediction=apart * (own.values - shared.values)[cohort],
            rows=own.task.positions,
            weights=zeros,
            residual=zeros,
            slope=apart,
        )
        arms.append(arms[arm].plus(score.estimate()))
    return np.array([arm.value for arm in arms]), covariance(arms)


def _shift(paired: Sequence[tuple[Array, Array]], effect: EffectScale) -> tuple[float, float]:
    """How far the effect moves between each imputation's `_paired_arms`, and that move's error."""
    each_means, each_covariance = zip(*paired, strict=True)
    means, joint = rubin(np.array(each_means), np.array(each_covariance))
    values, slopes = np.transpose([effect.link(mean, i % 2) for i, mean in enumerate(means)])
    signs = np.array([1, -1, -1, 1])
    variance = (signs * slopes) @ joint @ (signs * slopes)
    return abs(float(signs @ values)), float(np.sqrt(max(variance, 0)))


def outcome_sd(study: Study, effect: EffectScale) -> float:
    """The SD of the trial's outcome, carried to the working scale by the link's mean slope."""
    arms = study.sources.arms(Source.TRIAL)
    slopes = [effect.link(mean.value, arm)[1] for arm, mean in enumerate(arms)]
    sds = [part.nuisances().observation.pooled_sd(Source.TRIAL) for part in study.each]
    return float(np.mean(slopes) * np.mean(sds))


def drift_frame(
    study: Study, effect: EffectScale, rows: list[tuple[str, str, float]]
) -> pd.DataFrame:
    """Benchmarks for δ, from each one's name, kind and size."""
    frame = pd.DataFrame(rows, columns=["benchmark", "kind", "max_drift"]).set_index("benchmark")
    return frame.assign(sd_share=frame["max_drift"] / outcome_sd(study, effect))


def term_drifts(study: Study, effect: EffectScale, execution: Execution) -> pd.DataFrame:
    """How far the trial's answer moves without each term, and how much of that is not noise."""
    shared_roles = [role for role in study.spec.learners if not role_source(role)]
    found = by_term(study, terms_of(study.design, shared_roles), _paired_arms, execution)
    own_terms = study.design.names.cohort_only
    if own_terms and study.plan.population.arm is not None and study.plan.uses_gamma:
        found = found | {own_terms: [_selected_arms(part) for part in study.each]}
    shifts = {}
    for term, paired in found.items():
        with suppress(UndefinedRatio):  # without this term a mean is not positive
            shifts[term] = _shift(paired, effect)
    shift, error = np.array(list(shifts.values())).reshape(-1, 2).T
    sizes = np.sqrt(np.maximum(shift**2 - error**2, 0))
    rows = [(term, TERM, size) for term, size in zip(shifts, sizes, strict=True)]
    frame = drift_frame(study, effect, rows).assign(shift=shift, std_error=error)
    return frame.sort_values(["max_drift", "shift"], ascending=False)


def drift_benchmarks(study: Study, effect: EffectScale, execution: Execution) -> pd.DataFrame:
    """Every benchmark for δ: the terms', the spread between clusters, and shares of the SD."""
    rows = []
    found = [between_sites(part.nuisances(), effect) for part in study.each]
    spreads = [spread for spread in found if spread is not None]
    if spreads:
        rows.append((str(study.design.names.groups), SITES, float(np.mean(spreads))))
    sd = outcome_sd(study, effect)
    rows += [(f"{share:g} SD", SHARE, share * sd) for share in SD_SHARES]
    others = drift_frame(study, effect, rows).assign(shift=np.nan, std_error=np.nan)
    terms = term_drifts(study, effect, execution)
    return pd.concat([terms, others]) if len(terms) else others
