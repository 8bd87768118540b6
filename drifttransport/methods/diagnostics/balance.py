"""The checks of overlap and balance, put together over any imputations."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ...estimation.study import Study
from ...findings.base import Finding
from ...findings.overlap import PoorBalance
from .results import DiagnosticsResults
from .tables import Diagnosis, Tables, arm_means

POOR_BALANCE = 0.25


def _poor_balance(balance: pd.DataFrame) -> list[Finding]:
    worst = balance.filter(like="after").abs().max(axis=1)
    columns = tuple(worst.index[worst > POOR_BALANCE])
    return [PoorBalance(columns=columns, limit=POOR_BALANCE)] if columns else []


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
    mean: Any = sum(table.astype(float) for table in tables) / len(tables)
    if not mean.index.equals(first.index):
        mean = mean.reindex(first.index)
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
    study.announce(findings)
    return DiagnosticsResults(model, study, findings, **tables._asdict(), arm_check=means)
