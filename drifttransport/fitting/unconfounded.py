"""Fit equation 2, with known or estimated arm drifts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import check_choice, check_number
from ..design.drifts import Drift, LinearDrift, known_drift
from ..estimators.transport import cohort_arms
from ..estimators.unconfounded import (
    Efficient,
    EstimatedDriftStatistic,
    VarianceRatio,
    arm_drifts,
    efficient,
)
from ..inference.bootstrap import Draws, bootstrap
from ..inference.parallel import Execution
from ..nuisance.fitted import ARMS, Nuisances
from .review import COHORT, TRIAL, review
from .study import Study


@dataclass(frozen=True, eq=False)
class UnconfoundedFit:
    """The estimate, both arms' drifts, and the cohort's own estimate with its error."""

    study: Study
    nuisances: Nuisances
    efficient: Efficient
    drifts: list[Drift]
    estimated: bool
    cohort_ate: float
    cohort_se: float
    draws: Draws | None = None


def check_ratio(ratio: Any) -> VarianceRatio:
    if isinstance(ratio, tuple | list) and len(ratio) == 2:
        control, treated = (check_number("variance_ratio", r, 0, strict=True) for r in ratio)
        return control, treated
    return check_choice(
        "variance_ratio, unless (control, treated),", ratio, ("constant", "learner")
    )


def fit_known(study: Study, given: Any, ratio: VarianceRatio) -> UnconfoundedFit:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError(
            "arm_drifts must be a pair, (control, treated), or None to estimate them; "
            f"got {given!r}."
        )
    drifts = [
        known_drift(value, study.bases[0], f"the {arm} arm's drift")
        for arm, value in zip(ARMS, given, strict=True)
    ]
    nuisances = study.nuisances()
    fit = efficient(nuisances, [d.on_rows(study.design, slice(None)) for d in drifts], ratio)
    alone = cohort_arms(nuisances).difference
    return UnconfoundedFit(study, nuisances, fit, drifts, False, alone.value, alone.se)


def fit_estimated(
    study: Study, ratio: VarianceRatio, n_boot: int, execution: Execution
) -> UnconfoundedFit:
    design, nuisances, basis = study.design, study.nuisances(parts=3), study.bases[0]
    scaling = basis.scaling(design.columns["drift"], scale=True)
    matrix = scaling(basis.expand(design.columns["drift"]))
    coefficients = arm_drifts(nuisances, matrix)
    fit = efficient(nuisances, [matrix @ arm for arm in coefficients], ratio)
    alone, known = cohort_arms(study.nuisances()).difference, study.two_way
    draws, cohort_se = None, alone.se
    if n_boot:
        review(design, nuisances, TRIAL + COHORT)  # complete separation stops here, not after
        statistic = EstimatedDriftStatistic(
            nuisances.template(), None if known is None else known.template(), matrix, ratio
        )
        holdout = nuisances.folds.holdout_labels
        draws = bootstrap(statistic, design.sample, n_boot, study.seed, execution, holdout)
        # Compare like with like: both errors from the same draws.
        cohort_se = float(draws.values[:, 0].std(ddof=1))
        values = np.column_stack([draws.values[:, 1], scaling.restore(draws.values[:, 2:])])
        draws = Draws(values, draws.failures)
    drifts: list[Drift] = [LinearDrift(basis, scaling, arm) for arm in coefficients]
    return UnconfoundedFit(study, nuisances, fit, drifts, True, alone.value, cohort_se, draws)
