"""Complete the covariates several times, within each source and arm."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._utils.text import plural
from .._utils.typing import Array, IntArray, Mask
from ..exceptions import DataError
from ..findings.rows import Counts
from ..formula.frames import level_codes
from ..formula.scope import Scope
from ..source import ARMS, Source
from .design import Design
from .rows import SourceRows
from .sample import COMPETING, EVENT, Sample

_LEAST_OBSERVED = 5


def _nelson_aalen(time: Array, event: Mask) -> Array:
    """The cumulative hazard at each row's own time."""
    _, codes, counts = np.unique(time, return_inverse=True, return_counts=True)
    return np.cumsum(np.bincount(codes, event) / counts[::-1].cumsum()[::-1])[codes]


def _outcome_columns(sample: Sample, rows: IntArray) -> list[Array]:
    """What the outcome says of the covariates: for a time, each event and its cumulative hazard."""
    missing = sample.missing[rows]
    if sample.follow_up is None or sample.ending is None:
        return [sample.outcome[rows], 1.0 * missing]
    columns = np.full((4, len(rows)), np.nan)
    for k, code in enumerate((EVENT, COMPETING)):
        ended = sample.ending[rows][~missing] == code
        columns[2 * k : 2 * k + 2, ~missing] = (
            ended,
            _nelson_aalen(sample.follow_up[rows][~missing], ended),
        )
    return [*columns, 1.0 * missing]


def _coded(column: pd.Series, *, factor: bool) -> Array:
    """A number as its distance from the least, a factor's level as -1, -2, ...; NaN if missing."""
    if factor or column.dtype.kind not in "fiumM":
        values = -1.0 - level_codes(column)[0]
    else:
        values = column - column.min() if column.dtype.kind in "mM" else column.astype(float)
        values = (values.dt.total_seconds() if values.dtype.kind == "m" else values).to_numpy(float)
        values = values - np.nanmin(values)
    return np.where(column.isna(), np.nan, values)


def _counts(sample: Sample, rows: Mask) -> Counts:
    return Counts(trial=int(rows[sample.trial].sum()), cohort=int(rows[sample.cohort].sum()))


