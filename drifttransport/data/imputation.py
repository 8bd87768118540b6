"""Find a frame's missing covariates, and complete them several times in each source and arm."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._utils.text import plural
from .._utils.typing import Array, IntArray, Mask
from ..exceptions import DataError, FormulaError
from ..findings.base import Finding
from ..findings.imputation import FixedSubsetOnImputed, NeverMeasured
from ..findings.rows import Counts
from ..formula.frames import keep_rows, level_codes
from ..formula.scope import Scope
from ..formula.terms import Terms
from ..source import ARMS, CONTROL, TREATED, Source
from .build import Variables, exclude_rows
from .imputer import Chain, Covariate, Relation
from .imputer_models import OutcomeEvidence
from .response import read_response
from .roles import ModelOptions, read_source, read_treatment
from .rows import SourceRows
from .subset import columns_read, subset_mask

_LEAST_OBSERVED = 5
_FEW_VALUES = 5  # a number with no more is imputed as a factor

#: By column: the frame's rows with a gap, and the row whose value each one gets.
Donors = Mapping[Any, tuple[IntArray, Any]]


def filled(frame: pd.DataFrame, donors: Donors) -> pd.DataFrame:
    """The frame with values copied between its rows, which keeps every dtype."""
    frame = frame.copy(deep=False)
    for name, (gaps, givers) in donors.items():
        rows = np.arange(len(frame))
        rows[gaps] = givers
        frame[name] = frame[name].array.take(rows)
    return frame


def _numbers(column: pd.Series) -> Array:
    """A column's values from its least, or else its levels' codes; NaN if missing."""
    if column.dtype.kind in "mM":
        return (column - column.min()).dt.total_seconds().to_numpy(float)
    if column.dtype.kind in "fiu":
        return (column.astype(float) - float(column.min())).to_numpy(float)
    return np.where(column.isna(), np.nan, level_codes(column)[0])


def _term_columns(
    terms: Terms, values: Mapping[str, pd.Series], codes: Mapping[str, IntArray]
) -> Array:
    table = {name: column.array.take(codes[name]) for name, column in values.items()}
    return np.nan_to_num(terms.rebuild(pd.DataFrame(table))[:, 1:])


@dataclass(frozen=True, eq=False)
class _Cell:
    """The frame's ``rows`` that are modelled together, and those of them that are ``wanted``."""

    source: Source
    arm: int | None
    rows: IntArray
    wanted: Mask

    def __str__(self) -> str:
        if self.arm is None:
            return f"the {self.source}"
        return f"the {self.source}'s {ARMS[self.arm]} arm"


