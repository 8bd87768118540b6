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
from ...estimation.target import Target
from ...exceptions import DataError
from ...nuisance.fitted import Nuisances
from ...nuisance.regression import COHORT_PROPENSITY, SAMPLING, TRIAL_PROPENSITY, NuisanceKey
from ...plan import POPULATIONS
from ...source import CONTROL, TREATED, Source
from .least_drift import least_drift, source_sd
from .leave_out import Measure, Reduced, by_term, terms_of, without_each
from .sites import between_sites

LEVELS = {"50%": 0.5, "90%": 0.9, "95%": 0.95, "max": 1.0}
SD_SHARES = (0.05, 0.1, 0.2)

# The kinds of benchmark for δ.
TERM = "term left out"
SITES = "SD between clusters"
TRIALS = "SD between trials"
SHARE = "share of SD"
LEAST = "least by default"


def cohort_terms(study: Study) -> list[str]:
    names = [NuisanceKey(role, Source.COHORT) for role in ("propensity", "outcome")]
    return terms_of(study.design, map(study.spec.role, names))


def _variance_gamma(ratios: Array, weights: Array) -> float:
    """The least Γ that allows odds ratios so variable: their variance is at most (Γ - 1)²/Γ."""
    half = float(weights @ (ratios - 1) ** 2 / weights.sum()) / 2
    return 1 + half + float(np.sqrt(half * (half + 2)))


def tie_to_treatment(
    full: Array, reduced: Array, weights: Array, treatment: Array
) -> tuple[Array, float]:
    """Quantiles of the odds ratio between the cohort's two propensities, and then Γ.

    Odds ratios below one are inverted, as Γ bounds both directions. Γ is their 95th percentile,
    unless their variance in either arm needs more, as it does for a rare or skewed covariate.
    """
    odds = 1 / reduced - 1  # of being a control
    ratios = (1 / full - 1) / odds
    inverses = 1 / ratios
    levels = np.array(list(LEVELS.values()))
    quantiles = weighted_quantile(np.maximum(ratios, inverses), weights, levels)
    treated = weights * treatment
    gamma = max(
        float(quantiles[list(LEVELS).index("95%")]),
        _variance_gamma(ratios, treated * odds),
        _variance_gamma(inverses, (weights - treated) / odds),
    )
    return quantiles, gamma


def residual_squares(full: Nuisances, arm: int) -> float:
    """The residual sum of squares in one of the cohort's arms, allowing for censoring."""
    fit = full.outcome(Source.COHORT, arm)

    def make() -> float:
        squares = full.observation.squared_residuals(fit.task.name, fit.values)
        return float(fit.task.weights @ squares)

    return full.cached(make, "residual squares", arm)


def _tie_to_outcome(study: Study, reduced: Reduced) -> tuple[float, float, float]:
    """The rise in the cohort's residual sum of squares, as a share of the full model's.

    It is given for each arm, less what noise alone would give, and then for both as it stands.
    """
    full = study.nuisances()
    rises = np.zeros(2)
    noises = np.zeros(2)
    for arm in (CONTROL, TREATED):
        fit = full.outcome(Source.COHORT, arm)
        others = reduced.nuisances.outcome(Source.COHORT, arm)
        _, weights = fit.task.design
        rises[arm] = weights @ (others.residuals**2 - fit.residuals**2)
        noises[arm] = full.leverage(fit).chance_rise(reduced.columns(fit.task.name))
    squares = np.array([residual_squares(full, arm) for arm in (CONTROL, TREATED)])
    control, treated = map(_share, rises - noises, squares)
    return control, treated, _share(rises.sum(), squares.sum())


def _share(part: float, whole: float) -> float:
    return float(np.clip(part / whole, 0, 1)) if whole > 0 else 0.0


def _strength(study: Study, reduced: Reduced) -> Array:
    """One row of `confounding_frame`. R² limits each arm, so it is the larger arm's."""
    sample = study.design.sample
    rows = sample.cohort
    quantiles, gamma = tie_to_treatment(
        study.nuisances().weighting.cohort_propensity[rows],
        reduced.nuisances.weighting.cohort_propensity[rows],
        sample.weights[rows],
        sample.treatment[rows],
    )
    control, treated, pooled = _tie_to_outcome(study, reduced)
    return np.append(quantiles, [max(control, treated), gamma, pooled])


def cohort_models(study: Study) -> dict[NuisanceKey, slice]:
    """The cohort's propensity and outcome models, each fitted by now."""
    names = [NuisanceKey("outcome", Source.COHORT, arm) for arm in (CONTROL, TREATED)]
    names.append(COHORT_PROPENSITY)
    for name in names:
        study.nuisances().family(name).regression(name)
    return dict.fromkeys(names, study.design.sample.cohort)


