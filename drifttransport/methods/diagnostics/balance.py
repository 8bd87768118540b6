"""The checks of overlap and balance, put together over any imputations."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from ...estimation.requirements import has_outcome, observed, with_cohort_arms
from ...estimation.scales import DIFFERENCE
from ...estimation.study import Study
from ...exceptions import DataError
from ...findings.base import Finding
from ...findings.overlap import PoorBalance
from ...source import Source
from ..opening import Opening
from .characteristics import characteristics
from .checklist import POOR_BALANCE, checklist
from .results import DiagnosticsResults
from .tables import Diagnosis, Tables, arm_means


def _poor_balance(balance: pd.DataFrame) -> list[Finding]:
    worst = balance.filter(like="after").abs().max(axis=1)
    columns = tuple(worst.index[worst > POOR_BALANCE])
    return [PoorBalance(columns=columns, limit=POOR_BALANCE)] if columns else []


def _opening(study: Study) -> Opening | None:
    """Every contrast that the study gives, or None. The other diagnostics show a user why."""
    if not has_outcome(study):
        return None
    with suppress(DataError):
        opening = Opening(study, DIFFERENCE, (Source.TRIAL,), ())
        if study.plan.second is not None:
            opening = Opening(with_cohort_arms(study, "diagnostics"), DIFFERENCE, tuple(Source), ())
        for source in opening.sources:
            opening.study.sources.effect(source)
        return opening
    return None


def _numbered(column: pd.Series) -> pd.Series:
    """As floats, with repeats of a label told apart."""
    labels = pd.Series(column.index.to_flat_index())
    repeat = labels.groupby(labels, dropna=False, sort=False).cumcount()
    return column.astype(float).set_axis(pd.MultiIndex.from_arrays([labels, repeat]))


def mean_table(tables: Sequence[Any]) -> Any:
    """The mean of frames or series over imputations; counts and flags keep their types."""
    first = tables[0]
    if len(tables) == 1:
        return first
    if isinstance(first, pd.DataFrame):
        columns = {}
        for name in first:
            columns[name] = mean_table([table[name] for table in tables]).array
        return pd.DataFrame(columns, first.index)
    if all(table.index.equals(first.index) for table in tables):
        mean: Any = sum(table.astype(float) for table in tables) / len(tables)
    else:  # each of the first's rows, over the imputations that have it
        aligned = [_numbered(table).reindex(_numbered(first).index) for table in tables]
        mean = pd.concat(aligned, axis=1).mean(axis=1).set_axis(first.index).rename(first.name)
    return mean if first.dtype.kind == "f" else mean.round().astype(first.dtype)


def diagnose(model: Any, study: Study) -> DiagnosticsResults:
    first = Diagnosis(study.each[0])
    each = [first.tables()]
    findings = first.findings()
    each += [Diagnosis(part).tables() for part in study.each[1:]]
    tables = Tables(*(mean_table(same) for same in zip(*each, strict=True)))
    means, arm_findings = arm_means(study)
    findings += _poor_balance(tables.balance)
    findings += arm_findings
    opening = _opening(study)
    if opening is not None:
        findings += opening.findings_beside(opening.trial.interval(0.05))
    study.announce(findings)
    analysed = study if study.plan.second is None else observed(study)
    return DiagnosticsResults(
        model,
        study,
        findings,
        **tables._asdict(),
        arm_check=means,
        flow=analysed.design.flow.to_frame(),
        checks=checklist(first, tables.balance, means, opening),
        characteristics=characteristics(study.design, tables.table_one),
    )
