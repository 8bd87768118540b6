"""The variance that arms with few events add to an estimate, so that its interval covers.

Each such arm has a score interval, which reaches further on one side. As in Newcombe's interval for
a difference, the arms' distances to their limits are added in squares, side by side. The estimate
takes the variance of its longer side, so it keeps one standard error and a joint covariance.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace


@dataclass(frozen=True, kw_only=True)
class Allowance:
    """What one arm's score interval adds to the variance of its mean.

    Attributes
    ----------
    rows : hashable
        Identifies the arm's rows. Estimates that use the same rows share this variance.
    size : float
        The arm's effective number of rows.
    above, below : float
        The variance to add for the upper limit, and for the lower. One may be negative.
    unskewed : float
        The variance to add on a scale that has its own skew, such as the log of a small risk.
    slope : float
        The estimate's derivative in the arm's mean.
    """

    rows: Hashable
    size: float
    above: float
    below: float
    unskewed: float
    slope: float = 1.0

    @property
    def is_near_floor(self) -> bool:
        """Whether the mean is nearer its least possible value than its greatest."""
        return self.above > self.below

    @property
    def se(self) -> float:
        """The root of the most that it can add to the variance, with the sign of the slope."""
        return self.slope * math.sqrt(max(self.above, self.below, 0))

    def times(self, factor: float) -> "Allowance":
        return replace(self, slope=factor * self.slope)

    def without_skew(self) -> "Allowance":
        return replace(self, above=self.unskewed, below=self.unskewed)

    def variance(self, side: int) -> float:
        """What it adds for the estimate's upper (1) or lower (-1) limit."""
        return self.slope**2 * (self.above if side * self.slope > 0 else self.below)


def summed(allowances: Iterable[Allowance]) -> tuple[Allowance, ...]:
    """Those of a sum of estimates, with one for each arm. In a difference they may cancel."""
    by_rows: dict[Hashable, Allowance] = {}
    for allowance in allowances:
        if allowance.rows not in by_rows:
            by_rows[allowance.rows] = allowance
            continue
        smaller, larger = sorted((by_rows[allowance.rows], allowance), key=lambda one: abs(one.se))
        if larger.se:
            by_rows[allowance.rows] = larger.times(1 + smaller.se / larger.se)
    return tuple(by_rows.values())


def _shared_out(allowances: Sequence[Allowance]) -> dict[Hashable, float]:
    """The longer side's added variance, shared among the arms as signed standard errors."""
    added = max(sum(allowance.variance(side) for allowance in allowances) for side in (-1, 1))
    if added <= 0:
        return {}
    factor = math.sqrt(added / sum(allowance.se**2 for allowance in allowances))
    return {allowance.rows: factor * allowance.se for allowance in allowances}


def added_covariance(first: Sequence[Allowance], second: Sequence[Allowance]) -> float:
    """What two estimates' allowances add to their covariance."""
    theirs = _shared_out(second)
    return sum(se * theirs.get(rows, 0.0) for rows, se in _shared_out(first).items())
