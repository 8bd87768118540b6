"""From a design matrix back to the data's own columns, for learners that name them.

A factor's indicators, and a number that was centred or put through a spline, are linear in
the design's columns, also once aliased ones are dropped. So any row of features gives them:
of a fold, of a bootstrap draw or of new data.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.typing import Array, IntArray
from ...data.design import Design
from ...data.sample import role_source
from ...source import Source

_EXACT = 1e-7


@dataclass(frozen=True, eq=False)
class Variable:
    """How to read one of the data's columns off a feature matrix.

    It is a linear function of the ``columns`` or, with ``levels``, the level whose function is
    largest. ``replaces`` holds the columns that only recode it.
    """

    columns: IntArray
    coefficients: Array
    levels: Any
    replaces: frozenset[int]

    def read(self, features: Array) -> Any:
        values = features[:, self.columns] @ self.coefficients
        if self.levels is None:
            return values[:, 0]
        return self.levels.take(values.argmax(axis=1))


def variables(design: Design, role: str, wanted: Collection[str] | None) -> dict[str, Variable]:
    """The ``wanted`` variables, or all, that a role's design holds under some other name."""
    source = role_source(role)
    rows = design.sample.source(Source(source)) if source else slice(None)
    features = design.features[role]
    matrix = design.columns[role][rows]
    used = features.terms.columns
    found = {}
    for name in used:
        if name in features.names or name not in design.frame.columns:
            continue
        if wanted is not None and name not in wanted:
            continue
        own: set[int] = set()  # the columns of the terms that use this variable alone
        for term, positions in features.term_columns.items():
            mentioned = [other for other in used if _mentions(term, other)]
            if mentioned == [name]:
                own.update(map(int, positions))
        column = design.frame[name].iloc[design.positions[rows]]
        variable = _recover(column, matrix, own)
        if variable is not None:
            found[name] = variable
    return found


def _mentions(term: str, name: str) -> bool:
    """Whether a term uses a column: bare or in Q(), but not as a function or an argument's name."""
    code = re.escape(str(name))
    unquoted = re.sub(r"""(['"]).*?\1""", "", term)
    quoted = re.search(rf"""Q\((['"]){code}\1\)""", term)
    bare = re.search(rf"(?<![\w.]){code}(?![\w(]|\s*=[^=])", unquoted)
    return bool(term == name or quoted or bare)


def _recover(column: pd.Series, matrix: Array, own: set[int]) -> Variable | None:
    """Read a variable as one of its ``own`` columns, else as a factor, else as a number."""
    numeric = pd.api.types.is_numeric_dtype(column)
    if numeric and not pd.api.types.is_bool_dtype(column):
        for j in own:
            if np.array_equal(matrix[:, j], column.to_numpy(float)):
                return Variable(
                    np.array([j]), np.ones((1, 1)), levels=None, replaces=frozenset([j])
                )
    codes, levels = pd.factorize(column if numeric else column.astype("category"))
    if len(levels) <= matrix.shape[1]:
        fit = _express(np.eye(len(levels))[codes], matrix)
        if fit is not None:
            values = levels.to_numpy() if numeric else levels.array
            return Variable(*fit, levels=values, replaces=frozenset(own))
    if numeric:
        fit = _express(column.to_numpy(float)[:, None], matrix)
        if fit is not None:
            replaced = own if len(own) == 1 else set()  # a spline stays
            return Variable(*fit, levels=None, replaces=frozenset(replaced))
    return None


def _express(targets: Array, matrix: Array) -> tuple[IntArray, Array] | None:
    """The columns, and their coefficients, that give the targets exactly; if any do."""
    centre = matrix[:, 1:].mean(axis=0)
    spread = matrix[:, 1:].std(axis=0)
    standard = (matrix[:, 1:] - centre) / spread
    centred = targets - targets.mean(axis=0)
    slopes = np.linalg.lstsq(standard, centred, rcond=None)[0]
    tolerance = _EXACT * np.abs(centred).max()
    if not np.abs(standard @ slopes - centred).max() <= tolerance:
        return None
    needed = np.flatnonzero(np.abs(slopes).max(axis=1) > tolerance)  # rounding is no signal
    slopes = slopes[needed] / spread[needed, None]
    intercepts = targets.mean(axis=0) - centre[needed] @ slopes
    return np.r_[0, needed + 1], np.vstack([intercepts, slopes])


@dataclass(frozen=True, eq=False)
class NamedColumns:
    """Turns features into a frame: each source is a column's position, or a variable."""

    sources: dict[str, int | Variable]

    @classmethod
    def of(
        cls, names: list[str], chosen: dict[str, Variable], kept: Collection[str]
    ) -> "NamedColumns":
        """Put each variable where its first column was. Columns named in ``kept`` stay."""
        replaced: set[int] = set()
        order: list[tuple[int, str, int | Variable]] = []
        for name, variable in chosen.items():
            replaced |= variable.replaces
            place = min(variable.replaces, default=len(names))
            order.append((place, name, variable))
        for place, name in enumerate(names[1:], 1):
            if place not in replaced or name in kept:
                order.append((place, name, place))
        order.sort(key=lambda entry: entry[0])
        return cls({name: source for _, name, source in order})

    def __call__(self, features: Array) -> pd.DataFrame:
        columns = {}
        for name, source in self.sources.items():
            if isinstance(source, Variable):
                columns[name] = source.read(features)
            else:
                columns[name] = features[:, source]
        return pd.DataFrame(columns)
