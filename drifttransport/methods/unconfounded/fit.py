"""Fit equation 2, with known or estimated arm drifts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.checks import check_choice, check_number
from ..._utils.parallel import Execution
from ..._utils.typing import Array
from ...checks.models import nuisance_warnings
from ...checks.precision import few_df, range_notes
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
from ...source import ARMS, CONTROL, TREATED, Source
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
        control = check_number("variance_ratio", ratio[CONTROL], 0, strict=True)
        treated = check_number("variance_ratio", ratio[TREATED], 0, strict=True)
        return control, treated
    return check_choice(
        "variance_ratio, unless (control, treated),", ratio, ("constant", "learner")
    )


def _tied_fit(
    study: Study, found: EfficientEstimate, drifts: list[Drift], errors: Covariance, refit: Refit
) -> TiedFit:
    return TiedFit(
        study=study,
        nuisances=found.scores[0].target.nuisances,
        value=found.value,
        drift=_difference(*drifts),
        errors=errors,
        refit=refit,
        efficient=found,
        arm_drifts=drifts,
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
    nuisances = study.nuisances()
    values = [drift.on_rows(study.design, slice(None)) for drift in drifts]
    prefit(nuisances, (SAMPLING, TRIAL_PROPENSITY, *COHORT_MODELS), execution)
    found = efficient(nuisances, values, ratio)
    errors = Covariance.of_measure(DIFFERENCE.of(found.arms).point)
    refit = TiedRefit(nuisances.template(), np.column_stack(values), ratio)
    return _tied_fit(study, found, drifts, errors, refit)


def _estimated(
    study: Study, ratio: VarianceRatio, options: CovarianceOptions, kind: str
) -> TiedFit:
    design = study.design
    nuisances = study.nuisances(parts=3)
    basis = study.bases[0]
    scaling = basis.scaling(design.columns["drift"], scale=True)
    matrix = scaling(basis.expand(design.columns["drift"]))
    prefit(nuisances, TRIAL_MODELS + COHORT_MODELS, options.execution)
    coefficients = arm_drifts(nuisances, matrix)
    found = efficient(nuisances, [matrix @ arm for arm in coefficients], ratio)
    # Complete separation stops here, before any draw.
    nuisance_warnings(study, nuisances, TRIAL_MODELS + COHORT_MODELS)
    refit = UnconfoundedRefit(nuisances.template(), matrix, ratio)
    resampling = Resampling(refit, nuisances, study.seed, options.draws, options.execution)
    sandwich = None
    if kind == SANDWICH:
        influence = estimated_drift_influence(nuisances, matrix, coefficients, found)
        sandwich = influence.T @ influence
    drawn = DrawnParams(resampling, np.arange(1 + matrix.shape[1]), scaling)
    errors = Covariance.of_drift(kind, drawn, sandwich)
    drifts: list[Drift] = [LinearDrift(basis, scaling, arm) for arm in coefficients]
    return _tied_fit(study, found, drifts, errors, refit)


def fit_unconfounded(
    model: Any, study: Study, given: Any, ratio: VarianceRatio, options: CovarianceOptions
) -> UnconfoundedResults:
    if given is None:
        fits = [_estimated(part, ratio, options, options.kind(study)) for part in study.each]
    else:
        fits = [_known(part, given, ratio, options.execution) for part in study.each]
    fit = pool_fits(study, fits)
    if study.imputations and given is None:
        control = mean_drift([part.arm_drifts[CONTROL] for part in fits])
        treated = mean_drift([part.arm_drifts[TREATED] for part in fits])
        fit = replace(fit, arm_drifts=[control, treated])
    cohort = study.sources.effect(Source.COHORT).point
    findings = nuisance_warnings(
        study, fit.nuisances, TRIAL_MODELS + COHORT_MODELS, everywhere=True
    )
    findings += few_df(study.design, COHORT_ONLY, cohort)
    findings += range_notes(study.design, DIFFERENCE, "The estimate", [fit.value])
    study.announce(findings)
    return UnconfoundedResults(model, fit, cohort, findings)
