"""How far the least and greatest values of some columns vary between samples.

An extreme has no influence function, and a resample's own extreme varies too little. But the
units that a resample leaves out, and those that it takes once, are two independent samples of
n/e units. Their extremes differ by √2 times the spread of either, and that spread times e^ξ is
the spread at n units, for a tail of shape ξ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._utils.linalg import BLOCK
from ..._utils.typing import Array, IntArray
from ...data.basis import Scaling
from .estimator import MinimaxSettings
from .local_problem import LocalProblem

_SHARE = np.exp(-1)
_DEPTH = 20  # all of so many units miss a share once in 10,000 draws
_TAIL = 50  # the most units that estimate ξ
_SHRINK = 15  # the units' worth of ξ = 0 that is added to them


def _least(values: Array) -> IntArray:
    """The positions of the least few values, in order; NaN comes last."""
    probe = np.arange(0, len(values), 1 + len(values) // BLOCK)
    probe = probe[values[probe].argsort()[: _TAIL + 1]]
    found = np.union1d(probe, np.flatnonzero(~(values >= values[probe[-1]])))
    return found[values[found].argsort()[: _TAIL + 1]]


def tail_shape(least: Array, units: int) -> float:
    """Hosking and Wallis's generalised Pareto ξ, from up to a quarter of the units, shrunk."""
    count = min(units // 4, int(np.isfinite(least).sum()) - 1)
    if count < 2:
        return 0.0
    excess = least[count] - least[:count]
    spread = np.linspace(1, -1, count) @ excess
    shape = max(2 - excess.sum() / spread, -1) if spread > 0 else -1
    return float(shape * count / (count + _SHRINK))


@dataclass(frozen=True, eq=False)
class Extremes:
    """One line for each end: the first column's low and high, then the second's, and so on.

    Attributes
    ----------
    rows : ndarray
        The outermost units, outermost first. A cluster is named by its first row.
    steps : ndarray
        The step in from each to the next, over the column's range, times e^ξ/√2.
    """

    rows: IntArray
    steps: Array

    @classmethod
    def of(cls, columns: Sequence[Array], clusters: IntArray | None) -> "Extremes":
        if clusters is not None:
            order = clusters.argsort(kind="stable")
            starts = np.flatnonzero(np.diff(clusters[order], prepend=-1))
        rows = []
        steps = []
        for column in columns:
            ends = []
            for values in (column, -column):
                if clusters is not None:
                    values = np.fmin.reduceat(values[order], starts)
                units = _least(values)
                ends.append(values[units])
                outermost = units if clusters is None else order[starts[units]]
                rows.append(outermost[:-1][:_DEPTH])
            for sign, own, other in zip((1, -1), ends, ends[::-1], strict=True):
                # A step to the other end would leave the column constant, and is not taken.
                inner = np.where(own < -other[0], own, np.nan)
                step = np.diff(inner[: _DEPTH + 1]) / -(own[0] + other[0])
                stretch = np.exp(tail_shape(own, len(values))) / np.sqrt(2)
                steps.append(sign * stretch * np.nan_to_num(step))
        return cls(np.array(rows), np.array(steps))

    def moves(self, rows: IntArray) -> Array:
        """How far each extreme moves in a resample, as a share of its column's range.

        ``rows`` are the resample's, sorted.
        """
        counts = rows.searchsorted(self.rows, "right") - rows.searchsorted(self.rows)
        once = (counts != 1).cumprod(axis=1)
        never = (counts != 0).cumprod(axis=1)
        return np.asarray(((once - never) * self.steps).sum(axis=1))

    @cached_property
    def _expected(self) -> Array:
        """Each step, times the chance that a share lacks every unit outside it."""
        return self.steps * (1 - _SHARE) ** np.arange(1, self.steps.shape[1] + 1)

    @cached_property
    def covariance(self) -> Array:
        """That of `moves`, when each unit's count is Poisson. Shared units tie two ends."""
        shared = np.arange(self.steps.shape[1] + 1)
        excess = (1 - _SHARE) ** -shared - ((1 - 2 * _SHARE) / (1 - _SHARE) ** 2) ** shared
        found = np.zeros((len(self.rows), len(self.rows)))
        for end, own in enumerate(self.rows):
            tied = np.isin(self.rows, own).any(axis=1)
            overlap = (self.rows[tied, :, None] == own).cumsum(axis=1).cumsum(axis=2)
            found[end, tied] = (excess[overlap] @ self._expected[end] * self._expected[tied]).sum(1)
        return 2 * found

    def covariance_with(self, influence: Array, clusters: IntArray | None) -> Array:
        """That of `moves` with Σ count × influence, given a row of influence for each unit."""
        units = self.rows if clusters is None else clusters[self.rows]
        tails = self._expected[:, ::-1].cumsum(axis=1)[:, ::-1] * -_SHARE / (1 - _SHARE)
        return np.array([tail @ influence[own] for tail, own in zip(tails, units, strict=True)])


@dataclass(frozen=True, eq=False)
class Rescaling:
    """How the minimax problem changes when the extremes that scale it to [0, 1] move.

    ``extremes`` are the outcome's and then, unless the basis is a sieve, those of its columns.
    ``shifted`` says whether the columns are shifted as well as divided.
    """

    extremes: Extremes
    shifted: bool

    def draw(
        self, rows: IntArray, settings: MinimaxSettings
    ) -> tuple[MinimaxSettings, Scaling | None]:
        """A resample's settings, and the further scaling of the scaled basis."""
        moves = self.extremes.moves(rows)
        low = moves[::2]
        stretch = np.exp(moves[1::2] - low)
        origin = settings.origin + settings.unit * low[0]
        unit = settings.unit * stretch[0]
        columns = None
        if len(low) > 1:
            shift = low[1:] if self.shifted else np.zeros(len(low) - 1)
            columns = Scaling(shift, stretch[1:])
        return replace(settings, origin=origin, unit=unit), columns

    def slopes(
        self, local: LocalProblem, by_origin: Array, settings: MinimaxSettings
    ) -> list[Array]:
        """For each end, the derivative of the coefficients at a fixed η, and of η's equations.

        ``by_origin`` is the equations' derivative in the outcome's origin.
        """
        eta = local.coefficients
        width = len(eta)
        direct, noise = np.zeros((2, len(self.extremes.rows) // 2, 2, width))
        # The unit cancels from a ridge fit. It scales the lasso, and the box if that is H.
        if settings.bound == settings.box:
            direct[0, 1] = eta
        noise[0, 1] = -local.gradient - local.jacobian @ direct[0, 1]
        direct[0, 0] = -direct[0, 1]
        noise[0, 0] = by_origin - noise[0, 1]
        if len(direct) > 1:
            loss_gradient = local.gradient + local.ridge * eta
            own = np.eye(width)
            curvature = local.jacobian - local.ridge * own
            first = own[:1] if self.shifted else 0.0
            for end, moved in enumerate((own - first, -own)):  # a column's change, in columns
                direct[1:, end] = eta[:, None] * moved
                noise[1:, end] = own * (moved @ loss_gradient) - direct[1:, end] @ curvature
        return [direct.reshape(-1, width), noise.reshape(-1, width)]
