"""How an estimate's errors are found: from its influence, by a sandwich, or by the bootstrap."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._utils.checks import check_choice
from .._utils.parallel import Execution
from .._utils.typing import Array, IntArray
from ..data.basis import Scaling
from ..findings.base import announce
from ..nuisance.fitted import Nuisances
from ..source import Source
from .bootstrap import Draws, Statistic, bootstrap, check_n_boot
from .estimate import PointEstimate, cluster_df
from .study import Study

INFLUENCE, SANDWICH, BOOTSTRAP, NONE = "influence", "sandwich", "bootstrap", "none"
DEFAULT_DRAWS = 500
SMALL_CELLS = 100_000
NO_ERRORS = "No bootstrap was run (n_boot=0), so this estimate has no standard error."


@dataclass(frozen=True)
class CovarianceOptions:
    """The ``cov_type`` and ``n_boot`` options, checked."""

    cov_type: str
    n_boot: int | None
    execution: Execution

    def __post_init__(self) -> None:
        check_choice("cov_type", self.cov_type, ("auto", BOOTSTRAP, SANDWICH))
        if self.n_boot is not None:
            check_n_boot(self.n_boot)

    @property
    def draws(self) -> int:
        return DEFAULT_DRAWS if self.n_boot is None else int(self.n_boot)

    def kind(self, study: Study) -> str:
        """The kind of errors to use. Auto goes by the data's size, so that it is reproducible."""
        obstacle = None
        if study.learner_label != "linear":
            obstacle = f"learner={study.learner_label!r}: it needs linear learners"
        elif study.spec.has_own_terms(Source.TRIAL):
            obstacle = "trial_only= or trials="
        elif study.split == "holdout":
            obstacle = "split='holdout', whose folds share out each arm"
        if self.cov_type == SANDWICH:
            if obstacle:
                raise ValueError(
                    f"cov_type='sandwich' is not available with {obstacle}. Use 'bootstrap'."
                )
            return SANDWICH
        large = len(study.design.sample) * len(study.each) * study.width > SMALL_CELLS
        if self.cov_type == "auto" and self.n_boot is None and large and not obstacle:
            return SANDWICH
        return BOOTSTRAP if self.draws else NONE


@dataclass(frozen=True, eq=False)
class Resampling:
    """A bootstrap that runs when its draws are first read."""

    statistic: Statistic
    nuisances: Nuisances
    seed: int
    n_boot: int
    execution: Execution

    @cached_property
    def draws(self) -> Draws:
        sample = self.nuisances.sample
        holdout = self.nuisances.folds.holdout_labels
        draws = bootstrap(self.statistic, sample, self.n_boot, self.seed, self.execution, holdout)
        announce(draws.findings)
        return draws


@dataclass(frozen=True, eq=False)
class DrawnParams:
    """One fit's parameters, read from a bootstrap that several fits may share.

    ``columns`` picks the effect and then the drift's coefficients, which were drawn on the columns'
    ``scaling`` and in multiples of ``unit``.
    """

    resampling: Resampling
    columns: IntArray
    scaling: Scaling
    unit: float = 1.0

    @cached_property
    def draws(self) -> Draws:
        draws = self.resampling.draws
        values = draws.values[:, self.columns]
        values[:, 1:] = self.scaling.restore(self.unit * values[:, 1:])
        return Draws(values, draws.failures)


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of the effect and any estimated drift, in the user's units.

    A sandwich keeps ``drawn`` too, in case percentile intervals are asked for.
    """

    kind: str
    covariance: Array
    df: float = np.inf
    drawn: DrawnParams | None = None
    imputations: tuple["Covariance", ...] = ()

    @classmethod
    def of_measure(cls, measure: PointEstimate) -> "Covariance":
        return cls(INFLUENCE, np.array([[measure.se**2]]), measure.df)

    @classmethod
    def of_drift(cls, kind: str, drawn: DrawnParams, sandwich: Array | None) -> "Covariance":
        """For a fit with an estimated drift; ``sandwich`` is on the scaled columns."""
        size = len(drawn.columns)
        covariance = np.full((size, size), np.nan)
        if sandwich is not None:
            restore = np.eye(size)
            restore[1:, 1:] = drawn.scaling.restore(restore[1:, 1:])
            covariance = restore.T @ sandwich @ restore
        elif kind == BOOTSTRAP:
            covariance = np.cov(drawn.draws.values, rowvar=False)
        df = cluster_df(drawn.resampling.nuisances.sample)
        return cls(kind, covariance, df, drawn if drawn.resampling.n_boot else None)

    @property
    def used_draws(self) -> Draws | None:
        """The draws behind the covariance, over any imputations."""
        if self.kind != BOOTSTRAP:
            return None
        if self.drawn is not None:
            return self.drawn.draws
        parts = [part.drawn.draws for part in self.imputations if part.drawn is not None]
        failures = Counter[str]()
        for draws in parts:
            failures.update(draws.failures)
        return Draws(np.vstack([draws.values for draws in parts]), dict(failures))
