"""A design with its learners and split, and the nuisances that its methods share."""

from dataclasses import dataclass, field

from ..design.basis import DriftBasis
from ..design.build import Design
from ..design.features import whiten
from ..estimators.bounds import Bounds, sharp_bounds
from ..nuisance.fitted import Nuisances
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
