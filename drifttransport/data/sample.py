"""The validated arrays that every estimator works on."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._utils.linalg import take_rows_by_role
from .._utils.typing import Array, IntArray, Mask
from ..source import Source

EVENT, COMPETING = 1, 2


@dataclass(frozen=True, eq=False)
class Sample:
    """Both sources, stacked with the trial's rows first.

    Attributes
    ----------
    outcome, treatment : ndarray
        Y and A. Either may be NaN in the cohort, and Y wherever it is censored or, with
        ``dropout``, missing.
    n_trial : int
        The number of leading rows with G = 1.
    weights : ndarray
        Positive sampling weights, which average one in each source.
    features : mapping
        Each learner's design matrix, with an intercept in its first column.
    known_propensity : ndarray or None
        The trial's design probabilities; NaN in cohort rows that lack one.
    clusters : ndarray or None
        Cluster codes.
    levels : tuple or None
        The low and high value of a two-valued outcome.
    dropout : bool
        Whether rows that lack only the outcome stay in, and the others are weighted for them.
    follow_up : ndarray or None
        For a time to event, the time observed, cut at the horizon; NaN if it is missing. A
        row with a follow-up but no outcome was censored before the horizon.
    ending : ndarray or None
        What ended that follow-up: `EVENT`, a `COMPETING` event, or 0 for neither.
    strata : ndarray or None
        In two columns, each row's stratum, and how many rows or clusters were sampled in it.
    summary_size : int or None
        For a cohort known only by its summaries, the number of people behind them. Its rows are
        then a copy of the trial's covariates, weighted to match.
    sketch_seed : int or None
        For an imputation that is too large to keep, the seed with which its estimates are sketched.
    """

    outcome: Array
    treatment: Array
    n_trial: int
    weights: Array
    features: Mapping[str, Array]
    known_propensity: Array | None = None
    clusters: IntArray | None = None
    levels: tuple[float, float] | None = None
    dropout: bool = False
    follow_up: Array | None = None
    ending: IntArray | None = None
    strata: IntArray | None = None
    summary_size: int | None = None
    sketch_seed: int | None = None

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def trial(self) -> slice:
        return slice(0, self.n_trial)

    @property
    def cohort(self) -> slice:
        return slice(self.n_trial, None)

    @property
    def n_cohort(self) -> int:
        return self.summary_size or len(self) - self.n_trial

    @property
    def nobs(self) -> int:
        """The number of rows of data."""
        return self.n_trial if self.summary_size else len(self)

    @cached_property
    def in_trial(self) -> Mask:
        mask = np.zeros(len(self), dtype=bool)
        mask[self.trial] = True
        return mask

    @cached_property
    def known(self) -> Mask:
        """The rows that have an outcome."""
        return ~np.isnan(self.outcome)

    @cached_property
    def missing(self) -> Mask:
        """The rows that have no outcome, other than by censoring."""
        return ~self.known if self.follow_up is None else np.isnan(self.follow_up)

    @property
    def reweighted(self) -> bool:
        """Whether rows with an outcome stand in for those without."""
        return self.dropout or self.follow_up is not None

    def source(self, source: Source) -> slice:
        """The rows of one source."""
        return source_rows(source, self.n_trial)

    def in_source(self, source: Source) -> Mask:
        return self.in_trial if source is Source.TRIAL else ~self.in_trial

    def cell(self, source: Source, arm: int) -> Mask:
        """The rows of one arm of one source."""
        mask: Mask = self.treatment == arm
        mask[self.source(source.other)] = False
        return mask

    def clusters_in(self, source: Source, arm: int) -> float:
        """The number of clusters in one arm of one source; infinite if rows are independent."""
        if self.clusters is None:
            return np.inf
        return len(np.unique(self.clusters[self.cell(source, arm)]))

    def take(self, rows: IntArray) -> "Sample":
        """Select rows, given in ascending order and possibly repeated."""
        taken: dict[str, Any] = {}
        for field in fields(self):
            values = getattr(self, field.name)
            if isinstance(values, np.ndarray):
                taken[field.name] = values[rows]
        n_trial = int(rows.searchsorted(self.n_trial))
        features = take_rows_by_role(self.features, rows)
        return replace(self, n_trial=n_trial, features=features, **taken)


def source_rows(source: Source, n_trial: int) -> slice:
    """One source's rows, where the trial's come first."""
    return slice(0, n_trial) if source is Source.TRIAL else slice(n_trial, None)


def own_source(role: str) -> Source | None:
    """The source of a learner's role such as ``"trial outcome"``; None for a shared one."""
    name = role_source(role)
    return Source(name) if name else None


def role_source(role: str) -> str:
    """``"trial"`` for a learner's role such as ``"trial outcome"``; empty for a shared one."""
    return role.rpartition(" ")[0]
