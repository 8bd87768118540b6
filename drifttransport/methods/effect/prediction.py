"""Conditional effects on new data or along one covariate, and their errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.checks import check_alpha, check_choice, check_integer
from ..._utils.parallel import Execution
from ..._utils.text import plural, suggestion
from ..._utils.typing import Array, IntArray
from ...data.drifts import Drift, LinearDrift
from ...estimation.aipw import add_residual_influence
from ...estimation.covariance import DEFAULT_DRAWS, NO_ERRORS, NONE, Resampling
from ...estimation.estimate import cluster_df, symmetric_interval, unit_totals
from ...estimation.pooling import barnard_rubin, between_variance
from ...estimation.study import Study
from ...exceptions import DataError, MissingDataWarning, warn
from ...formula.columns import check_size
from ...formula.frames import as_frame, get_column, normalise
from ...nuisance.fitted import Nuisances
from ...source import CONTROL, TREATED, Source
from .fit import EffectFit, Refit

_MOST_ROWS = 300
_POINTS = 41


class PredictionResults:
    """Conditional effects with pointwise errors, named as in statsmodels.

    Attributes
    ----------
    predicted_mean, se_mean : pandas.Series
        The predictions and their standard errors, on the index of the new data.
    df : float
        The degrees of freedom of the intervals' t reference.
    """

    def __init__(self, predicted_mean: pd.Series, se_mean: pd.Series, df: float) -> None:
        self.predicted_mean = predicted_mean
        self.se_mean = se_mean
        self.df = df

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits at level 1 - ``alpha``, in two columns."""
        mean = self.predicted_mean.to_numpy()
        se = self.se_mean.to_numpy()
        return np.column_stack(symmetric_interval(mean, se, check_alpha(alpha), self.df))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``."""
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(values, self.predicted_mean.index, names)

    def __repr__(self) -> str:
        return f"<PredictionResults for {len(self.predicted_mean):,} rows; see summary_frame()>"


def new_frame(study: Study, newdata: Any, exog_drift: Any) -> pd.DataFrame:
    """The rows to predict."""
    design = study.design
    names = study.array_names
    if newdata is None:
        return design.frame.iloc[np.unique(design.positions)]
    if names is not None:
        return names.frame(newdata, exog_drift)
    if exog_drift is not None:
        raise ValueError("exog_drift is for models built from arrays; put it in newdata.")
    return as_frame(newdata, "newdata")


def _trial_effect(fit: EffectFit, frame: pd.DataFrame) -> Array:
    features = fit.study.design.features["outcome"].transform(frame)
    rows = ~np.isnan(features).any(axis=1)
    values = np.full(len(frame), np.nan)
    if rows.any():
        values[rows] = fit.trial_effect(features[rows], frame[rows])
    return values


def predict(fit: EffectFit, frame: pd.DataFrame, which: str) -> pd.Series:
    check_choice("which", which, ("cate", "drift", "trial"))
    values = np.zeros(len(frame))
    if which != "drift":
        values += _trial_effect(fit, frame)
    if which != "trial":
        values += fit.drift.on_frame(frame)
    if np.isnan(values).any():
        count = plural(int(np.isnan(values).sum()), "row")
        warn(
            f"The prediction is NaN for {count} with a missing covariate, or one outside a "
            "spline's range.",
            MissingDataWarning,
        )
    return pd.Series(values, frame.index, name=which)


def _quadratic(gradients: Array, covariance: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", gradients @ covariance, gradients).clip(0))


def _linear_errors(nuisances: Nuisances, features: Array) -> Array:
    """The delta method, with the outcome models' HC2 or CR2 covariance."""
    influences = []
    gradients = []
    for arm in (CONTROL, TREATED):
        model = nuisances.outcome(Source.TRIAL, arm)
        leverage = nuisances.leverage(model)
        for column in leverage.coefficient_weights().T:
            influence = np.zeros(len(nuisances.sample))
            add_residual_influence(influence, nuisances, model, column, leverage.adjusted_residuals)
            influences.append(unit_totals(influence, nuisances.sample))
        gradients.append((2 * arm - 1) * features * model.slope(model.predict(features))[:, None])
    return _quadratic(np.hstack(gradients), np.array(influences) @ np.array(influences).T)


@dataclass(frozen=True, eq=False)
class _Redrawn:
    refit: Refit
    features: Array
    basis: Array
    with_drift: bool

    def __call__(self, rows: IntArray) -> Array:
        trial, drift = self.refit.surfaces(rows, self.features, self.basis)
        return trial + drift if self.with_drift else trial


