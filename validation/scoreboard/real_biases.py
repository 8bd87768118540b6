"""Cross real cohorts' errors with real trials', and count the intervals that hold the truth, 0."""

import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

import drifttransport as dt
from drifttransport.estimation.estimate import PointEstimate
from drifttransport.methods.bounds.answer import Answer
from drifttransport.methods.bounds.summaries import from_one_estimate, from_two_estimates

from .cohorts import CohortError
from .design import drift
from .studies import Study

TRIAL_SE = 0.1  # that of a trial of 400, in outcome SDs
DEFAULT = "combine()"
STRICT = "combine(strict=True)"
TWICE = "combine(strict=True, multiple=2)"


class SiteError(NamedTuple):
    """What the other sites say of one, less what it says itself, in SDs of its outcome.

    Each error has its SE and the default δ: of the effect, and then of the controls' mean.
    """

    study: str
    site: str
    effect: float
    effect_se: float
    effect_limit: float
    mean: float
    mean_se: float
    mean_limit: float


def site_error(study: Study, target: object) -> SiteError:
    rows = study.rows
    here = rows["site"] == target
    sd = rows.loc[here, "y"].std()
    formula = f"y ~ treat | {' + '.join(study.covariates)}"
    build = dt.DriftTransport.from_formula
    carried = build(formula, rows[~here], target=rows.loc[here, study.covariates])
    controls = rows[~here & (rows["treat"] == 0)]
    borrowing = build(formula, rows[here], target=controls, population="trial").combine()
    gap = borrowing._answer.within.bounds.gap
    effect, variance = drift(study, target)
    figures = np.array([carried.combine().max_drift, gap.value, gap.se, borrowing.max_drift]) / sd
    return SiteError(study.name, str(target), -effect, variance**0.5, *figures)


def _score(answer: Answer) -> dict[str, float]:
    """A refuted interval is a miss, and has no length. Its estimate is scored all the same."""
    row = answer.row("", 0.05)
    estimate = answer.within.estimate if answer.strict else row.estimate
    return _scored(estimate, row.ci_lower, row.ci_upper)


def _scored(estimate: float, low: float, high: float) -> dict[str, float]:
    return {"covers": float(low <= 0 <= high), "length": high - low, "error": estimate**2}


def _plain(point: PointEstimate) -> dict[str, float]:
    return _scored(point.value, *point.interval(0.05))


def _pooled(trial: PointEstimate, cohort: PointEstimate, shared: float = 0) -> PointEstimate:
    gap_variance = trial.se**2 + cohort.se**2 - 2 * shared
    weight = (cohort.se**2 - shared) / gap_variance
    se = np.sqrt(((trial.se * cohort.se) ** 2 - shared**2) / gap_variance)
    return PointEstimate(cohort.value + weight * (trial.value - cohort.value), se)


def _noise(rng: np.random.Generator, count: int) -> np.ndarray:
    """Standard normal draws, one from each of ``count`` equally likely strata, in random order."""
    return ndtri((rng.permutation(count) + rng.random(count)) / count)


def _trials(site: SiteError, rng: np.random.Generator) -> Iterator[PointEstimate]:
    """The site's error with either sign, and with noise added until its SE is a trial's."""
    added = np.sqrt(max(TRIAL_SE**2 - site.effect_se**2, 0))
    for sign in (-1, 1):
        for noise in _noise(rng, 5 if added else 1):
            yield PointEstimate(sign * site.effect + added * noise, max(site.effect_se, TRIAL_SE))


def _seeded(site: SiteError) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(f"{site.study} {site.site}".encode()))


def with_cohorts(site: SiteError, cohorts: Sequence[CohortError]) -> list[dict[str, Any]]:
    rows = []
    rng = _seeded(site)
    for own, trial in [(own, trial) for own in cohorts for trial in _trials(site, rng)]:
        cohort = PointEstimate(own.bias, own.se)
        once = from_two_estimates(trial, cohort, own.half_width, site.effect_limit)
        twice = from_two_estimates(trial, cohort, own.twice, 2 * site.effect_limit)
        scores = {
            DEFAULT: _score(Answer(once, strict=False)),
            STRICT: _score(Answer(once, strict=True)),
            TWICE: _score(Answer(twice, strict=True)),
            "Trial only": _plain(trial),
            "Plain pooling": _plain(_pooled(trial, cohort)),
        }
        keys = {"study": site.study, "site": site.site, "experiment": own.experiment}
        keys["cohort"] = f"{own.file} {own.outcome}"
        rows += [{"estimator": name, **keys, **score} for name, score in scores.items()]
    return rows


def with_external_controls(site: SiteError) -> list[dict[str, Any]]:
    """A trial with 200 in each arm, or a single arm of 200, borrows the other sites' controls."""
    arm_se = TRIAL_SE / np.sqrt(2)
    rows = []
    rng = _seeded(site)
    for treated, control in arm_se * np.column_stack([_noise(rng, 80), _noise(rng, 80)]):
        trial = PointEstimate(treated - control, TRIAL_SE)
        borrowed = PointEstimate(treated - site.mean, np.hypot(arm_se, site.mean_se))
        scores = {
            ("randomised", "Trial only"): _plain(trial),
            ("randomised", "Plain pooling"): _plain(_pooled(trial, borrowed, arm_se**2)),
            ("single arm", "Plain pooling"): _plain(borrowed),
        }
        for name, multiple in ((DEFAULT, 1), (STRICT, 1), (TWICE, 2)):
            limit = multiple * site.mean_limit
            both = from_two_estimates(trial, borrowed, None, limit, shared=arm_se**2)
            alone = from_one_estimate(borrowed, limit)
            scores["randomised", name] = _score(Answer(both, strict=name != DEFAULT))
            scores["single arm", name] = _score(Answer(alone, strict=name != DEFAULT))
        keys = {"study": site.study, "site": site.site}
        rows += [
            {"design": design, "estimator": name, **keys, **score}
            for (design, name), score in scores.items()
        ]
    return rows


def averaged(scores: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Coverage, mean length and root mean squared error. Each experiment has the same weight."""
    levels = [name for name in ("study", "experiment", "site", "cohort") if name in scores]
    table = scores.set_index([*by, *levels])[["covers", "length", "error"]]
    for count in range(len(levels), -1, -1):
        table = table.groupby([*by, *levels[:count]], sort=False).mean()
    return table.assign(covers=100 * table["covers"], error=np.sqrt(table["error"]))
