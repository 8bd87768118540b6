"""Overlap, balance, effective sizes and a Table 1, as frames."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.linalg import effective_size, weighted_quantile
from ..._utils.text import listing, plural
from ..._utils.typing import Array, Mask
from ...checks.models import clipped_counts, nuisance_warnings
from ...checks.overlap import OUTSIDE_RANGE, POOR_SUPPORT, moments
from ...data.design import Design, outside_span
from ...data.sample import Sample
from ...estimation.study import Study
from ...estimation.target import Target
from ...exceptions import OverlapWarning
from ...findings.base import Finding, Note
from ...formula.factors import Factor
from ...formula.frames import level_codes
from ...formula.scope import Scope
from ...nuisance.regression import COHORT_PROPENSITY, SAMPLING, TRIAL_PROPENSITY
from ...source import Source
from .arm_check import arm_check
from .results import DiagnosticsResults

POOR_BALANCE = 0.25
_MOST_CODES = 10  # distinct values, past which a number is a measurement
_LEVELS = {"min": 0, "5%": 0.05, "50%": 0.5, "95%": 0.95, "max": 1}


@dataclass(frozen=True, eq=False)
class WeightedGroups:
    """Two groups of rows, and the weights that should make them alike."""

    first: Mask
    second: Mask
    before: Array
    after: Array
    unclipped: Array

    def differences(self, columns: Array) -> tuple[Array, Array]:
        """First minus second, before and after weighting, over the pooled SD before."""
        groups = self.first, self.second
        before, after = (
            [moments(columns[rows], weights[rows]) for rows in groups]
            for weights in (self.before, self.after)
        )
        spread = np.sqrt((before[0][1] + before[1][1]) / 2)
        spread[np.ptp(columns[self.first | self.second], axis=0) == 0] = np.inf
        with np.errstate(divide="ignore"):
            gaps = [(first[0] - second[0]) / spread for first, second in (before, after)]
        return gaps[0], np.where(np.abs(gaps[1]) < 1e-8, 0.0, gaps[1])  # calibration is exact


def between_sources(target: Target) -> WeightedGroups:
    """The trial against the cohort, or against its targeted arm; each weighted to the target."""
    nuisances, sample = target.nuisances, target.nuisances.sample
    after, cohort = sample.weights.copy(), ~sample.in_trial
    after[sample.trial] *= target.transport_weights(Source.TRIAL)
    if target.population.arm is None:
        after[sample.cohort] *= target.transport_weights(Source.COHORT)
    else:
        cohort = sample.cell(Source.COHORT, target.population.arm)
    score = nuisances.probability(SAMPLING)
    clipped, odds = (
        1 / values.clip(1e-12, 1 - 1e-12) - 1 for values in (score.values, score.unclipped)
    )
    offset = len(target.population.sources) == 2  # such rows stand for themselves too
    unclipped = np.where(
        sample.in_source(nuisances.weighting.weighted_source),
        after * (offset + odds) / (offset + clipped),
        after,
    )
    return WeightedGroups(sample.in_trial, cohort, sample.weights, after, unclipped)


def between_arms(target: Target) -> WeightedGroups:
    """The cohort's treated against its controls, each weighted to the target."""
    sample, propensity = target.nuisances.sample, target.nuisances.probability(COHORT_PROPENSITY)
    weights = sample.weights.copy()
    weights[sample.cohort] *= target.transport_weights(Source.COHORT)
    after, unclipped = (
        weights / np.where(sample.treatment == 1, values, 1 - values).clip(1e-12)
        for values in (propensity.values, propensity.unclipped)
    )
    return WeightedGroups(
        sample.cell(Source.COHORT, 1),
        sample.cell(Source.COHORT, 0),
        sample.weights,
        after,
        unclipped,
    )


def beyond_trial(columns: Array, n_trial: int) -> Mask:
    """For each cohort row and column, whether it lies outside the trial's range."""
    trial, cohort = columns[:n_trial], columns[n_trial:]
    low, high = trial.min(axis=0), trial.max(axis=0)
    rounding = 1e-6 * (high - low)
    return (cohort < low - rounding) | (cohort > high + rounding)


def _sizes(comparison: WeightedGroups, first: str, second: str) -> dict[str, tuple[float, ...]]:
    return {
        name: (
            int(rows.sum()),
            *(effective_size(w[rows]) for w in (comparison.after, comparison.unclipped)),
        )
        for name, rows in ((first, comparison.first), (second, comparison.second))
    }


def _support_note(outside: Mask, beyond: pd.Series, sample: Sample, warned: bool) -> Finding:
    share = np.average(outside, weights=sample.weights[sample.cohort])
    text = f"Outside the trial's support: {plural(int(outside.sum()), 'cohort row')}"
    text += f" ({share:.1%}{' of its weight' * bool(np.ptp(sample.weights[sample.cohort]))})"
    culprits = beyond[beyond > 0].sort_values(ascending=False)
    text += f", beyond its range in {listing(culprits.index)}." if len(culprits) else "."
    # Even with identical sources, 2/(n + 1) of the cohort is beyond each column's range.
    if not warned and share > POOR_SUPPORT + (2 * len(beyond) + 1) / (sample.n_trial + 1):
        return Note(f"Poor overlap. {text} Consider restricting the cohort.", OverlapWarning)
    return Note(text)


