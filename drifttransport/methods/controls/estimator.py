"""Estimate each negative control, and the bias that the limits allow it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_FLOOR, Context
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._utils.linalg import sketch
from ..._utils.parallel import Execution
from ..._utils.typing import Array
from ...checks.precision import few_rows
from ...estimation.controls import aligned_totals, control_study
from ...estimation.estimate import Estimate, PointEstimate, critical_value
from ...estimation.recipe import OtherOutcome, Recipe
from ...estimation.scales import EffectScale
from ...estimation.study import Study
from ...findings.base import Finding, Within
from ...findings.conflict import ControlsExceed
from ...formula.parsing import split_formula
from ...formula.scope import Scope
from ...formula.terms import Terms
from ...nuisance.fitted import prefit
from ...nuisance.regression import COHORT_MODELS
from ...source import CONTROL, Source
from ..bounds.estimator import BoundsEstimator
from ..bounds.joint import Limits
from ..sensitivity.least_drift import source_sd
from .evidence import ControlEvidence
from .guards import Guard

_BUCKETS = 65_536  # so that the controls' covariance needs no rows × controls matrix
_READING = ("outcome", "horizon", "survival", "cause", "censored")


class Control(NamedTuple):
    """One control: its name and title, its estimate, its allowance, and its units' influence."""

    name: str
    title: str
    point: PointEstimate
    allowance: float
    totals: Array


@dataclass(frozen=True, eq=False)
class NegativeControls:
    """The controls' table and titles, the evidence that they give, and what was found in them."""

    table: pd.DataFrame
    titles: list[str]
    evidence: ControlEvidence
    findings: list[Finding]


def control_table(controls: Sequence[Control]) -> pd.DataFrame:
    rows = [(*c.point[:2], *c.point.interval(0.05), c.allowance) for c in controls]
    index = pd.Index([control.name for control in controls], name="control", dtype=object)
    columns = ["estimate", "std_error", "ci_lower", "ci_upper", "allowance"]
    return pd.DataFrame(rows, index, columns, dtype=float)


@dataclass(frozen=True)
class ControlRequest:
    """The controls as the user wrote them, and the model's recipe, by which they are read."""

    outcomes: tuple[OtherOutcome, ...]
    recipe: Recipe

    @classmethod
    def of(
        cls, given: Any, recipe: Recipe, namespace: Mapping[str, Any]
    ) -> "ControlRequest | None":
        if given is None:
            return None
        if isinstance(given, str | Mapping) or not np.iterable(given):
            given = [given]
        outcomes = []
        for one in given:
            options = dict(one) if isinstance(one, Mapping) else {"outcome": one}
            if not isinstance(options.get("outcome"), str) or set(options) - set(_READING):
                raise ValueError(
                    "Each of negative_controls must be a string, like a formula's left side, or a "
                    f"dict with 'outcome' and any of {', '.join(_READING[1:])}; got {one!r}."
                )
            outcomes.append(
                OtherOutcome(code=options.pop("outcome"), namespace=namespace, **options)
            )
        return cls(tuple(outcomes), recipe) if outcomes else None


def check_usable(study: Study, limits: Limits) -> None:
    """Refuse controls where no limit is in use that they could inform."""
    plan = study.plan
    if plan.borrows_controls:
        if not 0 < (limits.max_drift or 0) < np.inf:
            raise ValueError(
                "With external controls, negative controls inform δ, so max_drift must be finite "
                "and above 0. Leave it out for the default."
            )
    elif not plan.uses_gamma:
        raise ValueError(
            "Negative controls show the bias in a cohort's own outcomes, and this study uses none. "
            "Leave out negative_controls=."
        )
    elif not 1 < limits.gamma < np.inf or limits.max_r2 == 0:
        raise ValueError(
            "Negative controls inform the limit on confounding, so gamma must be finite and above "
            "1, and max_r2 above 0. Leave them out for the defaults."
        )


def _with_horizon(outcome: OtherOutcome, study: Study, scope: Scope, time: str) -> OtherOutcome:
    """A time to an event takes the model's horizon or, if that has none, the upper quartile."""
    if outcome.horizon is not None or study.design.outcome.is_timed:
        return outcome
    design = study.design
    used = np.zeros(len(design.frame), dtype=bool)
    used[design.positions[design.sample.cohort]] = True
    times = pd.to_numeric(Terms(time, scope).single(scope, used, "time"), errors="coerce")
    by_arm = times.groupby(design.sample.treatment[design.sample.cohort]).quantile(0.75)
    rounded_down = Context(prec=2, rounding=ROUND_FLOOR).create_decimal(str(by_arm.min()))
    return replace(outcome, horizon=float(rounded_down))


