"""Assemble a formula and a frame into a validated design."""

from collections.abc import Mapping

import numpy as np

from .._utils.linalg import take_rows
from .._utils.text import listing
from .._utils.typing import Array, IntArray
from ..exceptions import AliasedColumnWarning, DataError, FormulaError
from ..findings.base import Finding, Note
from ..formula.columns import within_memory
from ..formula.frames import subset_mask
from ..formula.parsing import Formula
from ..formula.scope import Scope
from ..formula.terms import Terms
from ..source import Source
from .design import Design, Features, Names, Whitening, keep_columns
from .plausibility import coding_notes, suspect_notes
from .response import (
    check_not_outcome,
    check_trial_outcome,
    read_horizon,
    read_response,
)
from .roles import (
    ModelOptions,
    check_roles,
    column_name,
    columns_by_source,
    covariate_terms,
    own_terms,
    pick_arms,
    read_propensity,
    read_source,
    read_survey,
    read_treatment,
    read_weights,
    scaled_weights,
)
from .rows import RequiredColumns, RowSelection, choose_rows
from .sample import Sample, role_source
from .survival import check_horizon


def build_design(
    formula: Formula,
    scope: Scope,
    options: ModelOptions,
    learner_terms: Mapping[str, str | None],
    linear: Mapping[str, bool],
) -> Design:
    """Validate the data and build every matrix.

    ``learner_terms`` holds each learner's own terms, if it has any, and ``linear`` whether
    it is a built-in linear model, which gets whitened columns.
    """
    horizon = read_horizon(options, formula.event is not None)
    responses = [Terms(p, scope) for p in (formula.outcome, formula.event) if p is not None]
    treatment = Terms(formula.treatment, scope)
    terms = covariate_terms(formula, scope, learner_terms, own := own_terms(options))
    source = column_name(scope, options.source, "source")
    survey = {
        option: column_name(scope, value, option)
        for option in ("weights", "groups", "strata")
        if (value := getattr(options, option)) is not None
    }
    covariates = columns_by_source(terms)
    check_roles(responses, treatment, source, covariates["trial"] + covariates["cohort"], scope)

    chosen = subset_mask(scope.frame, options.subset)
    indicator = read_source(scope, source, chosen, options.trial)
    arms = None
    if options.control is not None:
        arms = pick_arms(treatment, scope, indicator, options.treated, options.control)
        chosen = chosen & ~arms.others
    weight_values = read_weights(scope, survey["weights"], chosen) if "weights" in survey else None
    needs = RequiredColumns(
        source,
        covariates,
        [name for part in responses for name in part.columns],
        treatment.columns,
        survey,
    )
    rows = choose_rows(scope, chosen, indicator, needs, options.missing, weight_values)
    del indicator

    order = np.concatenate([np.flatnonzero(rows.in_trial), np.flatnonzero(~rows.in_trial)])
    positions = order if rows.used.all() else np.flatnonzero(rows.used)[order]
    n_trial = int(rows.in_trial.sum())
    explicit = options.cause is not None or options.censored is not None
    parts = {"outcome": responses[:1], "event": [] if explicit else responses[1:]}
    parts |= {"treatment": [treatment], "covariate": list(terms.values())}
    parts["label"] = [Terms((survey[k],), scope) for k in ("groups", "strata") if k in survey]
    codings = coding_notes(scope, parts, rows.used)
    response = read_response(responses, horizon, scope, rows.used, order)
    if arms is None:
        a, labels = read_treatment(treatment, scope, rows.used, options.treated)
        a = a[order]
    else:
        a, labels = arms.values[positions], arms.labels
    features, columns, matrices = build_matrices(terms, linear, scope, rows, order)
    clusters, strata = read_survey(
        scope, source, survey.get("groups"), survey.get("strata"), positions, n_trial
    )
    sample = Sample(
        treatment=a,
        n_trial=n_trial,
        weights=scaled_weights(weight_values, positions, n_trial),
        features=matrices,
        known_propensity=read_propensity(scope, options.trial_propensity, positions, n_trial),
        clusters=clusters,
        strata=strata,
        dropout=options.missing == "weight",
        **response.sample_fields,
    )
    labels |= {option: str(name) for option, name in survey.items()}
    labels |= {f"{source}_only": code for source, code in own.items()}
    labels |= {"trials": options.trials} if options.trials else {}
    findings = (
        *(arms.findings if arms else ()),
        *rows.findings,
        *response.findings,
        *alias_notes(features),
    )
    findings += (
        *codings,
        *dict.fromkeys(note for part in terms.values() for note in part.findings),
    )
    findings += tuple(
        suspect_notes(scope, [*responses, *terms.values()], rows.used, positions, n_trial)
    )
    design = Design(
        sample=sample,
        features=features,
        columns=columns,
        frame=scope.frame,
        positions=positions,
        outcome=response.outcome,
        names=Names(**labels),
        dropped=rows.dropped,
        findings=findings,
    )
    if horizon is not None:
        check_horizon(design)
    check_trial_outcome(response, a[:n_trial])
    for role, matrix in columns.items():
        rows_used = sample.source(Source(role_source(role) or "trial"))
        if sample.known[rows_used].any():
            check_not_outcome(features[role].names, matrix[rows_used], response.values[rows_used])
    return design


