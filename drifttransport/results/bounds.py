"""Results of the sharp bounds."""

from collections.abc import Sequence

import numpy as np

from .._checks import check_alpha
from ..estimators.bounds import Bounds
from ..exceptions import Note, RefutedWarning, warn
from ..fitting.review import COHORT, TRIAL, review
from ..fitting.review.ranges import range_notes
from ..fitting.study import Study
from .report import (
    COHORT_ONLY,
    TRIAL_ONLY,
    Results,
    assemble,
    estimate_row,
    estimate_table,
    heading,
)
from .tables import MISSING, Summary, confidence, number

ANCHORED = Note(
    "Anchored is the trial's answer moved into the bounds. It has no interval of its own, and "
    "is only as good as Gamma and the belief that drift is small."
)


def source_rows(study: Study, alpha: float) -> list[list[str]]:
    """What each source says alone."""
    unconfounded = study.bounds(1.0)
    return [
        estimate_row(TRIAL_ONLY, unconfounded.trial, unconfounded.trial_se, alpha),
        estimate_row(COHORT_ONLY, unconfounded.lower, unconfounded.lower_se, alpha),
    ]


def _pair_rows(
    label: str, limits: Sequence[float], errors: Sequence[float], interval: Sequence[float]
) -> list[list[str]]:
    return [
        [f"Lower bound ({label})", number(limits[0]), number(errors[0]), number(interval[0]), ""],
        [f"Upper bound ({label})", number(limits[1]), number(errors[1]), "", number(interval[1])],
    ]


def bound_rows(bounds: Bounds, alpha: float) -> list[list[str]]:
    """The anchored estimate, then the bounds, each beside its end of their one interval."""
    label, errors = f"Gamma = {bounds.gamma:g}", (bounds.lower_se, bounds.upper_se)
    return [
        [f"Anchored ({label})", number(bounds.anchored), MISSING, MISSING, MISSING],
        *_pair_rows(label, bounds.limits(), errors, bounds.interval(alpha)),
    ]


def interval_note(bounds: Bounds, alpha: float) -> Note:
    low, high = map(number, bounds.interval(alpha))
    return Note(
        f"If hidden confounding is at most Gamma = {bounds.gamma:g}, then [{low}, {high}] is a "
        f"{confidence(alpha)} interval for the cohort's effect, whatever the drift."
    )


class BoundsResults(Results):
    """Sharp bounds on the cohort's effect, and the anchored estimate.

    Attributes
    ----------
    gamma : float
        Γ.
    max_drift : float or None
        δ.
    lower, upper : float
        The bounds, cut down to ``trial ± max_drift`` if that is given. They cross when the
        estimates leave no value; `refuted` says whether chance can explain that.
    lower_se, upper_se : float
        The standard errors of the cohort's bounds, before any cut by ``max_drift``.
    trial : float
        The trial's answer T: the transported effect with no drift.
    anchored : float
        T clipped to the cohort's bounds.
    least_drift : float
        ``anchored - trial``: the smallest mean drift that reconciles the sources at this Γ.
    """

    def __init__(
        self, model: object, study: Study, bounds: Bounds, max_drift: float | None, quantile: str
    ) -> None:
        self._bounds, self._quantile = bounds, quantile
        self.gamma, self.max_drift = bounds.gamma, max_drift
        self.lower, self.upper = bounds.limits(max_drift)
        self.lower_se, self.upper_se = bounds.lower_se, bounds.upper_se
        self.trial, self.anchored = bounds.trial, bounds.anchored
        self.least_drift = self.anchored - self.trial
        notes = review(study.design, study.nuisances(), TRIAL + COHORT)
        notes += range_notes(study.design, "A bound", [self.lower, self.upper])
        super().__init__(model, study, notes)

    @property
    def refuted(self) -> bool:
        """Whether the data refute the pair (Γ, δ) at the 5% level."""
        return bool(self._refutation(0.05))

    def _refutation(self, alpha: float) -> list[Note]:
        low, high = self._bounds.interval(alpha, self.max_drift)
        if low <= high:
            return []
        text = (
            f"The data refute Gamma = {self.gamma:g} together with max_drift = "
            f"{self.max_drift:g} at the {100 * alpha:g}% level: no effect agrees with both "
            "sources, so there is no interval. Allow more confounding or more drift."
        )
        return [Note(text, RefutedWarning)]

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The Imbens–Manski confidence interval for the cohort's effect.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level. With ``max_drift``, each source gets half of it.

        Returns
        -------
        tuple of float
            Two NaN, with a `RefutedWarning`, if the data refute (Γ, δ) at this level.
        """
        for note in self._refutation(check_alpha(alpha)):
            warn(note.text, RefutedWarning)
            return np.nan, np.nan
        return self._bounds.interval(alpha, self.max_drift)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the bounds, with 1 - ``alpha`` intervals, as a statsmodels ``Summary``."""
        study, bounds, refutation = self._study, self._bounds, self._refutation(check_alpha(alpha))
        settings = [
            ("Gamma", f"{self.gamma:g}"),
            ("Largest drift", "any" if self.max_drift is None else f"{self.max_drift:g}"),
            ("Quantile", "binary" if study.design.sample.levels else self._quantile),
            ("Errors", "influence function"),
        ]
        rows = source_rows(study, alpha) + bound_rows(bounds, alpha)
        notes = [*refutation, interval_note(bounds, alpha)]
        if self.max_drift is not None:
            nothing = (np.nan, np.nan)
            limits = (self.lower, self.upper) if self.lower <= self.upper else nothing
            interval = nothing if refutation else bounds.interval(alpha, self.max_drift)
            rows += _pair_rows(f"and drift <= {self.max_drift:g}", limits, nothing, interval)
            if not refutation:
                low, high = map(number, interval)
                text = (
                    f"If also the mean drift is at most {self.max_drift:g}, it is [{low}, {high}]."
                )
                if self.lower > self.upper:
                    text += " The two sources' estimated ranges do not meet, but may by chance."
                notes.append(Note(text))
        rows.append(["Least drift", number(self.least_drift), MISSING, MISSING, MISSING])
        tables = [
            heading("Sharp Bounds", study, study.nuisances(), settings),
            estimate_table(study, rows, alpha),
        ]
        return assemble(tables, [*notes, ANCHORED, *self._notes])
