"""Findings about the columns and terms, made while a design is built."""

from dataclasses import dataclass
from typing import Any

from .._utils.text import listing, plural
from ..exceptions import AliasedColumnWarning, CalibrationWarning, DataWarning, FormulaWarning
from ..plan import Population
from .base import Finding


@dataclass(frozen=True)
class NestedNumbers(Finding):
    """The formula has ``a / b`` between numbers, which nests them."""

    code: str
    category = FormulaWarning

    @property
    def text(self) -> str:
        return (
            f"{self.code!r} nests terms, giving a + a:b for a / b; it does not divide. For the "
            f"ratio write I({self.code}); otherwise write the terms out."
        )


@dataclass(frozen=True)
class NoOutcomes(Finding):
    """The formula names an outcome that no row has."""

    code: str
    category = DataWarning

    @property
    def text(self) -> str:
        return (
            f"The outcome {self.code!r} is missing in every row, so only diagnostics() works. If "
            "that is meant, leave the formula's left side empty."
        )


@dataclass(frozen=True)
class CollinearColumns(Finding):
    """Columns of a design matrix that add nothing to the earlier ones."""

    names: tuple[str, ...]
    category = AliasedColumnWarning

    @property
    def text(self) -> str:
        return f"Dropped as constant or collinear with earlier columns: {listing(self.names, 20)}."


@dataclass(frozen=True, kw_only=True)
class ForeignMissingValue(Finding):
    """A column has another program's number for a missing value."""

    column: Any
    value: float
    meaning: str
    category = DataWarning

    @property
    def text(self) -> str:
        return (
            f"Column {self.column!r} has {self.value:.10g}, which is {self.meaning}: read as "
            "missing."
        )


@dataclass(frozen=True, kw_only=True)
class SuspectCoding(Finding):
    """A column, the formula's ``code`` that reads it, and the ``values`` that look wrong."""

    column: Any
    code: str
    values: tuple[Any, ...]


class CensoringFlag(SuspectCoding):
    """The event's column has a name that suggests censoring."""

    category = DataWarning

    @property
    def text(self) -> str:
        return (
            f"The event {self.column!r} is named as a flag of censoring, but its 1 or True would "
            f"be read as the event. Write Surv(time, {self.code} == 0) if it marks censoring, as "
            f"ADaM's CNSR does, and Surv(time, {self.code} == 1) if it marks the event."
        )


class LabelledNumbers(SuspectCoding):
    """A categorical covariate whose levels seem to be measurements."""

    category = DataWarning

    @property
    def text(self) -> str:
        return (
            f"Column {self.column!r} is categorical, so each of its numbers "
            f"({listing(self.values)}) would be a level. If it is a number with value labels, read "
            "the file with convert_categoricals=False and set any code for missing to NaN. If it "
            f"is a factor, write C({self.code})."
        )


class NotAvailableText(SuspectCoding):
    """Text such as ``"NA"`` among a column's values."""

    category = DataWarning

    @property
    def text(self) -> str:
        return (
            f"Column {self.column!r} has the text {listing(self.values)}, which is being used as a "
            "value. If it marks a missing one, replace it with NaN (in R, make the column a "
            "factor); if not, rename it."
        )


class NoAnswerLabel(SuspectCoding):
    """A label such as ``"unknown"`` in the outcome or treatment."""

    category = DataWarning

    @property
    def text(self) -> str:
        return (
            f"Column {self.column!r} has the label {listing(self.values)}, which is being counted "
            "as a known value. If it is not one, replace it with NaN."
        )


class TwoCodes(SuspectCoding):
    """An outcome with two values that are not 0 and 1."""

    @property
    def text(self) -> str:
        return (
            f"The outcome {self.column!r} has only the values {listing(self.values)}, and the "
            f"effect is on their mean. For a risk, write I({self.code} == v), with v the value "
            "that marks the event."
        )