def _balance_notes(balance: pd.DataFrame) -> list[Finding]:
    worst = balance.filter(like="after").abs().max(axis=1)
    if not (worst > POOR_BALANCE).any():
        return []
    text = (
        f"Weighting leaves a standardised difference above {POOR_BALANCE} in "
        f"{listing(worst.index[worst > POOR_BALANCE])}. Enrich the weighting models, or "
        "restrict the data to where the groups overlap."
    )
    return [Note(text, OverlapWarning)]


def _tables(study: Study) -> tuple[list[Finding], list[Any]]:
    """The findings and tables of one imputation, in the order of the result's attributes."""
    design, sample, nuisances = study.design, study.design.sample, study.nuisances()
    names, columns = design.features["covariates"].names[1:], design.columns["covariates"][:, 1:]
    index, sources = design.frame.index[design.positions], between_sources(target := study.target)
    score, used, own_names = nuisances.weighting.sampling_score, [SAMPLING, TRIAL_PROPENSITY], []
    nuisances.weighting.trial_propensity(sample.trial)
    known = {"in_trial": sample.in_trial, "treatment": sample.treatment, "weight": sample.weights}
    scores = pd.DataFrame({**known, "sampling_score": score}, index)
    balance = dict(zip(("before", "after"), sources.differences(columns), strict=True))
    first = "Trial" + f", weighted to {target.label}" * (target.population.includes(Source.COHORT))
    second = (
        f"Cohort, weighted to {target.label}"
        if target.population.includes(Source.TRIAL)
        else target.population.short_name
    )
    if not target.population.is_whole_cohort:
        scores["transport_weight"] = sources.after * (sources.first | sources.second)
    sizes = _sizes(sources, first, second)
    groups: dict[str, tuple[Array, Mask]] = {
        "Sampling score, trial": (score, sources.first),
        "Sampling score, cohort": (score, sources.second),
    }
    if min(sample.cell(Source.COHORT, arm).sum() for arm in (0, 1)) > 1:
        used, arms = [*used, COHORT_PROPENSITY], between_arms(target)
        scores["cohort_propensity"] = propensity = nuisances.weighting.cohort_propensity
        balance |= zip(("arms_before", "arms_after"), arms.differences(columns), strict=True)
        if study.spec.has_own_terms(Source.COHORT):
            scores["cohort_propensity"] = np.where(sample.in_trial, np.nan, propensity)
            own = design.features["cohort propensity"].names
            extra = [j for j, name in enumerate(own) if j and name not in names]
            gaps = arms.differences(design.columns["cohort propensity"][:, extra])
            found = dict(zip(("arms_before", "arms_after"), gaps, strict=True))
            balance = {k: np.r_[v, found.get(k, [np.nan] * len(extra))] for k, v in balance.items()}
            own_names = [own[j] for j in extra]
        sizes |= _sizes(arms, "Cohort treated, weighted", "Cohort control, weighted")
        groups["Propensity, cohort treated"] = propensity, arms.first
        groups["Propensity, cohort control"] = propensity, arms.second
    if sample.summary_size:  # the cohort's rows are only the trial's again
        scores, sizes[second] = scores[sample.trial], (sample.summary_size,) * 3
        del groups["Sampling score, cohort"]
    levels = np.array(list(_LEVELS.values()))
    quantiles = [
        weighted_quantile(v[rows], sample.weights[rows], levels) for v, rows in groups.values()
    ]
    beyond = beyond_trial(columns, sample.n_trial)
    outside = beyond.any(axis=1) | (score[sample.cohort] < (1 - 1e-9) * score[sample.trial].min())
    differences = pd.DataFrame(balance, names + own_names)
    findings = nuisance_warnings(study, nuisances, used, strict=False)
    harmless = not target.population.includes(Source.COHORT)
    warned = harmless or any(OUTSIDE_RANGE in note.text for note in findings)
    if not sample.summary_size:
        findings.append(
            _support_note(outside, pd.Series(beyond.sum(axis=0), names), sample, warned)
        )
    return findings, [
        scores,
        pd.DataFrame(quantiles, list(groups), list(_LEVELS)),
        differences,
        pd.DataFrame(list(sizes.values()), list(sizes), ["rows", "effective", "before_clipping"]),
        pd.Series({str(name): n for name, n in clipped_counts(nuisances, used).items()}),
        pd.Series(outside, index[sample.cohort], name="outside_support")[
            : sample.nobs - sample.n_trial
        ],
        pd.Series(sources.after[sample.trial], index[sample.trial], name="weight"),
        table_one(design, sources, target.population.includes(Source.TRIAL)),
    ]


