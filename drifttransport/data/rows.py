"""Decide which rows are used, and count those that are not."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.text import listing, plural
from .._utils.typing import Array, Mask
from ..exceptions import DataError
from ..findings.base import Finding
from ..findings.rows import Counts, HeavyLoss, IncompleteRows, NoSurveyColumn, WeightlessRows
from ..formula.scope import Scope
from ..source import Source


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
    """The rows of the frame in use, their sources, and the dropped rows' counts by source."""

    used: Mask
    in_trial: Mask
    dropped: dict[str, int]
    findings: tuple[Finding, ...]


@dataclass(frozen=True, kw_only=True)
class RequiredColumns:
    """The columns that a row needs; a cohort row may lack the outcome's and treatment's.

    ``survey`` holds the weights, clusters and strata by option. A whole source may lack them.
    """

    source: Any
    covariates: Mapping[Source, list[Any]]
    outcome: list[str]
    treatment: list[str]
    survey: Mapping[str, Any]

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


def heavy_loss(source: Source, lost: int, total: int, columns: Iterable[Any] = ()) -> list[Finding]:
    """A warning if over a tenth of a source's ``total`` rows are ``lost`` for those columns."""
    if 10 * lost <= total:
        return []
    return [HeavyLoss(source=source, lost=lost, total=total, columns=tuple(columns))]


def choose_rows(
    scope: Scope,
    sources: SourceRows,
    chosen: Mask,
    needs: RequiredColumns,
    missing: str,
    weights: Array | None,
) -> RowSelection:
    """Drop the chosen rows that lack something they need, or have no weight.

    Rows that have a source but are not chosen count as dropped, without a note.
    """
    rows = sources.among(chosen)
    gaps, findings = _find_gaps(scope, rows, needs)
    if missing == "raise":
        _refuse_gaps(scope, gaps, rows.cohort, needs)

    essential = {name: gap for name, gap in gaps.items() if name in needs.essential}
    if missing == "weight":
        gaps = essential
    incomplete = _any_gap(gaps)
    used = chosen & ~incomplete
    if incomplete.any():
        only_outcome = int((incomplete & ~_any_gap(essential)).sum())
        columns = _columns_lacking(gaps, chosen)
        counts = rows.count(incomplete)
        findings.append(IncompleteRows(counts=counts, columns=columns, only_outcome=only_outcome))
    if weights is not None:
        weightless = used & (weights == 0)
        used &= ~weightless
        if weightless.any():
            findings.append(WeightlessRows(rows.count(weightless)))

    dropped = {"unknown source": int(rows.unknown.sum())}
    for source in Source:
        own = rows[source]
        if not (used & own).any():
            reasons = " ".join(finding.text for finding in findings)
            raise DataError(f"No {source} row is left. {reasons}")
        dropped[str(source)] = int((sources[source] & ~used).sum())
        lost = int((incomplete & own).sum())
        findings += heavy_loss(source, lost, int(own.sum()), _columns_lacking(gaps, own))
    return RowSelection(
        used=used, in_trial=rows.trial[used], dropped=dropped, findings=tuple(findings)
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
            raise DataError(
                f"Column {name!r} is missing in {plural(int(gap.sum()), 'row')} (index "
                f"{listing(scope.frame.index[gap][:5])}). Fill them in, or pass missing='drop'."
            )
