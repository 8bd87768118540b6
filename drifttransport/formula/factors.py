"""One patsy factor: evaluated on the user's own values, with what it learned kept."""

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy.splines import BS

from .._utils.text import listing
from .._utils.typing import Array
from ..exceptions import DataError, FormulaError
from . import dialect
from .columns import FEWER, check_not_text_numbers, check_size
from .frames import (
    COPY_ON_WRITE,
    as_timestamps,
    get_column,
    is_long,
    is_whole,
    normalise,
    without_foreign_missing,
)
from .scope import Picklable, Scope
from .transforms import WithinKnots

_COLUMN = r"(\w+|Q\((?P<quote>['\"])[^'\"]*(?P=quote)\))"
_BARE = re.compile(rf"(?P<call>C\()?{_COLUMN}(?(call)\))")
_CODED = re.compile(rf"(C|factor|as\.factor)\({_COLUMN}[,)]")

_Table = Mapping[str, pd.Series]


@contextmanager
def explained(what: str, data: pd.DataFrame) -> Iterator[None]:
    """Turn whatever evaluating a user's code raises into an error about that code."""
    try:
        with np.errstate(all="ignore"):  # non-finite results are reported by name
            yield
    except Exception as error:
        cause = error.__cause__ or error  # patsy wraps what the code raised
        if isinstance(cause, DataError | FormulaError | MemoryError):
            raise cause from None
        for name, column in data.items():
            if column.dtype.kind == "O" and str(name) in what:
                check_not_text_numbers(name, list(column.unique()))
        reason = str(getattr(cause, "message", None) or cause).rstrip(".")
        if "outermost knots" in reason:
            reason = "some values lie outside lower_bound and upper_bound"
        message = f"Cannot evaluate {what!r}: {reason}."
        if dialect.POWERS not in f"{reason}.":  # which is a remedy already
            message += " Check the expression, and the type and range of its columns."
        raise FormulaError(message) from None


class Value(NamedTuple):
    """A normalised column or a matrix; what ``C()`` said of it; and its transforms' states."""

    values: Any
    boxed: bool = False
    contrast: Any = None
    levels: Any = None
    states: Any = None


class Derived(NamedTuple):
    """A call that handles gaps, and the columns that it reads, with no rows."""

    call: "Factor"
    columns: pd.DataFrame

    def on(self, frame: pd.DataFrame) -> pd.Series:
        """Its values on new data."""
        data = pd.DataFrame({name: read_new(frame, name) for name in self.columns})
        if self.call.summarises and data.isna().any(axis=None):
            raise FormulaError(
                f"{self.call.name!r} may depend on other rows, so it would mean something else on "
                f"new data. Fill in {listing(self.call.columns)} there first."
            )
        for name in data.columns[data.isna().all()]:  # gaps alone do not show the column's type
            data[name] = self.columns[name].reset_index(drop=True).reindex(data.index)
        return self.call.evaluate(data).values


def read_new(frame: pd.DataFrame, name: str) -> pd.Series:
    """A column of new data, normalised."""
    column = normalise(get_column(frame, name, "newdata"), name)
    column, _ = without_foreign_missing(column)
    return column


