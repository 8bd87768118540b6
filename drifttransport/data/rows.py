"""Decide which rows are used, and count those that are not."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.text import listing, plural
from .._utils.typing import Array, Mask
from ..exceptions import DataError
from ..findings.base import Finding
from ..findings.rows import (
    BlankWeights,
    Counts,
    HeavyLoss,
    IncompleteRows,
    NoSurveyColumn,
    WeightlessRows,
)
from ..formula.scope import Scope
from ..source import Source
from .flow import Flow, Reason


@dataclass(frozen=True, eq=False)
class SourceRows:
    """The frame's rows that are each source's, and those whose source is missing."""

    trial: Mask
    cohort: Mask
    unknown: Mask

    def __getitem__(self, source: Source) -> Mask:
        return self.trial if source is Source.TRIAL else self.cohort

    @property
    def known(self) -> Mask:
        return self.trial | self.cohort

    def among(self, rows: Mask) -> "SourceRows":
        return SourceRows(self.trial & rows, self.cohort & rows, self.unknown & rows)

    def count(self, rows: Mask) -> Counts:
        return Counts(
            trial=int((self.trial & rows).sum()),
            cohort=int((self.cohort & rows).sum()),
            unknown=int((self.unknown & rows).sum()),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class RowSelection:
    """The frame's rows that were not excluded, those in use and their sources, and the flow."""

    eligible: Mask
    used: Mask
    in_trial: Mask
    flow: Flow
    findings: tuple[Finding, ...]


@dataclass(frozen=True, kw_only=True)
class RequiredColumns:
    """The columns that a row needs; a cohort row may lack the outcome's and treatment's.

    ``survey`` holds the weights, clusters and strata by option. A whole source may lack them.
    ``imputable`` are the covariates that ``missing="impute"`` would fill in.
    """

    source: Any
    covariates: Mapping[Source, list[Any]]
    outcome: list[str]
    treatment: list[str]
    survey: Mapping[str, Any]
    imputable: list[Any]

    @property
    def all_covariates(self) -> list[Any]:
        return [*self.covariates[Source.TRIAL], *self.covariates[Source.COHORT]]

    @property
    def responses(self) -> list[str]:
        return [*self.outcome, *self.treatment]

    @property
    def essential(self) -> set[Any]:
        """Those for which weighting cannot make up."""
        return {self.source, *self.all_covariates, *self.treatment, *self.survey.values()}

    def needed_in(self, source: Source, name: Any) -> bool:
        if source is Source.TRIAL and name in self.responses:
            return True
        return name in self.covariates[source]

    def remedy(self, lacking: Iterable[Any]) -> str | None:
        """The value of ``missing=`` that keeps rows with gaps in some of these columns."""
        names = set(lacking)
        if not names.isdisjoint(self.imputable):
            return "impute"
        return "weight" if names - self.essential else None


@dataclass(frozen=True, eq=False)
class Eligible:
    """The rows that have not been excluded, with the flow and the findings so far."""

    rows: SourceRows
    flow: Flow
    findings: tuple[Finding, ...] = ()

    @property
    def mask(self) -> Mask:
        return self.rows.known | self.rows.unknown

    def without(self, leaving: Mask, reason: Reason, *findings: Finding) -> "Eligible":
        counts = self.rows.count(leaving)
        if not counts.total:
            return self
        flow = self.flow.after(reason, counts)
        return Eligible(self.rows.among(~leaving), flow, self.findings + findings)


def _is_heavy(lost: int, total: int) -> bool:
    return 10 * lost > total


def heavy_loss(
    source: Source, lost: int, total: int, columns: Iterable[Any] = (), remedy: str | None = None
) -> list[Finding]:
    """A warning if over a tenth of a source's ``total`` rows are ``lost`` for those columns."""
    if not _is_heavy(lost, total):
        return []
    return [HeavyLoss(source=source, lost=lost, total=total, columns=tuple(columns), remedy=remedy)]


def without_weightless(
    scope: Scope, eligible: Eligible, name: Any, weights: Array, missing: str
) -> Eligible:
    """Exclude the rows whose weight is zero or, in a source that has weights, blank."""
    rows = eligible.rows
    blank = np.zeros(len(weights), dtype=bool)
    many = False
    for source in Source:
        own = np.isnan(weights) & rows[source]
        if own.sum() < rows[source].sum():
            blank |= own
            many |= _is_heavy(int(own.sum()), int(rows[source].sum()))
    if missing == "raise" and blank.any():
        raise _gap_error(scope, name, blank)
    zero = weights == 0
    findings: list[Finding] = []
    if zero.any():
        findings.append(WeightlessRows(rows.count(zero)))
    if blank.any():
        findings.append(BlankWeights(counts=rows.count(blank), column=name, many=many))
    left = eligible.without(zero | blank, Reason.NO_WEIGHT, *findings)
    _check_rows_left(left.rows, left.findings)
    return left


