"""Assemble a formula and a frame into a validated design."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_choice, check_number, listing
from .._linalg import take_rows
from .._typing import Array, IntArray, Mask
from ..exceptions import AliasedColumnWarning, DataError, FormulaError, Note
from ..sample import Sample
from .columns import as_indicator, as_numbers, check_labels
from .features import Features, Whitening, keep_columns
from .formula import Formula
from .frames import keep_rows, subset_mask
from .rows import Rows, choose_rows
from .scope import Scope
from .terms import Terms


@dataclass(frozen=True)
class Columns:
    """The options that name columns or values of the data; see ``from_formula``."""

    source: Any
    trial: Any
    treated: Any
    trial_propensity: Any
    weights: Any
    groups: Any
    missing: str
    subset: Any = None


@dataclass(frozen=True, eq=False)
class Design:
    """A sample, with what is needed to name it and to rebuild its columns on new data.

    Attributes
    ----------
    features : mapping
        How each of the sample's feature matrices is made.
    columns : mapping
        Unwhitened matrices: each learner's, the ``"covariates"`` and the ``"drift"`` terms.
    positions : ndarray
        The position in ``frame`` of each of the sample's rows.
    labels : mapping
        The outcome's, treatment's and other columns' names, and the treated level.
    """

    sample: Sample
    features: Mapping[str, Features]
    columns: Mapping[str, Array]
    frame: pd.DataFrame
    positions: IntArray
    labels: Mapping[str, str]
    dropped: Mapping[str, int]
    notes: tuple[Note, ...]

    def take(self, rows: IntArray) -> "Design":
        distinct = {id(matrix): matrix for matrix in self.columns.values()}
        taken = {key: take_rows(matrix, rows) for key, matrix in distinct.items()}
        return replace(
            self,
            sample=self.sample.take(rows),
            columns={role: taken[id(matrix)] for role, matrix in self.columns.items()},
            positions=self.positions[rows],
        )


def build_design(
    formula: Formula,
    scope: Scope,
    options: Columns,
    learner_terms: Mapping[str, str | None],
    linear: Mapping[str, bool],
) -> Design:
    """Validate the data and build every matrix.

    ``learner_terms`` holds each learner's own terms, if it has any, and ``linear`` whether
    it is a built-in linear model, which gets whitened columns.
    """
    check_choice("missing", options.missing, ("drop", "raise"))
    outcome, treatment = Terms(formula.outcome, scope), Terms(formula.treatment, scope)
    terms = _covariate_terms(formula, scope, learner_terms)
    source = _column_name(scope, options.source, "source")
    weights = _column_name(scope, options.weights, "weights")
    groups = _column_name(scope, options.groups, "groups")
    covariates = list(dict.fromkeys(name for part in terms.values() for name in part.columns))
    _check_roles(outcome, treatment, source, covariates)

    chosen = subset_mask(scope.frame, options.subset)
    indicator = np.full(len(chosen), np.nan)
    column = keep_rows(scope.column(source), chosen)
    indicator[chosen] = as_indicator(source, column, options.trial, "trial")[0]
    weight_values = None if weights is None else _weights(scope, weights, chosen)
    needed = [*covariates, *(name for name in (weights, groups) if name is not None)]
    responses = [outcome.columns, treatment.columns]
    rows = choose_rows(
        scope, chosen, indicator, source, needed, responses, options.missing, weight_values
    )
    del indicator

    order = np.concatenate([np.flatnonzero(rows.in_trial), np.flatnonzero(~rows.in_trial)])
    positions = order if rows.used.all() else np.flatnonzero(rows.used)[order]
    n_trial = int(rows.in_trial.sum())
    hint = f"For a yes/no outcome, write I({outcome.label} == 'yes')."
    y = as_numbers(outcome.label, outcome.single(scope, rows.used, "outcome"), hint)[order]
    column = treatment.single(scope, rows.used, "treatment")
    a, treated = as_indicator(treatment.label, column, options.treated, "treated")
    features, columns, matrices = _matrices(terms, linear, scope, rows, order)
    for role, matrix in columns.items():
        _check_not_outcome(features[role].names, matrix[:n_trial], y[:n_trial])
    w = np.ones(len(y)) if weight_values is None else weight_values[positions]
    w /= w.mean()
    sample = Sample(
        y,
        a[order],
        n_trial,
        w,
        matrices,
        _known_propensity(scope, options.trial_propensity, positions, n_trial),
        None if groups is None else _clusters(scope, groups, positions, n_trial),
        _outcome_levels(outcome.label, y, n_trial),
    )
    labels = {"outcome": outcome.label, "treatment": treatment.label, "treated": treated}
    labels |= {k: str(v) for k, v in (("weights", weights), ("groups", groups)) if v is not None}
    notes = (*rows.notes, *_alias_notes(features))
    return Design(sample, features, columns, scope.frame, positions, labels, rows.dropped, notes)


def _covariate_terms(
    formula: Formula, scope: Scope, learner_terms: Mapping[str, str | None]
) -> dict[str, Terms]:
    """Terms by role; roles that ask for the same columns share one object."""
    shared = Terms(formula.covariates, scope, intercept=True)
    intercept = None if isinstance(formula.drift, str) else formula.drift_intercept
    drift = Terms(formula.drift, scope, intercept)
    terms = {"covariates": shared}
    terms["drift"] = shared if drift.part == shared.part and drift.intercept else drift
    for role, code in learner_terms.items():
        terms[role] = shared if code is None else Terms(code, scope, intercept=True)
    return terms


def _column_name(scope: Scope, value: Any, option: str) -> Any:
    """The column that an option names, or a new one if it is itself a vector."""
    if value is None:
        return None
    if np.ndim(value) == 0:
        scope.column(value)
        return value
    scope.add(f"({option})", value)
    return f"({option})"


def _check_roles(outcome: Terms, treatment: Terms, source: Any, covariates: list[str]) -> None:
    roles = {"outcome": outcome.columns, "treatment": treatment.columns, "source": [source]}
    for role, names in roles.items():
        # A change score may share its baseline with the covariates, but not all its columns.
        if names and set(names) <= set(covariates):
            raise FormulaError(
                f"The {role} {listing(names)} is also among the covariates or drift terms. "
                "Remove it there: they must be baseline variables."
            )
        for other, others in roles.items():
            if other != role and names == others:
                raise FormulaError(
                    f"Column {listing(names)} is both the {role} and the {other}. "
                    "Name a different column for each."
                )


def _weights(scope: Scope, name: Any, chosen: Mask) -> Array:
    values = np.full(len(chosen), np.nan)
    values[chosen] = as_numbers(name, keep_rows(scope.column(name), chosen))
    if (values < 0).any():
        raise DataError(
            f"Column {name!r} has negative weights: {listing(np.unique(values[values < 0]))}. "
            "Weights must be zero or more; set a missing-value code to NaN."
        )
    return values


def _clusters(scope: Scope, name: Any, positions: IntArray, n_trial: int) -> IntArray:
    column = scope.column(name).iloc[positions]
    if name in scope.frame.columns and scope.frame[name].dtype.kind in "iu":
        column = scope.frame[name].iloc[positions]  # long identifiers do not survive as floats
    codes, labels = pd.factorize(column)
    check_labels(name, list(labels))
    for source, part in (("trial", codes[:n_trial]), ("cohort", codes[n_trial:])):
        if np.ptp(part) == 0:
            raise DataError(
                f"Column {name!r} has one cluster in the {source}, {listing(labels[part[:1]])}, "
                "which allows no standard error. If those rows are independent, give each its "
                "own label."
            )
    return np.asarray(codes)


def _known_propensity(scope: Scope, value: Any, positions: IntArray, n_trial: int) -> Array | None:
    if value is None:
        return None
    if isinstance(value, numbers.Real):
        return np.full(len(positions), check_number("trial_propensity", value, 0, 1, strict=True))
    name = _column_name(scope, value, "trial_propensity")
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


def _outcome_levels(name: str, outcome: Array, n_trial: int) -> tuple[float, float] | None:
    if np.ptp(outcome[:n_trial]) == 0:
        raise DataError(
            f"The outcome {name!r} is constant ({outcome[0]:g}) in the trial, so there is no "
            "effect to estimate. Check the column, and any subset."
        )
    low, high = float(np.nanmin(outcome)), float(np.nanmax(outcome))
    return None if ((outcome > low) & (outcome < high)).any() else (low, high)


def _matrices(
    terms: Mapping[str, Terms],
    linear: Mapping[str, bool],
    scope: Scope,
    rows: Rows,
    order: IntArray,
) -> tuple[dict[str, Features], dict[str, Array], dict[str, Array]]:
    """Each role's recipe and plain columns, and the matrix that each learner is given."""
    built: dict[Terms, tuple[Features, Array]] = {}
    for part in dict.fromkeys(terms.values()):
        matrix = part.learn(scope, rows.used, rows.in_trial, order)
        whitening = Whitening.of(matrix, part.intercept) if matrix.shape[1] else None
        if whitening is None or not len(whitening.kept):
            raise FormulaError(
                f"The drift terms {part.label!r} give no column. Use '| 1' for a constant "
                "drift, or fit_known_drift() for none."
            )
        built[part] = Features(part, whitening), keep_columns(matrix, whitening.kept)
    features = {role: built[part][0] for role, part in terms.items()}
    columns = {role: built[part][1] for role, part in terms.items()}
    whitened: dict[Terms, Array] = {}
    matrices = {}
    for role, is_linear in linear.items():
        part, matrices[role] = terms[role], columns[role]
        _check_trial_varies(features[role].names, columns[role][: int(rows.in_trial.sum())])
        if is_linear:
            if part not in whitened:
                whitened[part] = features[role].whitening(columns[role])
            features[role], matrices[role] = features[role].as_whitened(), whitened[part]
    return features, columns, matrices


def _check_trial_varies(names: list[str], trial: Array) -> None:
    for name, column in zip(names[1:], trial.T[1:], strict=True):
        if len(column) > 1 and (column[:100] == column[0]).all() and (column == column[0]).all():
            raise DataError(
                f"{name!r} is always {column[0]:g} in the trial but takes other values in the "
                "cohort, so the trial says nothing about those rows. Leave them out with "
                "subset=, or remove the term."
            )


def _check_not_outcome(names: list[str], matrix: Array, outcome: Array) -> None:
    for j in np.flatnonzero((matrix[:100] == outcome[:100, None]).all(axis=0)):
        if (matrix[:, j] == outcome).all() and np.ptp(outcome):
            raise DataError(
                f"The covariate {names[j]!r} equals the outcome. Remove it: covariates must be "
                "baseline variables."
            )


def _alias_notes(features: Mapping[str, Features]) -> list[Note]:
    aliased = list(dict.fromkeys(name for part in features.values() for name in part.aliased))
    text = f"Dropped as constant or collinear with earlier columns: {listing(aliased, 20)}."
    return [Note(text, AliasedColumnWarning)] if aliased else []
