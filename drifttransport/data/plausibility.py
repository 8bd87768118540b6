"""Data errors that a colleague would spot: other tools' codings, and unlike sources."""

import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from .._utils.typing import Array, IntArray, Mask
from ..exceptions import DataError
from ..findings.base import Finding
from ..findings.data import (
    CensoringFlag,
    ForeignMissingValue,
    LabelledNumbers,
    MissingValueCode,
    NoAnswerLabel,
    NotAvailableText,
    OtherCoding,
    OtherUnits,
    SuspectCoding,
    TwoCodes,
)
from ..formula.columns import as_numbers
from ..formula.factors import Factor
from ..formula.frames import FOREIGN_MISSING, as_label, keep_rows, level_codes, widen
from ..formula.scope import Scope
from ..formula.terms import Terms

_CODE = re.compile(r"-?(9+[5-9]?|88+|77+)(\.9+)?|-[178]|-(666+|1111+)|32741|32767|21474836[24][17]")
_SAMPLE = 5000  # rows of each source that are compared
_FEW = 10  # values, up to which a column may be a code
_ENOUGH = 30  # rows, to compare two sources

_NOT_AVAILABLE = re.compile(r"<?NA>?|#?N/A|n/a|NaN|nan|NULL|null|NA_character_|\.[a-z]")
_NO_ANSWER = re.compile(
    r"(?i)missing|unknown|refused|don.?t know|not (stated|known|reported|evaluable)|no answer"
)
_CENSORED = re.compile(
    r"(?i)(.*[_.])?(is|was)?(cnsr|censor(ed|ing)?|alive|survived|event_?free)([_.].*|\d*)"
)


def _matching(pattern: re.Pattern[str], column: pd.Series) -> list[Any]:
    labels = level_codes(column)[1] if column.dtype.kind == "O" else []
    return [
        label for label in labels if isinstance(label, str) and pattern.fullmatch(label.strip())
    ]


def _labelled_numbers(column: pd.Series, *, ordered: bool) -> list[Any]:
    """The numbers among a factor's levels, if they seem to be measurements.

    Stata's value labels give an ordered factor, and SPSS's an unordered one. Identifiers do too,
    but they usually count from 0 or 1.
    """
    if column.dtype.kind != "O":
        return []
    levels = level_codes(column)[1]
    numbers = [level for level in levels if isinstance(level, int | float)]
    if 2 * len(numbers) <= len(levels) or column.cat.ordered != ordered:
        return []
    if len(numbers) < len(levels):
        return numbers if len(numbers) > _FEW / 2 else []
    if ordered:
        return numbers if len(numbers) > _FEW else []
    return numbers if len(numbers) > 2 * _FEW and min(numbers) > 1 else []


def _two_codes(column: pd.Series) -> list[Any]:
    if column.dtype.kind not in "fiu" or column.iloc[:100].nunique() > 2:
        return []
    levels = level_codes(column)[1]
    return levels if len(levels) == 2 and levels != [0, 1] else []


def _named(pattern: re.Pattern[str], column: pd.Series) -> list[Any]:
    """The value that would be read as the event, if the column's name has this pattern."""
    return [1] if pattern.fullmatch(str(column.name)) else []


@dataclass(frozen=True)
class _Coding:
    """A coding to suspect: the finding, the roles that it bears on, and the values that show it.

    A ``bare`` one is suspect only where the formula takes the column as it stands. A ``refused``
    one is an error.
    """

    finding: type[SuspectCoding]
    roles: tuple[str, ...]
    shown_by: Callable[[pd.Series], list[Any]]
    bare: bool = True
    refused: bool = False

    def applies(self, role: str, factor: Factor) -> bool:
        as_it_stands = factor.bare and not factor.coded
        return role in self.roles and (as_it_stands or not self.bare)


_RESPONSES = ("outcome", "event", "treatment")
_CODINGS = (
    _Coding(CensoringFlag, ("event",), partial(_named, re.compile("(?i)CNSR")), refused=True),
    _Coding(CensoringFlag, ("event",), partial(_named, _CENSORED)),
    _Coding(
        LabelledNumbers, ("covariate",), partial(_labelled_numbers, ordered=True), refused=True
    ),
    _Coding(LabelledNumbers, ("covariate",), partial(_labelled_numbers, ordered=False)),
    _Coding(
        NotAvailableText,
        (*_RESPONSES, "covariate", "label"),
        partial(_matching, _NOT_AVAILABLE),
        bare=False,
    ),
    _Coding(NoAnswerLabel, _RESPONSES, partial(_matching, _NO_ANSWER), bare=False),
    _Coding(TwoCodes, ("outcome",), _two_codes),
)


