"""Run the test on each split of each imputation, and pool."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtri, fdtrc

from ...checks.models import nuisance_warnings
from ...estimation.pooling import barnard_rubin, between_share, between_variance, rubin
from ...estimation.repeats import has_random_fits, resplits
from ...estimation.study import Study
from ...nuisance.regression import COHORT_MODELS, TRIAL_MODELS
from .results import HomogeneityResults
from .statistics import Comparison, Statistic, compare, z_test

REPEATS = 20
#: The rows times the columns, over all the splits that are taken by default.
REPEATED_CELLS = 1_000_000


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
    complete_df = min(part.theta_df for part in parts)
    df = barnard_rubin(between_share(thetas, variance), len(parts), complete_df)
    if method == "score":
        statistic = z_test(theta / se, df)
    else:
        statistic = _pooled_wald([part.statistic for part in parts])
    return Comparison(
        statistic=statistic,
        theta=theta,
        theta_se=se,
        theta_df=df,
        n=_rounded_mean([part.n for part in parts]),
        n_retained=_rounded_mean([part.n_retained for part in parts]),
    )


def _over_splits(parts: Sequence[Comparison], method: str) -> Comparison:
    """Average theta, with the splits' noise in its error. The Wald test is the median split's.

    Pooling Wald tests by the D2 rule would cost power, and the median already holds its size.
    """
    pooled = _over_imputations(parts, "score")
    if method == "score":
        return pooled
    by_pvalue = sorted((part.statistic for part in parts), key=lambda found: found.pvalue)
    return replace(pooled, statistic=by_pvalue[len(parts) // 2])


def _default_repeats(study: Study) -> int:
    """The model's own; or, if it has no split, as many as are cheap. More rows need fewer."""
    if has_random_fits(study):
        return len(study.each) if study.repeats_only else 1
    if study.n_rep > 1:
        return study.n_rep
    cells = len(study.design.sample) * study.width
    return int(np.clip(REPEATED_CELLS // cells, 1, REPEATS))


def _splits(study: Study, n_rep: int) -> list[Iterable[Study]]:
    """For each imputation, its study under each split."""
    if not study.repeats_only:
        return [resplits(part, n_rep) for part in study.each]
    if n_rep <= len(study.each):  # these may be fitted already
        return [study.each[:n_rep]]
    return [resplits(study.each[0], n_rep)]


def homogeneity(
    model: Any, study: Study, method: str, trim: float, n_rep: int | None
) -> HomogeneityResults:
    """Run the ``"wald"`` or ``"score"`` test on rows whose probabilities reach ``trim``."""
    if n_rep is None:
        n_rep = _default_repeats(study)
    parts = []
    for splits in _splits(study, n_rep):
        each = [compare(split.design, split.out_of_sample, method, trim) for split in splits]
        parts.append(_over_splits(each, method))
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
        n_rep=n_rep,
        statistic=found.statistic.value,
        pvalue=found.statistic.pvalue,
        df=found.statistic.df,
        theta=found.theta,
        theta_se=found.theta_se,
        n=found.n,
        n_retained=found.n_retained,
        n_trimmed=found.n - found.n_retained,
    )