class Factor:
    """A column or expression, bound to the names it uses.

    Attributes
    ----------
    columns : list
        The columns that it reads.
    bare : bool
        Whether it only names a column, perhaps inside ``C()``.
    coded : bool
        Whether it marks a column as categorical.
    derived : dict
        Its calls that handle gaps, by their code. Each is among the ``columns``, in place of those
        that it reads, so that a row is missing only if the call leaves it so.
    """

    def __init__(
        self, factor: Any, scope: Scope, *, arithmetic: bool = False, derive: bool = True
    ) -> None:
        self.name: str = factor.name()
        self.columns: list[Any] = [self.name]
        self.bare = True
        self.coded = False
        self.derived: dict[str, Derived] = {}
        self._code: str | None = None
        self._states = Picklable({})
        if isinstance(factor, patsy.EvalFactor):
            tree = dialect.syntax(factor.code)
            _check_spline_size(self.name, tree, scope)
            if derive:
                dialect.read_as_columns(tree, partial(self._derive, scope, arithmetic=arithmetic))
            self.columns, objects = scope.resolve(tree)
            self.bare = bool(_BARE.fullmatch(self.name))
            self.coded = bool(_CODED.match(self.name))
            self.summarises = dialect.summarises(tree)
            self._may_overflow = dialect.may_overflow(tree)
            self._objects = Picklable(objects)
            self._code = dialect.rewrite(tree, objects, arithmetic=arithmetic)
        for name in self.columns:
            scope.column(name)  # finds out whether it was declared categorical
        self._text: list[Any] = []
        if not self.bare:
            self._text = [name for name in self.columns if name not in scope.declared]

    def _derive(self, scope: Scope, code: str, *, arithmetic: bool) -> bool:
        """Add a call to the frame as a column, if it has gaps to handle."""
        call = Factor(patsy.EvalFactor(code), scope, arithmetic=arithmetic, derive=False)
        if code not in scope.frame.columns and scope.observed(call.columns).all():
            return False
        table = scope.table(call.columns, np.ones(len(scope.frame), dtype=bool))
        values = call.evaluate(table, learn=True).values
        if values.ndim != 1:
            return False
        if code not in scope.frame.columns:  # if it is there, it may have been imputed
            if values.dtype.kind == "O" and scope.declared.isdisjoint(call.columns):
                values = values.astype(object)
            scope.frame[code] = values.array
        self.derived[code] = Derived(call, table.iloc[:0].copy())
        scope.derived[code] = call.columns
        return True

    @property
    def learned(self) -> Array:
        """The numbers that its transforms took from the data: knots, means and the like."""
        numbers = [np.empty(0)]
        for _, attributes in self._states.value.values():
            for value in attributes.values():
                if isinstance(value, np.ndarray | np.number | int | float):
                    numbers.append(np.ravel(value))
        return np.concatenate(numbers).astype(float)

    @property
    def has_range(self) -> bool:
        """Whether it is NaN outside the range that it learned."""
        return any(issubclass(kind, BS) for kind, _ in self._states.value.values())

    def evaluate(self, data: pd.DataFrame, *, learn: bool = False) -> Value:
        if self._code is None:
            return Value(data[self.name].reset_index(drop=True))
        table = {name: data[name] for name in self.columns}
        if self.bare and not self.coded and len(table) == 1:
            (column,) = table.values()
            if column.dtype in (np.float64, np.int64):  # patsy has nothing to do
                return Value(column.reset_index(drop=True))
        for name in self._text:  # text is text, so that x.map(scores) gives numbers
            if isinstance(table[name].dtype, pd.CategoricalDtype):
                table[name] = table[name].astype(object)
        run: Callable[[_Table], Value] = partial(self._run, index=data.index, learn=learn)
        if self._may_overflow:
            run = partial(_without_overflow, run)
        with explained(self.name, data):
            value = _in_either_dtype(run, table)
        if learn:
            self._states = Picklable(value.states)
        return value

    def _run(self, table: _Table, index: pd.Index, *, learn: bool) -> Value:
        def copy(rows: slice = slice(None)) -> _Table:  # code may change its arguments
            deep = not (COPY_ON_WRITE or self.bare)
            return {name: column.iloc[rows].copy(deep=deep) for name, column in table.items()}

        factor = patsy.EvalFactor(f"({self._code})")
        state: dict[str, Any] = {}
        names = patsy.EvalEnvironment([self._objects.value, dialect.HELPERS])
        passes = factor.memorize_passes_needed(state, names)
        if learn:
            for stage in range(passes):
                factor.memorize_chunk(state, stage, copy())
                factor.memorize_finish(state, stage)
            if passes:  # a spline's width shows on two rows
                two_rows = _unboxed(factor.eval(state, copy(slice(2))))
                shape = np.shape(two_rows.values)
                width = shape[1] if len(shape) > 1 else 1
                check_size(repr(self.name), len(index), width, FEWER)
            # Patsy's transforms refuse to be pickled, but their attributes do not.
            states = {key: (type(t), vars(t)) for key, t in state["transforms"].items()}
        else:
            states = self._states.value
            for key, (kind, attributes) in states.items():
                transform = kind.__new__(kind)
                vars(transform).update(attributes)
                state["transforms"][key] = WithinKnots(transform) if kind is BS else transform
        value = _unboxed(factor.eval(state, copy()))
        return value._replace(values=self._per_row(value.values, index), states=states)

    def _per_row(self, value: Any, index: pd.Index) -> Any:
        shape = np.shape(value)
        if shape[:1] != (len(index),) or len(shape) > 2:
            raise FormulaError(
                f"{self.name!r} has shape {shape}, not one value for each of the {len(index):,} "
                "rows in use. Make it a column of the data."
            )
        if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(index):
            raise FormulaError(
                f"The index of {self.name!r} does not match the data's. Make it a column of "
                "the data, or have it give an array in the data's row order."
            )
        if len(shape) == 2:
            return np.asarray(value, dtype=float)
        return normalise(value if isinstance(value, pd.Series) else pd.Series(value), self.name)


