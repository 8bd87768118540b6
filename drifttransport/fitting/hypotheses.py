"""Tests of linear restrictions on a fit's parameters, by statsmodels."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import patsy

from .._typing import Array
from .effect import EffectFit
from .errors import NO_ERRORS, NONE


def _restrictions(fit: EffectFit, r_matrix: Any) -> tuple[Array, Array, Array]:
    """The restrictions' estimates, their values under the null, and their covariance."""
    if fit.errors.kind == NONE:
        raise ValueError(f"{NO_ERRORS} Fit again with n_boot above zero.")
    names = list(fit.params.index)
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(r_matrix)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(f"Cannot read the hypothesis in terms of {names}: {error}") from None
    matrix, null = constraint.coefs, constraint.constants.ravel()
    if fit.effect.is_ratio:
        if (null / matrix[:, 0] <= 0).any():
            raise ValueError("A ratio is tested against a positive value, as in 'ATE = 1'.")
        matrix, null = np.ones_like(matrix), np.log(null / matrix[:, 0])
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


def wald_test(fit: EffectFit, r_matrix: Any, scalar: bool) -> Any:
    values, null, covariance = _restrictions(fit, r_matrix)
    sd = np.sqrt(covariance.diagonal())
    if not sd.all():
        raise ValueError("A restriction has no variance, so it cannot be tested. Remove it.")
    # Standardised, so that the parameters' units cannot pass for a loss of rank.
    z, correlation = (values - null) / sd, covariance / np.outer(sd, sd)
    eigenvalues, vectors = np.linalg.eigh(correlation)
    lost = eigenvalues < 1e-10
    if np.abs(z @ vectors[:, lost]).max(initial=0) > 1e-4 * (1 + np.abs(z).max()):
        raise ValueError(
            f"The {len(z)} restrictions have a covariance of rank {np.sum(~lost)}, and cannot be "
            "tested together. Remove those that follow from, or contradict, the others; after a "
            "bootstrap, take more draws than there are restrictions."
        )
    correlation = (
        (vectors * np.where(lost, 0, eigenvalues)) @ vectors.T if lost.any() else correlation
    )
    return _tester(z, correlation, fit.errors.df).wald_test(np.eye(len(z)), scalar=scalar)