class Gaps:
    """The missing covariates among the rows that could be used.

    Those include any that ``subset`` leaves out only for a covariate that is imputed, since a gap
    may hide such a value.
    """

    def __init__(self, variables: Variables, scope: Scope, options: ModelOptions) -> None:
        self._variables = variables
        self._scope = scope
        self._options = options
        self._horizon = variables.horizon(options)
        self._needed = {
            source: list(dict.fromkeys(names))
            for source, names in variables.required.covariates.items()
        }
        incomplete = [name for name in variables.required.imputable if scope.column(name).hasnans]
        self.chosen = subset_mask(scope.frame, options.subset)
        #: The incomplete covariates that decide whether a row is in the subset.
        self.deciding = columns_read(scope.frame, options.subset, incomplete)
        self._sources, self._treatment, self._weights = self._read_rows(self._candidates())
        self._gaps: dict[Any, Mask] = {}
        for name in incomplete:
            needing = [self._sources[source] for source in Source if name in self._needed[source]]
            gaps = ~scope.observed([name]) & np.any(needing, axis=0)
            if gaps.any():
                self._gaps[name] = gaps

    def _candidates(self) -> Mask:
        """The rows that the subset would keep, given the deciding values of some row it keeps."""
        rows = self.chosen.copy()
        givers = np.flatnonzero(rows & self._scope.observed(self.deciding))
        if not (self.deciding and len(givers)):
            return rows
        everyone = np.arange(len(rows))
        rng = np.random.default_rng(0)
        for _ in range(20):
            donors = dict.fromkeys(self.deciding, (everyone, rng.choice(givers, len(rows))))
            rows |= subset_mask(filled(self._scope.frame, donors), self._options.subset)
        return rows

    def _read_rows(self, rows: Mask) -> tuple[SourceRows, Array, Array | None]:
        """The rows that imputation can keep, and every row's treatment and weight."""
        variables = self._variables
        scope = self._scope
        options = self._options
        nowhere = np.zeros_like(rows)
        sources = SourceRows(trial=~nowhere, cohort=nowhere, unknown=nowhere)
        if variables.source is not None:
            sources = read_source(scope, variables.source, rows, options)
        eligible, arms, weights = exclude_rows(variables, scope, options, sources, rows)
        rows = eligible.rows.known.copy()
        if arms is None:
            treatment = np.full(len(rows), np.nan)
            treatment[rows], _ = read_treatment(variables.treatment, scope, rows, options.treated)
        else:
            treatment = arms.values
        rows &= ~(sources.trial & np.isnan(treatment))
        for source in Source:
            for name in self._needed[source]:
                seen = scope.observed([name])
                if name == options.trials or not seen[rows & sources[source]].any():
                    rows &= seen | ~sources[source]
        return sources.among(rows), treatment, weights

    @property
    def counts(self) -> dict[str, Counts]:
        """Each imputed column's gaps, by source."""
        return {name: self._sources.count(gaps) for name, gaps in self._gaps.items()}

    def findings(self) -> list[Finding]:
        return [*self._never_measured(), *self._fixed_subset()]

    def _never_measured(self) -> Iterator[Finding]:
        trials = self._options.trials
        if trials is None:
            return
        in_trial = self._sources.trial
        labels = self._scope.column(trials)[in_trial].to_numpy()
        for name, gaps in self._gaps.items():
            lacking = pd.Series(gaps[in_trial]).groupby(labels).all()
            if lacking.any():
                yield NeverMeasured(column=name, trials=tuple(lacking.index[lacking]))

    def _fixed_subset(self) -> Iterator[Finding]:
        """Columns whose observed values a fixed subset seems to have been chosen by."""
        if callable(self._options.subset):
            return
        for name in self._gaps:
            column = self._scope.column(name)
            values = _numbers(column)
            kept = values[self.chosen]
            left = values[~self.chosen & ~np.isnan(values)]
            if column.dtype.kind in "fiumM":
                alike = (np.nanmin(kept) <= left) & (left <= np.nanmax(kept))
            else:
                alike = np.isin(left, kept)
            if len(left) >= 10 and not alike.any():
                yield FixedSubsetOnImputed(name)

    def _cells(self) -> Iterator[_Cell]:
        """Each arm of each source. Rows with no treatment are imputed from their whole source."""
        for source in Source:
            in_source = self._sources[source]
            for arm in (CONTROL, TREATED, None):
                own = np.isnan(self._treatment) if arm is None else self._treatment == arm
                rows = np.flatnonzero(in_source if arm is None else in_source & own)
                if any(gaps[in_source & own].any() for gaps in self._gaps.values()):
                    yield _Cell(source, arm, rows, own[rows])

    @cached_property
    def _relations(self) -> list[Terms]:
        """The terms that are not just a covariate, with levels and knots from a rough fill."""
        rng = np.random.default_rng(0)
        donors = {}
        for name, gaps in self._gaps.items():
            givers = np.flatnonzero(self._scope.observed([name]) & self._sources.known)
            donors[name] = np.flatnonzero(gaps), rng.choice(givers, gaps.sum())
        rough = Scope(filled(self._scope.frame, donors), self._scope.namespace)
        parts = self._variables.covariates.values()
        found = []
        for code in dict.fromkeys(code for part in parts for code in part.transformed):
            # A term that depends on other rows, or fails outside the subset, is left to the rest.
            with suppress(DataError, FormulaError):
                terms = Terms(code, rough, intercept=True)
                rows = self._sources.known & rough.observed(terms.columns)
                count = int(rows.sum())
                terms.learn(rough, rows, np.ones(count, dtype=bool), np.arange(count))
                terms.transform(rough.frame.iloc[np.flatnonzero(rows)[:50]])
                found.append(terms)
        return found

    @cached_property
    def _outcome(self) -> Callable[[IntArray], OutcomeEvidence]:
        """What the outcome says on some rows. Nothing that is imputed enters it.

        A change score is read as if everyone had the same baseline. If that loses the detail of
        its other columns, they stand in for it.
        """
        responses = self._variables.responses
        names = [name for part in responses for name in part.columns]
        rows = self._sources.known
        everyone = np.arange(len(rows))
        held = {}
        for name in self._gaps.keys() & set(names):
            values = np.where(rows, _numbers(self._scope.column(name)), np.nan)
            held[name] = everyone, np.nanargmin(np.abs(values - np.nanmedian(values)))
        scope = Scope(filled(self._scope.frame, held), self._scope.namespace)
        order = (rows.cumsum() - 1).clip(0)
        try:
            response = read_response(responses, self._horizon, scope, rows, order)
        except DataError:
            if not held:
                raise
        else:
            follow_up = response.follow_up
            ending = response.ending
            if follow_up is not None and ending is not None:
                return lambda own: OutcomeEvidence.of_times(follow_up[own], ending[own])
            if not held or pd.Series(response.values).nunique() > _FEW_VALUES:
                return lambda own: OutcomeEvidence.of_values(response.values[own, None])
        others = np.column_stack([_numbers(scope.column(n)) for n in names if n not in held])
        return lambda own: OutcomeEvidence.of_values(others[own])

    def _covariate(self, name: Any, cell: _Cell) -> tuple[Covariate, IntArray]:
        """A covariate in a cell, and a row of the frame that has each of its values."""
        column = self._scope.column(name).take(cell.rows)
        numbers = _numbers(column)
        seen = np.flatnonzero(~np.isnan(numbers))
        if len(seen) < min(_LEAST_OBSERVED, len(cell.rows)):
            raise DataError(
                f"Column {name!r} has {plural(len(seen), 'value')} in {cell}, too few to impute "
                "from. Leave the term out, or impute it beforehand."
            )
        values, first, back = np.unique(numbers[seen], return_index=True, return_inverse=True)
        codes = np.full(len(numbers), -1)
        codes[seen] = back
        parts = self._variables.covariates.values()
        coded = any(f.coded and name in f.columns for part in parts for f in part.factors)
        is_number = column.dtype.kind in "fiumM" and len(values) > _FEW_VALUES and not coded
        return Covariate(codes, values if is_number else None), cell.rows[seen[first]]

    def _chain(self, cell: _Cell, rng: np.random.Generator) -> tuple[Chain, dict[Any, IntArray]]:
        covariates = {}
        givers = {}
        for name in self._needed[cell.source]:
            covariates[name], givers[name] = self._covariate(name, cell)
        relations = []
        for terms in self._relations:
            if terms.columns and set(terms.columns) <= covariates.keys():
                values = {}
                for name in terms.columns:
                    column = self._scope.column(name).take(givers[name])
                    values[name] = keep_rows(column, np.ones(len(column), dtype=bool))
                relations.append(Relation(tuple(values), partial(_term_columns, terms, values)))
        outcome = self._outcome(cell.rows)
        if cell.arm is None:
            outcome = OutcomeEvidence.of_values(np.full((len(cell.rows), 1), np.nan))
        if self._options.trials in covariates and any(self._never_measured()):
            outcome = _without_trial_levels(outcome, covariates, self._options.trials)
        others = np.zeros((len(cell.rows), 1))
        if self._weights is not None:
            others = np.nan_to_num(self._weights[cell.rows, None])
        return Chain(covariates, relations, outcome, others, rng), givers

    def draw(self, count: int, seed: int) -> Iterator[Donors]:
        """The donors of ``count`` imputations."""
        places = {name: np.flatnonzero(gaps) for name, gaps in self._gaps.items()}
        chains = []
        for number, cell in enumerate(self._cells()):
            chain, givers = self._chain(cell, np.random.default_rng([seed, 3, number]))
            chains.append((cell, givers, chain.imputations(count)))
        for _ in range(count):
            donors = {name: (rows, rows.astype(np.int32)) for name, rows in places.items()}
            for cell, givers, imputations in chains:
                for name, codes in next(imputations).items():
                    gaps = self._gaps[name][cell.rows]
                    wanted = cell.wanted[gaps]
                    own = places[name].searchsorted(cell.rows[gaps][wanted])
                    donors[name][1][own] = givers[name][codes[wanted]]
            yield donors


def _without_trial_levels(
    outcome: OutcomeEvidence, covariates: Mapping[Any, Covariate], trials: Any
) -> OutcomeEvidence:
    complete = {
        name: covariate.columns(covariate.codes)
        for name, covariate in covariates.items()
        if covariate.observed.all()
    }
    levels = complete.pop(trials)
    return outcome.without_levels(levels, np.hstack([levels[:, :0], *complete.values()]))
