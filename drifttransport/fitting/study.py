"""A design with its learners and split, and the nuisances that its methods share."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._checks import plural
from .._typing import Array
from ..design.basis import DriftBasis
from ..design.build import Design
from ..design.features import whiten
from ..estimators.bounds import Bounds, sharp_bounds
from ..estimators.sensitivity import benchmark
from ..exceptions import DataError, Note
from ..nuisance.fitted import ARMS, Nuisances
from ..nuisance.protocols import Learner
from ..nuisance.splitting import DEFAULT_FOLDS, Folds


@dataclass(frozen=True, eq=False)
class Study:
    """One set of rows, and everything fitted on it so far."""

    design: Design
    bases: list[DriftBasis]
    learners: dict[str, Learner]
    learner_label: str
    split: str | int
    clip: float
    seed: int
    _nuisances: dict[tuple[str | int, int], Nuisances] = field(default_factory=dict)
    _bounds: dict[tuple[float, str], Bounds] = field(default_factory=dict)

    def nuisances(self, parts: int = 2, split: str | int | None = None) -> Nuisances:
        """``parts`` is two or, where a drift is estimated, three; it matters in a holdout."""
        split = split or self.split
        key = split, parts if split == "holdout" else 0
        if key not in self._nuisances:
            folds = Folds.of(self.design.sample, split, parts, self.seed)
            self._nuisances[key] = Nuisances(self.design.sample, self.learners, folds, self.clip)
        return self._nuisances[key]

    @property
    def two_way(self) -> Nuisances | None:
        """The known-drift nuisances, where they differ from an estimated drift's."""
        return self.nuisances() if self.split == "holdout" else None

    @property
    def out_of_sample(self) -> Nuisances:
        """The model's split, or cross-fitting if it has none."""
        return self.nuisances(split=DEFAULT_FOLDS if self.split == "none" else None)

    def bounds(self, gamma: float, quantile: str = "residual") -> Bounds:
        if (gamma, quantile) not in self._bounds:
            features = whiten(self.design.columns["outcome"]) if quantile == "regression" else None
            self._bounds[gamma, quantile] = sharp_bounds(self.nuisances(), gamma, features)
        return self._bounds[gamma, quantile]

    @cached_property
    def benchmarks(self) -> dict[str, Array]:
        """For each term of the cohort propensity, the odds ratios of leaving it out."""
        features, columns = self.design.features["propensity"], self.design.columns["propensity"]
        found = {}
        for term, positions in features.term_columns.items():
            # A constant in a term's place leaves a pipeline the columns that it expects.
            remaining = columns.copy(order="F")
            remaining[:, positions] = columns[:, positions].mean(axis=0)
            remaining = whiten(remaining) if features.whitened else remaining
            found[term] = benchmark(self.nuisances(), remaining)
        return found

    def check_arms(self, trial: bool) -> None:
        source, labels = "trial" if trial else "cohort", self.design.labels
        for arm, name in enumerate(ARMS):
            count = int(self.design.sample.cell(trial, arm).sum())
            if count < 2:
                raise DataError(
                    f"The {source} has {plural(count, f'{name} row')} in column "
                    f"{labels['treatment']!r} (treated is {labels['treated']}); each arm needs "
                    "more. Check treated=, any subset, and the rows dropped as missing."
                    + ("" if trial else " fit_known_drift() needs no cohort arms.")
                )
            if self.design.sample.clusters_in(trial, arm) < 2:
                raise DataError(
                    f"The {source}'s {name} rows are all one cluster of {labels['groups']!r}, so "
                    "the effect cannot be told from that cluster's own. Each arm needs several."
                )

    @property
    def has_cohort_responses(self) -> bool:
        sample = self.design.sample
        return all(np.isfinite(sample.outcome[sample.cell(False, a)]).sum() > 1 for a in (0, 1))

    def complete(self, method: str) -> "Study":
        """The study without the cohort's rows that lack an outcome or treatment."""
        design, sample = self.design, self.design.sample
        gaps = {"outcome": np.isnan(sample.outcome), "treatment": np.isnan(sample.treatment)}
        lacking = [
            f"{role} {design.labels[role]!r}"
            for role, gap in gaps.items()
            if gap[sample.cohort].all()
        ]
        if lacking:
            raise DataError(
                f"{method}() needs the cohort's {' and '.join(lacking)}, which no cohort row "
                "has. With covariates only, use fit_known_drift() and diagnostics()."
            )
        rows = np.flatnonzero(~(gaps["outcome"] | gaps["treatment"]))
        study, lost = self, len(sample) - len(rows)
        if lost:
            note = Note(
                f"Dropped {plural(lost, 'cohort row')} with no outcome or treatment, so the "
                "effect is that among the other cohort rows. fit_known_drift() keeps them."
            )
            dropped = {**design.dropped, "cohort": design.dropped["cohort"] + lost}
            design = replace(design.take(rows), dropped=dropped, notes=(*design.notes, note))
            study = replace(self, design=design, _nuisances={}, _bounds={})
        study.check_arms(trial=False)
        if np.ptp(study.design.sample.outcome[study.design.sample.cohort]) == 0:
            raise DataError(
                f"The outcome {design.labels['outcome']!r} is constant in the cohort. If that is "
                "a placeholder, set it to NaN and use fit_known_drift()."
            )
        return study
