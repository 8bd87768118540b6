"""An estimate of the effect with its drift and covariance, and tests of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd
import patsy

from ..._utils.checks import check_alpha, check_choice
from ..._utils.typing import Array, IntArray
from ...data.drifts import Drift, mean_drift
from ...estimation.covariance import INFLUENCE, NO_ERRORS, NONE, Covariance
from ...estimation.estimate import symmetric_interval, upper_tail
from ...estimation.pooling import barnard_rubin, between_share, rubin
from ...estimation.scales import DIFFERENCE, EffectScale
from ...estimation.study import Study
from ...nuisance.fitted import Nuisances
from ...report.estimates import Row


class Refit(Protocol):
    def surfaces(
        self, rows: IntArray, features: Array, basis: Array
    ) -> tuple[Array, Array | float]:
        """Δ(x) and any estimated h(x) on a draw, at new outcome and drift columns."""


@dataclass(frozen=True, eq=False)
class EffectFit:
    """An estimate on the working scale, its drift, and how to refit it on a bootstrap draw."""

    study: Study
    nuisances: Nuisances
    value: float
    drift: Drift
    errors: Covariance
    refit: Refit
    effect: EffectScale = DIFFERENCE
    imputations: Sequence[Any] = ()

    @property
    def each(self) -> Sequence[Any]:
        """The fit to each imputation; without imputation, itself."""
        return self.imputations or (self,)

    @property
    def drift_estimated(self) -> bool:
        return self.errors.kind != INFLUENCE

    def trial_effect(self, features: Array, frame: pd.DataFrame) -> Array:
        """Δ(x) on new rows, given as the outcome model's columns and as they came."""
        return self.nuisances.outcomes.trial_effect(features)

    def given_drifts(self, frame: pd.DataFrame) -> Array:
        """A column for each drift that Δ(x) itself depends on; only equation 2 has any."""
        return np.empty((len(frame), 0))

    @cached_property
    def params(self) -> pd.Series:
        """The effect on the working scale, then any estimated drift coefficients."""
        drift = self.drift.params if self.drift_estimated else pd.Series(dtype=float)
        # As objects, the names keep the knots that they belong to.
        return pd.Series([self.value, *drift], pd.Index(["ATE", *drift.index], dtype=object))

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(self.errors.covariance.diagonal().clip(0))

    def limits(self, alpha: float, method: str) -> Array:
        """A row of confidence limits for each parameter, on the scale that is reported."""
        check_alpha(alpha)
        errors = self.errors
        if check_choice("method", method, ("normal", "percentile")) == "normal":
            limits = symmetric_interval(
                self.params.to_numpy(), self.standard_errors, alpha, errors.df
            )
            return self.effect.back_transform(np.column_stack(limits))
        if self.imputations:
            raise ValueError("Rubin's rules pool errors, not percentiles; use method='normal'.")
        if errors.drawn is None:
            raise ValueError("A percentile interval needs a bootstrap; use method='normal'.")
        return np.quantile(errors.drawn.draws.values, [alpha / 2, 1 - alpha / 2], axis=0).T

    def coefficient_frame(self) -> pd.DataFrame:
        """Each parameter as it is reported, its error and its test against no effect."""
        params = self.params
        errors = self.standard_errors
        statistics = params / errors
        pvalues = 2 * upper_tail(statistics.abs(), self.errors.df)
        columns = {
            "coef": self.effect.back_transform(params),
            "std err": errors,
            "z": statistics,
            "P>|z|": pvalues,
        }
        return pd.DataFrame(columns)

    def row(self, estimator: str, alpha: float, method: str, gamma: float = np.nan) -> Row:
        low, high = self.limits(alpha, method)[0]
        return Row(
            estimator=estimator,
            gamma=gamma,
            estimate=self.effect.back_transform(self.value),
            std_error=self.standard_errors[0],
            ci_lower=low,
            ci_upper=high,
        )


F = TypeVar("F", bound=EffectFit)


def pool_fits(study: Study, fits: Sequence[F]) -> F:
    """One fit from those to each of a study's imputations, by Rubin's rules."""
    first = fits[0]
    if len(fits) == 1:
        return first
    drift = mean_drift([fit.drift for fit in fits]) if first.drift_estimated else first.drift
    each = [(fit.params.to_numpy(), fit.errors) for fit in fits]
    params = np.array([values for values, _ in each])
    each_errors = tuple(errors for _, errors in each)
    values, covariance = rubin(params, np.array([errors.covariance for errors in each_errors]))
    share = between_share(params[:, 0], covariance[0, 0])
    complete_df = float(np.mean([errors.df for errors in each_errors]))
    errors = Covariance(
        kind=first.errors.kind,
        covariance=covariance,
        df=barnard_rubin(share, len(fits), complete_df),
        imputations=each_errors,
    )
    return replace(
        first,
        study=study,
        value=float(values[0]),
        drift=drift,
        errors=errors,
        imputations=fits,
    )


def _restrictions(fit: EffectFit, r_matrix: Any) -> tuple[Array, Array, Array]:
    """The restrictions' estimates, their values under the null, and their covariance."""
    if fit.errors.kind == NONE:
        raise ValueError(f"{NO_ERRORS} Fit again with n_boot above zero.")
    names = list(fit.params.index)
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(r_matrix)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(f"Cannot read the hypothesis in terms of {names}: {error}") from None
    matrix = constraint.coefs
    null = constraint.constants.ravel()
    if fit.effect.is_ratio:
        if (null / matrix[:, 0] <= 0).any():
            raise ValueError("A ratio is tested against a positive value, as in 'ATE = 1'.")
        null = np.log(null / matrix[:, 0])
        matrix = np.ones_like(matrix)
    return matrix @ fit.params.to_numpy(), null, matrix @ fit.errors.covariance @ matrix.T


def _tester(values: Array, covariance: Array, df: float) -> Any:
    from statsmodels.base.model import LikelihoodModelResults

    names = [f"c{i}" for i in range(len(values))]
    model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names))
    results = LikelihoodModelResults(model, values, covariance, use_t=bool(np.isfinite(df)))
    results.df_resid = df
    return results


def t_test(fit: EffectFit, r_matrix: Any) -> Any:
    values, null, covariance = _restrictions(fit, r_matrix)
    return _tester(values, covariance, fit.errors.df).t_test((np.eye(len(values)), null))


def wald_test(fit: EffectFit, r_matrix: Any, *, scalar: bool) -> Any:
    values, null, covariance = _restrictions(fit, r_matrix)
    sd = np.sqrt(covariance.diagonal())
    if not sd.all():
        raise ValueError("A restriction has no variance, so it cannot be tested. Remove it.")
    # Standardised, so that the parameters' units cannot pass for a loss of rank.
    z = (values - null) / sd
    correlation = covariance / np.outer(sd, sd)
    eigenvalues, vectors = np.linalg.eigh(correlation)
    lost = eigenvalues < 1e-10
    if np.abs(z @ vectors[:, lost]).max(initial=0) > 1e-4 * (1 + np.abs(z).max()):
        raise ValueError(
            f"The {len(z)} restrictions have a covariance of rank {np.sum(~lost)}, and cannot be "
            "tested together. Remove those that follow from, or contradict, the others; after a "
            "bootstrap, take more draws than there are restrictions."
        )
    if lost.any():
        correlation = (vectors * np.where(lost, 0, eigenvalues)) @ vectors.T
    return _tester(z, correlation, fit.errors.df).wald_test(np.eye(len(z)), scalar=scalar)
