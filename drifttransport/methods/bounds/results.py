"""Results of the sharp bounds, and of combining them with the trial."""

from typing import Any

import numpy as np
import pandas as pd

from ..._utils.checks import check_alpha
from ..._utils.text import confidence, limit, number
from ...estimation.study import Study
from ...findings.base import Finding, Note, announce
from ...findings.conflict import Refuted
from ...plan import COHORT_ALONE
from ...report.estimates import ARM_MEANS, Row, answer_line, estimate_and_interval, estimate_table
from ...report.results import HeaderItem, Results, assemble, heading
from ...report.summary import Summary, Table
from ...report.wording import mean_drift
from ...source import ARMS, CONTROL, TREATED, Source
from .inference import CombinedInference, Inference, conflict_notes, refutation

ANCHORED_NOTE = Note("Anchored is the trial's answer moved into the bounds; it has no interval.")
HOW_TO_COMBINE = Note("For one estimate and interval from both sources, call combine().")


def condition(study: Study, answer: Inference) -> str:
    """The assumptions under which an interval holds, as the end of a sentence."""
    gamma, r2, max_drift = answer.limits
    size = None
    if max_drift is not None:
        size = f"at most δ = {limit(max_drift)}"
        if answer.effect.is_ratio:
            size += " on the log scale"
    if gamma == np.inf:
        return f"if {mean_drift(study.plan, size)}"
    confounding = f"if hidden confounding is at most Γ = {limit(gamma)}"
    if r2 is not None:
        confounding += f" with R² = {limit(r2)}"
    if size is not None:
        return f"{confounding} and the mean drift {size}"
    if study.plan.can_drift(COHORT_ALONE):
        return f"{confounding} and the effect does not drift"
    return f"{confounding}, whatever the drift"


def gap_facts(study: Study, answer: Inference, alpha: float, digits: int) -> list[HeaderItem]:
    """How far apart the sources' own estimates are, for a summary's heading."""
    plan = study.plan
    if plan.second is None or not isinstance(answer, CombinedInference):
        return []
    gap = answer.bounds.gap
    figures = answer.effect.back_transform(np.array([gap.value, *gap.interval(alpha)]))
    value, low, high = (number(figure, digits) for figure in figures)
    operation = "/" if answer.effect.is_ratio else "-"
    return [
        (f"Gap, {plan.first.short_name} {operation} {plan.second.short_name}", value),
        (f"  {confidence(alpha)} interval", f"[{low}, {high}]"),
    ]


def answer_facts(study: Study, answer: Inference, alpha: float, digits: int) -> list[HeaderItem]:
    """The limits that play a part, and the gap that they must explain."""
    names = "Confounding limit (Γ)", "Outcome share (R²)", "Drift limit (δ)"
    facts = [
        (name, limit(value))
        for name, value in zip(names, answer.limits, strict=True)
        if value is not None and value < np.inf
    ]
    return facts + gap_facts(study, answer, alpha, digits)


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
        self._quantile = quantile
        self._answer = answer
        self._effect = answer.effect
        bounds = answer.bounds
        back_transform = answer.effect.back_transform
        self.gamma = bounds.gamma
        self.max_r2 = bounds.max_r2
        self.max_drift = answer.max_drift
        self.estimate = answer.estimate
        self.conflict_pvalue = answer.conflict_pvalue
        lower, upper = bounds.limits(answer.max_drift)
        self.lower = float(back_transform(lower))
        self.upper = float(back_transform(upper))
        self.lower_se = bounds.lower.se
        self.upper_se = bounds.upper.se
        self.arms = pd.DataFrame(bounds.arms, list(ARMS), ["lower", "upper"], copy=True)
        self.trial = float(back_transform(bounds.trial.value))
        self.anchored = float(back_transform(bounds.anchored))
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
        announce(finding for finding in findings if isinstance(finding, Refuted))
        return self._answer.interval(alpha)

    def _rows(self, alpha: float) -> list[Row]:
        return self._answer.rows(alpha)

    def _headline(self) -> str:
        if self.refuted:
            return refutation(self._answer, 0.05)
        figures = estimate_and_interval(self._frame(0.05), 0.05, 4)
        return f"{figures}, {condition(self._study, self._answer)}"

    def _arm_table(self, digits: int) -> Table:
        """Each arm's mean from each source that has the arm and, under Γ, the bounds on it."""
        plan = self._study.plan
        header = ["Arm mean", "trial (std err)", "cohort (std err)"]
        if plan.uses_gamma:
            header += ["lower", "upper"]
        rows = []
        for arm in (CONTROL, TREATED):
            cells = [self._study.design.names.arm(arm)]
            for source in Source:
                if not plan.has(source, arm):
                    cells.append("")
                    continue
                mean = self._study.sources.arm_mean(source, arm).point
                cells.append(f"{number(mean.value, digits)} ({number(mean.se, digits)})")
            if plan.uses_gamma:
                cells += [number(end, digits) for end in self._answer.bounds.arms[arm]]
            rows.append(cells)
        return Table(rows, header)

    def _opening_line(self, alpha: float, digits: int) -> str:
        answer = self._answer
        if answer.refuted(alpha):
            line = refutation(answer, alpha)
        else:
            given = condition(self._study, answer)
            line = answer_line(self._study, self._effect, self._frame(alpha), alpha, digits, given)
        if self.max_drift is None:
            return line
        ends = f"{number(self.lower, digits)} and {number(self.upper, digits)}"
        if self.lower > self.upper:
            ends += ", which cross"
        return f"{line} The lower and upper bounds from both sources are {ends}."

    def _notes(self) -> list[Finding]:
        plan = self._study.plan
        notes: list[Finding] = []
        if self.max_drift is None:
            notes.append(HOW_TO_COMBINE)
        if plan.can_drift(plan.first):
            notes += [ANCHORED_NOTE, ARM_MEANS]
        return notes

    def summary(self, alpha: float = 0.05, *, digits: int = 4) -> Summary:
        """Summarise with 1 - ``alpha`` intervals and ``digits`` decimals, as in statsmodels."""
        study = self._study
        answer = self._answer
        frame = self._frame(alpha)
        settings = answer_facts(study, answer, alpha, digits)
        settings.append(("Drift needed to agree", number(self.least_drift, digits)))
        if self._quantile == "regression":
            settings.append(("Outcome's quantile", "regression"))
        tables = [
            heading("Bounds on the Effect", study, study.nuisances(), settings),
            estimate_table(study, self._effect, frame, alpha, digits),
            self._arm_table(digits),
        ]
        findings = [*conflict_notes([answer], alpha), *self._notes(), *self._findings]
        return assemble(self._study, self._opening_line(alpha, digits), tables, findings)
