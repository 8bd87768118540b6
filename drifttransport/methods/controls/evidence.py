"""What negative controls say of the strength of a bias.

In units of its own allowance, each control's bias is normal with the strength as its SD.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from ..._utils.typing import Array
from ..bounds.mixture import strength_grid

#: Controls whose estimates are this correlated are near copies, and count as one.
NEAR_COPY = 0.7


def averaging_near_copies(correlation: Array) -> Array:
    """A row for each set of near copies, that takes their mean after matching their signs."""
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    alike = np.abs(correlation) >= NEAR_COPY
    count, sets = connected_components(alike, directed=False)
    means = np.zeros((count, len(sets)))
    for number, row in enumerate(means):
        (first, *others), parents = breadth_first_order(alike, int(np.argmax(sets == number)))
        row[first] = 1 / (1 + len(others))
        for other in others:
            row[other] = row[parents[other]] * np.sign(correlation[other, parents[other]])
    return means


@dataclass(frozen=True, eq=False)
class ControlEvidence:
    """Independent combinations of the controls, and their sampling ``variances``, in allowances."""

    values: Array
    variances: Array

    @classmethod
    def of(cls, estimates: Array, errors: Array, correlation: Array) -> "ControlEvidence":
        """From estimates and standard errors that have been divided by their allowances."""
        means = averaging_near_copies(correlation)
        covariance = means @ (correlation * np.outer(errors, errors)) @ means.T
        variances, axes = np.linalg.eigh(covariance)
        return cls(means @ estimates @ axes, variances.clip(0))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def reach(self) -> float:
        return float(np.abs(self.values).max())

    def log_likelihood(self, strengths: Array) -> Array:
        variances = self.variances + strengths[:, None] ** 2
        return -np.sum(self.values**2 / variances + np.log(variances), axis=1) / 2

    def with_allowances_times(self, factor: float) -> "ControlEvidence":
        return replace(self, values=self.values / factor, variances=self.variances / factor**2)

    def strength(self, level: float = 0.5) -> float:
        """A quantile of the strength, given the controls alone."""
        strengths, log_weights = strength_grid(0, self)
        weights = softmax(log_weights)
        return float(np.exp(np.interp(level, weights.cumsum() - weights / 2, np.log(strengths))))
