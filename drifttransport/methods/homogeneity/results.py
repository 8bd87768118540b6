"""The result of a test that the sources' conditional effects agree."""

from dataclasses import dataclass

import pandas as pd

from ..._utils.checks import check_alpha
from ..._utils.text import number
from ...findings.base import Note
from ...report.results import BaseResults, assemble, heading
from ...report.summary import Summary, Table


@dataclass(eq=False, repr=False)
class HomogeneityResults(BaseResults):
    """A test that the cohort's observed conditional effect equals the trial's.

    Attributes
    ----------
    method : str
        ``"wald"`` or ``"score"``.
    statistic, pvalue : float
        The Wald statistic on ``df`` restrictions, or the score test's z.
    df : int
        The number of restrictions.
    theta, theta_se : float
        E[d² + d] on the standardised outcome, where d is the gap between the two effects.
        The score test is of this; the Wald test is not.
    n, n_retained, n_trimmed : int
        Rows before trimming, kept and trimmed.
    n_rep : int
        The number of random splits that the test was repeated on.
    """

    method: str
    trim: float
    statistic: float
    pvalue: float
    df: int
    theta: float
    theta_se: float
    n: int
    n_retained: int
    n_trimmed: int
    n_rep: int

    def _headline(self) -> str:
        return f"test that the sources' effects agree has p = {self.pvalue:.3g}"

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row, with the columns of the paper's Table 1; ``reject`` is at level ``alpha``.

        The p-value is that of ``statistic``, which only for the score test is ``theta / se``.
        """
        row = {
            "n": self.n,
            "retained": self.n_retained,
            "trimmed": self.n_trimmed / self.n,
            "theta": self.theta,
            "se": self.theta_se,
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            "reject": self.pvalue < check_alpha(alpha),
        }
        return pd.DataFrame([row], [self.method])

    def _cells(self, alpha: float, digits: int) -> dict[str, str]:
        """Only what the p-value comes from is shown beside it."""
        tested = {"theta": number(self.theta, digits), "SE": number(self.theta_se, digits)}
        if self.method == "wald":
            tested = {"Statistic": number(self.statistic, digits), "df": f"{self.df}"}
        return {
            "Test": self.method.capitalize(),
            "n": f"{self.n:,}",
            "Retained n": f"{self.n_retained:,}",
            "Trimmed": f"{self.n_trimmed / self.n:.2%}",
            **tested,
            "p-value": f"{self.pvalue:.3g}",
            "Reject": "Yes" if self.pvalue < check_alpha(alpha) else "No",
        }

    def summary(self, alpha: float = 0.05, *, digits: int = 3) -> Summary:
        """Summarise the test at level ``alpha`` with ``digits`` decimals, as in statsmodels."""
        study = self._study
        settings = [("Trim below", f"{self.trim:g}")]
        remark = "The Wald test sees only gaps that the drift terms can express."
        if self.method == "score":
            settings.insert(0, ("z", number(self.statistic, digits)))
            remark = "The score test rejects a true null too often in small samples; prefer 'wald'."
        cells = self._cells(alpha, digits)
        title = "Test of Equal Conditional Effects"
        tables = [
            heading(title, study, study.out_of_sample, settings, repeats=self.n_rep),
            Table([list(cells.values())], list(cells)),
        ]
        findings = [
            Note(
                f"Reject is at the {100 * alpha:g}% level. It can mean drift, confounding or both."
            ),
            Note(remark),
        ]
        if not study.seeded:
            findings.append(Note("The folds are random: set random_state to repeat this p-value."))
        return assemble(
            self._study, f"The {self._headline()}.", tables, [*findings, *self._findings]
        )
