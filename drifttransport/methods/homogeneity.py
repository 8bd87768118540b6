"""Tests that the two sources' conditional effects agree: section 6.2 of the paper."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri, fdtrc

from .._utils.checks import check_alpha
from .._utils.linalg import totals
from .._utils.text import number
from .._utils.typing import Array, IntArray
from ..checks.models import nuisance_warnings
from ..data.design import whiten
from ..estimation.aipw import signed_inverse
from ..estimation.estimate import upper_tail
from ..estimation.pooling import barnard_rubin, between_share, between_variance, rubin
from ..estimation.study import Study
from ..estimation.target import Target
from ..exceptions import DataError
from ..findings.base import Note
from ..nuisance.fitted import Nuisances
from ..nuisance.regression import COHORT_MODELS, TRIAL_MODELS
from ..report.results import BaseResults, assemble, heading
from ..report.summary import Summary, Table
from ..source import Source


@dataclass(eq=False, repr=False)
class HomogeneityResults(BaseResults):
    """A test that the cohort's observed conditional effect equals the trial's.

    Attributes
    ----------
    method : str
        ``"wald"`` or ``"score"``.
    statistic, pvalue : float
        The Wald statistic on ``df`` restrictions, or the score test's z.
    df : int
        The number of restrictions.
    theta, theta_se : float
        E[d² + d] on the standardised outcome, where d is the gap between the two effects.
    n, n_retained, n_trimmed : int
        Rows before trimming, kept and trimmed.
    """

    method: str
    trim: float
    statistic: float
    pvalue: float
    df: int
    theta: float
    theta_se: float
    n: int
    n_retained: int
    n_trimmed: int

    def _headline(self) -> str:
        return f"test that the sources' effects agree has p = {self.pvalue:.3g}"

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row, with the columns of the paper's Table 1; ``reject`` is at level ``alpha``."""
        row = {
            "n": self.n,
            "retained": self.n_retained,
            "trimmed": self.n_trimmed / self.n,
            "theta": self.theta,
            "se": self.theta_se,
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            "reject": self.pvalue < check_alpha(alpha),
        }
        return pd.DataFrame([row], [self.method])

    def summary(self, alpha: float = 0.05, *, digits: int = 3) -> Summary:
        """Summarise the test at level ``alpha`` with ``digits`` decimals, as in statsmodels."""
        study, wald = self._study, self.method == "wald"
        name = f"Wald statistic ({self.df} df)" if wald else "z"
        settings = [(name, number(self.statistic, digits)), ("Trim below", f"{self.trim:g}")]
        row = [
            self.method.capitalize(),
            f"{self.n:,}",
            f"{self.n_retained:,}",
            f"{self.n_trimmed / self.n:.2%}",
            number(self.theta, digits),
            number(self.theta_se, digits),
            f"{self.pvalue:.3g}",
            "Yes" if self.pvalue < check_alpha(alpha) else "No",
        ]
        tables = [
            heading("Test of Equal Conditional Effects", study, study.out_of_sample, settings),
            Table(
                [row], ["Test", "n", "Retained n", "Trimmed", "theta", "SE", "p-value", "Reject"]
            ),
        ]
        findings = [
            Note(
                f"Reject is at the {100 * alpha:g}% level. It can mean drift, confounding or both."
            ),
            Note(
                "The p-value tests the drift terms' coefficients; theta is shown for comparison."
                if wald
                else "The score test rejects a true null too often in small samples; prefer 'wald'."
            ),
        ]
        if not study.seeded:
            findings.append(Note("The folds are random: set random_state to repeat this p-value."))
        return assemble(f"The {self._headline()}.", tables, [*findings, *self._findings])