def check_codings(scope: Scope, parts: Mapping[str, Iterable[Terms]], used: Mask) -> list[Finding]:
    """Warn of, or refuse, each column in a suspect coding. ``parts`` holds the terms by role."""
    findings: dict[Any, Finding] = {}
    for name, code in scope.recoded.items():
        findings[name] = ForeignMissingValue(column=name, value=code, meaning=FOREIGN_MISSING[code])
    in_use = lru_cache(maxsize=1)(lambda name: keep_rows(scope.column(name), used))
    for role, found in parts.items():
        factors = {factor.name: factor for part in found for factor in part.factors}
        for factor, coding in itertools.product(factors.values(), _CODINGS):
            if coding.applies(role, factor):
                findings |= _check_coding(coding, scope, role, factor, in_use)
    return list(findings.values())


def _check_coding(
    coding: _Coding, scope: Scope, role: str, factor: Factor, in_use: Callable[[Any], pd.Series]
) -> dict[Any, Finding]:
    """A finding for each of a factor's columns whose values ``in_use`` are in this coding."""
    findings: dict[Any, Finding] = {}
    for name in factor.columns:
        if role == "covariate" and scope.column(name).dtype.kind != "O":
            continue
        values = coding.shown_by(in_use(name))
        if not factor.bare:  # an expression that names a label deals with it
            values = [value for value in values if str(value) not in factor.name]
        if values:
            findings[name] = coding.finding(column=name, code=factor.name, values=tuple(values))
            if coding.refused:
                raise DataError(findings[name].text)
    return findings


def check_values(
    scope: Scope, parts: Iterable[Terms], used: Mask, positions: IntArray, n_trial: int
) -> list[Finding]:
    """Warnings about the columns that the outcome and the covariates read, at most one each."""
    factors = [factor for part in parts for factor in part.factors]
    rng = np.random.default_rng(0)
    trial = _some_of(positions[:n_trial], rng)
    cohort = _some_of(positions[n_trial:], rng)
    findings = []
    for name in dict.fromkeys(name for factor in factors for name in factor.columns):
        column = scope.column(name)
        uses = [factor for factor in factors if name in factor.columns and not factor.coded]
        numeric = bool(uses) and column.dtype.kind in "fiu"
        finding: Finding | None = None
        if numeric:
            expressions = " ".join(factor.name for factor in uses if not factor.bare)
            finding = _missing_code(name, keep_rows(column, used), expressions)
        if finding is None:
            finding = _unlike_sources(
                name, column.take(trial), column.take(cohort), numeric=numeric
            )
        if finding is not None:
            findings.append(finding)
    return findings


def _some_of(rows: IntArray, rng: np.random.Generator) -> IntArray:
    return rows if len(rows) <= _SAMPLE else rows[rng.integers(len(rows), size=_SAMPLE)]


def _unlike_sources(
    name: str, trial: pd.Series, cohort: pd.Series, *, numeric: bool
) -> Finding | None:
    if trial.hasnans or cohort.hasnans:
        trial = trial.dropna()
        cohort = cohort.dropna()
    if min(len(trial), len(cohort)) < _ENOUGH:
        return None
    coding = _other_coding(name, trial, cohort)
    if coding is None and numeric:
        return _other_units(name, as_numbers(name, trial), as_numbers(name, cohort))
    return coding


def _is_code(value: Any) -> bool:
    return bool(_CODE.fullmatch(str(as_label(value)).removesuffix(".0")))


