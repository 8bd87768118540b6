"""Fit equation 1, with a known drift."""

from dataclasses import dataclass

from ..design.drifts import Drift, FunctionDrift
from ..estimators.transport import transport, trial_arms
from ..exceptions import Note
from ..inference.estimate import Estimate
from .review import TRIAL, review
from .study import Study


@dataclass(frozen=True, eq=False)
class KnownFit:
    study: Study
    drift: Drift
    drifts: bool
    estimate: Estimate
    baseline: Estimate
    notes: list[Note]


def fit_known_drift(study: Study, drift: Drift) -> KnownFit:
    design, nuisances = study.design, study.nuisances()
    estimate = transport(nuisances, drift.on_rows(design, design.sample.cohort))
    drifts = isinstance(drift, FunctionDrift) or bool(drift.params.any())
    baseline = trial_arms(nuisances).difference if drifts else estimate
    return KnownFit(study, drift, drifts, estimate, baseline, review(design, nuisances, TRIAL))
