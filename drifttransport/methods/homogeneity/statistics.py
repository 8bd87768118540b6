"""The Wald and score statistics of one sample under one split."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from ..._utils.linalg import totals
from ..._utils.typing import Array, IntArray
from ...data.design import Design, whiten
from ...estimation.aipw import signed_inverse
from ...estimation.estimate import upper_tail
from ...estimation.target import Target
from ...exceptions import DataError
from ...nuisance.fitted import Nuisances
from ...nuisance.regression import COHORT_MODELS, TRIAL_MODELS
from ...source import Source


class Statistic(NamedTuple):
    """A test statistic on ``df`` restrictions, with its p-value."""

    value: float
    pvalue: float
    df: int


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """A test of the two sources' effects, theta with its error, and the rows in all and kept."""

    statistic: Statistic
    theta: float
    theta_se: float
    theta_df: float
    n: int
    n_retained: int


@dataclass(frozen=True, eq=False, kw_only=True)
class _Signals:
    """What each of the sample's ``rows`` says of the gap, on the standardised outcome.

    ``gap`` is d(x), the cohort's conditional effect less the trial's. ``noise`` is the paper's S,
    the weighted residual that corrects it, and ``slope`` is the derivative of S in the outcome.
    """

    rows: IntArray
    gap: Array
    noise: Array
    slope: Array
    weights: Array
    clusters: IntArray | None

    def on(self, rows: IntArray) -> "_Signals":
        """Those of some rows, with weights that sum to one."""
        return _Signals(
            rows=self.rows[rows],
            gap=self.gap[rows],
            noise=self.noise[rows],
            slope=self.slope[rows],
            weights=self.weights[rows] / self.weights[rows].sum(),
            clusters=None if self.clusters is None else self.clusters[rows],
        )


def _signals(design: Design, nuisances: Nuisances) -> _Signals:
    sample = nuisances.sample
    weighting = nuisances.weighting
    outcomes = nuisances.outcomes
    unit = nuisances.observation.pooled_sd(*Source)
    sampling = weighting.sampling_score
    propensity = np.r_[
        weighting.trial_propensity(sample.trial), weighting.cohort_propensity[sample.cohort]
    ]
    scale = unit * np.where(sample.in_trial, -sampling, 1 - sampling)
    slope = signed_inverse(sample.treatment, propensity) / scale
    slope *= nuisances.observation.outcome_weights(*Source) / sample.weights
    noise = slope * np.concatenate([outcomes.residuals(source) for source in Source])
    noise += np.concatenate([outcomes.own_contrast(source) for source in Source]) / scale
    if np.abs(noise).max() <= 1e-8 * np.abs(slope).max() * unit:
        raise DataError(
            f"The treatment and covariates give {design.outcome.name!r} exactly, so there is "
            "no noise to test against. Remove any covariate that was made from the outcome."
        )
    return _Signals(
        rows=np.arange(len(sample)),
        gap=(outcomes.contrast(Source.COHORT) - outcomes.contrast(Source.TRIAL)) / unit,
        noise=noise,
        slope=slope,
        weights=Target(nuisances).weights,
        clusters=sample.clusters,
    )


def _least_probability(nuisances: Nuisances) -> Array:
    """Each row's smallest P(arm, source | x)."""
    sampling = nuisances.weighting.sampling_score
    in_trial = nuisances.weighting.shared_propensity(Source.TRIAL)
    in_cohort = nuisances.weighting.shared_propensity(Source.COHORT)
    return np.minimum(
        sampling * np.minimum(in_trial, 1 - in_trial),
        (1 - sampling) * np.minimum(in_cohort, 1 - in_cohort),
    )


def _with_hazards(nuisances: Nuisances, rows: IntArray, changes: Array, weights: Array) -> Array:
    """Each unit's influence on some sums, adding that of any models of the events' hazards.

    On ``rows``, ``changes`` is the influence without them, and ``weights`` the sums' slopes in Y.
    """
    total = np.zeros((len(nuisances.sample), changes.shape[1]))
    total[rows] = changes
    slopes = np.zeros_like(total)
    slopes[rows] = weights
    for name in TRIAL_MODELS + COHORT_MODELS:
        for found in nuisances.observation.augmentations(name):
            total[found.rows] += found.influence(slopes[found.rows])
    return totals(total, nuisances.sample.clusters)


