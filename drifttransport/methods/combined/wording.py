"""The combined answer's limits in words: what they are, and where they came from."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._utils.text import limit, plural
from ...estimation.scales import EffectScale
from ...estimation.study import Study
from ...findings.base import Finding, Note
from ...labels import Labels
from ...report.wording import drifts_by_at_most, no_drift, shown_by_controls
from ..bounds.answer import Answer
from ..bounds.joint import Limits
from ..controls.estimator import NegativeControls
from .limits import CONVENTIONAL, CONVENTIONAL_PAIR, ChosenLimits

BEYOND = "beyond that it holds only on average, over biases like those seen in real studies"


def any_limit(limits: Limits) -> bool:
    """Whether the answer rests on a limit at all. The trial's, for its own patients, does not."""
    return limits.gamma < np.inf or limits.max_drift is not None


def benchmark_name(chosen: ChosenLimits, name: Callable[[str], str]) -> str:
    """``name`` gives the text for a term."""
    if chosen.benchmark == CONVENTIONAL and chosen.strongest:
        gamma, r2 = CONVENTIONAL_PAIR
        return f"a moderate confounder (Γ = {gamma:g}, R² = {r2:g})"
    if isinstance(chosen.benchmark, list):
        return f"{' and '.join(map(name, chosen.benchmark))} together"
    return name(str(chosen.benchmark))


def _quoted(labels: Labels, term: str) -> str:
    return repr(labels.term(term))


def drift_size(max_drift: float, effect: EffectScale) -> str:
    """δ in the outcome's units or, for a ratio, as a factor."""
    if not effect.is_ratio:
        return limit(max_drift)
    excess = float(limit(float(np.expm1(max_drift))))
    return f"a factor of {1 + excess:g}"


def _confounding_clause(chosen: ChosenLimits, labels: Labels) -> str | None:
    gamma, r2, _ = chosen.limits
    if gamma == np.inf:
        return None
    if chosen.benchmark is None:
        clause = f"hidden confounding is at most Γ = {limit(gamma)}"
        return clause if r2 is None else f"{clause} with R² = {limit(r2)}"
    strength = "stronger than"
    if chosen.multiple != 1:
        strength = f"more than {chosen.multiple:g} times as strong as"
    clause = f"nothing hidden is {strength} {benchmark_name(chosen, partial(_quoted, labels))}"
    if chosen.own_r2:
        clause += f" in its tie to treatment, with R² at most {limit(r2 or 0)},"
    return clause


def assumption(study: Study, chosen: ChosenLimits, effect: EffectScale) -> str:
    """The end of the sentence that gives the answer."""
    confounding = _confounding_clause(chosen, study.design.names.labels)
    max_drift = chosen.limits.max_drift
    if max_drift is None:
        if confounding is None:
            return no_drift(study, effect)
        return f"if {confounding.rstrip(',')}, whatever the drift"
    drift = drifts_by_at_most(study.plan, drift_size(max_drift, effect))
    if confounding is None:
        return f"if {drift}"
    return f"if {confounding} and {drift}"


def with_assumption(figures: str, study: Study, chosen: ChosenLimits, answer: Answer) -> str:
    """An estimate and interval, with what is guaranteed of it and what holds only on average."""
    assumed = assumption(study, chosen, answer.effect)
    if answer.strict or not any_limit(chosen.limits):
        return f"{figures}, {assumed}"
    return f"{figures}. Its level is guaranteed {assumed}; {BEYOND}"


def what_controls_show(study: Study, controls: NegativeControls, answer: Answer) -> str:
    count = len(controls.table)
    subject = plural(count, "negative control")
    if len(controls.evidence) < count:
        subject += f" (counted as {len(controls.evidence)}, since some are near copies)"
    verb = "suggests" if count == 1 else "suggest"
    bias = shown_by_controls(study.plan)
    median, low, high = (
        limit(float(f"{controls.evidence.strength(q):.2g}")) for q in (0.5, 0.025, 0.975)
    )
    use = "which a strict interval ignores" if answer.strict else "which the interval allows for"
    return f"The {subject} {verb} {bias} {median} times the limit ({low} to {high}), {use}."


def origin_notes(study: Study, chosen: ChosenLimits, answer: Answer) -> list[Finding]:
    """Where the limits that the user did not give came from, and how they were taken."""
    if not any_limit(chosen.limits):
        return []
    labels = study.design.names.labels
    texts = []
    if chosen.benchmark == CONVENTIONAL and chosen.strongest:
        texts.append("No measured covariate is as strong as the moderate confounder assumed.")
    elif chosen.benchmark is not None and chosen.strongest:
        name = benchmark_name(chosen, partial(_quoted, labels))
        texts.append(f"Of the measured covariates, {name} gives the widest bounds.")
    times = "" if chosen.multiple == 1 else f", times {chosen.multiple:g}"
    if chosen.drift_basis is not None:
        texts.append(f"δ is {chosen.drift_basis}{times}.")
    if not answer.strict:
        texts.append("The limits are taken as typical sizes. strict=True takes them as certain.")
    texts.append("No data can confirm the limits; sensitivity() shows where the conclusion tips.")
    return [Note(text) for text in texts]