def _errors(
    fit: EffectFit, frame: pd.DataFrame, which: str, n_boot: int, execution: Execution
) -> Array:
    basis = fit.given_drifts(frame)
    tied = bool(basis.shape[1])
    if fit.drift_estimated and isinstance(fit.drift, LinearDrift):
        basis = fit.drift.basis.transform(frame)
        if which == "drift":
            return _quadratic(basis, fit.errors.covariance[1:, 1:])
        basis = fit.drift.scaling(basis)
    elif which == "drift":
        return np.zeros(len(frame))
    features = fit.study.design.features["outcome"].transform(frame)
    own_models = not (tied or fit.study.spec.has_own_terms(Source.TRIAL))
    drift_varies = which == "cate" and fit.drift_estimated
    if (
        own_models
        and not drift_varies
        and fit.nuisances.outcome(Source.TRIAL, CONTROL).linear_models
    ):
        return _linear_errors(fit.nuisances, features)
    check_size(
        "The predictions' draws", len(frame), min(n_boot, 2000), "Pass fewer rows as newdata."
    )
    statistic = _Redrawn(fit.refit, features, basis, with_drift=which == "cate")
    draws = Resampling(statistic, fit.nuisances, fit.study.seed, n_boot, execution).draws
    return draws.values.std(axis=0, ddof=1)


def predict_with_errors(
    fit: EffectFit, frame: pd.DataFrame, which: str, n_boot: int | None, execution: Execution
) -> tuple[pd.Series, pd.Series, float]:
    """Predictions, their errors, and the degrees of freedom of their intervals."""
    if fit.errors.kind == NONE:
        raise ValueError(f"{NO_ERRORS} Fit again with n_boot above zero, or use predict().")
    if n_boot is None:
        n_boot = fit.errors.drawn.resampling.n_boot if fit.errors.drawn else DEFAULT_DRAWS
    values = predict(fit, frame, which)
    errors = np.full(len(frame), np.nan)
    rows = values.notna().to_numpy()
    if rows.any():
        errors[rows] = _errors(
            fit, frame[rows], which, check_integer("n_boot", n_boot, 2), execution
        )
    return values, pd.Series(errors, frame.index), cluster_df(fit.nuisances.sample)


def pooled_predictions(found: list[tuple[pd.Series, pd.Series, float]]) -> PredictionResults:
    """Pool each imputation's `predict_with_errors`, with the fewest degrees of freedom of any."""
    first, _, df = found[0]
    if len(found) == 1:
        return PredictionResults(*found[0])
    values = np.array([predicted for predicted, _, _ in found])
    errors = np.array([se for _, se, _ in found])
    between = between_variance(values)
    total = (errors**2).mean(axis=0) + between
    shares = np.nan_to_num(between / (total + 1e-300))
    df = barnard_rubin(float(shares.max(initial=0)), len(found), df)
    mean = pd.Series(values.mean(axis=0), first.index, name=first.name)
    return PredictionResults(mean, pd.Series(np.sqrt(total), first.index), df)


def drift_profile(
    study: Study, drift: Drift, covariate: str, covariance: Array | None
) -> pd.DataFrame:
    """The mean drift over a spread of the target's rows, with the covariate set to each value."""
    design = study.design
    target = study.target
    if isinstance(drift, LinearDrift) and covariate not in drift.basis.features.terms.columns:
        choices = drift.basis.features.terms.columns
        raise DataError(f"The drift does not use {covariate!r}. {suggestion(covariate, choices)}")
    positions = design.positions[target.rows]
    weights = design.sample.weights[target.rows]
    column = normalise(get_column(design.frame, covariate).iloc[positions], covariate).dropna()
    grid = list(column.drop_duplicates().sort_values())
    coded = any(covariate in name for name in design.features["drift"].terms.categorical)
    if column.dtype.kind in "fiu" and len(grid) > _POINTS and not coded:
        grid = list(np.linspace(grid[0], grid[-1], _POINTS))
    thin = np.unique(np.linspace(0, len(positions) - 1, _MOST_ROWS).astype(int))
    frame = design.frame.iloc[positions[thin]].copy()
    weights = weights[thin] / weights[thin].sum()
    rows = []
    for value in grid:
        frame[covariate] = column.dtype.type(value) if column.dtype.kind == "f" else value
        se = np.nan
        if covariance is not None and isinstance(drift, LinearDrift):
            mean = weights @ drift.basis.transform(frame)
            se = np.sqrt(np.maximum(mean @ covariance @ mean, 0))
        rows.append((weights @ drift.on_frame(frame), se))
    index = pd.Index([str(value) for value in grid] if coded else grid, name=covariate)
    return pd.DataFrame(rows, index, ["drift", "se"])