def _span(basis: Array, weights: Array) -> Array:
    """Orthonormal columns for the span of the weighted basis."""
    vectors, values, _ = np.linalg.svd(basis * np.sqrt(weights)[:, None], full_matrices=False)
    return vectors[:, values > 1e-9 * values[0]]


def _cluster_changes(span: Array, residual: Array, clusters: IntArray) -> Array:
    """How far leaving out each cluster moves the coefficients, on the cluster's first row."""
    order = np.argsort(clusters, kind="stable")
    changes = np.zeros(span.shape)
    for members in np.split(order, np.flatnonzero(np.diff(clusters[order])) + 1):
        own = span[members]
        inverse = np.linalg.pinv(np.eye(span.shape[1]) - own.T @ own, 1e-10)
        changes[members[0]] = inverse @ (residual[members] @ own)
    return changes


def _wald(nuisances: Nuisances, signals: _Signals, basis: Array) -> Statistic:
    """Test every coefficient: HC3 errors and χ², or with clusters the jackknife and F."""
    root = np.sqrt(signals.weights)
    span = _span(basis[signals.rows], signals.weights)
    df = span.shape[1]
    response = root * (signals.gap + signals.noise)
    coefficients = response @ span
    residual = response - span @ coefficients

    def squared_distance(changes: Array) -> float:
        slopes = span * (root * signals.slope)[:, None]
        changes = _with_hazards(nuisances, signals.rows, changes, slopes)
        return float(coefficients @ np.linalg.pinv(changes.T @ changes) @ coefficients)

    if signals.clusters is None:
        leverage = (span**2).sum(axis=1)
        value = squared_distance(span * (residual / (1 - leverage))[:, None])
        return Statistic(value, float(chdtrc(df, value)), df)
    count = len(np.unique(signals.clusters))
    if count <= df:
        raise DataError(f"{count} clusters cannot test {df} drift terms. Use fewer drift terms.")
    value = squared_distance(_cluster_changes(span, residual, signals.clusters))
    return Statistic(value, float(fdtrc(df, count - 1, value / df)), df)


class _Theta(NamedTuple):
    value: float
    se: float
    df: float


def _theta(nuisances: Nuisances, signals: _Signals) -> _Theta:
    """The debiased estimate of E[d² + d]."""
    gap = signals.gap
    score = gap**2 + gap + (2 * gap + 1) * signals.noise
    value = float(signals.weights @ score)
    changes = signals.weights * (score - value)
    slopes = signals.weights * (2 * gap + 1) * signals.slope
    influence = _with_hazards(nuisances, signals.rows, changes[:, None], slopes[:, None])[:, 0]
    units = int(np.count_nonzero(totals(changes, signals.clusters)))
    se = float(np.sqrt(influence @ influence * units / max(units - 1, 1)))
    return _Theta(value, se, df=np.inf if signals.clusters is None else units - 1)


def z_test(z: float, df: float) -> Statistic:
    """A two-sided test, on the t distribution with ``df`` degrees of freedom."""
    return Statistic(z, float(2 * upper_tail(abs(z), df)), df=1)


def compare(design: Design, nuisances: Nuisances, method: str, trim: float) -> Comparison:
    """Run the ``"wald"`` or ``"score"`` test on rows whose probabilities reach ``trim``."""
    basis = whiten(design.columns["drift"], intercept=design.features["drift"].terms.intercept)
    least_probability = _least_probability(nuisances)
    signals = _signals(design, nuisances)
    n = int(np.count_nonzero(signals.weights))
    rows = np.flatnonzero((signals.weights > 0) & (least_probability >= trim))
    if len(rows) <= 2 * basis.shape[1] + 2:
        raise DataError(
            f"Only {len(rows)} of {n:,} rows have a probability of at least trim={trim:g} for "
            "each arm of each source. Lower trim, or drop covariates that bear little on the "
            "outcome."
        )
    if method == "wald":  # a row that alone determines a coefficient leaves it no variance
        leverage = (_span(basis[rows], signals.weights[rows]) ** 2).sum(axis=1)
        rows = rows[leverage < 1 - 1e-8]
    signals = signals.on(rows)
    theta = _theta(nuisances, signals)
    if method == "wald":
        statistic = _wald(nuisances, signals, basis)
    else:
        statistic = z_test(theta.value / theta.se, theta.df)
    return Comparison(
        statistic=statistic,
        theta=theta.value,
        theta_se=theta.se,
        theta_df=theta.df,
        n=n,
        n_retained=len(rows),
    )
