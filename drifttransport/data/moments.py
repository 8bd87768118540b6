"""A cohort known only by its published summaries."""

import copy
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._utils.checks import check_integer, check_number
from .._utils.text import listing
from .._utils.typing import Array, IntArray, Mask
from ..exceptions import DataError
from ..findings.data import UnusedSummaries
from ..findings.rows import NoSurveyColumn
from ..formula.columns import as_numbers
from ..formula.frames import as_label, level_codes, mark_sources
from ..formula.parsing import Formula
from ..formula.scope import Scope
from ..formula.terms import Terms
from ..source import Source
from .design import Design, outside_span
from .sample import Sample

_ROUNDING_IN_SD = 0.03


@dataclass(frozen=True)
class Moments:
    """A target population given by its summaries, as a paper's Table 1 has them.

    Pass it as ``target=``. The trial is weighted to match it exactly, as in a matching-adjusted
    indirect comparison, and the errors allow for the summaries' own sampling.

    Parameters
    ----------
    n : int
        The number of people behind the summaries.
    means : mapping
        Each covariate's mean, by its column or by an expression such as ``"I(age > 65)"``. A 0/1
        covariate's is a share between 0 and 1. A factor's is a mapping from level to share, in
        which one level may be left out. Those that the formula does not use are ignored.
    sds : mapping, optional
        Standard deviations, for any of the means.

    Examples
    --------
    >>> table = dt.Moments(n=300, means={"age": 40, "race": 0.7}, sds={"age": 8})
    >>> trial = dt.datasets.load_hiv().data.query("in_trial == 1")  # simulated
    >>> model = dt.DriftTransport.from_formula("cd4 ~ treat | age + race", trial, target=table)
    >>> model.diagnostics().table_one["weighted_mean"].round(3).tolist()
    [40.0, 0.7]
    """

    n: int
    means: Mapping[str, Any]
    sds: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        check_integer("n", self.n, 2)
        if self.sds is None:
            object.__setattr__(self, "sds", {})
        for option in ("means", "sds"):
            given = getattr(self, option)
            if not isinstance(given, Mapping | pd.Series):
                raise ValueError(f"{option} must map each covariate to a value; got {given!r}.")
            object.__setattr__(self, option, copy.deepcopy(dict(given)))
        for name, sd in (self.sds or {}).items():
            check_number(f"The SD of {name!r}", sd, 0, strict=True)
            if not isinstance(self.means.get(name), numbers.Real):
                raise ValueError(f"{name!r} has an SD, so it needs a mean in means= too.")


def mean_and_sd(values: Any) -> Array:
    """The columns whose means fix a covariate's mean and SD."""
    return np.asarray(values, dtype=float)[:, None] ** np.array([1, 2])


def _shares(name: str, column: pd.Series, given: Mapping[Any, Any]) -> tuple[Array, list[float]]:
    """A factor's indicators and their means, without the last level's."""
    codes, levels = level_codes(column)
    shares = {}
    for level, share in given.items():
        shares[as_label(level)] = check_number(f"The share of {name}[{level!r}]", share, 0)
    total = sum(shares.values())
    lacking = [level for level in levels if level not in shares]
    unknown = [level for level, share in shares.items() if share and level not in levels]
    if unknown:
        raise DataError(
            f"The target has {listing(unknown)} in {name!r}, but the trial has only "
            f"{listing(levels)}. Check the labels; no weights can stand for a level that it lacks."
        )
    if len(lacking) > 1 or total > 1.03 or (total < 0.97 and not lacking):
        remedy = "If they are percentages, divide them by 100." if total > 1.03 else ""
        raise DataError(
            f"The shares of {name!r} add up to {total:g}, but must add up to 1 over its levels "
            f"{listing(levels, 12)}, of which one may be left out. {remedy}".strip()
        )
    means = np.array([shares.get(level, max(1 - total, 0)) for level in levels])
    return np.eye(len(levels))[codes, :-1], list(means[:-1] / means.sum())


