"""The result of combining the two sources."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._utils.checks import check_alpha
from ..._utils.text import call_arguments, interval_header, limit, number
from ...estimation.scales import EffectScale
from ...findings.base import Finding
from ...report.estimates import (
    COMBINED,
    TWICE,
    WITHIN,
    Row,
    estimand,
    estimate_and_interval,
    published,
    row_name,
)
from ...report.results import Results, assemble, frame_table, heading
from ...report.summary import Summary, Table
from ..bounds.answer import Answer
from ..bounds.inference import CombinedInference, refutation
from ..bounds.results import gap_facts
from ..controls.estimator import NegativeControls, control_table
from .limits import ChosenLimits
from .manuscript import Manuscript
from .wording import origin_notes, what_controls_show, with_assumption

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CONTROLS_SHOWN = 10


@dataclass(eq=False, repr=False)
class CombinedResults(Results):
    """One estimate and interval from the trial and the cohort, under stated limits on their bias.

    Attributes
    ----------
    ate : float
        The estimate, in the outcome's units or as the ratio that was asked for. It is NaN if
        the limits are ``strict`` and the data refute them.
    strict : bool
        Whether the limits were taken as certain. If not, the interval allows for their being
        exceeded, and `estimates` ends with the strict answer, ``"within the limits"``.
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
    negative_controls : pandas.DataFrame
        For each negative control, its ``estimate`` as a difference, with its ``std_error``,
        ``ci_lower`` and ``ci_upper``; and its ``allowance``, the bias that the limits allow it.
    strength : float
        The median multiple of the limits that the negative controls suggest; NaN without any.
    """

    _effect: EffectScale = field()
    _chosen: ChosenLimits
    _answer: Answer
    _twice: Answer | None
    _controls: NegativeControls | None
    borrowed_controls: float | None

    _title = "Trial and Cohort Combined"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.strict = self._answer.strict
        self.benchmark = self._chosen.benchmark
        self.gamma, self.max_r2, max_drift = self._chosen.limits
        self.max_drift = np.inf if max_drift is None else max_drift
        self.conflict_pvalue = self._answer.within.conflict_pvalue
        self.refuted = self._answer.within.refuted(0.05)
        self.ate = self._answer.estimate
        self.params = pd.Series({"ATE": self.ate})
        self.bse = self.params * np.nan
        self.tvalues = self.params * np.nan
        controls = self._controls
        self.negative_controls = control_table([]) if controls is None else controls.table.copy()
        self.strength = np.nan if controls is None else controls.evidence.strength()

    @property
    def pvalues(self) -> pd.Series:
        """The p-value for no effect: the ``alpha`` at which `conf_int` first excludes it."""
        return pd.Series({"ATE": self._answer.pvalue})

    def _rows(self, alpha: float) -> list[Row]:
        rows = self._answer.rows(alpha)
        if self._twice is not None:
            rows.append(self._twice.row(TWICE, alpha))
        return rows + self._answer.within.source_rows(alpha)

    def estimates(self, alpha: float = 0.05) -> pd.DataFrame:
        """The summary's rows as the frame of `Results.estimates`, with any strict answer last."""
        frame = published(self._frame(alpha))
        is_within = frame["estimator"] == WITHIN
        return pd.concat([frame[~is_within], frame[is_within]], ignore_index=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The confidence interval, which holds for any bias within the limits.

        Unless they are ``strict``, it holds beyond them too, but only on average.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            One row, ``"ATE"``, with the lower limit in column 0 and the upper in column 1. Both
            are NaN if the data refute limits that are ``strict``.
        """
        row = self._answer.row(COMBINED, check_alpha(alpha))
        return pd.DataFrame([(row.ci_lower, row.ci_upper)], ["ATE"])

    @property
    def _call(self) -> str:
        """A call that gives this answer, with the limits that it used."""
        options = {"max_drift": self.max_drift, "strict": self.strict, "effect": self.effect}
        if self._study.plan.uses_gamma:
            options = {"gamma": self.gamma, "max_r2": self.max_r2} | options
        if self._controls is not None:
            options["negative_controls"] = list(self._controls.table.index)
        return f"combine({call_arguments(options)})"

    def _refutation(self) -> str | None:
        within = self._answer.within
        if not self._answer.exists and isinstance(within, CombinedInference):
            return refutation(within, 0.05)
        return None

    def _statement(self, frame: pd.DataFrame, alpha: float, digits: int) -> str:
        figures = estimate_and_interval(frame, alpha, digits)
        return with_assumption(figures, self._study, self._chosen, self._answer)

    def _headline(self) -> str:
        return self._refutation() or self._statement(self._frame(0.05), 0.05, 4)

    def _table(self, frame: pd.DataFrame, alpha: float, digits: int) -> Table:
        """The estimates, each beside its limits. A source alone assumes no bias of its own."""
        undrifted = frame["estimator"].isin(self._study.plan.drifting)
        frame = frame.assign(max_drift=frame["max_drift"].mask(undrifted, 0))
        drift = "δ (log)" if self._effect.is_ratio else "δ"
        symbols = {"gamma": "Γ", "max_r2": "R²", "max_drift": drift}
        shown = [name for name in symbols if name in frame and np.isfinite(frame[name]).any()]
        rows = []
        for row in frame.itertuples():
            values = [getattr(row, name) for name in shown]
            limits = [limit(value) if np.isfinite(value) else "" for value in values]
            figures = [number(v, digits) for v in (row.estimate, row.ci_lower, row.ci_upper)]
            rows.append([row_name(row), *limits, *figures])
        title = estimand(self._study, self._effect)
        header = [title, *(symbols[name] for name in shown), "estimate", *interval_header(alpha)]
        return Table(rows, header)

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
        study = self._study
        frame = self._frame(alpha)
        line = f"{estimand(study, self._effect)}: {self._statement(frame, alpha, digits)}."
        settings = gap_facts(study, self._answer.within, alpha, digits)
        if self.borrowed_controls is not None:
            settings.append(("Borrowing is worth", f"{number(self.borrowed_controls, 0)} controls"))
        tables = [
            heading(self._title, study, study.nuisances(), settings),
            self._table(frame, alpha, digits),
        ]
        tables += self._more_tables(digits)
        line = " ".join([self._refutation() or line, *self._more_sentences(alpha)])
        return assemble(study, line, tables, self._all_findings())

    def _more_sentences(self, alpha: float) -> list[str]:
        """What follows the answer, in the summary and in `describe`."""
        if self._controls is None:
            return []
        return [what_controls_show(self._study, self._controls, self._answer)]

    def _more_tables(self, digits: int) -> list[Table]:
        """The negative controls that go furthest towards their allowance."""
        controls = self._controls
        if controls is None:
            return []
        table = controls.table.set_axis(controls.titles)[["estimate", "std_error", "allowance"]]
        shares = (table["estimate"] / table["allowance"]).abs().to_numpy()
        shown = np.sort(np.argsort(-shares)[:_CONTROLS_SHOWN])
        title = "Negative control"
        if len(shown) < len(table):
            title = f"The largest {len(shown)} negative controls"
        return frame_table(title, table.iloc[shown], digits)

    def _all_findings(self) -> list[Finding]:
        return [
            *self._answer.conflicts(),
            *origin_notes(self._study, self._chosen, self._answer),
            *self._findings,
        ]

    def describe(self, alpha: float = 0.05, *, digits: int | None = None) -> str:
        """Write the methods and results as a paragraph for a manuscript.

        It counts the rows that were left out and states every warning, but names no individual.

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
        manuscript = Manuscript(
            study=self._study,
            chosen=self._chosen,
            answer=self._answer,
            twice=self._twice,
            controls=self._controls,
            findings=self._findings,
            more=self._more_sentences(alpha),
            frame=frame,
            alpha=alpha,
            digits=digits,
        )
        return manuscript.paragraph()

    def plot(self, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Figure":
        """The forest plot of `plot_estimates`."""
        return self.plot_estimates(alpha=alpha, ax=ax)

    def plot_negative_controls(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw each negative control against its allowance, on ``ax`` or on new axes."""
        from ..controls.plot import draw_controls

        if self._controls is None:
            raise ValueError("There are no negative controls. Give combine() negative_controls=.")
        return draw_controls(self._controls.table, self._controls.titles, ax)
