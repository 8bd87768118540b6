"""The tidy frame of estimates, and the tables and sentences that are made from it."""

from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._utils.text import confidence, interval_header, limit, number
from ..data.outcome import OutcomeKind
from ..estimation.estimate import PointEstimate
from ..estimation.scales import EffectScale
from ..estimation.study import Study
from ..findings.base import Note
from ..plan import BORROWED, COHORT_ALONE, INDIRECT, TRIAL_ALONE
from .summary import Table

# The estimators, as the tidy frame names them.
COMBINED = "combined"
WITHIN = "within the limits"
TWICE = "twice the strength"
IN_CONFLICT = "limits in conflict"
LOWER, UPPER = "lower bound", "upper bound"
ANCHORED = "anchored"
TRIAL_ONLY = TRIAL_ALONE.name
COHORT_ONLY = COHORT_ALONE.name
EXTERNAL = BORROWED.name
MINIMAX = "minimax"
KNOWN_DRIFT = "known drift"
UNCONFOUNDED = "unconfounded"

# What an interval says of the effect's sign.
POSITIVE, NEGATIVE = "positive", "negative"
UNKNOWN = "sign unknown"
REFUTED = "refuted"

ARM_MEANS = Note("The trial's arm means hold only if neither arm's mean drifts.")


class Row(NamedTuple):
    """One estimate. A ratio's ``std_error`` and ``max_drift`` are on the log scale.

    ``conflict`` says that the data conflict with the row's own limits.
    """

    estimator: str
    gamma: float = np.nan
    max_drift: float = np.nan
    estimate: float = np.nan
    std_error: float = np.nan
    ci_lower: float = np.nan
    ci_upper: float = np.nan
    max_r2: float | None = None
    conflict: bool = False


def tidy(rows: Sequence[Row]) -> pd.DataFrame:
    """The rows as a frame, which has a column for R² only if some row limits it."""
    names = ["estimator", "gamma", "max_r2", *Row._fields[2:-2], "conflict"]
    if all(row.max_r2 is None for row in rows):
        names.remove("max_r2")
    columns: dict[str, Any] = {name: [getattr(row, name) for row in rows] for name in names}
    for name in names[1:-1]:
        columns[name] = np.array(columns[name], dtype=float)
    return pd.DataFrame(columns)


def published(frame: pd.DataFrame) -> pd.DataFrame:
    """A tidy frame as users get it, without the mark that tables and plots put into words."""
    return frame.drop(columns="conflict", errors="ignore")


def row_name(row: Any, given: str = "") -> str:
    """A row's name and what it is ``given``, marked if the data conflict with its own limits."""
    name = row.estimator.capitalize() + given
    return f"{name}, {IN_CONFLICT}" if row.conflict else name


def point_row(estimator: str, measure: PointEstimate, effect: EffectScale, alpha: float) -> Row:
    value, low, high = effect.back_transform(np.array([measure.value, *measure.interval(alpha)]))
    gamma = 1.0 if estimator == COHORT_ONLY else np.nan
    return Row(estimator, gamma, estimate=value, std_error=measure.se, ci_lower=low, ci_upper=high)


def source_rows(
    trial: PointEstimate | None, cohort: PointEstimate | None, effect: EffectScale, alpha: float
) -> list[Row]:
    """What each source says alone."""
    pairs = (TRIAL_ONLY, trial), (COHORT_ONLY, cohort)
    return [point_row(name, point, effect, alpha) for name, point in pairs if point is not None]


def effect_name(study: Study, effect: EffectScale) -> str:
    if effect.name == "odds_ratio":
        return "Odds ratio"
    if study.design.outcome.kind is OutcomeKind.RMST:
        return f"RMST {effect.name}"
    if study.design.outcome.kind is OutcomeKind.TIME_LOST:
        return f"Time lost {effect.name}"
    if study.design.outcome.is_risk:
        return f"Risk {effect.name}"
    return "Ratio of means" if effect.is_ratio else "Average effect"


def estimand(study: Study, effect: EffectScale) -> str:
    return f"{effect_name(study, effect)} in {study.target.label}"


def assumed(row: Any, drifting: Container[str]) -> str:
    """What a row of the tidy frame takes as given. δ bears on the ``drifting`` contrasts."""
    if row.estimator in (TRIAL_ONLY, EXTERNAL, INDIRECT.name):
        return "no drift" if row.estimator in drifting else ""
    given = ("Γ", row.gamma), ("R²", getattr(row, "max_r2", np.nan)), ("δ", row.max_drift)
    return ", ".join(f"{symbol} = {limit(value)}" for symbol, value in given if np.isfinite(value))


def estimate_cells(study: Study, frame: pd.DataFrame, digits: int) -> list[list[str]]:
    """A line for each row of a tidy frame, and one more for each interval of bounds."""
    lines = []
    for row in frame.itertuples():
        assumption = assumed(row, study.plan.drifting)
        given = f" ({assumption})" if assumption else ""
        figures = [
            number(v, digits) for v in (row.estimate, row.std_error, row.ci_lower, row.ci_upper)
        ]
        if row.estimator == LOWER:
            lines.append([f"Interval for the effect{given}", "", "", *figures[2:]])
        if row.estimator in (LOWER, UPPER):
            lines.append([f"  {row.estimator.capitalize()}{given}", *figures[:2], "", ""])
        else:
            lines.append([row_name(row, given), *figures])
    return lines


def estimate_header(study: Study, effect: EffectScale, alpha: float) -> list[str]:
    error = "std err (log)" if effect.is_ratio else "std err"
    return [estimand(study, effect), "estimate", error, *interval_header(alpha)]


def estimate_table(
    study: Study, effect: EffectScale, frame: pd.DataFrame, alpha: float, digits: int
) -> Table:
    return Table(estimate_cells(study, frame, digits), estimate_header(study, effect, alpha))


def estimate_and_interval(frame: pd.DataFrame, alpha: float, digits: int) -> str:
    """A tidy frame's first row, which is the one to report, as an estimate and its interval."""
    row = next(frame.itertuples())
    low, high = number(row.ci_lower, digits), number(row.ci_upper, digits)
    interval = f"{confidence(alpha)} interval [{low}, {high}]"
    if np.isnan(row.ci_lower):
        interval = "refuted by the data" if row.estimator == COMBINED else "with no interval"
    if row.estimator == LOWER:
        upper = frame["estimate"][frame["estimator"] == UPPER].iloc[0]
        return f"{number(row.estimate, digits)} to {number(upper, digits)}, {interval}"
    return f"{number(row.estimate, digits)}, {interval}"


def answer_line(
    study: Study,
    effect: EffectScale,
    frame: pd.DataFrame,
    alpha: float,
    digits: int,
    condition: str,
) -> str:
    return f"{estimand(study, effect)}: {estimate_and_interval(frame, alpha, digits)}, {condition}."


def verdict(lower: float, upper: float) -> str:
    """What a confidence interval, NaN if refuted, says of the effect's sign."""
    if np.isnan(lower):
        return REFUTED
    if lower > 0:
        return POSITIVE
    return NEGATIVE if upper < 0 else UNKNOWN
