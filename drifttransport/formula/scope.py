"""Resolve the names in a formula to columns of the data or to the caller's objects."""

import ast
import builtins
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._utils.checks import whole
from .._utils.typing import Mask
from ..exceptions import FormulaError
from . import dialect
from .frames import (
    COPY_ON_WRITE,
    as_vector,
    get_column,
    keep_rows,
    normalise,
    remedy_for_unknown,
    without_foreign_missing,
)


class Picklable:
    """Holds an object so that it pickles even if it is a module, lambda or local function."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps(self.value))

    def __setstate__(self, state: bytes) -> None:
        self.value = cloudpickle.loads(state)


def capture(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """The names visible ``depth`` frames above the caller, or those ``eval_env`` gives."""
    if isinstance(eval_env, Mapping):
        return eval_env
    eval_env = whole(eval_env)
    if isinstance(eval_env, int) and eval_env == -1:
        return {}
    try:
        return patsy.EvalEnvironment.capture(eval_env or 0, reference=depth + 1).namespace
    except (AttributeError, TypeError, ValueError):
        if eval_env in (None, 0):  # called from another language, such as R
            return {}
        raise ValueError(
            "eval_env must be a depth in the call stack, -1 for no names, a dict or a "
            f"patsy.EvalEnvironment; got {eval_env!r}."
        ) from None


def snapshot(value: Any) -> Any:
    """A copy that the caller's later changes do not reach, where one can be made."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.copy(deep=not COPY_ON_WRITE)
    try:
        return cloudpickle.loads(cloudpickle.dumps(value))
    except Exception:
        return value


class Recording(Mapping[str, Any]):
    """A namespace that notes what is asked of it."""

    def __init__(self, namespace: Mapping[str, Any]) -> None:
        self._namespace = namespace
        self.asked: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.asked.add(name)
        return self._namespace[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name in self.asked if name in self._namespace)

    def __len__(self) -> int:
        return len(list(iter(self)))


def _local_names(nodes: Iterable[ast.AST]) -> set[str]:
    """The names that code binds itself, as a lambda or a comprehension does."""
    local = set()
    for node in nodes:
        if isinstance(node, ast.arg):
            local.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            local.add(node.id)
    return local


class Scope:
    """The data's columns, normalised on first use, in front of the caller's names."""

    def __init__(self, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> None:
        self.frame = frame
        self.namespace = namespace
        self._columns: dict[Any, pd.Series] = {}
        #: Columns that the user made categorical.
        self.declared: set[str] = set()
        #: By column, another program's number for a missing value that was read as one.
        self.recoded: dict[Any, float] = {}
        #: Columns such as ``x.fillna(0)`` that the formula added, and those that each reads.
        self.derived: dict[str, list[Any]] = {}

    def column(self, name: Any) -> pd.Series:
        if name not in self._columns:
            column = get_column(self.frame, name)
            if isinstance(column.dtype, pd.CategoricalDtype):
                self.declared.add(name)
            self._columns[name], code = without_foreign_missing(normalise(column, name))
            if code is not None:
                self.recoded[name] = code
        return self._columns[name]

    def observed(self, names: Iterable[Any]) -> Mask:
        """Rows in which none of the columns is missing."""
        mask = np.ones(len(self.frame), dtype=bool)
        for name in names:
            mask &= self.column(name).notna().to_numpy()
        return mask

    def origins(self, names: Iterable[Any]) -> list[Any]:
        """The user's own columns behind these, of which some may be `derived`."""
        found = []
        for name in names:
            found += self.derived.get(name, [name])
        return list(dict.fromkeys(found))

    def leave_unmeasured(self, rows: Mask) -> None:
        """Let no `derived` column fill in a whole source, which never had what it reads."""
        for name, origins in self.derived.items():
            if not any(self.observed([origin])[rows].any() for origin in origins):
                column = self.column(name)
                if column.dtype.kind == "b":
                    column = column.astype("boolean")
                self._columns[name] = column.mask(rows)

    def table(self, names: Iterable[str], rows: Mask) -> pd.DataFrame:
        """Columns on the user's index, so that expressions align with the caller's Series."""
        columns = {name: keep_rows(self.column(name), rows) for name in names}
        table = pd.DataFrame(columns, index=pd.RangeIndex(int(rows.sum())), copy=False)
        table.index = self.frame.index if rows.all() else self.frame.index[rows]
        return table

    def resolve(self, tree: ast.AST) -> tuple[list[str], dict[str, Any]]:
        """The columns that a factor's code reads, and the other objects that it uses."""
        columns = []
        objects = {}
        for name, role in self._names(tree):
            if role == "called":
                objects[dialect.called(name)] = self._function(name)
            elif name in self.frame.columns:
                columns.append(name)
            elif name in self.namespace:
                value = self.namespace[name]
                if self._is_vector(value):
                    self.frame[name] = as_vector(self.frame, value, name).array
                    columns.append(name)
                elif role == "alone" and getattr(value, "ndim", 0) == 0:
                    raise self._unknown(name)
                else:
                    objects[name] = snapshot(value)
            elif role == "alone":
                raise self._unknown(name)
            elif name in dialect.CONSTANTS:
                objects[name] = dialect.CONSTANTS[name]
            elif not (hasattr(patsy.builtins, name) or hasattr(builtins, name)):
                raise self._unknown(name)
        return list(dict.fromkeys(columns)), objects

    def _function(self, name: str) -> Any:
        function = dialect.function(name, self.namespace)
        if function is None:
            raise self._unknown(name)
        is_callers = function is self.namespace.get(name, None)
        return snapshot(function) if is_callers else function

    def _is_vector(self, value: Any) -> bool:
        vector = isinstance(value, np.ndarray | pd.Series | pd.Categorical | list)
        return vector and getattr(value, "ndim", 1) == 1 and len(value) == len(self.frame)

    def _unknown(self, name: str) -> FormulaError:
        return FormulaError(
            f"The formula uses {name!r}, which is neither a column of the data nor a usable "
            f"name in scope. {remedy_for_unknown(self.frame, name)}"
        )

    def _names(self, tree: Any) -> Iterator[tuple[str, str]]:
        """Each free name, and whether it is called, stands alone or is used otherwise."""
        nodes = list(ast.walk(tree))
        attributes = [ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute)]
        for dotted in attributes:
            if dotted in self.frame.columns:
                raise FormulaError(f"Write column {dotted!r} as Q({dotted!r}), for its dot.")
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        local = _local_names(nodes)
        for node in nodes:
            if isinstance(node, ast.Name) and node.id not in local:
                if node in called:
                    yield node.id, "called"
                elif node is tree.body:
                    yield node.id, "alone"
                else:
                    yield node.id, "used"
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
                quoted = self.constant(node.args[0])
                if isinstance(quoted, str):
                    yield quoted, "alone"

    def constant(self, node: ast.AST) -> Any:
        """The value of a literal, or of a name from the caller's scope; otherwise None."""
        if isinstance(node, ast.Name):
            return self.namespace.get(node.id, None)
        return node.value if isinstance(node, ast.Constant) else None
