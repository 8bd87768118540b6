"""Read the columns that play a part: source, treatment, the survey design and propensity."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from .._utils.checks import check_number
from .._utils.text import listing
from .._utils.typing import Array, IntArray, Mask
from ..exceptions import DataError, FormulaError
from ..findings.base import Finding
from ..findings.rows import OtherArms
from ..formula.columns import as_indicator, as_numbers, check_labels, equals
from ..formula.frames import as_vector, keep_rows
from ..formula.parsing import Formula
from ..formula.scope import Scope
from ..formula.terms import Terms
from ..source import Source
from .rows import SourceRows
from .sample import own_source, source_rows
from .subset import emptied_source


@dataclass(frozen=True)
class ModelOptions:
    """A model's options as the user gave them; see ``DriftTransport.from_formula``."""

    source: Any
    trial: Any
    treated: Any
    control: Any
    population: str
    learner: Any
    trial_propensity: Any
    split: Any
    clip: Any
    sieve: Any
    weights: Any
    groups: Any
    strata: Any
    missing: str
    n_imputations: Any
    horizon: Any
    survival: str
    censoring: str
    cause: Any
    censored: Any
    random_state: Any
    subset: Any = None
    target: Any = None
    cohort_only: Any = None
    trial_only: Any = None
    trials: Any = None
    labels: Any = None
    value_labels: Any = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "ModelOptions":
        """Pick the options out of a constructor's arguments."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})


def trials_term(column: Any) -> str:
    return f"C({column})" if str(column).isidentifier() else f"C(Q({column!r}))"


def own_terms(options: ModelOptions) -> dict[Source, str]:
    """By source, patsy code for the terms that only it has. Stacked trials are such a factor."""
    for option in ("cohort_only", "trial_only", "trials"):
        value = getattr(options, option)
        if not isinstance(value, str | None):
            kind = "a column's name" if option == "trials" else "patsy terms, as in 'stage + bmi'"
            raise ValueError(f"{option} must be {kind}; got {type(value).__name__}.")
    trial = []
    if options.trial_only:
        trial.append(options.trial_only)
    if options.trials:
        trial.append(trials_term(options.trials))
    codes = {Source.TRIAL: " + ".join(trial), Source.COHORT: options.cohort_only}
    return {source: code for source, code in codes.items() if code}


def covariate_terms(
    formula: Formula,
    scope: Scope,
    learner_terms: Mapping[str, str | None],
    own: Mapping[Source, str],
    make_terms: Callable[..., Terms] = Terms,
) -> dict[str, Terms]:
    """Terms by role; roles that ask for the same columns share one object.

    A role such as ``"cohort outcome"`` adds that source's ``own`` terms to the outcome's.
    ``make_terms`` makes those of a learner that has its own.
    """
    shared = Terms(formula.covariates, scope, intercept=True)
    intercept = None if isinstance(formula.drift, str) else formula.drift_intercept
    drift = Terms(formula.drift, scope, intercept=intercept)
    if drift.part == shared.part and drift.intercept:
        drift = shared
    terms = {"covariates": shared, "drift": drift}
    made: dict[tuple[str | None, Source | None], Terms] = {(None, None): shared}
    for role, code in learner_terms.items():
        source = own_source(role)
        if (code, source) not in made:
            whole = code if source is None else f"{code or formula.covariates} + {own[source]}"
            made[code, source] = make_terms(str(whole), scope, intercept=True)
        terms[role] = made[code, source]
    return terms


def columns_by_source(terms: Mapping[str, Terms]) -> dict[Source, list[str]]:
    """The covariates that the trial's rows need, and the cohort's."""
    needed: dict[Source, list[str]] = {source: [] for source in Source}
    for role, part in terms.items():
        for source in Source:
            if own_source(role) is not source.other:
                needed[source] += part.columns
    return needed


def column_name(scope: Scope, value: Any, option: str) -> Any:
    """The column that an option names, or a new one if it is itself a vector."""
    if value is None:
        return None
    if np.ndim(value) == 0:
        scope.column(value)
        return value
    return add_option_column(scope.frame, value, option)


def add_option_column(frame: pd.DataFrame, values: Any, option: str) -> str:
    """Put an option's vector in our own copy of the frame, and give its column's name."""
    name = f"({option})"
    frame[name] = as_vector(frame, values, option).array
    return name


def check_roles(
    responses: list[Terms], treatment: Terms, source: Any, covariates: list[str], scope: Scope
) -> None:
    """``responses`` holds the outcome, or the time and the event."""
    roles = [("outcome", part.columns) for part in responses]
    roles += [("treatment", treatment.columns), ("source", [source])]
    roles = [(role, scope.origins(names)) for role, names in roles]
    covariates = scope.origins(covariates)
    for role, names in roles:
        # A change score may share its baseline with the covariates, but not all its columns.
        if names and set(names) <= set(covariates):
            raise FormulaError(
                f"The {role} {listing(names)} is also among the covariates or drift terms. "
                "Remove it there: they must be baseline variables."
            )
        for other, others in roles:
            if other != role and names == others:
                raise FormulaError(
                    f"Column {listing(names)} is both the {role} and the {other}. "
                    "Name a different column for each."
                )


def _marked(scope: Scope, name: Any, rows: Mask, trial: Any) -> SourceRows:
    """Every row's source, by the values that mark each among some ``rows``."""
    column = scope.column(name)
    seen = keep_rows(column, rows)
    values = as_indicator(name, seen, trial, "trial")[0]
    in_trial = column.isin(seen[values == 1].unique()).to_numpy(bool)
    in_cohort = column.isin(seen[values == 0].unique()).to_numpy(bool)
    return SourceRows(trial=in_trial, cohort=in_cohort, unknown=~in_trial & ~in_cohort)


