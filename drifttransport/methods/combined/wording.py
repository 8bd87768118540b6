"""The combined answer's assumptions in words, for its summary and for a manuscript."""

from typing import Any

import numpy as np
import pandas as pd

from ..._utils.text import confidence, limit, number
from ...data.sample import COMPETING
from ...estimation.scales import EffectScale
from ...estimation.study import Study
from ...findings.base import Finding, Note
from ...report.estimates import (
    COHORT_ONLY,
    COMBINED,
    EXTERNAL,
    TRIAL_ONLY,
    TWICE,
    effect_name,
    no_drift,
)
from ...source import Source
from ..bounds.inference import CONFLICT_LEVEL, Limits
from .limits import CONVENTIONAL, CONVENTIONAL_PAIR, LEAST_DRIFT_IN_SD, ChosenLimits

_CENSORING = {
    "augmented": "weights, augmented with Cox models of the event",
    "km": "Kaplan–Meier weights",
    "cox": "weights from Cox models",
}
_SURVEY = {"groups": "clustering", "strata": "stratification"}


def _benchmark(chosen: ChosenLimits) -> str:
    if chosen.benchmark == CONVENTIONAL and chosen.strongest:
        return "a moderate confounder (Γ = {:g}, R² = {:g})".format(*CONVENTIONAL_PAIR)
    if isinstance(chosen.benchmark, list):
        return f"{' and '.join(map(repr, chosen.benchmark))} together"
    return repr(chosen.benchmark)


def _drift(limits: Limits, effect: EffectScale) -> str:
    size = limits.max_drift or 0
    return (
        f"a factor of {1 + float(limit(float(np.expm1(size)))):g}"
        if effect.is_ratio
        else limit(size)
    )


def assumption(study: Study, chosen: ChosenLimits, effect: EffectScale) -> str:
    """The end of the sentence that gives the answer."""
    (gamma, r2, drift), clauses = chosen.limits, []
    drifting = "the effect drifts between the sources"
    if study.plan.borrows_controls:
        drifting = "the external controls differ from untreated trial patients like them"
    if chosen.benchmark is not None:
        times = f"more than {chosen.multiple:g} times as strong as"
        strong = "stronger than" if chosen.multiple == 1 else times
        clauses.append(f"nothing hidden is {strong} {_benchmark(chosen)}")
        clauses[-1] += (
            f" in its tie to treatment, with R² at most {limit(r2 or 0)}," * chosen.own_r2
        )
    elif gamma < np.inf:
        share = "" if r2 is None else f" with R² = {limit(r2)}"
        clauses.append(f"hidden confounding is at most Γ = {limit(gamma)}{share}")
    if drift is None and not clauses:
        return no_drift(study, effect)
    if drift is None:
        return f"if {clauses[0].rstrip(',')}, whatever the drift"
    clauses.append(f"{drifting} by at most {_drift(chosen.limits, effect)}")
    return f"if {' and '.join(clauses)}"


def origin_notes(chosen: ChosenLimits) -> list[Finding]:
    """Where the limits that the user did not give came from."""
    texts, times = [], f", times {chosen.multiple:g}" * (chosen.multiple != 1)
    if chosen.benchmark == CONVENTIONAL and chosen.strongest:
        texts.append("No measured covariate is as strong as the moderate confounder assumed.")
    elif chosen.benchmark is not None and chosen.strongest:
        texts.append(f"Of the measured covariates, {_benchmark(chosen)} gives the widest bounds.")
    if chosen.drift_benchmark == CONVENTIONAL:
        texts.append(f"δ is {LEAST_DRIFT_IN_SD:g} SD of the trial's outcome{times}.")
    elif chosen.drift_benchmark is not None:
        texts.append(f"δ is how far the answer moves without {chosen.drift_benchmark!r}{times}.")
    texts.append("No data can confirm the limits; sensitivity() shows where the conclusion tips.")
    return [Note(text) for text in texts]


def _handling(study: Study, used: tuple[Source, ...]) -> list[str]:
    """How gaps, censoring and the survey design were handled in these sources."""
    sample, names = study.design.sample, study.design.names
    rows, sentences = np.logical_or.reduce([sample.in_source(source) for source in used]), []
    if study.imputations:
        count = len(study.imputations)
        sentences.append(f"We pooled {count} imputations of missing values by Rubin's rules.")
    if sample.dropout and sample.missing[rows].any():
        sentences.append("We weighted the observed outcomes for those that were missing.")
    if (rows & ~sample.known & ~sample.missing).any():
        sentences.append(f"We allowed for censoring by {_CENSORING[study.spec.censoring]}.")
    if sample.ending is not None and (sample.ending[rows] == COMPETING).any():
        sentences.append("Events of other kinds were competing risks.")
    if names.weights:
        sentences.append(f"We used the sampling weights in {names.weights}.")
    if units := [
        f"{kind} by {getattr(names, key)}" for key, kind in _SURVEY.items() if getattr(names, key)
    ]:
        sentences.append(f"The intervals allow for {' and '.join(units)}.")
    return sentences