@dataclass(frozen=True, kw_only=True)
class MissingValueCode(Finding):
    """Usual ``codes`` for a missing value, far from the other values, from ``low`` to ``high``."""

    column: Any
    codes: tuple[float, ...]
    rows: int
    low: float
    high: float
    category = DataWarning

    @property
    def text(self) -> str:
        codes = ", ".join(f"{code:.15g}" for code in self.codes)
        return (
            f"Column {self.column!r} has {codes} in {plural(self.rows, 'row')}, and otherwise runs "
            f"from {self.low:g} to {self.high:g}. If that is a code for missing, replace it with "
            "NaN: it is being used as a number."
        )


@dataclass(frozen=True, kw_only=True)
class OtherCoding(Finding):
    """A column whose few values differ between the sources."""

    column: Any
    trial: tuple[Any, ...]
    cohort: tuple[Any, ...]
    category = DataWarning

    @property
    def text(self) -> str:
        return (
            f"Column {self.column!r} is coded {listing(self.trial, 10)} in the trial but "
            f"{listing(self.cohort, 10)} in the cohort. If those mean the same, recode one source "
            "to match the other."
        )


@dataclass(frozen=True, kw_only=True)
class OtherUnits(Finding):
    """A column whose 10th and 90th percentiles in each source suggest different units."""

    column: Any
    trial: tuple[float, ...]
    cohort: tuple[float, ...]
    category = DataWarning

    @property
    def text(self) -> str:
        trial = "{:.4g} to {:.4g}".format(*self.trial)
        cohort = "{:.4g} to {:.4g}".format(*self.cohort)
        return (
            f"Column {self.column!r} is mostly {trial} in the trial but {cohort} in the cohort. If "
            "the sources use different units or scales, convert one of them."
        )


@dataclass(frozen=True, kw_only=True)
class UntimedRows(Finding):
    """The shares of the censored rows, and of those with an event, that have no time."""

    time: str
    censored_share: float
    event_share: float
    category = DataWarning

    @property
    def text(self) -> str:
        return (
            f"The time {self.time!r} is missing for {self.censored_share:.0%} of the censored rows "
            f"and {self.event_share:.0%} of those with an event. Neither dropping nor weighting "
            "them can be right. Before building the model, fill in the column: a censored row's "
            "time is when it was last seen."
        )


@dataclass(frozen=True, kw_only=True)
class BlankEvents(Finding):
    """Rows that have a time, but say nothing of the event."""

    event: str
    count: int

    @property
    def text(self) -> str:
        return (
            f"The event {self.event!r} is missing in {plural(self.count, 'row')} with a time. If a "
            "blank means censored, put that in the column before building the model; if not, "
            "remove those rows."
        )


@dataclass(frozen=True, kw_only=True)
class CompetingEvents(Finding):
    """Each value of the event's column that is read as a competing event, with its count."""

    event: str
    counts: tuple[tuple[Any, int], ...]

    @property
    def text(self) -> str:
        parts = [f"{listing([code])} in {plural(count, 'row')}" for code, count in self.counts]
        return f"As competing events, at any time, {self.event!r} has {', '.join(parts)}."


@dataclass(frozen=True)
class UnusedSummaries(Finding):
    """Summaries of the target whose columns are not in the formula."""

    names: tuple[str, ...]

    @property
    def text(self) -> str:
        return f"The formula does not use the summaries of {listing(self.names)}."


@dataclass(frozen=True)
class CohortTermsSelect(Finding):
    """The population is one arm of the cohort, which terms that the trial lacks help to choose."""

    population: Population

    @property
    def text(self) -> str:
        return (
            f"The trial's estimates miss how the cohort_only= terms set {self.population.label} "
            "apart, so that counts as drift, in the arms' means too."
        )


@dataclass(frozen=True, kw_only=True)
class ContradictedPropensity(Finding):
    """The ``stated`` mean of ``trial_propensity``, against the share ``seen`` to be treated."""

    stated: float
    seen: float
    level: float
    recalibrated: bool
    category = CalibrationWarning

    @property
    def text(self) -> str:
        if self.recalibrated:
            action = "It was recalibrated to those rows."
        else:
            action = "It was estimated from the covariates instead."
        return (
            f"The trial's analysed rows contradict trial_propensity (p < {self.level:g}): it "
            f"averages {self.stated:.3g}, and {self.seen:.1%} of them are treated. {action} Check "
            "its values and treated=; for dropout in one arm, pass missing='weight'."
        )
