"""Decide which rows are used, and count those that are not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.text import listing, plural
from .._utils.typing import Array, Mask
from ..exceptions import DataError, DataWarning
from ..findings.base import Finding, Note
from ..formula.scope import Scope

_WITHOUT = {"weights": "weigh the same", "groups": "are independent", "strata": "are one stratum"}


@dataclass(frozen=True, eq=False)
class RowSelection:
    """The rows of the frame in use, their sources, and the dropped rows' counts by source."""

    used: Mask
    in_trial: Mask
    dropped: dict[str, int]
    findings: tuple[Finding, ...]


@dataclass(frozen=True)
class RequiredColumns:
    """The columns that a row needs; a cohort row may lack the outcome's and treatment's.

    ``covariates`` are by source.
    ``survey`` holds the weights, clusters and strata by option. A whole source may lack them.
    """

    source: Any
    covariates: Mapping[str, list[Any]]
    outcome: list[str]
    treatment: list[str]
    survey: Mapping[str, Any]


def by_source(rows: Mapping[str, Mask]) -> str:
    return ", ".join(f"{label} {int(mask.sum()):,}" for label, mask in rows.items() if mask.any())


def heavy_loss(source: str, lost: int, total: int, columns: Sequence[Any] = ()) -> list[Finding]:
    """A warning if over a tenth of a source's ``total`` rows are ``lost`` for those columns."""
    if 10 * lost <= total:
        return []
    risk = "its arms may no longer be alike" if source == "trial" else "the population changes"
    text = (
        f"{lost / total:.1%} of the {source} ({lost:,} of {total:,} rows) is dropped for a missing "
        f"{listing(columns) or 'value'}, so {risk}. For covariates pass "
        "missing='impute'; for outcomes alone, missing='weight'."
    )
    return [Note(text, DataWarning)]


def choose_rows(
    scope: Scope,
    chosen: Mask,
    source: Array,
    needs: RequiredColumns,
    missing: str,
    weights: Array | None,
) -> RowSelection:
    """Drop the chosen rows that lack something they need, or have no weight.

    Rows that have a source but are not chosen count as dropped, without a note.
    """
    trial, cohort = chosen & (source == 1), chosen & (source == 0)
    for rows in (trial, cohort):
        scope.leave_unmeasured(rows)
    gaps = {needs.source: chosen & np.isnan(source)}
    partial = {}
    covariates = [*needs.covariates["trial"], *needs.covariates["cohort"]]
    for name in dict.fromkeys([*covariates, *needs.outcome, *needs.treatment]):
        absent = ~scope.observed([name])
        if not absent.any():
            continue
        gaps[name], response = np.zeros_like(chosen), name in needs.outcome + needs.treatment
        for label, other, rows in (("trial", "cohort", trial), ("cohort", "trial", cohort)):
            if not (name in needs.covariates[label] or (response and label == "trial")):
                continue
            if absent[rows].all():
                remedy = f"move its terms to {other}_only=" if not response else "check the sources"
                raise DataError(
                    f"Column {name!r} has no values in the {label}. Fill it in, or {remedy}."
                )
            gaps[name] |= absent & rows
        partial[name] = absent & cohort & (response and not absent[cohort].all())
    findings: list[Finding] = []
    for option, name in needs.survey.items():
        absent = ~scope.observed([name]) & (trial | cohort)
        if absent[trial | cohort].all():
            raise DataError(f"Column {name!r} has no values. Fill it in, or leave out {option}=.")
        for label, rows in (("trial", trial), ("cohort", cohort)):
            if absent[rows].all():
                absent &= ~rows
                text = f"{name!r} has no values in the {label}, so its rows {_WITHOUT[option]}."
                findings.append(Note(text))
        gaps[name] = gaps.get(name, False) | absent
    if missing == "raise":
        _refuse_gaps(scope, {name: gap | partial.get(name, False) for name, gap in gaps.items()})

    essential = {needs.source, *covariates, *needs.treatment, *needs.survey.values()}
    unusable = np.logical_or.reduce([gap for name, gap in gaps.items() if name in essential])
    if missing == "weight":
        gaps = {name: gap for name, gap in gaps.items() if name in essential}
    incomplete = np.logical_or.reduce(list(gaps.values()))
    weightless = np.zeros_like(chosen) if weights is None else chosen & ~incomplete & (weights == 0)
    used = chosen & ~incomplete & ~weightless
    culprits = listing(name for name, gap in gaps.items() if gap.any())
    groups = {"trial": trial, "cohort": cohort, "unknown source": gaps[needs.source]}
    advice = ""
    if savable := int((incomplete & ~unusable).sum()):
        advice = f" missing='weight' keeps the {savable:,} with only the outcome missing."
    for lost, reason, more in (
        (incomplete, f"a missing {culprits}", advice),
        (weightless, "a weight of zero", ""),
    ):
        if lost.any():
            shown = by_source({label: lost & rows for label, rows in groups.items()})
            count = plural(int(lost.sum()), "row")
            findings.append(Note(f"Dropped {count} with {reason}: {shown}.{more}"))
    dropped = {"unknown source": int(gaps[needs.source].sum())}
    for label, code in (("trial", 1), ("cohort", 0)):
        rows = groups[label]
        if not (used & rows).any():
            raise DataError(f"No {label} row is left. {' '.join(note.text for note in findings)}")
        dropped[label] = int(((source == code) & ~used).sum())
        lacking = [name for name, gap in gaps.items() if (gap & rows).any()]
        findings += heavy_loss(label, int((incomplete & rows).sum()), int(rows.sum()), lacking)
    return RowSelection(used, trial[used], dropped, tuple(findings))


def _refuse_gaps(scope: Scope, gaps: dict[Any, Mask]) -> None:
    for name, gap in gaps.items():
        if gap.any():
            raise DataError(
                f"Column {name!r} is missing in {plural(int(gap.sum()), 'row')} (index "
                f"{listing(scope.frame.index[gap][:5])}). Fill them in, or pass missing='drop'."
            )
