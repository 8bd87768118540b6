"""Results of efficient estimation with an unconfounded cohort."""

from typing import Any

import numpy as np
import pandas as pd

from ..._utils.checks import check_alpha
from ..._utils.text import MISSING, number
from ...data.drifts import LinearDrift
from ...estimation.covariance import NO_ERRORS, NONE
from ...estimation.estimate import PointEstimate
from ...estimation.scales import DIFFERENCE
from ...findings.base import Finding, Note
from ...report.estimates import (
    COHORT_ONLY,
    UNCONFOUNDED,
    Row,
    answer_line,
    estimate_and_interval,
    estimate_table,
    point_row,
    tidy,
)
from ...report.results import assemble, error_fact, heading
from ...report.summary import Summary, Table
from ...source import ARMS
from ..effect.results import EffectResults
from .estimator import TiedFit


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

    def __init__(
        self, model: Any, fit: TiedFit, cohort: PointEstimate, findings: list[Finding]
    ) -> None:
        super().__init__(model, fit, findings)
        each = [part.efficient for part in fit.each]
        self._cohort = cohort
        self.cohort_ate = cohort.value
        self.cohort_se = cohort.se
        self.efficiency_gain = float(1 - fit.errors.covariance[0, 0] / cohort.se**2)
        self.efficiency_gain_bound = float(np.mean([e.gain / e.cohort_bound for e in each]))
        self.variance_ratios = pd.Series(np.mean([e.ratios for e in each], axis=0), list(ARMS))
        arms = zip(ARMS, fit.arm_drifts, strict=True)
        self.arm_drift_params = pd.DataFrame(
            {arm: drift.params for arm, drift in arms if isinstance(drift, LinearDrift)}
        ).fillna(0)

    def _rows(self, alpha: float, method: str = "normal") -> list[Row]:
        own = self._fit.row(UNCONFOUNDED, alpha, method, gamma=1.0)
        return [own, point_row(COHORT_ONLY, self._cohort, DIFFERENCE, alpha)]

    def _headline(self) -> str:
        return estimate_and_interval(self._frame(0.05), 0.05, 4)

    def summary(self, alpha: float = 0.05, *, method: str = "normal", digits: int = 4) -> Summary:
        """Summarise with ``digits`` decimals; the other arguments as in `conf_int`."""
        study = self._study
        fit = self._fit
        estimated = fit.drift_estimated
        frame = tidy(self._rows(check_alpha(alpha), method))
        settings = [("Arm drifts", "estimated" if estimated else "known"), error_fact(fit.errors)]
        gains = [
            [
                "Efficiency gain: variance saved against the cohort alone",
                _percent(self.efficiency_gain),
            ],
            ["Gain with known drifts (Proposition 1)", _percent(self.efficiency_gain_bound)],
            *([f"Variance ratio, {arm}", number(r, 3)] for arm, r in self.variance_ratios.items()),
        ]
        drift_tables, findings = self._drift_table(alpha, method, digits, tests=True)
        tables = [
            heading("Transport with an Unconfounded Cohort", study, fit.nuisances, settings),
            estimate_table(study, self._effect, frame, alpha, digits),
            Table(gains),
            *drift_tables,
        ]
        if estimated:
            findings.append(
                Note("Estimating the drifts uses up most or all of Proposition 1's gain.")
            )
        if estimated and study.bases[0].sup_norm is not None:
            findings.append(
                Note("The sieve's bound applies to minimax fits only, not to this one.")
            )
        if self.cov_type == NONE:
            findings.append(Note(NO_ERRORS))
        if estimated:
            belief = "if there is no hidden confounding"
        else:
            belief = "if there is no hidden confounding and the arms' drifts are as given"
        line = answer_line(study, self._effect, frame, alpha, digits, belief)
        return assemble(self._study, line, tables, findings + self._findings)
