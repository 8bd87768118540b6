"""The statsmodels interface to a fit: its parameters, tests and predictions."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._utils.checks import check_alpha
from ..._utils.parallel import Execution
from ..._utils.text import Verbatim, interval_header, number, probability
from ...estimation.covariance import NO_ERRORS, NONE
from ...exceptions import BootstrapWarning, warn
from ...findings.base import Finding, Note
from ...report.results import Results
from ...report.summary import Table
from .fit import EffectFit, t_test, wald_test
from .prediction import (
    PredictionResults,
    drift_profile,
    new_frame,
    pooled_predictions,
    predict,
    predict_with_errors,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PRINTED = 40


class EffectResults(Results):
    """An estimate of the average treatment effect in the cohort's population.

    Attributes
    ----------
    ate : float
        The estimate, in the outcome's units; or the ratio that was asked for.
    ate_se : float
        Its standard error, on the log scale for a ratio; NaN after ``n_boot=0``.
    drift_params : pandas.Series
        The drift's coefficients, in the user's units. Empty for a drift given as a function.
    params : pandas.Series
        ``"ATE"``, then any estimated drift coefficients.
    """

    def __init__(self, model: Any, fit: EffectFit, findings: Iterable[Finding]) -> None:
        draws = fit.errors.used_draws
        findings = list(findings)
        if draws is not None:
            findings += draws.findings
        super().__init__(model, fit.study, findings)
        self._fit = fit
        self._effect = fit.effect
        self.params = fit.effect.back_transform(fit.params).copy()
        self.ate = float(self.params.iloc[0])
        self.ate_se = float(fit.standard_errors[0])
        self.drift_params = fit.drift.params

    @property
    def cov_type(self) -> str:
        """The errors' kind: ``"influence"``, ``"sandwich"``, ``"bootstrap"`` or ``"none"``."""
        return self._fit.errors.kind

    @property
    def df(self) -> float:
        """The degrees of freedom of the t reference; infinite for the normal."""
        return float(self._fit.errors.df)

    @property
    def bse(self) -> pd.Series:
        """Standard errors of ``params``; for a ratio, of its logarithm."""
        return pd.Series(self._fit.standard_errors, self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """``params / bse``; for a ratio, with its logarithm."""
        return self._fit.coefficient_frame()["z"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`, with `df` degrees of freedom."""
        return self._fit.coefficient_frame()["P>|z|"].rename(None)

    @property
    def draws(self) -> pd.DataFrame:
        """``params`` in each successful bootstrap draw. After a sandwich, they are drawn now.

        With imputation, each imputation's draws follow the last one's.
        """
        errors = self._fit.errors
        drawn = [own.drawn for own in errors.imputations or [errors] if own.drawn]
        values = np.vstack([np.empty((0, len(self.params))), *(d.draws.values for d in drawn)])
        return pd.DataFrame(values, columns=self.params.index, copy=True)

    @property
    def n_boot_failed(self) -> int:
        """The number of failed draws in the bootstrap behind the errors."""
        draws = self._fit.errors.used_draws
        return 0 if draws is None else draws.n_failed

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of ``params``."""
        names = self.params.index
        return pd.DataFrame(self._fit.errors.covariance, names, names, copy=True)

    def conf_int(self, alpha: float = 0.05, *, method: str = "normal") -> pd.DataFrame:
        """Confidence intervals for ``params``.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        method : {"normal", "percentile"}, default "normal"
            The estimate plus or minus a multiple of its error, from the t distribution on `df`
            degrees of freedom; or percentiles of the `draws`.

        Returns
        -------
        pandas.DataFrame
            Lower limits in column 0 and upper limits in column 1.
        """
        limits = self._fit.limits(alpha, method)
        if self.cov_type == NONE:
            warn(NO_ERRORS, BootstrapWarning)
        return pd.DataFrame(limits, self.params.index)

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear restrictions on ``params`` one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: ``"ATE = 10"``, a matrix R, or a pair (R, q). A ratio is named
            as it is reported, and tested on the log scale.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return t_test(self._fit, r_matrix)

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> Any:
        """Test linear restrictions on ``params`` jointly: by χ², or by F if `df` is finite.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.
        scalar : bool, default True
            As in statsmodels: give the statistic as a float, not as a 1 × 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return wald_test(self._fit, r_matrix, scalar=scalar)

    def summary_frame(self, alpha: float = 0.05, *, method: str = "normal") -> pd.DataFrame:
        """``params`` with their errors, tests and intervals; arguments as in `conf_int`."""
        frame = self._fit.coefficient_frame()
        frame[["ci_lower", "ci_upper"]] = self._fit.limits(alpha, method)
        return frame

    def _drift_table(
        self, alpha: float, method: str, digits: int, *, tests: bool
    ) -> tuple[list[Table], list[Finding]]:
        frame = EffectResults.summary_frame(self, alpha, method=method).iloc[1:]
        if len(frame) > _MOST_PRINTED:
            return [], [Note(f"The drift's {len(frame)} coefficients are in summary_frame().")]
        if frame.empty:
            return [], []
        header = ["Drift", "coef", "std err"]
        if tests:
            header.append("p-value")
        rows = []
        for name, coef, se, _, pvalue, low, high in frame.itertuples():
            cells = [
                Verbatim(self._study.design.names.labels.term(name)),
                number(coef, digits),
                number(se, digits),
            ]
            if tests:
                cells.append(probability(pvalue))
            rows.append([*cells, number(low, digits), number(high, digits)])
        return [Table(rows, [*header, *interval_header(alpha)])], []

    def predict(
        self, newdata: Any = None, which: str = "cate", *, exog_drift: Any = None
    ) -> pd.Series:
        """Predict conditional effects.

        Parameters
        ----------
        newdata : frame, dict or array_like, optional
            Covariates; by default the rows used in the fit. A model built from arrays
            takes an array like its ``exog``.
        which : {"cate", "drift", "trial"}, default "cate"
            The cohort's conditional effect Δ(x) + h(x), the drift h(x), or the trial's
            conditional effect Δ(x).
        exog_drift : array_like, optional
            New values of ``exog_drift``, for a model built with it.

        Returns
        -------
        pandas.Series
            On the index of ``newdata``. Rows that lack a covariate, or lie outside a spline's
            range, are NaN, with a warning.

        Notes
        -----
        With cross-fitting, Δ(x) is the mean of the folds' models. Predictions are
        differences, also after a fit of a ratio.
        """
        found = [predict(fit, frame, which) for fit, frame in self._frames(newdata, exog_drift)]
        return sum(found[1:], found[0]) / len(found)

    def _frames(self, newdata: Any, exog_drift: Any) -> Iterator[tuple[Any, pd.DataFrame]]:
        """Each imputation's fit, and the rows that it predicts.

        By default those are its own or, if they are not the first imputation's, the first's.
        """
        first = new_frame(self._fit.study, newdata, exog_drift)
        for fit in self._fit.each:
            own = new_frame(fit.study, newdata, exog_drift)
            yield fit, own if own.index.equals(first.index) else first

    def get_prediction(
        self,
        newdata: Any = None,
        which: str = "cate",
        *,
        exog_drift: Any = None,
        n_boot: int | None = None,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
    ) -> PredictionResults:
        """Predict conditional effects, with pointwise errors and intervals.

        Parameters
        ----------
        newdata, which, exog_drift
            As in `predict`.
        n_boot, n_jobs, progress
            For a prediction that needs a bootstrap; by default the fit's draws, or 500.

        Returns
        -------
        PredictionResults

        Notes
        -----
        The drift's errors come from `cov_params`, and those of a linear Δ(x) from its HC2 or
        CR2 covariance. Any other Δ(x), or its sum with an estimated drift, is bootstrapped.
        The intervals allow for sampling variation, not for a wrong model.
        """
        execution = Execution(n_jobs, progress)
        found = [
            predict_with_errors(fit, frame, which, n_boot, execution)
            for fit, frame in self._frames(newdata, exog_drift)
        ]
        return pooled_predictions(found)

    def plot_drift(
        self, covariate: str, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """Plot the drift along one column, averaged over the cohort's other covariates.

        Parameters
        ----------
        covariate : str
            A column that the drift uses.
        alpha : float, default 0.05
            One minus the level of the pointwise band.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .plot import draw_drift

        fit = self._fit
        design = self._study.design
        covariance = fit.errors.covariance[1:, 1:] if fit.drift_estimated else None
        profile = drift_profile(self._study, fit.drift, covariate, covariance)
        labels = design.names.labels
        if all(labels.value(covariate, value) for value in profile.index):
            profile = profile.rename(index=lambda value: labels.value(covariate, value))
        profile = profile.rename_axis(labels.english(covariate))
        return draw_drift(profile, design.outcome_title, check_alpha(alpha), self.df, ax)
