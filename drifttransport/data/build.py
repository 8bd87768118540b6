"""Assemble a formula and a frame into a validated design."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.typing import Array, IntArray, Mask
from ..exceptions import DataError, FormulaError
from ..findings.base import Finding
from ..findings.data import CollinearColumns, NoOutcomes
from ..formula.columns import within_memory
from ..formula.parsing import Formula
from ..formula.scope import Scope
from ..formula.terms import Terms
from ..labels import Labels
from ..source import Source
from .design import Design, Features, Names, Whitening, keep_columns
from .flow import Flow, Reason
from .plausibility import check_codings, check_values
from .response import (
    Response,
    check_not_outcome,
    check_trial_outcome,
    read_horizon,
    read_response,
)
from .roles import (
    ModelOptions,
    TreatmentArms,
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
from .rows import (
    Eligible,
    RequiredColumns,
    RowSelection,
    SourceRows,
    choose_rows,
    without_weightless,
)
from .sample import Sample, own_source
from .subset import subset_mask
from .survival import Horizon, check_horizon


@dataclass(frozen=True, eq=False, kw_only=True)
class Variables:
    """What a model reads from the frame.

    Attributes
    ----------
    responses : list
        The outcome, or the time and the event; neither, if there are no outcomes yet.
    covariates : dict
        The terms of each learner, the ``"covariates"`` and the ``"drift"``.
    source : hashable
        The source's column.
    survey : dict
        The columns of weights, clusters and strata, by option.
    trials : hashable
        The column that tells stacked trials apart, if there is one.
    """

    responses: list[Terms]
    treatment: Terms
    covariates: dict[str, Terms]
    source: Any
    survey: dict[str, Any]
    trials: Any

    def horizon(self, options: ModelOptions) -> Horizon | None:
        if not self.responses:
            return None
        return read_horizon(options, has_event=len(self.responses) == 2)

    @property
    def required(self) -> RequiredColumns:
        covariates = columns_by_source(self.covariates)
        names = dict.fromkeys(name for source in Source for name in covariates[source])
        return RequiredColumns(
            source=self.source,
            covariates=covariates,
            outcome=[name for part in self.responses for name in part.columns],
            treatment=self.treatment.columns,
            survey=self.survey,
            imputable=[name for name in names if name != self.trials],
        )


def read_variables(
    formula: Formula,
    scope: Scope,
    options: ModelOptions,
    learner_terms: Mapping[str, str | None],
    make_terms: Callable[..., Terms] = Terms,
) -> Variables:
    responses = [Terms(code, scope) for code in (formula.outcome, formula.event) if code]
    columns = [name for part in responses for name in part.columns]
    if columns and not scope.observed(columns).any():
        responses = []
    treatment = Terms(formula.treatment, scope)
    covariates = covariate_terms(formula, scope, learner_terms, own_terms(options), make_terms)
    source = column_name(scope, options.source, "source")
    survey = {}
    for option in ("weights", "groups", "strata"):
        value = getattr(options, option)
        if value is not None:
            survey[option] = column_name(scope, value, option)
    variables = Variables(
        responses=responses,
        treatment=treatment,
        covariates=covariates,
        source=source,
        survey=survey,
        trials=options.trials,
    )
    check_roles(responses, treatment, source, variables.required.all_covariates, scope)
    return variables


def build_design(
    formula: Formula,
    scope: Scope,
    options: ModelOptions,
    learner_terms: Mapping[str, str | None],
    linear: Mapping[str, bool],
    make_terms: Callable[..., Terms] = Terms,
) -> Design:
    """Validate the data and build every matrix.

    ``learner_terms`` holds each learner's own terms, if it has any, and ``linear`` whether
    it is a built-in linear model, which gets whitened columns.
    """
    variables = read_variables(formula, scope, options, learner_terms, make_terms)
    horizon = variables.horizon(options)
    chosen = subset_mask(scope.frame, options.subset)
    sources = read_source(scope, variables.source, chosen, options)
    eligible, arms, weights = exclude_rows(variables, scope, options, sources, chosen)
    rows = choose_rows(scope, eligible, variables.required, options.missing)
    order = np.concatenate([np.flatnonzero(rows.in_trial), np.flatnonzero(~rows.in_trial)])
    positions = order if rows.used.all() else np.flatnonzero(rows.used)[order]
    n_trial = int(rows.in_trial.sum())

    codings = _check_codings(variables, scope, options, rows.used)
    response = read_response(variables.responses, horizon, scope, rows.used, order, rows.eligible)
    if arms is None:
        treatment, labels = read_treatment(variables.treatment, scope, rows.used, options.treated)
        treatment = treatment[order]
    else:
        treatment = arms.values[positions]
        labels = arms.labels
    features, columns, matrices = build_matrices(variables.covariates, linear, scope, rows, order)
    survey = variables.survey
    clusters, strata = read_survey(
        scope, variables.source, survey.get("groups"), survey.get("strata"), positions, n_trial
    )
    sample = Sample(
        treatment=treatment,
        n_trial=n_trial,
        weights=scaled_weights(weights, positions, n_trial),
        features=matrices,
        known_propensity=read_propensity(scope, options.trial_propensity, positions, n_trial),
        clusters=clusters,
        strata=strata,
        dropout=options.missing == "weight",
        **response.sample_fields,
    )

    terms = list(variables.covariates.values())
    findings = [*rows.findings, *response.findings, *_collinear(features), *codings]
    if formula.outcome and not variables.responses:
        findings.append(NoOutcomes(str(formula.outcome)))
    findings += dict.fromkeys(finding for part in terms for finding in part.findings)
    findings += check_values(scope, variables.responses + terms, rows.used, positions, n_trial)
    design = Design(
        sample=sample,
        features=features,
        columns=columns,
        frame=scope.frame,
        positions=positions,
        outcome=response.outcome,
        names=_names(labels, survey, options, scope),
        flow=rows.flow,
        findings=tuple(findings),
    )
    if variables.responses:
        _check_outcome(design, response)
    return design


def exclude_rows(
    variables: Variables, scope: Scope, options: ModelOptions, sources: SourceRows, chosen: Mask
) -> tuple[Eligible, TreatmentArms | None, Array | None]:
    """The rows that are meant, with the named arms and the weights that were read to find them."""
    everyone = Eligible(sources, Flow(sources.count(np.ones_like(chosen))))
    eligible = everyone.without(~chosen, Reason.OUTSIDE_SUBSET)
    arms = None
    if options.control is not None:
        treatment = variables.treatment
        arms = pick_arms(treatment, scope, eligible.rows, options.treated, options.control)
        eligible = eligible.without(arms.others, Reason.OTHER_ARM, *arms.findings)
    weights = None
    if "weights" in variables.survey:
        name = variables.survey["weights"]
        weights = read_weights(scope, name, eligible.mask)
        eligible = without_weightless(scope, eligible, name, weights, options.missing)
    return eligible, arms, weights


def _check_codings(
    variables: Variables, scope: Scope, options: ModelOptions, used: Mask
) -> list[Finding]:
    explained = options.cause is not None or options.censored is not None
    labels = [name for option, name in variables.survey.items() if option != "weights"]
    parts = {
        "outcome": variables.responses[:1],
        "event": [] if explained else variables.responses[1:],
        "treatment": [variables.treatment],
        "covariate": list(variables.covariates.values()),
        "label": [Terms((name,), scope) for name in labels],
    }
    return check_codings(scope, parts, used)


def _names(
    labels: Mapping[str, str], survey: Mapping[str, Any], options: ModelOptions, scope: Scope
) -> Names:
    """``labels`` holds the names of the treatment and its arms."""
    own = own_terms(options)
    columns = set(scope.frame) - set(scope.derived)
    return Names(
        **labels,
        **{option: str(name) for option, name in survey.items()},
        groups_column=survey.get("groups"),
        trials=options.trials or None,
        trial_only=own.get(Source.TRIAL),
        cohort_only=own.get(Source.COHORT),
        labels=Labels.of(options.labels, options.value_labels, columns),
    )


def _check_outcome(design: Design, response: Response) -> None:
    sample = design.sample
    check_horizon(design)
    check_trial_outcome(response, sample.treatment[sample.trial])
    for role, matrix in design.columns.items():
        rows = sample.cohort if own_source(role) is Source.COHORT else sample.trial
        if sample.known[rows].any():
            check_not_outcome(design.features[role].names, matrix[rows], response.values[rows])


def build_matrices(
    terms: Mapping[str, Terms],
    linear: Mapping[str, bool],
    scope: Scope,
    rows: RowSelection,
    order: IntArray,
) -> tuple[dict[str, Features], dict[str, Array], dict[str, Array]]:
    """By role: how its matrix is made, its plain columns, and the matrix its learner is given."""
    built: dict[Terms, tuple[Features, Array]] = {}
    features = {}
    columns = {}
    for role, part in terms.items():
        if part not in built:
            built[part] = _build_matrix(part, own_source(role), scope, rows, order)
        features[role], columns[role] = built[part]
    n_trial = int(rows.in_trial.sum())
    whitened: dict[Terms, Array] = {}
    matrices = {}
    for role, is_linear in linear.items():
        part = terms[role]
        matrices[role] = columns[role]
        if own_source(role) is None:
            _check_trial_varies(features[role].names, columns[role][:n_trial])
        if is_linear:
            if part not in whitened:
                with within_memory(*columns[role].shape):
                    whitened[part] = features[role].whitening(columns[role])
            features[role] = features[role].as_whitened()
            matrices[role] = whitened[part]
    return features, columns, matrices


def _build_matrix(
    terms: Terms, source: Source | None, scope: Scope, rows: RowSelection, order: IntArray
) -> tuple[Features, Array]:
    """The independent columns of terms that are one ``source``'s own, or shared."""
    if source is None:
        matrix = terms.learn(scope, rows.used, rows.in_trial, order)
    else:
        matrix = _learn_in_source(terms, scope, rows, source)
    if matrix.shape[1]:
        with within_memory(*matrix.shape):
            whitening = Whitening.rough(matrix, intercept=terms.intercept)
            if len(whitening.kept):
                return Features(terms, whitening), keep_columns(matrix, whitening.kept)
    raise FormulaError(
        f"The drift terms {terms.label!r} give no column. Use '| 1' for a constant "
        "drift, or fit_known_drift() for none."
    )


def _learn_in_source(terms: Terms, scope: Scope, rows: RowSelection, source: Source) -> Array:
    """A matrix of one source's rows. The other's only repeat them, and no estimate reads those."""
    own = rows.in_trial if source is Source.TRIAL else ~rows.in_trial
    count = int(own.sum())
    used = rows.used.copy()
    used[used] = own
    start = 0 if source is Source.TRIAL else len(rows.in_trial) - count
    order = (np.arange(len(rows.in_trial)) - start) % count
    return terms.learn(scope, used, np.ones(count, dtype=bool), order)


def _check_trial_varies(names: list[str], trial: Array) -> None:
    for name, column in zip(names[1:], trial.T[1:], strict=True):
        if len(column) > 1 and (column[:100] == column[0]).all() and (column == column[0]).all():
            raise DataError(
                f"{name!r} is always {column[0]:g} in the trial but takes other values in the "
                "cohort, so the trial says nothing about those rows. Leave them out with "
                "subset=. Removing the term would assume that the effect does not depend on it."
            )


def _collinear(features: Mapping[str, Features]) -> list[Finding]:
    aliased = dict.fromkeys(name for part in features.values() for name in part.aliased)
    return [CollinearColumns(tuple(aliased))] if aliased else []