def _reconciled(columns: Array, means: Array, names: list[str]) -> Array:
    """Make rounded summaries obey the trial's exact relations, such as shares that add up to 1."""
    varying = np.ptp(columns, axis=0) > 0
    if not varying.any():
        return means
    sds = columns[:, varying].std(axis=0)
    gaps = (means - columns.mean(axis=0))[varying] / sds
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(columns[:, varying].T)))
    relations = axes[:, sizes < 1e-12]
    excess = relations @ (gaps @ relations)
    if np.abs(excess).max() > _ROUNDING_IN_SD:
        involved = np.flatnonzero(varying)[np.abs(excess) > 1e-6]
        raise DataError(
            f"The summaries of {listing(dict.fromkeys(names[j] for j in involved))} contradict "
            "each other: in the trial any one of those follows from the others, as shares that add "
            "up to 1 do. Check them, or leave one out of the formula."
        )
    reconciled = means.copy()
    reconciled[varying] -= excess * sds
    return reconciled


class MatchedTerms(Terms):
    """Terms that were written for the summaries, but go by the user's own names.

    ``shown`` maps each such term to its name. The second column of one with an SD is its square.
    """

    def __init__(
        self, part: str, scope: Scope, *, intercept: bool, shown: Mapping[str, str]
    ) -> None:
        super().__init__(part, scope, intercept=intercept)
        self._shown = shown
        for code, name in shown.items():
            self.label = self.label.replace(code, name)

    def learn(self, scope: Scope, rows: Mask, in_trial: Mask, order: IntArray) -> Array:
        matrix = super().learn(scope, rows, in_trial, order)
        slices: dict[str, slice] = {}
        for code, span in self.slices.items():
            name = self._shown.get(code, code)
            slices.setdefault(name, span)
            if code in self._shown and code not in self.categorical:
                self.names[span] = [name, f"{name} squared"]
            else:
                self.names[span] = [column.replace(code, name, 1) for column in self.names[span]]
        self.slices = slices
        self.categorical = [self._shown.get(code, code) for code in self.categorical]
        return matrix

    @property
    def variables(self) -> dict[str, set[Any]]:
        return {self._shown.get(code, code): used for code, used in super().variables.items()}


