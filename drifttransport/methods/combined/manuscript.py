"""The combined answer's methods and results, as a paragraph for a manuscript."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.text import confidence, in_series, limit, number, plural
from ...data.flow import Reason
from ...data.outcome import OutcomeKind
from ...data.sample import COMPETING
from ...estimation.repeats import split_count
from ...estimation.scales import EffectScale
from ...estimation.study import Study
from ...findings.base import Finding
from ...plan import COHORT_ALONE, INDIRECT, TRIAL_ALONE
from ...report.estimates import (
    COHORT_ONLY,
    COMBINED,
    EXTERNAL,
    TRIAL_ONLY,
    TWICE,
    WITHIN,
    effect_name,
)
from ...report.wording import data_used, drift_allowed, published_figure, treatments
from ...source import Source
from ..bounds.answer import Answer
from ..controls.estimator import NegativeControls
from .limits import CONVENTIONAL, ChosenLimits
from .wording import BEYOND, any_limit, benchmark_name, drift_size

_CENSORING = {
    "augmented": "weights, augmented with Cox models of the event",
    "km": "Kaplan–Meier weights",
    "cox": "weights from Cox models",
}
_WHY = {
    Reason.OUTSIDE_SUBSET: "who did not meet the criteria for the analysis",
    Reason.OTHER_ARM: "who had another treatment",
    Reason.NO_WEIGHT: "with no sampling weight",
    Reason.NO_SOURCE: "whose source was not recorded",
    Reason.INCOMPLETE: "with missing values",
    Reason.UNOBSERVED: "whose outcome or treatment was missing",
}
_SAME_EFFECT = "the same effect at equal covariates"


def _disagreed(answer: Answer, which: str) -> str:
    pvalue = answer.within.conflict_pvalue
    shown = "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.2g}"
    return f"the two sources disagreed by more than {which} limits readily explain ({shown})"


@dataclass(frozen=True, eq=False, kw_only=True)
class Manuscript:
    """Words a result's tidy ``frame``, whose intervals are at level 1 - ``alpha``."""

    study: Study
    chosen: ChosenLimits
    answer: Answer
    twice: Answer | None
    controls: NegativeControls | None
    findings: list[Finding]
    more: list[str]
    frame: pd.DataFrame
    alpha: float
    digits: int

    def paragraph(self) -> str:
        sentences = [
            *self._estimand(),
            *published_figure(self.study.plan),
            *self._left_out(),
            *self._handling(),
            *self._confounding(),
            *self._drift(),
            *self._exceeding(),
            *self._answer(),
            *self._within(),
            *self._twice(),
            *self._negative_controls(),
            *self.more,
            *self._each_source(),
            *self._warnings(),
        ]
        return " ".join(sentences)

    @property
    def effect(self) -> EffectScale:
        return self.answer.effect

    # Methods

    @property
    def _uses_cohort(self) -> bool:
        """Whether the cohort's outcomes are behind any estimate."""
        return self._row(COHORT_ONLY) is not None or self._row(EXTERNAL) is not None

    def _estimand(self) -> list[str]:
        design = self.study.design
        name = effect_name(self.study, self.effect)
        if design.outcome.kind is not OutcomeKind.RMST:
            name = name.lower()
        labels = design.names.labels
        terms = design.features["covariates"].terms
        variables = dict.fromkeys(map(labels.english, terms.term_variables))
        adjustment = f"adjusting for {in_series(variables)}" if variables else "with no covariates"
        data = data_used(self.study, with_cohort=self._uses_cohort)
        outcome = design.outcome_title
        if design.outcome.is_risk and (
            design.outcome.is_timed or not design.outcome.term.isidentifier()
        ):
            outcome = f"the risk of {outcome}"
        sentences = [
            f"We estimated the effect of {treatments(self.study)} on {outcome} in "
            f"{self.study.plan.population.label} ({name}) from {data}, {adjustment}."
        ]
        sources = tuple(Source) if self.chosen.limits.gamma < np.inf else (Source.TRIAL,)
        for source in sources:
            own = design.names.own_terms(source)
            if own:
                more = in_series(map(labels.english, own.split(" + ")))
                sentences.append(f"In the {source} we also adjusted for {more}.")
        return sentences

    def _left_out(self) -> list[str]:
        sentences = []
        for step in self.study.design.flow.steps:
            counts = step.counts
            parts = [f"{counts[source]:,} from the {source}" for source in Source if counts[source]]
            if counts.unknown:
                parts.append(f"{counts.unknown:,} from neither source")
            verb = "excluded" if step.reason.is_exclusion else "dropped"
            people = plural(counts.total, "participant")
            sentences.append(f"We {verb} {people} {_WHY[step.reason]} ({', '.join(parts)}).")
        return sentences

    def _handling(self) -> list[str]:
        """How gaps, censoring and the survey design were handled."""
        study = self.study
        sample = study.design.sample
        names = study.design.names
        rows = slice(None) if self._uses_cohort else sample.trial
        sentences = []
        if study.imputed:
            count = len(study.imputations)
            sentences.append(f"We pooled {count} imputations of missing values by Rubin's rules.")
        if split_count(study) > 1:
            sentences.append(
                f"We averaged over {split_count(study)} random splits of the sample, and added "
                "the variance between them to the errors."
            )
        if sample.dropout and sample.missing[rows].any():
            sentences.append("We weighted the observed outcomes for those that were missing.")
        censored = ~sample.known & ~sample.missing
        if censored[rows].any():
            sentences.append(f"We allowed for censoring by {_CENSORING[study.spec.censoring]}.")
        if sample.ending is not None and (sample.ending[rows] == COMPETING).any():
            sentences.append("Events of other kinds were competing risks.")
        if names.weights:
            sentences.append(
                f"We used the sampling weights in {names.labels.english(names.weights)}."
            )
        survey = {"clustering": names.groups, "stratification": names.strata}
        allowed = [
            f"{kind} by {names.labels.english(column)}" for kind, column in survey.items() if column
        ]
        if allowed:
            sentences.append(f"The intervals allow for {' and '.join(allowed)}.")
        return sentences

    def _confounding(self) -> list[str]:
        chosen = self.chosen
        gamma, r2, _ = chosen.limits
        if gamma == np.inf:
            return []
        text = "We allowed for an unmeasured confounder in the cohort that "
        if chosen.benchmark not in (None, CONVENTIONAL) and not chosen.own_r2:
            strength = "no stronger than"
            if chosen.multiple != 1:
                strength = f"at most {chosen.multiple:g} times as strong as"
            name = benchmark_name(chosen, self.study.design.names.labels.english)
            text += f"is {strength} {name}: it "
        text += f"changes the odds of treatment by at most a factor of {limit(gamma)}"
        if r2 is not None and r2 < 0.995:
            text += f" and explains at most {100 * r2:.2g}% of the outcome's residual variance"
        return [f"{text}."]

    def _drift(self) -> list[str]:
        gamma, _, max_drift = self.chosen.limits
        if max_drift is not None:
            size = drift_size(max_drift, self.effect)
            allowed = drift_allowed(self.study.plan)
            return [f"We allowed {allowed}, at equal covariates, by at most {size} on average."]
        if gamma < np.inf:
            return ["We did not assume that the trial's effect carries over to the cohort."]
        return []

    @property
    def _may_exceed(self) -> bool:
        return not self.answer.strict and any_limit(self.chosen.limits)

    def _exceeding(self) -> list[str]:
        if not self._may_exceed:
            return []
        return [
            "We took such limits as typical sizes that may be exceeded: the interval's "
            f"{confidence(self.alpha)} level is guaranteed if they hold, and {BEYOND}."
        ]

    # Results

    def _row(self, estimator: str) -> Any:
        rows = self.frame[self.frame["estimator"] == estimator]
        return next(rows.itertuples(), None)

    def _figures(self, row: Any, kind: str = "") -> str:
        value = number(row.estimate, self.digits)
        low = number(row.ci_lower, self.digits)
        high = number(row.ci_upper, self.digits)
        return f"{value} ({kind}{low} to {high})"

    @property
    def _null(self) -> float:
        return 1.0 if self.effect.is_ratio else 0.0

    def _includes_null(self, row: Any) -> bool:
        return bool(row.ci_lower <= self._null <= row.ci_upper)

    def _answer(self) -> list[str]:
        row = self._row(COMBINED)
        if np.isnan(row.ci_lower):
            return [
                "The data refuted these assumptions: no effect agreed with both sources under "
                "them, so we give no combined estimate."
            ]
        figures = self._figures(row, f"{confidence(self.alpha)} CI ")
        if any_limit(self.chosen.limits):
            sentences = [f"Under these assumptions the estimate was {figures}."]
        else:
            sentences = [f"The estimate was {figures}."]
        if self._includes_null(row):
            sentences.append(
                f"This interval includes {self._null:g}, so the data do not establish the effect's "
                "direction; nor do they show that there is none."
            )
        else:
            side = "above" if row.ci_lower > self._null else "below"
            sentences.append(f"This interval lies wholly {side} {self._null:g}.")
        if row.conflict:
            sentences.append(f"However, {_disagreed(self.answer, 'these')}.")
        return sentences

    def _within(self) -> list[str]:
        if not self._may_exceed:
            return []
        row = self._row(WITHIN)
        if np.isnan(row.ci_lower):
            return ["Taken as certain, the limits were refuted by the data."]
        return [f"With the limits taken as certain the estimate was {self._figures(row)}."]

    def _twice(self) -> list[str]:
        row = self._row(TWICE)
        if self.twice is None:
            return []
        if np.isnan(row.ci_lower):
            return ["The data refuted limits twice as strong too."]
        verb = "includes" if self._includes_null(row) else "excludes"
        text = (
            f"With limits twice as strong the estimate was {self._figures(row)}, an interval that "
            f"{verb} {self._null:g}"
        )
        if row.conflict:
            text += f", though {_disagreed(self.twice, 'even those')}"
        return [f"{text}."]

    def _negative_controls(self) -> list[str]:
        if self.controls is None:
            return []
        titles = self.controls.titles
        named = in_series(titles) if len(titles) <= 10 else plural(len(titles), "outcome")
        return [f"We checked for bias against {named}, which we took the treatment not to affect."]

    def _warnings(self) -> list[str]:
        labels = self.study.design.names.labels
        warnings = [finding for finding in self.findings if finding.category is not None]
        statements = dict.fromkeys(finding.anonymous.statement(labels) for finding in warnings)
        return ["These results need caution.", *statements] if statements else []

    def _each_source(self) -> list[str]:
        plan = self.study.plan
        subjects = {
            TRIAL_ONLY: "The trial alone",
            COHORT_ONLY: "The cohort alone, assuming no unmeasured confounding,",
            INDIRECT.name: "The comparison assuming no such difference",
            EXTERNAL: "The external controls alone, assuming no such difference,",
        }
        if plan.can_drift(TRIAL_ALONE):
            subjects[TRIAL_ONLY] = f"The trial alone, assuming {_SAME_EFFECT},"
        if plan.can_drift(COHORT_ALONE):
            subjects[COHORT_ONLY] = (
                f"The cohort alone, assuming no unmeasured confounding and {_SAME_EFFECT},"
            )
        sentences = []
        for estimator, subject in subjects.items():
            row = self._row(estimator)
            if row is not None:
                sentences.append(f"{subject} gave {self._figures(row)}.")
        return sentences
