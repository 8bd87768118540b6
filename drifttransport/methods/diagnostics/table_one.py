"""Table 1: each covariate's mean and SD by source, before and after weighting."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.linalg import effective_size
from ..._utils.typing import Array, Mask
from ...checks.overlap import moments
from ...data.design import Design, outside_span
from ...formula.factors import Factor
from ...formula.frames import level_codes
from ...formula.scope import Scope
from ...plan import Population
from ...source import Source
from .groups import WeightedGroups

_MOST_CODES = 10  # distinct values, past which a number is a measurement


def _keeps_order(factor: Factor, data: pd.DataFrame, values: Any) -> bool:
    """Whether a factor is a spline, bands or a rising or falling function of one number."""
    if len(factor.columns) != 1 or re.search("[=!]=|isin", factor.name):
        return False
    raw = data[factor.columns[0]]
    if raw.dtype.kind not in "fiu":
        return False
    if values.ndim == 2:
        return factor.name.count("(") == 1 + factor.name.count("Q(")
    codes, levels = level_codes(values)
    distinct = raw.nunique()
    is_banded = values.dtype.kind not in "fiu" and distinct > _MOST_CODES
    if not is_banded and len(levels) != distinct:
        return False
    steps = np.diff(codes[np.argsort(raw.to_numpy())])
    return not steps.min() < 0 < steps.max()


def _described(
    factor: Factor, data: pd.DataFrame, values: Any, *, categorical: bool
) -> dict[str, Array]:
    """A factor's values or, if it is ``categorical``, an indicator of each level."""
    name = factor.columns[0] if factor.bare else factor.name
    if values.ndim == 2:
        return {f"{name}[{j}]": column for j, column in enumerate(values.T)}
    if not categorical or values.dtype.kind == "b":
        return {name: values.to_numpy(float)}
    codes, levels = level_codes(values)
    if len(factor.columns) == 1:
        _, raw_levels = level_codes(data[factor.columns[0]])
        if raw_levels == levels:
            name = factor.columns[0]
    return {f"{name}[{level}]": 1.0 * (codes == code) for code, level in enumerate(levels)}


def _unmatched(design: Design, columns: Array) -> Mask:
    """Whether each column's mean in the cohort is unknown, since its summaries do not give it."""
    if design.sds is None:
        return np.zeros(columns.shape[1], dtype=bool)
    return outside_span(design.sample.features["sampling"], columns)


def described_variables(design: Design) -> dict[str, Array]:
    """The covariates as they were fitted; a number stands in for terms that keep its order."""
    terms = design.features["covariates"].terms
    rows, back = np.unique(design.positions, return_inverse=True)
    used = np.zeros(len(design.frame), dtype=bool)
    used[rows] = True
    data = Scope(design.frame, {}).table(terms.columns, used)
    evaluated = {factor: factor.evaluate(data).values for factor in terms.factors}

    recoded: set[str] = set()
    for factor, values in evaluated.items():
        if factor.bare:
            continue
        if _keeps_order(factor, data, values):
            raw = data[list(factor.columns)].to_numpy(float)
            if not _unmatched(design, raw[back]).any():
                continue
        recoded.update(factor.columns)

    found: dict[str, Array] = {}
    for factor, values in evaluated.items():
        categorical = factor.name in terms.categorical
        is_coded = categorical and values.dtype.kind in "fiu"
        if factor.bare or is_coded or not factor.columns or recoded.intersection(factor.columns):
            found |= _described(factor, data, values, categorical=categorical)
        else:
            found[factor.columns[0]] = data[factor.columns[0]].to_numpy(float)
    return {name: values[back] for name, values in found.items()}


def table_one(design: Design, sources: WeightedGroups, population: Population) -> pd.DataFrame:
    variables = described_variables(design)
    columns = np.array(list(variables.values())).reshape(len(variables), len(design.sample)).T
    groups = {
        "trial": (sources.first, sources.before),
        "weighted": (sources.first, sources.after),
        "cohort": (sources.second, sources.before),
    }
    if population.includes(Source.TRIAL):
        groups["weighted_cohort"] = (sources.second, sources.after)
    table = {}
    for name, (rows, weights) in groups.items():
        mean, variance = moments(columns[rows], weights[rows])
        table[f"{name}_mean"] = mean
        table[f"{name}_sd"] = np.sqrt(variance / (1 - 1 / effective_size(weights[rows])))
    table["smd_before"], table["smd_after"] = sources.differences(columns)
    if design.sds is not None:
        unknown = _unmatched(design, columns)
        for name in ("cohort_mean", "smd_before", "smd_after"):
            table[name] = np.where(unknown, np.nan, table[name])
        binary = np.isin(columns, (0, 1)).all(axis=0)
        shares = np.where(binary, table["cohort_mean"], np.nan)
        implied = zip(variables, np.sqrt(shares * (1 - shares)), strict=True)
        table["cohort_sd"] = np.array([design.sds.get(name, sd) for name, sd in implied])
    return pd.DataFrame(table, list(variables))
