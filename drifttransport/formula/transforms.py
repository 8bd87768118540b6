"""R's ``poly`` and ``ns`` as patsy transforms, and ``bs`` for rows outside its range."""

# A formula may give these functions their arguments by position, as in R.
# ruff: noqa: FBT001, FBT002

from typing import Any

import numpy as np

from .._utils.checks import check_integer
from .._utils.typing import Array
from .columns import FEWER, check_size


class Polynomial:
    """Orthogonal polynomials of unit norm, by their three-term recurrence."""

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        x = np.asarray(x, dtype=float)
        degree = check_integer("its degree", degree, 1)
        check_size("poly()", len(x), degree, FEWER)
        if degree >= len(np.unique(x)):
            raise ValueError("its degree must be less than the number of distinct values")
        self.centres = np.zeros(degree)
        self.norms = np.ones(degree + 1)
        if raw:
            return
        self.norms[0] = len(x) ** 0.5
        previous = np.zeros(len(x))
        current = np.full(len(x), len(x) ** -0.5)
        for k in range(degree):
            self.centres[k] = x @ current**2
            following = (x - self.centres[k]) * current - self.norms[k] * previous
            self.norms[k + 1] = np.linalg.norm(following)
            previous = current
            current = following / self.norms[k + 1]

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> Array:
        x = np.asarray(x, dtype=float)
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)
        columns = [np.zeros(len(x)), np.full(len(x), 1 / self.norms[0])]
        for k, centre in enumerate(self.centres):
            following = (x - centre) * columns[-1] - self.norms[k] * columns[-2]
            columns.append(following / self.norms[k + 1])
        return np.column_stack(columns[2:])


class NaturalSpline:
    """Cubic B-splines, combined so as to be straight beyond the boundary knots."""

    def memorize_chunk(
        self,
        x: Any,
        df: int | None = None,
        knots: Any = None,
        intercept: bool = False,
        Boundary_knots: Any = None,
    ) -> None:
        x = np.asarray(x, dtype=float)
        if Boundary_knots is None:
            low = x.min()
            high = x.max()
        else:
            low, high = sorted(Boundary_knots)
        if knots is None:
            least_df = 2 if intercept else 1
            width = least_df if df is None else check_integer("df", df, least_df)
            check_size("ns()", len(x), width, FEWER)
            n_knots = width - least_df
            levels = np.linspace(0, 1, n_knots + 2)[1:-1]
            knots = np.quantile(x[(x >= low) & (x <= high)], levels)
        knots = np.sort(np.ravel(knots))
        if not (low < high and ((knots > low) & (knots < high)).all()):
            raise ValueError("its knots must lie inside the range; lower df, or give knots=")
        self.knots = np.r_[[low] * 4, knots, [high] * 4]
        self.first = 0 if intercept else 1

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, *args: Any, **options: Any) -> Array:
        from scipy.interpolate import BSpline

        x = np.asarray(x, dtype=float)
        columns = np.eye(len(self.knots) - 4)[:, self.first :]
        ends = self.knots[[0, -1]]
        curvature = BSpline(self.knots, columns, 3)(ends, 2)
        straight = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
        spline = BSpline(self.knots, columns @ straight, 3)
        inside = np.clip(x, *ends)
        basis: Array = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
        return basis


class WithinKnots:
    """A learned ``bs`` that gives NaN for a row outside its knots, where patsy's would fail."""

    def __init__(self, spline: Any) -> None:
        self.spline = spline

    def transform(self, x: Any, *args: Any, **options: Any) -> Array:
        x = np.asarray(x, dtype=float).ravel()
        low = float(min(self.spline._all_knots))
        high = float(max(self.spline._all_knots))
        inside = np.clip(np.nan_to_num(x), low, high)
        basis: Array = self.spline.transform(inside, *args, **options)
        in_range = np.abs(x - inside) <= 1e-6 * (high - low)  # rounding is not outside
        basis[~in_range] = np.nan
        return basis
