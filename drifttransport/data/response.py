"""Read and check the outcome."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.checks import check_choice, check_number
from .._utils.typing import Array, IntArray, Mask
from ..exceptions import DataError
from ..findings.base import Finding
from ..findings.data import BlankEvents, CompetingEvents, UntimedRows
from ..formula.columns import as_numbers
from ..formula.scope import Scope
from ..formula.terms import Terms
from ..source import ARMS, Source
from .outcome import Outcome, OutcomeKind
from .roles import ModelOptions
from .sample import COMPETING, source_rows
from .survival import Horizon


@dataclass(frozen=True, eq=False)
class Response:
    """The outcome, and its values in the sample's order; see `Sample` for the follow-up.

    If times or events are missing in a way that could hide every censored row, ``suspect`` says
    how, and marks the censored rows that remain.
    """

    outcome: Outcome
    values: Array
    follow_up: Array | None = None
    findings: tuple[Finding, ...] = ()
    ending: IntArray | None = None
    suspect: tuple[Finding, Mask] | None = None

    @property
    def sample_fields(self) -> dict[str, Any]:
        return {
            "outcome": self.values,
            "levels": self.outcome.levels,
            "follow_up": self.follow_up,
            "ending": self.ending,
        }


def read_horizon(options: ModelOptions, *, has_event: bool) -> Horizon | None:
    """Check the options of a time to event, which no other outcome may have."""
    check_choice("survival", options.survival, ("risk", "rmst"))
    check_choice("censoring", options.censoring, ("augmented", "km", "cox"))
    if not has_event:
        if options.censoring == "cox":
            raise ValueError(
                "censoring= is for a time to event. Write the outcome as Surv(time, event)."
            )
        given = options.horizon, options.cause, options.censored
        if any(value is not None for value in given) or options.survival != "risk":
            raise ValueError(
                "horizon=, survival=, cause= and censored= are for a time to event. Write the "
                "outcome as Surv(time, event), or pass event= beside arrays; or leave them out."
            )
        return None
    if options.horizon is None:
        raise ValueError(
            "A time to event needs horizon=: the time, in its own units, by which the risk "
            "is read or up to which survival is averaged."
        )
    for name in ("cause", "censored"):
        value = getattr(options, name)
        if np.ndim(value) or isinstance(value, set):
            raise ValueError(f"{name}= takes one value of the event's column; got {value!r}.")
    kind = OutcomeKind(options.survival)
    if kind is OutcomeKind.RMST and options.cause is not None:
        kind = OutcomeKind.TIME_LOST
    time = check_number("horizon", options.horizon, 0, strict=True)
    return Horizon(time, kind, options.cause, options.censored)


def read_outcome(terms: Terms, scope: Scope, rows: Mask, order: IntArray) -> Response:
    hint = f"For a yes/no outcome, write I({terms.label} == <the event's label>)."
    values = as_numbers(terms.label, terms.single(scope, rows, "outcome"), hint)[order]
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    between = (values > low) & (values < high)
    kind = OutcomeKind.CONTINUOUS if between.any() else OutcomeKind.BINARY
    return Response(Outcome(kind=kind, term=terms.label, floor=low, ceiling=high), values)


def _unpaired(
    time: Terms, event: Terms, horizon: Horizon, scope: Scope, rows: Mask
) -> tuple[Finding | None, list[Finding]]:
    """Look among the ``rows`` for times or events that are missing because of the outcome.

    Gives what to say if no censored row is left, and any warning otherwise.
    """
    if (scope.observed(time.columns) == scope.observed(event.columns))[rows].all():
        return None, []
    from scipy.stats import fisher_exact

    untimed = time.single(scope, rows, "time").isna().to_numpy()
    flags = event.single(scope, rows, "event")
    blank = flags.isna().to_numpy()
    censored = flags.isin([horizon.censoring_code]).to_numpy()
    ended = ~censored & ~blank
    table = [[(kind & untimed).sum(), (kind & ~untimed).sum()] for kind in (censored, ended)]
    shares = [float(missing / max(missing + given, 1)) for missing, given in table]
    finding = UntimedRows(time=time.label, censored_share=shares[0], event_share=shares[1])
    related = max(shares) > 2 * min(shares) and fisher_exact(table)[1] < 0.001
    warnings: list[Finding] = [finding] if related else []
    if (censored & untimed).any():
        return finding, warnings
    count = int((blank & ~untimed).sum())
    if count:
        return BlankEvents(event=event.label, count=count), warnings
    return None, warnings


def read_survival(
    responses: list[Terms],
    horizon: Horizon,
    scope: Scope,
    rows: Mask,
    order: IntArray,
    eligible: Mask,
) -> Response:
    time, event = responses
    times = horizon.read_times(time.label, time.single(scope, rows, "time"))[order]
    flags = event.single(scope, rows, "event")
    events = horizon.read_events(event.label, flags)[order]
    values, follow_up, ending = horizon.cut(times, events)
    outcome = horizon.outcome(time.label, event.label)
    gaps, findings = _unpaired(time, event, horizon, scope, eligible)
    competing = flags.iloc[order[events == COMPETING]].value_counts()
    counts = tuple((code, int(count)) for code, count in competing.items() if count)
    if counts:
        findings.append(CompetingEvents(event=event.label, counts=counts))
    suspect = None
    if gaps is not None:
        suspect = gaps, (events == 0) & ~np.isnan(times)
    return Response(
        outcome=outcome,
        values=values,
        follow_up=follow_up,
        findings=tuple(findings),
        ending=ending,
        suspect=suspect,
    )


def read_response(
    responses: list[Terms],
    horizon: Horizon | None,
    scope: Scope,
    rows: Mask,
    order: IntArray,
    eligible: Mask | None = None,
) -> Response:
    """Read the outcome, or a time and its event at the ``horizon``.

    The ``eligible`` rows are the ``rows`` in use, and any that were dropped for a gap.
    """
    if not responses:  # zeros keep every row, as outcomes that were all seen would
        outcome = Outcome(kind=OutcomeKind.NONE, term="", floor=0, ceiling=0)
        return Response(outcome, np.zeros(len(order)))
    if horizon is None:
        return read_outcome(responses[0], scope, rows, order)
    eligible = rows if eligible is None else eligible
    return read_survival(responses, horizon, scope, rows, order, eligible)


def check_trial_outcome(response: Response, treatment: Array) -> None:
    """Refuse a trial whose known outcomes cannot show an effect; ``treatment`` is the trial's."""
    name = response.outcome.name
    values = response.values[: len(treatment)]
    known = ~np.isnan(values)
    if response.suspect is not None:
        cause, censored = response.suspect
        for source in Source:
            own = source_rows(source, len(treatment))
            if not (censored[own].any() or np.isnan(response.values[own]).all()):
                raise DataError(f"Only rows with an event are left in the {source}. {cause.text}")
    for arm, label in enumerate(ARMS):
        rows = treatment == arm
        if rows.any() and not known[rows].any():
            raise DataError(
                f"The outcome {name!r} is missing in every {label} row of the trial. Check the "
                "column, and any subset."
            )
    outcome = response.outcome
    varies_in_cohort = np.nanmin(response.values) < np.nanmax(response.values)
    if varies_in_cohort and (outcome.is_timed or outcome.levels is not None):
        return  # a trial with no events, or only events, still limits the risk
    if np.nanmin(values) == np.nanmax(values):
        remedy = "the column" if response.follow_up is None else "the event's coding, horizon="
        raise DataError(
            f"The outcome {name!r} is constant ({np.nanmin(values):g}) in the trial, so there is "
            f"no effect to estimate. Check {remedy}, and any subset."
        )


def check_not_outcome(names: list[str], matrix: Array, outcome: Array) -> None:
    """Refuse a column that equals the outcome wherever that is known."""
    if np.nanmin(outcome) == np.nanmax(outcome):  # any constant column would match
        return
    unknown = np.isnan(outcome)
    head = (matrix[:100] == outcome[:100, None]) | unknown[:100, None]
    for j in np.flatnonzero(head.all(axis=0)):
        if ((matrix[:, j] == outcome) | unknown).all():
            raise DataError(
                f"The covariate {names[j]!r} equals the outcome. Remove it: covariates must be "
                "baseline variables."
            )
