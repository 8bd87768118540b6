"""Benchmarks for Γ, R² and δ, from what the measured covariates and the trial's sites do."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from ..._utils.linalg import weighted_quantile
from ..._utils.parallel import Execution
from ..._utils.text import suggestion
from ..._utils.typing import Array
from ...data.design import Design
from ...data.sample import role_source
from ...estimation.aipw import AIPWScore, SourceEstimates
from ...estimation.estimate import covariance
from ...estimation.pooling import rubin
from ...estimation.scales import EffectScale, UndefinedRatio
from ...estimation.study import Study
from ...exceptions import DataError
from ...nuisance.fitted import Nuisances
from ...nuisance.linear import LinearLearner
from ...nuisance.regression import NuisanceKey
from ...plan import POPULATIONS
from ...source import Source
from .sites import between_sites

LEVELS = {"50%": 0.5, "90%": 0.9, "95%": 0.95, "max": 1.0}
TERM, SITES, TRIALS, SHARE = (
    "term left out",
    "SD between clusters",
    "SD between trials",
    "share of SD",
)
SD_SHARES = (0.05, 0.1, 0.2)
T = TypeVar("T")


def _with_relatives(design: Design, terms: Sequence[str]) -> list[str]:
    """The terms, and any that use all of one's variables, such as its square or interactions.

    Left in, those would stand in for it, by an amount that turns on its origin.
    """
    used = {t: v for part in design.features.values() for t, v in part.terms.variables.items()}
    return [t for t in used if any(t == own or set() < used[own] <= used[t] for own in terms)]


def _without(study: Study, terms: Sequence[str]) -> Nuisances:
    """Unfitted nuisances in which no model sees the terms."""
    full, design = study.nuisances().template(), study.design
    terms = _with_relatives(design, terms)
    features, learners = dict(full.sample.features), dict(full.spec.learners)
    starts, shared = dict(full.starts), {}
    for role, matrix in full.sample.features.items():
        columns = design.features[role].term_columns
        positions = np.array([j for term in terms for j in columns.get(term, ())], dtype=int)
        if not len(positions):
            continue
        if isinstance(learner := learners[role], LinearLearner):
            learners[role], span = learner.without(positions)
            if id(matrix) not in shared:
                shared[id(matrix)] = (span.T @ matrix.T).T
            features[role] = shared[id(matrix)]
            starts |= {
                name: start @ span for name, start in starts.items() if full.spec.role(name) == role
            }
        else:  # a constant in the term's place leaves a pipeline the columns that it expects
            features[role] = matrix.copy(order="F")
            features[role][:, positions] = matrix[0, positions]
    sample, spec = (
        replace(full.sample, features=features),
        replace(full.spec, learners=learners),
    )
    return Nuisances.of(sample, spec, full.folds, starts, lender=study.nuisances().observation)


def _cohort_roles(study: Study) -> list[str]:
    return [study.spec.role(NuisanceKey(role, Source.COHORT)) for role in ("propensity", "outcome")]


def _leave_out(job: tuple[Callable[[Study, Nuisances], T], Study], term: str) -> list[T]:
    measure, study = job
    return [measure(part, _without(part, [term])) for part in study.each]


def _by_term(
    study: Study,
    roles: Iterable[str],
    measure: Callable[[Study, Nuisances], T],
    execution: Execution,
) -> dict[str, list[T]]:
    """In each imputation, compare the nuisances with those that lack each term of these roles."""

    def make() -> dict[str, list[T]]:
        terms = list(dict.fromkeys(t for r in roles for t in study.design.features[r].term_columns))
        found = {}
        with execution.bar(len(terms), "benchmarks", "term") as bar:
            for term, value in zip(
                terms, execution.map(_leave_out, (measure, study), terms), strict=True
            ):
                found[term] = value
                bar.update()
        return found

    return study.cached(make, "benchmarks", measure.__name__)


def _strength(study: Study, reduced: Nuisances) -> Array:
    """Quantiles of the odds ratio between the cohort's two propensities, and then R².

    Odds ratios below one are inverted, as Γ bounds both directions. R² is the rise in the
    cohort's residual sum of squares, as a share of the full model's.
    """
    full, cohort = study.nuisances(), study.design.sample.cohort
    odds = [1 / nuisances.weighting.cohort_propensity[cohort] - 1 for nuisances in (full, reduced)]
    ratios, levels = np.maximum(odds[0] / odds[1], odds[1] / odds[0]), np.array([*LEVELS.values()])
    weights = full.observation.outcome_weights(Source.COHORT)[cohort]
    with_terms, without = (
        weights @ n.outcomes.residuals(Source.COHORT) ** 2 for n in (full, reduced)
    )
    fits = (full.outcome(Source.COHORT, arm) for arm in (0, 1))
    squares = sum(
        weights @ full.observation.squared_residuals(f.task.name, f.values)[cohort] for f in fits
    )
    r2 = np.clip(without - with_terms, 0, max(squares, 0)) / (squares or 1)
    return np.r_[weighted_quantile(ratios, full.sample.weights[cohort], levels), r2]


def confounding_frame(strengths: Mapping[str, Array]) -> pd.DataFrame:
    frame = pd.DataFrame.from_dict(strengths, orient="index", columns=[*LEVELS, "r2"], dtype=float)
    return frame.sort_values("95%", ascending=False)


def gamma_benchmarks(study: Study, execution: Execution) -> pd.DataFrame:
    """Each term's tie to the cohort's treatment, as values of Γ, and to its outcome, as R²."""
    found = _by_term(study, _cohort_roles(study), _strength, execution)
    return confounding_frame({term: np.mean(values, axis=0) for term, values in found.items()})


def joint_benchmark(study: Study, terms: Sequence[str]) -> tuple[float, float]:
    """Γ and R² for some terms taken together."""
    known = [t for role in _cohort_roles(study) for t in study.design.features[role].term_columns]
    for term in terms:
        if term not in known:
            raise DataError(
                f"benchmark={term!r} is no term of the cohort's models. {suggestion(term, known)}"
            )
    values = np.mean([_strength(part, _without(part, terms)) for part in study.each], axis=0)
    found = confounding_frame({"": values}).iloc[0]
    return float(found["95%"]), float(found["r2"])


def _paired_arms(study: Study, reduced: Nuisances) -> tuple[Array, Array]:
    """The arm means with every term and then without one, and their covariance.

    They are those that cross between the sources: the trial's in the cohort, or external controls'.
    """
    external, full = study.plan.borrows_controls, study.sources
    if study.plan.population.includes(Source.TRIAL) and not external:
        full = study.cached(
            lambda: SourceEstimates(
                study.design, replace(study.target, another=POPULATIONS["cohort"])
            ),
            "across",
        )
    others = SourceEstimates(study.design, replace(full.target, nuisances=reduced))
    crossing = Source.COHORT if external else Source.TRIAL
    arms = [*full.arms(crossing), *others.arms(crossing)]
    return np.array([arm.value for arm in arms]), covariance(arms)


def _selected_arms(study: Study) -> tuple[Array, Array]:
    """`_paired_arms` for one arm of the cohort, as the target, and the cohort's own terms.

    The trial lacks those terms, so it misses how they set that arm apart from rows that are alike
    in the shared ones. The cohort's outcome models show how much that is.
    """
    target, nuisances, cohort = study.target, study.nuisances(), study.design.sample.cohort
    treated = (
        study.design.sample.treatment[cohort]
        - nuisances.weighting.shared_propensity(Source.COHORT)[cohort]
    )
    apart = treated if target.population.arm else -treated
    arms = list(study.sources.arms(Source.TRIAL))
    for arm in (0, 1):
        own, shared = (
            nuisances.outcome(Source.COHORT, arm),
            nuisances.outcomes.shared_arm(Source.COHORT, arm),
        )
        gaps = apart * (own.values - shared.values)[cohort]
        none = np.zeros(len(rows := own.task.positions))
        shift = AIPWScore(target, ((1.0, own),), gaps, rows, none, none, apart).estimate()
        arms.append(arms[arm].plus(shift))
    return np.array([arm.value for arm in arms]), covariance(arms)


def _shift(means: Array, joint: Array, effect: EffectScale) -> tuple[float, float]:
    """How far the effect moves between `_paired_arms`, and that move's variance."""
    values, slopes = np.array([effect.link(mean, i % 2) for i, mean in enumerate(means)]).T
    signs = np.array([1, -1, -1, 1])
    return float(signs @ values), max(float((signs * slopes) @ joint @ (signs * slopes)), 0)


