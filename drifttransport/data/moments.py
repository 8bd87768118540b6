"""A cohort known only by its published summaries."""

import copy
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.checks import check_integer, check_number
from .._utils.text import listing
from .._utils.typing import Array, Mask
from ..exceptions import DataError
from ..findings.base import Note
from ..formula.columns import as_numbers
from ..formula.frames import as_label, level_codes, mark_sources
from ..formula.parsing import Formula
from ..formula.scope import Scope
from ..formula.terms import Terms
from .design import Design, outside_span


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
        for option in ("means", "sds"):
            given = getattr(self, option)
            if not (isinstance(given, Mapping | pd.Series) or (given is None and option == "sds")):
                raise ValueError(f"{option} must map each covariate to a value; got {given!r}.")
            object.__setattr__(self, option, {} if given is None else copy.deepcopy(dict(given)))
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
    shares = {
        as_label(k): check_number(f"The share of {name}[{k!r}]", v, 0) for k, v in given.items()
    }
    total, lacking = sum(shares.values()), [level for level in levels if level not in shares]
    if unknown := [level for level, share in shares.items() if share and level not in levels]:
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


class Matching:
    """The summaries that a formula uses, as terms and as columns of the trial."""

    def __init__(self, moments: Moments, formula: Formula, scope: Scope) -> None:
        self.moments, self.sds = moments, moments.sds or {}
        self.columns = Terms(formula.covariates, scope).columns
        self.parts, self.unused, self._scope = {}, [], scope
        for name in moments.means:
            quoted = name in scope.frame.columns and not str(name).isidentifier()
            part = Terms(f"Q({name!r})" if quoted else name, scope)
            if set(part.columns) <= set(self.columns):
                self.parts[name] = part
            else:
                self.unused.append(name)

    @property
    def terms(self) -> str:
        """Patsy code for the columns that are matched."""
        codes = []
        for name, part in self.parts.items():
            factor = isinstance(self.moments.means[name], Mapping | pd.Series)
            call = "C" if factor else "mean_and_sd" if name in self.sds else ""
            codes.append(f"{call}({part.label})" if call else part.label)
        return " + ".join(codes) or "1"

    def stacked(self, chosen: Mask) -> tuple[pd.DataFrame, Mask, Mask]:
        """The trial above a copy of its ``chosen`` rows' covariates; its rows; and those to use.

        The copy stands for the target until it is weighted.
        """
        frame, copied = self._scope.frame, chosen & self._scope.observed(self.columns)
        copy = frame.loc[
            copied, list(dict.fromkeys(self.columns + self._scope.origins(self.columns)))
        ]
        return *mark_sources(frame, copy), np.r_[chosen, copied[copied]]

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
        trial, used = design.sample.trial, np.zeros(len(self._scope.frame), dtype=bool)
        used[design.positions[trial]] = True
        blocks: list[Array] = [np.ones((used.sum(), 1))]
        means, names = list[float](), list[str]()
        for name, part in self.parts.items():
            block, own = self._summary(name, part.single(self._scope, used, "summary"))
            blocks, means, names = [*blocks, block], means + own, names + [name] * len(own)
        columns = np.hstack(blocks)
        unmatched = outside_span(columns, design.columns["covariates"][trial])
        for term, positions in design.features["covariates"].term_columns.items():
            if unmatched[positions].any():
                raise DataError(
                    f"The target has no summary of the term {term!r}. Give its mean in means= (a "
                    "factor's shares by level, or an SD for a square), or leave the term out."
                )
        return columns[:, 1:], np.array(means), names

    def weighted(self, design: Design, weights: Array) -> Design:
        """The design, with the trial's own rows under these weights in place of its cohort."""
        n, sample = design.sample.n_trial, design.sample
        design = design.take(np.tile(np.arange(n), 2))
        copied, fields = np.arange(2 * n) >= n, dict[str, Any]()
        for name in ("outcome", "treatment", "follow_up"):
            if (values := getattr(design.sample, name)) is not None:
                fields[name] = np.where(copied, np.nan, values)
        if design.sample.ending is not None:
            fields["ending"] = design.sample.ending * ~copied
        if sample.clusters is not None:
            fields["clusters"] = np.r_[
                sample.clusters[:n], sample.clusters.max() + 1 + np.arange(n)
            ]
        if sample.strata is not None:
            fields["strata"] = np.r_[
                sample.strata[:n], np.tile([sample.strata[:, 0].max() + 1, n], (n, 1))
            ]
        fields["weights"] = np.r_[sample.weights[:n], (weights / weights.mean()).clip(1e-30)]
        findings = [note for note in design.findings if "no values in the cohort" not in note.text]
        if self.unused:
            findings.append(
                Note(f"The formula does not use the summaries of {listing(self.unused)}.")
            )
        sample = replace(design.sample, n_trial=n, summary_size=self.moments.n, **fields)
        dropped = {**design.dropped, "cohort": 0}
        return replace(
            design, sample=sample, dropped=dropped, findings=tuple(findings), sds=self.sds
        )
