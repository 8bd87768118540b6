"""Trace the bounds over Γ, and find where conclusions change."""

import numpy as np
import pandas as pd

from .._typing import Array
from ..estimators.bounds import Bounds
from ..estimators.sensitivity import REFUTED, thresholds, verdict
from ..inference.parallel import Execution
from .benchmarks import benchmark_frame
from .review import COHORT, TRIAL, review
from .study import Study


class Sensitivity:
    def __init__(
        self,
        study: Study,
        alpha: float,
        max_gamma: float,
        max_drift: float | None,
        execution: Execution,
    ) -> None:
        self.alpha, self.max_gamma = alpha, max_gamma
        cheap = study.learner_label == "linear"
        gammas = np.geomspace(1, max_gamma, 61 if cheap else 16)
        curve: list[Bounds] = []
        with execution.bar(len(gammas), "bounds", "Gamma") as bar:
            for gamma in gammas:
                curve.append(study.bounds(float(gamma)))
                bar.update()
        found = thresholds(curve, alpha, study.bounds if cheap else None)
        self.compatible_gamma = found.compatible
        self.compatible_gamma_lower = found.compatible_lower
        self.tipping_gamma, self.tipping_gamma_ci = found.tipping, found.tipping_interval
        self.benchmarks = benchmark_frame(study)
        start = curve[0]
        reach = 1.25 * max(abs(start.trial), abs(start.lower - start.trial), 2 * start.trial_se)
        self.frontier = self._frontier(curve, np.linspace(0, max_drift or reach, 61))
        self.notes = review(study.design, study.nuisances(), TRIAL + COHORT)

    def _frontier(self, curve: list[Bounds], drifts: Array) -> pd.DataFrame:
        rows = []
        for bounds in curve:
            for drift in drifts:
                interval = bounds.interval(self.alpha, float(drift))
                status = verdict(*interval)
                limits = (np.nan, np.nan) if status == REFUTED else interval
                rows.append((bounds.gamma, drift, *limits, status))
        return pd.DataFrame(rows, columns=["gamma", "max_drift", "ci_lower", "ci_upper", "status"])
