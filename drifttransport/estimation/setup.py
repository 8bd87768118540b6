"""From a model's arguments to a checked study."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._utils.checks import check_choice, check_integer, check_number, resolve_seed
from .._utils.rebuilt import map_each
from .._utils.text import plural
from ..data.arrays import ArrayNames
from ..data.basis import drift_bases
from ..data.build import build_design, read_variables
from ..data.completed import differing_cells, unstacked
from ..data.design import Design
from ..data.imputation import Gaps
from ..data.moments import Matching, Moments, mean_and_sd
from ..data.roles import ModelOptions, own_terms
from ..data.subset import emptied_source, subset_mask
from ..exceptions import DataError
from ..findings.base import Finding, announce
from ..findings.imputation import ValuesImputed
from ..formula.parsing import Formula
from ..formula.scope import Recording, Scope, snapshot
from ..nuisance.calibration import calibrate
from ..nuisance.folds import resolve_split
from ..nuisance.learners import CALIBRATION, LearnerChoice
from ..nuisance.models import NuisanceSpec
from ..plan import POPULATIONS
from ..source import Source
from .imputed import MOST_IMPUTATIONS, Builder, imputed_studies
from .planning import plan_study
from .randomisation import with_checked_propensity
from .requirements import check_arms
from .study import Study


def check_cohort_is_people(labels: pd.Index) -> None:
    """Refuse a cohort whose rows, with these labels, are a table of summaries."""
    if 0 < len(labels) < 3 or "mean" in {str(label).lower() for label in labels[:20]}:
        raise DataError(
            f"The cohort has {plural(len(labels), 'row')}, which look like summaries "
            "rather than people. Give published means as target=dt.Moments(n=, means=, sds=)."
        )


def _matched_design(
    formula: Formula,
    frame: pd.DataFrame,
    namespace: Mapping[str, Any],
    options: ModelOptions,
    choice: LearnerChoice,
) -> tuple[Design, LearnerChoice]:
    """The design for a cohort known by its summaries, whose linear models use what is matched."""
    for option, allowed in (
        ("population", options.population == "cohort"),
        ("split", options.split != "holdout"),
        ("sieve", options.sieve is None),
        ("cohort_only", options.cohort_only is None),
    ):
        if not allowed:
            raise ValueError(f"That {option}= needs the cohort's rows, not its summaries.")
    scope = Scope(frame, namespace)
    matching = Matching(options.target, formula, scope)
    choice = replace(choice, specs=choice.specs | {"sampling": CALIBRATION})
    terms = {
        role: matching.terms if role == "sampling" else own or matching.terms
        for role, own in choice.terms.items()
    }
    chosen = subset_mask(frame, options.subset)
    if not chosen.any():
        raise emptied_source(frame, options.subset, Source.TRIAL, ~chosen)
    stacked, source, chosen = matching.stacked(chosen)
    names = patsy.EvalEnvironment([{"mean_and_sd": mean_and_sd}, namespace]).namespace
    options = replace(options, source=source, subset=chosen)
    scope = Scope(stacked, names)
    design = build_design(formula, scope, options, terms, choice.linear, matching.make_terms)
    columns, means, covariates = matching.matched(design)
    weights = design.sample.weights[design.sample.trial]
    index = columns @ calibrate(columns, weights, means, covariates)
    return matching.weighted(design, weights * np.exp(index - index.max())), choice


def _study(
    formula: Formula,
    namespace: Mapping[str, Any],
    choice: LearnerChoice,
    seed: int,
    array_names: ArrayNames | None,
    options: ModelOptions,
    frame: pd.DataFrame,
) -> Study:
    split = resolve_split(options.split, linear=choice.label == "linear")
    clip = options.clip
    population = POPULATIONS[check_choice("population", options.population, POPULATIONS)]
    if options.cohort_only is not None and population.includes(Source.TRIAL):
        raise ValueError(
            f"population={population.name!r} takes the cohort's models to the trial's rows, which "
            "lack the cohort_only= terms. Leave those out, or choose a population within the "
            "cohort."
        )
    if isinstance(clip, str):
        check_choice("clip, unless a number,", clip, ("auto",))
    else:
        clip = check_number("clip", clip, 0, 0.5)
    if isinstance(options.target, Moments):
        design, choice = _matched_design(formula, frame, namespace, options, choice)
    else:
        design = build_design(
            formula, Scope(frame, namespace), options, choice.terms, choice.linear
        )
        check_cohort_is_people(design.frame.index[design.positions[design.sample.cohort]])
    learners = choice.build(design, weighted=options.weights is not None, seed=seed)
    bases = drift_bases(design, options.sieve)
    plan, design = plan_study(design, population)
    study = Study(
        design=design,
        sieve=options.sieve,
        bases=bases,
        spec=NuisanceSpec(learners, clip, options.censoring, plan),
        learner_label=choice.label,
        split=split,
        seed=seed,
        seeded=options.random_state is not None,
        array_names=array_names,
    )
    check_arms(study, Source.TRIAL)
    if plan.has_both_arms(Source.TRIAL):
        study = with_checked_propensity(study)
    return study


def _imputed(
    formula: Formula,
    frame: pd.DataFrame,
    namespace: Mapping[str, Any],
    options: ModelOptions,
    choice: LearnerChoice,
    seed: int,
    array_names: ArrayNames | None,
) -> tuple[Sequence[Study], list[Finding]]:
    """A study for each imputation, and what was found in making them."""
    count = check_integer("n_imputations", options.n_imputations, 2, MOST_IMPUTATIONS)
    options = replace(options, missing="weight", n_imputations=count)
    names = Recording(namespace)
    build = partial(_study, formula, names, choice, seed, array_names)
    scope = Scope(frame, names)
    gaps = Gaps(read_variables(formula, scope, options, choice.terms), scope, options)
    if not gaps.counts:
        return [build(options, frame)], []

    def freeze() -> tuple[Builder, ModelOptions]:
        target = options.target if isinstance(options.target, Moments) else None
        copies = {name: snapshot(names[name]) for name in list(names)}
        own = snapshot(replace(options, target=target, subset=None))
        return partial(_study, formula, copies, snapshot(choice), seed, array_names), own

    studies = imputed_studies(build, freeze, gaps, scope, options, seed)
    counts = tuple(gaps.counts.items())
    return studies, [
        *gaps.findings(),
        ValuesImputed(counts=counts, unseeded=options.random_state is None),
    ]


def _with_findings(study: Study, findings: tuple[Finding, ...]) -> Study:
    """The study of one imputation, with what holds for them all."""
    flow = study.design.flow
    for finding in findings:
        if isinstance(finding, ValuesImputed):
            flow = replace(flow, missing=flow.missing + (finding.counts or ()))
    design = replace(study.design, findings=findings, flow=flow)
    return replace(study, design=design, announced=findings)


def set_up(
    formula: Formula,
    frames: list[pd.DataFrame],
    namespace: Mapping[str, Any],
    options: ModelOptions,
    array_names: ArrayNames | None = None,
    *,
    seed: int | None = None,
) -> Study:
    """``frames`` holds the data, or several completed copies of them.

    A ``seed`` rebuilds a model with the one that it drew, in place of ``random_state``.
    """
    missing = check_choice("missing", options.missing, ("drop", "raise", "weight", "impute"))
    choice = LearnerChoice.of(options.learner, dropout=missing in ("weight", "impute"))
    own = own_terms(options)
    choice = choice.with_own_terms([str(source) for source in own])
    if seed is None:
        seed = resolve_seed(options.random_state)
    if len(frames) == 1:
        frames, options = unstacked(frames[0], options)
    found: list[Finding] = []
    if missing == "impute":
        if len(frames) > 1:
            raise ValueError("Several frames are imputed already. Leave out missing='impute'.")
        studies, found = _imputed(formula, frames[0], namespace, options, choice, seed, array_names)
    else:
        build = partial(_study, formula, namespace, choice, seed, array_names, options)
        studies = [build(frame) for frame in frames]
        if len(studies) > 1:
            cells = differing_cells([study.design for study in studies])
            counts = None if cells is None else tuple(cells.items())
            found = [ValuesImputed(counts=counts, unseeded=False)]
    findings = (*studies[0].design.findings, *found)
    announce(findings)
    return Study.pooling(map_each(partial(_with_findings, findings=findings), studies))