class Matching:
    """The summaries that a formula uses, as terms and as columns of the trial."""

    def __init__(self, moments: Moments, formula: Formula, scope: Scope) -> None:
        self.moments = moments
        self.sds = moments.sds or {}
        self._scope = scope
        self._covariates = Terms(formula.covariates, scope)
        self.columns = self._covariates.columns
        self.parts: dict[str, Terms] = {}
        self.unused: list[str] = []
        responses = [Terms(code, scope) for code in (formula.outcome, formula.event) if code]
        outcome = {name for part in responses for name in part.columns} - set(self.columns)
        for name in moments.means:
            quoted = name in scope.frame.columns and not str(name).isidentifier()
            part = Terms(f"Q({name!r})" if quoted else name, scope)
            if set(part.columns) <= set(self.columns):
                self.parts[name] = part
            elif outcome.intersection(part.columns):
                raise DataError(
                    f"means= has the outcome, {name!r}, which cannot be matched. Take it out; to "
                    "compare it with the trial's, give it to indirect() with anchored=False."
                )
            else:
                self.unused.append(name)

    def _code(self, name: str) -> str:
        """Patsy code for the columns that one summary fixes."""
        label = self.parts[name].label
        if isinstance(self.moments.means[name], Mapping | pd.Series):
            return f"C({label})"
        if name in self.sds:
            return f"mean_and_sd({label})"
        return label

    def _own_name(self, part: Terms) -> str:
        """What the user calls a summary: the formula's factor for its column, or its own key."""
        if all(factor.bare for factor in part.factors):
            for factor in self._covariates.factors:
                if (factor.bare or factor.coded) and factor.columns == part.columns:
                    return factor.name
        return " + ".join(factor.name for factor in part.factors)

    @property
    def terms(self) -> str:
        """Patsy code for the columns that are matched."""
        return " + ".join(self._code(name) for name in self.parts) or "1"

    def make_terms(self, code: str, scope: Scope, *, intercept: bool) -> Terms:
        """Terms in which those that are matched go by the user's names."""
        shown = {}
        for name, part in self.parts.items():
            if self._code(name) != part.label:
                shown[patsy.EvalFactor(self._code(name)).name()] = self._own_name(part)
        return MatchedTerms(code, scope, intercept=intercept, shown=shown)

    def stacked(self, chosen: Mask) -> tuple[pd.DataFrame, Mask, Mask]:
        """The trial above a copy of its ``chosen`` rows' covariates; its rows; and those to use.

        The copy stands for the target until it is weighted.
        """
        frame = self._scope.frame
        copied = chosen & self._scope.observed(self.columns)
        columns = list(dict.fromkeys(self.columns + self._scope.origins(self.columns)))
        stacked, in_trial = mark_sources(frame, frame.loc[copied, columns])
        return stacked, in_trial, np.r_[chosen, copied[copied]]

    def _summary(self, name: str, column: pd.Series) -> tuple[Array, list[float]]:
        given = self.moments.means[name]
        if isinstance(given, Mapping | pd.Series):
            return _shares(name, column, dict(given))
        mean = check_number(f"The mean of {name!r}", given)
        values = as_numbers(name, column, "For a factor, give a mapping from level to share.")
        binary = np.isin(values, (0, 1)).all()
        if not values.min() <= mean <= values.max():
            remedy = "If it is a percentage, divide it by 100." if binary else "Check its units."
            raise DataError(
                f"The target's mean of {name!r} is {mean:g}, but in the trial it runs from "
                f"{values.min():g} to {values.max():g}, so no weights can match it. {remedy}"
            )
        if name not in self.sds or binary:  # a share fixes its own SD
            return values[:, None], [mean]
        return mean_and_sd(values - mean), [0.0, self.sds[name] ** 2]

    def matched(self, design: Design) -> tuple[Array, Array, list[str]]:
        """On the trial's rows: the columns to match, their targets, and their covariates."""
        trial = design.sample.trial
        used = np.zeros(len(self._scope.frame), dtype=bool)
        used[design.positions[trial]] = True
        blocks: list[Array] = [np.ones((used.sum(), 1))]
        means: list[float] = []
        names: list[str] = []
        for name, part in self.parts.items():
            block, own = self._summary(name, part.single(self._scope, used, "summary"))
            blocks.append(block)
            means += own
            names += [name] * len(own)
        columns = np.hstack(blocks)
        unmatched = outside_span(columns, design.columns["covariates"][trial])
        for term, positions in design.features["covariates"].term_columns.items():
            if unmatched[positions].any():
                raise DataError(
                    f"The target has no summary of the term {term!r}. Give its mean in means= (a "
                    "factor's shares by level, or an SD for a square), or leave the term out."
                )
        return columns[:, 1:], _reconciled(columns[:, 1:], np.array(means), names), names

    def weighted(self, design: Design, weights: Array) -> Design:
        """The design, with the trial's own rows under these weights in place of its cohort."""
        n = design.sample.n_trial
        doubled = design.take(np.tile(np.arange(n), 2))
        findings = []
        for finding in design.findings:
            if not (isinstance(finding, NoSurveyColumn) and finding.source is Source.COHORT):
                findings.append(finding)
        if self.unused:
            findings.append(UnusedSummaries(tuple(self.unused)))
        sample = replace(
            doubled.sample,
            n_trial=n,
            summary_size=self.moments.n,
            weights=np.r_[design.sample.weights[:n], (weights / weights.mean()).clip(1e-30)],
            **_unobserved_copy(design.sample),
        )
        flow = design.flow.with_cohort_of(self.moments.n)
        return replace(doubled, sample=sample, flow=flow, findings=tuple(findings), sds=self.sds)


def _unobserved_copy(sample: Sample) -> dict[str, Any]:
    """The trial's fields, above those of as many independent rows with no outcome or treatment."""
    n = sample.n_trial
    fields: dict[str, Any] = {}
    for name in ("outcome", "treatment", "follow_up"):
        values = getattr(sample, name)
        if values is not None:
            fields[name] = np.r_[values[:n], np.full(n, np.nan)]
    if sample.ending is not None:
        fields["ending"] = np.r_[sample.ending[:n], np.zeros_like(sample.ending[:n])]
    if sample.clusters is not None:
        fields["clusters"] = np.r_[sample.clusters[:n], sample.clusters.max() + 1 + np.arange(n)]
    if sample.strata is not None:
        stratum = sample.strata[:, 0].max() + 1
        fields["strata"] = np.r_[sample.strata[:n], np.tile([stratum, n], (n, 1))]
    return fields
