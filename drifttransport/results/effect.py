"""The statsmodels interface that every estimate of the effect shares."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._checks import check_alpha, check_choice, plural
from .._typing import Array
from ..design.arrays import ArrayNames
from ..design.drifts import Drift
from ..design.frames import as_frame
from ..exceptions import BootstrapWarning, MissingDataWarning, Note, warn
from ..fitting import hypotheses
from ..fitting.hypotheses import NO_ERRORS
from ..fitting.prediction import on_features
from ..fitting.review.ranges import range_notes
from ..fitting.study import Study
from ..inference.bootstrap import Draws
from ..inference.intervals import normal_interval
from ..nuisance.fitted import Nuisances
from .report import Results
from .tables import Table, interval_header, number, probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PRINTED = 40


class EffectResults(Results):
    """An estimate of the average treatment effect in the cohort's population.

    Attributes
    ----------
    ate : float
        The estimate, in the outcome's units.
    drift_params : pandas.Series
        The drift's coefficients, in the user's units. Empty for a drift given as a function.
    params : pandas.Series
        ``"ATE"``, then any estimated drift coefficients.
    model : DriftTransport
        The model that was fitted.
    """

    def __init__(
        self,
        model: object,
        study: Study,
        nuisances: Nuisances,
        ate: float,
        drift: Drift,
        notes: Iterable[Note],
        *,
        se: float | None = None,
        draws: Draws | None = None,
    ) -> None:
        """``se`` is given when the drift is known, and ``draws`` when it is bootstrapped."""
        notes = [*notes, *range_notes(study.design, "The estimate", [ate])]
        super().__init__(model, study, notes + (draws.notes if draws else []))
        self._nuisances, self._drift, self._draws = nuisances, drift, draws
        self.ate = float(ate)
        self.drift_params = drift.params
        self.params = pd.Series({"ATE": self.ate})
        if se is None:
            self.params = pd.concat([self.params, self.drift_params])
        if draws is not None:
            self._covariance = np.cov(draws.values, rowvar=False)
        else:
            self._covariance = np.full((len(self.params),) * 2, np.nan if se is None else se**2)

    @property
    def ate_se(self) -> float:
        """The standard error of ``ate``; NaN if it needs a bootstrap and none was run."""
        return float(np.sqrt(self._covariance[0, 0]))

    @property
    def bse(self) -> pd.Series:
        """Standard errors of ``params``."""
        return pd.Series(np.sqrt(self._covariance.diagonal()), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """``params / bse``."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values of ``params``."""
        return 2 * ndtr(-self.tvalues.abs())

    @property
    def draws(self) -> pd.DataFrame:
        """``params`` in each successful bootstrap draw."""
        values = np.empty((0, len(self.params))) if self._draws is None else self._draws.values
        return pd.DataFrame(values, columns=self.params.index, copy=True)

    @property
    def n_boot_failed(self) -> int:
        """The number of bootstrap draws that failed."""
        return 0 if self._draws is None else self._draws.n_failed

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of ``params``."""
        return pd.DataFrame(self._covariance, self.params.index, self.params.index, copy=True)

    def conf_int(self, alpha: float = 0.05, *, method: str = "normal") -> pd.DataFrame:
        """Confidence intervals for ``params``.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        method : {"normal", "percentile"}, default "normal"
            Percentile intervals need a bootstrap.

        Returns
        -------
        pandas.DataFrame
            Lower limits in column 0 and upper limits in column 1.
        """
        limits = self._limits(alpha, method)
        if np.isnan(self.ate_se):
            warn(NO_ERRORS, BootstrapWarning)
        return pd.DataFrame(limits, self.params.index)

    def _limits(self, alpha: float, method: str) -> Array:
        check_alpha(alpha)
        if check_choice("method", method, ("normal", "percentile")) == "normal":
            return np.column_stack(
                normal_interval(self.params.to_numpy(), self.bse.to_numpy(), alpha)
            )
        if self._draws is None:
            raise ValueError("A percentile interval needs a bootstrap; use method='normal'.")
        return np.quantile(self._draws.values, [alpha / 2, 1 - alpha / 2], axis=0).T

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear restrictions on ``params`` one by one, with z statistics.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: ``"ATE = 10"``, a matrix R, or a pair (R, q).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return hypotheses.t_test(self.params, self._covariance, r_matrix)

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> Any:
        """Test linear restrictions on ``params`` jointly, with a χ² statistic.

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
        return hypotheses.wald_test(self.params, self._covariance, r_matrix, scalar)

    def summary_frame(self, alpha: float = 0.05, *, method: str = "normal") -> pd.DataFrame:
        """``params`` with their errors, tests and intervals; arguments as in `conf_int`."""
        frame = pd.DataFrame(
            np.column_stack([self.params, self.bse, self.tvalues, self.pvalues]),
            self.params.index,
            ["coef", "std err", "z", "P>|z|"],
        )
        frame[["ci_lower", "ci_upper"]] = self._limits(alpha, method)
        return frame

    def _drift_table(self, alpha: float, method: str) -> tuple[list[Table], list[Note]]:
        frame = EffectResults.summary_frame(self, alpha, method=method).iloc[1:]
        if len(frame) > _MOST_PRINTED:
            return [], [Note(f"The drift's {len(frame)} coefficients are in summary_frame().")]
        rows = [
            [name, number(coef), number(se), number(z, 3), probability(p), *map(number, limits)]
            for name, coef, se, z, p, *limits in frame.itertuples()
        ]
        header = ["Drift", "coef", "std err", "z", "P>|z|", *interval_header(alpha)]
        return [Table(rows, header)] if rows else [], []

    def _trial_effect(self, frame: pd.DataFrame) -> Array:
        return on_features(
            self._study,
            frame,
            lambda x, _: (
                self._nuisances.outcome(True, 1).predict(x)
                - self._nuisances.outcome(True, 0).predict(x)
            ),
        )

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
            On the index of ``newdata``. Rows that lack a covariate are NaN, with a warning.

        Notes
        -----
        With cross-fitting, Δ(x) is the mean of the folds' models.
        """
        check_choice("which", which, ("cate", "drift", "trial"))
        design = self._study.design
        names: ArrayNames | None = getattr(self.model, "_array_names", None)
        if newdata is None:
            frame = design.frame.iloc[np.sort(design.positions)]
        elif names is not None:
            frame = names.frame(newdata, exog_drift)
        elif exog_drift is not None:
            raise ValueError("exog_drift is for models built from arrays; put it in newdata.")
        else:
            frame = as_frame(newdata, "newdata")
        values = np.zeros(len(frame))
        if which != "drift":
            values += self._trial_effect(frame)
        if which != "trial":
            values += self._drift.on_frame(frame)
        if np.isnan(values).any():
            count = plural(int(np.isnan(values).sum()), "row")
            warn(f"The prediction is NaN for {count} with a missing covariate.", MissingDataWarning)
        return pd.Series(values, frame.index, name=which)

    def plot_drift(
        self, covariate: str, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """Plot the drift along one column, averaged over the cohort's other covariates.

        Parameters
        ----------
        covariate : str
            A column that the drift uses.
        alpha : float, default 0.05
            One minus the level of the pointwise bootstrap band.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..fitting.profile import drift_profile
        from .plots import draw_drift

        draws = None if self._draws is None else self._draws.values[:, 1:]
        profile = drift_profile(self._study.design, self._drift, covariate, draws)
        return draw_drift(profile, self._study.design.labels["outcome"], check_alpha(alpha), ax)
