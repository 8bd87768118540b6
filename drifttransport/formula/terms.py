"""One part of a formula: its columns, its matrix, and the same matrix on new data."""

import math
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._utils.linalg import take_rows
from .._utils.text import listing, plural
from .._utils.typing import Array, IntArray, Mask
from ..exceptions import DataError, FormulaError
from .columns import (
    FEWER,
    MAX_COLUMNS,
    as_numbers,
    check_finite,
    check_labels,
    check_level_count,
    check_not_text_numbers,
    check_size,
    date_error,
    within_memory,
)
from .factors import Factor, Value, explained, read_new
from .frames import (
    as_label,
    for_stacking,
    is_long,
    is_whole,
    keep_rows,
    level_codes,
    normalise,
)
from .parsing import Expression, Part, parse_terms, suspect_operators
from .scope import Scope

_KEEP_ALL = patsy.NAAction(NA_types=[])
_CONTEXT_ROWS = 2000


class Terms:
    """Patsy terms bound to the names they use.

    Each factor is evaluated here, once; patsy then codes the values and multiplies them out.

    Parameters
    ----------
    part : str or tuple of str
        Patsy code, or column names.
    scope : Scope
        Where names are looked up.
    intercept : bool, optional
        Add or remove the intercept, whatever the code says.
    """

    def __init__(self, part: Part, scope: Scope, *, intercept: bool | None = None) -> None:
        self.part = part
        self.label = part if isinstance(part, str) else " + ".join(map(str, part))
        parsed = parse_terms(part)
        self.intercept = patsy.INTERCEPT in parsed if intercept is None else intercept
        distinct = dict.fromkeys(factor for term in parsed for factor in term.factors)
        arithmetic = isinstance(part, Expression)
        self.factors = [Factor(factor, scope, arithmetic=arithmetic) for factor in distinct]
        read = [name for factor in self.factors for name in factor.columns]
        self.columns: list[str] = list(dict.fromkeys(read))
        self._terms = [[f.name() for f in term.factors] for term in parsed if term.factors]
        self._info: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_info": None}  # patsy's design information does not pickle

    @staticmethod
    def _labels(data: pd.DataFrame) -> dict[str, list[Any]]:
        """The levels that occur in each categorical column, checked.

        That includes columns that only an expression reads, such as ``I(status == "dead")``.
        """
        found = {}
        for name, column in data.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                found[name] = level_codes(column.drop_duplicates())[1]
                check_labels(name, found[name])
        return found

    def single(self, scope: Scope, rows: Mask, role: str) -> pd.Series:
        """Evaluate an outcome or treatment on ``rows``; NaN where its columns are missing."""
        if len(self.factors) != 1 or not self.columns:
            if role == "treatment":
                remedy = "Wrap arithmetic in I(), and put covariates after the '|'."
            else:
                remedy = "Wrap arithmetic in I()."
            raise FormulaError(
                f"The {role} must be one column or expression; got {self.label!r}. {remedy}"
            )
        known = rows & scope.observed(self.columns)
        if not known.any():
            raise DataError(f"The {role} {self.label!r} is missing in every row in use.")
        data = scope.table(self.columns, known)
        self._labels(data)
        value = self.factors[0].evaluate(data, learn=True)
        column = value.values
        if column.ndim != 1:
            raise FormulaError(f"The {role} {self.label!r} has several columns; it must have one.")
        if column.dtype.kind == "f":
            check_finite(self.label, column.to_numpy())
            if role == "outcome":
                column = _without_rounding(column)
        if value.boxed:
            levels = level_codes(column)[1] if value.levels is None else list(value.levels)
            column = pd.Series(_as_levels(self.label, column, levels))
        if len(column) < rows.sum():
            column = normalise(_with_gaps(column, known[rows]), self.label)
        return column

    def learn(self, scope: Scope, rows: Mask, in_trial: Mask, order: IntArray) -> Array:
        """Check each factor on ``rows``, fix levels and knots, and build the rows in ``order``."""
        data = scope.table(self.columns, rows)
        step = 1 + len(data) // _CONTEXT_ROWS
        self._context = data.iloc[::step].copy()
        self._levels: dict[str, list[Any] | None] = {}
        values = {}
        for factor in self.factors:
            value = factor.evaluate(data, learn=True)
            declared = factor.bare and set(factor.columns) <= scope.declared
            levels = _learn_levels(factor, value, in_trial, declared=declared)
            self._levels[factor.name] = levels
            values[factor.name] = _encode(factor, value, levels)
        self._seen = self._labels(data)
        self.categorical = [name for name, levels in self._levels.items() if levels is not None]
        self.findings = suspect_operators(self.part, self.categorical)
        info = self._checked_design_info(values, data)
        self.names: list[str] = list(info.column_names)
        self.slices: dict[str, slice] = dict(info.term_name_slices)
        plain = all(len(term) == 1 and values[term[0]].ndim == 1 for term in self._terms)
        with within_memory(len(order), len(self.names)):
            if plain and not self.categorical:
                return self._stack(values, order)
            return take_rows(self._build(values, data), order)

    def _checked_design_info(self, values: dict[str, Any], data: pd.DataFrame) -> Any:
        """Patsy's description of the design, unless the design would be too large."""
        factor_widths = {}
        for name, value in values.items():
            levels = self._levels[name]
            factor_widths[name] = len(levels) if levels else value.size // len(data)
        widths = [math.prod(factor_widths[name] for name in term) for term in self._terms]
        what = f"The design for {self.label[:200]!r}"
        if max(widths, default=0) > 2 * MAX_COLUMNS:  # even its contrasts would be too large
            check_size(what, len(data), sum(widths), FEWER)
        info = self._design_info(values, data)
        check_size(what, len(data), len(info.column_names), FEWER)
        return info

    def _stack(self, values: dict[str, Any], order: IntArray) -> Array:
        """The matrix of terms that are each one numeric column. Patsy would copy it three times."""
        matrix: Array = np.empty((len(order), len(self.names)), order="F")
        first = 0
        if self.intercept:
            matrix[:, 0] = 1
            first = 1
        for j, (name,) in enumerate(self._terms, first):
            values[name].take(order, out=matrix[:, j], mode="clip")
        return matrix

    @property
    def variables(self) -> dict[str, set[Any]]:
        """The frame's columns behind each term."""
        columns = {factor.name: factor.columns for factor in self.factors}
        variables = {}
        for term in self._terms:
            variables[":".join(term)] = {column for name in term for column in columns[name]}
        return variables

    @property
    def term_variables(self) -> list[str]:
        """The terms as a reader would list them: a spline goes by its column."""
        splines = {}
        for factor in self.factors:
            if len(factor.columns) == 1 and factor.name.startswith(("bs(", "cr(", "ns(", "poly(")):
                splines[factor.name] = str(factor.columns[0])
        return [splines.get(term, term) for term in self.slices if term != "Intercept"]

    @property
    def transformed(self) -> list[str]:
        """The terms that are more than one column as it stands: curves and interactions."""
        bare = {factor.name for factor in self.factors if factor.bare}
        return [":".join(term) for term in self._terms if len(term) > 1 or term[0] not in bare]

    def _design_info(self, values: dict[str, Any], data: pd.DataFrame) -> Any:
        if self._info is None:
            terms = [patsy.Term([patsy.LookupFactor(n) for n in term]) for term in self._terms]
            if self.intercept:
                terms.insert(0, patsy.INTERCEPT)
            with explained(self.label, data):
                (self._info,) = patsy.design_matrix_builders(
                    [terms], lambda: iter([values]), patsy.EvalEnvironment([]), _KEEP_ALL
                )
        return self._info

    def _build(self, values: dict[str, Any], data: pd.DataFrame) -> Array:
        if not values:
            return np.ones((len(data), int(self.intercept)))
        info = self._design_info(values, data)
        return np.asarray(patsy.build_design_matrices([info], values, NA_action=_KEEP_ALL)[0])

    def rebuild(self, data: pd.DataFrame) -> Array:
        """The matrix for a complete table, whose columns are of the kinds that were learned."""
        values = {
            factor.name: _encode(factor, factor.evaluate(data), self._levels[factor.name])
            for factor in self.factors
        }
        return self._build(values, data)

    def transform(self, frame: pd.DataFrame) -> Array:
        """The matrix for new data; NaN in rows that lack a value, or are outside a spline."""
        derived = {}
        for factor in self.factors:
            derived.update(factor.derived)
        found = {}
        for name in self.columns:
            if name in derived and name not in frame:
                found[name] = derived[name].on(frame)
            else:
                found[name] = read_new(frame, name)
        rows = np.ones(len(frame), dtype=bool)
        for column in found.values():
            rows &= column.notna().to_numpy()
        matrix = np.full((len(frame), len(self.names)), np.nan)
        if rows.any():
            columns = {n: self._conform(n, keep_rows(column, rows)) for n, column in found.items()}
            data = pd.DataFrame(columns, index=pd.RangeIndex(int(rows.sum())))
            matrix[rows] = self._build_alone(data)
            matrix[np.isnan(matrix).any(axis=1)] = np.nan
        return matrix

    def _build_alone(self, data: pd.DataFrame) -> Array:
        """Build new rows, and check that they would be the same beside the training rows."""
        matrix = self.rebuild(data)
        if all(factor.bare for factor in self.factors):
            return matrix
        columns = {}
        for name in self.columns:
            old = for_stacking(self._context[name], data[name])
            new = for_stacking(data[name], self._context[name])
            columns[name] = pd.concat([old, new], ignore_index=True)
        start = len(self._context)
        both = pd.DataFrame(columns, index=pd.RangeIndex(start + len(data)))
        alone = matrix if both.dtypes.equals(data.dtypes) else self.rebuild(both.iloc[start:])
        together = self.rebuild(both)[start:]
        if not np.allclose(alone, together, rtol=1e-9, atol=1e-12, equal_nan=True):
            raise FormulaError(
                f"A term in {self.label!r} depends on other rows, as x - x.mean() does, so "
                "it would mean something else on new data. Use center() or standardize(), "
                "or compute the column beforehand."
            )
        return matrix

    def _conform(self, name: str, column: pd.Series) -> pd.Series:
        """A column of new data as the kind that was fitted, where that changes no value."""
        fitted = self._context[name].dtype
        if fitted.kind in "fiu":
            if column.dtype.kind not in "fiu":
                column = pd.Series(as_numbers(name, column))
            if fitted.kind != "f":
                return column.astype("int64") if is_whole(column) else column
            if column.dtype.kind == "f" or is_long(column):
                return column
            return column.astype(float)
        if fitted.kind not in "Ob":
            return column
        levels = self._seen.get(name, [False, True])
        unseen = [value for value in level_codes(column)[1] if value not in levels]
        if unseen:
            raise DataError(
                f"Column {name!r} of newdata has levels that the model never saw: "
                f"{listing(unseen)}. Recode them to {listing(levels)}."
            )
        if fitted.kind == "b":
            return column.astype(bool)
        codes = _as_levels(name, column, list(fitted.categories)).codes
        return pd.Series(pd.Categorical.from_codes(codes, dtype=fitted))