_STRENGTH = Measure(_strength, cohort_models)


def confounding_frame(strengths: Mapping[str, Array]) -> pd.DataFrame:
    columns = [*LEVELS, "r2", "gamma", "pooled_r2"]
    frame = pd.DataFrame.from_dict(strengths, orient="index", columns=columns, dtype=float)
    return frame.sort_values("gamma", ascending=False)


def gamma_benchmarks(
    study: Study, execution: Execution, terms: Sequence[str] | None = None
) -> pd.DataFrame:
    """Each term's tie to the cohort's treatment, as values of Γ, and to its outcome, as R²."""
    found = by_term(study, cohort_terms(study) if terms is None else terms, _STRENGTH, execution)
    return confounding_frame({term: np.mean(values, axis=0) for term, values in found.items()})


def joint_benchmark(study: Study, terms: Sequence[str]) -> tuple[float, float]:
    """Γ and R² for some terms taken together."""
    known = cohort_terms(study)
    for term in terms:
        if term not in known:
            raise DataError(
                f"benchmark={term!r} is no term of the cohort's models. {suggestion(term, known)}"
            )
    each = [_strength(part, *without_each(part, [terms], _STRENGTH)) for part in study.each]
    values = np.mean(each, axis=0)
    found = confounding_frame({"": values}).iloc[0]
    return float(found["gamma"]), float(found["r2"])


def crossing(study: Study) -> tuple[SourceEstimates, Source]:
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


def crossing_models(study: Study) -> dict[NuisanceKey, slice]:
    """The models behind the `crossing` arm means, each fitted by now."""
    full, source = crossing(study)
    full.arms(source)
    everyone = slice(None)
    weighted = everyone if study.plan.borrows_controls else study.design.sample.trial
    names = [SAMPLING, TRIAL_PROPENSITY]
    if study.plan.population.arm is not None:
        names.append(COHORT_PROPENSITY._replace(shared=study.spec.has_own_terms(Source.COHORT)))
    suppliers = {arm: study.plan.supplier(source, arm) for arm in study.plan.fitted_arms}
    outcomes = [NuisanceKey("outcome", supplier, arm) for arm, supplier in suppliers.items()]
    return dict.fromkeys(names, weighted) | dict.fromkeys(outcomes, everyone)


def reduced_target(study: Study, reduced: Reduced) -> Target:
    full, _ = crossing(study)
    return full.target.with_nuisances(reduced.nuisances)


def _paired_arms(study: Study, reduced: Reduced) -> tuple[Array, Array]:
    """The `crossing` arm means with every term and then without one, and their covariance."""
    full, source = crossing(study)
    others = SourceEstimates(study.design, reduced_target(study, reduced))
    arms = [*full.arms(source), *others.arms(source)]
    return np.array([arm.value for arm in arms]), covariance(arms)


_PAIRED_ARMS = Measure(_paired_arms, crossing_models, needs_errors=True)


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
    return float(np.mean(slopes)) * source_sd(study, Source.TRIAL)


def drift_frame(
    study: Study, effect: EffectScale, rows: list[tuple[str, str, float]]
) -> pd.DataFrame:
    """Benchmarks for δ, from each one's name, kind and size."""
    frame = pd.DataFrame(rows, columns=["benchmark", "kind", "max_drift"]).set_index("benchmark")
    return frame.assign(sd_share=frame["max_drift"] / outcome_sd(study, effect))


def shared_terms(study: Study) -> list[str]:
    return terms_of(study.design, [role for role in study.spec.learners if not role_source(role)])


def term_drifts(
    study: Study, effect: EffectScale, execution: Execution, terms: Sequence[str] | None = None
) -> pd.DataFrame:
    """How far the trial's answer moves without each term, and how much of that is not noise.

    Among all the terms of a wide logistic model, a weak one's noise is right to about 1%.
    """
    exact = terms is not None
    terms = shared_terms(study) if terms is None else terms
    found = by_term(study, terms, _PAIRED_ARMS, execution, exact=exact)
    own_terms = study.design.names.cohort_only
    if own_terms and study.plan.population.arm is not None and study.plan.uses_gamma:
        selected = study.cached(lambda: list(map(_selected_arms, study.each)), "selected arms")
        found = found | {own_terms: selected}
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
    rows.append(("conventional", LEAST, least_drift(study, effect).size))
    others = drift_frame(study, effect, rows).assign(shift=np.nan, std_error=np.nan)
    terms = term_drifts(study, effect, execution)
    return pd.concat([terms, others]) if len(terms) else others
