"""Results of a minimax fit at one Γ, always shown beside the bounds."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._checks import listing
from ..estimators.minimax import worst_weights
from ..exceptions import Note, OutsideBoundsWarning, warn
from ..fitting.path import Path, Point
from ..fitting.review import COHORT, TRIAL, review
from .bounds import ANCHORED, BoundsResults, bound_rows, interval_note, source_rows
from .effect import NO_ERRORS, EffectResults
from .report import assemble, bootstrap_fact, estimate_row, estimate_table, heading
from .tables import Summary, confidence, number


def is_outside(path: Path, point: Point, alpha: float) -> bool:
    low, high = path.study.bounds(point.step.gamma).interval(alpha)
    return not low <= point.ate <= high


def check_against_bounds(path: Path, points: Sequence[Point], alpha: float) -> list[Note]:
    """Warn if an estimate is one that its own Γ rules out, and return the summary's note."""
    points = [point for point in points if is_outside(path, point, alpha)]
    if not points:
        return []
    gammas = ", ".join(f"{point.step.gamma:g}" for point in points)
    where = f"the {confidence(alpha)} interval of the sharp bounds"
    if len(points) == 1:
        low, high = map(number, path.study.bounds(points[0].step.gamma).interval(alpha))
        where += f", [{low}, {high}]"
    why = "The penalty or the box can hold it near the trial's answer"
    if path.options.pseudo_outcome == "ipw" and any(point.step.gamma > 1 for point in points):
        why = (
            "Its worst case moves with the outcome's origin and the treated share, not with "
            "confounding, and the penalty pulls it to the trial's answer"
        )
    text = (
        f"At Gamma = {gammas} the minimax estimate lies outside {where}, so the cohort's data "
        f"rule it out at its own Gamma. {why}. Report the bounds and the anchored estimate instead."
    )
    warn(text, OutsideBoundsWarning)
    return [Note(text, OutsideBoundsWarning)]


def solution_notes(path: Path, points: Sequence[Point]) -> list[Note]:
    """What shaped the solutions, and what their errors mean."""
    notes, basis = [Note(NO_ERRORS)], points[0].drift.basis
    if points[0].draws is not None:
        notes[0] = Note(
            "The minimax and drift errors show the bootstrap sampling variation of those "
            "estimates. Their intervals are not intervals for the true effect or drift."
        )
        if path.study.split == "holdout":
            notes.append(Note("With a holdout's small folds, those errors can run too large."))
    boxed = ", ".join(f"{point.step.gamma:g}" for point in points if point.box_active)
    if boxed:
        notes.append(Note(f"The box is active at Gamma = {boxed}: it limits the drift."))
    if points[0].cv_risks is not None:
        notes.append(Note("Tuning is by cross-validation, and held fixed in the bootstrap."))
    if not all(point.unique for point in points):
        notes.append(
            Note(
                "The drift's columns are collinear in the cohort, so without a ridge penalty its "
                "coefficients are not unique, though its values on the fitted rows are."
            )
        )
    if basis.splines is not None and path.options.penalty not in ("cv", 0):
        notes.append(
            Note("A fixed penalty shrinks a sieve strongly; the paper's has none. Try 'cv' or 0.")
        )
    factors = basis.features.terms.categorical
    if factors and basis.splines is None and any(point.step.penalty for point in points):
        notes.append(
            Note(f"The penalised fit depends on the reference level of {listing(factors)}.")
        )
    return notes


def settings_facts(path: Path, points: Sequence[Point]) -> list[tuple[str, str]]:
    options, basis = path.options, points[0].drift.basis
    penalties = {point.step.penalty for point in points}
    penalty = f"{penalties.pop():g}" if len(penalties) == 1 else "by Gamma"
    widths = {len(point.drift.coefficients) for point in points}
    bound = "none" if np.isinf(path.settings.bound) else f"{path.settings.bound:.4g}"
    return [
        ("Pseudo-outcome", options.pseudo_outcome),
        ("Penalty", f"{options.penalty_type}, {penalty}{' (cv)' * (options.penalty == 'cv')}"),
        ("Box", f"{bound}, {'scaled' if options.scale else 'unscaled'}"),
        ("Drift", basis.description + (f" ({widths.pop()})" if len(widths) == 1 else "")),
        bootstrap_fact(points[0].draws),
    ]


