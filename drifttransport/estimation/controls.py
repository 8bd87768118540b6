"""The study of a negative control: another outcome, on a study's own rows and matrices."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._utils.typing import Array
from ..data.design import Design
from ..data.flow import Reason
from ..data.plausibility import check_codings, check_values
from ..data.response import Response, check_not_outcome, read_horizon, read_response
from ..data.survival import Horizon, check_horizon
from ..exceptions import DataError
from ..findings.rows import Counts
from ..formula.parsing import Formula
from ..formula.scope import Scope
from ..formula.terms import Terms
from ..source import Source
from .estimate import Estimate, unit_totals
from .recipe import OtherOutcome, Recipe
from .requirements import check_arms, observed
from .study import Study


def control_study(recipe: Recipe, study: Study, outcome: OtherOutcome) -> Study:
    """The study of another outcome on those of a ``study``'s rows that have it.

    Where Γ applies only the cohort's values are read, and the trial's answer is the cohort's too.
    With external controls both sources' are. Rows that lack the outcome are dropped or weighted,
    as the model's own are. The design's findings concern this outcome alone, and are not issued.
    """
    plan = study.plan
    if plan.uses_gamma:
        plan = plan.for_cohort_outcome()
    formula, options = recipe.read(outcome)
    horizon = read_horizon(options, has_event=formula.event is not None)
    sources = [source for source in Source if plan.arms(source)]

    def change(part: Study) -> Study:
        scope = Scope(part.design.frame.copy(deep=False), outcome.namespace)
        design = _with_response(part.design, formula, horizon, scope, sources)
        spec = replace(part.spec, plan=plan, censoring=options.censoring)
        changed = observed(replace(part, design=design, spec=spec, announced=()))
        for source in sources:
            check_arms(changed, source)
        return changed

    return study.mapped(change)


def _with_response(
    design: Design, formula: Formula, horizon: Horizon | None, scope: Scope, sources: list[Source]
) -> Design:
    sample = design.sample
    first = 0 if Source.TRIAL in sources else sample.n_trial
    positions = design.positions[first:]
    used = np.zeros(len(scope.frame), dtype=bool)
    used[positions] = True
    parts = [Terms(code, scope) for code in (formula.outcome, formula.event) if code is not None]
    explained = horizon is not None and (horizon.cause, horizon.censored) != (None, None)
    roles = {"outcome": parts[:1], "event": [] if explained else parts[1:]}
    findings = check_codings(scope, roles, used)
    _check_measured(design, parts, scope, sources)
    response = read_response(parts, horizon, scope, used, used.cumsum()[positions] - 1)
    _check_response(design, response, first)
    findings += response.findings
    findings += check_values(scope, parts, used, positions, sample.n_trial - first)

    values = response.sample_fields
    for name, blank in (("outcome", np.nan), ("follow_up", np.nan), ("ending", 0)):
        values[name] = _after_blanks(values[name], first, blank)
    sample = replace(sample, **values)
    design = replace(design, sample=sample, outcome=response.outcome, findings=tuple(findings))
    check_horizon(design)
    lost = sample.missing & sample.in_trial
    if first or sample.dropout or not lost.any():
        return design
    flow = design.flow.after(Reason.UNOBSERVED, Counts(trial=int(lost.sum())))
    return replace(design.take(np.flatnonzero(~lost)), flow=flow)


def _check_measured(
    design: Design, parts: list[Terms], scope: Scope, sources: list[Source]
) -> None:
    seen = scope.observed(name for part in parts for name in part.columns)[design.positions]
    for source in sources:
        if not seen[design.sample.source(source)].any():
            raise DataError(
                f"The negative control {parts[0].label!r} has no values in the {source}. It needs "
                "them in the cohort and, with external controls, in the trial too."
            )


def _after_blanks(values: Any, count: int, blank: float) -> Any:
    return None if values is None else np.pad(values, (count, 0), constant_values=blank)


def _check_response(design: Design, response: Response, first: int) -> None:
    """``first`` is the sample's row at which the response starts."""
    values = response.values
    if response.suspect is not None:
        cause, censored = response.suspect
        if not censored.any():
            raise DataError(f"Only rows with an event are left. {cause.text}")
    if not np.fmin.reduce(values) < np.fmax.reduce(values):
        raise DataError(
            f"The negative control {response.outcome.name!r} is constant, so it can show no bias. "
            "Check the column, or leave it out."
        )
    for role, matrix in design.columns.items():
        check_not_outcome(design.features[role].names, matrix[first:], values)


def aligned_totals(estimate: Estimate, control: Design, design: Design) -> Array:
    """A control's influence by each unit of the study that it was made from.

    With imputation it is the first one's.
    """
    places = np.empty(len(design.frame), dtype=np.intp)
    places[design.positions] = np.arange(len(design.positions))
    influence = np.zeros(len(design.sample))
    influence[places[control.positions]] = estimate.influence
    return unit_totals(influence, design.sample)
