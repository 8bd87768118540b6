"""Refuse a negative control that would reassure whatever the bias."""

from functools import cached_property

import numpy as np
import pandas as pd

from ..._utils.linalg import standardised, take_rows
from ..._utils.text import listing
from ..._utils.typing import Array
from ...data.design import Design
from ...exceptions import DataError
from ...formula.scope import Scope
from ...formula.terms import Terms

_ROWS = 2000
_MOST_SQUARED = 12  # covariates, whose squares and products are tried too
_MOST_IN_TREE = 20
_UNRELATED = 0.06  # a correlation, below which no tree is grown
_DETERMINED = 0.98  # a share of the variance
_ANOTHER = "Choose an outcome that was measured apart from those, and that treatment cannot affect."


def _ranks(values: Array) -> Array:
    return pd.Series(values).rank().to_numpy()


def _explained(values: Array, predicted: Array) -> float:
    spread = values.var()
    return float(1 - np.mean((values - predicted) ** 2) / spread) if spread > 0 else 0.0


class Guard:
    """Checks controls against a study's outcome, treatment and covariates."""

    def __init__(self, design: Design) -> None:
        self._design = design
        rows = np.arange(design.sample.n_trial, len(design.sample))
        self._rows = np.random.default_rng(0).permutation(rows)[:_ROWS]

    def check_names(self, codes: list[str], scope: Scope) -> None:
        """``codes`` are the control's expression, or its time and event."""
        own = set(scope.origins(name for code in codes for name in Terms(code, scope).columns))
        features = self._design.features.values()
        covariates = set(scope.origins(name for part in features for name in part.terms.columns))
        name = ", ".join(codes)
        if own and own <= covariates:
            raise DataError(
                f"The negative control {name!r} is made of the covariates {listing(sorted(own))}, "
                "so it is adjusted for and can show no bias. Take it out of the formula to use it "
                "as a control, or choose another."
            )

    @cached_property
    def _columns(self) -> Array:
        """The treatment and the cohort's covariates, standardised, on some of its rows."""
        design = self._design
        role = "cohort outcome" if "cohort outcome" in design.columns else "covariates"
        columns = take_rows(design.columns[role], self._rows)
        treatment = np.nan_to_num(design.sample.treatment[self._rows])
        return standardised(np.column_stack([columns, treatment]))

    def _by_regression(self, values: Array, columns: Array) -> float:
        if columns.shape[1] <= _MOST_SQUARED + 2:
            first, second = np.triu_indices(columns.shape[1])
            columns = columns[:, first] * columns[:, second]
        if len(values) < 5 * columns.shape[1]:
            return 0.0
        ridge = 1e-8 * len(values) * np.eye(columns.shape[1])
        slopes = np.linalg.solve(columns.T @ columns + ridge, values @ columns)
        return _explained(values, columns @ slopes)

    @staticmethod
    def _by_tree(values: Array, columns: Array) -> float:
        """Out of sample, on the covariates that a rise or a U in each one says most of."""
        from sklearn.tree import DecisionTreeRegressor

        ranks = _ranks(values)
        centred = ranks - ranks.mean()
        ties = np.maximum(np.abs(centred @ columns), np.abs(centred @ np.abs(columns)))
        if ties.max() < _UNRELATED * len(values) * centred.std():
            return 0.0
        columns = columns[:, np.argsort(-ties)[:_MOST_IN_TREE]]
        half = len(values) // 2
        tree = DecisionTreeRegressor(max_depth=7, random_state=0).fit(columns[:half], ranks[:half])
        return _explained(ranks[half:], tree.predict(columns[half:]))

    def _follows_outcome(self, values: Array, outcome: Array, columns: Array) -> bool:
        """Whether either is a function of the other, perhaps with the covariates."""
        if self._by_tree(values, standardised(_with_one(outcome))) > _DETERMINED:
            return True
        if self._by_tree(outcome, standardised(_with_one(values))) > _DETERMINED:
            return True
        joined = standardised(np.column_stack([columns, values]))
        residuals = [
            outcome - x @ np.linalg.lstsq(x, outcome, rcond=None)[0] for x in (columns, joined)
        ]
        is_explained = bool(residuals[1].var() < 0.02 * residuals[0].var())
        return len(values) > 2 * joined.shape[1] and is_explained

    def check_values(self, control: Design) -> None:
        """Refuse a control that follows from the outcome, or from the treatment and covariates."""
        design = self._design
        name = control.outcome.name
        on_frame = np.full(len(design.frame), np.nan)
        on_frame[control.positions] = control.sample.outcome
        values = on_frame[design.positions[self._rows]]
        outcome = design.sample.outcome[self._rows]
        both = ~np.isnan(values + outcome)
        if both.sum() > 20 and self._follows_outcome(
            values[both], outcome[both], self._columns[both]
        ):
            raise _is_the_outcome(name)
        known = ~np.isnan(values)
        if known.sum() < 40:
            return
        values = values[known] - values[known].mean()
        columns = self._columns[known]
        if any(way(values, columns) > _DETERMINED for way in (self._by_regression, self._by_tree)):
            raise DataError(
                f"The negative control {name!r} follows from the covariates or the treatment, so "
                f"it says nothing of hidden bias. {_ANOTHER}"
            )


def _with_one(values: Array) -> Array:
    return np.column_stack([np.ones(len(values)), values])


def _is_the_outcome(name: str) -> DataError:
    return DataError(
        f"The negative control {name!r} is the outcome itself, or follows from it, so its estimate "
        "holds the effect. Choose an outcome that the treatment cannot affect."
    )
