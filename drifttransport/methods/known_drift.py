"""Transport with a known drift: equation 1 of the paper."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._utils.parallel import Execution
from .._utils.rebuilt import map_each
from .._utils.text import interval_header, number
from .._utils.typing import Array, IntArray
from ..checks.precision import range_notes
from ..data.drifts import Drift, FunctionDrift, known_drift
from ..estimation.covariance import Covariance
from ..estimation.estimate import PointEstimate
from ..estimation.few_events import possible_means
from ..estimation.scales import EffectScale
from ..estimation.study import Study
from ..findings.base import Finding
from ..nuisance.fitted import Nuisances
from ..plan import TRIAL_ALONE
from ..report.estimates import (
    ARM_MEANS,
    KNOWN_DRIFT,
    TRIAL_ONLY,
    Row,
    answer_line,
    estimate_and_interval,
    estimate_table,
    point_row,
)
from ..report.results import assemble, frame_table, heading
from ..report.summary import Summary, Table
from ..report.wording import no_drift
from ..source import ARMS, CONTROL, TREATED, Source
from .effect.fit import EffectFit, pool_fits
from .effect.results import EffectResults
from .opening import open_study


class KnownDriftResults(EffectResults):
    """The ordinary transported estimate, plus any known drift: equation 1 of the paper.

    Attributes
    ----------
    baseline, baseline_se : float
        The estimate with no drift, and its error.
    arms : pandas.DataFrame or None
        Each arm's mean in the cohort, as ``estimate`` and ``std_error``; None if a drift was
        given. They assume that neither arm's mean drifts, which the difference does not need.
    """

    def __init__(
        self,
        model: Any,
        fit: EffectFit,
        baseline: PointEstimate,
        arms: list[PointEstimate] | None,
        findings: list[Finding],
    ) -> None:
        super().__init__(model, fit, findings)
        self._baseline = baseline
        self._arms = arms
        self.baseline = float(self._effect.back_transform(baseline.value))
        self.baseline_se = baseline.se
        self.arms = None
        if arms is not None:
            means = [(arm.value, arm.se) for arm in arms]
            self.arms = pd.DataFrame(means, index=list(ARMS), columns=["estimate", "std_error"])

    def _rows(self, alpha: float) -> list[Row]:
        baseline = point_row(TRIAL_ONLY, self._baseline, self._effect, alpha)
        if self._arms is None:
            return [self._fit.row(KNOWN_DRIFT, alpha, "normal"), baseline]
        return [baseline]

    def _headline(self) -> str:
        return estimate_and_interval(self._frame(0.05), 0.05, 4)

    def summary(self, alpha: float = 0.05, *, digits: int = 4) -> Summary:
        """Summarise with 1 - ``alpha`` intervals and ``digits`` decimals, as in statsmodels."""
        study = self._study
        frame = self._frame(alpha)
        arms = self._arms
        findings = list(self._findings)
        settings = [("Degrees of freedom", f"{self.df:,.1f}")]
        if study.plan.can_drift(study.plan.first):
            settings.insert(0, ("Drift", "known" if arms is None else "none"))
        tables = [
            heading(
                "Transported Estimate" if arms else "Transport with a Known Drift",
                study,
                self._fit.nuisances,
                settings,
            ),
            estimate_table(study, self._effect, frame, alpha, digits),
        ]
        if arms is None:
            given = self.drift_params[self.drift_params != 0].to_frame("coef")
            given = given.rename(index=study.design.names.labels.term)
            tables += frame_table("Drift (given)", given, digits)
            belief = "if the drift is as given"
        else:
            tables.append(_arm_table(study, arms, alpha, digits))
            belief = no_drift(study, self._effect)
            if study.plan.can_drift(TRIAL_ALONE):
                findings.insert(0, ARM_MEANS)
        line = answer_line(study, self._effect, frame, alpha, digits, belief)
        return assemble(self._study, line, tables, findings)


def _arm_table(study: Study, arms: list[PointEstimate], alpha: float, digits: int) -> Table:
    possible = possible_means(study.design)
    rows = []
    for name, arm in zip(map(study.design.names.arm, (CONTROL, TREATED)), arms, strict=True):
        low, high = arm.interval(alpha)
        if possible is not None:
            low, high = np.clip([low, high], *possible)
        figures = (arm.value, arm.se, low, high)
        rows.append([name, *(number(figure, digits) for figure in figures)])
    title = f"Arm mean in {study.target.label}"
    return Table(rows, [title, "estimate", "std err", *interval_header(alpha)])


@dataclass(frozen=True, eq=False)
class KnownRefit:
    nuisances: Nuisances

    def surfaces(self, rows: IntArray, features: Array, basis: Array) -> tuple[Array, float]:
        return self.nuisances.take(rows).outcomes.trial_effect(features), 0.0


def _is_zero(drift: Drift) -> bool:
    return not isinstance(drift, FunctionDrift) and not drift.params.any()


def _check_drift_applies(study: Study, effect: EffectScale) -> None:
    if effect.is_ratio:
        raise ValueError(
            f"A drift shifts the difference between the arms, which does not fix their "
            f"{effect.name.replace('_', ' ')}. Leave out drift=, or use bounds() with max_drift."
        )
    study.plan.require_drift()


def _fit(study: Study, given: Any, effect: EffectScale) -> EffectFit:
    drift = known_drift(given, study.bases[0], "drift")
    estimate = study.sources.effect(Source.TRIAL, effect)
    if not _is_zero(drift):
        rows = study.target.rows  # the trial's own rows have no drift
        values = drift.on_rows(study.design, rows) * ~study.design.sample.in_trial[rows]
        estimate = estimate.plus(study.target.mean(values))
    nuisances = study.nuisances()
    return EffectFit(
        study=study,
        nuisances=nuisances,
        value=estimate.value,
        drift=drift,
        errors=Covariance.of_measure(estimate.point),
        refit=KnownRefit(nuisances.template()),
        effect=effect,
    )


def fit_known_drift(
    model: Any, study: Study, given: Any, effect: EffectScale, execution: Execution
) -> KnownDriftResults:
    is_zero = _is_zero(known_drift(given, study.bases[0], "drift"))
    if not is_zero:
        _check_drift_applies(study, effect)
    opening = open_study(study, "fit_known_drift", effect, execution, with_cohort=False)
    baseline = opening.trial
    fit = pool_fits(study, map_each(partial(_fit, given=given, effect=effect), study.each))
    arms = None  # a drift is not shared out by arm
    if is_zero:
        # A ratio is that of the pooled arms, as in every other method.
        fit = replace(fit, value=baseline.value, errors=Covariance.of_measure(baseline))
        arms = [arm.point for arm in study.sources.arms(Source.TRIAL)]
    findings = opening.findings + range_notes(study.design, effect, "The estimate", [fit.value])
    study.announce(findings)
    return KnownDriftResults(model, fit, baseline, arms, findings)
