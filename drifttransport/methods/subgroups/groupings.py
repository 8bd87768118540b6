"""Divide a design's rows into subgroups, or its trial's rows into trials."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._utils.text import listing, plural
from ..._utils.typing import IntArray
from ...data.design import Design
from ...data.roles import column_name
from ...exceptions import DataError
from ...formula.columns import MAX_LEVELS, check_labels
from ...formula.frames import level_codes
from ...formula.scope import Scope
from ...formula.terms import Terms

_MOST_NUMBERS = 20  # past this, bare numbers are a measurement


class Grouping(NamedTuple):
    """A code per row, the label of each code, and the grouping's name."""

    codes: IntArray
    labels: list[Any]
    name: str


def is_several(design: Design, by: Any) -> bool:
    """Whether ``by`` lists groupings, rather than giving a label for each row."""
    if not isinstance(by, list | tuple) or len(by) == len(design.frame):
        return False
    return len(by) > 0 and all(isinstance(one, str) for one in by)


def subgroup_codes(design: Design, by: Any, namespace: Mapping[str, Any]) -> Grouping:
    """Each sample row's subgroup. ``by`` is a column, a patsy factor or a value per frame row."""
    scope = Scope(design.frame.copy(deep=False), namespace)
    if isinstance(by, str) and by not in scope.frame.columns and not by.isidentifier():
        terms = Terms(by, scope)
    else:
        terms = Terms((column_name(scope, _given(by, "by"), "by"),), scope)
    rows, back = np.unique(design.positions, return_inverse=True)
    used = np.zeros(len(scope.frame), dtype=bool)
    used[rows] = True
    column = terms.single(scope, used, "subgroup")
    name = terms.label
    codes, levels = _codes(name, column, "subgroup")
    if len(levels) > (_MOST_NUMBERS if column.dtype.kind in "fiu" else MAX_LEVELS):
        raise DataError(
            f"{name!r} has {len(levels):,} values, too many for subgroups. Cut it into bands, as "
            f"in 'I({name} > 50)' or 'pd.qcut({name}, 3)', or write 'C({name})' if they are labels."
        )
    covariates = design.features["covariates"].terms.columns
    others = [column for column in terms.columns if column not in covariates]
    if others and len(levels) > 1:
        candidates = (scope.column(covariate).iloc[rows] for covariate in covariates)
        if not any(_follows_from(codes, candidate) for candidate in candidates):
            raise DataError(
                f"The subgroups {name!r} are not a function of the covariates, so the trial "
                f"would not be matched to the cohort within them. Add {listing(others)} to the "
                "formula's covariates if measured before treatment, or write the subgroups as an "
                "expression of the covariates."
            )
    return Grouping(codes[back], levels, name)


def trial_codes(design: Design, column: Any) -> Grouping:
    """Each trial row's trial. The cohort's values of the column are not read."""
    positions = design.positions[design.sample.trial]
    scope = Scope(design.frame, {})
    name = column_name(scope, _given(column, "column"), "column")
    codes, levels = _codes(str(name), scope.column(name).iloc[positions], "trial")
    if len(levels) > min(MAX_LEVELS, len(positions) / 4):
        raise DataError(
            f"{name!r} has {len(levels):,} values in {len(positions):,} trial rows, too many for "
            "each to be a trial with two arms. Name the column that tells the trials apart."
        )
    return Grouping(codes, levels, str(name))


def _given(value: Any, option: str) -> Any:
    if value is None:
        raise ValueError(f"{option} must name a column; got None.")
    return value


def _codes(name: str, column: pd.Series, unit: str) -> tuple[IntArray, list[Any]]:
    if column.hasnans:
        raise DataError(
            f"{name!r} gives no {unit} for {plural(int(column.isna().sum()), 'row')} in use. Give "
            "those a label of their own, or leave them out with subset=."
        )
    codes, levels = level_codes(column)
    check_labels(name, levels)
    return codes, levels


def _follows_from(groups: IntArray, covariate: pd.Series) -> bool:
    """Whether the groups are a recoding of the covariate, or a few bands of it.

    Being a function of it is not enough: every grouping is a function of a covariate without ties.
    """
    values, distinct = level_codes(covariate)
    image = np.empty(len(distinct), dtype=groups.dtype)
    image[values] = groups
    if (image[values] != groups).any():
        return False
    steps = 1 + np.count_nonzero(np.diff(image))
    sizes = np.bincount(groups)
    return bool(2 * len(image) <= len(groups) or steps <= max(len(sizes), sizes.min() / 10))
