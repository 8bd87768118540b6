"""Fit equation 2, with known or estimated arm drifts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.checks import check_choice, check_number
from ..._utils.parallel import Execution
from ..._utils.typing import Array
from ...checks.models import few_df, nuisance_warnings, range_notes
from ...data.drifts import Drift, FunctionDrift, LinearDrift, known_drift, mean_drift
from ...estimation.covariance import (
    SANDWICH,
    Covariance,
    CovarianceOptions,
    DrawnParams,
    Resampling,
)
from ...estimation.scales import DIFFERENCE
from ...estimation.study import Study
from ...formula.scope import Picklable
from ...nuisance.fitted import prefit
from ...nuisance.regression import COHORT_MODELS, SAMPLING, TRIAL_MODELS, TRIAL_PROPENSITY
from ...report.estimates import COHORT_ONLY
from ...source import ARMS, Source
from ..effect.fit import Refit, pool_fits
from .estimator import (
    EfficientEstimate,
    TiedFit,
    TiedRefit,
    UnconfoundedRefit,
    VarianceRatio,
    arm_drifts,
    efficient,
    estimated_drift_influence,
)
from .results import UnconfoundedResults


@dataclass(frozen=True)
class _Gap:
    control: Drift
    treated: Drift

    def __call__(self, frame: pd.DataFrame) -> Array:
        return self.treated.on_frame(frame) - self.control.on_frame(frame)


def _difference(control: Drift, treated: Drift) -> Drift:
    if isinstance(control, LinearDrift) and isinstance(treated, LinearDrift):
        coefficients = treated.coefficients - control.coefficients
        return replace(treated, coefficients=coefficients, offset=treated.offset - control.offset)
    return FunctionDrift(Picklable(_Gap(control, treated)), "the drift")


def check_ratio(ratio: Any) -> VarianceRatio:
    if isinstance(ratio, tuple | list) and len(ratio) == 2:
        control, treated = (check_number("variance_ratio", r, 0, strict=True) for r in ratio)
        return control, treated
    return check_choice(
        "variance_ratio, unless (control, treated),", ratio, ("constant", "learner")
    )


def _tied_fit(
    study: Study, found: EfficientEstimate, drifts: list[Drift], errors: Covariance, refit: Refit
) -> TiedFit:
    nuisances, drift = found.scores[0].target.nuisances, _difference(*drifts)
    return TiedFit(
        study, nuisances, found.value, drift, errors, refit, efficient=found, arm_drifts=drifts
    )


def _known(study: Study, given: Any, ratio: VarianceRatio, execution: Execution) -> TiedFit:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError(
            "arm_drifts must be a pair, (control, treated), or None to estimate them; "
            f"got {given!r}."
        )
    drifts = [
        known_drift(value, study.bases[0], f"the {arm} arm's drift")
        for arm, value in zip(ARMS, given, strict=True)
    ]
    nuisances, values = study.nuisances(), [d.on_rows(study.design, slice(None)) for d in drifts]
    prefit(nuisances, (SAMPLING, TRIAL_PROPENSITY, *COHORT_MODELS), execution)
    found = efficient(nuisances, values, ratio)
    errors = Covariance.of_measure(DIFFERENCE.of(found.arms).point)
    refit = TiedRefit(nuisances.template(), np.column_stack(values), ratio)
    return _tied_fit(study, found, drifts, errors, refit)


def _estimated(
    study: Study, ratio: VarianceRatio, options: CovarianceOptions, kind: str
) -> TiedFit:
    design, nuisances, basis = study.design, study.nuisances(parts=3), study.bases[0]
    scaling = basis.scaling(design.columns["drift"], scale=True)
    matrix = scaling(basis.expand(design.columns["drift"]))
    prefit(nuisances, TRIAL_MODELS + COHORT_MODELS, options.execution)
    coefficients = arm_drifts(nuisances, matrix)
    found = efficient(nuisances, [matrix @ arm for arm in coefficients], ratio)
    nuisance_warnings(
        study, nuisances, TRIAL_MODELS + COHORT_MODELS
    )  # complete separation stops here, before any draw
    refit = UnconfoundedRefit(nuisances.template(), matrix, ratio)
    resampling = Resampling(refit, nuisances, study.seed, options.draws, options.execution)
    sandwich = None
    if kind == SANDWICH:
        influence = estimated_drift_influence(nuisances, matrix, coefficients, found)
        sandwich = influence.T @ influence
    errors = Covariance.of_drift(
        kind, DrawnParams(resampling, np.arange(1 + matrix.shape[1]), scaling), sandwich
    )
    drifts: list[Drift] = [LinearDrift(basis, scaling, arm) for arm in coefficients]
    return _tied_fit(study, found, drifts, errors, refit)


def fit_unconfounded(
    model: Any, study: Study, given: Any, ratio: VarianceRatio, options: CovarianceOptions
) -> UnconfoundedResults:
    if given is None:
        fits = [_estimated(part, ratio, options, options.kind(study)) for part in study.each]
    else:
        fits = [_known(part, given, ratio, options.execution) for part in study.each]
    fit, cohort = pool_fits(study, fits), study.sources.effect(Source.COHORT).point
    if study.imputations and given is None:
        fit = replace(
            fit, arm_drifts=[mean_drift([f.arm_drifts[arm] for f in fits]) for arm in (0, 1)]
        )
    findings = nuisance_warnings(
        study, fit.nuisances, TRIAL_MODELS + COHORT_MODELS, everywhere=True
    )
    findings += few_df(study.design, COHORT_ONLY, cohort)
    findings += range_notes(study.design, DIFFERENCE, "The estimate", [fit.value])
    study.announce(findings)
    return UnconfoundedResults(model, fit, cohort, findings)
