"""Data errors that a colleague would spot: other tools' codings, and unlike sources."""

import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._utils.text import listing, plural
from .._utils.typing import Array, IntArray, Mask
from ..exceptions import DataError, DataWarning
from ..findings.base import Finding, Note
from ..formula.columns import as_numbers
from ..formula.frames import FOREIGN_MISSING, as_label, keep_rows, level_codes, widen
from ..formula.scope import Scope
from ..formula.terms import Terms

_CODE = re.compile(r"-?(9+[5-9]?|88+|77+)(\.9+)?|-[178]|-(666+|1111+)|32741|32767|21474836[24][17]")
_SAMPLE = 20_000  # rows of each source that are compared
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


def _labelled_numbers(column: pd.Series, ordered: bool) -> list[Any]:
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
    many = len(numbers) > _FEW if ordered else len(numbers) > 2 * _FEW and min(numbers) > 1
    return numbers if many else []


def _two_codes(column: pd.Series) -> list[Any]:
    few = column.dtype.kind in "fiu" and column.iloc[:100].nunique() <= 2
    levels = level_codes(column)[1] if few else []
    return levels if len(levels) == 2 and levels != [0, 1] else []


class _Coding(NamedTuple):
    """A coding to suspect: where, the values that show it, what to say, and how loudly.

    A ``bare`` one is suspect only where the formula takes the column as it stands.
    """

    roles: tuple[str, ...]
    bare: bool
    shown_by: Callable[[pd.Series], list[Any]]
    text: str
    category: Any = DataWarning


_FLAG = (
    "The event {name!r} is named as a flag of censoring, but its 1 or True would be read as the "
    "event. Write Surv(time, {code} == 0) if it marks censoring, as ADaM's CNSR does, and "
    "Surv(time, {code} == 1) if it marks the event."
)
_LABELLED = (
    "Column {name!r} is categorical, so each of its numbers ({found}) would be a level. If it is a "
    "number with value labels, read the file with convert_categoricals=False and set any code for "
    "missing to NaN. If it is a factor, write C({code})."
)
_CODINGS = (
    _Coding(("event",), True, lambda c: [1] * (str(c.name).upper() == "CNSR"), _FLAG, DataError),
    _Coding(("event",), True, lambda c: [1] * bool(_CENSORED.fullmatch(str(c.name))), _FLAG),
    _Coding(("covariate",), True, lambda c: _labelled_numbers(c, True), _LABELLED, DataError),
    _Coding(("covariate",), True, lambda c: _labelled_numbers(c, False), _LABELLED),
    _Coding(
        ("outcome", "event", "treatment", "covariate", "label"),
        False,
        lambda c: _matching(_NOT_AVAILABLE, c),
        "Column {name!r} has the text {found}, which is being used as a value. If it marks a "
        "missing one, replace it with NaN (in R, make the column a factor); if not, rename it.",
    ),
    _Coding(
        ("outcome", "event", "treatment"),
        False,
        lambda c: _matching(_NO_ANSWER, c),
        "Column {name!r} has the label {found}, which is being counted as a known value. If it "
        "is not one, replace it with NaN.",
    ),
    _Coding(
        ("outcome",),
        True,
        _two_codes,
        "The outcome {name!r} has only the values {found}, and the effect is on their mean. For a "
        "risk, write I({code} == v), with v the value that marks the event.",
        None,
    ),
)


def coding_notes(scope: Scope, parts: Mapping[str, Iterable[Terms]], used: Mask) -> list[Finding]:
    """Warn of, or refuse, each column in a suspect coding. ``parts`` holds the terms by role."""
    findings = {}
    for name, code in scope.recoded.items():
        text = (
            f"Column {name!r} has {code:.10g}, which is {FOREIGN_MISSING[code]}: read as missing."
        )
        findings[name] = Note(text, DataWarning)
    for role, found in parts.items():
        factors = {factor.name: factor for part in found for factor in part.factors}
        for factor, coding in itertools.product(factors.values(), _CODINGS):
            if role not in coding.roles or (coding.bare and (factor.coded or not factor.bare)):
                continue
            for name in factor.columns:
                column = scope.column(name)
                if role == "covariate" and column.dtype.kind != "O":
                    continue
                values = coding.shown_by(keep_rows(column, used))
                # An expression that names a label deals with it.
                if values := [v for v in values if factor.bare or str(v) not in factor.name]:
                    text = coding.text.format(name=name, code=factor.name, found=listing(values))
                    if coding.category is DataError:
                        raise DataError(text)
                    findings[name] = Note(text, coding.category)
    return list(findings.values())


