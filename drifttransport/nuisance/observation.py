"""Which outcomes are observed: the models of dropout and censoring, and what they restore."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._utils.linalg import select_rows
from .._utils.typing import Array, Mask
from ..data.sample import role_source
from ..exceptions import DataError
from ..source import ARMS, Source
from .augmentation import Augmentation, Mixture, OutcomeFunction
from .censoring import Censoring
from .hazards import Hazards
from .models import Models
from .probability import Probability
from .regression import NuisanceKey, RegressionTask


@dataclass(frozen=True, eq=False, kw_only=True)
class ObservationModels(Models):
    """Lets the known outcomes stand for those lost to dropout or censoring.

    Its regressions are the chances of a response. A ``lender`` has the same rows and a later
    horizon, and lends its models of censoring and of the events.
    """

    lender: "ObservationModels | None" = None

    @property
    def augments(self) -> bool:
        """Whether a censored row has an augmented outcome, rather than a weight of zero."""
        return self.sample.follow_up is not None and self.spec.censoring == "augmented"

    @property
    def weights_outcomes(self) -> bool:
        """Whether there may be `observation_weights`."""
        return self.sample.dropout or (self.sample.reweighted and not self.augments)

    @property
    def has_outcome(self) -> Mask:
        """The rows whose outcome is known or augmented."""
        return ~self.sample.missing if self.augments else self.sample.known

    def outcome_rows(self, name: NuisanceKey) -> Mask:
        """The rows of an outcome model's arm, in its source or in both, that have an outcome."""
        if name.source is None:
            return (self.sample.treatment == name.arm) & self.has_outcome
        return self.rows(name) & self.has_outcome

    # Dropout

    def rows(self, name: NuisanceKey) -> Mask:
        assert name.source is not None and name.arm is not None
        return self.sample.cell(name.source, name.arm)

    def needs(self, name: NuisanceKey) -> bool:
        if (name.source, name.arm) in self.spec.plan.absent:
            return False
        return self.sample.dropout and bool(self.sample.missing[self.rows(name)].any())

    def task(self, name: NuisanceKey) -> RegressionTask:
        sample = self.sample
        rows = self.rows(name)
        return RegressionTask(
            name, self.features(name), ~sample.missing, sample.weights, rows, (0, 1)
        )

    def probability(self, name: NuisanceKey) -> Probability:
        fit = self.regression(name)
        clusters = self.sample.clusters
        make = partial(Probability, fit, self.folds, clusters, self.spec.clip, one_sided=True)
        return self.cached(make, name)

    def _responding(self, source: Source, arm: int) -> Array | float:
        """P(the outcome is not missing | x) on every row, by one arm's model."""
        name = NuisanceKey("response", source, arm)
        return self.probability(name).values if self.needs(name) else 1.0

    # Censoring

    def _censored_arm(self, source: Source, arm: int) -> tuple[Mask, Array] | None:
        """One arm's rows that have a follow-up, and their weights; None if none is censored."""
        sample = self.sample
        if sample.follow_up is None:
            return None
        rows = sample.cell(source, arm) & ~sample.missing
        time = sample.follow_up[rows]
        censored = ~sample.known[rows]
        if not censored.any():
            return None
        if time[~censored].max(initial=0) <= time[censored].max():
            raise DataError(
                f"No {ARMS[arm]} row of the {source} is followed to the horizon. "
                "Choose an earlier horizon."
            )
        return rows, (sample.weights / self._responding(source, arm))[rows]

    def _hazard_features(self, source: Source, arm: int, rows: Mask) -> Array:
        """On some rows, the outcome model's columns and then those of the source's other learners.

        Censoring may follow a confounder that only the weights' models hold.
        """
        matrices = [self.features(NuisanceKey("outcome", source, arm))]
        for role, matrix in self.sample.features.items():
            is_new = all(matrix is not seen for seen in matrices)
            if is_new and role_source(role) != str(source.other):
                matrices.append(matrix)
        first, *others = select_rows(rows, *matrices)
        if not others:
            return first
        return np.hstack([first, *(matrix[:, 1:] for matrix in others)])

    def _augment(self, source: Source, arm: int) -> Augmentation | None:
        if self.lender is not None:
            return self.lender.augmentation(source, arm)
        found = self._censored_arm(source, arm)
        if found is None:
            return None
        rows, weights = found
        sample = self.sample
        assert sample.follow_up is not None and sample.ending is not None
        hazards = Hazards.fit(
            rows=np.flatnonzero(rows),
            time=sample.follow_up[rows],
            ending=sample.ending[rows],
            censored=~sample.known[rows],
            weights=weights,
            features=self._hazard_features(source, arm, rows),
        )
        return Augmentation(hazards, sample.outcome[rows], np.inf)

    def augmentation(self, source: Source, arm: int) -> Augmentation | None:
        """One arm's augmented outcomes, if any of its rows is censored."""
        if not self.augments:
            return None
        return self.cached(partial(self._augment, source, arm), "augment", source, arm)

    def augmentations(self, name: NuisanceKey) -> list[Augmentation]:
        """Those of the arms that an outcome model learns from, where any row is censored."""
        if name.role != "outcome" or name.arm is None or name.shared:
            return []
        found = (self.augmentation(source, name.arm) for source in name.sources)
        return [augmentation for augmentation in found if augmentation is not None]

    def censoring_model(self, source: Source, arm: int) -> tuple[Mask, Censoring] | None:
        """The rows and model of one arm's censoring, if its outcomes are weighted for any."""

        def make() -> tuple[Mask, Censoring] | None:
            found = None if self.augments else self._censored_arm(source, arm)
            if found is None:
                return None
            rows, weights = found
            sample = self.sample
            assert sample.follow_up is not None
            features = None
            if self.spec.censoring == "cox":
                features = self.features(NuisanceKey("outcome", source, arm))[rows]
            return rows, Censoring(sample.follow_up[rows], ~sample.known[rows], weights, features)

        return self.cached(make, "censoring", source, arm)

    # The outcomes, restored

    def augmented(self, name: NuisanceKey, function: OutcomeFunction) -> Array:
        """A function of Y, allowing for censoring, on an outcome model's rows; elsewhere zero."""
        sample = self.sample
        rows = self.cached(
            lambda: np.flatnonzero(self.outcome_rows(name) & sample.known), "known", name
        )
        values = np.zeros(len(sample))
        values[rows] = function(sample.outcome[rows], rows)
        for augmentation in self.augmentations(name):
            values[augmentation.rows] = augmentation.augmented(function)
        return values

    def mixtures(self, name: NuisanceKey) -> Iterator[Mixture]:
        """The outcomes and masses behind `augmented`, for one arm of one source."""
        found = self.augmentations(name)
        if found:
            return found[0].mixtures()
        rows = np.flatnonzero(self.outcome_rows(name))
        return iter([Mixture(rows, self.sample.outcome[None, rows], np.ones((1, len(rows))))])

    def outcomes(self, name: NuisanceKey) -> Array:
        """Y, augmented on an outcome model's rows. It serves only for what is linear in Y."""
        values = self.sample.outcome
        for found in self.augmentations(name):
            values = values.copy()
            values[found.rows] = found.outcomes
        return values

    def imputed(self, name: NuisanceKey) -> Array:
        """Y, with a draw for each of an outcome model's censored rows.

        It is right only if the event's model is, so it serves where an error costs no validity.
        """
        values = self.sample.outcome.copy()
        for found in self.augmentations(name):
            values[found.rows] = found.imputed
        return values

    def observation_weights(self, source: Source) -> Array | float:
        """On one source's rows, q = R / P(R = 1 | x, arm), where R says that the outcome is known.

        These weights let the known outcomes stand for those lost to dropout, and for censored ones
        unless those are augmented.
        """
        sample = self.sample
        if not self.weights_outcomes or self.has_outcome[sample.source(source)].all():
            return 1.0

        def make() -> Array:
            factor = self.has_outcome * 1.0
            for arm in (0, 1):
                responding = self._responding(source, arm)
                factor = np.where(sample.cell(source, arm), factor / responding, factor)
                found = self.censoring_model(source, arm)
                if found is not None:
                    rows, censoring = found
                    factor[rows] /= np.maximum(censoring.probability, 1e-100)
            return factor[sample.source(source)]

        return self.cached(make, "completeness", source)

    def outcome_weights(self, *sources: Source) -> Array:
        """The sampling weights, times `observation_weights` in these sources."""
        weights = self.sample.weights
        for source in sources:
            factor = self.observation_weights(source)
            if np.ndim(factor):
                weights = weights.copy()
                weights[self.sample.source(source)] *= factor
        return weights

    def pooled_sd(self, *sources: Source) -> float:
        """The outcome's SD over these sources, allowing for dropout and censoring."""
        plan = self.spec.plan
        names = [
            NuisanceKey("outcome", source, arm)
            for source in sources
            for arm in plan.arms(source)
            if arm in plan.fitted_arms
        ]
        rows = np.logical_or.reduce([self.outcome_rows(name) for name in names])
        weights = self.outcome_weights(*sources) * rows

        def mean(function: OutcomeFunction) -> float:
            total = sum(weights @ self.augmented(name, function) for name in names)
            return float(total / weights.sum())

        centre = mean(lambda y, rows: y)
        variance = mean(lambda y, rows: (y - centre) ** 2)
        return float(np.sqrt(max(variance, 0)))

    def squared_residuals(self, name: NuisanceKey, mean: Array) -> Array:
        """(Y - mean)², `augmented`."""
        return self.augmented(name, lambda y, rows: (y - mean[rows]) ** 2)

    def add_influence(self, influence: Array, source: Source, arm: int) -> None:
        """Add, in place, the influence of estimating one arm's `observation_weights`.

        On that arm's rows, ``influence`` must hold terms that are proportional to those weights. A
        flexible model of dropout is taken as known, which errs on the wide side.
        """
        found = self.censoring_model(source, arm)
        if found is not None:
            rows, censoring = found
            influence[rows] += censoring.correction(influence[rows])
        name = NuisanceKey("response", source, arm)
        if not (self.needs(name) and self.regression(name).linear_models):
            return
        chance = self.probability(name)
        leverage = self.leverage(chance.fit)
        unclipped = self.rows(name) & ~chance.clipped(slice(None))
        gradient = -influence * unclipped / chance.values
        by_response = leverage.outcome_gradient((slice(None), gradient))
        influence[leverage.rows] += by_response * leverage.adjusted_residuals

    def add_influences(self, total: Array) -> None:
        """`add_influence` for every column of a matrix, in every arm."""
        if self.weights_outcomes:
            for column, source, arm in itertools.product(total.T, Source, (0, 1)):
                self.add_influence(column, source, arm)