def build_matrices(
    terms: Mapping[str, Terms],
    linear: Mapping[str, bool],
    scope: Scope,
    rows: RowSelection,
    order: IntArray,
) -> tuple[dict[str, Features], dict[str, Array], dict[str, Array]]:
    """By role: how its matrix is made, its plain columns, and the matrix its learner is given."""
    built: dict[Terms, tuple[Features, Array]] = {}
    for part, source in {part: role_source(role) for role, part in terms.items()}.items():
        if source:
            matrix = _learn_in_source(part, scope, rows, Source(source))
        else:
            matrix = part.learn(scope, rows.used, rows.in_trial, order)
        with within_memory(*matrix.shape):
            whitening = Whitening.of(matrix, part.intercept) if matrix.shape[1] else None
            matrix = matrix if whitening is None else keep_columns(matrix, whitening.kept)
        if whitening is None or not len(whitening.kept):
            raise FormulaError(
                f"The drift terms {part.label!r} give no column. Use '| 1' for a constant "
                "drift, or fit_known_drift() for none."
            )
        built[part] = Features(part, whitening), matrix
    features = {role: built[part][0] for role, part in terms.items()}
    columns = {role: built[part][1] for role, part in terms.items()}
    whitened: dict[Terms, Array] = {}
    matrices = {}
    for role, is_linear in linear.items():
        part, matrices[role] = terms[role], columns[role]
        if not role_source(role):
            _check_trial_varies(features[role].names, columns[role][: int(rows.in_trial.sum())])
        if is_linear:
            if part not in whitened:
                with within_memory(*columns[role].shape):
                    whitened[part] = features[role].whitening(columns[role])
            features[role], matrices[role] = features[role].as_whitened(), whitened[part]
    return features, columns, matrices


def _learn_in_source(terms: Terms, scope: Scope, rows: RowSelection, source: Source) -> Array:
    """A matrix of one source's rows. The other's only repeat them, and no estimate reads those."""
    own = rows.in_trial if source is Source.TRIAL else ~rows.in_trial
    count = int(own.sum())
    used = rows.used.copy()
    used[used] = own
    matrix = terms.learn(scope, used, np.ones(count, dtype=bool), np.arange(count))
    start = 0 if source is Source.TRIAL else len(rows.in_trial) - count
    return take_rows(matrix, (np.arange(len(rows.in_trial)) - start) % count)


def _check_trial_varies(names: list[str], trial: Array) -> None:
    for name, column in zip(names[1:], trial.T[1:], strict=True):
        if len(column) > 1 and (column[:100] == column[0]).all() and (column == column[0]).all():
            raise DataError(
                f"{name!r} is always {column[0]:g} in the trial but takes other values in the "
                "cohort, so the trial says nothing about those rows. Leave them out with "
                "subset=. Removing the term would assume that the effect does not depend on it."
            )


def alias_notes(features: Mapping[str, Features]) -> list[Finding]:
    aliased = list(dict.fromkeys(name for part in features.values() for name in part.aliased))
    text = f"Dropped as constant or collinear with earlier columns: {listing(aliased, 20)}."
    return [Note(text, AliasedColumnWarning)] if aliased else []
