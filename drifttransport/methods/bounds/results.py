"""Results of the sharp bounds, and of combining them with the trial."""

from typing import Any

import numpy as np
import pandas as pd

from ..._utils.checks import check_alpha
from ..._utils.text import limit, number, probability
from ...estimation.study import Study
from ...exceptions import RefutedWarning
from ...findings.base import Finding, Note, announce
from ...report.estimates import ARM_MEANS, Row, answer_line, estimate_and_interval, estimate_table
from ...report.results import HeaderItem, Results, assemble, heading
from ...report.summary import Summary, Table
from ...source import ARMS, Source
from .inference import CombinedInference, Limits, conflict_notes, inference_rows, refutation

ANCHORED_NOTE = Note("Anchored is the trial's answer moved into the bounds; it has no interval.")
HOW_TO_COMBINE = Note("For one estimate and interval from both sources, call combine().")


def condition(study: Study, answer: CombinedInference) -> str:
    """The assumptions under which an interval holds, as the end of a sentence."""
    (gamma, r2, drift), scale = answer.limits, " on the log scale" * answer.effect.is_ratio
    if study.plan.borrows_controls:
        size = "do not differ" if drift is None else f"differ by at most δ = {limit(drift)}{scale}"
        return f"if the two sources' control means {size} at equal covariates"
    text = f"if hidden confounding is at most Γ = {limit(gamma)}"
    text += "" if r2 is None else f" with R² = {limit(r2)}"
    if drift is None:
        return text + (
            " and the effect does not drift"
            if study.plan.population.includes(Source.TRIAL)
            else ", whatever the drift"
        )
    return f"{text} and the mean drift at most δ = {limit(drift)}{scale}"


def answer_facts(limits: Limits, conflict_pvalue: float) -> list[HeaderItem]:
    names = "Confounding limit (Γ)", "Outcome share (R²)", "Drift limit (δ)"
    facts = [
        (name, limit(v))
        for name, v in zip(names, limits, strict=True)
        if v is not None and v < np.inf
    ]
    tested = not np.isnan(conflict_pvalue)
    return facts + [("Sources agree, p-value", probability(conflict_pvalue))] * tested


class BoundsResults(Results):
    """Sharp bounds on the cohort's effect and, given δ, one estimate from both sources.

    For a ratio, estimates and limits are ratios; errors and drifts are on the log scale.

    Attributes
    ----------
    gamma : float
        Γ.
    max_r2, max_drift : float or None
        The limits on the confounder's R², and on the mean drift δ.
    estimate : float
        The combined estimate; without ``max_drift``, the bounds' midpoint.
    conflict_pvalue : float
        The p-value of the test that some effect fits both sources under (Γ, δ); NaN without δ.
    lower, upper : float
        The bounds, cut down to ``trial ± max_drift`` if that is given. They cross when the
        estimates leave no value; `refuted` says whether chance can explain that.
    lower_se, upper_se : float
        The standard errors of the cohort's bounds, before any cut by ``max_drift``.
    arms : pandas.DataFrame
        The cohort's ``lower`` and ``upper`` bound on each arm's mean. At Γ = 1 both are the
        cohort's own estimate.
    trial : float
        The trial's answer T: the transported effect with no drift.
    anchored : float
        T clipped to the cohort's bounds.
    least_drift : float
        ``anchored - trial``: the smallest mean drift that reconciles the sources at this Γ.
    """

    def __init__(
        self,
        model: Any,
        study: Study,
        answer: CombinedInference,
        quantile: str,
        findings: list[Finding],
    ) -> None:
        super().__init__(model, study, findings)
        bounds, back_transform = answer.bounds, answer.effect.back_transform
        self._quantile, self._answer, self._effect = quantile, answer, answer.effect
        self.gamma, self.max_r2, self.max_drift = answer.limits
        self.estimate, self.conflict_pvalue = answer.estimate, answer.conflict_pvalue
        self.lower, self.upper = (
            float(back_transform(end)) for end in bounds.limits(answer.max_drift)
        )
        self.lower_se, self.upper_se = bounds.lower.se, bounds.upper.se
        self.arms = pd.DataFrame(bounds.arms, list(ARMS), ["lower", "upper"], copy=True)
        self.trial, self.anchored = (
            float(back_transform(bounds.trial.value)),
            float(back_transform(bounds.anchored)),
        )
        self.least_drift = bounds.least_drift

    @property
    def refuted(self) -> bool:
        """Whether the sources' own intervals, each at 97.5%, fail to meet under (Γ, δ)."""
        return self._answer.refuted(0.05)

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The confidence interval for the cohort's effect.

        With ``max_drift`` it is the profile interval from both sources. Without, it is Imbens
        and Manski's, from the cohort alone.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        tuple of float
            Two NaN, with a `RefutedWarning`, if the data refute (Γ, δ) at this level.
        """
        findings = conflict_notes([self._answer], check_alpha(alpha))
        announce(note for note in findings if note.category is RefutedWarning)
        return self._answer.interval(alpha)

    def _rows(self, alpha: float) -> list[Row]:
        return inference_rows([self._answer], alpha)

    def _headline(self) -> str:
        if self.refuted:
            return refutation(self._answer, 0.05)
        return f"{estimate_and_interval(self._frame(0.05), 0.05, 4)}, {condition(self._study, self._answer)}"

    def _arm_table(self, digits: int) -> Table:
        rows = []
        for arm, name in enumerate(ARMS):
            means = (self._study.sources.arms(source)[arm].point for source in Source)
            cells = [f"{number(m.value, digits)} ({number(m.se, digits)})" for m in means]
            ends = (number(end, digits) for end in self._answer.bounds.arms[arm])
            rows.append([name.capitalize(), *cells, *ends])
        return Table(rows, ["Arm mean", "trial (std err)", "cohort (std err)", "lower", "upper"])

    def summary(self, alpha: float = 0.05, *, digits: int = 4) -> Summary:
        """Summarise with 1 - ``alpha`` intervals and ``digits`` decimals, as in statsmodels."""
        study, answer, frame = self._study, self._answer, self._frame(alpha)
        settings = [
            *answer_facts(answer.limits, self.conflict_pvalue),
            ("Drift needed to agree", number(self.least_drift, digits)),
            *[("Outcome's quantile", "regression")] * (self._quantile == "regression"),
        ]
        tables = [
            heading("Bounds on the Effect", study, study.nuisances(), settings),
            estimate_table(study, self._effect, frame, alpha, digits),
            self._arm_table(digits),
        ]
        line = answer_line(
            study, self._effect, frame, alpha, digits, condition(self._study, answer)
        )
        if answer.refuted(alpha):
            line = refutation(answer, alpha)
        if self.max_drift is not None:
            ends = f"{number(self.lower, digits)} and {number(self.upper, digits)}"
            crossed = ", which cross" * (self.lower > self.upper)
            line += f" The lower and upper bounds from both sources are {ends}{crossed}."
        findings = [
            *conflict_notes([answer], alpha),
            *[HOW_TO_COMBINE] * (self.max_drift is None),
            *[ANCHORED_NOTE] * (study.plan.population.includes(Source.COHORT)),
            ARM_MEANS,
            *self._findings,
        ]
        return assemble(line, tables, findings)
