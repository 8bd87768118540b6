"""How much the effect varies between the trial's sites, after the covariates."""

import numpy as np
from scipy.special import expit, logit

from ..._utils.linalg import totals
from ..._utils.typing import Array
from ...estimation.scales import EffectScale
from ...nuisance.fitted import Nuisances
from ...source import Source


def _expected(means: Array, mass: Array, observed: Array, *, odds: bool) -> Array:
    """Move both of each site's arm ``means`` alike on the log or logit scale, to its own level."""
    link = logit if odds else np.log
    inverse = expit if odds else np.exp
    level = link(np.average(observed, axis=1, weights=mass))
    for _ in range(20 if odds else 1):
        modelled = link(np.average(means, axis=1, weights=mass))
        means = inverse(link(means) + (level - modelled)[:, None])
    return means


def between_sites(nuisances: Nuisances, effect: EffectScale) -> float | None:
    """The SD of the clusters' effects on the working scale; None if few hold both arms.

    Each cluster's departure from the common effect is one Newton step from it, as in Peto's
    method, so an arm with no events does no harm. The SD is DerSimonian and Laird's or, for a
    ratio, whose precision differs far more between sites, Paule and Mandel's.
    """
    from statsmodels.stats.meta_analysis import combine_effects

    sample = nuisances.sample
    trial = sample.trial
    if sample.clusters is None or not nuisances.spec.plan.has_both_arms(Source.TRIAL):
        return None
    weights = nuisances.observation.outcome_weights(Source.TRIAL)[trial]
    residuals = nuisances.outcomes.residuals(Source.TRIAL)
    sites = sample.clusters[trial]
    arms = sample.treatment[trial].astype(int)
    fitted = np.choose(arms, [nuisances.outcome(Source.TRIAL, arm).values[trial] for arm in (0, 1)])

    def sums(values: Array) -> Array:
        """One row for each site, and one column for each arm."""
        return totals(values, 2 * sites + arms, 2 * int(sites.max()) + 2).reshape(-1, 2)

    mass = sums(weights)
    used = np.all(mass > 0, axis=1)
    residual_df = np.count_nonzero(weights) - np.count_nonzero(mass)
    mass[mass == 0] = np.inf
    means: Array = sums(weights * fitted) / mass
    gaps: Array = sums(weights * residuals) / mass
    squares = sums(weights * (residuals - gaps[sites, arms]) ** 2)
    slopes: Array = np.ones(mass.shape)  # of the link
    shapes: Array = slopes  # of the variance as a function of the mean
    counted = np.isfinite(mass)
    if effect.is_ratio:
        odds = effect.name == "odds_ratio"
        observed = means + gaps
        with np.errstate(all="ignore"):  # a site with no events has no ratio
            means = _expected(means, mass, observed, odds=odds)
        inside = (means > 1e-8 * np.nanmean(observed)) & (means < (1 if odds else np.inf))
        used &= inside.all(axis=1)
        counted = used[:, None]
        means = np.where(counted, means, 0.5)
        gaps = observed - means
        slopes = 1 / (means * (1 - means)) if odds else 1 / means
        shapes = (means * (1 - means)).clip(1e-3 * means) if sample.levels == (0, 1) else means**2
    if used.sum() < 3 or residual_df < 2:
        return None
    dispersion = np.sum(squares / shapes, where=counted) / np.sum(mass, where=counted)
    dispersion *= np.count_nonzero(weights) / residual_df
    variances = (dispersion * shapes * slopes**2 * sums(weights**2) / mass**2).sum(axis=1)
    method = "iterated" if effect.is_ratio else "dl"
    with np.errstate(all="ignore"):  # in the intervals that it also works out
        fit = combine_effects(np.diff(slopes * gaps)[used, 0], variances[used], method_re=method)
    return float(np.sqrt(max(fit.tau2, 0)))
