"""One part of a formula: its columns, its matrix, and the same matrix on new data."""

import ast
import math
import re
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._checks import listing
from .._linalg import take_rows
from .._typing import Array, IntArray, Mask
from ..exceptions import DataError, FormulaError
from . import factors
from .columns import as_numbers, check_finite, check_labels
from .formula import Part, parse_terms
from .frames import get_column, keep_rows, normalise
from .limits import MAX_COLUMNS, check_size
from .scope import Portable, Scope, syntax

_KEEP_ALL = patsy.NAAction(NA_types=[])
_BARE = re.compile(r"(C\()?(\w+|Q\((['\"])[^'\"]*\3\))(?(1)\))")  # x, Q("x") or C() of either
_WANTS_INTEGERS = re.compile(r"^C\(|[&|]")
_CONTEXT_ROWS = 2000


class Terms:
    """Patsy terms bound to the names they use.

    Patsy's design information does not pickle, so it is rebuilt from the training
    columns when next needed.

    Parameters
    ----------
    part : str or tuple of str
        Patsy code, or column names.
    scope : Scope
        Where names are looked up.
    intercept : bool, optional
        Add or remove the intercept, whatever the code says.
    """

    def __init__(self, part: Part, scope: Scope, intercept: bool | None = None) -> None:
        self.part = part
        self.label = part if isinstance(part, str) else " + ".join(map(str, part))
        self.intercept = patsy.INTERCEPT in parse_terms(part) if intercept is None else intercept
        self.columns: list[str] = []
        self._coded: set[str] = set()
        self._computed: set[str] = set()
        self._objects = Portable({})
        self._info: Any = None
        for factor in self._factors():
            names, objects = scope.resolve(factor)
            self.columns += [name for name in names if name not in self.columns]
            self._objects.value.update(objects)
            if isinstance(part, str):
                self._coded.update(names if _WANTS_INTEGERS.search(factor.code) else ())
                self._computed.update(() if _BARE.fullmatch(factor.code) else names)
                self._check_spline_size(factor.code, scope)
        for name in self._computed:
            scope.column(name)  # finds out whether it was declared categorical
        self._undeclared = self._computed - scope.declared

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_info": None}

    def _terms(self) -> list[Any]:
        terms = [term for term in parse_terms(self.part) if term != patsy.INTERCEPT]
        return [patsy.INTERCEPT] * self.intercept + terms

    def _factors(self) -> list[Any]:
        return list(dict.fromkeys(f for term in self._terms() for f in term.factors))

    def _env(self) -> patsy.EvalEnvironment:
        return patsy.EvalEnvironment([self._objects.value])

    @staticmethod
    def _check_spline_size(code: str, scope: Scope) -> None:
        for node in ast.walk(syntax(code)):
            if isinstance(node, ast.keyword) and node.arg == "df":
                size = scope.constant(node.value)
                if isinstance(size, int):
                    check_size(repr(code), len(scope.frame), size, factors.FEWER)

    def _for_patsy(self, data: pd.DataFrame) -> pd.DataFrame:
        """Give expressions the dtypes that their author expects.

        Whole numbers are integers inside ``C()`` and beside ``&`` or ``|``; elsewhere they stay
        floats, which cannot overflow. Text is text, so that ``x.map(scores)`` gives numbers.
        """
        data = data.copy(deep=False)
        for name, column in list(data.items()):
            if name in self._undeclared and isinstance(column.dtype, pd.CategoricalDtype):
                data[name] = column.astype(object)
            elif name in self._coded and column.dtype.kind == "f":
                whole = ((column % 1 == 0) & (column.abs() < 2**53)).all()
                data[name] = column.astype("int64") if whole else column
        return data

    @staticmethod
    def _check_labels(data: pd.DataFrame) -> None:
        """Also for columns that only an expression reads, such as ``I(status == "dead")``."""
        for name, column in data.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                check_labels(name, list(column.cat.categories))

    def single(self, scope: Scope, rows: Mask, role: str) -> pd.Series:
        """Evaluate an outcome or treatment on ``rows``; NaN where its columns are missing."""
        found = self._factors()
        if len(found) != 1 or not self.columns:
            raise FormulaError(
                f"The {role} must be one column or expression; got {self.label!r}. Wrap "
                "arithmetic in I(), and put covariates after the '|'."
            )
        known = rows & scope.observed(self.columns)
        if not known.any():
            raise DataError(f"The {role} {self.label!r} is missing in every row in use.")
        data = scope.table(self.columns, known)
        self._check_labels(data)
        value, _ = factors.evaluate(found[0], self._for_patsy(data), self._env())
        if np.ndim(value) != 1:
            raise FormulaError(f"The {role} {self.label!r} has several columns; it must have one.")
        column = factors.as_column(self.label, value)
        if column.dtype.kind == "f":
            check_finite(self.label, column.to_numpy())
        if len(column) < rows.sum():
            column.index = np.flatnonzero(known[rows])
            column = normalise(column.reindex(range(int(rows.sum()))), self.label)
        return column

    def learn(self, scope: Scope, rows: Mask, in_trial: Mask, order: IntArray) -> Array:
        """Check each factor on ``rows``, fix levels and knots, and build the rows in ``order``."""
        self._data = scope.table(self.columns, rows)
        data = self._for_patsy(self._data)
        checked = {
            factor: factors.check(factor, data, self._env(), scope.declared, in_trial)
            for factor in self._factors()
        }
        self._check_labels(self._data)
        self.categorical = [factor.name() for factor in checked if checked[factor].categorical]
        terms = [[checked[factor] for factor in term.factors] for term in self._terms()]
        widths = [math.prod(factor.width for factor in term) for term in terms]
        what = f"The design for {self.label[:200]!r}"
        if max(widths, default=0) > 2 * MAX_COLUMNS:  # even its contrasts would be too large
            check_size(what, len(data), sum(widths), factors.FEWER)
        info = self._design_info()
        check_size(what, len(data), len(info.column_names), factors.FEWER)
        self.names: list[str] = list(info.column_names)
        self.slices: dict[str, slice] = dict(info.term_name_slices)
        plain = [term[0].column for term in terms if len(term) == 1 and term[0].column is not None]
        if len(plain) == len(terms) - self.intercept:  # patsy would only copy these, three times
            matrix: Array = np.empty((len(order), len(terms)), order="F")
            matrix[:, : self.intercept] = 1
            for j, column in enumerate(plain, self.intercept):
                column.take(order, out=matrix[:, j], mode="clip")
        else:
            matrix = take_rows(self._build(self._data), order)
        return matrix

    def _design_info(self) -> Any:
        if self._info is None:
            data = self._for_patsy(self._data)
            with factors.explained(self.label, data):
                (self._info,) = patsy.design_matrix_builders(
                    [self._terms()], lambda: iter([data]), self._env(), _KEEP_ALL
                )
        return self._info

    def _build(self, data: pd.DataFrame) -> Array:
        info, data = self._design_info(), self._for_patsy(data)
        with factors.explained(self.label, data):
            return np.asarray(patsy.build_design_matrices([info], data, NA_action=_KEEP_ALL)[0])

    def transform(self, frame: pd.DataFrame) -> Array:
        """The matrix for new data, with NaN in rows that lack a column's value."""
        found = {name: self._conform(name, frame) for name in self.columns}
        rows = np.ones(len(frame), dtype=bool)
        for column in found.values():
            rows &= column.notna().to_numpy()
        data = pd.DataFrame(index=pd.RangeIndex(int(rows.sum())))
        for name, column in found.items():
            kept, dtype = keep_rows(column, rows), self._data[name].dtype
            data[name] = kept.astype(object).astype(dtype) if dtype.kind in "Ob" else kept
        matrix = np.full((len(frame), len(self.names)), np.nan)
        if rows.any():
            matrix[rows] = self._build_alone(data)
        return matrix

    def _build_alone(self, data: pd.DataFrame) -> Array:
        """Build new rows, and check that they would be the same beside the training rows."""
        alone = self._build(data)
        if self._computed:
            context = self._data.iloc[:: 1 + len(self._data) // _CONTEXT_ROWS]
            beside = self._build(pd.concat([context, data], ignore_index=True))[len(context) :]
            if not np.allclose(alone, beside, 1e-9, 1e-12, equal_nan=True):
                raise FormulaError(
                    f"A term in {self.label!r} depends on other rows, as x - x.mean() does, so "
                    "it would mean something else on new data. Use center() or standardize(), "
                    "or compute the column beforehand."
                )
        check_finite(self.label, alone)
        return alone

    def _conform(self, name: str, frame: pd.DataFrame) -> pd.Series:
        """A column of new data, checked against the kind and levels it was fitted with."""
        column, fitted = normalise(get_column(frame, name, "newdata"), name), self._data[name]
        if fitted.dtype.kind == "f":
            return pd.Series(as_numbers(name, column))
        if fitted.dtype.kind in "Ob":
            levels = [False, True] if fitted.dtype.kind == "b" else list(fitted.cat.categories)
            unseen = [value for value in column.dropna().unique() if value not in levels]
            if unseen:
                raise DataError(
                    f"Column {name!r} of newdata has levels that the model never saw: "
                    f"{listing(unseen)}. Recode them to {listing(levels)}."
                )
        return column
