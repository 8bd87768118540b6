"""Results of transport with a known drift."""

from ..exceptions import Note
from ..fitting.known import KnownFit
from .effect import EffectResults
from .report import TRIAL_ONLY, assemble, estimate_row, estimate_table, heading
from .tables import Summary, Table, number


class KnownDriftResults(EffectResults):
    """Equation 1 of the paper, with its influence-function error.

    Attributes
    ----------
    baseline, baseline_se : float
        The estimate with no drift, and its error.
    """

    def __init__(self, model: object, fit: KnownFit) -> None:
        study, estimate = fit.study, fit.estimate
        super().__init__(
            model, study, study.nuisances(), estimate.value, fit.drift, fit.notes, se=estimate.se
        )
        self._drifts = fit.drifts
        self.baseline, self.baseline_se = fit.baseline.value, fit.baseline.se

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the fit, with 1 - ``alpha`` intervals, as a statsmodels ``Summary``."""
        limits = self._limits(alpha, "normal")[0]
        rows = [estimate_row(TRIAL_ONLY, self.baseline, self.baseline_se, alpha)]
        if self._drifts:
            rows.insert(0, estimate_row("Known drift", self.ate, self.ate_se, alpha, list(limits)))
        settings = [
            ("Drift", "known" if self._drifts else "none"),
            ("Errors", "influence function"),
        ]
        tables = [
            heading("Transport with a Known Drift", self._study, self._nuisances, settings),
            estimate_table(self._study, rows, alpha),
        ]
        given = [[name, number(value)] for name, value in self.drift_params.items() if value]
        tables += [Table(given, ["Drift (given)", "coef"])] if given else []
        belief = "the drift is as given" if self._drifts else "the effect does not drift"
        note = Note(f"The interval is for the cohort's effect only if {belief}.")
        return assemble(tables, [note, *self._notes])
