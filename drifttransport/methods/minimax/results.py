"""Results of a minimax fit at one Γ, always shown beside the bounds."""

from typing import Any

import numpy as np
import pandas as pd

from ..._utils.checks import check_alpha
from ..._utils.text import number
from ...estimation.covariance import BOOTSTRAP, NO_ERRORS, NONE
from ...findings.base import Finding, Note, announce
from ...findings.fits import ActiveBox, CollinearDrift, PenalisedFactors
from ...report.estimates import Row, estimand, estimate_table, tidy
from ...report.results import HeaderItem, assemble, error_fact, heading
from ...report.summary import Summary
from ..bounds.results import ANCHORED_NOTE, BoundsResults, answer_facts
from ..effect.results import EffectResults
from .path import Path

NOT_AN_INTERVAL = "For a confidence interval for the effect itself, call combine()."


class MinimaxResults(EffectResults):
    """The paper's minimax estimate at one Γ.

    The estimate minimises a worst-case risk, and need not be near the true effect. Its
    errors describe its own sampling variation. Read it beside `bounds`, and see
    `DriftTransport.combine` for an interval for the effect.

    Attributes
    ----------
    gamma : float
        Γ.
    penalty : float
        λ, as given or as cross-validation chose it.
    sieve_pieces : int or None
        The sieve's pieces per axis.
    baseline : float
        The estimate with no drift.
    worst_case_risk : float
        The worst-case mean squared error at the solution, without the penalty, in the
        outcome's units squared.
    solver : str
        What solved the drift problem.
    box_active : bool
        Whether a coefficient lies on the box.
    """

    def __init__(self, model: Any, path: Path) -> None:
        (point,) = path.points
        super().__init__(model, point.fit, path.findings)
        self._path = path
        self._point = point
        self.gamma = point.step.gamma
        self.penalty = point.step.penalty
        splines = point.drift.basis.splines
        self.sieve_pieces = None if splines is None else splines.pieces
        self.baseline = path.baseline
        self.worst_case_risk = point.risk
        self.solver = point.solver
        self.box_active = point.box_active

    @property
    def worst_case_weights(self) -> pd.Series:
        """Each cohort row's worst-case reciprocal propensity W; NaN if it has no outcome."""
        return self._path.worst_weights(self._point)

    @property
    def cv_results(self) -> pd.DataFrame | None:
        """The cross-validated worst-case risk of each candidate; None if nothing was tuned."""
        if self._point.cv_risks is None:
            return None
        rows = []
        for basis, risks in zip(self._study.bases, self._point.cv_risks, strict=True):
            pieces = None if basis.splines is None else basis.splines.pieces
            for penalty, risk in zip(self._path.options.penalties, risks, strict=True):
                rows.append((pieces, penalty, risk))
        return pd.DataFrame(rows, columns=["pieces", "penalty", "risk"]).dropna(axis=1)

    @property
    def bounds(self) -> BoundsResults:
        """The sharp bounds at this Γ and any ``max_drift``, computed when first read."""
        announce(self._path.check_notes(0.05), self._path.issued)
        answer, findings = self._point.bounds
        return BoundsResults(self._model, self._study, answer, "residual", findings)

    @property
    def outside_bounds(self) -> bool:
        """Whether the estimate lies outside the bounds' 95% confidence interval."""
        return self._point.is_outside(0.05)

    def _rows(self, alpha: float) -> list[Row]:
        announce(self._path.check_notes(alpha), self._path.issued)
        return self._path.rows(alpha, "normal")

    def _headline(self) -> str:
        return f"minimax estimate {number(self.ate)} at Γ = {self.gamma:g}; see summary()"

    def summary_frame(self, alpha: float = 0.05, *, method: str = "normal") -> pd.DataFrame:
        """The minimax ``params`` with their errors; `estimates` has the rows to report."""
        frame = super().summary_frame(alpha, method=method)
        announce(self._path.check_notes(alpha), self._path.issued)
        return frame

    def summary(self, alpha: float = 0.05, *, method: str = "normal", digits: int = 4) -> Summary:
        """Show the minimax estimate, the bounds at its Γ, and what each source says alone.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        method : {"normal", "percentile"}, default "normal"
            The kind of limits for the minimax estimate and the drift.
        digits : int, default 4
            Decimals to print.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Warns
        -----
        OutsideBoundsWarning
            If the estimate lies outside the bounds' confidence interval.
        """
        study = self._study
        path = self._path
        answer = self._point.answer
        frame = tidy(path.rows(check_alpha(alpha), method))
        checks = path.check_notes(alpha)
        announce(checks, self._path.issued)
        drift_tables, drift_notes = self._drift_table(alpha, method, digits, tests=False)
        settings = answer_facts(study, answer, alpha, digits) + settings_facts(path)
        tables = [
            heading("Minimax Drift Transport", study, self._fit.nuisances, settings),
            estimate_table(study, self._effect, pd.concat([frame[-1:], frame[:-1]]), alpha, digits),
            *drift_tables,
        ]
        findings = [*checks, ANCHORED_NOTE, *solution_notes(path), *drift_notes]
        if method == "percentile":
            findings.append(Note("The minimax and drift limits are bootstrap percentiles."))
            if self._fit.errors.drawn is not None:
                findings += self._fit.errors.drawn.draws.findings
        error = "" if np.isnan(self.ate_se) else f" (std err {number(self.ate_se, digits)})"
        line = (
            f"{estimand(study, self._effect)}, by the paper's minimax estimate at Γ = "
            f"{self.gamma:g}: {number(self.ate, digits)}{error}. {NOT_AN_INTERVAL}"
        )
        return assemble(self._study, line, tables, findings + self._findings + path.bounds_notes())