def _between_sources(control: Study) -> Estimate:
    """The trial's rows, in either arm, less the external controls."""
    sample = control.design.sample
    gap = control.sources.arm_mean(Source.COHORT, CONTROL)
    gap = gap.mapped(-gap.value, -1)
    for arm in control.plan.arms(Source.TRIAL):
        share = (
            sample.weights[sample.cell(Source.TRIAL, arm)].sum()
            / sample.weights[sample.trial].sum()
        )
        gap = gap.plus(control.sources.arm_mean(Source.TRIAL, arm), float(share))
    return gap


def _estimate_and_allowance(
    control: Study, study: Study, limits: Limits, effect: EffectScale
) -> tuple[Estimate, float]:
    """Under Γ, half the width of its bounds. Under δ, as many of its SDs as δ is the outcome's."""
    if study.plan.uses_gamma:
        (width,) = BoundsEstimator(control.sources, "residual").widths([limits[:2]])
        return control.sources.effect(Source.COHORT), float(width / 2)
    _, slope = effect.link(study.sources.arm_mean(Source.COHORT, CONTROL).value, CONTROL)
    in_sds = (limits.max_drift or 0) / slope / source_sd(study, Source.COHORT)
    return _between_sources(control), in_sds * source_sd(control, Source.COHORT)


def _exceeding(
    controls: Sequence[Control], evidence: ControlEvidence, *, of_drift: bool
) -> list[Finding]:
    """Whether any control passes its allowance by more than chance, or all do together."""
    beyond = []
    for control in controls:
        low, high = control.point.interval(0.05 / len(controls))
        if max(low, -high) > control.allowance:
            beyond.append(control.name)
    if not beyond and evidence.strength(0.025) <= 1:
        return []
    return [ControlsExceed(beyond=tuple(beyond), strength=evidence.strength(), of_drift=of_drift)]


def _evidence(controls: Sequence[Control]) -> ControlEvidence:
    totals = np.array([control.totals for control in controls])
    totals /= np.linalg.norm(totals, axis=1, keepdims=True).clip(1e-300)
    correlation = totals @ totals.T
    np.fill_diagonal(correlation, 1)
    values, errors, df = np.array([control.point for control in controls]).T
    errors *= critical_value(0.05, df) / critical_value(0.05)
    allowances = np.array([control.allowance for control in controls])
    return ControlEvidence.of(values / allowances, errors / allowances, correlation)


def negative_controls(
    request: ControlRequest, study: Study, limits: Limits, effect: EffectScale, execution: Execution
) -> NegativeControls:
    check_usable(study, limits)
    guard = Guard(study.design)
    controls: dict[str, Control] = {}
    findings: list[Finding] = []
    with execution.bar(len(request.outcomes), "negative controls", "control") as bar:
        for outcome in request.outcomes:
            scope = Scope(study.design.frame.copy(deep=False), outcome.namespace)
            parsed = split_formula(f"{outcome.code} ~ treatment | covariates")
            guard.check_names([str(code) for code in (parsed.outcome, parsed.event) if code], scope)
            if parsed.event is not None:
                outcome = _with_horizon(outcome, study, scope, str(parsed.outcome))
            control = control_study(request.recipe, study, outcome)
            design = control.design
            guard.check_values(design)
            prefit(control.nuisances(), COHORT_MODELS, replace(execution, progress=False))
            estimate, allowance = _estimate_and_allowance(control, study, limits, effect)
            name = design.outcome.name
            if not allowance > 0:
                raise ValueError(f"The negative control {name!r} does not vary. Leave it out.")
            totals = sketch(aligned_totals(estimate, design, study.design), _BUCKETS)
            title = design.outcome.title(design.names.labels)
            controls[name] = Control(name, title, estimate.point, allowance, totals)
            own = [*design.findings, *few_rows(design, [Source.COHORT])]
            findings += [Within(f"negative control {name!r}", finding) for finding in own]
            bar.update()
    found = list(controls.values())
    evidence = _evidence(found)
    findings = _exceeding(found, evidence, of_drift=study.plan.borrows_controls) + findings
    return NegativeControls(control_table(found), [c.title for c in found], evidence, findings)