def suspect_notes(
    scope: Scope, parts: Iterable[Terms], used: Mask, positions: IntArray, n_trial: int
) -> list[Finding]:
    """Warnings about the columns that the outcome and the covariates read."""
    factors = [factor for part in parts for factor in part.factors]
    rng = np.random.default_rng(0)
    samples = [
        rows if len(rows) <= _SAMPLE else rows[rng.integers(len(rows), size=_SAMPLE)]
        for rows in (positions[:n_trial], positions[n_trial:])
    ]
    texts = []
    for name in dict.fromkeys(name for factor in factors for name in factor.columns):
        column = scope.column(name)
        uses = [factor for factor in factors if name in factor.columns and not factor.coded]
        trial, cohort = (column.take(rows) for rows in samples)
        if column.hasnans:
            trial, cohort = trial.dropna(), cohort.dropna()
        numeric, text = bool(uses) and column.dtype.kind in "fiu", None
        if numeric:
            code = " ".join(factor.name for factor in uses if not factor.bare)
            text = _missing_code(name, column if used.all() else column[used], code)
        if not text and min(len(trial), len(cohort)) >= _ENOUGH:
            text = _other_coding(name, trial, cohort)
            if numeric and not text:
                text = _other_units(name, as_numbers(name, trial), as_numbers(name, cohort))
        texts.append(text)
    return [Note(text, DataWarning) for text in texts if text]


def _is_code(value: Any) -> bool:
    return bool(_CODE.fullmatch(str(as_label(value)).removesuffix(".0")))


def _missing_code(name: str, column: pd.Series, expressions: str) -> str | None:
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
        distinct = sign * (widen(distinct) if values.dtype.kind == "f" else 1.0 * distinct)[::sign]
        for count in range(1, min(6, len(distinct) - 1)):
            if not _is_code(sign * distinct[-count]):
                break
            codes, rest = distinct[-count:], distinct[:-count]
            rows = int(counts[::sign][-count:].sum())
            if _stands_apart(float(codes[0]), rest, rows, sign):
                low, high = sorted(sign * rest[[0, -1]] + 0)
                found = ", ".join(f"{value:.15g}" for value in sign * codes)
                return (
                    f"Column {name!r} has {found} in "
                    f"{plural(rows, 'row')}, and otherwise runs from {low:g} to {high:g}. If that "
                    "is a code for missing, replace it with NaN: it is being used as a number."
                )
    return None


def _stands_apart(code: float, rest: Array, rows: int, sign: int) -> bool:
    """Whether a value is too far from a column's other values to be a measurement.

    ``code`` and the sorted, distinct ``rest`` have been multiplied by ``sign``, so that ``code`` is
    the largest. ``rows`` is the number of rows that hold it.
    """
    gap, span = code - rest[-1], rest[-1] - rest[0]
    if sign < 0 and rest[-1] <= 0:  # the only negative value
        return bool(code > 1 or (gap > 5 and len(rest) > _FEW))
    if code < 10:  # beside a short scale, such as 0/1 or 1 to 5
        return bool(rows >= 3 and span == len(rest) - 1 and gap >= max(span, 3) and rest[-1] > 0)
    if code < 100 and len(rest) <= _FEW and span != len(rest) - 1:
        return bool(rows >= 3 and gap > 5 * span)  # a few doses can be anything
    # A long tail can land on a code once, but seldom again, and never far beyond the rest.
    return bool(gap > span / 3 if rows >= 3 else gap > (3 if code > 100 else 10) * span)


def _other_coding(name: str, trial: pd.Series, cohort: pd.Series) -> str | None:
    """As many values in each source, yet each often has one that the other never has."""
    if any(part.iloc[:1000].nunique() > _FEW for part in (trial, cohort)):
        return None
    (first, ours), (second, theirs) = level_codes(trial), level_codes(cohort)
    alone = [
        np.array([level not in others for level in levels])[codes]
        for codes, levels, others in ((first, ours, theirs), (second, theirs, ours))
    ]
    expected = [alone[0].mean() * len(cohort), alone[1].mean() * len(trial)]
    chance = len(ours) > 2 and (min(expected) < 5 or min(rows.mean() for rows in alone) < 0.02)
    if len(ours) != len(theirs) or len(ours) == 1 or chance or max(expected) < 10:
        return None
    return (
        f"Column {name!r} is coded {listing(ours, _FEW)} in the trial but {listing(theirs, _FEW)} "
        "in the cohort. If those mean the same, recode one source to match the other."
    )


def _other_units(name: str, trial: Array, cohort: Array) -> str | None:
    """Sizes that hardly overlap, and spreads that differ as a change of units would make them.

    Zeros are the same in any units, and their share differs widely in earnings and costs.
    """
    sizes = [np.abs(values[values != 0]) for values in (trial, cohort)]
    if min(map(len, sizes)) < _ENOUGH:
        return None
    levels = [0.1, 0.25, 0.5, 0.75, 0.9]
    small, large = sorted((np.quantile(size, levels) for size in sizes), key=lambda q: q[2])
    ratios = large / small
    wider = large[4] - large[0] > 1.5 * (small[4] - small[0]) > 0
    same_shape = ratios.min() > max(1.5, ratios.max() / 2)
    slightly = small[4] < large[0] and wider and same_shape
    if not (slightly or (small[3] < large[1] and ratios.min() >= 8)):
        return None
    ranges = ["{:.4g} to {:.4g}".format(*np.quantile(v, [0.1, 0.9])) for v in (trial, cohort)]
    return (
        f"Column {name!r} is mostly {ranges[0]} in the trial but {ranges[1]} in the cohort. If "
        "the sources use different units or scales, convert one of them."
    )
