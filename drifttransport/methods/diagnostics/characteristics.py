"""Table 1 as a journal prints it: n (%) or mean (SD) in each arm, and what was missing."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._utils.linalg import effective_size
from ..._utils.typing import Array, Mask
from ...data.design import Design
from ...source import CONTROL, TREATED, Source
from .table_one import described_variables

_LEVEL = re.compile(r"(?P<variable>.+?)\[(?P<level>.*)\]")
_MOST_CODES = 12  # of a number whose values all have labels


class _Column(NamedTuple):
    title: str
    rows: Mask


class _Line(NamedTuple):
    """A line of the table. A heading has no ``values``; ``name`` is that of the tidy table."""

    label: str
    values: Array | None = None
    variable: str | None = None
    name: str | None = None


def _columns(design: Design) -> list[_Column]:
    sample = design.sample
    columns = []
    for source in Source:
        name = source.value.capitalize()
        if source is Source.COHORT and sample.summary_size:
            continue
        for arm in (CONTROL, TREATED):
            rows = sample.cell(source, arm)
            columns.append(_Column(f"{name}, {design.names.arm(arm)}", rows))
        unknown = sample.in_source(source) & np.isnan(sample.treatment)
        is_whole = unknown.sum() == sample.in_source(source).sum()
        columns.append(_Column(name if is_whole else f"{name}, arm unknown", unknown))
    return [column for column in columns if column.rows.any()]


def _lines(design: Design) -> list[_Line]:
    labels = design.names.labels
    lines: list[_Line] = []
    heading = None
    for name, values in described_variables(design).items():
        level = _LEVEL.fullmatch(name)
        is_indicator = np.isin(values, (0, 1)).all()
        codes = np.unique(values)[: _MOST_CODES + 1]
        if level and is_indicator:
            variable = level["variable"]
            if variable != heading:
                lines.append(_Line(f"{labels.english(variable)}, n (%)", variable=variable))
            heading = variable
            text = labels.value(variable, level["level"]) or level["level"].removesuffix(".0")
            lines.append(_Line(f"  {text}", values, name=name))
        elif is_indicator:
            text = labels.english(name) if labels.value(name, 1) is None else labels.level(name, 1)
            lines.append(_Line(f"{text}, n (%)", values, name, name))
        elif len(codes) <= _MOST_CODES and all(labels.value(name, code) for code in codes):
            lines.append(_Line(f"{labels.english(name)}, n (%)", variable=name))
            lines += [_Line(f"  {labels.value(name, c)}", 1.0 * (values == c)) for c in codes]
        else:
            lines.append(_Line(f"{labels.english(name)}, mean (SD)", values, name, name))
    return lines


def _mean_and_sd(mean: float, sd: float, scale: float) -> str:
    """To about three digits of the variable's whole spread."""
    decimals = int(np.clip(2 - np.floor(np.log10(scale)), 0, 12)) if scale > 0 else 0
    decimals = min(decimals, 1) if scale >= 3 else decimals
    text = f"{mean:,.{decimals}f}"
    return text if np.isnan(sd) else f"{text} ({sd:,.{decimals}f})"


def _cell(line: _Line, rows: Mask, weights: Array) -> str:
    if line.values is None:
        return ""
    values = line.values[rows]
    weights = weights[rows]
    mean = np.average(values, weights=weights)
    if not line.label.endswith("(SD)"):
        return f"{int(values.sum()):,} ({100 * mean:.1f})"
    size = effective_size(weights)
    variance = np.average((values - mean) ** 2, weights=weights)
    sd = np.sqrt(variance * size / (size - 1)) if size > 1 else np.nan
    return _mean_and_sd(float(mean), sd, float(line.values.std()))


def _published_cell(line: _Line, table_one: pd.DataFrame, size: int) -> str:
    if line.values is None or line.name is None:
        return ""
    mean, sd = table_one.loc[line.name, ["cohort_mean", "cohort_sd"]]
    if np.isnan(mean):
        return ""
    if line.label.endswith("(SD)"):
        return _mean_and_sd(float(mean), sd, float(line.values.std()))
    return f"{round(mean * size):,} ({100 * mean:.1f})"


def characteristics(design: Design, table_one: pd.DataFrame) -> pd.DataFrame:
    """Counts are of rows; means, SDs and percentages use any sampling weights."""
    sample = design.sample
    lines = _lines(design)
    table = {}
    for title, rows in _columns(design):
        table[title] = [f"{rows.sum():,}", *(_cell(line, rows, sample.weights) for line in lines)]
    size = sample.summary_size
    if size:
        table["Published"] = [f"{size:,}", *(_published_cell(x, table_one, size) for x in lines)]
    missing = {str(name): counts for name, counts in design.flow.missing}
    factors = design.features["covariates"].terms.factors
    reads = {factor.name: str(factor.columns[0]) for factor in factors if len(factor.columns) == 1}
    gaps = [missing.get(reads.get(x.variable or "", x.variable or "")) for x in lines]
    if any(gaps):
        cells = [f"{counts.trial:,} / {counts.cohort:,}" if counts else "" for counts in gaps]
        table["Missing, trial / cohort"] = ["", *cells]
    return pd.DataFrame(table, ["Participants", *(line.label for line in lines)])