class Gaps:
    """The missing covariates of a frame.

    ``needed`` has the columns that the trial and the cohort each need.
    ``fixed`` columns are never imputed.
    """

    def __init__(
        self, scope: Scope, needed: Mapping[Source, list[str]], sources: SourceRows, fixed: Any
    ) -> None:
        self._scope = scope
        self._needed = needed
        self._gaps: dict[str, Mask] = {}
        self._first: dict[str, IntArray] = {}
        rng = np.random.default_rng(0)
        for source in Source:
            for name in (name for name in needed[source] if name != fixed):
                seen = scope.observed([name])
                gaps = ~seen & sources[source]
                donors = np.flatnonzero(seen & sources[source])
                if gaps.any() and len(donors):
                    self._gaps[name] = self._gaps.get(name, False) | gaps
                    self._first.setdefault(name, np.arange(len(seen)))[gaps] = rng.choice(
                        donors, gaps.sum()
                    )

    def _filled(self, donors: Mapping[str, IntArray]) -> pd.DataFrame:
        """The frame with values copied from the ``donors``' rows, which keeps every dtype."""
        frame = self._scope.frame.copy(deep=False)
        for name, rows in donors.items():
            frame[name] = frame[name].array.take(rows)
        return frame

    @property
    def provisional(self) -> pd.DataFrame:
        """The frame with gaps filled at random, to find which rows are used and their outcomes."""
        return self._filled(self._first)

    def counts(self, design: Design) -> dict[str, Counts]:
        """For each imputed column, its gaps among the rows in use, by source."""
        sample = design.sample
        found = {}
        for name, gaps in self._gaps.items():
            used = gaps[design.positions[: sample.nobs]]
            if used.any():
                found[name] = _counts(sample, used)
        return found

    def _cells(self, design: Design) -> Iterator[tuple[IntArray, Mask, list[str], Array]]:
        """For each source and arm: its frame rows, those to fill in, its columns and their values.

        Rows with no treatment are filled in from their whole source.
        """
        sample, factors = design.sample, set[str]()
        for terms in (features.terms for features in design.features.values()):
            factors.update(n for f in terms.factors if f.coded for n in f.columns)
        for source, arm in itertools.product(
            tuple(Source)[: 2 - bool(sample.summary_size)], (0, 1, None)
        ):
            in_source = sample.in_source(source)
            own = in_source & (
                np.isnan(sample.treatment) if arm is None else sample.treatment == arm
            )
            rows, label = np.flatnonzero(in_source if arm is None else own), str(source)
            positions, names = design.positions[rows], list(dict.fromkeys(self._needed[source]))
            gappy = [
                n for n in names if n in self._gaps and self._gaps[n][design.positions[own]].any()
            ]
            if not gappy:
                continue
            for name in (name for name in names if name in self._gaps):
                seen = int((~self._gaps[name][positions]).sum())
                if seen < min(_LEAST_OBSERVED, len(rows)):
                    where = f"the {label}" + ("" if arm is None else f"'s {ARMS[arm]} arm")
                    raise DataError(
                        f"Column {name!r} has {plural(seen, 'value')} in {where}, too few to "
                        "impute from. Leave the term out, or impute it beforehand."
                    )
            columns = [
                _coded(self._scope.column(n).take(positions), factor=n in factors) for n in names
            ]
            others = [*_outcome_columns(sample, rows), sample.treatment[rows], sample.weights[rows]]
            columns += [v - np.nanmin(v) for v in others if len(np.unique(v[~np.isnan(v)])) > 1]
            yield positions, own[rows], names, np.column_stack([*columns, np.zeros(len(rows))])

    def completed(self, design: Design, count: int, seed: int) -> Iterator[pd.DataFrame]:
        """``count`` imputed frames, given the design of the `provisional` one."""
        from .imputer import draw_missing

        cells = list(self._cells(design))
        for imputation in range(count):
            rng = np.random.default_rng([seed, 3, imputation])
            donors = {name: rows.copy() for name, rows in self._first.items()}
            for positions, wanted, names, matrix in cells:
                drawn = draw_missing(matrix, rng)
                for j, name in ((j, name) for j, name in enumerate(names) if name in donors):
                    gaps, order = np.isnan(matrix[:, j]) & wanted, matrix[:, j].argsort()
                    same = order[matrix[order, j].searchsorted(drawn[gaps, j])]
                    donors[name][positions[gaps]] = positions[same]
            yield self._filled(donors)


def differing_cells(designs: Sequence[Design]) -> dict[str, Counts]:
    """For frames that were imputed elsewhere: by column, the cells that differ between them."""
    first, found = designs[0], {}
    sample, positions = first.sample, first.positions[: first.sample.nobs]
    for design in designs[1:]:
        same = design.sample.n_trial == sample.n_trial and design.frame.index.equals(
            first.frame.index
        )
        if not (same and np.array_equal(design.positions, first.positions)):
            raise DataError(
                "The imputed frames must have the same rows, in the same order, with the same "
                "sources and index; and subset= must not depend on an imputed value."
            )
    names = (name for features in first.features.values() for name in features.terms.columns)
    values = {
        name: [d.frame[name].to_numpy()[positions] for d in designs]
        for name in dict.fromkeys(names)
    }
    values[first.outcome.name] = [d.sample.outcome[: sample.nobs] for d in designs]
    values[first.names.treatment] = [d.sample.treatment[: sample.nobs] for d in designs]
    for name, columns in values.items():
        codes = pd.factorize(np.concatenate(columns))[0].reshape(len(designs), -1)
        differs = np.ptp(codes, axis=0) > 0
        if differs.any():
            found[name] = _counts(sample, differs)
    return found
