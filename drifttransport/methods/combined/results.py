"""The result of combining the two sources."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._utils.checks import check_alpha
from ..._utils.text import interval_header, limit, number, probability
from ...estimation.estimate import PointEstimate
from ...estimation.scales import EffectScale
from ...report.estimates import (
    COMBINED,
    EXTERNAL,
    TRIAL_ONLY,
    TWICE,
    Row,
    answer_line,
    estimand,
    estimate_and_interval,
    source_rows,
)
from ...report.results import Results, assemble, heading
from ...report.summary import Summary, Table
from ..bounds.inference import (
    CombinedInference,
    Inference,
    conflict_notes,
    inverted_pvalue,
    refutation,
)
from .limits import ChosenLimits
from .wording import assumption, origin_notes, paragraph_for_manuscript

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class CombinedResults(Results):
    """One estimate and interval from the trial and the cohort, under stated limits on their bias.

    Attributes
    ----------
    ate : float
        The estimate, in the outcome's units or as the ratio that was asked for. It is NaN if
        the data refute the limits.
    params, bse, tvalues : pandas.Series
        ``ate``, named ``"ATE"`` as in statsmodels. The other two are NaN: the interval allows for
        bias as well as chance, so it has no standard error.
    gamma : float
        The limit Γ on hidden confounding; infinite if the cohort's own estimate is not used.
    max_r2 : float or None
        The limit on the confounder's share of the outcome's residual variance.
    max_drift : float
        The limit δ on the mean drift, on the log scale for a ratio; infinite if it was lifted.
    benchmark : str, list of str or None
        The term or terms that gave Γ and R²; ``"conventional"`` if Γ = 1.5 with R² = 0.1 was
        stronger than every term, and None if ``gamma`` was given.
    conflict_pvalue : float
        The p-value of the test that some effect fits both sources under the limits; NaN if only
        one source is used.
    refuted : bool
        Whether the sources' own intervals, each at 97.5%, fail to meet under the limits.
    borrowed_controls : float or None
        For a randomised trial with external controls, how many more control patients it would
        need for its own 95% interval to be as short; 0 if borrowing does not shorten it.
    """

    _effect: EffectScale = field()
    _chosen: ChosenLimits
    _answer: Inference
    _twice: Inference | None
    _trial: PointEstimate | None
    _cohort: PointEstimate | None
    borrowed_controls: float | None

    def __post_init__(self) -> None:
        super().__post_init__()
        answer, self.benchmark = self._answer, self._chosen.benchmark
        self.gamma, self.max_r2, drift = self._chosen.limits
        self.max_drift = np.inf if drift is None else drift
        self.conflict_pvalue, self.refuted = answer.conflict_pvalue, answer.refuted(0.05)
        self.ate = np.nan if self.refuted else answer.estimate
        self.params = pd.Series({"ATE": self.ate})
        self.bse, self.tvalues = self.params * np.nan, self.params * np.nan

    @property
    def pvalues(self) -> pd.Series:
        """The p-value for no effect: the ``alpha`` at which `conf_int` first excludes it."""
        return pd.Series({"ATE": np.nan if self.refuted else inverted_pvalue(self._answer)})

    def _row(self, name: str, answer: Inference, alpha: float) -> Row:
        """Refutation is judged at 5% whatever ``alpha``, so that every level has one estimate."""
        (gamma, r2, drift), values = answer.limits, np.full(3, np.nan)
        if not answer.refuted(0.05):
            limits = self._effect.back_transform(np.array(answer.working_interval(alpha)))
            values = np.r_[answer.estimate, limits]
        drift = np.inf if drift is None else drift
        return Row(name, gamma, drift, values[0], np.nan, values[1], values[2], r2)

    def _rows(self, alpha: float) -> list[Row]:
        pairs = (COMBINED, self._answer), (TWICE, self._twice)
        rows = [self._row(name, answer, alpha) for name, answer in pairs if answer is not None]
        return rows + source_rows(self._trial, self._cohort, self._effect, alpha)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The confidence interval, which holds for any bias within the limits.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            One row, ``"ATE"``, with the lower limit in column 0 and the upper in column 1. Both
            are NaN if the data refute the limits.
        """
        row = self._row(COMBINED, self._answer, check_alpha(alpha))
        return pd.DataFrame([(row.ci_lower, row.ci_upper)], ["ATE"])

    def _refutation(self) -> str | None:
        answer = self._answer
        return (
            refutation(answer, 0.05)
            if self.refuted and isinstance(answer, CombinedInference)
            else None
        )

    def _headline(self) -> str:
        assumed = assumption(self._study, self._chosen, self._effect)
        return (
            self._refutation() or f"{estimate_and_interval(self._frame(0.05), 0.05, 4)}, {assumed}"
        )

    def _table(self, frame: pd.DataFrame, alpha: float, digits: int) -> Table:
        """The estimates, each beside its limits. A source alone assumes no bias of its own."""
        drifts = bool(self._study.target.drift_shares[0])  # `for_target` marks the cohort's rows
        assumes = frame["estimator"].isin([EXTERNAL, TRIAL_ONLY] if drifts else [EXTERNAL])
        frame = frame.assign(max_drift=frame["max_drift"].mask(assumes, 0))
        symbols = {"gamma": "Γ", "max_r2": "R²", "max_drift": "δ"}
        limits = [c for c in symbols if c in frame and np.isfinite(frame[c]).any()]
        rows = [
            [
                row["estimator"].capitalize(),
                *(limit(row[c]) if np.isfinite(row[c]) else "" for c in limits),
                *(number(row[c], digits) for c in ("estimate", "ci_lower", "ci_upper")),
            ]
            for row in frame.to_dict("records")
        ]
        names = [
            symbols[c] + " (log)" * (c == "max_drift" and self._effect.is_ratio) for c in limits
        ]
        title = estimand(self._study, self._effect)
        return Table(rows, [title, *names, "estimate", *interval_header(alpha)])

    def summary(self, alpha: float = 0.05, *, digits: int = 4) -> Summary:
        """The answer and what it assumes, the same at twice the strength, and each source alone.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        digits : int, default 4
            Decimals to print.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        study, frame, effect = self._study, self._frame(alpha), self._effect
        line = answer_line(
            study, effect, frame, alpha, digits, assumption(self._study, self._chosen, effect)
        )
        tested = not np.isnan(self.conflict_pvalue)
        settings = [("Sources agree, p-value", probability(self.conflict_pvalue))] * tested
        if self.borrowed_controls is not None:
            settings.append(("Borrowing is worth", f"{number(self.borrowed_controls, 0)} controls"))
        tables = [
            heading("Trial and Cohort Combined", study, study.nuisances(), settings),
            self._table(frame, alpha, digits),
        ]
        findings = [
            *conflict_notes([self._answer], 0.05),
            *origin_notes(self._chosen),
            *self._findings,
        ]
        return assemble(self._refutation() or line, tables, findings)

    def describe(self, alpha: float = 0.05, *, digits: int | None = None) -> str:
        """Write the methods and results as a paragraph for a manuscript.

        It does not repeat the summary's warnings: deal with those first.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        digits : int, optional
            Decimals to print; by default enough for the width of the intervals.

        Returns
        -------
        str
        """
        frame = self._frame(alpha)
        if digits is None:
            width = (frame["ci_upper"] - frame["ci_lower"]).min()
            digits = int(np.clip(2 - np.floor(np.log10(width + 1e-300)), 0, 12))
        return paragraph_for_manuscript(
            self._study, self._chosen, self._effect, frame, self.conflict_pvalue, alpha, digits
        )

    def plot(self, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Figure":
        """The forest plot of `plot_estimates`."""
        return self.plot_estimates(alpha=alpha, ax=ax)
