"""Assemble a formula and a frame into a validated design."""

from collections.abc import Mapping

import numpy as np

from .._checks import check_choice
from ..sample import Sample
from .columns import as_indicator, as_numbers
from .design import Design
from .formula import Formula
from .frames import keep_rows, subset_mask
from .matrices import alias_notes, build_matrices
from .outcomes import check_not_outcome, outcome_levels
from .roles import Columns, check_roles, column_name, covariate_terms
from .rows import choose_rows
from .scope import Scope
from .terms import Terms
from .vectors import read_clusters, read_propensity, read_weights

__all__ = ["Columns", "Design", "build_design"]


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
    terms = covariate_terms(formula, scope, learner_terms)
    source = column_name(scope, options.source, "source")
    weights = column_name(scope, options.weights, "weights")
    groups = column_name(scope, options.groups, "groups")
    covariates = list(dict.fromkeys(name for part in terms.values() for name in part.columns))
    check_roles(outcome, treatment, source, covariates)

    chosen = subset_mask(scope.frame, options.subset)
    indicator = np.full(len(chosen), np.nan)
    column = keep_rows(scope.column(source), chosen)
    indicator[chosen] = as_indicator(source, column, options.trial, "trial")[0]
    weight_values = None if weights is None else read_weights(scope, weights, chosen)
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
    features, columns, matrices = build_matrices(terms, linear, scope, rows, order)
    for role, matrix in columns.items():
        check_not_outcome(features[role].names, matrix[:n_trial], y[:n_trial])
    w = np.ones(len(y)) if weight_values is None else weight_values[positions]
    w /= w.mean()
    sample = Sample(
        y,
        a[order],
        n_trial,
        w,
        matrices,
        read_propensity(scope, options.trial_propensity, positions, n_trial),
        None if groups is None else read_clusters(scope, groups, positions, n_trial),
        outcome_levels(outcome.label, y, n_trial),
    )
    labels = {"outcome": outcome.label, "treatment": treatment.label, "treated": treated}
    labels |= {k: str(v) for k, v in (("weights", weights), ("groups", groups)) if v is not None}
    notes = (*rows.notes, *alias_notes(features))
    return Design(sample, features, columns, scope.frame, positions, labels, rows.dropped, notes)
