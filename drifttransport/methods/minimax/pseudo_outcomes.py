"""The cohort's pseudo-outcomes, and the worst-case loss of those that censoring hides."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._utils.linalg import blocks, totals
from ..._utils.typing import Array, IntArray
from ...nuisance.fitted import Nuisances
from ...nuisance.regression import NuisanceKey
from ...source import CONTROL, TREATED, Source

COHORT_OUTCOMES = [NuisanceKey("outcome", Source.COHORT, arm) for arm in (CONTROL, TREATED)]


@dataclass(frozen=True, eq=False)
class PseudoOutcomes:
    """Each cohort row's pseudo-outcome minus Δ(x), as centre + gamma_coefficient Γ^s, s = ±1.

    With odds = 1/e₀ - 1, the factor (AW - 1)/(1 - 1/W) is W = 1 + odds Γ^s for a treated row,
    and -W/(W - 1) = -(1 + Γ^s/odds) for a control, whose s runs against W's.
    """

    centre: Array
    gamma_coefficient: Array

    @classmethod
    def of(
        cls, nuisances: Nuisances, kind: str, origin: float, unit: float, outcome: Array
    ) -> "PseudoOutcomes":
        """For the cohort's ``outcome``, used as (Y - origin) / unit; a NaN adds nothing."""
        cohort = nuisances.sample.cohort
        treatment = nuisances.sample.treatment[cohort]
        propensity = nuisances.weighting.cohort_propensity[cohort]
        centre = nuisances.outcomes.contrast(Source.TRIAL, cohort)
        if kind == "augmented":
            control = nuisances.outcome(Source.COHORT, CONTROL).values[cohort]
            treated = nuisances.outcome(Source.COHORT, TREATED).values[cohort]
            centre -= treated - control
            gamma_coefficient = outcome - np.where(treatment == 1, treated, control)
        else:
            gamma_coefficient = outcome - origin
        gamma_coefficient[np.isnan(outcome)] = 0
        for b in blocks(len(gamma_coefficient)):  # in place: fresh memory is the main cost at scale
            response = gamma_coefficient[b] * (2 * treatment[b] - 1) / unit
            centre[b] = response - centre[b] / unit
            gamma_coefficient[b] = response * (1 / np.abs(propensity[b] + treatment[b] - 1) - 1)
        return cls(centre, gamma_coefficient)

    def interval(self, gamma: float) -> tuple[Array, Array]:
        """The midpoint and half-width of each row's two vertices."""
        middle = (gamma + 1 / gamma) / 2
        half = (gamma - 1 / gamma) / 2
        return middle * self.gamma_coefficient + self.centre, np.abs(self.gamma_coefficient) * half


#: A function of some rows' pseudo-outcomes and their scaled drift.
Term = Callable[[PseudoOutcomes, Array], Array]


class CensoredLoss:
    """The loss (|z| + r)² = z² + 2r|z| + r², augmented as a function of Y.

    Each row's is a mixture over a few outcomes, and so has a kink for each. Some masses are
    negative, so it need not be convex, although its mean over many rows tends to a convex limit.
    """

    def __init__(self, nuisances: Nuisances, kind: str, origin: float, unit: float) -> None:
        self._nuisances = nuisances
        self._first = nuisances.sample.n_trial
        self._size = len(nuisances.sample) - self._first
        self._ends = [
            PseudoOutcomes.of(nuisances, kind, origin, unit, np.full(self._size, y))
            for y in (0, unit)
        ]
        self._unit = unit

    def _at(self, outcome: Array, rows: IntArray) -> PseudoOutcomes:
        """The pseudo-outcomes of the cohort's ``rows``, which are linear in the outcome."""
        share = outcome / self._unit
        low, high = self._ends

        def between(start: Array, end: Array) -> Array:
            return start[rows] + share * (end[rows] - start[rows])

        return PseudoOutcomes(
            centre=between(low.centre, high.centre),
            gamma_coefficient=between(low.gamma_coefficient, high.gamma_coefficient),
        )

    def function(self, term: Term, drift: Array) -> Callable[[Array, IntArray], Array]:
        """A term as a function of Y, given the ``drift`` on the cohort's rows."""
        first = self._first
        return lambda y, rows: term(self._at(y, rows - first), drift[rows - first])

    def _mixtures(self) -> Iterator[tuple[IntArray, PseudoOutcomes, Array]]:
        for name in COHORT_OUTCOMES:
            for rows, values, masses in self._nuisances.observation.mixtures(name):
                yield rows - self._first, self._at(values, rows - self._first), masses

    def augmented(self, term: Term, drift: Array) -> Array:
        """A term's augmented value on each of the cohort's rows, which run along the last axis."""
        values = np.empty(0)
        for rows, pseudo, masses in self._mixtures():
            found = (masses * term(pseudo, drift[rows])).sum(axis=-2)
            if values.size == 0:
                values = np.zeros((*found.shape[:-1], self._size))
            values[..., rows] = found
        return values

    def convex(
        self, gamma: float, drift: Array, rows: IntArray, basis: Array, weights: Array
    ) -> tuple[Array, Array]:
        """A convex loss for the cohort's ``rows`` that has this one's slopes near the ``drift``.

        A row keeps its nearest kink, if that is convex, and the others become linear terms. It is
        returned as the targets and radii of two rows of half the weight: one for the kink, and
        one for the rest.
        """
        found = np.zeros((3, self._size))
        for own, pseudo, masses in self._mixtures():
            target, radius = pseudo.interval(gamma)
            gaps = target - drift[own]
            nearest = np.where(radius > 0, np.abs(gaps), np.inf).argmin(axis=0), np.arange(len(own))
            found[0, own] = (masses * (target + radius * np.sign(gaps))).sum(axis=0)
            found[1:, own] = target[nearest], (masses * radius)[nearest]
        pulled, kink, mass = found[:, rows]
        side = np.sign(kink - drift[rows])
        # Rows that share their covariates share a kink, where their masses partly cancel.
        key = kink + basis @ np.sin(1 + np.arange(basis.shape[1]))
        shared = np.unique(key.round(12), return_inverse=True)[1]
        net = (totals(weights * mass, shared) / totals(weights, shared))[shared].clip(0)
        return np.r_[kink, 2 * (pulled - net * side) - kink], np.r_[2 * net, np.zeros(len(net))]
