"""Evaluate code on columns in their own dtypes, without letting integers wrap around."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from .exact import is_long, is_whole

Table = Mapping[str, pd.Series]


class _Result(Protocol):
    @property
    def values(self) -> Any: ...


R = TypeVar("R", bound=_Result)


def evaluate(run: Callable[[Table], R], data: Table, may_overflow: bool) -> R:
    """Run on the data as they are or, failing that, with whole numbers in the other dtype.

    ``x ** -1`` needs floats, and ``x & y`` integers, which pandas gives up for one gap.
    """
    guarded = (lambda table: _guarded(run, table)) if may_overflow else run
    try:
        return guarded(data)
    except (MemoryError, OverflowError):
        raise
    except Exception:
        whole = [name for name, column in data.items() if is_whole(column)]
        short = [
            n for n, column in data.items() if column.dtype.kind in "iu" and not is_long(column)
        ]
        for names, dtype in ((whole, "int64"), (short, float)):
            if names:
                with suppress(Exception):
                    return guarded(_cast(data, names, dtype))
        raise


def _cast(data: Table, names: list[str], dtype: Any) -> Table:
    return {**data, **{name: data[name].astype(dtype) for name in names}}


def _guarded(run: Callable[[Table], R], data: Table) -> R:
    """Check integer arithmetic against floats, and let Python's integers settle a dispute."""
    native = run(data)
    names = [
        name
        for name, column in data.items()
        if column.dtype.kind in "iu" and (column.min() < 0 or column.max() > 1)
    ]
    if not names:
        return native
    rounded = None
    with suppress(Exception):
        rounded = run(_cast(data, names, float))
    if rounded is not None and (_agree(native, rounded) or _infinite(rounded.values)):
        return rounded if _infinite(rounded.values) else native
    with suppress(Exception):
        exact = run(_cast(data, names, object))
        return next(r for r in (native, rounded, exact) if r is not None and _agree(r, exact))
    if rounded is not None and any(is_long(data[name]) for name in names):
        raise OverflowError("its integers are too long to compute with; make it a column first")
    return native if rounded is None else rounded


def _infinite(values: Any) -> bool:
    return values.dtype.kind == "f" and bool(np.isinf(np.asarray(values)).any())


def _agree(first: _Result, second: _Result) -> bool:
    a, b = first.values, second.values
    if a.shape != b.shape:
        return False
    try:
        a, b = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
    except (TypeError, ValueError):
        return bool(a.equals(b))
    if np.array_equal(a, b):
        return True
    size = np.abs(a[np.isfinite(a)]).max(initial=0)
    return bool(np.allclose(a, b, 1e-9, 1e-12 * size, equal_nan=True))
