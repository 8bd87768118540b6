"""B-spline sieves for a smooth drift."""

import itertools
import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from .._utils.checks import check_flag, check_integer, check_number, whole
from .._utils.typing import Array
from ..exceptions import FormulaError
from ..formula.columns import check_size, fits
from .design import Features


@dataclass(frozen=True)
class Sieve:
    """A spline drift over the drift terms (section 4.2 of the paper).

    Parameters
    ----------
    smoothness : int, default 2
        The assumed Hölder smoothness α.
    pieces : int, "rule" or "cv", default "rule"
        Equal pieces per axis. The rule is n₀^(1/(d + 2α)) rounded up, for n₀ cohort rows and
        d axes with more than two values (d = 1 if additive). ``"cv"`` picks the number with
        the least cross-validated worst-case risk, up to twice the rule.
    degree : int, optional
        The splines' degree; by default α - 1, the least that attains the rate.
    additive : bool, default False
        A sum of one spline per axis in place of their tensor product. Use it for more than
        about three axes.
    bound : float, optional
        M, in the outcome's units: a minimax drift is at most M in size everywhere.
        ``fit_unconfounded`` fits by least squares, without it.

    Notes
    -----
    B-splines are positive and sum to one, so a box of M on their coefficients bounds the
    drift; the additive form gives each axis an equal share of M. Beyond the range of the
    data the drift is held at its boundary value.
    """

    _: KW_ONLY
    smoothness: int = 2
    pieces: int | str = "rule"
    degree: int | None = None
    additive: bool = False
    bound: float | None = None

    def __post_init__(self) -> None:
        for name in ("smoothness", "pieces", "degree"):
            object.__setattr__(self, name, whole(getattr(self, name)))
        check_integer("smoothness", self.smoothness, 1)
        check_flag("additive", self.additive)
        if self.pieces not in ("rule", "cv"):
            check_integer("pieces, unless 'rule' or 'cv',", self.pieces, 1)
        if self.degree is not None:
            check_integer("degree", self.degree, 0)
        if self.bound is not None:
            check_number("bound", self.bound, 0, strict=True)


@dataclass(frozen=True)
class _Axis:
    column: int
    name: str
    low: float
    high: float
    pieces: int
    degree: int

    @property
    def width(self) -> int:
        return self.pieces + self.degree

    @property
    def labels(self) -> list[str]:
        return [f"B{k}({self.name})" for k in range(self.width)]

    def __call__(self, columns: Array) -> Array:
        from scipy.interpolate import BSpline

        values = (columns[:, self.column] - self.low) / (self.high - self.low)
        knots = np.pad(np.linspace(0, 1, self.pieces + 1), self.degree, mode="edge")
        inside = np.clip(np.nan_to_num(values), 0, 1)
        basis: Array = BSpline.design_matrix(inside, knots, self.degree).toarray()
        basis[np.isnan(values)] = np.nan
        return basis


@dataclass(frozen=True)
class _Levels:
    """A factor as one axis: its dummies, after the reference level's if it has one."""

    columns: tuple[int, ...]
    labels: list[str]

    @property
    def width(self) -> int:
        return len(self.labels)

    def __call__(self, columns: Array) -> Array:
        dummies = columns[:, self.columns]
        return np.c_[1 - dummies.sum(axis=1), dummies][:, -self.width :]


def _factor_axes(columns: Array, features: Features) -> list[_Levels]:
    axes = []
    for term, positions in features.term_columns.items():
        block = columns[:, positions]
        total = block.sum(axis=1)
        if len(positions) > 1 and np.isin(block, (0, 1)).all() and total.max() == 1:
            labels = [features.names[j] for j in positions]
            if total.min() == 0:
                labels.insert(0, f"{term}[reference]")
            axes.append(_Levels(tuple(positions), labels))
    return axes


@dataclass(frozen=True)
class SplineBasis:
    """One level of a sieve: maps the drift terms' columns to B-splines."""

    axes: tuple[_Axis | _Levels, ...]
    additive: bool
    pieces: int

    @property
    def width(self) -> int:
        widths = [axis.width for axis in self.axes]
        return sum(widths) if self.additive else math.prod(widths)

    @property
    def names(self) -> list[str]:
        labels = [axis.labels for axis in self.axes]
        if self.additive:
            return list(itertools.chain(*labels))
        return [":".join(cell) for cell in itertools.product(*labels)]

    def __call__(self, columns: Array) -> Array:
        parts = [axis(columns) for axis in self.axes]
        if self.additive:
            return np.asfortranarray(np.hstack(parts))
        basis = parts[0]
        for part in parts[1:]:
            basis = (basis[:, :, None] * part[:, None, :]).reshape(len(columns), -1)
        return np.asfortranarray(basis)


def spline_bases(
    sieve: Sieve, columns: Array, features: Features, n_cohort: int
) -> list[SplineBasis]:
    """The sieve's candidate levels, the default first. Nothing large is built."""
    distinct = {j: len(np.unique(columns[:, j])) for j in range(columns.shape[1])}
    factors = _factor_axes(columns, features)
    dummies = {j for axis in factors for j in axis.columns}
    distinct = {j: count for j, count in distinct.items() if count > 1 and j not in dummies}
    if not (distinct or factors):
        raise FormulaError("A sieve needs a drift term that varies; name one after a second '|'.")
    degree = sieve.smoothness - 1 if sieve.degree is None else sieve.degree
    n_continuous = sum(count > 2 for count in distinct.values())
    dimension = 1 if sieve.additive else max(1, n_continuous)
    rule = math.ceil(n_cohort ** (1 / (dimension + 2 * sieve.smoothness)) - 1e-9)

    def level(pieces: int) -> SplineBasis:
        axes = []
        for j, count in distinct.items():  # no more functions than distinct values
            order = min(degree, count - 1)
            axis = _Axis(
                column=j,
                name=features.names[j],
                low=float(columns[:, j].min()),
                high=float(columns[:, j].max()),
                pieces=min(pieces, count - order),
                degree=order,
            )
            axes.append(axis)
        return SplineBasis((*axes, *factors), sieve.additive, pieces)

    if sieve.pieces == "cv":
        nearest_first = sorted(range(1, 2 * rule + 1), key=lambda pieces: abs(pieces - rule))
        levels = [level(pieces) for pieces in nearest_first]
        levels = [b for b in levels if b.width < n_cohort and fits(len(columns), b.width)]
    elif sieve.pieces == "rule":
        levels = [level(rule)]
    else:
        levels = [level(int(sieve.pieces))]
    first = levels[0] if levels else level(1)
    if sieve.additive:
        remedy = "Use fewer pieces or drift terms."
    else:
        remedy = "Use dt.Sieve(additive=True), fewer pieces or fewer drift terms."
    check_size("The sieve", len(columns), first.width, remedy)
    if first.width >= n_cohort:
        raise FormulaError(
            f"The sieve would have {first.width:,} columns for {n_cohort:,} cohort rows. {remedy}"
        )
    return levels