def _missing_code(name: str, column: pd.Series, expressions: str) -> Finding | None:
    """Look for a usual code at either end of a column, well apart from its other values."""
    values = column.dropna().to_numpy() if column.hasnans else column.to_numpy()
    for sign, end in ((-1, values.min()), (1, values.max())):
        shown = str(as_label(end)).removesuffix(".0")
        if sign * float(end) < 0 or not _is_code(end):
            continue
        if re.search(rf"(?<![\w.]){re.escape(shown.lstrip('-'))}(?!\d)", expressions):
            continue  # the formula deals with it
        # Codes come in families, such as 998 and 999, or -9, -99 and -999.
        distinct, counts = np.unique(values, return_counts=True)
        distinct = widen(distinct) if values.dtype.kind == "f" else distinct.astype(float)
        distinct = sign * distinct[::sign]
        for count in range(1, min(6, len(distinct) - 1)):
            if not _is_code(sign * distinct[-count]):
                break
            codes, rest = distinct[-count:], distinct[:-count]
            rows = int(counts[::sign][-count:].sum())
            if _stands_apart(float(codes[0]), rest, rows, sign):
                low, high = sorted(sign * rest[[0, -1]] + 0)
                found = tuple(sign * codes)
                return MissingValueCode(column=name, codes=found, rows=rows, low=low, high=high)
    return None


def _stands_apart(code: float, rest: Array, rows: int, sign: int) -> bool:
    """Whether a value is too far from a column's other values to be a measurement.

    ``code`` and the sorted, distinct ``rest`` have been multiplied by ``sign``, so that ``code`` is
    the largest. ``rows`` is the number of rows that hold it.
    """
    gap = code - rest[-1]
    span = rest[-1] - rest[0]
    if sign < 0 and rest[-1] <= 0:  # the only negative value
        return bool(code > 1 or (gap > 5 and len(rest) > _FEW))
    if code < 10:  # beside a short scale, such as 0/1 or 1 to 5
        return bool(rows >= 3 and span == len(rest) - 1 and gap >= max(span, 3) and rest[-1] > 0)
    if code < 100 and len(rest) <= _FEW and span != len(rest) - 1:
        return bool(rows >= 3 and gap > 5 * span)  # a few doses can be anything
    # A long tail can land on a code once, but seldom again, and never far beyond the rest.
    if rows >= 3:
        return bool(gap > span / 3)
    spans = 3 if code > 100 else 10
    return bool(gap > spans * span)


def _other_coding(name: str, trial: pd.Series, cohort: pd.Series) -> Finding | None:
    """As many values in each source, yet each often has one that the other never has."""
    if any(len(part.array[:1000].unique()) > _FEW for part in (trial, cohort)):
        return None
    ours = level_codes(trial)[1]
    theirs = level_codes(cohort)[1]
    if len(ours) != len(theirs) or len(ours) == 1:
        return None
    shares = _share_outside(trial, theirs), _share_outside(cohort, ours)
    expected = shares[0] * len(cohort), shares[1] * len(trial)
    chance = len(ours) > 2 and (min(expected) < 5 or min(shares) < 0.02)
    if chance or max(expected) < 10:
        return None
    return OtherCoding(column=name, trial=tuple(ours), cohort=tuple(theirs))


def _share_outside(column: pd.Series, others: list[Any]) -> float:
    """The share of rows whose value is not among the ``others``."""
    codes, levels = level_codes(column)
    return float(np.array([level not in others for level in levels])[codes].mean())


def _other_units(name: str, trial: Array, cohort: Array) -> Finding | None:
    """Sizes that hardly overlap, and spreads that differ as a change of units would make them.

    Zeros are the same in any units, and their share differs widely in earnings and costs.
    """
    sizes = [np.abs(values[values != 0]) for values in (trial, cohort)]
    if min(map(len, sizes)) < _ENOUGH:
        return None
    if max(map(np.median, sizes)) < 1.5 * min(map(np.median, sizes)):
        return None
    levels = [0.1, 0.25, 0.5, 0.75, 0.9]
    quantiles = [np.quantile(size, levels) for size in sizes]
    small, large = sorted(quantiles, key=lambda q: q[2])
    ratios = large / small
    wider = large[4] - large[0] > 1.5 * (small[4] - small[0]) > 0
    same_shape = ratios.min() > max(1.5, ratios.max() / 2)
    slightly = small[4] < large[0] and wider and same_shape
    if not (slightly or (small[3] < large[1] and ratios.min() >= 8)):
        return None
    return OtherUnits(
        column=name,
        trial=tuple(np.quantile(trial, [0.1, 0.9])),
        cohort=tuple(np.quantile(cohort, [0.1, 0.9])),
    )