def _signals(nuisances: Nuisances) -> tuple[Array, Array, Array, Array]:
    """d(x), S and its slope in the outcome, which is standardised; and the least P(A, G | x)."""
    sample = nuisances.sample
    sampling = nuisances.weighting.sampling_score
    in_trial, in_cohort = (nuisances.weighting.shared_propensity(source) for source in Source)
    rarest = np.minimum(
        sampling * np.minimum(in_trial, 1 - in_trial),
        (1 - sampling) * np.minimum(in_cohort, 1 - in_cohort),
    )
    unit = nuisances.observation.pooled_sd(*Source)
    own = np.r_[
        nuisances.weighting.trial_propensity(sample.trial),
        nuisances.weighting.cohort_propensity[sample.cohort],
    ]
    scale = unit * np.where(sample.in_trial, -sampling, 1 - sampling)
    slope = signed_inverse(sample.treatment, own) / scale
    slope *= nuisances.observation.outcome_weights(*Source) / sample.weights
    noise = slope * np.concatenate([nuisances.outcomes.residuals(g) for g in Source])
    noise += np.concatenate([nuisances.outcomes.own_contrast(g) for g in Source]) / scale
    return (
        (nuisances.outcomes.contrast(Source.COHORT) - nuisances.outcomes.contrast(Source.TRIAL))
        / unit,
        noise,
        slope,
        rarest,
    )


def _with_hazards(nuisances: Nuisances, rows: IntArray, changes: Array, weights: Array) -> Array:
    """Each unit's influence on some sums, adding that of any models of the events' hazards.

    On ``rows``, ``changes`` is the influence without them, and ``weights`` the sums' slopes in Y.
    """
    total, slopes = np.zeros((2, len(nuisances.sample), changes.shape[1]))
    total[rows], slopes[rows] = changes, weights
    for name in TRIAL_MODELS + COHORT_MODELS:
        for found in nuisances.observation.augmentations(name):
            total[found.rows] += found.influence(slopes[found.rows])
    return totals(total, nuisances.sample.clusters)


def _span(basis: Array) -> Array:
    """Orthonormal columns for the span of the basis."""
    vectors, values, _ = np.linalg.svd(basis, full_matrices=False)
    return vectors[:, values > 1e-9 * values[0]]


def _wald(
    response: Array, span: Array, clusters: IntArray | None, units: Callable[[Array], Array]
) -> tuple[float, float, int]:
    """Test every coefficient: HC3 errors and χ², or with clusters the jackknife and F.

    ``units`` turns the rows' influence into that of the independent units.
    """
    df = span.shape[1]
    coefficients = response @ span
    residual, members = response - span @ coefficients, []
    if clusters is None:
        changes = span * (residual / (1 - (span**2).sum(axis=1)))[:, None]
    else:
        order, changes = np.argsort(clusters, kind="stable"), np.zeros(span.shape)
        members = np.split(order, np.flatnonzero(np.diff(clusters[order])) + 1)
        if len(members) <= df:
            raise DataError(
                f"{len(members)} clusters cannot test {df} drift terms. Use fewer drift terms."
            )
        for m in members:
            inverse = np.linalg.pinv(np.eye(df) - span[m].T @ span[m], 1e-10)
            changes[m[0]] = inverse @ (residual[m] @ span[m])
    changes = units(changes)
    statistic = float(coefficients @ np.linalg.pinv(changes.T @ changes) @ coefficients)
    if clusters is None:
        return statistic, float(chdtrc(df, statistic)), df
    return statistic, float(fdtrc(df, len(members) - 1, statistic / df)), df


