"""A bootstrap within each source and stratum, of rows or of whole clusters."""

import sys
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._utils.checks import check_integer
from .._utils.parallel import Execution
from .._utils.state import single_threaded
from .._utils.typing import Array, IntArray
from ..data.sample import Sample
from ..exceptions import (
    BootstrapError,
    DataError,
    SlowBootstrapWarning,
    SolverError,
    warn,
)
from ..findings.base import Finding
from ..findings.fits import FailedDraws
from ..source import CONTROL, TREATED, Source

Statistic = Callable[[IntArray], Array]

SLOW_SECONDS = 60.0
_TASK_SECONDS = 0.25


def check_n_boot(n_boot: int) -> int:
    if check_integer("n_boot", n_boot, 0) == 1:
        raise ValueError("n_boot must be 0, to skip the bootstrap, or at least 2; got 1.")
    return int(n_boot)


@dataclass(frozen=True, eq=False)
class Resampler:
    """Draws rows. A draw depends only on the seed and its own number.

    ``units`` numbers each row's cluster, and ``strata`` counts the units in each stratum.
    ``arms`` holds, for a holdout, the rows of each source and arm, by fold.
    ``survey`` says that the strata are a survey's, and so may be as small as two units.
    """

    strata: tuple[int, ...]
    units: IntArray | None
    seed: int
    arms: tuple[list[IntArray], ...] = ()
    survey: bool = False

    @classmethod
    def of(cls, sample: Sample, seed: int, holdout: IntArray | None = None) -> "Resampler":
        if sample.strata is not None and (holdout is None or sample.clusters is not None):
            return cls._of_survey(sample, sample.strata, seed)
        if sample.clusters is not None:
            return cls._of_clusters(sample, sample.clusters, seed)
        sizes = sample.n_trial, len(sample) - sample.n_trial
        if holdout is None:
            return cls(strata=sizes, units=None, seed=seed)
        arms: list[list[IntArray]] = []
        for source in Source:
            for arm in (CONTROL, TREATED):
                cell = sample.cell(source, arm)
                folds = np.unique(holdout[cell])
                arms.append([np.flatnonzero(cell & (holdout == fold)) for fold in folds])
        return cls(strata=sizes, units=None, seed=seed, arms=tuple(arms))

    @classmethod
    def _of_survey(cls, sample: Sample, strata: IntArray, seed: int) -> "Resampler":
        units = np.arange(len(sample)) if sample.clusters is None else sample.clusters
        _, first, units = np.unique(units, return_index=True, return_inverse=True)
        _, one, codes = np.unique(strata[first, 0], return_index=True, return_inverse=True)
        sizes = strata[first[one], 1]
        used = np.bincount(codes)
        rank = codes.argsort(kind="stable").argsort() - (used.cumsum() - used)[codes]
        places = (sizes.cumsum() - sizes)[codes] + rank
        return cls(strata=tuple(sizes), units=places[units], seed=seed, survey=True)

    @classmethod
    def _of_clusters(cls, sample: Sample, clusters: IntArray, seed: int) -> "Resampler":
        _, first, units = np.unique(clusters, return_index=True, return_inverse=True)
        units = first.argsort().argsort()[units]  # the trial's clusters come first
        in_trial = int(units[sample.trial].max()) + 1
        if units[sample.cohort].min() < in_trial:  # a cluster in both sources ties them together
            return cls(strata=(len(first),), units=units, seed=seed)
        return cls(strata=(in_trial, len(first) - in_trial), units=units, seed=seed)

    def __call__(self, draw: int) -> IntArray:
        rng = np.random.default_rng([self.seed, 0, draw])
        if self.survey:
            counts = _survey_counts(np.array(self.strata), rng)[self.units]
            return np.arange(len(counts)).repeat(counts)
        # Drawing m - 1 of m clusters undoes the factor (m - 1)/m in the bootstrap's variance.
        fewer = 0 if self.units is None else 1
        counts = np.concatenate(
            [np.bincount(rng.integers(n, size=n - fewer), minlength=n) for n in self.strata]
        )
        # A holdout shares each arm evenly among its folds, and a draw must too. Otherwise the
        # folds' treated shares drift apart, and inverse weighting inflates the error.
        for folds in self.arms:
            total = sum(counts[rows].sum() for rows in folds)
            for rows, extra in zip(folds, rng.permutation(len(folds)), strict=True):
                picks = rng.integers(len(rows), size=(total + extra) // len(folds))
                counts[rows] = np.bincount(picks, minlength=len(rows))
        if self.units is not None:
            counts = counts[self.units]
        return np.arange(len(counts)).repeat(counts)


def _survey_counts(sizes: IntArray, rng: np.random.Generator) -> IntArray:
    """How often each unit is drawn, when each stratum gives as many as it has, m.

    Plain draws have (m - 1)/m of the right variance, and drawing m - 1 would shift weight to the
    larger strata. Repeating the first draw as the second, with chance m / 2(m - 1), gives the
    counts the mean and covariance of Rao and Wu's rescaled weights.
    """
    starts = sizes.cumsum() - sizes
    picks = starts.repeat(sizes) + rng.integers(sizes.repeat(sizes))
    repeated = starts[rng.random(len(sizes)) < sizes / (2 * (sizes - 1))]
    picks[repeated + 1] = picks[repeated]
    return np.bincount(picks, minlength=len(picks))


@dataclass(frozen=True, eq=False)
class Draws:
    """The successful draws, one per row, and the failed ones' count by reason."""

    values: Array
    failures: dict[str, int]

    @property
    def n_failed(self) -> int:
        return sum(self.failures.values())

    @property
    def n_boot(self) -> int:
        return len(self.values) + self.n_failed

    @property
    def findings(self) -> list[Finding]:
        return [self.failed] if self.failures else []

    @property
    def failed(self) -> FailedDraws:
        """What is known of the failed draws, of which there must be some."""
        reason, count = Counter(self.failures).most_common(1)[0]
        return FailedDraws(
            failed=self.n_failed, drawn=self.n_boot, reason=reason, with_reason=count
        )


def _evaluate(job: tuple[Statistic, Resampler], draws: range) -> list[Array | str]:
    """Each draw's statistic, or why its rows allow none. Any other error is a bug."""
    statistic, resampler = job
    results: list[Array | str] = []
    for draw in draws:
        try:
            values = statistic(resampler(draw))
            results.append(values if np.isfinite(values).all() else "A value was not finite.")
        except (DataError, SolverError, np.linalg.LinAlgError) as error:
            results.append(str(error))
    return results


def _timed_first_draw(job: tuple[Statistic, Resampler]) -> tuple[list[Array | str], float]:
    with single_threaded():
        for _ in range(2):
            modules = len(sys.modules)
            started = time.perf_counter()
            first = _evaluate(job, range(1))
            if len(sys.modules) == modules:  # otherwise an import was timed too
                break
        return first, time.perf_counter() - started


def bootstrap(
    statistic: Statistic,
    sample: Sample,
    n_boot: int,
    seed: int,
    execution: Execution,
    holdout: IntArray | None = None,
) -> Draws:
    """Recompute a statistic on ``n_boot`` draws of the sample's rows.

    ``holdout`` gives each row's fold, if the statistic uses one.
    """
    job = statistic, Resampler.of(sample, seed, holdout)
    workers = execution.workers
    with execution.bar(n_boot, "bootstrap", "draw") as bar:
        results, seconds = _timed_first_draw(job)
        bar.update()
        if seconds * n_boot / workers > SLOW_SECONDS:
            warn(
                f"This bootstrap will take about {seconds * n_boot / workers / 60:.0f} min with "
                f"n_boot={n_boot} and n_jobs={execution.n_jobs}. Lower n_boot (0 skips it), "
                "or raise n_jobs.",
                SlowBootstrapWarning,
            )
        size = max(1, min(int(_TASK_SECONDS / (seconds + 1e-6)), n_boot // (4 * workers)))
        tasks = [range(start, min(start + size, n_boot)) for start in range(1, n_boot, size)]
        for batch in execution.map(_evaluate, job, tasks):
            results += batch
            bar.update(len(batch))
    failures = Counter(result for result in results if isinstance(result, str))
    values = [result for result in results if not isinstance(result, str)]
    draws = Draws(np.array(values), dict(failures))
    if len(draws.values) < max(2, n_boot / 2):
        raise BootstrapError(f"{draws.failed.report} Mend that, or pass n_boot=0.")
    return draws