def outcome_sd(study: Study, effect: EffectScale) -> float:
    """The SD of the trial's outcome, carried to the working scale by the link's mean slope."""
    arms = study.sources.arms(Source.TRIAL)
    slope = float(np.mean([effect.link(mean.value, arm)[1] for arm, mean in enumerate(arms)]))
    return slope * float(
        np.mean([part.nuisances().observation.pooled_sd(Source.TRIAL) for part in study.each])
    )


def drift_frame(
    study: Study, effect: EffectScale, rows: list[tuple[str, str, float]]
) -> pd.DataFrame:
    """Benchmarks for δ, from each one's name, kind and size."""
    frame = pd.DataFrame(rows, columns=["benchmark", "kind", "max_drift"]).set_index("benchmark")
    return frame.assign(sd_share=frame["max_drift"] / outcome_sd(study, effect))


def term_drifts(study: Study, effect: EffectScale, execution: Execution) -> pd.DataFrame:
    """How far the trial's answer moves without each term, and how much of that is not noise."""
    shifts, roles = {}, [role for role in study.spec.learners if not role_source(role)]
    found, own = (
        _by_term(study, roles, _paired_arms, execution),
        study.design.names.cohort_only,
    )
    if own and study.plan.population.arm is not None and study.plan.uses_gamma:
        found = found | {own: [_selected_arms(part) for part in study.each]}
    for term, paired in found.items():
        with suppress(UndefinedRatio):  # without this term a mean is not positive
            shifts[term] = _shift(*rubin(*map(np.array, zip(*paired, strict=True))), effect)
    shift, variance = np.array([*shifts.values()]).reshape(-1, 2).T
    sizes = np.sqrt(np.maximum(shift**2 - variance, 0))
    frame = drift_frame(study, effect, [(t, TERM, s) for t, s in zip(shifts, sizes, strict=True)])
    frame = frame.assign(shift=np.abs(shift), std_error=np.sqrt(variance))
    return frame.sort_values(["max_drift", "shift"], ascending=False)


def drift_benchmarks(study: Study, effect: EffectScale, execution: Execution) -> pd.DataFrame:
    sd, found = (
        outcome_sd(study, effect),
        (between_sites(s.nuisances(), effect) for s in study.each),
    )
    spreads = [spread for spread in found if spread is not None]
    rows = [(str(study.design.names.groups), SITES, float(np.mean(spreads)))] if spreads else []
    rows += [(f"{share:g} SD", SHARE, share * sd) for share in SD_SHARES]
    terms, others = term_drifts(study, effect, execution), drift_frame(study, effect, rows)
    others = others.assign(shift=np.nan, std_error=np.nan)
    return pd.concat([terms, others]) if len(terms) else others
