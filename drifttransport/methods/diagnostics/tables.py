"""Scores, overlap, balance, effective sizes and support, as frames."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._utils.linalg import effective_size, weighted_quantile
from ..._utils.typing import Array, Mask
from ...checks.eligibility import POOR_SUPPORT
from ...checks.fits import clipped_counts
from ...checks.models import nuisance_warnings
from ...data.sample import Sample
from ...estimation.requirements import has_outcome
from ...estimation.study import Study
from ...findings.base import Finding
from ...findings.overlap import OutsideSupport, OutsideTrialRange
from ...nuisance.regression import COHORT_PROPENSITY, SAMPLING, TRIAL_PROPENSITY, NuisanceKey
from ...source import CONTROL, TREATED, Source
from .arm_check import arm_check, no_means, trial_means
from .groups import WeightedGroups, between_arms, between_sources
from .table_one import table_one

_QUANTILES = {"min": 0, "5%": 0.05, "50%": 0.5, "95%": 0.95, "max": 1}


class Tables(NamedTuple):
    """The tables that `DiagnosticsResults` describes."""

    scores: pd.DataFrame
    overlap: pd.DataFrame
    balance: pd.DataFrame
    effective_sizes: pd.DataFrame
    clipped: pd.Series
    outside_support: pd.Series
    weights: pd.Series
    table_one: pd.DataFrame


def _sizes(groups: WeightedGroups, rows: Mask) -> tuple[float, float, float]:
    """A group's rows, and its effective size after and before clipping."""
    after = effective_size(groups.after[rows])
    before = effective_size(groups.unclipped[rows])
    return int(rows.sum()), after, before


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The tables and findings of one study, which has no imputations.

    The rows of a cohort of summaries are only the trial's again, so no table shows them.
    """

    study: Study

    @property
    def sample(self) -> Sample:
        return self.study.design.sample

    @cached_property
    def index(self) -> pd.Index:
        design = self.study.design
        return design.frame.index[design.positions]

    @property
    def names(self) -> list[str]:
        return self.study.design.features["covariates"].names[1:]

    @property
    def columns(self) -> Array:
        return self.study.design.columns["covariates"][:, 1:]

    @cached_property
    def sources(self) -> WeightedGroups:
        return between_sources(self.study.target)

    @cached_property
    def arms(self) -> WeightedGroups | None:
        """The cohort's arms, if it has rows in both."""
        counts = [self.sample.cell(Source.COHORT, arm).sum() for arm in (CONTROL, TREATED)]
        return between_arms(self.study.target) if min(counts) > 1 else None

    @cached_property
    def models(self) -> list[NuisanceKey]:
        """The weighting models that are described, each fitted by now if it needs to be."""
        weighting = self.study.nuisances().weighting
        weighting.probability(SAMPLING)
        weighting.trial_propensity(self.sample.trial)
        if self.arms is None:
            return [SAMPLING, TRIAL_PROPENSITY]
        return [SAMPLING, TRIAL_PROPENSITY, COHORT_PROPENSITY]

    def scores(self) -> pd.DataFrame:
        sample = self.sample
        weighting = self.study.nuisances().weighting
        columns = {
            "in_trial": sample.in_trial,
            "treatment": sample.treatment,
            "weight": sample.weights,
            "sampling_score": weighting.sampling_score,
        }
        scores = pd.DataFrame(columns, self.index)
        if not self.study.plan.population.is_whole_cohort:
            compared = self.sources.first | self.sources.second
            scores["transport_weight"] = self.sources.after * compared
        if self.arms is not None:
            propensity = weighting.cohort_propensity
            if self.study.spec.has_own_terms(Source.COHORT):
                propensity = np.where(sample.in_trial, np.nan, propensity)
            scores["cohort_propensity"] = propensity
        return scores.iloc[: sample.nobs]

    def overlap(self) -> pd.DataFrame:
        weighting = self.study.nuisances().weighting
        levels = np.array(list(_QUANTILES.values()))

        def quantiles(values: Array, rows: Mask) -> Array:
            return weighted_quantile(values[rows], self.sample.weights[rows], levels)

        score = weighting.sampling_score
        found = {"Sampling score, trial": quantiles(score, self.sources.first)}
        if not self.study.plan.kind.summaries:
            found["Sampling score, cohort"] = quantiles(score, self.sources.second)
        if self.arms is not None:
            propensity = weighting.cohort_propensity
            found["Propensity, cohort treated"] = quantiles(propensity, self.arms.first)
            found["Propensity, cohort control"] = quantiles(propensity, self.arms.second)
        return pd.DataFrame(list(found.values()), list(found), list(_QUANTILES))

    def balance(self) -> pd.DataFrame:
        names = self.names
        table = {}
        table["before"], table["after"] = self.sources.differences(self.columns)
        if self.arms is None:
            return pd.DataFrame(table, names)
        table["arms_before"], table["arms_after"] = self.arms.differences(self.columns)
        if self.study.spec.has_own_terms(Source.COHORT):
            design = self.study.design
            own = design.features["cohort propensity"].names
            extra = [j for j in range(1, len(own)) if own[j] not in names]
            before, after = self.arms.differences(design.columns["cohort propensity"][:, extra])
            unknown = np.full(len(extra), np.nan)
            added = {
                "before": unknown,
                "after": unknown,
                "arms_before": before,
                "arms_after": after,
            }
            table = {name: np.concatenate([table[name], added[name]]) for name in table}
            names = names + [own[j] for j in extra]
        return pd.DataFrame(table, names)

    def effective_sizes(self) -> pd.DataFrame:
        population = self.study.plan.population
        trial = "Trial"
        if population.includes(Source.COHORT):
            trial = f"Trial, weighted to {population.label}"
        cohort = population.short_name
        if population.includes(Source.TRIAL):
            cohort = f"Cohort, weighted to {population.label}"
        sizes = {
            trial: _sizes(self.sources, self.sources.first),
            cohort: _sizes(self.sources, self.sources.second),
        }
        if self.study.plan.kind.summaries:
            size = self.sample.n_cohort
            sizes[cohort] = (size, size, size)
        if self.arms is not None:
            sizes["Cohort treated, weighted"] = _sizes(self.arms, self.arms.first)
            sizes["Cohort control, weighted"] = _sizes(self.arms, self.arms.second)
        columns = ["rows", "effective", "before_clipping"]
        return pd.DataFrame(list(sizes.values()), list(sizes), columns)

    @cached_property
    def beyond(self) -> Mask:
        """For each cohort row and column, whether it lies outside the trial's range."""
        trial = self.columns[self.sample.trial]
        cohort = self.columns[self.sample.cohort]
        low = trial.min(axis=0)
        high = trial.max(axis=0)
        rounding = 1e-6 * (high - low)
        return (cohort < low - rounding) | (cohort > high + rounding)

    @cached_property
    def outside(self) -> Mask:
        """For each cohort row, whether any column or its sampling score does."""
        score = self.study.nuisances().weighting.sampling_score
        least = (1 - 1e-9) * score[self.sample.trial].min()
        return self.beyond.any(axis=1) | (score[self.sample.cohort] < least)

    def tables(self) -> Tables:
        study = self.study
        sample = self.sample
        clipped = clipped_counts(study.nuisances(), self.models)
        outside = pd.Series(self.outside, self.index[sample.cohort], name="outside_support")
        weighted = sample.source(study.plan.population.weighted_source)
        return Tables(
            scores=self.scores(),
            overlap=self.overlap(),
            balance=self.balance(),
            effective_sizes=self.effective_sizes(),
            clipped=pd.Series({str(name): count for name, count in clipped.items()}),
            outside_support=outside.iloc[: sample.nobs - sample.n_trial],
            weights=pd.Series(self.sources.after[weighted], self.index[weighted], name="weight"),
            table_one=table_one(study.design, self.sources, study.plan.population),
        )

    def _support(self, *, may_warn: bool) -> OutsideSupport:
        members = self.sources.second[self.sample.cohort]  # those in the population
        weights = self.sample.weights[self.sources.second]
        share = float(np.average(self.outside[members], weights=weights))
        counts = pd.Series(self.beyond[members].sum(axis=0), self.names)
        culprits = counts[counts > 0].sort_values(ascending=False)
        # Even with identical sources, 2/(n + 1) of the cohort is beyond each column's range.
        by_chance = (2 * len(counts) + 1) / (self.sample.n_trial + 1)
        return OutsideSupport(
            rows=int(self.outside[members].sum()),
            arm=self.study.plan.population.arm,
            share=share,
            weighted=bool(np.ptp(weights) > 0),
            columns=tuple(culprits.index),
            poor=may_warn and share > POOR_SUPPORT + by_chance,
        )

    def findings(self) -> list[Finding]:
        study = self.study
        findings = nuisance_warnings(study, study.nuisances(), self.models, strict=False)
        if study.plan.kind.summaries:
            return findings
        warned = any(isinstance(finding, OutsideTrialRange) for finding in findings)
        matters = study.plan.population.includes(Source.COHORT)
        return [*findings, self._support(may_warn=matters and not warned)]


def arm_means(study: Study) -> tuple[pd.DataFrame, list[Finding]]:
    """Each arm's mean from both sources or, beside summaries, from the trial alone."""
    if not has_outcome(study):
        return no_means(), []
    if study.plan.kind.summaries:
        return trial_means(study), []
    return arm_check(study)
