"""Keep a drift's coefficients tied to the columns that they were fitted on."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import suggestion
from .._typing import Array
from ..exceptions import DataError
from .basis import DriftBasis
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


class _Name(str):
    """A coefficient's name that knows its origin, and so does as a key of a dict."""

    origin: _Origin
    column: int


def coefficient_index(basis: DriftBasis) -> pd.Index:
    origin = _Origin.of(basis)
    if origin.splines is None and not origin.learned:
        return pd.Index(basis.names)
    names = [_Name(name) for name in basis.names]
    for column, name in enumerate(names):
        name.origin, name.column = origin, column
    return pd.Index(names, dtype=object)


def basis_for(keys: Iterable[Any], basis: DriftBasis, option: str) -> DriftBasis:
    """The basis that coefficients with these names belong to: a fit's, or else the model's own."""
    own, fitted = _Origin.of(basis), []
    for key in (key for key in keys if isinstance(key, _Name)):
        origin = key.origin
        differs = any(
            values.shape != own.learned[factor].shape
            or not np.allclose(values, own.learned[factor], 1e-9, 0)
            for factor, values in origin.learned.items()
            if factor in key and factor in own.learned
        )
        if origin.splines is not None:
            fitted.append(origin.splines)
            differs |= origin.columns != own.columns or origin.splines != fitted[0]
        if differs:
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
        remedy = suggestion(str(key), names) + ("" if basis.splines is None else f" {AS_FUNCTION}")
        raise DataError(
            f"{option} names {key!r}, which is not a column of the drift basis. {remedy}"
        )
    return names.index(key)