def read_source(scope: Scope, name: Any, chosen: Mask, options: ModelOptions) -> SourceRows:
    """Every row's source. Only the ``chosen`` rows must keep to two values."""
    if scope.column(name).nunique() <= 2:
        rows = _marked(scope, name, np.ones_like(chosen), options.trial)
    elif chosen.any():
        rows = _marked(scope, name, chosen, options.trial)
    else:
        raise DataError("subset= keeps no row. Make it true for the rows to keep.")
    for source in Source:
        if not rows[source].any():
            among = "" if chosen.all() else " in subset="
            raise DataError(
                f"Column {name!r} marks no row{among} as the {source}'s. Stack both sources in "
                "the data, or pass the cohort as target=."
            )
        if not (rows[source] & chosen).any():
            raise emptied_source(scope.frame, options.subset, source, rows[source])
    return rows


def read_weights(scope: Scope, name: Any, chosen: Mask) -> Array:
    values = np.full(len(chosen), np.nan)
    values[chosen] = as_numbers(name, keep_rows(scope.column(name), chosen))
    if (values < 0).any():
        raise DataError(
            f"Column {name!r} has negative weights: {listing(np.unique(values[values < 0]))}. "
            "Weights must be zero or more; set a missing-value code to NaN."
        )
    return values


def scaled_weights(values: Array | None, positions: IntArray, n_trial: int) -> Array:
    """The sample's weights, averaging one in each source; all one in a source that has none."""
    if values is None:
        return np.ones(len(positions))
    parts = np.split(np.nan_to_num(values[positions], nan=1), [n_trial])
    parts = [part / part.max() for part in parts]  # so that equal weights are exactly one
    return np.concatenate([part / part.mean() for part in parts])


def _label_codes(scope: Scope, name: Any, positions: IntArray) -> IntArray:
    """A code for each row of the frame; -1 where the label is missing."""
    column = scope.column(name)
    codes, labels = pd.factorize(column.astype(float) if column.dtype.kind == "f" else column)
    check_labels(name, list(labels[np.setdiff1d(codes[positions], -1)]))
    return np.asarray(codes, dtype=np.int64)


def _crossed(first: IntArray, second: IntArray) -> IntArray:
    """A code for each pair of codes, either of which may be -1."""
    return np.asarray(pd.factorize(first * (second.max() + 2) + second)[0], dtype=np.int64)