def _unboxed(value: Any) -> Value:
    if hasattr(value, "contrast") and hasattr(value, "levels"):
        return Value(value.data, boxed=True, contrast=value.contrast, levels=value.levels)
    return Value(value)


def _check_spline_size(name: str, tree: ast.AST, scope: Scope) -> None:
    for node in ast.walk(tree):
        if isinstance(node, ast.keyword) and node.arg == "df":
            size = scope.constant(node.value)
            if isinstance(size, int):
                check_size(repr(name), len(scope.frame), size, FEWER)


def _in_either_dtype(run: Callable[[_Table], Value], data: _Table) -> Value:
    """Run on the data as they are or, failing that, with whole numbers or dates in the other dtype.

    ``x ** -1`` needs floats, and ``x & y`` integers, which pandas gives up for one gap.
    """
    try:
        return run(data)
    except (MemoryError, OverflowError):
        raise
    except Exception:
        whole = [name for name, column in data.items() if is_whole(column)]
        short = [name for name in _integer_columns(data) if not is_long(data[name])]
        for names, dtype in ((whole, "int64"), (short, float)):
            if names:
                with suppress(Exception):
                    return run(_cast(data, names, dtype))
        for convert in (as_timestamps, _as_dates):
            with suppress(Exception):
                return run({name: convert(column) for name, column in data.items()})
        raise


def _as_dates(column: pd.Series) -> pd.Series:
    """Timestamps that have no time of day as Python's dates, which compare with their own kind."""
    is_days = column.dtype.kind == "M" and column.equals(column.dt.normalize())
    return column.dt.date if is_days else column


def _integer_columns(data: _Table) -> list[str]:
    return [name for name, column in data.items() if column.dtype.kind in "iu"]


def _cast(data: _Table, names: list[str], dtype: Any) -> _Table:
    return {**data, **{name: data[name].astype(dtype) for name in names}}


def _without_overflow(run: Callable[[_Table], Value], data: _Table) -> Value:
    """Check integer arithmetic against floats, and let Python's integers settle a dispute."""
    native = run(data)
    names = [n for n in _integer_columns(data) if data[n].min() < 0 or data[n].max() > 1]
    if not names:
        return native
    rounded = None
    with suppress(Exception):
        rounded = run(_cast(data, names, float))
    if rounded is not None:
        if _infinite(rounded.values):
            return rounded
        if _agree(native, rounded):
            return native
    with suppress(Exception):
        exact = run(_cast(data, names, object))
        for candidate in (native, rounded, exact):
            if candidate is not None and _agree(candidate, exact):
                return candidate
    if rounded is None:
        return native
    if any(is_long(data[name]) for name in names):
        raise OverflowError("its integers are too long to compute with; make it a column first")
    return rounded


def _infinite(values: Any) -> bool:
    return values.dtype.kind == "f" and bool(np.isinf(np.asarray(values)).any())


def _agree(first: Value, second: Value) -> bool:
    if first.values.shape != second.values.shape:
        return False
    try:
        a = np.asarray(first.values, dtype=float)
        b = np.asarray(second.values, dtype=float)
    except (TypeError, ValueError):
        return bool(first.values.equals(second.values))
    if np.array_equal(a, b):
        return True
    size = np.abs(a[np.isfinite(a)]).max(initial=0)
    return bool(np.allclose(a, b, rtol=1e-9, atol=1e-12 * size, equal_nan=True))