def _with_gaps(column: pd.Series, known: Mask) -> pd.Series:
    """Spread a column over the ``known`` rows, and leave the others missing."""
    if column.dtype.kind in "iub":
        column = column.convert_dtypes()  # to a dtype that can hold a gap
    column.index = np.flatnonzero(known)
    return column.reindex(range(len(known)))


def _without_rounding(column: pd.Series) -> pd.Series:
    """Merge values that are only one or two but for rounding, as ``post - pre`` may be."""
    values = column.to_numpy()
    low = float(values.min())
    high = float(values.max())
    error = 1e-13 * max(abs(low), abs(high))
    if high - low <= error:
        return column.clip(upper=low)
    distances = np.abs(values[:100, None] - [low, high]).min(axis=1)
    if distances.max() > error or ((values == low) | (values == high)).all():
        return column
    upper = values > (low + high) / 2
    if np.ptp(values[upper]) + np.ptp(values[~upper]) > error:
        return column
    merged = np.where(upper, float(f"{high:.12g}"), float(f"{low:.12g}"))
    return pd.Series(merged, name=column.name)


def _check_covered(name: str, column: pd.Series) -> None:
    if column.hasnans:
        raise DataError(
            f"{name!r} gives no level for {plural(int(column.isna().sum()), 'row')}. "
            "Extend its levels or bins to cover every value."
        )