def _check_rows_left(rows: SourceRows, findings: Iterable[Finding]) -> None:
    for source in Source:
        if not rows[source].any():
            reasons = " ".join(finding.text for finding in findings)
            raise DataError(f"No {source} row is left. {reasons}")


def choose_rows(
    scope: Scope, eligible: Eligible, needs: RequiredColumns, missing: str
) -> RowSelection:
    """Drop the eligible rows that lack something they need."""
    rows = eligible.rows
    gaps, unsurveyed = _find_gaps(scope, rows, needs)
    findings = [*eligible.findings, *unsurveyed]
    missing_counts = tuple((name, rows.count(gap)) for name, gap in gaps.items() if gap.any())
    if missing == "raise":
        _refuse_gaps(scope, gaps, rows.cohort, needs)

    essential = {name: gap for name, gap in gaps.items() if name in needs.essential}
    if missing == "weight":
        gaps = essential
    incomplete = _any_gap(gaps)
    if incomplete.any():
        only_outcome = int((incomplete & ~_any_gap(essential)).sum())
        columns = _columns_lacking(gaps, incomplete)
        counts = rows.count(incomplete)
        findings.append(IncompleteRows(counts=counts, columns=columns, only_outcome=only_outcome))
    left = eligible.without(rows.unknown, Reason.NO_SOURCE).without(incomplete, Reason.INCOMPLETE)
    _check_rows_left(left.rows, findings)

    for source in Source:
        own = rows[source]
        lost = int((incomplete & own).sum())
        lacking = _columns_lacking(gaps, own)
        findings += heavy_loss(source, lost, int(own.sum()), lacking, needs.remedy(lacking))
    used = left.mask
    return RowSelection(
        eligible=eligible.mask,
        used=used,
        in_trial=rows.trial[used],
        flow=replace(left.flow, missing=missing_counts),
        findings=tuple(findings),
    )


def _any_gap(gaps: Mapping[Any, Mask]) -> Mask:
    return np.asarray(np.logical_or.reduce(list(gaps.values())))


def _columns_lacking(gaps: Mapping[Any, Mask], rows: Mask) -> tuple[Any, ...]:
    return tuple(name for name, gap in gaps.items() if (gap & rows).any())


def _find_gaps(
    scope: Scope, rows: SourceRows, needs: RequiredColumns
) -> tuple[dict[Any, Mask], list[Finding]]:
    """By column, the rows that need it and lack it; and the survey columns that a source lacks."""
    for source in Source:
        scope.leave_unmeasured(rows[source])
    gaps = {needs.source: rows.unknown}
    for name in dict.fromkeys([*needs.all_covariates, *needs.responses]):
        absent = ~scope.observed([name])
        if absent.any():
            gaps[name] = _needed_gaps(name, absent, rows, needs)
    findings: list[Finding] = []
    for option, name in needs.survey.items():
        absent = ~scope.observed([name]) & rows.known
        if absent[rows.known].all():
            raise DataError(f"Column {name!r} has no values. Fill it in, or leave out {option}=.")
        for source in Source:
            if absent[rows[source]].all():
                absent &= ~rows[source]
                findings.append(NoSurveyColumn(column=name, option=option, source=source))
        gaps[name] = gaps.get(name, False) | absent
    return gaps, findings


def _needed_gaps(name: Any, absent: Mask, rows: SourceRows, needs: RequiredColumns) -> Mask:
    """The rows from which a column is ``absent``, in the sources that need it."""
    gaps = np.zeros_like(absent)
    for source in Source:
        if not needs.needed_in(source, name):
            continue
        if absent[rows[source]].all():
            if name in needs.responses:
                remedy = "check the sources"
            else:
                remedy = f"move its terms to {source.other}_only="
            raise DataError(
                f"Column {name!r} has no values in the {source}. Fill it in, or {remedy}."
            )
        gaps |= absent & rows[source]
    return gaps


def _refuse_gaps(
    scope: Scope, gaps: Mapping[Any, Mask], cohort: Mask, needs: RequiredColumns
) -> None:
    """Refuse any gap. The cohort may lack the outcome or treatment, but only in every row."""
    for name, gap in gaps.items():
        if name in needs.responses:
            observed = scope.observed([name])
            if observed[cohort].any():
                gap = gap | (cohort & ~observed)
        if gap.any():
            raise _gap_error(scope, name, gap)


def _gap_error(scope: Scope, name: Any, gap: Mask) -> DataError:
    return DataError(
        f"Column {name!r} is missing in {plural(int(gap.sum()), 'row')} (index "
        f"{listing(scope.frame.index[gap][:5])}). Fill them in, or pass missing='drop'."
    )