def _error_notes(path: Path) -> list[Finding]:
    """What the errors mean."""
    kind = path.points[0].fit.errors.kind
    if kind == NONE:
        return [Note(NO_ERRORS)]
    variation = "sampling variation"
    if path.options.fixed_scaling:
        variation = "sampling variation at a fixed scaling"
    notes: list[Finding] = [
        Note(
            f"Minimax and drift limits show {variation}; they are not intervals for the true "
            "effect or drift."
        )
    ]
    if kind == BOOTSTRAP and path.study.split == "holdout":
        notes.append(Note("With a holdout's small folds, those errors can run too large."))
    return notes


def solution_notes(path: Path) -> list[Finding]:
    """What shaped the solutions, and what their errors mean."""
    points = path.points
    basis = points[0].drift.basis
    factors = basis.features.terms.categorical
    findings = _error_notes(path)
    boxed = tuple(point.step.gamma for point in points if point.box_active)
    if boxed:
        findings.append(ActiveBox(boxed))
    if points[0].cv_risks is not None:
        findings.append(Note("Tuning is by cross-validation, and held fixed in the errors."))
    if not all(point.unique for point in points):
        findings.append(CollinearDrift())
    if basis.splines is not None:
        if path.options.penalty not in ("cv", 0):
            findings.append(
                Note(
                    "A fixed penalty shrinks a sieve strongly; the paper's has none. Try 'cv' or 0."
                )
            )
    elif factors and any(point.step.penalty for point in points):
        findings.append(PenalisedFactors(tuple(factors)))
    return findings


def settings_facts(path: Path) -> list[HeaderItem]:
    options = path.options
    points = path.points
    penalties = {point.step.penalty for point in points}
    penalty = f"{penalties.pop():g}" if len(penalties) == 1 else "by Γ"
    if options.penalty == "cv":
        penalty += " (cv)"
    drift = points[0].drift.basis.description
    widths = {len(point.drift.coefficients) for point in points}
    if len(widths) == 1:
        drift += f" ({widths.pop()})"
    bound = "none" if path.settings.bound == float("inf") else f"{path.settings.bound:.4g}"
    return [
        ("Pseudo-outcome", options.pseudo_outcome),
        ("Penalty", f"{options.penalty_type}, {penalty}"),
        ("Box", f"{bound}, {'scaled' if options.scale else 'unscaled'}"),
        ("Drift", drift),
        ("Solver", " / ".join(dict.fromkeys(point.solver for point in points))),
        error_fact(points[0].fit.errors),
    ]