def nuisance_notes(path: Path) -> list[Note]:
    """Notes on the nuisances fitted so far; reading the bounds fits more."""
    return review(path.study.design, path.study.nuisances(parts=3), TRIAL + COHORT)


class MinimaxResults(EffectResults):
    """The paper's minimax estimate at one Γ.

    The estimate minimises a worst-case risk, and need not be near the true effect. Its
    errors describe its own sampling variation. Read it beside `bounds`.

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
    box_active : bool
        Whether a coefficient lies on the box.
    """

    def __init__(self, model: object, path: Path, point: Point, notes: list[Note]) -> None:
        study, splines = path.study, point.drift.basis.splines
        nuisances = study.nuisances(parts=3)
        super().__init__(model, study, nuisances, point.ate, point.drift, notes, draws=point.draws)
        self._path, self._point = path, point
        self.gamma, self.penalty = point.step.gamma, point.step.penalty
        self.sieve_pieces = None if splines is None else splines.pieces
        self.baseline = path.baseline
        self.worst_case_risk = point.risk
        self.box_active = point.box_active

    @property
    def worst_case_weights(self) -> pd.Series:
        """Each cohort row's worst-case reciprocal propensity W, on the data's index."""
        design, settings = self._study.design, self._path.settings
        drift = self._drift.on_rows(design, design.sample.cohort) / settings.unit
        weights = worst_weights(self._nuisances, settings, self.gamma, drift)
        return pd.Series(weights, design.frame.index[design.positions[design.sample.cohort]])

    @property
    def cv_results(self) -> pd.DataFrame | None:
        """The cross-validated worst-case risk of each candidate; None if nothing was tuned."""
        if self._point.cv_risks is None:
            return None
        rows = [
            (basis.splines and basis.splines.pieces, penalty, risk)
            for basis, risks in zip(self._study.bases, self._point.cv_risks, strict=True)
            for penalty, risk in zip(self._path.options.penalties, risks, strict=True)
        ]
        return pd.DataFrame(rows, columns=["pieces", "penalty", "risk"]).dropna(axis=1)

    @property
    def bounds(self) -> BoundsResults:
        """The sharp bounds at this Γ, computed when first read."""
        check_against_bounds(self._path, [self._point], 0.05)
        bounds = self._study.bounds(self.gamma)
        return BoundsResults(self.model, self._study, bounds, None, "residual")

    @property
    def outside_bounds(self) -> bool:
        """Whether the estimate lies outside the bounds' 95% confidence interval."""
        return is_outside(self._path, self._point, 0.05)

    def summary_frame(self, alpha: float = 0.05, *, method: str = "normal") -> pd.DataFrame:
        """``params`` with their errors, tests and intervals; arguments as in `conf_int`."""
        frame = super().summary_frame(alpha, method=method)
        check_against_bounds(self._path, [self._point], alpha)
        return frame

    def summary(self, alpha: float = 0.05, *, method: str = "normal") -> Summary:
        """Show trial only, cohort only, minimax, anchored and the bounds together.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        method : {"normal", "percentile"}, default "normal"
            The kind of bootstrap interval.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Warns
        -----
        OutsideBoundsWarning
            If the estimate lies outside the bounds' confidence interval.
        """
        limits = list(self._limits(alpha, method)[0])
        study, path, points = self._study, self._path, [self._point]
        bounds, label = study.bounds(self.gamma), f"Minimax (Gamma = {self.gamma:g})"
        rows = [
            *source_rows(study, alpha),
            estimate_row(label, self.ate, self.ate_se, alpha, limits),
            *bound_rows(bounds, alpha),
        ]
        settings = [("Gamma", f"{self.gamma:g}"), *settings_facts(path, points)]
        drift_tables, drift_notes = self._drift_table(alpha, method)
        tables = [
            heading("Minimax Drift Transport", study, self._nuisances, settings),
            estimate_table(study, rows, alpha),
            *drift_tables,
        ]
        notes = [*check_against_bounds(path, points, alpha), interval_note(bounds, alpha), ANCHORED]
        notes += solution_notes(path, points) + drift_notes
        if method == "percentile":
            notes.append(Note("The minimax and drift intervals are bootstrap percentiles."))
        return assemble(tables, [*notes, *self._notes, *nuisance_notes(path)])
