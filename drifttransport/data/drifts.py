"""Drift functions, on the sample's rows or on new data, and the names of their coefficients."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.checks import check_number
from .._utils.text import suggestion
from .._utils.typing import Array
from ..exceptions import DataError
from ..formula.columns import as_numbers, check_finite
from ..formula.frames import as_vector, normalise
from ..formula.scope import Picklable
from .basis import DriftBasis, Scaling
from .design import Design
from .sieve import SplineBasis

AS_FUNCTION = "To use another fit's drift, pass lambda frame: fit.predict(frame, 'drift')."


@dataclass(frozen=True, eq=False)
class _Origin:
    """What a basis took from its data: each factor's knots or centres, and the sieve's."""

    columns: list[str]
    learned: dict[str, Array]
    splines: SplineBasis | None

    @classmethod
    def of(cls, basis: DriftBasis) -> "_Origin":
        learned = {f.name: f.learned for f in basis.features.terms.factors if len(f.learned)}
        return cls(basis.features.names, learned, basis.splines)

    def matches(self, other: "_Origin") -> bool:
        if self.columns != other.columns or self.splines != other.splines:
            return False
        return all(
            np.allclose(values, other.learned[factor], rtol=1e-9, atol=0)
            for factor, values in self.learned.items()
        )


class _Name(str):
    """A coefficient's name that remembers the knots and centres that it was fitted on.

    ``bs(age, df=4)[0]`` is another function on other data. Keeping its origin in the name lets
    ``fit_known_drift`` refuse a foreign coefficient, also once a Series has become a dict.
    """

    origin: _Origin
    column: int


def coefficient_index(basis: DriftBasis) -> pd.Index:
    origin = _Origin.of(basis)
    if origin.splines is None and not origin.learned:
        return pd.Index(basis.names)
    names = [_Name(name) for name in basis.names]
    for column, name in enumerate(names):
        name.origin = origin
        name.column = column
    return pd.Index(names, dtype=object)


def _learned_otherwise(key: _Name, own: _Origin) -> bool:
    """Whether a factor in a coefficient's name had other knots or centres than the model's."""
    for factor, values in key.origin.learned.items():
        if factor in key and factor in own.learned:
            ours = own.learned[factor]
            if values.shape != ours.shape or not np.allclose(values, ours, rtol=1e-9, atol=0):
                return True
    return False


def basis_for(keys: Iterable[Any], basis: DriftBasis, option: str) -> DriftBasis:
    """The basis that coefficients with these names belong to: a fit's, or else the model's own."""
    own = _Origin.of(basis)
    fitted = []
    for key in keys:
        if not isinstance(key, _Name):
            continue
        origin = key.origin
        other_sieve = False
        if origin.splines is not None:
            fitted.append(origin.splines)
            other_sieve = origin.columns != own.columns or origin.splines != fitted[0]
        if other_sieve or _learned_otherwise(key, own):
            raise DataError(
                f"{option} has a coefficient of {str(key)!r} that was fitted on other knots, "
                f"centres or terms, so the name means another function here. {AS_FUNCTION}"
            )
    if basis.splines is None:
        return basis
    return replace(basis, splines=fitted[0] if fitted else basis.default or basis.splines)


def position(key: Any, basis: DriftBasis, option: str) -> int:
    """The column of `basis_for`'s basis that a key names."""
    names = basis.names
    if isinstance(key, _Name) and key.origin.splines is not None and basis.splines is not None:
        return key.column
    if key not in names:
        remedy = suggestion(str(key), names)
        if basis.splines is not None:
            remedy += f" {AS_FUNCTION}"
        raise DataError(
            f"{option} names {key!r}, which is not a column of the drift basis. {remedy}"
        )
    return names.index(key)


@dataclass(frozen=True, eq=False)
class LinearDrift:
    """h(x) = offset + η'b(x), with η held on scaled columns so that offsets cost no digits."""

    basis: DriftBasis
    scaling: Scaling
    coefficients: Array
    offset: float = 0.0

    @property
    def params(self) -> pd.Series:
        params = pd.Series(self.scaling.restore(self.coefficients), coefficient_index(self.basis))
        if self.offset:
            params["Intercept"] = params.get("Intercept", 0) + self.offset
        return params

    def _values(self, matrix: Array) -> Array:
        return self.offset + self.scaling(matrix) @ self.coefficients

    def on_rows(self, design: Design, rows: slice) -> Array:
        columns = design.columns["drift"][rows]
        if not self.coefficients.any():
            return np.full(len(columns), self.offset)
        return self._values(self.basis.expand(columns))

    def on_frame(self, frame: pd.DataFrame) -> Array:
        if not self.coefficients.any():
            return np.full(len(frame), self.offset)
        return self._values(self.basis.transform(frame))


@dataclass(frozen=True, eq=False)
class FunctionDrift:
    """A user's function of the frame."""

    function: Picklable
    name: str

    @property
    def params(self) -> pd.Series:
        return pd.Series(dtype=float)

    def on_rows(self, design: Design, rows: slice) -> Array:
        order = design.positions.argsort()  # the function sees the rows in the user's order
        frame = design.frame.iloc[design.positions[order]]
        values = self.on_frame(frame)[order.argsort()][rows]
        check_finite(self.name, values)
        return values

    def on_frame(self, frame: pd.DataFrame) -> Array:
        values = self.function.value(frame.copy())
        if np.ndim(values) == 0:
            values = np.full(len(frame), values)
        column = as_vector(frame, values, f"the result of {self.name}")
        return as_numbers(self.name, normalise(column, self.name))


Drift = LinearDrift | FunctionDrift


def known_drift(value: Any, basis: DriftBasis, name: str) -> Drift:
    """Read none, a number, a mapping from basis column to coefficient, or a function."""
    if callable(value):
        return FunctionDrift(Picklable(value), name)
    named = isinstance(value, Mapping | pd.Series)
    basis = basis_for(value.keys() if named else (), basis, name)
    coefficients = np.zeros(len(basis.names))
    offset = 0.0
    if named:
        for key, coefficient in value.items():
            coefficients[position(key, basis, name)] = check_number(f"{name}[{key!r}]", coefficient)
    elif isinstance(value, numbers.Real):
        offset = check_number(name, value)
    elif value is not None:
        raise ValueError(
            f"{name} must be None, a number, a mapping from basis column to coefficient, or "
            f"a function of the frame; got {type(value).__name__}."
        )
    return LinearDrift(basis, basis.scaling(coefficients, scale=False), coefficients, offset)


def mean_drift(drifts: Sequence[Any]) -> LinearDrift:
    """The mean of linear drifts that were fitted to several imputations."""
    first = drifts[0]
    origin = _Origin.of(first.basis)
    for drift in drifts[1:]:
        if not _Origin.of(drift.basis).matches(origin):
            raise DataError(
                "The drift's knots, centres or columns differ between imputations, so its "
                "coefficients cannot be pooled. Write drift terms with fixed ones, as in "
                "I(age - 50), after a second '|'."
            )
    params = np.mean([drift.scaling.restore(drift.coefficients) for drift in drifts], axis=0)
    return LinearDrift(first.basis, first.basis.scaling(params, scale=False), params)
