"""Run the test on each imputation, and pool."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import chdtri, fdtrc

from ...checks.models import nuisance_warnings
from ...estimation.pooling import barnard_rubin, between_share, between_variance, rubin
from ...estimation.study import Study
from ...nuisance.regression import COHORT_MODELS, TRIAL_MODELS
from .results import HomogeneityResults
from .statistics import Comparison, Statistic, compare, z_test


def _rounded_mean(counts: Sequence[int]) -> int:
    return int(np.round(np.mean(counts)))


def _pooled_wald(statistics: Sequence[Statistic]) -> Statistic:
    """Li et al.'s D2 statistic, from a Wald test in each imputation."""
    count = len(statistics)
    df = _rounded_mean([each.df for each in statistics])
    # An F test enters as the χ² with the same p-value.
    squares = np.array([chdtri(each.df, max(each.pvalue, 1e-300)) for each in statistics])
    rise = float(between_variance(np.sqrt(squares))) + 1e-12
    value = max(float(squares.mean()) - df * rise * (count + 1) / (count - 1), 0.0) / (1 + rise)
    freedom = min(df ** (-3 / count) * (count - 1) * (1 + 1 / rise) ** 2, 1e9)
    return Statistic(value, float(fdtrc(df, freedom, value / df)), df)


def _over_imputations(parts: Sequence[Comparison], method: str) -> Comparison:
    """Pool theta by Rubin's rules, and the test with it."""
    if len(parts) == 1:
        return parts[0]
    thetas = np.array([part.theta for part in parts])
    variances = np.array([part.theta_se**2 for part in parts])
    mean, covariance = rubin(thetas[:, None], variances[:, None, None])
    theta = mean.item()
    variance = covariance.item()
    se = float(np.sqrt(variance))
    if method == "score":
        df = barnard_rubin(between_share(thetas, variance), len(parts), np.inf)
        statistic = z_test(theta / se, df)
    else:
        statistic = _pooled_wald([part.statistic for part in parts])
    return Comparison(
        statistic=statistic,
        theta=theta,
        theta_se=se,
        n=_rounded_mean([part.n for part in parts]),
        n_retained=_rounded_mean([part.n_retained for part in parts]),
    )


def homogeneity(model: Any, study: Study, method: str, trim: float) -> HomogeneityResults:
    """Run the ``"wald"`` or ``"score"`` test on rows whose probabilities reach ``trim``."""
    parts = [compare(part.design, part.out_of_sample, method, trim) for part in study.each]
    found = _over_imputations(parts, method)
    findings = nuisance_warnings(
        study, study.out_of_sample, TRIAL_MODELS + COHORT_MODELS, everywhere=True
    )
    study.announce(findings)
    return HomogeneityResults(
        model,
        study,
        findings,
        method=method,
        trim=trim,
        statistic=found.statistic.value,
        pvalue=found.statistic.pvalue,
        df=found.statistic.df,
        theta=found.theta,
        theta_se=found.theta_se,
        n=found.n,
        n_retained=found.n_retained,
        n_trimmed=found.n - found.n_retained,
    )