def _learn_levels(
    factor: Factor, value: Value, in_trial: Mask, *, declared: bool
) -> list[Any] | None:
    """A categorical factor's levels, or None for numbers. Refuses ambiguous or unusable ones."""
    name = factor.name
    column = value.values
    if column.ndim == 2 or (column.dtype.kind in "fiu" and not value.boxed):
        return None
    if column.dtype.kind in "mM" and not value.boxed:
        raise date_error(name)
    _check_covered(name, column)
    codes, levels = level_codes(column)
    if not value.boxed:
        check_not_text_numbers(name, levels, declared=declared)
    check_level_count(name, levels, len(column))
    check_labels(name, levels)
    lacking = np.bincount(codes[in_trial], minlength=len(levels)) == 0
    if lacking.any():
        shown = listing(levels[j] for j in np.flatnonzero(lacking))
        raise DataError(
            f"{name!r} has levels in the cohort that the trial lacks: "
            f"{shown} ({plural(int(lacking[codes].sum()), 'row')}). The "
            "trial says nothing about them. Leave those rows out with subset=. Merging "
            "levels, or removing the term, would assume that they share the others' effect."
        )
    if value.levels is not None:
        return [as_label(level) for level in value.levels]
    if column.dtype.kind == "b":
        return [False, True]
    # One gap turns a column of codes into floats, which should not rename its levels.
    whole = column.dtype.kind == "f" and factor.coded and all(v.is_integer() for v in levels)
    return [int(level) for level in levels] if whole else levels


def _as_levels(name: str, column: pd.Series, levels: list[Any]) -> pd.Categorical:
    """A normalised column on the given levels, which must cover it."""
    codes, found = level_codes(column)
    position = {level: j for j, level in enumerate(levels)}
    unknown = [level for level in found if level not in position]
    if unknown:
        raise DataError(
            f"{name!r} has the values {listing(unknown)}, which are not among its levels. "
            f"Recode them to {listing(levels)}."
        )
    recode = np.array([position[level] for level in found] + [-1])
    return pd.Categorical.from_codes(recode[codes], pd.Index(levels, dtype=object))


def _encode(factor: Factor, value: Value, levels: list[Any] | None) -> Any:
    """What patsy builds columns from: floats, or a categorical that carries its contrast."""
    name = factor.name
    values = value.values
    if levels is not None:
        _check_covered(name, values)
        coded = _as_levels(name, values, levels)
        coded.contrast = value.contrast
        return coded
    if values.ndim != 2:
        values = as_numbers(name, values)
    check_finite(name, values[~np.isnan(values)] if factor.has_range else values)
    return values