def _test(study: Study, method: str, trim: float) -> tuple[float, ...]:
    """The statistic, p-value and restrictions; theta and its error; the rows in all and kept."""
    design, nuisances = study.design, study.out_of_sample
    basis = whiten(design.columns["drift"], design.features["drift"].terms.intercept)
    gap, noise, slope, rarest = _signals(nuisances)
    if np.abs(noise).max() <= 1e-8 * np.abs(slope).max() * nuisances.observation.pooled_sd(*Source):
        raise DataError(
            f"The treatment and covariates give {design.outcome.name!r} exactly, so there is "
            "no noise to test against. Remove any covariate that was made from the outcome."
        )
    weights = Target(nuisances).weights
    rows = np.flatnonzero((weights > 0) & (rarest >= trim))
    n = int(np.count_nonzero(weights))
    if len(rows) <= 2 * basis.shape[1] + 2:
        raise DataError(
            f"Only {len(rows)} of {n:,} rows have a probability of at least trim={trim:g} for "
            "each arm of each source. Lower trim, or drop covariates that bear little on the "
            "outcome."
        )
    if method == "wald":  # a row that alone determines a coefficient leaves it no variance
        span = _span(basis[rows] * np.sqrt(weights[rows])[:, None])
        rows = rows[(span**2).sum(axis=1) < 1 - 1e-8]
    gap, noise, weights = gap[rows], noise[rows], weights[rows] / weights[rows].sum()
    clusters = None if nuisances.sample.clusters is None else nuisances.sample.clusters[rows]
    score = gap**2 + gap + (2 * gap + 1) * noise
    theta = float(weights @ score)
    terms = weights * (score - theta), weights * (2 * gap + 1) * slope[rows]
    influence = _with_hazards(nuisances, rows, *(term[:, None] for term in terms))[:, 0]
    units = int(np.count_nonzero(totals(terms[0], clusters)))
    theta_se = float(np.sqrt(influence @ influence * units / max(units - 1, 1)))
    if method == "wald":
        root = np.sqrt(weights)
        span = _span(root[:, None] * basis[rows])
        by_unit = partial(
            _with_hazards, nuisances, rows, weights=span * (root * slope[rows])[:, None]
        )
        test = _wald(root * (gap + noise), span, clusters, by_unit)
    else:
        df = np.inf if clusters is None else units - 1
        test = theta / theta_se, float(2 * upper_tail(abs(theta / theta_se), df)), 1
    return (*test, theta, theta_se, n, len(rows))


def _pooled_test(tests: Array, method: str) -> tuple[float, ...]:
    """Pool `_test` over imputations: theta by Rubin's rules, and Wald tests by Li et al.'s D2."""
    count, (_, _, df, _, _, n, kept) = len(tests), tests.mean(axis=0).round()
    (theta,), ((variance,),) = rubin(tests[:, [3]], tests[:, [4], None] ** 2)
    if method == "score":
        freedom = barnard_rubin(between_share(tests[:, 3], variance), count, np.inf)
        statistic = theta / np.sqrt(variance)
        pvalue = 2 * upper_tail(abs(statistic), freedom)
    else:
        squares = chdtri(tests[:, 2], tests[:, 1].clip(1e-300))  # an F test's χ² equivalent
        rise = float(between_variance(np.sqrt(squares))) + 1e-12
        statistic = max(squares.mean() - df * rise * (count + 1) / (count - 1), 0) / (1 + rise)
        freedom = min(df ** (-3 / count) * (count - 1) * (1 + 1 / rise) ** 2, 1e9)
        pvalue = fdtrc(df, freedom, statistic / df)
    return statistic, pvalue, df, theta, np.sqrt(variance), n, kept


def homogeneity(model: Any, study: Study, method: str, trim: float) -> HomogeneityResults:
    """Run the ``"wald"`` or ``"score"`` test on rows whose probabilities reach ``trim``."""
    tests = [_test(part, method, trim) for part in study.each]
    found = _pooled_test(np.array(tests), method) if study.imputations else tests[0]
    statistic, pvalue, df, theta, se, n, kept = map(float, found)
    findings = nuisance_warnings(
        study, study.out_of_sample, TRIAL_MODELS + COHORT_MODELS, everywhere=True
    )
    study.announce(findings)
    counts = int(n), int(kept), int(n - kept)
    return HomogeneityResults(
        model, study, findings, method, trim, statistic, pvalue, int(df), theta, se, *counts
    )
