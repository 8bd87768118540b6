"""From a model's arguments to a checked study."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._utils.checks import check_choice, check_integer, check_number, resolve_seed
from .._utils.parallel import Execution
from .._utils.text import plural
from .._utils.typing import Mask
from ..data.arrays import ArrayNames
from ..data.basis import drift_bases
from ..data.build import build_design
from ..data.design import Design
from ..data.imputation import Gaps, differing_cells
from ..data.moments import Matching, Moments, mean_and_sd
from ..data.roles import (
    ModelOptions,
    column_name,
    columns_by_source,
    covariate_terms,
    own_terms,
    read_source,
)
from ..data.rows import SourceRows
from ..data.subset import emptied_source, subset_mask
from ..exceptions import DataError
from ..findings.base import announce
from ..findings.rows import Counts, ValuesImputed
from ..formula.parsing import Formula
from ..formula.scope import Scope
from ..nuisance.calibration import calibrate
from ..nuisance.folds import resolve_split
from ..nuisance.learners import CALIBRATION, LearnerChoice
from ..nuisance.models import NuisanceSpec
from ..plan import POPULATIONS
from ..source import Source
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
    options: ModelOptions,
    choice: LearnerChoice,
    seed: int,
    array_names: ArrayNames | None,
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


def _all_in_trial(rows: Mask) -> SourceRows:
    none = np.zeros_like(rows)
    return SourceRows(trial=rows, cohort=none, unknown=none)


def _imputed(
    build: Callable[..., Study],
    scope: Scope,
    needed: Mapping[Source, list[str]],
    options: ModelOptions,
    seed: int,
) -> tuple[list[Study], dict[str, Counts]]:
    """A study for each imputation, and the counts of what was imputed."""
    count = check_integer("n_imputations", options.n_imputations, 2)
    chosen = subset_mask(scope.frame, options.subset)
    sources = _all_in_trial(chosen)
    if options.source is not None:
        name = column_name(scope, options.source, "source")
        sources = read_source(scope, name, chosen, options).among(chosen)
    gaps = Gaps(scope, needed, sources, options.trials)
    if callable(options.subset):
        everyone = Gaps(
            scope, needed, _all_in_trial(np.ones_like(chosen)), options.trials
        ).provisional
        if (subset_mask(everyone, options.subset) & ~chosen).any():
            raise DataError(
                "subset= leaves rows out because a covariate is missing, so they would not be "
                "imputed. Keep them, as in (d['age'] < 70) | d['age'].isna()."
            )
    build = partial(
        build,
        options=replace(
            options, missing="weight", subset=None if options.subset is None else chosen
        ),
    )
    first = build(frame=gaps.provisional)
    counts = gaps.counts(first.design)
    if not counts:
        return [first], counts
    studies = []
    with Execution().bar(count, "imputations", "frame") as bar:
        for frame in gaps.completed(first.design, count, seed):
            studies.append(build(frame=frame))
            bar.update()
    return studies, counts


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
    build = partial(_study, formula, namespace, choice=choice, seed=seed, array_names=array_names)
    if missing != "impute":
        studies = [build(options=options, frame=frame) for frame in frames]
        counts = differing_cells([study.design for study in studies]) if len(frames) > 1 else {}
    elif len(frames) == 1:
        scope = Scope(frames[0], namespace)
        needed = columns_by_source(covariate_terms(formula, scope, choice.terms, own))
        studies, counts = _imputed(build, scope, needed, options, seed)
    else:
        raise ValueError("Several frames are imputed already. Leave out missing='impute'.")
    findings = studies[0].design.findings
    if len(studies) > 1:
        unseeded = missing == "impute" and options.random_state is None
        findings += (ValuesImputed(counts=tuple(counts.items()), unseeded=unseeded),)
    announce(findings)
    parts = []
    for study in studies:
        design = replace(study.design, findings=findings)
        parts.append(replace(study, design=design, announced=findings))
    return Study.pooling(parts)