def _methods(study: Study, chosen: ChosenLimits, effect: EffectScale) -> list[str]:
    design, sample, (gamma, r2, drift) = study.design, study.design.sample, chosen.limits
    names, terms = design.names, list(design.features["covariates"].term_columns)
    name = effect_name(study, effect)
    name = name if name.startswith("RMST") else name.lower()
    trial = "a single-arm trial" if (not study.plan.has_both_arms(Source.TRIAL)) else "a trial"
    sources = f"{'stacked trials' if names.trials else trial} of {sample.n_trial:,} participants"
    described = "published summaries" if sample.summary_size else "covariates"
    cohort = f"an observational cohort of {sample.n_cohort:,}"
    if study.plan.borrows_controls and drift is not None:
        sources += f" and {sample.n_cohort:,} external controls"
    elif gamma < np.inf:
        sources += f" and {cohort}"
    elif study.plan.population.includes(Source.COHORT):
        sources += f", weighted to the {described} of {cohort}"
    sentences = [
        f"We estimated the effect of {names.treatment} on {design.outcome.name} in "
        f"{study.target.label} ({name}) from {sources}, "
        + (f"adjusting for {', '.join(terms)}." if terms else "with no covariates.")
    ]
    for source in tuple(Source)[: 1 + (gamma < np.inf)]:
        if own := names.own_terms(source):
            sentences.append(f"In the {source} we also adjusted for {own.replace(' + ', ', ')}.")
    both = gamma < np.inf or (study.plan.borrows_controls and drift is not None)
    sentences += _handling(study, tuple(Source)[: 1 + both])
    if gamma < np.inf:
        text = "We allowed for an unmeasured confounder in the cohort that "
        if chosen.benchmark is not None and chosen.benchmark != CONVENTIONAL and not chosen.own_r2:
            times = f"at most {chosen.multiple:g} times as strong as"
            text += f"is {'no stronger than' if chosen.multiple == 1 else times} "
            text += f"{_benchmark(chosen)}: it "
        text += f"changes the odds of treatment by at most a factor of {limit(gamma)}"
        share = f" and explains at most {100 * (r2 or 0):.2g}% of the outcome's residual variance"
        sentences.append(f"{text}{share * (r2 is not None and r2 < 0.995)}.")
    if drift is None:
        text = "We did not assume that the trial's effect carries over to the cohort."
        return sentences + [text] * (gamma < np.inf)
    drifting = "controls' mean outcome" if study.plan.borrows_controls else "effect"
    return [
        *sentences,
        f"We allowed the {drifting} to differ between the trial and the cohort, at equal "
        f"covariates, by at most {_drift(chosen.limits, effect)} on average.",
    ]


def paragraph_for_manuscript(
    study: Study,
    chosen: ChosenLimits,
    effect: EffectScale,
    frame: pd.DataFrame,
    conflict_pvalue: float,
    alpha: float,
    digits: int,
) -> str:
    """The methods and results, from the tidy ``frame``."""
    rows, null = {row.estimator: row for row in frame.itertuples()}, float(effect.is_ratio)

    def figures(row: Any, kind: str = "") -> str:
        value, low, high = (number(v, digits) for v in (row.estimate, row.ci_lower, row.ci_upper))
        return f"{value} ({kind}{low} to {high})"

    def includes_null(row: Any) -> bool:
        return bool(row.ci_lower <= null <= row.ci_upper)

    sentences, main, twice = _methods(study, chosen, effect), rows[COMBINED], rows.get(TWICE)
    if np.isnan(main.ci_lower):
        sentences.append(
            "The data refuted these assumptions: no effect agreed with both sources under them, "
            "so we give no combined estimate."
        )
    else:
        text = (
            f"Under these assumptions the estimate was {figures(main, f'{confidence(alpha)} CI ')}."
        )
        if includes_null(main):
            text += (
                f" This interval includes {null:g}, so the data do not establish the effect's "
                "direction; nor do they show that there is none."
            )
        else:
            side = "above" if main.ci_lower > null else "below"
            text += f" This interval lies wholly {side} {null:g}."
        sentences.append(text)
        if conflict_pvalue < CONFLICT_LEVEL:
            sentences.append(
                "However, the two sources disagreed by more than these assumptions readily "
                f"explain (p = {conflict_pvalue:.2g})."
            )
    if twice is not None and not np.isnan(twice.ci_lower):
        sentences.append(
            f"With limits twice as strong the estimate was {figures(twice)}, an interval that "
            f"{'includes' if includes_null(twice) else 'excludes'} {null:g}."
        )
    same, shares = "the same effect at equal covariates", study.target.drift_shares
    unbiased = "no unmeasured confounding" + f" and {same}" * bool(shares[1])
    for name, text in (
        (TRIAL_ONLY, f"The trial alone{f', assuming {same},' * bool(shares[0])} gave"),
        (
            COHORT_ONLY,
            f"The cohort alone, assuming {unbiased}, gave",
        ),
        (EXTERNAL, "The external controls alone, assuming no such difference, gave"),
    ):
        sentences += [f"{text} {figures(rows[name])}."] if name in rows else []
    return " ".join(sentences)
