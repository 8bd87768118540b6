"""How a trial, a confounded cohort and a benchmark are drawn from a study.

One site is the population, and a sample of the other sites is the trial. Half of the population
gives the benchmark; the other half is confounded through ``u``, which is then withheld. Rows are
what is sampled, and the population is these very schools or hospitals, so nothing is clustered.
Every study has the same weight, as has every pair within a study.
"""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import statsmodels.api as sm

from .studies import Study

LARGEST_FACTOR = 2.0


@dataclass(frozen=True)
class Draw:
    """The two sources, without ``u``, and an estimate of the truth from other rows."""

    trial: pd.DataFrame
    cohort: pd.DataFrame
    benchmark: float
    variance: float
    sd: float


def effect(rows: pd.DataFrame, at: pd.DataFrame, columns: Sequence[str]) -> tuple[float, float]:
    """The mean effect over ``at`` from a regression in each arm of ``rows``, and its variance.

    The variance is HC2, plus that of the means of ``at``.
    """
    x = rows[list(columns)] - at[list(columns)].mean()
    x = np.column_stack([np.ones(len(rows)), x])
    params, variance = [], 0.0
    for arm in (0, 1):
        chosen = (rows["treat"] == arm).to_numpy()
        # A column that is constant in an arm would take a share of the intercept.
        used = np.r_[True, np.ptp(x[chosen, 1:], axis=0) > 0]
        fit = sm.OLS(rows["y"].to_numpy()[chosen], x[chosen][:, used]).fit()
        # A row that its own coefficient fits exactly has no residual, and adds no variance.
        leverage = np.einsum("ij,ji->i", fit.model.exog, fit.model.pinv_wexog)
        share = fit.model.pinv_wexog[0] * fit.resid
        variance += (share**2 / np.maximum(1 - leverage, 1e-8)).sum()
        params.append(np.zeros(x.shape[1]))
        params[-1][used] = fit.params
    contrast = params[1] - params[0]
    variance += (at[list(columns)].to_numpy() @ contrast[1:]).var(ddof=1) / len(at)
    return float(contrast[0]), float(variance)


def keep_probabilities(rows: pd.DataFrame, factor: float) -> np.ndarray:
    """Chances of being kept, proportional to P*(treat | u) / P(treat | u).

    P* multiplies the odds of treatment by ``factor`` where ``u`` is 1, and divides them where it
    is 0. The chances average the same at both values of ``u``, so the population stays the same.
    """
    share = rows.groupby("u")["treat"].transform("mean").to_numpy()
    odds = share / (1 - share) * factor ** (2 * rows["u"].to_numpy() - 1)
    wanted = odds / (1 + odds)
    ratio = np.where(rows["treat"] == 1, wanted / share, (1 - wanted) / (1 - share))
    return ratio / ratio.max()


def draw(study: Study, target: object, factor: float, size: int, rng: np.random.Generator) -> Draw:
    """One draw, whose trial has ``size`` rows."""
    rows, in_site = study.rows, study.rows["site"] == target
    others = rows if study.self_selected else rows[~in_site]
    trial = others.iloc[rng.choice(len(others), size, replace=False)]
    population = rows[in_site].drop(trial.index, errors="ignore")
    if study.self_selected:  # the cohort is those who happened to be given what they chose
        kept = (population["treat"] == population["u"]).to_numpy()
    else:
        kept = rng.random(len(population)) < keep_probabilities(population, factor)
    held_out = rng.permutation(len(population)) < len(population) // 2
    half, shown = population[held_out], ["y", "treat", *study.covariates]
    benchmark = effect(half, half, [*study.covariates, "u"])
    cohort = population[kept & ~held_out]
    return Draw(trial[shown], cohort[shown], *benchmark, rows.loc[in_site, "y"].std())


def draws(study: Study, target: object, size: int, per_study: int) -> Iterator[Draw]:
    """A pair's share of the draws, with factors evenly spread in logs, in both directions."""
    count = max(per_study // len(study.targets), 1)
    seed = zlib.crc32(f"{study.name} {target}".encode())
    for i, factor in enumerate(np.geomspace(1 / LARGEST_FACTOR, LARGEST_FACTOR, count)):
        yield draw(study, target, factor, size, np.random.default_rng([seed, i]))


def drift(study: Study, target: object) -> tuple[float, float]:
    """A site's effect minus the others' at its covariates, from all rows; with its variance.

    Both are in SDs of the site's outcome.
    """
    site, others = (study.rows[(study.rows["site"] == target) == side] for side in (True, False))
    own, carried = (effect(rows, site, study.covariates) for rows in (site, others))
    return (own[0] - carried[0]) / site["y"].std(), (own[1] + carried[1]) / site["y"].var()
