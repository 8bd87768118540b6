"""Results of efficient estimation with an unconfounded cohort."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._typing import Array
from ..design.drifts import Drift, FunctionDrift, LinearDrift
from ..design.scope import Portable
from ..exceptions import Note
from ..fitting.prediction import on_features
from ..fitting.review import COHORT, TRIAL, review
from ..fitting.unconfounded import UnconfoundedFit
from ..nuisance.fitted import ARMS
from .effect import NO_ERRORS, EffectResults
from .report import COHORT_ONLY, assemble, bootstrap_fact, estimate_row, estimate_table, heading
from .tables import MISSING, Summary, Table, number


@dataclass(frozen=True)
class _Gap:
    control: Drift
    treated: Drift

    def __call__(self, frame: pd.DataFrame) -> Array:
        return self.treated.on_frame(frame) - self.control.on_frame(frame)


def _difference(control: Drift, treated: Drift) -> Drift:
    if isinstance(control, LinearDrift) and isinstance(treated, LinearDrift):
        coefficients = treated.coefficients - control.coefficients
        return replace(treated, coefficients=coefficients, offset=treated.offset - control.offset)
    return FunctionDrift(Portable(_Gap(control, treated)), "the drift")


def _percent(share: float) -> str:
    return MISSING if np.isnan(share) else f"{share:.1%}"


class UnconfoundedResults(EffectResults):
    """Equation 2 of the paper, which assumes no hidden confounding in the cohort.

    Attributes
    ----------
    cohort_ate, cohort_se : float
        The cohort's own AIPW estimate, and its error.
    efficiency_gain : float
        The share of the cohort-only variance saved, ``1 - (ate_se / cohort_se)**2``.
    efficiency_gain_bound : float
        (V* - V*_II) / V* of Proposition 1: the share saved, in large samples of independent
        rows, when the drifts are known.
    variance_ratios : pandas.Series
        The trial's residual variance over the cohort's, by arm; its mean, if learned.
    arm_drift_params : pandas.DataFrame
        Each arm's drift coefficients; ``drift_params`` is their difference.
    """

    def __init__(self, model: object, fit: UnconfoundedFit) -> None:
        estimate = fit.efficient.estimate
        super().__init__(
            model,
            fit.study,
            fit.nuisances,
            estimate.value,
            _difference(*fit.drifts),
            review(fit.study.design, fit.nuisances, TRIAL + COHORT),
            se=None if fit.estimated else estimate.se,
            draws=fit.draws,
        )
        self._fit = fit
        self.cohort_ate, self.cohort_se = fit.cohort_ate, fit.cohort_se
        self.efficiency_gain = 1 - (self.ate_se / self.cohort_se) ** 2
        self.efficiency_gain_bound = fit.efficient.gain / fit.efficient.cohort_bound
        self.variance_ratios = pd.Series(fit.efficient.ratios, list(ARMS))
        arms = zip(ARMS, fit.drifts, strict=True)
        self.arm_drift_params = pd.DataFrame(
            {arm: drift.params for arm, drift in arms if isinstance(drift, LinearDrift)}
        ).fillna(0)

    def _trial_effect(self, frame: pd.DataFrame) -> Array:
        control, treated = self._fit.efficient.outcomes
        drifts = [drift.on_frame(frame) for drift in self._fit.drifts]
        return on_features(
            self._study,
            frame,
            lambda x, rows: (
                treated.predict(x, drifts[1][rows]) - control.predict(x, drifts[0][rows])
            ),
        )

    def summary(self, alpha: float = 0.05, *, method: str = "normal") -> Summary:
        """Summarise the fit as a statsmodels ``Summary``; arguments as in `conf_int`."""
        estimated, limits = self._fit.estimated, list(self._limits(alpha, method)[0])
        settings = [
            ("Arm drifts", "estimated" if estimated else "known"),
            bootstrap_fact(self._draws) if estimated else ("Errors", "influence function"),
        ]
        rows = [
            estimate_row("Both sources", self.ate, self.ate_se, alpha, limits),
            estimate_row(COHORT_ONLY, self.cohort_ate, self.cohort_se, alpha),
        ]
        gains = [
            [
                "Efficiency gain: variance saved against the cohort alone",
                _percent(self.efficiency_gain),
            ],
            ["Gain with known drifts (Proposition 1)", _percent(self.efficiency_gain_bound)],
            *([f"Variance ratio, {arm}", number(r, 3)] for arm, r in self.variance_ratios.items()),
        ]
        drift_tables, notes = self._drift_table(alpha, method)
        tables = [
            heading(
                "Transport with an Unconfounded Cohort", self._study, self._nuisances, settings
            ),
            estimate_table(self._study, rows, alpha),
            Table(gains),
            *drift_tables,
        ]
        notes.append(Note("Both intervals assume no hidden confounding; bounds() relaxes that."))
        if estimated:
            notes.append(Note("Estimating the drifts uses up most or all of Proposition 1's gain."))
        else:
            notes.append(Note("The first also assumes that both arms' drifts are as given."))
        if estimated and self._study.bases[0].sup_norm is not None:
            notes.append(Note("The sieve's bound applies to minimax fits only, not to this one."))
        if np.isnan(self.ate_se):
            notes.append(Note(NO_ERRORS))
        return assemble(tables, [*notes, *self._notes])
