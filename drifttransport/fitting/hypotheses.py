"""Tests of linear restrictions on named estimates."""

from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._typing import Array

NO_ERRORS = "No bootstrap was run (n_boot=0), so this estimate has no standard error."


def _contrast(params: pd.Series, matrix: Array, r_matrix: Any) -> tuple[Array, Array, Array]:
    """The restrictions' estimates, their distance from the null, and their covariance."""
    if np.isnan(matrix[0, 0]):
        raise ValueError(f"{NO_ERRORS} Fit again with n_boot above zero.")
    try:
        constraint = patsy.DesignInfo(list(params.index)).linear_constraint(r_matrix)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(
            f"Cannot read the hypothesis in terms of {list(params.index)}: {error}"
        ) from None
    effect = constraint.coefs @ params.to_numpy()
    covariance = constraint.coefs @ matrix @ constraint.coefs.T
    return effect, effect - constraint.constants.ravel(), covariance


def t_test(params: pd.Series, matrix: Array, r_matrix: Any) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    effect, distance, covariance = _contrast(params, matrix, r_matrix)
    sd = np.sqrt(covariance.diagonal())
    return ContrastResults(effect=effect, statistic=distance / sd, sd=sd, distribution="norm")


def wald_test(params: pd.Series, matrix: Array, r_matrix: Any, scalar: bool) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    _, distance, covariance = _contrast(params, matrix, r_matrix)
    sd = np.sqrt(covariance.diagonal())
    if not sd.all():
        raise ValueError("A restriction has no variance, so it cannot be tested. Remove it.")
    correlation, z = covariance / np.outer(sd, sd), distance / sd
    rank = int(np.linalg.matrix_rank(correlation, 1e-10, hermitian=True))
    statistic = float(z @ np.linalg.pinv(correlation, 1e-10, hermitian=True) @ z)
    return ContrastResults(
        statistic=statistic if scalar else np.array([[statistic]]),
        df_denom=rank,
        distribution="chi2",
        dist_args=(rank,),
    )