def read_survey(
    scope: Scope, source: Any, groups: Any, strata: Any, positions: IntArray, n_trial: int
) -> tuple[IntArray | None, IntArray | None]:
    """The sample's clusters and strata, as `Sample` holds them.

    A source without clusters has independent rows, and one without strata is one stratum.
    """
    if groups is None and strata is None:
        return None, None
    units: IntArray = np.arange(len(scope.frame))
    if groups is not None:
        codes = _label_codes(scope, groups, positions)
        units = np.where(codes < 0, len(units) + units, codes)
    layers = None
    if strata is not None:
        labels = _label_codes(scope, strata, positions)
        units = _crossed(labels, units)
        sources = pd.factorize(scope.column(source))[0]
        # Each source's strata are its own, unless a cluster ties them together.
        both = np.intersect1d(units[positions[:n_trial]], units[positions[n_trial:]])
        shared = np.isin(units, both)
        codes = _crossed(labels, np.where(np.isin(labels, labels[shared]), -1, sources))
        # Units whose rows are all left out were sampled too, so they count in their stratum.
        counted = scope.observed([] if groups is None else [groups])
        counted[positions] = True
        sizes = pd.Series(units[counted]).groupby(codes[counted]).nunique()[codes[positions]]
        lonely = positions[(sizes.to_numpy() < 2) & (labels[positions] >= 0)]
        if len(lonely):
            unit = "row" if groups is None else "cluster"
            raise DataError(
                f"Column {strata!r} has strata with one {unit}, which allows no standard error: "
                f"{listing(scope.column(strata)[lonely].unique())}. Pass the whole survey and "
                "choose rows with subset=, or merge each such stratum with a similar one, keeping "
                "their clusters' labels apart."
            )
        layers = np.column_stack([pd.factorize(codes[positions])[0], sizes])
    if groups is None:
        return None, layers
    clusters = pd.factorize(units[positions])[0]
    _check_several_clusters(scope, groups, clusters, positions, n_trial)
    return clusters, layers


def _check_several_clusters(
    scope: Scope, groups: Any, clusters: IntArray, positions: IntArray, n_trial: int
) -> None:
    for source in Source:
        rows = source_rows(source, n_trial)
        if np.ptp(clusters[rows]) == 0:
            label = listing(scope.column(groups)[positions[rows][:1]])
            raise DataError(
                f"Column {groups!r} has one cluster in the {source}, {label}, which allows no "
                "standard error. If those rows are independent, set it to NaN there."
            )


def read_propensity(scope: Scope, value: Any, positions: IntArray, n_trial: int) -> Array | None:
    if value is None:
        return None
    if isinstance(value, numbers.Real):
        return np.full(len(positions), check_number("trial_propensity", value, 0, 1, strict=True))
    name = column_name(scope, value, "trial_propensity")
    values = as_numbers(name, scope.column(name).iloc[positions])
    valid = (values > 0) & (values < 1)
    trial = values[:n_trial]
    if not valid[:n_trial].all():
        raise DataError(
            f"Column {name!r} has {listing(np.unique(trial[~valid[:n_trial]]))} in the trial. "
            "Give every trial row its probability of treatment, strictly between 0 and 1."
        )
    if np.ptp(trial) == 0:
        return np.full(len(values), trial[0])
    return np.where(valid, values, np.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class TreatmentArms:
    """Two arms of a treatment, over all the frame's rows, and the rows in its other arms."""

    values: Array
    others: Mask
    labels: dict[str, str]
    findings: tuple[Finding, ...]


def read_treatment(
    terms: Terms, scope: Scope, rows: Mask, treated: Any
) -> tuple[Array, dict[str, str]]:
    column = terms.single(scope, rows, "treatment")
    values, marker = as_indicator(terms.label, column, treated, "treated")
    return values, {"treatment": terms.label, "treated": marker}


def pick_arms(
    terms: Terms, scope: Scope, sources: SourceRows, treated: Any, control: Any
) -> TreatmentArms:
    """Code the named arms 1 and 0 wherever the source is known."""
    if treated is None:
        raise ValueError("control= needs treated= beside it, to name both arms.")
    rows = sources.known
    column = terms.single(scope, rows, "treatment")
    ones, treated = equals(terms.label, column, treated, "treated")
    zeros, control = equals(terms.label, column, control, "control")
    if (ones & zeros).any():
        raise ValueError(f"treated= and control= are both {treated!r}. Name two different arms.")
    values = np.full(len(rows), np.nan)
    values[rows] = np.where(ones | zeros, ones, np.nan)
    others = np.zeros(len(rows), dtype=bool)
    others[rows] = column.notna().to_numpy() & ~ones & ~zeros
    for source in Source:
        if others[sources[source]].all():
            raise DataError(
                f"In every {source} row {terms.label!r} is neither {listing([treated])} nor "
                f"{listing([control])}. Check treated= and control=, and that both sources label "
                "the arms alike."
            )
    findings = []
    if others.any():
        counts = sources.count(others)
        findings.append(
            OtherArms(counts=counts, treatment=terms.label, treated=treated, control=control)
        )
    labels = {"treatment": terms.label, "treated": str(treated), "control": str(control)}
    return TreatmentArms(values=values, others=others, labels=labels, findings=tuple(findings))