def mean_table(tables: Sequence[Any]) -> Any:
    """The mean of frames or series over imputations; counts and flags keep their types."""
    if len(tables) == 1:
        return tables[0]
    if isinstance(first := tables[0], pd.DataFrame):
        return pd.DataFrame(
            {name: mean_table([t[name] for t in tables]).array for name in first}, first.index
        )
    mean: Any = sum(table.astype(float) for table in tables) / len(tables)
    mean = mean if mean.index.equals(first.index) else mean.reindex(first.index)
    return mean if first.dtype.kind == "f" else mean.round().astype(first.dtype)


def diagnose(model: Any, study: Study) -> DiagnosticsResults:
    findings, each = zip(*map(_tables, study.each), strict=True)
    tables, (means, arm_notes) = (
        [mean_table(same) for same in zip(*each, strict=True)],
        arm_check(study),
    )
    found = findings[0] + _balance_notes(tables[2]) + arm_notes
    study.announce(found)
    return DiagnosticsResults(model, study, found, *[*tables, means])


def _keeps_order(factor: Factor, data: pd.DataFrame, values: Any) -> bool:
    """Whether a factor is a spline, bands or a rising or falling function of one number."""
    raw = data[factor.columns[0]] if len(factor.columns) == 1 else None
    if raw is None or raw.dtype.kind not in "fiu" or re.search("[=!]=|isin", factor.name):
        return False
    if values.ndim == 2:
        return factor.name.count("(") == 1 + factor.name.count("Q(")
    codes, levels = level_codes(values)
    steps, distinct = np.diff(codes[np.argsort(raw.to_numpy())]), raw.nunique()
    bands = values.dtype.kind not in "fiu" and distinct > _MOST_CODES
    return bool(bands or len(levels) == distinct) and not steps.min() < 0 < steps.max()


def _described(factor: Factor, data: pd.DataFrame, values: Any, levels: bool) -> dict[str, Array]:
    """A factor's values, or a share for each of its ``levels``."""
    name = factor.columns[0] if factor.bare else factor.name
    if values.ndim == 2:
        return {f"{name}[{j}]": column for j, column in enumerate(values.T)}
    if not levels or values.dtype.kind == "b":
        return {name: values.to_numpy(float)}
    codes, found = level_codes(values)
    if len(factor.columns) == 1 and level_codes(data[factor.columns[0]])[1] == found:
        name = factor.columns[0]
    return {f"{name}[{level}]": 1.0 * (codes == code) for code, level in enumerate(found)}


def _unmatched(design: Design, columns: Array) -> Mask:
    """Whether each column's mean in the cohort is unknown, since its summaries do not give it."""
    if design.sds is None:
        return np.zeros(columns.shape[1], dtype=bool)
    return outside_span(design.sample.features["sampling"], columns)


def _variables(design: Design) -> dict[str, Array]:
    """The covariates as they were fitted; a number stands in for terms that keep its order."""
    terms, found = design.features["covariates"].terms, dict[str, Array]()
    rows, back = np.unique(design.positions, return_inverse=True)
    used = np.zeros(len(design.frame), dtype=bool)
    used[rows] = True
    data = Scope(design.frame, {}).table(terms.columns, used)
    values = {factor: factor.evaluate(data).values for factor in terms.factors}
    recoded = {
        name
        for factor, own in values.items()
        if not factor.bare
        and (
            not _keeps_order(factor, data, own)
            or _unmatched(design, data[list(factor.columns)].to_numpy(float)[back]).any()
        )
        for name in factor.columns
    }
    for factor, own in values.items():
        levels = factor.name in terms.categorical
        codes = levels and own.dtype.kind in "fiu"
        if factor.bare or codes or not factor.columns or recoded.intersection(factor.columns):
            found |= _described(factor, data, own, levels)
        else:
            found[factor.columns[0]] = data[factor.columns[0]].to_numpy(float)
    return {name: values[back] for name, values in found.items()}


def table_one(design: Design, sources: WeightedGroups, weighted_cohort: bool) -> pd.DataFrame:
    variables = _variables(design)
    columns = np.array(list(variables.values())).reshape(len(variables), len(design.sample)).T
    table = {}
    for name, rows, weights in (
        ("trial", sources.first, sources.before),
        ("weighted", sources.first, sources.after),
        ("cohort", sources.second, sources.before),
        *[("weighted_cohort", sources.second, sources.after)] * weighted_cohort,
    ):
        table[f"{name}_mean"], variance = moments(columns[rows], weights[rows])
        table[f"{name}_sd"] = np.sqrt(variance / (1 - 1 / effective_size(weights[rows])))
    table["smd_before"], table["smd_after"] = sources.differences(columns)
    if design.sds is not None:
        unknown = _unmatched(design, columns)
        for name in ("cohort_mean", "smd_before", "smd_after"):
            table[name] = np.where(unknown, np.nan, table[name])
        binary = np.isin(columns, (0, 1)).all(axis=0)
        shares = np.sqrt(
            np.where(binary, table["cohort_mean"] * (1 - table["cohort_mean"]), np.nan)
        )
        table["cohort_sd"] = np.array(
            [design.sds.get(n, sd) for n, sd in zip(variables, shares, strict=True)]
        )
    return pd.DataFrame(table, list(variables))
