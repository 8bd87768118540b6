"""Transport with a known drift: equation 1 of the paper."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from .._utils.parallel import Execution
from .._utils.text import interval_header, number
from .._utils.typing import Array, IntArray
from ..checks.models import few_df, nuisance_warnings, range_notes
from ..data.drifts import Drift, FunctionDrift, known_drift
from ..estimation.covariance import Covariance
from ..estimation.estimate import PointEstimate
from ..estimation.scales import EffectScale
from ..estimation.study import Study, trial_nuisances
from ..findings.base import Finding
from ..nuisance.fitted import Nuisances, prefit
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
from ..source import ARMS, Source
from .effect.fit import EffectFit, pool_fits
from .effect.results import EffectResults


class KnownDriftResults(EffectResults):
    """Equation 1 of the paper.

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
        self._baseline, self._arms = baseline, arms
        self.baseline = float(self._effect.back_transform(baseline.value))
        self.baseline_se, self.arms = baseline.se, None
        if arms is not None:
            self.arms = pd.DataFrame([a[:2] for a in arms], list(ARMS), ["estimate", "std_error"])

    def _rows(self, alpha: float) -> list[Row]:
        given = [self._fit.row(KNOWN_DRIFT, alpha, "normal")] if self._arms is None else []
        return [*given, point_row(TRIAL_ONLY, self._baseline, self._effect, alpha)]

    def _headline(self) -> str:
        return estimate_and_interval(self._frame(0.05), 0.05, 4)

    def summary(self, alpha: float = 0.05, *, digits: int = 4) -> Summary:
        """Summarise with 1 - ``alpha`` intervals and ``digits`` decimals, as in statsmodels."""
        study, frame, arms = self._study, self._frame(alpha), self._arms
        settings = [
            ("Drift", "known" if arms is None else "none"),
            ("Degrees of freedom", f"{self.df:,.1f}"),
        ]
        tables = [
            heading("Transport with a Known Drift", study, self._fit.nuisances, settings),
            estimate_table(study, self._effect, frame, alpha, digits),
        ]
        if arms is None:
            given = self.drift_params[self.drift_params != 0].to_frame("coef")
            tables += frame_table("Drift (given)", given, digits)
            belief, findings = "if the drift is as given", []
        else:
            rows = [
                [name.capitalize(), *(number(v, digits) for v in (*arm[:2], *arm.interval(alpha)))]
                for name, arm in zip(ARMS, arms, strict=True)
            ]
            tables.append(
                Table(
                    rows,
                    [
                        f"Arm mean in {study.target.label}",
                        "estimate",
                        "std err",
                        *interval_header(alpha),
                    ],
                )
            )
            belief = no_drift(study, self._effect)
            findings = [ARM_MEANS] * (study.plan.population.includes(Source.COHORT))
        line = answer_line(study, self._effect, frame, alpha, digits, belief)
        return assemble(line, tables, [*findings, *self._findings])


@dataclass(frozen=True, eq=False)
class KnownRefit:
    nuisances: Nuisances

    def surfaces(self, rows: IntArray, features: Array, basis: Array) -> tuple[Array, float]:
        return self.nuisances.take(rows).outcomes.trial_effect(features), 0.0


def _fit(study: Study, drift: Drift, drifts: bool, effect: EffectScale) -> EffectFit:
    estimate, nuisances = study.sources.effect(Source.TRIAL, effect), study.nuisances()
    if drifts:
        rows = study.target.rows  # the trial's own rows have no drift
        values = drift.on_rows(study.design, rows) * ~study.design.sample.in_trial[rows]
        estimate = estimate.plus(study.target.mean(values))
    errors, refit = Covariance.of_measure(estimate.point), KnownRefit(nuisances.template())
    return EffectFit(study, nuisances, estimate.value, drift, errors, refit, effect)


def fit_known_drift(
    model: Any, study: Study, given: Any, effect: EffectScale, execution: Execution
) -> KnownDriftResults:
    design, nuisances, sources = study.design, study.nuisances(), study.sources
    each = [known_drift(given, part.bases[0], "drift") for part in study.each]
    drifts = isinstance(each[0], FunctionDrift) or bool(each[0].params.any())
    if drifts and effect.is_ratio:
        raise ValueError(
            f"A drift shifts the difference between the arms, which does not fix their "
            f"{effect.name.replace('_', ' ')}. Leave out drift=, or use bounds() with max_drift."
        )
    if drifts and (not study.plan.population.includes(Source.COHORT)):
        raise ValueError(
            "A drift moves the effect in the cohort, so it plays no part with population='trial'. "
            "Leave out drift=; for a limit on the external controls' bias, use combine()."
        )
    prefit(nuisances, trial_nuisances(study.plan), execution)
    arms = sources.arms(Source.TRIAL)
    findings = nuisance_warnings(study, nuisances, trial_nuisances(study.plan))
    baseline = sources.effect(Source.TRIAL, effect).point
    fit = pool_fits(
        study, [_fit(s, d, drifts, effect) for s, d in zip(study.each, each, strict=True)]
    )
    if not drifts:  # a ratio is that of the pooled arms, as in every other method
        fit = replace(fit, value=baseline.value, errors=Covariance.of_measure(baseline))
    findings += few_df(design, TRIAL_ONLY, baseline)
    findings += range_notes(design, effect, "The estimate", [fit.value])
    study.announce(findings)
    means = None if drifts else [arm.point for arm in arms]  # a drift is not shared out by arm
    return KnownDriftResults(model, fit, baseline, means, findings)
